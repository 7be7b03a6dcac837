"""Data and their distribution in one object: likelihood, simulation and residuals cannot disagree."""

import warnings
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.errors import InputError
from .laws import Comparison, Law, check_shapes, fits_within, law_of
from .margins import Margins


class ObservedTerm(eqx.Module):
    """See `observe`. A point is one independent observation: a number, or a whole composition.

    A point that is missing or has no weight is not `present`, and reaches nothing.
    """

    distribution: dist.Distribution | Law
    values: Array
    years: Array | None
    weight: Array

    @property
    def law(self) -> Law:
        if isinstance(self.distribution, Law):
            return self.distribution
        return law_of(self.distribution, self.values)

    def traced(self, drawing: bool) -> "ObservedTerm":
        return replace(self, distribution=self.law.traced(drawing))

    def present(self) -> jax.Array:
        return ~jnp.all(jnp.isnan(self.values), axis=self._event_axes()) & (self.weight != 0)

    def weights(self) -> jax.Array:
        """By point; zero where it is not present."""
        return jnp.where(self.present(), self.weight, 0.0)

    def log_likelihood(self) -> jax.Array:
        """The weighted log-likelihood of each point; zero where it is not present."""
        present = self.present()
        density = jnp.where(present, self.law.log_prob(self._filled(present)), 0.0)
        return jnp.where(present, self.weight, 0.0) * density

    def simulate(self, key: Array) -> jax.Array:
        """New values, missing where the real ones do not count."""
        present = self.present()
        drawn = self.law.draw(jnp.where(present, self.weight, 1.0), key)
        return self._where(present, jnp.where(jnp.isnan(self.values), jnp.nan, drawn), jnp.nan)

    def compare(self) -> Comparison:
        """A point that is not present is possible, and has no residual."""
        present = self.present()
        found = self.law.compare(self._filled(present), jnp.where(present, self.weight, 1.0))
        residuals = self._where(present, found.residuals, jnp.nan)
        return found._replace(possible=found.possible | ~present, residuals=residuals)

    def margins(self) -> Margins:
        """Element by element, each given those before it in its vector."""
        assert self.law.margins is not None
        present = self.present()
        found = self.law.margins(self._filled(present), jnp.where(present, self.weight, 1.0))
        counted = found.counted & jnp.expand_dims(present, self._event_axes())
        density = None if found.log_density is None else jnp.where(counted, found.log_density, 0.0)
        return replace(found, counted=counted, log_density=density)

    def is_finite(self, drawn: Array) -> jax.Array:
        """By point, whether new values are finite wherever the real ones are."""
        return jnp.all(jnp.isfinite(drawn) | jnp.isnan(self.values), axis=self._event_axes())

    def fitted(self) -> Array:
        return self.compare().fitted

    def residuals(self) -> Array:
        return self.compare().residuals

    def _event_axes(self) -> tuple[int, ...]:
        return tuple(range(-self.law.event_ndim, 0))

    def _filled(self, present: Array) -> jax.Array:
        """The values with a harmless stand-in for the other points, whose NaN would reach the gradient."""
        return self._where(present, self.values, self.law.stand_in)

    def _where(self, points: Array, chosen: Array, otherwise: Array | float) -> jax.Array:
        return jnp.where(jnp.expand_dims(points, self._event_axes()), chosen, otherwise)


def observe(
    distribution: dist.Distribution,
    values: ArrayLike,
    *,
    years: ArrayLike | None = None,
    weight: ArrayLike = 1.0,
) -> ObservedTerm:
    """A term saying that `values` were drawn from a numpyro `distribution`.

    Args:
        distribution: Its shape must broadcast to that of `values`.
        values: NaN is a missing observation. A vector may be partly missing if it is multivariate normal or
            its elements are independent.
        years: Labels for the first axis, used in messages, plots and saved results.
        weight: Multiplies the log-likelihood: a number, or one for each observation. A point of weight w
            counts as the mean of w such points, in its residual and in simulation too. Zero leaves it out.
    """
    observed, weights = _numbers("values", values, float), _numbers("weights", weight, float)
    check_shapes("observe", distribution, observed.shape)
    points = observed.shape[: observed.ndim - len(distribution.event_shape)]
    if not fits_within(weights.shape, points):
        raise InputError(
            f"observe was given weights of shape {weights.shape} for observations of shape {points}. Give "
            "one weight, or one for each observation; a whole vector is one. For one a row, write "
            "weight[:, None]."
        )
    labels = None if years is None else _numbers("years", years)
    if labels is not None and (labels.ndim != 1 or labels.shape != observed.shape[:1]):
        raise InputError(
            f"observe was given years of shape {labels.shape} for values of shape {observed.shape}. "
            "Give one year for each entry of the first axis."
        )
    if labels is not None and weights.shape == labels.shape != (1,) and len(points) > 1:
        warnings.warn(
            "observe was given as many weights as years, and applies them along the last axis. For one a "
            "year, write weight[:, None]; for one a column, weight[None].",
            stacklevel=2,
        )
    return ObservedTerm(distribution, observed, labels, weights)


def _numbers(role: str, given: ArrayLike, dtype: type | None = None) -> jax.Array:
    try:
        return jnp.asarray(given, dtype)
    except (TypeError, ValueError):
        raise InputError(
            f"observe needs its {role} as an array of numbers, with NaN for any that are missing. Turn text "
            "and dates into numbers beforehand, and put frame.to_numpy() in the data for a whole table."
        ) from None
