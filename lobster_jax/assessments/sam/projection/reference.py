"""Yield and spawners per recruit, and reference points by stochastic simulation."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ....core.arrays import Array
from ....core.errors import InputError, ProjectionCaution
from ....core.formatting import number
from ....core.parallel import map_blocks
from ....engine.results.fit import Fit
from ....fisheries.advice_rule import ReferencePoints
from ....stocks.age_structured import AgeStructured, State
from ....stocks.noise import Noise
from ....stocks.population import Shocks, by_year
from ....stocks.projection import project
from ....stocks.recruitment import ConstantRecruits, Curve
from ..data import AVERAGED_YEARS, Data
from ..population import F_at_age, fbar
from .stock import future_recruits, past_spawners, population_of, require_fit_of, survival_multipliers

if TYPE_CHECKING:
    import pandas as pd

RUNS, TRIED_FBARS, HIGHEST_FBAR = 100, 48, 2.0  # Of the simulation.
MIN_YEARS, MAX_SETTLING_YEARS = 50, 1000  # It discards at least so many years, and keeps at least as many.
SETTLED = 0.02  # The stock has settled when it is within this share of its equilibrium.
ADVICE_ERROR = Noise(sd=0.212, autocorrelation=0.423)  # ICES's default for the log of the F that is realised.
MIN_SSB_SD, Z_90 = 0.2, 1.645
MAX_RISK = 0.05
FAR_BEYOND = 10  # An SSB this many times the highest so far owes more to the curve than to the data.


def recent_population(fit: Fit, data: Data, curve: Curve) -> AgeStructured:
    """With the mean biology and selectivity of the last five years. A pressure is an Fbar."""
    F = F_at_age(fit.estimates["logF"][data.catch.rows][-AVERAGED_YEARS:], data)
    selectivity = np.mean(F / fbar(F, data)[:, None], 0)
    biology = data.with_fitted_biology(fit.estimates).biology_until(int(data.years[-1]) + 1)
    return population_of(data, biology.rows(-1), selectivity, curve, np.inf)


def per_recruit(fit: Fit, data: Data, fbars: ArrayLike | None = None) -> pd.DataFrame:
    """Equilibrium values per recruit, with a row for each Fbar.

    The columns are the `yield`, which is the landings; the `SSB`, and its `share_of_unfished`; and the
    `catch`, which includes the discards.

    Biology and selectivity are their means over the last five years. By default Fbar runs from 0 to 2.

    Args:
        fit: A `Fit` of the model.
        data: What the model was made for, or takes.
        fbars: The values of Fbar.
    """
    import pandas as pd

    require_fit_of(fit, data)
    pressures = np.linspace(0, 2, 201).round(2) if fbars is None else np.atleast_1d(np.asarray(fbars, float))
    population = recent_population(fit, data, ConstantRecruits(1.0))
    year = population.per_recruit(pressures)
    columns = {
        "yield": year.detail.landings,
        "SSB": year.biomass,
        "share_of_unfished": year.biomass / population.per_recruit(0.0).biomass,
        "catch": year.catch,
    }
    return pd.DataFrame(columns, pd.Index(pressures, name="Fbar"))


class Simulation(NamedTuple):
    """The long run under each target Fbar. `risk` is of SSB below the limit, under the advice rule."""

    fbars: np.ndarray
    landings: np.ndarray  # Medians, at a constant F.
    ssb: np.ndarray
    risk: np.ndarray
    points: ReferencePoints
    f_msy: float  # The F of the greatest median landings,
    f_safe: float  # and the greatest that keeps the risk to 5%: 0 if none does, and inf if all do.
    cautions: list[str]  # Where a limit of the simulation or of the data has decided a result.


def reference_points(
    fit: Fit,
    data: Data,
    *,
    f_target: float | None = None,
    b_trigger: float | None = None,
    b_lim: float | None = None,
    recruit_years: Sequence[int] | None = None,
    seed: int = 0,
) -> ReferencePoints:
    """Those that are given, with provisional values for the rest.

    Args:
        fit: A `Fit` of the model.
        data: What the model was made for, or takes.
        f_target: By default Fmsy: the Fbar with the greatest median landings in a stochastic simulation, and
            no more than keeps SSB above `b_lim` in 95% of years under the advice rule. If no F does that, it
            is 0, with a warning.
        b_trigger: By default `b_lim` times exp(1.645 s), s being the SE of the last log SSB, and at least
            0.2.
        b_lim: By default the lowest SSB that has given more than the median recruitment.
        recruit_years: Those whose recruitment the simulation draws on. By default all since any break.
        seed: Of the random numbers. The same seed gives the same result.
    """
    simulated = simulate(fit, data, f_target, b_trigger, b_lim, recruit_years, seed)
    for caution in simulated.cautions:
        warnings.warn(caution, ProjectionCaution, stacklevel=2)
    return simulated.points


def simulate(
    fit: Fit,
    data: Data,
    f_target: float | None = None,
    b_trigger: float | None = None,
    b_lim: float | None = None,
    recruit_years: Sequence[int] | None = None,
    seed: int = 0,
) -> Simulation:
    require_fit_of(fit, data)
    if any(value is not None and not 0 < value < np.inf for value in (f_target, b_trigger, b_lim)):
        raise InputError("f_target, b_trigger and b_lim must each be above 0, or be left out.")
    ssb = fit.estimates["SSB"][: len(data.years) - data.youngest]
    recruits = fit.estimates["recruits"][data.youngest :]
    b_lim = b_lim or min(
        float(ssb[recruits >= np.median(recruits)].min()), (b_trigger or np.inf) / np.exp(Z_90 * MIN_SSB_SD)
    )
    error = max(fit.std_errors["Bcurrent"] / fit.estimates["Bcurrent"], MIN_SSB_SD)
    b_trigger = b_trigger or float(b_lim * np.exp(Z_90 * error))
    if b_trigger < b_lim:
        raise InputError(
            f"b_trigger is {b_trigger:g}, below b_lim at {b_lim:g}. Give both, in that order of size."
        )

    curve, noise, cautions = future_recruits(fit, data, b_lim, recruit_years)
    long_run = _LongRun(fit, data, recent_population(fit, data, curve), noise, seed)
    at_constant_F, with_rule = map_blocks(long_run.run, [None, b_trigger])
    fbars, (landings, constant_ssb) = long_run.fbars, np.median(at_constant_F, 1)
    risk = np.mean(with_rule[1] < b_lim, 0)
    f_msy = _peak(fbars, landings)
    f_safe = float(
        np.interp(MAX_RISK, np.maximum.accumulate(risk) + 1e-9 * fbars, fbars, left=0, right=np.inf)
    )
    if f_safe == 0:
        cautions.append(
            f"No F keeps the risk of an SSB below Blim, {number(b_lim)}, to 5%. Even at an Fbar of "
            f"{fbars[0]:.2g} it is {risk[0]:.0%}."
            + (" Check b_lim." if f_target else " So the F target is 0. Check b_lim, or state an f_target.")
        )
    if f_target is None:
        f_target = min(f_msy, f_safe)
        cautions += _doubts_about(f_target, long_run, constant_ssb, float(ssb.max()))
    points = ReferencePoints(f_target, b_trigger, b_lim)
    return Simulation(fbars, landings, constant_ssb, risk, points, f_msy, f_safe, cautions)


class _LongRun:
    """The stock under each of many Fbars, for as long as it takes to forget where it began."""

    def __init__(self, fit: Fit, data: Data, population: AgeStructured, recruits: Noise, seed: int) -> None:
        self.fit, self.data, self.population, self.recruits, self.seed = fit, data, population, recruits, seed
        lowest = min(0.02, float(np.mean(population.biology.M)) / 10)
        self.fbars = np.geomspace(max(lowest, 1e-3), HIGHEST_FBAR, TRIED_FBARS)
        self.first = State(np.exp(fit.estimates["logN"][-1]), past_spawners(fit, data, len(data.years) - 1))
        self.settling_years = self._settling_years()

    def _settling_years(self) -> int:
        """With no noise, and a little under Fmsy, until the stock is at its equilibrium."""
        recruitment = replace(self.population.recruitment, shares=self.recruits.mean_multiplier())
        population = replace(self.population, recruitment=recruitment)
        F = 0.75 * self.fbars[np.argmax(population.equilibrium(self.fbars).detail.landings)]
        settled = population.equilibrium(F).biomass
        if not settled > 0:
            return MIN_YEARS
        years = project(population, self.first, Shocks(), MAX_SETTLING_YEARS, lambda *_: F)
        for count, year in enumerate(years):
            if count >= MIN_YEARS and abs(float(year.biomass / settled) - 1) < SETTLED:
                return count
        return MAX_SETTLING_YEARS

    def run(self, trigger: float | None) -> np.ndarray:
        """Return the landings and the SSB, each with a row for each kept year of each run.

        Each Fbar has a column, and they all meet the same random numbers. F is cut below a `trigger`.
        """
        random, count = (
            np.random.default_rng(self.seed),
            self.settling_years + max(MIN_YEARS, self.settling_years // 2),
        )
        errors = np.exp(ADVICE_ERROR.draw_on_host(random, count, RUNS))[..., None]
        normal = random.normal(size=(count, RUNS, 1, len(self.data.ages)))
        shocks = Shocks(
            recruitment=by_year(np.exp(self.recruits.draw_on_host(random, count, RUNS))[..., None]),
            survival=by_year(survival_multipliers(self.fit.estimates, self.data, normal)),
        )
        last_F = self.fbars * np.ones((RUNS, 1))

        def realised_F(place: int, now: AgeStructured, state: State) -> Array:
            nonlocal last_F
            cut = 1.0 if trigger is None else np.minimum(now.spawners(state.numbers, last_F) / trigger, 1.0)
            last_F = self.fbars * cut * errors[place]
            return last_F

        numbers, spawners = (None if x is None else np.tile(x, (*last_F.shape, 1)) for x in self.first)
        assert numbers is not None
        years = project(self.population, State(numbers, spawners), shocks, count, realised_F)
        kept = [(year.detail.landings, year.biomass) for year in islice(years, self.settling_years, None)]
        return np.concatenate(kept, 1)


def _doubts_about(f_target: float, long_run: _LongRun, ssb: np.ndarray, highest_ssb: float) -> list[str]:
    """Whatever makes a simulated F target a product of the simulation's own limits."""
    fbars, doubts = long_run.fbars, []
    if f_target in (fbars[0], fbars[-1]):
        doubts.append(f"is only the end of the range that was tried, {fbars[0]:.2g} to {fbars[-1]:g}")
    if long_run.settling_years == MAX_SETTLING_YEARS:
        doubts.append(f"is read from a stock that has not settled in {MAX_SETTLING_YEARS} years")
    if f_target > 0 and np.interp(f_target, fbars, ssb) > FAR_BEYOND * highest_ssb:
        doubts.append(f"rests on an extrapolation to an SSB over {FAR_BEYOND} times the highest so far")
    return [f"The F target, {f_target:.3g}, {doubt}. State an f_target." for doubt in doubts]


def _peak(fbars: np.ndarray, catch: np.ndarray) -> float:
    """Of a parabola in ln F through the highest point and its neighbours."""
    best = int(np.argmax(catch))
    if best in (0, len(fbars) - 1):
        return float(fbars[best])
    curve, slope, _ = np.polyfit(np.log(fbars[best - 1 : best + 2]), catch[best - 1 : best + 2], 2)
    return float(np.exp(-slope / (2 * curve)))
