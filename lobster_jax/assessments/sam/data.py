"""The data and configuration of a SAM assessment, as given and as laid out for compiled code."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Array
from ...core.errors import InputError
from ...engine.model.labels import listing
from ...engine.model.parameter import Changes
from ...fisheries.baranov import Schedule
from ..series import table_by_age
from .biology_fields import FIELDS, Field, mean_by_age
from .configuration import BadKey, Configuration, FieldKeys, field_keys, model_ages, resolve
from .fleets import CATCH, Fleet, Survey, as_key, checked_fleet, laid_out
from .tags import Recaptures, Tags

AVERAGED_YEARS = 5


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


class Data(eqx.Module):
    """Everything that SAM takes. No units are converted: thousands of fish times kg gives tonnes.

    The model's years run from the first of the catch to the last of any fleet. Each biological table is one
    number, one for each model age, or a row for each year and a column for each age. A table that the
    configuration models, as with stockWeightModel, may have NaN for missing values.

    Args:
        years, ages: Those of the rows and columns of `catch`, which is in numbers. Zero or NaN is missing.
        surveys: The indices, each a `Survey`.
        natural_mortality, maturity, stock_weight: For every year of the model.
        catch_weight, landed_weight, landed_fraction: For the years of the catch. By default all is landed.
        F_before_spawning, M_before_spawning: The shares of each that come before spawning.
        configuration: SAM's keys, as in model.cfg, such as `{"corFlag": 0, "fbarRange": [2, 4]}`. Those
            that are left out take SAM's defaults.
        weights: Of the catch's observations, as in `Survey`.
        tags: Any recaptures of tagged fish.
        parameters: Starts, bounds and fixed or tied elements that belong to this assessment. They have the
            form that `model` takes, and `model` applies them first.
    """

    years: np.ndarray
    ages: np.ndarray
    biology: Biology  # A table that is modelled has its observations here, with the gaps filled.
    fields: tuple[Field, ...]
    fleets: tuple[Fleet, ...]
    tags: Recaptures | None
    parameters: dict[str, dict[str, np.ndarray]]
    recruitment_period: np.ndarray  # By year, under constant means.
    F_state: tuple[int, ...] = eqx.field(static=True)  # By age.
    F_sd_key: tuple[int, ...] = eqx.field(static=True)  # By state.
    N_sd_key: tuple[int, ...] = eqx.field(static=True)
    N_mean_assumption: tuple[int, ...] = eqx.field(static=True)  # For recruits, and for the other ages.
    F_correlation: int = eqx.field(static=True)
    has_initial_state: bool = eqx.field(static=True)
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
        tags: Tags | None = None,
        parameters: Mapping[str, Changes] | None = None,
    ) -> None:
        given = [
            checked_fleet(fleet) for fleet in (Survey(CATCH, years, ages, catch, 0.0, weights), *surveys)
        ]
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

        if (is_closed := (np.asarray(catch, float) == 0).reshape(len(catch_years), -1).all(1)).any():
            warnings.warn(no_catch_caution(catch_years[is_closed]), stacklevel=2)

        tables = {"M": natural_mortality, "maturity": maturity, "stock_weight": stock_weight}
        tables["catch_weight"] = catch_weight
        spans = dict.fromkeys(tables, self.years) | {"catch_weight": catch_years}
        self.fields = tuple(
            _field(name, tables[name], own_keys, spans[name], self.ages)
            for name, own_keys in field_keys(configuration or {}, self.ages).items()
        )
        for field in self.fields:
            filled = np.where(np.isnan(field.values), mean_by_age(field.values), field.values)
            tables[field.table] = filled[: len(spans[field.table])]

        def table(
            name: str, values: ArrayLike, years: np.ndarray = self.years, most: float = np.inf
        ) -> np.ndarray:
            return _continued(table_by_age(name, values, years, self.ages, most), self.years)

        self.biology = Biology(
            M=table("natural_mortality", tables["M"]),
            maturity=table("maturity", tables["maturity"], most=1),
            stock_weight=table("stock_weight", tables["stock_weight"]),
            F_before=table("F_before_spawning", F_before_spawning, most=1),
            M_before=table("M_before_spawning", M_before_spawning, most=1),
            catch_weight=table("catch_weight", tables["catch_weight"], catch_years),
            landed_fraction=table("landed_fraction", landed_fraction, catch_years),
            landed_weight=table(
                "landed_weight",
                tables["catch_weight"] if landed_weight is None else landed_weight,
                catch_years,
            ),
        )
        self.tags = None if tags is None else Recaptures(tags, self.years, self.ages)
        self.parameters = {
            name: {part: np.asarray(value) for part, value in changes.items()}
            for name, changes in (parameters or {}).items()
        }
        by_model_age = np.full((len(catch_years), len(self.ages)), np.nan)
        by_model_age[:, given[0].ages - self.ages[0]] = given[0].values
        keys = resolve(
            configuration or {},
            fleet_ages,
            by_model_age,
            np.asarray(self.biology.catch_weight)[: len(catch_years)],
        )
        self.fleets = laid_out(given, keys, self.years)
        self.F_state = as_key(keys.keyLogFsta)
        self.F_sd_key = tuple(
            int(keys.keyVarF[self.F_state.index(state)]) for state in range(max(self.F_state) + 1)
        )
        self.N_sd_key, self.F_correlation = as_key(keys.keyVarLogN), keys.corFlag
        self.N_mean_assumption, self.has_initial_state = as_key(keys.logNMeanAssumption), bool(keys.initState)
        self.recruitment, self.youngest = keys.stockRecruitmentModelCode, int(self.ages[0])
        self.recruitment_period = np.searchsorted(keys.constRecBreaks, self.years, side="left")
        self.fbar_columns = (int(keys.fbarRange[0] - self.ages[0]), int(keys.fbarRange[1] - self.ages[0] + 1))
        self.plus_group = bool(keys.maxAgePlusGroup[0])
        if self.recruitment == 3 and len(set(self.recruitment_period[1:])) <= len(keys.constRecBreaks):
            raise BadKey("constRecBreaks", "leaves a period with no recruitment in it. Remove that break.")

    @property
    def catch(self) -> Fleet:
        return self.fleets[0]

    @property
    def has_catch(self) -> np.ndarray:
        """For each year of the catch, whether any age was observed."""
        return ~np.isnan(self.catch.values).all(1)

    def biology_at(self, p: Mapping[str, Array]) -> Biology:
        """For these values of the parameters: each modelled table is replaced by its random field."""
        modelled = {}
        for field in self.fields:
            # A field of catch weights that ends before the model does goes on with its last row.
            rows = np.minimum(np.arange(len(self.years)), len(field.years) + field.later_years - 1)
            modelled[field.table] = field.natural(p[field.names.effects][rows])
        return self.biology._replace(**modelled)

    def with_fitted_biology(self, estimates: Mapping[str, Array]) -> "Data":
        """A copy in which each modelled table is known, and has its estimated values."""
        return self.replaced(biology=self.biology_at(estimates), fields=(), parameters={})

    def replaced(self, **parts: object) -> "Data":
        """A copy with other values for some attributes. They are not checked."""
        other = copy.copy(self)
        vars(other).update(parts)
        return other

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


def no_catch_caution(years: np.ndarray) -> str:
    return (
        f"The catch is zero or missing at every age in {listing([str(year) for year in years], 12)}. SAM "
        "takes a zero as unknown, and not as no catch, so F and the catch there are estimated as if the "
        "fishery had gone on. If it was closed, give a small catch at each age."
    )


def _field(table: str, given: ArrayLike, keys: FieldKeys, years: np.ndarray, ages: np.ndarray) -> Field:
    """The table has at least these `years`, and may have more. A weight or an M of zero is missing."""
    values, name = np.asarray(given, float), FIELDS[table].argument
    if values.ndim == 2 and len(values) > len(years):
        years = years[0] + np.arange(len(values))
    most = 1 if table == "maturity" else np.inf
    table_by_age(name, np.nan_to_num(values, posinf=np.inf), years, ages, most)
    values = np.broadcast_to(values, (len(years), len(ages)))
    values = np.where((values > 0) | (table == "maturity"), values, np.nan)
    if np.isnan(values).all():
        raise InputError(f"{name} has no observations, and {FIELDS[table].switch} needs some. Fill them in.")
    return Field(
        years, values, table, keys.later_years, as_key(keys.mean), as_key(keys.error), keys.switch == 2
    )


def _continued(table: np.ndarray, years: np.ndarray) -> np.ndarray:
    return np.vstack([table, np.tile(table[-AVERAGED_YEARS:].mean(0), (len(years) - len(table), 1))])
