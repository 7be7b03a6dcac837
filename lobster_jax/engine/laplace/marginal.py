"""The Laplace approximation as an objective for an optimiser whose loop runs in Python, on the host.

It comes in two forms. `SparseObjective` factors any pattern on the host, and has little to compile.
`BandedObjective` is one compiled program: slow to make, but quick to run where the Hessian is a narrow band.
"""

import abc
import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from ...core.arrays import Flag, Mask, Vector
from ...core.parallel import is_in_a_block
from ...jit.compile import Tier
from ...jit.program import program
from ..model.problem import Problem
from ..optimiser.control_flow import HOST
from ..optimiser.hessians import Differences
from ..optimiser.lbfgs import LbfgsRun, SearchResult, descend, start_compiling
from ..optimiser.objective import Point, ValueAndGradient
from ..sparse.cholesky import Cholesky, factorise, failed_factor
from .banded import Gradients, Laplace, laplace_value, marginal
from .hessian_assembly import Assembler, Assembly
from .hessian_products import MIN_OPTIMISED_WORK, JointDerivatives
from .mode import Mode, approach_mode, find_mode

LONG_SEARCH = 60  # A search that takes more Hessians than this is lost among several modes, or on a ridge.
# Where two modes merge, their Hessian is singular, so the approximation falls without limit and draws the
# optimiser in. It is taken to be there when it puts an effect's mean this many SDs from the mode.
MAX_SKEW = 100.0


class Memory(NamedTuple):
    """What one evaluation of the objective passes to the next.

    The last mode and its factor start the next search. The last curvature sizes the finite differences.
    `skew` is the random effects' skew at that mode.
    """

    effects: Vector
    factor: Cholesky | None
    curvature: np.ndarray
    skew: np.ndarray


class MarginalObjective(abc.ABC):
    """The negative log marginal likelihood of the fixed effects. Make one with `marginal_objective`.

    If a descent has ended where two modes merge, `merging` holds the effects' skew there.
    """

    # The Hessian is a difference of exact gradients, so it cannot show a curvature smaller than this.
    singular = 1e-7
    hessians_left = np.inf

    def __init__(self, problem: Problem, assembly: Assembly) -> None:
        self.problem, self.assembly, self.last_phase = problem, assembly, np.asarray(True)
        self.merging: np.ndarray | None = None
        start_compiling(len(problem.layout.start))

    @abc.abstractmethod
    def first_order(self, x: Vector, memory: Memory) -> ValueAndGradient: ...

    @abc.abstractmethod
    def _in_threads(self) -> bool:
        """Whether several gradients should be taken at once."""

    def with_budget(self, hessians: int) -> "MarginalObjective":
        """Return a copy for a short search, which gives up after so many Hessians of the random effects."""
        other = copy.copy(self)
        other.merging, other.hessians_left = None, hessians
        return other

    def memory(self, effects: Vector) -> Memory:
        return Memory(effects, None, np.zeros(len(self.problem.layout.start)), np.zeros(len(effects)))

    def second_order(self, x: Vector, memory: Memory, free: Mask) -> Point:
        if not self.last_phase:
            return self.rough_point(x, memory, free)
        return self._by_differences(x, memory, free, central=True)

    def rough_point(self, x: Vector, memory: Memory, free: Mask) -> Point:
        """Evaluate with a Hessian by one-sided differences, which is good enough to precondition a search."""
        return self._by_differences(x, memory, free, central=False)

    def descend(self, run: LbfgsRun) -> SearchResult:
        return descend(self, run, HOST)

    def inner(self, x: Vector) -> "SparseInner":
        """Return the joint objective as a function of the random effects, at these fixed effects."""
        self.products.last_phase = self.last_phase
        return SparseInner(self.products, self.assembly, self._assembler, x)

    def mode(self, x: Vector, start: Vector, nearby: Cholesky | None = None) -> Mode[Cholesky]:
        return self._search(self.inner(x), start, nearby)

    def _search(self, inner: "SparseInner", start: Vector, nearby: Cholesky | None) -> Mode[Cholesky]:
        effects = np.asarray(start)
        with np.errstate(all="ignore"):
            if nearby is not None:
                effects = np.asarray(approach_mode(inner, effects, nearby, HOST))
            return find_mode(inner, effects, failed_factor(self.assembly.host_plan), HOST)

    @cached_property
    def products(self) -> JointDerivatives:
        return JointDerivatives(self.problem, self.assembly.lifts)

    @cached_property
    def _assembler(self) -> Assembler:
        return self.assembly.assembler(self.products)

    def _by_differences(self, x: Vector, memory: Memory, free: Mask, central: bool) -> Point:
        centre = self.first_order(x, memory)

        def gradient_at(x: Vector) -> np.ndarray:
            slope = self.first_order(x, centre.memory)
            return np.where(np.isfinite(slope.value), slope.gradient, np.nan)

        differences = Differences(gradient_at, x, centre.gradient, self.problem.layout.bounds, central)
        in_threads = self._in_threads() and not is_in_a_block()
        hessian = differences.hessian(free & np.isfinite(centre.value), memory.curvature, in_threads)
        # Many points may be kept, and a factor is large.
        memory = centre.memory._replace(factor=None, curvature=np.nan_to_num(abs(np.diag(hessian))))
        return Point(x, centre.value, centre.gradient, hessian, memory)


@dataclass
class SparseInner:
    """An `InnerProblem` that runs on the host. Its Hessians are the entries of the assembly's pattern."""

    products: JointDerivatives
    assembly: Assembly
    assembler: Assembler
    x: Vector
    hessians: int = 0  # How many have been taken.

    def gradient(self, effects: Vector) -> tuple[np.ndarray, np.ndarray]:
        return self._gradient(effects)

    @cached_property
    def _gradient(self) -> Callable[[Vector], tuple[np.ndarray, np.ndarray]]:
        return self.products.inner_at(self.x)

    def curvature(self, effects: Vector) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return *self.gradient(effects), self.hessian(effects)

    def hessian(self, effects: Vector) -> np.ndarray:
        self.hessians += 1
        return self.assembler.entries(self.products.hessian(self.x, effects, self.assembler.seeds))

    def diagonal(self, hessian: Vector) -> Vector:
        return hessian[self.assembly.diagonal]

    def factor(self, hessian: Vector, ridge: Vector) -> Cholesky:
        return factorise(self.assembly.host_plan, hessian, ridge)

    def log_determinant_gradient(self, mode: Mode[Cholesky]) -> Gradients:
        """Return the partial derivatives of ln det(H) / 2 in x and in the effects: trace(H^-1 dH) / 2."""
        inverse = mode.factor.selected_inverse()[self.assembly.host_plan.places]
        return self.products.trace(
            self.x, mode.effects, self.assembler.seeds, self.assembler.weights(inverse / 2)
        )

    def skew(self, mode: Mode[Cholesky]) -> np.ndarray:
        _, by_effects = self.log_determinant_gradient(mode)
        return _skew(by_effects, -mode.factor.solve(by_effects), mode.factor)


def _skew(log_determinant_gradient: Vector, shift: Vector, factor: Cholesky) -> np.ndarray:
    """Return each effect's part in the distance from the mode to the mean, in SDs. It is zero for a Gaussian.

    To first order the mean lies at `shift` from the mode: minus H^-1 times the gradient of ln det(H) / 2.
    Where a tiny process SD ties effects to a curve, their mean is many of those tiny SDs off the curve, and
    yet no effect is skewed. So a large part counts only if the effect's shift exceeds its own SD.
    """
    parts = np.sqrt(abs(np.asarray(log_determinant_gradient * shift)))
    if not parts.max() > 1:
        return parts
    own = abs(shift) / np.sqrt(abs(factor.selected_inverse()[factor.plan.diagonal]))
    return np.where(own > 1, parts, np.minimum(parts, own))


class SparseObjective(MarginalObjective):
    """The marginal objective, with a sparse Cholesky factorisation on the host.

    It becomes NaN everywhere, which ends the fit, after `patience` long searches for the mode, or once a
    descent has ended where two modes merge.
    """

    def __init__(self, problem: Problem, assembly: Assembly, patience: float = np.inf) -> None:
        super().__init__(problem, assembly)
        self.patience = patience

    def descend(self, run: LbfgsRun) -> SearchResult:
        found = super().descend(run)
        skew = found.memory.skew
        if skew.max() > MAX_SKEW:
            self.merging, self.patience = skew, 0
        return found

    def first_order(self, x: Vector, memory: Memory) -> ValueAndGradient:
        inner = self.inner(x)
        may_search = self.patience > 0 and self.hessians_left > 0
        mode = self._search(inner, memory.effects, memory.factor) if may_search else None
        self.hessians_left -= inner.hessians
        if inner.hessians > LONG_SEARCH:
            self.patience -= 1
        if mode is None or not mode.found:
            return ValueAndGradient(np.asarray(np.nan), np.full(len(x), np.nan), memory)
        by_x, by_effects = inner.log_determinant_gradient(mode)
        # The mode moves with x so as to keep the joint gradient zero, which gives the last part.
        shift = -mode.factor.solve(by_effects)
        rest = self.products.outer(x, mode.effects, shift)
        skew = _skew(by_effects, shift, mode.factor)
        memory = memory._replace(effects=mode.effects, factor=mode.factor, skew=skew)
        return ValueAndGradient(laplace_value(mode, np), by_x + rest, memory)

    def _in_threads(self) -> bool:
        return self.problem.summary().work > MIN_OPTIMISED_WORK and self.products.share_cores()


class BandedObjective(MarginalObjective):
    def __init__(self, problem: Problem, assembly: Assembly) -> None:
        examples = (np.asarray(True), problem.layout.start, problem.effects.start)
        self._marginal = _marginal.start((Laplace(problem, assembly.band),), examples)
        super().__init__(problem, assembly)

    def first_order(self, x: Vector, memory: Memory) -> ValueAndGradient:
        found, effects = self._marginal(self.last_phase, x, memory.effects)
        both = np.asarray(found)
        return ValueAndGradient(
            both[0], both[1:], memory._replace(effects=effects) if np.isfinite(both[0]) else memory
        )

    def _in_threads(self) -> bool:
        return self.problem.summary().work > MIN_OPTIMISED_WORK and self._marginal.shares_cores


def marginal_objective(
    problem: Problem, assembly: Assembly, tier: Tier, patience: float = np.inf
) -> MarginalObjective:
    if tier is Tier.OPTIMISED and assembly.is_narrow:
        return BandedObjective(problem, assembly)
    return SparseObjective(problem, assembly, patience)


@program
def _marginal(laplace: Laplace, last_phase: Flag, x: Vector, start: Vector) -> tuple[jax.Array, Vector]:
    """Return one vector of the value followed by the gradient, and also the mode."""
    found = marginal(replace(laplace, problem=replace(laplace.problem, last_phase=last_phase)), x, start)
    return jax.numpy.append(found.value, found.gradient), found.mode.effects
