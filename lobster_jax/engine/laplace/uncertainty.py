"""Standard errors and bias corrections that include the random effects' uncertainty, with no dense inverse.

For a quantity q, with H = L L' the effects' Hessian and S the fixed effects' covariance,

    Var(q) = (dq/dx) S (dq/dx)' + q_b H^-1 q_b',

where dq/dx lets the effects follow their mode. Elements that each depend on a single effect need only the
diagonal of H^-1, so they are done together. The others take a pass back through the model each or, if they
outnumber the effects, share a pass forward along each column of L^-T. So the time is linear in their number.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, Matrix, Vector
from ...jit.compile import Tier
from ...jit.program import Call, on_device, program
from ..model.problem import Problem
from ..results.delta_method import (
    Elements,
    Loadings,
    Report,
    ReportWithErrors,
    flattened,
    kept_names,
    report_on,
)
from ..sparse.cholesky import Cholesky
from .hessian_products import tier_of_products
from .marginal import SparseInner
from .mode import Mode, joint_gradient

PASSES_PER_CALL = 8  # How many JVPs or VJPs one call of a compiled program makes.
COLUMNS_PER_SOLVE = 64
MANY_PASSES = 500  # More passes than this repay optimised code.


def start_compiling_errors(problem: Problem) -> Call["_ReportJVP"]:
    """Begin compiling what every `Uncertainty` needs, which can be done while the fit goes on."""
    x, effects = problem.layout.start, problem.effects.start
    directions = (np.zeros((PASSES_PER_CALL, len(x))), np.zeros((PASSES_PER_CALL, len(effects))))
    return _report_jvp.start((problem,), (x, effects, *directions), Tier.QUICK)


class Uncertainty:
    """The uncertainty of the reported quantities at a mode.

    The fixed effects' covariance is `root @ root.T`.
    """

    def __init__(self, inner: SparseInner, mode: Mode[Cholesky], root: np.ndarray) -> None:
        self.inner, self.mode, self.root, self.size = inner, mode, root, len(mode.effects)
        self.problem = inner.products.problem
        self._report_jvp = start_compiling_errors(self.problem)
        self._point = (on_device(self.problem), inner.x, mode.effects)
        blank = (np.zeros((PASSES_PER_CALL, len(root))), np.zeros((PASSES_PER_CALL, self.size)))
        self.report = jax.device_get(self._report_jvp(inner.x, mode.effects, *blank).report)
        self.elements = Elements(self.report.values)

    def description(self) -> ReportWithErrors:
        variances = sum(np.sum(part**2, 0) for part in self._derivatives_in_x()) + self._variances_given_x()
        kept = self.loadings(kept_names(self.problem, self.report.values))
        return ReportWithErrors(self.report, self.elements.by_name(variances), kept, self.loadings)

    def without_errors(self) -> ReportWithErrors:
        """Describe a fit that failed, with zeros for its variances and loadings."""

        def zeros(names: tuple[str, ...]) -> Loadings:
            return {name: np.zeros((self.report.values[name].size, len(self.root))) for name in names}

        kept = zeros(kept_names(self.problem, self.report.values))
        return ReportWithErrors(
            self.report, self.elements.by_name(np.zeros(self.elements.count)), kept, zeros
        )

    def loadings(self, names: tuple[str, ...]) -> Loadings:
        """Return the rows of a square root of the named quantities' covariance.

        The first columns come from the fixed effects, and any others from the random effects given those.
        """
        rows = self.elements.of(names)
        loadings = np.concatenate([part[:, rows] for part in self._derivatives_in_x()]).T
        is_single, variance = self._single_effects
        varying = ~is_single[rows] | (variance[rows] > 0)
        if varying.any():
            whitened = np.nan_to_num(np.hstack(list(self._whitened_gradients(rows[varying]))))
            given_x = np.zeros((len(rows), min(whitened.shape)))
            given_x[varying] = np.transpose(np.linalg.qr(whitened, mode="r"))
            loadings = np.hstack([loadings, given_x])
        return self.elements.rows_by_name(loadings, names)

    def bias_corrected(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Correct the named quantities by the epsilon method (Thorson and Kristensen 2016).

        Each is computed as q + trace(H^-1 q_bb) / 2 + a term for skew.
        """
        is_single = self._single_effects[0]
        all_single = is_single[self.elements.of(names)].all()
        tier = Tier.QUICK if all_single else self._tier(self.size)
        bending = _second_derivatives.start(self._point, (np.zeros((PASSES_PER_CALL, self.size)),), tier)
        (spread,) = next(_in_batches(bending, self._effect_errors[None]))
        if not all_single:
            traces = sum(part.sum(0) for root in self._root_columns() for part in _in_batches(bending, root))
            spread = np.where(is_single, spread, traces)
        to_the_mean = -self.mode.factor.solve(self.inner.log_determinant_gradient(self.mode)[1])
        (skew,) = self._derivatives_in_effects(self.mode.effects, to_the_mean[None])
        shifts = self.elements.by_name(spread / 2 + skew)
        return {name: self.report.values[name] + shifts[name] for name in names}

    def _derivatives_in_x(self) -> Iterator[np.ndarray]:
        """Yield every element's derivatives along a few columns of `root` at a time.

        The random effects follow their mode.
        """
        for first in range(0, len(self.root), PASSES_PER_CALL):
            columns = self.root.T[first : first + PASSES_PER_CALL]
            point = (self.inner.x, self.mode.effects, _padded(columns))
            gradients = np.asarray(
                self._report_jvp(*point, np.zeros((PASSES_PER_CALL, self.size))).of_gradient
            )
            mode_shift = -self.mode.factor.solve(gradients.T).T
            yield np.asarray(self._report_jvp(*point, mode_shift).of_elements)[: len(columns)]

    def _derivatives_in_effects(self, effects: Vector, directions: np.ndarray) -> np.ndarray:
        """Return every element's derivatives along a few directions in the random effects."""
        found = self._report_jvp(
            self.inner.x, effects, np.zeros((PASSES_PER_CALL, len(self.root))), _padded(directions)
        )
        return np.asarray(found.of_elements)[: len(directions)]

    @cached_property
    def _effect_errors(self) -> np.ndarray:
        """The standard errors of the random effects, given x."""
        return np.sqrt(self.mode.factor.selected_inverse()[self.mode.factor.plan.diagonal])

    @cached_property
    def _single_effects(self) -> tuple[np.ndarray, np.ndarray]:
        """A mask of the elements that depend on at most one effect, and their variances given x.

        With J an element's gradient and r random, (J s r)(J s / r) = (J s)^2 only if J has one entry. The
        test is made away from the mode too, where a gradient can vanish by symmetry.
        """
        generator = np.random.default_rng(0)
        ratios = generator.uniform(0.5, 2.0, (3, self.size))
        probes = self._effect_errors * np.vstack([np.ones(self.size), ratios, 1 / ratios])
        nearby = self.mode.effects + 0.1 * self._effect_errors * generator.normal(size=self.size)
        changes = np.stack(
            [self._derivatives_in_effects(effects, probes) for effects in (self.mode.effects, nearby)], 1
        )
        variance = changes[0] ** 2
        return (abs(changes[1:4] * changes[4:] - variance) <= 1e-11 * variance).all((0, 1)), variance[0]

    def _variances_given_x(self) -> np.ndarray:
        is_single, variances = self._single_effects
        rows = np.flatnonzero(~is_single)
        if len(rows) > self.size:
            forward = _first_derivatives.start(
                self._point, (np.zeros((PASSES_PER_CALL, self.size)),), self._tier(self.size)
            )
            parts = (part for root in self._root_columns() for part in _in_batches(forward, root))
            return np.where(is_single, variances, sum(np.einsum("ij,ij->j", part, part) for part in parts))
        variances = variances.copy()
        if len(rows):
            variances[rows] = np.concatenate([np.sum(part**2, 0) for part in self._whitened_gradients(rows)])
        return variances

    def _whitened_gradients(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Yield L^-1 q_b' in blocks, with a column for each of `rows`."""
        backward = _gradients.start(self._point, (np.arange(PASSES_PER_CALL),), self._tier(len(rows)))
        for first in range(0, len(rows), COLUMNS_PER_SOLVE):
            gradients = np.vstack(list(_in_batches(backward, rows[first : first + COLUMNS_PER_SOLVE])))
            yield self.mode.factor.whiten(gradients.T)

    def _root_columns(self) -> Iterator[np.ndarray]:
        """Yield the columns of L^-T in blocks, transposed into rows."""
        for first in range(0, self.size, COLUMNS_PER_SOLVE):
            yield self.mode.factor.colour_noise(
                np.eye(self.size, min(COLUMNS_PER_SOLVE, self.size - first), -first)
            ).T

    def _tier(self, passes: int) -> Tier:
        return tier_of_products(self.problem) if passes > MANY_PASSES else Tier.QUICK


def _padded(rows: np.ndarray) -> np.ndarray:
    return np.concatenate([rows, np.zeros((PASSES_PER_CALL - len(rows), *rows.shape[1:]), rows.dtype)])


def _in_batches(call: Call[jax.Array], rows: np.ndarray) -> Iterator[np.ndarray]:
    for first in range(0, len(rows), PASSES_PER_CALL):
        chunk = rows[first : first + PASSES_PER_CALL]
        yield np.asarray(call(_padded(chunk)))[: len(chunk)]


class _ReportJVP(NamedTuple):
    """The report, and directional derivatives with a row for each direction."""

    report: Report
    of_elements: Matrix
    of_gradient: Matrix  # The joint objective's, in the effects.


def _elements_at(problem: Problem, x: Vector) -> Callable[[Vector], jax.Array]:
    return lambda effects: flattened(problem.at(x, effects).quantities())


@program
def _report_jvp(problem: Problem, x: Vector, effects: Vector, in_x: Matrix, in_effects: Matrix) -> _ReportJVP:
    """Return the report, with its derivatives along each pair of rows of `in_x` and `in_effects`.

    The joint gradient is differentiated along `in_x` alone.
    """

    def elements(x: Vector, effects: Vector) -> tuple[jax.Array, Report]:
        evaluation = problem.at(x, effects)
        values = evaluation.quantities()
        return flattened(values), report_on(evaluation, values)

    def along(dx: Vector, db: Vector) -> _ReportJVP:
        _, of_elements, report = jax.jvp(elements, (x, effects), (dx, db), has_aux=True)
        return _ReportJVP(
            report, of_elements, jax.jvp(lambda x: joint_gradient(problem, x, effects)[1], (x,), (dx,))[1]
        )

    return jax.vmap(along, out_axes=_ReportJVP._make((None, 0, 0)))(in_x, in_effects)


@program
def _gradients(problem: Problem, x: Vector, effects: Vector, rows: Array) -> jax.Array:
    values, pull_back = jax.vjp(_elements_at(problem, x), effects)
    return jax.vmap(lambda row: pull_back(1.0 * (jnp.arange(len(values)) == row))[0])(rows)


@program
def _first_derivatives(problem: Problem, x: Vector, effects: Vector, directions: Matrix) -> jax.Array:
    return jax.vmap(lambda along: jax.jvp(_elements_at(problem, x), (effects,), (along,))[1])(directions)


@program
def _second_derivatives(problem: Problem, x: Vector, effects: Vector, directions: Matrix) -> jax.Array:
    def twice(along: Vector) -> jax.Array:
        def once(effects: Vector) -> jax.Array:
            return jax.jvp(_elements_at(problem, x), (effects,), (along,))[1]

        return jax.jvp(once, (effects,), (along,))[1]

    return jax.vmap(twice)(directions)
