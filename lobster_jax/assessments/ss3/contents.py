"""What a report's tables say of the stock, as arrays. What we cannot model is refused here, by name."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError
from ...core.limits import MAX_AGES, MAX_SERIES, MAX_YEARS
from ...engine.model.labels import listing
from .tables import DAMAGED, Table, as_number, as_numbers

NEEDED = ("PARAMETERS", "TIME_SERIES", "AGE_SELEX", "NUMBERS_AT_AGE", "Natural_Mortality")
CATCHES, BYCATCH = 1, 2  # The types of fleet that kill fish.
BENCHMARK = 3  # The rows for this many years before the first hold what the reference points use.
# By option for fecundity, the two parameters that make it the weight of a mature fish.
FECUNDITY_IS_WEIGHT = {1: [1.0, 0.0], 3: [1.0, 1.0], 5: [0.0, 1.0]}
FECUNDITY_GIVEN_BY_AGE = 4  # An option for maturity.


class Fleet(NamedTuple):
    """A line of DEFINITIONS. Surveys are fleets too."""

    number: int
    name: str
    type: float
    timing: float  # Below zero, its index is a mean over the year.
    index_units: float  # 0 is numbers, 1 is biomass, and others are special.
    index_error: float  # -1 is normal, with an SE in the index's unit.


class Definitions(NamedTuple):
    years: np.ndarray
    ages: int  # How many, from 0 to the plus group.
    fleets: Sequence[Fleet]


class YearlyRows:
    """A table of values at age, whose rows have a year and some other keys."""

    def __init__(self, table: Table, ages: int, keys: Sequence[str]) -> None:
        self.name, self.ages = table.name, ages
        self._rows: dict[tuple[str, ...], dict[float, str]] = defaultdict(dict)
        for (year, *key), text in table.by_age(ages, "Yr", *keys).items():
            if not np.isnan(as_number(year)):
                self._rows[tuple(key)][float(year)] = text

    def years(self, *key: object) -> list[float]:
        return sorted(self._rows.get(tuple(map(str, key)), ()))

    def values(self, years: Sequence[float] | np.ndarray, *key: object, repeat: bool = False) -> np.ndarray:
        """By year and age. With `repeat`, a year that has no row takes the latest one before it."""
        known = np.array(self.years(*key))
        latest = np.searchsorted(known, years, "right") - 1
        found = []
        for year, place in zip(years, latest, strict=True):
            has_row = place >= 0 and (repeat or known[place] == year)
            words = self._rows[tuple(map(str, key))][known[place]].split() if has_row else []
            if len(words) != self.ages:
                what = " ".join(map(str, key))
                raise InputError(f"The table {self.name} has no whole row '{what}' for {year:g}. {DAMAGED}")
            found.append(as_numbers(words))
        return np.array(found)


class Schedule(NamedTuple):
    """Biology and fishing by morph and age, for one year or with a first axis of years.

    A *morph* is one of Stock Synthesis's groups: a sex, or a platoon of one. The last two fields have an axis
    of the fleets that kill fish, just before the morphs.
    """

    M: np.ndarray
    fecundity: np.ndarray
    F: np.ndarray  # The rate at which fish are killed, which leaves out those that survive release.
    weight: np.ndarray  # Of a fish that is killed.


class Contents:
    """The numbers in a report. Nothing here has been checked against the dynamics yet."""

    def __init__(self, tables: Mapping[str, Table]) -> None:
        self.tables = tables
        self.years, self.ages, self.fleets = _definitions(tables)
        _require_tables(tables)
        self.killing = [fleet for fleet in self.fleets if fleet.type in (CATCHES, BYCATCH)]
        self.parameters = self.labelled("PARAMETERS")
        self._numbers = YearlyRows(tables["NUMBERS_AT_AGE"], self.ages, ["Beg/Mid", "Morph"])
        self._factors = YearlyRows(tables["AGE_SELEX"], self.ages, ["Factor", "Fleet", "Morph"])
        self._discards = None
        if "DISCARD_AT_AGE" in tables and tables["DISCARD_AT_AGE"].lines:
            self._discards = YearlyRows(tables["DISCARD_AT_AGE"], self.ages, ["Type", "Fleet", "Morph"])
        described = tables["NUMBERS_AT_AGE"].rows("Morph", "Bio_Pattern", "Sex", "Settlement")
        self._origins = {morph: tuple(origin) for morph, *origin in described}  # Platoons share theirs.
        self.morphs = list(self._origins)

        virgin_year = [self.years[0] - 2]
        self.S0, self.R0 = (float(self.series(name, virgin_year)[0]) for name in ("SpawnBio", "Recruit_0"))
        virgin = self.numbers(virgin_year)[0]
        if not (self.S0 > 0 and self.R0 > 0 and np.isfinite(virgin).all() and self.killing):
            raise InputError("The report has no virgin stock, or no fishing fleet. Did the run finish?")
        if not virgin[:, 0].all():
            raise InputError(_unsupported("recruits that settle after age 0, or a morph with no recruits"))
        self.recruit_shares = virgin[:, 0] / self.R0
        # A model of one sex may count only half of its fish as spawners.
        spawning = np.sum(virgin * self._fecundity_as_given(self.years[:1])[0])
        self._share_spawning = 0.5 if 0.75 * spawning > self.S0 else 1.0

    def labelled(self, table: str) -> dict[str, float]:
        """Return the values in PARAMETERS or DERIVED_QUANTITIES, or none if the report lacks the table."""
        if table not in self.tables or not self.tables[table].header:
            return {}
        return {label: as_number(value) for label, value in self.tables[table].rows("Label", "Value")}

    def series(
        self, column: str, years: Sequence[float] | np.ndarray | None = None, table: str = "TIME_SERIES"
    ) -> np.ndarray:
        """Return a column for these `years`, which by default are those of the assessment."""
        by_year = dict(self.tables.get(table, Table(table)).numbers("Yr", column).T.tolist())
        wanted = self.years if years is None else years
        if missing := [year for year in wanted if year not in by_year]:
            raise InputError(f"The table {table} has no row for {missing[0]}. {DAMAGED}")
        return np.array([by_year[year] for year in wanted])

    def by_fleet(self, column: str) -> np.ndarray:
        """Return a column of TIME_SERIES such as 'dead(B)', by year and by fleet that kills fish."""
        return np.stack([self.series(f"{column}:_{fleet.number}") for fleet in self.killing], 1)

    def numbers(self, years: Sequence[float] | np.ndarray) -> np.ndarray:
        """At the start of each year, by year, morph and age."""
        return np.stack([self._numbers.values(years, "B", morph) for morph in self.morphs], 1)

    def factor(self, name: str, fleet: Fleet, years: Sequence[float] | np.ndarray) -> np.ndarray:
        """From AGE_SELEX, by year, morph and age."""
        rows = [self._factors.values(years, name, fleet.number, morph, repeat=True) for morph in self.morphs]
        return np.stack(rows, 1)

    def weight(self, fleet: Fleet, years: Sequence[float] | np.ndarray) -> np.ndarray:
        """An age of which the fleet selects nothing may have a weight of 0/0."""
        return np.nan_to_num(self.factor("bodywt", fleet, years))

    def discards(self, fleet: Fleet) -> bool:
        return bool(self._discards and self._discards.years("sel", fleet.number, self.morphs[0]))

    def history(self) -> Schedule:
        """A fleet that discards has its weights scaled to `dead(B)`, since `bodywt` counts survivors too."""
        found = self._schedule(self.years)
        for place, fleet in enumerate(self.killing):
            if self.discards(fleet):
                dead = self._caught("dead", fleet)
                found.F[:, place] *= ratio(dead, self._caught("sel", fleet))
                mass = np.sum(dead * found.weight[:, place], (1, 2))
                found.weight[:, place] *= ratio(self.series(f"dead(B):_{fleet.number}"), mass)[:, None, None]
        return found

    def benchmark(self) -> Schedule:
        """What the report's reference points use. Deaths after release are given for one forecast year."""
        found = Schedule(*(part[0] for part in self._schedule([self.years[0] - BENCHMARK])))
        for place, fleet in enumerate(self.killing):
            if self.discards(fleet):
                year = self._factors.years("dead_nums", fleet.number, self.morphs[0])[:1] or self.years[-1:]
                dead, selected, dead_mass, selected_mass = (
                    self.factor(name, fleet, year)[0]
                    for name in ("dead_nums", "sel_nums", "dead*wt", "sel*wt")
                )
                found.F[place] *= ratio(dead, selected)
                found.weight[place] *= ratio(ratio(dead_mass, dead), ratio(selected_mass, selected))
        return found

    def mean_length(self) -> np.ndarray | None:
        """At mid-year, by year, morph and age; or None if the report does not give it for every year."""
        table = self.tables.get("MEAN_SIZE_TIMESERIES")
        try:
            if table is None or not table.lines:
                return None
            rows = YearlyRows(table, self.ages, ["SubSeas", "Morph"])
            middle = int(_entry(self.tables, "N_sub_seasons") // 2 + 1)
            lengths = np.stack([rows.values(self.years, middle, morph) for morph in self.morphs], 1)
        except ValueError:  # Which includes InputError. Nothing else depends on this table.
            return None
        return lengths if (lengths[..., -1] > 0).all() else None

    def spawning_is_mass(self) -> bool:
        """Whether SSB is known to be the weight of the mature fish. Otherwise it may be eggs."""
        tables = self.tables
        if (
            _entry(tables, "Empirical_wt_at_age(0,1)") != 0
            or _entry(tables, "Maturity") == FECUNDITY_GIVEN_BY_AGE
        ):
            return False
        eggs = [value for label, value in self.parameters.items() if label.startswith("Eggs")]
        return any(
            _entry(tables, "Fecundity") == key and eggs == own for key, own in FECUNDITY_IS_WEIGHT.items()
        )

    def _schedule(self, years: Sequence[float] | np.ndarray) -> Schedule:
        return Schedule(
            M=self._natural_mortality(years),
            fecundity=self._share_spawning * self._fecundity_as_given(years),
            F=np.stack([self.factor("F", fleet, years) for fleet in self.killing], 1),
            weight=np.stack([self.weight(fleet, years) for fleet in self.killing], 1),
        )

    def _caught(self, kind: str, fleet: Fleet) -> np.ndarray:
        assert self._discards is not None
        return np.stack(
            [self._discards.values(self.years, kind, fleet.number, own) for own in self.morphs], 1
        )

    def _fecundity_as_given(self, years: Sequence[float] | np.ndarray) -> np.ndarray:
        """Only females have rows."""
        found = np.zeros((len(years), len(self.morphs), self.ages))
        for place, morph in enumerate(self.morphs):
            if self._factors.years("Fecund", "NA", morph):
                found[:, place] = self._factors.values(years, "Fecund", "NA", morph, repeat=True)
        return found

    def _natural_mortality(self, years: Sequence[float] | np.ndarray) -> np.ndarray:
        """Older versions give one row for all years."""
        table, keys = self.tables["Natural_Mortality"], ["Bio_Pattern", "Sex", "Settlement"]
        if "Yr" in table.header:
            rows = YearlyRows(table, self.ages, keys)
            return np.stack([rows.values(years, *origin) for origin in self._origins.values()], 1)
        given = table.by_age(self.ages, *keys)
        rates = [as_numbers(given.get(origin, "").split()) for origin in self._origins.values()]
        if any(len(row) != self.ages for row in rates):
            raise InputError(f"The table {table.name} does not have a whole row for each sex. {DAMAGED}")
        return np.tile(rates, (len(years), 1, 1))


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """It is 1 where there is nothing to divide by."""
    return np.divide(top, bottom, out=np.ones(np.shape(top)), where=bottom != 0)


def _entry(tables: Mapping[str, Table], name: str) -> float:
    """Return a number from DEFINITIONS, or NaN."""
    lines = map(str.split, tables["DEFINITIONS"].notes)
    return next((as_number(words[1]) for words in lines if words[1:] and words[0] == f"{name}:"), np.nan)


def _unsupported(what: str) -> str:
    return (
        f"The model has {what}, which lobster-jax cannot carry on from. It takes yearly models of one area "
        "and one season, with continuous F and spawning on 1 January."
    )


def _definitions(tables: Mapping[str, Table]) -> Definitions:
    if "DEFINITIONS" not in tables:
        raise InputError(
            "The file has no DEFINITIONS table, so it is not a Report.sso from Stock Synthesis 3.30, or it "
            "is cut short. Give the Report.sso of a run that finished."
        )
    names = ("N_areas", "N_seasons", "Start_year", "End_year", "Max_age")
    areas, seasons, first, last, oldest = entries = [_entry(tables, name) for name in names]
    if missing := [name for name, value in zip(names, entries, strict=True) if np.isnan(value)]:
        raise InputError(
            f"DEFINITIONS has no entry {listing(missing)}. The file is cut short, or from a version as old "
            "as 3.24 or 3.30.11. Run the model again in Stock Synthesis 3.30.15 or later."
        )
    series = tables.get("TIME_SERIES", Table(""))
    features = {
        f"{areas:g} areas": areas != 1,
        f"{seasons:g} seasons": seasons != 1,
        "a time step that is not a year": seasons == 1 and abs(_entry(tables, "Season_Durations") - 1) > 1e-3,
        "Pope's approximation for F": series.note("(Pope)") is not None,
        f"spawning in month {_entry(tables, 'Spawn_month'):g}": _entry(tables, "Spawn_month") > 1.001,
        "sex change (hermaphroditism)": any(name.startswith("MaleSpawnBio") for name in series.header),
    }
    if found := [name for name, is_present in features.items() if is_present]:
        raise InputError(_unsupported(listing(found)))
    table = tables["DEFINITIONS"]
    columns = table.numbers("Fleet", "fleet_type", "timing", "survey_units", "survey_error").T
    if not (1 <= last - first < MAX_YEARS and 2 <= oldest < MAX_AGES and 1 <= len(columns) <= MAX_SERIES):
        raise InputError(
            f"The model needs from 2 to {MAX_YEARS} years, 3 to {MAX_AGES} ages and 1 to {MAX_SERIES} fleets."
        )
    fleets = [
        Fleet(number, name, *row[1:])
        for number, (row, (name,)) in enumerate(zip(columns, table.rows("Fleet_name"), strict=True), 1)
    ]
    return Definitions(np.arange(int(first), int(last) + 1), int(oldest) + 1, fleets)


def _require_tables(tables: Mapping[str, Table]) -> None:
    if missing := [name for name in NEEDED if name not in tables or not tables[name].lines]:
        raise InputError(
            f"The report has no rows for {listing(missing)}. Either the file is cut short, or the run wrote "
            "a brief report. Set the detailed output to 1 in starter.ss, and run Stock Synthesis again."
        )
