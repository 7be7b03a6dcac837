"""A report's indices of abundance: what each sees of the stock, and its errors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...engine.model.labels import listing
from ...stocks.age_structured import SurveyGear
from ...stocks.surveys import goes_on
from .contents import BENCHMARK, Contents, Fleet
from .replay import Replay, difference
from .tables import as_number

NUMBERS, BIOMASS = 0, 1  # The units of an index that follows the stock. Others are such things as effort.
NORMAL_ERROR = -1
INDEX_TOLERANCE = 0.01  # Beyond this difference from the report's expected values, q is fitted again.
RECENT = 5  # Observations whose stated errors are taken to go on.
FEWEST_FOR_AN_SD = 3


class Index(NamedTuple):
    """The observations that the assessment used, with our own expected values."""

    years: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    past_sd: np.ndarray  # Of the log error.
    sd: float  # The same, for the future.
    gear: SurveyGear  # For the future.
    power: float  # The index follows the stock to this power.
    difference: float  # The largest relative one from the report's expected values, before any new q.


class Indices(NamedTuple):
    by_name: dict[str, Index]
    notices: list[str]


class _Observations(NamedTuple):
    """The columns of INDEX_2 for one fleet."""

    years: np.ndarray
    times: np.ndarray
    observed: np.ndarray
    expected: np.ndarray
    q: np.ndarray
    sd: np.ndarray


def read_indices(contents: Contents, past: Replay, has_benchmarks: bool) -> Indices:
    table = contents.tables.get("INDEX_2")
    if table is None or not table.lines:
        return Indices({}, [])
    fleet_numbers, *columns = table.numbers("Fleet", "Yr", "Time", "Obs", "Exp", "Eff_Q", "SE")
    every = _Observations(*columns)
    is_used = np.array([as_number(line.split()[-1]) > 0 for line in table.lines])  # `Use` is the last column.
    is_used &= np.isin(every.years, contents.years) & (every.observed > 0)

    found, special, unseen = {}, [], []
    for fleet in contents.fleets:
        rows = (fleet_numbers == fleet.number) & is_used
        if fleet.index_units not in (NUMBERS, BIOMASS):
            special += [fleet.name] if (fleet_numbers == fleet.number).any() else []
        elif rows.any():
            given = _Observations(*(column[rows][np.argsort(every.years[rows])] for column in every))
            index = _index(contents, past, fleet, given, has_benchmarks)
            if (index.expected > 0).all() and index.sd >= 0:
                found[fleet.name if fleet.name not in found else f"{fleet.name}_{fleet.number}"] = index
            else:
                unseen.append(fleet.name)
    notices = [
        f"Our expected values of the index {name} differ from the report's by up to {index.difference:.0%}, "
        "as they may when selectivity is by length and the survey is not at mid-year. Its q and its error "
        "were fitted again to the observations."
        for name, index in found.items()
        if index.difference > INDEX_TOLERANCE
    ]
    if special:
        notices.append(f"Indices in special units, such as effort, are left out: {listing(special, 20)}.")
    if unseen:
        notices.append(f"Indices with no usable q or error are left out: {listing(unseen, 20)}.")
    return Indices(found, notices)


def _index(
    contents: Contents, past: Replay, fleet: Fleet, given: _Observations, has_benchmarks: bool
) -> Index:
    years, is_biomass = given.years.astype(int), fleet.index_units == BIOMASS
    rows = years - contents.years[0]
    times = [None if fleet.timing < 0 else float(time) for time in given.times - years]
    alive = np.array([past.deaths[row].alive_at(time) for row, time in zip(rows, times, strict=True)])
    selectivity = contents.factor("Asel2", fleet, years)
    weight = contents.weight(fleet, years) if is_biomass else 1.0
    expected = given.q * np.sum(past.numbers[rows] * alive * selectivity * weight, (1, 2))

    past_sd = given.sd / given.expected if fleet.index_error == NORMAL_ERROR else given.sd
    missed, correction = difference(expected, given.expected), 1.0
    if missed > INDEX_TOLERANCE:
        residuals = np.log(given.observed / expected)
        correction = np.exp(residuals.mean())
        if len(residuals) >= FEWEST_FOR_AN_SD:
            past_sd = np.full(len(years), residuals.std(ddof=1))

    per_fish = correction * given.q[-1] * selectivity[-1]
    if is_biomass:
        per_fish = per_fish * _future_weight(contents, fleet, has_benchmarks)
    return Index(
        years=years,
        observed=given.observed,
        expected=correction * expected,
        past_sd=past_sd,
        sd=float(np.sqrt(np.mean(past_sd[-RECENT:] ** 2))),
        gear=SurveyGear(per_fish, times[-1], bool(is_biomass)),
        power=1 + contents.parameters.get(f"Q_power_{fleet.name}({fleet.number})", 0.0),
        difference=missed,
    )


def _future_weight(contents: Contents, fleet: Fleet, has_benchmarks: bool) -> np.ndarray:
    """The future has the benchmarks' biology, where the report gives it."""
    last = contents.weight(fleet, contents.years[-1:])[0]
    if not has_benchmarks:
        return last
    benchmark = contents.weight(fleet, [contents.years[0] - BENCHMARK])[0]
    return benchmark if benchmark.any() else last


def usual_index(indices: dict[str, Index], years: Sequence[int] | np.ndarray) -> str:
    """Of those that go on, the one with most values in the last ten years, and then the most precise."""

    def merit(name: str) -> tuple[bool, int, int, float]:
        seen = indices[name].years
        return bool(goes_on(seen, years[-1])), int(np.sum(seen > years[-1] - 10)), seen[-1], -indices[name].sd

    return max(indices, key=merit)
