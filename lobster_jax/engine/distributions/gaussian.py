"""Gaussian densities for random effects, written so that their Hessians are sparse."""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from ...core.arrays import Array
from ...core.errors import InputError
from .traced import fits_within

LOG_2PI = np.log(2 * np.pi)
_CORRELATION = dist.constraints.interval(-1, 1)

Shape = tuple[int, ...]


class UpperTriangle(NamedTuple):
    """The entries of a symmetric matrix, with `values` doubled off the diagonal."""

    rows: Array
    columns: Array
    values: jax.Array


class Gaussian(dist.Distribution):
    """A Gaussian vector, described by what it does along the last axis of an array.

    Any of them can be a factor of a `Separable` product.
    """

    support = dist.constraints.real_vector
    is_gaussian: ClassVar[bool] = True

    def whiten(self, deviations: jax.Array) -> jax.Array:
        """Turn deviations from the mean into independent standard normals."""
        raise NotImplementedError

    def colour(self, noise: jax.Array) -> jax.Array:
        """Turn independent standard normals into deviations from the mean.

        This is the inverse of `whiten`.
        """
        raise NotImplementedError

    def log_determinant(self) -> jax.Array:
        """Return the log determinant of the precision matrix."""
        raise NotImplementedError

    def square(self, deviations: jax.Array) -> jax.Array:
        """Return the quadratic form of the deviations in the precision matrix."""
        return jnp.sum(self.whiten(deviations) ** 2, -1)

    @property
    def mean(self) -> jax.Array:
        return jnp.zeros(self.shape())

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> jax.Array:
        values = self.checked(value)
        constant = math.prod(self.event_shape) * LOG_2PI
        return (self.log_determinant() - self.square(self.centred(values)) - constant) / 2

    def sample(self, key: jax.Array, sample_shape: Shape = ()) -> jax.Array:
        return self.mean + self.colour(jax.random.normal(key, self.shape(sample_shape)))

    @property
    def covariance_matrix(self) -> jax.Array:
        """The covariance matrix of the flattened values."""
        size = math.prod(self.event_shape)
        noise = jnp.eye(size).reshape(size, *[1] * len(self.batch_shape), *self.event_shape)
        root = self.colour(jnp.broadcast_to(noise, (size, *self.shape()))).reshape(
            size, *self.batch_shape, size
        )
        return jnp.einsum("k...i,k...j->...ij", root, root)

    def residuals(self, values: jax.Array) -> jax.Array:
        """Return the whitened values. They are NaN for a field, whose `one_step_residuals` serve instead."""
        try:
            return self.whiten(values - self.mean)
        except NotImplementedError:
            return jnp.full(values.shape, jnp.nan)

    def centred(self, values: jax.Array) -> jax.Array:
        return values

    def checked(self, value: ArrayLike) -> jax.Array:
        """Refuse a value that would be broadcast, and so counted more than once."""
        values, name = jnp.asarray(value), type(self).__name__
        batch = values.shape[: values.ndim - len(self.event_shape)]
        if values.shape[len(batch) :] != self.event_shape:
            raise InputError(
                f"{name} describes values of shape {self.event_shape}, and was given {values.shape}. Make "
                "them agree."
            )
        if not fits_within(self.batch_shape, batch):
            raise InputError(
                f"{name} has parameters of shape {self.batch_shape} for values of shape {values.shape}. "
                "Give one number, or one for each series. For an SD by element, write lj.Separable(..., "
                "sigma=)."
            )
        return values


def _checked_length(name: str, length: int) -> tuple[int]:
    if not isinstance(length, int | np.integer) or length < 1:
        raise InputError(f"{name} needs a length that is a whole number, 1 or more, such as len(values).")
    return (int(length),)


def _batch_shape(name: str, *parameters: ArrayLike) -> Shape:
    shapes = [jnp.shape(parameter) for parameter in parameters]
    try:
        return jnp.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(
            f"{name} has parameters of shapes {shapes}. Give each one number, or one for each series."
        ) from None


def _by_series(parameter: ArrayLike) -> jax.Array:
    return jnp.expand_dims(parameter, -1)


class IID(Gaussian):
    """`length` independent values with mean zero and SD `sigma`, for a `Separable` product."""

    arg_constraints: ClassVar = {"sigma": dist.constraints.positive}

    def __init__(self, sigma: ArrayLike, length: int) -> None:
        self.sigma = sigma
        super().__init__(jnp.shape(sigma), _checked_length("IID", length))

    def whiten(self, deviations: jax.Array) -> jax.Array:
        return deviations / _by_series(self.sigma)

    def colour(self, noise: jax.Array) -> jax.Array:
        return noise * _by_series(self.sigma)

    def log_determinant(self) -> jax.Array:
        return -2 * self.event_shape[0] * jnp.log(self.sigma)


class AR1(Gaussian):
    """A stationary series of `length` values with mean zero, SD `sigma` and lag-one correlation `rho`.

    The innovations' standard deviation is sigma sqrt(1 - rho^2).
    """

    arg_constraints: ClassVar = {"rho": _CORRELATION, "sigma": dist.constraints.positive}

    def __init__(self, rho: ArrayLike, sigma: ArrayLike, length: int) -> None:
        self.rho, self.sigma = rho, sigma
        super().__init__(_batch_shape("AR1", rho, sigma), _checked_length("AR1", length))

    def whiten(self, deviations: jax.Array) -> jax.Array:
        scaled, rho = deviations / _by_series(self.sigma), _by_series(self.rho)
        later = (scaled[..., 1:] - rho * scaled[..., :-1]) / jnp.sqrt(1 - rho**2)
        return jnp.concatenate([jnp.broadcast_to(scaled[..., :1], (*later.shape[:-1], 1)), later], -1)

    def colour(self, noise: jax.Array) -> jax.Array:
        rho = jnp.asarray(self.rho)

        def step(previous: jax.Array, shock: jax.Array) -> tuple[jax.Array, jax.Array]:
            return rho * previous + jnp.sqrt(1 - rho**2) * shock, previous

        shocks = jnp.moveaxis(jnp.roll(noise, -1, -1), -1, 0)
        return _by_series(self.sigma) * jnp.moveaxis(jax.lax.scan(step, noise[..., 0], shocks)[1], 0, -1)

    def log_determinant(self) -> jax.Array:
        (length,) = self.event_shape
        return -2 * length * jnp.log(self.sigma) - (length - 1) * jnp.log1p(-jnp.square(self.rho))


class RandomWalk(Gaussian):
    """The `length` values that follow `start`, by independent normal steps of standard deviation `sigma`."""

    arg_constraints: ClassVar = {"sigma": dist.constraints.positive, "start": dist.constraints.real}

    def __init__(self, sigma: ArrayLike, length: int, start: ArrayLike = 0.0) -> None:
        self.sigma, self.start = sigma, start
        super().__init__(_batch_shape("RandomWalk", sigma, start), _checked_length("RandomWalk", length))

    @property
    def mean(self) -> jax.Array:
        return jnp.broadcast_to(_by_series(self.start), self.shape())

    def log_prob(self, value: ArrayLike, intermediates: object = None) -> jax.Array:
        """Return the log density.

        `start` is subtracted in the first step alone, so that a random start is tied to no other value in the
        Hessian.
        """
        values = self.checked(value)
        squares = (values[..., 0] - self.start) ** 2 + jnp.sum(jnp.diff(values) ** 2, -1)
        return (self.log_determinant() - squares / jnp.square(self.sigma) - self.event_shape[0] * LOG_2PI) / 2

    def whiten(self, deviations: jax.Array) -> jax.Array:
        return jnp.diff(deviations, prepend=0.0) / _by_series(self.sigma)

    def colour(self, noise: jax.Array) -> jax.Array:
        return jnp.cumsum(noise * _by_series(self.sigma), -1)

    def log_determinant(self) -> jax.Array:
        return -2 * self.event_shape[0] * jnp.log(self.sigma)


class Unstructured(Gaussian):
    """A vector with mean zero and any correlation matrix, as TMB's UNSTRUCTURED_CORR.

    Args:
        theta: For a vector of n, n (n - 1) / 2 unbounded numbers; zeros give independence. They fill, row by
            row, the part below the diagonal of a matrix with ones on it, whose rows are then scaled to unit
            length to give the correlation's Cholesky factor.
        sigma: The standard deviation: one number, or one for each element.
    """

    arg_constraints: ClassVar = {"theta": dist.constraints.real_vector}
    pytree_data_fields = ("sigma",)

    def __init__(self, theta: ArrayLike, sigma: ArrayLike = 1.0) -> None:
        self.theta, self.sigma = jnp.atleast_1d(jnp.asarray(theta, float)), sigma
        length = round((1 + math.sqrt(1 + 8 * self.theta.size)) / 2)
        if self.theta.shape != (length * (length - 1) // 2,) or not fits_within(jnp.shape(sigma), (length,)):
            raise InputError(
                f"Unstructured was given theta of shape {self.theta.shape} and sigma of shape "
                f"{jnp.shape(sigma)}. For n elements, give n (n - 1) / 2 values of theta, and 1 or n of "
                "sigma."
            )
        super().__init__((), (length,))

    @property
    def correlation(self) -> jax.Array:
        """The correlation matrix, to report as a derived quantity."""
        factor = self._factor()
        return factor @ factor.T

    def whiten(self, deviations: jax.Array) -> jax.Array:
        inverse = solve_triangular(self._factor(), jnp.eye(self.event_shape[0]), lower=True)
        return deviations / self.sigma @ inverse.T

    def colour(self, noise: jax.Array) -> jax.Array:
        return noise @ self._factor().T * self.sigma

    def log_determinant(self) -> jax.Array:
        return -2 * jnp.sum(jnp.log(jnp.diag(self._factor()) * self.sigma))

    def _factor(self) -> jax.Array:
        (length,) = self.event_shape
        rows = jnp.eye(length).at[np.tril_indices(length, -1)].set(self.theta)
        return rows / jnp.sqrt(jnp.sum(rows**2, 1, keepdims=True))


class ByPrecision(Gaussian):
    """A Gaussian whose precision is sparse but has no sparse root, and which therefore cannot `whiten`."""

    def times_precision(self, deviations: jax.Array) -> jax.Array:
        raise NotImplementedError

    def entries(self) -> UpperTriangle:
        """Return the precision matrix's entries on and above the diagonal."""
        raise NotImplementedError

    def square(self, deviations: jax.Array) -> jax.Array:
        rows, columns, values = self.entries()
        return (deviations[..., rows] * deviations[..., columns]) @ values


class Separable(Gaussian):
    """An array with an axis for each of `factors`, whose covariance is the Kronecker product of theirs.

    Args:
        factors: Any of `IID`, `AR1`, `RandomWalk`, `Unstructured`, `GaussianField` and `Matern`, each with
            one set of parameters. Their standard deviations multiply, so all but one should be 1.
        sigma: Multiplies the values: one number, or an array that broadcasts to their shape, such as one by
            age.
    """

    pytree_data_fields = ("factors", "sigma")
    pytree_aux_fields = ("support",)

    def __init__(self, *factors: Gaussian, sigma: ArrayLike = 1.0) -> None:
        name = type(self).__name__
        if not factors or not all(isinstance(x, Gaussian) and len(x.shape()) == 1 for x in factors):
            raise InputError(
                f"{name} needs one of lobster-jax's Gaussian densities for each axis, such as lj.AR1(rho, "
                "1.0, n), each with single numbers for its parameters."
            )
        shape = tuple(factor.event_shape[0] for factor in factors)
        if not fits_within(jnp.shape(sigma), shape):
            raise InputError(
                f"{name} has sigma of shape {jnp.shape(sigma)} for values of shape {shape}. Give one "
                "number, or one for each column; for one a row, write sigma[:, None]."
            )
        self.factors, self.sigma = factors, sigma
        self.support = dist.constraints.independent(dist.constraints.real, len(shape))
        super().__init__((), shape)

    @property
    def mean(self) -> jax.Array:
        """The mean, which is zero but for the `start` of any random walks among the factors."""
        means = (
            jnp.expand_dims(x.mean, range(1, len(self.factors) - axis)) for axis, x in enumerate(self.factors)
        )
        return sum(means, jnp.zeros(self.event_shape))

    def centred(self, values: jax.Array) -> jax.Array:
        return values - self.mean if any(isinstance(x, RandomWalk) for x in self.factors) else values

    def whiten(self, deviations: jax.Array) -> jax.Array:
        values = deviations / self.sigma
        for axis, factor in self._by_axis():
            values = _apply_along_axis(axis, factor.whiten, values)
        return values

    def square(self, deviations: jax.Array) -> jax.Array:
        event_axes = range(-len(self.factors), 0)
        fields = [(axis, factor) for axis, factor in self._by_axis() if isinstance(factor, ByPrecision)]
        if not fields:
            return jnp.sum(self.whiten(deviations) ** 2, event_axes)

        # One field's neighbours are paired before any parameter is used. Each pair then touches few others,
        # and the Hessian takes a few products whatever the mesh.
        (paired_axis, paired), sigma = fields[-1], jnp.broadcast_to(self.sigma, self.event_shape)
        rows, columns, weights = paired.entries()
        left, right = (
            deviations.take(i, paired_axis, mode="clip") / sigma.take(i, paired_axis, mode="clip")
            for i in (rows, columns)
        )
        for axis, factor in self._by_axis():
            if not isinstance(factor, ByPrecision):
                left, right = (
                    _apply_along_axis(axis, factor.whiten, left),
                    _apply_along_axis(axis, factor.whiten, right),
                )
            elif axis != paired_axis:
                right = _apply_along_axis(axis, factor.times_precision, right)
        return jnp.sum(jnp.moveaxis(left * right, paired_axis, -1) * weights, event_axes)

    def colour(self, noise: jax.Array) -> jax.Array:
        for axis, factor in self._by_axis():
            noise = _apply_along_axis(axis, factor.colour, noise)
        return noise * self.sigma

    def log_determinant(self) -> jax.Array:
        size = math.prod(self.event_shape)
        scaling = -2 * jnp.sum(jnp.log(self.sigma)) * (size // jnp.size(self.sigma))
        return sum((x.log_determinant() * (size // x.event_shape[0]) for x in self.factors), scaling)

    def _by_axis(self) -> list[tuple[int, Gaussian]]:
        return list(enumerate(self.factors, -len(self.factors)))


def _apply_along_axis(axis: int, function: Callable[[jax.Array], jax.Array], values: jax.Array) -> jax.Array:
    return jnp.moveaxis(function(jnp.moveaxis(values, axis, -1)), -1, axis)


class SeparableAR1(Separable):
    """A matrix of the given `shape` with mean zero and standard deviation `sigma`.

    Values i rows and j columns apart have correlation rho_rows^i rho_columns^j. Those two are single numbers;
    `sigma` may also be one for each column, or any array that broadcasts to the shape.
    """

    pytree_data_fields = ("rho_rows", "rho_columns")

    def __init__(
        self, rho_rows: ArrayLike, rho_columns: ArrayLike, sigma: ArrayLike, shape: tuple[int, int]
    ) -> None:
        if np.shape(shape) != (2,):
            raise InputError(
                "SeparableAR1 needs a shape of (rows, columns). For other shapes, write lj.Separable."
            )
        self.rho_rows, self.rho_columns = rho_rows, rho_columns
        super().__init__(AR1(rho_rows, 1.0, shape[0]), AR1(rho_columns, 1.0, shape[1]), sigma=sigma)
