"""One year loop, in NumPy, for forecasts, catch options and the long run. It is too brief to compile."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ..core.arrays import Numeric, PyTree
from ..core.errors import InputError, ProjectionCaution, require_known
from ..core.limits import MAX_YEARS
from .age_structured import AgeStructured, State, with_recruits_scaled
from .noise import Noise
from .population import Population, Shocks, Year, by_year, in_year

if TYPE_CHECKING:
    import pandas as pd

Kind = TypeVar("Kind", bound=Population)
Target = Mapping[str, float]
TAIL = 0.025  # The share of the draws that lies beyond each end of a range.


def project(
    population: Kind,
    state: PyTree,
    shocks: Shocks,
    years: int,
    choose_pressure: Callable[[int, Kind, PyTree], Numeric],
) -> Iterator[Year]:
    """Yield each year in turn. `choose_pressure` takes its place, its population and the state at its start.

    Parts of the `population` and the `shocks` may be marked `by_year`.
    """
    for place in range(years):
        now = in_year(population, place)
        state, year = now.step(state, choose_pressure(place, now, state), in_year(shocks, place))
        yield year


def require_one_target(target: Target, year: int, known: Sequence[str]) -> tuple[str, float]:
    require_known(target, known, "forecast target")
    if len(target) != 1 or not 0 <= min(target.values()) < np.inf:
        raise InputError(f"{year} needs one target, of 0 or more. Choose from: {', '.join(known)}.")
    return next(iter(target.items()))


def pressure_for_target(population: AgeStructured, state: State, catch: float, year: int) -> Numeric:
    """Return each draw's pressure for this catch. Warn if the cap on it decides the reported range."""
    pressure = population.pressure_for(state, catch, Shocks())
    short = np.mean(population.fished(state.numbers, pressure).catch < (1 - 1e-6) * catch)
    if short > TAIL:
        warnings.warn(
            f"In {year}, {short:.0%} of the draws cannot give a catch of {catch:g}. They are fished at the "
            "highest F that is allowed, and take less. Ask for less.",
            ProjectionCaution,
            stacklevel=2,
        )
    return pressure


def forecast(
    population: AgeStructured,
    numbers: np.ndarray,
    recruitment: Noise,
    targets: Sequence[Target],
    first_year: int,
    seed: int,
) -> pd.DataFrame:
    """Return the median and 95% range of SSB, Fbar, recruits and catch, by year.

    Args:
        numbers: By draw, at the start of the first year. Its recruits are the expected ones.
        targets: For each year, an `fval` on the scale of the reported pressure, or a `catchval`.
    """
    if not 0 < len(targets) <= MAX_YEARS:
        raise InputError('A projection needs a list of targets, one for each year, such as [{"fval": 0.3}].')
    random, draws = np.random.default_rng(seed), len(numbers)
    first, *later = np.exp(recruitment.draw_on_host(random, len(targets) + 1, draws))
    state = State(with_recruits_scaled(numbers, first.reshape(-1, *[1] * population.group_axes)))

    def pressure(place: int, now: AgeStructured, state: State) -> Numeric:
        kind, value = require_one_target(targets[place], first_year + place, ("fval", "catchval"))
        if kind == "catchval":
            return pressure_for_target(now, state, value, first_year + place)
        held = now.fleets.held.pressure if now.fleets.held else 0.0
        return np.maximum(np.full(draws, float(value)) - held, 0.0)

    years = project(population, state, Shocks(recruitment=by_year(np.array(later))), len(targets), pressure)
    return ranges_by_year(
        {
            calendar: {
                "SSB": year.biomass,
                "Fbar": year.pressure,
                "recruits": year.recruits,
                "catch": year.catch,
            }
            for calendar, year in enumerate(years, first_year)
        }
    )


def ranges_by_year(draws: Mapping[int, Mapping[str, PyTree]]) -> pd.DataFrame:
    """Return each quantity's median and 95% range, in the columns NAME, NAME_lower and NAME_upper."""
    import pandas as pd

    points = {"": 0.5, "_lower": TAIL, "_upper": 1 - TAIL}
    rows = {
        year: {
            name + ending: point
            for name, values in own.items()
            for ending, point in zip(points, np.quantile(values, list(points.values())), strict=True)
        }
        for year, own in draws.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("year")
