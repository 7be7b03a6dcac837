"""The dynamics of the spatial model. Numbers are by (area, sex, age), and (12) is the 2012 paper's equation.

Lengths are summed over before the year loop, so they never enter its state.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, ByAreaSexAndAge, ByYear, ByYearAndArea, Values
from ...fisheries.cohorts import MAX_HARVESTED, SLACK, aged, per_recruit
from ...fisheries.growth import class_means, truncated_share_below, von_bertalanffy
from ...fisheries.limits import smooth_ceiling
from ...fisheries.recruitment import beverton_holt
from ...fisheries.reference_points import SustainableYield
from ...stocks.age_structured import AgeStructured, Biology
from ...stocks.catch_equations import Fleets, Pope
from ...stocks.recruitment import BevertonHolt, Recruitment
from ...stocks.reference_points import pressure_at_msy
from .data import Data

FREE_F = 0.75  # F is exact up to here, and then approaches 0.8.
RECENT = 5  # Years of F, before the last, that set how fishing is split between the areas from then on.
MALE = np.array([[1.0, 0.0]])


class Stock(NamedTuple):
    M: jax.Array
    h: jax.Array
    K: jax.Array
    R0: jax.Array
    spawning: ByAreaSexAndAge  # (8): spawning mass for each lobster.
    catch_weight: ByAreaSexAndAge  # Mid-year mass, times half a year's survival.

    def recruits(self, numbers: jax.Array) -> jax.Array:
        return self.R0 * beverton_holt(jnp.sum(numbers * self.spawning) / self.K, self.h)

    def exploitable(self, numbers: jax.Array, selectivity: jax.Array) -> jax.Array:
        """(18): by area."""
        return jnp.sum(numbers * selectivity * self.catch_weight, (-2, -1))

    def step(
        self, numbers: jax.Array, wanted: jax.Array, selectivity: jax.Array, multipliers: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Next year's numbers and the shares caught, given the F `wanted` and recruitment `multipliers`."""
        harvested = smooth_ceiling(capped(wanted)[:, None, None] * selectivity, MAX_HARVESTED, SLACK)[0]
        older = aged(numbers * jnp.exp(-self.M) * (1 - harvested))
        return with_recruits(older, self.recruits(older) * multipliers), harvested


def capped(F: jax.Array) -> jax.Array:
    return smooth_ceiling(F, FREE_F, SLACK)[0]


def with_recruits(numbers: jax.Array, recruits: jax.Array) -> jax.Array:
    """Each sex gets all of an area's recruits, as in (1) and (2)."""
    return jnp.where(np.arange(numbers.shape[-1]) == 0, recruits[:, None, None], numbers)


class History(NamedTuple):
    """Years come first. `multipliers` (recruitment times share) and `following` go a year further."""

    stock: Stock
    Linf: jax.Array
    below: jax.Array  # The share of each age shorter than each edge between classes.
    at_length: jax.Array
    at_age: jax.Array
    multipliers: ByYearAndArea
    shares: ByYearAndArea
    unfished: ByAreaSexAndAge
    numbers: jax.Array
    exploitable: ByYearAndArea
    F: ByYearAndArea
    following: ByAreaSexAndAge
    penalty: ByYear

    def recent_split(self) -> jax.Array:
        """F by area, to which future F is in proportion."""
        return self.F[-RECENT - 1 : -1].mean(0) + 1e-12


def asymptotic_length(p: Values) -> jax.Array:
    return 75 + (p["g75"] + p["dg_male"] * MALE + p["dg_area"][:, None]) / p["kappa"] + p["Linf_change"]


def selectivities(
    p: Values, deviations: jax.Array, below: jax.Array, data: Data
) -> tuple[jax.Array, jax.Array]:
    """At length and at age for each row of `deviations`, with the females' catchability in it."""
    scaling = (MALE + (1 - MALE) * p["female_catchability"][:, None])[..., None]
    at_length = jax.vmap(lambda row: scaling * data.gear.form.curve(p, row, data.gear))(deviations)
    return at_length, jnp.moveaxis(class_means(below, jnp.moveaxis(at_length, 0, -1)), -1, 0)


def reconstruct(p: Values, data: Data) -> History:
    growth, ages = data.growth, np.arange(data.growth.plus_age + 1.0)
    Linf = asymptotic_length(p)
    start, middle = (
        Linf[None, :, :, None]
        * von_bertalanffy(np.stack([ages, ages + 0.5]), 1.0, p["kappa"], p["t0"])[:, None, None]
    )
    below = truncated_share_below(data.edges[None, None, None, 1:-1], start, p["length_cv"])
    mass, middle_mass = growth.weight_a * jnp.maximum(jnp.stack([start, middle]), 1e-3) ** growth.weight_b
    spawning = mass * ((1 - MALE)[..., None] * (ages >= growth.mature_age))

    none = jnp.zeros((1, len(data.areas), 2, len(data.gear.form.kinds)))
    deviations = (
        jnp.concatenate([none, p["selectivity_deviations"]]) if "selectivity_deviations" in p else none
    )
    at_length, at_age = (
        jnp.tensordot(data.gear.period, x, 1) if len(x) > 1 else jnp.repeat(x, len(data.years), 0)
        for x in selectivities(p, deviations, below, data)
    )

    base, shares, multipliers = _recruitment(p, data)
    unfished = base[:, None, None] * jnp.broadcast_to(per_recruit(0 * ages, p["M"]), spawning.shape)
    R0 = p["K"] / jnp.sum(unfished * spawning)
    stock = Stock(p["M"], p["h"], p["K"], R0, spawning, middle_mass * jnp.exp(-p["M"] / 2))

    def year(
        numbers: jax.Array, inputs: tuple[jax.Array, jax.Array, jax.Array]
    ) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        catch, selectivity, next_multipliers = inputs
        exploitable = stock.exploitable(numbers, selectivity)
        return stock.step(numbers, catch / exploitable, selectivity, next_multipliers)[0], (
            numbers,
            exploitable,
        )

    first = with_recruits(R0 * unfished, R0 * multipliers[0])
    following, years = jax.lax.scan(year, first, (jnp.asarray(data.catch), at_age, multipliers[1:]))
    numbers, exploitable = years
    wanted = data.catch / exploitable
    # Not `max`, whose derivative is NaN if XLA recomputes its argument with other rounding.
    by_area = at_age.reshape(*wanted.shape, -1)[: None if len(deviations) > 1 else 1]
    peak = capped(wanted) * jnp.take_along_axis(by_area, by_area.argmax(-1)[..., None], -1)[..., 0]
    cost = jnp.sum(
        smooth_ceiling(wanted, FREE_F, SLACK)[1] + smooth_ceiling(peak, MAX_HARVESTED, SLACK)[1], 1
    )
    return History(
        stock,
        Linf,
        below,
        at_length,
        at_age,
        multipliers,
        shares,
        R0 * unfished,
        numbers,
        exploitable,
        capped(wanted),
        following,
        cost,
    )


def population_of(stock: Stock, selectivity: Array, split: Array, shares: Array) -> AgeStructured:
    """The shared population. By area, F is the pressure times `split`, and recruits enter in `shares`."""
    return AgeStructured(
        Biology(stock.M, stock.spawning),
        Fleets(selectivity, stock.catch_weight * jnp.exp(stock.M / 2)),
        Recruitment(BevertonHolt.by_steepness(stock.R0, stock.K, stock.h), lag=0, shares=shares),
        Pope(split[:, None, None], highest=FREE_F, highest_at_age=MAX_HARVESTED),
        group_axes=2,
    )


def maximum_sustainable_yield(history: History) -> tuple[SustainableYield, jax.Array]:
    """With the base shares of recruits and the last selectivity.

    Its rate is catch over exploitable biomass. Also return the share that it takes of the most fished age.
    """
    stock, selectivity, split = history.stock, history.at_age[-1], history.recent_split()
    split /= jax.lax.stop_gradient(jnp.max(split[:, None, None] * selectivity))
    population = population_of(stock, selectivity, split, history.unfished[..., 0] / stock.R0)
    population = replace(population, equation=Pope(split[:, None, None]))  # The search keeps under the cap.
    peak_rate = pressure_at_msy(population, MAX_HARVESTED, stock.K)
    year = population.equilibrium(peak_rate)
    exploitable = stock.exploitable(year.detail.numbers, selectivity).sum()
    return SustainableYield(year.catch, year.biomass, year.catch / exploitable), peak_rate


class _Recruits(NamedTuple):
    base_shares: jax.Array  # By area.
    shares: ByYearAndArea  # (29)
    multipliers: ByYearAndArea  # Those shares times the year's recruitment multiplier.


def _recruitment(p: Values, data: Data) -> _Recruits:
    given, years = data.recruiting, len(data.years) + 1
    logs = jnp.concatenate(
        [jnp.zeros(1), p["deviations"] + given.offset(p), jnp.full(years - 1 - given.estimated, given.later)]
    )
    base = shares = jax.nn.softmax(p["ln_share"])
    if given.split:
        estimated = split_shares(p, p["split_deviations"], logs[: given.split], data)
        later = base + given.mean_split * (estimated.mean(0) - base)
        shares = jnp.concatenate([estimated, jnp.tile(later, (years - given.split, 1))])
    shares = jnp.broadcast_to(shares, (years, len(base)))
    return _Recruits(base, shares, shares * jnp.exp(logs)[:, None])


def split_shares(p: Values, deviations: ByYearAndArea, ln_multipliers: ByYear, data: Data) -> ByYearAndArea:
    """(29). Random deviations shrink as the year class grows, so that a strong one is spread more evenly.

    Otherwise an area's surplus over a few years could be put in any one of them, and each would be a mode.
    """
    if data.recruiting.random:
        deviations = deviations * jnp.exp(-ln_multipliers / 2)[:, None]
    return jax.nn.softmax(p["ln_share"][None] + deviations)
