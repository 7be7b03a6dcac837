"""Figures of a replayed stock. They have no intervals, since a report is a point estimate."""

from ...cases.words import Words
from ...engine.results.fit import Fit
from ...figures.canvas import BLUE, panels, plain, year_axis
from ...figures.document import Section

SERIES = ("SSB", "F", "recruits", "catch")


def sections(fit: Fit, words: Words) -> list[Section]:
    names = [name for name in SERIES if name in fit.estimates]
    figure, axes = panels(len(names), height=3.2)
    for name, ax in zip(names, axes, strict=True):
        ax.plot(fit.labels.coords["year"], fit.estimates[name], color=BLUE)
        ax.set_ylabel(plain(words[name]))
        ax.set_ylim(bottom=0)
        year_axis(ax)
    return [Section("The stock", [("The history, as we replayed it.", figure)])]
