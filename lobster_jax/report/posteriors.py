"""Figures of any posterior."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..core.errors import require_known
from ..engine.result import Fit
from .canvas import BLUE, RED, logarithmic, panels, plain, small_columns

Names = Sequence[str] | Mapping[str, str]


def plot_traces(posterior: Any, names: Names) -> Figure:
    """Each chain's draws of some scalars, with a tick for each divergence. A dict gives axis labels."""
    draws = _scalars(posterior, names)
    statistics = posterior["sample_stats"]
    diverged: Any = np.nonzero(statistics["diverging"].values)[1] if "diverging" in statistics else []
    figure, axes = panels(len(draws), height=2.1)
    for (_, label, values), ax in zip(draws, axes, strict=True):
        ax.plot(values[:8].T, linewidth=0.3, alpha=0.6)
        ax.plot(
            diverged,
            np.zeros(len(diverged)),
            "|",
            color=RED,
            transform=ax.get_xaxis_transform(),
            clip_on=False,
            in_layout=False,
        )
        ax.set(xlabel="Draw", ylabel=label)
        if _skewed(values):
            logarithmic(ax, "y", values)
    return figure


def plot_posterior(posterior: Any, names: Names, fit: Fit | None = None) -> Figure:
    """Histograms of some scalars, on a log scale if they are very skewed, with the `fit` marked."""
    draws = _scalars(posterior, names)
    figure, axes = panels(len(draws), small_columns(len(draws)), height=2.4)
    for (name, label, values), ax in zip(draws, axes, strict=True):
        edges = (np.geomspace if _skewed(values) else np.linspace)(values.min(), values.max(), 51)
        ax.hist(values.ravel(), edges, histtype="stepfilled", color=BLUE, alpha=0.7)
        ax.set(xlabel=label, ylabel="Draws")
        if _skewed(values):
            logarithmic(ax, "x", values)
        if fit is not None:
            ax.axvline(fit.estimates[name], color=RED, label="Fit")
    if fit is not None:
        axes[0].legend(frameon=False)
    return figure


def _scalars(posterior: Any, names: Names) -> list[tuple[str, str, np.ndarray]]:
    group = posterior["posterior"]
    require_known(names, [name for name, values in group.data_vars.items() if values.ndim == 2], "scalar")
    return [
        (name, plain(names[name] if isinstance(names, Mapping) else name), group[name].values)
        for name in names
    ]


def _skewed(values: np.ndarray) -> bool:
    return bool(values.min() > 0 and values.max() - values.mean() > 4 * (values.mean() - values.min()))
