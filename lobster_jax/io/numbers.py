"""Reading text files of bare numbers, as assessment programs take them, however they were saved."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, NoReturn

from ..core.errors import InputError
from ..core.limits import MAX_CELLS
from .cells import MISSING, tidy, values_by_decimal_mark
from .text import read_text

_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d+$)")


class Line(NamedTuple):
    """One line of a file. `words` are those before any '#', and `text` is the whole line."""

    number: int
    words: list[str]
    text: str


@dataclass(frozen=True)
class NumberFile:
    """A file's lines that are not blank. `marks` are the decimal marks that the whole file allows."""

    path: Path
    lines: list[Line]
    marks: frozenset[str]

    def refuse(self, line: Line | None, fault: str) -> NoReturn:
        raise InputError(f"{self.path}{f', line {line.number}' if line else ''}: {fault}")

    def number(self, line: Line, word: str, may_be_missing: bool = False) -> float:
        if may_be_missing and word.casefold() in MISSING:
            return math.nan
        values = {value for mark, value in _values_by_decimal_mark(word).items() if mark in self.marks}
        if len(values) > 1:
            self.refuse(
                line, f"'{word}' may be {min(values):g} or {max(values):g}. Write it with a decimal point."
            )
        if not values or not math.isfinite(*values):
            self.refuse(line, f"'{word[:40]}' is not a number. Write it like 1234.5.")
        return values.pop()

    def whole_numbers(self, line: Line, count: int, meaning: str) -> list[int]:
        """Read the first `count` words of a line as integers. `meaning` describes them in any error."""
        if len(line.words) < count or not all(is_number(word) for word in line.words[:count]):
            self.refuse(line, f"should give {meaning}, but has '{line.text[:60]}'. Correct it.")
        values = [self.number(line, word) for word in line.words[:count]]
        if any(value % 1 for value in values):
            self.refuse(
                line, f"should give {meaning} in whole numbers, but has '{line.text[:60]}'. Correct it."
            )
        return list(map(int, values))


def is_number(word: str) -> bool:
    return bool(_values_by_decimal_mark(word))


def is_number_or_gap(word: str) -> bool:
    return is_number(word) or word.casefold() in MISSING


def read_numbers(path: Path) -> NumberFile:
    """Split a file into lines of words.

    Numbers may be separated by blanks, tabs, semicolons or commas, and may have decimal commas or quotes.
    """
    texts = [tidy(text) for text in read_text(path).split("\n")]
    texts = ["" if re.match(r'"?sep=', text) else text.replace('"', " ").strip() for text in texts]
    bodies = [text.partition("#")[0] for text in texts]
    separator = "," if _is_comma_separated(bodies) else ";"
    lines = [
        Line(number, _words(body, separator), text.rstrip(",; \t"))
        for number, (text, body) in enumerate(zip(texts, bodies, strict=True), 1)
        if text.strip(",; \t")
    ]
    if sum(len(line.words) for line in lines) > MAX_CELLS:
        raise InputError(
            f"{path}: has over the limit of {MAX_CELLS:,} numbers. Keep only what the model uses."
        )
    return NumberFile(path, lines, _decimal_marks(lines))


def _words(body: str, separator: str) -> list[str]:
    """Split a line into words.

    An empty cell between two others becomes an empty word, so that its neighbours keep their places.
    """
    cells = body.strip(f"{separator} \t").split(separator)
    return [word for cell in cells for word in cell.split() or [""]] if any(cells) else []


def _is_comma_separated(bodies: Sequence[str]) -> bool:
    """Whether commas separate the numbers, and so are not decimal marks.

    Most rows with commas must have no other separator, and some row's commas must not look like decimal
    marks.
    """
    rows = [body for body in bodies if re.fullmatch(r"[\s\d.,;eE+-]*\d[\s\d.,;eE+-]*", body)]
    with_commas = [row for row in rows if "," in row]
    by_blanks = [row for row in with_commas if re.search(r"[\d.]\s+[-\d.]|;", row)]
    return 2 * len(by_blanks) < len(with_commas) and any(
        row.count(",") > 1 or re.search(r",\s|\d{4},\d{4}", row) for row in with_commas
    )


def _decimal_marks(lines: Sequence[Line]) -> frozenset[str]:
    words = {word for line in lines if all(map(is_number_or_gap, line.words)) for word in line.words}
    shown = [next(iter(found)) for found in map(_values_by_decimal_mark, words) if len(found) == 1]
    if shown:
        return frozenset(max(".,", key=shown.count))
    return frozenset(".,") if any("," in word for word in words) else frozenset(".")


def _values_by_decimal_mark(word: str) -> dict[str, float]:
    return values_by_decimal_mark(_FORTRAN_EXPONENT.sub("e", word))
