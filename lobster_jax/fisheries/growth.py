"""Von Bertalanffy growth, and the age-length key that spreads each age over length classes."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf

from ..core.arrays import Array, Numeric

_MASS_WITHIN_3_SD = math.erf(3 / 2**0.5)
# erf(z / sqrt(2)) / z out to 3 SD, to rounding error, as a polynomial in 2 z^2 / 9 - 1, highest power first.
# On a CPU, XLA's own erf is a library call for each element.
_ERF = np.polynomial.chebyshev.cheb2poly(
    np.polynomial.chebyshev.chebinterpolate(
        np.vectorize(lambda t: math.erf(1.5 * (1 + t) ** 0.5) / (4.5 * (1 + t)) ** 0.5), 17
    )
)[::-1].tolist()


def von_bertalanffy(age: Array, Linf: Numeric, kappa: Numeric, t0: Numeric) -> jax.Array:
    """Mean length Linf (1 - exp(-kappa (age - t0))), and zero before t0."""
    return -jnp.expm1(-kappa * jnp.where(age > t0, age - t0, 0.0)) * Linf


def share_below(edges: Array, mean: jax.Array, cv: Numeric, least: Numeric) -> jax.Array:
    """The share of each age (rows) shorter than each edge (columns), for normal lengths with SD `cv * mean`.

    A mean under `least` is given that length's spread, since age 0 can have length 0.
    """
    return (1 + erf((edges[None] - mean[:, None]) / (2**0.5 * cv * jnp.maximum(mean, least))[:, None])) / 2


def age_length_key(mean: jax.Array, cv: Numeric, lengths: Array) -> jax.Array:
    """The share of each age (rows) in each class (columns), whose evenly spaced midpoints are `lengths`.

    The end classes take the tails, so each row sums to one.
    """
    below = share_below((lengths[1:] + lengths[:-1]) / 2, mean, cv, lengths[1] - lengths[0])
    return jnp.diff(below, axis=1, prepend=0.0, append=1.0)


def truncated_share_below(edges: Array, mean: jax.Array, cv: Numeric) -> jax.Array:
    """The share shorter than each edge (a new last axis), of normal lengths cut off at 3 SD.

    The corner at the cut is rounded from 2.9 to 3.1 SD, so that the likelihood has no kinks.
    """
    return _truncated_normal((edges - mean[..., None]) * (1 / (cv * jnp.maximum(mean, 1.0)))[..., None])


@jax.custom_jvp
def _truncated_normal(z: jax.Array) -> jax.Array:
    z = _round_cut_off(z)[0]
    t, series = z**2 * (2 / 9) - 1, jnp.zeros_like(z)
    for coefficient in _ERF:
        series = series * t + coefficient
    return jnp.where(abs(z) >= 3, 1.0 * (z > 0), 0.5 + z * series * (0.5 / _MASS_WITHIN_3_SD))


@_truncated_normal.defjvp
def _truncated_normal_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    """Differentiate with one array of slopes, where automatic differentiation would keep several."""
    z, slope = _round_cut_off(*primals)
    density = slope * jnp.exp(-(z**2) / 2) / ((2 * math.pi) ** 0.5 * _MASS_WITHIN_3_SD)
    return _truncated_normal(*primals), density * tangents[0]


def _round_cut_off(z: jax.Array) -> tuple[jax.Array, jax.Array]:
    room = jnp.where(abs(z) < 3.1, 3.1 - abs(z), 0.0)
    return jnp.where(room < 0.2, jnp.sign(z) * (3 - room**2 / 0.4), z), jnp.where(room < 0.2, room / 0.2, 1.0)


def class_means(below: jax.Array, values: jax.Array) -> jax.Array:
    """The mean of `values` (..., classes, columns) for each age, from its shares `below` (..., ages, edges).

    It sums by parts, so the shares in each class are never formed.
    """
    return values[..., -1:, :] - below @ jnp.diff(values, axis=-2)
