"""Figures of a size-structured fit: the stock, the fits to sizes, growth and selectivity."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from ...cases.words import Words
from ...core.arrays import Array
from ...engine.fitting.fit import Z_95
from ...engine.results.fit import Fit
from ...engine.results.rows import row_names, side_by_side
from ...figures.canvas import BLUE, COLOURS, GREY, INK, ORANGE, RED, panels, plain, small_columns, year_axis
from ...figures.document import Item, Section
from ...figures.fits import plot_series
from ...jit.program import quick_program
from .data import Data, Dynamics, Increments, Sizes, Stock
from .growth import growth_matrices, increments
from .history import curves_of

ABOUT_A_YEAR = (0.5, 1.5)  # The years at liberty of the tags that are drawn beside a year's growth.
MOST_NUMBERED_CLASSES = 6
SAMPLES_IN_A_ROW = 9
WIDEST_RESIDUAL = 4  # The general figure of residuals shows the outliers.


class Curves(NamedTuple):
    """What the figures need besides the fit's own quantities. Each is None if the model has no such part."""

    increment: Array | None  # In a year, by growth key and size, as is the next.
    increment_sd: Array | None  # With the error of measuring.
    matrices: Array | None  # By growth key.
    selectivity: Array | None  # By curve and class.


@quick_program
def _curves(data: Data, p: Mapping[str, Any], sizes: Array) -> Curves:
    values, growth, mean, sd = data.parameters.spread(p), data.growth, None, None
    if growth.form != "matrix":
        mean, sd = increments(values, growth, np.arange(len(growth.keys))[:, None], sizes, 1.0)
        if "tag_sd" in values:
            sd = (sd**2 + values["tag_sd"][:, None] ** 2) ** 0.5
    return Curves(
        increment=mean,
        increment_sd=sd,
        matrices=growth_matrices(values, growth, np.ones(1))[0] if len(growth.edges) else None,
        selectivity=curves_of(values, data.stock.dynamics, growth.midpoints) if data.stock else None,
    )


def sections(data: Data, fit: Fit, words: Words) -> list[Section]:
    released = [tags.release_size for tags in data.tags if isinstance(tags, Increments)]
    known = np.concatenate([data.growth.edges, *released])
    sizes = np.linspace(max(known.min(), 1e-6), known.max(), 60)
    curves = jax.device_get(_curves(data, {name: fit.estimates[name] for name in fit.parameters}, sizes))

    growth = Section("Growth")
    if curves.increment is not None:
        caption = "A year's growth" + (" of the animals that moult." if "moult_50" in fit.parameters else ".")
        if data.tags:
            caption += " Dots are the tags that were out for 6 to 18 months, scaled to a year."
        if released:
            caption += f" Beside it are the residuals within {WIDEST_RESIDUAL} SD, with means by tenths."
        growth.items.append((caption, plot_increments(fit, data, sizes, curves)))
    if curves.matrices is not None:
        caption = "The growth matrix: the chance of each size class a year later, for each class now."
        growth.items.append((caption, plot_growth_matrices(data, curves.matrices)))
    if data.stock is None:
        return [growth]

    stock, edges = data.stock, data.growth.edges
    others = ["SSB" if stock.reference.kind == "msy" else "vulnerable_biomass", "recruits"]
    history = Section("The stock")
    history.items = [
        (
            "The biomass by which the stock is judged, and its reference levels.",
            plot_biomass(fit, stock, words),
        ),
        ("Other series, with Hessian-based intervals.", plot_series(fit, words.of(others))),
    ]
    caption = "Selectivity and retention (dashed), before each group's vulnerability."
    by_size = Section("Sizes", [(caption, plot_selectivity(stock.dynamics, edges, curves.selectivity))])
    by_size.items += _fits_to_sizes(fit, stock, edges, words)
    return [history, by_size, growth]


def _fits_to_sizes(fit: Fit, stock: Stock, edges: np.ndarray, words: Words) -> list[Item]:
    terms = [sizes for sizes in stock.sizes if sizes.group is not None and _sampled(sizes).any()]
    if not terms:
        return []
    caption = (
        "Sizes over all samples, weighted by sample size; and each sample's mean, with its 95% interval."
    )
    items: list[Item] = [(caption, plot_size_summaries(fit, terms, edges, words))]
    for sizes in terms:
        caption = (
            f"Each sample of {sizes.name}, from size {edges[0]:g} to {edges[-1]:g}: observed (grey) and "
            "fitted (line). A sample's end classes hold any tails that were pooled. An s marks a season."
        )
        items.append((caption, plot_size_samples(fit, sizes, edges)))
    return items


def _sampled(sizes: Sizes) -> np.ndarray:
    return np.isfinite(sizes.proportions).all(1)


def plot_biomass(fit: Fit, stock: Stock, words: Words) -> Figure:
    """Plot lobsters' vulnerable biomass, or crabs' spawning biomass, with its reference levels."""
    is_lobster = stock.reference.kind == "msy"
    figure = plot_series(fit, words.of(["vulnerable_biomass" if is_lobster else "SSB"]))
    figure.set_size_inches(9, 3.6)
    (ax,), levels = figure.axes, {"Bmsy": ("Proxy for Bmsy", INK, "--")}
    if is_lobster:
        levels = {"Bref": ("Bref", ORANGE, "-"), "Bmsy": ("Bmsy", INK, "--"), "Bmin": ("Bmin", RED, ":")}
    for name, (label, colour, style) in levels.items():
        ax.axhline(float(fit.estimates[name]), color=colour, linestyle=style, linewidth=1.2, label=label)
    years = stock.dynamics.years[stock.reference.years > 0]
    if len(years) < len(stock.dynamics.years):
        ax.axvspan(years[0], years[-1], color=ORANGE, alpha=0.12, linewidth=0, label="Reference years")
    ax.set_ylim(0, 1.05 * ax.dataLim.y1)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def plot_size_summaries(fit: Fit, terms: list[Sizes], edges: np.ndarray, words: Words) -> Figure:
    """Plot each term's pooled composition, and its mean size through the years."""
    figure, axes = panels(2 * len(terms), height=2.4)
    midpoints = (edges[:-1] + edges[1:]) / 2
    for sizes, pooled, means in zip(terms, axes[::2], axes[1::2], strict=True):
        rows, series = _sampled(sizes), fit.observations[sizes.name]
        observed, fitted, animals = series.observed[rows], series.fitted[rows], sizes.sample_size[rows]
        pooled.stairs(animals @ observed / animals.sum(), edges, fill=True, color=GREY, alpha=0.6)
        pooled.plot(midpoints, animals @ fitted / animals.sum(), ".-", color=BLUE)
        pooled.set(xlabel="Size", ylabel="Proportion")
        pooled.set_title(plain(words[sizes.name]), loc="left", fontsize="medium")

        x, expected = side_by_side(sizes.years)[rows], fitted @ midpoints
        variance = np.maximum(fitted @ midpoints**2 - expected**2, 0) / (animals * (sizes.weight or 1.0))
        style: dict[str, Any] = {"color": INK, "ecolor": GREY, "markersize": 3, "elinewidth": 1}
        means.errorbar(x, observed @ midpoints, Z_95 * np.sqrt(variance), fmt="o", label="Observed", **style)
        means.plot(x, expected, ".-", color=BLUE, markersize=3, zorder=3, label="Fitted")
        means.set_ylabel("Mean size")
        low, high = means.get_ylim()
        means.set_ylim(max(low, edges[0]), min(high, edges[-1]))
        year_axis(means)
    figure.legend(*axes[1].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def plot_size_samples(fit: Fit, sizes: Sizes, edges: np.ndarray) -> Figure:
    """Plot every sample in a cell of one grid. Axes for each of some hundreds would take seconds to draw."""
    series, rows = fit.observations[sizes.name], np.flatnonzero(_sampled(sizes))
    names, height = row_names(fit.labels, sizes.name, series), -(-len(rows) // SAMPLES_IN_A_ROW)
    figure, (ax,) = panels(1, height=0.3 + 0.8 * height)
    figure.set_figwidth(9)
    across = 0.9 * (edges - edges[0]) / (edges[-1] - edges[0])
    peaks = np.maximum(series.observed, series.fitted)[rows].max(1)
    bars, lines, bases = [], [], []
    for cell, (row, peak) in enumerate(zip(rows, peaks, strict=True)):
        x, base = across + cell % SAMPLES_IN_A_ROW, -(cell // SAMPLES_IN_A_ROW)
        observed, fitted = (base + 0.72 * shares[row] / peak for shares in (series.observed, series.fitted))
        inside = slice(sizes.first[row], sizes.last[row] + 1)
        bars.append(np.column_stack([np.repeat(x, 2), [base, *np.repeat(observed, 2), base]]))
        lines.append(np.column_stack([(x[:-1] + x[1:]) / 2, fitted])[inside])
        bases.append([(x[0], base), (x[-1], base)])
        ax.text(
            x[0], base + 0.75, plain(names[row].replace("season ", "s")), fontsize="x-small", in_layout=False
        )
    ax.add_collection(PolyCollection(bars, facecolors=GREY, alpha=0.6, linewidths=0))
    ax.add_collection(LineCollection(bases, colors=INK, linewidths=0.5))
    ax.add_collection(LineCollection(lines, colors=BLUE, linewidths=1.1))
    ax.set(xlim=(0, SAMPLES_IN_A_ROW), ylim=(0.95 - height, 1), xticks=[], yticks=[], frame_on=False)
    ax.set_xlabel("Proportions by size, each scaled to its own peak")
    return figure


def plot_increments(fit: Fit, data: Data, sizes: np.ndarray, curves: Curves) -> Figure:
    """Plot a year's growth beside the tags for each growth key, and any residuals by time at liberty."""
    assert curves.increment is not None and curves.increment_sd is not None
    measured, keys = [tags for tags in data.tags if isinstance(tags, Increments)], data.growth.keys
    figure, axes = panels(len(keys) * (2 if measured else 1))
    for key, ax in enumerate(axes[::2] if measured else axes):
        mean, spread = curves.increment[key], Z_95 * curves.increment_sd[key]
        release, growth, count = _tags_out_for_about_a_year(data, key)
        area = 4 * count if measured else 60 * count / count.max(initial=1)
        ax.scatter(release, growth, area, INK, alpha=0.2 if len(count) > 500 else 0.45, linewidths=0)
        ax.fill_between(
            sizes, mean - spread, mean + spread, color=BLUE, alpha=0.2, lw=0, label="95% of animals"
        )
        ax.plot(sizes, mean, color=BLUE, label="Mean")
        ax.set(xlabel="Size at the start", ylabel="Growth in a year")
        ax.set_title(plain(keys[key]), loc="left", fontsize="medium")
        if measured:
            _draw_residuals_by_liberty(axes[2 * key + 1], fit, measured, key)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def _tags_out_for_about_a_year(data: Data, key: int) -> np.ndarray:
    """Return three rows: the size at release, the growth in a year, and the number of animals."""
    found, midpoints = [np.zeros((3, 0))], np.asarray(data.growth.midpoints)
    for tags in data.tags:
        own = (tags.growth_key == key) & (ABOUT_A_YEAR[0] <= tags.years) & (tags.years <= ABOUT_A_YEAR[1])
        if isinstance(tags, Increments):
            found.append(np.stack([tags.release_size, tags.increment / tags.years, 1.0 * own])[:, own])
        else:
            counts = np.zeros((len(midpoints), len(midpoints)))
            np.add.at(counts, tags.release_class[own], tags.counts[own])
            before, after = np.nonzero(counts)
            found.append(
                np.stack([midpoints[before], midpoints[after] - midpoints[before], counts[before, after]])
            )
    return np.hstack(found)


def _draw_residuals_by_liberty(ax: Axes, fit: Fit, measured: list[Increments], key: int) -> None:
    years, residuals = np.hstack(
        [
            np.stack([own.years, fit.observations[own.name].residuals])[:, own.growth_key == key]
            for own in measured
        ]
    )
    ax.plot(years, residuals, ".", color=INK, alpha=0.25, markersize=4, markeredgewidth=0)
    ax.axhline(0, color=BLUE, linewidth=1)
    order = [tag for tag in np.argsort(years, kind="stable") if np.isfinite(residuals[tag])]
    tenths = [part for part in np.array_split(np.array(order, int), 10) if len(part)]
    ax.plot(
        *([x[part].mean() for part in tenths] for x in (years, residuals)), "o-", color=ORANGE, markersize=4
    )
    ax.set(
        xlabel="Years at liberty", ylabel="Standardised residual", ylim=(-WIDEST_RESIDUAL, WIDEST_RESIDUAL)
    )


def plot_growth_matrices(data: Data, matrices: Array) -> Figure:
    edges, keys, midpoints = data.growth.edges, data.growth.keys, np.asarray(data.growth.midpoints)
    figure, axes = panels(len(keys), height=3.8)
    for key, matrix, ax in zip(keys, np.asarray(matrices), axes, strict=True):
        cells = ax.pcolormesh(edges, edges, matrix.T, cmap="Blues", vmin=0, vmax=np.nanmax(matrices))
        ax.set(xlabel="Size now", ylabel="Size a year later", aspect="equal")
        ax.set_title(plain(key), loc="left", fontsize="medium")
        if len(matrix) > MOST_NUMBERED_CLASSES:
            ax.axline((edges[0], edges[0]), slope=1, color=INK, linewidth=0.6)
            continue
        ax.set(xticks=edges, yticks=edges)
        for (before, after), chance in np.ndenumerate(matrix):
            colour = "white" if chance > 0.6 * np.nanmax(matrices) else INK
            ax.text(
                midpoints[before], midpoints[after], f"{chance:.2f}", color=colour, ha="center", va="center"
            )
    figure.colorbar(cells, ax=axes, label="Chance")
    return figure


def plot_selectivity(dynamics: Dynamics, edges: np.ndarray, curves: Array) -> Figure:
    """Plot the curves that each group meets, with its legal sizes in the last year and before."""
    fishing, rows, count = dynamics.fishing, dynamics.steps.fishing_row, len(dynamics.groups)
    figure, axes = panels(count, small_columns(count), height=3.4 if count < 4 else 2.8, sharey=True)
    names, midpoints = ("Not selective", *dynamics.curves), (edges[:-1] + edges[1:]) / 2
    for group, ax in enumerate(axes):
        ever, lately = (np.setdiff1d(rows[steps, :, group], 0) for steps in (slice(-1), dynamics.last_steps))
        selecting = np.unique(fishing.selectivity[ever])
        for curve in np.union1d(selecting, np.setdiff1d(fishing.retention[ever], 0)):
            style = ("-" if curve in selecting else "--") + (
                "o" if len(midpoints) <= MOST_NUMBERED_CLASSES else ""
            )
            ax.plot(midpoints, curves[curve], style, color=COLOURS[curve % 6], label=plain(names[curve]))
        current = np.setdiff1d(fishing.legal_size[lately], 0)
        for size in np.setdiff1d(fishing.legal_size[ever], [0, *current]):
            ax.axvline(size, color=GREY, linestyle=":", linewidth=1, label="Earlier legal size")
        for size in current:
            ax.axvline(size, color=INK, linewidth=1.2, label=f"Legal size in {dynamics.years[-1]}")
            ax.annotate(f"{size:g}", (size, 0), (3, 3), textcoords="offset points", fontsize="small")
        ax.set_title(plain(dynamics.groups[group]), loc="left", fontsize="medium")
        year_axis(ax, "Size", ticks=4)
    axes[0].set(ylabel="Selectivity", ylim=(0, None))
    entries = {str(line.get_label()): line for ax in axes for line in ax.lines}
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=3, frameon=False, fontsize="small"
    )
    return figure
