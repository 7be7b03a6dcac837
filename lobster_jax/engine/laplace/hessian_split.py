"""The joint objective split at the last values that are linear in the random effects.

Effects often reach the data through a sparse linear map: a record picks its vessel's effect, or a tow
interpolates between three vertices. Call those *lifted* values z = A b + c(x). The Hessian in the effects is
then A' D A, where D, the Hessian in z, takes a product or two to find however many colours A' A would need. A
depends on the data alone, so it has no derivatives.
"""

import enum
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

from ...core.arrays import Vector
from ...jit.digest import Atom, dtype_of, shape_of
from ...jit.jaxprs import Inlined

LONGEST_SUM = 16  # A longer one would make A dense, so it is left to D.

_MOVES = {
    "broadcast_in_dim",
    "reshape",
    "squeeze",
    "transpose",
    "rev",
    "slice",
    "split",
    "copy",
    "neg",
    "unstack",
}
_JOINS = {"add", "add_any", "sub", "concatenate", "pad", "stack"}


class _Kind(enum.IntEnum):
    """What a value depends on."""

    DATA = 0
    FIXED_EFFECTS = 1
    LINEAR = 2  # In the random effects, with coefficients from the data alone.
    NONLINEAR = 3


class Lifted(NamedTuple):
    """f(x, b) = `rest`(x, `lift`(x, b))."""

    lift: Callable[[Vector, Vector], jax.Array]
    rest: Callable[[Vector, Vector], jax.Array]


def lifted(function: Callable[[Vector, Vector], jax.Array], x: Vector, effects: Vector) -> Lifted:
    """Split a function of the fixed and random effects, which here only give their shapes."""
    flat = Inlined(function, x, effects)
    inputs, (result,) = flat.inputs, flat.results

    kinds = {inputs[0]: _Kind.FIXED_EFFECTS, inputs[1]: _Kind.LINEAR}

    def kind_of(atom: Atom) -> _Kind:
        return kinds.get(atom, _Kind.DATA) if isinstance(atom, core.Var) else _Kind.DATA

    before, after, frontier = [], [], dict[Atom, None]()  # The frontier is a set that keeps its order.
    for equation in flat.equations:
        kind = _kind_of_results(equation, [kind_of(atom) for atom in equation.invars])
        kinds.update(dict.fromkeys(equation.outvars, kind))
        if kind != _Kind.NONLINEAR:
            before.append(equation)
        if kind != _Kind.LINEAR:
            after.append(equation)
        if kind == _Kind.NONLINEAR:
            frontier.update((atom, None) for atom in equation.invars if kind_of(atom) == _Kind.LINEAR)
    if kind_of(result) != _Kind.NONLINEAR:  # There is no mode, which the search for one will find out.
        return Lifted(lambda x, effects: jnp.asarray(effects), function)

    def lift(x: Vector, effects: Vector) -> jax.Array:
        parts = flat.run(before, {inputs[0]: x, inputs[1]: effects}, list(frontier))
        return jnp.concatenate([part.ravel() for part in parts])

    def rest(x: Vector, values: Vector) -> jax.Array:
        shapes = [shape_of(variable) for variable in frontier]
        parts = jax.lax.split(values, [math.prod(shape) for shape in shapes])
        shaped = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
        return flat.run(after, {inputs[0]: x, **dict(zip(frontier, shaped, strict=True))}, [result])[0]

    return Lifted(lift, rest)


def _kind_of_results(equation: core.JaxprEqn, given: list[_Kind]) -> _Kind:
    highest = max(given, default=_Kind.DATA)
    if highest != _Kind.LINEAR or _is_linear(equation, given):
        return highest
    return _Kind.NONLINEAR


def _is_linear(equation: core.JaxprEqn, given: list[_Kind]) -> bool:
    name = equation.primitive.name
    if name in ("gather", "dynamic_slice", "div"):
        return all(kind == _Kind.DATA for kind in given[1:])
    if name == "mul":
        return _Kind.DATA in given
    if name == "select_n":
        return given[0] == _Kind.DATA
    if name == "convert_element_type":
        return equation.params["new_dtype"] == dtype_of(equation.invars[0])
    if name == "reduce_sum":
        shape = shape_of(equation.invars[0])
        return math.prod(shape[axis] for axis in equation.params["axes"]) <= LONGEST_SUM
    return name in _MOVES or name in _JOINS
