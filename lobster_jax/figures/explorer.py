"""The report's interactive table of rules. templates/explorer.js draws it from what `as_json` gives."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..mse.results.summaries import errors_of


class Rule(NamedTuple):
    name: str
    passed: bool
    is_too_close: bool
    verdict: str
    reason: str  # The first limit that it broke.
    description: str


class Statistic(NamedTuple):
    name: str
    label: str
    is_mean: bool  # Means can be pooled again from those of the cells, and medians cannot.


@dataclass
class Model:
    """An operating model, or a pool of them. `table` is from `mse.summarise`, and may lack some rules.

    Only a cell of the grid has a `weight`, and `yearly`: for each risk 3, its chances by rule and year.
    """

    name: str
    table: pd.DataFrame
    weight: float | None = None
    yearly: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass
class Explorer:
    """The first of `models` and of `periods` is shown at first. A period is a titled set of columns.

    `fixed` has the captioned tables that stand in for it on paper, and where JavaScript is off.
    """

    rules: list[Rule]
    statistics: list[Statistic]
    periods: dict[str, list[str]]
    models: list[Model]
    fixed: list[tuple[str, pd.DataFrame]]

    def as_json(self) -> dict[str, object]:
        """Numbers are by statistic and then by rule. One that is unknown is null."""
        rules, names = [rule.name for rule in self.rules], [statistic.name for statistic in self.statistics]

        def numbers_of(model: Model) -> dict[str, object]:
            table = model.table.reindex(index=rules)
            unknown = np.full(len(rules), np.nan)
            return {
                "name": model.name,
                "weight": model.weight,
                "was_run": [rule in model.table.index for rule in rules],
                "values": [_listed(table[name].to_numpy() if name in table else unknown) for name in names],
                "errors": [_listed(errors_of(table, name)) for name in names],
                "yearly": [_listed(model.yearly[name]) if name in model.yearly else None for name in names],
            }

        return {
            "rules": [rule._asdict() for rule in self.rules],
            "statistics": [statistic._asdict() for statistic in self.statistics],
            "periods": [
                {"title": title, "columns": [names.index(name) for name in columns]}
                for title, columns in self.periods.items()
            ],
            "models": [numbers_of(model) for model in self.models],
        }


def _listed(values: np.ndarray) -> list[object]:
    if values.ndim > 1:
        return [_listed(row) for row in values]
    return [float(f"{value:.10g}") if np.isfinite(value) else None for value in values]
