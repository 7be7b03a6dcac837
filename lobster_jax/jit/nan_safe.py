"""Derivatives that ignore whatever a model computes and then discards.

JAX multiplies a discarded value's zero derivative by the derivative of what made it, and zero times NaN is
NaN. So a blank CV in a year with no survey, or the logarithm of zero effort, spoils a gradient although the
objective never sees it. In a *guarded* graph no derivative passes through a number that is not finite. The
values are unchanged. It is about three times the size, so it is used only where the plain graph fails.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.extend import core

from .digest import Atom, alone, dtype_of, shape_of
from .trace import Traced, graph_of

STAND_IN = 0.5  # Every function of one number is smooth here, or nearly every.

# These only move numbers about, or add them, so their derivatives do not depend on the values.
_LINEAR = {"add", "add_any", "sub", "neg", "select_n", "reduce_sum", "cumsum", "convert_element_type", "copy"}
_LINEAR |= {"broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "concatenate", "pad", "split"}
_LINEAR |= {
    "stack",
    "unstack",
    "slice",
    "dynamic_slice",
    "dynamic_update_slice",
    "gather",
    "scatter",
    "scatter-add",
    "stop_gradient",
}
_BODIES = {"jit": ("jaxpr",), "scan": ("jaxpr",), "cond": ("branches",), "while": ("body_jaxpr",)}
# The beginnings of the names of operations whose shapes may look like those of an elementwise one.
_NOT_ELEMENTWISE = ("dot_general", "cholesky", "triangular_solve", "custom_linear", "cum", "sort", "scatter")


def guarded(function: Traced) -> Traced:
    """With the traced functions that it returns guarded too."""

    def is_traced(node: object) -> bool:
        return isinstance(node, Traced)

    result = jax.tree.unflatten(*function.returns)
    result = jax.tree.map(lambda node: guarded(node) if is_traced(node) else node, result, is_leaf=is_traced)
    closed = _guarded(core.ClosedJaxpr(function.graph.jaxpr, []))
    returns = function.returns._replace(structure=jax.tree.structure(result))
    return replace(
        function, constants=(*closed.consts, *function.constants), graph=graph_of(closed), returns=returns
    )


def _guarded(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    jaxpr = closed.jaxpr

    def run(*inputs: jax.Array) -> list[jax.Array]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True))

        def read(atoms: Sequence[Atom]) -> list[jax.Array]:
            return [known[atom] if isinstance(atom, core.Var) else atom.val for atom in atoms]

        for equation in jaxpr.eqns:
            known.update(zip(equation.outvars, _results(equation, read(equation.invars)), strict=True))
        return read(jaxpr.outvars)

    return jax.make_jaxpr(run)(*closed.in_avals)


def _results(equation: core.JaxprEqn, inputs: list[jax.Array]) -> list[jax.Array]:
    name = equation.primitive.name
    if name in _BODIES:
        bodies = {key: jax.tree.map(_guarded, equation.params[key]) for key in _BODIES[name]}
        return _apply(equation.replace(params={**equation.params, **bodies}), inputs)
    if name in _LINEAR or not all(map(_is_float, equation.outvars)) or equation.effects:
        return _apply(equation, inputs)
    plain = _apply(equation, jax.lax.stop_gradient(inputs))

    floats = [_is_float(atom) for atom in equation.invars]
    shapes = {shape_of(atom) for atom in equation.invars}
    is_elementwise = (
        len(plain) == 1 and not name.startswith(_NOT_ELEMENTWISE) and _broadcast_to(shapes, plain[0].shape)
    )
    if not is_elementwise:
        safe = [
            jnp.where(jnp.isfinite(x), x, STAND_IN) if varies else x
            for x, varies in zip(inputs, floats, strict=True)
        ]
        return [
            _where(jnp.isfinite(y), smooth, y)
            for smooth, y in zip(_apply(equation, safe), plain, strict=True)
        ]

    sound = jnp.isfinite(plain[0])
    for x in (x for x, varies in zip(inputs, floats, strict=True) if varies):
        sound &= jnp.isfinite(x)
    if name == "custom_jvp_call" and "xlog" in equation.params["call_jaxpr"].jaxpr.debug_info.func_name:
        sound &= (inputs[0] != 0) | (inputs[1] > 0)  # 0 ln 0 is zero, and has no derivative.

    # A hand-written rule takes its inputs in the shapes that it was traced with. Other operations broadcast.
    keeps_shapes = name == "custom_jvp_call"
    safe = [
        _kept(sound, jnp.asarray(x), keeps_shapes) if varies else x
        for x, varies in zip(inputs, floats, strict=True)
    ]
    return [_where(sound, _apply(equation, safe)[0], plain[0])]


def _kept(sound: jax.Array, values: jax.Array, keeps_shape: bool) -> jax.Array:
    if keeps_shape:  # A value that is broadcast is kept if any result made from it is sound.
        padded = (1,) * (sound.ndim - values.ndim) + values.shape
        broadcast = tuple(axis for axis, size in enumerate(padded) if size == 1)
        sound = sound.any(broadcast, keepdims=True).reshape(values.shape)
    return jnp.where(sound, values, jnp.asarray(STAND_IN, values.dtype))


def _where(sound: jax.Array, smooth: jax.Array, plain: jax.Array) -> jax.Array:
    return jnp.where(sound & jnp.isfinite(smooth), smooth, plain)


def _broadcast_to(shapes: set[tuple[int, ...]], result: tuple[int, ...]) -> bool:
    """Whether broadcasting the shapes together gives exactly that of the result."""
    try:
        return jnp.broadcast_shapes(*shapes) == result
    except ValueError:
        return False


def _is_float(atom: Atom) -> bool:
    return jnp.issubdtype(dtype_of(atom), jnp.floating)


def _apply(equation: core.JaxprEqn, inputs: list[jax.Array]) -> list[jax.Array]:
    return jax.core.eval_jaxpr(alone(equation), [], *inputs)
