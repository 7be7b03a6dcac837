"""A scalar root with exact derivatives, by the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

MOST_STEPS = 80


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def rising_root(function: Callable[[jax.Array, Any], jax.Array], guess: Any, arguments: Any) -> jax.Array:
    """The u at which `function(u, arguments)` rises through zero, or NaN if none is found.

    Newton steps of at most one are kept inside a bracket, so u should be on a scale where one is a long way,
    such as a logarithm. Derivatives flow through `arguments` only.
    """

    def advance(state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        u, low, high, _, steps = state
        value, slope = jax.jvp(lambda u: function(u, arguments), (u,), (jnp.ones_like(u),))
        low, high = jnp.where(value > 0, low, u), jnp.where(value > 0, u, high)
        newton = u - jnp.clip(jnp.where(slope > 0, value / slope, jnp.where(value > 0, 1.0, -1.0)), -1, 1)
        inside = ((newton > low) & (newton < high)) | (newton == u)
        return jnp.where(inside, newton, (low + high) / 2), low, high, u, steps + 1

    def unsettled(state: tuple[jax.Array, ...]) -> jax.Array:
        return (abs(state[0] - state[3]) > 1e-10) & (state[4] < MOST_STEPS)

    infinity = jnp.asarray(jnp.inf, float)
    start: tuple[jax.Array, ...] = (
        jnp.asarray(guess, float),
        -infinity,
        infinity,
        infinity,
        jnp.zeros((), int),
    )
    u, *_, steps = jax.lax.while_loop(unsettled, advance, start)
    return jnp.where(steps < MOST_STEPS, u, jnp.nan)


@rising_root.defjvp
def _implicit(function: Callable[..., jax.Array], primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    u, arguments = rising_root(function, *primals), primals[1]
    slope = jax.jvp(lambda u: function(u, arguments), (u,), (jnp.ones_like(u),))[1]
    return u, -jax.jvp(lambda arguments: function(u, arguments), (arguments,), (tangents[1],))[1] / slope
