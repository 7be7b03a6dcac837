"""The dynamics of the catch-at-length model. Numbers like (B4) are the paper's equations."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import ByAge, ByYear, ByYearAndAge, Numeric, Values
from ...fisheries.cohorts import MAX_HARVESTED, aged, harvest, harvest_penalty, per_recruit
from ...fisheries.growth import age_length_key, share_below, von_bertalanffy
from ...fisheries.recruitment import beverton_holt
from ...fisheries.reference_points import SustainableYield, replacement_catch
from ...stocks.age_structured import AgeStructured, Biology
from ...stocks.catch_equations import Fleets, Pope
from ...stocks.recruitment import TINY, BevertonHolt, Recruitment
from ...stocks.reference_points import pressure_at_msy
from .data import BASES, FISHERY, Data


class Selection(NamedTuple):
    """A gear's selectivity, with a row for each time block."""

    at_length: jax.Array
    at_age: jax.Array  # (B7)
    weight: jax.Array  # (B26): selected mid-year weight at age, of the lengths that count.


class Fishing(NamedTuple):
    """The fishery as `cohorts.harvest` takes it."""

    selectivity: ByAge
    catch_weight: ByAge


class Stock(NamedTuple):
    """What one year's step needs. `K` and `R0` are those of the stock-recruit curve."""

    M: jax.Array
    h: jax.Array
    K: jax.Array
    R0: jax.Array
    offset: jax.Array  # Added to each log deviation.
    spawning: ByAge  # Spawning biomass per fish alive at the start of the year (B5).

    def recruits(self, spawning_biomass: Numeric, deviation: Numeric) -> jax.Array:
        """(B4)"""
        return self.R0 * beverton_holt(spawning_biomass / self.K, self.h) * jnp.exp(deviation + self.offset)

    def step(
        self, numbers: jax.Array, catch: Numeric, fishing: Fishing, deviation: Numeric
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """(B1) to (B3), (B6): next year's numbers, the share of each age caught, and the rate wanted."""
        harvested, wanted = harvest(numbers, catch, *fishing)
        older = aged(numbers * jnp.exp(-self.M) * (1 - harvested))
        newborn = np.arange(len(older)) == 0
        return older + newborn * self.recruits(jnp.sum(older * self.spawning), deviation), harvested, wanted


class _Year(NamedTuple):
    numbers: ByAge
    harvested: ByAge
    wanted: jax.Array  # The harvest rate that the catch needs, before the cap.


class History(NamedTuple):
    """The stock over the years of the data. `following` is the year after, with no recruitment deviation."""

    stock: Stock
    key: jax.Array  # Mid-year, by age and length.
    selections: dict[str, Selection]
    fishing: Fishing  # By year.
    numbers: ByYearAndAge
    harvested: ByYearAndAge
    following: ByAge
    penalty: ByYear

    def present(self, time: Numeric) -> jax.Array:
        """Numbers by year and age when this share of the year has passed (B10)."""
        return self.numbers * jnp.exp(-self.stock.M * time) * (1 - self.harvested * time)


def reconstruct(p: Values, data: Data) -> History:
    life, lengths, ages = data.life, data.lengths, np.arange(data.life.plus_age + 1.0)
    start, middle = von_bertalanffy(np.stack([ages, ages + 0.5]), p["Linf"], p["kappa"], p["t0"])
    key = age_length_key(middle, p["length_cv"], lengths)
    width = lengths[1] - lengths[0]
    edge = jnp.min(jnp.where(lengths >= life.mature_from, lengths, jnp.inf), keepdims=True) - width / 2
    maturity = 1 - share_below(edge, start, p["length_cv"], width)[:, 0]
    weight = jnp.where(start > 0, life.weight_a * jnp.where(start > 0, start, 1.0) ** life.weight_b, 0.0)
    if life.mean_weights:
        at_length = life.weight_a * lengths**life.weight_b
        weight = age_length_key(start, p["length_cv"], lengths) @ at_length
    spawning = maturity * (ages > 0) * weight * jnp.exp(-p["M"] * life.spawning_time)
    selections = {name: _selection(name, p, data, key) for name in data.gears}

    half_variance = p["sigma_R"] ** 2 / 2
    K = p["K"] * jnp.where(data.basis == BASES.index("median-start"), jnp.exp(half_variance), 1.0)
    offset = jnp.where(data.basis == BASES.index("median"), 0.0, -half_variance)
    fishery, block = selections[FISHERY], data.gears[FISHERY].block
    unfished, first = per_recruit(np.array([[0.0], [1.0]]) * p["initial_F"] * fishery.at_age[:1], p["M"])
    stock = Stock(p["M"], p["h"], K, K / (unfished @ spawning), offset, spawning)
    first *= p["initial_depletion"] * p["K"] / (first @ spawning)  # (B12) to (B16)

    def year(numbers: ByAge, inputs: tuple[jax.Array, Fishing, jax.Array]) -> tuple[ByAge, _Year]:
        following, harvested, wanted = stock.step(numbers, *inputs)
        return following, _Year(numbers, harvested, wanted)

    peak = fishery.at_age.max(1, keepdims=True)
    fishing = Fishing(block @ (fishery.at_age / peak), block @ (fishery.weight / peak * jnp.exp(-p["M"] / 2)))
    following, years = jax.lax.scan(
        year, first, (jnp.asarray(data.catch), fishing, jnp.append(p["deviations"], 0.0))
    )
    return History(
        stock,
        key,
        selections,
        fishing,
        years.numbers,
        years.harvested,
        following,
        harvest_penalty(years.wanted),
    )


def _selection(name: str, p: Values, data: Data, key: jax.Array) -> Selection:
    curve, lengths = data.gears[name].curve, data.lengths
    at_length = jnp.ones((1, len(lengths)))
    if curve is not None:
        at_length = curve(jnp.exp(p[f"{name}_ln_selectivity"]), p[f"{name}_dome"])
    weight = data.life.weight_a * lengths**data.life.weight_b
    counted = data.indices[name].counted if name in data.indices else 1.0
    selected_weight = (at_length * (weight * counted)[None]) @ key.T
    if name == FISHERY and data.selects_by_mass:
        return Selection(at_length, selected_weight / (key @ weight)[None], selected_weight)  # (B25)
    return Selection(at_length, at_length @ key.T, selected_weight)


def population_of(history: History, data: Data, row: int = -1) -> AgeStructured:
    """The shared population, with the selectivity of the year in `row`. A pressure is a harvest rate."""
    stock, time = history.stock, data.life.spawning_time
    selectivity, catch_weight = (table[row] for table in history.fishing)
    return AgeStructured(
        Biology(stock.M, stock.spawning * jnp.exp(stock.M * time), M_before=time),
        Fleets(selectivity, catch_weight * jnp.exp(stock.M / 2) / (selectivity + TINY)),
        Recruitment(BevertonHolt.by_steepness(stock.R0, stock.K, stock.h), lag=0),
        Pope(highest=MAX_HARVESTED),
    )


def maximum_sustainable_yield(history: History, data: Data) -> SustainableYield:
    """On the stock-recruit curve, with the last selectivity."""
    population = replace(population_of(history, data), equation=Pope())  # The search keeps under the cap.
    rate = pressure_at_msy(population, MAX_HARVESTED, history.stock.K)
    year = population.equilibrium(rate)
    return SustainableYield(year.catch, year.biomass, rate)


def replacement_yield(history: History, data: Data) -> jax.Array:
    """The constant future catch that restores the last year's spawning biomass, with no deviations."""

    def change(catch: jax.Array, arguments: tuple[Stock, ByAge, jax.Array, Fishing]) -> jax.Array:
        stock, numbers, target, fishing = arguments

        def year(numbers: jax.Array, _: None) -> tuple[jax.Array, None]:
            return stock.step(numbers, catch, fishing, 0.0)[0], None

        return jax.lax.scan(year, numbers, length=data.replacement_years - 1)[0] @ stock.spawning - target

    target = history.numbers[-1] @ history.stock.spawning
    arguments = (history.stock, history.following, target, Fishing(*(table[-1] for table in history.fishing)))
    return replacement_catch(change, history.stock.M * target / 2, arguments)
