"""The layout of the report's tables, such that none is wider than its page.

Widths are estimated in characters. A table that is too wide for paper is split into parts. In a table that
is too wide for a phone, each row becomes a small block there, with a label over each cell.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..core.formatting import number, without_exponents

LONGEST_UNWRAPPED = 25  # Characters in a cell.
ERROR_SIGN = " ± "  # What follows it in a cell is set in small type.
CHANGE_SIGN = " → "
TOO_CLOSE = "too close to call"  # A cell that ends with this is highlighted.
SHADES = (50, 60, 70, 80, 90)  # Chances, in percent, at which a cell becomes darker.
PAPER_WIDTH, PHONE_WIDTH = 104, 42
PAPER_WIDTH_OF_PAIRS = 135  # A wide table of pairs, such as values with their errors, has smaller type.
PROSE_WIDTH, NARROW_COLUMN, PADDING = 26, 10, 2
LEAST_NAME_WIDTH, MOST_NAME_WIDTH = 10, 27  # A longer word in a row's name is broken.


@dataclass
class Chances:
    """A table whose cells are shaded by `percent`, and hold `text`."""

    percent: pd.DataFrame
    text: pd.DataFrame


class Cell(NamedTuple):
    text: str
    error: str
    style: str


class Column(NamedTuple):
    heading: str
    is_prose: bool
    cells: list[Cell]

    def width(self) -> int:
        """The least that it needs, when all that can wrap has wrapped."""
        if self.is_prose:
            return PROSE_WIDTH + PADDING
        pieces = self.heading.split()
        for cell in self.cells:
            pieces += cell.text.split() if cell.style in ("pair", "close") else [cell.text]
        return max(map(len, pieces), default=0) + PADDING


class Part(NamedTuple):
    """Some of a table's columns, with the names of all its rows."""

    corner: str
    names: list[str]
    name_width: int
    columns: list[Column]
    is_stacked_on_a_phone: bool

    @property
    def is_narrow(self) -> bool:
        """Whether five cells fit across a phone, where otherwise four do."""
        return all(column.width() <= NARROW_COLUMN for column in self.columns)


def parts_of(shown: pd.DataFrame | Chances) -> list[Part]:
    table = shown.text if isinstance(shown, Chances) else shown
    corner, names = str(table.index.name or ""), list(map(str, table.index))
    longest_word = max(map(len, " ".join(names).split()), default=0)
    name_width = min(max(longest_word, LEAST_NAME_WIDTH), MOST_NAME_WIDTH)
    taken = name_width + PADDING
    return [
        Part(corner, names, name_width, columns, taken + _width(columns) > PHONE_WIDTH)
        for columns in _split(_columns(shown), taken)
    ]


def _columns(shown: pd.DataFrame | Chances) -> list[Column]:
    table, columns = shown.text if isinstance(shown, Chances) else shown, []
    for place, heading in enumerate(table.columns):
        texts = [without_exponents(number(value)) for value in table.iloc[:, place]]
        is_prose = any(len(text) > LONGEST_UNWRAPPED for text in texts)
        if isinstance(shown, Chances):
            shades = np.searchsorted(SHADES, shown.percent.iloc[:, place].fillna(0).round(), "right")
            cells = [Cell(text, "", f"shade-{shade}") for text, shade in zip(texts, shades, strict=True)]
        else:
            cells = [_cell(text, is_prose) for text in texts]
        columns.append(Column(str(heading), is_prose, cells))
    return columns


def _cell(text: str, is_prose: bool) -> Cell:
    if text.endswith(TOO_CLOSE):
        return Cell(text, "", "close")
    if is_prose:
        return Cell(text, "", "prose")
    value, _, error = text.partition(ERROR_SIGN)
    return Cell(value, error, "pair" if error or CHANGE_SIGN in text else "")


def _width(columns: list[Column]) -> int:
    return sum(column.width() for column in columns)


def _split(columns: list[Column], taken: int) -> list[list[Column]]:
    """Share the columns evenly among the fewest parts that fit.

    The rows' names have `taken` some of the width. 'MSY: CV' stays beside 'MSY'.
    """
    has_pairs = any(cell.style == "pair" for column in columns for cell in column.cells)
    if taken + _width(columns) <= (PAPER_WIDTH_OF_PAIRS if has_pairs else PAPER_WIDTH):
        return [columns] if columns else []
    groups: list[list[Column]] = []
    for column in columns:
        if groups and column.heading.rpartition(": ")[0] == groups[-1][-1].heading:
            groups[-1].append(column)
        else:
            groups.append([column])
    for count in range(2, len(groups)):
        shares = np.array_split(np.arange(len(groups)), count)
        parts = [[column for place in share for column in groups[place]] for share in shares]
        if taken + max(map(_width, parts)) <= PAPER_WIDTH:
            return parts
    return groups
