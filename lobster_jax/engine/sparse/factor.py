"""Block Cholesky factorisation of a band with a border, as scans that stay inside XLA.

A matrix that is not positive definite gives a log determinant that is not finite, and raises nothing.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from ...core.arrays import Array, PyTree
from .structure import MAX_UNROLLED, Structure

MAX_BY_ROWS, MAX_ELIMINATED = 64, 28  # On a CPU, a larger block is worth a call to BLAS or LAPACK.


class Factor(eqx.Module):
    """The Cholesky factor of the matrix [[A, B], [B', C]], with A = L L'.

    L has diagonal blocks whose inverses are `inverse`, and subdiagonal blocks `below`.
    `coupling` is A^-1 B, and `corner` is the inverse Cholesky factor of C - B' A^-1 B.
    """

    structure: Structure
    inverse: Array
    below: Array
    coupling: Array
    corner: Array
    log_determinant: Array

    @classmethod
    def blank(cls, structure: Structure) -> "Factor":
        """Return a factor of zeros, with the right shapes for `structure`."""
        (blocks, width), border = structure.band.shape, len(structure.border)
        square = np.zeros((blocks, width, width))
        return cls(
            structure,
            square,
            square,
            np.zeros((blocks, width, border)),
            np.zeros((border, border)),
            np.zeros(()),
        )

    def solve(self, vector: Array) -> jax.Array:
        """Return the matrix's inverse times a vector."""
        band, border = self._split(vector)
        border = self.corner.T @ (self.corner @ (border - jnp.tensordot(band, self.coupling, 2)))
        band = _back_substitute(
            self.inverse, self.below, _forward_substitute(self.inverse, self.below, band[..., None])
        )
        return self._join(band[..., 0] - self.coupling @ border, border)

    def colour_noise(self, noise: jax.Array) -> jax.Array:
        """Turn standard normal noise into noise whose precision is this matrix."""
        band, border = self._split(noise)
        border = self.corner.T @ border
        return self._join(
            _back_substitute(self.inverse, self.below, band[..., None])[..., 0] - self.coupling @ border,
            border,
        )

    def noise_scales(self) -> jax.Array:
        """Return the diagonal of the triangular map that `colour_noise` applies."""
        return self._join(jnp.diagonal(self.inverse, axis1=1, axis2=2), jnp.diagonal(self.corner))

    def selected_inverse(self) -> jax.Array:
        """Return the inverse's entries on the pattern, in compressed form, by Takahashi's recursion.

        Its inner product with any matrix M in compressed form is trace(inverse @ M).
        """

        def step(later: PyTree, block: tuple[Array, Array]) -> tuple[PyTree, PyTree]:
            (following, below), inverse = later, block[0]
            gain = _square_matmul(below, inverse)
            beside = -_square_matmul(following, gain)
            diagonal = _square_matmul(inverse.T, inverse) - _square_matmul(gain.T, beside)
            return (diagonal, block[1]), (diagonal, beside)

        structure, zero = self.structure, jnp.zeros(self.inverse.shape[1:])
        diagonal, beside = jax.lax.scan(step, (zero, zero), (self.inverse, self.below), reverse=True)[1]
        blocks = jnp.stack([diagonal, jnp.roll(beside, 1, 0)])
        if not len(structure.border):
            return jnp.append(blocks, 0.0)[structure.from_blocks]
        spread = self.coupling @ self.corner.T
        blocks += jnp.einsum("kim,skjm->skij", spread, jnp.stack([spread, jnp.roll(spread, 1, 0)]))
        edge = jax.vmap(self._join, -1)(-2 * spread @ self.corner, self.corner.T @ self.corner)
        return jnp.concatenate([jnp.append(blocks, 0.0)[structure.from_blocks], edge])

    def _split(self, vector: Array) -> tuple[Array, Array]:
        return jnp.append(vector, 0.0)[self.structure.band], vector[self.structure.border]

    def _join(self, band: Array, border: Array) -> jax.Array:
        return jnp.append(band, border)[self.structure.place]


def diagonal_of(structure: Structure, compressed: Array) -> jax.Array:
    return jnp.asarray(compressed)[structure.colour, jnp.arange(len(structure.colour))]


def factorise(structure: Structure, compressed: Array) -> Factor:
    diagonal, subdiagonal = jnp.append(compressed, jnp.array([0.0, 1.0]))[structure.to_blocks]

    def step(
        previous: jax.Array, block: tuple[jax.Array, jax.Array]
    ) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        below = _square_matmul(block[1], previous.T)
        inverse = _inverse_cholesky(block[0] - _square_matmul(below, below.T))
        return inverse, (inverse, below)

    inverse, below = jax.lax.scan(step, jnp.zeros(diagonal.shape[1:]), (diagonal, subdiagonal))[1]
    coupling, corner = jnp.zeros((*structure.band.shape, 0)), jnp.zeros((0, 0))
    if len(structure.border):
        edge = compressed[-len(structure.border) :].T
        side = _forward_substitute(inverse, below, jnp.pad(edge, ((0, 1), (0, 0)))[structure.band])
        coupling = _back_substitute(inverse, below, side)
        corner = _inverse_cholesky(edge[structure.border] - jnp.einsum("kim,kin->mn", side, side))
    pivots = jnp.append(jnp.diagonal(inverse, axis1=1, axis2=2), jnp.diag(corner))
    return Factor(structure, inverse, below, coupling, corner, -2 * jnp.sum(jnp.log(pivots)))


def _forward_substitute(inverse: Array, below: Array, right: Array) -> jax.Array:
    """Multiply blocks of columns by L^-1."""

    def step(previous: jax.Array, block: tuple[Array, Array, Array]) -> tuple[jax.Array, jax.Array]:
        solved = _matmul(block[0], block[2] - _matmul(block[1], previous))
        return solved, solved

    return jax.lax.scan(step, jnp.zeros(right.shape[1:]), (inverse, below, right))[1]


def _back_substitute(inverse: Array, below: Array, right: Array) -> jax.Array:
    """Multiply blocks of columns by the transpose of L^-1."""

    def step(carried: jax.Array, block: tuple[Array, Array, Array]) -> tuple[jax.Array, jax.Array]:
        solved = _matmul(block[0].T, block[2] - carried)
        return _matmul(block[1].T, solved), solved

    return jax.lax.scan(step, jnp.zeros(right.shape[1:]), (inverse, below, right), reverse=True)[1]


def _matmul(left: Array, right: Array) -> jax.Array:
    if len(left) > MAX_UNROLLED:
        return jnp.matmul(left, right)
    products = (left[:, k, None] * right[None, k] for k in range(1, len(left)))
    return functools.reduce(jnp.add, products, jnp.multiply(left[:, :1], right[:1]))


def _square_matmul(left: Array, right: Array) -> jax.Array:
    """Multiply two square blocks.

    On a CPU, blocks of middling size go row by row, since inside one kernel only a product with a vector is
    vectorised.
    """
    if not MAX_UNROLLED < len(left) <= MAX_BY_ROWS:
        return _matmul(left, right)
    return jax.lax.platform_dependent(
        left, right, cpu=lambda left, right: jax.lax.map(lambda row: row @ right, left), default=jnp.matmul
    )


def _inverse_by_lapack(matrix: jax.Array) -> jax.Array:
    return solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True)


def _inverse_by_elimination(matrix: jax.Array) -> jax.Array:
    """Return the inverse Cholesky factor, by the row operations that take [A I] to [L' L^-1]."""
    size = len(matrix)

    def eliminate(k: jax.Array, rows: jax.Array) -> jax.Array:
        row = rows[k] * jax.lax.rsqrt(rows[k, k])
        return (rows - jnp.outer(jnp.where(jnp.arange(size) > k, row[:size], 0.0), row)).at[k].set(row)

    return jax.lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, jnp.eye(size)]))[:, size:]


def _inverse_cholesky(matrix: jax.Array) -> jax.Array:
    size = len(matrix)
    if size > MAX_ELIMINATED:
        return _inverse_by_lapack(matrix)
    if size > MAX_UNROLLED:
        return jax.lax.platform_dependent(matrix, cpu=_inverse_by_elimination, default=_inverse_by_lapack)
    rows, unit = [], jnp.eye(size)
    for k in range(size):
        pivot = jax.lax.rsqrt(matrix[k, k])
        column = matrix[:, k] * pivot
        rows.append(unit[k] * pivot)
        matrix, unit = matrix - jnp.outer(column, column), unit - jnp.outer(column, rows[-1])
    return jnp.stack(rows)
