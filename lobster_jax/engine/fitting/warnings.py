"""What is wrong with a fit, in words that name the parameter and say what to try."""

import re
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.formatting import significant
from ..model.labels import Labels, listing
from ..model.layout import Layout
from ..optimiser.convergence import Solution, Status
from ..results.delta_method import EvaluatedSeries, Report, ReportWithErrors

ACTIVE_PENALTY = 1e-8
GREAT_SKEW = 5.0  # SDs between a random effect's mode and its mean.
PENALTY_WARNING = "The penalty '"  # How such a warning begins, in a saved fit too.


class OnBound(NamedTuple):
    """Those elements of one parameter that rest on one of its bounds. A fit keeps only the `warning`."""

    elements: str  # Listed in words.
    verb: str
    side: str
    value: str

    @classmethod
    def read(cls, warning: str) -> "OnBound | None":
        found = re.match(
            r"(.+?) (is on its|are on their) (lower|upper) bound \((\S+)\)\. Other errors", warning
        )
        return cls(*found.groups()) if found else None

    @property
    def parameter(self) -> str:
        return self.elements.partition("[")[0]

    def in_words(self) -> str:
        return f"{self.elements} {self.verb} {self.side} bound ({self.value})"

    def warning(self) -> str:
        return (
            f"{self.in_words()}. Other errors are conditional on that value. If the bound is not meant, "
            f"change the parameter's `{self.side}`."
        )


def unconstrained_gradient(solution: Solution, layout: Layout) -> np.ndarray:
    """The gradient's size on the log or logit scale; zero for fixed entries and those held on a bound."""
    gradient = np.where(layout.free & ~solution.step.held, solution.point.gradient, 0.0)
    return abs(gradient * layout.bounds.slope(solution.point.x, np))


def find_warnings(
    solution: Solution, description: ReportWithErrors, layout: Layout, labels: Labels, inner_failure: str = ""
) -> list[str]:
    """Every warning, the gravest first. A bound is reported whether or not the fit converged."""
    names, report = layout.names(labels), description.report
    if solution.status == Status.NOT_FINITE:
        return [_not_finite(solution, report, layout, names, inner_failure)]
    found = []
    if solution.status == Status.GRADIENT_TOO_LARGE:
        worst = int(np.argmax(abs(solution.step.scale * np.nan_to_num(solution.point.gradient))))
        found.append(
            f"The gradient is too large, and it matters most for {names[worst]}. This is not the optimum, so "
            "there are no standard errors. Try another `start`, or raise `max_evaluations`. Look also for a "
            "rate or chance that is pressed against the end of its range, and in a model of your own for "
            "kinks (abs, max, where)."
        )
    if solution.status == Status.NOT_IDENTIFIED:
        found += _not_identified(solution, layout, names)
    found += _on_bounds(solution, report, layout, labels, names)
    for name, penalty in report.penalties.items():
        if report.terms[name] > ACTIVE_PENALTY:
            size = significant(report.terms[name], 3)
            active = f"{PENALTY_WARNING}{name}' is active at the optimum ({size})."
            found.append(f"{active} {penalty.warning}".strip())
    if solution.status == Status.CONVERGED:
        lost = [name for name, variance in description.variances.items() if not np.isfinite(variance).all()]
        if lost:
            found.append(f"The value or derivative of {listing(lost)} is not finite, so an error is missing.")
    return found


def check_observations(report: Report) -> None:
    """Refuse data that no parameter values could mend."""
    for name, series in report.series.items():
        faulty = ~((series.weights >= 0) & np.isfinite(series.weights))
        if faulty.any():
            raise InputError(
                f"Term '{name}' has a weight that is negative or not a number{_place(series, faulty)}. "
                "Correct it; a weight of 0 leaves a point out."
            )
        gaps = (
            np.isnan(series.observed).any(tuple(range(series.possible.ndim, series.observed.ndim)))
            & ~series.possible
        )
        if gaps.any():
            raise InputError(
                f"Term '{name}' has a vector that is partly missing{_place(series, gaps)}, for which its "
                "distribution has no density. Write 0 for a class in which none were found, or leave the "
                "whole vector out."
            )
        if not series.possible.all():
            raise InputError(
                f"Term '{name}' has a value that its distribution cannot "
                f"produce{_place(series, ~series.possible)}, such as a zero in a lognormal series, "
                "proportions that do not sum to 1, or counts that are not whole or do not add up to their "
                "sample size. Correct it, or write NaN if it is missing."
            )


def _not_finite(
    solution: Solution, report: Report, layout: Layout, names: list[str], inner_failure: str
) -> str:
    broken = [
        f"'{name}'" + (_place(s, ~np.isfinite(s.log_likelihood)) if (s := report.series.get(name)) else "")
        for name, value in report.terms.items()
        if not np.isfinite(value)
    ]
    if broken:
        return (
            f"The objective is not finite at the start, in term {listing(broken)}. Choose starts at which "
            "the model is defined and each distribution's parameters are in range, or keep logarithms' "
            "arguments positive with lj.smooth_floor."
        )
    if inner_failure:
        return inner_failure
    steep = [names[i] for i in np.flatnonzero(layout.free & ~np.isfinite(solution.point.gradient))]
    return (
        f"The gradient is not finite at the start, for {listing(steep)}. Look for sqrt, log or a power "
        "of zero, or NaN in the data, also in the unused branch of a jnp.where."
    )


def _place(series: EvaluatedSeries, faulty: np.ndarray) -> str:
    if np.ndim(faulty) == 0 or not faulty.any():
        return ""
    rows = np.flatnonzero(faulty.reshape(len(faulty), -1).any(1))
    if series.years is None:
        return f" at position {listing([str(row) for row in rows], 3)}"
    return f" in {listing([f'{year:g}' for year in series.years[rows]], 3)}"


def _not_identified(solution: Solution, layout: Layout, names: list[str]) -> list[str]:
    step, found = solution.step, []
    remedy = "There are no standard errors. Give a parameter a `prior`, set its `fixed`, or add data."
    by_advice: dict[str, list[int]] = {}
    for entry in np.flatnonzero(solution.runaway).tolist():
        by_advice.setdefault(_runaway_advice(solution, layout, entry), []).append(entry)
    for advice, entries in by_advice.items():
        ends = listing([significant(solution.point.x[i], 3) for i in entries])
        verb, runs = ("is", "it runs") if len(entries) == 1 else ("are", "they run")
        found.append(
            f"{listing([names[i] for i in entries])} {verb} not identified: the objective flattens as {runs} "
            f"off to {ends}. {remedy}{advice}"
        )
    for sign, directions in ((0, np.abs(step.curvature) <= 1e-6), (-1, step.curvature < -1e-6)):
        directions = directions & solution.weak
        weight = np.sqrt(np.sum(step.axes[:, directions] ** 2, axis=1)) * ~solution.runaway
        involved = [names[i] for i in np.argsort(-weight.round(6), kind="stable") if weight[i] > 0.05]
        if involved and sign:
            found.append(
                f"The fit stopped on a saddle or a peak along {listing(involved)}, not at a minimum. "
                "There are no standard errors. Try another `start`."
            )
        elif len(involved) == 1:
            entry = int(weight.argmax())
            has_run_off = abs(solution.point.x[entry]) > 5 + abs(layout.start[entry])
            advice = _runaway_advice(solution, layout, entry) if has_run_off else ""
            found.append(
                f"{involved[0]} is not identified: it has no effect on the objective here. {remedy}{advice}"
            )
        elif involved:
            found.append(
                f"{listing(involved)} are not identified: they can move together without changing the "
                f"objective. {remedy}"
            )
    return found or [f"The Hessian is not finite here. Look for sqrt, log or a power of zero. {remedy}"]


def _runaway_advice(solution: Solution, layout: Layout, entry: int) -> str:
    if solution.point.x[entry] < 0 and not np.isfinite(layout.bounds.lower[entry]):
        return (
            " If it is the logarithm of an SD, the data put that SD at zero: remove what it scales, or "
            "estimate the SD itself with lower=0, where it can rest on its bound."
        )
    if solution.point.x[entry] > 0 and not np.isfinite(layout.bounds.upper[entry]):
        return (
            " If it is a size or a precision, the data show no extra variation: use the simpler distribution."
        )
    return ""


def _on_bounds(
    solution: Solution, report: Report, layout: Layout, labels: Labels, names: list[str]
) -> list[str]:
    step, rests, found = solution.step, solution.step.held & ~solution.runaway, []
    for slot in layout.slots:
        for side, limit in zip(("lower", "upper"), layout.bounds, strict=True):
            held = [i for i in range(*slot.span) if rests[i] and step.target[i] == limit[i]]
            if held:
                elements, verb = (
                    listing([names[i] for i in held]),
                    "are on their" if held[1:] else "is on its",
                )
                found.append(OnBound(elements, verb, side, f"{limit[held[0]]:g}").warning())
        if slot.dependent is not None:
            values = report.values[slot.name]
            pressed = np.isclose(values, slot.limits.lower, 1e-3) | np.isclose(
                values, slot.limits.upper, 1e-3
            )
            for i in np.flatnonzero(slot.dependent & pressed):
                found.append(
                    f"{labels.element(slot.name, slot.shape, i)}, which completes a zero sum, is against its "
                    "bound, where the fit cannot hold it. Widen the parameter's `lower` and `upper`."
                )
    return found


def no_mode(effects: Layout, diagonal: np.ndarray, labels: Labels) -> str:
    """Why the random effects have no mode, given the diagonal of their Hessian where the search ended."""
    places = [(slot, i) for slot in effects.slots for i in np.flatnonzero(~(diagonal[slice(*slot.span)] > 0))]
    names = [labels.element(slot.name, slot.shape, slot.positions[i]) for slot, i in places]
    cause = (
        f"the objective does not curve upwards in {listing(names)}"
        if names
        else "their Hessian is singular, or the search stalled"
    )
    return (
        f"No mode of the random effects was found at the start: {cause}. "
        "Give every random effect a distribution, and start the variances larger."
    )


def merging_modes(effects: Layout, skew: np.ndarray, labels: Labels) -> str:
    """Why the fit was stopped, given each effect's skew where it was."""
    return (
        "The Laplace approximation fails: two modes of the random effects merge, in "
        f"{_most_skewed(effects, skew, labels)}. The data fit more than one pattern of them. There are no "
        "standard errors. Turn `random` off to make them penalised fixed effects with stated SDs, use fewer "
        "of them, or sample the posterior jointly."
    )


def skew_warnings(effects: Layout, skew: np.ndarray, labels: Labels) -> list[str]:
    if not (skew > GREAT_SKEW).any():
        return []
    return [
        f"The Laplace approximation is poor for {_most_skewed(effects, skew, labels)}, whose distribution "
        "is far from normal and may have two modes. The variances and errors may be wrong. Compare a joint "
        "sample of the posterior."
    ]


def _most_skewed(effects: Layout, skew: np.ndarray, labels: Labels) -> str:
    names = effects.names(labels)
    return listing([names[i] for i in np.argsort(-skew, kind="stable") if skew[i] > skew.max() / 2])
