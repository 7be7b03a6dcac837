"""Numbers by year and length, from a wide table or a long one."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.limits import MOST_CLASSES
from .cells import Exact, key
from .tables import Missing, Table, open_table

_CLASS_NAMES = ("len", "size", "age", "class", "bin")
_REMARKS = ("remark", "note", "comment")
_HEADED = re.compile(r"(?:x|l|len|length|size|age|a)?_?(\d[\d.,]*(?:e\+?\d+)?)\+?_?(?:cm|mm)?\+?")
Found = tuple[np.ndarray, np.ndarray, np.ndarray]


def read_compositions(source: Any, *, missing: Missing = None, decimal: str | None = None) -> Found:
    """Years, classes, and numbers by year and class. The arguments are those of `read_table`.

    A wide table has `year` and a column headed by each length or age; a row that is all blank is a year with
    no sample. A long one has three columns: `year`, `length` or `age`, and the numbers; an absent row is an
    empty class. A column headed remarks, notes or comments is passed over.
    """
    return compositions_in(open_table(source, missing, decimal))


def compositions_in(table: Table) -> Found:
    columns = [name for name in table.others if not key(name).startswith(_REMARKS)]
    named = [
        name for name in columns if key(name).startswith(_CLASS_NAMES) and not _HEADED.fullmatch(key(name))
    ]
    if len(columns) == 2 and len(named) == 1:
        found = _long(table, named[0], next(name for name in columns if name != named[0]))
    elif named:
        raise InputError(
            f"{table.path}: has the columns {', '.join(table.header)}. Give just three, for the year, the "
            "length and the numbers; or, after `year`, head each column with a length alone."
        )
    else:
        found = _wide(table, columns)
    if not len(found[0]):
        raise InputError(f"{table.path}: has no numbers in any year. Fill it in, or leave it out.")
    return found


def _wide(table: Table, columns: list[str]) -> Found:
    _limit(table, len(columns))
    labels = []
    for name in columns:
        if not (found := _HEADED.fullmatch(key(name))):
            raise InputError(
                f"{table.path}: the column '{name}' is not a length. Head each column after `year` with a "
                "length alone, or give the three columns year, length and numbers."
            )
        labels.append([name if isinstance(name, Exact) else found[1]])
    lengths = replace(
        table, header=["lengths"], rows=labels, lines=[table.lines[0] - 1] * len(labels)
    ).numbers("lengths")
    table, order = table.by_year(), np.argsort(lengths)
    numbers = np.column_stack([table.numbers(name) for name in columns])
    if (np.diff(lengths[order]) == 0).any():
        raise InputError(f"{table.path}: two columns are headed by the same length. Keep one.")
    sampled = ~np.isnan(numbers).all(1)
    for name, column in zip(columns, numbers.T, strict=True):
        _require(table, name, (column >= 0) | ~sampled, "must be 0 or more. Write 0 for an empty class.")
    return table.years()[sampled], lengths[order], numbers[sampled][:, order]


def _long(table: Table, length: str, count: str) -> Found:
    years, lengths, counts = table.years(), table.numbers(length), table.numbers(count)
    _require(table, length, lengths >= 0, "is no length or age. Write a number, 0 or more.")
    unsampled = np.isin(years, np.setdiff1d(years, years[~np.isnan(counts)]))
    _require(table, count, (counts >= 0) | unsampled, "must be 0 or more. Write 0 for an empty class.")
    (years, row), (lengths, column) = (np.unique(values, return_inverse=True) for values in (years, lengths))
    _limit(table, len(lengths))
    first = np.unique(row * len(lengths) + column, return_index=True)[1]
    _require(table, length, np.isin(np.arange(len(row)), first), "is repeated in this year. Keep one row.")
    numbers = np.zeros((len(years), len(lengths)))
    numbers[row, column] = counts
    sampled = ~np.isnan(numbers).any(1)
    return years[sampled], lengths, numbers[sampled]


def _limit(table: Table, classes: int) -> None:
    if not 0 < classes <= MOST_CLASSES:
        raise InputError(
            f"{table.path}: has {classes} classes. Give from 1 to the limit of {MOST_CLASSES}, by pooling."
        )


def _require(table: Table, column: str, sound: np.ndarray, fault: str) -> None:
    for row in np.flatnonzero(~sound):
        table.refuse(row, column, fault)
