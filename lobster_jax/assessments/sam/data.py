"""The data and configuration of a SAM assessment, as given and as laid out for compiled code."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Array
from ...core.errors import InputError
from ...fisheries.baranov import Schedule
from ..series import checked_years, table_by_age
from .keys import NONE, BadKey, Configuration, Keys, model_ages, resolve

CATCH = "catch_at_age"  # The catch's term.
AVERAGED_YEARS = 5
_TAKEN = {
    CATCH,
    "catch",
    "landings",
    "SSB",
    "TSB",
    "Fbar",
    "recruits",
    "recruitment",
    "survival",
    "fishing",
    "missing",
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


class Biology(NamedTuple):
    """By year and age. In a year with no catch, the last three are their means over the recent years."""

    M: Array
    maturity: Array
    stock_weight: Array
    F_before: Array
    M_before: Array
    catch_weight: Array
    landed_fraction: Array
    landed_weight: Array

    def rows(self, rows: int | slice | Array) -> "Biology":
        return Biology._make(table[rows] for table in self)

    def schedule(self, selectivity: Array) -> Schedule:
        return Schedule(
            self.M,
            selectivity,
            self.catch_weight,
            self.maturity * self.stock_weight,
            self.F_before,
            self.M_before,
        )


class Fleet(eqx.Module):
    """The catch or a survey. Arrays are by its own years and ages; keys are by its own ages."""

    years: np.ndarray
    values: np.ndarray
    weights: np.ndarray | None
    scale_key: np.ndarray | None  # For the catch, by year and age.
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


class Data(eqx.Module):
    """Everything that SAM takes. No units are converted: thousands of fish times kg gives tonnes.

    The model's years run from the first of the catch to the last of any fleet. Each biological table is one
    number, one for each model age, or a row for each year and a column for each age.

    Args:
        years, ages: Those of the rows and columns of `catch`, which is in numbers. Zero or NaN is missing.
        surveys: The indices, each a `Survey`.
        natural_mortality, maturity, stock_weight: For every year of the model.
        catch_weight, landed_weight, landed_fraction: For the years of the catch. By default all is landed.
        F_before_spawning, M_before_spawning: The shares of each that come before spawning.
        configuration: SAM's keys, as in model.cfg, such as `{"corFlag": 0, "fbarRange": [2, 4]}`. Those
            that are left out take SAM's defaults.
        weights: Of the catch's observations, as in `Survey`.
    """

    years: np.ndarray
    ages: np.ndarray
    biology: Biology
    fleets: tuple[Fleet, ...]
    recruitment_period: np.ndarray  # By year, under constant means.
    F_state: tuple[int, ...] = eqx.field(static=True)  # By age.
    F_sd_key: tuple[int, ...] = eqx.field(static=True)  # By state.
    N_sd_key: tuple[int, ...] = eqx.field(static=True)
    F_correlation: int = eqx.field(static=True)
    recruitment: int = eqx.field(static=True)
    youngest: int = eqx.field(static=True)
    fbar_columns: tuple[int, int] = eqx.field(static=True)  # The first, and the one after the last.
    plus_group: bool = eqx.field(static=True)

    def __init__(
        self,
        years: ArrayLike,
        ages: ArrayLike,
        catch: ArrayLike,
        surveys: Sequence[Survey],
        *,
        natural_mortality: ArrayLike,
        maturity: ArrayLike,
        stock_weight: ArrayLike,
        catch_weight: ArrayLike,
        landed_weight: ArrayLike | None = None,
        landed_fraction: ArrayLike = 1.0,
        F_before_spawning: ArrayLike = 0.0,
        M_before_spawning: ArrayLike = 0.0,
        configuration: Configuration | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        given = [_checked(fleet) for fleet in (Survey(CATCH, years, ages, catch, 0.0, weights), *surveys)]
        if len(given) < 2 or given[0].ages is None:
            raise InputError("The model needs a catch at age, and at least one survey.")
        catch_years = given[0].years
        for fleet in given:
            if fleet.years[0] < catch_years[0]:
                raise InputError(
                    f"'{fleet.name}' starts in {fleet.years[0]}, before the catch does in {catch_years[0]}. "
                    "Add those years to the catch, with NA if it is unknown."
                )
        fleet_ages = [fleet.ages for fleet in given]
        self.years = np.arange(catch_years[0], max(fleet.years[-1] for fleet in given) + 1)
        self.ages = model_ages(configuration or {}, fleet_ages)

        def table(
            name: str, values: ArrayLike, years: np.ndarray = self.years, most: float = np.inf
        ) -> np.ndarray:
            return _continued(table_by_age(name, values, years, self.ages, most), self.years)

        self.biology = Biology(
            M=table("natural_mortality", natural_mortality),
            maturity=table("maturity", maturity, most=1),
            stock_weight=table("stock_weight", stock_weight),
            F_before=table("F_before_spawning", F_before_spawning, most=1),
            M_before=table("M_before_spawning", M_before_spawning, most=1),
            catch_weight=table("catch_weight", catch_weight, catch_years),
            landed_fraction=table("landed_fraction", landed_fraction, catch_years),
            landed_weight=table(
                "landed_weight", catch_weight if landed_weight is None else landed_weight, catch_years
            ),
        )
        by_model_age = np.full((len(catch_years), len(self.ages)), np.nan)
        by_model_age[:, given[0].ages - self.ages[0]] = given[0].values
        keys = resolve(
            configuration or {},
            fleet_ages,
            by_model_age,
            np.asarray(self.biology.catch_weight)[: len(catch_years)],
        )
        self.fleets = _fleets(given, keys, self.years)
        self.F_state = _as_key(keys.keyLogFsta)
        self.F_sd_key = tuple(
            int(keys.keyVarF[self.F_state.index(state)]) for state in range(max(self.F_state) + 1)
        )
        self.N_sd_key, self.F_correlation = _as_key(keys.keyVarLogN), keys.corFlag
        self.recruitment, self.youngest = keys.stockRecruitmentModelCode, int(self.ages[0])
        self.recruitment_period = np.searchsorted(keys.constRecBreaks, self.years, side="left")
        self.fbar_columns = (int(keys.fbarRange[0] - self.ages[0]), int(keys.fbarRange[1] - self.ages[0] + 1))
        self.plus_group = bool(keys.maxAgePlusGroup[0])
        if self.recruitment == 3 and len(set(self.recruitment_period[1:])) <= len(keys.constRecBreaks):
            raise BadKey("constRecBreaks", "leaves a period with no recruitment in it. Remove that break.")

    @property
    def catch(self) -> Fleet:
        return self.fleets[0]

    def biology_until(self, last_year: int, averaged: int = AVERAGED_YEARS) -> Biology:
        """Where a table has no row of its own, its mean over the model's last `averaged` years."""
        years, catch_rows = np.arange(self.years[0], last_year + 1), len(self.catch.years)
        first = min(max(len(self.years) - averaged, 0), catch_rows - 1)

        def extended(name: str, table: Array) -> np.ndarray:
            own = np.asarray(table)[: catch_rows if name.startswith(("catch", "landed")) else None]
            return np.vstack([own, np.tile(own[first:].mean(0), (max(len(years) - len(own), 0), 1))])[
                : len(years)
            ]

        return Biology._make(extended(name, table) for name, table in self.biology._asdict().items())


class _Given(NamedTuple):
    name: str
    years: np.ndarray
    ages: np.ndarray | None
    values: np.ndarray
    time: float
    weights: np.ndarray | None


def _checked(fleet: Survey) -> _Given:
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
    return _Given(str(fleet.name), years, ages, np.where(values > 0, values, np.nan), fleet.time, weights)


def _continued(table: np.ndarray, years: np.ndarray) -> np.ndarray:
    return np.vstack([table, np.tile(table[-AVERAGED_YEARS:].mean(0), (len(years) - len(table), 1))])


def _as_key(values: np.ndarray) -> tuple[int, ...]:
    return tuple(values.tolist())


def _fleets(given: Sequence[_Given], keys: Keys, years: np.ndarray) -> tuple[Fleet, ...]:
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
        is_linked = (link != NONE) & (True if weights is None else np.isnan(weights))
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
                time=np.asarray(fleet.time, float),
                name=name,
                first_row=int(fleet.years[0] - years[0]),
                first_column=int(own[0]),
                measures=measures,
                has_plus_group=bool(keys.maxAgePlusGroup[place]),
                weights_are_variances=bool(keys.fixVarToWeight[place]),
                structure=structure,
                q_key=_as_key(
                    keys.keyLogFpar[place][own] if place and measures not in (3, 4) else 0 * own + NONE
                ),
                power_key=_as_key(
                    keys.keyQpow[place][own] if place and measures in (NONE, 0, 2) else 0 * own + NONE
                ),
                sd_key=_as_key(keys.keyVarObs[place][own] if measures not in (3, 4) else 0 * own + NONE),
                link_key=_as_key(link),
                correlation_key=_as_key(correlation),
                linked_gaps=_as_key(np.flatnonzero(np.isnan(values) & is_linked)),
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
