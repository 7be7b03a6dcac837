"""Priors that numpyro lacks."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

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
