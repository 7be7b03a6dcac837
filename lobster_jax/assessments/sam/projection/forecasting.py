"""The short-term forecast of a SAM fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from ....core.arrays import Array, Numeric, Values
from ....core.errors import InputError
from ....core.limits import MAX_YEARS
from ....engine.results.fit import Fit
from ....stocks.age_structured import AgeStructured, State
from ....stocks.catch_equations import Baranov
from ....stocks.noise import Noise
from ....stocks.population import Shocks, Year, by_year
from ....stocks.projection import Target, pressure_for_target, project, ranges_by_year, require_one_target
from ....stocks.recruitment import ConstantRecruits, Recruitment
from ...conditioning import joint_draws
from ..data import AVERAGED_YEARS, Biology, Data
from ..population import F_at_age, F_step_covariance, fbar
from .stock import (
    next_F_states,
    population_by_year,
    require_fit_of,
    resampled_recruits,
    rows_of,
    survival_multipliers,
    years_since_last_break,
)

if TYPE_CHECKING:
    import pandas as pd

TARGETS = ("fscale", "fval", "catchval", "landval", "catchval.exact")
RECRUIT_YEARS = 10
LARGEST_MULTIPLIER = 100.0  # Of the last F, or of an Fbar of 0.05 if that is more.
MAX_DRAWS = 1_000_000


class ForecastYear(NamedTuple):
    """One year of every draw. A part of the biology that is modelled is by draw too."""

    year: int
    biology: Biology
    fished: Year

    @property
    def numbers(self) -> np.ndarray:
        return self.fished.detail.numbers

    @property
    def F(self) -> np.ndarray:
        return self.fished.detail.deaths.F

    @property
    def median_biology(self) -> Biology:
        return Biology._make(np.median(np.atleast_2d(table), 0) for table in self.biology)


class _AgedAsInSam(AgeStructured):
    """SAM's own forecast takes a year's survivors from the next year's M, which its fitted model does not."""

    def survivors(self, year: Year) -> Array:
        assert self.next_biology is not None
        return year.detail.numbers * np.exp(-year.detail.deaths.F - self.next_biology.M)


class Forecaster:
    """Draws of the base year's state, ready to be taken forward under any targets. See `forecast`."""

    def __init__(
        self,
        fit: Fit,
        data: Data,
        base_year: int | None = None,
        recruit_years: Sequence[int] | None = None,
        averaged_years: int = AVERAGED_YEARS,
        draws: int = 1000,
        deterministic: bool = False,
        F_noise: bool = True,
        seed: int = 0,
        as_in_sam: bool = False,
    ) -> None:
        require_fit_of(fit, data)
        self.data, self.estimates = data.with_fitted_biology(fit.estimates), fit.estimates
        self.averaged_years, self.seed, self.as_in_sam = averaged_years, seed, as_in_sam
        self.base_year = int(data.years[-1] if base_year is None else base_year)
        if self.base_year not in data.years[-2:] or averaged_years < 1 or not 1 <= draws <= MAX_DRAWS:
            raise InputError(
                f"A forecast needs a base_year of {data.years[-1]} or the year before, averaged_years of 1 "
                f"or more, and draws from 1 to {MAX_DRAWS:,}."
            )
        found, self.row = fit.estimates, int(self.base_year - data.years[0])
        usual_years = (data.years if as_in_sam else years_since_last_break(data))[-RECRUIT_YEARS:]
        drawn_from = rows_of(data, usual_years if recruit_years is None else recruit_years)
        rows = {"logN": self.row, "logF": self.row} | {
            f.names.effects: np.s_[self.row :] for f in data.fields
        }
        self.deterministic = deterministic
        self.F_root = np.linalg.cholesky(np.asarray(F_step_covariance(cast(Values, found), data)))
        self.F_root *= F_noise and not deterministic
        if deterministic:
            states = {name: found[name][own][None] for name, own in rows.items()}
            self.recruits = Noise(0.0, np.log(found["recruits"][drawn_from].mean()))
        else:
            states = joint_draws(fit, list(rows), draws, signed=rows, at=rows, seed=seed)
            self.recruits = resampled_recruits(fit, drawn_from, 1.0)
            if as_in_sam:
                self.recruits = Noise.resampled(np.log(found["recruits"][drawn_from])[None])
        # By draw, year from the base year, and age.
        self.modelled = {field.table: field.natural(states[field.names.effects]) for field in data.fields}
        self.numbers, self.F_states = np.exp(states["logN"]), states["logF"]

    def run(self, targets: Sequence[Target]) -> list[ForecastYear]:
        if not 0 < len(targets) <= MAX_YEARS:
            raise InputError(
                'A forecast needs a list of targets, one for each year, such as [{"fscale": 1}].'
            )
        count, random = len(targets), np.random.default_rng([self.seed, 1])
        biology, normal = self._biology(count + 1), random.normal(size=(count, *self.numbers.shape))
        shocks = Shocks(
            recruitment=by_year(np.exp(self.recruits.draw_on_host(random, count, len(self.numbers)))),
            survival=by_year(
                survival_multipliers(self.estimates, self.data, normal * (not self.deterministic))
            ),
        )
        multipliers: list[Numeric] = [1.0]

        def multiplier(place: int, now: AgeStructured, state: State) -> Numeric:
            kind, value = require_one_target(targets[place], self.base_year + place, TARGETS)
            if kind == "fscale":
                multipliers.append(value * multipliers[-1])
            else:
                multipliers.append(self._multiplier_for(kind, value, now, state, self.base_year + place))
            return multipliers[-1]

        years = project(
            self._population(biology, count, random), State(self.numbers), shocks, count, multiplier
        )
        return [ForecastYear(self.base_year + i, biology.rows(i), fished) for i, fished in enumerate(years)]

    def _biology(self, count: int) -> Biology:
        """By year from the base year. A modelled table is by draw too, for as long as its field runs."""
        biology = self.data.biology_until(self.base_year + count, self.averaged_years)
        biology = biology.rows(slice(self.row, self.row + count))
        if not self.modelled:
            return biology
        tables = {name: np.repeat(x[:, None], len(self.numbers), 1) for name, x in biology._asdict().items()}
        for name, drawn in self.modelled.items():
            tables[name][: drawn.shape[1]] = np.swapaxes(drawn[:, :count], 0, 1)
        return Biology(**tables)

    def _population(self, biology: Biology, count: int, random: np.random.Generator) -> AgeStructured:
        """Its pressure multiplies each draw's F, which goes on with its own random steps."""
        states: list[Array] = [self.F_states]
        for step in random.normal(size=(count - 1, *self.F_states.shape)) @ self.F_root.T:
            later = states[-1] + step
            states.append(
                later if self.as_in_sam else next_F_states(self.estimates, states[-1], step, self.data)
            )
        level = ConstantRecruits(1.0)
        population = population_by_year(
            self.data, biology, F_at_age(np.array(states), self.data), level, np.inf
        )
        population = replace(population, recruitment=Recruitment(level, lag=1))
        return _AgedAsInSam(**vars(replace(population, plus_group=True))) if self.as_in_sam else population

    def _multiplier_for(
        self, kind: str, value: float, now: AgeStructured, state: State, year: int
    ) -> Numeric:
        from scipy.optimize import brentq

        median_F = float(np.median(fbar(now.fleets.selectivity, self.data)))
        if kind == "fval":
            return value / median_F
        fleets, most = now.fleets, LARGEST_MULTIPLIER / min(median_F / 0.05, 1.0)
        if kind == "landval" and fleets.landed_weight is not None:
            fleets = fleets._replace(catch_weight=fleets.landed_weight)
        now = replace(now, fleets=fleets, equation=Baranov(most))

        def excess(multiplier: float) -> float:
            return float(np.median(now.fished(state.numbers, multiplier).catch)) - value

        if excess(most) < 0:
            raise InputError(
                f"The stock cannot give {value:g} in {year}, however hard it is fished. Ask for less."
            )
        if kind == "catchval.exact":
            return pressure_for_target(now, state, value, year)
        own = now.pressure_for(state, value, Shocks())
        # Each draw's catch rises with the multiplier, so the answer is between the two middle draws' own.
        low, high = np.sort(own)[[(len(own) - 1) // 2, len(own) // 2]]
        return brentq(excess, low, high) if excess(low) < 0 < excess(high) else (low + high) / 2

    def series(self, year: ForecastYear) -> dict[str, np.ndarray]:
        """By draw."""
        return {
            "SSB": np.asarray(year.fished.biomass),
            "Fbar": np.asarray(fbar(year.F, self.data)),
            "recruits": year.numbers[:, 0],
            "TSB": np.sum(year.numbers * np.asarray(year.biology.stock_weight), -1),
            "catch": np.asarray(year.fished.catch),
            "landings": year.fished.detail.landings,
        }


def forecast(
    fit: Fit,
    data: Data,
    targets: Sequence[Target],
    *,
    base_year: int | None = None,
    recruit_years: Sequence[int] | None = None,
    averaged_years: int = AVERAGED_YEARS,
    draws: int = 1000,
    deterministic: bool = False,
    F_noise: bool = True,
    seed: int = 0,
    as_in_sam: bool = False,
) -> pd.DataFrame:
    """SAM's short-term forecast: the median and 95% range of SSB, Fbar, recruits, TSB, catch and landings.

    Args:
        data: What the model was made for, or takes.
        targets: One for each year from the base year, such as `[{"fscale": 1}, {"catchval": 5e4}, {"fval":
            0.3}]`. `fscale` multiplies last year's F. `fval`, `catchval` and `landval` set the median Fbar,
            catch and landings; and `catchval.exact` sets every draw's catch.
        base_year: The model's last year, or the one before.
        recruit_years: Recruits are drawn from the estimates for these years. By default the last ten,
            but none from before a break in mean recruitment.
        averaged_years: Weights, maturity and M are their means over so many of the model's last years.
            A table that is modelled follows its random field instead, for as long as that runs.
        draws: Of the base year's state, from the fit's covariance.
        deterministic: Take the estimates, the mean of those recruits, and no process error.
        F_noise: Let F at age go on with its random walk.
        seed: Of the random numbers. The same seed gives the same result.
        as_in_sam: Follow SAM's own forecast where that differs from its fitted model. It takes each year's
            survivors from the next year's M, always has a plus group, lets a separable F take a random walk,
            and resamples the recruits' estimates however much they are shrunk, and across any break.

    Returns:
        A row for each year, and for each quantity the columns NAME, NAME_lower and NAME_upper.
    """
    forecaster = Forecaster(
        fit, data, base_year, recruit_years, averaged_years, draws, deterministic, F_noise, seed, as_in_sam
    )
    return ranges_by_year({year.year: forecaster.series(year) for year in forecaster.run(targets)})
