"""Properties of distributions that numpyro does not give: weights, missing values, predictions and tails.

A distribution can supply its own, by defining `fitted`, `residuals(values)` and `weighted(weights)`.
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
    dist.Normal: lambda normal, w: dist.Normal(normal.loc, normal.scale / jnp.sqrt(w)),
    dist.LogNormal: lambda given, w: dist.LogNormal(given.loc, given.scale / jnp.sqrt(w)),
    dist.Gamma: lambda given, w: dist.Gamma(given.concentration * w, given.rate * w),
    dist.MultivariateNormal: lambda given, w: dist.MultivariateNormal(
        given.loc, scale_tril=given.scale_tril / jnp.sqrt(w)[..., None, None]
    ),
}
# The chance of a greater value, which one minus the distribution function loses beyond eight SDs.
_UPPER_TAILS: dict[type, Callable[[Distribution, Array], jax.Array]] = {
    dist.Gamma: lambda given, x: gammaincc(given.concentration, given.rate * x),
    dist.Beta: lambda given, x: betainc(given.concentration0, given.concentration1, 1 - x),
    dist.Exponential: lambda given, x: jnp.exp(-given.rate * x),
    dist.Weibull: lambda given, x: jnp.exp(-((x / given.scale) ** given.concentration)),
    dist.StudentT: lambda given, x: given.cdf(2 * given.loc - x),
    dist.Logistic: lambda given, x: given.cdf(2 * given.loc - x),
    dist.Laplace: lambda given, x: given.cdf(2 * given.loc - x),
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
    """Return the log density of each point.

    A vector with missing elements has the density of the rest, where that is known.
    """
    if type(distribution) is dist.MultivariateNormal:
        return jax.lax.cond(
            jnp.isnan(values).any(),
            lambda: _normal_with_gaps(distribution, values),
            lambda: distribution.log_prob(jnp.nan_to_num(values, posinf=np.inf, neginf=-np.inf)),
        )
    if _is_elementwise(distribution):
        by_element = distribution.base_dist.log_prob(_fill_missing(distribution, values))
        return jnp.sum(
            jnp.where(jnp.isnan(values), 0.0, by_element), range(-len(distribution.event_shape), 0)
        )
    return checked_log_prob("observe", distribution, values)


def checked_log_prob(verb: str, distribution: Distribution, values: Array) -> jax.Array:
    """Return the log densities, and refuse them unless there is one for each point.

    A hand-written distribution may declare its shapes wrongly.
    """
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
    return distribution.support(_fill_missing(distribution, values) if allows_gaps else values)


def prediction(distribution: Distribution) -> Array | float:
    """Return the distribution's `fitted` if it has one, a lognormal's median, and otherwise the mean."""
    if hasattr(distribution, "fitted"):
        return distribution.fitted
    return jnp.exp(distribution.loc) if type(distribution) is dist.LogNormal else moment(distribution, "mean")


def residuals(distribution: Distribution, values: Array) -> Array:
    """Return quantile residuals for continuous numbers, and Pearson residuals for counts and vectors."""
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
    """Return the distribution's "mean" or "variance", or NaN if it has none.

    The classes of a categorical distribution count from zero.
    """
    if isinstance(distribution, dist.CategoricalProbs | dist.CategoricalLogits):
        classes = np.arange(distribution.probs.shape[-1])
        mean = distribution.probs @ classes
        return mean if name == "mean" else distribution.probs @ classes**2 - mean**2
    try:
        return getattr(distribution, name)
    except NotImplementedError:
        return np.nan


def _upper_tail(distribution: Distribution, values: Array) -> jax.Array:
    if hasattr(distribution, "upper_tail"):
        return distribution.upper_tail(values)
    for kind, tail in _UPPER_TAILS.items():
        if getattr(type(distribution), "cdf", None) is getattr(kind, "cdf", ()) and isinstance(
            distribution, kind
        ):
            return tail(distribution, values)
    return 1 - distribution.cdf(values)


def _is_elementwise(distribution: Distribution) -> bool:
    return type(distribution) is dist.Independent and not distribution.base_dist.event_shape


def _fill_missing(distribution: Distribution, values: Array) -> jax.Array:
    return jnp.where(jnp.isnan(values), distribution.support.feasible_like(values), values)


def _normal_with_gaps(distribution: Distribution, values: Array) -> jax.Array:
    """Return the multivariate normal log density of the elements that are not missing.

    A missing element becomes an independent standard normal at its mean, whose density is then taken off.
    """
    seen = ~jnp.isnan(values)
    both = seen[..., :, None] & seen[..., None, :]
    covariance = jnp.where(both, distribution.covariance_matrix, jnp.eye(values.shape[-1]))
    errors = jnp.where(seen, jnp.where(seen, values, 0.0) - distribution.loc, 0.0)
    centred = dist.MultivariateNormal(0.0, scale_tril=jnp.linalg.cholesky(covariance))
    return centred.log_prob(errors) + jnp.sum(~seen, -1) * np.log(2 * np.pi) / 2
