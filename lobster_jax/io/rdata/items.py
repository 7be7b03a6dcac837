"""The items that R's saved data are made of, as they lie in the file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ...core.errors import InputError
from ...core.limits import MAX_R_ITEMS

SAVE_AGAIN = "Copy the file again, or save it again in R with save() or saveRDS()."
SAVE_LESS = "In R, save only the object that is needed."
_MISSING_INTEGER = -(2**31)


class Kind(IntEnum):
    """The low byte of the word that opens each item. The names are used in messages."""

    SYMBOL = 1
    PAIRLIST = 2
    FUNCTION = 3
    ENVIRONMENT = 4
    UNEVALUATED_PROMISE = 5
    CALL = 6
    SPECIAL_FUNCTION = 7
    BUILTIN_FUNCTION = 8
    STRING = 9
    LOGICAL_VECTOR = 10
    INTEGER_VECTOR = 13
    NUMERIC_VECTOR = 14
    COMPLEX_VECTOR = 15
    CHARACTER_VECTOR = 16
    DOTS = 17
    LIST = 19
    EXPRESSION = 20
    BYTE_CODE = 21
    POINTER = 22
    WEAK_REFERENCE = 23
    RAW_VECTOR = 24
    S4_OBJECT = 25
    COMPACT_VECTOR = 238
    PAIRLIST_WITH_ATTRIBUTES = 239
    CALL_WITH_ATTRIBUTES = 240
    BASE_ENVIRONMENT = 241
    EMPTY_ENVIRONMENT = 242
    REPEATED_CODE = 243
    SHARED_CODE = 244
    OUTSIDE_REFERENCE = 247
    PACKAGE = 248
    NAMESPACE = 249
    BASE_NAMESPACE = 250
    MISSING_ARGUMENT = 251
    UNBOUND_VALUE = 252
    GLOBAL_ENVIRONMENT = 253
    NULL = 254
    BACK_REFERENCE = 255


CHAINS = {Kind.PAIRLIST, Kind.CALL, Kind.DOTS}
LISTS = {Kind.LIST, Kind.EXPRESSION}
NUMBERS = {Kind.LOGICAL_VECTOR, Kind.INTEGER_VECTOR, Kind.NUMERIC_VECTOR}
NO_VALUE = {Kind.NULL, Kind.MISSING_ARGUMENT, Kind.UNBOUND_VALUE}


@dataclass(frozen=True, slots=True)
class EvenlySpaced:
    """Numbers that are written out only when they are asked for."""

    length: int
    first: float
    step: float


@dataclass(frozen=True, slots=True)
class NumbersAsText:
    """Numbers that R had not yet turned into text. `penalty` is R's option `scipen`."""

    numbers: "Item"
    penalty: float


@dataclass(slots=True, eq=False, repr=False)
class Item:
    """One item, and where it starts. Through an environment, an item may contain itself.

    `content` has the bytes of numbers, the strings of text, a symbol's name, or the items inside. `tags` has
    a name for each item of a chain or an environment.
    """

    kind: Kind
    path: Path
    byte: int
    content: Any = ()
    tags: Sequence[str] = ()
    attributes: Mapping[str, "Item"] | None = None

    @property
    def description(self) -> str:
        return self.kind.name.lower().replace("_", " ")

    @property
    def is_empty(self) -> bool:
        return self.kind in (Kind.NULL, Kind.LIST) and not self.content

    def by_tag(self) -> dict[str, "Item"]:
        """The items of a pairlist, in which R keeps attributes, variables and the objects of a workspace."""
        if self.kind not in (Kind.PAIRLIST, Kind.NULL):
            self.refuse("there should be a list of attributes, variables or objects here")
        return dict(zip(self.tags, self.content, strict=True))

    def numbers(self) -> np.ndarray:
        """The values as floats, in R's order and with no shape. NA is NaN."""
        if self.is_empty:
            return np.empty(0)
        if self.kind not in NUMBERS:
            self.refuse_type("numbers")
        if isinstance(spaced := self.content, EvenlySpaced):
            self.require_few(spaced.length)
            return spaced.first + spaced.step * np.arange(spaced.length, dtype=float)
        if self.kind == Kind.NUMERIC_VECTOR:
            values = np.frombuffer(self.content, ">f8").astype(float)
            values[np.isnan(values)] = np.nan  # R's NA is a signalling NaN, on which NumPy would warn.
            return values
        integers = np.frombuffer(self.content, ">i4")
        return np.where(integers == _MISSING_INTEGER, np.nan, integers)

    def require_few(self, count: int) -> None:
        if count > MAX_R_ITEMS:
            self.refuse(f"a compact vector is over the limit of {MAX_R_ITEMS:,} values", SAVE_LESS)

    def refuse_type(self, wanted: str) -> NoReturn:
        self.refuse(
            f"there should be {wanted} here, but R's type is '{self.description}'",
            "Check that this is the right file, and that the object was not changed before it was saved.",
        )

    def refuse(self, fault: str, remedy: str = SAVE_AGAIN) -> NoReturn:
        raise refusal(self.path, self.byte, fault, remedy)


def refusal(path: Path, byte: int, fault: str, remedy: str = SAVE_AGAIN) -> InputError:
    return InputError(f"{path}, byte {byte} of the unpacked data: {fault}. {remedy}")
