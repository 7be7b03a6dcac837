"""Errors and bias corrections that count the random effects' uncertainty, with no dense inverse.

For a quantity q, with H the effects' Hessian and S the fixed effects' covariance,

    Var(q) = (dq/dx) S (dq/dx)' + q_b H^-1 q_b',

where dq/dx lets the effects follow their mode. An element that depends on a single effect needs only the
diagonal of H^-1, so all of those are done together. Each of the others costs a sparse solve.
"""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..delta import Description, propagate
from ..problem import Evaluation, Problem
from ..sparse.factor import diagonal_of
from .inner import Mode, joint_gradient
from .laplace import log_determinant_gradient

AT_ONCE = 16


def following(problem: Problem, x: jax.Array, mode: Mode) -> jax.Array:
    """The mode as a function of x, right to first order, by the implicit function theorem."""
    gradient = joint_gradient(problem, x, mode.effects)[1]
    return mode.effects - mode.factor.solve(gradient - jax.lax.stop_gradient(gradient))


class Uncertainty:
    """Quantities are flattened into one vector, in which `rows[name]` are a quantity's elements."""

    def __init__(self, problem: Problem, x: Any, root: Any, mode: Mode) -> None:
        self.point, self.root = (problem, x, mode), root
        self.fixed_part, single, self.single_variance = jax.device_get(_survey(*self.point, root, None))
        values = self.fixed_part.values
        ends = np.cumsum([value.size for value in values.values()])
        self.rows = {
            name: np.arange(end - x.size, end).reshape(x.shape)
            for (name, x), end in zip(values.items(), ends, strict=True)
        }
        self.tangled = ~single

    def description(self) -> Description:
        variance, rows = self.single_variance.copy(), np.flatnonzero(self.tangled)
        if len(rows):
            variance[rows] = np.concatenate(
                [block[np.arange(len(part)), part] for part, block in self._covariances(rows)]
            )
        variances = OrderedDict(
            (name, v + variance[self.rows[name]]) for name, v in self.fixed_part.variances.items()
        )
        return self.fixed_part._replace(variances=variances, loadings=self._whole(self.fixed_part.loadings))

    def loadings(self, names: tuple[str, ...]) -> OrderedDict[str, np.ndarray]:
        return self._whole(jax.device_get(_survey(*self.point, self.root, names)[0].loadings))

    def bias_corrected(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """The epsilon method (Thorson and Kristensen 2016), worked out as q + trace(H^-1 q_bb) / 2 + skew."""
        spread, skew = map(np.asarray, _single_bias(*self.point))
        if any(self.tangled[self.rows[name]].any() for name in names):
            size = len(self.point[2].effects)
            traces = (
                np.asarray(_trace_part(*self.point, first + np.arange(AT_ONCE)))
                for first in range(0, size, AT_ONCE)
            )
            spread = np.where(self.tangled, sum(traces), spread)
        return {name: self.fixed_part.values[name] + (spread / 2 + skew)[self.rows[name]] for name in names}

    def _covariances(self, rows: np.ndarray) -> Any:
        """For each chunk of `rows`: those rows, and their covariance with every element, given x."""
        for first in range(0, len(rows), AT_ONCE):
            part = rows[first : first + AT_ONCE]
            yield part, np.asarray(_covariance_rows(*self.point, np.resize(part, AT_ONCE)))[: len(part)]

    def _whole(self, loadings: OrderedDict[str, np.ndarray]) -> OrderedDict[str, np.ndarray]:
        """The loadings on the fixed effects, with more columns for the uncertainty given them."""
        rows = np.concatenate([np.zeros(0, int), *(self.rows[name].ravel() for name in loadings)])
        varying = self.tangled[rows] | (self.single_variance[rows] > 0)
        if not varying.any():
            return loadings
        covariance = np.nan_to_num(
            np.concatenate([block[:, rows[varying]] for _, block in self._covariances(rows[varying])])
        )
        scale = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1.0))
        sizes, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
        extra = np.zeros((len(rows), len(sizes)))
        extra[varying] = scale[:, None] * axes * np.sqrt(np.maximum(sizes, 0))
        parts = np.split(extra, np.cumsum([len(part) for part in loadings.values()])[:-1])
        return OrderedDict(
            (name, np.hstack([loadings[name], part])) for name, part in zip(loadings, parts, strict=True)
        )


def _flat(problem: Problem, x: Any) -> Callable[[jax.Array], jax.Array]:
    return lambda effects: jnp.concatenate([q.ravel() for q in problem.at(x, effects).quantities().values()])


def _errors(mode: Mode) -> jax.Array:
    return jnp.sqrt(diagonal_of(mode.factor.structure, mode.factor.selected_inverse()))


@eqx.filter_jit
def _survey(
    problem: Problem, x: Any, mode: Mode, root: Any, keep: Any
) -> tuple[Description, jax.Array, jax.Array]:
    """The fixed effects' part; which elements depend on at most one effect; and the variance if they do."""

    def evaluate(x: jax.Array) -> Evaluation:
        return problem.at(x, following(problem, x, mode))

    # With J an element's gradient and r random, (J s r)(J s / r) = (J s)^2 only if J has one entry.
    # The test is made away from the mode too, where a gradient can vanish by symmetry.
    errors, (nudge, stretch) = _errors(mode), jax.random.split(jax.random.key(0))
    ratios = jax.random.uniform(stretch, (3, len(errors)), minval=0.5, maxval=2.0)
    directions = errors[None] * jnp.concatenate([jnp.ones_like(errors)[None], ratios, 1 / ratios])

    def probe(effects: jax.Array) -> tuple[jax.Array, jax.Array]:
        changes = jax.vmap(lambda v: jax.jvp(_flat(problem, x), (effects,), (v,))[1])(directions)
        variance = changes[0] ** 2
        return (abs(changes[1:4] * changes[4:] - variance[None]) <= 1e-11 * variance[None]).all(0), variance

    nearby = mode.effects + 0.1 * errors * jax.random.normal(nudge, errors.shape)
    single, variances = jax.lax.map(probe, jnp.stack([mode.effects, nearby]))
    return propagate(evaluate, x, root, keep or problem), single.all(0), variances[0]


@eqx.filter_jit
def _covariance_rows(problem: Problem, x: Any, mode: Mode, rows: Any) -> jax.Array:
    values, push = jax.linearize(_flat(problem, x), mode.effects)
    pull = jax.linear_transpose(push, mode.effects)
    return jax.vmap(lambda row: push(mode.factor.solve(pull(1.0 * (jnp.arange(len(values)) == row))[0])))(
        rows
    )


def _second(
    function: Callable[[jax.Array], jax.Array], at: jax.Array, one: jax.Array, other: jax.Array
) -> jax.Array:
    return jax.jvp(lambda b: jax.jvp(function, (b,), (one,))[1], (at,), (other,))[1]


@eqx.filter_jit
def _single_bias(problem: Problem, x: Any, mode: Mode) -> tuple[jax.Array, jax.Array]:
    """trace(H^-1 q_bb) for elements of one effect; and for all, the shift from the mode to the mean."""
    shift, errors = -mode.factor.solve(log_determinant_gradient(problem, x, mode)[1]), _errors(mode)
    flat = _flat(problem, x)
    return _second(flat, mode.effects, errors, errors), jax.jvp(flat, (mode.effects,), (shift,))[1]


@eqx.filter_jit
def _trace_part(problem: Problem, x: Any, mode: Mode, columns: Any) -> jax.Array:
    def term(column: jax.Array) -> jax.Array:
        direction = mode.factor.colour_noise(1.0 * (jnp.arange(len(mode.effects)) == column))
        return _second(_flat(problem, x), mode.effects, direction, direction)

    return jax.vmap(term)(columns).sum(0)
