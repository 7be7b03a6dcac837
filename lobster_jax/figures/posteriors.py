"""Trace plots, histograms and prior-posterior plots of any posterior."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from ..core.errors import require_known
from ..engine.results.fit import Fit
from ..engine.sampling.posterior import Posterior
from .canvas import BLUE, INK, RED, panels, plain, set_log_scale, small_columns

Names = Sequence[str] | Mapping[str, str]


class Belief(NamedTuple):
    """One number's posterior draws, and its prior's density if it has one."""

    label: str
    draws: np.ndarray
    prior: Callable[[np.ndarray], np.ndarray] | None


def plot_beliefs(beliefs: Sequence[Belief]) -> Figure:
    """Plot posteriors over their priors, with the densities taken on the scale that is drawn."""
    figure, axes = panels(len(beliefs), small_columns(len(beliefs)), height=2.0)
    for (label, draws, prior), ax in zip(beliefs, axes, strict=True):
        is_log = draws.min() > 0 and (prior is not None or _skewed(draws))
        scaled = np.log(draws) if is_log else draws
        low, high = np.quantile(scaled, [0.001, 0.999])
        density, edges = np.histogram(scaled, 40, (low, high), density=True)
        ax.stairs(
            density, np.exp(edges) if is_log else edges, fill=True, color=BLUE, alpha=0.6, label="Posterior"
        )
        grid = np.linspace(low, high, 200)
        if prior is not None:
            grid = np.linspace(low - 0.6 * (high - low), high + 0.6 * (high - low), 200)
            values = np.exp(grid) if is_log else grid
            ax.plot(values, prior(values) * (values if is_log else 1), "--", color=INK, label="Prior")
        if is_log:
            set_log_scale(ax, "x", np.exp(grid))
        ax.set(xlabel=plain(label), yticks=[], ylim=(0, None))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def plot_traces(posterior: Posterior, names: Names) -> Figure:
    """Plot each chain's draws of some scalars, with a tick for each divergence.

    Args:
        posterior: The result of `lj.sample`.
        names: The scalars' names, or a dict from each name to its axis label.
    """
    draws = _scalars(posterior, names)
    statistics = posterior["sample_stats"]
    diverged = np.nonzero(statistics["diverging"].values)[1] if "diverging" in statistics else np.zeros(0)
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
            set_log_scale(ax, "y", values)
    return figure


def plot_posterior(posterior: Posterior, names: Names, fit: Fit | None = None) -> Figure:
    """Plot histograms of some scalars, on a log scale if they are very skewed, with the `fit` marked.

    Args:
        posterior: The result of `lj.sample`.
        names: The scalars' names, or a dict from each name to its axis label.
    """
    draws = _scalars(posterior, names)
    figure, axes = panels(len(draws), small_columns(len(draws)), height=2.4)
    for (name, label, values), ax in zip(draws, axes, strict=True):
        edges = (np.geomspace if _skewed(values) else np.linspace)(values.min(), values.max(), 51)
        ax.hist(values.ravel(), edges.tolist(), histtype="stepfilled", color=BLUE, alpha=0.7)
        ax.set(xlabel=label, ylabel="Draws")
        if _skewed(values):
            set_log_scale(ax, "x", values)
        if fit is not None:
            ax.axvline(float(fit.estimates[name]), color=RED, label="Fit")
    if fit is not None:
        axes[0].legend(frameon=False)
    return figure


def _scalars(posterior: Posterior, names: Names) -> list[tuple[str, str, np.ndarray]]:
    group = posterior["posterior"]
    require_known(names, [name for name, values in group.data_vars.items() if values.ndim == 2], "scalar")
    return [
        (name, plain(names[name] if isinstance(names, Mapping) else name), group[name].values)
        for name in names
    ]


def _skewed(values: np.ndarray) -> bool:
    return bool(values.min() > 0 and values.max() - values.mean() > 4 * (values.mean() - values.min()))
