"""The numerical core of a fit: a pure function that reports failure as a status, so it can be vmapped."""

import enum
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .bounds import Bounds
from .control import choose, either, repeat
from .lbfgs import descend, preconditioner
from .newton import Point, Step, blank_step, newton_step

CONVERGED_GAIN = 1e-8  # Converged: within a ten-thousandth of a standard error of the optimum.
POLISHED_GAIN = 1e-26  # Steps go on to here, or until rounding stops them, so that a ridge shows as singular.
CLEARLY_CURVED = 1e-4  # No ridge has this much curvature so near the optimum.
FAR_GAIN = 0.1  # Further out than this, L-BFGS is cheaper than Newton.
HANDOVER_GAIN = 1e-10  # The first run of L-BFGS ends when it expects to gain less than this.
PATIENCE, MOST_HESSIANS = 6, 60
RUNAWAY = 0.02  # A last step this large, relative to the value, gaining nothing: there is no minimum.


class Status(enum.IntEnum):
    CONVERGED = 0
    NOT_FINITE = 1
    GRADIENT_TOO_LARGE = 2
    NOT_IDENTIFIED = 3


class Objective(Protocol):
    """A function to minimise. `memory` passes from the last accepted point to the next evaluation."""

    @property
    def singular(self) -> float:
        """The least eigenvalue that counts as positive, when its Hessian is scaled to a unit diagonal."""

    def first_order(self, x: Any, memory: Any) -> tuple[Any, Any, Any]:
        """Value, gradient and memory."""

    def second_order(self, x: Any, memory: Any, free: Any) -> tuple[Any, Any, Any, Any]:
        """Value, gradient, the Hessian among the `free` entries, and memory."""


class Solution(NamedTuple):
    """Where a descent ended. `runaway` marks entries along which the objective flattens without turning."""

    point: Point
    step: Step
    runaway: Any
    weak: Any  # Which of the step's axes have no positive curvature.
    status: Any
    evaluations: Any

    @property
    def root(self) -> Any:
        """A square root R of the covariance, R R'. Rows of fixed and held entries are zero."""
        with np.errstate(all="ignore"):
            return self.step.scale[:, None] * self.step.axes * self.step.curvature[None, :] ** -0.5


class _Descent(NamedTuple):
    point: Point
    step: Step
    trial: Any
    memory: Any
    length: Any
    landing: Any  # Whether to put held entries exactly on their bounds.
    searched: Any  # Whether the trial came from L-BFGS.
    hessians: Any
    evaluations: Any
    done: Any


@eqx.filter_jit
def second_order(objective: Objective, x: Any, memory: Any, free: Any) -> tuple[Any, Any, Any, Any]:
    return objective.second_order(x, memory, free)


def minimise(
    objective: Objective,
    start: Any,
    bounds: Bounds,
    free: Any,
    budget: Any,
    memory: Any = None,
    enough: Any = POLISHED_GAIN,
    guide: Any = None,
    xp: ModuleType = jnp,
) -> Solution:
    """Minimise over the `free` entries of a vector, using at most `budget` gradients in L-BFGS.

    Each round takes a Hessian. Far from the optimum it preconditions a run of L-BFGS; near it, and after each
    such run, it gives a Newton step, which is shortened until the objective falls. Where the Hessian is
    clearly positive definite, a gain under `enough` ends the descent. A `guide` that is not all zero stands
    in for the first Hessian: it is a `preconditioner` from a like problem's optimum.

    With `xp=np`, only the Hessian and the run of L-BFGS are compiled. That starts sooner, but cannot be
    traced.
    """
    fetch = jax.device_get if xp is np else lambda tree: tree
    guide = xp.zeros((len(start),) * 2) if guide is None else guide

    def advance(state: _Descent) -> _Descent:
        first = state.hessians == 0
        guided = first & (guide != 0).any()
        trial = Point(state.trial, *fetch(second_order(objective, state.trial, state.memory, free & ~guided)))
        finite = xp.isfinite(trial.value) & xp.isfinite(xp.where(free, trial.gradient, 0.0)).all()
        rounding = 1e-13 * (1 + abs(trial.value))
        fall = state.point.value - trial.value
        accepted = first | (finite & (fall >= -rounding)) | ((state.hessians == 1) & (guide != 0).any())
        point = choose(accepted, trial, state.point, xp)
        step = either(
            accepted & ~guided,
            lambda: newton_step(trial, bounds, free, objective.singular, xp),
            lambda: state.step,
            xp,
        )

        # A bound where the objective is undefined, such as a zero variance, is held but not landed on.
        blocked = ~finite & state.landing & (state.step.held & (state.point.x != state.step.target)).any()
        landing = state.landing & ~blocked
        length = xp.where(accepted | blocked | state.searched, 1.0, state.length / 5)
        landed = ~(landing & step.held & (point.x != step.target)).any()
        stalled = accepted & ~first & ~state.searched & (fall <= rounding) & (step.gain > state.step.gain / 4)
        settled = (step.gain < POLISHED_GAIN) | stalled | (~accepted & (step.gain < CONVERGED_GAIN**1.5))
        settled |= (
            (step.gain < enough)
            & (step.curvature.min() > CLEARLY_CURVED)
            & ~_runaway(point, step, bounds, free, xp).any()
        )
        done = (
            (first & ~finite)
            | (settled & landed & ~guided)
            | (length < 1e-7)
            | (state.hessians + 1 >= MOST_HESSIANS)
        )

        # Newton crawls along a narrow curved valley, which a patient L-BFGS follows far better.
        crawling = state.hessians >= PATIENCE
        far = step.gain > xp.where(crawling, CONVERGED_GAIN, FAR_GAIN)
        search = ~done & accepted & ~state.searched & (far | guided) & (state.evaluations < budget)
        handover = xp.where(first, HANDOVER_GAIN, rounding / 100)

        def searched() -> tuple[Any, Any, Any]:
            basis = either(guided, lambda: guide, lambda: preconditioner(point, bounds, free, xp), xp)
            left = xp.asarray(search * (budget - state.evaluations))
            return fetch(descend(objective, point.x, point.memory, bounds, free, basis, left, handover))

        found, memory, used = either(search, searched, lambda: (point.x, point.memory, xp.zeros((), int)), xp)
        lands = landing & (length == 1)
        stepped = xp.clip(
            point.x + length * step.direction + lands * step.landing, bounds.lower, bounds.upper
        )
        stepped = xp.where(step.held & lands, step.target, stepped)
        return _Descent(
            point, step, xp.where(search, found, xp.where(free, stepped, point.x)), memory, length, landing,
            search, state.hessians + 1, state.evaluations + used, done,
        )  # fmt: skip

    zero, vector, matrix = xp.zeros(()), xp.zeros_like(start), xp.zeros((len(start),) * 2)
    no, count = xp.asarray(False), xp.zeros((), int)
    state = _Descent(
        Point(start, zero, vector, matrix, memory),
        blank_step(start, xp),
        start, memory, zero, ~no, no, count, count, no,
    )  # fmt: skip
    state = repeat(lambda state: ~state.done, advance, state, xp)
    return _judge(
        state.point, state.step, bounds, free, state.evaluations + state.hessians, objective.singular, xp
    )


def _runaway(point: Point, step: Step, bounds: Bounds, free: Any, xp: ModuleType) -> Any:
    size = xp.where(bounds.bounded(xp), abs(bounds.slope(point.x, xp)), xp.maximum(abs(point.x), 1.0))
    flat = (abs(step.direction) > RUNAWAY * size) | (step.scale > 1e7 * size)
    return free & ~step.held & flat & (step.gain < CONVERGED_GAIN)


def _judge(
    point: Point, step: Step, bounds: Bounds, free: Any, evaluations: Any, singular: float, xp: ModuleType
) -> Solution:
    inside, runaway = free & ~step.held, _runaway(point, step, bounds, free, xp)
    finite = xp.isfinite(point.value) & xp.isfinite(xp.where(free, point.gradient, 0.0)).all()
    weak = ~(step.curvature > singular)
    curved = ~weak.any() & xp.isfinite(xp.where(inside, xp.diag(point.hessian), 0)).all()
    status = xp.select(
        [~finite, ~(step.gain < CONVERGED_GAIN), ~curved | runaway.any()],
        [Status.NOT_FINITE.value, Status.GRADIENT_TOO_LARGE.value, Status.NOT_IDENTIFIED.value],
        Status.CONVERGED.value,
    )
    return Solution(point, step, runaway, weak, status, evaluations)
