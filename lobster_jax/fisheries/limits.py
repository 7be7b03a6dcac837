"""Smooth limits, which keep a model defined and differentiable where catches would crash the stock."""

import jax
import jax.numpy as jnp

from ..core.arrays import Numeric


def smooth_floor(value: Numeric, floor: Numeric) -> tuple[jax.Array, jax.Array]:
    """Return `value` kept positive, and a penalty for needing that. The counterpart of ADMB's `posfun`.

    At or above the positive `floor` the value is unchanged and the penalty is zero. Below it, with
    d = 1 - value/floor, they are floor / (1 + d + d^2) and ln(1 + d)^3. Both have two continuous
    derivatives, and the penalty does not depend on the units.
    """
    shortfall = jnp.where(value < floor, 1 - value / floor, 0.0)
    kept = jnp.where(value < floor, floor / (1 + shortfall + shortfall**2), value)
    return kept, jnp.log1p(shortfall) ** 3


def smooth_ceiling(value: Numeric, ceiling: float, slack: float) -> tuple[jax.Array, jax.Array]:
    """Return `value` smoothly capped, and a penalty as in `smooth_floor`.

    The value is unchanged up to `ceiling`, and never goes more than `slack` beyond it.
    """
    excess = jnp.where(value > ceiling, (value - ceiling) / slack, 0.0)
    return jnp.where(value > ceiling, ceiling + slack * jnp.tanh(excess), value), jnp.log1p(excess) ** 3
