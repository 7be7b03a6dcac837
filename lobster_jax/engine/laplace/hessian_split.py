"""The joint objective, split into a part that is linear in the random effects and the nonlinear rest.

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

MAX_SUM_LENGTH = 16  # A sum of more terms would make A dense, so it is left to D.

_UNARY_LINEAR_PRIMITIVES = {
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
_COMBINING_PRIMITIVES = {"add", "add_any", "sub", "concatenate", "pad", "stack"}


class _Dependence(enum.IntEnum):
    """How a value in the jaxpr depends on the model's parameters."""

    DATA = 0
    FIXED_EFFECTS = 1
    LINEAR = 2  # In the random effects, with coefficients from the data alone.
    NONLINEAR = 3


class LinearSplit(NamedTuple):
    """The two parts of a function, such that f(x, b) = `rest`(x, `lift`(x, b))."""

    lift: Callable[[Vector, Vector], jax.Array]
    rest: Callable[[Vector, Vector], jax.Array]


def split_at_linear_values(
    function: Callable[[Vector, Vector], jax.Array], x: Vector, effects: Vector
) -> LinearSplit:
    """Split a function of the fixed and random effects at its last values that are linear in the latter.

    Only the shapes of `x` and `effects` are used.
    """
    flat = Inlined(function, x, effects)
    inputs, (result,) = flat.inputs, flat.results

    dependences = {inputs[0]: _Dependence.FIXED_EFFECTS, inputs[1]: _Dependence.LINEAR}

    def dependence_of(atom: Atom) -> _Dependence:
        return dependences.get(atom, _Dependence.DATA) if isinstance(atom, core.Var) else _Dependence.DATA

    before, after, frontier = [], [], dict[Atom, None]()  # The frontier is a set that keeps its order.
    for equation in flat.equations:
        dependence = _dependence_of_results(equation, [dependence_of(atom) for atom in equation.invars])
        dependences.update(dict.fromkeys(equation.outvars, dependence))
        if dependence != _Dependence.NONLINEAR:
            before.append(equation)
        if dependence != _Dependence.LINEAR:
            after.append(equation)
        if dependence == _Dependence.NONLINEAR:
            frontier.update(
                (atom, None) for atom in equation.invars if dependence_of(atom) == _Dependence.LINEAR
            )
    if (
        dependence_of(result) != _Dependence.NONLINEAR
    ):  # There is no mode, which the search for one will find out.
        return LinearSplit(lambda x, effects: jnp.asarray(effects), function)

    def lift(x: Vector, effects: Vector) -> jax.Array:
        parts = flat.run(before, {inputs[0]: x, inputs[1]: effects}, list(frontier))
        return jnp.concatenate([part.ravel() for part in parts])

    def rest(x: Vector, values: Vector) -> jax.Array:
        shapes = [shape_of(variable) for variable in frontier]
        parts = jax.lax.split(values, [math.prod(shape) for shape in shapes])
        shaped = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
        return flat.run(after, {inputs[0]: x, **dict(zip(frontier, shaped, strict=True))}, [result])[0]

    return LinearSplit(lift, rest)


def _dependence_of_results(equation: core.JaxprEqn, given: list[_Dependence]) -> _Dependence:
    highest = max(given, default=_Dependence.DATA)
    if highest != _Dependence.LINEAR or _is_linear(equation, given):
        return highest
    return _Dependence.NONLINEAR


def _is_linear(equation: core.JaxprEqn, given: list[_Dependence]) -> bool:
    name = equation.primitive.name
    if name in ("gather", "dynamic_slice", "div"):
        return all(dependence == _Dependence.DATA for dependence in given[1:])
    if name == "mul":
        return _Dependence.DATA in given
    if name == "select_n":
        return given[0] == _Dependence.DATA
    if name == "convert_element_type":
        return equation.params["new_dtype"] == dtype_of(equation.invars[0])
    if name == "reduce_sum":
        shape = shape_of(equation.invars[0])
        return math.prod(shape[axis] for axis in equation.params["axes"]) <= MAX_SUM_LENGTH
    return name in _UNARY_LINEAR_PRIMITIVES or name in _COMBINING_PRIMITIVES
