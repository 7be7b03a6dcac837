"""Selectivity at length."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np


class KnotCurve(NamedTuple):
    """Selectivity that is linear between positive values at knots. `between_knots` makes one."""

    weights: np.ndarray  # (knots, lengths + 2): for each class, then the first knot and the class after it.
    below: np.ndarray  # Classes below the first knot.
    above: np.ndarray  # Length above the last.

    def __call__(self, values: jax.Array, slope: Any) -> jax.Array:
        """The curve, scaled to a peak of one among the knots. Leading axes are kept."""
        linear = values @ self.weights
        fall = jnp.log(linear[..., -2] / linear[..., -1])
        curve = linear[..., :-2] * jnp.exp(jnp.stack([fall, slope], -1) @ jnp.stack([self.below, self.above]))
        return curve / linear[..., :-2].max(-1, keepdims=True)


def between_knots(lengths: np.ndarray, knots: np.ndarray, flat_from: float = np.inf) -> KnotCurve:
    """Below the first knot, the ratio between that knot and the next length class continues geometrically.

    Above the lesser of the last knot and `flat_from`, selectivity is multiplied by exp(slope * distance).
    """
    top, width = min(knots[-1], flat_from), lengths[1] - lengths[0]
    at = np.minimum([*lengths, knots[0], knots[0] + width], top)
    weights = np.array([np.interp(at, knots, unit) for unit in np.eye(len(knots))])
    return KnotCurve(weights, np.maximum(knots[0] - lengths, 0) / width, np.maximum(lengths - top, 0))


def logistic(lengths: Any, l50: Any, width: Any) -> jax.Array:
    """One half at `l50`, and 95% at `l50 + width`."""
    return jax.nn.sigmoid(np.log(19) * (lengths - l50) / width)


def log_dome(lengths: Any, decline: Any, steepness: Any, middle: Any) -> jax.Array:
    """ln of exp(-decline l) / (1 + exp(-steepness (l - middle)))."""
    return jax.nn.log_sigmoid(steepness * (lengths - middle)) - decline * lengths


def ramp(lengths: Any, start: Any, first: Any, kink: Any) -> jax.Array:
    """`start` up to the length `first`, then linear to one at `kink`, and one beyond."""
    return start + (1 - start) * jnp.clip((lengths - first) / (kink - first), 0.0, 1.0)
