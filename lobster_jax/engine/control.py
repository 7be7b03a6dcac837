"""Control flow that is compiled when `xp` is `jax.numpy`, and is plain Python when it is NumPy.

The optimiser is written once with these. A single fit steers from NumPy, which has nothing to compile.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def choose(condition: Any, chosen: Any, otherwise: Any, xp: ModuleType = jnp) -> Any:
    """`where` over whole pytrees."""
    if xp is np:
        return chosen if condition else otherwise
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def either(condition: Any, first: Callable[[], Any], second: Callable[[], Any], xp: ModuleType) -> Any:
    if xp is np:
        return first() if condition else second()
    return jax.lax.cond(condition, first, second)


def repeat(going: Callable[[Any], Any], advance: Callable[[Any], Any], state: Any, xp: ModuleType) -> Any:
    if xp is not np:
        return jax.lax.while_loop(going, advance, state)
    while going(state):
        state = advance(state)
    return state


def eigen(matrix: Any, xp: ModuleType) -> tuple[Any, Any]:
    """The eigenvalues and eigenvectors of a symmetric matrix; NaN, and no error, if it is not finite."""
    if xp is not np and len(matrix) == 2:  # One rotation, which unlike LAPACK is quick under `vmap`.
        (a, b), (_, d) = matrix
        angle, reach = jnp.arctan2(2 * b, a - d) / 2, jnp.hypot((a - d) / 2, b)
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return (a + d) / 2 + jnp.array([-reach, reach]), jnp.array([[-sin, cos], [cos, sin]])
    if xp is np and not np.isfinite(matrix).all():
        return np.full(len(matrix), np.nan), np.full(matrix.shape, np.nan)
    return xp.linalg.eigh(matrix)
