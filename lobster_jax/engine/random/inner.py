"""The inner problem: the random effects' mode for given fixed effects, by safeguarded Newton steps."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ..control import choose
from ..derivatives import map_rows
from ..problem import Problem
from ..sparse.factor import Factor, diagonal_of, factorise
from ..sparse.structure import Structure

MOST_STEPS = 200
ENOUGH, CLOSE = 1e-21, 1e-9  # Newton decrements: to stop at; and to accept if rounding allows no better.


class Mode(NamedTuple):
    """The effects, the joint objective there, and its Hessian's factor. All are void unless `found`."""

    effects: jax.Array
    value: jax.Array
    factor: Factor
    found: jax.Array


class _Search(NamedTuple):
    mode: Mode
    gain: jax.Array
    damping: jax.Array
    steps: jax.Array
    done: jax.Array


class _Path(NamedTuple):
    effects: jax.Array
    value: jax.Array
    step: jax.Array
    gain: jax.Array
    length: jax.Array
    steps: Any
    done: jax.Array


@eqx.filter_jit
def joint_gradient(problem: Problem, x: Any, effects: Any) -> tuple[jax.Array, jax.Array]:
    """The joint objective and its gradient in the effects. Jitted so that every use shares one trace."""
    return jax.value_and_grad(problem.joint, 1)(x, effects)


def colours_at_once(structure: Structure) -> int:
    return max(1, min(32, 2_000_000 // len(structure.colour)))


def curvature(
    problem: Problem, structure: Structure, x: Any, effects: Any
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The joint objective, and its gradient and compressed Hessian in the effects."""
    (value, gradient), product = jax.linearize(lambda b: joint_gradient(problem, x, b), effects)
    colours = jnp.arange(structure.colours)
    return (
        value,
        gradient,
        map_rows(lambda c: product(structure.seed(c))[1], colours, colours_at_once(structure)),
    )


@eqx.filter_jit
def find_mode(problem: Problem, structure: Structure, x: Any, start: Any) -> Mode:
    """Failure is reported in `found`. A Hessian that is not positive definite is damped until it is."""

    def advance(search: _Search) -> _Search:
        effects = search.mode.effects
        value, gradient, hessian = curvature(problem, structure, x, effects)
        finite = jnp.isfinite(value) & jnp.isfinite(gradient).all() & jnp.isfinite(hessian).all()
        factor, damping = _damped_factor(structure, search, hessian, finite)
        step = factor.solve(gradient)
        gain = gradient @ step
        settled = (gain < ENOUGH * len(effects)) | ((gain < CLOSE) & (gain > search.gain / 4))

        stop = settled | ~finite | ~jnp.isfinite(gain)
        moved = _follow(problem, x, factor, _Path(effects, value, step, gain, jnp.ones(()), 0, stop))
        done = stop | (moved.steps == 0) | (search.steps >= MOST_STEPS)
        found = finite & settled & (damping == 0)
        mode = Mode(jnp.where(done, effects, moved.effects), value, factor, found)
        return _Search(mode, gain, damping, search.steps + 1, done)

    shapes = jax.eval_shape(factorise, structure, jnp.zeros((structure.colours, len(start))))
    blank, no = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes), jnp.asarray(False)
    search = _Search(
        Mode(start, jnp.zeros(()), blank, no),
        jnp.asarray(jnp.inf, float),
        jnp.zeros(()),
        jnp.zeros((), int),
        no,
    )
    return jax.lax.while_loop(lambda search: ~search.done, advance, search).mode


def _follow(problem: Problem, x: Any, factor: Factor, start: _Path) -> _Path:
    """Shorten a step until the objective falls. Then take more with the same factor, while they gain fast."""

    def advance(path: _Path) -> _Path:
        effects = path.effects - path.length * path.step
        value, gradient = joint_gradient(problem, x, effects)
        lower = path.value - value >= 1e-4 * path.length * path.gain - 1e-12 * (1 + abs(path.value))
        step = factor.solve(gradient)
        gain = gradient @ step
        fast = (path.length == 1) & (gain < path.gain / 30) & (gain > ENOUGH * len(effects) / 10)
        shorter = path._replace(length=path.length / 3, done=(path.steps > 0) | (path.length < 1e-12))
        return choose(lower, _Path(effects, value, step, gain, path.length, path.steps + 1, ~fast), shorter)

    return jax.lax.while_loop(lambda path: ~path.done, advance, start)


def _damped_factor(
    structure: Structure, search: _Search, hessian: jax.Array, finite: jax.Array
) -> tuple[Factor, jax.Array]:
    """The factor with the least damping tried that works: none, then upwards from near the last step's."""

    def attempt(state: tuple[Factor, jax.Array]) -> tuple[Factor, jax.Array]:
        first = jnp.maximum(search.damping / 10, 1e-4)
        damping = jnp.where(state[1] < 0, 0.0, jnp.where(state[1] == 0, first, 10 * state[1]))
        size = abs(diagonal_of(structure, hessian))
        ridge = damping * (size + jnp.where(size.max() > 0, 1e-3 * size.mean(), 1.0))
        seeds = structure.colour[None] == jnp.arange(structure.colours)[:, None]
        return factorise(structure, hessian + seeds * ridge[None]), damping

    def failing(state: tuple[Factor, jax.Array]) -> jax.Array:
        return (state[1] < 0) | (finite & ~jnp.isfinite(state[0].log_determinant) & (state[1] < 1e12))

    return jax.lax.while_loop(failing, attempt, (search.mode.factor, jnp.asarray(-1.0)))
