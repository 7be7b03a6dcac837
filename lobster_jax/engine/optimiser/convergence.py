"""The convergence test: when the optimiser may stop, and its verdict. No test depends on parameters' units.

The *gain* is the Newton decrement: twice the fall in the objective that a Newton step predicts. It is also
the squared distance to the optimum, in standard errors.
"""

import enum
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ...core.arrays import Count, Flag, Mask, Scalar, Vector, magnitude
from .newton import Step
from .objective import Domain, Point

CONVERGED_GAIN = 1e-8  # Converged: within a ten-thousandth of a standard error of the optimum.
POLISHED_GAIN = 1e-26  # Steps go on to here, or until rounding stops them, so that a ridge shows as singular.
CLEARLY_CURVED = 1e-4  # No ridge has this much curvature within `CONVERGED_GAIN` of its floor.
RUNAWAY_STEP = 0.02  # A last step this large, relative to the value, gaining nothing: there is no minimum.
DIVERGED_RATIO = 1e3  # An entry has diverged if it is this many times as far from its one bound as it began.


class Status(enum.IntEnum):
    CONVERGED = 0
    NOT_FINITE = 1
    GRADIENT_TOO_LARGE = 2
    NOT_IDENTIFIED = 3


class Solution(NamedTuple):
    """The point where the optimiser stopped, and the verdict on it."""

    point: Point
    step: Step
    runaway: Mask  # Entries along which the objective flattens without turning.
    weak: Mask  # Which of the step's axes have no positive curvature.
    status: Count
    evaluations: Count

    @property
    def root(self) -> np.ndarray:
        """A square root R of the covariance, R R'. Rows of fixed and held entries are zero."""
        with np.errstate(all="ignore"):
            return np.asarray(
                self.step.scale[:, None] * self.step.axes * self.step.curvature[None, :] ** -0.5
            )


def is_at_a_minimum(
    point: Point, step: Step, domain: Domain, enough: Scalar | float, singular: float, xp: ModuleType
) -> Flag:
    """Whether no further step could change the verdict.

    Beside a ridge, the least curvature falls as the square root of the gain. A small gain is therefore enough
    only where the curvature is well above that.
    """
    possible_on_a_ridge = xp.minimum(100 * xp.maximum(xp.sqrt(step.gain), singular), CLEARLY_CURVED)
    curved = step.curvature.min() > possible_on_a_ridge
    near_enough = (step.gain < enough) & curved & ~_runaway(point, step, domain, xp).any()
    return near_enough | (step.gain < POLISHED_GAIN)


def judge_convergence(
    start: Vector,
    point: Point,
    step: Step,
    domain: Domain,
    evaluations: Count,
    singular: float,
    xp: ModuleType,
) -> Solution:
    runaway = _runaway(point, step, domain, xp) | _has_diverged(start, point, step, domain, xp)
    weak = ~(step.curvature > singular)
    has_hessian = xp.isfinite(xp.where(domain.free & ~step.held, xp.diag(point.hessian), 0.0)).all()
    identified = has_hessian & ~weak.any() & ~runaway.any()

    status = xp.where(identified, Status.CONVERGED.value, Status.NOT_IDENTIFIED.value)
    status = xp.where(step.gain < CONVERGED_GAIN, status, Status.GRADIENT_TOO_LARGE.value)
    status = xp.where(domain.is_finite(point, xp), status, Status.NOT_FINITE.value)
    return Solution(point, step, runaway, weak, status, evaluations)


def _runaway(point: Point, step: Step, domain: Domain, xp: ModuleType) -> Mask:
    """Mark the entries along which the objective flattens out with no minimum."""
    bounds = domain.bounds
    size = xp.where(bounds.bounded(xp), abs(bounds.slope(point.x, xp)), xp.maximum(abs(point.x), 1.0))
    flat = (abs(step.direction) > RUNAWAY_STEP * size) | (step.scale > 1e7 * size)
    return domain.free & ~step.held & flat & (step.gain < CONVERGED_GAIN)


def _has_diverged(start: Vector, point: Point, step: Step, domain: Domain, xp: ModuleType) -> Mask:
    """Mark the bounded entries that have run far off along a level objective.

    Far out, rounding error can pass for curvature, or for a pull to the bound.
    """
    began, ended = (magnitude(domain.bounds.slope(x, xp)) for x in (start, point.x))
    is_far = domain.free & domain.bounds.bounded(xp) & (began > 0) & (ended > DIVERGED_RATIO * began)
    return is_far & (step.held | (step.scale > 100 * ended))
