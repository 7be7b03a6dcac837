"""Compiled gradients and Hessian-vector products for the Laplace approximation. None factors a matrix."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, Flag, Matrix, Vector
from ...jit.compile import Tier
from ...jit.jaxprs import hoisted
from ...jit.program import Call, on_device, program
from ..model.problem import Problem
from .banded import Gradients
from .hessian_split import LinearSplit, split_at_linear_values
from .mode import joint_gradient

ELEMENTS_PER_CALL, MAX_VECTORS = 40_000, 16  # Short vectors are batched, to save calls from Python.
MIN_OPTIMISED_WORK = 20_000
MIN_HOISTED_WORK = 400_000


def tier_of_products(problem: Problem) -> Tier:
    """Choose how much XLA should optimise these programs.

    They are small, so optimising them is cheap, and all but the lightest models repay it.
    """
    return Tier.OPTIMISED if problem.summary().work > MIN_OPTIMISED_WORK else Tier.QUICK


class Switches(NamedTuple):
    """The parts of a problem that change from call to call."""

    last_phase: Flag
    used: Mapping[str, Array] | None

    def set_in(self, problem: Problem) -> Problem:
        return replace(problem, last_phase=self.last_phase, used=self.used)


class JointDerivatives:
    """The compiled derivatives of one problem's joint objective f.

    z = A b + c are the lifted values, and D is the Hessian of f in z. If `lifts` is false, z is the random
    effects b themselves.
    """

    def __init__(self, problem: Problem, lifts: bool) -> None:
        self.problem, self.lifts, self.last_phase = problem, lifts, np.asarray(True)
        self.used, self._hoists = problem.used, problem.summary().work > MIN_HOISTED_WORK
        self._inner: Call[jax.Array] | None = None
        self._tier, self._placed = tier_of_products(problem), on_device(problem)
        self._point = (self._switches, problem.layout.start, problem.effects.start)
        self.size = len(problem.effects.start)
        if lifts:
            self._map = _map.start((self._placed,), self._point[1:], self._tier)
            self.size = self.map(np.zeros((1, self.size))).shape[1]
        self._width = int(np.clip(ELEMENTS_PER_CALL // self.size, 1, MAX_VECTORS))
        self._vectors = np.zeros((self._width, self.size))
        self._hessian = _hessian.start((self._placed, lifts), (*self._point, self._vectors), self._tier)

    def start_compiling(self) -> None:
        """Start compiling the programs that an optimisation needs, and that sparsity detection does not."""
        if self._hoists:
            _ = self._prepare
        else:
            self._start_inner(None)
        _ = self._trace, self._outer

    def share_cores(self) -> bool:
        calls = (self._hessian, self._inner, self._trace, self._outer)
        return all(call is not None and call.shares_cores for call in calls)

    def map(self, vectors: np.ndarray) -> np.ndarray:
        """Multiply each row of `vectors` by A."""
        if not self.lifts:
            return vectors
        return np.stack([self._map(self.problem.layout.start, vector) for vector in vectors])

    def hessian(self, x: Vector, effects: Vector, vectors: np.ndarray) -> np.ndarray:
        """Multiply each row of `vectors` by D."""
        parts = [self._hessian(self._switches, x, effects, chunk) for chunk in self._chunks(vectors)]
        return np.concatenate(parts)[: len(vectors)]

    def inner_at(self, x: Vector) -> Callable[[Vector], tuple[np.ndarray, np.ndarray]]:
        """Return a function of the random effects that gives f and its gradient.

        In a large model, whatever depends on x alone is computed only once.
        """
        switches = self._switches
        prepared = self._prepare(switches, x) if self._hoists else None
        if self._inner is None:
            self._start_inner(prepared)

        def inner(effects: Vector) -> tuple[np.ndarray, np.ndarray]:
            both = np.asarray(self._inner(switches, x, effects, prepared))  # type: ignore[misc]
            return both[0], both[1:]

        return inner

    def trace(self, x: Vector, effects: Vector, seeds: np.ndarray, weights: np.ndarray) -> Gradients:
        """Return the gradients, in x and in the effects, of the sum over rows of weight' D seed."""
        chunks = zip(self._chunks(seeds), self._chunks(weights), strict=True)
        total = np.sum([self._trace(self._switches, x, effects, *chunk) for chunk in chunks], 0)
        return Gradients(total[: len(x)], total[len(x) :])

    def outer(self, x: Vector, effects: Vector, along: Vector) -> np.ndarray:
        """Return the gradient in x of the sum of f and its derivative `along` a direction in the effects."""
        return np.asarray(self._outer(self._switches, x, effects, along))

    @property
    def _switches(self) -> Switches:
        return Switches(self.last_phase, self.used)

    @cached_property
    def _prepare(self) -> Call[list[jax.Array]]:
        return _prepare.start((self._placed,), self._point[:2], self._tier)

    def _start_inner(self, prepared: list[jax.Array] | None) -> None:
        self._inner = _inner.start((self._placed,), (*self._point, prepared), self._tier)

    @cached_property
    def _trace(self) -> Call[jax.Array]:
        return _trace.start(
            (self._placed, self.lifts), (*self._point, self._vectors, self._vectors), self._tier
        )

    @cached_property
    def _outer(self) -> Call[jax.Array]:
        return _outer.start((self._placed,), (*self._point, self.problem.effects.start), self._tier)

    def _chunks(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        for first in range(0, len(rows), self._width):
            chunk = rows[first : first + self._width]
            yield chunk if len(chunk) == self._width else np.vstack([chunk, self._vectors[len(chunk) :]])


def _split(problem: Problem, lifts: bool) -> LinearSplit:
    if lifts:
        return split_at_linear_values(problem.joint, problem.layout.start, problem.effects.start)
    return LinearSplit(lambda x, effects: jnp.asarray(effects), problem.joint)


def _hessian_vector_products(
    problem: Problem, lifts: bool, x: Vector, effects: Vector, vectors: Matrix
) -> jax.Array:
    lift, rest = _split(problem, lifts)
    values = lift(x, effects)
    return jax.vmap(lambda v: jax.jvp(jax.grad(lambda z: rest(x, z)), (values,), (v,))[1])(vectors)


# The jit lets two programs share one trace.
_jitted_products = eqx.filter_jit(_hessian_vector_products)


@program
def _map(problem: Problem, x: Vector, vector: Vector) -> jax.Array:
    lift = _split(problem, lifts=True).lift
    return jax.jvp(lambda effects: lift(x, effects), (jnp.zeros_like(vector),), (vector,))[1]


@program
def _hessian(
    problem: Problem, lifts: bool, switches: Switches, x: Vector, effects: Vector, vectors: Matrix
) -> jax.Array:
    return _jitted_products(switches.set_in(problem), lifts, x, effects, vectors)


@program
def _trace(
    problem: Problem,
    lifts: bool,
    switches: Switches,
    x: Vector,
    effects: Vector,
    seeds: Matrix,
    weights: Matrix,
) -> jax.Array:
    def total(x: Vector, effects: Vector) -> jax.Array:
        return jnp.sum(weights * _jitted_products(switches.set_in(problem), lifts, x, effects, seeds))

    return jnp.concatenate(jax.grad(total, (0, 1))(x, effects))


def _value_and_gradient(problem: Problem, x: Vector) -> Callable[[Vector], jax.Array]:
    return lambda effects: jnp.append(*joint_gradient(problem, x, effects))


@program
def _prepare(problem: Problem, switches: Switches, x: Vector) -> list[jax.Array]:
    return hoisted(_value_and_gradient(switches.set_in(problem), x), problem.effects.start).prepare()


@program
def _inner(
    problem: Problem, switches: Switches, x: Vector, effects: Vector, prepared: list[jax.Array] | None
) -> jax.Array:
    function = _value_and_gradient(switches.set_in(problem), x)
    return function(effects) if prepared is None else hoisted(function, effects).finish(prepared, effects)


@program
def _outer(problem: Problem, switches: Switches, x: Vector, effects: Vector, along: Vector) -> jax.Array:
    pull_back = jax.vjp(lambda x: joint_gradient(switches.set_in(problem), x, effects), x)[1]
    return pull_back((jnp.ones(()), along))[0]
