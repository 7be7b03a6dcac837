"""The tables of the stock's structure: sizes, growth, groups, steps, weights, curves and fishing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ....core.errors import InputError, suggest
from ....core.limits import MAX_YEARS
from ..data import Dynamics, Fishing, Growth, Steps
from ..growth import NEVER_SKIPS
from ..settings import ModelSettings
from .parameters import ParameterTable, element
from .rows import Rows
from .tables import Tables

MAX_CLASSES, MAX_STATES, MAX_CELLS = 200, 2000, 20_000_000  # A state is a class of a group. See `_fishing`.
CLASSES = "the lower edges in the table of sizes"
GROWTH_PARAMETERS = {
    "matrix": (),
    "linear": ("growth_a", "growth_b", "growth_sd"),
    "schnute": ("growth_low", "growth_ratio", "growth_shape", "growth_cv", "growth_min_sd"),
}
CURVE_PARAMETERS = {
    "free": ("value",),
    "logistic": ("x50", "scale"),
    "logistic_95": ("x50", "x95"),
    "dome": ("peak", "left", "right"),
}


class Calendar(NamedTuple):
    """The year and season of each step, and of the first step of the year after."""

    year: np.ndarray
    season: np.ndarray

    def steps_of(self, rows: Rows) -> np.ndarray:
        """Return each row's step. Its season may be left out if its year has only one."""
        year, season = rows.numbers("year"), rows.numbers("season", np.nan)
        is_split = np.isin(year, self.year[self.season > 1])
        rows.require(~(is_split & np.isnan(season)), "season", "is needed in a year of several. Fill it in.")
        season = np.nan_to_num(season, nan=1.0)
        matches = (year[:, None] == self.year) & (season[:, None] == self.season)
        fault = "with its season is not in the table of steps. Correct the row, or add that step."
        rows.require(matches.any(1), "year", fault)
        return matches.argmax(1)


def read_edges(sizes: Rows) -> np.ndarray:
    sizes = sizes.sorted_by("size")
    lower, upper = sizes.numbers("size", lowest=0), sizes.numbers("upper", lowest=0)
    if not 2 <= sizes.count <= MAX_CLASSES:
        sizes.refuse_table(f"has {sizes.count} classes. Give from 2 to {MAX_CLASSES}.")
    sizes.require(upper > lower, "upper", "is not above the size. Correct it.")
    sizes.require(
        np.append(np.isclose(upper[:-1], lower[1:]), True),
        "upper",
        "is not the next class's size. Make them meet.",
    )
    return np.append(lower, upper[-1])


def read_growth(
    tables: Tables, settings: ModelSettings, keys: Sequence[str], asked: ParameterTable
) -> Growth:
    edges, matrix = read_edges(tables["sizes"]) if "sizes" in tables else np.zeros(0), None
    if not settings.growth_low_size < settings.growth_high_size:
        raise InputError("growth_low_size must be below growth_high_size. Correct one of them.")
    asked.ask_by_key(GROWTH_PARAMETERS[settings.growth], keys)
    moults = [element(key) if asked.row_of("moult_50", element(key)) >= 0 else None for key in keys]
    if any(moults):
        asked.ask("moult_50", moults, default=NEVER_SKIPS)
        asked.ask("moult_cv", moults)
    if settings.growth == "matrix":
        if not len(edges):
            tables["growth_matrix"].refuse_table("needs the table of sizes. Add sizes.csv.")
        rows, matrix = tables["growth_matrix"], np.zeros((len(keys), len(edges) - 1, len(edges) - 1))
        names, probability = (
            rows.names("growth", keys, default=""),
            rows.numbers("probability", lowest=0, highest=1),
        )
        before, after = (rows.places(column, edges[:-1], CLASSES) for column in ("from_size", "to_size"))
        rows.require_unique("to_size", names, before, after)
        for row, name in enumerate(names):
            matrix[keys.index(name) if name else slice(None), before[row], after[row]] = probability[row]
        for key, size in np.argwhere(abs(matrix.sum(2) - 1) > 0.01):
            total = matrix[key, size].sum()
            rows.refuse_table(
                f"the chances for '{keys[key]}' from {edges[size]:g} add up to {total:g}. Make that 1."
            )
    return Growth(
        edges, matrix, settings.growth_low_size, settings.growth_high_size, settings.growth, tuple(keys)
    )


def read_calendar(steps: Rows, spawning_season: int) -> Calendar:
    steps = steps.sorted_by("year", "season")
    year, season = steps.table.years().astype(int), steps.numbers("season", 1.0)
    steps.require_unique("year", year, season)
    gap = np.diff(year, prepend=year[0] - 1)
    steps.require(gap <= 1, "year", "comes after a year with no steps. Give every year at least one.")
    follows = season == np.where(gap == 1, 1, np.roll(season, 1) + 1)
    steps.require(follows, "season", "is out of turn. Number each year's seasons from 1, with no gap.")
    has_spawning = np.isin(year, year[season == spawning_season])
    steps.require(has_spawning, "year", f"has no season {spawning_season}. Change the spawning_season.")
    return Calendar(np.append(year, year[-1] + 1), np.append(season, 1).astype(int))


def read_dynamics(
    tables: Tables, settings: ModelSettings, calendar: Calendar, growth: Growth, asked: ParameterTable
) -> Dynamics:
    rows, edges = tables["groups"], growth.edges
    groups, years = rows.names("group"), np.arange(calendar.year[0], calendar.year[-1])
    rows.require_unique("group", groups)
    if len(groups) * len(edges) > MAX_STATES:
        rows.refuse_table(f"its groups times the classes are over the limit of {MAX_STATES}. Use fewer.")
    later, recruited = rows.names("matures_into", groups, default=""), rows.names("recruits", default="")
    rows.require(np.array(later) != groups, "matures_into", "is the group itself. Leave it blank.")
    if not (keys := list(dict.fromkeys(filter(None, recruited)))):
        rows.refuse_table("no group gets recruits. Write a key, such as stock, under recruits.")
    is_filled = [bool(own) or group in later for group, own in zip(groups, recruited, strict=True)]
    rows.require(is_filled, "recruits", "is blank, and no group matures into this one. Give it recruits.")

    asked.ask_by_key(["M"], groups)
    if any(later):
        for name in ("mature_50", "mature_width"):
            asked.ask(
                name, [element(group) if into else None for group, into in zip(groups, later, strict=True)]
            )
    if settings.start == "free":
        wanted = [element(group, size=size) for group in groups for size in edges[:-1]]
        asked.ask("log_N", wanted, shape=(len(groups), -1))
    curves, shapes, is_scaled = _curves(tables.get("curves"), edges, asked)
    fleets, fishing, fishing_row = _fishing(tables["fishing"], calendar, groups, curves, len(edges), asked)
    for curve in set(curves) - {
        curves[place - 1] for place in (*fishing.selectivity, *fishing.retention) if place
    }:
        row = tables["curves"].names("curve").index(curve)
        tables["curves"].refuse(row, "curve", "is not in the table of fishing. Name it there, or remove it.")
    steps, durations = _steps(tables["steps"], settings, calendar, fleets, fishing_row, asked)
    weight, mature = _weights(tables["weights"], years, groups, edges)
    return Dynamics(
        years=years,
        steps=steps,
        durations=durations,
        growth_key=np.array([growth.keys.index(key) for key in growth_keys(rows)]),
        matures_into=1.0 * (np.array(later)[:, None] == groups),
        gets_recruits=1.0 * (np.array(recruited)[:, None] == keys),
        has_deviation=_recruitment(settings, years, keys, asked),
        weight=weight,
        mature=mature,
        fishing=fishing,
        is_scaled=is_scaled,
        log_F_penalty=settings.log_F_penalty,
        first_steps=tuple(np.flatnonzero(calendar.season == 1).tolist()),
        spawning_season=settings.spawning_season - 1,
        groups=tuple(groups),
        fleets=tuple(fleets),
        curves=tuple(curves),
        shapes=tuple(shapes),
        recruit_keys=tuple(keys),
        recruit_sizes=settings.recruit_sizes,
        recruit_classes=settings.recruit_classes or len(edges) - 1,
        first_recruits_are_median=settings.first_recruits == "median",
    )


def growth_keys(groups: Rows) -> list[str]:
    """By group. A blank one is the group's own name."""
    return [
        key or group
        for key, group in zip(groups.names("growth", default=""), groups.names("group"), strict=True)
    ]


def _recruitment(
    settings: ModelSettings, years: np.ndarray, keys: list[str], asked: ParameterTable
) -> np.ndarray:
    """Ask for recruitment's parameters, and return which years and keys have a deviation."""
    last = min(max([years[-1] + 1, *asked.years_of("recruit_deviation")]), years[0] + MAX_YEARS)
    wanted = [element(key, year) for year in range(years[0], last + 1) for key in keys]
    has_deviation = asked.ask("recruit_deviation", wanted, 0.0, (-1, len(keys)))
    asked.ask_by_key(["log_R"], keys)
    asked.ask_by_key(["recruit_sd"], keys, None if has_deviation.any() else 0.0)
    asked.ask_by_key(["recruit_rho"], keys, 0.0)
    if "first_log_R" in asked.names:
        asked.ask_by_key(["first_log_R"], keys)
    if settings.recruit_sizes != "first_class":
        asked.ask_by_key(["recruit_size_mean", "recruit_size_spread"], keys)
    return has_deviation


def _steps(
    rows: Rows,
    settings: ModelSettings,
    calendar: Calendar,
    fleets: list[str],
    fishing_row: np.ndarray,
    asked: ParameterTable,
) -> tuple[Steps, np.ndarray]:
    """With the distinct years of growth. The step after the data is like the last year's first."""
    rows = rows.sorted_by("year", "season")
    like = np.append(np.arange(rows.count), np.flatnonzero(calendar.season == 1)[-2])
    m_share, growth, recruit_share = (
        rows.numbers(name, lowest=0, highest=1) for name in ("m_share", "growth", "recruit_share")
    )
    year = calendar.year - calendar.year[0]
    for column, shares in (("m_share", m_share), ("recruit_share", recruit_share)):
        is_whole = abs(np.bincount(year[:-1], shares)[year[:-1]] - 1) < 0.02
        rows.require(is_whole, column, "is in a year whose shares do not add up to 1. Correct them.")
    if not growth.any():
        rows.refuse_table("has no growth in any step. Give each step's years of growth.")
    if settings.growth != "schnute":
        rows.require(
            growth % 1 == 0,
            "growth",
            f"is part of a year, which {settings.growth} growth cannot be. Give 0 or 1.",
        )
    blocks = np.array(rows.names("m_block", default=""))[like]
    has_change = asked.ask("log_M_change", [element(block) if block else None for block in blocks], 0.0)
    rows.require(
        (has_change | (blocks == ""))[:-1], "m_block", "has no log_M_change among the parameters. Add one."
    )
    wanted = [
        element(fleet, *when) if fishing_row[step, place].any() and step < rows.count else None
        for step, when in enumerate(zip(*calendar, strict=True))
        for place, fleet in enumerate(fleets)
    ]
    has_F = asked.ask("log_F", wanted, 0.0, (-1, len(fleets)))
    durations, duration = np.unique(growth[like], return_inverse=True)
    return Steps(year, m_share[like], duration, recruit_share[like], fishing_row, has_F), durations


def _weights(rows: Rows, years: np.ndarray, groups: list[str], edges: np.ndarray) -> np.ndarray:
    """Return the weights and the maturities. A row with a year or a group replaces one without."""
    names, year = rows.names("group", groups, default=""), rows.numbers("year", np.nan)
    size = rows.places("size", edges[:-1], CLASSES)
    rows.require_unique("size", names, year, size)
    values = np.column_stack([rows.numbers("weight", lowest=0), rows.numbers("mature", lowest=0, highest=1)])
    found, every_year = (
        np.full((len(years) + 1, len(groups), len(edges) - 1, 2), np.nan),
        np.append(years, years[-1] + 1),
    )
    for row in np.lexsort([np.array(names) != "", ~np.isnan(year)]):
        group = groups.index(names[row]) if names[row] else slice(None)
        found[(every_year == year[row]) | np.isnan(year[row]), group, size[row]] = values[row]
    found[-1] = np.where(np.isnan(found[-1]), found[-2], found[-1])
    for when, group, size in np.argwhere(np.isnan(found[..., 0])):
        rows.refuse_table(
            f"has no row for {groups[group]} of size {edges[size]:g} in {every_year[when]}. Add one."
        )
    return np.moveaxis(found, -1, 0)


def _curves(
    rows: Rows | None, edges: np.ndarray, asked: ParameterTable
) -> tuple[list[str], list[str], np.ndarray]:
    """Return their names, the shapes that they have, and whether each is scaled."""
    if rows is None:
        return [], [], np.zeros(0, bool)
    names, shapes = rows.names("curve"), rows.names("shape", CURVE_PARAMETERS)
    rows.require_unique("curve", names)
    order, used = sorted(range(rows.count), key=shapes.__getitem__), sorted(set(shapes))
    for shape in used:
        own, sizes = (
            [names[row] for row in order if shapes[row] == shape],
            edges[:-1] if shape == "free" else [None],
        )
        for name in CURVE_PARAMETERS[shape]:
            wanted = [element(curve, size=size) for curve in own for size in sizes]
            asked.ask(name, wanted, shape=(len(own), -1), called=f"{shape}.{name}")
    is_scaled = np.array(rows.names("scaled", ("0", "1"), default="0")) == "1"
    return [names[row] for row in order], used, is_scaled[order]


def _fishing(
    rows: Rows, calendar: Calendar, groups: list[str], curves: list[str], classes: int, asked: ParameterTable
) -> tuple[list[str], Fishing, np.ndarray]:
    """Return the fleets, the table with a first row that catches nothing, and each step's rows."""
    names, met = rows.names("fleet"), rows.names("group", groups, default="")
    fleets, season = list(dict.fromkeys(names)), rows.numbers("season", np.nan)
    if len(calendar.year) * len(fleets) * len(groups) * classes > MAX_CELLS:
        rows.refuse_table(
            f"steps times fleets, groups and classes are over the limit of {MAX_CELLS:,}. Use fewer."
        )
    rows.require(np.isnan(season) | np.isin(season, calendar.season), "season", "is in no year. Correct it.")
    first, last = rows.numbers("first_year", -np.inf), rows.numbers("last_year", np.inf)
    rows.require(first <= last, "last_year", "is before the first year. Correct one of them.")
    fishing_row = np.zeros((len(calendar.year), len(fleets), len(groups)), int)
    for row in range(rows.count):
        when = (first[row] <= calendar.year) & (calendar.year <= last[row])
        when &= (calendar.season == season[row]) | np.isnan(season[row])
        if not when.any():
            rows.table.notice(f"line {rows.table.lines[row]} covers none of the model's steps.")
        cells = (when, fleets.index(names[row]), groups.index(met[row]) if met[row] else slice(None))
        if earlier := fishing_row[cells].max(initial=0):
            line = rows.table.lines[earlier - 1]
            rows.refuse(
                row, "fleet", f"covers some of the same steps as line {line}. Keep their years apart."
            )
        fishing_row[cells] = row + 1
    a_year_before = fishing_row[np.flatnonzero(calendar.season == 1)[-2]]
    fishing_row[-1] = np.where(fishing_row[-1] > 0, fishing_row[-1], a_year_before)

    def curve_places(column: str) -> list[int]:
        return [curves.index(name) + 1 if name else 0 for name in rows.names(column, curves, default="")]

    columns = [
        curve_places("selectivity"),
        curve_places("retention"),
        _vulnerabilities(rows, asked),
        rows.numbers("kept", 1.0, lowest=0, highest=1),
        rows.numbers("legal_size", 0.0, lowest=0),
        rows.numbers("discard_mortality", 0.0, lowest=0, highest=1),
    ]
    with_first_row = (np.concatenate([np.zeros_like(np.asarray(x)[:1]), x]) for x in columns)
    fishing = Fishing._make(with_first_row)
    puts_back = ((fishing.kept < 1) | (fishing.legal_size > 0) | (fishing.retention > 0))[1:]
    for row in np.flatnonzero(puts_back & np.isnan(rows.numbers("discard_mortality", np.nan, 0, 1))).tolist():
        rows.table.notice(f"{names[row]} has a blank discard_mortality, so all that it puts back survive.")
    return fleets, fishing, fishing_row


def _vulnerabilities(rows: Rows, asked: ParameterTable) -> np.ndarray:
    """Each row takes the mean of the numbers and the named vulnerabilities in its cell."""
    parts = [words or ["1"] for words in rows.words("vulnerability")]
    keys = list(dict.fromkeys(part for own in parts for part in own if np.isnan(rows.number_in(part))))
    known = [own[0] for name, own in zip(asked.names, asked.elements, strict=True) if name == "vulnerability"]
    weights = np.zeros((rows.count, 1 + len(keys)))
    for row, own in enumerate(parts):
        for part in own:
            if part in keys and asked.row_of("vulnerability", element(part)) < 0:
                rows.refuse(row, "vulnerability", f"has no row among the parameters. {suggest(part, known)}")
            place, value = (1 + keys.index(part), 1.0) if part in keys else (0, rows.number_in(part))
            weights[row, place] += value / len(own)
    rows.require(weights[:, 0] >= 0, "vulnerability", "is negative. Give 0 or more.")
    asked.ask_by_key(["vulnerability"], keys)
    return weights
