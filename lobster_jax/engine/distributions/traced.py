"""A distribution as plain functions (density, residuals, draws), which can be traced to jaxprs and kept."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ...core.arrays import Array
from ...core.errors import InputError
from ...jit.trace import trace
from . import properties
from .conditionals import Conditionals, conditionals


class Comparison(NamedTuple):
    """Observed values compared with their distribution.

    `possible` has an element for each point, and the other fields have the values' shape.
    """

    possible: Array
    fitted: Array
    variance: Array  # Of the elements of a vector, before any weight; otherwise NaN.
    residuals: Array


class CannotDraw(eqx.Module):
    """Stands in for a way of drawing values that failed, or was not asked for."""

    reason: str = eqx.field(static=True, default="it was traced without its draws")

    def __call__(self, *_: Array) -> jax.Array:
        raise InputError(f"A term of the model cannot be simulated: {self.reason}.")


class TracedDistribution(eqx.Module):
    """A distribution over values of one shape. A point is a number, or `event_ndim` axes of them.

    Weights are by point, and positive. If it `carries_weights`, they narrow its draws as they do its
    residuals.
    """

    log_prob: Callable[[Array], jax.Array]
    compare: Callable[[Array, Array], Comparison]  # It takes values and weights.
    draw: Callable[[Array, Array], jax.Array]  # It takes weights and a random key.
    # This takes values and weights. It is traced only when the draws are.
    conditionals: Callable[[Array, Array], Conditionals] | None
    stand_in: Array  # Any values that lie in the distribution's support.
    event_ndim: int = eqx.field(static=True)
    carries_weights: bool = eqx.field(static=True)

    def traced(self, drawing: bool) -> "TracedDistribution":
        weights = np.ones(self.stand_in.shape[: self.stand_in.ndim - self.event_ndim])
        return replace(
            self,
            log_prob=trace(self.log_prob, self.stand_in),
            compare=trace(self.compare, self.stand_in, weights),
            draw=traced_draw(self.draw, weights) if drawing else CannotDraw(),
            conditionals=trace(self.conditionals, self.stand_in, weights)
            if drawing and self.conditionals
            else None,
        )


def trace_distribution(distribution: dist.Distribution, values: Array) -> TracedDistribution:
    return TracedDistribution(
        log_prob=partial(properties.log_prob, distribution),
        compare=partial(_compare, distribution),
        draw=partial(_draw, distribution),
        conditionals=partial(conditionals, distribution),
        stand_in=jax.lax.stop_gradient(jnp.asarray(distribution.support.feasible_like(values), float)),
        event_ndim=len(distribution.event_shape),
        carries_weights=properties.carries_weights(distribution),
    )


def traced_draw(draw: Callable[..., jax.Array], *values: Array) -> Callable[..., jax.Array]:
    """Trace `draw(*values, key)`, or return a `CannotDraw` if that fails.

    A model that can be fitted need not be one that can be simulated.
    """
    try:
        return trace(draw, *values, jax.eval_shape(jax.random.key, np.zeros((), int)))
    except NotImplementedError:
        return CannotDraw("its distribution has no `sample` method")
    except (TypeError, ValueError) as error:
        return CannotDraw(str(error).partition("\n")[0].rstrip("."))


def fits_within(given: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether an array of the `given` shape broadcasts to `shape`, without enlarging it."""
    return len(given) <= len(shape) and all(
        n in (1, m) for n, m in zip(given[::-1], shape[::-1], strict=False)
    )


def check_shapes(verb: str, distribution: dist.Distribution, shape: tuple[int, ...]) -> None:
    """Refuse a distribution that would broadcast its values, and so count them more than once."""
    if not (hasattr(distribution, "log_prob") and hasattr(distribution, "event_shape")):
        raise InputError(f"{verb} needs a numpyro distribution, such as dist.Normal(mean, sd).")
    given, event = tuple(distribution.shape()), tuple(distribution.event_shape)
    if len(event) == 1 and given == shape * 2:
        raise InputError(
            f"{verb} was given a {type(distribution).__name__} of shape {given} for values of shape {shape}. "
            "Its parameters are by series. For an SD by element, write lj.Separable(..., sigma=), or a "
            "dist.Normal of each element given the last."
        )
    if not fits_within(given, shape) or shape[len(shape) - len(event) :] != event:
        raise InputError(
            f"{verb} was given predictions of shape {given} for values of shape {shape}. "
            "Index the predictions so that there is one for each value; write missing data as NaN."
        )


def _compare(distribution: dist.Distribution, values: Array, weights: Array) -> Comparison:
    if properties.carries_weights(distribution):
        residuals = properties.residuals(properties.weighted(distribution, weights), values)
    else:
        scale = jnp.expand_dims(jnp.sqrt(weights), range(weights.ndim, values.ndim))
        residuals = scale * properties.residuals(distribution, values)
    variance = properties.moment(distribution, "variance") if distribution.event_shape else np.nan
    return Comparison(
        possible=properties.is_possible(distribution, values),
        fitted=jnp.broadcast_to(properties.prediction(distribution), values.shape),
        variance=jnp.broadcast_to(variance, values.shape),
        residuals=jnp.broadcast_to(residuals, values.shape),
    )


def _draw(distribution: dist.Distribution, weights: Array, key: Array) -> jax.Array:
    if properties.carries_weights(distribution):
        distribution = properties.weighted(distribution, weights)
    return jnp.asarray(distribution.expand(weights.shape).sample(key), float)
