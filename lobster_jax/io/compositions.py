"""Reading length or age compositions, from a wide table or a long one."""

import re
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from ..core.errors import InputError
from ..core.formatting import year_spans
from ..core.limits import MAX_CLASSES
from ..core.progress import say
from .cells import NumericCell, is_blank, is_remarks_name, key
from .tables import Missing, Source, Table, open_table

_CLASS_NAMES = ("len", "size", "age", "class", "bin")
_SUMMARY = re.compile(
    r"(grand_?)?(totals?|tot|sum|all)([\W_].*)?|(total|tot|sample|effective|eff|input)_?(n|sizes?|fish)"
    r"|(n|no|num|number)[\W_]*(of_)?(fish|meas\w*|samp\w*|trips?|tows?|hauls?|sets?|tot\w*|eff\w*|obs\w*)?"
    r"|ess|samples?|sampled|measured|trips|tows|hauls|mean([\W_].*)?"
)
_NUMBER = r"\d[\d.,]*(?:e\+?\d+)?"
_UNIT = r"(?:_?\(?(?:cm|mm)\)?)?"
_CLASS = re.compile(
    rf"(?:x|l|len|length|size|age|a)?_?(?:(?P<under><=?|\u2264)|>=?|\u2265|[\[(])?_?(?P<low>{_NUMBER}){_UNIT}"
    rf"(?:_?(?:[-\u2010-\u2015\u2212_;]|to|,_)_?<?(?P<high>{_NUMBER})[\])]?)?_?\+?{_UNIT}\+?"
)
Label = Literal["middle", "lower"]  # What stands for a class that is written as a range, such as 20-24.


class Measure(NamedTuple):
    """What a table's classes are of, in the words that its refusals use."""

    noun: str
    one: str  # The noun with its article.
    heading: str  # What may head a class's column.


LENGTH = Measure("length", "a length", "a length or a range such as 20-24")
AGE = Measure("age", "an age", "an age, such as 3, or 8+ for a plus group")
LENGTH_OR_AGE = Measure("length or age", "a length or an age", "a length, an age or a range such as 20-24")


class NumbersByClass(NamedTuple):
    """`numbers` has a row for each of `years`, and a column for each of `classes`."""

    years: np.ndarray
    classes: np.ndarray
    numbers: np.ndarray


def read_compositions(
    source: Source, *, missing: Missing = None, decimal: str | None = None
) -> NumbersByClass:
    """Read the years, the classes, and the numbers by year and class. Arguments are as in `read_table`.

    A wide table has `year` and a column headed by each length or age. A long one has three columns: `year`,
    `length` or `age`, and the numbers. A class such as 20-24 is given as its middle. A blank cell or an
    absent row is an empty class, and a year that is all blank has no sample. Columns of totals, sample sizes
    and remarks are passed over.

    Args:
        source: A file, or a data frame.
        missing: Codes for a missing value, such as -999.
        decimal: "." or ",", if the table does not show which.
    """
    table = open_table(source, missing, decimal)
    found = compositions_in(table, measure=LENGTH_OR_AGE)
    if (empty := found.years[~found.numbers.any(1)]).size:
        table.notice(f"every class is 0 in {year_spans(empty)}. The built-in models take that as no sample.")
    for notice in table.notices:
        say(notice)
    return found


def compositions_in(
    table: Table, label: Label = "middle", blanks_are_zero: bool = True, measure: Measure = LENGTH
) -> NumbersByClass:
    columns = [name for name in table.others if not is_remarks_name(name)]
    summaries = [name for name in columns if _SUMMARY.fullmatch(key(name))]
    named = [
        name for name in columns if key(name).startswith(_CLASS_NAMES) and not _CLASS.fullmatch(key(name))
    ]
    rest = [name for name in columns if name not in named]
    if len(rest) > 1:
        # In a long table the numbers themselves may be headed 'n'. A total repeats in each row of its year.
        summaries = [name for name in summaries if not named or _is_one_a_year(table, name)]
        rest = [name for name in rest if name not in summaries]
        if summaries:
            table.notice(f"{', '.join(summaries)} is no class, and is passed over.")
    if not blanks_are_zero:
        for name in rest:
            _require(table, name, ~np.isnan(_counts(table, name)), "is missing. Give a value.")
    if len(named) == len(rest) == 1:
        found = _read_long(table, named[0], rest[0], label, measure)
    elif named:
        raise InputError(
            f"{table.path}: has the columns {', '.join(table.header)}. Give just three, for the year, the "
            f"{measure.noun} and the numbers, adding up any rows of one year and {measure.noun}; or, after "
            f"`year`, head each column with {measure.one} alone."
        )
    else:
        found = _read_wide(table, rest, label, measure)
    if not len(found.years):
        raise InputError(f"{table.path}: has no numbers in any year. Fill it in, or leave it out.")
    return found


def _is_one_a_year(table: Table, column: str) -> bool:
    filled = {pair for pair in zip(table.years(), table.text(column), strict=True) if not is_blank(pair[1])}
    return len(filled) <= len(set(table.years()))


def _read_wide(table: Table, columns: list[str], label: Label, measure: Measure) -> NumbersByClass:
    _check_class_count(table, len(columns))
    for name in columns:
        if not _CLASS.fullmatch(key(name)):
            raise InputError(
                f"{table.path}: the column '{name}' is not {measure.one}. Head each column after `year` with "
                f"{measure.heading}; or give three columns, for the year, the {measure.noun} and the "
                "numbers. If a spreadsheet has made a date of a range, type it again as text."
            )
    headers = replace(
        table,
        header=[measure.noun],
        rows=[[name] for name in columns],
        lines=[table.lines[0] - 1] * len(columns),
    )
    classes = _classes(headers, measure.noun, label)
    table, order = table.by_year(), np.argsort(classes)
    if (np.diff(classes[order]) == 0).any():
        raise InputError(
            f"{table.path}: two columns are headed by the same {measure.noun}. Add them together."
        )
    sampled = np.any([~np.isnan(_counts(table, name)) for name in columns], axis=0)
    numbers = np.column_stack([_with_empty_classes(table, name, sampled) for name in columns])
    return NumbersByClass(table.years()[sampled], classes[order], numbers[sampled][:, order])


def _read_long(table: Table, class_column: str, count: str, label: Label, measure: Measure) -> NumbersByClass:
    table = table.part(
        [i for i, cell in enumerate(table.text(class_column)) if not _SUMMARY.fullmatch(key(cell))]
    )
    if not table.rows:
        raise InputError(f"{table.path}: has totals, but no {measure.noun}. Give a row for each class.")
    years, classes = table.years(), _classes(table, class_column, label)
    _require(table, class_column, classes >= 0, f"is not {measure.one}. Write a number, 0 or more.")
    sampled_years = np.unique(years[~np.isnan(_counts(table, count))])
    counts = _with_empty_classes(table, count, np.isin(years, sampled_years))
    (years, row), (classes, column) = (np.unique(values, return_inverse=True) for values in (years, classes))
    _check_class_count(table, len(classes))
    first = np.unique(row * len(classes) + column, return_index=True)[1]
    is_first = np.isin(np.arange(len(row)), first)
    _require(table, class_column, is_first, "is repeated in this year. Add its rows together.")
    numbers = np.zeros((len(years), len(classes)))
    numbers[row, column] = counts
    return NumbersByClass(sampled_years, classes, numbers[np.isin(years, sampled_years)])


def _counts(table: Table, column: str) -> np.ndarray:
    """Read a column of counts, in which 99 or 999 is not taken for a missing-value code.

    One class can rightly hold that many fish in one year, and few in the rest.
    """
    return table.numbers(column, is_skewed=True)


def _with_empty_classes(table: Table, column: str, sampled: np.ndarray) -> np.ndarray:
    """Read a column of counts, with a blank in a sampled year as zero. A missing-value code is not zero."""
    empty = sampled & np.array([is_blank(cell) for cell in table.text(column)])
    if empty.any():
        table.notice("blank cells in a sampled year are read as classes with no fish.")
    counts = np.where(empty, 0.0, _counts(table, column))
    _require(table, column, (counts >= 0) | ~sampled, "must be 0 or more. Write 0 for an empty class.")
    return counts


def _classes(table: Table, column: str, label: Label) -> np.ndarray:
    """Return the number that stands for each cell's class. An open end class is as wide as the ranges are."""
    cells = table.text(column)
    matches = [None if isinstance(cell, NumericCell) else _CLASS.fullmatch(key(cell)) for cell in cells]

    def ends(group: str, otherwise: list[str]) -> np.ndarray:
        texts = [
            (found[group] or "") if found else other for found, other in zip(matches, otherwise, strict=True)
        ]
        return replace(table, header=[column], rows=[[text] for text in texts]).numbers(
            column, is_skewed=True
        )

    low, high = ends("low", cells), ends("high", [""] * len(cells))
    _require(table, column, ~(high <= low), "is no range. Write its lower end first, as in 20-24.")
    is_range, is_under = ~np.isnan(high), np.array([bool(found and found["under"]) for found in matches])
    lows = np.unique(low[~is_under & ~np.isnan(low)])
    if is_under.any() and len(lows) > 1:
        low = np.where(is_under, 2 * lows[0] - lows[1], low)
    if not is_range.any() or label == "lower":
        return low
    # An end class such as 0-19 pools the tail, and takes the place next to its neighbour.
    span = np.median((high - low)[is_range])
    is_first, is_last = low == np.nanmin(low), low == np.nanmax(low)
    usual = np.isclose(high - low, span)
    _require(
        table, column, usual | is_first | is_last, "is not as wide as the other classes. Pool them evenly."
    )
    return np.where(is_first & is_range, high - span / 2, low + span / 2).round(10)


def _check_class_count(table: Table, classes: int) -> None:
    if not 0 < classes <= MAX_CLASSES:
        raise InputError(
            f"{table.path}: has {classes} classes. Give from 1 to the limit of {MAX_CLASSES}, by pooling."
        )


def _require(table: Table, column: str, is_valid: np.ndarray, fault: str) -> None:
    for row in np.flatnonzero(~is_valid):
        table.refuse(row, column, fault)
