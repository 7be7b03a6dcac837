"""Files that R wrote with `save` or `saveRDS`. Data are kept, code is passed over, and nothing is run."""

import contextlib
import math
import re
import struct
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from ..core.errors import InputError
from ..core.limits import MOST_R_BYTES, MOST_R_DEPTH, MOST_R_ITEMS
from .packed import unpack_start


class _Kind(IntEnum):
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


_KINDS = {kind.value: kind for kind in _Kind}
_CHAINS = {_Kind.PAIRLIST, _Kind.CALL, _Kind.DOTS}
_CODE_CELLS_WITH_ATTRIBUTES = {_Kind.PAIRLIST_WITH_ATTRIBUTES, _Kind.CALL_WITH_ATTRIBUTES}
_CODE_CELLS = {_Kind.PAIRLIST, _Kind.CALL, *_CODE_CELLS_WITH_ATTRIBUTES}
_LISTS = {_Kind.LIST, _Kind.EXPRESSION}
_NUMBERS = {_Kind.LOGICAL_VECTOR, _Kind.INTEGER_VECTOR, _Kind.NUMERIC_VECTOR}
_VECTORS = {*_NUMBERS, _Kind.CHARACTER_VECTOR, _Kind.COMPLEX_VECTOR, _Kind.RAW_VECTOR, _Kind.LIST}
_NO_VALUE = {_Kind.NULL, _Kind.MISSING_ARGUMENT, _Kind.UNBOUND_VALUE}
_WITHOUT_CONTENT = {
    *_NO_VALUE,
    _Kind.BASE_ENVIRONMENT,
    _Kind.EMPTY_ENVIRONMENT,
    _Kind.GLOBAL_ENVIRONMENT,
    _Kind.BASE_NAMESPACE,
}
_BYTES_PER_VALUE = {
    _Kind.LOGICAL_VECTOR: 4,
    _Kind.INTEGER_VECTOR: 4,
    _Kind.NUMERIC_VECTOR: 8,
    _Kind.COMPLEX_VECTOR: 16,
    _Kind.RAW_VECTOR: 1,
    _Kind.SPECIAL_FUNCTION: 1,
    _Kind.BUILTIN_FUNCTION: 1,
}
_HAS_ATTRIBUTES, _HAS_TAG, _IS_LATIN_1, _IS_UTF_8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15
_MISSING_INTEGER = -(2**31)
_MOST_DIMENSIONS = 32  # Every version of NumPy allows this many.
_INTEGER = struct.Struct(">i")

_START_LENGTH = 32
_BINARY_START = re.compile(rb"(RDX[23]\n)?X\n(?=\0\0\0)")
_OTHER_START = re.compile(rb"RD[ABX]\d\r?\n[ABX]\r?\n|A\r?\n[23](\r?\n\d{6}){2}\r?\n|B\n[23]\0\0\0")
_NATIVE_ENCODING = re.compile(r"(?i)(cp|windows-|iso-?8859-|latin-?)\d+|(euc|koi8)-?\w+|gbk|gb\d+|big5|sjis")
_SAVE_AGAIN = "Copy the file again, or save it again in R with save() or saveRDS()."
_SAVE_LESS = "In R, save only the object that is needed."


@dataclass(frozen=True, slots=True)
class _Sequence:
    """Evenly spaced numbers, which are written out only when they are asked for."""

    length: int
    first: float
    step: float


@dataclass(frozen=True, slots=True)
class _NumbersAsText:
    """Numbers that R had not yet turned into text. `penalty` is R's option `scipen`."""

    numbers: "RObject"
    penalty: float


class RObject:
    """One value from R. Asking for contents that it does not have raises an `InputError`."""

    __slots__ = ("_attributes", "_byte", "_content", "_kind", "_path", "_tags")

    def __init__(self, kind: _Kind, path: Path, byte: int) -> None:
        self._kind, self._path, self._byte = kind, path, byte
        self._content: Any = ()
        self._tags: Sequence[str] = ()
        self._attributes: dict[str, RObject] | None = None

    def __repr__(self) -> str:
        return f"<R {self._description} at byte {self._byte}>"

    @property
    def attributes(self) -> dict[str, "RObject"]:
        """The attributes by name. These include the slots of an S4 object."""
        return self._attributes or {}

    @property
    def classes(self) -> tuple[str, ...]:
        """The `class` attribute, which is empty if there is none."""
        return tuple(self.attributes["class"]._strings()) if "class" in self.attributes else ()

    @property
    def names(self) -> list[str]:
        """The names of the elements, or an empty list if none has a name."""
        if "names" in self.attributes and self._kind != _Kind.ENVIRONMENT:
            return self.attributes["names"]._strings()
        return list(self._tags) if any(self._tags) else []

    def get(self, name: str) -> "RObject | None":
        """The element of a list, pairlist or environment with that name; None if it is absent or NULL.

        A promise gives its value. One that R never evaluated has no contents that can be read.
        """
        if self._kind not in {*_LISTS, *_CHAINS, _Kind.ENVIRONMENT}:
            return None
        for known, element in zip(self.names, self._content, strict=False):
            if known == name:
                return None if element._kind in _NO_VALUE else element
        return None

    def elements(self) -> list["RObject"]:
        """The elements of a list or pairlist, in order. NULL has none."""
        if self._kind not in {*_LISTS, _Kind.PAIRLIST, _Kind.DOTS, _Kind.NULL}:
            self._refuse_type("a list")
        return list(self._content)

    def numbers(self) -> np.ndarray:
        """The values as floats, indexed as in R but from 0. NA is NaN, and a factor gives its codes."""
        values = self._flat_numbers()
        if "dim" not in self.attributes:
            return values
        shape = self.attributes["dim"]._flat_numbers()
        if 0 < shape.size <= _MOST_DIMENSIONS and np.all(np.isfinite(shape) & (shape >= 0)):
            with contextlib.suppress(ValueError):
                return values.reshape([int(size) for size in shape], order="F")
        self._refuse(f"the dimensions of an array do not fit its {values.size} values")

    def texts(self) -> list[str]:
        """The strings of a character vector, or the label of each value of a factor. NA is "NA"."""
        if self._kind != _Kind.INTEGER_VECTOR or "levels" not in self.attributes:
            return self._strings()
        levels, codes = self.attributes["levels"]._strings(), self._flat_numbers()
        if np.any((codes < 1) | (codes > len(levels))):
            self._refuse("a factor has a code with no label")
        return ["NA" if math.isnan(code) else levels[int(code) - 1] for code in codes]

    @property
    def _description(self) -> str:
        return self._kind.name.lower().replace("_", " ")

    @property
    def _is_empty(self) -> bool:
        return self._kind in (_Kind.NULL, _Kind.LIST) and not self._content

    def _flat_numbers(self) -> np.ndarray:
        if self._is_empty:
            return np.empty(0)
        if self._kind not in _NUMBERS:
            self._refuse_type("numbers")
        if isinstance(sequence := self._content, _Sequence):
            self._require_few(sequence.length)
            return sequence.first + sequence.step * np.arange(sequence.length, dtype=float)
        if self._kind == _Kind.NUMERIC_VECTOR:
            values = np.frombuffer(self._content, ">f8").astype(float)
            values[np.isnan(values)] = np.nan  # R's NA is a signalling NaN, on which NumPy would warn.
            return values
        integers = np.frombuffer(self._content, ">i4")
        return np.where(integers == _MISSING_INTEGER, np.nan, integers)

    def _strings(self) -> list[str]:
        if self._is_empty:
            return []
        if self._kind != _Kind.CHARACTER_VECTOR:
            self._refuse_type("text")
        if not isinstance(deferred := self._content, _NumbersAsText):
            return list(self._content)
        values = deferred.numbers._flat_numbers()
        self._require_few(values.size)
        penalty = deferred.penalty if deferred.numbers._kind == _Kind.NUMERIC_VECTOR else math.inf
        return [_as_r_shows(value, penalty) for value in values.tolist()]

    def _require_few(self, count: int) -> None:
        if count > MOST_R_ITEMS:
            self._refuse(f"a compact vector is over the limit of {MOST_R_ITEMS:,} values", _SAVE_LESS)

    def _refuse_type(self, wanted: str) -> NoReturn:
        self._refuse(
            f"there should be {wanted} here, but R's type is '{self._description}'",
            "Check that this is the right file, and that the object was not changed before it was saved.",
        )

    def _refuse(self, fault: str, remedy: str = _SAVE_AGAIN) -> NoReturn:
        raise _refusal(self._path, self._byte, fault, remedy)


def is_r_data(path: Path) -> bool:
    """Whether the file starts as R's saved data do, even in a form that `read_r_data` refuses."""
    try:
        start = unpack_start(path, _START_LENGTH)
    except InputError:
        return False
    return bool(_BINARY_START.match(start) or _OTHER_START.match(start))


def read_r_data(path: Path) -> dict[str, RObject]:
    """The objects of a workspace by name. A lone object, as `saveRDS` writes, has the name ""."""
    start = unpack_start(path, _START_LENGTH)
    header = _BINARY_START.match(start)
    if header is None and _OTHER_START.match(start):
        raise _refusal(
            path,
            0,
            "the file is in R's ASCII format, or in another that is not read",
            "Load it in R, and save it again with save() or saveRDS() and ascii = FALSE.",
        )
    if header is None:
        raise _refusal(path, 0, "the file does not start as R's saved data do", _SAVE_AGAIN)
    content = unpack_start(path, MOST_R_BYTES + 1)
    if len(content) > MOST_R_BYTES:
        raise _refusal(
            path, MOST_R_BYTES, f"the data are over the limit of {MOST_R_BYTES // 10**6} MB", _SAVE_LESS
        )
    whole = _Reader(path, content, header.end()).read()
    if not header[1]:
        return {"": whole}
    if whole._kind not in (_Kind.PAIRLIST, _Kind.NULL):
        whole._refuse("the workspace has no list of its objects")
    return dict(zip(whole._tags, whole._content, strict=True))


def _refusal(path: Path, byte: int, fault: str, remedy: str) -> InputError:
    return InputError(f"{path}, byte {byte} of the unpacked data: {fault}. {remedy}")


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


# A step yields another step to have a part read, and is sent that part.
_Step = Generator[Any, Any, Any]


class _Reader:
    """Reads the one item that a file holds, with all the items inside it.

    Unfinished items wait on a list, so that deep nesting does not depend on Python's limit on recursion.
    """

    def __init__(self, path: Path, content: bytearray, position: int) -> None:
        self._path, self._content, self._position = path, content, position
        self._item_count = 0
        self._references: list[RObject] = []
        self._native_encoding = "utf-8"
        self._constants = {kind: RObject(kind, path, 0) for kind in _WITHOUT_CONTENT}

    def read(self) -> RObject:
        self._header()
        waiting, part = [self._item()], None
        while waiting:
            try:
                waiting.append(waiting[-1].send(part))
                part = None
            except StopIteration as finished:
                waiting.pop()
                part = finished.value
            if len(waiting) > MOST_R_DEPTH:
                self._refuse(f"the nesting is over the limit of {MOST_R_DEPTH:,} levels", _SAVE_LESS)
        if self._position < len(self._content):
            self._refuse("more bytes follow the end of R's data")
        assert isinstance(part, RObject)
        return part

    def _header(self) -> None:
        version = self._integer()
        if version not in (2, 3):
            self._refuse(f"R's format {version} is not known", "Save the file again in R with version = 3.")
        self._bytes(8)  # These name the R that wrote the file, and the oldest R that can read it.
        if version == 3:
            encoding = self._bytes(self._length(1)).decode("latin-1")
            if _NATIVE_ENCODING.fullmatch(encoding):
                self._native_encoding = encoding

    def _refuse(self, fault: str, remedy: str = _SAVE_AGAIN) -> NoReturn:
        raise _refusal(self._path, self._position, fault, remedy)

    def _peek(self) -> int:
        try:
            return _INTEGER.unpack_from(self._content, self._position)[0]
        except struct.error:
            raise _refusal(self._path, self._position, "the data end too early", _SAVE_AGAIN) from None

    def _integer(self) -> int:
        value = self._peek()
        self._position += 4
        return value

    def _opening(self) -> int:
        """The word that opens an item, which is counted against the limit."""
        self._item_count += 1
        if self._item_count > MOST_R_ITEMS:
            self._refuse(f"the data are over the limit of {MOST_R_ITEMS:,} items", _SAVE_LESS)
        return self._integer()

    def _bytes(self, count: int) -> bytes:
        if not 0 <= count <= len(self._content) - self._position:
            self._refuse("the data end too early, or a length is damaged")
        self._position += count
        return bytes(self._content[self._position - count : self._position])

    def _length(self, least_bytes_each: int) -> int:
        length = self._integer()
        if length == -1:
            length = int.from_bytes(self._bytes(8), "big")
        if not 0 <= length * least_bytes_each <= len(self._content) - self._position:
            self._refuse("the data end too early, or a length is damaged")
        return length

    def _string(self) -> str:
        flags = self._opening()
        if flags & 0xFF != _Kind.STRING or flags & _HAS_ATTRIBUTES:
            self._refuse("there should be a string here")
        length = self._integer()
        if length == -1:
            return "NA"
        content = self._bytes(length)
        if not flags & _IS_LATIN_1:
            with contextlib.suppress(UnicodeError, LookupError):
                return content.decode("utf-8" if flags & _IS_UTF_8 else self._native_encoding)
        return content.decode("cp1252", "replace")  # R, too, reads Latin-1 as Windows-1252.

    def _strings(self) -> tuple[str, ...]:
        return tuple(self._string() for _ in range(self._length(8)))

    def _item(self) -> _Step:
        start, flags = self._position, self._opening()
        kind = _KINDS.get(flags & 0xFF)
        if kind is None:
            self._refuse(f"an item is of the unknown kind {flags & 0xFF}")
        if kind in _WITHOUT_CONTENT:
            return self._constants[kind]
        if kind == _Kind.BACK_REFERENCE:
            slot = flags >> 8 or self._integer()
            if not 1 <= slot <= len(self._references):
                self._refuse("an item refers to an earlier one that does not exist")
            return self._references[slot - 1]

        item = RObject(kind, self._path, start)
        if kind in _CHAINS:
            return (yield from self._chain(item, flags))
        if kind in (_Kind.FUNCTION, _Kind.UNEVALUATED_PROMISE):
            return (yield from self._function_or_promise(item, flags))
        if kind == _Kind.ENVIRONMENT:
            return (yield from self._environment(item))
        if kind == _Kind.COMPACT_VECTOR:
            return (yield from self._compact_vector(item))
        if kind == _Kind.SYMBOL:
            item._content = self._string()
            self._references.append(item)
            return item
        if kind in (_Kind.NAMESPACE, _Kind.PACKAGE, _Kind.OUTSIDE_REFERENCE):
            self._integer()
            self._strings()
            self._references.append(item)
            return item
        yield from self._plain_content(item)
        if flags & _HAS_ATTRIBUTES:
            item._attributes = self._by_name((yield self._item()))
        return item

    def _plain_content(self, item: RObject) -> _Step:
        """Reads the content of the kinds whose attributes come last, and only if they are flagged."""
        kind = item._kind
        if size := _BYTES_PER_VALUE.get(kind):
            item._content = self._bytes(size * self._length(size))
        elif kind == _Kind.CHARACTER_VECTOR:
            item._content = self._strings()
        elif kind in _LISTS:
            elements = []
            for _ in range(self._length(4)):
                elements.append((yield self._item()))
            item._content = tuple(elements)
        elif kind == _Kind.BYTE_CODE:
            self._integer()
            yield self._skip_code_block()
        elif kind == _Kind.POINTER:
            self._references.append(item)
            yield self._item()
            yield self._item()
        elif kind == _Kind.WEAK_REFERENCE:
            self._references.append(item)
        elif kind == _Kind.STRING:
            self._bytes(max(self._integer(), 0))
        elif kind != _Kind.S4_OBJECT:
            self._refuse("a piece of byte code is out of place")

    def _by_name(self, chain: RObject) -> dict[str, RObject]:
        if chain._kind not in (_Kind.PAIRLIST, _Kind.NULL):
            self._refuse("there should be a list of attributes or variables before this")
        return dict(zip(chain._tags, chain._content, strict=True))

    def _chain(self, item: RObject, flags: int) -> _Step:
        """Each cell holds the next as its tail. They are read in a loop, so length does not add depth."""
        tags: list[str] = []
        elements = []
        while True:
            if flags & _HAS_ATTRIBUTES:
                attributes = self._by_name((yield self._item()))
                if not elements:
                    item._attributes = attributes
            tag = (yield self._item()) if flags & _HAS_TAG else None
            tags.append(tag._content if tag is not None and tag._kind == _Kind.SYMBOL else "")
            elements.append((yield self._item()))
            if self._peek() & 0xFF not in _CHAINS:
                break
            flags = self._opening()
        tail = yield self._item()
        if tail._kind != _Kind.NULL:
            tags.append("")
            elements.append(tail)
        item._tags, item._content = tuple(tags), tuple(elements)
        return item

    def _function_or_promise(self, item: RObject, flags: int) -> _Step:
        if flags & _HAS_ATTRIBUTES:
            item._attributes = self._by_name((yield self._item()))
        if flags & _HAS_TAG:
            yield self._item()
        value = yield self._item()
        code = yield self._item()
        if item._kind == _Kind.FUNCTION:
            return item
        if value._kind != _Kind.UNBOUND_VALUE:
            return value
        is_constant = code._kind in _VECTORS or code._kind == _Kind.NULL
        return code if is_constant else item

    def _environment(self, item: RObject) -> _Step:
        self._references.append(item)
        self._integer()  # This says whether it is locked.
        yield self._item()  # This is its parent.
        variables = self._by_name((yield self._item()))
        table = yield self._item()
        if table._kind not in (_Kind.LIST, _Kind.NULL):
            self._refuse("there should be an environment's table of variables before this")
        for chain in table._content:
            variables.update(self._by_name(chain))
        item._tags, item._content = tuple(variables), tuple(variables.values())
        item._attributes = self._by_name((yield self._item()))
        return item

    def _compact_vector(self, item: RObject) -> _Step:
        """A class that belongs to a package is kept with no contents, since only that package can read it."""
        about = yield self._item()
        state = yield self._item()
        item._attributes = self._by_name((yield self._item()))
        if about._kind != _Kind.PAIRLIST or about._content[0]._kind != _Kind.SYMBOL:
            item._refuse("a compact vector has no class")
        name = about._content[0]._content
        parts = state._content if state._kind in (_Kind.PAIRLIST, _Kind.LIST) else ()
        if name in ("compact_intseq", "compact_realseq"):
            length, first, step = self._few_numbers(state, 3)
            if not (0 <= length <= 2**53 and abs(first) <= 2**53 and first % 1 == 0 and abs(step) == 1):
                item._refuse("a compact sequence is damaged")
            item._kind = _Kind.INTEGER_VECTOR if name == "compact_intseq" else _Kind.NUMERIC_VECTOR
            item._content = _Sequence(int(length), first, step)
        elif name == "deferred_string":
            if len(parts) != 2:
                item._refuse("a compact vector of text is damaged")
            item._kind = _Kind.CHARACTER_VECTOR
            item._content = _NumbersAsText(parts[0], self._few_numbers(parts[1], 1)[0])
        elif name.startswith("wrap_") and parts and parts[0]._kind in _VECTORS:
            item._kind, item._content = parts[0]._kind, parts[0]._content
        return item

    def _few_numbers(self, item: RObject, count: int) -> list[float]:
        if item._kind not in _NUMBERS or isinstance(item._content, _Sequence):
            item._refuse("a compact vector is damaged")
        values = item._flat_numbers()
        if values.size != count:
            item._refuse("a compact vector is damaged")
        return values.tolist()

    def _skip_code_block(self) -> _Step:
        """Byte code is not kept. It must still be read, since later items refer to symbols inside it."""
        yield self._item()
        for _ in range(self._length(8)):
            code = self._opening()
            yield self._skip_code_block() if code == _Kind.BYTE_CODE else self._skip_code_node(code)

    def _skip_code_node(self, code: int) -> _Step:
        while code != _Kind.REPEATED_CODE:
            if code == _Kind.SHARED_CODE:
                self._integer()
                code = self._integer()
            if code not in _CODE_CELLS:
                yield self._item()
                return
            if code in _CODE_CELLS_WITH_ATTRIBUTES:
                yield self._item()
            yield self._item()  # This is the tag. The head and the tail follow.
            yield self._skip_code_node(self._integer())
            code = self._integer()
        self._integer()
