"""Numbers by year and length, from a wide table or a long one."""

import numpy as np

from ..core.errors import InputError
from .tables import Table, is_number


def read_compositions(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Years, lengths, and numbers by year and length.

    A wide table has `year` and a column headed by each length; a row that is all blank is a year with no
    sample. A long one has three columns, `year`, `length...` and the numbers; an absent row is an empty
    class.
    """
    others = [name for name in table.header if name.casefold() != "year"]
    lengths = [name for name in others if name.casefold().startswith("length")]
    if len(others) == 2 and len(lengths) == 1:
        return _long(table, lengths[0], next(name for name in others if name != lengths[0]))
    for name in others:
        if not is_number(name):
            raise InputError(
                f"{table.path}: the column '{name}' is not a length. Head each column after `year` with a "
                "length alone, or give the three columns year, length and numbers."
            )
    table = table.by_year()
    numbers = np.column_stack([table.numbers(name) for name in others])
    sampled = ~np.isnan(numbers).all(1)
    for name, column in zip(others, numbers.T, strict=True):
        _require(table, name, (column >= 0) | ~sampled, "give 0 or more; write 0 for an empty class")
    return table.numbers("year")[sampled], np.array(others, float), numbers[sampled]


def _long(table: Table, length: str, count: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    years, lengths, counts = (table.numbers(name) for name in ("year", length, count))
    _require(table, "year", years % 1 == 0, "write the year as a whole number")
    _require(table, length, lengths > 0, "give a length above 0")
    _require(table, count, counts >= 0, "give 0 or more; write 0 for an empty class")
    (years, row), (lengths, column) = (np.unique(values, return_inverse=True) for values in (years, lengths))
    first = np.unique(row * len(lengths) + column, return_index=True)[1]
    _require(
        table, length, np.isin(np.arange(len(row)), first), "this year and length are repeated; keep one row"
    )
    numbers = np.zeros((len(years), len(lengths)))
    numbers[row, column] = counts
    return years, lengths, numbers


def _require(table: Table, column: str, sound: np.ndarray, remedy: str) -> None:
    for i in np.flatnonzero(~sound):
        raise InputError(
            f"{table.path}, line {table.lines[i]}, column '{column}' has '{table.text(column)[i]}': {remedy}."
        )
