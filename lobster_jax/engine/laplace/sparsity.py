"""Detection of the sparsity pattern of the random effects' Hessian, by probing the model at a few points."""

from functools import partial

import numpy as np
import scipy.sparse

from ..model.problem import Problem
from ..sparse.pattern import Pattern, find_pattern, find_rows
from ..sparse.supernodes import too_dense_error
from .banded import Laplace
from .hessian_assembly import Assembly, count_terms
from .hessian_products import JointDerivatives

MAX_TAKEN_AS_DENSE = 16  # Finding the pattern of so few effects would cost more than it saves.
MAX_IN_A_LIFTED_ROW = 200
MAX_LIFTED_ENTRIES = 30_000_000  # The limit for the assembly's terms, and for the compressed Hessian.
MAX_DENSE = 7000


class Sparsity:
    """The Hessian's sparsity pattern, which grows as the model is probed at more points.

    The pattern is that of the Hessian in the lifted values, which `hessian_split` defines. If those are tied
    together too densely, it is the pattern of the Hessian in the random effects themselves.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.size = problem, len(problem.effects.start)
        self.generator = np.random.default_rng(0)
        self._begin(lifts=self.size > MAX_TAKEN_AS_DENSE)

    def _begin(self, lifts: bool) -> None:
        self.products = JointDerivatives(self.problem, lifts)
        self.pattern: Pattern = scipy.sparse.csr_array((self.products.size,) * 2, dtype=bool)

    def look(self, x: np.ndarray, effects: np.ndarray, nearby: bool) -> Assembly:
        """Add the nonzero entries at a point to the pattern, and return its assembly.

        With `nearby` the point is jittered first, since a start of zero can hide some entries.
        """
        found = self._pattern_at(x, effects, nearby) if self.size > MAX_TAKEN_AS_DENSE else None
        if self.products.lifts:
            assembly = None if found is None else self._lifted_assembly(found)
            if assembly is not None:
                return assembly
            self._begin(lifts=False)
            return self.look(x, effects, nearby)
        if found is None:
            if self.size > MAX_DENSE:
                raise too_dense_error(self.size)
            found = scipy.sparse.csr_array(np.ones((self.size, self.size), bool))
        self.pattern = self.pattern + found
        return Assembly(
            self.pattern, scipy.sparse.eye_array(self.size, dtype=bool, format="csr"), lifts=False
        )

    def settled_at(self, x: np.ndarray, effects: np.ndarray) -> Assembly:
        """Return an assembly with every entry that is not zero at this point or near it."""
        assembly = self.look(x, effects, nearby=True)
        return assembly if self.holds(assembly, x, effects) else self.look(x, effects, nearby=False)

    def holds(self, assembly: Assembly, x: np.ndarray, effects: np.ndarray) -> bool:
        """Whether the matrix rebuilt from the colours gives a random product correctly at this point."""
        probe = self.generator.normal(size=self.products.size)
        rebuilt = assembly.hessian.matrix(self.products.hessian(x, effects, assembly.hessian.seeds()))
        error = abs(rebuilt @ probe - self.products.hessian(x, effects, probe[None])[0])
        return not (error > 1e-7 * (abs(rebuilt) @ abs(probe))).any()

    def _pattern_at(self, x: np.ndarray, effects: np.ndarray, nearby: bool) -> Pattern | None:
        """Return the pattern at or near a point, or None if it is too dense.

        If the model is not finite there, the pattern has only the diagonal.
        """
        size = self.products.size
        for scale in (0.05, 1e-4, 0.0) if nearby else (0.0,):
            product = partial(self.products.hessian, *self._jittered(x, effects, scale))
            if np.isfinite(product(self.generator.normal(size=(1, size)))).all():
                return find_pattern(product, size, MAX_IN_A_LIFTED_ROW if self.products.lifts else np.inf)
        return scipy.sparse.eye_array(size, dtype=bool, format="csr")

    def _lifted_assembly(self, found: Pattern) -> Assembly | None:
        self.pattern = self.pattern + found
        used = np.diff(self.pattern.indptr) > 0
        of_map = find_rows(self.products.map, (self.products.size, self.size), used)
        if of_map is None or count_terms(self.pattern, of_map) > MAX_LIFTED_ENTRIES:
            return None
        assembly = Assembly(self.pattern, of_map, lifts=True)
        return assembly if assembly.hessian.colours * self.products.size <= MAX_LIFTED_ENTRIES else None

    def _jittered(self, x: np.ndarray, effects: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
        layout = self.problem.layout
        room = np.minimum(np.where(x == 0, 1.0, abs(x)), layout.bounds.upper - layout.bounds.lower)
        shift = scale * room * self.generator.uniform(0.5, 1, len(x)) * layout.free
        x = np.where(x + shift < layout.bounds.upper, x + shift, x - shift)
        return x, effects + scale * self.generator.normal(size=self.size)


def assembly_at_start(problem: Problem) -> Assembly:
    """Return the Hessian's assembly for a problem that has been started at a fit's estimates."""
    return Sparsity(problem).settled_at(problem.layout.start, problem.starting_effects())


def laplace_at_start(problem: Problem) -> Laplace:
    return Laplace(problem, assembly_at_start(problem).band)
