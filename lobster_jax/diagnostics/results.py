"""The Dataset that every diagnostic returns, and helpers for its verdict."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import CannotJudge, InputError
from ..engine.model.labels import Labels, listing
from .refits import Refit, Refits, Term

if TYPE_CHECKING:
    import xarray as xr


def diagnostic_result(
    kind: str,
    verdict: str,
    passed: bool | np.bool_,
    variables: Mapping[str, object],
    coords: Mapping[str, object],
    **facts: object,
) -> xr.Dataset:
    """Make a diagnostic's Dataset. `passed` is false when the verdict calls for attention."""
    import xarray as xr

    return xr.Dataset(
        variables, coords, {"diagnostic": kind, "verdict": verdict, "passed": int(passed), **facts}
    )


def not_run(name: str, error: InputError) -> xr.Dataset:
    """Make the result of a skipped check.

    It passes if the check does not apply, and needs attention if the check cannot judge this model.
    """
    reason = f"{str(error)[0].lower()}{str(error)[1:]}"
    if isinstance(error, CannotJudge):
        return diagnostic_result("skipped", f"Cannot judge the {name}: {reason}", False, {}, {})
    return diagnostic_result("skipped", f"No {name}: {reason}", True, {}, {})


def bare_terms_note(refits: Refits, consequence: str) -> str:
    """Return a sentence about any bare terms that may hold observations, which no check can reach."""
    names = refits.bare_terms
    if not names:
        return ""
    return (
        f" This cannot judge {listing(names)}: written as bare numbers, {consequence}. Write it with "
        "lj.observe."
    )


def not_finite_note(quantities: Sequence[str], unknown: np.ndarray) -> str:
    names = [name for name, is_unknown in zip(quantities, unknown, strict=True) if is_unknown]
    return f" This cannot judge {listing(names)}, whose value or error is not finite." if names else ""


def outside_data_note(refits: Refits) -> str:
    if names := refits.sources.outside_the_data():
        return (
            f" The values of {listing(names)} are not in the data, so this assumes that nothing else is "
            "computed from them."
        )
    return ""


def failures_note(refits: Sequence[Refit], what: str = "refits") -> str:
    failed = [refit.status for refit in refits if not refit.converged]
    reasons = listing(list(dict.fromkeys(failed)))
    return f" {len(failed)} of {len(refits)} {what} failed, and are left out ({reasons})." if failed else ""


def nan_if_failed(refit: Refit, values: ArrayLike) -> np.ndarray:
    """Return `values`, or NaN in their place if the refit failed."""
    return np.where(refit.converged, values, np.nan)


def in_standard_errors(shift: float) -> str:
    return f"{shift:+z.1f} standard errors" if not abs(shift) > 1000 else "over 1000 standard errors"


def argmax_abs(table: np.ndarray) -> tuple[int, int]:
    """Return the row and column of the value furthest from zero."""
    return divmod(int(np.nanargmax(abs(table))), table.shape[1])


def is_composition(term: Term) -> bool:
    """Whether each row is one observation, whose elements share out a known total."""
    if term.observed.ndim != 2 or term.weight.ndim != 1:
        return False
    rows = np.isfinite(term.observed).all(1)
    return bool(np.allclose(term.observed[rows].sum(1), term.fitted[rows].sum(1), rtol=1e-4))


def class_values(labels: Labels, name: str, term: Term) -> np.ndarray:
    """Return the length or age of each class: the number that ends its label, or else its position.

    Labels that share a number, such as male_1 and female_1, are no lengths or ages.
    """
    classes = list(labels.axes(name, term.observed.shape).values())[1]
    numbers = [re.search(r"\d+\.?\d*$", str(label)) for label in classes]
    values = [float(found[0]) for found in numbers if found]
    return np.array(values if len(set(values)) == len(classes) else range(len(classes)), float)


def mean_class(numbers: np.ndarray, classes: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return numbers @ classes / numbers.sum(1)
