"""One tidy table's columns as names and numbers. Every refusal names the table, the line and the remedy."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

import numpy as np

from ....core.errors import InputError, suggest
from ....io.cells import NumericCell, is_blank, key, values_by_decimal_mark
from ....io.tables import Table

REQUIRED = None  # In place of a default: the column must be there, and every cell filled in.
Record = Mapping[str, object]  # A row of a table that is made here, by column.
_TRUTHS = {"true": "1", "false": "0"}  # As a spreadsheet may write them.


class Rows:
    """A `hint` ends every refusal. It is for a table that the user did not write."""

    def __init__(self, table: Table, hint: str = "") -> None:
        self.table, self.count, self.hint = table, len(table.rows), hint

    @classmethod
    def made(cls, title: str, records: Sequence[Record], hint: str = "") -> "Rows":
        """A table with no file. A cell is blank where a record lacks its column."""
        header = list(dict.fromkeys(column for record in records for column in record))
        cells = [[record.get(column, "") for column in header] for record in records]
        rows = [[x if isinstance(x, str) else NumericCell(f"{x:.12g}") for x in row] for row in cells]
        lines = list(range(2, len(rows) + 2))
        return cls(Table(Path(title), header, rows, lines, frozenset("."), [], False), hint)

    def part(self, rows: np.ndarray) -> "Rows":
        return Rows(self.table.part(rows.tolist()), self.hint)

    def sorted_by(self, *columns: str) -> "Rows":
        return self.part(np.lexsort([self.numbers(column, 0.0) for column in reversed(columns)]))

    def has(self, column: str) -> bool:
        return key(column) in map(key, self.table.header)

    def number_in(self, cell: str) -> float:
        """Return the number in a cell of a column that also holds words, or NaN if it holds none.

        Where the table does not show its decimal mark, 1,125 and 1.125 are both a little over one.
        """
        options = values_by_decimal_mark(cell)
        marks = options.keys() & self.table.marks or options
        return min((options[mark] for mark in marks), key=abs, default=np.nan)

    def names(
        self, column: str, known: Collection[str] | None = None, default: str | None = REQUIRED
    ) -> list[str]:
        """Return the cells as `name_of` gives them. Each that is filled in must be one of the `known`."""
        cells = self.table.text(column) if default is REQUIRED or self.has(column) else [""] * self.count
        distinct = {cell: self.name_of(cell) for cell in set(cells)}
        found = [distinct[cell] for cell in cells]
        for row, name in enumerate(found):
            if not name and default is REQUIRED:
                self.refuse(row, column, "is blank. Fill it in.")
            if name and known is not None and name not in known:
                self.refuse(row, column, f"is not known. {suggest(name, known)}")
        return [name or default or "" for name in found]

    def distinct(self, column: str) -> list[str]:
        """Return each name that is in a column, in alphabetical order."""
        return sorted(set(self.names(column, default="")) - {""})

    def words(self, column: str) -> list[list[str]]:
        """Return the names in each cell of a column that may have several, with spaces between."""
        cells = self.table.text(column) if self.has(column) else [""] * self.count
        return [list(filter(None, map(self.name_of, cell.split()))) for cell in cells]

    def name_of(self, cell: str) -> str:
        """Letter case does not matter, a space is '_', and a number that is a name is written plainly."""
        number = self.number_in(_TRUTHS.get(cell.casefold(), cell))
        name = key(cell) if np.isnan(number) else f"{number:.12g}"
        return "" if is_blank(cell) or name in [key(str(code)) for code in self.table.missing or ()] else name

    def numbers(
        self,
        column: str,
        default: float | None = REQUIRED,
        lowest: float = -np.inf,
        highest: float = np.inf,
        is_skewed: bool = True,
    ) -> np.ndarray:
        """Unless it `is_skewed`, 99 or 999 far above the rest is taken for a code, and refused."""
        if default is not REQUIRED and not self.has(column):
            return np.full(self.count, default, float)
        table = self.table
        if lowest < 0:  # Then -1 is no code for a missing value, unless it is declared as one.
            table = replace(table, missing=table.missing or [])
        if highest == 1:
            table = replace(table, rows=[[_TRUTHS.get(x.casefold(), x) for x in row] for row in table.rows])
        values = table.numbers(column, is_skewed)
        if default is REQUIRED:
            self.require(~np.isnan(values), column, "is blank. Fill it in.")
        allowed = f"from {lowest:g} to {highest:g}" if np.isfinite(highest) else f"of {lowest:g} or more"
        is_outside = (values < lowest) | (values > highest)
        self.require(~is_outside, column, f"is out of range. Give a number {allowed}.")
        return np.where(np.isnan(values), default or 0.0, values)

    def places(
        self, column: str, values: np.ndarray, what: str, default: int | None = REQUIRED
    ) -> np.ndarray:
        """Return the place of each cell's number among `values`, such as the lower edges of the classes."""
        given = self.numbers(column, REQUIRED if default is REQUIRED else np.nan)
        matches = np.isclose(given[:, None], values, rtol=0, atol=1e-6)
        self.require(matches.any(1) | np.isnan(given), column, f"is not one of {what}. Correct it.")
        return np.where(np.isnan(given), default or 0, matches.argmax(1))

    def require(self, holds: np.ndarray | Sequence[bool], column: str, fault: str) -> None:
        for row in np.flatnonzero(~np.asarray(holds, bool)):
            self.refuse(int(row), column, fault)

    def require_unique(self, column: str, *identities: Sequence[object] | np.ndarray) -> None:
        """No two rows may agree in all of these."""
        seen: dict[str, int] = {}
        for row, identity in enumerate(zip(*identities, strict=True)):
            if (first := seen.setdefault(repr(identity), row)) != row:
                self.refuse(row, column, f"repeats line {self.table.lines[first]}. Keep one of the two rows.")

    def refuse(self, row: int, column: str, fault: str) -> NoReturn:
        cell = f"the missing column '{column}'"
        if self.has(column):
            cell = f"column '{column}': '{self.table.text(column)[row]}'"
        raise InputError(f"{self.table.path}, line {self.table.lines[row]}, {cell} {fault}{self.hint}")

    def refuse_table(self, fault: str) -> NoReturn:
        raise InputError(f"{self.table.path}: {fault}{self.hint}")
