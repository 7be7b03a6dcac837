"""The settings of a case with `kind = "catch-at-length"`, and the `Data` that they describe."""

from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ...cases.case import CaseFile, located
from ...cases.schema import NotNegative, Positive, Settings, with_arguments_of
from ...cases.series import (
    ErrorSettings,
    SeriesSettings,
    catch_history,
    index_rows,
    log_errors,
    yearly_tables,
)
from ...cases.zeros import add_notices, closed_years, empty_classes, empty_samples, exact_years
from ...core.errors import InputError
from ...core.limits import MAX_CLASSES
from ...io.compositions import compositions_in
from ...stocks.settings import ProjectionSettings
from ..series import checked_catch, checked_index, checked_years
from .data import FISHERY, Compositions, Data, Fishery, Knots, LifeHistory, Recruitment, Survey
from .operating import operating_model


@with_arguments_of(LifeHistory)
class LifeSettings(Settings):
    plus_age: Annotated[int, Field(le=300)]


class ClassSettings(Settings):
    first: Positive = Field(description="The midpoint of the first length class.")
    last: Positive = Field(description="The midpoint of the last, which must be beyond Linf.")
    step: Positive = Field(1.0, description="The classes' width.")
    unit: str = Field("", description="For labels, such as cm.")


@with_arguments_of(Recruitment)
class RecruitmentSettings(Settings):
    pass


@with_arguments_of(Data, "status_year", "replacement_years")
class ModelSettings(Settings):
    kind: str
    life: LifeSettings
    lengths: ClassSettings = Field(description="The model's length classes.")
    recruitment: RecruitmentSettings = Field(RecruitmentSettings(), description="Its deviations.")


@with_arguments_of(Knots, "full_when_flat")
class KnotSettings(Settings):
    knots: list[float] = Field(description="The lengths at which selectivity is estimated.")
    flat_from: float | None = Field(None, description="A knot above which it is flat; by default the last.")
    dome: bool | None = Field(None, description="Let it fall above that, at an estimated exponential rate.")

    def curve(self) -> Knots:
        return Knots(np.asarray(self.knots), **self.model_dump(exclude={"knots"}, exclude_none=True))


@with_arguments_of(Compositions, "minus", "plus", "pool_minus", "likelihood", "weight", "sample_size")
class SampleSettings(Settings):
    file: str | None = Field(
        None, description="A table of numbers by year and length. With none, a warning says so."
    )


@with_arguments_of(Fishery, "blocks", "selects_by_mass")
class FisherySettings(Settings):
    selectivity: KnotSettings
    lengths: SampleSettings | None = Field(None, description="Its length compositions.")


@with_arguments_of(Survey, "extra_sd", "month", "counts_from")
class SurveySettings(Settings):
    index: str = Field(description="Its column.")
    sigma: NotNegative | str | None = Field(
        None,
        description="The SD of its logarithm: a number or a column. Or give data.cv, data.se or data.log_se.",
    )
    q: Positive | Literal["estimated"] = Field("estimated", description="Its catchability.")
    selectivity: KnotSettings | None = Field(None, description="By default it is flat.")
    lengths: SampleSettings | None = Field(None, description="Its length compositions.")


class DataSettings(SeriesSettings, ErrorSettings):
    first_year: int | None = Field(None, description="Leave out earlier data.")
    fishery: FisherySettings = Field(description="Its selectivity and lengths.")
    surveys: dict[str, SurveySettings] = Field(description="By name; at least one.")


class OperatingSettings(ProjectionSettings):
    passed_to = (operating_model,)


def read(case: CaseFile, form: ModelSettings, source: DataSettings) -> Data:
    tables = yearly_tables(case, source.file, first_year=source.first_year)
    columns = {name: survey.index for name, survey in source.surveys.items()}
    with located(tables.path):
        years, catch, rows = catch_history(tables, source.catch)
        years = checked_years(years)
        catch = checked_catch(source.catch if isinstance(source.catch, str) else "catch", catch, years)
        index_rows(tables, years, list(columns.values()), years_after=0)
        indices = {name: checked_index(c, tables.numbers(c)[rows], years) for name, c in columns.items()}
    add_notices(case.notices, closed_years("The catch", years, catch))
    errors = log_errors(tables, source, columns)

    def sigma(name: str, survey: SurveySettings) -> np.ndarray | float:
        if (survey.sigma is None) == (name not in errors):
            raise InputError(f"Survey '{name}' needs one of sigma, data.cv, data.se and data.log_se.")
        if survey.sigma is None:
            return errors[name][rows]
        if not isinstance(survey.sigma, str):
            return survey.sigma
        stated = np.where(np.isnan(indices[name]), np.nan, tables.numbers(survey.sigma)[rows])
        add_notices(case.notices, exact_years(f"The error under '{survey.sigma}'", years, stated))
        return stated

    surveys = {
        name: Survey(
            indices[name],
            sigma(name, survey),
            q=None if survey.q == "estimated" else float(survey.q),
            selectivity=survey.selectivity.curve() if survey.selectivity else None,
            compositions=_compositions(case, source, survey.lengths, years),
            **survey.arguments(),
        )
        for name, survey in source.surveys.items()
    }
    fishery, classes = source.fishery, form.lengths
    if (classes.last - classes.first) / classes.step > MAX_CLASSES:
        raise InputError(f"model.lengths gives over the limit of {MAX_CLASSES} classes. Widen the step.")
    samples = _compositions(case, source, fishery.lengths, years)
    data = Data(
        years,
        catch,
        lengths=np.arange(classes.first, classes.last + classes.step / 2, classes.step),
        life=LifeHistory(**form.life.given()),
        fishery=Fishery(fishery.selectivity.curve(), samples, **fishery.arguments()),
        surveys=surveys,
        recruitment=Recruitment(**form.recruitment.given()),
        **form.arguments(),
    )
    for name, given in {FISHERY: samples, **{n: s.compositions for n, s in surveys.items()}}.items():
        if given is not None:
            add_notices(case.notices, _zeros_in_lengths(name, given, data))
    return data


def _compositions(
    case: CaseFile, source: DataSettings, settings: SampleSettings | None, years: np.ndarray
) -> Compositions | None:
    if settings is None or settings.file is None:
        return None
    table = case.table(settings.file)
    found = compositions_in(table)
    wanted = found.years[found.years >= (source.first_year or -np.inf)]
    if (strays := np.setdiff1d(wanted, years)).size:
        raise InputError(
            f"{table.path}: has lengths for {strays[0]:.0f}, a year with no catch. Correct the year, or "
            "give its catch."
        )
    return Compositions(*found, **settings.arguments())


def _zeros_in_lengths(name: str, given: Compositions, data: Data) -> Sequence[str]:
    """A closed fishery has no fish to measure, so its empty rows need no word."""
    gear, what = data.gears[name], f"The lengths of the {name}"
    if gear.proportions is None or not gear.fits_lengths:
        return []
    is_empty = np.isin(data.years, given.years) & np.isnan(gear.proportions[:, 0])
    if name == FISHERY:
        is_empty &= data.catch > 0
    pooled = what if given.pool_minus else f"{what}, from the minus group up,"
    gaps = empty_classes(what, data.years, gear.proportions) if gear.likelihood == "punt-kennedy" else []
    return [*empty_samples(pooled, data.years[is_empty]), *gaps]
