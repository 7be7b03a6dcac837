"""Figures of harvest rules and of their performance."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..core.errors import require_known
from .canvas import BLUE, GREY, ORANGE, panels, plain, with_unit, year_axis


def plot_rules(rules: Mapping[str, Any], highest_index: float, unit: str = "") -> Figure:
    """The TAC that each named rule's `curve` gives for an index, before limits on change."""
    figure, (ax,) = panels(1, height=3.6)
    index = np.linspace(0, highest_index, 301)
    for i, (name, rule) in enumerate(rules.items()):
        ax.plot(index, rule.curve(index), label=plain(name), linestyle=("-", "--", "-.")[i % 3])
    ax.set(xlabel="Last year's index", ylabel=with_unit("TAC", unit), xlim=(0, highest_index), ylim=(0, None))
    ax.legend(frameon=False)
    return figure


def plot_trade_offs(
    table: pd.DataFrame, pairs: Sequence[Sequence[str]], labels: Mapping[str, str] | None = None
) -> Figure:
    """A panel for each (x, y) pair of indicators in a table from `mse.summarise` or `mse.screen`."""
    require_known([name for pair in pairs for name in pair], table.columns, "indicator")
    labels, passed = labels or {}, table["passed"] if "passed" in table else pd.Series(True, table.index)
    figure, axes = panels(len(pairs), height=3.2)
    for (x, y), ax in zip(pairs, axes, strict=True):
        ax.plot(table[x][~passed], table[y][~passed], "x", color=GREY, markersize=4, label="Screened out")
        ax.plot(table[x][passed], table[y][passed], "o", color=BLUE, markersize=4, label="Passed")
        ax.set(xlabel=plain(labels.get(x, x)), ylabel=plain(labels.get(y, y)))
    if "passed" in table:
        axes[0].legend(frameon=False)
    return figure


def plot_frontier(costs: pd.DataFrame, unit: str = "") -> Figure:
    """The table from `mse.frontier`."""
    figure, (ax,) = panels(1, height=3.8)
    edge = costs[costs["on_frontier"]].sort_values("catch_loss")
    ax.plot(costs["catch_loss"], costs["risk_rise"], "o", color=GREY, markersize=4, label="Other rules")
    ax.plot(edge["catch_loss"], edge["risk_rise"], "s-", color=ORANGE, markersize=5, label="Choice frontier")
    ax.set(xlabel=with_unit("Loss of catch", unit), ylabel="Rise in risk (percentage points)")
    ax.legend(frameon=False)
    return figure


def plot_fans(fans: Any, labels: Mapping[str, str] | None = None) -> Figure:
    """The median, 50% and 90% ranges from `mse.fans`, with a column for each procedure."""
    labels = labels or {str(name): str(name) for name in fans.data_vars if fans[name].ndim == 3}
    require_known(labels, fans.data_vars, "trajectory")
    procedures, years = fans["procedure"].values, fans["year"].values
    figure, axes = panels(len(labels) * len(procedures), len(procedures), 2.3, sharex=True, sharey="row")
    grid = np.reshape(axes, (len(labels), -1))
    for (name, label), row in zip(labels.items(), grid, strict=True):
        for procedure, ax in zip(procedures, row, strict=True):
            low, lower, median, upper, high = (
                fans[name].sel(procedure=procedure).transpose("quantile", "year").values
            )
            ax.fill_between(years, low, high, color=BLUE, alpha=0.15, linewidth=0, label="90%")
            ax.fill_between(years, lower, upper, color=BLUE, alpha=0.3, linewidth=0, label="50%")
            ax.plot(years, median, color=BLUE, label="Median")
        row[0].set(ylabel=plain(label), ylim=(min(0, float(fans[name].min())), None))
    for procedure, top, bottom in zip(procedures, grid[0], grid[-1], strict=True):
        top.set_title(plain(procedure), fontsize="medium")
        year_axis(bottom)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure
