"""Process error: ln(B[t+1]/K) is normal about ln((B[t] + P(B[t]) - C[t])/K), with SD `sigma_process`."""

import jax
import jax.numpy as jnp

from ...core.arrays import Array, Values, Vector
from ...fisheries.limits import smooth_floor
from .data import Data
from .population import FLOOR, Trajectory, after_fishing, first_biomass


def path_of(p: Values, data: Data, ln_depletion: Vector) -> Trajectory:
    """There is a state for the year after the last catch only if an index sees it."""
    states = p["K"] * jnp.exp(ln_depletion)
    biomass = states[: len(data.years)]
    expected, crash = smooth_floor(after_fishing(p, biomass, data.catch), FLOOR * jnp.mean(data.catch))
    return Trajectory(biomass, states[-1] if data.sees_next_year else expected[-1], crash)


def expected_states(p: Values, data: Data, ln_depletion: Vector) -> jax.Array:
    """Of each, given the one before. The first varies about the first biomass."""
    later = _next_state(p, data, ln_depletion[:-1], data.catch[: len(ln_depletion) - 1])
    return jnp.append(jnp.log(first_biomass(p) / p["K"]), later)


def _next_state(p: Values, data: Data, ln_depletion: Array, catch: Array) -> jax.Array:
    following = after_fishing(p, p["K"] * jnp.exp(ln_depletion), catch)
    return jnp.log(smooth_floor(following, FLOOR * jnp.mean(data.catch))[0] / p["K"])
