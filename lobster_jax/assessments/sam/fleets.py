"""The catch at age and the surveys, as given and as laid out for compiled code."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from ...core.errors import InputError
from ..series import checked_years
from .biology_fields import FIELDS
from .configuration import NONE, BadKey, Keys
from .tags import TAGS

CATCH = "catch_at_age"  # The catch's term.
RECENT = 5  # Observations whose weights are taken to go on.
# The names of the model's other terms and results, which no survey may take.
_TAKEN = {
    *(CATCH, TAGS, "catch", "landings", "SSB", "TSB", "Fbar", "recruits"),
    *("recruitment", "survival", "fishing", "missing", "first_numbers", "first_fishing", "fishing_constant"),
    *(name for table in FIELDS for name in (f"{table}_process", f"observed_{table}")),
}


@dataclass(frozen=True)
class Survey:
    """An index for each of some consecutive `years`. Zero, a negative value or NaN is missing.

    Args:
        name: What it is called in results.
        ages: Those of the columns of `values`; or None for one value a year, of what keyBiomassTreat names.
        time: The share of the year that has passed when it is taken.
        weights: Shaped as `values`, with NaN for none: relative precisions, or variances if fixVarToWeight.
    """

    name: str
    years: ArrayLike
    ages: ArrayLike | None
    values: ArrayLike
    time: float = 0.0
    weights: ArrayLike | None = None


class Fleet(eqx.Module):
    """The catch or a survey. Arrays are by its own years and ages; keys are by its own ages."""

    years: np.ndarray
    values: np.ndarray
    weights: np.ndarray | None
    scale_key: np.ndarray | None  # For the catch, by year and age.
    extra_sd_key: np.ndarray | None  # By year and age.
    time: np.ndarray
    name: str = eqx.field(static=True)
    first_row: int = eqx.field(static=True)  # Among the model's years,
    first_column: int = eqx.field(static=True)  # and its ages.
    measures: int = eqx.field(static=True)  # An aggregate index's keyBiomassTreat, or NONE.
    has_plus_group: bool = eqx.field(static=True)
    weights_are_variances: bool = eqx.field(static=True)
    structure: str = eqx.field(static=True)
    q_key: tuple[int, ...] = eqx.field(static=True)
    power_key: tuple[int, ...] = eqx.field(static=True)
    sd_key: tuple[int, ...] = eqx.field(static=True)
    link_key: tuple[int, ...] = eqx.field(static=True)
    correlation_key: tuple[int, ...] = eqx.field(static=True)  # Into transfIRARdist or sigmaObsParUS.
    # Cells, counted along the rows, that are missing where the variance is linked to the prediction.
    linked_gaps: tuple[int, ...] = eqx.field(static=True)

    @property
    def rows(self) -> slice:
        return slice(self.first_row, self.first_row + len(self.years))

    @property
    def columns(self) -> slice:
        return slice(self.first_column, self.first_column + len(self.sd_key))

    @property
    def observed_years(self) -> np.ndarray:
        return self.years[np.isfinite(self.values).any(1)]

    def typical_row(self, table: np.ndarray | None) -> np.ndarray | None:
        """The middle value at each age of the latest observations' weights or keys, which is taken to go on.

        It is NaN, or no key, where most of those have none.
        """
        if table is None:
            return None
        latest = np.sort(table[np.isfinite(self.values).any(1)][-RECENT:], 0)
        return latest[len(latest) // 2][None]

    def in_a_typical_year(self) -> "Fleet":
        return replace(
            self,
            weights=self.typical_row(self.weights),
            scale_key=self.typical_row(self.scale_key),
            extra_sd_key=self.typical_row(self.extra_sd_key),
        )


class CheckedFleet(NamedTuple):
    name: str
    years: np.ndarray
    ages: np.ndarray | None
    values: np.ndarray
    time: float
    weights: np.ndarray | None


def checked_fleet(fleet: Survey) -> CheckedFleet:
    years = np.atleast_1d(np.asarray(fleet.years))
    years = checked_years(years) if len(years) > 1 else years.astype(int)
    ages = None if fleet.ages is None else np.atleast_1d(np.asarray(fleet.ages))
    if ages is not None and ((np.diff(ages) != 1).any() or (ages % 1).any() or ages[0] < 0):
        raise InputError(f"The ages of '{fleet.name}' must be consecutive whole numbers, from 0 or more.")
    shape = (len(years), 1 if ages is None else len(ages))

    def shaped(what: str, given: ArrayLike) -> np.ndarray:
        values = np.asarray(given, float)
        if (values[:, None] if values.ndim == 1 else values).shape != shape or np.isinf(values).any():
            raise InputError(
                f"The {what} of '{fleet.name}' must be finite, in {shape[0]} rows of {shape[1]}."
            )
        return values.reshape(shape)

    values = shaped("values", fleet.values)
    weights = None if fleet.weights is None else shaped("weights", fleet.weights)
    if not (values > 0).any() or not 0 <= fleet.time <= 1 or (weights is not None and (weights <= 0).any()):
        raise InputError(
            f"'{fleet.name}' needs a value above 0, a time from 0 to 1, and any weights above 0."
        )
    ages = None if ages is None else ages.astype(int)
    return CheckedFleet(
        str(fleet.name), years, ages, np.where(values > 0, values, np.nan), fleet.time, weights
    )


def as_key(values: np.ndarray) -> tuple[int, ...]:
    return tuple(values.tolist())


def laid_out(given: Sequence[CheckedFleet], keys: Keys, years: np.ndarray) -> tuple[Fleet, ...]:
    fleets: list[Fleet] = []
    unstructured = 0  # How many of sigmaObsParUS the earlier fleets have taken.
    for place, fleet in enumerate(given):
        own = np.array([0]) if fleet.ages is None else fleet.ages - keys.ages[0]
        kept = keys.keyLogFsta[own] != NONE if place == 0 else np.ones(len(own), bool)
        own, values, measures = own[kept], fleet.values[:, kept], int(keys.keyBiomassTreat[place])
        if measures in (1, 2, 3, 4) and np.isfinite(values[fleet.years > given[0].years[-1]]).any():
            raise BadKey(
                "keyBiomassTreat", f"{measures} needs the catch's weights in every year of '{fleet.name}'."
            )
        structure = keys.obsCorStruct[place] if len(own) > 1 else "ID"
        correlation = keys.keyCorObs[place][own[:-1]] if structure == "AR" else np.zeros(0, int)
        if structure == "US":
            correlation = unstructured + np.arange(len(own) * (len(own) - 1) // 2)
            unstructured += len(correlation)
        weights = None if fleet.weights is None else fleet.weights[:, kept]
        link = keys.predVarObsLink[place][own] if measures == NONE else np.array([NONE])
        extra = _extra_sd_key(keys, place + 1, fleet.years, keys.ages[own])
        is_linked = (link != NONE) & (extra == NONE) & (True if weights is None else np.isnan(weights))
        name = fleet.name
        while place and name in (*_TAKEN, *(earlier.name for earlier in fleets)):
            name += f" (fleet {place + 1})"
        fleets.append(
            Fleet(
                years=fleet.years,
                values=values,
                weights=weights,
                scale_key=_scale_key(keys, fleet.years)[:, own]
                if place == 0 and len(keys.keyScaledYears)
                else None,
                extra_sd_key=extra if measures == NONE and (extra != NONE).any() else None,
                time=np.asarray(fleet.time, float),
                name=name,
                first_row=int(fleet.years[0] - years[0]),
                first_column=int(own[0]),
                measures=measures,
                has_plus_group=bool(keys.maxAgePlusGroup[place]),
                weights_are_variances=bool(keys.fixVarToWeight[place]),
                structure=structure,
                q_key=as_key(
                    keys.keyLogFpar[place][own] if place and measures not in (3, 4) else 0 * own + NONE
                ),
                power_key=as_key(
                    keys.keyQpow[place][own] if place and measures in (NONE, 0, 2) else 0 * own + NONE
                ),
                sd_key=as_key(keys.keyVarObs[place][own] if measures not in (3, 4) else 0 * own + NONE),
                link_key=as_key(link),
                correlation_key=as_key(correlation),
                linked_gaps=as_key(np.flatnonzero(np.isnan(values) & is_linked)),
            )
        )
    return tuple(fleets)


def _scale_key(keys: Keys, years: np.ndarray) -> np.ndarray:
    if not np.isin(keys.keyScaledYears, years).all() or len(set(keys.keyScaledYears)) < len(
        keys.keyScaledYears
    ):
        raise BadKey(
            "keyScaledYears", f"must be different years of the catch, from {years[0]} to {years[-1]}."
        )
    by_year = np.full((len(years), len(keys.ages)), NONE)
    by_year[keys.keyScaledYears - years[0]] = keys.keyParScaledYA
    return by_year


def _extra_sd_key(keys: Keys, number: int, years: np.ndarray, ages: np.ndarray) -> np.ndarray:
    """By year and age, for the fleet of this number. As in SAM, the first row that names a cell counts."""
    by_cell = np.full((len(years), len(ages)), NONE)
    for fleet, year, age, key in keys.keyXtraSd[::-1]:
        if fleet == number:
            by_cell[np.ix_(years == year, ages == age)] = key
    return by_cell
