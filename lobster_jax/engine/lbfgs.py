"""The long part of a descent: optax's L-BFGS on unconstrained, preconditioned coordinates.

The line search (weak Wolfe, by bisection) is part of the same loop. One pass is one gradient, so the
model is compiled once, a batch under `vmap` never waits on one member's search, and the objective
can carry memory from call to call.
"""

from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

from .bounds import Bounds
from .control import choose, eigen
from .newton import Point

HISTORY = 20
SUFFICIENT_DECREASE, SUFFICIENT_FLATTENING = 1e-4, 0.9
MOST_TRIALS = 30
LONGEST_STEP = 3.0  # In log or logit units: a longer leap can land where the objective is flat.


class _Search(NamedTuple):
    w: jax.Array
    value: jax.Array
    memory: Any
    optimiser: Any
    direction: jax.Array
    descent: jax.Array
    step: jax.Array
    bracket: jax.Array
    trials: jax.Array
    evaluations: jax.Array
    done: jax.Array


@eqx.filter_jit
def descend(
    objective: Any, start: Any, memory: Any, bounds: Bounds, free: Any, basis: Any, budget: Any, handover: Any
) -> tuple[jax.Array, Any, jax.Array]:
    """Move the free entries that are off their bounds, until a step promises less than `handover`.

    Returns `(x, memory, gradients used)`.
    """
    moving = free & (bounds.slope(start) != 0)
    origin = jnp.where(moving, bounds.unconstrain(start), 0.0)
    basis = moving[:, None] * basis
    optimiser = optax.scale_by_lbfgs(memory_size=HISTORY)

    def natural(w: jax.Array) -> jax.Array:
        return jnp.where(moving, bounds.constrain(origin + basis @ w), start)

    def pull_back(x: jax.Array, gradient: jax.Array) -> jax.Array:
        return jnp.where(moving, gradient * bounds.slope(x), 0.0) @ basis

    def advance(search: _Search) -> _Search:
        w = search.w + search.step * search.direction
        x = natural(w)
        value, gradient, memory = objective.first_order(x, search.memory)
        gradient = pull_back(x, gradient)
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        lower = finite & (value <= search.value + SUFFICIENT_DECREASE * search.step * search.descent)
        flatter = gradient @ search.direction >= SUFFICIENT_FLATTENING * search.descent
        trials, evaluations = search.trials + 1, search.evaluations + 1
        spent = (trials >= MOST_TRIALS) | (evaluations >= budget)

        uphill, state = optimiser.update(gradient, search.optimiser, w)
        descent = -gradient @ uphill
        reach = jnp.max(jnp.where(bounds.bounded(), abs(basis @ uphill), 0.0))
        accepted = _Search(
            w, value, memory, state, -uphill, descent,
            step=jnp.minimum(1.0, LONGEST_STEP / reach),
            bracket=jnp.array([0.0, jnp.inf]),
            trials=jnp.zeros_like(trials),
            evaluations=evaluations,
            done=spent | ~(descent < -handover),
        )  # fmt: skip
        short = jnp.where(lower, search.step, search.bracket[0])
        long = jnp.where(lower, search.bracket[1], search.step)
        retried = search._replace(
            step=jnp.where(
                jnp.isinf(long), 2.5 * short, jnp.where(short > 0, (short + long) / 2, 0.3 * long)
            ),
            bracket=jnp.stack([short, long]),
            trials=trials,
            evaluations=evaluations,
            done=spent,
        )
        return choose(lower & (flatter | spent), accepted, retried)

    # The first pass takes a step of zero, which gives L-BFGS its first gradient.
    zero, count = jnp.zeros_like(origin), jnp.zeros((), int)
    search = _Search(
        zero, jnp.asarray(jnp.inf, float), memory, optimiser.init(zero), zero, jnp.zeros(()),
        jnp.zeros(()), jnp.zeros(2), count, count, budget <= 0,
    )  # fmt: skip
    search = jax.lax.while_loop(lambda search: ~search.done, advance, search)
    return natural(search.w), search.memory, search.evaluations


def preconditioner(point: Point, bounds: Bounds, free: Any, xp: ModuleType = jnp) -> jax.Array:
    """Columns along which the curvature is about one, from the Hessian on the unconstrained scale."""
    slope = bounds.slope(point.x, xp)
    moving = free & (slope != 0)
    hessian = point.hessian * xp.outer(slope, slope) + xp.diag(point.gradient * bounds.bend(point.x, xp))
    hessian = xp.where(xp.outer(moving, moving) & xp.isfinite(hessian), hessian, 0.0)
    typical = xp.where(bounds.bounded(xp), 1.0, xp.maximum(abs(point.x), 1.0))
    curvature, axes = eigen(hessian * xp.outer(typical, typical), xp)
    return typical[:, None] * axes / xp.sqrt(xp.maximum(abs(curvature), 1.0))
