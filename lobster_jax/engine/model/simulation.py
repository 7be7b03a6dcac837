"""New random effects and new observations, from the distribution that the likelihood gives them."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, Vector
from ...core.errors import CannotJudge, InputError
from ...jit.program import quick_program
from ..distributions.traced import CannotDraw
from .constraints import Quadratic, is_gaussian, processes_of
from .data_dependence import Sources, arrays_used_twice, observed_terms, unflatten, with_observations
from .labels import listing
from .layout import Slot
from .problem import Problem
from .terms import Process
from .traced_model import TracedOutcome

Observed = dict[str, jax.Array]
Values = TypeVar("Values", jax.Array, Observed)


class Drawn(NamedTuple):
    """`problem` has the new observations in its data, if the model looks back at them."""

    effects: Vector
    observed: Observed
    problem: Problem


class Simulator(eqx.Module):
    """How to simulate a problem. Make one with `make_simulator`.

    Attributes:
        new_effects: Whether to draw the random effects, and not keep them.
        conditioned: The effects that are drawn all at once, given their constraints.
        lagged: If predictions use earlier observations, where each term's values lie in the data.
        caveats: Sentences on any way in which the draws differ from the fitted model.
    """

    problem: Problem
    new_effects: bool = eqx.field(static=True)
    conditioned: tuple[str, ...] = eqx.field(static=True)
    lagged: Mapping[str, Array]
    caveats: tuple[str, ...] = eqx.field(static=True)

    def draw(self, x: Vector, effects: Vector, key: jax.Array) -> Drawn:
        for_process, for_data = jax.random.split(key)
        if self.new_effects and len(effects):
            effects = _until_settled(lambda last: self._redrawn(x, last, for_process), jnp.asarray(effects))
        observed = _observations(self.problem, x, effects, for_data)
        if not self.lagged:
            return Drawn(effects, observed, self.problem)

        def again(last: Observed) -> Observed:
            return _observations(with_observations(self.problem, self.lagged, last), x, effects, for_data)

        observed = _until_settled(again, observed)
        return Drawn(effects, observed, with_observations(self.problem, self.lagged, observed))

    def _redrawn(self, x: Vector, effects: jax.Array, key: jax.Array) -> jax.Array:
        problem, layout = self.problem, self.problem.effects
        evaluation = problem.at(x, effects)
        values = layout.unpack(layout.bounds.constrain(effects))
        for i, term in enumerate(_processes(problem, evaluation.outcome)):
            if term.name not in self.conditioned:
                values[term.name] = term.redraw(values[term.name], jax.random.fold_in(key, i))
        parts = []
        for i, slot in enumerate(layout.slots):
            if slot.name in self.conditioned:
                density = Quadratic.of(problem.process_of(slot, evaluation.parameters), slot.size)
                parts.append(density.draw(jax.random.fold_in(key, len(evaluation.terms) + i)))
            else:
                parts.append(values[slot.name].ravel()[slot.positions])
        return jnp.asarray(layout.bounds.unconstrain(jnp.concatenate(parts)))


def make_simulator(problem: Problem, new_effects: bool) -> Simulator:
    """For a problem that was bound with its draws, and started where it is to be simulated."""
    outline = problem.outline()
    for name, term in observed_terms(outline).items():
        if isinstance(term.law.draw, CannotDraw):
            raise CannotJudge(f"The term '{name}' cannot be simulated: {term.law.draw.reason}.")
    conditioned: tuple[str, ...] = ()
    if new_effects and problem.effects.slots:
        if not _processes(problem, outline):
            raise InputError(
                "No random effect has a distribution to draw from. Write its density as lj.process(name, "
                "distribution), or pass process=False to keep the effects as they are."
            )
        conditioned = tuple(slot.name for slot in problem.effects.slots if _needs_conditioning(problem, slot))

    caveats = []
    if unweighted := _uncarried_weights(problem):
        caveats.append(
            f"The weights of {listing(unweighted)} have no counterpart in its distribution, so it is drawn "
            "as if they were 1."
        )
    lagged: dict[str, Array] = {}
    if arrays_used_twice(problem).any():
        lagged, more = _lagged_places(problem)
        caveats += more
    return Simulator(problem, new_effects, conditioned, lagged, tuple(caveats))


def _processes(problem: Problem, outcome: TracedOutcome) -> list[Process]:
    """Those of the random effects, priors first."""
    random = {slot.name for slot in problem.effects.slots}
    terms = [term for term in outcome.terms.values() if isinstance(term, Process) and term.name in random]
    return sorted(terms, key=lambda term: not term.is_prior)


def _observations(problem: Problem, x: Vector, effects: Vector, key: jax.Array) -> Observed:
    terms = problem.at(x, effects).observations.items()
    return {name: term.simulate(jax.random.fold_in(key, i)) for i, (name, term) in enumerate(terms)}


class _Settling(NamedTuple, Generic[Values]):
    values: Values
    settled: jax.Array
    passes: jax.Array


def _until_settled(redraw: Callable[[Values], Values], first: Values) -> Values:
    """Redraw everything with the same noise until nothing changes.

    A value's distribution may depend on earlier ones. Each pass settles at least one more of them, so the end
    is exactly what drawing them in order would give, and nobody has to say what that order is.
    """
    count = sum(array.size for array in jax.tree.leaves(first))

    def advance(last: _Settling[Values]) -> _Settling[Values]:
        drawn = redraw(last.values)
        pairs = zip(jax.tree.leaves(drawn), jax.tree.leaves(last.values), strict=True)
        same = [jnp.isclose(new, old, rtol=1e-14, atol=0, equal_nan=True).all() for new, old in pairs]
        return _Settling(drawn, jnp.stack(same).all(), last.passes + 1)

    start = _Settling(first, settled=jnp.asarray(False), passes=jnp.zeros((), int))
    return jax.lax.while_loop(lambda last: ~last.settled & (last.passes <= count), advance, start).values


def _needs_conditioning(problem: Problem, slot: Slot) -> bool:
    """Whether drawing each process and then imposing the constraints would give another distribution."""
    processes = processes_of(slot, problem.outline())
    overlapping = sum(term.elements for term in processes) > np.prod(slot.shape)
    if not processes or not (slot.ties or slot.fixed_count or overlapping):
        return False
    found = jax.device_get(_examine(problem, slot, problem.layout.start, problem.starting_effects()))
    counted_once = all(term.is_prior and term.is_pointwise for term in processes) and slot.dependent is None
    if found.constraints_stand_alone and not overlapping and (counted_once or not slot.ties):
        return False
    if not (is_gaussian(slot, processes) and found.is_quadratic):
        raise CannotJudge(
            f"'{slot.name}' cannot be simulated. Some of its elements are fixed, shared, summed to zero or "
            "given two densities, and that can be allowed for only in a proper, linear Gaussian process of "
            "up to 1000. Declare only the distinct effects, or pass process=False to keep them as they are."
        )
    return True


class _Examined(NamedTuple):
    constraints_stand_alone: jax.Array  # No fixed element's density involves a free one.
    is_quadratic: jax.Array


@quick_program
def _examine(problem: Problem, slot: Slot, x: Vector, effects: Vector) -> _Examined:
    parameters = problem.at(x, effects).parameters
    one, other = np.random.default_rng(0).normal(size=(2, slot.size))
    is_free = slot.spread(one) != slot.spread(other)

    def redrawn(entries: Vector) -> jax.Array:
        whole = slot.spread(entries)
        for i, term in enumerate(processes_of(slot, problem.outcome_with(slot, entries, parameters))):
            whole = term.redraw(whole, jax.random.key(i))
        return whole

    start = parameters[slot.name].ravel()[slot.positions]
    moved = start * (1 + 1e-3 * one) + 1e-3 * other * (start == 0)
    processes = processes_of(slot, problem.outline())
    if all(term.is_pointwise for term in processes):
        stand_alone = (is_free | (redrawn(start) == redrawn(moved))).all()
    else:  # Only if no process reaches them.
        stand_alone = (is_free | (redrawn(start) == slot.spread(start))).all()
    if not is_gaussian(slot, processes):
        return _Examined(stand_alone, jnp.asarray(False))

    density = problem.process_of(slot, parameters)
    quadratic = Quadratic.of(density, slot.size)
    along = quadratic.factor.T @ one
    expected = quadratic.value + quadratic.slope @ along + along @ along / 2
    return _Examined(stand_alone, jnp.isclose(density(one), expected, rtol=1e-8))


def _uncarried_weights(problem: Problem) -> list[str]:
    names = [name for name, term in observed_terms(problem.outline()).items() if not term.law.carries_weights]
    weights = jax.device_get(_weights(problem)) if names else {}
    return [f"'{name}'" for name in names if not np.isin(weights[name], (0, 1)).all()]


@quick_program
def _weights(problem: Problem) -> Observed:
    return {name: term.weights() for name, term in problem.at(problem.layout.start).observations.items()}


def _lagged_places(problem: Problem) -> tuple[dict[str, Array], list[str]]:
    """Where the observations lie in the data, if predictions look back at them; and any caveats.

    A closed-form estimate uses the observations too, but makes each prediction depend on its own. It stands
    for a parameter, and so keeps its value.
    """
    sources = Sources(problem.without_draws())

    def moved_by(chosen: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        nudged = _fitted(
            replace(problem, data=unflatten(problem.data, sources.nudged(chosen))), sources.values
        )
        return {name: ~np.isclose(nudged[name], base[name], 1e-12, 0, True) & chosen[name] for name in base}

    base = _fitted(problem, sources.values)
    moving = moved_by({name: ~np.isnan(values) for name, values in sources.values.items()})
    # If every prediction that moves is moved by those points' own values, some depend on themselves.
    by_their_own = moved_by(moving)
    in_closed_form = [
        name for name, mask in moving.items() if mask.any() and (by_their_own[name] == mask).all()
    ]
    looking_back = [name for name, mask in moving.items() if mask.any() and name not in in_closed_form]
    if not looking_back:
        return {}, []
    if computed := [f"'{name}'" for name in looking_back if name not in sources.places]:
        return {}, [
            f"The predictions of {listing(computed)} use earlier observations, and are drawn given the real "
            "ones. To simulate whole series, observe the data as they are given."
        ]
    return {name: where for name, where in sources.places.items() if name not in in_closed_form}, []


def _fitted(problem: Problem, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return jax.device_get(_densities(problem, values))


@quick_program
def _densities(problem: Problem, values: Mapping[str, Array]) -> Observed:
    """The likelihood of given values, element by element. It shows a change in any part of a prediction."""
    found = {}
    for name, term in problem.at(problem.layout.start).observations.items():
        by_point = replace(term, values=values[name]).log_likelihood()
        found[name] = jnp.broadcast_to(by_point.T, term.values.T.shape).T
    return found
