"""Priors that numpyro lacks."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import digamma, gammaln
from jax.scipy.stats import norm

from ..core.arrays import Numeric
from ..core.formatting import value_range


class Tapered(dist.Distribution):
    """Flat for small positive x and fading out around `edge`: density in proportion to 1 / (1 + (x/edge)^8).

    It stands in for an upper bound where the posterior presses on one, since a hard wall makes NUTS diverge.
    """

    arg_constraints: ClassVar = {"edge": dist.constraints.positive}
    support = dist.constraints.positive

    def __init__(self, edge: Numeric) -> None:
        self.edge = edge
        super().__init__(jnp.shape(edge))

    def log_prob(self, value: jax.Array, intermediates: object = None) -> jax.Array:
        area = self.edge * (jnp.pi / 8) / jnp.sin(jnp.pi / 8)
        return -jnp.logaddexp(0.0, 8 * jnp.log(value / self.edge)) - jnp.log(area)


class InverseGammaVariance(dist.Distribution):
    """For an SD whose square is inverse-gamma: 1 / SD^2 is gamma with this `concentration` and `rate`.

    They are the two numbers of JAGS's `dgamma` and JABBA's `igamma`, and the inverse gamma's shape and scale.
    """

    arg_constraints: ClassVar = {
        "concentration": dist.constraints.positive,
        "rate": dist.constraints.positive,
    }
    support = dist.constraints.positive

    def __init__(self, concentration: Numeric, rate: Numeric) -> None:
        self.concentration, self.rate = concentration * 1.0, rate * 1.0
        super().__init__(jnp.broadcast_shapes(jnp.shape(concentration), jnp.shape(rate)))

    def log_prob(self, value: jax.Array, intermediates: object = None) -> jax.Array:
        """The variance's density, times the 2 SD by which the variance grows with the SD."""
        scaled = jnp.asarray(self.rate) / value**2
        shape = jnp.asarray(self.concentration)
        return shape * jnp.log(scaled) - scaled - gammaln(shape) + jnp.log(2 / value)

    def in_words(self) -> str:
        from scipy.special import gammainccinv

        shape, scale = value_range(self.concentration), value_range(self.rate)
        stated = f"inverse-gamma prior on its square, with shape {shape} and scale {scale}"
        if np.min(self.concentration) < 1:  # Its upper points are then too large to mean anything.
            return stated
        low, median, high = (
            value_range(np.sqrt(self.rate / gammainccinv(self.concentration, share)))
            for share in (0.025, 0.5, 0.975)
        )
        return f"{stated}, which gives it a median of {median}; 95% from {low} to {high}"


class LogNormalShape(dist.Distribution):
    """For a production curve's shape p, where Pella and Tomlinson's m = p + 1 is lognormal, as in JABBA.

    m has this `median`, and its logarithm has this `sd`.
    """

    arg_constraints: ClassVar = {"median": dist.constraints.positive, "sd": dist.constraints.positive}
    support = dist.constraints.greater_than(-1.0)

    def __init__(self, median: Numeric, sd: Numeric) -> None:
        self.median, self.sd = median, sd
        super().__init__(jnp.broadcast_shapes(jnp.shape(median), jnp.shape(sd)))

    def log_prob(self, value: jax.Array, intermediates: object = None) -> jax.Array:
        ln_m = jnp.log1p(value)
        return norm.logpdf(ln_m, jnp.log(self.median), self.sd) - ln_m

    def in_words(self) -> str:
        median, sd = value_range(self.median), value_range(self.sd)
        return f"lognormal prior on m = p + 1, with median {median} and log SD {sd}"


class LogGamma(dist.Distribution):
    """The logarithm of a gamma multiplier, with a mean of zero and an SD of nearly `sigma`.

    Where data show only the sum of neighbouring cohorts, a normal log deviation over 1 has two modes, since
    one strong cohort can be either. The Laplace approximation fails there. A gamma multiplier has one mode.
    """

    arg_constraints: ClassVar = {"sigma": dist.constraints.positive}
    support = dist.constraints.real

    def __init__(self, sigma: Numeric) -> None:
        self.sigma = sigma
        super().__init__(jnp.shape(sigma))

    @property
    def concentration(self) -> Numeric:
        return 1 / self.sigma**2 + 0.5

    @property
    def mean(self) -> jax.Array:
        return jnp.zeros(self.batch_shape)

    def log_prob(self, value: jax.Array, intermediates: object = None) -> jax.Array:
        ln_gamma = value + digamma(self.concentration)
        return ln_gamma * self.concentration - jnp.exp(ln_gamma) - gammaln(self.concentration)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return jax.random.loggamma(key, self.concentration, self.shape(sample_shape)) - digamma(
            self.concentration
        )
