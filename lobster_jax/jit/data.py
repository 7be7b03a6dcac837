"""How a user's data, sparse matrices included, become the arguments of compiled programs."""

import copy
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from numbers import Real
from types import FunctionType
from typing import NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from ..core.arrays import Array, PyTree
from ..core.errors import InputError

MAX_PADDING = 4  # Rows are padded to one length unless that multiplies the entries by more than this.
_Builder = Callable[[Iterator[Array]], PyTree]


class SparseMatrix(eqx.Module):
    """It has `@` on either side, `.T`, `.shape` and `.toarray()`.

    Without `rows`, the `columns` and `values` have a row each, padded with zeros. A product is then a short
    sum, which the Laplace approximation knows for a linear map.
    """

    rows: Array | None
    columns: Array
    values: Array
    shape: tuple[int, int] = eqx.field(static=True)

    __array_ufunc__ = None  # NumPy then leaves `array @ matrix` to us.

    @classmethod
    def of(cls, given: scipy.sparse.sparray) -> "SparseMatrix":
        if given.ndim != 2 or 0 in given.shape:
            raise InputError(f"A sparse array in the data has shape {given.shape}. Give it rows and columns.")
        matrix = scipy.sparse.csr_array(given, dtype=float)
        counts, shape = np.diff(matrix.indptr), (int(matrix.shape[0]), int(matrix.shape[1]))
        rows = np.repeat(np.arange(shape[0]), counts)
        if counts.max() > MAX_PADDING * (counts.mean() + 1):
            return cls(rows, matrix.indices, matrix.data, shape)
        columns, values = np.zeros((shape[0], counts.max()), int), np.zeros((shape[0], counts.max()))
        places = rows, np.arange(len(rows)) - matrix.indptr[rows]
        columns[places], values[places] = matrix.indices, matrix.data
        return cls(None, columns, values, shape)

    @property
    def T(self) -> "SparseMatrix":
        return SparseMatrix(self.columns.ravel(), self._rows(), self.values.ravel(), self.shape[::-1])

    def toarray(self) -> jax.Array:
        return jnp.zeros(self.shape).at[self._rows(), self.columns.ravel()].add(self.values.ravel())

    def __matmul__(self, other: ArrayLike) -> jax.Array:
        if isinstance(other, SparseMatrix):
            self._refuse()
        other = jnp.asarray(other)
        if other.ndim not in (1, 2) or len(other) != self.shape[1]:
            raise InputError(
                f"A sparse matrix of shape {self.shape} cannot multiply an array of shape {other.shape}. "
                f"Give a vector of {self.shape[1]}, or a matrix with so many rows."
            )
        values = self.values if other.ndim == 1 else self.values[..., None]
        # The padding must not pass on a NaN from the column that it points at.
        terms = values * jnp.where(values == 0, 0.0, other[self.columns])
        return terms.sum(1) if self.rows is None else jax.ops.segment_sum(terms, self.rows, self.shape[0])

    def __rmatmul__(self, other: ArrayLike) -> jax.Array:
        return (self.T @ jnp.asarray(other).T).T

    def _rows(self) -> Array:
        if self.rows is not None:
            return self.rows
        return jnp.repeat(jnp.arange(self.shape[0]), self.columns.shape[1])

    def _refuse(self, *_: object) -> NoReturn:
        raise InputError(
            "Inside a model a sparse matrix can only multiply an array, with @. Write a * (A @ x) + B @ x, "
            "or combine the matrices beforehand. For a precision, see lj.SparsePrecision."
        )

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __getitem__ = _refuse


class Split(NamedTuple):
    """Copies of the arrays in an object, and a function that makes a like object around other arrays.

    `form` is equal for objects that differ only in their arrays' values. If it `has_objects`, it knows some
    by their addresses alone, and so would not show a change inside them.
    """

    arrays: tuple[Array, ...]
    rebuild: Callable[[Sequence[Array]], PyTree]
    form: Hashable
    has_objects: bool


def split(given: object) -> Split:
    """Floats, lists of numbers and pandas objects count as arrays, so that new values never recompile.

    Python integers, booleans and text stay as they are: they may set shapes and steer `if`. A data frame
    becomes a dict of its columns. Dicts keep their order, which JAX's own flattening would sort.
    """
    splitter = _Splitter()
    build = splitter.visit(given)
    arrays, form = tuple(splitter.arrays), tuple(splitter.form)
    return Split(arrays, lambda others: build(iter(others)), form, splitter.has_objects)


def as_arguments(given: object) -> PyTree:
    """A copy of `given`, with arrays wherever `split` finds them."""
    parts = split(given)
    return parts.rebuild(parts.arrays)


class _Splitter:
    """Each visit takes a node's arrays, and returns what rebuilds the node from a supply of such arrays."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []
        self.form: list[object] = []
        self.has_objects = False

    def visit(self, node: PyTree) -> _Builder:
        if isinstance(node, float | np.ndarray | jax.Array) or _is_list_of_numbers(node):
            return self.array(node)
        if isinstance(node, Distribution):
            return self.distribution(node)
        if scipy.sparse.issparse(node):
            return self.pytree(SparseMatrix.of(node))
        is_pytree = not jax.tree_util.all_leaves([node])
        if is_pytree and type(node) is not dict:
            return self.pytree(node)
        is_frame = hasattr(node, "columns") and hasattr(node, "items")
        if is_frame or isinstance(node, Mapping):
            return self.mapping(dict(node.items()))
        if hasattr(node, "__array__") and not isinstance(node, str | type):
            return self.array(node)
        return self.constant(node)

    def array(self, node: PyTree) -> _Builder:
        if isinstance(node, np.ma.MaskedArray):
            node = np.ma.filled(node.astype(float), np.nan)
        if not isinstance(node, jax.Array):  # Which cannot be changed, and so needs no copy.
            node = np.asarray(node).copy()
            if node.dtype == object:
                node = _with_gaps_as_nan(node)
            if node.dtype.kind in "iu" and node.dtype not in (np.uint32, np.uint64):
                node = node.astype(np.int64, copy=False)  # A length in millimetres, cubed, overflows 32 bits.
            if node.dtype.kind not in "biuf":
                return self.constant(tuple(node.ravel().tolist()))
        if node.dtype in (np.float32, np.float16, jnp.bfloat16) and not isinstance(node, jax.core.Tracer):
            node = np.asarray(node, np.float64)  # Or what is computed from it alone would stay as coarse.
        self.arrays.append(node)
        self.form.append((node.shape, node.dtype))
        return next

    def constant(self, node: object) -> _Builder:
        is_value = isinstance(node, int | str | tuple | range | None)
        self.has_objects |= not (is_value or isinstance(node, FunctionType | type))
        self.form.append((type(node), node if is_value else id(node)))
        return lambda supply: node

    def mapping(self, node: dict[Hashable, PyTree]) -> _Builder:
        self.form.append(tuple(node))
        entries = {name: self.visit(value) for name, value in node.items()}
        return lambda supply: {name: build(supply) for name, build in entries.items()}

    def pytree(self, node: object) -> _Builder:
        children, structure = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
        self.form.append(structure)
        builders = [self.visit(child) for child in children]
        return lambda supply: jax.tree.unflatten(structure, [build(supply) for build in builders])

    def distribution(self, node: Distribution) -> _Builder:
        """By order of name, since numpyro's own order changes from one process to the next."""
        self.form.append(type(node))
        names = sorted(vars(node).keys() & set(node.gather_pytree_data_fields()))
        for name in sorted(vars(node).keys() - set(names)):
            self.constant(vars(node)[name])
        fields = self.mapping({name: vars(node)[name] for name in names})

        def build(supply: Iterator[Array]) -> Distribution:
            rebuilt = copy.copy(node)
            vars(rebuilt).update(fields(supply))
            return rebuilt

        return build


def _is_list_of_numbers(node: object) -> bool:
    kinds = (
        {isinstance(element, Real) for element in node if element is not None}
        if isinstance(node, list)
        else None
    )
    return kinds == {True}


def _with_gaps_as_nan(objects: np.ndarray) -> np.ndarray:
    """Floats, if each is a number, None or pandas' NA; otherwise as it was."""
    numbers = [np.nan if x is None or type(x).__name__ == "NAType" else x for x in objects.ravel()]
    if not all(isinstance(x, Real | np.bool_) for x in numbers):
        return objects
    return np.array(numbers, float).reshape(objects.shape)
