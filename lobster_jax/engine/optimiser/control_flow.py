"""The optimiser's loops and branches, run either by Python on the host or by `jax.lax` in compiled code.

The optimiser is written once, against `ControlFlow`. A single fit uses `HOST`, which has nothing to compile.
With `TRACED` the optimiser is a pure function, which can be vmapped or put inside an MSE.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Flag, Matrix, PyTree, Vector
from ...jit.program import Program

State = TypeVar("State")
Result = TypeVar("Result")


class ControlFlow(Protocol):
    xp: ModuleType  # The array library.

    def select(self, condition: Flag, chosen: State, otherwise: State) -> State:
        """Select between two whole pytrees, as `jnp.where` does between arrays."""

    def cond(self, condition: Flag, first: Callable[[], State], second: Callable[[], State]) -> State:
        """Call only the branch that `condition` selects, as `jax.lax.cond` does."""

    def while_loop(
        self, going: Callable[[State], Flag], advance: Callable[[State], State], state: State
    ) -> State:
        """Apply `advance` to the state for as long as `going` is true, as `jax.lax.while_loop` does."""

    def eigh(self, matrix: Matrix) -> tuple[Vector, Matrix]:
        """Return the eigenvalues and eigenvectors of a symmetric matrix.

        If the matrix is not finite they are NaN, and nothing is raised.
        """

    def ready(self, program: Program[..., Result], *examples: PyTree) -> Callable[..., Result]:
        """Prepare `program` for many calls with arguments like `examples`."""


class _Host:
    xp: ModuleType = np

    def select(self, condition: Flag, chosen: State, otherwise: State) -> State:
        return chosen if condition else otherwise

    def cond(self, condition: Flag, first: Callable[[], State], second: Callable[[], State]) -> State:
        return first() if condition else second()

    def while_loop(
        self, going: Callable[[State], Flag], advance: Callable[[State], State], state: State
    ) -> State:
        while going(state):
            state = advance(state)
        return state

    def eigh(self, matrix: Matrix) -> tuple[Vector, Matrix]:
        if not np.isfinite(matrix).all():
            return np.full(len(matrix), np.nan), np.full(matrix.shape, np.nan)
        return np.linalg.eigh(matrix)

    def ready(self, program: Program[..., Result], *examples: PyTree) -> Callable[..., Result]:
        return program.start((), examples)


class _Traced:
    xp: ModuleType = jnp

    def select(self, condition: Flag, chosen: State, otherwise: State) -> State:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)

    def cond(self, condition: Flag, first: Callable[[], State], second: Callable[[], State]) -> State:
        return jax.lax.cond(condition, first, second)

    def while_loop(
        self, going: Callable[[State], Flag], advance: Callable[[State], State], state: State
    ) -> State:
        return jax.lax.while_loop(going, advance, state)

    def eigh(self, matrix: Matrix) -> tuple[Vector, Matrix]:
        if len(matrix) != 2:
            return jnp.linalg.eigh(matrix)
        # One rotation, which unlike LAPACK is quick under `vmap`.
        (a, b), (_, d) = matrix
        angle, radius = jnp.arctan2(2 * b, a - d) / 2, jnp.hypot((a - d) / 2, b)
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        return (a + d) / 2 + jnp.array([-radius, radius]), jnp.array([[-sin, cos], [cos, sin]])

    def ready(self, program: Program[..., Result], *examples: PyTree) -> Callable[..., Result]:
        return program


HOST: ControlFlow = _Host()
TRACED: ControlFlow = _Traced()
