"""A model bound to its data: the pytree that every compiled program takes as an argument."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.errors import InputError, suggest
from ..core.runtime import as_arguments
from .derivatives import value_gradient_hessian
from .layout import Layout, lay_out
from .model import Model
from .observation import Observation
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
        derived = self.outcome.derived() if callable(self.outcome.derived) else self.outcome.derived
        for name in derived.keys() & self.parameters.keys():
            raise InputError(f"'{name}' is both a parameter and a derived quantity. Rename one of them.")
        return OrderedDict(self.parameters, **{name: jnp.asarray(x, float) for name, x in derived.items()})


class Problem(eqx.Module):
    """The objective as a function of the layout's vector."""

    function: Callable[[Any, Any], Any]
    layout: Layout
    data: Any
    last_phase: np.ndarray

    def evaluate(self, parameters: OrderedDict[str, jax.Array]) -> Evaluation:
        outcome = self.function(Parameters(parameters), self.data)
        if not isinstance(outcome, Outcome):
            if not isinstance(outcome, Observation) and not (
                eqx.is_array_like(outcome) and jnp.ndim(outcome) == 0
            ):
                raise InputError(
                    "The model function must return one number, the negative log-likelihood, or an "
                    "Outcome. Sum an array with jnp.sum; write a dict as lj.Outcome(terms={...})."
                )
            outcome = Outcome({"likelihood": outcome})
        terms = OrderedDict((name, term_total(term, self.last_phase)) for name, term in outcome.terms.items())
        for slot in self.layout.slots:
            if slot.prior is not None:
                terms[f"prior:{slot.name}"] = slot.prior_term(parameters[slot.name])
        total = sum(terms.values(), jnp.zeros(()))
        return Evaluation(
            parameters, outcome, terms, jnp.where(self.layout.within_limits(parameters), total, jnp.inf)
        )

    def at(self, x: Any) -> Evaluation:
        return self.evaluate(self.layout.unpack(x))

    def first_order(self, x: jax.Array, memory: Any) -> tuple[jax.Array, jax.Array, Any]:
        """The objective and its gradient; see `optimiser.Objective`."""
        return *_value_and_gradient(self, x), memory

    def second_order(self, x: jax.Array, memory: Any) -> tuple[jax.Array, jax.Array, jax.Array, Any]:
        return *value_gradient_hessian(lambda x: _value_and_gradient(self, x), x), memory


@eqx.filter_jit
def _value_and_gradient(problem: Problem, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Jitted so that the gradient and the Hessian share one trace of the model."""
    return jax.value_and_grad(lambda x: problem.at(x).objective)(x)


def bind(model: Model, data: Any, start: Mapping[str, Any] | None = None) -> Problem:
    if not isinstance(model, Model):
        raise InputError("The first argument must be a Model. Write lj.Model(function, parameters).")
    parameters = model._starting_at(start).parameters if start else model.parameters
    return Problem(model.function, lay_out(parameters, model.labels), as_arguments(data), np.asarray(True))
