"""Priors that numpyro lacks."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.special import digamma, gammaln

from ..core.arrays import Numeric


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
