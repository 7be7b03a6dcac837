"""Where in a model's data the values of its `observe` terms come from, and where else they go.

A model may use its observations twice: to estimate q in closed form, or to predict from last year's index. To
drop or replace one, it must then be changed in the data themselves.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, Vector
from ...core.errors import InputError
from ...jit.program import quick_program
from .model import Model, Start
from .problem import Problem, bind
from .terms import ObservedTerm, Term
from .traced_model import TracedOutcome


def flatten(data: Sequence[Array]) -> np.ndarray:
    """Every float in the data's arrays, as one vector."""
    return np.concatenate([np.zeros(0), *(np.ravel(array) for array in data if eqx.is_inexact_array(array))])


def unflatten(data: Sequence[Array], vector: Vector) -> tuple[Array, ...]:
    """The data's arrays, with their floats taken from `vector`."""
    arrays, start = list(data), 0
    for i, array in enumerate(data):
        if eqx.is_inexact_array(array):
            arrays[i] = vector[start : start + array.size].reshape(array.shape).astype(array.dtype)
            start += array.size
    return tuple(arrays)


def observed_terms(outcome: TracedOutcome) -> dict[str, ObservedTerm]:
    return {name: term for name, term in outcome.terms.items() if isinstance(term, ObservedTerm)}


def arrays_used_twice(problem: Problem) -> np.ndarray:
    """Which of the data's arrays reach both observed values and something else.

    The trace alone tells this.
    """

    def values(outcome: TracedOutcome) -> list[Array]:
        return [term.values for term in observed_terms(outcome).values()]

    def the_rest(outcome: TracedOutcome) -> list[object]:
        terms = outcome.terms.values()
        return [
            outcome.derived,
            *(term.law.log_prob if isinstance(term, ObservedTerm) else term for term in terms),
        ]

    return problem.arrays_reaching(values) & problem.arrays_reaching(the_rest)


def bare_terms_with_data(problem: Problem) -> list[str]:
    """The terms that are plain numbers, computed from a series or table.

    Nothing tells which is an observation.
    """
    is_series = np.array([array.size > 1 for array in problem.data], bool)
    is_series[: problem.constant_count()] &= np.array(
        [eqx.is_inexact_array(array) for array in problem.data[: problem.constant_count()]], bool
    )

    def uses_data(name: str) -> bool:
        return bool((is_series & problem.arrays_reaching(lambda outcome: outcome.terms[name])).any())

    return [name for name, term in problem.outline().terms.items() if _is_bare(term) and uses_data(name)]


def _is_bare(term: Term) -> bool:
    return not isinstance(term, eqx.Module)


def bind_changeably(model: Model, data: object, start: Start | None) -> Problem:
    """Bound with its draws, and so that any observation can be replaced, by NaN too.

    Observations that are whole numbers, and are used twice, need the function run again with floats for them.
    """
    problem = bind(model, data, start, drawing=True)
    is_whole = np.array([not eqx.is_inexact_array(array) for array in problem.data], bool)
    as_floats: list[int] = []
    for place in np.flatnonzero((is_whole & arrays_used_twice(problem))[problem.constant_count() :]).tolist():
        try:
            problem = bind(model, data, start, drawing=True, as_floats=[*as_floats, place])
        except (InputError, TypeError, IndexError):  # It is an index, and no observation.
            continue
        as_floats.append(place)
    return problem


class Sources:
    """`places` has, for each term that observes data just as they are given, where each value is in `flat`.

    It is -1 where the value is missing.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.flat = problem, flatten(problem.data)
        self.values = jax.device_get(_values(problem, self.flat))
        self.places: dict[str, np.ndarray] = {}
        tags, taken = np.arange(len(self.flat)) + 0.25, set[int]()
        for name, tagged in jax.device_get(_values(problem, tags)).items():
            seen = ~np.isnan(self.values[name])
            if np.isin(tagged[seen], tags).all():
                places = tagged[seen].astype(int)
                unique = len(set(places) - taken) == len(places)
                if unique and (self.flat[places] == self.values[name][seen]).all():
                    self.places[name] = np.where(seen, tagged, -1).astype(int)
                    taken |= set(places)

    def behind(self, chosen: Mapping[str, np.ndarray]) -> np.ndarray:
        """Which floats of the data the `chosen` values, masks by term, are computed from."""
        masks = {
            name: chosen.get(name, False) * np.random.default_rng(0).uniform(1, 2, values.shape)
            for name, values in self.values.items()
        }
        return np.nan_to_num(_pulled_back(self.problem, self.flat, masks)) != 0

    def nudged(self, chosen: Mapping[str, np.ndarray]) -> np.ndarray:
        """`flat`, with each of those floats changed by a different few percent."""
        change = np.random.default_rng(0).uniform(0.01, 0.1, len(self.flat))
        return np.where(
            self.behind(chosen), np.where(self.flat == 0, change, self.flat * (1 + change)), self.flat
        )

    def outside_the_data(self) -> list[str]:
        """The terms whose values the model takes from a global or a plain object.

        Not every use of those shows.
        """
        given = np.arange(len(self.problem.data)) >= self.problem.constant_count()

        def is_given(name: str) -> bool:
            values = self.problem.arrays_reaching(lambda outcome: observed_terms(outcome)[name].values)
            return bool((given & values).any())

        return [name for name in self.values if not is_given(name)]


def with_observations(
    problem: Problem, places: Mapping[str, Array], observed: Mapping[str, Array]
) -> Problem:
    """With new values put into the data themselves, wherever they are not NaN."""
    flat = jnp.concatenate([jnp.ravel(array) for array in problem.data if eqx.is_inexact_array(array)])
    for name, where in places.items():
        nowhere = (where < 0) | jnp.isnan(observed[name])
        flat = flat.at[jnp.where(nowhere, len(flat), where)].set(observed[name], mode="drop")
    return replace(problem, data=unflatten(problem.data, flat))


@quick_program
def _values(problem: Problem, flat: Vector) -> dict[str, Array]:
    changed = replace(problem, data=unflatten(problem.data, flat))
    return {name: term.values for name, term in changed.at(problem.layout.start).observations.items()}


@quick_program
def _pulled_back(problem: Problem, flat: Vector, masks: dict[str, Array]) -> jax.Array:
    return jax.vjp(lambda flat: _values(problem, flat), jnp.asarray(flat))[1](masks)[0]
