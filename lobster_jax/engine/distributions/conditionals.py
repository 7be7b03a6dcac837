"""The conditional distribution of each observed number, given the earlier ones in its vector.

A multinomial becomes binomials, and a multivariate normal becomes normals. A distribution of another kind
can define `as_standard(values)`, which returns an equivalent numpyro distribution and values for it.
"""

import math
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import Distribution

from ...core.arrays import Array
from . import properties
from .quantile_residuals import Family, Kind
from .zero_heavy import Hurdle, NegativeBinomial, Tweedie

MIN_CHANCE = 1e-100
MAX_CORRELATED = 2000
Parameters = tuple[Array | float, ...]


class Conditionals(eqx.Module):
    """The conditional distribution of each element of an observed term.

    All the arrays have the values' shape, and `parameters` has one array for each parameter that the `kind`
    takes.

    An element is not `counted` if it is missing or follows from the others. `log_density` is right but for a
    constant, and is None for a vector that cannot be taken apart. Each residual is multiplied by `spread`.
    """

    kind: Kind = eqx.field(static=True)
    parameters: tuple[Array, ...]
    log_density: Array | None
    counted: Array
    spread: Array


def conditionals(distribution: Distribution, values: Array, weights: Array) -> Conditionals:
    """Split a distribution into one for each element. `weights` has a positive number for each point."""
    if properties.carries_weights(distribution):
        distribution, weights = properties.weighted(distribution, weights), jnp.ones(())
    else:
        weights = jnp.expand_dims(weights, range(weights.ndim, values.ndim))
    if hasattr(distribution, "as_standard"):
        distribution, standard = distribution.as_standard(values)
        found = _split_by_element(distribution, standard)
        blank = [(0, 0)] * (values.ndim - 1) + [(0, values.shape[-1] - standard.shape[-1])]
        found = jax.tree.map(lambda part: jnp.pad(part, blank), found)
    else:
        found = _split_by_element(distribution, values)
    log_density = None if found.log_density is None else weights * found.log_density
    return replace(found, log_density=log_density, spread=found.spread * jnp.sqrt(weights))


def _split_by_element(distribution: Distribution, values: Array) -> Conditionals:
    if isinstance(distribution, dist.ExpandedDistribution | dist.Independent):
        return _split_by_element(distribution.base_dist, values)
    if not distribution.event_shape:
        seen = ~jnp.isnan(values)
        return _scalar_conditionals(
            distribution, jnp.where(seen, values, distribution.support.feasible_like(values)), seen
        )
    if properties.is_gaussian(distribution) and math.prod(distribution.event_shape) <= MAX_CORRELATED:
        return _gaussian_conditionals(distribution, values)
    is_last = np.arange(values.shape[-1]) == values.shape[-1] - 1
    if isinstance(distribution, dist.Dirichlet):
        shares = jnp.where(is_last, 0.5, values / (values + _sum_of_later_classes(values)))
        each = dist.Beta(
            distribution.concentration, _sum_of_later_classes(distribution.concentration) + is_last
        )
        return _scalar_conditionals(each, shares, ~is_last)
    if isinstance(distribution, dist.MultinomialProbs | dist.MultinomialLogits | dist.DirichletMultinomial):
        counts = jnp.diff(jnp.round(jnp.cumsum(values, -1)), prepend=0.0)
        left = counts + _sum_of_later_classes(counts)
        if isinstance(distribution, dist.DirichletMultinomial):
            sizes = jnp.maximum(distribution.concentration, MIN_CHANCE)
            each = dist.BetaBinomial(sizes, _sum_of_later_classes(sizes) + is_last, left)
        else:
            chances = jnp.maximum(distribution.probs, MIN_CHANCE)
            each = dist.BinomialLogits(
                jnp.log(chances) - jnp.log(_sum_of_later_classes(chances) + is_last), left
            )
        return _scalar_conditionals(each, counts, ~is_last & (left > 0))
    residuals = jnp.broadcast_to(properties.residuals(distribution, values), values.shape)
    return Conditionals(
        Kind(Family.UNKNOWN), (residuals,), None, ~jnp.isnan(residuals), jnp.ones(values.shape)
    )


def _sum_of_later_classes(by_class: Array) -> jax.Array:
    """Return, for each class, the sum over the classes after it."""
    following = jnp.pad(by_class[..., 1:], [(0, 0)] * (by_class.ndim - 1) + [(0, 1)])
    return jax.lax.cumsum(following, by_class.ndim - 1, reverse=True)


def _gaussian_conditionals(distribution: Distribution, values: Array) -> Conditionals:
    """Split a multivariate normal by its Cholesky factor.

    A missing element is made independent, so that it tells nothing of the others.
    """
    size = math.prod(distribution.event_shape)
    flat = (*values.shape[: values.ndim - len(distribution.event_shape)], size)
    seen = ~jnp.isnan(values).reshape(flat)
    errors = jnp.where(seen, (jnp.nan_to_num(values) - distribution.mean).reshape(flat), 0.0)
    both = seen[..., :, None] & seen[..., None, :]
    root = jnp.linalg.cholesky(jnp.where(both, _covariance(distribution), jnp.eye(size)))
    scores = solve_triangular(root, errors[..., None], lower=True)[..., 0]
    log_density = -(scores**2) / 2 - jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1))
    found = Conditionals(Kind(Family.SCORE), (scores,), log_density, seen, jnp.ones(flat))
    return jax.tree.map(lambda part: part.reshape(values.shape), found)


def _covariance(distribution: Distribution) -> Array:
    if isinstance(distribution, dist.GaussianRandomWalk):
        steps = np.arange(1, distribution.num_steps + 1)
        return jnp.expand_dims(distribution.scale**2, (-1, -2)) * np.minimum.outer(steps, steps)
    return distribution.covariance_matrix


def _scalar_conditionals(distribution: Distribution, values: Array, counted: Array) -> Conditionals:
    kind, parameters = _kind_of(distribution, values)
    return Conditionals(
        kind,
        tuple(jnp.broadcast_to(jnp.asarray(part, float), values.shape) for part in parameters),
        log_density=jnp.where(counted, distribution.log_prob(values), 0.0),
        counted=jnp.broadcast_to(counted, values.shape),
        spread=jnp.ones(values.shape),
    )


def _kind_of(distribution: Distribution, values: Array) -> tuple[Kind, Parameters]:
    if isinstance(distribution, Hurdle):
        kind, parameters = _kind_of(distribution.positive_part, jnp.where(values > 0, values, 1.0))
        return kind._replace(has_extra_zeros=True), (values, 1 - distribution.chance, *parameters)
    if isinstance(distribution, dist.discrete.ZeroInflatedProbs):
        kind, parameters = _kind_of(distribution.base_dist, values)
        if kind.family is not Family.UNKNOWN:
            return kind._replace(has_extra_zeros=True), (values, distribution.gate, *parameters)
    family, parameters = _family_of(distribution, values)
    return Kind(family), parameters


def _family_of(distribution: Distribution, values: Array) -> tuple[Family, Parameters]:
    """Return the distribution's family, and the parameters that `quantile_residuals` needs for it.

    A subclass may be another distribution altogether, so most are recognised by their exact type.
    """
    kind = type(distribution)
    if kind in (dist.Beta, dist.BetaProportion):
        return Family.BETA, (values, distribution.concentration1, distribution.concentration0)
    if kind in (dist.Gamma, dist.Chi2):
        return Family.GAMMA, (values * distribution.rate, distribution.concentration)
    if kind is dist.StudentT:
        return Family.STUDENT, ((values - distribution.loc) / distribution.scale, distribution.df)
    if kind is dist.Poisson:
        return Family.POISSON, (values, distribution.rate)
    if kind is NegativeBinomial:
        return Family.NEGATIVE_BINOMIAL, (values, distribution.mean, distribution.size)
    if isinstance(distribution, dist.GammaPoisson):
        return Family.NEGATIVE_BINOMIAL, (values, distribution.mean, distribution.concentration)
    if kind in (dist.GeometricProbs, dist.GeometricLogits):
        return Family.NEGATIVE_BINOMIAL, (values, distribution.mean, 1.0)
    if kind in (dist.BinomialLogits, dist.BernoulliLogits):
        chances = jax.nn.sigmoid(distribution.logits), jax.nn.sigmoid(-distribution.logits)
        return Family.BINOMIAL, (values, getattr(distribution, "total_count", 1), *chances)
    if kind in (dist.BinomialProbs, dist.BernoulliProbs):
        return Family.BINOMIAL, (
            values,
            getattr(distribution, "total_count", 1),
            distribution.probs,
            1 - distribution.probs,
        )
    if kind is dist.BetaBinomial:
        return Family.BETA_BINOMIAL, (
            values,
            distribution.total_count,
            distribution.concentration1,
            distribution.concentration0,
        )
    if kind is Tweedie:
        number, shape, scale = distribution.as_a_sum()
        return Family.TWEEDIE, (values / scale, number, shape)
    if isinstance(distribution, dist.CategoricalProbs | dist.CategoricalLogits):
        beyond = np.arange(distribution.probs.shape[-1]) - values[..., None]
        return Family.CHANCES, tuple(
            jnp.sum(distribution.probs * (jnp.sign(beyond) == side), -1) for side in (-1, 0, 1)
        )
    if not _has_cdf(distribution, values):
        return Family.SCORE if hasattr(distribution, "residuals") else Family.UNKNOWN, (
            properties.residuals(distribution, values),
        )
    if distribution.is_discrete:
        at, up_to = jnp.exp(distribution.log_prob(values)), distribution.cdf(values)
        return Family.CHANCES, (jnp.maximum(up_to - at, 0.0), at, 1 - up_to)
    return Family.SCORE, (properties.residuals(distribution, values),)


def _has_cdf(distribution: Distribution, values: Array) -> bool:
    try:
        jax.eval_shape(lambda: distribution.cdf(values))
    except (NotImplementedError, ImportError):
        return False
    return True
