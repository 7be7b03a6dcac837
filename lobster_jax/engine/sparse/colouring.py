"""Graph colouring, which gives all the entries of a sparse matrix from a few matrix-vector products.

Columns of one colour share no row, so one product gives all their entries. The products, by colour and row,
are the matrix's *compressed* form.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from .pattern import Pattern


class Colouring(NamedTuple):
    """A pattern, and the colour of each of its columns.

    `places` says where each entry of the pattern, in row order, lies in the flattened compressed form.
    """

    pattern: Pattern
    colour: np.ndarray
    places: np.ndarray

    @property
    def colours(self) -> int:
        return int(self.colour.max()) + 1

    def seeds(self) -> np.ndarray:
        """Return the vectors whose products with the matrix are its compressed form."""
        return 1.0 * (self.colour == np.arange(self.colours)[:, None])

    def matrix(self, compressed: np.ndarray) -> scipy.sparse.csr_array:
        entries = compressed.ravel()[self.places]
        return scipy.sparse.csr_array(
            (entries, self.pattern.indices, self.pattern.indptr), self.pattern.shape
        )


def row_of_each_entry(pattern: Pattern) -> np.ndarray:
    return np.repeat(np.arange(pattern.shape[0]), np.diff(pattern.indptr))


def colouring_of(pattern: Pattern) -> Colouring:
    colour = colour_columns(pattern)
    return Colouring(pattern, colour, colour[pattern.indices] * pattern.shape[0] + row_of_each_entry(pattern))


def symmetric_colouring_of(pattern: Pattern) -> Colouring:
    """Colour a symmetric pattern.

    The fullest rows may be read from their columns, each of which then has a colour of its own.
    """
    size, degree = pattern.shape[0], np.diff(pattern.indptr)
    ranked = np.argsort(-degree, kind="stable")
    count = int(np.argmin(np.arange(size) + degree[ranked]))
    full, rest = ranked[:count], np.sort(ranked[count:])
    colour, is_full = np.empty(size, int), np.zeros(size, bool)
    colour[rest], is_full[full] = colour_columns(pattern[rest][:, rest] if count else pattern), True
    colour[full] = colour[rest].max() + 1 + np.arange(count)
    row, column = row_of_each_entry(pattern), pattern.indices
    places = np.where(is_full[row], colour[row] * size + column, colour[column] * size + row)
    return Colouring(pattern, colour, places)


def colour_columns(pattern: Pattern) -> np.ndarray:
    """Colour the columns so that no row has two entries of one colour.

    The colouring is greedy, unless repeating the colours with the width of the band is about as good.
    """
    size, degree = pattern.shape[1], np.diff(pattern.indptr)
    crowded = pattern[np.flatnonzero(degree > 1)]
    if not crowded.nnz:
        return np.zeros(size, int)
    starts = crowded.indptr[:-1]
    period = (
        int(
            (
                np.maximum.reduceat(crowded.indices, starts) - np.minimum.reduceat(crowded.indices, starts)
            ).max()
        )
        + 1
    )
    if period <= degree.max() + 2:
        return np.arange(size) % period

    by_column = crowded.tocsc()
    bounds, rows_of_all = by_column.indptr.tolist(), by_column.indices.tolist()
    in_row, colours = [0] * crowded.shape[0], np.zeros(size, int)  # Each row's colours so far, as bits.
    for column in np.flatnonzero(np.diff(by_column.indptr)).tolist():
        rows, taken = rows_of_all[bounds[column] : bounds[column + 1]], 0
        for row in rows:
            taken |= in_row[row]
        lowest_free = ~taken & (taken + 1)
        for row in rows:
            in_row[row] |= lowest_free
        colours[column] = lowest_free.bit_length() - 1
    return colours
