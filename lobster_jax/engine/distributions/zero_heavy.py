"""Negative binomial, Tweedie and hurdle (delta) distributions, for counts and amounts with many zeros."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln, logsumexp
from jax.typing import ArrayLike

from ...core.errors import InputError
from ...core.special import is_outside, log_negative_binomial

SERIES_TERMS = 48
Shape = tuple[int, ...]
_POSITIVE, _NOT_NEGATIVE = dist.constraints.positive, dist.constraints.nonnegative


def _arrays(name: str, *parameters: ArrayLike) -> tuple[list[jax.Array], Shape]:
    arrays = [jnp.asarray(parameter, float) for parameter in parameters]
    shapes = [array.shape for array in arrays]
    try:
        return arrays, jnp.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(
            f"{name} has parameters of shapes {shapes}. Give each one number, or one for each value."
        ) from None


class NegativeBinomial(dist.Distribution):
    """Counts with this `mean`, and variance mean + mean^2 / `size`.

    It is accurate up to its Poisson limit.
    """

    arg_constraints: ClassVar = {"expected": _NOT_NEGATIVE, "size": _POSITIVE}
    support = dist.constraints.nonnegative_integer

    def __init__(self, mean: ArrayLike, size: ArrayLike) -> None:
        (self.expected, self.size), shape = _arrays("NegativeBinomial", mean, size)
        super().__init__(shape)

    @property
    def mean(self) -> jax.Array:
        return jnp.broadcast_to(self.expected, self.batch_shape)

    @property
    def variance(self) -> jax.Array:
        return self.mean * (1 + self.mean / self.size)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> jax.Array:
        counts = jnp.asarray(value, float)
        return jnp.where(
            self.support(counts), log_negative_binomial(counts, self.expected, self.size), -np.inf
        )

    def sample(self, key: jax.Array, sample_shape: Shape = ()) -> jax.Array:
        first, second = jax.random.split(key)
        spread = jax.random.gamma(first, self.size, self.shape(sample_shape)) / self.size
        return jax.random.poisson(second, self.expected * spread)


class GammaSum(NamedTuple):
    """A Tweedie as a Poisson sum of gamma amounts. `number` is the mean number of amounts."""

    number: jax.Array
    shape: jax.Array
    scale: jax.Array


class Tweedie(dist.Distribution):
    """A Poisson sum of gamma amounts, with this `mean` and variance `phi` mean^`power`; TMB's `dtweedie`.

    `power` is between 1 and 2.
    """

    arg_constraints: ClassVar = {
        "expected": _NOT_NEGATIVE,
        "phi": _POSITIVE,
        "power": dist.constraints.open_interval(1, 2),
    }
    support = _NOT_NEGATIVE

    def __init__(self, mean: ArrayLike, phi: ArrayLike, power: ArrayLike) -> None:
        (self.expected, self.phi, self.power), shape = _arrays("Tweedie", mean, phi, power)
        super().__init__(shape)

    @property
    def mean(self) -> jax.Array:
        return jnp.broadcast_to(self.expected, self.batch_shape)

    @property
    def variance(self) -> jax.Array:
        return self.phi * self.mean**self.power

    def weighted(self, weights: jax.Array) -> "Tweedie":
        return Tweedie(self.expected, self.phi / weights, self.power)

    def as_a_sum(self) -> GammaSum:
        mean, phi, power = self.expected, self.phi, self.power
        number = mean ** (2 - power) / (phi * (2 - power))
        return GammaSum(
            number, shape=(2 - power) / (power - 1), scale=phi * (power - 1) * mean ** (power - 1)
        )

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> jax.Array:
        amounts, phi, power = jnp.asarray(value, float), self.phi, self.power
        is_positive, is_closed = amounts > 0, self.expected == 0
        mean = jnp.where(is_closed, 1.0, self.expected)
        exponent = mean ** (1 - power) * (amounts / (1 - power) - mean / (2 - power)) / phi
        series = _log_series(jnp.where(is_positive, amounts, 1.0), phi, power)
        density = jnp.where(is_closed, 0.0, exponent) + jnp.where(is_positive, series, 0.0)
        density = jnp.where((amounts < 0) | (is_closed & is_positive), -np.inf, density)
        return jnp.where((power > 1) & (power < 2), density, jnp.nan)

    def sample(self, key: jax.Array, sample_shape: Shape = ()) -> jax.Array:
        (first, second), (number, shape, scale) = jax.random.split(key), self.as_a_sum()
        count = jax.random.poisson(first, number, self.shape(sample_shape))
        return jnp.where(count > 0, scale * jax.random.gamma(second, shape * jnp.maximum(count, 1)), 0.0)


def _log_series(amounts: jax.Array, phi: jax.Array, power: jax.Array) -> jax.Array:
    """Return the part of a Tweedie's log density that is free of its mean (Dunn and Smyth 2005).

    The terms form a bell. Where it is wide, a sum over every few of them is the same to rounding error.
    """
    peak = jax.lax.stop_gradient(amounts ** (2 - power) / (phi * (2 - power)))
    width = jnp.sqrt(peak * jax.lax.stop_gradient(power - 1))
    first = jnp.maximum(jnp.floor(peak - 8 * width - 1), 1.0)
    stride = jnp.ceil((peak + 9 * width + 6 - first) / SERIES_TERMS)
    counts = first + stride * np.arange(SERIES_TERMS).reshape(-1, *[1] * peak.ndim)
    shape = (2 - power) / (power - 1)
    rate = shape * jnp.log(amounts / (power - 1)) - (1 + shape) * jnp.log(phi) - jnp.log(2 - power)
    terms = counts * rate - gammaln(counts + 1) - gammaln(counts * shape)
    return logsumexp(terms, axis=0) + jnp.log(stride / amounts)


class Hurdle(dist.Distribution):
    """Zero, or with this `chance` an amount from `positive_part`."""

    arg_constraints: ClassVar = {
        "chance": dist.constraints.unit_interval,
        "positive_mean": _POSITIVE,
        "spread": _POSITIVE,
    }
    support = _NOT_NEGATIVE

    def __init__(self, chance: ArrayLike, positive_mean: ArrayLike, spread: ArrayLike) -> None:
        arrays, shape = _arrays(type(self).__name__, chance, positive_mean, spread)
        self.chance, self.positive_mean, self.spread = arrays
        super().__init__(shape)

    @property
    def positive_part(self) -> dist.Distribution:
        raise NotImplementedError

    @property
    def mean(self) -> jax.Array:
        return jnp.broadcast_to(self.chance * self.positive_mean, self.batch_shape)

    @property
    def variance(self) -> jax.Array:
        return self.chance * (self.positive_part.variance + (1 - self.chance) * self.positive_mean**2)

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> jax.Array:
        amounts = jnp.asarray(value, float)
        is_positive = amounts > 0
        of_amount = self.positive_part.log_prob(jnp.where(is_positive, amounts, 1.0))
        of_presence = jnp.log(jnp.where(is_positive, self.chance, 1 - self.chance))
        density = jnp.where(amounts < 0, -np.inf, of_presence + jnp.where(is_positive, of_amount, 0.0))
        return jnp.where(is_outside(self.chance, 1.0) | is_outside(self.positive_mean), jnp.nan, density)

    def sample(self, key: jax.Array, sample_shape: Shape = ()) -> jax.Array:
        (first, second), shape = jax.random.split(key), self.shape(sample_shape)
        return jax.random.bernoulli(first, self.chance, shape) * self.positive_part.expand(shape).sample(
            second
        )


class HurdleGamma(Hurdle):
    """A delta model: zero, or with this `chance` a gamma amount of mean `positive_mean` and this `cv`."""

    def __init__(self, chance: ArrayLike, positive_mean: ArrayLike, cv: ArrayLike) -> None:
        super().__init__(chance, positive_mean, cv)

    @property
    def positive_part(self) -> dist.Distribution:
        shape = self.spread**-2
        return dist.Gamma(shape, shape / self.positive_mean)


class HurdleLogNormal(Hurdle):
    """A delta model: zero, or with this `chance` an amount of mean `positive_mean` and log SD `sigma`."""

    def __init__(self, chance: ArrayLike, positive_mean: ArrayLike, sigma: ArrayLike) -> None:
        super().__init__(chance, positive_mean, sigma)

    @property
    def positive_part(self) -> dist.Distribution:
        return dist.LogNormal(jnp.log(self.positive_mean) - self.spread**2 / 2, self.spread)
