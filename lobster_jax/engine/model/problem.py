"""A model bound to its data: the pytree that every compiled program takes as an argument."""

import uuid
from collections import OrderedDict
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, Flag, Mask, PyTree, Vector
from ...core.errors import InputError
from ...jit.data import split
from ...jit.digest import Summary
from ...jit.trace import content_digest
from ..optimiser.hessians import gradient_in_either_mode, second_order_by_chunks
from ..optimiser.objective import Point, ValueAndGradient
from .constraints import Quadratic, can_be_normalised, has_spare_factors, processes_of
from .layout import Layout, Slot, is_random, lay_out
from .model import Model, Start
from .terms import ObservedTerm, Process, Term, log_likelihoods, term_total
from .traced_model import Parameters, TracedModel, TracedOutcome, trace_model

OFF_ZERO = 1e-100  # Moves an exact zero off a kink, and changes no other number.


class Evaluation(NamedTuple):
    """The model at one set of parameter values. `terms` has what each adds to the objective."""

    parameters: OrderedDict[str, jax.Array]
    outcome: TracedOutcome
    terms: OrderedDict[str, jax.Array]
    log_likelihoods: dict[str, jax.Array]  # Of each point, in the `observe` terms.
    objective: jax.Array

    @property
    def observations(self) -> OrderedDict[str, ObservedTerm]:
        terms = self.outcome.terms.items()
        return OrderedDict((name, term) for name, term in terms if isinstance(term, ObservedTerm))

    def quantities(self) -> OrderedDict[str, jax.Array]:
        """The parameters, then the derived quantities."""
        return self.parameters | self.outcome.derived()


class Problem(eqx.Module):
    """The objective as a function of two vectors: the `layout`'s, and the unconstrained random `effects`.

    `function` is a `TracedModel`, or a pytree around one, and `data` is what it takes: for a plain model, the
    arrays in the user's data. By name, `observed` replaces the values of `observe` terms, and `used` masks
    terms that are arrays. The processes of `held_effects` do not count.
    """

    function: Callable[[Parameters, PyTree], TracedOutcome]
    names: tuple[str, ...] = eqx.field(static=True)
    layout: Layout
    effects: Layout
    bounded_effects: bool = eqx.field(static=True)
    data: PyTree
    last_phase: Flag
    observed: Mapping[str, Array] | None = None
    used: Mapping[str, Array] | None = None
    held_effects: tuple[str, ...] = eqx.field(static=True, default=())
    is_guarded: bool = eqx.field(static=True, default=False)

    singular: ClassVar[float] = 1e-12

    def at(self, x: Vector, effects: Vector | None = None) -> Evaluation:
        """Without `effects`, they take their starting values."""
        natural = self.effects.start if effects is None else effects
        if self.bounded_effects and effects is not None:
            natural = self.effects.bounds.constrain(effects)
        values = self.layout.unpack(x) | self.effects.unpack(natural)
        parameters = OrderedDict((name, values[name]) for name in self.names)

        outcome = self.function(Parameters(parameters), self.data)
        terms = OrderedDict((name, self._altered(name, term)) for name, term in outcome.terms.items())
        observed = {name: term for name, term in terms.items() if isinstance(term, ObservedTerm)}
        # Stacking terms would hide which values are linear in the random effects.
        by_point = (
            {name: term.log_likelihood() for name, term in observed.items()}
            if self.effects.slots
            else log_likelihoods(observed)
        )
        totals = OrderedDict()
        for name, term in terms.items():
            if isinstance(term, ObservedTerm):
                totals[name] = -jnp.sum(by_point[name])
            else:
                totals[name] = term_total(term, parameters, self.last_phase)
        for slot in self.effects.slots:
            processes = processes_of(slot, outcome)
            if has_spare_factors(slot, processes) and can_be_normalised(slot, processes):
                density = Quadratic.of(self.process_of(slot, parameters), slot.size)
                totals[f"constraint:{slot.name}"] = density.log_integral()
        allowed = self.layout.within_limits(parameters) & self.effects.within_limits(parameters)
        objective = jnp.where(allowed, sum(totals.values(), jnp.zeros(())), jnp.inf)
        return Evaluation(parameters, outcome._replace(terms=terms), totals, by_point, objective)

    def outcome_with(self, slot: Slot, entries: Vector, parameters: Mapping[str, jax.Array]) -> TracedOutcome:
        """With one parameter taken from the entries of its span."""
        return self.function(Parameters({**parameters, slot.name: slot.spread(entries)}), self.data)

    def process_of(self, slot: Slot, parameters: Mapping[str, jax.Array]) -> Callable[[Vector], jax.Array]:
        """The negative log density of one random effect's processes, as a function of its entries."""

        def total(entries: Vector) -> jax.Array:
            processes = processes_of(slot, self.outcome_with(slot, entries, parameters))
            return -sum((term.log_density(slot.spread(entries)) for term in processes), jnp.zeros(()))

        return total

    def joint(self, x: Vector, effects: Vector) -> jax.Array:
        """The negative log density of the data and the unconstrained effects."""
        objective, bounds = self.at(x, effects + OFF_ZERO).objective, self.effects.bounds
        if self.bounded_effects:
            objective -= jnp.sum(jnp.log(jnp.abs(bounds.slope(bounds.constrain(effects)))))
        return objective

    def first_order(self, x: Vector, memory: PyTree) -> ValueAndGradient:
        """With `second_order`, an `Objective` for use inside a compiled program."""
        evaluation, gradient = evaluate_with_gradient(self, x)
        return ValueAndGradient(evaluation.objective, gradient, memory)

    def second_order(self, x: Vector, memory: PyTree, free: Mask) -> Point:
        return second_order_by_chunks(self, x, memory, free)

    def starting_effects(self) -> np.ndarray:
        """The effects' starting values, unconstrained."""
        return np.asarray(self.effects.bounds.unconstrain(np.asarray(self.effects.start), np))

    def started_as(self, model: Model, outside_sums: Mapping[str, np.ndarray] | None = None) -> "Problem":
        """With the starts and phases of `model`, which must otherwise be the one that was bound."""
        layout, effects = layouts(model, outside_sums)
        return replace(
            self, layout=layout, effects=effects, bounded_effects=bool(effects.bounds.bounded(np).any())
        )

    def without_draws(self) -> "Problem":
        return eqx.tree_at(_traced_model, self, _traced_model(self).without_draws())

    def outline(self) -> TracedOutcome:
        """The model's own terms, with shapes in place of arrays."""
        return _traced_model(self).body.shapes()

    def quantity_names(self) -> list[str]:
        """The parameters, then the derived quantities."""
        return [*self.names, *self.outline().derived.shapes()]  # type: ignore[attr-defined]

    def guarded(self) -> "Problem":
        """With derivatives that ignore the values which the model discards; see `jit.nan_safe`."""
        return replace(eqx.tree_at(_traced_model, self, _traced_model(self).guarded()), is_guarded=True)

    def for_refitting(self, guarded: bool) -> "Problem":
        """As a fit that was `guarded`, or was not, saw it."""
        return self.without_draws().guarded() if guarded else self.without_draws()

    def constant_count(self) -> int:
        """How many of the first data arrays the function read from elsewhere than its argument."""
        return _traced_model(self).constants

    def given_data(self) -> PyTree:
        """The arrays of the data that the user passed."""
        return self.data[self.constant_count() :]

    def arrays_reaching(self, part: Callable[[TracedOutcome], object]) -> np.ndarray:
        return _traced_model(self).arrays_reaching(part, len(self.names))

    def summary(self) -> Summary:
        return _traced_model(self).body.summary()

    def digest(self) -> str:
        """Of all that could change a fit: the code as it was traced, the data and the declarations.

        An edit behind a callback cannot be seen, so a model that has one never has the same digest twice.
        """
        if self.summary().opaque:
            return uuid.uuid4().hex
        return content_digest(_traced_model(self).body, (self.data, self.layout, self.effects))

    def _altered(self, name: str, term: Term) -> Term:
        if isinstance(term, ObservedTerm) and self.observed and name in self.observed:
            return replace(term, values=self.observed[name])
        if isinstance(term, jax.Array) and self.used and name in self.used:
            return jnp.where(self.used[name], term, 0.0)
        if isinstance(term, Process) and term.name in self.held_effects:
            return jnp.zeros(())
        return term


def _traced_model(problem: Problem) -> TracedModel:
    (found,) = jax.tree.leaves(problem.function, is_leaf=lambda node: isinstance(node, TracedModel))
    return found


@eqx.filter_jit
def evaluate_with_gradient(problem: Problem, x: Vector) -> tuple[Evaluation, jax.Array]:
    """Jitted so that the programs for the gradient and the Hessian share one differentiation."""

    def objective(x: Vector) -> tuple[jax.Array, Evaluation]:
        evaluation = problem.at(x)
        return evaluation.objective, evaluation

    gradient, evaluation = gradient_in_either_mode(objective, x)
    return evaluation, gradient


def layouts(model: Model, outside_sums: Mapping[str, np.ndarray] | None = None) -> tuple[Layout, Layout]:
    """Of the fixed effects, and of the random ones.

    `outside_sums` has masks of elements to leave out of a zero sum.
    """
    random = {name: parameter for name, parameter in model.parameters.items() if is_random(parameter)}
    fixed = {name: parameter for name, parameter in model.parameters.items() if name not in random}
    outside = outside_sums or {}
    return lay_out(fixed, model.labels, outside).never_empty(), lay_out(random, model.labels, outside)


def bind(
    model: Model,
    data: object,
    start: Start | None = None,
    *,
    drawing: bool = False,
    as_floats: Collection[int] = (),
) -> Problem:
    """Run the model function once, as it now stands, on a copy of the data.

    `drawing` allows simulation. `as_floats` numbers any of the data's arrays that are to be made floats.
    """
    if not isinstance(model, Model):
        raise InputError("The first argument must be a Model. Write lj.Model(function, parameters).")
    layout, effects = layouts(model.starting_at(start) if start else model)
    copied = split(data)
    arrays = tuple(np.asarray(x, float) if i in as_floats else x for i, x in enumerate(copied.arrays))
    function, arrays = trace_model(
        model, copied._replace(arrays=arrays), layout.slots + effects.slots, drawing
    )
    return Problem(
        function=function,
        names=tuple(model.parameters),
        layout=layout,
        effects=effects,
        bounded_effects=bool(effects.bounds.bounded(np).any()),
        data=arrays,
        last_phase=np.asarray(True),
    )
