"""Who runs the optimiser's loops and branches: Python on the host, or a compiled program.

The optimiser is written once, against `ControlFlow`. A single fit is steered from the host, which has nothing
to compile. Steered by `TRACED` it is a pure function, which can be vmapped or put inside an MSE.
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

    def choose(self, condition: Flag, chosen: State, otherwise: State) -> State:
        """`where`, over whole pytrees."""

    def either(self, condition: Flag, first: Callable[[], State], second: Callable[[], State]) -> State:
        """As `choose`, computing only the one that is chosen."""

    def repeat(
        self, going: Callable[[State], Flag], advance: Callable[[State], State], state: State
    ) -> State:
        """`advance` the state for as long as it is `going`."""

    def eigen(self, matrix: Matrix) -> tuple[Vector, Matrix]:
        """The eigenvalues and eigenvectors of a symmetric matrix; NaN, and no error, if it is not finite."""

    def ready(self, program: Program[..., Result], *examples: PyTree) -> Callable[..., Result]:
        """`program`, made ready for many calls with arguments like these."""


class _Host:
    xp: ModuleType = np

    def choose(self, condition: Flag, chosen: State, otherwise: State) -> State:
        return chosen if condition else otherwise

    def either(self, condition: Flag, first: Callable[[], State], second: Callable[[], State]) -> State:
        return first() if condition else second()

    def repeat(
        self, going: Callable[[State], Flag], advance: Callable[[State], State], state: State
    ) -> State:
        while going(state):
            state = advance(state)
        return state

    def eigen(self, matrix: Matrix) -> tuple[Vector, Matrix]:
        if not np.isfinite(matrix).all():
            return np.full(len(matrix), np.nan), np.full(matrix.shape, np.nan)
        return np.linalg.eigh(matrix)

    def ready(self, program: Program[..., Result], *examples: PyTree) -> Callable[..., Result]:
        return program.start((), examples)


class _Traced:
    xp: ModuleType = jnp

    def choose(self, condition: Flag, chosen: State, otherwise: State) -> State:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)

    def either(self, condition: Flag, first: Callable[[], State], second: Callable[[], State]) -> State:
        return jax.lax.cond(condition, first, second)

    def repeat(
        self, going: Callable[[State], Flag], advance: Callable[[State], State], state: State
    ) -> State:
        return jax.lax.while_loop(going, advance, state)

    def eigen(self, matrix: Matrix) -> tuple[Vector, Matrix]:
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
