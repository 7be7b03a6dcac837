"""Reading a file that is one stream of numbers, section by section."""

import math
from typing import NoReturn

import numpy as np

from .numbers import Line, NumberFile, is_number


class Stream:
    """A reader that takes a file's numbers in order, and ignores line breaks.

    A number too few or too many therefore shows only later, as a value out of place. People do end a line
    with each row, though, so an error names the first row that does not end its line as the likely cause.
    """

    def __init__(self, file: NumberFile) -> None:
        self.file = file
        self._words = [(line, place) for line in file.lines for place in range(len(line.words))]
        self._start = self._next = 0
        self._section = self._suspect = ""
        self._aligned_sections = 0

    def take(
        self,
        section: str,
        shape: tuple[int, ...] = (),
        between: tuple[float, float] = (-np.inf, np.inf),
        whole: bool = False,
    ) -> np.ndarray:
        self._section, self._start, self._next = section, self._next, self._next + math.prod(shape)
        words = self._words[self._start : self._next]
        self._note_broken_rows(words, shape[-1] if len(shape) > 1 else max(len(words), 1))
        if self._next > len(self._words):
            last = self.file.lines[-1] if self.file.lines else None
            self._refuse(
                last, f"the file ends in {section}, with {len(words)} of its {math.prod(shape)} numbers"
            )
        for count, (line, place) in enumerate(words):
            if not is_number(line.words[place]):
                self.refuse_last(count, "should be a number")
        values = np.array([self.file.number(line, line.words[place]) for line, place in words])
        low, high = between
        if (wrong := np.flatnonzero((values < low) | (values > high) | (whole & (values % 1 != 0)))).size:
            span = (
                f"of {high:g} or less"
                if low == -np.inf and high < np.inf
                else "in this place"
                if low == -np.inf
                else f"from {low:g} to {high:g}"
                if high < np.inf
                else "above 0"
                if 0 < low < 1
                else f"of {low:g} or more"
            )
            self.refuse_last(
                wrong[0],
                f"should be {low:g}"
                if low == high
                else f"should be a {'whole ' if whole else ''}number {span}",
            )
        return values.astype(int if whole else float).reshape(shape)

    def refuse_last(self, count: int, fault: str) -> NoReturn:
        """Raise an `InputError` about the number at position `count` in the section just taken."""
        line, place = self._words[self._start + count]
        self._refuse(line, f"in {self._section}, '{line.words[place][:30]}' {fault}")

    def require_no_more_numbers(self) -> None:
        """Refuse a further row of several numbers, which means that two files have been run together.

        Names may follow the last section.
        """
        for line, place in self._words[self._next :]:
            if place == 0 and len(line.words) > 2 and all(map(is_number, line.words)):
                self.file.refuse(
                    line, f"has more numbers after {self._section}. Remove them, or put # before them."
                )

    def _note_broken_rows(self, words: list[tuple[Line, int]], width: int) -> None:
        """Note the first section whose rows, of this `width`, do not each end with a line."""
        ends = [(line, place) for line, place in words[width - 1 :: width] if place < len(line.words) - 1]
        if not ends:
            self._aligned_sections += 1
        elif not self._suspect and self._aligned_sections > 5:
            self._suspect = (
                f" The rows first stop matching the lines in {self._section}, at or just before "
                f"line {ends[0][0].number}."
            )

    def _refuse(self, line: Line | None, fault: str) -> NoReturn:
        self.file.refuse(
            line, f"{fault}. Correct it, or look above it for a number too many or too few.{self._suspect}"
        )
