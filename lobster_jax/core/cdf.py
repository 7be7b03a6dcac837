"""Gamma and beta distribution functions that can be differentiated any number of times, in any argument.

Each integrates its smaller tail by a fixed double-exponential rule, on a scale where the density is
log-concave. There is no loop, so every derivative is that of a plain sum.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logit
from jax.typing import ArrayLike

_STEP = 1 / 8
_ABSCISSAE = np.arange(-3.625, 4.5, _STEP)
_DISTANCES = np.exp(_ABSCISSAE - np.exp(-_ABSCISSAE))
_WEIGHTS = _STEP * _DISTANCES * (1 + np.exp(-_ABSCISSAE))
_FARTHEST = 30.0  # On the log scale. A gamma's upper tail is nothing by here, and would soon overflow.


def gamma_cdf(x: ArrayLike, shape: ArrayLike, scale: ArrayLike = 1.0) -> jax.Array:
    """The chance that a gamma variable, of mean `shape * scale`, is at most `x`; TMB's `pgamma`."""
    x, shape, scale = (jnp.asarray(value, float) for value in (x, shape, scale))
    inside = (x > 0) & (x < np.inf)
    scaled = jnp.where(inside, x, 1.0) / scale
    is_low = scaled < jnp.maximum(shape, 1.0)
    steepness = abs(shape - scaled) + jnp.sqrt(scaled)

    def log_density(distance: jax.Array) -> jax.Array:
        ln_x = jnp.log(scaled) + jnp.where(is_low, -distance, jnp.minimum(distance, _FARTHEST))
        return shape * ln_x - jnp.exp(ln_x) - gammaln(shape)

    tail = _integral(log_density, jnp.where(is_low, jnp.minimum(steepness, shape), steepness))
    return _completed(jnp.where(is_low, tail, 1 - tail), x, inside, (shape > 0) & (scale > 0))


def beta_cdf(x: ArrayLike, a: ArrayLike, b: ArrayLike) -> jax.Array:
    """The chance that a beta variable, of mean `a / (a + b)`, is at most `x`; TMB's `pbeta`."""
    x, a, b = (jnp.asarray(value, float) for value in (x, a, b))
    inside = (x > 0) & (x < 1)
    share = jnp.where(inside, x, 0.5)
    is_low = share < (a + 1) / (a + b + 2)
    steepness = abs(a - (a + b) * share) + jnp.sqrt((a + b) * share * (1 - share))

    def log_density(distance: jax.Array) -> jax.Array:
        odds = logit(share) + jnp.where(is_low, -distance, distance)
        constant = gammaln(a + b) - gammaln(a) - gammaln(b)
        return constant - a * jax.nn.softplus(-odds) - b * jax.nn.softplus(odds)

    tail = _integral(log_density, jnp.minimum(steepness, jnp.where(is_low, a, b)))
    return _completed(jnp.where(is_low, tail, 1 - tail), x, inside, (a > 0) & (b > 0))


def _integral(log_density: Callable[[jax.Array], jax.Array], rate: jax.Array) -> jax.Array:
    """From zero to infinity, of a density that falls away at about this `rate`."""
    length = jax.lax.stop_gradient(1 / rate)
    distances, weights = (nodes.reshape(-1, *[1] * rate.ndim) * length for nodes in (_DISTANCES, _WEIGHTS))
    return jnp.sum(weights * jnp.exp(log_density(distances)), 0)


def _completed(chance: jax.Array, x: jax.Array, inside: jax.Array, is_defined: jax.Array) -> jax.Array:
    return jnp.where(is_defined & ~jnp.isnan(x), jnp.where(inside, chance, x > 0), jnp.nan)
