"""Special functions that stay accurate, and can be differentiated, where JAX's own do not."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

SHIFT = 8  # From here on, Stirling's series below is good to rounding error.
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def is_outside(values: ArrayLike, upper: float = jnp.inf) -> jax.Array:
    """Whether a rate or a chance is below zero or above `upper`, by more than rounding."""
    return (jnp.asarray(values) < -1e-12) | (jnp.asarray(values) > upper + 1e-12)


def log_rising_excess(a: ArrayLike, n: ArrayLike) -> jax.Array:
    """ln Gamma(a + n) - ln Gamma(a) - n ln a, which falls smoothly to zero as a grows.

    The difference of two log gammas is all rounding error by a = 1e15, where a negative binomial is a
    Poisson.
    """
    a, n = jnp.asarray(a, float), jnp.asarray(n, float)
    z = a + SHIFT
    return (z + n - 0.5) * jnp.log1p(n / z) - n + n * jnp.log1p(SHIFT / a) + _correction(a, n)


def log_rising(a: ArrayLike, n: ArrayLike) -> jax.Array:
    """ln Gamma(a + n) - ln Gamma(a)."""
    return log_rising_excess(a, n) + n * jnp.log(a)


def log_negative_binomial(counts: jax.Array, mean: jax.Array, size: jax.Array) -> jax.Array:
    """The log density, written as a Poisson's and a part that falls to zero as `size` grows."""
    of_mean = counts * jnp.log(jnp.where(counts == 0, 1.0, mean)) - (size + counts) * jnp.log1p(mean / size)
    density = of_mean + (log_rising_excess(size, counts) - gammaln(counts + 1.0))
    return jnp.where(is_outside(mean) | (size <= 0), jnp.nan, density)


@jax.custom_jvp
def _correction(a: jax.Array, n: jax.Array) -> jax.Array:
    """c(a + n) - c(a), where c(x) is the rest of Stirling's series at x + SHIFT, less the ln(x + k) before.

    Its derivatives are written out. JAX's own third derivative is so long that it takes minutes to compile.
    """
    first_steps = math.prod(1 + n / (a + k) for k in range(SHIFT))
    return _stirling_rest(a + n + SHIFT, 0) - _stirling_rest(a + SHIFT, 0) - jnp.log(first_steps)


@_correction.defjvp
def _correction_jvp(
    values: tuple[jax.Array, ...], tangents: tuple[jax.Array, ...]
) -> tuple[jax.Array, jax.Array]:
    (a, n), (of_a, of_n) = values, tangents
    at_end = _correction_derivative(a + n, 1)
    return _correction(a, n), (at_end - _correction_derivative(a, 1)) * of_a + at_end * of_n


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _correction_derivative(x: jax.Array, order: int) -> jax.Array:
    of_logs = sum((x + k) ** -order for k in range(SHIFT)) * (-1) ** order * math.factorial(order - 1)
    return _stirling_rest(x + SHIFT, order) + of_logs


@_correction_derivative.defjvp
def _next_derivative(
    order: int, x: tuple[jax.Array], tangent: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return _correction_derivative(x[0], order), _correction_derivative(x[0], order + 1) * tangent[0]


def _stirling_rest(z: jax.Array, order: int) -> jax.Array:
    """A derivative of the sum over k of _STIRLING[k] / z^(2k + 1)."""
    inverse, total = 1 / z, jnp.zeros_like(z)
    for k, coefficient in reversed(list(enumerate(_STIRLING))):
        total = total * inverse**2 + coefficient * math.perm(2 * k + order, order)
    return (-1) ** order * total * inverse ** (order + 1)
