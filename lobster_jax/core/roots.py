"""A scalar root with exact derivatives, by the implicit function theorem."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .arrays import Numeric, PyTree

MAX_STEPS = 80


class _Search(NamedTuple):
    """The latest guess, and the bracket that holds the root."""

    u: jax.Array
    low: jax.Array
    high: jax.Array
    is_settled: jax.Array
    steps: jax.Array


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def find_increasing_root(
    function: Callable[[jax.Array, PyTree], jax.Array], guess: Numeric, arguments: PyTree
) -> jax.Array:
    """The u at which `function(u, arguments)` rises through zero, or NaN if none is found.

    Newton steps of at most one are kept inside a bracket, so u should be on a scale where one is a long way,
    such as a logarithm. Derivatives flow through `arguments` only.
    """

    def advance(search: _Search) -> _Search:
        u = search.u
        value, slope = jax.jvp(lambda u: function(u, arguments), (u,), (jnp.ones_like(u),))
        low, high = jnp.where(value > 0, search.low, u), jnp.where(value > 0, u, search.high)
        newton = u - jnp.clip(jnp.where(slope > 0, value / slope, jnp.where(value > 0, 1.0, -1.0)), -1, 1)
        is_inside = ((newton > low) & (newton < high)) | (newton == u)
        following = jnp.where(is_inside, newton, (low + high) / 2)
        # The error after a Newton step is about the square of that step.
        is_settled = ~(abs(following - u) > jnp.where(is_inside, 1e-7, 1e-10))
        return _Search(u=following, low=low, high=high, is_settled=is_settled, steps=search.steps + 1)

    def is_unsettled(search: _Search) -> jax.Array:
        return ~search.is_settled & (search.steps < MAX_STEPS)

    infinity = jnp.asarray(jnp.inf, float)
    start = _Search(
        u=jnp.asarray(guess, float),
        low=-infinity,
        high=infinity,
        is_settled=jnp.asarray(False),
        steps=jnp.zeros((), int),
    )
    end = jax.lax.while_loop(is_unsettled, advance, start)
    return jnp.where(end.steps < MAX_STEPS, end.u, jnp.nan)


@find_increasing_root.defjvp
def _implicit(
    function: Callable[..., jax.Array], primals: tuple[Numeric, PyTree], tangents: tuple[Numeric, PyTree]
) -> tuple[jax.Array, jax.Array]:
    u, arguments = find_increasing_root(function, *primals), primals[1]
    slope = jax.jvp(lambda u: function(u, arguments), (u,), (jnp.ones_like(u),))[1]
    return u, -jax.jvp(lambda arguments: function(u, arguments), (arguments,), (tangents[1],))[1] / slope
