"""Many directional derivatives in bounded memory, with the function traced only once."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

CHUNK = 32
HESSIAN_CHUNK = 12  # Narrow enough to stay in the cache, and to skip most entries that are not free.


def in_chunks(rows: jax.Array, most: int = CHUNK) -> jax.Array:
    """`rows` padded with zeros and split into equal chunks along a new first axis."""
    chunks = max(1, -(-len(rows) // most))
    width = -(-len(rows) // chunks)
    padding = [(0, chunks * width - len(rows))] + [(0, 0)] * (rows.ndim - 1)
    return jnp.pad(rows, padding).reshape(chunks, width, *rows.shape[1:])


def map_rows(function: Callable[[jax.Array], Any], rows: jax.Array, most: int = CHUNK) -> Any:
    """`vmap` a chunk at a time. Unlike `lax.map`, it compiles no second copy for the remainder."""
    mapped = jax.lax.map(jax.vmap(function), in_chunks(rows, most))
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[: len(rows)], mapped)


def value_gradient_hessian(
    value_and_gradient: Callable[[jax.Array], tuple[jax.Array, jax.Array]], x: jax.Array, free: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """What `jax.hessian` computes, forward over reverse, keeping the value and gradient too.

    Only the rows of the `free` entries are sure to be filled in.
    """
    chunks = in_chunks(jnp.argsort(~free, stable=True), HESSIAN_CHUNK)
    width = chunks.shape[1]

    def add(i: jax.Array, found: Any) -> Any:
        directions = 1.0 * (chunks[i][:, None] == jnp.arange(len(x))[None])
        (value, gradient), (_, rows) = jax.vmap(
            lambda direction: jax.jvp(value_and_gradient, (x,), (direction,)), out_axes=(None, 0)
        )(directions)
        return value, gradient, found[2].at[chunks[i]].set(rows)

    start = (jnp.zeros(()), jnp.zeros_like(x), jnp.zeros((len(x), len(x))))
    return jax.lax.fori_loop(0, jnp.maximum(-(-jnp.sum(free) // width), 1), add, start)
