"""A Cholesky factorisation on the host, by supernodes or as a band. It has nothing to compile."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg import lapack

from ...core.arrays import Array
from .band_cholesky import Band, BandCholesky
from .supernodes import Supernodes

MIN_TRIANGULAR = 24  # From this width, inverting each block as a triangle beats one call for the batch.


class _Panels(NamedTuple):
    """For a batch, by supernode: the inverse of L's diagonal block, and the block of L below that."""

    inverse: np.ndarray
    below: np.ndarray


@dataclass(frozen=True)
class SupernodalCholesky:
    """A matrix factored as L L'.

    If it is not positive definite, `log_determinant` is NaN and so is every result.
    """

    plan: Supernodes
    panels: list[_Panels]
    log_determinant: float

    def solve(self, vectors: Array) -> np.ndarray:
        """Return the matrix's inverse times a vector, or times each column of a matrix."""
        return self.colour_noise(self.whiten(vectors))

    def whiten(self, vectors: Array) -> np.ndarray:
        """Return L^-1 times vectors.

        The squared length of each is then its quadratic form in the matrix's inverse.
        """
        work = self._with_padding(vectors)
        for batch, (inverse, below) in zip(self.plan.batches, self.panels, strict=False):
            work[batch.columns] = solved = inverse @ work[batch.columns]
            if len(below) == 1:
                work[batch.rows] -= below @ solved
            else:  # Several supernodes may reach one row.
                places = batch.rows[..., None] * work.shape[1] + np.arange(work.shape[1])
                np.subtract.at(work.ravel(), places.ravel(), (below @ solved).ravel())
        return work[:-1].reshape(vectors.shape)

    def colour_noise(self, noise: np.ndarray) -> np.ndarray:
        """Turn standard normal noise into noise whose precision is this matrix."""
        work = self._with_padding(noise)
        for batch, (inverse, below) in zip(self.plan.batches[::-1], self.panels[::-1], strict=False):
            work[batch.columns] = inverse.mT @ (work[batch.columns] - below.mT @ work[batch.rows])
        return work[:-1].reshape(noise.shape)

    def selected_inverse(self) -> np.ndarray:
        """Return the inverse wherever L has entries, by Takahashi's recursion.

        Index the result by `plan.places` or `plan.diagonal`.
        """
        flat = np.zeros(self.plan.length) if self.panels else np.full(self.plan.length, np.nan)
        for batch, (inverse, below) in zip(self.plan.batches[::-1], self.panels[::-1], strict=False):
            gain, width, panels = below @ inverse, inverse.shape[1], batch.panels(flat)
            panels[:, width:] = beside = -(flat.take(batch.square) @ gain)
            panels[:, :width] = inverse.mT @ inverse - gain.mT @ beside
        return flat

    def _with_padding(self, vectors: Array) -> np.ndarray:
        work = np.zeros((len(vectors) + 1, vectors.size // len(vectors)))
        work[:-1] = vectors.reshape(len(vectors), -1) if self.panels else np.nan
        return work


Cholesky: TypeAlias = SupernodalCholesky | BandCholesky


def factorise(plan: Supernodes | Band, entries: Array, ridge: Array | float = 0.0) -> Cholesky:
    """Factorise the matrix that has these `entries` on the plan's pattern, plus `ridge` on its diagonal."""
    if isinstance(plan, Band):
        return BandCholesky.of(plan, entries, ridge)
    flat, found, log_determinant = np.zeros(plan.length), [], 0.0
    flat[plan.places], flat[plan.padded] = entries, 1.0
    flat[plan.diagonal] += ridge
    for batch in plan.batches:
        panels, width = batch.panels(flat), batch.columns.shape[1]
        try:
            block = np.linalg.cholesky(panels[:, :width])
        except np.linalg.LinAlgError:
            return SupernodalCholesky(plan, [], np.nan)
        log_determinant += 2 * np.log(np.einsum("nii->ni", block)).sum()
        inverse = _inverted(block)
        below = panels[:, width:] @ inverse.mT
        found.append(_Panels(inverse, below))

        # An entry and its mirror image are stored in one place, so each takes half of the update.
        update = below @ (0.5 * below.mT)
        np.einsum("nii->ni", update)[...] *= 2
        np.subtract.at(flat, batch.square.ravel(), update.ravel())
    return (
        SupernodalCholesky(plan, found, log_determinant)
        if np.isfinite(log_determinant)
        else SupernodalCholesky(plan, [], np.nan)
    )


def failed_factor(plan: Supernodes | Band) -> Cholesky:
    """Return the factor of a matrix that is not positive definite. It stands in for one not yet made."""
    if isinstance(plan, Band):
        return BandCholesky(plan, np.full((plan.width + 1, len(plan.order)), np.nan), np.nan)
    return SupernodalCholesky(plan, [], np.nan)


def _inverted(triangles: np.ndarray) -> np.ndarray:
    if triangles.shape[1] == 1:
        return 1 / triangles
    if triangles.shape[1] < MIN_TRIANGULAR:
        return np.linalg.inv(triangles)
    return np.stack([lapack.dtrtri(triangle.T, lower=False)[0].T for triangle in triangles])
