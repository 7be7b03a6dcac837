"""A model function wrapped so that every kind of refit is a change of arguments to one compiled program."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..engine.observation import Observation
from ..engine.outcome import Early, Outcome, Penalty, Process
from ..engine.problem import as_outcome

PULL = "profile:pull"


class Pull(NamedTuple):
    """Draws one element of a quantity, or its logarithm, towards `target`. `picks` are 1 for that element."""

    picks: dict[str, Any]
    logarithmic: Any
    target: Any
    precision: Any


class Changes(NamedTuple):
    """By term, `shifts` are added to observed values, so NaN drops one, and `weights` multiply.

    Penalties for years after `last_year` are dropped.
    """

    shifts: dict[str, Any]
    weights: dict[str, Any]
    last_year: Any
    pull: Pull | None = None


@dataclass(frozen=True)
class Changeable:
    """`function`, taking `(data, Changes)` as its data."""

    function: Callable[[Any, Any], Any]

    def __call__(self, p: Any, both: tuple[Any, Changes]) -> Outcome:
        data, changes = both
        outcome = as_outcome(self.function(p, data))
        terms = {name: _changed(name, term, changes) for name, term in outcome.terms.items()}
        if changes.pull is not None:
            derived = outcome.derived() if callable(outcome.derived) else outcome.derived
            terms[PULL] = _pull(changes.pull, {**p, **derived})
        return replace(outcome, terms=terms)


def is_weighted(term: Any) -> bool:
    """Whether a term can be given another weight: data, or bare numbers."""
    return not isinstance(term, Early | Penalty | Process)


def _changed(name: str, term: Any, changes: Changes) -> Any:
    weight = changes.weights.get(name, 1.0)
    if isinstance(term, Observation):
        return replace(term, values=term.values + changes.shifts.get(name, 0.0), weight=term.weight * weight)
    if isinstance(term, Penalty) and term.years is not None:
        return replace(term, value=jnp.where(jnp.asarray(term.years) <= changes.last_year, term.value, 0.0))
    return weight * jnp.asarray(term, float) if is_weighted(term) else term


def _pull(pull: Pull, quantities: dict[str, Any]) -> jax.Array:
    value = sum(jnp.sum(jnp.where(pick, quantities[name], 0.0)) for name, pick in pull.picks.items())
    scaled = jnp.where(pull.logarithmic, jnp.log(jnp.where(pull.logarithmic, value, 1.0)), value)
    return pull.precision * (scaled - pull.target) ** 2 / 2
