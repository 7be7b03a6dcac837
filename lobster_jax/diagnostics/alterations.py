"""A model function wrapped so that every kind of refit is a change of arguments to one compiled program."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ..core.arrays import Array, Flag, Scalar
from ..engine.model.terms import Assumption, Early, ObservedTerm, Penalty, Process, Term
from ..engine.model.traced_model import Parameters, TracedModel, TracedOutcome

PROFILE_PENALTY = "profile:profile_penalty"


class ProfilePenalty(NamedTuple):
    """A penalty that pulls one element of a quantity, or its logarithm, towards `target`.

    `picks` are masks that are true for that element.
    """

    picks: Mapping[str, Array]
    logarithmic: Flag
    target: Scalar
    precision: Scalar


class Alterations(NamedTuple):
    """The changes that one refit makes to the model's terms.

    By term, `shifts` are added to the observed values, so NaN drops one, and `weights` multiply the term.
    Penalties for years after `last_year` are dropped.
    """

    shifts: Mapping[str, Array]
    weights: Mapping[str, Array]
    last_year: Scalar
    profile_penalty: ProfilePenalty | None = None


class Changeable(eqx.Module):
    """A model function wrapped to take `(data, Alterations)` as its data, and to apply the alterations."""

    function: TracedModel

    def __call__(self, p: Parameters, both: tuple[Sequence[Array], Alterations]) -> TracedOutcome:
        data, changes = both
        outcome = self.function(p, data)
        terms = OrderedDict(
            (name, _altered_term(name, term, changes)) for name, term in outcome.terms.items()
        )
        if changes.profile_penalty is not None:
            terms[PROFILE_PENALTY] = _penalty_value(changes.profile_penalty, {**p, **outcome.derived()})
        return outcome._replace(terms=terms)


def is_weighted(term: Term) -> bool:
    """Whether a term can be given another weight, as observed terms and bare numbers can."""
    return not isinstance(term, Early | Penalty | Process)


def _altered_term(name: str, term: Term, changes: Alterations) -> Term:
    weight = changes.weights.get(name, 1.0)
    if isinstance(term, ObservedTerm):
        return replace(term, values=term.values + changes.shifts.get(name, 0.0), weight=term.weight * weight)
    if isinstance(term, Penalty) and term.years is not None:
        return replace(term, value=jnp.where(jnp.asarray(term.years) <= changes.last_year, term.value, 0.0))
    if isinstance(term, Assumption):
        return Assumption(weight * term.value)
    return weight * jnp.asarray(term, float) if is_weighted(term) else term


def _penalty_value(profile_penalty: ProfilePenalty, quantities: Mapping[str, Array]) -> jax.Array:
    value = sum(
        jnp.sum(jnp.where(pick, quantities[name], 0.0)) for name, pick in profile_penalty.picks.items()
    )
    scaled = jnp.where(
        profile_penalty.logarithmic, jnp.log(jnp.where(profile_penalty.logarithmic, value, 1.0)), value
    )
    return profile_penalty.precision * (scaled - profile_penalty.target) ** 2 / 2
