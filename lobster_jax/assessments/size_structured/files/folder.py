"""A folder of tidy tables, read as one assessment."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
from pydantic import ValidationError

from ....core.errors import InputError, require_known
from ....core.progress import say
from ....core.storage import PathLike
from ....io.cells import key
from ....io.tables import Table, open_table
from ..data import Data, Dynamics, ExactCatches, Inputs, ReferenceSettings, Stock
from ..settings import ModelSettings
from .defaults import Defaults
from .observations import Observations, Series, read_increments, read_recaptures, read_series
from .parameters import ParameterTable
from .structure import Calendar, growth_keys, read_calendar, read_dynamics, read_growth
from .tables import Tables, are_only_tags, open_tables

FOR_CRABS = ("target", "rule_alpha", "rule_beta", "reference_discard_mortality", "ofl")


def read(folder: PathLike, **settings: object) -> Inputs:
    """Read and check the tidy tables in a folder. Give the result to `model`, and its `data` to `lj.fit`.

    Args:
        folder: It holds catch.csv, compositions.csv and the rest.
        settings: Any that are to replace those in settings.csv, such as `tags_only=True`. The tables that
            are left out are made from `biology`, a dict like [model.biology].
    """
    notices: list[str] = []

    def open_file(path: Path, known_column: str) -> Table:
        return replace(open_table(path, known_column=known_column), notices=notices)

    inputs = read_tables(open_tables(Path(folder), open_file), settings, notices)
    for notice in notices:
        say(notice)
    return inputs


def read_tables(given: Tables, changes: Mapping[str, object], notices: list[str]) -> Inputs:
    """Whatever is assumed in place of a table is added to `notices`."""
    settings = settings_of(given, changes)
    if settings.tags_only and "tags" not in given:
        raise InputError("tags_only is set, but there is no tags.csv. Add it.")
    if (settings.growth == "matrix") != ("growth_matrix" in given):
        raise InputError('growth = "matrix" and growth_matrix.csv go together. Give both, or neither.')
    defaults = Defaults(given, settings, notices)
    for name in sorted(settings.biology.model_fields_set - defaults.used):
        if name.startswith("growth") or not settings.tags_only:
            raise InputError(
                f"biology.{name} would have no effect: a table in the folder replaces it, or this stock has "
                "no use for it. Remove it."
            )
    inputs = _assembled(defaults.tables, settings)
    if inputs.data.stock:
        _refuse_idle_settings(settings, inputs.data.stock)
    return inputs


def settings_of(tables: Tables, changes: Mapping[str, object]) -> ModelSettings:
    """Those that the tables imply, then those in settings.csv, and then the `changes`."""
    values: dict[str, object] = {"tags_only": are_only_tags(tables)}
    if "growth_matrix" in tables:
        values["growth"] = "matrix"
    spelling, rows = {name.casefold(): name for name in ModelSettings.model_fields}, tables.get("settings")
    if rows is not None:
        names, cells = [spelling[name] for name in rows.names("name", spelling)], rows.words("value")
        rows.require_unique("name", names)
        if not rows.has("value"):
            rows.refuse_table("has no column 'value'. Head the settings' values so.")
        values |= {name: " ".join(words) for name, words in zip(names, cells, strict=True) if words}
    require_known(changes, ModelSettings.model_fields, "setting")
    try:
        return ModelSettings.model_validate(values | dict(changes), strict=False)
    except ValidationError as error:
        fault = error.errors()[0]
    name, remedy = str(fault["loc"][0]), fault["msg"].replace("Input should", "It should")
    if rows is not None and name not in changes:
        rows.refuse(names.index(name), "value", f"is no value for {name}. {remedy}.")
    place = ".".join(map(str, fault["loc"][: 2 if name == "biology" else 1]))
    raise InputError(f"The setting {place} is {fault['input']!r}. {remedy}.")


def _refuse_idle_settings(settings: ModelSettings, stock: Stock) -> None:
    """A setting that is left at its default is passed, as it says nothing."""
    dynamics = stock.dynamics
    is_idle_because = [
        (FOR_CRABS, settings.reference == "msy", 'the reference is "msy"'),
        (("growth_low_size", "growth_high_size"), settings.growth != "schnute", 'growth is not "schnute"'),
        (("recruit_classes",), settings.recruit_sizes == "first_class", "recruits enter the first class"),
        (("log_F_penalty",), not dynamics.steps.has_F.any(), "no log_F is a parameter"),
        (("recent_first_year",), len(dynamics.fleets) == 1, "there is no other fleet"),
    ]
    for names, is_idle, reason in is_idle_because:
        for name in names:
            if is_idle and getattr(settings, name) != ModelSettings.model_fields[name].default:
                raise InputError(f"The setting {name} would have no effect, since {reason}. Remove it.")


def _assembled(tables: Tables, settings: ModelSettings) -> Inputs:
    asked, stock, dynamics = ParameterTable(tables["parameters"]), None, None
    if settings.tags_only:
        keys = tables["tags"].distinct("growth") or ["all"]
    else:
        keys = list(dict.fromkeys(growth_keys(tables["groups"])))
    growth = read_growth(tables, settings, keys, asked)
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
    places, parameters, labels = asked.finished(
        may_be_unused=settings.tags_only and not are_only_tags(tables)
    )
    return Inputs(Data(places, growth, tuple(tags), stock), parameters, labels)


def _reference(
    settings: ModelSettings, dynamics: Dynamics, calendar: Calendar, exact: ExactCatches, every: list[Series]
) -> ReferenceSettings:
    years, names = dynamics.years, sorted({series.fleet for series in every if series.table == "catch"})
    if settings.directed_fleet:
        names = list(dict.fromkeys(map(key, settings.directed_fleet.split())))
    elif len(names) > 1:
        raise InputError(f"{', '.join(names)} all have a catch. Name those under the TAC as directed_fleet.")
    require_known(names, dynamics.fleets, "fleet to be the directed_fleet called")
    directed, is_fished = [dynamics.fleets.index(name) for name in names], dynamics.steps.has_F.copy()
    is_fished[:, list(exact.fleets)] = exact.values > 0
    first, last = settings.reference_first_year or years[0], settings.reference_last_year or years[-1]
    recent = settings.recent_first_year or years[-1]
    if not (years[0] <= first <= last <= years[-1] and recent in years):
        raise InputError(
            f"The reference years and the recent_first_year must be from {years[0]} to {years[-1]}, in order."
        )
    highest_target = 1 if settings.reference == "spawners_per_recruit" else np.inf
    if settings.reference != "msy" and not 0 < (settings.target or 0) < highest_target:
        raise InputError(
            f"The reference '{settings.reference}' needs a target, such as 1 for Fmsy / M or 0.35 for F35%."
        )
    in_season = calendar.season[dynamics.last_steps, None] == calendar.season
    fished_years = calendar.year[is_fished[:, directed].any(1) & in_season.any(0)]
    if not len(fished_years):
        raise InputError(
            "The directed_fleet never fishes, so there are no reference points. Name one with a catch."
        )
    is_recent = (recent <= calendar.year) & (calendar.year <= years[-1])
    is_reference = (first <= years) & (years <= last)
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
