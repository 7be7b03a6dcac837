"""The Laplace approximation and its exact gradient as pure functions, with the Hessian factored as a band.

With f the joint objective, b its mode and H its Hessian in the n effects,

    L(x) = f(x, b) + ln det(H) / 2 - n ln(2 pi) / 2.
"""

from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, Scalar, Vector
from ...jit.program import program
from ..model.problem import Problem
from ..optimiser.control_flow import TRACED
from ..optimiser.hessians import in_chunks, map_rows
from ..sparse.cholesky import Cholesky
from ..sparse.factor import Factor, diagonal_of, factorise
from ..sparse.structure import Structure
from .mode import Mode, find_mode, joint_gradient


class Laplace(eqx.Module):
    problem: Problem
    structure: Structure

    def mode(self, x: Vector, start: Vector) -> Mode[Factor]:
        return _mode(self, x, start)


class Marginal(NamedTuple):
    """The approximation L, its gradient and the mode. The value is NaN if no mode was found."""

    value: jax.Array
    gradient: Vector
    mode: Mode[Factor]


class Gradients(NamedTuple):
    by_x: Vector
    by_effects: Vector


def laplace_value(mode: Mode[Factor] | Mode[Cholesky], xp: ModuleType = jnp) -> jax.Array:
    value = mode.value + (mode.factor.log_determinant - len(mode.effects) * np.log(2 * np.pi)) / 2
    return xp.where(mode.found, value, np.nan)


@eqx.filter_jit
def marginal(laplace: Laplace, x: Vector, start: Vector) -> Marginal:
    problem = laplace.problem
    mode = laplace.mode(x, start)
    of_determinant = _log_determinant_gradient(problem, x, mode)
    # The mode moves with x so as to keep the joint gradient zero, which gives the last part.
    pull_back = jax.vjp(lambda x: joint_gradient(problem, x, mode.effects), x)[1]
    (rest,) = pull_back((jnp.ones(()), -mode.factor.solve(of_determinant.by_effects)))
    return Marginal(laplace_value(mode), of_determinant.by_x + rest, mode)


def differentiable_mode(problem: Problem, x: Vector, mode: Mode[Factor]) -> Vector:
    """Return the mode as a function of x that is right to first order, by the implicit function theorem."""
    gradient = joint_gradient(problem, x, mode.effects)[1]
    return mode.effects - mode.factor.solve(gradient - jax.lax.stop_gradient(gradient))


@program
def _mode(laplace: Laplace, x: Vector, start: Vector) -> Mode[Factor]:
    inner = _BandedInner(laplace.problem, laplace.structure, x)
    return find_mode(inner, start, Factor.blank(laplace.structure), TRACED)


@dataclass(frozen=True)
class _BandedInner:
    """An `InnerProblem` that JAX can trace. Its Hessians are in the compressed form of a `Structure`."""

    problem: Problem
    structure: Structure
    x: Vector

    def gradient(self, effects: Vector) -> tuple[Scalar, Vector]:
        return joint_gradient(self.problem, self.x, effects)

    def curvature(self, effects: Vector) -> tuple[Scalar, Vector, Array]:
        (value, gradient), product = jax.linearize(self.gradient, effects)
        colours, at_once = jnp.arange(self.structure.colours), _colours_at_once(self.structure)
        return (
            value,
            gradient,
            map_rows(lambda colour: product(self.structure.seed(colour))[1], colours, at_once),
        )

    def diagonal(self, hessian: Array) -> Vector:
        return diagonal_of(self.structure, hessian)

    def factor(self, hessian: Array, ridge: Vector) -> Factor:
        seeds = self.structure.colour[None] == jnp.arange(self.structure.colours)[:, None]
        return factorise(self.structure, hessian + seeds * ridge[None])


def _colours_at_once(structure: Structure) -> int:
    return max(1, min(32, 2_000_000 // len(structure.colour)))


def _log_determinant_gradient(problem: Problem, x: Vector, mode: Mode[Factor]) -> Gradients:
    """Return the partial derivatives of ln det(H) / 2, which are trace(H^-1 dH) / 2."""
    structure = mode.factor.structure

    def add(total: Gradients, chunk: tuple[jax.Array, ...]) -> tuple[Gradients, None]:
        colours, inverse = chunk

        def half_trace(x: Vector, effects: Vector) -> jax.Array:
            def product(colour: jax.Array) -> jax.Array:
                seed = structure.seed(colour)
                return jax.jvp(lambda b: joint_gradient(problem, x, b)[1], (effects,), (seed,))[1]

            return jnp.sum(jax.vmap(product)(colours) * inverse) / 2

        by_x, by_effects = jax.grad(half_trace, (0, 1))(x, mode.effects)
        return Gradients(total.by_x + by_x, total.by_effects + by_effects), None

    rows = jnp.arange(structure.colours), mode.factor.selected_inverse()
    chunks = tuple(in_chunks(part, _colours_at_once(structure)) for part in rows)
    return jax.lax.scan(add, Gradients(jnp.zeros_like(x), jnp.zeros_like(mode.effects)), chunks)[0]
