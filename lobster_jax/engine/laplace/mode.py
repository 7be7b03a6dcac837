"""The inner problem: the random effects' mode for given fixed effects, by safeguarded Newton steps.

The search is written once. It runs on the host with a sparse factor, or inside a program with a banded one.
"""

from typing import Generic, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax

from ...core.arrays import Array, Count, Flag, Scalar, Vector, magnitude
from ..model.problem import Problem
from ..optimiser.control_flow import ControlFlow

MAX_STEPS = 200
ENOUGH, CLOSE = (
    1e-21,
    1e-9,
)  # Newton decrements: to stop at, for each effect; and to accept if rounding insists.
MIN_DAMPING, MAX_DAMPING = 1e-4, 1e12


class Factored(Protocol):
    """A symmetric matrix, factored. Its log determinant is not finite unless it is positive definite."""

    @property
    def log_determinant(self) -> Scalar | float: ...

    def solve(self, vector: Vector, /) -> Vector: ...


Factor = TypeVar("Factor", bound=Factored)
Made = TypeVar("Made", bound=Factored, covariant=True)


class Inner(Protocol[Made]):
    """The joint objective as a function of the effects. A Hessian is in whatever form `factor` takes."""

    def gradient(self, effects: Vector) -> tuple[Scalar, Vector]:
        """With the value first."""

    def curvature(self, effects: Vector) -> tuple[Scalar, Vector, Array]:
        """The value, gradient and Hessian."""

    def diagonal(self, hessian: Array) -> Vector: ...

    def factor(self, hessian: Array, ridge: Vector) -> Made:
        """With `ridge` added to the diagonal."""


class Mode(NamedTuple, Generic[Factor]):
    """The effects, the joint objective there, and its Hessian's factor. All are void unless `found`."""

    effects: Vector
    value: Scalar
    factor: Factor
    found: Flag


class _Search(NamedTuple, Generic[Factor]):
    mode: Mode[Factor]
    gain: Scalar
    damping: Scalar
    steps: Count
    done: Flag


class _Path(NamedTuple):
    """Steps with one factor. The next to try is `length` of `step`, which promises half of `gain`."""

    effects: Vector
    value: Scalar
    step: Vector
    gain: Scalar
    length: Scalar
    steps: Count
    done: Flag


class _Damped(NamedTuple, Generic[Factor]):
    factor: Factor
    damping: Scalar
    attempts: Count


@eqx.filter_jit
def joint_gradient(problem: Problem, x: Vector, effects: Vector) -> tuple[jax.Array, jax.Array]:
    """The joint objective and its gradient in the effects. Jitted so that every use shares one trace."""
    return jax.value_and_grad(problem.joint, 1)(x, effects)


def find_mode(inner: Inner[Factor], start: Vector, blank: Factor, control_flow: ControlFlow) -> Mode[Factor]:
    """Failure is reported in `found`. `blank` is any factor of the right shape."""
    xp = control_flow.xp

    def advance(search: _Search[Factor]) -> _Search[Factor]:
        effects = search.mode.effects
        value, gradient, hessian = inner.curvature(effects)
        finite = xp.isfinite(value) & xp.isfinite(gradient).all() & xp.isfinite(hessian).all()
        factor, damping, _ = _least_damped(inner, search, hessian, finite, control_flow)
        step = factor.solve(gradient)
        gain = gradient @ step
        settled = (gain < ENOUGH * len(effects)) | ((gain < CLOSE) & (gain > search.gain / 4))

        stops = settled | ~finite | ~xp.isfinite(gain)
        path = _Path(effects, value, step, gain, length=xp.ones(()), steps=xp.zeros((), int), done=stops)
        moved = _follow(inner, factor, path, control_flow)
        done = stops | (moved.steps == 0) | (search.steps >= MAX_STEPS)
        mode = Mode(
            xp.where(done, effects, moved.effects), value, factor, found=finite & settled & (damping == 0)
        )
        return _Search(mode, gain, damping, search.steps + 1, done)

    first = _Search(
        mode=Mode(start, xp.zeros(()), blank, found=xp.asarray(False)),
        gain=xp.asarray(xp.inf, float),
        damping=xp.zeros(()),
        steps=xp.zeros((), int),
        done=xp.asarray(False),
    )
    return control_flow.repeat(lambda search: ~search.done, advance, first).mode


def approach_mode(inner: Inner[Factor], start: Vector, nearby: Factor, control_flow: ControlFlow) -> Vector:
    """Steps with the factor from a nearby mode, which often leave only one factorisation to do."""
    xp = control_flow.xp
    value, gradient = inner.gradient(start)
    step = nearby.solve(gradient)
    gain = gradient @ step
    useless = ~(gain > ENOUGH * len(start)) | ~xp.isfinite(value + gain)
    path = _Path(start, value, step, gain, length=xp.ones(()), steps=xp.zeros((), int), done=useless)
    return _follow(inner, nearby, path, control_flow).effects


def _follow(inner: Inner[Factor], factor: Factor, start: _Path, control_flow: ControlFlow) -> _Path:
    """Shorten a step until the objective falls. Then take more with the same factor, while they gain fast."""

    def advance(path: _Path) -> _Path:
        effects = path.effects - path.length * path.step
        value, gradient = inner.gradient(effects)
        fell = path.value - value >= 1e-4 * path.length * path.gain - 1e-12 * (1 + magnitude(path.value))

        def moved() -> _Path:
            step = factor.solve(gradient)
            gain = gradient @ step
            fast = (path.length == 1) & (gain < path.gain / 30) & (gain > ENOUGH * len(effects) / 10)
            return _Path(effects, value, step, gain, path.length, path.steps + 1, done=~fast)

        shorter = path._replace(length=path.length / 3, done=(path.steps > 0) | (path.length < 1e-12))
        return control_flow.choose(fell, moved(), shorter)

    return control_flow.repeat(lambda path: ~path.done, advance, start)


def _least_damped(
    inner: Inner[Factor], search: _Search[Factor], hessian: Array, finite: Flag, control_flow: ControlFlow
) -> _Damped[Factor]:
    """The first damping that makes the Hessian positive definite: none, then up from near the last."""
    xp = control_flow.xp

    def attempt(last: _Damped[Factor]) -> _Damped[Factor]:
        least = xp.maximum(search.damping / 10, MIN_DAMPING)
        damping = xp.where(last.attempts == 0, 0.0, xp.maximum(least, 10 * last.damping))
        size = xp.abs(inner.diagonal(hessian))
        ridge = damping * (size + xp.where(size.max() > 0, 1e-3 * size.mean(), 1.0))
        return _Damped(inner.factor(hessian, ridge), damping, last.attempts + 1)

    def needs_another(last: _Damped[Factor]) -> Flag:
        failed = finite & ~xp.isfinite(last.factor.log_determinant) & (last.damping < MAX_DAMPING)
        return (last.attempts == 0) | failed

    return control_flow.repeat(
        needs_another, attempt, _Damped(search.mode.factor, xp.zeros(()), xp.zeros((), int))
    )
