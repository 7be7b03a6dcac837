"""Figures of stock status and surplus production."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from ...engine.results.fit import Fit
from ...figures.canvas import BLUE, GREY, INK, ORANGE, RED, panels, plain, with_unit, year_axis
from ...figures.document import Section
from .data import Data
from .estimation import observed_production


def plot_snail_trail(years: ArrayLike, biomass: ArrayLike, exploitation: ArrayLike) -> Figure:
    """The path of exploitation against biomass, each relative to its level at MSY.

    Args:
        years: Those of the path's points.
    """
    figure, (ax,) = panels(1, height=4.4)
    years, x, y = map(np.asarray, (years, biomass, exploitation))
    ax.axhline(1, color=GREY)
    ax.axvline(1, color=GREY)
    ax.plot(x, y, color=GREY, linewidth=1, zorder=2)
    dots = ax.scatter(x, y, c=years, cmap="viridis", s=24, zorder=3)
    for end in (0, -1):
        ax.annotate(
            str(years[end]), (x[end], y[end]), xytext=(5, 5), textcoords="offset points", weight="bold"
        )
    figure.colorbar(dots, label="Year", format="%d")
    ax.set(xlabel="Biomass / Bmsy", ylabel="Exploitation rate / rate at MSY")
    if x.max() > 4:  # A few early years far above Bmsy would squeeze the rest.
        ax.set_xscale("symlog", linthresh=2, linscale=1.5)
        ticks = [0, 0.5, 1, 1.5, 2, 5, 10, 20, 50]
        ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
        ax.set_xlabel("Biomass / Bmsy (log scale above 2)")
    ax.set(xlim=(0, 1.3 * max(x.max(), 1)), ylim=(0, 1.1 * max(y.max(), 1)))
    return figure


def plot_production(fit: Fit, observed: xr.Dataset, unit: str = "") -> Figure:
    """A production model beside what its indices imply, from `production.observed_production`.

    Args:
        fit: A `Fit` of the model.
        observed: From `production.observed_production`.
        unit: Of mass, for the axes.
    """
    figure, axes = panels(4)
    years = observed["year"].values
    labels = {
        "year": "Year",
        "biomass": with_unit("Biomass", unit),
        "production": with_unit("Surplus production", unit),
        "exploitation": "Harvest rate",
    }
    pairs = (("year", "biomass"), ("year", "exploitation"), ("year", "production"), ("biomass", "production"))
    for (across, up), ax in zip(pairs, axes, strict=True):
        x = years if across == "year" else fit.estimates[across]
        order = np.argsort(x)
        ax.plot(x[order], fit.estimates[up][order], color=BLUE, label="Model")
        for i, name in enumerate(observed["index"].values):
            found = observed.sel(index=name)
            colour, marker = (INK, ORANGE, RED)[i % 3], "os^D"[i % 4]
            ax.plot(
                found[across], found[up], marker, color=colour, markersize=3.5, label=plain(f"From {name}")
            )
        ax.set(xlabel=labels[across], ylabel=labels[up])
        if across == "year":
            year_axis(ax)
    axes[0].legend(frameon=False)
    return figure


def production_section(fit: Fit, data: Data, unit: str) -> Section:
    caption = "The model beside what each index implies when it is divided by its catchability."
    return Section("Production", [(caption, plot_production(fit, observed_production(fit, data), unit))])
