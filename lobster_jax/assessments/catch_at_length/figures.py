"""Figures of a catch-at-length fit."""

from matplotlib.figure import Figure

from ...cases.words import Words
from ...engine.results.fit import Fit
from ...figures.canvas import BLUE, INK, LINE_STYLES, panels, plain, with_unit, year_axis
from ...figures.document import Section
from ...figures.fits import plot_series
from ...figures.structured import plot_compositions, plot_recruits
from .data import Data


def sections(fit: Fit, data: Data, words: Words, units: tuple[str, str], length_unit: str) -> list[Section]:
    """`units` are of mass and of numbers."""
    series = plot_series(fit, words.of(["spawning_biomass", "recruits"]))
    stock = Section("The stock")
    stock.items = [
        ("Spawning biomass and recruits of age 0, with Hessian-based intervals.", series),
        ("The stock-recruit relationship.", plot_stock_recruit(fit, *units)),
    ]
    lengths = Section("Lengths")
    lengths.items = [
        ("Selectivity.", plot_selectivity(fit, length_unit)),
        ("Length at age.", plot_growth(fit, length_unit)),
    ]
    for name, gear in data.gears.items():
        if gear.proportions is not None:
            caption = (
                f"Lengths in the {name}: observed (grey) and fitted (line). The end classes are pooled "
                "groups."
            )
            figure = plot_compositions(fit, f"{name}_lengths", with_unit("Length", length_unit))
            lengths.items.append((caption, figure))
    return [stock, lengths]


def plot_stock_recruit(fit: Fit, unit: str = "", number_unit: str = "") -> Figure:
    """Each year's recruits against spawning biomass, over the curve with no deviation.

    Args:
        fit: A `Fit` of the model.
        unit: Of mass, for the axes.
        number_unit: Of the recruits, for the axis.
    """
    found, coords = fit.estimates, fit.labels.coords
    labels = (
        f"{name} ({own})" if own else name
        for name, own in (("Spawning biomass", unit), ("Recruits", number_unit))
    )
    figure = plot_recruits(found["spawning_biomass"], found["recruits"], coords["year"], *labels)
    ax = figure.axes[0]
    ax.plot(
        coords["fraction_of_K"] * found["K"], found["stock_recruit_curve"], color=INK, label="No deviation"
    )
    ax.set(xlim=(0, 1.05 * ax.dataLim.x1), ylim=(0, 1.05 * ax.dataLim.y1))
    ax.legend(frameon=False)
    return figure


def plot_selectivity(fit: Fit, length_unit: str = "") -> Figure:
    """Each gear's selectivity at length and at age, with a line for each time block.

    Args:
        fit: A `Fit` of the model.
        length_unit: For the axes, such as cm.
    """
    figure, axes = panels(2, height=3.2)
    coords = fit.labels.coords
    gears = [name.removesuffix("_at_length") for name in fit.estimates if name.endswith("_at_length")]
    for axis, label, ax in zip(
        ("length", "age"), (with_unit("Length", length_unit), "Age (years)"), axes, strict=True
    ):
        for i, gear in enumerate(gears):
            blocks = coords[f"{gear}_block"]
            for first, curve in zip(blocks, fit.estimates[f"{gear}_at_{axis}"], strict=True):
                ax.plot(
                    coords[axis],
                    curve,
                    LINE_STYLES[i % 4],
                    label=plain(f"{gear}, from {first}" if len(blocks) > 1 else gear),
                )
        ax.set(ylabel="Selectivity", ylim=(0, 1.05))
        year_axis(ax, label)
    axes[0].legend(frameon=False)
    return figure


def plot_growth(fit: Fit, length_unit: str = "") -> Figure:
    """Mean length at the start of each age, and the range that holds 95% of fish.

    Args:
        fit: A `Fit` of the model.
        length_unit: For the axes, such as cm.
    """
    figure, (ax,) = panels(1, height=3.2)
    ages = fit.labels.coords["age"]
    mean = fit.estimates["length_at_age"]
    spread = 1.96 * fit.estimates["length_cv"]
    ax.fill_between(
        ages,
        mean * (1 - spread),
        mean * (1 + spread),
        color=BLUE,
        alpha=0.2,
        linewidth=0,
        label="95% of fish",
    )
    ax.plot(ages, mean, color=BLUE, label="Mean")
    ax.set(ylabel=with_unit("Length", length_unit), ylim=(0, None))
    year_axis(ax, "Age (years)")
    ax.legend(frameon=False)
    return figure
