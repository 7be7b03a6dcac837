"""What we know of particular distributions beyond what numpyro says: weights, gaps, predictions and tails.

A distribution may speak for itself, with `fitted`, `residuals(values)` and `weighted(weights)`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import betainc, gammaincc, ndtri
from numpyro.distributions import Distribution

from ...core.arrays import Array
from ...core.errors import InputError

# The distribution whose likelihood for its mean is that of the given one, times a weight.
_WEIGHTED: dict[type, Callable[[Distribution, Array], Distribution]] = {
    dist.Normal: lambda law, w: dist.Normal(law.loc, law.scale / jnp.sqrt(w)),
    dist.LogNormal: lambda law, w: dist.LogNormal(law.loc, law.scale / jnp.sqrt(w)),
    dist.Gamma: lambda law, w: dist.Gamma(law.concentration * w, law.rate * w),
    dist.MultivariateNormal: lambda law, w: dist.MultivariateNormal(
        law.loc, scale_tril=law.scale_tril / jnp.sqrt(w)[..., None, None]
    ),
}
# The chance of a greater value, which one minus the distribution function loses beyond eight SDs.
_UPPER_TAILS: dict[type, Callable[[Distribution, Array], jax.Array]] = {
    dist.Gamma: lambda law, x: gammaincc(law.concentration, law.rate * x),
    dist.Beta: lambda law, x: betainc(law.concentration0, law.concentration1, 1 - x),
    dist.Exponential: lambda law, x: jnp.exp(-law.rate * x),
    dist.Weibull: lambda law, x: jnp.exp(-((x / law.scale) ** law.concentration)),
    dist.StudentT: lambda law, x: law.cdf(2 * law.loc - x),
    dist.Logistic: lambda law, x: law.cdf(2 * law.loc - x),
    dist.Laplace: lambda law, x: law.cdf(2 * law.loc - x),
}


def is_gaussian(distribution: Distribution) -> bool:
    if isinstance(distribution, dist.Independent | dist.ExpandedDistribution):
        return is_gaussian(distribution.base_dist)
    known = (dist.Normal, dist.MultivariateNormal, dist.LowRankMultivariateNormal, dist.GaussianRandomWalk)
    return type(distribution) in known or getattr(distribution, "is_gaussian", False)


def carries_weights(distribution: Distribution) -> bool:
    return hasattr(distribution, "weighted") or type(distribution) in _WEIGHTED


def weighted(distribution: Distribution, weights: Array) -> Distribution:
    if hasattr(distribution, "weighted"):
        return distribution.weighted(weights)
    return _WEIGHTED[type(distribution)](distribution, weights)


def log_prob(distribution: Distribution, values: Array) -> jax.Array:
    """By point. A vector with gaps has the density of the rest, where that is known."""
    if type(distribution) is dist.MultivariateNormal:
        return jax.lax.cond(
            jnp.isnan(values).any(),
            lambda: _normal_with_gaps(distribution, values),
            lambda: distribution.log_prob(jnp.nan_to_num(values, posinf=np.inf, neginf=-np.inf)),
        )
    if _is_elementwise(distribution):
        by_element = distribution.base_dist.log_prob(_filled(distribution, values))
        return jnp.sum(
            jnp.where(jnp.isnan(values), 0.0, by_element), range(-len(distribution.event_shape), 0)
        )
    return checked_log_prob("observe", distribution, values)


def checked_log_prob(verb: str, distribution: Distribution, values: Array) -> jax.Array:
    """With one for each point, whatever a hand-written distribution declares of its shapes."""
    found = jnp.asarray(distribution.log_prob(values))
    points = values.shape[: values.ndim - len(distribution.event_shape)]
    if found.shape != points:
        raise InputError(
            f"In {verb}, {type(distribution).__name__} gives log densities of shape {found.shape} for "
            f"points of shape {points}. Check the shapes of its parameters, and its batch_shape and "
            "event_shape."
        )
    return found


def is_possible(distribution: Distribution, values: Array) -> jax.Array:
    allows_gaps = type(distribution) is dist.MultivariateNormal or _is_elementwise(distribution)
    return distribution.support(_filled(distribution, values) if allows_gaps else values)


def prediction(distribution: Distribution) -> Array | float:
    """The distribution's `fitted` if it has one, a lognormal's median, and otherwise the mean."""
    if hasattr(distribution, "fitted"):
        return distribution.fitted
    return jnp.exp(distribution.loc) if type(distribution) is dist.LogNormal else moment(distribution, "mean")


def residuals(distribution: Distribution, values: Array) -> Array:
    """Quantile residuals for continuous numbers; Pearson residuals for counts and vectors."""
    if hasattr(distribution, "residuals"):
        return distribution.residuals(values)
    if _is_elementwise(distribution):
        return residuals(distribution.base_dist, values)
    if type(distribution) is dist.LogNormal:
        return (jnp.log(values) - distribution.loc) / distribution.scale
    if not (type(distribution) is dist.Normal or distribution.is_discrete or distribution.event_shape):
        try:
            below = distribution.cdf(values)
        except (NotImplementedError, ImportError):
            pass
        else:
            return jnp.where(below < 0.5, ndtri(below), -ndtri(_upper_tail(distribution, values)))
    return (values - moment(distribution, "mean")) / jnp.sqrt(moment(distribution, "variance"))


def moment(distribution: Distribution, name: str) -> Array | float:
    """The "mean" or "variance", or NaN if it has none. Classes count from zero."""
    if isinstance(distribution, dist.CategoricalProbs | dist.CategoricalLogits):
        classes = np.arange(distribution.probs.shape[-1])
        mean = distribution.probs @ classes
        return mean if name == "mean" else distribution.probs @ classes**2 - mean**2
    try:
        return getattr(distribution, name)
    except NotImplementedError:
        return np.nan


def _upper_tail(distribution: Distribution, values: Array) -> jax.Array:
    for kind, tail in _UPPER_TAILS.items():
        if getattr(type(distribution), "cdf", None) is getattr(kind, "cdf", ()) and isinstance(
            distribution, kind
        ):
            return tail(distribution, values)
    return 1 - distribution.cdf(values)


def _is_elementwise(distribution: Distribution) -> bool:
    return type(distribution) is dist.Independent and not distribution.base_dist.event_shape


def _filled(distribution: Distribution, values: Array) -> jax.Array:
    return jnp.where(jnp.isnan(values), distribution.support.feasible_like(values), values)


def _normal_with_gaps(distribution: Distribution, values: Array) -> jax.Array:
    """A missing element becomes an independent standard normal at its mean, whose density is taken off."""
    seen = ~jnp.isnan(values)
    both = seen[..., :, None] & seen[..., None, :]
    covariance = jnp.where(both, distribution.covariance_matrix, jnp.eye(values.shape[-1]))
    errors = jnp.where(seen, jnp.where(seen, values, 0.0) - distribution.loc, 0.0)
    centred = dist.MultivariateNormal(0.0, scale_tril=jnp.linalg.cholesky(covariance))
    return centred.log_prob(errors) + jnp.sum(~seen, -1) * np.log(2 * np.pi) / 2
