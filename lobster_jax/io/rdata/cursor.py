"""The integers, lengths and strings of R's binary format, read in turn and never past the end."""

import contextlib
import re
import struct
from pathlib import Path
from typing import NoReturn

from ...core.limits import MAX_R_ITEMS
from .items import SAVE_AGAIN, SAVE_LESS, Kind, refusal

HAS_ATTRIBUTES, HAS_TAG = 1 << 9, 1 << 10
_IS_LATIN_1, _IS_UTF_8 = 1 << 14, 1 << 15
_INTEGER = struct.Struct(">i")
_NATIVE_ENCODING = re.compile(r"(?i)(cp|windows-|iso-?8859-|latin-?)\d+|(euc|koi8)-?\w+|gbk|gb\d+|big5|sjis")


class Cursor:
    """A read position in the unpacked data. It is given the position of the header, and starts after that."""

    def __init__(self, path: Path, content: bytearray, position: int) -> None:
        self.path, self.position, self._content = path, position, content
        self._item_count = 0
        self._native_encoding = "utf-8"
        version = self.integer()
        if version not in (2, 3):
            self.refuse(f"R's format {version} is not known", "Save the file again in R with version = 3.")
        self.take(8)  # These name the R that wrote the file, and the oldest R that can read it.
        if version == 3 and _NATIVE_ENCODING.fullmatch(name := self.take(self.length(1)).decode("latin-1")):
            self._native_encoding = name

    @property
    def bytes_left(self) -> int:
        return len(self._content) - self.position

    def refuse(self, fault: str, remedy: str = SAVE_AGAIN) -> NoReturn:
        raise refusal(self.path, self.position, fault, remedy)

    def peek(self) -> int:
        """The next integer, without moving past it."""
        try:
            return _INTEGER.unpack_from(self._content, self.position)[0]
        except struct.error:
            raise refusal(self.path, self.position, "the data end too early") from None

    def integer(self) -> int:
        value = self.peek()
        self.position += 4
        return value

    def opening(self) -> int:
        """Read the word of flags that opens an item, and count the item against the limit."""
        self._item_count += 1
        if self._item_count > MAX_R_ITEMS:
            self.refuse(f"the data are over the limit of {MAX_R_ITEMS:,} items", SAVE_LESS)
        return self.integer()

    def take(self, count: int) -> bytes:
        self._require_room(count)
        self.position += count
        return bytes(self._content[self.position - count : self.position])

    def length(self, least_bytes_each: int) -> int:
        """Read the length of a vector, and refuse it if the rest of the data could not hold the vector."""
        length = self.integer()
        if length == -1:
            length = int.from_bytes(self.take(8), "big")
        self._require_room(length * least_bytes_each)
        return length

    def string(self) -> str:
        flags = self.opening()
        if flags & 0xFF != Kind.STRING or flags & HAS_ATTRIBUTES:
            self.refuse("there should be a string here")
        length = self.integer()
        if length == -1:
            return "NA"
        content = self.take(length)
        if not flags & _IS_LATIN_1:
            with contextlib.suppress(UnicodeError, LookupError):
                return content.decode("utf-8" if flags & _IS_UTF_8 else self._native_encoding)
        return content.decode("cp1252", "replace")  # R, too, reads Latin-1 as Windows-1252.

    def strings(self) -> tuple[str, ...]:
        return tuple(self.string() for _ in range(self.length(8)))

    def _require_room(self, count: int) -> None:
        if not 0 <= count <= self.bytes_left:
            self.refuse("the data end too early, or a length is damaged")
