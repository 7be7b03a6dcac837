"""Figures of an ASAP fit."""

import numpy as np
from matplotlib.figure import Figure

from ...cases.words import Words
from ...engine.results.fit import Fit
from ...figures.canvas import COLOURS, LINE_STYLES, panels, plain, year_axis
from ...figures.document import Section
from ...figures.fits import plot_series
from ...figures.structured import plot_mean_compositions, plot_recruits
from .data import Data
from .parameters import compositions_of


def sections(fit: Fit, data: Data, words: Words) -> list[Section]:
    found, stock = fit.estimates, Section("The stock")
    recruits = plot_recruits(
        found["SSB"][:-1], found["recruits"][1:], data.years[1:], words["SSB"], words["recruits"]
    )
    stock.items = [
        ("The stock summary.", plot_series(fit, words.of(["SSB", "Fbar", "recruits", "catch"]))),
        ("Recruits against the SSB that spawned them.", recruits),
        (
            "The selectivity of the fleets, and that of the indices scaled to a peak of 1.",
            _selectivity(fit, data),
        ),
    ]
    if terms := words.of([f"{name}_ages" for name in compositions_of(data)]):
        caption = "Age compositions, as means over the years: observed (grey) and fitted (line)."
        stock.items.append((caption, plot_mean_compositions(fit, terms, "Age")))
    return [stock]


def _selectivity(fit: Fit, data: Data) -> Figure:
    figure, axes = panels(2, height=3.0 + 0.1 * max(len(data.blocks), len(data.surveys)))
    blocks = {}
    for fleet in data.fleets:
        for place in np.flatnonzero(fleet.block.any(0)):
            first = data.years[fleet.block[:, place].argmax()]
            blocks[f"{fleet.name} from {first}"] = fit.estimates["block_selectivity"][place]
    indices = {
        survey.name: row / row.max()
        for survey, row in zip(data.surveys, fit.estimates["index_at_age"], strict=True)
    }
    for curves, ax in zip((blocks, indices), axes, strict=True):
        for i, (name, curve) in enumerate(curves.items()):
            ax.plot(
                data.ages,
                curve,
                color=COLOURS[i % len(COLOURS)],
                linestyle=LINE_STYLES[i % 4],
                label=plain(name),
            )
        ax.set(ylabel="Selectivity", ylim=(0, 1.05))
        year_axis(ax, "Age")
        ax.legend(frameon=False, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.25), ncols=2)
    return figure
