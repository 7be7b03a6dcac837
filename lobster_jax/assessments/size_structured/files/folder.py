"""A folder of tidy tables, read as one assessment."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from ....core.errors import InputError, require_known
from ....core.storage import PathLike
from ....io.tables import Table, open_table
from ..data import Data, Dynamics, ExactCatches, Inputs, ReferenceSettings, Stock
from ..settings import ModelSettings
from .observations import Observations, Series, read_increments, read_recaptures, read_series
from .parameters import ParameterTable
from .rows import Rows
from .structure import Calendar, Tables, growth_keys, read_calendar, read_dynamics, read_growth

OF_THE_STOCK = ("sizes", "steps", "groups", "weights", "fishing")
# Each table, and a column that it must have.
TABLES = {
    "settings": "name",
    "sizes": "size",
    "steps": "year",
    "groups": "group",
    "weights": "weight",
    "growth_matrix": "probability",
    "fishing": "fleet",
    "curves": "curve",
    "series": "series",
    "catch": "value",
    "indices": "value",
    "compositions": "year",
    "tags": "release_size",
    "parameters": "name",
}
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")


def files_in(folder: Path) -> dict[str, Path]:
    """By table. A file's name may be in any letter case."""
    found: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        if (name := path.stem.casefold()) in TABLES and path.suffix.casefold() in SUFFIXES:
            if name in found:
                raise InputError(f"{folder}: has both {found[name].name} and {path.name}. Remove one.")
            found[name] = path
    return found


def read(folder: PathLike, **settings: object) -> Inputs:
    """Read and check the tidy tables in a folder. Give the result to `model`, and its `data` to `lj.fit`.

    Args:
        folder: It holds catch.csv, parameters.csv and the rest.
        settings: Any that are to replace those in settings.csv, such as `tags_only=True`.
    """
    return read_folder(Path(folder), lambda path, column: open_table(path, known_column=column), settings)


def read_folder(
    folder: Path, open_file: Callable[[Path, str], Table], changes: Mapping[str, object]
) -> Inputs:
    if not folder.is_dir():
        raise InputError(f"{folder}: is not a folder. Name the one that holds the tables.")
    tables = {name: Rows(open_file(path, TABLES[name])) for name, path in files_in(folder).items()}
    settings = _settings(tables.get("settings"), changes)
    needed = ["series", "parameters", *(["tags"] if settings.tags_only else OF_THE_STOCK)]
    for name in (*needed, *(["growth_matrix", "sizes"] if settings.growth == "matrix" else ())):
        if name not in tables:
            raise InputError(f"{folder}: has no {name}.csv. Add it.")
    return _assembled(tables, settings)


def _settings(rows: Rows | None, changes: Mapping[str, object]) -> ModelSettings:
    spelling, values = {name.casefold(): name for name in ModelSettings.model_fields}, dict[str, object]()
    if rows is not None:
        names = [spelling[name] for name in rows.names("name", spelling)]
        rows.require_unique("name", names)
        values = {
            name: value for name, value in zip(names, rows.names("value", default=""), strict=True) if value
        }
    require_known(changes, ModelSettings.model_fields, "setting")
    try:
        return ModelSettings.model_validate(values | dict(changes), strict=False)
    except ValidationError as error:
        fault = error.errors()[0]
    name, remedy = str(fault["loc"][0]), fault["msg"].replace("Input should", "It should")
    if rows is not None and name not in changes:
        rows.refuse(names.index(name), "value", f"is no value for {name}. {remedy}.")
    raise InputError(f"The setting {name} is {fault['input']!r}. {remedy}.")


def _assembled(tables: Tables, settings: ModelSettings) -> Inputs:
    asked, stock, dynamics = ParameterTable(tables["parameters"]), None, None
    keys = (
        tables["tags"].names("growth", default="all") if settings.tags_only else growth_keys(tables["groups"])
    )
    growth = read_growth(tables, settings, list(dict.fromkeys(keys)), asked)
    if not settings.tags_only:
        calendar = read_calendar(tables["steps"], settings.spawning_season)
        dynamics = read_dynamics(tables, settings, calendar, growth, asked)
    every = read_series(tables, dynamics.fleets if dynamics else None)
    if dynamics:
        observations = Observations(dynamics, calendar, growth.edges, asked)
        exact = observations.exact([series for series in every if series.likelihood == "exact"])
        totals = [observations.totals(own, exact) for own in every if own.likelihood.startswith("lognormal")]
        sizes = [term for own in every if own.table == "compositions" for term in observations.sizes(own)]
        reference = _reference(settings, dynamics, calendar, exact, every)
        stock = Stock(dynamics, exact, observations.records(), tuple(totals), tuple(sizes), reference)
    tags = [
        read_recaptures(own, growth, dynamics)
        if own.likelihood == "classes"
        else read_increments(own, growth, asked)
        for own in every
        if own.table == "tags"
    ]
    places, parameters, labels = asked.finished(may_be_unused=settings.tags_only)
    return Inputs(Data(places, growth, tuple(tags), stock), parameters, labels)


def _reference(
    settings: ModelSettings, dynamics: Dynamics, calendar: Calendar, exact: ExactCatches, every: list[Series]
) -> ReferenceSettings:
    years, with_catch = dynamics.years, [series.fleet for series in every if series.table == "catch"]
    names = settings.directed_fleet.casefold().split() if settings.directed_fleet else with_catch[:1]
    require_known(names, dynamics.fleets, "fleet to be the directed_fleet called")
    directed, is_fished = [dynamics.fleets.index(name) for name in names], dynamics.steps.has_F.copy()
    is_fished[:, list(exact.fleets)] = exact.values > 0
    first, last = settings.reference_first_year or years[0], settings.reference_last_year or years[-1]
    recent = settings.recent_first_year or years[-1]
    if not (years[0] <= first <= last <= years[-1] and recent in years):
        raise InputError(
            f"The reference years and the recent_first_year must be from {years[0]} to {years[-1]}, in order."
        )
    if settings.reference != "msy" and not 0 < (settings.target or 0) < (
        1 if "per" in settings.reference else np.inf
    ):
        raise InputError(
            f"The reference '{settings.reference}' needs a target, such as 1 for Fmsy / M or 0.35 for F35%."
        )
    in_season = calendar.season[dynamics.last_steps, None] == calendar.season
    fished_years = calendar.year[is_fished[:, directed].any(1) & in_season.any(0)]
    if not len(fished_years):
        raise InputError(
            "The directed_fleet never fishes, so there are no reference points. Name one with a catch."
        )
    is_recent, is_reference = (
        (recent <= calendar.year) & (calendar.year <= years[-1]),
        (first <= years) & (years <= last),
    )
    return ReferenceSettings(
        years=is_reference / is_reference.sum(),
        recent=in_season * is_recent / (years[-1] + 1 - recent),
        last_fished=1.0 * in_season * (calendar.year == fished_years[-1]),
        target=settings.target or 1.0,
        alpha=settings.rule_alpha,
        beta=settings.rule_beta,
        discard_mortality=settings.reference_discard_mortality,
        kind=settings.reference,
        directed=tuple(directed),
        ofl_as_in_gmacs=settings.ofl == "gmacs",
    )
