"""Likelihoods for compositions. Values are proportions, with classes along the last axis."""

import copy
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from ..core.arrays import Array, Numeric
from ..core.errors import InputError
from ..core.special import is_outside, log_rising

MIN_SHARE = 1e-10
ADDED_SHARE = 1e-3  # This is added to every class, where a logistic-normal would meet a zero.


def shares(numbers: jax.Array) -> jax.Array:
    """Turn numbers into proportions that are never zero, so that their logarithms are finite."""
    padded_total = 1 + MIN_SHARE * numbers.shape[-1]
    return numbers * (1 / padded_total / jnp.sum(numbers, -1, keepdims=True)) + MIN_SHARE / padded_total


def padded(proportions: Array) -> Array:
    """Add `ADDED_SHARE` to every class, and rescale. Pad both the observed and the predicted proportions."""
    return (proportions + ADDED_SHARE) / (1 + ADDED_SHARE * proportions.shape[-1])


class _PositiveSimplex(type(dist.constraints.simplex)):  # type: ignore[misc]
    def __call__(self, values: jax.Array) -> jax.Array:
        return super().__call__(values) & jnp.all(values > 0, -1)


class _Composition(dist.Distribution):
    support = dist.constraints.simplex

    def __init__(self, predicted: jax.Array, *by_composition: ArrayLike) -> None:
        self.predicted, shapes = predicted, [jnp.shape(parameter) for parameter in by_composition]
        try:
            batch_shape = jnp.broadcast_shapes(predicted.shape[:-1], *shapes)
        except ValueError:
            raise InputError(
                f"{type(self).__name__} has parameters of shapes {shapes} for predictions of shape "
                f"{predicted.shape}. Give each one number, or one for each composition."
            ) from None
        super().__init__(batch_shape, predicted.shape[-1:])

    @property
    def mean(self) -> jax.Array:
        return self.predicted


class PuntKennedy(_Composition):
    """The adjusted lognormal of Punt and Kennedy (1997). Over the classes with observed p > 0,

        -ln L = sum(ln(sigma / sqrt(p)) + p (ln p - ln predicted)^2 / (2 sigma^2)).

    It is no true density. It simulates from a lognormal with variance sigma^2 / predicted, renormalised.
    """

    arg_constraints: ClassVar = {"predicted": dist.constraints.simplex, "sigma": dist.constraints.positive}
    pytree_data_fields = ("ln_predicted",)

    def __init__(self, predicted: jax.Array, sigma: Numeric) -> None:
        self.sigma, self.ln_predicted = sigma, jnp.log(predicted)
        super().__init__(predicted)

    @classmethod
    def fitted_to(cls, predicted: jax.Array, observed: Array) -> "PuntKennedy":
        """Make the distribution with sigma at its closed-form estimate.

        NaN and empty classes do not count.
        """
        fitted, count = cls(predicted, 1.0), jnp.sum(observed > 0)
        squares = jnp.sum(fitted._weighted_squares(observed))
        fitted.sigma = jnp.sqrt((squares + (count == 0)) / jnp.maximum(count, 1))
        return fitted

    @property
    def variance(self) -> jax.Array:
        """The variance of the proportions that it simulates, to first order."""
        return self.sigma**2 * self.predicted * (1 - self.predicted)

    def weighted(self, weights: jax.Array) -> "PuntKennedy":
        """Return the distribution unchanged, since its sigma is the SD of the residuals.

        A weight allows for their correlation, and leaves that SD alone.
        """
        return self

    def residuals(self, value: Array) -> jax.Array:
        errors = jnp.sqrt(value) * (_ln_shares(value) - self.ln_predicted)
        return jnp.where(value > 0, errors / self.sigma, jnp.nan)

    def log_prob(self, value: Array, intermediates: object = None) -> jax.Array:
        spread = jnp.sum(value > 0, -1) * jnp.log(self.sigma) - jnp.sum(_ln_shares(value), -1) / 2
        return jnp.sum(self._weighted_squares(value), -1) * (-0.5 / self.sigma**2) - spread

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        noise = jax.random.normal(key, self.shape(sample_shape))
        return jax.nn.softmax(self.ln_predicted + noise * self.sigma / jnp.sqrt(self.predicted))

    def _weighted_squares(self, observed: Array) -> jax.Array:
        return jnp.where(observed > 0, observed, 0.0) * (_ln_shares(observed) - self.ln_predicted) ** 2


def _ln_shares(observed: Array) -> jax.Array:
    """Return the logarithms of the proportions, with zero for a class that is empty or missing."""
    return jnp.log(jnp.where(observed > 0, observed, 1.0))


class Multinomial(_Composition):
    """Observed proportions in a multinomial sample of `size`, which need not be whole.

    `predicted` has numbers or proportions by class, along its last axis. `size` is one number, or one for
    each composition.
    """

    arg_constraints: ClassVar = {"predicted": dist.constraints.simplex, "size": dist.constraints.positive}

    def __init__(self, predicted: ArrayLike, size: ArrayLike) -> None:
        self.size = jnp.asarray(size, float)
        super().__init__(_normalised(predicted), self.size)

    def as_standard(self, values: jax.Array) -> tuple[dist.Distribution, jax.Array]:
        counts = _with_class_axis(self.size) * values
        return dist.MultinomialProbs(self.predicted, counts.sum(-1)), counts

    @property
    def variance(self) -> jax.Array:
        return self.predicted * (1 - self.predicted) / _with_class_axis(self.size)

    def weighted(self, weights: jax.Array) -> "Multinomial":
        """A weight multiplies the sample size."""
        reweighted = copy.copy(self)
        reweighted.size = self.size * weights
        return reweighted

    def log_prob(self, value: Array, intermediates: object = None) -> jax.Array:
        counts = _with_class_axis(self.size) * value
        classes = counts * jnp.log(jnp.where(counts > 0, self.predicted, 1.0)) - gammaln(counts + 1)
        return _on_simplex(value, gammaln(self.size + 1) + jnp.sum(classes, -1))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        return _sample_proportions(key, self.size, jnp.broadcast_to(self.predicted, self.shape(sample_shape)))


class MultinomialKernel(Multinomial):
    """A multinomial whose -ln L is -size sum(p ln predicted), without the constants, as ASAP prints it."""

    def log_prob(self, value: Array, intermediates: object = None) -> jax.Array:
        return self.size * jnp.sum(value * jnp.log(self.predicted), -1)


class DirichletMultinomial(Multinomial):
    """A multinomial whose effective size is (1 + theta size) / (1 + theta), after Thorson et al. (2017).

    Args:
        predicted: Numbers or proportions, with classes along the last axis.
        size: The sample size: one number, or one for each composition.
        theta: The dispersion parameter, above 0: one number, or one for each composition.
    """

    arg_constraints: ClassVar = {**Multinomial.arg_constraints, "theta": dist.constraints.positive}

    def __init__(self, predicted: ArrayLike, size: ArrayLike, theta: ArrayLike) -> None:
        self.size, self.theta = jnp.asarray(size, float), jnp.asarray(theta, float)
        _Composition.__init__(self, _normalised(predicted), self.size, self.theta)

    def as_standard(self, values: jax.Array) -> tuple[dist.Distribution, jax.Array]:
        counts, concentration = (
            _with_class_axis(self.size) * values,
            _with_class_axis(self.theta * self.size) * self.predicted,
        )
        return dist.DirichletMultinomial(concentration, counts.sum(-1)), counts

    @property
    def variance(self) -> jax.Array:
        return (
            self.predicted
            * (1 - self.predicted)
            * _with_class_axis((1 + self.theta) / (1 + self.theta * self.size))
        )

    def log_prob(self, value: Array, intermediates: object = None) -> jax.Array:
        counts, total = _with_class_axis(self.size) * value, self.theta * self.size
        concentration = jnp.where(counts > 0, _with_class_axis(total) * self.predicted, 1.0)
        classes = log_rising(concentration, counts) - gammaln(counts + 1)
        return _on_simplex(
            value, gammaln(self.size + 1) - log_rising(total, self.size) + jnp.sum(classes, -1)
        )

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        first, second = jax.random.split(key)
        alpha = jnp.broadcast_to(
            _with_class_axis(self.theta * self.size) * self.predicted, self.shape(sample_shape)
        )
        return _sample_proportions(second, self.size, jax.random.dirichlet(first, alpha))


class LogisticNormal(_Composition):
    """Observed proportions that are the `predicted` ones times lognormal errors, and scaled to sum to 1.

    The log errors have SD `sigma`, and correlation rho^k between classes k apart (Francis 2014). No
    observed proportion may be zero, so pool the tails first.
    """

    arg_constraints: ClassVar = {
        "predicted": dist.constraints.simplex,
        "sigma": dist.constraints.positive,
        "rho": dist.constraints.interval(-1, 1),
    }
    support = _PositiveSimplex()

    def __init__(self, predicted: ArrayLike, sigma: ArrayLike, rho: ArrayLike = 0.0) -> None:
        self.sigma, self.rho = jnp.asarray(sigma, float), jnp.asarray(rho, float)
        super().__init__(_normalised(predicted), self.sigma, self.rho)

    @property
    def variance(self) -> jax.Array:
        """The variance of the proportions, to first order."""
        contrasts = jnp.eye(self.event_shape[0]) - self.predicted[..., None, :]
        return self.predicted**2 * jnp.sum(contrasts @ self._covariance() * contrasts, -1)

    def weighted(self, weights: jax.Array) -> "LogisticNormal":
        return LogisticNormal(self.predicted, self.sigma / jnp.sqrt(weights), self.rho)

    def as_standard(self, values: jax.Array) -> tuple[dist.Distribution, jax.Array]:
        """Return the multivariate normal of the log ratios to the last class, and those log ratios."""
        count = self.event_shape[0] - 1
        contrasts = jnp.hstack([jnp.eye(count), -jnp.ones((count, 1))])
        root = jnp.linalg.cholesky(contrasts @ self._covariance() @ contrasts.T)
        normal = dist.MultivariateNormal(jnp.log(self.predicted) @ contrasts.T, scale_tril=root)
        return normal, jnp.log(values) @ contrasts.T

    def residuals(self, value: jax.Array) -> jax.Array:
        """Return the log errors about their mean, each scaled to unit variance."""
        centring = jnp.eye(self.event_shape[0]) - 1 / self.event_shape[0]
        variance = jnp.sum(centring @ self._covariance() * centring, -1)
        return jnp.log(value / self.predicted) @ centring / jnp.sqrt(variance)

    def log_prob(self, value: jax.Array, intermediates: object = None) -> jax.Array:
        normal, ratios = self.as_standard(value)
        return _on_simplex(value, normal.log_prob(ratios) - jnp.sum(jnp.log(value), -1))

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        noise = jax.random.normal(key, (*self.shape(sample_shape), 1))
        return jax.nn.softmax(
            jnp.log(self.predicted) + (jnp.linalg.cholesky(self._covariance()) @ noise)[..., 0]
        )

    def _covariance(self) -> jax.Array:
        classes = np.arange(self.event_shape[0])
        # Powers by products, whose derivatives are right where rho is zero.
        powers = jnp.cumprod(jnp.where(classes > 0, _with_class_axis(self.rho), 1.0), -1)
        return (
            _with_class_axis(_with_class_axis(self.sigma**2)) * powers[..., abs(classes[:, None] - classes)]
        )


class AdjustedLogisticNormal(LogisticNormal):
    """A logistic-normal with independent log errors of variance `sigma`^2 / predicted.

    These are the errors that Punt and Kennedy (1997) suppose, and this is their exact density.
    """

    def __init__(self, predicted: ArrayLike, sigma: ArrayLike) -> None:
        super().__init__(predicted, sigma)

    def weighted(self, weights: jax.Array) -> "AdjustedLogisticNormal":
        return AdjustedLogisticNormal(self.predicted, self.sigma / jnp.sqrt(weights))

    def residuals(self, value: jax.Array) -> jax.Array:
        spread = _with_class_axis(self.sigma) * jnp.sqrt((1 - self.predicted) / self.predicted)
        return self._centred_errors(value) / spread

    def log_prob(self, value: jax.Array, intermediates: object = None) -> jax.Array:
        squares = jnp.sum(self.predicted * self._centred_errors(value) ** 2, -1)
        spread = (self.event_shape[0] - 1) * jnp.log(np.sqrt(2 * np.pi) * self.sigma)
        by_class = jnp.log(self.predicted) / 2 - jnp.log(value)
        return _on_simplex(value, jnp.sum(by_class, -1) - spread - squares / (2 * self.sigma**2))

    def _centred_errors(self, value: jax.Array) -> jax.Array:
        """Return the log errors less their weighted mean.

        Proportions show the errors only up to a constant, and that mean is its best estimate.
        """
        errors = jnp.log(value) - jnp.log(self.predicted)
        return errors - jnp.sum(self.predicted * errors, -1, keepdims=True)

    def _covariance(self) -> jax.Array:
        return (_with_class_axis(self.sigma**2) / self.predicted)[..., None] * np.eye(self.event_shape[0])


def _normalised(predicted: ArrayLike) -> jax.Array:
    numbers = jnp.asarray(predicted, float)
    if not numbers.ndim or numbers.shape[-1] < 2:
        raise InputError("A composition needs predictions for two or more classes, along the last axis.")
    scaled = numbers / jnp.sum(numbers, -1, keepdims=True)
    return jnp.where(is_outside(scaled).any(-1, keepdims=True), jnp.nan, scaled)


def _on_simplex(observed: Array, log_density: jax.Array) -> jax.Array:
    """Keep the log density where the values are proportions that sum to 1, and give -inf elsewhere."""
    return jnp.where(dist.constraints.simplex(observed), log_density, -np.inf)


def _sample_proportions(key: jax.Array, size: Numeric, chances: jax.Array) -> jax.Array:
    whole = jnp.broadcast_to(jnp.maximum(jnp.round(size), 1.0), chances.shape[:-1])
    return jax.random.multinomial(key, whole, chances) / _with_class_axis(whole)


def _with_class_axis(by_sample: Numeric) -> jax.Array:
    return jnp.expand_dims(by_sample, -1)
