"""Numbers at age under Pope's catch equation: the catch is a pulse at mid-year. Age is the last axis."""

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import Array, Numeric
from .limits import smooth_ceiling

MAX_HARVESTED = 0.9  # A smooth cap takes over when more than this share of an age is caught in a year.
SLACK = 0.05  # The cap allows at most this much more.


def harvest(
    numbers: jax.Array, catch: Numeric, selectivity: jax.Array, catch_weight: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the share of each age that a catch in mass removes, and the harvest rate before the cap.

    `selectivity` peaks at one. `catch_weight` is the mass caught, for each fish alive at the start of the
    year, at a rate of one: it includes selectivity and half a year's survival.
    """
    wanted = catch / jnp.sum(numbers * catch_weight)
    return selectivity * smooth_ceiling(wanted, MAX_HARVESTED, SLACK)[0], jnp.asarray(wanted)


def harvest_penalty(wanted: jax.Array) -> jax.Array:
    return smooth_ceiling(wanted, MAX_HARVESTED, SLACK)[1]


def aged(survivors: jax.Array) -> jax.Array:
    """Move the survivors up one age, with a plus group, and leave age 0 empty."""
    ages = np.arange(survivors.shape[-1])
    moved = jax.lax.pad(survivors, 0.0, [(0, 0, 0)] * (survivors.ndim - 1) + [(1, -1, 0)])
    return moved + jnp.where(ages == ages[-1], survivors, 0.0)


def per_recruit(harvested: Array, M: Numeric) -> jax.Array:
    """Equilibrium numbers at age for one recruit, when these shares are taken every year."""
    ages, log_survival = harvested.shape[-1], jnp.log1p(-harvested) - M
    plus_group = np.arange(ages) == ages - 1
    return jnp.exp(log_survival @ np.triu(np.ones((ages, ages)), 1)) / (
        1 - plus_group * jnp.exp(log_survival)
    )
