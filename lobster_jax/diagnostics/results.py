"""The form that every diagnostic's result takes."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..engine.labels import Labels
from .refits import Refit, Term

if TYPE_CHECKING:
    import xarray as xr


def result(
    kind: str,
    verdict: str,
    passed: Any,
    variables: Mapping[str, Any],
    coords: Mapping[str, Any],
    **facts: Any,
) -> xr.Dataset:
    """`passed` is false when the verdict calls for attention."""
    import xarray as xr

    return xr.Dataset(
        variables, coords, {"diagnostic": kind, "verdict": verdict, "passed": int(passed), **facts}
    )


def failures(refits: Sequence[Refit], what: str = "refits") -> str:
    failed = sum(not refit.converged for refit in refits)
    return f" {failed} of {len(refits)} {what} failed, and are left out." if failed else ""


def sound(refit: Refit, values: Any) -> np.ndarray:
    """`values`, or NaN in their place if the refit failed."""
    return np.where(refit.converged, values, np.nan)


def largest(table: np.ndarray) -> tuple[int, int]:
    """The row and column of the value furthest from zero."""
    return divmod(int(np.nanargmax(abs(table))), table.shape[1])


def is_composition(term: Term) -> bool:
    """Whether each row is one observation, whose elements share out a known total."""
    if term.observed.ndim != 2 or term.weight.ndim != 1:
        return False
    rows = np.isfinite(term.observed).all(1)
    return bool(np.allclose(term.observed[rows].sum(1), term.fitted[rows].sum(1), rtol=1e-4))


def class_values(labels: Labels, name: str, term: Term) -> np.ndarray:
    """The length or age of each class: the number that ends its label, else its position."""
    classes = list(labels.axes(name, term.observed.shape).values())[1]
    numbers = [re.search(r"\d+\.?\d*$", str(label)) for label in classes]
    return np.array(
        [float(found[0]) for found in numbers if found] if all(numbers) else range(len(classes)), float
    )


def mean_class(numbers: np.ndarray, classes: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return numbers @ classes / numbers.sum(1)
