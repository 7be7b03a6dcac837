"""Figures of harvest control rules, and of their performance in a management strategy evaluation (MSE)."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..core.errors import require_known
from ..mse.choice import Limit
from .canvas import BLUE, GREY, INK, ORANGE, RED, panels, plain, small_panel, with_unit, year_axis
from .status import with_any_interval

MAX_LABELLED = 16  # With more rules than this, only a few are named.


class HasCurve(Protocol):
    def curve(self, index: np.ndarray) -> ArrayLike: ...


def plot_rules(rules: Mapping[str, HasCurve], highest_index: float, unit: str = "") -> Figure:
    """Plot the TAC that each named rule's `curve` gives for an index, before limits on change.

    Args:
        rules: The harvest control rules, by name.
        highest_index: The index at which the horizontal axis ends.
        unit: The unit of mass, for the axis labels.
    """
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
    """Plot a panel for each (x, y) pair of indicators in a table from `mse.summarise` or `mse.screen`.

    Args:
        pairs: The names of the indicators on each panel's two axes.
        labels: Plain words for the axes and titles, by name.
    """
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


def plot_trade_off(
    table: pd.DataFrame,
    x: str,
    y: str,
    labels: Mapping[str, str],
    limits: Sequence[Limit],
    named: Sequence[str],
) -> Figure:
    """Plot each rule by one pair of indicators, with any performance limits on them.

    If there are many rules, only the `named` are labelled.
    """
    figure, ax = small_panel(3.3)
    passed = table["passed"]
    ax.plot(table[x][passed], table[y][passed], "o", color=BLUE, markersize=5, label="Passed")
    if not passed.all():
        ax.plot(table[x][~passed], table[y][~passed], "x", color=GREY, markersize=5, label="Failed", zorder=1)
    lines = [
        (ax.axvline if limit.indicator == x else ax.axhline)(level, color=RED, linestyle="--", linewidth=1)
        for limit in limits
        for level in (limit.at_least, limit.at_most)
        if limit.indicator in (x, y) and level is not None
    ]
    if lines:
        lines[0].set_label("Limit")
    ax.margins(0.14)
    ax.set(xlabel=plain(labels[x]), ylabel=plain(labels[y]))
    ax.set_xlim(ax.get_xlim())
    ax.set_yticks(
        [
            tick
            for tick in ax.get_yticks()
            if tick >= min(0, table[y].min()) and tick <= ax.get_ylim()[1] and tick >= ax.get_ylim()[0]
        ]
    )
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, borderaxespad=0, fontsize="small"
    )
    order = table.sort_values("passed", ascending=False, kind="stable")
    _label_points(ax, order.loc[order.index if len(table) <= MAX_LABELLED else list(named), [x, y]].dropna())
    return figure


def _label_points(ax: Axes, points: pd.DataFrame) -> None:
    """Put each point's name in the nearest place that is clear of the points and the other names.

    Places and sizes are shares of the axes.
    """
    spots = (ax.transData + ax.transAxes.inverted()).transform(points.to_numpy())
    taken = [(spot, np.array([0.015, 0.02])) for spot in spots]
    for name, point, spot in zip(points.index, points.to_numpy(), spots, strict=True):
        half = np.array([0.0085 * len(str(name)) + 0.004, 0.028])
        places = [
            spot + np.array([across * (half[0] + 0.025), rise])
            for rise in (0, 0.06, -0.06, 0.12, -0.12, 0.18, -0.18, 0.24, -0.24, 0.3, -0.3, 0.36, -0.36)
            for across in (0, 1, -1)
        ]
        for place in places:
            is_inside = (place - half >= 0).all() and (place + half <= 1.02).all()
            if is_inside and not any((abs(place - other) < half + size).all() for other, size in taken):
                taken.append((place, half))
                line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "shrinkA": 0, "shrinkB": 3}
                ax.annotate(
                    plain(name),
                    point,
                    place,
                    textcoords="axes fraction",
                    ha="center",
                    va="center",
                    fontsize=7.5,
                    arrowprops=line if abs(place[1] - spot[1]) > 0.07 else None,
                )
                break


def plot_projections(
    fans: xr.Dataset,
    labels: Mapping[str, str],
    status: xr.Dataset | None,
    index: tuple[np.ndarray, np.ndarray] | None,
) -> Figure:
    """Plot one procedure's projected ranges, after the past biomass, catch and index where known."""
    labels = labels or {str(name): str(name) for name in list(fans.data_vars)[:4] if fans[name].ndim == 2}
    figure, axes = panels(len(labels), columns=1, height=1.9, sharex=True)
    figure.set_figwidth(3.9)
    for (name, label), ax in zip(labels.items(), axes, strict=True):
        _fan(ax, fans[name])
        if name == "biomass" and status is not None:
            low, median, high = with_any_interval(status["biomass"])
            ax.fill_between(status["year"], low, high, color=GREY, alpha=0.3, linewidth=0)
            ax.plot(status["year"], median, color=INK, linewidth=1.2)
            level = float(status["biomass_reference"].sel(point="median"))
            # One uncertain year, often the first, must not flatten the rest.
            top = max(min(np.nanmax(high), 2 * np.nanquantile(high, 0.9)), float(fans[name].max()), level)
            ax.set_ylim(top=1.05 * top if np.isfinite(top) else None)
            ax.axhline(level, color=INK, linestyle="--", linewidth=0.8)
            ax.annotate(
                plain(status.biomass_reference_name),
                (0.01, level),
                (0, -10),
                ("axes fraction", "data"),
                "offset points",
                fontsize="small",
            )
        elif name in ("tac", "catch") and status is not None and "catch" in status:
            ax.plot(status["year"], status["catch"], color=INK, linewidth=1.2)
        elif name == "index" and index is not None:
            ax.plot(*index, "o", color=INK, markersize=2.5)
        ax.set_ylabel(plain(label), fontsize="small")
        ax.set_ylim(bottom=min(0, float(fans[name].min())))
        ax.tick_params(labelsize="small")
    axes[0].set_title(plain(fans["procedure"].item()), fontsize="medium", weight="bold")
    year_axis(axes[-1], ticks=4)
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=3,
        frameon=False,
        fontsize="small",
    )
    return figure


def _fan(ax: Axes, quantiles: xr.DataArray) -> None:
    quantiles = quantiles.dropna("year", how="all")  # A survey may skip years, and one point draws nothing.
    years = quantiles["year"].values
    low, lower, median, upper, high = quantiles.transpose("quantile", "year").values
    ax.fill_between(years, low, high, color=BLUE, alpha=0.15, linewidth=0, label="90%")
    ax.fill_between(years, lower, upper, color=BLUE, alpha=0.3, linewidth=0, label="50%")
    ax.plot(years, median, color=BLUE, label="Median")


def plot_frontier(costs: pd.DataFrame, unit: str = "") -> Figure:
    """Plot each rule's loss of catch against its rise in risk, and join the rules on the frontier.

    Args:
        costs: The table from `mse.frontier`.
        unit: The unit of mass, for the axis labels.
    """
    figure, (ax,) = panels(1, height=3.8)
    edge = costs[costs["on_frontier"]].sort_values("catch_loss")
    ax.plot(costs["catch_loss"], costs["risk_rise"], "o", color=GREY, markersize=4, label="Other rules")
    ax.plot(edge["catch_loss"], edge["risk_rise"], "s-", color=ORANGE, markersize=5, label="Choice frontier")
    ax.set(xlabel=with_unit("Loss of catch", unit), ylabel="Rise in risk (percentage points)")
    ax.legend(frameon=False)
    return figure


def plot_fans(fans: xr.Dataset, labels: Mapping[str, str] | None = None) -> Figure:
    """Plot the median, 50% and 90% ranges from `mse.fans`, with a column for each procedure.

    Args:
        labels: Plain words for the axes and titles, by name.
    """
    labels = labels or {str(name): str(name) for name in fans.data_vars if fans[name].ndim == 3}
    require_known(labels, fans.data_vars, "trajectory")
    procedures = fans["procedure"].values
    figure, axes = panels(len(labels) * len(procedures), len(procedures), 2.3, sharex=True, sharey="row")
    grid = [axes[first : first + len(procedures)] for first in range(0, len(axes), len(procedures))]
    for (name, label), row in zip(labels.items(), grid, strict=True):
        for procedure, ax in zip(procedures, row, strict=True):
            _fan(ax, fans[name].sel(procedure=procedure))
        row[0].set(ylabel=plain(label), ylim=(min(0, float(fans[name].min())), None))
    for procedure, top, bottom in zip(procedures, grid[0], grid[-1], strict=True):
        top.set_title(plain(procedure), fontsize="medium")
        year_axis(bottom)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure
