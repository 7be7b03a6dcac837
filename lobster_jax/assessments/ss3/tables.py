"""Finding a Report.sso, and streaming it for the few tables that are needed."""

import codecs
import gzip
import io
import math
import re
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...core.limits import MAX_SS3_BYTES, MAX_SS3_LINES
from ...core.storage import is_litter
from ...engine.model.labels import listing

# The first word of each table's title, and a word by which its column header is known.
WANTED = {
    "Convergence_Level:": "",  # Only its title is used.
    "DEFINITIONS": "fleet_type",
    "PARAMETERS": "Label",
    "DERIVED_QUANTITIES": "Label",
    "TIME_SERIES": "SpawnBio",
    "Kobe_Plot": "B/Bmsy",
    "SPAWN_RECRUIT": "exp_recr",
    "INDEX_2": "Vuln_bio",
    "AGE_SELEX": "Factor",
    "NUMBERS_AT_AGE": "Beg/Mid",
    "DISCARD_AT_AGE": "Type",
    "Natural_Mortality": "Bio_Pattern",
    "MEAN_SIZE_TIMESERIES": "SubSeas",
}
MAX_NOTES = 5000  # Lines between a title and its header.
LONGEST_LINE = 1_000_000
GZIP_MARK = b"\x1f\x8b"
UNREADABLE = (OSError, EOFError, zlib.error)


@dataclass
class Table:
    """`notes` has the title and any other lines before the header. Rows stay text until they are used."""

    name: str
    notes: list[str] = field(default_factory=list)
    header: list[str] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)

    def note(self, pattern: str) -> str | None:
        """Return what the pattern's first group matches in the notes, if anything."""
        found = re.search(pattern, "\n".join(self.notes), re.MULTILINE)
        return found and found[1]

    def rows(self, *columns: str) -> Iterator[list[str]]:
        """Yield these columns of each row. A row that is too short has an empty word for those it lacks."""
        places = self._places(columns)
        for words in map(str.split, self.lines):
            yield [words[place] if place < len(words) else "" for place in places]

    def numbers(self, *columns: str) -> np.ndarray:
        """Return these columns, by column and row."""
        return np.array([as_numbers(row) for row in self.rows(*columns)]).reshape(-1, len(columns)).T

    def by_age(self, ages: int, *columns: str) -> dict[tuple[str, ...], str]:
        """For a table whose last columns are the ages: each row's values as text, by these other columns."""
        places, first_age = self._places(columns), len(self.header) - ages
        if self.header[first_age:] != [str(age) for age in range(ages)]:
            raise InputError(f"The table {self.name} does not have the ages 0 to {ages - 1}. {DAMAGED}")
        rows = (line.split(maxsplit=first_age) for line in self.lines)
        return {tuple(row[place] for place in places): row[-1] for row in rows if len(row) > first_age}

    def _places(self, columns: Sequence[str]) -> list[int]:
        if missing := [name for name in columns if name not in self.header]:
            raise InputError(f"The table {self.name} has no column {listing(missing)}. {DAMAGED}")
        return [self.header.index(name) for name in columns]


DAMAGED = "The file is damaged or cut short. Copy it again, or run Stock Synthesis again."


def as_number(word: str) -> float:
    """Stock Synthesis writes '_', 'NA', '-nan(ind)' and more where it has no number. Each becomes NaN."""
    try:
        value = float(word)
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def as_numbers(words: Sequence[str]) -> np.ndarray:
    return np.array([as_number(word) for word in words])


def read_tables(path: Path) -> Mapping[str, Table]:
    """A table starts at the last line whose first word is its name. A blank or '#' line ends its rows."""
    tables: dict[str, Table] = {}
    current, line = None, ""
    for line in _lines(path):
        first = next(iter(line[:200].split(maxsplit=1)), "")
        if first in WANTED:
            current = tables[first] = Table(first, [line.strip()])
        elif current is None:
            continue
        elif current.header:
            if first and not first.startswith("#"):
                current.lines.append(line)
            else:
                current = None
        elif WANTED[current.name] in line.split() and not first.startswith("#"):
            current.header = line.split()
        elif len(current.notes) < MAX_NOTES:
            current.notes.append(line.strip())
    if not line:
        raise InputError("The file is empty. Give the Report.sso of a run that finished.")
    if current is not None and current.header and not line.endswith("\n"):
        raise InputError(f"The file ends in the middle of the table {current.name}. {DAMAGED}")
    return tables


def _opened(path: Path) -> io.TextIOWrapper:
    """As text, unpacked if it is gzipped, whatever its name. A carriage return counts as a blank."""
    with path.open("rb") as handle:
        opener = gzip.open if handle.read(2) == GZIP_MARK else open
    with opener(path, "rb") as handle:
        is_utf16 = handle.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    return opener(path, "rt", encoding="utf-16" if is_utf16 else "utf-8-sig", errors="replace", newline="\n")


def _lines(path: Path) -> Iterator[str]:
    too_large = InputError(
        f"The file is over the limit of {MAX_SS3_BYTES // 10**6:,} MB or {MAX_SS3_LINES:,} lines, once it is "
        "unpacked. Leave out the tables by length, with the custom report of starter.ss."
    )
    try:
        if path.stat().st_size > MAX_SS3_BYTES:
            raise too_large
        with _opened(path) as text:
            size = 0
            for count, line in enumerate(iter(lambda: text.readline(LONGEST_LINE), ""), 1):
                size += len(line)
                if size > MAX_SS3_BYTES or count > MAX_SS3_LINES:
                    raise too_large
                yield line
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"The gzip file is damaged or cut short ({error}). Copy it again.") from None
    except OSError as error:
        raise InputError(f"The file cannot be read ({error.strerror}). Check its name and place.") from None


def is_from_stock_synthesis(file: Path) -> bool:
    """By its name or its first line, so that a damaged file is still known for what it is."""
    if file.name.lower().endswith((".sso", ".sso.gz")):
        return True
    try:
        with _opened(file) as text:
            return re.match(r"#V3\.\d\d", text.read(10)) is not None
    except UNREADABLE:
        return False


def report_in(folder: Path) -> Path | None:
    """Return the folder's Report.sso, gzipped or not; or else its one file named like cod-Report.sso."""
    try:
        files = [path for path in sorted(folder.iterdir()) if path.is_file() and not is_litter(path)]
    except OSError:
        return None
    for pattern in (r"report\.sso", r"report\.sso\.gz", r"(?!forecast-).+[-_. ]report\.sso(\.gz)?"):
        found = [path for path in files if re.fullmatch(pattern, path.name, re.IGNORECASE)]
        if len(found) > 1:
            raise InputError(
                f"{folder}: has {len(found)} reports, {listing([path.name for path in found])}. "
                "Name the one that you mean, in place of the folder."
            )
        if found:
            return found[0]
    return None


def report_at(path: Path) -> Path:
    """Return `path` itself, or the report in it if it is a folder."""
    file = report_in(path) if path.is_dir() else path
    if file is None:
        raise InputError(f"{path}: has no Report.sso. Give the folder of a run that finished, or the file.")
    return file
