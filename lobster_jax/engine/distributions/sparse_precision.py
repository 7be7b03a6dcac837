"""Gaussian Markov random fields, whose precision is a sparse matrix."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.sparse
from jax.typing import ArrayLike

from ...core.arrays import Array
from ...core.errors import InputError
from ..sparse.factor import Factor, factorise
from ..sparse.structure import Structure, arrange
from .gaussian import ByPrecision, UpperTriangle


class SparsePrecision(eqx.Module):
    """Symmetric SciPy matrices whose weighted sum is a precision matrix, ordered once for factoring.

    Make it outside the model function, and pass it in the data.
    """

    structure: Structure
    compressed: np.ndarray
    places: np.ndarray  # The row and column of each entry on or above the diagonal.
    entries: np.ndarray  # By matrix: their values, doubled off the diagonal.

    def __init__(self, *matrices: scipy.sparse.sparray | np.ndarray) -> None:
        parts = [scipy.sparse.csr_array(matrix, dtype=float) for matrix in matrices]
        size = parts[0].shape[0] if parts else 0
        if not size or any(
            m.shape != (size, size) or not abs(m - m.T).max() <= 1e-12 * abs(m).max() for m in parts
        ):
            raise InputError("SparsePrecision needs one or more symmetric matrices, all of the same size.")
        if all(abs(m.sum(1)).max() <= 1e-13 * abs(m).max() for m in parts):
            raise InputError(
                "Every row of this precision sums to zero, so it is singular and has no density. Add an "
                "identity matrix with a small weight; or write an intrinsic field as a bare term, "
                "(tau u'Qu - (n - 1) ln tau) / 2."
            )
        pattern = sum((abs(m) + abs(m.T) for m in parts), scipy.sparse.eye_array(size)).astype(bool).tocsr()
        self.structure = arrange(pattern, size)
        seeds = scipy.sparse.csr_array((np.ones(size), (self.structure.colour, np.arange(size))))
        self.compressed = np.stack([(seeds @ m).toarray() for m in parts])
        self.places = rows, columns = np.stack(scipy.sparse.triu(pattern).nonzero())
        self.entries = np.stack([m[rows, columns] for m in parts]) * np.where(rows == columns, 1.0, 2.0)


class GaussianField(ByPrecision):
    """A vector with mean zero, whose precision is the matrices of `precision` summed with `weights`."""

    arg_constraints: ClassVar = {"weights": dist.constraints.real_vector}
    pytree_data_fields = ("precision",)

    def __init__(self, precision: SparsePrecision, weights: ArrayLike = 1.0) -> None:
        if not isinstance(precision, SparsePrecision):
            raise InputError(
                "GaussianField needs lj.SparsePrecision(matrix), made outside the model function."
            )
        self.precision, self.weights = precision, jnp.atleast_1d(jnp.asarray(weights, float))
        if self.weights.shape != (len(precision.entries),):
            raise InputError(f"GaussianField needs {len(precision.entries)} weights, one for each matrix.")
        super().__init__((), precision.structure.colour.shape)

    def entries(self) -> UpperTriangle:
        rows, columns = self.precision.places
        return UpperTriangle(rows, columns, self.weights @ self.precision.entries)

    def times_precision(self, deviations: jax.Array) -> jax.Array:
        (rows, columns), halves = self.precision.places, self.weights @ self.precision.entries / 2
        product = jnp.zeros_like(deviations).at[..., rows].add(halves * deviations[..., columns])
        return product.at[..., columns].add(halves * deviations[..., rows])

    def colour(self, noise: jax.Array) -> jax.Array:
        return jnp.vectorize(_factor(self.precision, self.weights).colour_noise, signature="(n)->(n)")(noise)

    def log_determinant(self) -> jax.Array:
        return jnp.asarray(_log_determinant(self.precision, self.weights))


def _factor(precision: SparsePrecision, weights: jax.Array) -> Factor:
    return factorise(precision.structure, jnp.tensordot(weights, precision.compressed, 1))


@jax.custom_jvp
def _log_determinant(precision: SparsePrecision, weights: jax.Array) -> Array:
    return _factor(precision, weights).log_determinant


@_log_determinant.defjvp
def _log_determinant_jvp(
    primals: tuple[SparsePrecision, jax.Array], tangents: tuple[SparsePrecision, jax.Array]
) -> tuple[Array, Array]:
    factor = _factor(*primals)
    slopes = jnp.tensordot(primals[0].compressed, factor.selected_inverse(), 2)
    return factor.log_determinant, slopes @ tangents[1]
