"""Which tables there are, the columns of each, and finding them in a folder."""

import difflib
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....core.errors import InputError
from ....io.cells import is_remarks_name, key
from ....io.tables import Table
from .rows import Rows

# The first column of each table is the one by which its header is found.
COLUMNS = {
    "settings": "name value",
    "sizes": "size upper",
    "steps": "year season m_share growth recruit_share m_block",
    "groups": "group growth matures_into recruits",
    "weights": "weight group year size mature",
    "growth_matrix": "probability growth from_size to_size",
    "fishing": "fleet group season first_year last_year selectivity vulnerability kept retention legal_size "
    "discard_mortality",
    "curves": "curve shape scaled",
    "series": "series fleet kind unit timing likelihood weight sd_multiplier q",
    "catch": "value series year season unit cv sd process_sd",
    "indices": "value series year season unit cv sd process_sd",
    "compositions": "year series sample season group unit n share share_n first_size last_size",
    "tags": "release_size series growth years recapture_size count year",
    "parameters": "name key year season size start lower upper phase prior prior_mean prior_sd estimate se",
}
USUAL_SERIES = {"catch": "catch", "indices": "cpue", "compositions": "lengths", "tags": "tags"}
SEX_STANDS_FOR = {"compositions": "group", "tags": "growth"}
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods")  # The last two are found only to be refused.
MISSPELT = 0.75  # How like a name another must be, to be taken for a misspelling of it.
Tables = Mapping[str, Rows]


def files_in(folder: Path) -> dict[str, Path]:
    """By table. A file's name may be in any letter case."""
    found: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        if (name := key(path.stem)) in COLUMNS and path.suffix.casefold() in SUFFIXES:
            if name in found:
                raise InputError(f"{folder}: has both {found[name].name} and {path.name}. Remove one.")
            found[name] = path
    return found


def are_only_tags(names: Mapping[str, object]) -> bool:
    return "tags" in names and names.keys() <= {"tags", "parameters", "series", "settings", "sizes"}


def open_tables(folder: Path, open_file: Callable[[Path, str], Table]) -> dict[str, Rows]:
    if not folder.is_dir():
        raise InputError(f"{folder}: is not a folder. Name the one that holds the tables.")
    files = files_in(folder)
    for path in sorted(folder.iterdir()):
        meant = difflib.get_close_matches(key(path.name.partition(".")[0]), COLUMNS, 1, MISSPELT)
        if meant and meant[0] not in files and path.suffix.casefold() in SUFFIXES:
            raise InputError(
                f"{path}: would not be read. Call it {meant[0]}{path.suffix}, or move it out of the folder."
            )
    return {name: tidied(name, open_file(path, COLUMNS[name].split()[0])) for name, path in files.items()}


def tidied(name: str, table: Table) -> Rows:
    """Name the series of data that name none, and account for each column that will not be read."""
    known, keys = COLUMNS[name].split(), list(map(key, table.header))
    if name in SEX_STANDS_FOR and SEX_STANDS_FOR[name] not in keys and "sex" in keys:
        table = replace(table, header=[SEX_STANDS_FOR[name] if key(x) == "sex" else x for x in table.header])
    classes = class_columns(Rows(table)) if name == "compositions" else {}
    others = [x for x in table.header if key(x) not in known and x not in classes and not is_remarks_name(x)]
    for column in others:
        for meant in difflib.get_close_matches(key(column), set(known) - set(keys), 1, MISSPELT):
            raise InputError(
                f"{table.path}: the column '{column}' would not be read. Head it '{meant}'; or if it is only "
                f"for information, 'note {column}'."
            )
    if others:
        table.notice(f"the model does not read {', '.join(others)}.")
    if name in USUAL_SERIES and "series" not in keys:
        rows = [[*row, USUAL_SERIES[name]] for row in table.rows]
        table = replace(table, header=[*table.header, "series"], rows=rows)
    return Rows(table)


def class_columns(compositions: Rows) -> dict[str, float]:
    """By heading, the lower edge of its class. R writes 30 as X30, and the last class may end in +."""
    found = {}
    for heading in compositions.table.header:
        bare = re.sub(r"^[Xx]|\s*(\+|mm|cm)+$", "", heading)
        if np.isfinite(size := compositions.number_in(heading if bare == heading else bare)):
            found[heading] = size
        elif re.match(r"[<>\u2264\u2265=\s]*\d", bare):
            compositions.refuse_table(f"the column '{heading}' is not a size. Head it with its lower edge.")
    if len(found) < 2:
        compositions.refuse_table("needs a column for each size class. Head each with its lower edge.")
    return found
