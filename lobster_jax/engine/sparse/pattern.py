"""Which entries of a symmetric matrix are not zero, from a number of products that grows as log n.

Each row keeps a list of the groups of columns that may hold its entries. Groups are halved level by level,
and hashed into a few probe vectors; a zero in a product clears every group in that probe from that row.
A true entry is never cleared, so chance can only leave spare entries, which cost time and not accuracy.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse

PROBES = 16  # Vectors in each call of `product`.
MOST_CANDIDATES = 40_000_000

Product = Callable[[np.ndarray], np.ndarray]


def find_pattern(product: Product, size: int) -> scipy.sparse.csr_array | None:
    """The pattern, or None if the matrix is nearly dense.

    `product` takes `PROBES` vectors as rows, and returns the matrix times each.
    """
    generator, members = np.random.default_rng(0), np.arange(size)
    rows, columns = [members], [members]
    # A few rows much fuller than the rest are set aside. The others reveal their entries by symmetry,
    # except for those that they have with each other, which are the next, smaller problem.
    while len(members):
        found = _search(product, size, members, generator)
        if found is None:
            return None
        row, column, full = found
        rows += [members[row], members[column]]
        columns += [members[column], members[row]]
        members = members[full]
    places = np.concatenate(rows), np.concatenate(columns)
    return scipy.sparse.csr_array((np.ones(len(places[0]), bool), places), (size, size))


def _search(
    product: Product, size: int, members: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Entries among `members`, as rows and columns, and which rows were too full to follow."""
    count = len(members)
    row, group, full = np.arange(count), np.zeros(count, int), np.zeros(count, bool)

    def sift(shift: int, row: np.ndarray, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        groups = ((count - 1) >> shift) + 1
        typical = np.quantile(np.bincount(row, minlength=count)[~full], 0.9)
        buckets = PROBES * int(np.ceil(min(groups, max(2 * typical, 1)) / PROBES))
        bucket = generator.permutation(groups) % buckets
        of_column, of_candidate, keep = (
            bucket[np.arange(count) >> shift],
            bucket[group],
            np.zeros(len(row), bool),
        )
        for first in range(0, buckets, PROBES):
            probes, used = (
                np.zeros((PROBES, size)),
                np.flatnonzero((of_column >= first) & (of_column < first + PROBES)),
            )
            probes[of_column[used] - first, members[used]] = generator.uniform(1, 2, len(used))
            asked = np.flatnonzero((of_candidate >= first) & (of_candidate < first + PROBES))
            keep[asked] = np.asarray(product(probes))[of_candidate[asked] - first, members[row[asked]]] != 0
        return row[keep], group[keep]

    levels = (count - 1).bit_length()
    for shift in reversed(range(levels)):
        row, group = np.repeat(row, 2), (2 * group[:, None] + [0, 1]).ravel()
        real = group <= (count - 1) >> shift
        row, group = sift(shift, row[real], group[real])
        counts = np.bincount(row, minlength=count)
        full |= counts > max(2 * PROBES, 4 * np.median(counts[~full]))
        row, group = row[~full[row]], group[~full[row]]
        if len(row) > min(MOST_CANDIDATES, size**2 / 3):
            return None
    for _ in range(20):
        before = len(row)
        row, group = sift(0, row, group)
        if len(row) == before:
            break
    return row, group, full
