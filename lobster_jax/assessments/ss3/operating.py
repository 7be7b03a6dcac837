"""A report's stock taken forward: catch options, and the simulated truth of an MSE."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Count
from ...core.errors import InputError
from ...core.storage import PathLike
from ...mse.indicators import AverageVariation, Final, Indicator, Mean, Minimum, PercentOfYears
from ...mse.loop import Record
from ...stocks.age_structured import AgeStructured, State, SurveyGear, with_recruits_scaled
from ...stocks.fitted_stock import FittedStock, History, Moment, References, Start
from ...stocks.lengths import CatchLengths, FittedGrowth, LengthKey, lengths_at_age
from ...stocks.noise import Noise
from ...stocks.operating_model import StockModel, stock_model
from ...stocks.population import Shocks, by_year
from ...stocks.projection import forecast
from ...stocks.settings import Future, LengthSettings
from ...stocks.surveys import PastIndex
from .indices import Index, usual_index
from .stock import Outlook, Stock, read

if TYPE_CHECKING:
    import pandas as pd

OVERFISHED = 0.5  # Of the reference SSB.
OPTION_YEARS, OPTION_RUNS = 3, 1000
IMAGINED_INDEX, IMAGINED_SD = "imagined_SSB", 0.2  # For a report with no index that follows the stock.
INDICATORS: Mapping[str, Indicator] = {
    "meanCatch": Mean("catch"),
    "meanF": Mean("F"),
    "meanBio": Mean("biomass"),
    "minBio": Minimum("biomass"),
    "finalDepletion": Final("depletion"),
    "AAVH": AverageVariation("tac"),
    "pct_overfished": PercentOfYears("overfished"),
    "pct_green": PercentOfYears("green"),
}


class ReportedStock(FittedStock):
    """The stock at the start of the year after the data. Every replicate starts from the same one."""

    population: AgeStructured
    numbers: np.ndarray
    references: References
    S0: float

    @property
    def unknown_year_classes(self) -> int:
        return 1

    def start(self, key: jax.Array, replicate: Count, deviations: jax.Array) -> Start:
        multipliers = jnp.exp(deviations)
        state = State(with_recruits_scaled(self.numbers, multipliers[0]))
        return Start(self.population, state, Shocks(recruitment=by_year(multipliers[1:])), self.references)

    def indicators(self, years: range) -> Mapping[str, Indicator]:
        return INDICATORS

    def record(self, moment: Moment) -> Record:
        year = moment.year
        return {
            "depletion": year.biomass / self.S0,
            "F": year.pressure,
            "overfished": year.biomass < OVERFISHED * self.references.biomass,
        }


def recruitment_noise(outlook: Outlook, sigma_R: float | None = None) -> Noise:
    """Lognormal, with a mean of one."""
    variation = outlook.variation
    noise = Noise.with_mean_multiplier(variation.sigma_R if sigma_R is None else sigma_R)
    return noise._replace(autocorrelation=variation.autocorrelation, last=float(variation.last - noise.mean))


def future_indices(stock: Stock) -> dict[str, Index]:
    """The report's; or if it has none, an imagined yearly index of SSB."""
    if stock.indices:
        return stock.indices
    gear = SurveyGear(stock.require_outlook().population.biology.fecundity, 0.0)
    past_sd = np.full(len(stock.years), IMAGINED_SD)
    return {IMAGINED_INDEX: Index(stock.years, stock.SSB, stock.SSB, past_sd, IMAGINED_SD, gear, 1.0, 0.0)}


def main_index(stock: Stock, settings: Future) -> str:
    indices = future_indices(stock)
    return settings.main_index(usual_index(indices, stock.years), indices)


def check_future(stock: Stock, settings: Future) -> None:
    main_index(stock, settings)
    if settings.parameter_uncertainty:
        raise InputError(
            "One Stock Synthesis report is a point estimate, with no parameter uncertainty to draw from. "
            "Remove parameter_uncertainty."
        )


def operating_model(
    report: Stock | PathLike, *, tac: float | None = None, years: int = 30, **future: object
) -> StockModel:
    """Go on from a report's last year. It is one point estimate, so there is no parameter uncertainty.

    Rules start in the year after the data. The TAC is the mass that fishing kills, with any dead discards.
    The biology, the selectivity and the fleets' shares are those of the report's reference points.

    Args:
        report: What `read` returned, or a path to give it.
        tac: In force in the last year of the data. By default, that year's dead catch.
        years: How many years a procedure sets the TAC.
        future: The settings that every kind shares, such as `sigma_R`, `regime_shift` and `indices`. Their
            defaults come from the report.
    """
    stock, settings = report if isinstance(report, Stock) else read(report), Future.of(future)
    outlook, indices = stock.require_outlook(), future_indices(stock)
    check_future(stock, settings)
    population = replace(outlook.population, gears=tuple(index.gear for index in indices.values()))
    references = References(outlook.target.SSB, outlook.target.F)
    return stock_model(
        ReportedStock(population, outlook.numbers, references, stock.S0),
        recruitment_noise(outlook, settings.sigma_R),
        {name: _as_past(index, stock.years) for name, index in indices.items()},
        History(int(stock.years[0]), stock.catch, stock.catch[-1] if tac is None else tac),
        _with_fitted_powers(settings, stock),
        years=years,
        usual_index=usual_index(indices, stock.years),
        is_uncertain=False,
        lengths=lambda given: _lengths(given, stock),
    )


def _lengths(given: LengthSettings, stock: Stock) -> CatchLengths:
    """The report's are those of its last year. The length of the oldest age stands for Linf."""
    growth = FittedGrowth()
    if stock.mean_length is not None:
        last = stock.mean_length[-1]
        growth = FittedGrowth(float(last[:, -1].mean()), key=LengthKey.without_spread(last))
    return lengths_at_age(given, np.arange(stock.killed.shape[-1]) + 0.5, stock.killed, growth)


def _as_past(index: Index, years: np.ndarray) -> PastIndex:
    values = np.full(len(years), np.nan)
    values[index.years - years[0]] = index.observed
    return PastIndex(values, Noise(index.sd))


def _with_fitted_powers(settings: Future, stock: Stock) -> Future:
    """An index that was fitted with a power of the stock keeps that power, unless it is given another."""
    indices, main = future_indices(stock), main_index(stock, settings)
    seen = {name: settings.index_settings(name) for name in [main, *settings.indices]}
    for name, own in seen.items():
        if own.hyperstability is None and indices[name].power != 1:
            seen[name] = own.model_copy(update={"hyperstability": indices[name].power})
    return settings.model_copy(update={"index": main, "indices": seen})


def catch_options(stock: Stock, target_name: str) -> pd.DataFrame:
    """Return the median catch and SSB for a few years, at each of several constant F."""
    import pandas as pd

    outlook, first = stock.require_outlook(), int(stock.years[-1]) + 1
    options = {
        target_name: outlook.target.F,
        f"75% of {target_name}": 0.75 * outlook.target.F,
        "The last F": float(outlook.F[-1]),
        "No directed fishing" if outlook.population.fleets.held else "No fishing": 0.0,
    }
    numbers, rows = np.broadcast_to(outlook.numbers, (OPTION_RUNS, *outlook.numbers.shape)), {}
    for name, F in options.items():
        targets = [{"fval": F}] * OPTION_YEARS
        table = forecast(outlook.population, numbers, recruitment_noise(outlook), targets, first, seed=0)
        rows[name] = {"F": F, **{f"Catch in {year}": catch for year, catch in table["catch"].items()}}
        rows[name][f"SSB in {table.index[-1]}"] = table["SSB"].iloc[-1]
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("Option")
