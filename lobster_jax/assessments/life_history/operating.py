"""A life-history stock as the simulated truth of an MSE. Each replicate simulates its own past."""

import warnings
from collections.abc import Mapping
from dataclasses import fields
from numbers import Integral
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, Count, Numeric
from ...core.errors import InputError, ProjectionCaution
from ...mse.indicators import AverageVariation, Ever, Final, Indicator, Mean, PercentOfYears, Risk1, Risk3
from ...mse.loop import Record
from ...stocks.age_structured import AgeStructured, State
from ...stocks.fitted_stock import FittedStock, History, Moment, References, Start
from ...stocks.lengths import CatchLengths, FittedGrowth, first_common_class, length_at, lengths_at_age
from ...stocks.noise import Noise
from ...stocks.operating_model import StockModel, stock_model
from ...stocks.population import Shocks, Year, by_year
from ...stocks.projection import project
from ...stocks.settings import Future, LengthSettings
from ...stocks.surveys import PastIndex
from .histories import LAST_STEADY_YEAR, PAST_YEARS, FishingHistory, fishing_history, history_cautions
from .stock import Stock

INDEX = "survey"
USUAL_SIGMA_R, USUAL_INDEX_SD = 0.6, 0.2
COLLAPSED = 0.001  # Of the unfished spawning biomass.
PILOT_RUNS = 200  # Of the past, from which Lc and the typical past are found.
INDICATORS: Mapping[str, Indicator] = {
    "meanCatch": Mean("catch"),
    "meanF": Mean("Fbar"),
    "meanBio": Mean("biomass"),
    "finalDepletion": Final("depletion"),
    "AAVH": AverageVariation("tac"),
    "risk1": Risk1("below_blim"),
    "risk3": Risk3("below_blim"),
    "pct_collapsed": Ever("collapsed"),
    "pct_green": PercentOfYears("green"),
}


class CollapsibleState(NamedTuple):
    numbers: Array
    has_collapsed: jax.Array


class Collapsible(AgeStructured):
    """Once the spawning biomass has been under `collapse`, it and the catch and F count as 0 for ever."""

    collapse: float = 0.0

    def step(  # type: ignore[override]
        self, state: CollapsibleState, pressure: Numeric, shocks: Shocks
    ) -> tuple[CollapsibleState, Year]:
        following, year = super().step(State(state.numbers), pressure, shocks)
        has_collapsed = state.has_collapsed | (year.biomass < self.collapse)
        biomass, catch, F = (
            jnp.where(has_collapsed, 0.0, x) for x in (year.biomass, year.catch, year.pressure)
        )
        counted = year._replace(biomass=biomass, catch=catch, pressure=F)
        return CollapsibleState(following.numbers, has_collapsed), counted


class SimulatedStock(FittedStock):
    population: AgeStructured
    unfished: np.ndarray  # The numbers at age.
    history: FishingHistory
    references: References
    B0: float
    data_years: int = eqx.field(static=True)

    @property
    def unknown_year_classes(self) -> int:
        return PAST_YEARS

    def start(self, key: jax.Array, replicate: Count, deviations: jax.Array) -> Start:
        def one_year(state: State, given: tuple[Array, Array]) -> tuple[State, Year]:
            F, recruitment = given
            return self.population.step(state, F, Shocks(recruitment))

        multipliers, F = (
            jnp.exp(deviations),
            self.history.F(jax.random.uniform(key, (len(self.history.random),))),
        )
        last, past = jax.lax.scan(one_year, State(jnp.asarray(self.unfished)), (F, multipliers[:PAST_YEARS]))
        parts = {part.name: getattr(self.population, part.name) for part in fields(self.population)}
        return Start(
            Collapsible(**parts, collapse=COLLAPSED * self.B0),
            CollapsibleState(last.numbers, jnp.asarray(False)),
            Shocks(recruitment=by_year(multipliers[PAST_YEARS:])),
            self.references,
            past=jax.tree.map(lambda series: series[-self.data_years :], past),
        )

    def indicators(self, years: range) -> Mapping[str, Indicator]:
        return INDICATORS

    def record(self, moment: Moment) -> Record:
        year = moment.year
        return {
            "depletion": year.biomass / self.B0,
            "Fbar": year.pressure,
            "collapsed": year.biomass < COLLAPSED * self.B0,
        }


def simulated_pasts(stock: Stock, sigma_R: float = USUAL_SIGMA_R) -> Year:
    """Simulate the past in NumPy, always with the same seed. Each part is by year and run."""
    population, history, random = stock.population, fishing_history(stock), np.random.default_rng(0)
    F = history.F(random.uniform(size=(PILOT_RUNS, len(history.random))))
    shocks = Shocks(recruitment=by_year(np.exp(Noise(sigma_R).draw_on_host(random, PAST_YEARS, PILOT_RUNS))))
    first = State(np.tile(population.equilibrium(0.0).detail.numbers, (PILOT_RUNS, 1)))
    years = project(population, first, shocks, PAST_YEARS, lambda place, *_: F[:, place])
    kept = [year._replace(detail=year.detail.killed) for year in years]
    return jax.tree.map(lambda *values: np.array(values), *kept)


def check_future(settings: Future, data_years: int | None) -> None:
    settings.main_index(INDEX, [INDEX])
    if settings.parameter_uncertainty:
        raise InputError(
            "A life-history stock has no fit to draw parameters from. Remove parameter_uncertainty, and "
            "cross other values of steepness or M in a grid."
        )
    if data_years is not None and not (isinstance(data_years, Integral) and 1 <= data_years < PAST_YEARS):
        raise InputError(f"data_years is {data_years!r}. Give a whole number from 1 to {PAST_YEARS - 1}.")


def operating_model(
    stock: Stock, *, tac: float | None = None, years: int = 50, data_years: int = 51, **future: object
) -> StockModel:
    """Simulate 100 years of the stock's fishing history in each replicate. Rules begin in year 101.

    They see the catch, the index "survey" and the mean length of the catch.

    Args:
        stock: A `Stock`.
        tac: In force in year 100. By default, each replicate's catch in that year.
        years: How many years a procedure sets the TAC.
        data_years: How many of the past years rules have data for.
        future: The settings that every kind shares. By default `sigma_R` is 0.6, with no bias correction,
            and the index and the mean length have a log SD of 0.2.
    """
    settings = Future.of(future)
    check_future(settings, data_years)
    if settings.lengths is None:
        settings = settings.model_copy(update={"lengths": LengthSettings()})
    for caution in history_cautions(stock):
        warnings.warn(caution, ProjectionCaution, stacklevel=2)
    sigma_R = USUAL_SIGMA_R if settings.sigma_R is None else settings.sigma_R
    points, pasts = stock.reference_points, simulated_pasts(stock, sigma_R)
    catch, index = (np.median(series[-data_years:], 1) for series in (pasts.catch, *pasts.indices))
    simulated = SimulatedStock(
        population=stock.population,
        unfished=stock.population.equilibrium(0.0).detail.numbers,
        history=fishing_history(stock),
        references=References(points.Bmsy, points.Fmsy, points.Blim),
        B0=points.B0,
        data_years=int(data_years),
    )
    return stock_model(
        simulated,
        Noise(sigma_R),
        {INDEX: PastIndex(index, Noise(USUAL_INDEX_SD))},
        History(PAST_YEARS + 1 - data_years, catch, tac),
        settings,
        years=years,
        usual_index=INDEX,
        is_uncertain=False,
        lengths=lambda given: _lengths(given, stock, pasts.detail, data_years),
    )


def _lengths(given: LengthSettings, stock: Stock, killed: np.ndarray, data_years: int) -> CatchLengths:
    """By default Lc is the length, rounded down to 0.1, of the usual first age with half the modal catch."""
    ages, growth = stock.at_age.age + stock.spawning_time, {"Linf": stock.Linf, "k": stock.k, "t0": stock.t0}
    if given.Lc is None:
        first = np.quantile(first_common_class(killed[LAST_STEADY_YEAR - 1 :]), 0.5, method="lower")
        length = length_at(ages[first], **growth | given.model_dump(include=set(growth), exclude_none=True))
        given = given.model_copy(update={"Lc": float(np.floor(10 * length) / 10)})
    return lengths_at_age(
        given, ages, killed[-data_years:].mean(1), FittedGrowth(stock.Linf, stock.k, stock.t0)
    )
