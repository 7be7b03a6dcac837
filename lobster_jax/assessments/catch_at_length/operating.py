"""The catch-at-length model as the simulated truth of an MSE."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, Count
from ...engine.model.model import Model
from ...engine.optimiser.hessians import map_rows
from ...engine.sampling.posterior import Estimates
from ...jit.program import program, quick_program
from ...mse.indicators import AverageVariation, Final, Indicator, Mean, Minimum, PercentOfYears
from ...mse.loop import Record
from ...stocks.age_structured import AgeStructured, State, SurveyGear, with_recruits_scaled
from ...stocks.fitted_stock import FittedStock, History, Moment, References, Start
from ...stocks.lengths import CatchLengths, FittedGrowth, LengthKey, lengths_at_age
from ...stocks.noise import Noise
from ...stocks.operating_model import StockModel, stock_model
from ...stocks.population import Shocks, by_year, one_draw
from ...stocks.settings import Future, LengthSettings
from ...stocks.surveys import PastIndex
from ..conditioning import has_estimate, parameter_draws, wants_uncertainty
from .data import BASES, FISHERY, Data
from .estimation import model, surveyed
from .population import population_of, reconstruct

INDICATORS: Mapping[str, Indicator] = {
    "minBio": Minimum("biomass"),
    "meanBio": Mean("biomass"),
    "finalDepletion": Final("depletion"),
    "minTACC": Minimum("tac"),
    "meanCatch": Mean("catch"),
    "meanIndex": Mean("index"),
    "AAVH": AverageVariation("tac"),
    "pct_below_Bmsy": PercentOfYears("below_Bmsy"),
    "pct_below_20K": PercentOfYears("below_20K"),
}


class Draw(NamedTuple):
    """The stock at the start of the year after the data, with the recruits that the curve gives."""

    population: AgeStructured
    numbers: Array
    K: Array
    references: References


class CatchAtLengthStock(FittedStock):
    draws: Draw

    @property
    def unknown_year_classes(self) -> int:
        return 1

    def start(self, key: jax.Array, replicate: Count, deviations: jax.Array) -> Start:
        draw, multipliers = one_draw(self.draws, replicate), jnp.exp(deviations)
        state = State(with_recruits_scaled(draw.numbers, multipliers[0]))
        return Start(draw.population, state, Shocks(by_year(multipliers[1:])), draw.references, own=draw.K)

    def indicators(self, years: range) -> Mapping[str, Indicator]:
        return INDICATORS

    def pressure(self, moment: Moment) -> Array:
        """The share that is caught of the most selected age, after the cap."""
        return moment.year.detail.deaths.F.max()

    def record(self, moment: Moment) -> Record:
        biomass, references, K = moment.year.biomass, moment.start.references, moment.start.own
        assert references is not None
        return {
            "depletion": biomass / K,
            "below_Bmsy": biomass < references.biomass,
            "below_20K": biomass < 0.2 * K,
        }


def operating_model(
    estimates: Estimates,
    data: Data,
    *,
    tac: float | None = None,
    index: str | None = None,
    years: int = 30,
    draws: int = 1000,
    sigma_R: float | None = None,
    uncertain: Model | None = None,
    **future: object,
) -> StockModel:
    """Conditioned on a `Fit` or a posterior. A procedure sets the TAC from the year after the data.

    Args:
        tac: In force in the last year of the data. By default, that year's catch.
        index: The survey that procedures see, with its last observed sigma. By default the last.
        sigma_R: The SD of future log recruitment. By default the assessment's.
        years: How many years a procedure sets the TAC.
        draws: How many parameter draws to use.
        uncertain: The fitted model, to draw parameters from a `Fit`'s uncertainty in place of using its
            estimates.
        future: The settings that every kind shares, such as `regime_shift` and `indices`. The manual's page
            on operating models lists them.
    """
    settings = Future.of({"index": index, "sigma_R": sigma_R, **future})
    references = [name for name in ("Bmsy", "Umsy") if has_estimate(estimates, name)]
    is_uncertain = wants_uncertainty(estimates, uncertain, settings.parameter_uncertainty)
    values = parameter_draws(estimates, uncertain or model(data), references, draws, is_uncertain)

    sd = values["sigma_R"] if sigma_R is None else float(sigma_R)
    recruitment = Noise(sd) if data.basis == BASES.index("median") else Noise.with_mean_multiplier(sd)
    indices = {}
    for name, survey in data.indices.items():
        stated = survey.sigma[np.isfinite(survey.values)][-1]
        indices[name] = PastIndex(survey.values, Noise(np.hypot(stated, values.get(f"{name}_extra_sd", 0.0))))
    return stock_model(
        CatchAtLengthStock(_condition(values, data)),
        recruitment._replace(last=values["deviations"][:, -1]),
        indices,
        History(int(data.years[0]), data.catch, data.catch[-1] if tac is None else tac),
        settings,
        years=years,
        usual_index=list(data.indices)[-1],
        is_uncertain=len(values["K"]) > 1,
        lengths=lambda given: _lengths(given, values, data),
    )


def _lengths(given: LengthSettings, values: Mapping[str, np.ndarray], data: Data) -> CatchLengths:
    """From the median of the draws, with the spread of length at age and the fishery's selectivity."""
    p = {name: jnp.asarray(np.median(draws, 0)) for name, draws in values.items()}
    past = jax.device_get(quick_program(reconstruct)(p, data))
    selectivity = np.asarray(data.gears[FISHERY].block) @ past.selections[FISHERY].at_length
    key = LengthKey(np.asarray(data.lengths), past.key * selectivity[:, None])
    growth = FittedGrowth(float(p["Linf"]), float(p["kappa"]), float(p["t0"]), key)
    return lengths_at_age(given, np.arange(len(past.key)) + 0.5, past.numbers * past.harvested, growth)


@program
def _condition(values: Mapping[str, Array], data: Data) -> Draw:
    def one(row: jax.Array) -> Draw:
        p = {name: draws[row] for name, draws in values.items()}
        history = reconstruct(p, data)
        gears = tuple(
            SurveyGear(surveyed(name, p, history, data)[1] * history.selections[name].weight[0], index.time)
            for name, index in data.indices.items()
        )
        return Draw(
            replace(population_of(history, data), gears=gears),
            with_recruits_scaled(history.following, jnp.exp(-history.stock.offset)),
            p["K"],
            References(p["Bmsy"], p.get("Umsy")),
        )

    return map_rows(one, jnp.arange(len(values["K"])))
