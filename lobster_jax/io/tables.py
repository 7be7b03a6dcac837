"""Comma- or tab-separated tables. Whatever could be misread is refused, by line and column."""

import csv
import io
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..core.errors import InputError, suggest
from .text import read_text

_MISSING = {"", "na", "nan", "-"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


@dataclass(frozen=True)
class Table:
    """Cells as text under their headers. `lines` has each row's line in the file."""

    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]

    def text(self, column: str) -> list[str]:
        """A column's cells. Letter case and surrounding spaces in its name do not matter."""
        places = [i for i, name in enumerate(self.header) if name.casefold() == column.strip().casefold()]
        if not places:
            raise InputError(f"{self.path}: has no column '{column}'. {suggest(column, self.header)}")
        if len(places) > 1:
            raise InputError(f"{self.path}: has {len(places)} columns called '{column}'. Rename all but one.")
        return [row[places[0]] for row in self.rows]

    def numbers(self, column: str) -> np.ndarray:
        """A column as floats, NaN where a cell is blank, NA, NaN or '-'."""
        cells = self.text(column)
        for line, cell in zip(self.lines, cells, strict=True):
            if cell.casefold() not in _MISSING and not is_number(cell):
                raise InputError(
                    f"{self.path}, line {line}, column '{column}': '{cell}' is not a number. "
                    "Write it like 1234.5, or leave it blank if it is missing."
                )
        return np.array([np.nan if cell.casefold() in _MISSING else float(cell) for cell in cells])

    def where(self, **cells: str) -> "Table":
        """The rows with these cells, in any letter case, and the other columns."""
        matches = [
            [cell.casefold() == text.casefold() for cell in self.text(name)] for name, text in cells.items()
        ]
        rows, columns = (
            np.flatnonzero(np.all(matches, 0)),
            [i for i, name in enumerate(self.header) if name.casefold() not in cells],
        )
        kept = [[self.rows[row][i] for i in columns] for row in rows]
        return Table(self.path, [self.header[i] for i in columns], kept, [self.lines[row] for row in rows])

    def by_year(self) -> "Table":
        """The rows in order of their `year`, each of which must be a whole number that appears once."""
        years, seen = self.numbers("year"), dict[float, int]()
        for year, line in zip(years, self.lines, strict=True):
            if not year.is_integer():
                raise InputError(
                    f"{self.path}, line {line}, column 'year': write the year as a whole number."
                )
            if seen.setdefault(year, line) != line:
                raise InputError(
                    f"{self.path}, lines {seen[year]} and {line}: year {year:.0f} is repeated. Keep one row."
                )
        order = np.argsort(years)
        return Table(self.path, self.header, [self.rows[i] for i in order], [self.lines[i] for i in order])


def read_table(path: Path) -> Table:
    """A header and rows, skipping empty rows and columns, and rows that begin with '#'."""
    text = read_text(path)
    first = next((line for line in text.splitlines() if line.strip() and not line.startswith("#")), "")
    if ";" in first and "," not in first:
        raise InputError(
            f"{path}: is separated by semicolons. "
            "Save it with commas between cells and '.' as the decimal mark."
        )
    reader = csv.reader(io.StringIO(text), delimiter="\t" if "\t" in first and "," not in first else ",")
    try:
        found = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(
            f"{path}, line {reader.line_num}: {error}. Save it as comma-separated values."
        ) from None
    found = [(line, row) for line, row in found if any(row) and not row[0].startswith("#")]
    if len(found) < 2 or len(found[0][1]) < 2:
        raise InputError(f"{path}: needs a first row of column names separated by commas, then rows of data.")
    header = found[0][1]
    for line, row in found[1:]:
        if len(row) != len(header):
            raise InputError(
                f"{path}, line {line}: has {len(row)} cells where the header has {len(header)}. "
                "Give every row one cell for each column, with '.' as the decimal mark."
            )
    used = [i for i in range(len(header)) if any(row[i] for _, row in found)]
    cells = [[row[i] for i in used] for _, row in found]
    return Table(path, cells[0], cells[1:], [line for line, _ in found[1:]])
