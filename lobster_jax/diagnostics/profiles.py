"""Likelihood profiles, and the intervals that they give."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from ..core.errors import CannotJudge, InputError
from ..core.formatting import number
from ..engine.optimiser.bounds import Bounds
from .refits import Refit, Refits
from .results import diagnostic_result, failures_note, nan_if_failed

if TYPE_CHECKING:
    import xarray as xr

STRIDE = 0.6  # The spacing of points in standard errors, measured as the square root of twice the rise.
MAX_POINTS = 12  # On each side.
Value = TypeVar("Value", float, np.ndarray)
PENALTY_SD = 0.1  # The SD of the penalty on a derived quantity, in its standard errors.
MIN_IMPROVEMENT = 0.01
REFINEMENTS = 4
MAX_RISE = 3.0  # A point whose objective rises by more than this over its neighbour's is tried again,
SHORT_STEPS = 6  # in this many steps.


class ProfilePoint(NamedTuple):
    value: float
    refit: Refit


def entry_of(refits: Refits, element: str) -> int | None:
    """Return the index of this element in the optimiser's vector, or None if it is not there."""
    name, position = refits.locate(element)
    for slot in refits.layout.slots:
        if slot.name == name and slot.dependent is None:
            source = position if slot.source is None else slot.source[position]
            return int(slot.span[0] + source) if source < len(slot.positions) else None
    return None


class _Profiled:
    """The element being profiled. A parameter is held by fixing it, and anything else by a stiff penalty.

    A penalty stops a little short of its target, but where it stops lies exactly on the profile.
    """

    def __init__(self, refits: Refits, element: str) -> None:
        self.refits, self.element, self.entry = refits, element, entry_of(refits, element)
        fit = refits.fit
        self.estimate, self.error = (
            refits.values(part, [element])[0] for part in (fit.estimates, fit.std_errors)
        )
        self.limits = Bounds(np.asarray(-np.inf), np.asarray(np.inf))
        if self.entry is not None:
            self.limits = Bounds(*(side[self.entry] for side in refits.layout.bounds))
        elif not np.isfinite(self.error):
            raise CannotJudge(f"The error of '{element}' is not finite, so it cannot be profiled.")
        elif self.error == 0:
            raise InputError(
                f"'{element}' does not vary with the estimated parameters, or only with some that rest on a "
                "bound. Profile those instead."
            )
        positive = refits.locate(element)[0] in refits.model.positive or self.limits.lower >= 0
        self.logarithmic = bool(positive and self.estimate > 0 and not self.rests_on(0.0))
        self.spread = self.error / (self.estimate if self.logarithmic else 1.0)

    def rests_on(self, bound: float) -> bool:
        """Whether the fit holds the element on this bound, which is then an end of its interval."""
        step = self.refits.optimum.solution.step
        return self.entry is not None and bool(step.held[self.entry] and step.target[self.entry] == bound)

    def first_step(self) -> float:
        """Return the size of the first step, on the log scale if the element is `logarithmic`.

        On a bound the element has no standard error, so the step is one that should raise the objective as
        much.
        """
        if self.spread > 0:
            return STRIDE * self.spread
        if self.logarithmic:
            return 0.5
        point, rise = self.refits.optimum.solution.point, STRIDE**2 / 2
        slope, curvature = np.abs(point.gradient[self.entry]), np.abs(point.hessian[self.entry, self.entry])
        steepness = slope + np.sqrt(slope**2 + 2 * rise * curvature)
        return (
            2 * rise / steepness
            if steepness > 0 and self.refits.layout.free[self.entry]
            else 0.05 * max(abs(self.estimate), 1.0)
        )

    def scaled(self, value: Value) -> Value:
        return np.log(value) if self.logarithmic else value

    def natural(self, scaled: Value) -> Value:
        return np.exp(scaled) if self.logarithmic else scaled

    def at(self, value: float, near: ProfilePoint | None) -> ProfilePoint:
        """Refit with the element held at `value`, starting from the neighbouring point `near`.

        If that fails or the objective leaps, as it may beside a stock's crash, try again in short steps.
        """
        point = self._refit_from(value, near)
        if near is None or (
            point.refit.converged and point.refit.objective < near.refit.objective + MAX_RISE
        ):
            return point
        for scaled in np.linspace(self.scaled(near.value), self.scaled(value), SHORT_STEPS + 1)[1:-1]:
            near = self._refit_from(self.natural(scaled), near)
            if not near.refit.converged:
                return point
        return min(
            point, self._refit_from(value, near), key=lambda p: (not p.refit.converged, p.refit.objective)
        )

    def _refit_from(self, value: float, near: ProfilePoint | None) -> ProfilePoint:
        refits = self.refits
        x, effects = refits.x.copy(), None
        if near is not None:
            point = near.refit.solution.point
            x, effects = np.array(point.x), point.memory.effects if refits.assembly else None
        if self.entry is None:
            profile_penalty = refits.profile_penalty(
                [self.element], self.logarithmic, self.scaled(value), (PENALTY_SD * self.spread) ** -2
            )
            refit = refits.solve(
                refits.changed(refits.changes._replace(profile_penalty=profile_penalty)),
                x,
                effects=effects,
                guided=False,
            )
            reached = refits.values(refit.state.quantities, [self.element])[0]
            return ProfilePoint(reached if refit.converged else value, refit)
        phase = (refits.layout.free & (np.arange(len(x)) != self.entry)).astype(int)
        x = self._predicted(near.refit, value) if near and near.refit.converged else x
        x[self.entry] = value
        return ProfilePoint(
            value, refits.solve(refits.changed(refits.changes), x, phase=phase, effects=effects)
        )

    def _predicted(self, near: Refit, value: float) -> np.ndarray:
        """Predict the other parameters, to first order, when this one moves to `value`."""
        point, bounds, root = near.solution.point, self.refits.layout.bounds, near.solution.root
        coupling = np.where(root.any(1), point.hessian[:, self.entry], 0.0)
        x = point.x - root @ (coupling @ root) * (value - point.x[self.entry])
        return np.clip(x, (point.x + bounds.lower) / 2, (point.x + bounds.upper) / 2)


def profile(refits: Refits, element: str, values: Sequence[float] | None, level: float) -> xr.Dataset:
    from scipy.special import ndtri

    if not 0 < level < 1:
        raise InputError(f"level is {level}. Give a probability such as 0.95.")
    held, z_limit = _Profiled(refits, element), float(ndtri((1 + level) / 2))
    if held.entry is not None and not refits.layout.free[held.entry] and values is None:
        raise InputError(f"'{element}' is fixed, so give the values to profile it at.")
    for value in () if values is None else values:
        if not float(held.limits.lower) <= value <= float(held.limits.upper) or (
            held.logarithmic and value <= 0
        ):
            raise InputError(f"{value:g} is not inside the bounds of '{element}'. Give values that are.")
    centre = held.at(held.estimate, None)

    def side(sign: int) -> list[ProfilePoint]:
        if values is None:
            return _walk_outwards(held, centre, sign, z_limit)
        points = [centre]
        for value in sorted((v for v in values if sign * (v - held.estimate) > 0), key=lambda v: sign * v):
            points.append(held.at(value, next((p for p in points[::-1] if p.refit.converged), None)))
        return points[1:]

    below, above = refits.each(f"Profiling {element}", side, [-1, 1])
    points = sorted([*below, centre, *above], key=lambda point: point.value)
    good = [point for point in points if point.refit.converged]
    least, lower, upper = _interval(held, good if values is None else _refined(held, good, z_limit), z_limit)
    if held.entry is not None and refits.layout.free[held.entry] and centre.refit.converged:
        lower = (
            float(held.limits.lower) if held.rests_on(float(held.limits.lower)) and np.isnan(lower) else lower
        )
        upper = (
            float(held.limits.upper) if held.rests_on(float(held.limits.upper)) and np.isnan(upper) else upper
        )
    fit = refits.fit
    ends = [
        number(end) if np.isfinite(end) else f"{word} {number(good[i].value)}" if good else "unknown"
        for end, word, i in ((lower, "at most", 0), (upper, "at least", -1))
    ]
    wald = [float(refits.values(part, [element])[0]) for part in (fit.lower, fit.upper)]
    verdict = f"Profile of {element}: the {level:.0%} interval runs from {ends[0]} to {ends[1]}"
    verdict += f"; the Hessian's 95% from {number(wald[0])} to {number(wald[1])}." if held.error > 0 else "."
    better = least < fit.objective - MIN_IMPROVEMENT and (
        held.entry is None or refits.layout.free[held.entry]
    )
    if better:
        verdict += (
            f" It reaches {least:.3f}, below the fit's {fit.objective:.3f}: the fit is a local optimum."
        )
    terms = list(centre.refit.state.terms)
    variables = {
        "rise": ("value", [nan_if_failed(point.refit, point.refit.objective - least) for point in points]),
        "terms": (
            ("value", "term"),
            [nan_if_failed(p.refit, [p.refit.state.terms[t] for t in terms]) for p in points],
        ),
        "status": ("value", [point.refit.status for point in points]),
    }
    return diagnostic_result(
        "profile",
        verdict + failures_note([point.refit for point in points], "points"),
        np.isfinite([lower, upper]).all() and not better,
        variables,
        {"value": [point.value for point in points], "term": terms},
        name=element,
        estimate=held.estimate,
        level=level,
        threshold=z_limit**2 / 2,
        lower=lower,
        upper=upper,
    )


def _walk_outwards(held: _Profiled, centre: ProfilePoint, sign: int, z_limit: float) -> list[ProfilePoint]:
    """Step outwards in about equal rises until the interval's end is passed, then add a point at that end."""
    limit = float(held.limits.upper) if sign > 0 else float(held.limits.lower)
    step = held.first_step()
    last, height, points = centre, 0.0, list[ProfilePoint]()
    at_its_end = held.rests_on(float(limit))
    while (
        not at_its_end and len(points) < MAX_POINTS and last.value != limit and height < z_limit + STRIDE / 3
    ):
        target = held.natural(held.scaled(last.value) + sign * (min(step, 1.5) if held.logarithmic else step))
        points.append(held.at(float(np.clip(target, *held.limits)), last))
        if not points[-1].refit.converged:
            if sum(not point.refit.converged for point in points) > 2:
                break
            step /= 3
            continue
        risen = np.sqrt(2 * max(points[-1].refit.objective - centre.refit.objective, 0.0))
        step *= np.clip(STRIDE / max(risen - height, 1e-9), 0.5, 2.0)
        last, height = points[-1], risen
    good = sorted(
        (point for point in (centre, *points) if point.refit.converged), key=lambda point: point.value
    )
    end = _interval(held, good, z_limit, centre.refit.objective)[1 + (sign > 0)]
    if np.isfinite(end):
        points.append(held.at(end, min(good, key=lambda point: abs(point.value - end))))
    return points


def _refined(held: _Profiled, points: list[ProfilePoint], z_limit: float) -> list[ProfilePoint]:
    """Add points at the interval's ends, since a grid that the user chose may be coarse there."""
    for _ in range(REFINEMENTS):
        ends = [end for end in _interval(held, points, z_limit)[1:] if np.isfinite(end)]
        added = [held.at(end, min(points, key=lambda point: abs(point.value - end))) for end in ends]
        points = points + [point for point in added if point.refit.converged]
    return points


class _Interval(NamedTuple):
    """The least objective, and the outermost crossings of the threshold; NaN where there is none."""

    least: float
    lower: float
    upper: float


def _interval(
    held: _Profiled, points: list[ProfilePoint], z_limit: float, least: float | None = None
) -> _Interval:
    from scipy.interpolate import PchipInterpolator

    if not points:
        return _Interval(np.nan, np.nan, np.nan)
    scaled, unique = np.unique([held.scaled(point.value) for point in points], return_index=True)
    objective = np.array([points[i].refit.objective for i in unique])
    if least is None:
        best, least = int(objective.argmin()), objective.min()
        # A penalty on random effects adds their Jacobian, which moves the minimum off the fit.
        if held.entry is None and held.refits.assembly and 0 < best < len(objective) - 1:
            near = slice(best - 1, best + 2)
            curve = np.polyfit(scaled[near] - scaled[best], objective[near], 2)
            least = curve[2] - curve[1] ** 2 / (4 * curve[0])
    height = np.sqrt(2 * np.maximum(objective - least, 0.0))
    if len(height) < 2:
        return _Interval(least, np.nan, np.nan)
    crossings = PchipInterpolator(scaled, height).solve(z_limit, extrapolate=False)
    lower, upper = (
        held.natural(crossings[i]) if height[i] > z_limit and len(crossings) else np.nan for i in (0, -1)
    )
    return _Interval(float(least), float(lower), float(upper))
