"""Recognising and opening files of R data, which may be compressed with gzip, bzip2 or xz."""

import bz2
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

from ...core.errors import InputError
from ...core.limits import MAX_R_BYTES
from .cursor import Cursor
from .items import SAVE_LESS, refusal
from .objects import RObject
from .reader import read_item

_START_LENGTH = 32
_BINARY_START = re.compile(rb"(RDX[23]\n)?X\n(?=\0\0\0)")
_OTHER_START = re.compile(rb"RD[ABX]\d\r?\n[ABX]\r?\n|A\r?\n[23](\r?\n\d{6}){2}\r?\n|B\n[\2\3]\0\0\0")
_CHUNK = 1 << 14
_MAX_STREAMS = 10_000  # Parallel compressors write one stream after another.
_MAX_XZ_MEMORY = 1 << 28  # The strongest setting of xz needs a quarter of this.
_UNPACKERS: dict[bytes, Callable[[], Any]] = {
    b"\x1f\x8b": lambda: zlib.decompressobj(wbits=31),
    b"BZh": bz2.BZ2Decompressor,
    b"\xfd7zXZ\0": lambda: lzma.LZMADecompressor(memlimit=_MAX_XZ_MEMORY),
}


def is_r_data(path: Path) -> bool:
    """Whether the file starts as R's saved data do, even in a form that `read_r_data` refuses."""
    try:
        start = _unpack_start(path, _START_LENGTH)
    except InputError:
        return False
    return bool(_BINARY_START.match(start) or _OTHER_START.match(start))


def read_r_data(path: Path) -> dict[str, RObject]:
    """Read the objects of a workspace, by name. A lone object, as `saveRDS` writes, has the name ""."""
    start = _unpack_start(path, _START_LENGTH)
    header = _BINARY_START.match(start)
    if header is None and _OTHER_START.match(start):
        raise refusal(
            path,
            0,
            "the file is in R's ASCII format, or in another that is not read",
            "Load it in R, and save it again with save() or saveRDS() and ascii = FALSE.",
        )
    if header is None:
        raise refusal(path, 0, "the file does not start as R's saved data do")
    content = _unpack_start(path, MAX_R_BYTES + 1)
    if len(content) > MAX_R_BYTES:
        raise refusal(
            path, MAX_R_BYTES, f"the data are over the limit of {MAX_R_BYTES // 10**6} MB", SAVE_LESS
        )
    whole = read_item(Cursor(path, content, header.end()))
    items = whole.by_tag() if header[1] else {"": whole}
    return {name: RObject(item) for name, item in items.items()}


def _unpack_start(path: Path, count: int) -> bytearray:
    """Return the first `count` bytes of the unpacked file, or all if there are fewer. No more is unpacked."""
    content = bytearray()
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: is not a file. Check its name and place.")
        with path.open("rb") as file:
            for piece in _pieces(path, file, count):
                content += piece
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its name and place.") from None
    return content


def _pieces(path: Path, file: BinaryIO, room: int) -> Iterator[bytes]:
    def damaged(fault: str) -> InputError:
        return InputError(
            f"{path}, at or before byte {file.tell()}: the compressed data {fault}. "
            "Copy the file again, or save it again."
        )

    start = file.read(8)
    file.seek(0)
    new_unpacker = next((new for mark, new in _UNPACKERS.items() if start.startswith(mark)), None)
    if new_unpacker is None:
        while piece := file.read(min(room, _CHUNK)):
            room -= len(piece)
            yield piece
        return

    packed = b""
    for _ in range(_MAX_STREAMS):
        unpacker = new_unpacker()
        while not unpacker.eof:
            packed = packed or file.read(_CHUNK)
            if not packed:
                raise damaged("end too early")
            try:
                piece = unpacker.decompress(packed, room)
            except (OSError, zlib.error, lzma.LZMAError):
                raise damaged("are damaged") from None
            packed, room = b"", room - len(piece)
            yield piece
            if room == 0:
                return
        packed = unpacker.unused_data or file.read(_CHUNK)
        if not packed:
            return
    raise damaged(f"are in more than {_MAX_STREAMS:,} parts")
