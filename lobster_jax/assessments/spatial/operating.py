"""The spatial model as the simulated truth of an MSE, after Johnston and Butterworth (2010, 2013)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, Count, Numeric, Values
from ...core.errors import InputError
from ...core.limits import MAX_YEARS
from ...engine.model.model import Model
from ...engine.sampling.posterior import Estimates
from ...fisheries.baranov import array_namespace
from ...jit.program import quick_program
from ...mse.families.slope import index_weights
from ...mse.indicators import Final, Indicator, Mean, RelativeVariation
from ...mse.loop import Observation, Record
from ...stocks import fitted_stock
from ...stocks.age_structured import State
from ...stocks.fitted_stock import FittedStock, Moment, References, Start
from ...stocks.lengths import CatchLengths, FittedGrowth, LengthKey, lengths_at_age
from ...stocks.noise import Noise
from ...stocks.operating_model import StockModel, stock_model
from ...stocks.population import Shocks, by_year, one_draw, scaled
from ...stocks.settings import Future, LengthSettings
from ...stocks.surveys import PastIndex, Sighting
from ..conditioning import central, has_estimate, parameter_draws, wants_uncertainty
from .data import Data
from .estimation import cpue_fit, model
from .population import History, Stock, population_of, reconstruct, selectivities, split_shares, with_recruits

HORIZON = 20  # Years from the base year that the statistics cover,
SPANS = (7, 10, HORIZON)  # and the spans of their means.


class _Replicate(NamedTuple):
    """What the record and the observations need, besides the population."""

    stock: Stock
    base_biomass: jax.Array
    q: jax.Array
    weights: jax.Array  # Of each area's CPUE in the one index.
    past_cpue: jax.Array  # With the years that are not yet reported filled in.


def autocorrelation(series: Array) -> Array:
    """sum(e[y+1] e[y]) / sum(e[y]^2) down the first axis, kept inside (-1, 1); zero for a series of zeros."""
    xp, squares = array_namespace(series), (series[:-1] ** 2).sum(0)
    return xp.clip((series[1:] * series[:-1]).sum(0) / xp.where(squares > 0, squares, 1.0), -0.99, 0.99)


def continue_ar1(key: jax.Array, series: jax.Array, sigma: Numeric, count: int) -> Array:
    """`count` more values of an AR(1) series with mean zero, SD `sigma` and the correlation it shows."""
    sd = jnp.broadcast_to(sigma, series.shape[1:])
    return Noise(sd, autocorrelation=autocorrelation(series), last=series[-1]).draw(key, count)


class SpatialStock(FittedStock):
    """Each replicate reconstructs the past from its own draw of the parameters."""

    draws: dict[str, np.ndarray]
    data: Data
    stochastic: bool = eqx.field(static=True)
    base: int = eqx.field(static=True)  # The base year's place in the data.
    unknown: int = eqx.field(static=True)  # Year classes since the last estimated deviation.
    default_indicators: tuple[tuple[str, Indicator], ...] = eqx.field(static=True)

    @property
    def unknown_year_classes(self) -> int:
        return self.unknown

    def indicators(self, years: range) -> Mapping[str, Indicator]:
        return dict(self.default_indicators)

    def start(self, key: jax.Array, replicate: Count, deviations: jax.Array) -> Start:
        data, count = self.data, len(deviations) - self.unknown
        p = {name: jnp.asarray(value) for name, value in one_draw(self.draws, replicate).items()}
        history, (for_split, for_cpue, for_selectivity) = reconstruct(p, data), jax.random.split(key, 3)
        _, ln_q, sigma = cpue_fit(p, history, data)
        stock, q = history.stock, jnp.exp(ln_q)
        multipliers = self._multipliers(p, history, deviations, for_split)

        # Each young cohort is scaled by its simulated multiplier and share over those that the fit used.
        born = np.maximum(len(data.years) - np.arange(data.growth.plus_age + 1), 0)
        scaling = jnp.where(
            np.arange(len(born))[:, None] < data.growth.plus_age,
            multipliers[born] / history.multipliers[born],
            1.0,
        )
        numbers = history.following * scaling.T[:, None]
        numbers = with_recruits(numbers, stock.recruits(numbers) * multipliers[len(data.years)])

        errors = jnp.exp(self.stochastic * sigma[None] * jax.random.normal(for_cpue, data.cpue.shape))
        unreported = jnp.cumsum(~jnp.isnan(data.cpue[::-1]), 0)[::-1] == 0
        own = _Replicate(
            stock=stock,
            base_biomass=jnp.sum(history.numbers[self.base] * stock.spawning),
            q=q,
            weights=index_weights(q, history.exploitable[data.status]),
            past_cpue=jnp.where(unreported, q[None] * history.exploitable * errors, data.cpue),
        )
        population = population_of(
            stock,
            self._selectivity(p, history, for_selectivity, count + 1),
            history.recent_split(),
            shares=by_year(multipliers[len(data.years) + 1 :, :, None]),
        )
        references = References(p["Bmsy"], p["Umsy"]) if "Umsy" in p else None
        return Start(population, State(numbers), Shocks(), references, own)

    def _multipliers(self, p: Values, history: History, future: jax.Array, key: jax.Array) -> jax.Array:
        """Recruitment multiplier times share, by area, from the data's first year to past the projection."""
        given, count = self.data.recruiting, len(future) - self.unknown
        if not self.stochastic:
            return jnp.pad(history.multipliers, ((0, count), (0, 0)), "edge")
        logs = jnp.concatenate([jnp.zeros(1), p["deviations"] + given.offset(p), future])
        shares = jnp.pad(history.shares, ((0, count), (0, 0)), "edge")
        if given.split:
            past = p["split_deviations"]
            sd = p["split_sigma"] if given.random else jnp.sqrt(jnp.mean(past**2, 0))
            later = continue_ar1(key, past, sd, len(logs) - given.split)
            shares = split_shares(p, jnp.concatenate([past, later]), logs, self.data)
        return shares * jnp.exp(logs)[:, None]

    def _selectivity(self, p: Values, history: History, key: jax.Array, count: int) -> jax.Array:
        if not self.stochastic or "selectivity_deviations" not in p or len(p["selectivity_deviations"]) < 2:
            return history.at_age[-1]
        past = p["selectivity_deviations"]
        mean = past.mean(0, keepdims=True)
        future = continue_ar1(key, past - mean, past.std(0, ddof=1), self.data.gear.gap + count)[-count:]
        return by_year(selectivities(p, mean + future, history.below, self.data)[1])

    def _by_area(self, moment: Moment, numbers: Array) -> jax.Array:
        """The mass of these numbers at mid-year."""
        weight = scaled(moment.population.fleets.catch_weight, moment.shocks.growth)  # type: ignore[attr-defined]
        return jnp.sum(numbers * weight, (-2, -1))

    def _exploitable(self, moment: Moment) -> jax.Array:
        detail, selectivity = moment.year.detail, moment.population.fleets.selectivity  # type: ignore[attr-defined]
        return self._by_area(moment, detail.numbers * detail.deaths.exposed() * selectivity)

    def sightings(self, moment: Moment) -> Sequence[Sighting]:
        return [Sighting(cpue) for cpue in moment.start.own.q * self._exploitable(moment)]

    def pressure(self, moment: Moment) -> Array:
        return moment.year.catch / self._exploitable(moment).sum()

    def index_weights(self, start: Start) -> Array:
        return start.own.weights

    def known_at_first(self, start: Start) -> Observation:
        cpue, weights = start.own.past_cpue, start.own.weights
        return {
            "index_history": cpue,
            "indices": cpue[-1],
            "index": weights @ cpue[-1],
            "index_weights": weights,
        }

    def news(self, moment: Moment, observed: Sequence[Numeric]) -> Observation:
        return {"indices": jnp.stack(list(map(jnp.asarray, observed)))}

    def record(self, moment: Moment) -> Record:
        year, own = moment.year, moment.start.own
        return {
            "depletion": year.biomass / own.stock.K,
            "biomass_ratio": year.biomass / own.base_biomass,
            "base_depletion": own.base_biomass / own.stock.K,
            "catch_by_area": self._by_area(moment, year.detail.killed),
            "recruits": year.detail.numbers[:, 0, 0],
        }


def indicators(data: Data, base: int, years: range) -> dict[str, Indicator]:
    """The statistics of the 2010 paper's Table 1. They start in the base year, so count past catches."""
    first, found = int(data.years[base]), dict[str, Indicator]()
    past = tuple(data.catch[base:].sum(1).tolist())
    spans = [span for span in SPANS if first + span - 1 <= years[-1]]
    found |= {f"C_ave_{span}": Mean("catch", first, first + span - 1, past) for span in spans}
    found |= {f"V_{span}": RelativeVariation("catch", first, first + span - 1, past) for span in spans}
    found |= {f"TAC_{year}": Final("tac", last=year) for year in years[:3]}
    found |= {
        f"B{year}_over_B{first}": Final("biomass_ratio", last=year)
        for year in (first + 9, first + HORIZON - 1)
        if year in years
    }
    found[f"B{first}_over_K"] = Final("base_depletion")
    found |= {f"B{year}_over_K": Final("depletion", last=year) for year in (years[0], years[-1])}
    return found | {
        "meanCatch": Mean("catch"),
        "variation": RelativeVariation("catch"),
        "finalDepletion": Final("depletion"),
    }


def horizon(data: Data, base_year: int | None, last_year: int | None) -> tuple[int, range]:
    """The base year's place in the data, and the projected years."""
    base_year, first = int(base_year or data.years[-1]), int(data.years[-1]) + 1
    last_year = last_year or base_year + HORIZON - 1
    if base_year not in data.years or not first <= last_year < first + MAX_YEARS:
        raise InputError(
            f"base_year must be a year of the data, and last_year from {first} to {first + MAX_YEARS - 1}."
        )
    return base_year - int(data.years[0]), range(first, last_year + 1)


def check_settings(settings: Future, data: Data, stochastic: bool) -> None:
    """Refuse any shared setting that would have no effect."""
    settings.main_index(data.areas[0], data.areas)
    leaves_areas_out = isinstance(settings.indices, list) and 0 < len(set(settings.indices)) < len(data.areas)
    if settings.index or leaves_areas_out:
        raise InputError(
            "In a spatial model a rule sees the CPUE of all the areas. Remove `index`, or the list of "
            "`indices`. To leave an area out, give it a weight of 0 in the rule."
        )
    if not stochastic and (settings.sigma_R or settings.recruitment_autocorrelation):
        raise InputError("With stochastic = false recruitment does not vary. Remove that, or its settings.")


def operating_model(
    estimates: Estimates,
    data: Data,
    *,
    tac: float | None = None,
    base_year: int | None = None,
    last_year: int | None = None,
    stochastic: bool = True,
    uncertain: Model | None = None,
    draws: int = 1000,
    **future: object,
) -> StockModel:
    """Conditioned on a `Fit` or a posterior. A procedure sets the TAC from the year after the data.

    Args:
        tac: In force in the last year of the data. By default, that year's catch.
        base_year: Statistics and biomass ratios start here. By default the last year of the data.
        last_year: By default the twentieth from the base year.
        stochastic: If false, there is no noise, and recruitment and selectivity go on as in the fit's last
            year.
        uncertain: The fitted model, to draw parameters from a `Fit`'s uncertainty in place of using its
            estimates.
        draws: How many draws of the parameters to use.
        future: The settings that every kind shares, such as `regime_shift` and `indices`. The manual's page
            on operating models lists them.
    """
    settings = Future.of(future)
    check_settings(settings, data, stochastic)
    references = ["Bmsy", "Umsy"] if has_estimate(estimates, "Umsy") else []
    is_uncertain = wants_uncertainty(estimates, uncertain, settings.parameter_uncertainty)
    values = parameter_draws(estimates, uncertain or model(data), references, draws, is_uncertain)
    base, years = horizon(data, base_year, last_year)

    given, past = data.recruiting, values["deviations"]
    sd = np.asarray(given.sd(values) if settings.sigma_R is None else settings.sigma_R) * stochastic  # type: ignore[arg-type]
    recruitment = Noise(sd, -given.bias_corrected * sd**2 / 2)
    if past.shape[1]:
        rho = float(given.rho) if given.rho else autocorrelation(past.T)
        recruitment = recruitment._replace(autocorrelation=rho, last=past[:, -1])
    indices = {
        area: PastIndex(cpue, Noise(float(sigma) * stochastic))
        for area, cpue, sigma in zip(data.areas, data.cpue.T, central(estimates, "cpue_sigma"), strict=True)
    }
    catch, unknown = data.catch.sum(1), len(data.years) - past.shape[1]
    return stock_model(
        SpatialStock(values, data, stochastic, base, unknown, tuple(indicators(data, base, years).items())),
        recruitment,
        indices,
        fitted_stock.History(int(data.years[0]), catch, catch[-1] if tac is None else tac),
        settings,
        years=len(years),
        usual_index=None,
        is_uncertain=len(values["K"]) > 1,
        lengths=lambda given: _lengths(given, values, data),
    )


def _lengths(given: LengthSettings, values: Mapping[str, np.ndarray], data: Data) -> CatchLengths:
    """From the median of the draws. Linf is the mean of the areas and sexes, weighted by their catches."""
    p = {name: jnp.asarray(np.median(draws, 0)) for name, draws in values.items()}
    past, edges = jax.device_get(quick_program(reconstruct)(p, data)), np.asarray(data.edges)
    shares = np.diff(past.below, prepend=0.0, append=1.0) * past.at_length[..., None, :]
    killed = past.numbers * past.at_age * past.F[..., None, None]
    Linf = float(np.average(past.Linf, weights=killed.sum((0, -1))))
    growth = FittedGrowth(
        Linf, float(p["kappa"]), float(p["t0"]), LengthKey((edges[1:] + edges[:-1]) / 2, shares)
    )
    return lengths_at_age(given, np.arange(killed.shape[-1]) + 0.5, killed, growth)
