"""Any observation as single numbers, each with its distribution given the earlier ones of its vector.

A multinomial becomes binomials, and a multivariate normal becomes normals. A distribution of another kind
may speak for itself with `as_standard(values)`, which gives a numpyro distribution and values for that.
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
from . import properties as families
from .quantile_residuals import Family, Kind
from .zero_heavy import Hurdle, NegativeBinomial, Tweedie

MIN_CHANCE = 1e-100
MAX_CORRELATED = 2000
Parameters = tuple[Array | float, ...]


class Conditionals(eqx.Module):
    """All the arrays have the values' shape, and `parameters` has one for each that the `kind` takes.

    An element is not `counted` if it is missing or follows from the others. `log_density` is right but for a
    constant, and is None for a vector that cannot be taken apart. Each residual is multiplied by `spread`.
    """

    kind: Kind = eqx.field(static=True)
    parameters: tuple[Array, ...]
    log_density: Array | None
    counted: Array
    spread: Array


def conditionals(distribution: Distribution, values: Array, weights: Array) -> Conditionals:
    """`weights` are by point, and positive."""
    if families.carries_weights(distribution):
        distribution, weights = families.weighted(distribution, weights), jnp.ones(())
    else:
        weights = jnp.expand_dims(weights, range(weights.ndim, values.ndim))
    if hasattr(distribution, "as_standard"):
        distribution, standard = distribution.as_standard(values)
        found = _of_any(distribution, standard)
        blank = [(0, 0)] * (values.ndim - 1) + [(0, values.shape[-1] - standard.shape[-1])]
        found = jax.tree.map(lambda part: jnp.pad(part, blank), found)
    else:
        found = _of_any(distribution, values)
    log_density = None if found.log_density is None else weights * found.log_density
    return replace(found, log_density=log_density, spread=found.spread * jnp.sqrt(weights))


def _of_any(law: Distribution, values: Array) -> Conditionals:
    if isinstance(law, dist.ExpandedDistribution | dist.Independent):
        return _of_any(law.base_dist, values)
    if not law.event_shape:
        seen = ~jnp.isnan(values)
        return _of_numbers(law, jnp.where(seen, values, law.support.feasible_like(values)), seen)
    if families.is_gaussian(law) and math.prod(law.event_shape) <= MAX_CORRELATED:
        return _of_gaussian(law, values)
    is_last = np.arange(values.shape[-1]) == values.shape[-1] - 1
    if isinstance(law, dist.Dirichlet):
        shares = jnp.where(is_last, 0.5, values / (values + _later(values)))
        each = dist.Beta(law.concentration, _later(law.concentration) + is_last)
        return _of_numbers(each, shares, ~is_last)
    if isinstance(law, dist.MultinomialProbs | dist.MultinomialLogits | dist.DirichletMultinomial):
        counts = jnp.diff(jnp.round(jnp.cumsum(values, -1)), prepend=0.0)
        left = counts + _later(counts)
        if isinstance(law, dist.DirichletMultinomial):
            sizes = jnp.maximum(law.concentration, MIN_CHANCE)
            each = dist.BetaBinomial(sizes, _later(sizes) + is_last, left)
        else:
            chances = jnp.maximum(law.probs, MIN_CHANCE)
            each = dist.BinomialLogits(jnp.log(chances) - jnp.log(_later(chances) + is_last), left)
        return _of_numbers(each, counts, ~is_last & (left > 0))
    residuals = jnp.broadcast_to(families.residuals(law, values), values.shape)
    return Conditionals(
        Kind(Family.UNKNOWN), (residuals,), None, ~jnp.isnan(residuals), jnp.ones(values.shape)
    )


def _later(by_class: Array) -> jax.Array:
    """The sum over the classes after each."""
    following = jnp.pad(by_class[..., 1:], [(0, 0)] * (by_class.ndim - 1) + [(0, 1)])
    return jax.lax.cumsum(following, by_class.ndim - 1, reverse=True)


def _of_gaussian(law: Distribution, values: Array) -> Conditionals:
    """A missing element becomes an independent one, which then tells nothing of the others."""
    size = math.prod(law.event_shape)
    flat = (*values.shape[: values.ndim - len(law.event_shape)], size)
    seen = ~jnp.isnan(values).reshape(flat)
    errors = jnp.where(seen, (jnp.nan_to_num(values) - law.mean).reshape(flat), 0.0)
    both = seen[..., :, None] & seen[..., None, :]
    root = jnp.linalg.cholesky(jnp.where(both, _covariance(law), jnp.eye(size)))
    scores = solve_triangular(root, errors[..., None], lower=True)[..., 0]
    log_density = -(scores**2) / 2 - jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1))
    found = Conditionals(Kind(Family.SCORE), (scores,), log_density, seen, jnp.ones(flat))
    return jax.tree.map(lambda part: part.reshape(values.shape), found)


def _covariance(law: Distribution) -> Array:
    if isinstance(law, dist.GaussianRandomWalk):
        steps = np.arange(1, law.num_steps + 1)
        return jnp.expand_dims(law.scale**2, (-1, -2)) * np.minimum.outer(steps, steps)
    return law.covariance_matrix


def _of_numbers(law: Distribution, values: Array, counted: Array) -> Conditionals:
    kind, parameters = _kind_of(law, values)
    return Conditionals(
        kind,
        tuple(jnp.broadcast_to(jnp.asarray(part, float), values.shape) for part in parameters),
        log_density=jnp.where(counted, law.log_prob(values), 0.0),
        counted=jnp.broadcast_to(counted, values.shape),
        spread=jnp.ones(values.shape),
    )


def _kind_of(law: Distribution, values: Array) -> tuple[Kind, Parameters]:
    if isinstance(law, Hurdle):
        kind, parameters = _kind_of(law.positive_part, jnp.where(values > 0, values, 1.0))
        return kind._replace(has_extra_zeros=True), (values, 1 - law.chance, *parameters)
    if isinstance(law, dist.discrete.ZeroInflatedProbs):
        kind, parameters = _kind_of(law.base_dist, values)
        if kind.family is not Family.UNKNOWN:
            return kind._replace(has_extra_zeros=True), (values, law.gate, *parameters)
    family, parameters = _family_of(law, values)
    return Kind(family), parameters


def _family_of(law: Distribution, values: Array) -> tuple[Family, Parameters]:
    """A subclass may be another distribution altogether, so most are known by their exact type."""
    kind = type(law)
    if kind in (dist.Beta, dist.BetaProportion):
        return Family.BETA, (values, law.concentration1, law.concentration0)
    if kind in (dist.Gamma, dist.Chi2):
        return Family.GAMMA, (values * law.rate, law.concentration)
    if kind is dist.StudentT:
        return Family.STUDENT, ((values - law.loc) / law.scale, law.df)
    if kind is dist.Poisson:
        return Family.POISSON, (values, law.rate)
    if kind is NegativeBinomial:
        return Family.NEGATIVE_BINOMIAL, (values, law.mean, law.size)
    if isinstance(law, dist.GammaPoisson):
        return Family.NEGATIVE_BINOMIAL, (values, law.mean, law.concentration)
    if kind in (dist.GeometricProbs, dist.GeometricLogits):
        return Family.NEGATIVE_BINOMIAL, (values, law.mean, 1.0)
    if kind in (dist.BinomialLogits, dist.BernoulliLogits):
        chances = jax.nn.sigmoid(law.logits), jax.nn.sigmoid(-law.logits)
        return Family.BINOMIAL, (values, getattr(law, "total_count", 1), *chances)
    if kind in (dist.BinomialProbs, dist.BernoulliProbs):
        return Family.BINOMIAL, (values, getattr(law, "total_count", 1), law.probs, 1 - law.probs)
    if kind is dist.BetaBinomial:
        return Family.BETA_BINOMIAL, (values, law.total_count, law.concentration1, law.concentration0)
    if kind is Tweedie:
        number, shape, scale = law.as_a_sum()
        return Family.TWEEDIE, (values / scale, number, shape)
    if isinstance(law, dist.CategoricalProbs | dist.CategoricalLogits):
        beyond = np.arange(law.probs.shape[-1]) - values[..., None]
        return Family.CHANCES, tuple(
            jnp.sum(law.probs * (jnp.sign(beyond) == side), -1) for side in (-1, 0, 1)
        )
    if not _has_cdf(law, values):
        return Family.SCORE if hasattr(law, "residuals") else Family.UNKNOWN, (
            families.residuals(law, values),
        )
    if law.is_discrete:
        at, up_to = jnp.exp(law.log_prob(values)), law.cdf(values)
        return Family.CHANCES, (jnp.maximum(up_to - at, 0.0), at, 1 - up_to)
    return Family.SCORE, (families.residuals(law, values),)


def _has_cdf(law: Distribution, values: Array) -> bool:
    try:
        jax.eval_shape(lambda: law.cdf(values))
    except (NotImplementedError, ImportError):
        return False
    return True
