"""The settings of a case with `kind = "spatial"`, and the `Data` that they describe."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from ...cases.case import CaseFile, located
from ...cases.schema import Count, NotNegative, Numbers, Positive, Settings, Span, with_arguments_of
from ...cases.series import Names, catch_history, index_rows, listed, yearly_tables
from ...cases.zeros import Caution, add_notices, closed_years, empty_classes, empty_samples, pauses
from ...core.errors import InputError, require_known
from ...core.formatting import year_spans
from ...io.cells import key
from ...io.compositions import compositions_in
from ...io.tables import Table
from ...stocks.settings import Future
from ..series import checked_catch, checked_index, checked_years
from .data import SEXES, Data, Growth, GrowthPriors, Recruitment
from .operating import operating_model
from .samples import Samples
from .selectivity import Dome, Form, Logistic, Olrac

FORMS: dict[str, type[Form]] = {"logistic": Logistic, "olrac": Olrac, "dome": Dome}


@with_arguments_of(Growth)
class GrowthSettings(Settings):
    dg_area: dict[str, float] | list[float] = Field(
        {}, description="What is added to g75: by area, or a list for all the areas. By default 0."
    )
    plus_age: Annotated[int, Field(ge=2, le=300)]


@with_arguments_of(GrowthPriors)
class PriorSettings(Settings):
    cv: Positive | None = None
    mean: list[float] | None = None
    covariance: list[list[float]] | None = None
    weight: NotNegative | None = None


@with_arguments_of(Recruitment)
class RecruitmentSettings(Settings):
    pass


@with_arguments_of(Olrac)
class SelectivitySettings(Settings):
    passed_to = (Logistic,)

    form: Literal["logistic", "olrac", "dome"] = Field(
        default="logistic", description="The shape of the curve."
    )
    yearly: Span | None = Field(
        default=None,
        description="The first and last years that each have their own deviations, in place of `periods`.",
    )
    sigma: Numbers | None = None
    normalise: list[float] | list[Annotated[list[float], Field(min_length=2, max_length=2)]] | None = None
    mixed: list[str] | None = None


class EdgeSettings(Settings):
    first: NotNegative = Field(description="The lowest edge, in mm.")
    last: float = Field(gt=0, le=1000, description="The highest.")
    step: float = Field(ge=0.5, description="The classes' width.")


@with_arguments_of(Data, "status_year", "likelihood")
class ModelSettings(Settings):
    kind: str
    edges: EdgeSettings
    growth: GrowthSettings
    growth_priors: PriorSettings = PriorSettings()
    recruitment: RecruitmentSettings
    selectivity: SelectivitySettings = Field(
        SelectivitySettings(), description="Its form, and how it varies in time."
    )
    saturation: Annotated[float, Field(gt=0, lt=1)] | None = None


class DataSettings(Settings):
    file: Names = Field(description="The table of catches and CPUE, or several that are joined by year.")
    areas: Annotated[list[str], Field(min_length=1, description="Their names.")]
    catch: dict[str, Names] = Field({}, description="By area, its column or columns; by default catch_AREA.")
    cpue: dict[str, str] = Field({}, description="By area, its column; by default cpue_AREA.")
    lengths: str | None = Field(
        None, description="A table of year, area, sex, length (a lower edge) and numbers."
    )
    packs: str | None = Field(None, description="A table of year and a column for each category of weight.")
    last_year: int | None = Field(None, description="Leave out later data.")
    weights: dict[str, NotNegative] = Field(
        {}, description="Multipliers of the log-likelihood: by term, or for all of `cpue` or `lengths`."
    )
    leave_out: dict[str, list[int]] = Field({}, description="Years to drop, named in the same way.")


class OperatingSettings(Future):
    passed_to = (operating_model,)

    tac: NotNegative | None = None
    base_year: int | None = None
    last_year: int | None = None
    stochastic: bool | None = None
    draws: Count | None = None


def cpue_columns(source: DataSettings) -> dict[str, str]:
    return {area: source.cpue.get(area, f"cpue_{area}") for area in source.areas}


def read(case: CaseFile, form: ModelSettings, source: DataSettings) -> Data:
    require_known([*source.catch, *source.cpue], source.areas, "area")
    tables = yearly_tables(case, source.file, last_year=source.last_year)
    all_years = yearly_tables(case, source.file).years
    terms = [f"{kind}_{area}" for kind in ("cpue", "lengths") for area in source.areas]
    if source.packs:
        terms.append("packs")
    require_known([*source.weights, *source.leave_out], ["cpue", "lengths", *terms], "data set")
    for name, left_out in source.leave_out.items():
        if (strays := np.setdiff1d(left_out, all_years)).size:
            raise InputError(
                f"data.leave_out.{name} has {strays[0]}, which is not a year of the data. Correct it."
            )

    with located(tables.path):
        histories = {
            area: catch_history(tables, source.catch.get(area, f"catch_{area}")) for area in source.areas
        }
        rows = np.any([history.rows for history in histories.values()], 0)
        years, catch, cpue = checked_years(tables.years[rows]), {}, {}
        index_rows(tables, years, list(cpue_columns(source).values()), years_after=0)
        for area, column in cpue_columns(source).items():
            taken = np.full(len(years), np.nan)
            taken[histories[area].rows[rows]] = histories[area].catch
            catch[area] = checked_catch(
                " + ".join(listed(source.catch.get(area, f"catch_{area}"))), taken, years
            )
            index = checked_index(column, tables.numbers(column)[rows], years)
            cpue[area] = np.where(np.isin(years, _left_out(source, f"cpue_{area}")), np.nan, index)

    lengths = _lengths(case.table(source.lengths), source, all_years) if source.lengths else {}
    weights = {
        term: source.weights.get(term, source.weights.get(term.split("_")[0], 1.0))
        for term in terms
        if not term.startswith("lengths_") or term.removeprefix("lengths_") in lengths
    }
    growth = form.growth.given()
    if isinstance(form.growth.dg_area, list):
        if len(form.growth.dg_area) != len(source.areas):
            raise InputError(f"model.growth.dg_area needs a value for each of the {len(source.areas)} areas.")
        growth["dg_area"] = dict(zip(source.areas, form.growth.dg_area, strict=True))
    packs = _samples(case.table(source.packs), "packs", source, all_years) if source.packs else None
    data = Data(
        years,
        catch,
        cpue,
        lengths,
        edges=np.arange(form.edges.first, form.edges.last + form.edges.step / 2, form.edges.step),
        growth=Growth(**growth),
        recruitment=Recruitment(**form.recruitment.given()),
        selectivity=_selectivity(form.selectivity),
        growth_priors=GrowthPriors(**form.growth_priors.given()),
        packs=packs,
        weights=weights,
        saturation=form.saturation,
        **form.arguments(),
    )
    total = data.catch.sum(1)
    add_notices(case.notices, closed_years("The catch of every area", years, total))
    for area, taken in catch.items():
        add_notices(case.notices, pauses(f"The catch in {area}", years[total > 0], taken[total > 0]))
        if area in lengths:
            add_notices(
                case.notices, _zeros(f"The lengths in {area}", f"lengths_{area}", lengths[area], taken, data)
            )
    if packs is not None:
        add_notices(case.notices, _zeros("The packs", "packs", [packs], total, data))
    return data


def _zeros(what: str, term: str, parts: list[Samples], catch: np.ndarray, data: Data) -> list[str]:
    """What is made of the zeros in a data set that is fitted. Where nothing was caught, none is in doubt."""
    if not data.weights[term]:
        return []
    proportions, found = data.compositions[term].proportions, list[str]()
    is_sampled = ~np.isnan(proportions[:, 0])
    is_listed = np.any([np.isin(data.years, part.years) for part in parts], 0)
    found += empty_samples(what, data.years[is_listed & ~is_sampled & (catch > 0)])
    for sex, part in zip(SEXES, parts, strict=False):
        empty = np.asarray(part.years)[~np.any(part.numbers, 1)]
        if (alone := np.intersect1d(empty, data.years[is_sampled])).size:
            found.append(
                Caution(
                    f"{what} are all 0 for {sex}s in {year_spans(alone)}, which is read as none caught. If "
                    "they were not measured, put those years under data.leave_out."
                )
            )
    if data.likelihood == "punt-kennedy":
        found += empty_classes(what, data.years, proportions)
    return found


def _left_out(source: DataSettings, term: str) -> list[int]:
    return [year for name in {term, term.split("_")[0]} for year in source.leave_out.get(name, ())]


def _lengths(table: Table, source: DataSettings, years: np.ndarray) -> dict[str, list[Samples]]:
    """By area, those of males and of females."""
    sampled = set(map(key, table.text("area")))
    with located(table.path):
        require_known(sampled, map(key, source.areas), "area")
        require_known([sex.casefold() for sex in table.text("sex")], SEXES, "sex")
    return {
        area: [_samples(table.where(area=area, sex=sex), f"lengths_{area}", source, years) for sex in SEXES]
        for area in source.areas
        if key(area) in sampled
    }


def _samples(table: Table, term: str, source: DataSettings, all_years: np.ndarray) -> Samples:
    if not table.rows:
        raise InputError(
            f"{table.path}: has only one sex for {term}. Give both, with 0 where none were caught."
        )
    years, classes, numbers = compositions_in(table, label="lower")
    if (strays := np.setdiff1d(years, all_years)).size:
        raise InputError(
            f"{table.path}: has a sample for {strays[0]:.0f}, a year with no catch. Correct the year, or "
            "give its catch."
        )
    if term != "packs" and len(classes) > 2 and np.ptp(np.diff(classes)) > 1e-6:
        raise InputError(
            f"{table.path}: the classes of {term} are unevenly spaced. Add a row with 0 for each empty class."
        )
    kept = ~np.isin(years, _left_out(source, term))
    return Samples(years[kept], classes, numbers[kept])


def _selectivity(settings: SelectivitySettings) -> Form:
    form, options = FORMS[settings.form], settings.model_dump(exclude_none=True, exclude={"form", "yearly"})
    if settings.yearly:
        if options.get("periods") or settings.yearly[0] > settings.yearly[1]:
            raise InputError("Give selectivity either periods or yearly = [first, last], in that order.")
        options["periods"] = range(settings.yearly[0], settings.yearly[1] + 2)
    require_known(options, form.__dataclass_fields__, f"setting of {settings.form} selectivity called")
    return form(**options)
