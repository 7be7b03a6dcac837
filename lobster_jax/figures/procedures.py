"""Figures of harvest control rules, and of their performance in a management strategy evaluation (MSE)."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ..core.errors import require_known
from .canvas import BLUE, GREY, INK, ORANGE, panels, plain, with_unit, year_axis
from .status import with_any_interval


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
        draw_fan(ax, fans[name])
        if status is not None and name in ("biomass", status.biomass_series):
            low, median, high = with_any_interval(status["biomass"])
            ax.fill_between(status["year"], low, high, color=GREY, alpha=0.3, linewidth=0)
            ax.plot(status["year"], median, color=INK, linewidth=1.2)
            level = float(status["biomass_reference"].sel(point="median"))
            # One uncertain year, often the first, must not flatten the rest.
            top = max(min(np.nanmax(high), 2 * np.nanquantile(high, 0.9)), float(fans[name].max()), level)
            ax.set_ylim(top=1.05 * top if np.isfinite(top) else None)
            reference = plain(status.biomass_reference_name)
            ax.axhline(level, color=INK, linestyle="--", linewidth=0.8, label=reference)
        elif status is not None and name == status.pressure_series:
            ax.plot(status["year"], status["pressure"].sel(point="median"), color=INK, linewidth=1.2)
        elif name in ("tac", "catch") and status is not None and "catch" in status:
            ax.plot(status["year"], status["catch"], color=INK, linewidth=1.2)
        elif name == "index" and index is not None:
            ax.plot(*index, "o", color=INK, markersize=2.5)
        ax.set_ylabel(plain(label), fontsize="small")
        ax.set_ylim(bottom=min(0, float(fans[name].min())))
        ax.tick_params(labelsize="small")
    axes[0].set_title(plain(fans["procedure"].item()), fontsize="medium", weight="bold")
    year_axis(axes[-1], ticks=4)
    handles = {
        text: handle for ax in axes for handle, text in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    figure.legend(
        handles.values(), handles, loc="outside lower center", ncols=2, frameon=False, fontsize="small"
    )
    return figure


def draw_fan(ax: Axes, quantiles: xr.DataArray) -> None:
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
            draw_fan(ax, fans[name].sel(procedure=procedure))
        row[0].set(ylabel=plain(label), ylim=(min(0, float(fans[name].min())), None))
    for procedure, top, bottom in zip(procedures, grid[0], grid[-1], strict=True):
        top.set_title(plain(procedure), fontsize="medium")
        year_axis(bottom)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure
