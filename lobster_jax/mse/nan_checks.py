"""Finding the runs that cannot be scored, because a value is NaN or rests on a comparison with NaN.

A comparison with NaN is false, so a broken run would otherwise count as safe.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ..core.arrays import Array, Flag, PyTree
from ..jit.digest import Atom, dtype_of
from ..jit.jaxprs import Inlined

Result = TypeVar("Result")
_COMPARISONS = {"lt", "le", "gt", "ge"}
_UNCHANGED = {"not", "convert_element_type", "copy"}
_SETTLED_BY = {"or": True, "reduce_or": True, "and": False, "reduce_and": False}
_FOLLOWED = _COMPARISONS | _UNCHANGED | _SETTLED_BY.keys()
INVALID, NEGATIVE = (
    "pct_invalid",
    "pct_negative_tac",
)  # In a result: the percentages of replicates with each fault.


def with_nan_flags(function: Callable[[], tuple[Result, list[jax.Array]]]) -> tuple[Result, list[jax.Array]]:
    """For a function that gives a result and some values: the result, and where each value is in doubt."""
    structures = []

    def flattened() -> list[jax.Array]:
        leaves, structure = jax.tree.flatten(function())
        structures.append(structure)
        return leaves

    flat = Inlined(flattened)
    made_by = {e.outvars[0]: e for e in flat.equations if e.primitive.name in _FOLLOWED}
    wanted = [*flat.results, *(atom for equation in made_by.values() for atom in equation.invars)]
    found = flat.run(flat.equations, {}, wanted)
    values = {id(atom): value for atom, value in zip(wanted, found, strict=True)}

    def doubt(atom: Atom) -> jax.Array:
        equation = made_by.get(atom) if isinstance(atom, core.Var) else None
        if equation is None:
            return jnp.zeros(jnp.shape(values[id(atom)]), bool)
        name, inputs = equation.primitive.name, equation.invars
        if name in _COMPARISONS:
            return jnp.isnan(values[id(inputs[0])]) | jnp.isnan(values[id(inputs[1])])
        if name in _UNCHANGED or not jnp.issubdtype(dtype_of(atom), bool):
            return doubt(inputs[0])
        doubts = jnp.stack(jnp.broadcast_arrays(*map(doubt, inputs)))
        given = jnp.stack(jnp.broadcast_arrays(*(values[id(part)] for part in inputs)))
        axes = (0, *(axis + 1 for axis in equation.params.get("axes", ())))
        return doubts.any(axes) & ~((given == _SETTLED_BY[name]) & ~doubts).any(axes)

    result, checked = jax.tree.unflatten(structures[0], found[: len(flat.results)])
    return result, [doubt(atom) for atom in flat.results[len(flat.results) - len(checked) :]]


class Faults(NamedTuple):
    """Whether each has happened in a run so far."""

    invalid: Flag  # The TAC was not finite, or the state became NaN.
    negative: Flag  # The TAC was below zero, and was taken as zero.


def is_invalid(first: PyTree, last: PyTree, state: PyTree) -> Flag:
    """Whether a year's new `state` has NaN that is no mere gap in a series, as the `first` may have."""
    spoilt = jnp.asarray(False)
    for start, before, now in zip(*map(jax.tree.leaves, (first, last, state)), strict=True):
        if now is not before and _is_float(now) and jnp.size(now):
            blank = jnp.isnan(now)
            spoilt |= jnp.where(jnp.isnan(start).any(), blank.all(), blank.any()) if jnp.ndim(now) else blank
    return spoilt


def starts_invalid(state: PyTree) -> Flag:
    """Whether any lone number is NaN, as a reference point that could not be found is."""
    numbers = [leaf for leaf in jax.tree.leaves(state) if _is_float(leaf) and not jnp.ndim(leaf)]
    return jnp.isnan(jnp.array(numbers)).any()


def fault_warnings(
    procedures: list[str], faults: Faults, indicators: Mapping[str, np.ndarray]
) -> Iterator[str]:
    """All the arrays are by procedure and replicate."""

    def among(runs: Array) -> str:
        return f"{runs.sum()} runs, the first under '{procedures[int(runs.any(1).argmax())]}',"

    if faults.invalid.any():
        yield (
            f"{among(faults.invalid)} gave NaN or an infinite TAC, so their rules cannot pass. Keep biomass "
            "and catch positive in the operating model, and any reference years within its history."
        )
    if faults.negative.any():
        yield f"{among(faults.negative)} set a TAC below zero, which was taken as zero."
    for name, values in indicators.items():
        if (unknown := ~np.isfinite(values) & ~faults.invalid).any():
            yield (
                f"{among(unknown)} gave NaN or infinity for '{name}'. Keep what it is made from finite in "
                "every year, and count only what is true or false."
            )
            return


def _is_float(leaf: jax.typing.ArrayLike) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
