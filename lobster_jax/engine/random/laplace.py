"""The Laplace approximation to the marginal likelihood, as an objective for the optimiser.

With f the joint objective, b its mode and H its Hessian in the n effects,

    L(x) = f(x, b) + ln det(H) / 2 - n ln(2 pi) / 2.
"""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ..derivatives import in_chunks
from ..problem import Problem
from ..sparse.factor import diagonal_of
from ..sparse.pattern import PROBES, find_pattern
from ..sparse.structure import Structure, arrange
from .inner import Mode, colours_at_once, curvature, find_mode, joint_gradient

MOST_DENSE = 30


class Memory(NamedTuple):
    """The last mode, to start the next search; and the last curvature, to size finite differences."""

    effects: jax.Array
    curvature: jax.Array


class Laplace(eqx.Module):
    problem: Problem
    structure: Structure

    # The outer Hessian is a difference of exact gradients, so it cannot show a curvature smaller than this.
    singular: ClassVar[float] = 1e-7

    def memory(self, effects: Any) -> Memory:
        return Memory(effects, jnp.zeros(len(self.problem.layout.start)))

    def mode(self, x: Any, start: Any) -> Mode:
        return find_mode(self.problem, self.structure, x, start)

    def first_order(self, x: jax.Array, memory: Memory) -> tuple[jax.Array, jax.Array, Memory]:
        value, gradient, effects = marginal(self, x, memory.effects)
        return value, gradient, memory._replace(effects=effects)

    def second_order(
        self, x: jax.Array, memory: Memory, free: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array, Memory]:
        layout = self.problem.layout
        size = jnp.where(layout.bounds.bounded() & (x != 0), abs(x), jnp.maximum(abs(x), 1.0))
        reach = jnp.where(memory.curvature > 0, 3e-4 * jax.lax.rsqrt(memory.curvature), 1e-4 * size)
        reach = jnp.minimum(reach, 1e-3 * jnp.maximum(size, 1.0))
        ends = jnp.stack(
            [
                jnp.maximum(x - reach, (x + layout.bounds.lower) / 2),
                jnp.minimum(x + reach, (x + layout.bounds.upper) / 2),
            ]
        )
        entries = jnp.argsort(~free)

        # Pass 0 is x itself; then, if that had a mode, each free entry goes down and up.
        def evaluate(found: Any) -> Any:
            i, value, gradient, effects, moved = found
            entry, side = entries[(i - 1) // 2], (i - 1) % 2
            new = marginal(self, jnp.where(i == 0, x, x.at[entry].set(ends[side, entry])), effects)
            centre = jax.tree.map(lambda a, b: jnp.where(i == 0, a, b), new, (value, gradient, effects))
            return i + 1, *centre, moved.at[side, entry].set(jnp.where(i == 0, 0.0, new[1]))

        def going(found: Any) -> jax.Array:
            return (found[0] <= 2 * jnp.sum(free)) & jnp.isfinite(found[1])

        start = (0, jnp.zeros(()), jnp.zeros_like(x), memory.effects, jnp.zeros((2, len(x), len(x))))
        _, value, gradient, effects, moved = jax.lax.while_loop(going, evaluate, start)
        hessian = (moved[1] - moved[0]) / (ends[1] - ends[0])[:, None]
        return value, gradient, hessian, Memory(effects, jnp.nan_to_num(abs(jnp.diag(hessian))))


def laplace_value(mode: Mode) -> jax.Array:
    value = mode.value + (mode.factor.log_determinant - len(mode.effects) * np.log(2 * np.pi)) / 2
    return jnp.where(mode.found, value, jnp.nan)


@eqx.filter_jit
def marginal(laplace: Laplace, x: Any, start: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """L, its exact gradient, and the mode. L is NaN if no mode was found."""
    problem = laplace.problem
    mode = laplace.mode(x, start)
    by_x, by_effects = log_determinant_gradient(problem, x, mode)
    # The mode moves with x so as to keep the joint gradient zero, which gives the last part.
    pull = jax.vjp(lambda x: joint_gradient(problem, x, mode.effects), x)[1]
    (rest,) = pull((jnp.ones(()), -mode.factor.solve(by_effects)))
    return laplace_value(mode), by_x + rest, jnp.where(mode.found, mode.effects, start)


def log_determinant_gradient(problem: Problem, x: Any, mode: Mode) -> tuple[jax.Array, jax.Array]:
    """The partial derivatives of ln det(H) / 2 by x and by the effects: trace(H^-1 dH) / 2."""
    structure = mode.factor.structure

    def add(total: Any, chunk: tuple[jax.Array, ...]) -> tuple[Any, None]:
        def trace(x: jax.Array, effects: jax.Array) -> jax.Array:
            def product(colour: jax.Array) -> jax.Array:
                return jax.jvp(
                    lambda b: joint_gradient(problem, x, b)[1], (effects,), (structure.seed(colour),)
                )[1]

            return jnp.sum(jax.vmap(product)(chunk[0]) * chunk[1]) / 2

        return jax.tree.map(jnp.add, total, jax.grad(trace, (0, 1))(x, mode.effects)), None

    rows = jnp.arange(structure.colours), mode.factor.selected_inverse()
    chunks = tuple(in_chunks(part, colours_at_once(structure)) for part in rows)
    return jax.lax.scan(add, (jnp.zeros_like(x), jnp.zeros_like(mode.effects)), chunks)[0]


def hessian_diagonal(laplace: Laplace, x: Any, effects: Any) -> np.ndarray:
    compressed = eqx.filter_jit(curvature)(laplace.problem, laplace.structure, x, effects)[2]
    return np.asarray(diagonal_of(laplace.structure, compressed))


@eqx.filter_jit
def _products(problem: Problem, x: Any, effects: Any, vectors: Any) -> jax.Array:
    return jax.vmap(lambda v: jax.jvp(lambda b: joint_gradient(problem, x, b)[1], (effects,), (v,))[1])(
        vectors
    )


class Sparsity:
    """The pattern of the effects' Hessian, which grows as the model is looked at in more places."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.size = problem, len(problem.effects.start)
        self.generator = np.random.default_rng(0)
        self.pattern = (
            None if self.size <= MOST_DENSE else scipy.sparse.eye_array(self.size, dtype=bool, format="csr")
        )

    def look(self, x: np.ndarray, effects: np.ndarray, nearby: bool) -> Laplace:
        """Add the entries at a point; or at one `nearby`, since a start of zero can hide some."""
        if self.pattern is not None:
            for scale in (0.05, 1e-4, 0.0) if nearby else (0.0,):
                product: Any = partial(_products, self.problem, *self._jittered(x, effects, scale))
                if np.isfinite(product(self._noise())).all():
                    found = find_pattern(product, self.size)
                    self.pattern = None if found is None else self.pattern + found
                    break
        return Laplace(self.problem, arrange(self.pattern, self.size))

    def holds(self, laplace: Laplace, x: np.ndarray, effects: np.ndarray) -> bool:
        """Whether the matrix rebuilt from the colours gives a random product correctly at this point."""
        if self.pattern is None:
            return True
        structure, probes = laplace.structure, self._noise()
        seeds = (
            structure.colour == first + np.arange(len(probes))[:, None]
            for first in range(0, structure.colours, len(probes))
        )
        compressed = np.concatenate([_products(self.problem, x, effects, 1.0 * seed) for seed in seeds])
        row, column = self.pattern.nonzero()
        edge = np.isin(row, structure.border)
        entries = compressed[structure.colour[np.where(edge, row, column)], np.where(edge, column, row)]
        rebuilt = scipy.sparse.csr_array((entries, (row, column)), self.pattern.shape)
        error = abs(rebuilt @ probes[0] - np.asarray(_products(self.problem, x, effects, probes))[0])
        return not (error > 1e-7 * (abs(rebuilt) @ abs(probes[0]))).any()

    def _noise(self) -> np.ndarray:
        return self.generator.normal(size=(PROBES, self.size))

    def _jittered(self, x: np.ndarray, effects: np.ndarray, scale: float) -> tuple[np.ndarray, np.ndarray]:
        layout = self.problem.layout
        room = np.minimum(np.where(x == 0, 1.0, abs(x)), layout.bounds.upper - layout.bounds.lower)
        shift = scale * room * self.generator.uniform(0.5, 1, len(x)) * layout.free
        x = np.where(x + shift < layout.bounds.upper, x + shift, x - shift)
        return x, effects + scale * self.generator.normal(size=self.size)
