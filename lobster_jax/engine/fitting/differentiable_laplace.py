"""The Laplace approximation as a function that JAX can differentiate any number of times.

The search for the mode is never differentiated: the implicit function theorem gives the mode's derivative.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Vector
from ..laplace.banded import Laplace
from ..laplace.mode import joint_gradient
from ..optimiser.hessians import map_rows
from ..sparse.factor import Factor, factorise

PATTERN_TOLERANCE = 1e-5


def laplace_objective(laplace: Laplace, x: Vector) -> jax.Array:
    """NaN if the effects have no mode, or if their Hessian has entries that it did not have at the start."""
    effects = _mode(x, laplace)
    factor = _factor(laplace, x, effects)
    value = laplace.problem.joint(x, effects)
    value += (factor.log_determinant - len(effects) * np.log(2 * np.pi)) / 2
    is_sound = _pattern_holds(laplace, *jax.lax.stop_gradient((x, effects, factor)))
    return value * jnp.where(is_sound, 1.0, jnp.nan)


@eqx.filter_custom_jvp
def _mode(x: Vector, laplace: Laplace) -> jax.Array:
    start = laplace.problem.effects.bounds.unconstrain(laplace.problem.effects.start)
    mode = laplace.mode(x, start)
    return jnp.where(mode.found, mode.effects, jnp.nan)


@_mode.def_jvp
def _mode_slope(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    x, laplace = primals
    effects = _mode(x, laplace)
    _, change = jax.jvp(lambda x: joint_gradient(laplace.problem, x, effects)[1], (x,), (tangents[0],))
    return effects, -_factor(laplace, x, effects).solve(change)


def _factor(laplace: Laplace, x: Vector, effects: Vector) -> Factor:
    structure = laplace.structure

    def product(colour: jax.Array) -> jax.Array:
        return _hessian_times(laplace, x, effects, structure.seed(colour))

    return factorise(structure, map_rows(product, jnp.arange(structure.colours)))


def _hessian_times(laplace: Laplace, x: Vector, effects: Vector, vector: Vector) -> jax.Array:
    return jax.jvp(lambda effects: joint_gradient(laplace.problem, x, effects)[1], (effects,), (vector,))[1]


def _pattern_holds(laplace: Laplace, x: Vector, effects: Vector, factor: Factor) -> jax.Array:
    """Whether the factor inverts the true Hessian along one arbitrary direction."""
    probe = jnp.asarray(np.random.default_rng(0).normal(size=len(effects)))
    solved = factor.solve(probe)
    return (
        abs(solved @ _hessian_times(laplace, x, effects, solved) / (solved @ probe) - 1) < PATTERN_TOLERANCE
    )
