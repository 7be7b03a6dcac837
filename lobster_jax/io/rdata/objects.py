"""R's values, as NumPy arrays, strings and lists."""

import contextlib
import math

import numpy as np

from .items import CHAINS, LISTS, NO_VALUE, Item, Kind, NumbersAsText

_MAX_DIMENSIONS = 32  # Every version of NumPy allows this many.


class RObject:
    """One value from R. Asking for contents that it does not have raises an `InputError`."""

    __slots__ = ("_attributes", "_item")

    def __init__(self, item: Item) -> None:
        self._item, self._attributes = item, item.attributes or {}

    def __repr__(self) -> str:
        return f"<R {self._item.description} at byte {self._item.byte}>"

    @property
    def attributes(self) -> dict[str, "RObject"]:
        """The attributes by name. These include the slots of an S4 object."""
        return {name: RObject(item) for name, item in self._attributes.items()}

    @property
    def classes(self) -> tuple[str, ...]:
        """The `class` attribute, which is empty if there is none."""
        return tuple(_strings(self._attributes["class"])) if "class" in self._attributes else ()

    @property
    def names(self) -> list[str]:
        """The names of the elements, or an empty list if none has a name."""
        if "names" in self._attributes and self._item.kind != Kind.ENVIRONMENT:
            return _strings(self._attributes["names"])
        return list(self._item.tags) if any(self._item.tags) else []

    def get(self, name: str) -> "RObject | None":
        """The element of a list, pairlist or environment with that name; None if it is absent or NULL.

        A promise gives its value. One that R never evaluated has no contents that can be read.
        """
        if self._item.kind not in {*LISTS, *CHAINS, Kind.ENVIRONMENT}:
            return None
        for known, element in zip(self.names, self._item.content, strict=False):
            if known == name:
                return None if element.kind in NO_VALUE else RObject(element)
        return None

    def elements(self) -> list["RObject"]:
        """The elements of a list or pairlist, in order. NULL has none."""
        if self._item.kind not in {*LISTS, Kind.PAIRLIST, Kind.DOTS, Kind.NULL}:
            self._item.refuse_type("a list")
        return [RObject(element) for element in self._item.content]

    def numbers(self) -> np.ndarray:
        """The values as floats, indexed as in R but from 0. NA is NaN, and a factor gives its codes."""
        values = self._item.numbers()
        if "dim" not in self._attributes:
            return values
        shape = self._attributes["dim"].numbers()
        if 0 < shape.size <= _MAX_DIMENSIONS and np.all(np.isfinite(shape) & (shape >= 0)):
            with contextlib.suppress(ValueError):
                return values.reshape([int(size) for size in shape], order="F")
        self._item.refuse(f"the dimensions of an array do not fit its {values.size} values")

    def texts(self) -> list[str]:
        """The strings of a character vector, or the label of each value of a factor.

        NA is "NA", and so is a NaN that R had not yet turned into text.
        """
        if self._item.kind != Kind.INTEGER_VECTOR or "levels" not in self._attributes:
            return _strings(self._item)
        levels, codes = _strings(self._attributes["levels"]), self._item.numbers()
        if np.any((codes < 1) | (codes > len(levels))):
            self._item.refuse("a factor has a code with no label")
        return ["NA" if math.isnan(code) else levels[int(code) - 1] for code in codes]


def _strings(item: Item) -> list[str]:
    if item.is_empty:
        return []
    if item.kind != Kind.CHARACTER_VECTOR:
        item.refuse_type("text")
    if not isinstance(deferred := item.content, NumbersAsText):
        return list(item.content)
    values = deferred.numbers.numbers()
    item.require_few(values.size)
    penalty = deferred.penalty if deferred.numbers.kind == Kind.NUMERIC_VECTOR else math.inf
    return [_as_r_shows(value, penalty) for value in values.tolist()]


def _as_r_shows(value: float, penalty: float) -> str:
    """R shows up to 15 digits, with an exponent only where that is shorter by more than `penalty`."""
    if not math.isfinite(value):
        return "NA" if math.isnan(value) else "Inf" if value > 0 else "-Inf"
    if value == 0:
        return "0"
    digits, exponent = f"{value:.14e}".split("e")
    digits = digits.rstrip("0").rstrip(".")
    decimals = max(len(digits.partition(".")[2]) - int(exponent), 0)
    fixed, scientific = f"{value:.{decimals}f}", f"{digits}e{exponent}"
    return fixed if len(fixed) <= len(scientific) + penalty else scientific
