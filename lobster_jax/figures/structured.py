"""Figures of recruitment, values at age and compositions, and of several fits together."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from ..core.errors import require_known
from ..engine.results.fit import Fit
from ..engine.results.rows import row_names
from .canvas import BLUE, COLOURS, GREY, LINE_STYLES, panels, plain, small_columns, tick_positions, year_axis


def plot_recruits(
    spawners: np.ndarray, recruits: np.ndarray, years: np.ndarray, spawners_label: str, recruits_label: str
) -> Figure:
    figure, (ax,) = panels(1, height=3.6)
    dots = ax.scatter(spawners, recruits, 20, years, cmap="viridis", zorder=3)
    figure.colorbar(dots, label="Year", format="%d")
    ax.set(xlabel=plain(spawners_label), ylabel=plain(recruits_label), xlim=(0, None), ylim=(0, None))
    return figure


def plot_by_age(years: np.ndarray, ages: np.ndarray, values: np.ndarray, label: str) -> Figure:
    """Plot a line through the years for each age, darker for the younger."""
    figure, (ax,) = panels(1, height=3.4)
    for age, series, colour in zip(
        ages, values.T, colormaps["viridis"](np.linspace(0, 0.9, len(ages))), strict=True
    ):
        ax.plot(years, series, color=colour, label=str(age))
    ax.set(ylabel=plain(label), ylim=(0, None))
    year_axis(ax)
    figure.legend(
        loc="outside right center", title="Age", frameon=False, fontsize="small", ncols=1 + len(ages) // 12
    )
    return figure


def plot_compositions(fit: Fit, term: str, label: str = "Length") -> Figure:
    """Plot observed (bars) and fitted (line) proportions: the mean over the samples, then each sample.

    Args:
        fit: A `Fit` of the model.
        term: The name of the `observe` term.
        label: The label of the axis of classes.
    """
    require_known(
        [term],
        [name for name, found in fit.observations.items() if found.observed.ndim == 2],
        "composition term",
    )
    observed, fitted, _, _ = series = fit.observations[term]
    rows = np.flatnonzero(np.isfinite(observed).all(1))
    _, classes = fit.labels.axes(term, observed.shape).values()
    names = row_names(fit.labels, term, series)
    shown = {"Mean": rows} | {plain(names[row]): [row] for row in rows}
    figure, axes = panels(len(shown), columns=7, height=1.15)
    top = 1.3 * max(observed[rows].max(), fitted[rows].max())  # This leaves room for each title.
    for i, ((title, chosen), ax) in enumerate(zip(shown.items(), axes, strict=True)):
        x = tick_positions(ax.xaxis, classes, 3)
        ax.fill_between(x, observed[chosen].mean(0), step="mid", color=GREY, alpha=0.6, linewidth=0)
        ax.plot(x, fitted[chosen].mean(0), color=BLUE, linewidth=1.2)
        ax.text(0.97, 0.95, title, transform=ax.transAxes, ha="right", va="top", fontsize="small")
        ax.set_ylim(0, top)
        ax.tick_params(labelsize="x-small")
        ax.locator_params("y", nbins=3)
        if i % 7:
            ax.set_yticks([])
        if i < len(shown) - 7:
            ax.set_xticks([])
    figure.supxlabel(plain(label), fontsize="medium")
    figure.supylabel("Proportion", fontsize="medium")
    return figure


def plot_mean_compositions(fit: Fit, terms: Mapping[str, str], label: str) -> Figure:
    """Plot observed (bars) and fitted (line) proportions, averaged over the sampled years.

    `terms` maps each term's name to the title of its panel.
    """
    figure, axes = panels(len(terms), small_columns(len(terms)), height=2.1)
    for (term, title), ax in zip(terms.items(), axes, strict=True):
        observed, fitted, _, _ = fit.observations[term]
        rows, (_, classes) = np.isfinite(observed).all(1), fit.labels.axes(term, observed.shape).values()
        ax.bar(classes, observed[rows].mean(0), color=GREY, alpha=0.6)
        ax.plot(classes, fitted[rows].mean(0), color=BLUE)
        ax.set_title(plain(title), loc="left", fontsize="small")
        year_axis(ax, label)
    return figure


def plot_overlay(fits: Mapping[str, Fit], names: Sequence[str] | Mapping[str, str]) -> Figure:
    """Plot vectors from several fits on shared axes.

    Args:
        names: The vectors' names, or a dict from each name to its axis label.
    """
    figure, axes = panels(len(names), height=3.4)
    for name, ax in zip(names, axes, strict=True):
        for i, (label, fit) in enumerate(fits.items()):
            require_known([name], fit.estimates, "derived quantity")
            ((dim, x),) = fit.labels.axes(name, fit.estimates[name].shape).items()
            ax.plot(
                x,
                fit.estimates[name],
                color=COLOURS[i % len(COLOURS)],
                linestyle=LINE_STYLES[i % 4],
                label=plain(label),
            )
        peaks = [np.max(fit.estimates[name]) for fit in fits.values()]
        if min(peaks) > 0 and max(peaks) > 8 * min(peaks):
            ax.set_yscale("log")
        else:
            ax.set_ylim(bottom=min(0, ax.dataLim.y0))
        ax.set_ylabel(plain(names[name] if isinstance(names, Mapping) else name))
        year_axis(ax, dim.capitalize())
    figure.legend(
        *axes[0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=min(len(fits), 3),
        frameon=False,
    )
    return figure
