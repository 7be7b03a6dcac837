"""The objective of a model with no random effects, for an optimiser that is steered from the host.

One compiled program gives the gradient's derivative along some directions. It also differentiates the
reported quantities, so one pass over the free entries gives the Hessian and every error. The other program
searches: it is the whole L-BFGS loop where a small model is optimised, and otherwise the gradient alone.
Where JAX has no second derivative, the first program gives only the gradient and the reported
quantities, and both are differenced.
"""

import abc
import enum
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from ...core.arrays import Flag, Mask, Matrix, Vector
from ...core.parallel import is_in_a_block, map_blocks
from ...jit.compile import Tier
from ...jit.error_messages import lacks_forward_mode, lacks_reverse_mode
from ...jit.program import Call, on_device, program
from ..model.problem import Problem, evaluate_with_gradient
from ..optimiser.control_flow import HOST, TRACED
from ..optimiser.convergence import Solution
from ..optimiser.hessians import Differences
from ..optimiser.lbfgs import LbfgsRun, SearchResult, descend, start_compiling
from ..optimiser.objective import Domain, Point, ValueAndGradient
from ..results.delta_method import (
    Elements,
    Loadings,
    Report,
    ReportWithErrors,
    flattened,
    kept_names,
    report_on,
)
from .constructs import find_constructs

DIRECTIONS = 12  # Per call, where the whole search is compiled. More run faster, but compile more slowly.
HEAVY_WORK = 50_000_000  # Beside a model that does this much, steering from Python costs nothing.
MAX_KEPT = 1_000_000  # Derivatives of reported quantities. Any more are worked out again, a few at a time.
MIN_SHARED_WORK = 20_000  # A call that does less is not worth handing to another thread.
SINGULAR_BY_DIFFERENCES = 1e-7  # A Hessian by differences cannot show a smaller scaled curvature than this.


class Method(enum.Enum):
    """How a model's derivatives are found."""

    ORDINARY = "forward over reverse mode"
    ORDINARY_WITH_LOOP = (
        "forward over reverse mode, with a while_loop that the gradient does not pass through"
    )
    FORWARD = "forward mode twice"
    DIFFERENCES = "differences of the gradient"


class Sweep(NamedTuple):
    """What is found along with a Hessian: the report, and its elements' derivatives unless too many."""

    report: Report
    derivatives: np.ndarray | None


class ExactObjective(abc.ABC):
    """An `Objective` whose memory is the last `Sweep`. Make one with `exact_objective`."""

    singular = Problem.singular
    method = Method.ORDINARY  # Both are settled when the first exact Hessian is taken.

    def __init__(self, problem: Problem, tier: Tier, directions: int) -> None:
        self.problem, self.tier, self.last_phase = problem, tier, np.asarray(True)
        self.is_approaching = False  # While it is, rough Hessians serve in the last phase too.
        self._width = min(directions, len(problem.layout.start))
        self._is_heavy = problem.summary().work > MIN_SHARED_WORK
        self._held, x = (on_device(problem),), problem.layout.start
        # The longer compilation starts first, and the search goes on meanwhile.
        self._hessian_vector_products = _hessian_vector_products.start(
            self._held, (self.last_phase, x, np.zeros((self._width, len(x)))), tier
        )

    @abc.abstractmethod
    def rough_point(self, x: Vector, memory: Sweep | None, free: Mask) -> Point:
        """With a Hessian good enough to precondition a search."""

    @abc.abstractmethod
    def descend(self, run: LbfgsRun) -> SearchResult: ...

    def second_order(self, x: Vector, memory: Sweep | None, free: Mask) -> Point:
        is_exact = self.last_phase and not self.is_approaching
        return self._exact_point(x, free) if is_exact else self.rough_point(x, memory, free)

    def _exact_point(self, x: Vector, free: Mask) -> Point:
        entries, hessian = np.flatnonzero(free), np.zeros((len(x), len(x)))
        derivatives = None
        for rows, found in self._derivatives(x, np.eye(len(x))[entries]):
            self.method = found.method
            if found.method is Method.DIFFERENCES:
                return self._point_by_differences(x, free, jax.device_get(found))
            hessian[entries[rows]] = found.of_gradient
            if derivatives is None and len(x) * found.of_elements.shape[1] <= MAX_KEPT:
                derivatives = np.zeros((len(x), found.of_elements.shape[1]))
            if derivatives is not None:
                derivatives[entries[rows]] = found.of_elements
        value, gradient, report = jax.device_get((found.value, found.gradient, found.report))
        return Point(x, value, gradient, hessian, Sweep(report, derivatives))

    def _point_by_differences(self, x: Vector, free: Mask, centre: "_Products") -> Point:
        def gradient_and_elements(found: _Products) -> np.ndarray:
            both = np.append(found.gradient, _elements(found.report))
            return np.where(np.isfinite(found.value), both, np.nan)

        differences = Differences(
            lambda x: gradient_and_elements(self._evaluate(x)),
            x,
            gradient_and_elements(centre),
            self.problem.layout.bounds,
            central=True,
        )
        rows = differences.hessian(free & np.isfinite(centre.value), np.zeros(len(x)), in_threads=False)
        hessian, derivatives = np.hsplit(rows, [len(x)])
        self.singular = SINGULAR_BY_DIFFERENCES
        return Point(x, centre.value, centre.gradient, hessian, Sweep(centre.report, derivatives))

    def values_at(self, x: Vector) -> tuple[float, np.ndarray]:
        """The objective, and the elements of every reported quantity."""
        found = self._evaluate(x)
        return float(found.value), _elements(found.report)

    def _evaluate(self, x: Vector) -> "_Products":
        return self._hessian_vector_products(self.last_phase, x, np.zeros((self._width, len(x))))

    def describe(self, solution: Solution, root: np.ndarray) -> ReportWithErrors:
        """The reported quantities and their errors, given that the covariance is `root @ root.T`."""
        x, sweep = solution.point.x, solution.point.memory
        elements, varies = Elements(sweep.report.values), root.any(1)

        def changes() -> Iterator[np.ndarray]:
            """The derivatives of every element, along a few of the root's columns at a time."""
            if sweep.derivatives is not None:
                yield root[varies].T @ sweep.derivatives[varies]
            else:
                yield from (np.asarray(found.of_elements) for _, found in self._derivatives(x, root.T))

        def find_loadings(names: tuple[str, ...]) -> Loadings:
            rows = np.concatenate([part[:, elements.of(names)] for part in changes()]).T
            return elements.rows_by_name(rows, names)

        kept, variances, loadings = (
            kept_names(self.problem, sweep.report.values),
            np.zeros(elements.count),
            [],
        )
        with np.errstate(all="ignore"):
            for part in changes():
                variances += np.sum(part**2, 0)
                loadings.append(part[:, elements.of(kept)])
        by_name = elements.rows_by_name(np.concatenate(loadings).T, kept)
        return ReportWithErrors(sweep.report, elements.by_name(variances), by_name, find_loadings)

    def _in_threads(self, call: Call[object]) -> bool:
        return self._is_heavy and call.shares_cores and not is_in_a_block()

    def _derivatives(self, x: Vector, directions: Matrix) -> Iterator[tuple[np.ndarray, "_Products"]]:
        """The indices of each batch of directions, with the derivatives along them. Never empty."""

        def call(first: int) -> tuple[np.ndarray, _Products]:
            rows = np.arange(first, min(first + self._width, len(directions)))
            padded = np.pad(directions[rows], ((0, self._width - len(rows)), (0, 0)))
            found = self._hessian_vector_products(self.last_phase, x, padded)
            of_gradient, of_elements = (np.asarray(part)[: len(rows)] for part in found[:2])
            return rows, found._replace(of_gradient=of_gradient, of_elements=of_elements)

        firsts = range(0, max(len(directions), 1), self._width)
        in_threads = self._in_threads(self._hessian_vector_products)
        at_once = 256 // self._width  # Bounds the memory.
        for batch in (firsts[i : i + at_once] for i in range(0, len(firsts), at_once)):
            yield from map_blocks(call, batch) if in_threads else map(call, batch)


class SteeredFromHost(ExactObjective):
    """Needs only the gradient until the very end, so the search runs while the Hessian is being compiled."""

    def __init__(self, problem: Problem, tier: Tier) -> None:
        super().__init__(problem, tier, directions=1)
        self._gradient = _gradient.start(self._held, (self.last_phase, problem.layout.start), tier)
        start_compiling(len(problem.layout.start))

    def first_order(self, x: Vector, memory: Sweep | None) -> ValueAndGradient:
        both = np.asarray(self._gradient(self.last_phase, x))
        return ValueAndGradient(both[0], both[1:], memory)

    def rough_point(self, x: Vector, memory: Sweep | None, free: Mask) -> Point:
        centre, bounds = self.first_order(x, None), self.problem.layout.bounds
        differences = Differences(
            lambda x: self.first_order(x, None).gradient, x, centre.gradient, bounds, central=False
        )
        moving = free & np.isfinite(centre.value)
        hessian = differences.hessian(moving, np.zeros(len(x)), self._in_threads(self._gradient))
        return Point(x, centre.value, centre.gradient, hessian, None)

    def descend(self, run: LbfgsRun) -> SearchResult:
        return descend(self, run, HOST)


class _CompiledSearch(ExactObjective):
    """A small model's optimised gradient is as quick as Python's call to it, so the search is compiled."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, Tier.OPTIMISED, DIRECTIONS)
        layout = problem.layout
        run = LbfgsRun(layout.start, None, Domain(layout.bounds, layout.free), np.diag(layout.start), 0, 0.0)
        self._descend = _descend.start(self._held, (self.last_phase, _as_arrays(run)))

    def rough_point(self, x: Vector, memory: Sweep | None, free: Mask) -> Point:
        return self._exact_point(x, free)

    def descend(self, run: LbfgsRun) -> SearchResult:
        return jax.device_get(self._descend(self.last_phase, _as_arrays(run)))


def exact_objective(problem: Problem, tier: Tier) -> ExactObjective:
    if tier is Tier.QUICK or problem.summary().work > HEAVY_WORK:
        return SteeredFromHost(problem, tier)
    return _CompiledSearch(problem)


def _elements(report: Report) -> np.ndarray:
    return np.concatenate([np.ravel(value) for value in report.values.values()])


def _as_arrays(run: LbfgsRun) -> LbfgsRun:
    return run._replace(
        memory=None, budget=np.asarray(run.budget, int), handover=np.asarray(run.handover, float)
    )


@program
def _descend(problem: Problem, last_phase: Flag, run: LbfgsRun) -> SearchResult:
    return descend(replace(problem, last_phase=last_phase), run, TRACED)


class _Products(NamedTuple):
    """Derivatives with a row for each direction, and the model at the point itself.

    If the `method` is differences, the derivatives have no rows.
    """

    of_gradient: Matrix
    of_elements: Matrix
    value: jax.Array
    gradient: jax.Array
    report: Report
    method: Method = Method.ORDINARY


@program
def _gradient(problem: Problem, last_phase: Flag, x: Vector) -> jax.Array:
    """The objective followed by its gradient, which the host then fetches at once."""
    evaluation, gradient = evaluate_with_gradient(replace(problem, last_phase=last_phase), x)
    return jax.numpy.append(evaluation.objective, gradient)


@program
def _hessian_vector_products(problem: Problem, last_phase: Flag, x: Vector, directions: Matrix) -> _Products:
    def both(x: Vector) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, Report]]:
        evaluation, gradient = evaluate_with_gradient(replace(problem, last_phase=last_phase), x)
        values = evaluation.quantities()
        return (gradient, flattened(values)), (evaluation.objective, report_on(evaluation, values))

    def along(direction: Vector) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array, Report]]:
        (gradient, _), (of_gradient, of_elements), (value, report) = jax.jvp(
            both, (x,), (direction,), has_aux=True
        )
        return (of_gradient, of_elements), (value, gradient, report)

    def for_differences() -> _Products:
        (gradient, _), (value, report) = both(x)
        no_rows = jax.numpy.zeros((0, 0))
        return _Products(no_rows, no_rows, value, gradient, report, Method.DIFFERENCES)

    constructs = find_constructs(problem)
    # JAX may give a second derivative here, but by differentiating the code that the rule was to replace.
    if constructs.custom_vjp:
        return for_differences()
    try:
        if len(directions) > 1:
            (of_gradient, of_elements), point = jax.vmap(along, out_axes=(0, None))(directions)
        else:
            rows, point = along(directions[0])
            of_gradient, of_elements = (row[None] for row in rows)
    except (TypeError, ValueError) as error:
        if not lacks_forward_mode(error):
            raise
        return for_differences()
    method = _method_with_loop(problem, x) if constructs.while_loop else Method.ORDINARY
    return _Products(of_gradient, of_elements, *point, method)


def _method_with_loop(problem: Problem, x: Vector) -> Method:
    try:
        jax.eval_shape(jax.grad(lambda x: problem.at(x).objective), x)
    except ValueError as error:
        if not lacks_reverse_mode(error):
            raise
        return Method.FORWARD
    return Method.ORDINARY_WITH_LOOP
