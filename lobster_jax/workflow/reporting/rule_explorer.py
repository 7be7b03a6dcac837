"""What goes into the report's interactive table: the rules, the operating models and the periods."""

import numpy as np
import pandas as pd

from ... import mse
from ...figures.explorer import Explorer, Model, Rule, Statistic
from ...mse.indicators import WORST_YEAR
from ...mse.reference_set import MODEL, WEIGHT
from ...mse.statistics import STANDARD
from .advice import description_of, limit_in_words, verdict_of, with_errors
from .findings import Findings

MAX_COLUMNS = 9  # As many as fit across the page.
MAX_FIXED_RULES = 25  # With more, the tables that are printed have only the rules that passed.
MAX_CELL_NUMBERS = 500_000  # With more, the grid's cells would make the file too large.


def explorer_item(found: Findings) -> tuple[str, Explorer]:
    assert found.advice and found.strategy
    table, result = found.advice.table, found.advice.result
    periods = _periods(found)
    names = list(dict.fromkeys(name for columns in periods.values() for name in columns))
    verdicts = {name: verdict_of(row, bool(found.strategy.limits)) for name, row in table.iterrows()}
    needs = {str(limit): f"needs {limit_in_words(found, limit)}" for limit in found.strategy.limits}
    rules = [
        Rule(
            name=str(name),
            passed=bool(row["passed"]),
            is_too_close=bool(row["too_close"]),
            verdict=verdicts[name],
            reason=needs.get(row["failed_on"], row["failed_on"]) if row["candidate"] else "",
            description=description_of(found.strategy.procedures[name]),
        )
        for name, row in table.iterrows()
    ]
    statistics = [
        Statistic(name, found.words[name], result[name].over_replicates == "mean") for name in names
    ]

    caption = (
        "Chances and percentages of years are means over replicates, and the others are medians. After ± is "
        "the Monte Carlo standard error. mse.csv has every rule."
    )
    main = Model("The whole grid, pooled by weight" if found.strategy.grid else "The base case", table)
    cells = _cells(found) if found.strategy.grid else []
    if found.strategy.grid and not cells:
        caption += " The grid is too large to list here; mse-by-operating-model.csv has each of its cells."
    trials = [Model(f"Robustness trial '{name}'", trial) for name, trial in found.advice.trials.items()]

    rows, which = table, "Every rule"
    if len(table) > MAX_FIXED_RULES and table["passed"].any():
        rows, which = table[table["passed"]], "The rules that passed"
    fixed = []
    for title, columns in periods.items():
        shown = with_errors(rows, columns).rename(columns=dict(found.words)).rename_axis("Rule")
        shown.insert(0, "Verdict", [verdicts[name] for name in rows.index])
        fixed.append((f"{which}. {title}. {main.name}.", shown))
    return caption, Explorer(rules, statistics, periods, [main, *cells, *trials], fixed)


def _periods(found: Findings) -> dict[str, list[str]]:
    """By title, sets of columns that fit across the page. Between them they have every indicator."""
    assert found.advice and found.strategy
    table, years = found.advice.table, found.advice.fans["year"].values
    key = found.advice.key_indicators
    left = [name for name in found.applying(found.advice.indicators) if table[name].notna().any()]
    sets = {}
    if found.strategy.statistics:
        sets[f"All years, {years[0]} to {years[-1]}"] = [name for name in STANDARD if name in table]
        for period, (first, last) in found.strategy.settings.periods.items():
            own = [f"{name}_{period}" for name in STANDARD]
            sets[f"Period '{period}', {first} to {last}"] = [name for name in own if name in table]
    sets["Main indicators"] = key
    sets["Other indicators"] = [name for name in left if not any(name in names for names in sets.values())]

    fitting = {}
    for title, names in sets.items():
        parts = np.array_split(names, -(-len(names) // MAX_COLUMNS)) if names else []
        for place, part in enumerate(parts, 1):
            fitting[title if len(parts) == 1 else f"{title}, part {place}"] = part.tolist()
    return fitting


def _cells(found: Findings) -> list[Model]:
    assert found.advice
    result = found.advice.result
    if sum(values.size for values in result.values()) / result.sizes["replicate"] > MAX_CELL_NUMBERS:
        return []
    risks = [name for name in found.advice.indicators if result[name].over_replicates == WORST_YEAR]
    cells = []
    for name, weight in zip(result[MODEL].values.tolist(), result[WEIGHT].values.tolist(), strict=True):
        own = result.sel({MODEL: name})
        yearly = {risk: own[risk].astype(float).mean("replicate", skipna=False).values for risk in risks}
        table = mse.summarise(own, errors=True)
        cells.append(Model(f"{name} (weight {100 * weight:.3g}%)", table, weight, yearly))
    return cells


def grid_table(found: Findings) -> pd.DataFrame:
    """A numbered row for each operating model, with its levels and its weight."""
    assert found.strategy and found.strategy.grid
    cells = found.strategy.grid.cells.values()
    rows = [cell.levels | {"Weight (%)": 100 * cell.weight} for cell in cells]
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="Model"))
