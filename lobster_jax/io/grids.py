"""Reading text files, workbooks and data frames as rows of cells, and finding the header among them."""

import contextlib
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ..core.errors import InputError, suggest
from ..core.limits import MAX_BYTES, MAX_CELLS
from .cells import MISSING, NumericCell, key, may_name_year, tidy, values_by_decimal_mark
from .text import read_bytes, read_text

if TYPE_CHECKING:
    import pandas as pd

Row = tuple[int, list[str]]
_DELIMITERS = "\t;,| "
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average)\b", re.IGNORECASE)
_COMMENT = re.compile(r'\s*"?#(?!N/A|REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!)')


class Grid(NamedTuple):
    """A header and its rows of cells.

    `lines` has each row's line in the file. `delimiter` is empty for a workbook or a data frame.
    """

    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str = ""


def from_file(path: Path, sheet: str | None, known_column: str | None = None) -> Grid:
    """With a `known_column`, the header is the first row that names it, and every row below it is data."""
    content = read_bytes(path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: is an old or password-protected Excel file. Save it as xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(path, content, sheet, known_column)
    if sheet is not None:
        raise InputError(f"{path}: is not a workbook, so it has no sheet '{sheet}'. Leave the sheet out.")
    return _from_text(path, read_text(path), known_column)


def from_frame(frame: "pd.DataFrame", name: str) -> Grid:
    if any(level is not None for level in frame.index.names):
        frame = frame.reset_index()
    cells = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
    rows = [(i, [_cell(value) for value in row]) for i, row in enumerate(cells)]
    return _grid(name, [(-1, [_cell(label) for label in frame.columns]), *rows], 0)


def _from_text(path: Path, text: str, known_column: str | None) -> Grid:
    """Split delimited text into a grid.

    Each delimiter is tried for a header that names the year, then for such a header in a comment, and then
    for any header.
    """
    lines, faults = text.split("\n"), []
    if max(map(text.count, _DELIMITERS[:3])) + len(lines) > MAX_CELLS:
        raise InputError(f"{path}: has over the limit of {MAX_CELLS:,} cells. Keep only what the model uses.")
    plain = ["" if _COMMENT.match(line) or re.match(r'"?sep=', line) else line for line in lines]
    first = next((i for i, line in enumerate(plain) if re.match(r'\s*"?\d', line)), 0)
    last_comment = next((i for i in reversed(range(first)) if lines[i].strip()), 0)
    uncommented = [
        *plain[:last_comment],
        lines[last_comment].lstrip().lstrip("#"),
        *plain[last_comment + 1 :],
    ]
    attempts = [(plain, _dated_header), (uncommented, _dated_header), (plain, _any_header)]
    for source, find in [(plain, _header_with(known_column))] if known_column else attempts:
        for delimiter in _DELIMITERS:
            try:
                rows = _split(path, source, delimiter)
                if (top := find(rows)) is not None:
                    return _grid(path, rows, top, delimiter, is_all_data=bool(known_column))
            except InputError as error:
                faults.append(error)
        if faults:
            raise faults[0]
    usual = known_column or "year, catch and cpue"
    raise InputError(f"{path}: needs a row of column names, such as {usual}, and then rows of data.")


def _split(path: Path, lines: list[str], delimiter: str) -> list[Row]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for row in reader:
            if any(delimiter in cell and re.search(r"\n\d{4}|\n\n\Z", cell) for cell in row):
                raise csv.Error("a quotation mark is not closed")
            rows.append((line, row))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}, line {line}: {error}. Correct it, or save the file again as CSV."
        ) from None
    return _non_empty_rows(rows)


def _from_workbook(path: Path, content: bytes, sheet: str | None, known_column: str | None) -> Grid:
    sheets = _sheets(path, content, values=True)
    finders = [_header_with(known_column)] if known_column else [_dated_header, _any_header]
    if sheet is None:
        by_finder = ([name for name, rows in sheets.items() if find(rows) is not None] for find in finders)
        found = next(filter(None, by_finder), [])
        if not found:
            raise InputError(f"{path}: needs a sheet with a row of column names, and then rows of data.")
        if len(found) > 1:
            raise InputError(
                f"{path}: has a table on {len(found)} sheets ({', '.join(found)}). "
                f"Name one, as in {path.name}#{found[0]}."
            )
        sheet = found[0]
    chosen = next((name for name in sheets if key(name) == key(sheet)), None)
    if chosen is None:
        raise InputError(f"{path}: has no sheet '{sheet}'. {suggest(sheet, sheets)}")
    rows, values = sheets[chosen], dict(sheets[chosen])
    for line, row in _sheets(path, content, values=False)[chosen]:
        for column, cell in enumerate(row):
            if (
                cell.startswith("=")
                and '""' not in cell
                and not any(values.get(line, [])[column : column + 1])
            ):
                raise InputError(
                    f"{path}, row {line}, column {column + 1}: a formula has no saved value. "
                    "Open the workbook in a spreadsheet program, and save it again."
                )
    top = next((place for place in (find(rows) for find in finders) if place is not None), None)
    if top is None:
        raise InputError(f"{path}: the sheet '{chosen}' needs a row of column names, and then rows of data.")
    width = max(len(row) for _, row in rows)
    return _grid(
        path,
        [(line, row + [""] * (width - len(row))) for line, row in rows],
        top,
        is_all_data=bool(known_column),
    )


def _sheets(path: Path, content: bytes, values: bool) -> dict[str, list[Row]]:
    """Return each sheet's rows, with formulas as their saved `values` or as they are written."""
    import openpyxl

    sheets, cells = {}, 0
    try:
        if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) > 10 * MAX_BYTES:
            raise OverflowError
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=values)
            for page in book.worksheets:
                page.reset_dimensions()  # Some programs write them wrongly.
                rows = []
                for line, row in enumerate(page.iter_rows(values_only=True), 1):
                    if (cells := cells + len(row)) > MAX_CELLS:
                        raise OverflowError
                    rows.append((line, [_cell(value) for value in row]))
                sheets[page.title] = [row for row in _non_empty_rows(rows) if not _COMMENT.match(row[1][0])]
    except OverflowError:
        raise InputError(
            f"{path}: has over the limit of {MAX_CELLS:,} cells. Keep only what the model uses."
        ) from None
    except Exception:  # openpyxl raises many kinds for a damaged file.
        raise InputError(
            f"{path}: is damaged, or is not an xlsx workbook. Save it again as xlsx or CSV."
        ) from None
    return sheets


def _cell(value: object) -> str:
    if isinstance(value, Real) and not isinstance(value, bool):
        return NumericCell(repr(float(value)).removesuffix(".0"))
    return "" if value is None else tidy(str(value))


def _non_empty_rows(rows: Iterable[Row]) -> list[Row]:
    tidied = ((line, [tidy(cell) for cell in row]) for line, row in rows)
    return [(line, row) for line, row in tidied if any(row)]


def _header_with(column: str) -> Callable[[list[Row]], int | None]:
    return lambda rows: next((i for i, (_, row) in enumerate(rows) if key(column) in map(key, row)), None)


def _dated_header(rows: list[Row]) -> int | None:
    """Find the last row that names a year column before the data begin. Any rows above it are titles."""
    top = column = None
    for i, (_, row) in enumerate(rows):
        if (
            column is not None
            and any(re.match(r"\d", cell) for cell in row[column : column + 1])
            and len(row) > 1
        ):
            return top
        names = [j for j, cell in enumerate(row) if may_name_year(cell)]
        if names and sum(map(bool, row)) > 1:
            top, column = i, names[0]
    return None


def _any_header(rows: list[Row]) -> int | None:
    """Find the row before the first that has a number, if both have several cells."""
    for i, (_, row) in enumerate(rows):
        if (
            i
            and len(row) > 1
            and sum(map(bool, rows[i - 1][1])) > 1
            and any(map(values_by_decimal_mark, row))
        ):
            return i - 1
    return None


def _grid(path: object, rows: list[Row], top: int, delimiter: str = "", is_all_data: bool = False) -> Grid:
    header, body = rows[top][1], rows[top + 1 :]
    with contextlib.suppress(IndexError):
        # A row of units may follow the header; and notes or totals, the data.
        dated = next((i for i, name in enumerate(header) if may_name_year(name) and not is_all_data), None)
        while dated is not None and not any(re.match(r"[+-]?[\d.,]+$|\d", cell) for cell in body[0][1]):
            body = body[1:]
        while dated is not None and _is_footer(body[-1][1], dated):
            body = body[:-1]
    if not body:
        raise InputError(f"{path}: has column names, but no rows of data under them. Add some.")
    if all(len(row) == len(header) + 1 and row[0] == str(i) for i, (_, row) in enumerate(body, 1)):
        header = ["", *header]  # R writes row numbers with no name above them.
    named = max((i + 1 for i, name in enumerate(header) if name), default=0)
    # A spare comma at the end of only some rows may have been pushed there by one inside a number.
    uneven = delimiter == "," and len({len(row) for _, row in body}) > 1
    for line, row in body:
        if len(row) < named or any(row[len(header) :]) or (uneven and len(row) > len(header)):
            raise InputError(
                f"{path}, line {line}: has {len(row)} cells where the header has {len(header)}. "
                "Give every row one cell for each column. Put quotes round a number with a comma in it, "
                "and write NA for a gap."
            )
    for i in (i for i, name in enumerate(header) if not name):
        cells = [row[i] if i < len(row) else "" for _, row in body]
        counting = sorted(cells) in (sorted(map(str, range(first, first + len(body)))) for first in (0, 1))
        for (line, _), cell in zip(body, cells, strict=True):
            if values_by_decimal_mark(cell) and not (counting and i == 0):
                raise InputError(
                    f"{path}, line {line}: has '{cell}' in column {i + 1}, which has no name. "
                    "Name or remove it."
                )
    used = [i for i, name in enumerate(header) if name]
    names, lines = [header[i] for i in used], [line for line, _ in body]
    return Grid(names, [[row[i] for i in used] for _, row in body], lines, delimiter)


def _is_footer(row: list[str], dated: int) -> bool:
    filled = [cell for cell in row if cell.casefold() not in MISSING]
    if not filled or _SUMMARY.match(filled[0]):
        return True
    return not any(re.search(r"^\W*\d", cell) for cell in row[dated : dated + 1]) and not any(
        map(values_by_decimal_mark, filled)
    )
