"""Recognising R's saved data by their first bytes, and reading them."""

import re
from pathlib import Path

from ...core.errors import InputError
from ...core.limits import MAX_R_BYTES
from ..packed import unpack_start
from .cursor import Cursor
from .items import SAVE_LESS, refusal
from .objects import RObject
from .reader import read_item

_START_LENGTH = 32
_BINARY_START = re.compile(rb"(RDX[23]\n)?X\n(?=\0\0\0)")
_OTHER_START = re.compile(rb"RD[ABX]\d\r?\n[ABX]\r?\n|A\r?\n[23](\r?\n\d{6}){2}\r?\n|B\n[\2\3]\0\0\0")


def is_r_data(path: Path) -> bool:
    """Whether the file starts as R's saved data do, even in a form that `read_r_data` refuses."""
    try:
        start = unpack_start(path, _START_LENGTH)
    except InputError:
        return False
    return bool(_BINARY_START.match(start) or _OTHER_START.match(start))


def read_r_data(path: Path) -> dict[str, RObject]:
    """Read the objects of a workspace, by name. A lone object, as `saveRDS` writes, has the name ""."""
    start = unpack_start(path, _START_LENGTH)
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
    content = unpack_start(path, MAX_R_BYTES + 1)
    if len(content) > MAX_R_BYTES:
        raise refusal(
            path, MAX_R_BYTES, f"the data are over the limit of {MAX_R_BYTES // 10**6} MB", SAVE_LESS
        )
    whole = read_item(Cursor(path, content, header.end()))
    items = whole.by_tag() if header[1] else {"": whole}
    return {name: RObject(item) for name, item in items.items()}
