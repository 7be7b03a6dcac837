"""Which of a case's rules are projected year by year, what is kept of that, and the tables for Slick."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...mse.nan_checks import INVALID
from ...mse.results.slick import KOBE, series_in, slick_tables

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

STANDARD_SERIES = (*KOBE, "catch", "tac")
FANNED = 3  # The rules that have fans.
MAX_COMPARED = 20  # The rules that are set side by side in figures, and in Slick.
MAX_SLICK_NUMBERS = 300_000  # In one table.


def fanned_rules(table: pd.DataFrame, catch: str) -> list[str]:
    """Of the rules that passed, or else of the candidates: those with the least, middle and most catch."""
    ranked = _ranked(table, catch)
    return list(dict.fromkeys(ranked[[0, len(ranked) // 2, -1]]))


def compared_rules(table: pd.DataFrame, catch: str) -> list[str]:
    """Every rule if there are few; or else the candidates; or else a range of those that passed."""
    for rules in (table.index, table.index[table["candidate"]]):
        if len(rules) <= MAX_COMPARED:
            return list(rules)
    ranked = _ranked(table, catch)
    places = np.linspace(0, len(ranked) - 1, MAX_COMPARED - 1).round().astype(int)
    chosen = {*ranked[places], *fanned_rules(table, catch)}
    return [name for name in table.index if name in chosen]


def _ranked(table: pd.DataFrame, catch: str) -> pd.Index:
    return table[table["passed" if table["passed"].any() else "candidate"]].sort_values(catch).index


def standard_series(recorded: list[str]) -> list[str]:
    """Those that an operating model records. `green` stands in where the Kobe plot's axes are missing."""
    wanted = STANDARD_SERIES if set(KOBE) <= set(recorded) else (*STANDARD_SERIES, "green")
    return [name for name in wanted if name in recorded]


def kept_trajectories(projected: xr.Dataset) -> xr.Dataset:
    """The standard series, in single precision to halve the file, and the marks of runs that broke down."""
    names = standard_series(series_in(projected)) + ([INVALID] if INVALID in projected else [])
    return projected[names].astype(np.float32)


def slick_files(result: xr.Dataset, trajectories: xr.Dataset) -> dict[str, pd.DataFrame]:
    """By file name, the tables of the rules that have trajectories, to six significant figures."""
    same_rules = result.sel(procedure=trajectories["procedure"].values)
    tables = slick_tables(trajectories, max_numbers=MAX_SLICK_NUMBERS)
    tables |= slick_tables(same_rules, max_numbers=MAX_SLICK_NUMBERS)
    return {
        f"slick/{name}.csv": table if name == "design" else table.map(lambda value: float(f"{value:.6g}"))
        for name, table in tables.items()
    }
