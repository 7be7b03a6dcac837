"""Checks on the yearly series that every assessment takes."""

import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import InputError
from ..core.formatting import year_spans


def first_of(is_wrong: np.ndarray) -> int | None:
    return int(is_wrong.argmax()) if is_wrong.any() else None


def checked_years(years: ArrayLike) -> np.ndarray:
    values = np.asarray(years, float)
    if values.ndim != 1 or len(values) < 2 or not (np.isfinite(values) & (values == values.round())).all():
        raise InputError("The years must be a list of at least two whole numbers.")
    whole = values.astype(int)
    if (i := first_of(np.diff(whole) != 1)) is not None:
        raise InputError(
            f"Year {whole[i]} is followed by {whole[i + 1]}. Give every year once and in order, "
            "with a catch of 0 for a closed year."
        )
    return whole


def checked_catch(name: str, catch: ArrayLike, years: np.ndarray) -> np.ndarray:
    values = _yearly(name, catch, years)
    if (i := first_of(np.isnan(values))) is not None:
        raise InputError(f"'{name}' is missing in {years[i]}. Give an estimate, or 0 for a closed year.")
    if (i := first_of((values < 0) | np.isinf(values))) is not None:
        raise InputError(f"'{name}' is {values[i]:g} in {years[i]}. A catch must be 0 or more; correct it.")
    return values


def checked_index(name: str, index: ArrayLike, years: np.ndarray) -> np.ndarray:
    values = _yearly(name, index, years)
    if (i := first_of((values <= 0) | np.isinf(values))) is not None:
        raise InputError(
            f"'{name}' is {values[i]:g} in {year_spans(years[values == values[i]])}, and a lognormal index "
            "must be positive. Correct it, or leave it blank (NaN) if there was no observation."
        )
    if np.isnan(values).all():
        raise InputError(f"'{name}' has no observations. Fill it in, or leave that index out.")
    return values


def _yearly(name: str, series: ArrayLike, years: np.ndarray) -> np.ndarray:
    values = np.asarray(series, float)
    if values.shape != years.shape:
        raise InputError(f"'{name}' has {values.size} values for {len(years)} years. Give one for each year.")
    return values


def table_by_age(name: str, given: ArrayLike, years: np.ndarray, ages: np.ndarray, most: float) -> np.ndarray:
    """From one number, one for each age, or the whole table. Each must be from 0 to `most`."""
    values = np.asarray(given, float)
    if values.shape not in ((), ages.shape, (len(years), len(ages))):
        raise InputError(
            f"{name} has shape {values.shape}. Give one number, one for each of the {len(ages)} ages, or a "
            f"row for each year from {years[0]} to {years[-1]}."
        )
    values = np.broadcast_to(values, (len(years), len(ages)))
    if (wrong := np.argwhere(~((values >= 0) & (values <= most) & np.isfinite(values)))).size:
        row, column = wrong[0]
        raise InputError(
            f"{name} is {values[row, column]:g} in {years[row]} at age {ages[column]}. Correct it."
        )
    return values
