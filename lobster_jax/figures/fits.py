"""Figures of any fit: observed and fitted values, residuals, and series with their intervals."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..core.errors import InputError, require_known
from ..engine.results.fit import Fit
from ..engine.results.rows import row_axis, side_by_side
from .canvas import BLUE, INK, axis_name, panels, plain, tick_positions, wrapped, year_axis

MOST_JOINED_IN_A_YEAR = 4  # Seasons are joined by a line. The many tag recaptures of a year are not.
CROWD = 400  # More points than this are drawn as a cloud.
LARGEST_BUBBLE = 25.0  # In SDs. A larger one would hide the rest.


def plot_fits(
    fit: Fit, terms: Sequence[str] | None = None, labels: Mapping[str, str] | None = None
) -> Figure:
    """Plot observed and fitted values, and standardised residuals, of each one-dimensional `observe` term.

    Args:
        fit: A `Fit` of the model.
        terms: The names of the terms to draw. By default all are drawn.
        labels: Plain words for the axes and titles, by name.
    """
    series = {name: found for name, found in fit.observations.items() if np.ndim(found.observed) == 1}
    require_known(terms or (), series, "one-dimensional observed term")
    if not series:
        raise InputError("This fit has no observed series to plot. Write the likelihood with lj.observe.")
    figure, axes = panels(2 * len(terms or series))
    for name, left, right in zip(terms or series, axes[::2], axes[1::2], strict=True):
        observed, fitted, residuals, years = series[name]
        axis, seen = row_axis(fit.labels, name, series[name]), np.flatnonzero(np.isfinite(observed))
        x = axis.values if years is None else side_by_side(years)
        rows = np.arange(seen[0], seen[-1] + 1) if len(seen) else np.arange(len(x))
        rows = rows[np.argsort(x[rows], kind="stable")]
        most_alike = np.unique(axis.values[rows], return_counts=True)[1].max(initial=1)
        is_crowded = len(rows) > CROWD
        is_joined = most_alike <= (1 if years is None else MOST_JOINED_IN_A_YEAR)
        is_joined &= years is not None or bool((np.diff(axis.values) > 0).all())
        dots = {"markersize": 2, "alpha": 0.4, "markeredgewidth": 0} if is_crowded else {"markersize": 4}
        left.plot(x[rows], observed[rows], "o", color=INK, label="Observed", **dots)
        if is_crowded and not is_joined:
            left.plot(x[rows], fitted[rows], "o", color=BLUE, label="Fitted", **dots)
        else:
            left.plot(x[rows], fitted[rows], "-" if is_joined else "_", color=BLUE, label="Fitted")
        left.set_ylabel(wrapped((labels or {}).get(name, name), 32))
        left.legend(frameon=False, markerscale=3 if is_crowded else 1)
        right.axhline(0, color=INK, linewidth=0.8)
        if not is_crowded:
            right.vlines(x[rows], 0, residuals[rows], color=BLUE)
        right.plot(x[rows], residuals[rows], "o", color=BLUE, **dots)
        right.set_ylabel("Standardised residual")
        for ax in (left, right):
            year_axis(ax, axis.name[:1].upper() + axis.name[1:])
    return figure


def plot_series(fit: Fit, names: str | Sequence[str] | Mapping[str, str]) -> Figure:
    """Plot vector parameters or derived quantities with their 95% intervals.

    Args:
        fit: A `Fit` of the model.
        names: The vectors' names, or a dict from each name to its axis label.
    """
    labels = (
        dict(names) if isinstance(names, Mapping) else {name: name for name in np.atleast_1d(names).tolist()}
    )
    require_known(labels, [name for name, value in fit.estimates.items() if np.ndim(value) == 1], "vector")
    figure, axes = panels(len(labels), height=3.2)
    for (name, label), ax in zip(labels.items(), axes, strict=True):
        ((dim, x),) = fit.labels.axes(name, fit.estimates[name].shape).items()
        ax.fill_between(
            x, fit.lower[name], fit.upper[name], color=BLUE, alpha=0.2, linewidth=0, label="95% interval"
        )
        ax.plot(x, fit.estimates[name], color=BLUE, label="Estimate")
        ax.set_ylabel(plain(label))
        if np.min(fit.estimates[name]) >= 0:
            ax.set_ylim(bottom=0)
        year_axis(ax, axis_name(dim) if name in fit.labels.dims else "Position")
    axes[0].legend(frameon=False)
    return figure


def plot_bubbles(
    fit: Fit, terms: Sequence[str] | None = None, unit: str = "", labels: Mapping[str, str] | None = None
) -> Figure:
    """Plot standardised residuals of two-dimensional `observe` terms, such as catch by year and age.

    Args:
        fit: A `Fit` of the model.
        unit: The unit of the classes, such as "cm", for the vertical axis.
        labels: Plain words for the axes and titles, by name.
    """
    tables = {name: found for name, found in fit.observations.items() if np.ndim(found.observed) == 2}
    require_known(terms or (), tables, "two-dimensional observed term")
    if not tables:
        raise InputError("This fit has no two-dimensional observed terms. Use plot_fits for a series.")
    figure, axes = panels(len(terms or tables), columns=1, height=3.2)
    figure.set_figwidth(9)
    for name, ax in zip(terms or tables, axes, strict=True):
        residuals, axis = tables[name].residuals, row_axis(fit.labels, name, tables[name])
        (across, rows), (up, classes) = fit.labels.axes(name, residuals.shape).items()
        is_numbered = axis.name != "position"
        if is_numbered:
            rows = side_by_side(axis.values, np.inf if tables[name].years is None and np.ptp(rows) else 1.0)
        x, y = np.meshgrid(rows, tick_positions(ax.yaxis, classes, 10), indexing="ij")
        bubbles(ax, x, y, residuals, size=30)
        year_axis(ax, axis.name[:1].upper() + axis.name[1:] if is_numbered else across)
        ax.set_ylabel(axis_name(f"{up} ({unit})" if unit else up))
        if len(classes) < 5:  # The outer rows of bubbles would else be cut by the frame.
            ax.set_yticks(y[0], [plain(label) for label in classes])
            ax.margins(y=0.2)
        ax.set_title(plain((labels or {}).get(name, name)), loc="left", fontsize="medium")
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    return figure


def bubbles(ax: Axes, x: np.ndarray, y: np.ndarray, residuals: np.ndarray, size: float) -> None:
    """Draw residuals as bubbles, filled if positive.

    A residual of one SD has an area of `size` square points, up to that of the `LARGEST_BUBBLE`.
    """
    areas = size * np.minimum(abs(residuals), LARGEST_BUBBLE)
    for chosen, face, label in ((residuals > 0, BLUE, "Above"), (residuals < 0, "white", "Below")):
        ax.scatter(x[chosen], y[chosen], areas[chosen], face, edgecolors=INK, linewidths=0.4)
        ax.scatter([], [], 2 * size, face, edgecolors=INK, linewidths=0.4, label=f"{label} the fit by 2 SD")
