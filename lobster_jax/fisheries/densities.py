"""Densities for the states of age-structured models."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular

from ..core.arrays import Array
from .indices import LOG_ROOT_TWO_PI


class CorrelatedSteps(dist.Distribution):
    """Multivariate normal rows that share one covariance matrix.

    Its Cholesky factor is inverted once, so that derivatives in the rows need no linear solve.
    """

    support = dist.constraints.real_vector
    pytree_data_fields = ("loc", "root")
    is_gaussian = True

    def __init__(self, loc: jax.Array, covariance: jax.Array) -> None:
        self.loc, self.root = loc, jnp.linalg.cholesky(covariance)
        super().__init__(loc.shape[:-1], loc.shape[-1:])

    def log_prob(self, value: Array, intermediates: object = None) -> jax.Array:
        inverse = solve_triangular(self.root, jnp.eye(len(self.root)), lower=True)
        scores = (value - self.loc) @ inverse.T
        return -jnp.sum(scores**2 / 2 + jnp.log(jnp.diag(self.root)) + LOG_ROOT_TWO_PI, -1)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return self.loc + jax.random.normal(key, self.shape(sample_shape)) @ self.root.T
