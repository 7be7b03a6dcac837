"""The first stage of minimisation: optax's L-BFGS on unconstrained, preconditioned coordinates.

The line search (weak Wolfe, by bisection) is part of the same loop. One pass is one gradient, so a batch
under `vmap` never waits on one member's search, and the objective can carry memory from call to call.
"""

import functools
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
import optax

from ...core.arrays import Count, Flag, Mask, Matrix, PyTree, Scalar, Vector
from ...jit.program import program
from .bounds import Bounds
from .control_flow import HOST, ControlFlow
from .objective import Differentiable, Domain, Point, rounding_error

HISTORY = 50
SUFFICIENT_DECREASE, SUFFICIENT_FLATTENING = 1e-4, 0.9
MAX_TRIALS = 30
MAX_BLIND_TRIALS = 4  # Where the fall is lost in rounding, and only the gradient can guide the search.
LONGEST_STEP = 3.0  # In log or logit units: a longer leap can land where the objective is flat.

_LBFGS = optax.scale_by_lbfgs(memory_size=HISTORY)


class LbfgsRun(NamedTuple):
    """The arguments of one run of L-BFGS.

    The run ends after `budget` gradients, or when the slope along its next step is gentler than `handover`.
    """

    start: Vector
    memory: PyTree
    domain: Domain
    basis: Matrix  # From `preconditioner`.
    budget: Count | int
    handover: Scalar | float


class SearchResult(NamedTuple):
    """Where L-BFGS stopped, and how many gradients it took."""

    x: Vector
    value: Scalar
    memory: PyTree
    evaluations: Count


class _Coordinates(NamedTuple):
    """The map from L-BFGS's coordinates to the natural scale.

    In the `moving` entries, position w stands for `origin + basis @ w` on the log or logit scale.
    """

    start: Vector
    bounds: Bounds
    moving: Mask
    origin: Vector
    basis: Matrix

    def natural(self, w: Vector, xp: ModuleType) -> Vector:
        return xp.where(self.moving, self.bounds.constrain(self.origin + self.basis @ w, xp), self.start)

    def gradient(self, x: Vector, natural_gradient: Vector, xp: ModuleType) -> Vector:
        return xp.where(self.moving, natural_gradient * self.bounds.slope(x, xp), 0.0) @ self.basis

    def first_step(self, direction: Vector, xp: ModuleType) -> Scalar:
        furthest = xp.max(xp.where(self.bounds.bounded(xp), abs(self.basis @ direction), 0.0))
        return LONGEST_STEP / xp.maximum(furthest, LONGEST_STEP)


class _LineSearch(NamedTuple):
    """A line search along `direction`, on which the objective starts with `slope`.

    `step` is the next length to try.
    """

    direction: Vector
    slope: Scalar
    step: Scalar
    too_short: Scalar
    too_long: Scalar
    trials: Count

    def narrowed(self, fell: Flag, xp: ModuleType) -> "_LineSearch":
        """Narrow the bracket, after a trial that `fell` but was still steep, or that did not fall."""
        too_short = xp.where(fell, self.step, self.too_short)
        too_long = xp.where(fell, self.too_long, self.step)
        between = xp.where(too_short > 0, (too_short + too_long) / 2, 0.3 * too_long)
        step = xp.where(xp.isinf(too_long), 2.5 * too_short, between)
        return self._replace(step=step, too_short=too_short, too_long=too_long, trials=self.trials + 1)


class _LbfgsState(NamedTuple):
    """The last accepted position, and the line search from it."""

    w: Vector
    value: Scalar
    memory: PyTree
    history: optax.OptState
    line: _LineSearch
    evaluations: Count
    blind_steps: Count
    done: Flag


def descend(objective: Differentiable, run: LbfgsRun, control_flow: ControlFlow) -> SearchResult:
    """Run L-BFGS on the free entries that are not on a bound."""
    start, memory, domain, basis, budget, handover = run
    xp, bounds = control_flow.xp, domain.bounds
    moving = domain.free & (bounds.slope(start, xp) != 0)
    origin = xp.where(moving, bounds.unconstrain(start, xp), 0.0)
    coordinates = _Coordinates(start, bounds, moving, origin, moving[:, None] * basis)
    zeros, no_history = xp.zeros_like(origin), _empty_history(len(start))
    update = control_flow.ready(_update, zeros, no_history, zeros)

    def line_along(direction: Vector, slope: Scalar, step: Scalar) -> _LineSearch:
        never, trials = xp.asarray(np.inf, float), xp.zeros((), int)
        return _LineSearch(direction, slope, step, too_short=xp.zeros(()), too_long=never, trials=trials)

    def advance(search: _LbfgsState) -> _LbfgsState:
        line, evaluations = search.line, search.evaluations + 1
        w = search.w + line.step * line.direction
        x = coordinates.natural(w, xp)
        trial = objective.first_order(x, search.memory)
        gradient = coordinates.gradient(x, trial.gradient, xp)
        slope = gradient @ line.direction

        noise = rounding_error(search.value)
        blind = (search.evaluations > 0) & (-line.slope < noise)
        fell = xp.where(
            blind,
            (trial.value <= search.value + noise) & (slope <= -SUFFICIENT_FLATTENING * line.slope),
            trial.value <= search.value + SUFFICIENT_DECREASE * line.step * line.slope,
        )
        fell &= xp.isfinite(trial.value) & xp.isfinite(gradient).all()
        flattened = slope >= SUFFICIENT_FLATTENING * line.slope
        most_trials = xp.where(blind, MAX_BLIND_TRIALS, MAX_TRIALS)
        spent = (
            (line.trials + 1 >= most_trials) | (evaluations >= budget) | (search.blind_steps > len(w) + 10)
        )

        def accept() -> _LbfgsState:
            uphill, history = update(gradient, search.history, w)
            direction = -xp.asarray(uphill)
            next_line = line_along(direction, gradient @ direction, coordinates.first_step(direction, xp))
            promising = next_line.slope < -handover
            return _LbfgsState(
                w=w,
                value=trial.value,
                memory=trial.memory,
                history=history,
                line=next_line,
                evaluations=evaluations,
                blind_steps=search.blind_steps + blind,
                done=spent | ~promising,
            )

        def retry() -> _LbfgsState:
            cannot_start = search.evaluations == 0
            return search._replace(
                line=line.narrowed(fell, xp), evaluations=evaluations, done=spent | cannot_start
            )

        return control_flow.cond(fell & (flattened | spent), accept, retry)

    # The first pass takes a step of zero, which gives L-BFGS its first gradient.
    search = _LbfgsState(
        w=zeros,
        value=xp.asarray(np.inf, float),
        memory=memory,
        history=no_history,
        line=line_along(zeros, slope=xp.zeros(()), step=xp.zeros(())),
        evaluations=xp.zeros((), int),
        blind_steps=xp.zeros((), int),
        done=xp.asarray(budget <= 0),
    )
    search = control_flow.while_loop(lambda search: ~search.done, advance, search)
    x = xp.where((search.w == 0).all(), start, coordinates.natural(search.w, xp))
    return SearchResult(x, search.value, search.memory, search.evaluations)


def preconditioner(point: Point, domain: Domain, control_flow: ControlFlow) -> Matrix:
    """Return columns along which the curvature is about one, from the Hessian on the unconstrained scale."""
    xp, bounds = control_flow.xp, domain.bounds
    slope = bounds.slope(point.x, xp)
    moving = domain.free & (slope != 0)
    hessian = point.hessian * xp.outer(slope, slope) + xp.diag(point.gradient * bounds.bend(point.x, xp))
    hessian = xp.where(xp.outer(moving, moving) & xp.isfinite(hessian), hessian, 0.0)
    typical = xp.where(bounds.bounded(xp), 1.0, xp.maximum(abs(point.x), 1.0))
    curvature, axes = control_flow.eigh((hessian + hessian.T) / 2 * xp.outer(typical, typical))
    return typical[:, None] * axes / xp.sqrt(xp.maximum(abs(curvature), 1.0))


def start_compiling(size: int) -> None:
    """Start compiling the one program that L-BFGS needs on the host, which is the same for any model."""
    HOST.ready(_update, np.zeros(size), _empty_history(size), np.zeros(size))


@program
def _update(gradient: Vector, history: optax.OptState, w: Vector) -> tuple[Vector, optax.OptState]:
    return _LBFGS.update(gradient, history, w)


def _empty_history(size: int) -> optax.OptState:
    """Return optax's initial state, made in NumPy so that nothing is compiled for it."""
    shapes = _history_shapes(size, jax.dtypes.canonicalize_dtype(float))
    return jax.tree.map(lambda array: np.zeros(array.shape, array.dtype), shapes)


@functools.cache
def _history_shapes(size: int, dtype: np.dtype) -> optax.OptState:
    return jax.eval_shape(_LBFGS.init, jax.ShapeDtypeStruct((size,), dtype))
