"""Figures for the checks of a posterior, which `plot_diagnostic` chooses among."""

import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..engine.sampling.posterior import arviz, for_arviz
from .canvas import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    ORANGE,
    RED,
    Plot,
    panels,
    plain,
    set_log_scale,
    small_columns,
    year_axis,
)

Labels = Callable[[object], str]
MAX_CHAINS = 6


def plot_ranks(result: xr.Dataset, label: Labels) -> Figure:
    """Draw ArviZ's rank plots: histograms before its version 1, and cumulative differences from then on.

    The second kind is thinned: its test takes draws to be independent, and would else fail sound chains.
    """
    draws = result["draws"].isel(chain=slice(MAX_CHAINS), quantity=slice(9))
    names = [label(name).replace("/", "\N{DIVISION SLASH}") for name in draws["quantity"].values]
    group = xr.Dataset(
        {name: (("chain", "draw"), values) for name, values in zip(names, draws.values, strict=True)}
    )
    group = group.assign_coords({dim: np.arange(size) for dim, size in group.sizes.items()})
    posterior, colours = (
        for_arviz(xr.DataTree.from_dict({"posterior": group})),
        list(COLOURS[: group.sizes["chain"]]),
    )
    columns = small_columns(len(names))
    if arviz().__version__.startswith("0."):
        figure, axes = panels(len(names), columns, height=2.3)
        arviz().plot_rank(posterior, colors=colours, ax=np.array(axes), backend="matplotlib", show=False)
    else:
        import matplotlib.pyplot as plt

        size = {"figsize": (9, 2.3 * -(-len(names) // columns)), "FigureClass": Plot, "layout": "constrained"}
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # xarray's, meant for ArviZ.
            drawn = arviz().plot_rank(
                posterior,
                backend="matplotlib",
                color=colours,
                thin=True,
                col_wrap=columns,
                figure_kwargs=size,
            )
        figure = drawn.viz["figure"].item()
        plt.close(figure)
    for ax in figure.axes:
        ax.tick_params(labelsize="small")
        for text in (ax.title, ax.xaxis.label, ax.yaxis.label):
            text.set_fontsize("medium")
    return figure


def plot_intervals(result: xr.Dataset, label: Labels) -> Figure:
    count = result.sizes["quantity"]
    figure, axes = panels(count, small_columns(count), 1.3, sharey=True)
    for name, ax in zip(result["quantity"].values, axes, strict=True):
        for row, (source, colour) in enumerate((("posterior", BLUE), ("hessian", ORANGE))):
            ax.plot(result[source].sel(quantity=name), [row] * 3, "o-", color=colour, markevery=[1])
        ax.set(
            xlabel=label(name),
            yticks=[0, 1],
            yticklabels=["Posterior, 95%", "Hessian, 95%"],
            ylim=(-0.6, 1.6),
        )
    return figure


def plot_predictive(result: xr.Dataset, label: Labels) -> Figure:
    figure, axes = panels(result.sizes["term"])
    for name, ax in zip(result["term"].values, axes, strict=True):
        term = result.isel(point=result["point_term"].values == name)
        x, observed = term["place"].values, term["observed"].values
        outside = (observed < term["lower"].values) | (observed > term["upper"].values)
        ax.vlines(
            x,
            term["lower"],
            term["upper"],
            color=BLUE,
            alpha=0.4,
            linewidth=3,
            label="90% predictive interval",
        )
        ax.plot(x[~outside], observed[~outside], "o", color=INK, markersize=3, label="Observed")
        ax.plot(x[outside], observed[outside], "x", color=RED, label="Observed, outside it")
        ax.set_ylabel(label(name))
        shown = np.concatenate([term["lower"], term["upper"], observed])
        if 0 < 20 * shown.min() < shown.max():
            set_log_scale(ax, "y", shown)
        year_axis(ax, "Year" if x.min() > 0 else "Position")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def plot_loo(result: xr.Dataset, label: Labels) -> Figure:
    figure, (scores, shapes) = panels(2)
    names = [plain(name) for name in result["model"].values]
    scores.errorbar(result["elpd"], range(len(names)), xerr=result["std_error"], fmt="o", color=BLUE)
    scores.set(
        xlabel="Expected log predictive density, within 1 SE", yticks=range(len(names)), yticklabels=names
    )
    for i, (name, pareto) in enumerate(zip(names, result["pareto_k"].values, strict=True)):
        shapes.plot(pareto, "os^D"[i % 4], markersize=3, label=name)
    shapes.axhline(0.7, color=GREY, linestyle="--")
    shapes.set(xlabel="Observation", ylabel="Pareto k")
    shapes.legend(frameon=False)
    return figure
