"""The numerical core of a fit: a pure function that reports failure as a status, so it can be vmapped."""

import enum
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp

from .bounds import Bounds
from .lbfgs import descend
from .newton import Point, Step, blank_step, choose, newton_step

CONVERGED_GAIN = 1e-8  # Converged: within a ten-thousandth of a standard error of the optimum.
POLISHED_GAIN = 1e-26  # Steps go on to here, or until rounding stops them, so that a ridge shows as singular.
FAR_GAIN = 0.1  # Further out than this, L-BFGS is cheaper than Newton.
HANDOVER_GAIN = 1e-8  # The first run of L-BFGS ends when it expects to gain less than this.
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

    def first_order(self, x: jax.Array, memory: Any) -> tuple[jax.Array, jax.Array, Any]:
        """Value, gradient and memory."""

    def second_order(self, x: jax.Array, memory: Any) -> tuple[jax.Array, jax.Array, jax.Array, Any]:
        """Value, gradient, Hessian and memory."""


class Solution(NamedTuple):
    """Where a descent ended. `runaway` marks entries along which the objective flattens without turning."""

    point: Point
    step: Step
    runaway: jax.Array
    weak: jax.Array  # Which of the step's axes have no positive curvature.
    status: jax.Array
    evaluations: jax.Array

    @property
    def root(self) -> jax.Array:
        """A square root R of the covariance, R R'. Rows of fixed and held entries are zero."""
        return self.step.scale[:, None] * self.step.axes * self.step.curvature[None, :] ** -0.5


class _Descent(NamedTuple):
    point: Point
    step: Step
    trial: jax.Array
    memory: Any
    length: jax.Array
    landing: jax.Array  # Whether to put held entries exactly on their bounds.
    searched: jax.Array  # Whether the trial came from L-BFGS.
    hessians: jax.Array
    evaluations: jax.Array
    done: jax.Array


@eqx.filter_jit
def minimise(
    objective: Objective,
    start: Any,
    bounds: Bounds,
    free: Any,
    budget: Any,
    memory: Any = None,
) -> Solution:
    """Minimise over the `free` entries of a vector, using at most `budget` gradients in L-BFGS.

    Each round takes a Hessian. Far from the optimum it preconditions a run of L-BFGS; near it, and
    after each such run, it gives a Newton step, which is shortened until the objective falls.
    """

    def advance(state: _Descent) -> _Descent:
        first = state.hessians == 0
        trial = Point(state.trial, *objective.second_order(state.trial, state.memory))
        finite = jnp.isfinite(trial.value) & jnp.isfinite(jnp.where(free, trial.gradient, 0.0)).all()
        rounding = 1e-13 * (1 + abs(trial.value))
        fall = state.point.value - trial.value
        accepted = first | (finite & (fall >= -rounding))
        point, step = choose(
            accepted, (trial, newton_step(trial, bounds, free, objective.singular)), (state.point, state.step)
        )

        # A bound where the objective is undefined, such as a zero variance, is held but not landed on.
        blocked = ~finite & state.landing & (state.step.held & (state.point.x != state.step.target)).any()
        landing = state.landing & ~blocked
        length = jnp.where(accepted | blocked | state.searched, 1.0, state.length / 5)
        landed = ~(landing & step.held & (point.x != step.target)).any()
        stalled = accepted & ~first & ~state.searched & (fall <= rounding) & (step.gain > state.step.gain / 4)
        settled = (step.gain < POLISHED_GAIN) | stalled | (~accepted & (step.gain < CONVERGED_GAIN**1.5))
        done = (
            (first & ~finite) | (settled & landed) | (length < 1e-7) | (state.hessians + 1 >= MOST_HESSIANS)
        )

        # Newton crawls along a narrow curved valley, which a patient L-BFGS follows far better.
        crawling = state.hessians >= PATIENCE
        far = step.gain > jnp.where(crawling, CONVERGED_GAIN, FAR_GAIN)
        search = ~done & accepted & ~state.searched & far & (state.evaluations < budget)
        handover = jnp.where(first, HANDOVER_GAIN, rounding / 100)
        found, memory, used = descend(
            objective, point, bounds, free, search * (budget - state.evaluations), handover
        )
        lands = landing & (length == 1)
        stepped = jnp.clip(
            point.x + length * step.direction + lands * step.landing, bounds.lower, bounds.upper
        )
        stepped = jnp.where(step.held & lands, step.target, stepped)
        return _Descent(
            point, step, jnp.where(search, found, jnp.where(free, stepped, point.x)), memory, length, landing,
            search, state.hessians + 1, state.evaluations + used, done,
        )  # fmt: skip

    zero, vector, matrix = jnp.zeros(()), jnp.zeros_like(start), jnp.zeros((len(start),) * 2)
    no, count = jnp.asarray(False), jnp.zeros((), int)
    state = _Descent(
        Point(start, zero, vector, matrix, memory),
        blank_step(start),
        start, memory, zero, ~no, no, count, count, no,
    )  # fmt: skip
    state = jax.lax.while_loop(lambda state: ~state.done, advance, state)
    return _judge(
        state.point, state.step, bounds, free, state.evaluations + state.hessians, objective.singular
    )


def _judge(
    point: Point, step: Step, bounds: Bounds, free: jax.Array, evaluations: jax.Array, singular: float
) -> Solution:
    inside = free & ~step.held
    size = jnp.where(bounds.bounded(), abs(bounds.slope(point.x)), jnp.maximum(abs(point.x), 1.0))
    flat = (abs(step.direction) > RUNAWAY * size) | (step.scale > 1e7 * size)
    runaway = inside & flat & (step.gain < CONVERGED_GAIN)
    finite = jnp.isfinite(point.value) & jnp.isfinite(jnp.where(free, point.gradient, 0.0)).all()
    weak = ~(step.curvature > singular)
    curved = ~weak.any() & jnp.isfinite(jnp.where(inside, jnp.diag(point.hessian), 0)).all()
    status = jnp.select(
        [~finite, ~(step.gain < CONVERGED_GAIN), ~curved | runaway.any()],
        [Status.NOT_FINITE.value, Status.GRADIENT_TOO_LARGE.value, Status.NOT_IDENTIFIED.value],
        Status.CONVERGED.value,
    )
    return Solution(point, step, runaway, weak, status, evaluations)
