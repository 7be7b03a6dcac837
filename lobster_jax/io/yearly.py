"""Reading yearly series from one table or several, wide or long."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..core.errors import InputError, suggest
from ..core.limits import MAX_SERIES, MAX_YEARS
from . import headings
from .cells import is_blank, is_remarks_name, key
from .tables import Table

# The columns of a long table: those that say which series a row is of, and those that only hold its number.
_SERIES = re.compile(
    r"(fleet|gear|fishery|sector|m[eé]tier|country|flag|area|region|zone|survey|index|series|variable|type"
    r"|kind|category|name|flota|arte)([._]?(name|id|code|no|type))?|data_?type"
)
_PARTS_OF_A_YEAR = re.compile(r"quarter|qtr|month|semester|half|trimester")
_STOCKS = re.compile(r"(species|stock|taxon|especie|esp[eè]ce)([._]?(name|id|code))?")
_UNITS = re.compile(r"units?")
_VALUES = re.compile(r"values?|obs|observed|observation|est|estimate|amount|quantity|data|y|valor|valeur")


@dataclass(frozen=True)
class Series:
    """One column of a table whose rows are of different years.

    In a long table, `labels` has the cells that picked those rows, by their columns' names.
    """

    name: str
    table: Table
    column: str
    labels: dict[str, str]

    @property
    def is_numeric(self) -> bool:
        return self.table.is_numeric(self.column)


class YearlyTables:
    """The series in some tables, each spread over `years`: every year that any of them has.

    A long table's series are named for their column and labels, as in `catch_trawl`. Where tables share a
    name, each has its file's name in front, as in `se.csv:trawl`. But an index that shares its name only with
    files of errors keeps that name, and is found with or without its file's.
    """

    def __init__(self, tables: Sequence[Table]) -> None:
        self.tables, self.path = tables, tables[0].path
        self.years = np.unique(np.concatenate([table.years() for table in tables])).astype(int)
        if np.ptp(self.years) >= MAX_YEARS:
            raise InputError(f"{self.place}: their years span over the limit of {MAX_YEARS}. Correct them.")
        by_table = [list(_series_in(table)) for table in tables]
        names = [{key(series.name) for series in found} for found in by_table]
        self.series: list[Series] = []
        self._by_name: dict[str, Series] = {}
        for place, found in enumerate(by_table):
            for series in found:
                sharing = [t for i, t in enumerate(tables) if i != place and key(series.name) in names[i]]
                with_file = f"{tables[place].name}:{series.name}"
                is_plain = not sharing or _is_index_beside_its_errors(series, sharing)
                self.series.append(named := series if is_plain else replace(series, name=with_file))
                for name in (named.name, with_file) if sharing else (named.name,):
                    self._by_name.setdefault(key(name), named)

    @property
    def place(self) -> str:
        return ", ".join(dict.fromkeys(str(table.path) for table in self.tables))

    def has(self, name: str) -> bool:
        return key(name) in self._by_name

    def find(self, name: str) -> Series:
        if self.has(name):
            return self._by_name[key(name)]
        if parts := self.parts_of(name):
            raise InputError(f"{self.place}: has several series of '{name}'. List them: {', '.join(parts)}.")
        raise InputError(f"{self.place}: has no column '{name}'. {suggest(name, self.names())}")

    def names(self) -> list[str]:
        return [series.name for series in self.series]

    def choices(self) -> str:
        """List the series that a remedy may offer: none that is named as an error or a limit."""
        names = [
            name
            for name in self.names()
            if not (headings.words_in(name) - {"lb"}) & headings.UNCERTAINTY
            and not headings.is_percentile(name)
        ]
        return ", ".join(names) or "a column that you add"

    def parts_of(self, column: str) -> list[str]:
        """Name the series that a long table, or several tables, have under one column's name."""
        return [s.name for s in self.series if key(s.column) == key(column) and key(s.name) != key(column)]

    def numbers(self, name: str) -> np.ndarray:
        """Return a series' value in each of `years`, with NaN where it has none."""
        series = self.find(name)
        values = np.full(len(self.years), np.nan)
        values[np.searchsorted(self.years, series.table.years())] = series.table.numbers(series.column)
        return values

    def has_row(self, name: str) -> np.ndarray:
        """Return a mask of the `years` in which the series' table has a row."""
        return np.isin(self.years, self.find(name).table.years())


def file_words(table: Table) -> frozenset[str]:
    """The words in the name of a table's sheet, or else of its file."""
    return headings.words_in(table.name.rpartition("#")[2].removesuffix(table.path.suffix))


def _is_index_beside_its_errors(series: Series, sharing: Sequence[Table]) -> bool:
    """Whether it is named as an index, and the other tables that have its name are named as errors."""
    words = headings.words_in(series.name) | file_words(series.table)
    is_index = bool(words & headings.INDEX) and not words & (headings.CATCH | headings.UNCERTAINTY)
    return is_index and all(file_words(table) & headings.UNCERTAINTY for table in sharing)


def _series_in(table: Table) -> Iterator[Series]:
    """Yield the series in a table.

    A table with one row a year gives its plain columns, as well as any series that its labels make.
    """
    is_long = len(set(table.years())) < len(table.rows)
    labelling = _labelling_columns(table, is_long)
    if not (is_long and labelling):
        ordered = table.by_year()
        yield from (Series(name, ordered, name, {}) for name in ordered.others)
    if not labelling:
        return
    rows_by_labels, spelling = defaultdict(list), dict[tuple[str, ...], tuple[str, ...]]()
    for row, labels in enumerate(zip(*map(table.text, labelling), strict=True)):
        rows_by_labels[spelling.setdefault(tuple(map(_label_key, labels)), labels)].append(row)
    if len(rows_by_labels) > MAX_SERIES:
        raise InputError(
            f"{table.path}: its {', '.join(labelling)} make over the limit of {MAX_SERIES} series. "
            "Add up the catches of small fleets."
        )
    for labels in sorted(rows_by_labels, key=lambda labels: tuple(map(_label_key, labels))):
        part = table.part(rows_by_labels[labels], without=labelling).by_year()
        for column in part.others:
            if part.is_numeric(column) and not all(map(is_blank, part.text(column))):
                named = [label for label in labels if not is_blank(label)]
                words = named if _VALUES.fullmatch(key(column)) and named else [column, *named]
                yield Series("_".join(words), part, column, dict(zip(labelling, labels, strict=True)))


def _label_key(label: str) -> str:
    """Normalise a label, so that the different ways of typing one fleet's name compare equal."""
    return key(unicodedata.normalize("NFKC", label)).rstrip(".,;:")


def _labelling_columns(table: Table, is_long: bool) -> list[str]:
    """Name the columns that say which series a row belongs to.

    Some are known by their names. Others are added only while a year still has several rows of one series.
    """
    varying = [
        name
        for name in table.others
        if not is_remarks_name(name)
        and table.header.count(name) == 1
        and len(set(map(key, table.text(name)))) > 1
    ]
    labels = [name for name in varying if not table.is_numeric(name) or (is_long and _has_codes(table, name))]
    if not is_long:
        return [name for name in labels if key(name).startswith(("survey", "index", "series"))][:1]
    for name in labels:
        if _STOCKS.fullmatch(key(name)):
            raise InputError(
                f"{table.path}: has more than one {name}, and a model is of one stock. Give each a table of "
                "its own; or, if they are assessed together, head that column 'fleet'."
            )
    chosen = [name for name in labels if _SERIES.fullmatch(key(name))]
    if 2 * _count_repeated_rows(table, []) >= len(set(table.years())) or chosen:
        others = [
            name for name in labels if not table.is_numeric(name) or _PARTS_OF_A_YEAR.fullmatch(key(name))
        ]
        for name in others:
            # One repeated row is a slip, and must not be taken for another series.
            if _count_repeated_rows(table, chosen) - _count_repeated_rows(table, [*chosen, name]) > 1:
                chosen.append(name)
    units = [name for name in labels if _UNITS.fullmatch(key(name)) and name not in chosen]
    return chosen + units if chosen else []


def _has_codes(table: Table, column: str) -> bool:
    """Whether a column of numbers holds labels, such as fleets 1 and 2."""
    cells, name = table.text(column), key(column)
    is_named_so = _SERIES.fullmatch(name) or _PARTS_OF_A_YEAR.fullmatch(name) or _STOCKS.fullmatch(name)
    most = len(cells) / (4 if name in ("survey", "index") else 2)
    return bool(is_named_so) and all(cell.isdigit() for cell in cells) and len(set(cells)) <= most


def _count_repeated_rows(table: Table, columns: Sequence[str]) -> int:
    """How many rows have the year and the labels of an earlier one."""
    labels = ([key(cell) for cell in table.text(name)] for name in columns)
    return len(table.rows) - len(set(zip(table.years(), *labels, strict=True)))
