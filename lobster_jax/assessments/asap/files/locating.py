"""Which files in a folder are ASAP's, whatever the case of their names."""

import re
from pathlib import Path

from ....core.errors import InputError
from ....core.storage import is_litter
from ....engine.model.labels import listing
from ....io.text import read_bytes
from .dat import END

USUAL_STEMS = ("asap3", "asap")  # ASAP names its results after its own program file.


def is_asap_file(path: Path) -> bool:
    """By its closing number or its first two, so that one which is damaged is still known for what it is."""
    if not path.is_file():
        return False
    text = read_bytes(path).replace(b"\0", b"").decode("ascii", "ignore")
    numbers = re.sub(r"#[^\r\n]*", "", text).strip()
    opens_so = re.match(r"\d{1,3}[\s,;]*[\r\n]\s*\d{4}[\s,;]*[\r\n]", numbers)
    has_no_header = numbers[:1].isdigit() and not re.search(r"(?i)#\s*year[\s,;]", text[:2000])
    return bool(opens_so or (has_no_header and (str(END) in numbers or "ASAP" in text[:500])))


def files_ending(folder: Path, suffix: str) -> list[Path]:
    try:
        paths = sorted(folder.iterdir())
    except OSError:
        return []
    return [
        path for path in paths if path.suffix.lower() == suffix and path.is_file() and not is_litter(path)
    ]


def inputs_in(folder: Path) -> list[Path]:
    """Its ASAP input files. One that cannot be read is passed over."""

    def is_input(path: Path) -> bool:
        try:
            return is_asap_file(path)
        except InputError:
            return False

    return list(filter(is_input, files_ending(folder, ".dat")))


def input_at(path: Path) -> Path | None:
    """`path` if it is an ASAP input file, or the one in that folder. Copies of one file count as one."""
    if not path.is_dir():
        return path if is_asap_file(path) else None
    found = inputs_in(path)
    if len(set(map(read_bytes, found))) > 1:
        raise InputError(
            f"{path}: has {len(found)} ASAP input files, {listing([file.name for file in found])}. "
            "Name the one that you mean, in place of the folder."
        )
    return min(found, key=lambda file: file.stem.lower() in USUAL_STEMS, default=None)


def pars_beside(dat: Path) -> dict[Path, bool]:
    """The .par files that may hold its results, the likeliest first, and whether the name makes that sure."""
    content, own = read_bytes(dat), dat.stem.casefold()
    others = {path.stem.casefold() for path in inputs_in(dat.parent) if read_bytes(path) != content}
    found = {}
    for path in files_ending(dat.parent, ".par"):
        stem = path.stem.casefold()
        if stem == own or stem in USUAL_STEMS or stem not in others:
            found[path] = stem == own or (stem in USUAL_STEMS and not others)
    return dict(sorted(found.items(), key=lambda item: (item[0].stem.casefold() != own, not item[1])))
