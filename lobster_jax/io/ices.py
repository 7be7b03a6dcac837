"""Readers of ICES (Lowestoft) tables and survey files, and of SAM's model.cfg.

Nothing in them is executed.
"""

import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..core.limits import MAX_AGES, MAX_SERIES, MAX_YEARS
from .numbers import Line, NumberFile, is_number, is_number_or_gap, read_numbers

_CODES = ("ID", "AR", "US", "LN", "ALN")  # The values in model.cfg that are not numbers.


class AgeTable(NamedTuple):
    """A table of `values` by year and age, with NaN for NA. `lines` has each year's line in the file."""

    path: Path
    years: np.ndarray
    ages: np.ndarray
    values: np.ndarray
    lines: np.ndarray
    surplus: int  # How many columns on the right were dropped.


class SurveyTable(NamedTuple):
    """One survey, whose `values` by year and age have been divided by the effort.

    `ages` is None for an index of the whole stock.
    """

    name: str
    years: np.ndarray
    ages: np.ndarray | None
    time: float
    values: np.ndarray
    line: int


class Key(NamedTuple):
    """A setting of model.cfg, as rows of numbers (NaN for NA) or words."""

    rows: list[list[float | str]]
    line: int


def read_age_table(path: Path) -> AgeTable:
    """Read a Lowestoft table: a title, the years, the ages, a code for the layout, and the values."""
    file = _read_without_r_code(path)
    lines = [line for line in file.lines if line.words]
    start = next((i for i in range(min(len(lines), 8)) if _begins_a_table(lines[i:])), None)
    start = sum(line.number <= 2 for line in lines) if start is None else start
    if len(lines) < start + 4:
        file.refuse(
            None, "ends too soon. It needs two lines of title, the years, the ages, a code and the values."
        )
    years, ages = (
        _span(file, lines[start], "year", MAX_YEARS),
        _span(file, lines[start + 1], "age", MAX_AGES),
    )
    (code,), body = file.whole_numbers(lines[start + 2], 1, "the code of the layout"), lines[start + 3 :]
    shapes = {1: (len(years), len(ages)), 2: (1, len(ages)), 3: (1, 1), 5: (len(years), 1)}
    if code not in shapes:
        file.refuse(
            lines[start + 2],
            f"the code is {code}. Give 1 (by year and age), 2 (by age), 3 (one number) or 5 (by year).",
        )
    rows, columns = shapes[code]
    if len(body) != rows:
        file.refuse(
            body[min(rows, len(body) - 1)],
            f"there are {len(body)} rows of values, where code {code} and the years {years[0]} to "
            f"{years[-1]} call for {rows}. Correct the rows, or line {lines[start].number}.",
        )
    surplus = min(len(line.words) for line in body) - columns
    if code in (3, 5) and surplus > 0:
        file.refuse(body[0], f"has several values, where code {code} calls for one. Correct the code.")
    values = np.broadcast_to(_rows(file, body, columns), (len(years), len(ages))).copy()
    return AgeTable(path, years, ages, values, np.resize([line.number for line in body], len(years)), surplus)


def read_surveys(path: Path) -> list[SurveyTable]:
    """Read a file of surveys.

    After a title, each survey has its name, years, timing and ages, and then rows that begin with the effort.
    """
    file = _read_without_r_code(path)
    blocks = list(_survey_blocks(file))
    if not 0 < len(blocks) <= MAX_SERIES:
        file.refuse(
            None, f"has {len(blocks)} surveys. Give from 1 to {MAX_SERIES}, each after a line with its name."
        )
    return [_survey(file, block) for block in blocks]


def read_keys(path: Path) -> dict[str, Key]:
    """Read the settings of model.cfg.

    A line `$name` opens a key, whose values run to the next key. Text after the name is a comment.
    """
    file, keys = _read_without_r_code(path), dict[str, Key]()
    rows: list[list[float | str]] | None = None
    for line in (line for line in file.lines if line.words):
        words = line.words
        if words[0].startswith("$"):
            name, rows = re.split(r"[^\w.]", words[0][1:])[0], []
            are_values = all(is_number_or_gap(word) or word.strip("'") in _CODES for word in words[1:])
            words = words[1:] if are_values else []
            if name in keys:
                file.refuse(line, f"gives ${name} again, after line {keys[name].line}. Keep one.")
            keys[name] = Key(rows, line.number)
        if rows is None:
            file.refuse(
                line,
                "has values before any $key. The positional model.cfg of the ADMB SAM is not read: write one "
                "with stockassessment's saveConf, or remove it to take the defaults.",
            )
        if words:
            rows.append(
                [
                    file.number(line, word, True) if is_number_or_gap(word) else word.strip("'")
                    for word in words
                ]
            )
    return keys


def _read_without_r_code(path: Path) -> NumberFile:
    file = read_numbers(path)
    for line in file.lines:
        if line.text.startswith("#'"):
            file.refuse(
                line,
                "SAM runs a line that begins #' as R code, and lobster-jax runs none. Remove it, and put any "
                "weights in weights-fleetN.csv.",
            )
    return file


def _begins_a_table(lines: list[Line]) -> bool:
    """Whether the lines start as a table does: with two years, two ages, and a lone code."""
    counts = [sum(map(is_number, line.words[:3])) for line in lines[:3]]
    return counts == [2, 2, 1] and all(word.isdigit() and len(word) == 4 for word in lines[0].words[:2])


def _span(file: NumberFile, line: Line, what: str, most: int) -> np.ndarray:
    first, last = file.whole_numbers(line, 2, f"the first and last {what}")
    if not 0 <= first <= last < min(first + most, 10_000):
        file.refuse(
            line, f"gives {what}s from {first} to {last}. Give them in order, and at most {most} of them."
        )
    return np.arange(first, last + 1)


def _rows(file: NumberFile, lines: list[Line], columns: int) -> np.ndarray:
    """Read the lines as a matrix with this many columns.

    Surplus columns are dropped, as SAM drops them, but a row that is longer than the rest is refused.
    """
    lengths = [len(line.words) for line in lines]
    usual = max(columns, max(set(lengths), key=lengths.count))
    for line in lines:
        is_longer = len(line.words) > usual and is_number_or_gap(line.words[usual])
        if len(line.words) < usual or is_longer:
            file.refuse(
                line,
                f"has {len(line.words)} values, where there should be {usual}. Give one for each column, "
                "with NA for a gap and no blank inside a number.",
            )
    return np.array([[file.number(line, word, True) for word in line.words[:columns]] for line in lines])


def _survey_blocks(file: NumberFile) -> Iterator[list[Line]]:
    """Yield the lines of each survey.

    A survey begins at any line that is followed by two years, and is not itself a row of numbers.
    """

    def is_numeric(line: Line) -> bool:
        return bool(line.words) and all(map(is_number_or_gap, line.words))

    def has_years(line: Line) -> bool:
        return len(line.words) >= 2 and all(word.isdigit() and len(word) == 4 for word in line.words[:2])

    block: list[Line] = []
    for line, next_line in itertools.zip_longest(file.lines, file.lines[1:]):
        is_followed_by_years = next_line is not None and has_years(next_line) and len(next_line.words) != 4
        is_name = is_followed_by_years and not is_numeric(line)
        is_stray_name = (
            line.number > 2
            and bool(line.words)
            and line.words[0][:1].isalpha()
            and not is_number_or_gap(line.words[0])
        )
        if is_name or (block and is_stray_name and not any(map(is_number, line.words[1:2]))):
            if block:
                yield block
            block = [line]
        elif block and line.words:
            block.append(line)
        elif line.number > 2 and len(line.words) > 1 and is_numeric(line):
            file.refuse(line, "has numbers before any survey's name and years. Correct the lines above it.")
    if block:
        yield block


def _survey(file: NumberFile, block: list[Line]) -> SurveyTable:
    heading, name = block[0], " ".join(block[0].text.strip("# ").split())
    if len(block) < 5:
        file.refuse(
            heading, f"'{name[:40]}' needs lines for its years, its timing and its ages, and then its rows."
        )
    years, timing, body = _span(file, block[1], "year", MAX_YEARS), block[2], block[4:]
    times = [file.number(timing, word) for word in timing.words[2:4]]
    if len(times) < 2 or not 0 <= times[0] <= times[1] <= 1:
        file.refuse(
            timing, "should give four numbers, the last two being the survey's start and end from 0 to 1."
        )
    is_aggregate = file.whole_numbers(block[3], 2, "the first and last age")[0] < 0
    ages = None if is_aggregate else _span(file, block[3], "age", MAX_AGES)
    if len(body) != len(years):
        file.refuse(
            body[min(len(years), len(body) - 1)],
            f"'{name}' has {len(body)} rows for the {len(years)} years from {years[0]} to {years[-1]}. "
            f"Correct the rows, or line {block[1].number}.",
        )
    rows = _rows(file, body, 1 + (1 if ages is None else len(ages)))
    effort = np.where(rows[:, :1] > 0, rows[:, :1], math.nan)
    return SurveyTable(name, years, ages, sum(times) / 2, rows[:, 1:] / effort, heading.number)
