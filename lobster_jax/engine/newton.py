"""The last part of a descent: projected Newton steps on the natural scale.

On a log or logit scale a bound is infinitely far away and the gradient dies near it. On the natural
scale a parameter can land on its bound, and can be seen to want to leave it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from .bounds import Bounds

NEAR_BOUND_GAIN = 1e-3  # A parameter is near a bound if moving there changes the objective by less.


class Point(NamedTuple):
    """A vector, with the objective and its derivatives there."""

    x: jax.Array
    value: jax.Array
    gradient: jax.Array
    hessian: jax.Array
    memory: Any


class Step(NamedTuple):
    """The Newton step from a point, and what was learnt in finding it.

    The Hessian of the entries that are free and not `held` is `D^-1 axes diag(curvature) axes' D^-1`
    with `D = diag(scale)`, which has a unit diagonal inside it whatever the parameters' units.
    """

    direction: jax.Array
    landing: jax.Array  # The further move that takes held entries to their bounds, with the rest following.
    held: jax.Array
    target: jax.Array  # For held entries, their bound.
    gain: jax.Array  # Twice the expected fall in the objective: the squared distance to go, in errors.
    scale: jax.Array
    curvature: jax.Array
    axes: jax.Array


def newton_step(point: Point, bounds: Bounds, free: jax.Array, singular: float) -> Step:
    """Hold the entries that the gradient presses on a near bound, then any the step would carry over one."""
    gradient = jnp.where(free, point.gradient, 0.0)
    hessian = jnp.where(jnp.outer(free, free) & jnp.isfinite(point.hessian), point.hessian, 0.0)
    hessian, push = (hessian + hessian.T) / 2, abs(gradient)

    def near(target: jax.Array) -> jax.Array:
        return (push > 0) & (push * abs(target - point.x) < NEAR_BOUND_GAIN)

    def solve(held: jax.Array, target: jax.Array) -> Step:
        inside, diagonal = free & ~held, abs(jnp.diag(hessian))
        scale = inside * jnp.where(diagonal > 0, jax.lax.rsqrt(diagonal), 1.0)
        curvature, axes = jnp.linalg.eigh(hessian * jnp.outer(scale, scale) + jnp.diag(1.0 * ~inside))
        pulls = jnp.stack([gradient, hessian @ jnp.where(held, target - point.x, 0.0)])
        along = (scale * pulls) @ axes
        # The curvature's size, not its sign, so that the step goes downhill from a saddle. It does
        # not wander along a ridge, where both slope and curvature are rounding error.
        ridge = (abs(curvature) < singular) & (abs(along) < 0.1 * singular**0.5)
        moves = jnp.where(ridge, 0.0, along / jnp.maximum(abs(curvature), singular))
        direction, follow = -scale * (moves @ axes.T)
        landing = follow + jnp.where(held, target - point.x, 0.0)
        return Step(direction, landing, held, target, along[0] @ moves[0], scale, curvature, axes)

    target = jnp.where(gradient > 0, bounds.lower, bounds.upper)
    held = near(target) & (abs(target - point.x) * jnp.diag(hessian) < 2 * push)

    def refine(carry: tuple[Step, jax.Array, jax.Array]) -> tuple[Step, jax.Array, jax.Array]:
        step = solve(carry[0].held | carry[1], carry[0].target)
        ahead = jnp.where(step.direction < 0, bounds.lower, bounds.upper)
        crossing = near(ahead) & ~step.held & (abs(step.direction) > abs(ahead - point.x))
        again = (carry[2] == 0) & crossing.any()
        return (
            step._replace(target=jnp.where(again & crossing, ahead, step.target)),
            again & crossing,
            carry[2] + 1,
        )

    start = (blank_step(point.x)._replace(target=target), held, jnp.zeros((), int))
    return jax.lax.while_loop(lambda carry: (carry[2] == 0) | carry[1].any(), refine, start)[0]


def blank_step(x: jax.Array) -> Step:
    vector = jnp.zeros_like(x)
    return Step(vector, vector, vector != 0, vector, jnp.zeros(()), vector, vector, jnp.zeros((len(x),) * 2))


def choose(condition: jax.Array, chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over whole pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
