"""The one place where a user's model function is called. All else works on the trace that is made here."""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, Numeric
from ...core.errors import InputError, suggest
from ...jit.data import Split, split
from ...jit.error_messages import explain_errors
from ...jit.frozen import FrozenFunction, built_in_traces, is_built_in
from ...jit.nan_safe import guarded
from ...jit.trace import Traced, trace, tracing
from ..distributions.numpyro_fixes import patch_numpyro
from ..distributions.traced import CannotDraw
from .layout import Slot
from .model import Model
from .terms import DeclaredProcess, Early, ObservedTerm, Outcome, Process, Term, as_term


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


class TracedOutcome(NamedTuple):
    """An `Outcome` that holds none of the user's code. Its terms include the priors."""

    terms: OrderedDict[str, Term]
    derived: Callable[[], OrderedDict[str, jax.Array]]


class TracedModel(eqx.Module):
    """The model function and the priors, as a function of the parameters and of the data's arrays.

    Those begin with so many `constants`: the arrays that the function read from elsewhere, and the priors'.
    """

    body: Traced
    constants: int = eqx.field(static=True)

    def __call__(self, parameters: Parameters, data: Sequence[Array]) -> TracedOutcome:
        return self.body(data[: self.constants], parameters, data[self.constants :])

    def without_draws(self) -> "TracedModel":
        """The same whether or not draws were traced, so that every verb shares the programs that fit."""
        return replace(self, body=self.body.select(_without_draws))

    def guarded(self) -> "TracedModel":
        return replace(self, body=guarded(self.body))

    def arrays_reaching(self, part: Callable[[TracedOutcome], object], parameters: int) -> np.ndarray:
        """Which of the data's arrays a `part` of the outcome is computed from."""
        used = self.body.reaching(part)[len(self.body.constants) :]
        return np.array(used[: self.constants] + used[self.constants + parameters :], bool)


def trace_model(
    model: Model, data: Split, slots: Sequence[Slot], drawing: bool
) -> tuple[TracedModel, tuple[Array, ...]]:
    """With the arrays that it takes. With `drawing`, how each term is simulated is traced too.

    A user's function is traced at every call, unless it is frozen. A built-in one is traced once.
    """
    function, declared = model.function, model.parameters
    given = {slot.name: (declared[slot.name].prior, slot.counted) for slot in slots}
    given = {name: pair for name, pair in given.items() if pair[0] is not None}
    priors, shapes = split(given), {slot.name: slot.shape for slot in slots}
    examples = Parameters({name: jax.ShapeDtypeStruct(shapes[name], float) for name in declared})  # type: ignore[misc]
    is_frozen = isinstance(function, FrozenFunction)
    drawing |= is_frozen  # One trace then serves every verb.

    def run(of_priors: Sequence[Array], parameters: Parameters, arrays: Sequence[Array]) -> TracedOutcome:
        rebuilt = data.rebuild(arrays)
        with explain_errors(rebuilt):
            outcome = _as_outcome(function(Parameters(parameters), rebuilt))
            terms = {name: as_term(term) for name, term in outcome.terms.items()}
        for name, (distribution, counted) in priors.rebuild(of_priors).items():
            terms[f"prior:{name}"] = DeclaredProcess(name, distribution, counted=counted)
        with explain_errors():
            return TracedOutcome(
                terms=OrderedDict((name, _traced(term, parameters, drawing)) for name, term in terms.items()),
                derived=trace(lambda: _derived(outcome, parameters)),
            )

    is_ours = is_built_in((function, given, data.rebuild(data.arrays)))

    def make() -> Traced:
        with tracing(is_ours), patch_numpyro():
            return trace(run, priors.arrays, examples, data.arrays)

    details = (tuple((name, shapes[name]) for name in declared), drawing)
    if isinstance(function, FrozenFunction) and not data.has_objects:
        body = function.traces.find((priors, data), details, make)
    elif is_ours and not (data.has_objects or priors.has_objects):
        body = built_in_traces.find((priors, data), (function, details), make)
    else:
        body = make()
    constants = (*body.constants, *priors.arrays)
    return TracedModel(replace(body, constants=()), len(constants)), (*constants, *data.arrays)


def _as_outcome(returned: object) -> Outcome:
    if isinstance(returned, Outcome):
        return returned
    is_number = eqx.is_array_like(returned) and np.ndim(returned) == 0  # type: ignore[arg-type]
    if not (is_number or isinstance(returned, ObservedTerm)):
        raise InputError(
            "The model function must return one number, the negative log-likelihood, or an "
            "Outcome. Sum an array with jnp.sum; write a dict as lj.Outcome(terms={...})."
        )
    return Outcome({"likelihood": cast("Term | Numeric", returned)})


def _derived(outcome: Outcome, parameters: Mapping[str, Array]) -> OrderedDict[str, jax.Array]:
    derived = outcome.derived() if callable(outcome.derived) else outcome.derived
    if odd := [name for name in derived if not isinstance(name, str)]:
        raise InputError(f"The derived quantity {odd[0]!r} needs a name that is text.")
    if clashes := [name for name in derived if name in parameters]:
        raise InputError(f"'{clashes[0]}' is both a parameter and a derived quantity. Rename one of them.")
    return OrderedDict((name, jnp.asarray(value, float)) for name, value in derived.items())


def _traced(term: Term, parameters: Parameters, drawing: bool) -> Term:
    if isinstance(term, ObservedTerm):
        return term.traced(drawing)
    if isinstance(term, DeclaredProcess):
        return term.traced(parameters[term.name], drawing)
    if isinstance(term, Early):
        return Early(_traced(term.value, parameters, drawing=False))
    return term


def _without_draws(outcome: TracedOutcome) -> TracedOutcome:
    terms = outcome.terms.copy()
    for name, term in outcome.terms.items():
        if isinstance(term, ObservedTerm):
            terms[name] = replace(term, distribution=replace(term.law, draw=CannotDraw(), conditionals=None))
        elif isinstance(term, Process):
            terms[name] = replace(term, redraw=CannotDraw())
    return outcome._replace(terms=terms)
