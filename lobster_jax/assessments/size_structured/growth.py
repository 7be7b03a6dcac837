"""Growth: the expected increment and its SD, and the matrix that moves animals between size classes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from ...core.arrays import Array, Numeric, Values
from .data import Growth

NEAR_ONE = 1e-4  # Within this of 1 in the logarithm, a series replaces a ratio that is 0/0 there.
NEVER_SKIPS = 1e30  # The moult_50 of a growth key that has none, whose animals all moult.


def increments(
    values: Values, growth: Growth, key: Array, size: Array, years: Numeric
) -> tuple[jax.Array, jax.Array]:
    """Return the mean and the SD of growth in so many years, for animals of these growth keys and sizes."""

    def own(by_key: jax.Array) -> jax.Array:
        """A sum over the few keys has a far quicker derivative than a gather over many tags."""
        return sum((jnp.where(key == place, value, 0.0) for place, value in enumerate(by_key)), jnp.zeros(()))

    if growth.form == "linear":
        mean = own(values["growth_a"]) - own(values["growth_b"]) * size
        return mean, own(values["growth_sd"]) * jnp.ones_like(mean)

    # Schnute's form: the size to a power follows a linear recursion. Sizes are shares of the high size.
    power, unit = values["growth_shape"], growth.high_size
    low, low_later = (
        (growth.low_size / unit) ** power,
        ((growth.low_size + values["growth_low"]) / unit) ** power,
    )
    high_later = (1 + values["growth_low"] * values["growth_ratio"] / unit) ** power
    slope = (high_later - low_later) / (1 - low)
    ln_slope, intercept, power = own(jnp.log(slope)), own(low_later - slope * low), own(power)

    is_near_one, kept = abs(jnp.log(slope)) < NEAR_ONE, jnp.expm1(years * ln_slope)
    series = years * (1 + (years - 1) * ln_slope / 2 + (years - 1) * (2 * years - 1) * ln_slope**2 / 12)
    summed = jnp.where(own(is_near_one) > 0, series, kept * own(1 / jnp.where(is_near_one, 1.0, slope - 1)))
    later = (1 + kept) * jnp.exp(power * jnp.log(size / unit)) + intercept * summed
    mean = jnp.maximum(unit * jnp.exp(jnp.log(jnp.maximum(later, 1e-30)) / power) - size, 0.0)
    return mean, jnp.sqrt(years) * jnp.maximum(
        own(values["growth_cv"]) * mean / years, own(values["growth_min_sd"])
    )


def growth_matrices(values: Values, growth: Growth, durations: Array) -> jax.Array:
    """Return the chance of moving from each class to each, by duration and growth key, moulting included."""
    size, staying = growth.midpoints, np.eye(len(growth.edges) - 1)
    years = jnp.asarray(durations)[:, None, None]
    if growth.matrix is not None:
        matrices = jnp.asarray(growth.matrix)
    else:
        keys = np.arange(len(growth.keys))[:, None]
        mean, sd = increments(values, growth, keys, size, jnp.where(years > 0, years, 1.0))
        below = ndtr((growth.edges[1:-1] - (size + mean)[..., None]) / sd[..., None])
        if growth.form == "linear":  # No animal shrinks.
            below *= np.triu(np.ones_like(staying))[:, :-1]
        matrices = jnp.diff(below, prepend=0.0, append=1.0)
    if "moult_50" in values:
        distance = (size / values["moult_50"][:, None] - 1) / values["moult_cv"][:, None]
        moulting = jnp.where(values["moult_50"][:, None] < NEVER_SKIPS, jax.nn.sigmoid(-distance), 1.0)[
            ..., None
        ]
        matrices = moulting * matrices + (1 - moulting) * staying
    return jnp.where(years[..., None] > 0, matrices, staying)
