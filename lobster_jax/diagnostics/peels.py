"""Retrospective analysis (Mohn's rho) and hindcasting (MASE), from peels: refits without the last years."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Vector
from ..core.errors import CannotJudge, InputError, require_known
from ..engine.fitting.warnings import ACTIVE_PENALTY
from ..engine.model.data_dependence import observed_terms
from ..engine.model.labels import listing
from ..engine.model.problem import Problem
from ..engine.model.traced_model import Parameters
from ..jit.program import quick_program
from .alterations import Alterations
from .refits import Refit, Refits
from .results import (
    bare_terms_note,
    class_values,
    diagnostic_result,
    failures_note,
    is_composition,
    mean_class,
    nan_if_failed,
    outside_data_note,
)

if TYPE_CHECKING:
    import xarray as xr

RHO_RANGE = (-0.15, 0.2)  # The rule of thumb of Hurtado-Ferro et al. (2015) for long-lived species.


class DatedTerm(NamedTuple):
    """A `Term` that has years."""

    observed: np.ndarray
    fitted: np.ndarray
    variance: np.ndarray
    weight: np.ndarray
    years: np.ndarray


def dated_terms(refits: Refits) -> dict[str, DatedTerm]:
    """Return the observed terms that have years and count in the fit."""
    found = {
        name: DatedTerm._make(t)
        for name, t in refits.base.observations.items()
        if t.years is not None and t.weight.any()
    }
    if not found:
        raise InputError("No observed term has years. Write the likelihood as lj.observe(..., years=).")
    return found


def peel(refits: Refits, count: int, each_fleet: bool) -> dict[int, Refit]:
    """Refit without the last 1 to `count` years, and key each refit by the last calendar year that it keeps.

    The shortest peel comes first. Later catches stay in, and so give a forecast.
    With `each_fleet`, as in SAM, peel k takes the last k years of each term, counted from its own last year.
    """
    seen = np.concatenate(
        [t.years[t.weight.reshape(len(t.years), -1).any(1)] for t in dated_terms(refits).values()]
    )
    first, last = int(np.floor(seen.min())), int(np.floor(seen.max()))
    if each_fleet:
        last = int(max(term.years.max() for term in dated_terms(refits).values()))
    if not 1 <= count < last - first:
        raise InputError(
            f"peels is {count}. The observations span {first} to {last}, so give 1 to {last - first - 1}."
        )

    def kept_until(years: np.ndarray, year: int) -> float:
        return np.floor(years.max()) - (last - year) if each_fleet else year

    def problem(year: int) -> Problem:
        later = {
            name: np.broadcast_to(
                np.floor(term.years) > kept_until(term.years, year), term.observed.T.shape
            ).T
            for name, term in refits.base.observations.items()
            if term.years is not None
        }
        changes = refits.without(later)._replace(last_year=np.asarray(float(year)))
        return _with_zero_sums_peeled(
            refits, refits.changed(changes, _data_without(refits, later, changes)), year
        )

    years = [last - 1 - i for i in range(count)]
    return dict(
        zip(
            years,
            refits.each("Peeling", refits.solve_with_retry, [problem(year) for year in years]),
            strict=True,
        )
    )


def _data_without(
    refits: Refits, dropped: Mapping[str, np.ndarray], changes: Alterations
) -> np.ndarray | None:
    """Return the data's floats with NaN for the dropped observations, if the model uses those elsewhere.

    Otherwise return None.
    """
    if not refits.reuses(dropped, in_any_part=True):
        return None
    flat = np.where(refits.sources.behind(dropped), np.nan, refits.sources.flat)
    if not np.isfinite(sum(refits.state(changes, flat).terms.values())):
        raise CannotJudge(
            "The model uses its observations outside lj.observe too, and fails when one is missing, so it "
            "cannot be peeled. Let that part skip NaN, as with jnp.nanmean."
        )
    return flat


def _with_zero_sums_peeled(refits: Refits, problem: Problem, year: int) -> Problem:
    """Leave the dropped years out of any sum-to-zero constraint, as a fresh fit would.

    With no data to hold them, their elements would absorb the constraint. They are the elements that are
    labelled with a later year, or else those that only the dropped observations depend on.
    """
    outside = {}
    for slot in refits.layout.slots + refits.problem.effects.slots:
        if slot.dependent is None or np.all(refits.model.parameters[slot.name].held()):
            continue
        point = (slot.name, refits.x, refits.effects)
        reached = [
            np.asarray(_likelihood_gradient(one, *point)) != 0
            for one in (refits.changed(refits.changes), problem)
        ]
        outside[slot.name] = reached[0] & ~reached[1]
        labels = list(refits.model.labels.axes(slot.name, slot.shape).values())[-1]
        if slot.name in refits.model.labels.dims and _are_years(refits, labels):
            outside[slot.name] = np.broadcast_to(np.floor(labels) > year, slot.shape)
    if not any(mask.any() for mask in outside.values()):
        return problem
    cut = problem.started_as(refits.model.starting_at(refits.fit.estimates), outside)
    has_random_sums = any(slot.name in outside for slot in problem.effects.slots)
    return cut if has_random_sums else replace(cut, effects=problem.effects)


def _are_years(refits: Refits, labels: np.ndarray) -> bool:
    """Whether an axis is labelled as the observations are, and not by age or by position."""
    seen = np.concatenate([term.years for term in dated_terms(refits).values()])
    return (
        labels.dtype.kind in "iuf"
        and seen.min() > 1000
        and bool(np.isin(np.floor(labels), np.floor(seen)).any())
    )


@quick_program
def _likelihood_gradient(problem: Problem, name: str, x: Vector, effects: Vector) -> jax.Array:
    """Return the gradient in one parameter of a randomly weighted sum of the points' log-likelihoods.

    It is zero in the elements that no observation depends on.
    """
    parameters = problem.at(x, effects).parameters

    def total(value: jax.Array) -> jax.Array:
        outcome = problem.function(Parameters({**parameters, name: value}), problem.data)
        points = jnp.concatenate([term.log_likelihood().ravel() for term in observed_terms(outcome).values()])
        return points @ np.random.default_rng(0).uniform(1, 2, len(points))

    return jax.grad(total)(parameters[name] + 1e-3)


def yearly_series(refits: Refits, years_back: int) -> dict[str, np.ndarray]:
    """Return the years of each vector that has an element `years_back` years before the last one observed."""
    axes = [term.years for term in dated_terms(refits).values()]
    last, found = np.floor(max(years.max() for years in axes)) - years_back, {}
    for name, value in refits.fit.estimates.items():
        if np.ndim(value) == 1:
            (labels,) = refits.model.labels.axes(name, value.shape).values()
            options = (
                [labels] if name in refits.model.labels.dims else [y for y in axes if len(y) == len(value)]
            )
            if (
                options
                and options[0].dtype.kind in "iuf"
                and last in np.floor(options[0])
                and (np.diff(options[0]) > 0).all()
            ):
                found[name] = options[0]
    return found


def retrospective(refits: Refits, peels: dict[int, Refit], names: Sequence[str] | None) -> xr.Dataset:
    available, fit = yearly_series(refits, 0), refits.fit
    if names or not available:  # A series may end with the catches, a year before the last survey.
        available |= yearly_series(refits, 1)
    names = list(
        names
        or [name for name in available if name not in fit.parameters and (fit.estimates[name] > 0).all()][:2]
    )
    if undated := [name for name in names if name in fit.estimates and name not in available]:
        raise InputError(
            f"'{undated[0]}' is no yearly series. Give it one axis, whose coords rise and include the last "
            "year observed."
        )
    require_known(names, available, "yearly series")
    if not names:
        raise InputError("The model derives no yearly series to compare. Add one, such as biomass.")
    years = np.unique(np.concatenate([available[name] for name in names]))

    def spread(values: Mapping[str, ArrayLike]) -> np.ndarray:
        table = np.full((len(names), len(years)), np.nan)
        for row, name in zip(table, names, strict=True):
            row[np.searchsorted(years, available[name])] = values[name]
        return table

    full = spread(fit.estimates)
    peeled = np.array([nan_if_failed(refit, spread(refit.state.quantities)) for refit in peels.values()])
    ends = np.array(list(peels))[:, None, None]
    rho, converged = (
        np.full(len(names), np.nan),
        [i for i, refit in enumerate(peels.values()) if refit.converged],
    )
    for row, name in enumerate(names if converged else ()):
        # Each peel is compared at the series' last step within the year that it ends in.
        steps = available[name][np.searchsorted(np.floor(available[name]), ends.ravel(), "right") - 1]
        columns = np.searchsorted(years, steps)
        with np.errstate(all="ignore"):
            differences = peeled[np.arange(len(peels)), row, columns] / full[row, columns] - 1
        rho[row] = np.mean(np.where(np.floor(steps) == ends.ravel(), differences, np.nan)[converged])
    inside = (rho >= RHO_RANGE[0]) & (rho <= RHO_RANGE[1])
    verdict = f"Retrospective over {len(peels)} peels: Mohn's rho is " + listing(
        [f"{value:+z.2f} for {name}" for name, value in zip(names, rho, strict=True)]
    )
    verdict += f", {'within' if inside.all() else 'NOT all within'} {RHO_RANGE[0]} to {RHO_RANGE[1]}."
    unseen = bare_terms_note(refits, "it stayed whole")
    verdict += _undated_note(refits) + unseen + outside_data_note(refits)
    guards = refits.base.penalties
    if pressed := [
        str(year) for year, r in peels.items() if any(r.state.terms[g] > ACTIVE_PENALTY for g in guards)
    ]:
        verdict += f" A penalty is active in {listing(pressed)}."
    variables = {
        "full": (("series", "year"), full),
        "lower": (("series", "year"), spread(fit.lower)),
        "upper": (("series", "year"), spread(fit.upper)),
        "peeled": (("peel", "series", "year"), np.where(np.floor(years) <= ends, peeled, np.nan)),
        "rho": ("series", rho),
        "objective": ("peel", [refit.objective for refit in peels.values()]),
        "status": ("peel", [refit.status for refit in peels.values()]),
    }
    passed = inside.all() and not unseen and all(refit.converged for refit in peels.values())
    coords = {"peel": list(peels), "series": names, "year": years}
    return diagnostic_result(
        "retrospective", verdict + failures_note(list(peels.values()), "peels"), passed, variables, coords
    )


def _undated_note(refits: Refits) -> str:
    names = [name for name, term in refits.base.observations.items() if term.years is None]
    return f" {listing(names)} had no years, and stayed whole." if names else ""


def hindcast(refits: Refits, peels: dict[int, Refit], followed: Sequence[str] = ()) -> xr.Dataset:
    """Score predictions a year ahead by their mean absolute scaled error (MASE).

    MASE is the model's mean absolute error over that of predicting the latest observation (Kell et al. 2021).
    A `followed` term is not scored: a peel holds its parameters at the full fit's, which has seen the answer.
    """
    require_known(followed, refits.base.observations, "observe term")
    terms = dated_terms(refits)
    years = np.unique(np.floor(np.concatenate([term.years for term in terms.values()]))).astype(int)
    observed, predicted, scores, scales = {}, {}, {}, {}
    for name, term in terms.items():
        if name in followed:
            continue
        counted = np.where(term.weight.T > 0, term.observed.T, np.nan).T
        seen, scale = _by_year(refits, name, counted, years)
        ahead, errors = np.full(seen.shape, np.nan), []
        for last, refit in peels.items():
            row = np.searchsorted(years, last + 1)
            if refit.converged and last + 1 in years:
                fitted = np.where(np.isnan(counted), np.nan, refit.state.observations[name].fitted)
                ahead[row] = _by_year(refits, name, fitted, years)[0][row]
                for column in np.flatnonzero(np.isfinite(seen[row]) & np.isfinite(seen[:row]).any(0)):
                    past = seen[:row, column]
                    errors.append(abs(seen[row, column] - [ahead[row, column], past[np.isfinite(past)][-1]]))
        if errors:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                model, naive = np.mean(errors, 0)
                observed[name], predicted[name] = np.nanmean(seen, 1), np.nanmean(ahead, 1)
                scores[name], scales[name] = (model / naive, len(errors)), scale
    if not scores:
        kind = InputError if all(refit.converged for refit in peels.values()) else CannotJudge
        raise kind("No peel that converged is followed by an observation to predict. Take more peels.")
    mase, counts = np.transpose(list(scores.values()))
    verdict = "Hindcast: the mean absolute scaled error (MASE) is " + listing(
        [f"{score:.2f} for {name}" for name, score in zip(scores, mase, strict=True)], 8
    )
    worse = [name for name, score in zip(scores, mase, strict=True) if not score < 1]
    if worse:
        verdict += (
            f". A year ahead, the model predicts {listing(worse)} no better than its latest value does."
        )
    else:
        verdict += ". A year ahead, the model predicts better than the latest observation does."
    unseen = bare_terms_note(refits, "it stayed whole")
    verdict += _undated_note(refits) + unseen + outside_data_note(refits)
    passed = (mase < 1).all() and not unseen and all(refit.converged for refit in peels.values())
    variables = {
        "observed": (("term", "year"), list(observed.values())),
        "predicted": (("term", "year"), list(predicted.values())),
        "mase": ("term", mase),
        "predictions": ("term", counts.astype(int)),
        "scale": ("term", list(scales.values())),
    }
    coords = {"term": list(scores), "year": years}
    return diagnostic_result(
        "hindcast", verdict + failures_note(list(peels.values()), "peels"), passed, variables, coords
    )


def _by_year(refits: Refits, name: str, values: np.ndarray, years: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the values that a hindcast compares, by year and column, and the name of their scale.

    A composition gives its mean class. Other terms give logarithms if all their values are positive.
    """
    term, scale = refits.base.observations[name], "value"
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        if is_composition(term):
            values, scale = mean_class(values, class_values(refits.model.labels, name, term)), "mean class"
        elif np.nanmin(np.minimum(term.observed, term.fitted)[term.weight > 0]) > 0:
            values, scale = np.log(values), "logarithm"
        table = values.reshape(len(values), -1)
        return np.array(
            [np.nanmean(table[np.floor(dated_terms(refits)[name].years) == year], 0) for year in years]
        ), scale
