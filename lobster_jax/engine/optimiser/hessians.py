"""Gradients, and Hessians in bounded memory: by forward derivatives of the gradient, or its differences."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, Mask, PyTree, Vector
from ...core.parallel import map_blocks
from ...jit.error_messages import lacks_reverse_mode
from .bounds import Bounds
from .objective import Differentiable, Point, ValueAndGradient

CHUNK = 32
HESSIAN_CHUNK = 12  # Narrow enough to stay in the cache, and to skip most entries that are not free.
STEP = 3e-4  # In standard errors, given the other parameters.
FIRST_STEP = 1e-4  # Relative to the value, where the curvature is not yet known.
TOO_LONG, SHORT, TOO_SHORT = 30.0, 0.1, 1e-3  # Relative to `STEP`.
MAX_BEND = 0.01  # The most that the curvature may change over a lengthened step.
MAX_ATTEMPTS = 8


def gradient_in_either_mode(
    function: Callable[[PyTree], tuple[jax.Array, PyTree]], x: PyTree
) -> tuple[PyTree, PyTree]:
    """`jax.grad` with `has_aux`, but in forward mode if a `while_loop` leaves no reverse mode."""
    try:
        return jax.grad(function, has_aux=True)(x)
    except ValueError as error:
        if not lacks_reverse_mode(error):
            raise
    return jax.jacfwd(function, has_aux=True)(x)


def in_chunks(rows: Array, most: int = CHUNK) -> jax.Array:
    """`rows` padded with zeros and split into equal chunks along a new first axis."""
    chunks = max(1, -(-len(rows) // most))
    width = -(-len(rows) // chunks)
    padding = [(0, chunks * width - len(rows))] + [(0, 0)] * (rows.ndim - 1)
    return jnp.pad(rows, padding).reshape(chunks, width, *rows.shape[1:])


def map_rows(function: Callable[[jax.Array], PyTree], rows: Array, most: int = CHUNK) -> PyTree:
    """`vmap` a chunk at a time. Unlike `lax.map`, it compiles no second copy for the remainder."""
    mapped = jax.lax.map(jax.vmap(function), in_chunks(rows, most))
    return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[: len(rows)], mapped)


def second_order_by_chunks(objective: Differentiable, x: Vector, memory: PyTree, free: Mask) -> Point:
    """What `jax.hessian` computes, forward over reverse, for the rows of the `free` entries."""
    chunks = in_chunks(jnp.argsort(~free, stable=True), HESSIAN_CHUNK)
    needed = jnp.maximum(-(-jnp.sum(free) // chunks.shape[1]), 1)

    def along(direction: jax.Array) -> tuple[jax.Array, ValueAndGradient]:
        def gradient(x: Vector) -> tuple[Vector, ValueAndGradient]:
            slope = objective.first_order(x, memory)
            return slope.gradient, slope

        return jax.jvp(gradient, (x,), (direction,), has_aux=True)[1:]

    def add(i: jax.Array, point: Point) -> Point:
        directions = 1.0 * (chunks[i][:, None] == jnp.arange(len(x))[None])
        rows, slope = jax.vmap(along, out_axes=(0, None))(directions)
        hessian = jnp.asarray(point.hessian).at[chunks[i]].set(rows)
        return Point(x, slope.value, slope.gradient, hessian, slope.memory)

    blank = Point(x, jnp.zeros(()), jnp.zeros_like(x), jnp.zeros((len(x), len(x))), memory)
    return jax.lax.fori_loop(0, needed, add, blank)


class Row(NamedTuple):
    """The gradient's slope along one entry. `bend` measures how much it differs on the two sides."""

    values: np.ndarray
    bend: float


class Differences(NamedTuple):
    """Differences of `gradient_at` about `x`, where it gives `gradient`.

    Central ones are good to about seven digits. One-sided ones cost half as much, and give about four.
    Any values that follow the gradient in the same vector are differenced too, and give further columns.
    """

    gradient_at: Callable[[Vector], Vector]
    x: Vector
    gradient: Vector
    bounds: Bounds
    central: bool

    def hessian(self, free: Mask, curvature: np.ndarray, in_threads: bool) -> np.ndarray:
        """The rows of the `free` entries. `curvature` is an earlier Hessian's diagonal, or zero."""
        x, entries = np.asarray(self.x), np.flatnonzero(free).tolist()
        size = np.where(self.bounds.bounded(np) & (x != 0), abs(x), np.maximum(abs(x), 1.0))
        known = curvature > 0
        steps = np.where(known, STEP / np.sqrt(np.where(known, curvature, 1.0)), FIRST_STEP * size)
        steps = np.minimum(steps, 10 * FIRST_STEP * np.maximum(size, 1.0))

        def row(entry: int) -> np.ndarray:
            return self._well_scaled_row(entry, steps[entry])

        hessian = np.zeros((len(x), len(self.gradient)))
        if len(entries):
            hessian[entries] = map_blocks(row, entries) if in_threads else [row(entry) for entry in entries]
        return hessian

    def _well_scaled_row(self, entry: int, step: float) -> np.ndarray:
        """Shorten a step that spans too much, or lengthen one that rounding would swamp.

        If the curvature changes within a tiny fraction of a standard error, it is rounding error or the tail
        of an objective that levels off. The row is then zero.
        """
        row, shortened = self._row(entry, step), False
        for _ in range(MAX_ATTEMPTS):
            span = step * np.sqrt(abs(row.values[entry])) / STEP
            if not span <= TOO_LONG:
                step, shortened = step / np.fmin(span, 1e4), True
                row = self._row(entry, step)
            elif self.central and 0 < span < TOO_SHORT and not shortened:
                longer = self._row(entry, 100 * step)
                if not longer.bend < MAX_BEND:
                    return 0 * row.values
                step, row = 100 * step, longer
            elif self.central and span < SHORT and row.bend > 5 * MAX_BEND and not shortened:
                return 0 * row.values
            else:
                break
        return row.values

    def _row(self, entry: int, step: float) -> Row:
        centre, lower, upper = (
            float(self.x[entry]),
            float(self.bounds.lower[entry]),
            float(self.bounds.upper[entry]),
        )
        down, up = max(centre - step, (centre + lower) / 2), min(centre + step, (centre + upper) / 2)
        if not self.central:
            down, up = (centre, up) if up - centre >= (centre - down) / 2 else (down, centre)
        with np.errstate(all="ignore"):
            below, above = self._gradient_with(entry, down), self._gradient_with(entry, up)
            values = (above - below) / (up - down)
            expected = below[entry] + values[entry] * (centre - down)
            bend = abs((self.gradient[entry] - expected) / (above[entry] - below[entry]))
        return Row(values, bend)

    def _gradient_with(self, entry: int, value: float) -> np.ndarray:
        if value == self.x[entry]:
            return np.asarray(self.gradient)
        moved = np.array(self.x)
        moved[entry] = value
        return np.asarray(self.gradient_at(moved))
