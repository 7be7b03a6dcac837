"""Names for the shapes of arrays. Code that runs both on the host and compiled takes either library's."""

from collections.abc import Mapping
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

__all__ = [
    "Array",
    "ByAge",
    "ByAreaSexAndAge",
    "ByYear",
    "ByYearAndAge",
    "ByYearAndArea",
    "Count",
    "Flag",
    "Mask",
    "Matrix",
    "Numeric",
    "PyTree",
    "Scalar",
    "Values",
    "Vector",
    "magnitude",
]

Array: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]
Vector: TypeAlias = Float[Array, " entries"]
Mask: TypeAlias = Bool[Array, " entries"]
Matrix: TypeAlias = Float[Array, "rows columns"]
Numeric: TypeAlias = Array | float  # One number, or several that broadcast.
ByYear: TypeAlias = Float[jax.Array, " years"]
ByAge: TypeAlias = Float[jax.Array, " ages"]
ByYearAndAge: TypeAlias = Float[jax.Array, "years ages"]
ByYearAndArea: TypeAlias = Float[jax.Array, "years areas"]
ByAreaSexAndAge: TypeAlias = Float[jax.Array, "areas sexes ages"]
Values: TypeAlias = Mapping[str, jax.Array]  # A model's parameters, by name.


def magnitude(values: Array) -> Array:
    """`abs`, whose own type is lost on an array of either library."""
    return values.__abs__()
