"""The last stage of minimisation: projected Newton steps on the natural scale.

On a log or logit scale a bound is infinitely far away and the gradient dies near it. On the natural
scale a parameter can land on its bound, and can be seen to want to leave it.
"""

from types import ModuleType
from typing import NamedTuple

from ...core.arrays import Count, Flag, Mask, Matrix, Scalar, Vector
from .control_flow import ControlFlow
from .objective import Domain, Point

NEAR_BOUND_GAIN = 1e-3  # A parameter is near a bound if moving there changes the objective by less.
LEVEL_GAIN = 1e-12  # Leaving a bound would gain less than this.


class Step(NamedTuple):
    """The Newton step from a point, with the eigendecomposition of the Hessian that gave it.

    The Hessian of the entries that are free and not `held` is `D^-1 axes diag(curvature) axes' D^-1`
    with `D = diag(scale)`, which has a unit diagonal inside it whatever the parameters' units.
    """

    direction: Vector
    landing: Vector  # The further move that takes held entries to their bounds, with the rest following.
    held: Mask
    target: Vector  # For held entries, their bound.
    gain: Scalar  # Twice the expected fall in the objective: the squared distance to go, in errors.
    scale: Vector
    curvature: Vector
    axes: Matrix

    def is_short_of_a_bound(self, x: Vector, xp: ModuleType) -> Flag:
        return xp.any(self.held & (x != self.target))

    def taken(self, x: Vector, length: Scalar, may_land: Flag, domain: Domain, xp: ModuleType) -> Vector:
        """Return the vector to which this share of the step leads.

        Only a whole step puts the held entries on their bounds.
        """
        lands = may_land & (length == 1)
        moved = xp.clip(x + length * self.direction + lands * self.landing, *domain.bounds)
        return xp.where(domain.free, xp.where(self.held & lands, self.target, moved), x)


class _ActiveSet(NamedTuple):
    """A step, and the entries to hold besides its own when it is worked out again."""

    step: Step
    also_held: Mask
    passes: Count


def newton_step(point: Point, domain: Domain, singular: float, control_flow: ControlFlow) -> Step:
    """Return the Newton step, with some entries held at their bounds.

    Those that the gradient presses on a near bound are held first, and then any that the step would carry
    over a near one.
    """
    xp, (bounds, free) = control_flow.xp, domain
    gradient = xp.where(free, point.gradient, 0.0)
    hessian = xp.where(xp.outer(free, free) & xp.isfinite(point.hessian), point.hessian, 0.0)
    point = point._replace(gradient=gradient, hessian=(hessian + hessian.T) / 2)

    def is_near(bound: Vector) -> Mask:
        return (gradient != 0) & (abs(gradient) * abs(bound - point.x) < NEAR_BOUND_GAIN)

    # A loop of at most two passes, so that a compiled program holds one copy of the solution.
    def solve(last: _ActiveSet) -> _ActiveSet:
        step = _step_with_held_entries(
            point, free, last.step.held | last.also_held, last.step.target, singular, control_flow
        )
        ahead = xp.where(step.direction < 0, bounds.lower, bounds.upper)
        overshoots = abs(step.direction) > abs(ahead - point.x)
        crossing = (last.passes == 0) & is_near(ahead) & ~step.held & overshoots
        target = xp.where(crossing, ahead, step.target)
        return _ActiveSet(step._replace(target=target), also_held=crossing, passes=last.passes + 1)

    downhill = xp.where(gradient > 0, bounds.lower, bounds.upper)
    lower_there = abs(downhill - point.x) * xp.diag(point.hessian) < 2 * abs(gradient)
    # Where the objective is level at a bound and curves up from it, as in an extra SD, the minimum is that
    # bound.
    on_a_bound = free & ((point.x == bounds.lower) | (point.x == bounds.upper))
    rests = on_a_bound & (gradient**2 < LEVEL_GAIN * xp.diag(point.hessian))
    first = _ActiveSet(
        step=no_step(point.x, xp)._replace(target=xp.where(rests, point.x, downhill)),
        also_held=(is_near(downhill) & lower_there) | rests,
        passes=xp.zeros((), int),
    )
    return control_flow.while_loop(lambda last: (last.passes == 0) | last.also_held.any(), solve, first).step


def _step_with_held_entries(
    point: Point, free: Mask, held: Mask, target: Vector, singular: float, control_flow: ControlFlow
) -> Step:
    xp = control_flow.xp
    moving, diagonal = free & ~held, abs(xp.diag(point.hessian))
    scale = moving / xp.sqrt(xp.where(diagonal > 0, diagonal, 1.0))
    curvature, axes = control_flow.eigh(point.hessian * xp.outer(scale, scale) + xp.diag(1.0 * ~moving))

    def downhill(gradient: Vector) -> Vector:
        # The curvature's size, not its sign, so that the step goes downhill from a saddle. It does
        # not wander along a ridge, where both slope and curvature are rounding error.
        slope = (scale * gradient) @ axes
        on_ridge = (xp.abs(curvature) < singular) & (abs(slope) < 0.1 * singular**0.5)
        return -scale * (axes @ xp.where(on_ridge, 0.0, slope / xp.maximum(abs(curvature), singular)))

    direction, to_bounds = downhill(point.gradient), xp.where(held, target - point.x, 0.0)
    return Step(
        direction=direction,
        landing=to_bounds + downhill(point.hessian @ to_bounds),
        held=held,
        target=target,
        gain=xp.abs(point.gradient @ direction),
        scale=scale,
        curvature=curvature,
        axes=axes,
    )


def no_step(x: Vector, xp: ModuleType) -> Step:
    zeros = xp.zeros_like(x)
    return Step(
        direction=zeros,
        landing=zeros,
        held=xp.zeros(len(x), bool),
        target=zeros,
        gain=xp.zeros(()),
        scale=zeros,
        curvature=zeros,
        axes=xp.zeros((len(x), len(x))),
    )
