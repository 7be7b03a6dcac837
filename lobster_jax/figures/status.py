"""The manager's figures of a stock's status, from the Dataset that a run keeps as status.nc."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from .canvas import BLUE, GREY, INK, plain, small_panel, with_unit, wrapped, year_axis
from .labels import without_unit

# The usual colours, in tints that differ in lightness too. Each quadrant is also named in words.
QUADRANTS = {"green": "#6CC9A8", "yellow": "#FBF3A6", "orange": "#F7C06A", "red": "#E0684B"}
WIDEST_KOBE = 4.0  # Beyond this ratio, the axis is logarithmic.


def with_any_interval(points: xr.DataArray) -> np.ndarray:
    """Return the lower, median and upper values. A point estimate is drawn with an interval of no width."""
    return points.fillna(points.sel(point="median")).values


def plot_kobe(status: xr.Dataset) -> Figure:
    """Draw the Kobe plot: the stock's path, draws for the status year, and the chance of each quadrant."""
    figure, ax = small_panel()
    path = status.sel(point="median", year=slice(None, status.status_year))
    x, y, years = path["biomass_ratio"].values, path["pressure_ratio"].values, path["year"].values
    cloud = status["biomass_draws"].values, status["pressure_draws"].values
    right, top = (
        max(2.0, 1.12 * np.nanmax(medians), 1.1 * np.quantile(draws, 0.975))
        for medians, draws in zip((x, y), cloud, strict=True)
    )
    # In this order, the legend's entries are arranged as the quadrants are.
    corners = {"red": (0, 1), "yellow": (0, 0), "orange": (1, 1), "green": (1, 0)}
    for name, (is_right, is_top) in corners.items():
        across, up = ([1, right] if is_right else [0, 1]), ([1, top] if is_top else [0, 1])
        chance = 100 * float(status["chance"].sel(quadrant=name))
        text = "<1" if chance < 1 else ">99" if chance > 99 else f"{chance:.0f}"
        label = name.title() if status.source == "point" else f"{name.title()} {text}%"
        ax.fill_between(across, *up, color=QUADRANTS[name], linewidth=0, label=label)
    ax.axhline(1, color=INK, linewidth=0.8)
    ax.axvline(1, color=INK, linewidth=0.8)
    ax.plot(*cloud, ".", color="#23405E", markersize=2.5, alpha=0.22, markeredgewidth=0)
    ax.plot(x, y, "o-", color=INK, linewidth=0.9, markersize=3, markerfacecolor="white")
    for end, marker, face in ((0, "s", "white"), (-1, "o", BLUE)):
        style = {"color": face, "markeredgecolor": INK, "markeredgewidth": 1.6, "markersize": 8}
        ax.plot(x[end], y[end], marker, label=str(years[end]), clip_on=False, zorder=4, **style)  # type: ignore[arg-type]
    ax.legend(ncols=3, fontsize="medium", handlelength=1.2)
    labels = {"x": status.biomass_ratio_name, "y": status.pressure_ratio_name}
    for side, furthest in (("x", right), ("y", top)):
        if furthest > WIDEST_KOBE:  # A few years far from the reference would squeeze the rest.
            getattr(ax, f"set_{side}scale")("symlog", linthresh=2, linscale=1.5)
            ticks = [0, 1, 2, 5, 10, 30, 100, 1000]
            getattr(ax, f"set_{side}ticks")(ticks, [str(tick) for tick in ticks])
            labels[side] += " (log scale above 2)"
    ax.set(xlabel=plain(labels["x"]), ylabel=plain(labels["y"]), xlim=(0, right), ylim=(0, top))
    ax.grid(False)
    return figure


def plot_catch(status: xr.Dataset, unit: str) -> Figure:
    figure, ax = small_panel()
    ax.bar(status["year"], status["catch"], color=GREY, label="Catch")
    if "msy" in status:
        low, msy, high = with_any_interval(status["msy"])
        ax.axhspan(low, high, color=BLUE, alpha=0.12, linewidth=0)
        ax.axhline(msy, color=BLUE, linestyle="--", label=plain(status.msy_name))
        ax.set_ylim(0, 1.08 * max(float(status["catch"].max()), min(high, 2 * msy)))
        ax.legend(fontsize="medium")
    ax.set_ylabel(with_unit("Catch", unit))
    year_axis(ax, ticks=5)
    return figure


def plot_ratio(status: xr.Dataset, role: str, label: str) -> Figure:
    """Plot the series that `label` names over its reference point. `role` is "biomass" or "pressure"."""
    figure, ax = small_panel(3.1)
    low, median, high = with_any_interval(status[f"{role}_ratio"])
    ax.fill_between(status["year"], low, high, color=BLUE, alpha=0.2, linewidth=0)
    ax.plot(status["year"], median, color=BLUE)
    reference = float(status[f"{role}_reference"].sel(point="median"))
    name, (series, unit) = status.attrs[f"{role}_reference_name"], without_unit(label)
    unit = f" {unit.strip(' ()')}".rstrip() if role == "biomass" else ""
    level = f"{name}, about {float(f'{reference:.3g}'):,.15g}{unit}"
    ax.axhline(1, color=INK, linestyle="--", linewidth=1, label=plain(level))
    top = max(1.15, 1.05 * min(np.nanmax(high), 2 * np.nanmax(median), 2 * np.nanquantile(high, 0.9)))
    ax.set(ylabel=wrapped(series, 24) + plain(f"\nrelative to {name}"), ylim=(0, top))
    ax.set_title(
        plain(status.attrs[f"{role}_ratio_name"]), loc="left", fontsize="medium", weight="bold", pad=20
    )
    ax.legend()
    year_axis(ax, ticks=5)
    return figure
