"""The last part of a descent: projected Newton steps on the natural scale.

On a log or logit scale a bound is infinitely far away and the gradient dies near it. On the natural
scale a parameter can land on its bound, and can be seen to want to leave it.
"""

from types import ModuleType
from typing import Any, NamedTuple

from .bounds import Bounds
from .control import eigen, repeat

NEAR_BOUND_GAIN = 1e-3  # A parameter is near a bound if moving there changes the objective by less.


class Point(NamedTuple):
    """A vector, with the objective and its derivatives there."""

    x: Any
    value: Any
    gradient: Any
    hessian: Any
    memory: Any


class Step(NamedTuple):
    """The Newton step from a point, and what was learnt in finding it.

    The Hessian of the entries that are free and not `held` is `D^-1 axes diag(curvature) axes' D^-1`
    with `D = diag(scale)`, which has a unit diagonal inside it whatever the parameters' units.
    """

    direction: Any
    landing: Any  # The further move that takes held entries to their bounds, with the rest following.
    held: Any
    target: Any  # For held entries, their bound.
    gain: Any  # Twice the expected fall in the objective: the squared distance to go, in errors.
    scale: Any
    curvature: Any
    axes: Any


def newton_step(point: Point, bounds: Bounds, free: Any, singular: float, xp: ModuleType) -> Step:
    """Hold the entries that the gradient presses on a near bound, then any the step would carry over one."""
    gradient = xp.where(free, point.gradient, 0.0)
    hessian = xp.where(xp.outer(free, free) & xp.isfinite(point.hessian), point.hessian, 0.0)
    hessian, push = (hessian + hessian.T) / 2, abs(gradient)

    def near(target: Any) -> Any:
        return (push > 0) & (push * abs(target - point.x) < NEAR_BOUND_GAIN)

    def solve(held: Any, target: Any) -> Step:
        inside, diagonal = free & ~held, abs(xp.diag(hessian))
        scale = inside * xp.where(diagonal > 0, 1 / xp.sqrt(diagonal), 1.0)
        curvature, axes = eigen(hessian * xp.outer(scale, scale) + xp.diag(1.0 * ~inside), xp)
        pulls = xp.stack([gradient, hessian @ xp.where(held, target - point.x, 0.0)])
        along = (scale * pulls) @ axes
        # The curvature's size, not its sign, so that the step goes downhill from a saddle. It does
        # not wander along a ridge, where both slope and curvature are rounding error.
        ridge = (abs(curvature) < singular) & (abs(along) < 0.1 * singular**0.5)
        moves = xp.where(ridge, 0.0, along / xp.maximum(abs(curvature), singular))
        direction, follow = -scale * (moves @ axes.T)
        landing = follow + xp.where(held, target - point.x, 0.0)
        return Step(direction, landing, held, target, along[0] @ moves[0], scale, curvature, axes)

    target = xp.where(gradient > 0, bounds.lower, bounds.upper)
    held = near(target) & (abs(target - point.x) * xp.diag(hessian) < 2 * push)

    def refine(carry: tuple[Step, Any, Any]) -> tuple[Step, Any, Any]:
        step = solve(carry[0].held | carry[1], carry[0].target)
        ahead = xp.where(step.direction < 0, bounds.lower, bounds.upper)
        crossing = near(ahead) & ~step.held & (abs(step.direction) > abs(ahead - point.x))
        again = (carry[2] == 0) & crossing.any()
        return (
            step._replace(target=xp.where(again & crossing, ahead, step.target)),
            again & crossing,
            carry[2] + 1,
        )

    start = (blank_step(point.x, xp)._replace(target=target), held, xp.zeros((), int))
    return repeat(lambda carry: (carry[2] == 0) | carry[1].any(), refine, start, xp)[0]


def blank_step(x: Any, xp: ModuleType) -> Step:
    vector = xp.zeros_like(x)
    return Step(vector, vector, vector != 0, vector, xp.zeros(()), vector, vector, xp.zeros((len(x),) * 2))
