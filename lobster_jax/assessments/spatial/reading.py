"""A spatial case's settings and tables, as `Data`."""

import numpy as np

from ...cases.case import CaseFile, located
from ...cases.series import catch_history, index_rows, listed, yearly_tables
from ...core.errors import InputError, require_known
from ...io.cells import key
from ...io.compositions import compositions_in
from ...io.tables import Table
from ..series import checked_catch, checked_index, checked_years
from .data import SEXES, Data, Growth, GrowthPriors, Recruitment, Samples
from .selectivity import Dome, Form, Logistic, Olrac
from .settings import DataSettings, ModelSettings, SelectivitySettings

FORMS: dict[str, type[Form]] = {"logistic": Logistic, "olrac": Olrac, "dome": Dome}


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
    return Data(
        years,
        catch,
        cpue,
        lengths,
        edges=np.arange(form.edges.first, form.edges.last + form.edges.step / 2, form.edges.step),
        growth=Growth(**growth),
        recruitment=Recruitment(**form.recruitment.given()),
        selectivity=_selectivity(form.selectivity),
        growth_priors=GrowthPriors(**form.growth_priors.given()),
        packs=_samples(case.table(source.packs), "packs", source, all_years) if source.packs else None,
        weights=weights,
        **form.model_dump(include={"saturation", "status_year", "likelihood"}, exclude_none=True),
    )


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
        if settings.periods or settings.yearly[0] > settings.yearly[1]:
            raise InputError("Give selectivity either periods or yearly = [first, last], in that order.")
        options["periods"] = range(settings.yearly[0], settings.yearly[1] + 2)
    require_known(options, form.__dataclass_fields__, f"setting of {settings.form} selectivity called")
    return form(**options)
