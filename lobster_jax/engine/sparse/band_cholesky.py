"""A Cholesky factorisation on the host by LAPACK's routines for a band, such as a stock's states by year.

One call then does the work of many batches of supernodes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...core.arrays import Array
from .colouring import row_of_each_entry
from .pattern import Pattern

# Outside these limits the supernodes are as quick, since they fill in less or form few batches.
MIN_WIDTH, MAX_WIDTH, MAX_BLOCKS = 4, 100, 200
MIN_BLOCK = 24


class Band(NamedTuple):
    """The plan of a factorisation. In this `order`, no entry is further than `width` from the diagonal.

    `slots` has the position of each entry of the pattern in LAPACK's flattened storage. The band is also cut
    into square blocks, on the diagonal and below it. `blocks` has the position in that storage of each of
    their elements, where -2 stands for a one and -1 for a zero. `places` and `diagonal` have the positions
    among the flattened blocks of the pattern's entries, and of the diagonal's.
    """

    order: np.ndarray
    width: int
    slots: np.ndarray
    blocks: np.ndarray
    places: np.ndarray
    diagonal: np.ndarray


def plan_band(pattern: Pattern) -> Band | None:
    """Return None unless the symmetric pattern can be ordered as a band that suits this method."""
    size, order = pattern.shape[0], reverse_cuthill_mckee(pattern, symmetric_mode=True)
    rank = np.argsort(order)
    ends = rank[row_of_each_entry(pattern)], rank[pattern.indices]
    row, column = np.maximum(*ends), np.minimum(*ends)
    width = int((row - column).max(initial=0))
    side = max(width, MIN_BLOCK)
    count = -(-size // side)
    if not (MIN_WIDTH <= width <= MAX_WIDTH and count <= MAX_BLOCKS):
        return None

    def among_blocks(row: np.ndarray, column: np.ndarray) -> np.ndarray:
        position = (row // side - column // side, column // side, row % side, column % side)
        return np.ravel_multi_index(position, (2, count, side, side))

    is_below, block, within_row, within_column = np.indices((2, count, side, side))
    rows, columns = (block + is_below) * side + within_row, block * side + within_column
    is_stored = (rows < size) & (rows >= columns) & (rows - columns <= width)
    blocks = np.where(is_stored, columns * width + rows, np.where(rows == columns, -2, -1))
    return Band(
        order, width, column * width + row, blocks, among_blocks(row, column), among_blocks(rank, rank)
    )


@dataclass(frozen=True)
class BandCholesky:
    """A matrix factored as L L', with the methods of `SupernodalCholesky`. `lower` is LAPACK's L."""

    plan: Band
    lower: np.ndarray
    log_determinant: float

    @classmethod
    def of(cls, plan: Band, entries: Array, ridge: Array | float) -> "BandCholesky":
        stored = np.zeros((len(plan.order), plan.width + 1))
        stored.ravel()[plan.slots] = entries
        stored[:, 0] += np.broadcast_to(ridge, len(plan.order))[plan.order]
        lower, failure = lapack.dpbtrf(stored.T, lower=True, overwrite_ab=True)
        log_determinant = np.nan if failure else 2 * np.log(lower[0]).sum()
        if not np.isfinite(log_determinant):
            return cls(plan, np.full_like(lower, np.nan), np.nan)
        return cls(plan, lower, log_determinant)

    def solve(self, vectors: Array) -> np.ndarray:
        return self.colour_noise(self.whiten(vectors))

    def whiten(self, vectors: Array) -> np.ndarray:
        return self._substitute(np.asarray(vectors)[self.plan.order], "N")

    def colour_noise(self, noise: np.ndarray) -> np.ndarray:
        coloured = np.empty(noise.shape)
        coloured[self.plan.order] = self._substitute(noise, "T")
        return coloured

    def selected_inverse(self) -> np.ndarray:
        diagonal, below = np.append(self.lower.T, [1.0, 0.0])[self.plan.blocks]
        inverses = np.stack([lapack.dtrtri(block.T, lower=False)[0].T for block in diagonal])
        gains, found = below @ inverses, np.stack([inverses.mT @ inverses, np.zeros_like(below)])
        for block in reversed(range(len(diagonal) - 1)):
            found[1, block] = beside = -found[0, block + 1] @ gains[block]
            found[0, block] -= gains[block].T @ beside
        return found.ravel()

    def _substitute(self, vectors: np.ndarray, transpose: str) -> np.ndarray:
        if not vectors.size:
            return np.zeros(vectors.shape)
        columns = vectors.reshape(len(vectors), -1)
        return lapack.dtbtrs(self.lower, columns, uplo="L", trans=transpose)[0].reshape(vectors.shape)
