"""The reordering of a sparsity pattern into a narrow band and a dense border, and its colouring."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .colouring import colour_columns
from .supernodes import MAX_ENTRIES, too_dense_error

MAX_UNROLLED = 3  # Blocks up to this size are factored by plain arithmetic, larger ones by loops or LAPACK.
MIN_BLOCK = 12  # Loops and LAPACK do not repay a smaller block than this.
MAX_NARROW_WIDTH = 100  # A wider band and border waste more on zeros than a sparse factor on the host costs.


class Structure(eqx.Module):
    """Index arrays for a matrix that, reordered, is block tridiagonal but for a border.

    Columns of one `colour` share no row outside the border, so one product gives all their entries. The
    products, by colour and row, are the matrix's *compressed* form. Each border column is a colour of
    its own, and these come last.
    """

    band: np.ndarray  # (blocks, width): original indices; the matrix's size where a block is padded.
    border: np.ndarray
    place: np.ndarray  # Each index's position in the flattened band followed by the border.
    colour: np.ndarray
    colours: int = eqx.field(static=True)
    # (2, blocks, width, width): where diagonal and subdiagonal blocks lie in the compressed form followed by
    # 0, 1.
    to_blocks: np.ndarray
    # (band colours, size): where the compressed form lies in those blocks followed by 0.
    from_blocks: np.ndarray

    def seed(self, colour: jax.Array) -> jax.Array:
        """The vector whose product with the matrix is one row of the compressed form."""
        return jnp.where(self.colour == colour, 1.0, 0.0)


def arrange(pattern: scipy.sparse.csr_array | None, size: int) -> Structure:
    """Return the cheapest banded layout found. With no pattern, the matrix is one dense block."""
    everything = np.arange(size)
    if pattern is None:
        order, border, width = everything, everything[:0], size
    else:
        order, border, width = _cheapest_order(pattern)
    blocks = -(-len(order) // width)
    if size * (2 * width + len(border)) > MAX_ENTRIES:
        raise too_dense_error(size)
    place, colour = np.empty(size, int), np.empty(size, int)
    place[order], place[border] = np.arange(len(order)), blocks * width + np.arange(len(border))
    if pattern is None:
        (row, column), colour = np.divmod(np.arange(size**2), size), everything
    else:
        inner = pattern[order][:, order]
        (row, column), colour[order] = inner.nonzero(), colour_columns(inner)
    band_colours = int(colour[order].max()) + 1
    colour[border] = band_colours + np.arange(len(border))
    colours = band_colours + len(border)

    shape, compressed = (2, blocks, width, width), colour[order[column]] * size + order[row]
    lower = row // width >= column // width
    major, minor = np.where(lower, row, column), np.where(lower, column, row)
    in_blocks = np.ravel_multi_index(
        (major // width - minor // width, major // width, major % width, minor % width), shape
    )
    to_blocks, from_blocks = np.full(shape, colours * size), np.full((band_colours, size), np.prod(shape))
    to_blocks.ravel()[in_blocks[lower]], from_blocks.ravel()[compressed] = compressed[lower], in_blocks
    padding = np.arange(len(order), blocks * width) % width
    to_blocks[0, -1, padding, padding] = colours * size + 1
    band = np.append(order, np.full(len(padding), size)).reshape(blocks, width)
    return Structure(band, border, place, colour, colours, to_blocks, from_blocks)


def is_narrow(pattern: scipy.sparse.csr_array) -> bool:
    _, border, width = _cheapest_order(pattern)
    return width + len(border) <= MAX_NARROW_WIDTH


class _Order(NamedTuple):
    band: np.ndarray
    border: np.ndarray
    width: int

    def cost(self) -> int:
        return len(self.band) * (self.width + len(self.border)) ** 2 + len(self.border) ** 3


def _cheapest_order(pattern: scipy.sparse.csr_array) -> _Order:
    """Return the cheapest of several orderings.

    Each set of indices whose degree stands clear of the rest is tried as the border.
    """
    size, degree = pattern.shape[0], np.diff(pattern.indptr)
    ranked = np.argsort(-degree, kind="stable")
    drops = degree[ranked[:-1]] / degree[ranked[1:]]
    cuts = [cut + 1 for cut in np.argsort(-drops)[:5] if drops[cut] > 1.3 and cut < size / 2]
    options = []
    for cut in (0, *cuts):
        rest = np.sort(ranked[cut:])
        inner = pattern[rest][:, rest]
        row, column = inner.nonzero()
        for order in (np.arange(len(rest)), reverse_cuthill_mckee(inner, symmetric_mode=True)):
            place = np.argsort(order)
            width = max(int(abs(place[row] - place[column]).max()), 1)
            width = width if width <= MAX_UNROLLED else min(max(width, MIN_BLOCK), len(rest))
            options.append(_Order(rest[order], np.sort(ranked[:cut]), width))
    return min(options, key=_Order.cost)
