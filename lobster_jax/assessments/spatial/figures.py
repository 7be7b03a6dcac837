"""Figures of a spatial fit."""

from matplotlib.figure import Figure

from ...cases.words import Words
from ...engine.results.fit import Fit
from ...figures.canvas import COLOURS, LINE_STYLES, panels, plain, with_unit, year_axis
from ...figures.document import Section
from ...figures.fits import plot_series
from ...figures.structured import plot_compositions
from .data import Data


def sections(fit: Fit, data: Data, words: Words, unit: str) -> list[Section]:
    series = words.of(["spawning_biomass", "exploitable_biomass", "recruits", "deviations"])
    by_area = "By area. Selectivity is that of the status year, with the females' catchability in it."
    stock = Section("The stock")
    stock.items = [
        ("With Hessian-based intervals.", plot_series(fit, series)),
        (by_area, plot_areas(fit, unit)),
    ]
    compositions = Section("Compositions")
    for name in data.compositions:
        label = "Weight category (lower edge)" if name == "packs" else "Sex and length (lower edge, mm)"
        caption = f"{words[name]}: observed (grey) and fitted (line)."
        compositions.items.append((caption, plot_compositions(fit, name, label)))
    return [stock, compositions] if compositions.items else [stock]


def plot_areas(fit: Fit, unit: str = "") -> Figure:
    """A spatial model's exploitable biomass, F and selectivity, with a colour for each area.

    Args:
        fit: A `Fit` of the model.
        unit: Of mass, for the axes.
    """
    figure, axes = panels(4)
    coords, x = fit.labels.coords, fit.estimates
    for i, area in enumerate(coords["area"]):
        colour, dashes = COLOURS[i % len(COLOURS)], LINE_STYLES[i % 4]
        for name, ax in zip(("exploitable_by_area", "F"), axes, strict=False):
            ax.plot(coords["year"], x[name][:, i], color=colour, linestyle=dashes, label=plain(area))
            ax.fill_between(
                coords["year"],
                fit.lower[name][:, i],
                fit.upper[name][:, i],
                color=colour,
                alpha=0.15,
                linewidth=0,
            )
        for curve, ax in zip(x["selectivity"][i], axes[2:], strict=True):
            ax.plot(coords["length"], curve, color=colour, linestyle=dashes, label=plain(area))
    labels = (with_unit("Exploitable biomass", unit), "F", "Selectivity of males", "Selectivity of females")
    for ax, label, across in zip(axes, labels, ("Year", "Year", "Length (mm)", "Length (mm)"), strict=True):
        ax.set(ylabel=label, ylim=(0, None))
        year_axis(ax, across)
    axes[0].legend(frameon=False)
    return figure
