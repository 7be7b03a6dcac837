"""The figures by which a commission compares rules. Each pools the models of a reference set by weight."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from ..core.errors import InputError, require_known
from ..core.formatting import number
from ..mse.indicators import WORST_YEAR
from ..mse.nan_checks import INVALID
from ..mse.results.pooling import Pool
from ..mse.results.slick import KOBE, series_in
from ..mse.results.summaries import ERROR_SUFFIX, fans, indicators_in, summarise
from .canvas import GREY, INK, ORANGE, PINK, RED, SKY, panels, plain, shortened, wrapped, year_axis
from .labels import LOWER_IS_BETTER, STATISTICS, label_of, statistic_of
from .procedures import draw_fan
from .status import QUADRANTS

MAX_PANELLED = 24  # Procedures, where each has its own panel.
MAX_COLUMNS = 10  # Of a quilt, unless they are asked for by name.
ROW_HEIGHT = 0.27  # Inches for a procedure, in a quilt or among violins.
WORM_COLOURS = (INK, RED, PINK)
VIOLIN_SHARES = (np.arange(200) + 0.5) / 200  # The quantiles that stand for a weighted distribution.


def plot_quilt(
    result: xr.Dataset | pd.DataFrame,
    indicators: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
) -> Figure:
    """Draw a table of the procedures' indicators, in which a darker cell is higher in its column.

    The standard risks and measures of variation are orange, and all else is blue.

    Args:
        result: From `lj.evaluate`; or a table from `mse.summarise`, or from `mse.screen` to show verdicts.
        indicators: The names of the columns. By default the standard statistics, or else the first ten.
        labels: Plain words for the columns, by name.
    """
    table = summarise(result) if isinstance(result, xr.Dataset) else result
    numeric, settings = list(table.select_dtypes("number")), table.attrs.get("settings", ())
    known = [name for name in numeric if name not in settings and not name.endswith(ERROR_SUFFIX)]
    usual = [name for name in known if name in STATISTICS] or known
    names = _chosen(indicators, usual[:MAX_COLUMNS], numeric, "indicator")
    values = table[names].to_numpy(float)

    figure, (ax,) = panels(1, height=1.3 + ROW_HEIGHT * len(table))
    figure.set_figwidth(max(4.6, 1.8 + 0.85 * len(names)))
    colours = np.stack([_shades(column, name) for column, name in zip(values.T, names, strict=True)], 1)
    edges = np.arange(len(names) + 1) - 0.5, np.arange(len(table) + 1) - 0.5
    ax.pcolormesh(*edges, colours, edgecolors="white", linewidth=1)
    for (row, column), value in np.ndenumerate(values):
        text = "unknown" if np.isnan(value) else number(float(f"{value:.3g}"))
        ax.text(column, row, text, ha="center", va="center", fontsize=8.5, in_layout=False)
    ax.set_xticks(range(len(names)), [wrapped(label_of(name, labels), 12) for name in names], fontsize=8)
    _name_rows(ax, _with_verdicts(table))
    ax.tick_params(length=0, labeltop=True, labelbottom=False)
    ax.spines[:].set_visible(False)
    ax.grid(False)
    return figure


def _shades(values: np.ndarray, indicator: str) -> np.ndarray:
    is_known = np.isfinite(values)
    depth = np.full(len(values), 0.1)
    if is_known.any() and (span := np.ptp(values[is_known])) > 0:
        depth[is_known] += 0.8 * (values[is_known] - values[is_known].min()) / span
    colour = np.array(to_rgb(ORANGE if statistic_of(indicator) in LOWER_IS_BETTER else SKY))
    return np.where(is_known[:, None], 1 - depth[:, None] * (1 - colour), 0.8)


def _with_verdicts(table: pd.DataFrame) -> list[str]:
    names = []
    for name, row in table.iterrows():
        marks = ["failed"] if row.get("candidate", True) and not row.get("passed", True) else []
        marks += ["too close"] if row.get("too_close", False) else []
        marks += [] if row.get("candidate", True) else ["not screened"]
        names.append(shortened(name) + (f" ({', '.join(marks)})" if marks else ""))
    return names


def plot_violins(
    result: xr.Dataset, indicators: Sequence[str] | None = None, labels: Mapping[str, str] | None = None
) -> Figure:
    """Plot how each indicator varies between replicates, with its median and its 50% and 90% ranges.

    Args:
        result: From `lj.evaluate`.
        indicators: A name for each panel. By default the first three that are summarised by their medians.
        labels: Plain words for the axes, by name.
    """
    _require_replicates(result)
    known = indicators_in(result)
    usual = [name for name in known if result[name].over_replicates == "median"]
    usual = usual or [name for name in known if result[name].over_replicates != WORST_YEAR]
    names = _chosen(indicators, usual[:3], known, "indicator")
    procedures = result["procedure"].values
    figure, axes = panels(len(names), 3, 1.0 + ROW_HEIGHT * len(procedures), sharey=True)
    for name, ax in zip(names, axes, strict=True):
        if result[name].over_replicates == WORST_YEAR:
            raise InputError(f"A replicate has no value of '{name}', so it has no violin. Use plot_quilt.")
        with np.errstate(invalid="ignore"):
            points = Pool.of(result[name]).quantiles([0.05, 0.25, 0.5, 0.75, 0.95, *VIOLIN_SHARES]).T
        is_known = np.isfinite(points).all(1)
        rows, (low, lower, median, upper, high) = np.flatnonzero(is_known), points[is_known, :5].T
        outlines = [_violin(points[row, 5:], row) for row in rows.tolist()]
        ax.add_collection(PolyCollection(outlines, facecolors=SKY, alpha=0.6, linewidths=0))
        ax.hlines(rows, low, high, color=INK, linewidth=0.8)
        ax.hlines(rows, lower, upper, color=INK, linewidth=3)
        ax.plot(median, rows, "o", color="white", markeredgecolor=INK, markersize=4.5)
        for row in np.flatnonzero(~is_known).tolist():
            ax.text(0.5, row, "unknown", transform=ax.get_yaxis_transform(), ha="center", va="center")
        ax.set_xlabel(wrapped(label_of(name, labels), 32))
    _name_rows(axes[0], [shortened(name) for name in procedures])
    for ax in axes:
        ax.tick_params("y", labelsize=9, length=0)
    return figure


def _violin(sample: np.ndarray, row: int) -> np.ndarray:
    """Return the outline of a kernel density, which ends where the sample does."""
    along = np.linspace(sample.min(), sample.max(), 80)
    bandwidth = 0.25 * sample.std() or 1.0
    density = np.exp(-0.5 * ((along[:, None] - sample) / bandwidth) ** 2).sum(1)
    width = 0.45 * density / density.max()
    return np.column_stack([np.r_[along, along[::-1]], np.r_[row + width, row - width[::-1]]])


def plot_worms(result: xr.Dataset, labels: Mapping[str, str] | None = None, worms: int = 3) -> Figure:
    """Plot a few single runs over the median, 50% and 90% ranges, with a row for each procedure.

    Every procedure shows the same runs, so they differ only by what the procedure did.

    Args:
        result: From `lj.evaluate`, with `trajectories`.
        labels: By name, the trajectories to draw and their titles. By default B / Bmsy, F / Fmsy and the
            catch; or, if none of those was kept, the first three.
        worms: How many runs to draw. They are spread over a reference set's models by weight.
    """
    procedures, known = _panelled(result), series_in(result)
    if not isinstance(worms, int | np.integer) or worms < 0:
        raise InputError(f"worms is {worms!r}. Give a whole number, 0 or more.")
    usual = [name for name in (*KOBE, "catch") if name in known] or known[:3]
    names = _chosen(list(labels) if labels else None, usual, known, "trajectory")
    with np.errstate(invalid="ignore"):
        ranges = fans(result[names])
    figure, axes = panels(len(procedures) * len(names), len(names), 1.6, sharex=True, sharey="col")
    figure.set_figheight(figure.get_figheight() + 0.8)
    for column, name in enumerate(names):
        pool, own_axes = Pool.of(result[name]), axes[column :: len(names)]
        replicates = np.arange(min(worms, pool.replicates))
        models = np.searchsorted(np.cumsum(pool.weights), (replicates + 0.5) / max(len(replicates), 1))
        for row, ax in enumerate(own_axes):
            draw_fan(ax, ranges[name].isel(procedure=row))
            for place, run in enumerate(pool.values[row, models, replicates]):
                style = {"color": WORM_COLOURS[place % len(WORM_COLOURS)], "linewidth": 0.7}
                ax.plot(result["year"].values, run, label=None if place else "Single runs", **style)  # type: ignore[arg-type]
            if name in KOBE:
                ax.axhline(1, color=GREY, linestyle="--", linewidth=0.8)
        own_axes[0].set_title(plain(label_of(name, labels)), fontsize="medium")
        if not (result[name] < 0).any():
            own_axes[0].set_ylim(bottom=0)
        year_axis(own_axes[-1], ticks=4)
    for procedure, ax in zip(procedures, axes[:: len(names)], strict=True):
        ax.set_ylabel(wrapped(shortened(procedure), 16), weight="bold")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def plot_kobe_by_year(result: xr.Dataset) -> Figure:
    """Plot the chances of the four Kobe quadrants, stacked, by year, with a panel for each procedure.

    Args:
        result: From `lj.evaluate`, with the `trajectories` relative_biomass and relative_F. With only
            `green`, the other three quadrants are drawn as one. Runs that gave NaN are shown as unknown.
    """
    procedures, chances = _panelled(result), _quadrant_chances(result)
    colours = QUADRANTS | {"not green": "#DDDDDD", "unknown": "#555555"}
    meanings = {"yellow": "Yellow: overfished", "orange": "Orange: overfishing", "red": "Red: both"}
    columns = 3 if len(procedures) in (5, 6, 9) else 4
    figure, axes = panels(len(procedures), columns, 1.6, sharey=True)
    figure.set_figheight(figure.get_figheight() + 0.6)
    years = result["year"].values
    edges = np.r_[years - 0.5, years[-1] + 0.5]
    for row, (procedure, ax) in enumerate(zip(procedures, axes, strict=True)):
        bottom = np.zeros(len(years))
        for name, chance in chances.items():
            top, label = bottom + chance[row], meanings.get(name, name.capitalize())
            ax.stairs(top, edges, baseline=bottom, fill=True, color=colours[name], linewidth=0, label=label)
            bottom = top
        ax.set(xlim=edges[[0, -1]], ylim=(0, 100), yticks=[0, 50, 100])
        ax.set_title(plain(shortened(procedure)), fontsize="medium")
        ax.tick_params(labelsize="small")
        ax.grid(False)
        year_axis(ax, "", ticks=3)
    for ax in axes[::columns]:
        ax.set_ylabel("Chance (%)")
    legend = axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=5, frameon=False, fontsize="small")
    return figure


def _quadrant_chances(result: xr.Dataset) -> dict[str, np.ndarray]:
    """Return percentages by procedure and year. They add up to 100."""
    series = series_in(result)
    if set(KOBE) <= set(series):
        biomass, pressure = (result[name] for name in KOBE)
        is_known = biomass.notnull() & pressure.notnull()
        is_low, is_overfishing = biomass < 1, pressure > 1
        states = {
            "green": ~is_low & ~is_overfishing,
            "yellow": is_low & ~is_overfishing,
            "orange": ~is_low & is_overfishing,
            "red": is_low & is_overfishing,
        }
    elif "green" in series:
        is_known = result["green"].isin([0, 1])
        states = {"green": result["green"] == 1, "not green": result["green"] == 0}
    else:
        raise InputError(
            "A Kobe plot needs the trajectories relative_biomass and relative_F, or else green, and this "
            f"result has {', '.join(series)}. Have the operating model record them, and keep them."
        )
    if INVALID in result:
        is_known = is_known & (result[INVALID] == 0)
    states = {name: state & is_known for name, state in states.items()}
    if not is_known.all():
        states["unknown"] = ~is_known
    return {name: 100 * Pool.of(state).mean() for name, state in states.items()}


def _require_replicates(result: xr.Dataset) -> None:
    if not isinstance(result, xr.Dataset) or not {"procedure", "replicate"} <= set(result.dims):
        raise InputError(
            "This plot needs a result from lj.evaluate, with its procedures and replicates. To choose "
            "procedures, give a list: result.sel(procedure=[...])."
        )


def _panelled(result: xr.Dataset) -> list[str]:
    """Return the procedures of a result, which must have trajectories and be few enough for a panel each."""
    _require_replicates(result)
    if not series_in(result):
        raise InputError("This result has no trajectories. Evaluate again with trajectories=True.")
    if (count := result.sizes["procedure"]) > MAX_PANELLED:
        raise InputError(
            f"{count} procedures are too many for this plot. Choose up to {MAX_PANELLED}, with "
            "result.sel(procedure=[...])."
        )
    return result["procedure"].values.tolist()


def _chosen(asked: Sequence[str] | None, usual: list[str], known: list[str], what: str) -> list[str]:
    names = usual if asked is None else [asked] if isinstance(asked, str) else list(asked)
    if not names:
        raise InputError(f"There is no {what} that this plot can draw.")
    require_known(names, known, what)
    return names


def _name_rows(ax: Axes, names: Sequence[str]) -> None:
    ax.set_yticks(range(len(names)), [plain(name) for name in names], fontsize=9)
    ax.set_ylim(len(names) - 0.5, -0.5)
