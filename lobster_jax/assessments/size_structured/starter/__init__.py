"""The case that `init` writes, for a folder of tidy tables or for yearly catch, CPUE and lengths."""

import csv
import io
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from ....cases.columns import Choices
from ....cases.series import catch_history, index_rows, log_error
from ....cases.starters import NewCase, Request, rounded
from ....core.errors import InputError
from ....core.formatting import year_spans
from ....io.cells import key
from ....io.compositions import compositions_in
from ....io.tables import Table, open_table
from ..files.defaults import Defaults
from ..files.folder import read_tables, settings_of
from ..files.rows import Record, Rows
from ..files.structure import MAX_CLASSES, read_edges
from ..files.tables import Tables, class_columns, files_in, open_tables, tidied

SAMPLE_SIZE = 50  # The most that a year's lengths are taken to be worth.
SEX_NAMES = {"m": "male", "males": "male", "f": "female", "females": "female"}
REMARKS = {
    "M": "natural mortality, per year; add M_sd = 0.4 to estimate it",
    "weight_a": "weight, in the catch's unit, is weight_a * size^weight_b",
    "mature_width": "from the size at 50% to that at 95%",
    "legal_size": "0 for none",
    "berried": "the share of legal-sized females that is put back; or a list, by season",
    "handling_mortality": "the share of those put back that die",
    "growth_low": "a year's growth at growth_low_size; with a tags.csv, remove these three",
    "growth_ratio": "growth at growth_high_size over that",
}


def new_case(request: Request) -> NewCase:
    source, copies, texts = request.data[0], list[Path](), dict[str, str]()

    def open_file(path: Path, known_column: str) -> Table:
        table = open_table(path, **request.tables.model_dump(), known_column=known_column)
        return replace(table, notices=request.notices)

    if source.is_dir():
        if request.data[1:] or request.lengths or request.choices != Choices():
            raise InputError(f"{source}: a folder of tables is copied as it is. Leave out the other options.")
        tables, copies = open_tables(source, open_file), list(files_in(source).values())
    else:
        made = {name: Rows.made(f"The new {name}.csv", rows) for name, rows in _converted(request).items()}
        tables = {name: tidied(name, rows.table) for name, rows in made.items()}
        texts = {f"{name}.csv": _as_csv(rows.table) for name, rows in made.items()}
    model, biology = _made_up(tables)
    read_tables(tables, {**model, "biology": biology}, [])
    texts["case.toml"] = request.render(
        Path(__file__).with_name("case.toml.jinja"),
        title=f"{source.resolve().name}: size-structured model",
        model=model,
        biology=biology,
        remarks=REMARKS,
        is_copied=bool(copies),
    )
    return NewCase(copies, texts)


def _made_up(tables: Tables) -> tuple[dict[str, float], dict[str, float]]:
    """Return settings that suit the sizes, and placeholders for whatever biology the tables do not give."""
    settings = settings_of(tables, {})
    if settings.tags_only:
        sizes = tables["tags"].numbers("release_size", lowest=0)
    elif "sizes" in tables:
        sizes = read_edges(tables["sizes"])
    elif "compositions" in tables:
        sizes = np.array(list(class_columns(tables["compositions"]).values()))
    else:
        raise InputError("The folder has no compositions.csv and no sizes.csv. Add the lengths.")
    low, middle, high = (rounded(size, 3) for size in np.quantile(sizes, [0.25, 0.4, 0.75], method="nearest"))
    model = {}
    is_stated = settings.model_fields_set & {"growth_low_size", "growth_high_size"}
    if "parameters" not in tables and settings.growth == "schnute" and not is_stated:
        model = {"growth_low_size": low, "growth_high_size": high}
    biology = {
        "M": 0.15,
        "weight_a": rounded(5e-4 / middle**3),
        "weight_b": 3,
        "mature_50": middle,
        "mature_width": rounded(middle / 8),
        "legal_size": middle,
        "berried": 0,
        "handling_mortality": 0.1,
    }
    if "tags" not in tables:
        biology |= {"growth_low": rounded((high - low) / 6), "growth_ratio": 0.5, "growth_cv": 0.5}
    used = Defaults(tables, settings_of(tables, {**model, "biology": biology}), []).used
    return model, {name: value for name, value in biology.items() if name in used}


def _converted(request: Request) -> dict[str, list[Record]]:
    """Return the user's yearly tables as tidy ones."""
    if not request.lengths:
        raise InputError("A size-structured model needs lengths. Name their table with --lengths.")
    tables, columns = request.series()
    history = catch_history(tables, columns.catch)
    every_year = np.arange(history.years[0], history.years[-1] + 1)
    if (gaps := np.setdiff1d(every_year, history.years[history.catch >= 0])).size:
        raise InputError(
            f"{tables.place}: the catch is missing or negative in {year_spans(gaps)}. Give an estimate, or 0 "
            "for a closed year."
        )
    index_rows(tables, history.years, columns.indices, years_after=0)
    indices: list[Record] = []
    for name in columns.indices:
        values, stated = tables.numbers(name), columns.errors.get(name)
        if (wrong := tables.years[values <= 0]).size:
            raise InputError(
                f"{tables.place}: '{name}' is not above 0 in {year_spans(wrong)}. Leave it blank."
            )
        errors = log_error(tables, name, *stated) if stated else [""] * len(values)
        for year, value, sd in zip(tables.years, values, errors, strict=True):
            if value > 0:
                indices.append({"series": name, "year": year, "value": value, "sd": sd})
    request.notices.append(
        "The data are rewritten as catch.csv, indices.csv and compositions.csv, so add new years there. Each "
        f"length is taken as its class's lower edge, and each sample's n as at most {SAMPLE_SIZE}."
    )
    return {
        "catch": [{"year": year, "value": x} for year, x in zip(history.years, history.catch, strict=True)],
        "indices": indices,
        "compositions": list(_samples(request.table(request.lengths), every_year)),
    }


def _samples(table: Table, years: np.ndarray) -> Iterator[Record]:
    parts = {"all": table}
    for column in [name for name in table.header if key(name) in ("sex", "group")][:1]:
        sexes = [SEX_NAMES.get(name, name) for name in Rows(table).names(column)]
        parts = {
            sex: table.part([row for row, own in enumerate(sexes) if own == sex], without=[column])
            for sex in dict.fromkeys(sexes)
        }
    samples = {sex: compositions_in(part, "lower") for sex, part in parts.items()}
    seen = np.unique(np.concatenate([own.classes for own in samples.values()]))
    width = np.diff(seen).min(initial=np.inf)
    places = (seen - seen[0]) / width
    if not (3 <= places[-1] < MAX_CLASSES and np.allclose(places, places.round())):
        raise InputError(
            f"{table.path}: needs from 4 to {MAX_CLASSES} classes of one width. Pool them evenly."
        )
    headings = [f"{size:.10g}" for size in seen[0] + width * np.arange(round(places[-1]) + 1)]
    for sex, own in samples.items():
        if (outside := np.setdiff1d(own.years, years).astype(int)).size:
            raise InputError(
                f"{table.path}: has lengths in {year_spans(outside)}, with no catch. Add the catch."
            )
        counts = np.zeros((len(own.years), len(headings)))
        counts[:, np.rint((own.classes - seen[0]) / width).astype(int)] = own.numbers
        for year, row in zip(own.years, counts, strict=True):
            if row.any():
                n = min(row.sum(), SAMPLE_SIZE) if (row % 1 == 0).all() else SAMPLE_SIZE
                yield {"year": year, "group": sex, "n": n, **dict(zip(headings, row, strict=True))}


def _as_csv(table: Table) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([table.header, *table.rows])
    return text.getvalue()
