"""Selectivity at length."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import Array, Numeric

SHARPNESS = 300.0  # This keeps `smooth_peak` within 0.1% of the greater of two values.


def smooth_peak(values: jax.Array) -> jax.Array:
    """Return a smooth maximum of positive values along the last axis, with the corner rounded where they tie.

    An optimum often lies on that corner. It is exact for a tie, and for a clear lead.
    """
    return jnp.sum(values * jax.nn.softmax(SHARPNESS * jnp.log(values)), -1, keepdims=True)


class KnotCurve(NamedTuple):
    """Selectivity that is linear between positive values at knots. `between_knots` makes one."""

    weights: np.ndarray  # (knots, lengths + 2): for each class, then the first knot and the class after it.
    below: np.ndarray  # Classes below the first knot.
    above: np.ndarray  # Length above the last.
    corners: np.ndarray | None  # (knots, corners): the classes that can be the peak. None for no scaling.

    def __call__(self, values: jax.Array, slope: jax.Array) -> jax.Array:
        """The curve, scaled to a peak of one among the knots if it has `corners`. Leading axes are kept."""
        linear = values @ self.weights
        fall = jnp.log(linear[..., -2] / linear[..., -1])
        curve = linear[..., :-2] * jnp.exp(jnp.stack([fall, slope], -1) @ jnp.stack([self.below, self.above]))
        return curve if self.corners is None else curve / smooth_peak(values @ self.corners)


def between_knots(
    lengths: np.ndarray, knots: np.ndarray, flat_from: Numeric = np.inf, is_scaled: bool = True
) -> KnotCurve:
    """Make a selectivity curve that is linear between `knots`.

    Below the first knot, the ratio between that knot and the next length class continues geometrically. Above
    the lesser of the last knot and `flat_from`, selectivity is multiplied by exp(slope * distance).
    """
    top, width = min(knots[-1], flat_from), lengths[1] - lengths[0]
    at = np.minimum([*lengths, knots[0], knots[0] + width], top)
    weights = np.array([np.interp(at, knots, unit) for unit in np.eye(len(knots))])
    reached = np.clip(np.minimum(knots, top), lengths[0], lengths[-1])
    is_beside_a_knot = (abs(lengths[:, None] - reached) < 0.999 * width).any(1)
    return KnotCurve(
        weights=weights,
        below=np.maximum(knots[0] - lengths, 0) / width,
        above=np.maximum(lengths - top, 0),
        corners=weights[:, :-2][:, is_beside_a_knot] if is_scaled else None,
    )


def logistic(lengths: Array, l50: Numeric, width: Numeric) -> jax.Array:
    """Return logistic selectivity, which is one half at `l50` and 95% at `l50 + width`."""
    return jax.nn.sigmoid(np.log(19) * (lengths - l50) / width)


def log_dome(lengths: Array, decline: Numeric, steepness: Numeric, middle: Numeric) -> jax.Array:
    """Return the log of the dome-shaped selectivity exp(-decline l) / (1 + exp(-steepness (l - middle)))."""
    return jax.nn.log_sigmoid(steepness * (lengths - middle)) - decline * lengths


def ramp(lengths: Array, start: Numeric, first: Numeric, kink: Numeric) -> jax.Array:
    """Return selectivity that is `start` up to the length `first`, linear to one at `kink`, then one."""
    return jnp.clip((lengths - first) / (kink - first), 0.0, 1.0) * (1 - start) + start
