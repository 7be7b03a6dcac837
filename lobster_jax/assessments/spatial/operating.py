"""The spatial model as the simulated truth of an MSE, after Johnston and Butterworth (2010, 2013)."""

from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Count, Numeric, Values
from ...core.errors import InputError
from ...core.limits import MAX_YEARS
from ...engine.model.model import Model
from ...engine.results.fit import Fit
from ...engine.sampling.posterior import Estimates
from ...mse.families.slope import index_weights
from ...mse.indicators import Final, Indicator, Mean, RelativeVariation
from ...mse.loop import Observation, Record
from ..conditioning import draws_of, has_estimate, normal_draws
from .data import Data
from .estimation import cpue_fit, model
from .population import History, Stock, reconstruct, selectivities, split_shares, with_recruits

HORIZON = 20  # Years from the base year that the statistics cover,
SPANS = (7, 10, HORIZON)  # and the spans of their means.


class _State(NamedTuple):
    """The arrays after `split` are by projected year; `selectivity` runs a year further."""

    numbers: jax.Array
    year: Count | int
    stock: Stock
    base_biomass: jax.Array
    q: jax.Array
    weights: jax.Array
    split: jax.Array
    selectivity: jax.Array
    multipliers: jax.Array
    errors: jax.Array
    references: jax.Array | None  # Bmsy and Umsy, which the first release's results do not have.


def autocorrelation(series: jax.Array) -> jax.Array:
    """sum(e[y+1] e[y]) / sum(e[y]^2) down the first axis, kept inside (-1, 1); zero for a series of zeros."""
    squares = jnp.sum(series[:-1] ** 2, 0)
    return jnp.clip(jnp.sum(series[1:] * series[:-1], 0) / jnp.where(squares > 0, squares, 1.0), -0.99, 0.99)


def continue_ar1(key: jax.Array, series: jax.Array, sigma: Numeric, count: int) -> jax.Array:
    """`count` more values of an AR(1) series with mean zero, SD `sigma` and the correlation it shows."""
    rho = autocorrelation(series)

    def step(previous: jax.Array, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = rho * previous + jnp.sqrt(1 - rho**2) * sigma * noise
        return value, value

    return jax.lax.scan(step, series[-1], jax.random.normal(key, (count, *series.shape[1:])))[1]


class OperatingModel(eqx.Module):
    """Made by `operating_model`. Replicate i uses parameter draw i, cycling when they run out."""

    draws: dict[str, np.ndarray]
    data: Data
    tac: float
    stochastic: bool = eqx.field(static=True)
    base: int = eqx.field(static=True)  # The base year's place in the data.
    years: range = eqx.field(static=True)

    @property
    def indicators(self) -> Mapping[str, Indicator]:
        return indicators(self.data, self.base, self.years)

    def init(self, key: jax.Array, replicate: jax.Array) -> tuple[_State, Observation]:
        data, count = self.data, len(self.years)
        p = {
            name: jnp.asarray(draws)[replicate % len(draws) if len(draws) > 1 else 0]
            for name, draws in self.draws.items()
        }
        history, keys = reconstruct(p, data), jax.random.split(key, 4)
        _, ln_q, sigma = cpue_fit(p, history, data)
        stock, q = history.stock, jnp.exp(ln_q)
        multipliers = self._multipliers(p, history, keys[0], keys[1])

        # Each young cohort is scaled by its simulated multiplier and share over those that the fit used.
        born = np.maximum(len(data.years) - np.arange(data.growth.plus_age + 1), 0)
        scaling = jnp.where(
            np.arange(len(born))[:, None] < data.growth.plus_age,
            multipliers[born] / history.multipliers[born],
            1.0,
        )
        numbers = history.following * scaling.T[:, None]
        numbers = with_recruits(numbers, stock.recruits(numbers) * multipliers[len(data.years)])

        errors = jnp.exp(
            self.stochastic * sigma[None] * jax.random.normal(keys[2], (len(data.years) + count, len(q)))
        )
        unreported = jnp.cumsum(~jnp.isnan(data.cpue[::-1]), 0)[::-1] == 0
        cpue = jnp.where(unreported, q[None] * history.exploitable * errors[: len(data.years)], data.cpue)
        weights = index_weights(q, history.exploitable[data.status])
        state = _State(
            numbers,
            0,
            stock,
            jnp.sum(history.numbers[self.base] * stock.spawning),
            q,
            weights,
            history.recent_split(),
            self._selectivity(p, history, keys[3]),
            multipliers[len(data.years) + 1 :],
            errors[len(data.years) :],
            jnp.stack([p["Bmsy"], p["Umsy"]]) if "Umsy" in p else None,
        )
        known = {
            "index_history": cpue,
            "catch_history": data.catch.sum(1),
            "history_ends": data.years[-1],
            "index_weights": weights,
        }
        return state, known | self._observation(state, cpue[-1], data.catch[-1].sum(), self.tac)

    def _multipliers(
        self, p: Values, history: History, for_total: jax.Array, for_split: jax.Array
    ) -> jax.Array:
        """Recruitment multiplier times share, by area, from the data's first year to past the projection."""
        given, count = self.data.recruiting, len(self.years)
        total = len(history.multipliers) + count
        if not self.stochastic:
            return jnp.pad(history.multipliers, ((0, count), (0, 0)), "edge")
        deviations = jnp.append(
            p["deviations"],
            continue_ar1(for_total, p["deviations"], given.sd(p), total - 1 - given.estimated),
        )
        logs = jnp.append(0.0, deviations + given.offset(p))
        shares = jnp.pad(history.shares, ((0, count), (0, 0)), "edge")
        if given.split:
            past = p["split_deviations"]
            sd = p["split_sigma"] if given.random else jnp.sqrt(jnp.mean(past**2, 0))
            future = continue_ar1(for_split, past, sd, total - given.split)
            shares = split_shares(p, jnp.concatenate([past, future]), logs, self.data)
        return shares * jnp.exp(logs)[:, None]

    def _selectivity(self, p: Values, history: History, key: jax.Array) -> jax.Array:
        count = len(self.years) + 1
        if not self.stochastic or "selectivity_deviations" not in p or len(p["selectivity_deviations"]) < 2:
            return jnp.broadcast_to(history.at_age[-1], (count, *history.at_age.shape[1:]))
        past = p["selectivity_deviations"]
        mean = past.mean(0, keepdims=True)
        future = continue_ar1(key, past - mean, past.std(0, ddof=1), self.data.gear.gap + count)[-count:]
        return selectivities(p, mean + future, history.below, self.data)[1]

    def step(self, state: _State, tac: jax.Array, key: jax.Array) -> tuple[_State, Observation, Record]:
        numbers, stock, selectivity = state.numbers, state.stock, state.selectivity[state.year]
        exploitable = stock.exploitable(numbers, selectivity)
        wanted = tac * state.split / (state.split @ exploitable)  # F in proportion to the recent F.
        following, harvested = stock.step(numbers, wanted, selectivity, state.multipliers[state.year])
        catch, biomass = stock.exploitable(numbers, harvested), jnp.sum(numbers * stock.spawning)
        cpue = state.q * exploitable * state.errors[state.year]
        record = {
            "biomass": biomass,
            "depletion": biomass / stock.K,
            "biomass_ratio": biomass / state.base_biomass,
            "base_depletion": state.base_biomass / stock.K,
            "catch": catch.sum(),
            "catch_by_area": catch,
            "recruits": numbers[:, 0, 0],
            "index": state.weights @ cpue,
        }
        if state.references is not None:
            Bmsy, Umsy = state.references
            record["green"] = (biomass >= Bmsy) & (catch.sum() <= Umsy * exploitable.sum())
        state = state._replace(numbers=following, year=state.year + 1)
        return state, self._observation(state, cpue, catch.sum(), tac), record

    def _observation(self, state: _State, cpue: jax.Array, catch: Numeric, tac: Numeric) -> Observation:
        true = state.q * state.stock.exploitable(state.numbers, state.selectivity[state.year])
        return {
            "indices": cpue,
            "index": state.weights @ cpue,
            "true_index": state.weights @ true,
            "catch": catch,
            "tac": tac,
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
) -> OperatingModel:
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
    """
    if draws < 1 or (tac or 0) < 0 or (uncertain and not isinstance(estimates, Fit)):
        raise InputError(
            "An operating model needs draws of 1 or more and a tac of 0 or more; and `uncertain` needs a Fit."
        )
    references = ["Bmsy", "Umsy"] if has_estimate(estimates, "Umsy") else []
    if uncertain and isinstance(estimates, Fit):
        values = normal_draws(estimates, uncertain, draws, references)
    else:
        values = draws_of(estimates, [*model(data).parameters, *references], draws)
    last = float(data.catch[-1].sum() if tac is None else tac)
    return OperatingModel(values, data, last, stochastic, *horizon(data, base_year, last_year))
