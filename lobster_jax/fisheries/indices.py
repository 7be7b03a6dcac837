"""Likelihoods for abundance indices."""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist

from ..core.arrays import Array, Numeric

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def lognormal(predicted: Array, sigma: Numeric) -> dist.Distribution:
    """A lognormal whose median is `predicted`."""
    return dist.LogNormal(jnp.log(predicted), sigma)


class RobustLogNormal(dist.Distribution):
    """The robust lognormal of Bull et al. (2008), under which one outlier costs at most ln(100).

    With z = ln(I / predicted) / sigma + sigma / 2,

        -ln L = ln I + ln sigma + ln(2 pi) / 2 - ln(exp(-z^2 / 2) + 0.01).

    This does not integrate to one. Simulation and residuals use its lognormal core, whose mean is
    `predicted`.
    """

    arg_constraints: ClassVar = {"predicted": dist.constraints.positive, "sigma": dist.constraints.positive}
    support = dist.constraints.positive

    def __init__(self, predicted: Array, sigma: Numeric) -> None:
        self.predicted, self.sigma = predicted, sigma
        super().__init__(jnp.broadcast_shapes(jnp.shape(predicted), jnp.shape(sigma)))

    @property
    def mean(self) -> jax.Array:
        return jnp.broadcast_to(self.predicted, self.batch_shape)

    def residuals(self, value: Array) -> jax.Array:
        return jnp.log(value / self.predicted) / self.sigma + self.sigma / 2

    def log_prob(self, value: Array, intermediates: object = None) -> jax.Array:
        core = jnp.exp(-(self.residuals(value) ** 2) / 2)
        return jnp.log(core + 0.01) - jnp.log(value * self.sigma * (2 * jnp.pi) ** 0.5)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        noise = jax.random.normal(key, sample_shape + self.batch_shape)
        return jnp.exp(self.sigma * (noise - self.sigma / 2)) * self.predicted


class LogNormalKernel(dist.LogNormal):
    """A lognormal whose -ln L is ln sigma + z^2 / 2, without the constants, as assessments often print it."""

    @property
    def fitted(self) -> jax.Array:
        return jnp.exp(self.loc)

    def residuals(self, value: Array) -> jax.Array:
        return (jnp.log(value) - self.loc) / self.scale

    def weighted(self, weights: jax.Array) -> "LogNormalKernel":
        """Return the distribution unchanged: sigma is stated or estimated, whatever the index's weight."""
        return self

    def log_prob(self, value: Array, intermediates: object = None) -> jax.Array:
        return -jnp.log(self.scale) - self.residuals(value) ** 2 / 2


def closed_form_ln_q(index: Array, biomass: jax.Array, sigma: Numeric) -> jax.Array:
    """Return the maximum-likelihood log catchability of a lognormal index, which may have NaN gaps.

    It is the mean log ratio of index to biomass, weighted by 1/sigma^2.
    """
    seen = ~jnp.isnan(index)
    weights = seen / jnp.where(seen, sigma, 1.0) ** 2
    return jnp.sum(weights * jnp.log(jnp.where(seen, index, 1.0) / biomass)) / jnp.where(
        seen.any(), jnp.sum(weights), 1.0
    )


class NormalLogs(LogNormalKernel):
    """Positive values whose logarithms are normal. The density is that of the logarithms, as SAM's is."""

    def log_prob(self, value: Array, intermediates: object = None) -> jax.Array:
        return super().log_prob(value) - LOG_ROOT_TWO_PI


class _PositiveWithGaps(dist.constraints.Constraint):
    event_dim = 1

    def __call__(self, values: Array) -> jax.Array:
        return jnp.all(jnp.isnan(values) | (values > 0), -1)

    def feasible_like(self, prototype: Array) -> jax.Array:
        return jnp.ones_like(prototype)

    def tree_flatten(self) -> tuple[tuple[()], tuple[tuple[()], dict[str, object]]]:
        return (), ((), {})


class CorrelatedLogs(dist.Distribution):
    """Rows of positive values whose logarithms are multivariate normal, with one `correlation` matrix.

    As in `NormalLogs`, the density is that of the logarithms. A row may have missing elements.
    """

    support = _PositiveWithGaps()
    pytree_data_fields = ("loc", "scale", "correlation")

    def __init__(self, loc: jax.Array, scale: jax.Array, correlation: jax.Array) -> None:
        self.loc, self.scale, self.correlation = loc, scale, correlation
        super().__init__(loc.shape[:-1], loc.shape[-1:])

    @property
    def fitted(self) -> jax.Array:
        return jnp.exp(self.loc)

    def residuals(self, value: Array) -> jax.Array:
        return (jnp.log(value) - self.loc) / self.scale

    def weighted(self, weights: jax.Array) -> "CorrelatedLogs":
        return self

    def as_standard(self, values: Array) -> tuple[dist.Normal, jax.Array]:
        """Return the normal distribution of each logarithm given those before it in its row, and the logs."""
        seen = ~jnp.isnan(values)
        logs = jnp.log(jnp.where(seen, values, 1.0))
        errors = jnp.where(seen, (logs - self.loc) / self.scale, 0.0)
        slopes, spread = _sequential_regressions(self.correlation, seen)
        expected = self.loc + self.scale * jnp.sum(slopes * errors[..., None, :], -1)
        return dist.Normal(expected, self.scale * spread), jnp.where(seen, logs, jnp.nan)

    def log_prob(self, value: Array, intermediates: object = None) -> jax.Array:
        each, logs = self.as_standard(value)
        return jnp.sum(jnp.where(jnp.isnan(value), 0.0, each.log_prob(jnp.nan_to_num(logs))), -1)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        noise = jax.random.normal(key, self.shape(sample_shape))
        return jnp.exp(self.loc + self.scale * (noise @ jnp.linalg.cholesky(self.correlation).T))


def _sequential_regressions(correlation: jax.Array, seen: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return, for each row, every element's regression on the earlier ones `seen`, and the residual SD."""
    size = len(correlation)
    later, unit = jnp.arange(size)[:, None] < jnp.arange(size), jnp.eye(size)

    def condition_on(rows: jax.Array, element: jax.Array) -> tuple[jax.Array, None]:
        pivot = rows[..., element, :]
        shares = rows[..., element] * later[element] * (seen[..., element] / pivot[..., element])[..., None]
        return rows - shares[..., None] * pivot[..., None, :], None

    start = jnp.broadcast_to(jnp.hstack([correlation, unit]), (*seen.shape, 2 * size))
    rows = jax.lax.scan(condition_on, start, jnp.arange(size - 1))[0]
    return unit - rows[..., size:], jnp.sqrt(jnp.sum(rows[..., :size] * unit, -1))
