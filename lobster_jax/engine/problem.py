"""A model bound to its data: the pytree that every compiled program takes as an argument."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.errors import InputError, suggest
from ..core.mistakes import explained
from ..core.runtime import as_arguments
from .derivatives import value_gradient_hessian
from .layout import Layout, is_random, lay_out
from .model import Model
from .observation import OFF_ZERO, Observation
from .outcome import Outcome, term_total


@jax.tree_util.register_pytree_node_class
class Parameters(dict[str, jax.Array]):
    """The parameters as a model function sees them: a dict that explains a misspelt name."""

    def __missing__(self, name: str) -> jax.Array:
        raise InputError(
            f"The model reads a parameter '{name}' that it has not been given. {suggest(name, self)}"
        )

    def tree_flatten(self) -> tuple[list[jax.Array], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: list[jax.Array]) -> "Parameters":
        return cls(zip(names, values, strict=True))


def as_outcome(returned: Any) -> Outcome:
    """Whatever a model function may return, as an `Outcome`."""
    if isinstance(returned, Outcome):
        return returned
    if not isinstance(returned, Observation) and not (
        eqx.is_array_like(returned) and jnp.ndim(returned) == 0
    ):
        raise InputError(
            "The model function must return one number, the negative log-likelihood, or an "
            "Outcome. Sum an array with jnp.sum; write a dict as lj.Outcome(terms={...})."
        )
    return Outcome({"likelihood": returned})


@dataclass(frozen=True)
class Evaluation:
    """One call of the model function."""

    parameters: OrderedDict[str, jax.Array]
    outcome: Outcome
    terms: OrderedDict[str, jax.Array]
    objective: jax.Array

    @property
    def observations(self) -> OrderedDict[str, Observation]:
        terms = self.outcome.terms.items()
        return OrderedDict((name, term) for name, term in terms if isinstance(term, Observation))

    def quantities(self) -> OrderedDict[str, jax.Array]:
        """The parameters, then the derived quantities."""
        with explained():
            derived = self.outcome.derived() if callable(self.outcome.derived) else self.outcome.derived
        for name in derived.keys() & self.parameters.keys():
            raise InputError(f"'{name}' is both a parameter and a derived quantity. Rename one of them.")
        return OrderedDict(self.parameters, **{name: jnp.asarray(x, float) for name, x in derived.items()})


class Problem(eqx.Module):
    """The objective as a function of two vectors: the `layout`'s, and the unconstrained random `effects`.

    For `observe` terms, by name, `observed` replaces the values and `used` masks them.
    """

    function: Callable[[Any, Any], Any]
    names: tuple[str, ...]
    layout: Layout
    effects: Layout
    bounded_effects: bool
    data: Any
    last_phase: np.ndarray
    observed: Mapping[str, Any] | None = None
    used: Mapping[str, Any] | None = None

    singular: ClassVar[float] = 1e-12

    def evaluate(self, parameters: OrderedDict[str, jax.Array]) -> Evaluation:
        with explained(self.data):
            outcome = as_outcome(self.function(Parameters(parameters), self.data))
        outcome = replace(
            outcome, terms={name: self._altered(name, term) for name, term in outcome.terms.items()}
        )
        known = Parameters(parameters)
        terms = OrderedDict(
            (name, term_total(term, known, self.last_phase)) for name, term in outcome.terms.items()
        )
        for slot in self.layout.slots + self.effects.slots:
            if slot.prior is not None:
                terms[f"prior:{slot.name}"] = slot.prior_term(parameters[slot.name])
        allowed = self.layout.within_limits(parameters) & self.effects.within_limits(parameters)
        return Evaluation(
            parameters, outcome, terms, jnp.where(allowed, sum(terms.values(), jnp.zeros(())), jnp.inf)
        )

    def _altered(self, name: str, term: Any) -> Any:
        if name in (self.observed or {}):
            term = replace(term, values=self.observed[name])  # type: ignore[index]
        if name in (self.used or {}):
            term = replace(term, values=jnp.where(self.used[name], term.values, jnp.nan))  # type: ignore[index]
        return term

    def at(self, x: Any, effects: Any = None) -> Evaluation:
        natural = self.effects.start if effects is None else effects
        if self.bounded_effects and effects is not None:
            natural = self.effects.bounds.constrain(effects)
        values = self.layout.unpack(x) | self.effects.unpack(natural)
        return self.evaluate(OrderedDict((name, values[name]) for name in self.names))

    def joint(self, x: Any, effects: Any) -> jax.Array:
        """The negative log density of the data and the unconstrained effects."""
        objective, bounds = self.at(x, effects + OFF_ZERO).objective, self.effects.bounds
        if self.bounded_effects:
            objective -= jnp.sum(jnp.log(abs(bounds.slope(bounds.constrain(effects)))))
        return objective

    def first_order(self, x: jax.Array, memory: Any) -> tuple[jax.Array, jax.Array, Any]:
        """The objective and its gradient; see `optimiser.Objective`."""
        return *_value_and_gradient(self, x), memory

    def second_order(
        self, x: jax.Array, memory: Any, free: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array, Any]:
        return *value_gradient_hessian(lambda x: _value_and_gradient(self, x), x, free), memory


@eqx.filter_jit
def _value_and_gradient(problem: Problem, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Jitted so that the gradient and the Hessian share one trace of the model."""
    return jax.value_and_grad(lambda x: problem.at(x).objective)(x)


def bind(model: Model, data: Any, start: Mapping[str, Any] | None = None) -> Problem:
    if not isinstance(model, Model):
        raise InputError("The first argument must be a Model. Write lj.Model(function, parameters).")
    parameters = model._starting_at(start).parameters if start else model.parameters
    random = {name: parameter for name, parameter in parameters.items() if is_random(parameter)}
    layout = lay_out(
        {name: parameter for name, parameter in parameters.items() if name not in random}, model.labels
    )
    effects = lay_out(random, model.labels)
    bounded = bool(effects.bounds.bounded(np).any())
    return Problem(
        model.function,
        tuple(parameters),
        layout.never_empty(),
        effects,
        bounded,
        as_arguments(data),
        np.asarray(True),
    )


def dry_run(problem: Problem) -> list[str]:
    """Trace the model, compiling nothing, and return the names of its parameters and derived quantities."""
    return list(eqx.filter_eval_shape(lambda problem: problem.at(problem.layout.start).quantities(), problem))
