"""One tidy table's columns as names and numbers. Every refusal names the table, the line and the remedy."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NoReturn

import numpy as np

from ....core.errors import InputError, suggest
from ....io.cells import is_blank, key, values_by_decimal_mark
from ....io.tables import Table

REQUIRED = None  # In place of a default: the column must be there, and every cell filled in.
_TRUTHS = {"true": "1", "false": "0"}  # As a spreadsheet may write them.


class Rows:
    def __init__(self, table: Table) -> None:
        self.table, self.count = table, len(table.rows)

    def has(self, column: str) -> bool:
        return key(column) in map(key, self.table.header)

    def number_in(self, cell: str) -> float:
        """Return the number in a cell of a column that also holds words, or NaN if it holds none."""
        options = values_by_decimal_mark(cell)
        marks = sorted(options.keys() & self.table.marks or options, reverse=True)
        return options[marks[0]] if marks else np.nan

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

    def name_of(self, cell: str) -> str:
        """Letter case does not matter, and a number that is used as a name is written plainly."""
        cell = _TRUTHS.get(cell.casefold(), cell)
        return (
            ""
            if is_blank(cell)
            else cell.strip().casefold()
            if np.isnan(x := self.number_in(cell))
            else f"{x:.12g}"
        )

    def numbers(
        self, column: str, default: float | None = REQUIRED, lowest: float = -np.inf, highest: float = np.inf
    ) -> np.ndarray:
        if default is not REQUIRED and not self.has(column):
            return np.full(self.count, default, float)
        # Where a number may be negative, -1 is no code for a missing value.
        values = (self.table if lowest >= 0 else replace(self.table, missing=[])).numbers(
            column, is_skewed=True
        )
        if default is REQUIRED:
            self.require(~np.isnan(values), column, "is blank. Fill it in.")
        allowed = f"from {lowest:g} to {highest:g}" if np.isfinite(highest) else f"of {lowest:g} or more"
        self.require(
            ~((values < lowest) | (values > highest)), column, f"is out of range. Give a number {allowed}."
        )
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
        if self.has(column):
            self.table.refuse(row, column, fault)
        raise InputError(
            f"{self.table.path}, line {self.table.lines[row]}: the missing column '{column}' {fault}"
        )

    def refuse_table(self, fault: str) -> NoReturn:
        raise InputError(f"{self.table.path}: {fault}")
