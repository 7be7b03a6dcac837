"""SAM's short-term forecast, in NumPy: it is too brief to repay compiling."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from ....core.arrays import Values
from ....core.errors import InputError, require_known
from ....core.limits import MAX_YEARS
from ....engine.results.fit import Fit
from ....fisheries.baranov import Schedule, age_one_year, bisect
from ...conditioning import joint_draws, ranges_by_year
from ..data import AVERAGED_YEARS, Biology, Data
from ..population import F_at_age, F_step_covariance, fbar, process_error_mean

if TYPE_CHECKING:
    import pandas as pd

TARGETS = ("fscale", "fval", "catchval", "landval", "catchval.exact")
RECRUIT_YEARS = 10
LARGEST_MULTIPLIER = 100.0
MAX_DRAWS = 1_000_000
Target = Mapping[str, float]


class Year(NamedTuple):
    """By draw and age: numbers at its start, F, and any part of the biology that is modelled."""

    year: int
    numbers: np.ndarray
    F: np.ndarray
    biology: Biology

    @property
    def schedule(self) -> Schedule:
        return self.biology.schedule(self.F)

    @property
    def median_biology(self) -> Biology:
        return Biology._make(np.median(np.atleast_2d(table), 0) for table in self.biology)

    @property
    def landed(self) -> Schedule:
        return self.schedule._replace(catch_weight=self.biology.landed_fraction * self.biology.landed_weight)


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
    ) -> None:
        require_fit_of(fit, data)
        self.data = data.with_fitted_biology(fit.estimates)
        self.averaged_years, self.seed = averaged_years, seed
        self.base_year = int(data.years[-1] if base_year is None else base_year)
        if self.base_year not in data.years[-2:] or averaged_years < 1 or not 1 <= draws <= MAX_DRAWS:
            raise InputError(
                f"A forecast needs a base_year of {data.years[-1]} or the year before, averaged_years of 1 "
                f"or more, and draws from 1 to {MAX_DRAWS:,}."
            )
        found, row = fit.estimates, int(self.base_year - data.years[0])
        self.recruits = found["recruits"][
            rows_of(data, data.years[-RECRUIT_YEARS:] if recruit_years is None else recruit_years)
        ]
        self.survival_sd = np.exp(found["logSdLogN"])[list(data.N_sd_key)] * (data.ages > data.ages[0])
        self.F_root = np.linalg.cholesky(np.asarray(F_step_covariance(cast(Values, found), data))) * F_noise
        self.survival_mean = process_error_mean(self.survival_sd, data)
        rows = {"logN": row, "logF": row} | {field.names.effects: np.s_[row:] for field in data.fields}
        if deterministic:
            states = {name: found[name][own][None] for name, own in rows.items()}
            self.recruits = self.recruits.mean(keepdims=True)
            self.survival_sd = 0.0
            self.F_root = 0 * self.F_root
        else:
            states = joint_draws(fit, list(rows), draws, signed=rows, at=rows, seed=seed)
        # By draw, year from the base year, and age.
        self.modelled = {field.table: field.natural(states[field.names.effects]) for field in data.fields}
        self.numbers, self.F = np.exp(states["logN"]), np.asarray(F_at_age(states["logF"], data))

    def run(self, targets: Sequence[Target]) -> list[Year]:
        if not 0 < len(targets) <= MAX_YEARS:
            raise InputError(
                'A forecast needs a list of targets, one for each year, such as [{"fscale": 1}].'
            )
        biology = self.data.biology_until(self.base_year + len(targets), self.averaged_years)
        random, years = np.random.default_rng([self.seed, 1]), list[Year]()
        numbers, F, pattern = self.numbers, self.F, self.F
        for year, target in enumerate(targets, self.base_year):
            ahead = year - self.base_year
            own = biology.rows(int(year - self.data.years[0]))._replace(
                **{name: drawn[:, ahead] for name, drawn in self.modelled.items() if ahead < drawn.shape[1]}
            )
            if years:  # SAM ages the stock with this year's M, and always with a plus group.
                numbers = age_one_year(numbers * np.exp(-F - own.M), random.choice(self.recruits, len(F)))
                numbers *= np.exp(self.survival_mean + self.survival_sd * random.normal(size=numbers.shape))
                steps = random.normal(size=(len(F), len(self.F_root))) @ self.F_root.T
                F = pattern * F_at_age(steps, self.data)
            unscaled = Year(year, numbers, F, own)
            multiplier = np.reshape(self._multiplier(unscaled, target), (-1, 1))
            years.append(unscaled._replace(F=multiplier * F))
            # After a closed year, the next F target still needs a pattern over the ages.
            F, pattern = years[-1].F, np.where(multiplier > 0, years[-1].F, 1e-12 * F)
        return years

    def _multiplier(self, year: Year, target: Target) -> np.ndarray | float:
        require_known(target, TARGETS, "forecast target")
        if len(target) != 1 or not 0 <= min(target.values()) < np.inf:
            raise InputError(
                f"{year.year} needs one target, of 0 or more. Choose from: {', '.join(TARGETS)}."
            )
        ((kind, value),) = target.items()
        if kind == "fscale":
            return value
        if kind == "fval":
            return value / np.median(fbar(year.F, self.data))
        schedule = year.landed if kind == "landval" else year.schedule
        most = LARGEST_MULTIPLIER / min(float(np.median(fbar(year.F, self.data))) / 0.05, 1.0)
        if value > np.median(schedule.catch(year.numbers, most)):
            raise InputError(
                f"The stock cannot give {value:g} in {year.year}, however hard it is fished. Ask for less."
            )
        if kind == "catchval.exact":
            return schedule.pressure_for(year.numbers, value, most)
        return bisect(lambda trial: np.median(schedule.catch(year.numbers, trial)) <= value, np.asarray(most))

    def series(self, year: Year) -> dict[str, np.ndarray]:
        """By draw."""
        return {
            "SSB": year.schedule.spawners(year.numbers, 1.0),
            "Fbar": np.asarray(fbar(year.F, self.data)),
            "recruits": year.numbers[:, 0],
            "TSB": np.sum(year.numbers * np.asarray(year.biology.stock_weight), -1),
            "catch": year.schedule.catch(year.numbers, 1.0),
            "landings": year.landed.catch(year.numbers, 1.0),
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
) -> pd.DataFrame:
    """SAM's short-term forecast: the median and 95% range of SSB, Fbar, recruits, TSB, catch and landings.

    Args:
        data: What the model was made for, or takes.
        targets: One for each year from the base year, such as `[{"fscale": 1}, {"catchval": 5e4}, {"fval":
            0.3}]`. `fscale` multiplies last year's F. `fval`, `catchval` and `landval` set the median Fbar,
            catch and landings; and `catchval.exact` sets every draw's catch.
        base_year: The model's last year, or the one before.
        recruit_years: Recruits are drawn from the estimates for these years. By default the last ten.
        averaged_years: Weights, maturity and M are their means over so many of the model's last years.
            A table that is modelled follows its random field instead, for as long as that runs.
        draws: Of the base year's state, from the fit's covariance.
        deterministic: Take the estimates, the mean of those recruits, and no process error.
        F_noise: Let F at age go on with its random walk.
        seed: Of the random numbers. The same seed gives the same result.

    Returns:
        A row for each year, and for each quantity the columns NAME, NAME_lower and NAME_upper.
    """
    forecaster = Forecaster(
        fit, data, base_year, recruit_years, averaged_years, draws, deterministic, F_noise, seed
    )
    return ranges_by_year({year.year: forecaster.series(year) for year in forecaster.run(targets)})


def rows_of(data: Data, years: Sequence[int] | np.ndarray) -> np.ndarray:
    if not len(years) or not np.isin(years, data.years).all():
        raise InputError(
            f"The years of recruitment must be among the model's, {data.years[0]} to {data.years[-1]}."
        )
    return np.asarray(years, int) - data.years[0]


def require_fit_of(fit: Fit, data: Data) -> None:
    if not isinstance(fit, Fit) or np.shape(fit.estimates.get("logN", ())) != (
        len(data.years),
        len(data.ages),
    ):
        raise InputError("This is not a fit of SAM to these data. Give the two that belong together.")
    if not fit.converged:
        raise InputError("The fit has not converged, so it cannot be taken forward. Mend the fit first.")
