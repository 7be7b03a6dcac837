"""A stock's catches and indices, as a case names them in its tables."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from ..core.errors import InputError, require_known
from ..core.formatting import year_spans
from ..io.yearly import YearlyTables
from .case import CaseFile
from .schema import NotNegative, Settings
from .zeros import add_notices, exact_years, pauses

Names = str | Annotated[list[str], Field(min_length=1)]
ErrorScale = Literal["cv", "se", "log_se"]
ERROR_SCALES: tuple[ErrorScale, ...] = ("cv", "se", "log_se")
LARGEST_CV = 5.0


class SeriesSettings(Settings):
    """The part of [data] that kinds with a catch history share."""

    file: Names = Field(description="The table, or several that are joined by year.")
    catch: Names = Field("catch", description="The column of catches, or one for each fleet, to be summed.")


class ErrorSettings(Settings):
    """The part of [data] that states each index's error: a column's name, or one number for every year."""

    cv: dict[str, str | NotNegative] = Field({}, description="By index, its coefficient of variation.")
    se: dict[str, str | NotNegative] = Field(
        {}, description="By index, its standard error, in its own units."
    )
    log_se: dict[str, str | NotNegative] = Field(
        {}, description="By index, the standard error of its logarithm."
    )


class CatchHistory(NamedTuple):
    """From the first year with a catch to the last. `rows` marks those among the tables' years."""

    years: np.ndarray
    catch: np.ndarray
    rows: np.ndarray


def listed(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def yearly_tables(
    case: CaseFile, files: str | Sequence[str], first_year: int | None = None, last_year: int | None = None
) -> YearlyTables:
    """Without the rows before any `first_year`, or after any `last_year`."""
    tables = []
    for table in map(case.table, listed(files)):
        years = table.years()
        kept = np.flatnonzero((years >= (first_year or -np.inf)) & (years <= (last_year or np.inf)))
        if not kept.size:
            raise InputError(f"{table.path}: has no rows in the years that the case uses. Widen them.")
        tables.append(table.part(kept.tolist()))
    return YearlyTables(tables)


def catch_history(tables: YearlyTables, columns: str | Sequence[str]) -> CatchHistory:
    """The sum of the `columns`. A year with none of them is NaN, for the model's own check to refuse."""
    names = [
        part
        for name in listed(columns)
        for part in ([name] if tables.has(name) else tables.parts_of(name) or [name])
    ]
    if len({tables.find(name).name for name in names}) < len(names):
        raise InputError(f"{tables.place}: a catch is named twice among {', '.join(names)}. Name each once.")
    by_fleet = np.array([tables.numbers(name) for name in names])
    reported = ~np.isnan(by_fleet).all(0)
    for name in names:
        _refuse_zeros_declared_missing(tables, name, reported)
    if not reported.any():
        raise InputError(f"{tables.place}: has no catches under {', '.join(names)}. Fill them in.")
    rows = (tables.years >= tables.years[reported][0]) & (tables.years <= tables.years[reported][-1])
    if len(names) > 1:
        tables.find(names[0]).table.notice(f"the catch is the sum of {', '.join(names)}.")
        for name, catch in zip(names, by_fleet, strict=True):
            _check_fleet(tables, name, catch, reported)
            is_open = np.nansum(by_fleet, 0) > 0
            add_notices(
                tables.find(name).table.notices,
                pauses(f"The catch under '{name}'", tables.years[is_open], catch[is_open]),
            )
    return CatchHistory(tables.years[rows], np.where(reported, np.nansum(by_fleet, 0), np.nan)[rows], rows)


def _refuse_zeros_declared_missing(tables: YearlyTables, name: str, reported: np.ndarray) -> None:
    """A declared code applies to every column, so a 0 that is meant for an index would hide closed years."""
    series = tables.find(name)
    if not series.table.missing:
        return
    others = [code for code in series.table.missing if not re.fullmatch(r"[+-]?0+([.,]0*)?", str(code))]
    is_zero = replace(series.table, missing=others).numbers(series.column) == 0
    if (hidden := np.intersect1d(series.table.years()[is_zero], tables.years[~reported])).size:
        raise InputError(
            f"{series.table.path}: '{name}' is 0 in {year_spans(hidden)}, but 0 is declared as a missing "
            "value, so that may be a closed year or an unknown catch. Do not declare 0, and leave blank "
            "the cells that are missing."
        )


def _check_fleet(tables: YearlyTables, name: str, catch: np.ndarray, reported: np.ndarray) -> None:
    """A fleet takes nothing before it begins, after it ends, or in a year for which it has no row."""
    table, known = tables.find(name).table, ~np.isnan(catch)
    if (catch < 0).any():
        year = tables.years[catch < 0][0]
        raise InputError(
            f"{table.path}: '{name}' is below 0 in {year}. A catch must be 0 or more; correct it."
        )
    active = (np.cumsum(known) > 0) & (np.cumsum(known[::-1])[::-1] > 0)
    if (gaps := active & ~known & tables.has_row(name)).any():
        raise InputError(
            f"{table.path}: '{name}' is missing in {tables.years[gaps][0]}. Give an estimate, or 0 if that "
            "fleet took nothing."
        )
    if (idle := tables.years[reported & ~known]).size:
        table.notice(f"{name} has no catch in {year_spans(idle)}, which is read as 0.")


def index_rows(tables: YearlyTables, years: np.ndarray, names: Sequence[str], years_after: int) -> np.ndarray:
    """The rows of the catch's `years`, and of up to so many after them if an index has a value there."""
    rows = np.isin(tables.years, years)
    for name in names:
        seen = ~np.isnan(tables.numbers(name))
        later = (tables.years > years[-1]) & (tables.years <= years[-1] + years_after)
        rows |= later & seen
        if (outside := tables.years[seen & ~rows]).size:
            unknown = min(outside[0], years[-1] + 1)
            raise InputError(
                f"{tables.find(name).table.path}: '{name}' has a value in {outside[0]}, but the catch is "
                f"missing in {unknown}. Give an estimate of the catch, or 0 for a closed year."
            )
    return rows


def log_errors(
    tables: YearlyTables, stated: ErrorSettings, indices: Mapping[str, str]
) -> dict[str, np.ndarray]:
    """By index, the SD of its logarithm in each of the tables' years. `indices` gives each one's column."""
    found: dict[str, np.ndarray] = {}
    for scale in ERROR_SCALES:
        given: dict[str, str | float] = getattr(stated, scale)
        require_known(given, indices, f"index, under data.{scale}, called")
        for name, source in given.items():
            if name in found:
                raise InputError(f"'{name}' has more than one of cv, se and log_se. Give one of them.")
            found[name] = log_error(tables, indices[name], source, scale)
    return found


def log_error(tables: YearlyTables, index: str, source: str | float, scale: ErrorScale) -> np.ndarray:
    """A year whose index has no stated error takes the largest of the others."""
    values, table = tables.numbers(index), tables.find(index).table
    seen, errors = values > 0, np.full(len(values), source if isinstance(source, float | int) else np.nan)
    if isinstance(source, str):
        table = tables.find(source).table
        errors = tables.numbers(source) / (100 if "%" in source and scale == "cv" else 1)
    relative = errors / np.where(seen, values, np.nan) if scale == "se" else np.where(seen, errors, np.nan)
    if (wrong := (relative < 0) | (relative > LARGEST_CV)).any():
        raise InputError(
            f"{table.path}: '{source}' gives '{index}' a CV of {relative[wrong][0]:g} in "
            f"{tables.years[wrong][0]}. It must be from 0 to {LARGEST_CV:g}. For a CV in percent, put % in "
            "the column's heading."
        )
    if np.isnan(relative).all():
        raise InputError(f"{table.path}: '{source}' has no value in a year of '{index}'. Fill it in.")
    if (gaps := seen & np.isnan(relative)).any():
        years = year_spans(tables.years[gaps])
        table.notice(f"{source} is missing in {years}, where {index} takes its largest value.")
    if isinstance(source, str):
        add_notices(table.notices, exact_years(f"The error under '{source}'", tables.years, relative))
    relative = np.where(np.isnan(relative), np.nanmax(relative), relative)
    return relative if scale == "log_se" else np.sqrt(np.log1p(relative**2))
