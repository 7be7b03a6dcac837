"""Length and weight at age, and the key that spreads each age over length classes."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import erf


def von_bertalanffy(age: Any, Linf: Any, kappa: Any, t0: Any) -> jax.Array:
    """Mean length Linf (1 - exp(-kappa (age - t0))), and zero before t0."""
    return Linf * -jnp.expm1(-kappa * jnp.where(age > t0, age - t0, 0.0))


def share_below(edges: Any, mean: jax.Array, cv: Any, least: Any) -> jax.Array:
    """The share of each age (rows) shorter than each edge (columns), for normal lengths with SD `cv * mean`.

    A mean under `least` is given that length's spread, since age 0 can have length 0.
    """
    return (1 + erf((edges[None] - mean[:, None]) / (2**0.5 * cv * jnp.maximum(mean, least))[:, None])) / 2


def age_length_key(mean: jax.Array, cv: Any, lengths: Any) -> jax.Array:
    """The share of each age (rows) in each class (columns), whose evenly spaced midpoints are `lengths`.

    The end classes take the tails, so each row sums to one.
    """
    below = share_below((lengths[1:] + lengths[:-1]) / 2, mean, cv, lengths[1] - lengths[0])
    return jnp.diff(below, axis=1, prepend=0.0, append=1.0)


def truncated_key(mean: jax.Array, cv: Any, edges: Any) -> jax.Array:
    """Shares by class (a new last axis) of normal lengths cut off at 3 SD. `edges` lie between the classes.

    The corner at the cut is rounded from 2.9 to 3.1 SD, so that the likelihood has no kinks.
    """
    z = (edges - mean[..., None]) / (cv * jnp.maximum(mean, 1.0))[..., None]
    size = jnp.minimum(abs(z), 3.1)
    z = jnp.where(size > 2.9, jnp.sign(z) * (3 - (3.1 - size) ** 2 / 0.4), z)
    return jnp.diff(erf(z / 2**0.5) / (2 * math.erf(3 / 2**0.5)), prepend=-0.5, append=0.5)
