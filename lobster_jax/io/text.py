"""Bytes on disk to text, however the file was saved."""

import codecs
from pathlib import Path

from ..core.errors import InputError
from ..core.progress import say

_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))


def read_text(path: Path) -> str:
    """The file's text with Unix line ends: by its byte-order mark, else UTF-8, else Windows-1252."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its name and place.") from None
    marked = [encoding for mark, encoding in _MARKS if content.startswith(mark)]
    for encoding in marked[:1] or ["utf-8-sig", "cp1252"]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            if encoding == "cp1252":
                say(
                    f"{path}: is not UTF-8, so it is read as Windows-1252. "
                    "Save it as UTF-8 if names look wrong."
                )
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path}: is not a text file in a known encoding. Save it as UTF-8 text.")
