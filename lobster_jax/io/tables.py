"""The reader of all tables. Whatever could be misread is refused, with its line and column."""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn, TypeAlias

import numpy as np

from ..core.errors import InputError, suggest
from ..core.limits import MAX_YEARS
from .cells import MISSING, is_blank, is_year_name, key, may_name_year, season, values_by_decimal_mark
from .grids import from_file, from_frame

if TYPE_CHECKING:
    import pandas as pd

_NEGATIVE_CODES = (-1, -9, -99, -999, -9999, -99999, -99.9, -999.9)
# Positive codes, and how many times the largest other value one must be to be taken for a code.
_HIGH_CODES = {99: 10, 99.9: 10, 99.99: 10} | dict.fromkeys(
    (999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999, 99999999, 999999999), 3
)
_CALENDAR = range(1700, 2201)
Missing = Sequence[float | str] | None
Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"


@dataclass(frozen=True)
class Table:
    """Cells as text under their headers. `lines` has each row's line in the file.

    `marks` are the decimal marks that the whole table allows, and `missing` and `year_column` are as
    declared. Whatever is assumed in reading it is added to `notices`.
    """

    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    marks: frozenset[str]
    missing: Missing
    declared_mark: bool
    year_column: str | None = None
    sheet: str | None = None
    notices: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        """The file's name, with any '#SHEET', as a case in the same folder would write it."""
        return self.path.name + (f"#{self.sheet}" if self.sheet else "")

    @functools.cached_property
    def others(self) -> list[str]:
        """The columns besides the year."""
        return [name for i, name in enumerate(self.header) if i not in self._column_indices("year")]

    def text(self, column: str) -> list[str]:
        places = self._column_indices(column)
        if not places and key(column) == "year":
            raise InputError(
                f"{self.path}: has no column 'year'. Head it so, or name it with --year, or with year = "
                f'"NAME" under [tables]. Its columns are: {", ".join(self.header)}.'
            )
        if not places:
            raise InputError(f"{self.path}: has no column '{column}'. {suggest(column, self.header)}")
        if len(places) > 1:
            raise InputError(f"{self.path}: has {len(places)} columns called '{column}'. Rename all but one.")
        return [row[places[0]] for row in self.rows]

    def numbers(self, column: str, is_skewed: bool = False) -> np.ndarray:
        """A column as floats, NaN where it is missing. A season is its first year.

        If it `is_skewed`, a value of up to 999 that is far above the rest is not taken for a code.
        """
        cells, dated = self.text(column), key(column) == "year"
        declared = {str(code).casefold() for code in self.missing or ()}
        options: list[dict[str, float] | None] = []
        for row, cell in enumerate(cells):
            if dated and (first := season(cell)):
                options.append(dict.fromkeys(".,", float(first)))
            elif cell.casefold() in MISSING or cell.casefold() in declared:
                options.append(None)
            else:
                options.append(values_by_decimal_mark(cell))
                if not options[-1] or not np.isfinite(list(values_by_decimal_mark(cell).values())).all():
                    advice = (
                        "Write it like 2009 or 2009/10."
                        if dated
                        else "Write it like 1234.5, or leave it blank if it is missing."
                    )
                    self.refuse(row, column, f"is not {'a year' if dated else 'a number'}. {advice}")
        values = self._resolve_decimal_mark(column, options)
        declared_codes = [x for code in declared for x in values_by_decimal_mark(code).values()]
        values[np.isin(values, declared_codes)] = np.nan
        coded = np.isin(values, _NEGATIVE_CODES)
        if self.missing is None and coded.any() and not (values[~coded] < 0).any():
            row = int(coded.argmax())
            self.refuse(
                row,
                column,
                "is negative, and looks like a code for a missing value. "
                "Correct it, leave it blank, or declare "
                f"it: --missing={values[row]:g}, or missing = [{values[row]:g}] under [tables].",
            )
        if self.missing is None or len(self.missing):
            self._refuse_high_codes(column, values, least=1000 if is_skewed else 0)
        return values

    def is_numeric(self, column: str) -> bool:
        """Whether most of the cells that are filled in are numbers."""
        filled = [cell for cell in self.text(column) if not is_blank(cell)]
        return 2 * sum(bool(values_by_decimal_mark(cell)) for cell in filled) >= len(filled)

    def notice(self, text: str) -> None:
        if (located := f"{self.path.name}: {text}") not in self.notices:
            self.notices.append(located)

    def years(self) -> np.ndarray:
        years = self.numbers("year")
        for row in np.flatnonzero(~((years == years.round()) & (abs(years) < 10_000))):
            self.refuse(row, "year", "is not a year. Write it like 2009 or 2009/10.")
        if np.ptp(years) >= MAX_YEARS:
            far = int(np.argmax(abs(years - np.median(years))))
            self.refuse(far, "year", f"makes the years span over the limit of {MAX_YEARS}. Correct it.")
        return years

    def where(self, **cells: str) -> Table:
        """Keep the rows that have these cells, in any letter case, and drop the columns that picked them."""
        matches = [[key(cell) == key(text) for cell in self.text(name)] for name, text in cells.items()]
        return self.part(np.flatnonzero(np.all(matches, 0)).tolist(), without=list(cells))

    def part(self, rows: Sequence[int], without: Sequence[str] = ()) -> Table:
        """Keep these rows, and all the columns but those named in `without`."""
        columns = [i for i, name in enumerate(self.header) if key(name) not in map(key, without)]
        return replace(
            self,
            year_column=self.header[self._year_indices[0]]
            if len(self._year_indices) == 1
            else self.year_column,
            header=[self.header[i] for i in columns],
            rows=[[self.rows[row][i] for i in columns] for row in rows],
            lines=[self.lines[row] for row in rows],
        )

    def by_year(self) -> Table:
        """Sort the rows by year, and refuse a year that is repeated."""
        years, seen = self.years(), dict[float, int]()
        for year, line in zip(years, self.lines, strict=True):
            if seen.setdefault(year, line) != line:
                raise InputError(
                    f"{self.path}, lines {seen[year]} and {line}, column 'year': "
                    f"year {year:.0f} is repeated. Keep one row."
                )
        order = np.argsort(years)
        return replace(self, rows=[self.rows[i] for i in order], lines=[self.lines[i] for i in order])

    def refuse(self, row: int | np.integer, column: str, fault: str) -> NoReturn:
        raise InputError(
            f"{self.path}, line {self.lines[row]}, column '{column}': '{self.text(column)[row]}' {fault}"
        )

    def _column_indices(self, column: str) -> list[int]:
        if key(column) == "year":
            return self._year_indices
        return [i for i, name in enumerate(self.header) if key(name) == key(column)]

    @functools.cached_property
    def _year_indices(self) -> list[int]:
        """The indices of the year column.

        It is found by its declared name, by a usual name, or else as the only column that holds calendar
        years.
        """
        tests = (
            lambda name: key(name) == key(self.year_column or "year"),
            lambda name: key(name) == "year",
            is_year_name,
            may_name_year,
        )
        for test in tests:
            if places := [i for i, name in enumerate(self.header) if test(name)]:
                return places
        places = [i for i, cells in enumerate(zip(*self.rows, strict=True)) if _are_calendar_years(cells)]
        return places if len(places) == 1 else []

    def _refuse_high_codes(self, column: str, values: np.ndarray, least: float) -> None:
        for code, times in _HIGH_CODES.items():
            if code < least or code not in values:
                continue
            others = values[~np.isnan(values) & (values != code)]
            if len(others) > 2 and code > times * abs(others).max() > 0:
                self.refuse(
                    int(np.argmax(values == code)),
                    column,
                    f"is far above the rest, and looks like a code for a missing value. Correct it, leave it "
                    f"blank, or declare it: --missing={code}, or missing = [{code}] under [tables]. "
                    "If it is real, write missing = [] there.",
                )

    def _resolve_decimal_mark(self, column: str, options: list[dict[str, float] | None]) -> np.ndarray:
        """Return a column's values under the one decimal mark that the column, or else the table, shows."""
        marks = set(".,")
        for row, option in enumerate(options):
            if option and not (marks := marks & option.keys()):
                self.refuse(
                    row, column, "has another decimal mark than the cells above it. Use one throughout."
                )
        if self.declared_mark and not marks & self.marks:
            row = next(row for row, option in enumerate(options) if option and not option.keys() & self.marks)
            self.refuse(row, column, "does not have the decimal mark that was declared. Make them agree.")
        marks = marks & self.marks or marks
        for row, option in enumerate(options):
            if option and len({option[mark] for mark in marks}) > 1:
                self.refuse(
                    row,
                    column,
                    f"is ambiguous: {min(option.values()):g} or {max(option.values()):g}? Remove "
                    "thousands separators, or "
                    'declare the decimal mark: --decimal, or decimal = "." or "," under [tables].',
                )
        return np.array([option[min(marks)] if option else np.nan for option in options])


def _are_calendar_years(cells: Sequence[str]) -> bool:
    """Whether all the cells are calendar years, with few gaps between them."""
    years = {season(cell) or values_by_decimal_mark(cell).get(".", 0.0) for cell in cells}
    return all(year in _CALENDAR for year in years) and 1 < len(years) > (max(years) - min(years)) / 2


def open_table(
    source: Source,
    missing: Missing = None,
    decimal: str | None = None,
    year: str | None = None,
    known_column: str | None = None,
) -> Table:
    """Open a data frame or a file as a `Table`. A path may end in '#SHEET' to choose a workbook's sheet.

    A table that is not one of years names a `known_column`, by which its header is found.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark is given as '{decimal}'. Give '.' or ','.")
    if hasattr(source, "itertuples"):
        path, sheet, grid = Path("The data frame"), None, from_frame(source, "The data frame")
    elif isinstance(source, str | os.PathLike):
        path, sheet = split_sheet(Path(source))
        grid = from_file(path, sheet, known_column)
    else:
        raise InputError(
            f"A {type(source).__name__} is not a table. Give a file's name, or a pandas DataFrame."
        )
    marks = {decimal} if decimal else _decimal_marks(grid.rows, grid.delimiter)
    return Table(
        path, grid.header, grid.rows, grid.lines, frozenset(marks), missing, bool(decimal), year, sheet
    )


def split_sheet(path: Path) -> tuple[Path, str | None]:
    name, _, sheet = path.name.rpartition("#")
    return (path.with_name(name), sheet) if name and not path.exists() else (path, None)


def _decimal_marks(rows: list[list[str]], delimiter: str) -> set[str]:
    """Infer the decimal marks for a column that does not show its own, from the numeric columns that do."""
    shown, doubtful = set(), set()
    for column in zip(*rows, strict=True):
        cells = {cell: values_by_decimal_mark(cell) for cell in set(column) if cell.casefold() not in MISSING}
        if all(cells.values()):
            shown |= {next(iter(found)) for found in cells.values() if len(found) == 1}
            doubtful |= {
                mark
                for cell, found in cells.items()
                for mark in ".,"
                if mark in cell and len(set(found.values())) > 1
            }
    # With no sign of a decimal comma anywhere, 1.234 is what it seems.
    return shown or ({"."} if delimiter != ";" and "," not in doubtful else {".", ","})


def read_table(source: Source, *, missing: Missing = None, decimal: str | None = None) -> pd.DataFrame:
    """Read a CSV, TSV, whitespace or xlsx table, or tidy a data frame, as the command line would.

    Names become lower case, with '_' for spaces. A column that is mostly numbers must be wholly numbers or
    missing. A year or season column becomes whole numbers, called `year`, and the rows are put in its order.

    Args:
        source: A path, with '#SHEET' after it for one of a workbook's sheets; or a DataFrame.
        missing: Codes for a missing value, such as `[-999]`, besides blank, NA, NaN and '-'. With `[]`,
            numbers such as -1 are taken as they are; by default they are refused if no other is negative, as
            9999 is if it is far above the rest.
        decimal: "." or ",", where the table does not show which it uses.
    """
    import pandas as pd

    table = open_table(source, missing, decimal)
    is_dated = any(map(is_year_name, table.header))
    columns: dict[str, np.ndarray | list[str]] = {"year": table.years().astype(int)} if is_dated else {}
    for name in table.others if is_dated else table.header:
        numeric = (
            any(map(values_by_decimal_mark, table.text(name)))
            or {cell.casefold() for cell in table.text(name)} <= MISSING
        )
        mostly = sum(
            bool(values_by_decimal_mark(cell)) or cell.casefold() in MISSING for cell in table.text(name)
        ) * 2 >= len(table.rows)
        columns[key(name)] = (
            _as_integers_if_whole(table.numbers(name, is_skewed=True))
            if numeric and mostly
            else table.text(name)
        )
    frame = pd.DataFrame(columns)
    return frame.sort_values("year", kind="stable", ignore_index=True) if "year" in columns else frame


def _as_integers_if_whole(values: np.ndarray) -> np.ndarray:
    """Convert the values to integers if they are all whole, so that ages and counts make tidy labels."""
    return values.astype(int) if ((values == values.round()) & (abs(values) < 1e9)).all() else values
