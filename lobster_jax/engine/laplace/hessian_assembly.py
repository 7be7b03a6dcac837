"""Assembly of the random effects' Hessian A' D A from a few Hessian-vector products.

`hessian_split` defines A and D.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..sparse.band_cholesky import Band, plan_band
from ..sparse.colouring import colouring_of, row_of_each_entry, symmetric_colouring_of
from ..sparse.pattern import Pattern
from ..sparse.structure import Structure, arrange, is_narrow
from ..sparse.supernodes import Supernodes, plan_supernodes
from .hessian_products import JointDerivatives


class Assembler(NamedTuple):
    """The linear map from D's compressed form to the entries of the Hessian, and its transpose."""

    matrix: scipy.sparse.csr_array
    seeds: np.ndarray

    def entries(self, compressed: np.ndarray) -> np.ndarray:
        return self.matrix @ compressed.ravel()

    def weights(self, entries: np.ndarray) -> np.ndarray:
        """Apply the transposed map to `entries`.

        The result's inner product with D's compressed form equals that of `entries` with the Hessian's
        entries.
        """
        return (self.matrix.T @ entries).reshape(self.seeds.shape)


class Assembly:
    """The indices that assemble the Hessian, for given sparsity patterns of D and A.

    They serve any data that keep within those patterns.

    Each entry of the Hessian is a sum of terms: an entry of D times two of A.
    """

    def __init__(self, of_hessian: Pattern, of_map: Pattern, lifts: bool) -> None:
        self.lifts, self.size = lifts, of_map.shape[1]
        self.hessian, self.map = symmetric_colouring_of(of_hessian), colouring_of(of_map)
        row, column, counts = row_of_each_entry(of_hessian), of_hessian.indices, np.diff(of_map.indptr)
        terms = counts[row] * counts[column]
        entry = np.repeat(np.arange(len(row)), terms)
        within = np.arange(len(entry)) - np.repeat(np.cumsum(terms) - terms, terms)
        left, right = np.divmod(within, counts[column[entry]])
        self._left, self._right = of_map.indptr[row[entry]] + left, of_map.indptr[column[entry]] + right
        self._source = self.hessian.places[entry]

        keys = of_map.indices[self._left].astype(np.int64) * self.size + of_map.indices[self._right]
        keys, targets = np.unique(
            np.append(keys, np.arange(self.size) * (self.size + 1)), return_inverse=True
        )
        self._target, self.diagonal = targets[: len(entry)], targets[len(entry) :]
        self.pattern = scipy.sparse.csr_array(
            (np.ones(len(keys), bool), np.divmod(keys, self.size)), (self.size,) * 2
        )

    @cached_property
    def host_plan(self) -> Supernodes | Band:
        """How the Hessian is factored on the host."""
        return plan_band(self.pattern) or plan_supernodes(self.pattern)

    @cached_property
    def band(self) -> Structure:
        """The banded layout, for work inside a compiled program, which cannot use the supernodes."""
        return arrange(None if self.pattern.nnz == self.size**2 else self.pattern, self.size)

    @cached_property
    def is_narrow(self) -> bool:
        return is_narrow(self.pattern)

    def map_matrix(self, products: JointDerivatives) -> scipy.sparse.csr_array:
        """Return the matrix A, filled in only in the rows that D uses."""
        return self.map.matrix(products.map(self.map.seeds()))

    def assembler(self, products: JointDerivatives) -> Assembler:
        values, seeds = self.map_matrix(products).data, self.hessian.seeds()
        terms = (values[self._left] * values[self._right], (self._target, self._source))
        return Assembler(scipy.sparse.csr_array(terms, (self.pattern.nnz, seeds.size)), seeds)


def count_terms(of_hessian: Pattern, of_map: Pattern) -> float:
    """Count the products that assembling A' D A would sum."""
    counts = np.diff(of_map.indptr).astype(float)
    return counts @ (of_hessian @ counts)
