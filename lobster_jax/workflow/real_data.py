"""A user's tables of indices, catches and lengths, as a rule takes them to set a real TAC."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..assessments.series import checked_index
from ..cases.case import located
from ..core.errors import InputError
from ..core.formatting import year_spans
from ..io import headings
from ..io.cells import is_blank, is_remarks_name, key, may_name_year
from ..io.compositions import NumbersByClass, compositions_in
from ..io.tables import Table
from ..io.yearly import YearlyTables
from ..mse.rules import RealData

POOLED_YEARS = 5  # Of lengths, for Lc.
_ADVICE_COLUMNS = ("tac", "advice")
_NO_INDEX = re.compile(r"(catch|catches|landings?|discards?|advice|tac|mean_length)([\W_].*)?")
_LENGTH = re.compile(r"(len|lngt|size|class|bin)[a-z_ .()]*")
_NUMBERS = re.compile(r"n|no|(num|count|freq|canum|catch_?n|fish|value).*")


def _may_be_index(heading: str) -> bool:
    """A catch, an error, a count of samples or a date is taken as an index only if the user names it."""
    words = headings.words_in(heading)
    is_uncertainty = bool((words - {"lb"}) & headings.UNCERTAINTY) or headings.is_percentile(heading)
    is_count_or_date = bool(words) and words <= headings.COUNT | headings.DATE
    return not (_NO_INDEX.fullmatch(key(heading)) or is_uncertainty or is_count_or_date)


class StockTables:
    """The yearly tables, and which of their columns are the indices and the catch."""

    def __init__(
        self, tables: Sequence[Table], indices: Sequence[str], catches: Sequence[str], tested: list[str]
    ) -> None:
        self.yearly = yearly = YearlyTables(tables)
        self.years = yearly.years
        self.catches = list(catches) or (["catch"] if yearly.has("catch") else [])
        others = [
            name for name in yearly.names() if _may_be_index(name) and key(name) not in map(key, self.catches)
        ]
        usual = [names for names in (tested, ["index"]) if names and all(map(yearly.has, names))]
        self.indices = list(indices) or (usual[0] if usual else others)
        if not self.indices:
            raise InputError(f"{yearly.place}: has no index. Name its column with --index.")

    def index(self, name: str) -> np.ndarray:
        values = self.yearly.numbers(name)
        with located(self.yearly.find(name).table.path):
            return checked_index(name, values, self.years)

    def amounts(self, name: str) -> np.ndarray | None:
        """Return a column that cannot be negative, or None if there is no such column."""
        return self._not_negative(name) if self.yearly.has(name) else None

    def _not_negative(self, name: str) -> np.ndarray:
        values = self.yearly.numbers(name)
        if (values < 0).any():
            raise InputError(f"'{name}' is negative in {year_spans(self.years[values < 0])}. Correct it.")
        return values

    def catch(self) -> np.ndarray | None:
        """Return the sum of the catch's columns. It is unknown in a year for which any of them is blank."""
        return np.sum([self._not_negative(name) for name in self.catches], 0) if self.catches else None

    def years_with_an_index(self) -> np.ndarray:
        return self.years[np.isfinite([self.index(name) for name in self.indices]).any(0)]

    def last_year_of_data(self) -> int:
        """Return that of the index's table, leaving out later years that are there only for their advice."""
        has_row = self.yearly.has_row(self.indices[0])
        for name in filter(self.yearly.has, _ADVICE_COLUMNS):
            has_row &= np.isnan(self.yearly.numbers(name))
        return int(max([*self.years[has_row], self.years_with_an_index()[-1]]))

    def tac_in(self, year: int) -> float:
        for name in filter(self.yearly.has, _ADVICE_COLUMNS):
            if np.isfinite(found := self._not_negative(name)[self.years == year]).any():
                return float(found[0])
        raise InputError(f"Give the TAC now in force, that of {year}, with --tac or in a column called tac.")

    def up_to(self, last: int, tac: float, tac_changed: bool) -> RealData:
        """Return the data in consecutive years, from the first with any index."""
        years = np.arange(self.years_with_an_index()[0], last + 1)

        def column(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else _spread(values, self.years, years)

        indices = np.column_stack([_spread(self.index(name), self.years, years) for name in self.indices])
        names = list(map(key, self.catches))
        discards = self.amounts("discards") if names == ["catch"] or "discards" in names else None
        return RealData(
            years,
            self.indices,
            indices,
            tac,
            tac_changed,
            catch=column(self.catch()),
            discards=column(discards),
            mean_length=column(self.amounts("mean_length")),
        )


def _spread(values: np.ndarray, own_years: np.ndarray, years: np.ndarray) -> np.ndarray:
    spread = np.full(len(years), np.nan)
    spread[np.isin(years, own_years)] = values[np.isin(own_years, years)]
    return spread


class MeanLengths(NamedTuple):
    length_at_capture: float
    means: np.ndarray  # By year, with NaN where there is no sample.
    steps: list[str]


def mean_lengths(table: Table, years: np.ndarray, length_at_capture: float | None) -> MeanLengths:
    """Return Lmean: the mean by numbers of the classes at or above Lc.

    Unless it is given, Lc is the first class with at least half the modal numbers, over the latest years.
    """
    found = numbers_at_length(table)
    sampled = found.years[found.numbers.any(1) & (found.years <= years[-1])]
    if not len(sampled):
        raise InputError(f"{table.path}: has no fish in any year up to {years[-1]}. Add them.")
    source = "as stated"
    if length_at_capture is None:
        latest = sampled[sampled > sampled[-1] - POOLED_YEARS]
        pooled = found.numbers[np.isin(found.years, latest)].sum(0)
        length_at_capture = float(found.classes[np.argmax(pooled >= pooled.max() / 2)])
        source = (
            f"the first class with at least half the modal numbers in {year_spans(latest)} (it is fixed at "
            f"first use, so in later years give --lc {length_at_capture:g})"
        )
    counted = found.numbers * (found.classes >= length_at_capture)
    if not counted.any() or not length_at_capture >= 0:
        raise InputError(f"{table.path}: Lc is {length_at_capture:g}. Give one among its lengths.")
    means = counted @ found.classes / np.where(counted.any(1), counted.sum(1), np.nan)
    listed = [
        f"{mean:.4f} in {year}" for year, mean in zip(found.years, means, strict=True) if year in sampled
    ]
    steps = [f"Lc = {length_at_capture:g}, {source}", f"Lmean = {', '.join(listed)}"]
    return MeanLengths(length_at_capture, _spread(means, found.years, years), steps)


def numbers_at_length(table: Table) -> NumbersByClass:
    """Read a long table, or a wide one with years down or across. Categories such as discards are summed."""
    table = _with_years_down(table)
    columns = [name for name in table.others if not is_remarks_name(name)]
    lengths = [name for name in columns if _LENGTH.fullmatch(key(name))]
    if len(lengths) > 1:
        lengths = [name for name in lengths if table.is_numeric(name)][:1] or lengths[:1]
    numeric = [name for name in columns if table.is_numeric(name) and name not in lengths]
    if lengths and len(numeric) != 1:
        numeric = [name for name in numeric if _NUMBERS.fullmatch(key(name))]
        if len(numeric) != 1:
            raise InputError(
                f"{table.path}: has the columns {', '.join(table.header)}. Head just one of them 'numbers'."
            )
    categories = [name for name in columns if name not in (*lengths, *numeric)]
    for name in categories:
        if key(name) in ("stock", "species") and len(set(map(key, table.text(name)))) > 1:
            raise InputError(f"{table.path}: has more than one {name}. Give the lengths of one.")

    # Each layer has at most one row of any year and length, as the reader of compositions requires.
    layers, seen, counts = defaultdict(list), set(), Counter[tuple[object, ...]]()
    places = zip(table.years(), *map(table.text, lengths), strict=True)
    labels = [table.text(name) for name in categories]
    for row, place in enumerate(places):
        if all(is_blank(table.rows[row][table.header.index(name)]) for name in numeric):
            continue
        if (whole := (*place, *(cells[row] for cells in labels))) in seen:
            table.refuse(row, [*lengths, "year"][0], "is repeated in this year and category. Keep one row.")
        seen.add(whole)
        layers[counts[place]].append(row)
        counts[place] += 1
    if not layers:
        raise InputError(f"{table.path}: has no numbers at length. Fill it in.")
    table = replace(table, header=["length" if name in lengths else name for name in table.header])
    parts = [compositions_in(table.part(rows, without=categories), "lower") for rows in layers.values()]
    years = np.unique(np.concatenate([part.years for part in parts])).astype(int)
    classes = np.unique(np.concatenate([part.classes for part in parts]))
    numbers = np.zeros((len(years), len(classes)))
    for part in parts:
        numbers[np.ix_(np.isin(years, part.years), np.isin(classes, part.classes))] += part.numbers
    return NumbersByClass(years, classes, numbers)


def _with_years_down(table: Table) -> Table:
    """Make a long table of one that has a column for each year."""
    dated = [place for place, name in enumerate(table.header) if re.fullmatch(r"[xX]?(19|20)\d\d", name)]
    if not dated or any(map(may_name_year, table.header)) or table.year_column in table.header:
        return table
    others = [place for place in range(len(table.header)) if place not in dated]
    header = [table.header[place] for place in others]
    if len(header) == 1:
        header = ["length"]
    return replace(
        table,
        header=["year", *header, "numbers"],
        rows=[
            [table.header[year][-4:], *(row[place] for place in others), row[year]]
            for row in table.rows
            for year in dated
        ],
        lines=[line for line in table.lines for _ in dated],
    )
