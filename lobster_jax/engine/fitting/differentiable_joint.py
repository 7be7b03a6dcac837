"""The joint objective as a function that JAX can differentiate twice, even if the model has a solver.

Each function takes one vector: the fixed effects and then the random ones, all on their natural scale.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Vector
from ...jit.trace import Traced, trace
from ..model.problem import Problem
from ..optimiser.bounds import Bounds
from ..optimiser.hessians import FIRST_STEP, gradient_in_either_mode
from .constructs import find_constructs


class TracedGradient(eqx.Module):
    """`natural_gradient` of a model with a `while_loop` or a `custom_vjp`.

    It is traced once, since JAX would run a `custom_vjp`'s rule afresh, edits and all, for each gradient.
    """

    with_value: Traced
    bounds: Bounds
    by_differences: bool = eqx.field(static=True)  # How the Hessian is found.


def trace_gradient(problem: Problem) -> TracedGradient | None:
    """None for a model that JAX can differentiate as it is."""
    constructs = find_constructs(problem)
    if not (constructs.while_loop or constructs.custom_vjp):
        return None
    start = np.append(problem.layout.start, problem.effects.start)
    bounds = Bounds(*map(np.append, problem.layout.bounds, problem.effects.bounds))
    return TracedGradient(
        trace(lambda both: natural_gradient(problem, both), start), bounds, constructs.custom_vjp
    )


def joint_objective(problem: Problem, gradient: TracedGradient | None, both: Vector) -> jax.Array:
    if gradient is not None:
        return _value(both, gradient)
    count = len(problem.layout.start)
    return replace(problem, bounded_effects=False).joint(both[:count], both[count:])


def natural_gradient(problem: Problem, both: Vector) -> tuple[jax.Array, jax.Array]:
    """The gradient of the joint objective, and its value."""

    def value_twice(both: Vector) -> tuple[jax.Array, jax.Array]:
        value = joint_objective(problem, None, both)
        return value, value

    return gradient_in_either_mode(value_twice, both)


@eqx.filter_custom_jvp
def _value(both: Vector, gradient: TracedGradient) -> jax.Array:
    return gradient.with_value(both)[1]


@_value.def_jvp
def _value_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    both, gradient = primals
    slopes, value = _differenced(both, gradient) if gradient.by_differences else gradient.with_value(both)
    return value, slopes @ tangents[0]


@eqx.filter_custom_jvp
def _differenced(both: Vector, gradient: TracedGradient) -> tuple[jax.Array, jax.Array]:
    """The gradient and the value, with central differences for the gradient's derivative."""
    return gradient.with_value(both)


@_differenced.def_jvp
def _differenced_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    both, gradient = primals
    bounds = gradient.bounds
    steps = FIRST_STEP * jnp.where(bounds.bounded() & (both != 0), abs(both), jnp.maximum(abs(both), 1.0))
    down = jnp.maximum(both - steps, (both + bounds.lower) / 2)
    up = jnp.minimum(both + steps, (both + bounds.upper) / 2)

    def row(entry: jax.Array) -> jax.Array:
        ends = jnp.stack([both.at[entry].set(down[entry]), both.at[entry].set(up[entry])])
        below, above = jax.lax.map(lambda end: _differenced(end, gradient)[0], ends)
        return (above - below) / (up - down)[entry]

    slopes, value = _differenced(both, gradient)
    hessian = jax.lax.map(row, jnp.arange(len(both)))
    return (slopes, value), (tangents[0] @ hessian, slopes @ tangents[0])
