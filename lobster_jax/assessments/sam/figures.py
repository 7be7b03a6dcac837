"""Figures of a SAM fit."""

import numpy as np
from matplotlib.figure import Figure

from ...cases.words import Words
from ...engine.results.fit import Fit
from ...figures.canvas import BLUE, INK, LINE_STYLES, RED, panels, plain, year_axis
from ...figures.document import Section
from ...figures.fits import plot_series
from ...figures.structured import plot_by_age, plot_recruits
from .data import Data
from .population import F_at_age
from .projection.reference import MAX_RISK, Simulation, per_recruit


def sections(fit: Fit, data: Data, words: Words, simulated: Simulation | None) -> list[Section]:
    data = data.with_fitted_biology(fit.estimates)
    found, lag = fit.estimates, min(data.youngest, len(data.years) - 1)
    spawners = found["SSB"][: len(data.years) - lag]
    stock = Section("The stock")
    stock.items = [
        (
            "The stock summary. Crosses are the reported catch, and lines the reference points.",
            _summary(fit, data, words, simulated),
        ),
        (
            "F at each age.",
            plot_by_age(data.years, data.ages, np.asarray(F_at_age(found["logF"], data)), "F"),
        ),
        (
            "Recruits against the SSB that spawned them.",
            plot_recruits(
                spawners, found["recruits"][lag:], data.years[lag:], words["SSB"], words["recruits"]
            ),
        ),
    ]
    if simulated is not None:
        stock.items.append(
            (
                "The long run at each Fbar. The dashed line is the target.",
                _long_run(fit, data, words, simulated),
            )
        )
    return [stock]


def _summary(fit: Fit, data: Data, words: Words, simulated: Simulation | None) -> Figure:
    figure = plot_series(fit, words.of(["SSB", "Fbar", "recruits", "catch"]))
    ssb, pressure, _, catch = figure.axes
    weights = np.asarray(data.biology.catch_weight)[data.catch.rows, data.catch.columns]
    reported = np.where(np.isnan(data.catch.values).all(1), np.nan, np.nansum(data.catch.values * weights, 1))
    catch.plot(data.catch.years, reported, "x", color=INK, markersize=4)
    year_axis(catch)
    if simulated is not None:
        f_target, b_trigger, b_lim = simulated.points
        for ax, level, name, style in (
            (ssb, b_trigger, "Btrigger", "--"),
            (ssb, b_lim, "Blim", ":"),
            (pressure, f_target, "Target", "--"),
        ):
            ax.axhline(level, color=INK, linestyle=style, linewidth=1, label=name)
        ssb.legend(frameon=False, ncols=2, fontsize="small")
    return figure


def _long_run(fit: Fit, data: Data, words: Words, simulated: Simulation) -> Figure:
    figure, axes = panels(4, height=2.5)
    highest = min(2.0, max(3 * simulated.points.f_target, 1.5 * simulated.f_msy))
    table, shown = per_recruit(fit, data, np.linspace(0, highest, 100)), simulated.fbars <= highest
    curves = {
        "Yield per recruit": (table.index, table["yield"]),
        "SSB per recruit": (table.index, table["SSB"]),
        f"Median {words['landings'][0].lower()}{words['landings'][1:]}": (
            simulated.fbars[shown],
            simulated.landings[shown],
        ),
        "Years below Blim, with the rule (%)": (simulated.fbars[shown], 100 * simulated.risk[shown]),
    }
    for (label, curve), ax in zip(curves.items(), axes, strict=True):
        ax.plot(*curve, color=BLUE)
        ax.axvline(simulated.points.f_target, color=INK, linestyle=LINE_STYLES[1], linewidth=1)
        ax.set(xlabel="Fbar", xlim=(0, highest), ylim=(0, None))
        ax.set_title(plain(label), loc="left", fontsize="medium")
    axes[-1].axhline(100 * MAX_RISK, color=RED, linewidth=1)
    return figure
