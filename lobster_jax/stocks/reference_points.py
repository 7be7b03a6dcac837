"""MSY and F at a share of unfished spawning, from a population's equilibrium. Both can be differentiated."""

import jax
import jax.numpy as jnp

from ..core.arrays import Numeric
from ..core.roots import find_increasing_root
from ..fisheries.reference_points import best_rate
from .age_structured import AgeStructured
from .population import Population

AT_THE_LIMIT = 0.99  # A best pressure above this share of the highest that was tried is no maximum.


def pressure_at_msy(population: Population, highest: float, scale: Numeric) -> jax.Array:
    """Find the pressure, up to `highest`, with the greatest equilibrium catch.

    `scale` is a mass of the stock's own order, such as its unfished biomass. If the catch is still rising at
    `highest`, the result is just under that, and the caller must say so: see `AT_THE_LIMIT`.
    """

    def relative_catch(pressure: jax.Array, given: tuple[Population, Numeric]) -> jax.Array:
        population, scale = given
        return jnp.asarray(population.equilibrium(pressure).catch / scale)

    return best_rate(relative_catch, highest, (population, scale))


def pressure_at_spr(population: AgeStructured, share: float) -> jax.Array:
    """Find the pressure that leaves this share of the unfished spawning biomass per recruit, such as F40%."""

    def shortfall(ln_pressure: jax.Array, given: tuple[AgeStructured, Numeric]) -> jax.Array:
        population, wanted = given
        return jnp.log(wanted / population.per_recruit(jnp.exp(ln_pressure)).biomass)

    unfished = population.without_held_fleets().per_recruit(0.0).biomass
    return jnp.exp(find_increasing_root(shortfall, -1.0, (population, share * unfished)))
