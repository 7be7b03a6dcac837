"""The fitted indices as an MSE's rules see them: one value a year, the geometric mean of its seasons."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...stocks.noise import Noise
from ...stocks.surveys import PastIndex
from .data import Records, Stock, Totals

RECENT_YEARS = 5  # Of an index, which give its future seasons and error.


class YearlyIndex(NamedTuple):
    """`rows` are places in the `series`, by year and season, for the years that have all of its seasons."""

    series: Totals
    rows: np.ndarray

    @property
    def years(self) -> np.ndarray:
        return self.series.years[self.rows[:, 0]]

    def values(self, years: np.ndarray) -> np.ndarray:
        """Return the index in each of the model's years, with NaN for gaps."""
        found = np.full(len(years), np.nan)
        found[self.years - years[0]] = np.exp(np.log(self.series.values[self.rows]).mean(1))
        return found

    def past(self, years: np.ndarray, draws: Mapping[str, np.ndarray]) -> PastIndex:
        """The seasons' errors are independent, and the series' weight divides their variance."""
        series, seasons = self.series, self.rows.shape[1]
        extra = np.log1p(draws[f"{series.name}.extra_cv"] ** 2)
        variance = series.variance[self.rows[-RECENT_YEARS:]].mean() + extra
        mean = -variance / 2 if series.is_mean else 0.0
        return PastIndex(self.values(years), Noise(np.sqrt(variance / (series.weight * seasons)), mean))

    def last_records(self, stock: Stock) -> Records:
        """Return what its latest values saw, by season. It must not be an index of recruits."""
        places = self.series.records[self.rows[-1]]
        return Records._make(column[places] for column in stock.records)

    def seasons(self) -> np.ndarray:
        """Return their places in a year."""
        return self.series.seasons[self.rows[-1]] - 1


def yearly_indices(stock: Stock) -> dict[str, YearlyIndex]:
    """Return those that the fit used and that can go on, by name."""
    found = {}
    for series in stock.totals:
        is_usable = np.isfinite(series.values) & (series.years <= stock.dynamics.years[-1])
        if series.is_catch or series.weight == 0 or not is_usable.any():
            continue
        by_year: dict[int, dict[int, int]] = {}
        for row in sorted(np.flatnonzero(is_usable), key=lambda row: series.years[row]):
            by_year.setdefault(series.years[row], {})[series.seasons[row]] = int(row)
        seasons = max(reversed(list(by_year.values())[-RECENT_YEARS:]), key=len).keys()
        rows = [[own[season] for season in seasons] for own in by_year.values() if seasons <= own.keys()]
        if _can_go_on(index := YearlyIndex(series, np.array(rows)), stock):
            found[series.name] = index
    return found


def usual_index(indices: Mapping[str, YearlyIndex]) -> str:
    """Return the first that is as recent as any. An index of recruits is the last resort."""
    return max(indices, key=lambda name: (indices[name].series.recruits is None, indices[name].years[-1]))


def future_fishing_rows(stock: Stock, indices: Mapping[str, YearlyIndex]) -> np.ndarray:
    """Return the last year's rows of the table of fishing. A survey that has none keeps those it last had."""
    by_step = stock.dynamics.steps.fishing_row
    rows = by_step[stock.dynamics.last_steps].copy()
    for index in (index for index in indices.values() if index.series.recruits is None):
        records = index.last_records(stock)
        for season, step, fleet in zip(index.seasons(), records.step, records.fleet, strict=True):
            if not rows[season, fleet].any():
                rows[season, fleet] = by_step[step, fleet]
    return rows


def _can_go_on(index: YearlyIndex, stock: Stock) -> bool:
    """It cannot if the last year lacks one of its seasons, or if it is the CPUE of an ended fishery."""
    if index.series.recruits is not None:
        return True
    steps, fleet = stock.dynamics.steps, index.last_records(stock).fleet[0]
    meets = steps.fishing_row[stock.dynamics.last_steps, fleet].max(1) > 0
    is_survey = fleet not in stock.exact.fleets and not steps.has_F[:, fleet].any()
    return bool(index.seasons().max() < len(meets) and (is_survey or meets[index.seasons()].all()))
