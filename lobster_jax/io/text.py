"""Reading text files, whatever their encoding and line endings."""

import codecs
from pathlib import Path

from ..core.errors import InputError
from ..core.limits import MAX_BYTES
from ..core.progress import say

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, most: int = MAX_BYTES) -> bytes:
    try:
        if path.stat().st_size > most:
            raise InputError(
                f"{path}: is over the limit of {most // 10**6} MB. Keep only what the model uses."
            )
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its name and place.") from None


def read_text(path: Path) -> str:
    """Return the file's text with Unix line ends.

    The encoding comes from a byte-order mark, or else is detected as UTF-16, UTF-8 or Windows-1252.
    """
    content = read_bytes(path)
    encodings = [encoding for mark, encoding in _BYTE_ORDER_MARKS if content.startswith(mark)][:1]
    if not encodings and content.count(0) > len(content) / 4:
        encodings = ["utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"]
    # The few bytes that Windows-1252 lacks are letters in other code pages, whose digits are the same.
    for encoding, errors in [(name, "strict") for name in encodings] or [
        ("utf-8", "strict"),
        ("cp1252", "replace"),
    ]:
        try:
            text = content.decode(encoding, errors)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            if encoding == "cp1252":
                say(
                    f"{path}: is not UTF-8, so it is read as Windows-1252. "
                    "Save it as UTF-8 if names look wrong."
                )
            text = text.removeprefix("\xef\xbb\xbf").replace("\ufeff", "").rstrip("\x1a")
            return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path}: is not a text file in a known encoding. Save it as UTF-8 text, or as xlsx.")
