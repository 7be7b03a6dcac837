"""Refits with one data set left out, and Francis reweighting of compositions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..core.errors import InputError, require_known
from ..engine.model.labels import listing
from .refits import Refit, Refits, Term
from .results import (
    argmax_abs,
    class_values,
    diagnostic_result,
    failures_note,
    in_standard_errors,
    is_composition,
    mean_class,
    nan_if_failed,
    not_finite_note,
)

if TYPE_CHECKING:
    import xarray as xr

MAX_SHIFT = 2.0  # Leaving out a data set calls for attention if it moves an estimate by more standard errors.
MAX_ROUNDS, WEIGHT_TOLERANCE = 10, 0.01


def leave_out(refits: Refits, quantities: Sequence[str], terms: Sequence[str] | None) -> xr.Dataset:
    if terms is None:
        terms = [name for name, term in refits.base.observations.items() if term.weight.any()]
        if len(terms) < 2:
            raise InputError("There is no second observed data set, so none can be left out.")
    require_known(terms, refits.base.weighted, "data set")

    def without(name: str) -> Refit:
        """Refit with this term's weight at zero.

        Its values become NaN in the data too, if the model uses them elsewhere.
        """
        changes = refits.weighted({name: 0})
        if name not in refits.base.observations:
            return refits.solve_with_retry(refits.changed(changes))
        chosen = {name: np.ones(refits.base.observations[name].observed.shape, bool)}
        if not refits.reuses(chosen, in_any_part=False):
            return refits.solve_with_retry(refits.changed(changes))
        return refits.solve_with_retry(
            refits.changed(changes, np.where(refits.sources.behind(chosen), np.nan, refits.sources.flat))
        )

    found = refits.each("Leaving out", without, terms)
    full, errors = (refits.values(part, quantities) for part in (refits.fit.estimates, refits.fit.std_errors))
    values = np.array(
        [nan_if_failed(refit, refits.values(refit.state.quantities, quantities)) for refit in found]
    )
    shifts = (values - full) / np.where(errors > 0, errors, np.nan)
    converged = np.array([refit.converged for refit in found])
    unknown = not_finite_note(quantities, (errors != 0) & ~np.isfinite(shifts[converged]).all(0))
    verdict, failed = (
        "Leaving out one data set:",
        [name for name, r in zip(terms, found, strict=True) if not r.converged],
    )
    if np.isfinite(shifts).any():
        row, column = argmax_abs(shifts)
        verdict += (
            f" the largest change is {in_standard_errors(shifts[row, column])} in {quantities[column]}, "
            f"without {terms[row]}."
        )
    if failed:
        verdict += f" The fit failed without {listing(failed)}."
    variables = {
        "full": ("quantity", full),
        "std_error": ("quantity", errors),
        "estimate": (("term", "quantity"), values),
        "shift": (("term", "quantity"), shifts),
        "status": ("term", [refit.status for refit in found]),
    }
    passed = not failed and not unknown and not (abs(shifts) > MAX_SHIFT).any()
    return diagnostic_result(
        "leave_out", verdict + unknown, passed, variables, {"term": list(terms), "quantity": list(quantities)}
    )


def mean_residuals(term: Term, classes: np.ndarray) -> np.ndarray:
    """Return the standardised residual of each composition's mean class.

    It is the observed mean less the fitted one, over the SD that the likelihood and weight imply.
    """
    with np.errstate(all="ignore"):
        total = term.fitted.sum(1, keepdims=True)
        shares = term.fitted / total
        size = term.weight * np.sum(shares * (1 - shares), 1) / np.sum(term.variance / total**2, 1)
        expected = shares @ classes
        residuals = (mean_class(term.observed, classes) - expected) * np.sqrt(
            size / (shares @ classes**2 - expected**2)
        )
    return np.where(term.weight > 0, residuals, np.nan)


def francis(refits: Refits, quantities: Sequence[str]) -> xr.Dataset:
    """Reweight compositions by method TA1.8 of Francis (2011), until no weight changes by over 1%."""
    classes = {
        name: class_values(refits.model.labels, name, term)
        for name, term in refits.base.observations.items()
        if is_composition(term) and np.count_nonzero(term.weight) > 2 and np.isfinite(term.variance).any()
    }
    if not classes:
        raise InputError("The model has no compositions in three or more years to reweight.")
    state, x, found, rounds = refits.base, refits.x, [], [np.ones(len(classes))]
    for _ in range(MAX_ROUNDS):
        factors = [
            1 / np.nanvar(mean_residuals(state.observations[name], at), ddof=1)
            for name, at in classes.items()
        ]
        if settled := np.allclose(factors, 1, atol=WEIGHT_TOLERANCE):
            break
        rounds.append(rounds[-1] * factors)
        found.append(
            refits.solve(refits.changed(refits.weighted(dict(zip(classes, rounds[-1], strict=True)))), x)
        )
        if not found[-1].converged:
            break
        state, x = found[-1].state, np.asarray(found[-1].solution.point.x)
    values = [refits.values(refits.fit.estimates, quantities)]
    values += [nan_if_failed(refit, refits.values(refit.state.quantities, quantities)) for refit in found]
    errors = refits.values(refits.fit.std_errors, quantities)
    shifts = (values[-1] - values[0]) / np.where(errors == 0, np.inf, errors)
    most = int(np.argmax(abs(shifts)))  # Any NaN comes first, and fails.
    verdict = "Francis reweighting: multiply the weight of " + listing(
        [f"{name} by {weight:.3g}" for name, weight in zip(classes, rounds[-1], strict=True)]
    )
    verdict += (
        f". That moves {quantities[most]} most, by {in_standard_errors(shifts[most])}."
        if settled
        else ". The weights did not settle."
    )
    variables = {
        "multiplier": (("round", "term"), rounds),
        "estimate": (("round", "quantity"), values),
        "std_error": ("quantity", errors),
    }
    coords = {"round": np.arange(len(rounds)), "term": list(classes), "quantity": list(quantities)}
    return diagnostic_result(
        "francis", verdict + failures_note(found), settled and abs(shifts[most]) < 1, variables, coords
    )
