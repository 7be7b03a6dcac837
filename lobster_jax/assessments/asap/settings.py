"""The settings of a case with `kind = "asap"`, and the `Data` that they describe."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ...cases.case import CaseFile, located
from ...cases.schema import NotNegative, Options, Positive, Settings, Share, with_arguments_of
from ...cases.series import (
    ErrorSettings,
    Names,
    catch_history,
    index_rows,
    log_errors,
    yearly_tables,
)
from ...core.errors import InputError
from ...engine.sampling.posterior import Estimates
from ...io.compositions import AGE, compositions_in
from ...stocks.settings import ProjectionSettings
from ..series import checked_index, checked_years
from .data import Data
from .estimation import model
from .inputs import Discards, Estimated, FirstYear, Fleet, Form, Index, Recruitment, Selectivity
from .operating import Reference, operating_model, usual_reference

# One number, one for each age, or a file with a year column and one for each age.
Table = float | list[float] | str


@with_arguments_of(Data, "fbar_ages")
class BiologySettings(Settings):
    ages: Annotated[int, Field(ge=2, description="How many, counted from 1. The last is a plus group.")]
    M: Table = Field(description="A number, a list by age, or a table of years by ages.")
    maturity: Table = Field(description="Likewise.")
    weight: Table = Field(description="Likewise: of one fish, in the catch's unit over the numbers'.")
    spawning_time: Share | None = None
    steepness: Annotated[float, Field(gt=0.2, le=1)] = Field(
        0.75, description="Fixed, unless [parameters] frees SR_steepness."
    )
    recruitment_cv: Positive = Field(
        0.5, description="Of the deviations in the past, if they are estimated, and to come."
    )
    recruitment_deviations: bool | None = Field(
        None, description="Estimate them. By default, if there are compositions."
    )
    unfished_start: bool | None = Field(
        None,
        description="Do not estimate the first year's numbers. By default, if there are no compositions.",
    )


class ModelSettings(Settings):
    passed_to = (model,)

    kind: str
    random_recruitment: bool | None = None
    compositions: Literal["multinomial", "dirichlet-multinomial", "logistic-normal"] | None = None
    spr: Annotated[float, Field(gt=0, lt=1)] | None = None
    reference: Literal["msy", "spr"] | None = Field(
        None,
        description='The reference points for status. By default "spr" if steepness is 1, and else "msy".',
    )
    biology: BiologySettings | None = Field(
        None, description="Needed with tables, and not with an ASAP file."
    )


class SelectivitySettings(Settings):
    form: Form = Field(
        default="logistic",
        description="By age, it has a value from 0 to 1 for each. A logistic has the age at 50% and its "
        "slope's scale, and a double one has two more for its fall.",
    )
    start: list[NotNegative] | None = Field(
        default=None, description="A value for each of the form's parameters."
    )
    fixed: bool | list[bool] | None = Field(
        default=None,
        description="By default, all if there are no compositions; and otherwise any by-age value of 1.",
    )


class SampledSettings(Settings):
    at_age: str | None = Field(None, description="A table of numbers by year and age, wide or long.")
    sample_size: Positive | str | None = Field(
        None, description="Needed with ages: each year's effective size, as a number or a column."
    )
    fish_weight: Table | None = Field(None, description="By default the stock's.")


class DiscardSettings(SampledSettings):
    passed_to = (Discards,)

    released: Table = Field(description="The share of the fish caught that are released.")
    mortality: Share = Field(description="The share of those that die.")
    total: str | None = Field(None, description="The column of the mass that dies.")
    cv: Positive | str | None = Field(None, description="Of that: a number or a column.")


@with_arguments_of(Fleet, "ages")
class FleetSettings(SampledSettings):
    catch: Names = Field(description="The column of its landings, or several to be summed.")
    cv: Positive | str | None = Field(None, description="Of those: a number or a column.")
    selectivity: SelectivitySettings = Field(SelectivitySettings(), description="By default a logistic.")
    blocks: list[int] = Field([], description="The years from which selectivity is estimated anew.")
    discards: DiscardSettings | None = None


@with_arguments_of(Index, "month", "in_mass", "ages")
class IndexSettings(SampledSettings):
    column: str | None = Field(None, description="By default, the index's name.")
    selectivity: SelectivitySettings | str = Field(description="Its own, or the name of a fleet to follow.")
    extra_sd: bool | None = Field(
        None, description="Estimate an extra SD. By default, if no error is stated for it."
    )


class DataSettings(ErrorSettings):
    asap: str | None = Field(None, description="An ASAP3 input file, in place of all the other settings.")
    file: Names | None = Field(
        None, description="The table of catches and indices, or several joined by year."
    )
    fleets: dict[str, FleetSettings] = Field(default_factory=dict, description="By their names.")
    indices: dict[str, IndexSettings] = Field(default_factory=dict, description="By their names.")


class OperatingSettings(ProjectionSettings):
    passed_to = (operating_model,)


def reference_of(form: ModelSettings, estimates: Estimates) -> Reference:
    return form.reference or usual_reference(estimates)


class Tables:
    """Reads a case's plain tables as `Data`."""

    def __init__(self, case: CaseFile, biology: BiologySettings, source: DataSettings) -> None:
        if not (source.file and source.fleets and source.indices):
            raise InputError("[data] needs `asap`, an ASAP3 file; or else `file`, `fleets` and `indices`.")
        self.case, self.biology, self.source = case, biology, source
        self.tables = tables = yearly_tables(case, source.file)
        self.columns = {name: index.column or name for name, index in source.indices.items()}
        with located(tables.path):
            self.histories = {
                name: catch_history(tables, fleet.catch) for name, fleet in source.fleets.items()
            }
            self.rows = np.any([history.rows for history in self.histories.values()], 0)
            self.years = checked_years(tables.years[self.rows])
            index_rows(tables, self.years, list(self.columns.values()), years_after=0)
        self.errors = log_errors(tables, source, self.columns)

    def data(self) -> Data:
        biology, source = self.biology, self.source
        is_aged = any(part.at_age for part in (*source.fleets.values(), *source.indices.values()))
        deviates = is_aged if biology.recruitment_deviations is None else biology.recruitment_deviations
        is_unfished = not is_aged if biology.unfished_start is None else biology.unfished_start
        return Data(
            self.years,
            biology.ages,
            M=self._table(biology.M),
            maturity=self._table(biology.maturity),
            weight=self._table(biology.weight),
            fleets=[self._fleet(name, fleet) for name, fleet in source.fleets.items()],
            indices=[self._index(name, index) for name, index in source.indices.items()],
            recruitment=Recruitment(
                steepness=Estimated(biology.steepness, phase=0),
                deviations=Estimated(phase=3 if deviates else 0, weight=1.0, cv=biology.recruitment_cv),
            ),
            first_year=None if is_unfished else FirstYear(),
            **biology.model_dump(include={"spawning_time", "fbar_ages"}, exclude_none=True),
        )

    def _fleet(self, name: str, fleet: FleetSettings) -> Fleet:
        history, catch = self.histories[name], np.zeros(len(self.years))
        catch[history.rows[self.rows]] = history.catch
        if len(history.years) < len(self.years):
            self.case.notices.append(
                f"{name} has catches from {history.years[0]} to {history.years[-1]}, and none in other years."
            )
        discards = None
        if given := fleet.discards:
            total = None if given.total is None else self._yearly(given.total)
            discards = Discards(
                self._table(given.released), given.mortality, total, **self._options(given, given.cv)
            )
        firsts = [int(self.years[0]), *fleet.blocks]
        selectivity = {
            year: _selectivity(fleet.selectivity, is_informed=bool(fleet.at_age)) for year in firsts
        }
        options = self._options(fleet, fleet.cv) | fleet.arguments()
        return Fleet(name, catch, selectivity, discards=discards, F_steps=Estimated(), **options)

    def _index(self, name: str, index: IndexSettings) -> Index:
        with located(self.tables.path):
            values = checked_index(
                self.columns[name], self.tables.numbers(self.columns[name])[self.rows], self.years
            )
        sd = self.errors[name][self.rows] if name in self.errors else np.zeros(len(values))
        extra_sd = name not in self.errors if index.extra_sd is None else index.extra_sd
        if not extra_sd and not (sd > 0).all():
            raise InputError(
                f"'{name}' needs errors above 0 under data.cv, data.se or data.log_se; or extra_sd = true."
            )
        own = index.selectivity
        return Index(
            name,
            values,
            own if isinstance(own, str) else _selectivity(own, is_informed=bool(index.at_age)),
            cv=np.sqrt(np.expm1(sd**2)),
            extra_sd=extra_sd,
            **self._options(index, None),
            **index.arguments(),
        )

    def _options(self, given: SampledSettings, cv: float | str | None) -> Options:
        """Those keyword arguments of a fleet, its discards or an index that have been given."""
        found = {
            "cv": None if cv is None else self._yearly(cv),
            "at_age": None if given.at_age is None else self._by_year_and_age(given.at_age, is_a_sample=True),
            "sample_size": None
            if given.sample_size is None
            else np.nan_to_num(self._yearly(given.sample_size)),
            "fish_weight": None if given.fish_weight is None else self._table(given.fish_weight),
        }
        if given.at_age and given.sample_size is None:
            raise InputError(f"The ages in {given.at_age} need a sample_size: a number, or a column's name.")
        return {name: value for name, value in found.items() if value is not None}

    def _yearly(self, given: float | str) -> np.ndarray:
        return self.tables.numbers(given)[self.rows] if isinstance(given, str) else np.asarray(given)

    def _table(self, given: Table) -> np.ndarray:
        return (
            self._by_year_and_age(given, is_a_sample=False) if isinstance(given, str) else np.asarray(given)
        )

    def _by_year_and_age(self, name: str, is_a_sample: bool) -> np.ndarray:
        """A sample may lack years and ages, and its fish beyond the last age go in the plus group."""
        table, ages = self.case.table(name), self.biology.ages
        years, classes, numbers = compositions_in(table, blanks_are_zero=is_a_sample, measure=AGE)
        if (classes % 1).any() or classes[0] < 1:
            raise InputError(
                f"{table.path}: its ages must be whole numbers from 1. If yours start at 0, add 1 to each."
            )
        if is_a_sample and (strays := np.setdiff1d(years, self.years)).size:
            raise InputError(
                f"{table.path}: has ages for {strays[0]:.0f}, a year with no catch. Give its catch."
            )
        if not is_a_sample and (
            not np.isin(self.years, years).all() or classes.tolist() != list(range(1, ages + 1))
        ):
            raise InputError(
                f"{table.path}: needs every year from {self.years[0]} to {self.years[-1]}, and every age "
                f"from 1 to {ages}."
            )
        return (
            (self.years[:, None] == years) @ numbers @ np.eye(ages)[np.minimum(classes, ages).astype(int) - 1]
        )


def _selectivity(given: SelectivitySettings, is_informed: bool) -> Selectivity:
    """It `is_informed` if there are compositions to estimate it from."""
    if given.start is None and (given.form == "by-age" or not is_informed):
        raise InputError(f"This {given.form} selectivity needs `start`: its values, or their first guesses.")
    fixed = np.asarray(not is_informed or (given.form == "by-age" and np.asarray(given.start) == 1))
    return Selectivity(
        given.form, Estimated(given.start, np.where(fixed if given.fixed is None else given.fixed, 0, 2))
    )
