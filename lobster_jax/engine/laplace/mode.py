"""The inner optimisation: damped Newton steps to the random effects' mode, for given fixed effects.

The search is written once. It runs on the host with a sparse factor, or inside a program with a banded one.
"""

from typing import Generic, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax

from ...core.arrays import Array, Count, Flag, Scalar, Vector, magnitude
from ..model.problem import Problem
from ..optimiser.control_flow import ControlFlow

MAX_STEPS = 200
TARGET_DECREMENT = 1e-21  # The search stops at this Newton decrement for each random effect.
ACCEPTABLE_DECREMENT = 1e-9  # This decrement is accepted if rounding error prevents a smaller one.
MIN_DAMPING, MAX_DAMPING = 1e-4, 1e12


class Factored(Protocol):
    """A symmetric matrix, factored. Its log determinant is not finite unless it is positive definite."""

    @property
    def log_determinant(self) -> Scalar | float: ...

    def solve(self, vector: Vector, /) -> Vector: ...


Factor = TypeVar("Factor", bound=Factored)
Factor_co = TypeVar("Factor_co", bound=Factored, covariant=True)


class InnerProblem(Protocol[Factor_co]):
    """The joint objective as a function of the random effects alone.

    Its Hessians are in whatever form `factor` takes.
    """

    def gradient(self, effects: Vector) -> tuple[Scalar, Vector]:
        """Return the joint objective and its gradient."""

    def curvature(self, effects: Vector) -> tuple[Scalar, Vector, Array]:
        """Return the joint objective, its gradient and its Hessian."""

    def diagonal(self, hessian: Array) -> Vector: ...

    def factor(self, hessian: Array, ridge: Vector) -> Factor_co:
        """Factorise the Hessian, with `ridge` added to its diagonal."""


class Mode(NamedTuple, Generic[Factor]):
    """The random effects' mode, the joint objective there, and the factor of its Hessian.

    None of them has any meaning unless `found` is true.
    """

    effects: Vector
    value: Scalar
    factor: Factor
    found: Flag


class _NewtonState(NamedTuple, Generic[Factor]):
    mode: Mode[Factor]
    gain: Scalar
    damping: Scalar
    steps: Count
    done: Flag


class _ChordState(NamedTuple):
    """The state of a series of Newton steps that reuse one factor.

    The next trial is `length` times `step`. `gain` is the Newton decrement: twice the fall in the objective
    that the whole step predicts.
    """

    effects: Vector
    value: Scalar
    step: Vector
    gain: Scalar
    length: Scalar
    steps: Count
    done: Flag


class _DampedFactor(NamedTuple, Generic[Factor]):
    factor: Factor
    damping: Scalar
    attempts: Count


@eqx.filter_jit
def joint_gradient(problem: Problem, x: Vector, effects: Vector) -> tuple[jax.Array, jax.Array]:
    """Return the joint objective and its gradient in the random effects.

    It is jitted so that every use shares one trace.
    """
    return jax.value_and_grad(problem.joint, 1)(x, effects)


def find_mode(
    inner: InnerProblem[Factor], start: Vector, blank: Factor, control_flow: ControlFlow
) -> Mode[Factor]:
    """Search for the mode from `start`.

    A failure is reported in `found`, and raises nothing. `blank` is any factor of the right shape, which
    starts the loop.
    """
    xp = control_flow.xp

    def advance(search: _NewtonState[Factor]) -> _NewtonState[Factor]:
        effects = search.mode.effects
        value, gradient, hessian = inner.curvature(effects)
        finite = xp.isfinite(value) & xp.isfinite(gradient).all() & xp.isfinite(hessian).all()
        factor, damping, _ = _least_damped_factor(inner, search, hessian, finite, control_flow)
        step = factor.solve(gradient)
        gain = gradient @ step
        settled = (gain < TARGET_DECREMENT * len(effects)) | (
            (gain < ACCEPTABLE_DECREMENT) & (gain > search.gain / 4)
        )

        stops = settled | ~finite | ~xp.isfinite(gain)
        path = _ChordState(
            effects, value, step, gain, length=xp.ones(()), steps=xp.zeros((), int), done=stops
        )
        moved = _chord_steps(inner, factor, path, control_flow)
        done = stops | (moved.steps == 0) | (search.steps >= MAX_STEPS)
        mode = Mode(
            xp.where(done, effects, moved.effects), value, factor, found=finite & settled & (damping == 0)
        )
        return _NewtonState(mode, gain, damping, search.steps + 1, done)

    first = _NewtonState(
        mode=Mode(start, xp.zeros(()), blank, found=xp.asarray(False)),
        gain=xp.asarray(xp.inf, float),
        damping=xp.zeros(()),
        steps=xp.zeros((), int),
        done=xp.asarray(False),
    )
    return control_flow.while_loop(lambda search: ~search.done, advance, first).mode


def approach_mode(
    inner: InnerProblem[Factor], start: Vector, nearby: Factor, control_flow: ControlFlow
) -> Vector:
    """Move `start` towards the mode by Newton steps that reuse the factor from a `nearby` mode.

    This often leaves `find_mode` only one factorisation to do.
    """
    xp = control_flow.xp
    value, gradient = inner.gradient(start)
    step = nearby.solve(gradient)
    gain = gradient @ step
    useless = ~(gain > TARGET_DECREMENT * len(start)) | ~xp.isfinite(value + gain)
    path = _ChordState(start, value, step, gain, length=xp.ones(()), steps=xp.zeros((), int), done=useless)
    return _chord_steps(inner, nearby, path, control_flow).effects


def _chord_steps(
    inner: InnerProblem[Factor], factor: Factor, start: _ChordState, control_flow: ControlFlow
) -> _ChordState:
    """Shorten a Newton step until the objective falls.

    Then take more steps with the same factor, for as long as the decrement shrinks fast.
    """

    def advance(path: _ChordState) -> _ChordState:
        effects = path.effects - path.length * path.step
        value, gradient = inner.gradient(effects)
        fell = path.value - value >= 1e-4 * path.length * path.gain - 1e-12 * (1 + magnitude(path.value))

        def moved() -> _ChordState:
            step = factor.solve(gradient)
            gain = gradient @ step
            fast = (
                (path.length == 1) & (gain < path.gain / 30) & (gain > TARGET_DECREMENT * len(effects) / 10)
            )
            return _ChordState(effects, value, step, gain, path.length, path.steps + 1, done=~fast)

        shorter = path._replace(length=path.length / 3, done=(path.steps > 0) | (path.length < 1e-12))
        return control_flow.select(fell, moved(), shorter)

    return control_flow.while_loop(lambda path: ~path.done, advance, start)


def _least_damped_factor(
    inner: InnerProblem[Factor],
    search: _NewtonState[Factor],
    hessian: Array,
    finite: Flag,
    control_flow: ControlFlow,
) -> _DampedFactor[Factor]:
    """Factorise the Hessian with the least damping that makes it positive definite.

    No damping is tried first. Then it rises tenfold each time, from a tenth of the last iteration's.
    """
    xp = control_flow.xp

    def attempt(last: _DampedFactor[Factor]) -> _DampedFactor[Factor]:
        least = xp.maximum(search.damping / 10, MIN_DAMPING)
        damping = xp.where(last.attempts == 0, 0.0, xp.maximum(least, 10 * last.damping))
        size = xp.abs(inner.diagonal(hessian))
        ridge = damping * (size + xp.where(size.max() > 0, 1e-3 * size.mean(), 1.0))
        return _DampedFactor(inner.factor(hessian, ridge), damping, last.attempts + 1)

    def needs_another(last: _DampedFactor[Factor]) -> Flag:
        failed = finite & ~xp.isfinite(last.factor.log_determinant) & (last.damping < MAX_DAMPING)
        return (last.attempts == 0) | failed

    return control_flow.while_loop(
        needs_another, attempt, _DampedFactor(search.mode.factor, xp.zeros(()), xp.zeros((), int))
    )
