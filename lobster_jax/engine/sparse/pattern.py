"""Sparsity detection: finding a matrix's nonzero entries from O(log n) matrix-vector products.

Rows with one entry or none are read off at once. Each other row keeps a list of the groups of columns that
may hold its entries. Groups are halved level by level, and hashed into a few probe vectors; a zero in a
product clears every group in that probe from that row. A true entry is never cleared, so chance can only
leave spare entries, which cost time and not accuracy.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

PROBES_PER_CALL = 16  # The most vectors in a call of `product`.
MAX_CANDIDATES = 40_000_000

Pattern: TypeAlias = scipy.sparse.csr_array
Product = Callable[[np.ndarray], np.ndarray]  # Takes vectors as rows, and returns the matrix times each.


class _Entries(NamedTuple):
    """The rows and columns of the entries found, and the rows that are `left` for later."""

    rows: np.ndarray
    columns: np.ndarray
    left: np.ndarray


def find_pattern(product: Product, size: int, most_in_a_row: float = np.inf) -> Pattern | None:
    """Return the sparsity pattern of a symmetric matrix.

    The result is None if the matrix is nearly dense, or if a typical row has over `most_in_a_row` entries.
    """
    generator = np.random.default_rng(0)
    found = [_single_entries(product, size, generator)]
    # A few rows much fuller than the rest are set aside. The others reveal their entries by symmetry,
    # except for those that they have with each other, which are the next, smaller problem.
    while len(left := found[-1].left):
        most = min(MAX_CANDIDATES, size**2 / 3, most_in_a_row * len(left))
        entries = _BisectionSearch(product, size, left, left, generator).run(most, sets_aside=True)
        if entries is None:
            return None
        found.append(entries)
    pattern = _as_pattern(found, (size, size))
    return pattern + pattern.T


def find_rows(product: Product, shape: tuple[int, int], wanted: np.ndarray) -> Pattern | None:
    """Return the pattern of any matrix in the rows that the mask `wanted` picks.

    The result is None if those rows have too many entries.
    """
    generator = np.random.default_rng(0)
    single = _single_entries(product, shape[1], generator)
    kept, left = wanted[single.rows], single.left[wanted[single.left]]
    found = [_Entries(single.rows[kept], single.columns[kept], left)]
    if len(left):
        rest = _BisectionSearch(product, shape[1], left, np.arange(shape[1]), generator).run(
            MAX_CANDIDATES, False
        )
        if rest is None:
            return None
        found.append(rest)
    return _as_pattern(found, shape)


def _as_pattern(found: list[_Entries], shape: tuple[int, int]) -> Pattern:
    rows, columns = np.concatenate([x.rows for x in found]), np.concatenate([x.columns for x in found])
    return scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape)


def _single_entries(product: Product, size: int, generator: np.random.Generator) -> _Entries:
    """Find the entry of each row that has only one.

    The ratio of two products gives its column, and a third product confirms it.
    """
    weights, check = generator.uniform(1, 2, (2, size))
    plain, tagged, checked = product(np.stack([weights, weights * np.arange(size), check]))
    with np.errstate(all="ignore"):
        column = np.clip(np.nan_to_num(np.round(tagged / plain)), 0, size - 1).astype(int)
        is_single = abs(checked * weights[column] / (plain * check[column]) - 1) < 1e-12
    is_empty = (plain == 0) & (checked == 0)
    return _Entries(np.flatnonzero(is_single), column[is_single], np.flatnonzero(~is_single & ~is_empty))


class _BisectionSearch:
    """A search by bisection for the nonzero entries in some `rows` and `columns`.

    A candidate is a `row` and a `group` of columns, which are counted by position in `rows` and `columns`.
    """

    def __init__(
        self,
        product: Product,
        size: int,
        rows: np.ndarray,
        columns: np.ndarray,
        generator: np.random.Generator,
    ) -> None:
        self.product, self.size, self.generator = product, size, generator
        self.rows, self.columns = rows, columns
        self.row, self.group = np.arange(len(rows)), np.zeros(len(rows), int)
        self.is_full = np.zeros(len(rows), bool)

    def run(self, most_candidates: float, sets_aside: bool) -> _Entries | None:
        last_column = len(self.columns) - 1
        for shift in reversed(range(last_column.bit_length())):
            self.row, self.group = np.repeat(self.row, 2), (2 * self.group[:, None] + [0, 1]).ravel()
            self.keep(self.group <= last_column >> shift)
            self.sift(shift)
            if sets_aside:
                counts = self.counts()
                self.is_full |= counts > max(2 * PROBES_PER_CALL, 4 * np.median(counts[~self.is_full]))
                self.keep(~self.is_full[self.row])
            if len(self.row) > most_candidates:
                return None
        for _ in range(20):
            before = len(self.row)
            self.sift(0)
            if len(self.row) == before:
                break
        return _Entries(self.rows[self.row], self.columns[self.group], self.rows[self.is_full])

    def sift(self, shift: int) -> None:
        """Drop the candidates that new probes show to be zero. A group is 2^shift columns."""
        groups = ((len(self.columns) - 1) >> shift) + 1
        typical = np.quantile(self.counts()[~self.is_full], 0.9)
        buckets = int(min(groups, PROBES_PER_CALL * np.ceil(max(2 * typical, 1) / PROBES_PER_CALL)))
        bucket = self.generator.permutation(groups) % buckets
        of_column, of_candidate = bucket[np.arange(len(self.columns)) >> shift], bucket[self.group]
        possible = np.zeros(len(self.row), bool)
        for first in range(0, buckets, PROBES_PER_CALL):
            probes = np.zeros((min(PROBES_PER_CALL, buckets - first), self.size))
            used = np.flatnonzero((of_column >= first) & (of_column < first + PROBES_PER_CALL))
            probes[of_column[used] - first, self.columns[used]] = self.generator.uniform(1, 2, len(used))
            asked = np.flatnonzero((of_candidate >= first) & (of_candidate < first + PROBES_PER_CALL))
            possible[asked] = (
                self.product(probes)[of_candidate[asked] - first, self.rows[self.row[asked]]] != 0
            )
        self.keep(possible)

    def keep(self, chosen: np.ndarray) -> None:
        self.row, self.group = self.row[chosen], self.group[chosen]

    def counts(self) -> np.ndarray:
        return np.bincount(self.row, minlength=len(self.rows))
