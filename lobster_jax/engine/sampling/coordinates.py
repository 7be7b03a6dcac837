"""The unbounded space that samplers move in, and the posterior density on it."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Array, Numeric, PyTree, Values, Vector
from ...core.errors import InputError
from ...core.roots import find_increasing_root
from ...jit.data import Split
from ...jit.error_messages import explain_errors
from ...jit.program import quick_program
from ...jit.trace import Traced, trace
from ..model.layout import Slot
from ..model.model import Model
from ..model.problem import Evaluation, Problem
from ..model.traced_model import Parameters
from ..optimiser.bounds import Bounds
from ..optimiser.convergence import Solution
from ..optimiser.hessians import gradient_in_either_mode
from .random_effects import Conditional, FixedEffects

Rule = Callable[[Values, PyTree], ArrayLike]

# This much of a parameter's own coordinate is added to an `along` statistic, so that the sum is
# unbounded even where the parameter is not.
BLEND = 0.1


@dataclass(frozen=True, kw_only=True)
class Coordinate:
    """What the sampler should move along in place of one parameter. Each field is a function of `(p, data)`.

    The Jacobian is added for you, so priors keep their meaning and the posterior is unchanged.

    Args:
        centre: A rough prediction of the parameter from those before it. The sampler moves along
            `u(value) - u(centre)`, where u is the log or logit of the bounds.
        lower, upper: Tighter bounds, from the parameters before it. The posterior must be negligible
            outside them.
        along: For one scalar parameter of a model: a number on a log-like scale, computed from all the
            parameters, that the data determine well. The sampler moves along it and solves for the parameter,
            with which it must rise throughout the posterior.
    """

    centre: Rule | None = None
    lower: Rule | None = None
    upper: Rule | None = None
    along: Rule | None = None


class _TracedCoordinate(NamedTuple):
    """Each is a function of the parameters before this one, and of the data's arrays."""

    centre: Traced | None = None
    lower: Traced | None = None
    upper: Traced | None = None


class _Solved(NamedTuple):
    """The free entry that is found from a statistic of all the parameters, and that statistic."""

    entry: int
    statistic: Traced


class Coordinates(NamedTuple):
    """A model's sampling coordinates, traced."""

    by_name: OrderedDict[str, _TracedCoordinate]
    solved: _Solved | None


class Natural(NamedTuple):
    """Some coordinates on the natural scale: as the layout's vector, and by name."""

    x: jax.Array
    parameters: OrderedDict[str, jax.Array]
    log_jacobian: jax.Array


class Space(eqx.Module):
    """A problem's free entries as `origin + basis @ w`, where `w` is near standard normal."""

    problem: Problem
    coordinates: Coordinates
    guess: np.ndarray  # The solved entry's coordinate at the origin, then that coordinate's slopes.
    free: np.ndarray
    origin: np.ndarray
    basis: np.ndarray
    random: Conditional | None = None

    @property
    def size(self) -> int:
        return len(self.free) + (self.random.size if self.random else 0)

    def evaluate(self, w: jax.Array, key: jax.Array) -> tuple[jax.Array, Evaluation]:
        """The layout's vector at `w`, and the model there.

        The key draws any random effects that were integrated out.
        """
        fixed, noise, _ = self._split(w)
        effects = self.random.effects(fixed, noise, key) if self.random else None
        return fixed.x, self.problem.at(fixed.x, effects)

    def potential(self, w: jax.Array) -> jax.Array:
        """The negative log posterior density of `w`."""
        fixed, noise, log_jacobian = self._split(w)
        objective = self.random.objective(fixed, noise) if self.random else self.problem.at(fixed.x).objective
        energy = objective - log_jacobian
        return jnp.where(jnp.isnan(energy), jnp.inf, energy)

    def _split(self, w: jax.Array) -> tuple[FixedEffects, jax.Array, jax.Array]:
        position, noise = w[: len(self.free)], w[len(self.free) :]
        x, _, log_jacobian = self.natural(self.origin + self.basis @ position)
        return FixedEffects(x, position), noise, log_jacobian

    def natural(self, z: jax.Array) -> Natural:
        if self.coordinates.solved is None:
            return self._in_turn(z)
        own, log_slope = self._solve(z)
        found = self._in_turn(own)
        return found._replace(log_jacobian=found.log_jacobian - log_slope)

    def _solve(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`z` with the solved entry's own coordinate in place of its statistic, and that one's log slope.

        One pass over the statistic gives all the derivatives of both, by the implicit function theorem.
        """
        assert self.coordinates.solved is not None
        entry, statistic = self.coordinates.solved
        is_solved = np.arange(len(z)) == entry

        def measure(own: jax.Array) -> jax.Array:
            parameters = Parameters(self._in_turn(own).parameters)
            return statistic(parameters, self.problem.given_data()) + BLEND * own[entry]

        def root(z: jax.Array) -> jax.Array:
            def excess(u: jax.Array, z: jax.Array) -> jax.Array:
                return measure(jnp.where(is_solved, u, z)) - z[entry]

            guess = self.guess[0] + jnp.clip(self.guess[1:] @ (z - self.origin), -1, 1)
            return jnp.where(is_solved, find_increasing_root(excess, guess, z), z)

        def gradient_at(own: jax.Array) -> jax.Array:
            return gradient_in_either_mode(lambda own: (measure(own), None), own)[0]

        @jax.custom_jvp
        def solve(z: jax.Array) -> tuple[jax.Array, jax.Array]:
            own = root(z)
            return own, jnp.log(jax.jvp(measure, (own,), (1.0 * is_solved,))[1])

        @solve.defjvp
        def with_changes(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> PyTree:
            own, (change,) = root(*primals), tangents
            gradient, slope_gradient = jax.jvp(gradient_at, (own,), (1.0 * is_solved,))
            slope, by_others = gradient[entry], jnp.where(is_solved, 0.0, gradient)
            own_change = jnp.where(is_solved, (change[entry] - by_others @ change) / slope, change)
            return (own, jnp.log(slope)), (own_change, slope_gradient @ own_change / slope)

        return solve(z)

    def _in_turn(self, z: jax.Array) -> Natural:
        """Entries with no rule of their own are taken all at once, which is far less to compile."""
        layout = self.problem.layout
        u = jnp.zeros(len(layout.start)).at[self.free].set(z, unique_indices=True)
        x = jnp.where(layout.free, layout.bounds.constrain(u), layout.start)
        slopes = jnp.asarray(layout.bounds.slope(x))
        known, ordered = layout.unpack(x), self._in_order()
        for place, slot in enumerate(ordered):
            if self._has_rules(slot):
                earlier = Parameters({other.name: known[other.name] for other in ordered[:place]})
                span, (bounds, shift) = slice(*slot.span), self._measure(slot, earlier)
                values = jnp.where(layout.free[span], bounds.constrain(u[span] + shift), layout.start[span])
                x, slopes = x.at[span].set(values), slopes.at[span].set(bounds.slope(values))
                known[slot.name] = slot.spread(values)
        return Natural(x, known, jnp.sum(jnp.log(jnp.where(layout.free, jnp.abs(slopes), 1.0))))

    def locate(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The coordinates of the layout's vector `x`, inverting `natural`; and the solved entry's own."""
        layout = self.problem.layout
        u, known, ordered = jnp.asarray(layout.bounds.unconstrain(x)), layout.unpack(x), self._in_order()
        for place, slot in enumerate(ordered):
            if self._has_rules(slot):
                earlier = Parameters({other.name: known[other.name] for other in ordered[:place]})
                span, (bounds, shift) = slice(*slot.span), self._measure(slot, earlier)
                u = u.at[span].set(bounds.unconstrain(x[span]) - shift)
        z = u[self.free]
        if self.coordinates.solved is None:
            return z, jnp.zeros(())
        entry, statistic = self.coordinates.solved
        measured = statistic(Parameters(known), self.problem.given_data()) + BLEND * z[entry]
        return z.at[entry].set(measured), z[entry]

    def _in_order(self) -> list[Slot]:
        return _in_order(self.problem.layout.slots, list(self.coordinates.by_name))

    def _has_rules(self, slot: Slot) -> bool:
        return any(rule is not None for rule in self.coordinates.by_name.get(slot.name, ()))

    def _measure(self, slot: Slot, known: Parameters) -> tuple[Bounds, Numeric]:
        def spread(rule: Traced) -> jax.Array:
            return jnp.broadcast_to(rule(known, self.problem.given_data()), slot.shape).ravel()[
                slot.positions
            ]

        layout, span = self.problem.layout, slice(*slot.span)
        lower, upper = (limit[span] for limit in layout.bounds)
        coordinate = self.coordinates.by_name[slot.name]
        if coordinate.lower is not None:
            lower = jnp.where(layout.free[span], jnp.maximum(lower, spread(coordinate.lower)), lower)
        if coordinate.upper is not None:
            upper = jnp.where(layout.free[span], jnp.minimum(upper, spread(coordinate.upper)), upper)
        bounds = Bounds(lower, upper)
        if coordinate.centre is None:
            return bounds, 0.0
        ends = [bounds.constrain(jnp.full(lower.shape, side * 25.0)) for side in (-1, 1)]
        inside = jnp.clip(
            spread(coordinate.centre),
            jnp.where(jnp.isfinite(bounds.lower), jnp.minimum(*ends), -jnp.inf),
            jnp.where(jnp.isfinite(bounds.upper), jnp.maximum(*ends), jnp.inf),
        )
        return bounds, bounds.unconstrain(inside)


def space_around(coordinates: Coordinates, problem: Problem, solution: Solution) -> Space:
    """A space of the fixed effects, centred on a fit and whitened by its Hessian."""
    layout, point = problem.layout, solution.point
    free = np.flatnonzero(layout.free)
    space = Space(problem, coordinates, np.zeros(0), free, np.zeros(len(free)), np.eye(len(free)))

    # Against a bound the posterior falls away over about 1/gradient, so start that far inside.
    lower, upper = layout.bounds
    sharpness = abs(point.gradient) + np.sqrt(abs(np.diag(point.hessian)))
    margin = np.minimum(0.1 / np.where(sharpness > 0, sharpness, 1.0), (upper - lower) / 20)
    x = np.where(layout.free, np.clip(point.x, lower + margin, upper - margin), point.x)
    (stretch, drift), (origin, guess) = jax.device_get(_linearise(space, x))
    if not (np.isfinite(origin).all() and np.isfinite(stretch).all()):
        raise InputError(
            "The fit lies outside the bounds that the model's sampling coordinates set. Widen them."
        )
    jacobian = np.linalg.inv(stretch)
    guess = np.append(guess, drift @ jacobian)

    # The Jacobian term gives each bounded coordinate a curvature of about one, whatever the data say.
    precision = jacobian.T @ np.nan_to_num(point.hessian[np.ix_(free, free)]) @ jacobian
    precision += np.diag(1.0 * layout.bounds.bounded(np)[free])
    diagonal = abs(np.diag(precision))
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    curvature, axes = np.linalg.eigh(np.nan_to_num(precision * np.outer(scale, scale)))
    curvature = np.where(abs(curvature) > 1e-10, abs(curvature), 1.0)
    return Space(problem, coordinates, guess, free, origin, scale[:, None] * axes / np.sqrt(curvature))


@quick_program
def vector_at(space: Space, position: Vector) -> jax.Array:
    """The layout's vector at a position of the fixed effects."""
    return space.natural(space.origin + space.basis @ position).x


def position_of(space: Space, x: np.ndarray) -> np.ndarray:
    """Where the layout's vector lies in the space, with any effects at their expected values."""
    coordinates = np.asarray(_linearise(space, x)[1][0])
    with np.errstate(all="ignore"):
        position = np.linalg.solve(space.basis, coordinates - space.origin)
    return np.pad(position, (0, space.size - len(position)))


def trace_coordinates(model: Model, problem: Problem, data: Split) -> Coordinates:
    layout = problem.layout
    declared = {name: given for name, given in model.sampling.items() if isinstance(given, Coordinate)}

    def traced(rule: Rule, slots: Sequence[Slot]) -> Traced:
        def run(parameters: Parameters, arrays: Sequence[Array]) -> jax.Array:
            with explain_errors():
                return jnp.asarray(rule(parameters, data.rebuild(arrays)), float)

        return trace(run, Parameters({slot.name: np.zeros(slot.shape) for slot in slots}), data.arrays)  # type: ignore[misc]

    by_name, ordered = OrderedDict(), _in_order(layout.slots, list(declared))
    for place, slot in enumerate(ordered):
        if given := declared.get(slot.name):
            rules = (given.centre, given.lower, given.upper)
            by_name[slot.name] = _TracedCoordinate._make(
                rule and traced(rule, ordered[:place]) for rule in rules
            )

    solved = [slot for slot in layout.slots if declared.get(slot.name, Coordinate()).along]
    if len(solved) > 1 or any(slot.shape for slot in solved):
        raise InputError(
            "Only one parameter, a scalar, may have a Coordinate with `along`. Use `centre` for the rest."
        )
    if not solved or not layout.free[solved[0].span[0]]:
        return Coordinates(by_name, None)
    entry = int(layout.free[: solved[0].span[0]].sum())
    statistic = declared[solved[0].name].along
    assert statistic is not None
    return Coordinates(by_name, _Solved(entry, traced(statistic, layout.slots)))


def _in_order(slots: Sequence[Slot], named: list[str]) -> list[Slot]:
    """Those with no coordinate of their own come first."""
    return sorted(slots, key=lambda slot: named.index(slot.name) if slot.name in named else -1)


@quick_program
def _linearise(space: Space, x: Vector) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
    """The derivatives of `locate` by the free entries, and its value."""

    def locate(free: jax.Array) -> tuple[tuple[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]:
        located = space.locate(jnp.asarray(x).at[space.free].set(free))
        return located, located

    return jax.jacfwd(locate, has_aux=True)(x[space.free])
