"""The fishing of the simulated years before the rules begin."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError
from .stock import Stock

PAST_YEARS = 100
YEARS = np.arange(1, PAST_YEARS + 1)
LAST_STEADY_YEAR = 75  # Up to here, the one-way and roller-coaster histories are at half of Fmsy.
ONE_WAY_PEAK, ROLLER_COASTER_PEAK = 0.8, 0.75  # Of Fcrash.
ROLLER_COASTER_TOP = (85, 90)  # Its first and last year at the peak.
RANDOM_KNOTS = (50, 100)  # The years whose F is drawn.


class FishingHistory(NamedTuple):
    """Fbar by year. Every history has the same shapes, so that they all share one compiled program."""

    fixed: np.ndarray
    random: np.ndarray  # By knot and year: what is added for each unit of that knot's draw.

    def F(self, uniform_draws: Array) -> Array:
        """The draws are by knot, on their last axis."""
        return uniform_draws @ self.random + self.fixed


def fishing_history(stock: Stock) -> FishingHistory:
    """The first year is unfished."""
    Fmsy, peak = stock.reference_points.Fmsy, highest_F(stock)
    random = np.zeros((len(RANDOM_KNOTS), PAST_YEARS))
    if stock.history == "random":
        ramps = [np.interp(YEARS, [1, *RANDOM_KNOTS], [0, *knot]) for knot in np.eye(len(RANDOM_KNOTS))]
        return FishingHistory(np.zeros(PAST_YEARS), peak * np.array(ramps))
    levels = {PAST_YEARS: peak}
    if stock.history == "one-way":
        levels = {LAST_STEADY_YEAR: Fmsy / 2, PAST_YEARS: peak}
    elif stock.history == "roller-coaster":
        levels = {LAST_STEADY_YEAR: Fmsy / 2, **dict.fromkeys(ROLLER_COASTER_TOP, peak), PAST_YEARS: Fmsy}
    geometric = np.exp(np.interp(YEARS, list(levels), np.log(list(levels.values()))))
    return FishingHistory(np.where(YEARS == 1, 0.0, geometric), random)


def _wanted_peak(stock: Stock) -> float:
    points = stock.reference_points
    if stock.history == "constant":
        return (stock.F_multiple or 1.0) * points.Fmsy
    shares = {"one-way": ONE_WAY_PEAK, "roller-coaster": ROLLER_COASTER_PEAK, "random": 1.0}
    return shares[stock.history] * points.Fcrash


def highest_F(stock: Stock) -> float:
    """A share of Fcrash is cut to what the fleet can reach. An F that the user stated is never cut."""
    wanted = _wanted_peak(stock)
    if stock.history == "constant" and wanted > stock.max_F:
        raise InputError(
            f"The constant history needs an Fbar of {wanted:.3g}. Lower F_multiple, or raise max_F from "
            f"{stock.max_F:g}."
        )
    return min(wanted, stock.max_F)


def history_cautions(stock: Stock) -> list[str]:
    if _wanted_peak(stock) == highest_F(stock):
        return []
    Fcrash = stock.reference_points.Fcrash
    why = f"Fcrash is {Fcrash:.3g}" if np.isfinite(Fcrash) else "No F crashes this stock"
    return [
        f"{why}, so the {stock.history} history stops at the max_F of {stock.max_F:g}, and depletes the "
        'stock less than it is meant to. Raise max_F, or choose history = "constant" and an F_multiple.'
    ]


def history_in_words(stock: Stock) -> str:
    peak, steady = f"{highest_F(stock):.3g}", f"half of Fmsy until year {LAST_STEADY_YEAR}"
    (first, last), (middle, end) = ROLLER_COASTER_TOP, RANDOM_KNOTS
    course = {
        "one-way": f"is {steady}, and then rises to {peak} in year {PAST_YEARS}",
        "roller-coaster": f"is {steady}, rises to {peak} for years {first} to {last}, and falls to Fmsy in "
        f"year {PAST_YEARS}",
        "constant": f"is {peak}, which is {stock.F_multiple or 1:g} times Fmsy",
        "random": f"moves in straight lines to values in years {middle} and {end} that each replicate draws "
        f"from 0 to {peak}",
    }
    return (
        f"The fishing history is {stock.history}. After an unfished first year, Fbar {course[stock.history]}."
    )
