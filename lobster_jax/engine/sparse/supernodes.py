"""Symbolic analysis for a supernodal Cholesky factorisation of any pattern: meshes, crossed factors, series.

Nested dissection orders the matrix, or minimum degree where METIS is not installed. Columns that fill in
alike are joined into *supernodes*, each a dense panel. Supernodes of like shape, none of which waits on
another, form a *batch*, which NumPy factors in one call.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ...core.errors import InputError
from .colouring import row_of_each_entry
from .pattern import Pattern

MAX_ENTRIES = 400_000_000
MAX_SIDE_RATIO = 1.3  # The sides of a batch's supernodes are within this factor of each other.


class Batch(NamedTuple):
    """Supernodes that are factored together.

    The index arrays have a row for each supernode, and hold the matrix's size where a panel is padded.

    The panels lie one after another from `start` in the factor's flat array. Each has a row for each of
    `columns` and then of `rows`. `square` says where the entries among its `rows` lie in that array.
    """

    columns: np.ndarray
    rows: np.ndarray
    start: int
    square: np.ndarray

    def panels(self, flat: np.ndarray) -> np.ndarray:
        """Return a view of the batch's panels in `flat`, indexed by supernode, row and column."""
        (count, width), height = self.columns.shape, self.rows.shape[1]
        return flat[self.start : self.start + count * (width + height) * width].reshape(count, -1, width)


class Supernodes(NamedTuple):
    """The plan of a factorisation, whose factor is stored in one flat array.

    `length` is the length of that array, whose last element takes whatever padding writes. `places` has the
    position there of each entry of the pattern, in row order. `diagonal` has the positions of the diagonal's
    entries, and `padded` has those of the padding's diagonal.
    """

    batches: list[Batch]
    length: int
    places: np.ndarray
    diagonal: np.ndarray
    padded: np.ndarray


@dataclass
class _Node:
    """A supernode: its columns, by rank in the order of elimination, and how many rows lie below them."""

    columns: list[int]
    height: int
    children: list["_Node"] = field(default_factory=list)
    rows: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    level: int = 0


def too_dense_error(size: int) -> InputError:
    return InputError(
        f"The {size} random effects are tied to each other too densely to fit in memory. Write the "
        "model so that each term involves a few of them: make the states random, not their innovations."
    )


def plan_supernodes(pattern: Pattern) -> Supernodes:
    """Plan the factorisation of a symmetric pattern, or raise an `InputError` if it is too dense."""
    size = pattern.shape[0]
    order = _fill_reducing_order(pattern)
    rank = np.argsort(order)
    upper = scipy.sparse.triu(pattern[order][:, order], k=1, format="csr")
    nodes = _form_supernodes(upper)
    if sum((len(node.columns) + node.height) ** 2 for node in nodes) > MAX_ENTRIES:
        raise too_dense_error(size)
    _find_rows(nodes, upper)

    index = _FlatIndex(_group_into_batches(nodes), size)
    original = np.append(order, size)
    batches = [
        Batch(original[columns], original[rows], start, index.squares(rows))
        for columns, rows, start in index.groups
    ]
    places = index.of(rank[row_of_each_entry(pattern)], rank[pattern.indices])
    return Supernodes(batches, index.length, places, index.of(rank, rank), index.padded())


def _fill_reducing_order(pattern: Pattern) -> np.ndarray:
    size, upper = pattern.shape[0], scipy.sparse.triu(pattern, k=1, format="csr")
    if upper.nnz in (0, size * (size - 1) // 2):
        return np.arange(size)
    graph = (upper + upper.T).tocsr()
    try:
        import pymetis
    except ImportError:  # It has no wheel for Windows.
        return _minimum_degree(graph)
    starts, neighbours = (x.astype(pymetis.zero_copy_dtype()) for x in (graph.indptr, graph.indices))
    return np.asarray(pymetis.nested_dissection(pymetis.CSRAdjacency(starts, neighbours))[0], int)


def _minimum_degree(graph: Pattern) -> np.ndarray:
    """Return the minimum-degree ordering.

    SciPy gives it only with a factorisation, so SciPy is given a matrix that needs no pivoting.
    """
    from scipy.sparse.linalg import splu

    dominant = graph.astype(bool) + scipy.sparse.diags_array(np.diff(graph.indptr) + 1.0)
    factor = splu(dominant.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return np.argsort(factor.perm_c)


def _cost(width: int, height: int) -> float:
    """Estimate the nanoseconds that a supernode takes in NumPy's calls, arithmetic and moving entries."""
    arithmetic = 0.15 * width * (width**2 + width * height + height**2)
    return 1500 + arithmetic + 10 * height**2 + 20 * width * (width + height)


def _form_supernodes(upper: Pattern) -> list[_Node]:
    """Join the columns into supernodes, and list each supernode after its children.

    A column absorbs any child that is cheaper joined than apart.
    """
    bounds, neighbours = upper.indptr.tolist(), upper.indices.tolist()
    waiting: dict[int, list[tuple[_Node, set[int]]]] = defaultdict(list)
    finished = []
    for column in range(upper.shape[0]):
        children = sorted(waiting.pop(column, ()), key=lambda child: -child[0].height)
        below = children[0][1] if children else set()
        below.update(neighbours[bounds[column] : bounds[column + 1]], *(rows for _, rows in children[1:]))
        below.discard(column)

        node = _Node([column], len(below))
        for child, _ in children:
            apart = _cost(len(child.columns), child.height) + _cost(len(node.columns), node.height)
            fills_alike = len(node.columns) == 1 and child.height == node.height + 1
            if fills_alike or _cost(len(child.columns) + len(node.columns), node.height) < apart:
                child.columns += node.columns
                child.children += node.children
                node.columns, node.children = child.columns, child.children
            else:
                node.children.append(child)
                finished.append(child)
        if below:
            waiting[min(below)].append((node, below))
        else:
            finished.append(node)
    return finished


def _find_rows(nodes: list[_Node], upper: Pattern) -> None:
    starts, neighbours = upper.indptr, upper.indices
    for node in nodes:
        parts = [neighbours[starts[column] : starts[column + 1]] for column in node.columns]
        reached = np.unique(np.concatenate(parts + [child.rows for child in node.children]))
        node.columns.sort()
        node.rows = reached[reached > node.columns[-1]]
        node.level = 1 + max((child.level for child in node.children), default=0)


def _group_into_batches(nodes: list[_Node]) -> list[list[_Node]]:
    def size_class(side: int) -> int:
        return int(np.log(side + 3) / np.log(MAX_SIDE_RATIO))

    groups = defaultdict(list)
    for node in nodes:
        groups[node.level, size_class(len(node.columns)), size_class(node.height)].append(node)
    return [groups[key] for key in sorted(groups)]


class _FlatIndex:
    """Where the entry in any row and column, given by rank, lies in the flat array."""

    def __init__(self, groups: list[list[_Node]], size: int) -> None:
        self.size, self.groups, self.length = size, list[tuple[np.ndarray, np.ndarray, int]](), 0
        self.owner, self.offset = np.zeros(size + 1, int), np.zeros(size + 1, int)
        keys, row_starts, count = [], [], 0
        for nodes in groups:
            columns, rows = self._padded([x.columns for x in nodes]), self._padded([x.rows for x in nodes])
            lines, width = np.hstack([columns, rows]), columns.shape[1]
            numbers = count + np.arange(len(nodes))[:, None]
            self.owner[columns], self.offset[columns] = numbers, np.arange(width)
            keys.append((numbers * size + lines)[lines < size])
            row_starts.append((self.length + width * np.arange(lines.size))[lines.ravel() < size])
            self.groups.append((columns, rows, self.length))
            self.length, count = self.length + lines.size * width, count + len(nodes)
        self.length += 1
        self.keys, self.row_starts = np.concatenate(keys), np.concatenate(row_starts)  # The keys rise.

    def of(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        row, column = np.maximum(one, other), np.minimum(one, other)
        line = np.searchsorted(self.keys, self.owner[column] * self.size + row)
        found = self.row_starts[np.minimum(line, len(self.keys) - 1)] + self.offset[column]
        return np.where(row < self.size, found, self.length - 1)

    def squares(self, rows: np.ndarray) -> np.ndarray:
        """Return the positions of the entries among each supernode's `rows`.

        Those above the diagonal are looked up, since their keys rise, and are then mirrored.
        """
        first, second = np.triu_indices(rows.shape[1])
        square = np.empty((*rows.shape, rows.shape[1]), np.int32)
        square[:, first, second] = square[:, second, first] = self.of(rows[:, first], rows[:, second])
        return square

    def padded(self) -> np.ndarray:
        found = []
        for columns, rows, start in self.groups:
            (node, column), width = np.nonzero(columns == self.size), columns.shape[1]
            found.append(start + (node * (width + rows.shape[1]) + column) * width + column)
        return np.concatenate(found)

    def _padded(self, lists: Sequence[list[int] | np.ndarray]) -> np.ndarray:
        table = np.full((len(lists), max(map(len, lists))), self.size)
        for row, values in zip(table, lists, strict=True):
            row[: len(values)] = values
        return table
