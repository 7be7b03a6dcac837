"""The likelihoods of MSLM and GMACS, without their constants, as distributions that can be simulated."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from ...core.arrays import Array, Numeric
from ...fisheries.compositions import Multinomial

OUTLIER = 0.01  # A robust likelihood adds this to each density's kernel.
SMALL_SHARE = 1e-8


class NormalKernel(dist.Normal):
    """A normal whose -ln L is ln sigma + z^2 / 2. A weight counts the animals that share one value."""

    def weighted(self, weights: jax.Array) -> "NormalKernel":
        return self

    def residuals(self, value: Array) -> jax.Array:
        return (value - self.loc) / self.scale

    def log_prob(self, value: Array, intermediates: object = None) -> jax.Array:
        return -jnp.log(self.scale) - self.residuals(value) ** 2 / 2


class RobustNormal(NormalKernel):
    """One outlier costs at most ln(100). Residuals and simulation use the normal core."""

    def log_prob(self, value: Array, intermediates: object = None) -> jax.Array:
        return jnp.log((jnp.exp(-(self.residuals(value) ** 2) / 2) + OUTLIER) / self.scale)


class FlooredMultinomial(Multinomial):
    """A multinomial whose -ln L is -size sum(observed ln(predicted + floor)).

    Its size is an effective one, which is often small and seldom whole.
    """

    pytree_data_fields: ClassVar = ("floor",)

    def __init__(self, predicted: Array, size: Array, floor: Numeric = SMALL_SHARE) -> None:
        self.floor = floor
        super().__init__(predicted, size)

    def log_prob(self, value: Array, intermediates: object = None) -> jax.Array:
        return self.size * jnp.sum(value * jnp.log(self.predicted + self.floor), -1)

    def residuals(self, value: Array) -> jax.Array:
        """Pearson's, kept finite by the floor. A class that is empty, and must be, has none."""
        variance = self.variance + self.floor / self.size[..., None]
        return jnp.where(
            (self.variance == 0) & (value == self.predicted), jnp.nan, value - self.predicted
        ) / jnp.sqrt(variance)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        """Round the size up or down at random, with the chances that keep the variance at p (1 - p) / size.

        A size below 1 is drawn as one animal, since no proportions vary more than that one's.
        """
        rounding, drawing = jax.random.split(key)
        size = jnp.broadcast_to(jnp.maximum(self.size, 1.0), (*sample_shape, *self.batch_shape))
        below = jnp.floor(size)
        whole = below + (jax.random.uniform(rounding, size.shape) < (size - below) * (below + 1) / size)
        return Multinomial(self.predicted, whole).sample(drawing)


class RobustMultinomial(FlooredMultinomial):
    """The robust normal of Fournier and others (1990), whose variance comes from the observed proportions.

    Only the classes that are `inside` the pooled tails count. Residuals and simulation use the multinomial.
    """

    pytree_data_fields: ClassVar = ("inside",)

    def __init__(self, predicted: Array, size: Array, inside: Array) -> None:
        self.inside = inside
        super().__init__(predicted, size)

    def log_prob(self, value: Array, intermediates: object = None) -> jax.Array:
        classes = jnp.sum(self.inside, -1, keepdims=True)
        observed, predicted = (
            (x + SMALL_SHARE) / (1 + SMALL_SHARE * classes) for x in (value, self.predicted)
        )
        variance = (observed * (1 - observed) + 0.1 / classes) / self.size[..., None]
        each = (
            jnp.log(jnp.exp(-((predicted - observed) ** 2) / (2 * variance)) + OUTLIER)
            - jnp.log(variance) / 2
        )
        return jnp.sum(each * self.inside, -1)
