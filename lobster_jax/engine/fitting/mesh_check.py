"""Warnings about a mesh that is too coarse or too small for the range that a fit has found."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from ...core.arrays import Array
from ...jit.jaxprs import Inlined
from ...jit.program import quick_program
from ..distributions.spde import MarkedField, is_mark, mesh_faults
from ..model.problem import Problem
from ..model.terms import term_total
from ..model.traced_model import Parameters
from ..optimiser.hessians import gradient_in_either_mode
from .constructs import find_constructs

_UNCHECKED = (
    "The mesh could not be checked, since its Matern is made inside a loop or a branch. Make it beforehand; "
    "or see for yourself that the triangles are under a third of the range, and that the mesh reaches about "
    "one range beyond the data."
)


def mesh_warnings(problem: Problem, estimates: Mapping[str, np.ndarray]) -> list[str]:
    """For every Matern field in the model, whether in a `process`, a prior or a plain term."""
    if not find_constructs(problem).matern:
        return []
    values: list[Array] = [np.asarray(estimates[name], float) for name in problem.names]
    fields, with_fields, without_fields = jax.device_get(_fields_and_gradients(problem, values))
    if not fields:
        return [_UNCHECKED]

    # A field is a parameter that the Matern density acts on. Once that density is switched off, a gradient
    # is left only at the vertices that the data reach.
    reached = [
        without != 0
        for whole, without in zip(with_fields, without_fields, strict=True)
        if not np.allclose(whole, without, rtol=1e-9, atol=0, equal_nan=True)
    ]
    warnings = []
    for field in fields:
        is_used = _used_vertices(reached, len(field.vertices))
        for fitted_range in np.unique(field.ranges()):
            warnings += mesh_faults(field.vertices, field.triangles, float(fitted_range), is_used)
    return list(dict.fromkeys(warnings))


def _used_vertices(reached: list[np.ndarray], count: int) -> np.ndarray:
    is_used = np.zeros(count, bool)
    for mask in reached:
        if count in mask.shape:
            axis = mask.ndim - 1 - mask.shape[::-1].index(count)
            is_used |= np.moveaxis(mask, axis, -1).reshape(-1, count).any(0)
    return is_used


@quick_program
def _fields_and_gradients(
    problem: Problem, values: list[Array]
) -> tuple[list[MarkedField], list[jax.Array], list[jax.Array]]:
    """The fields, and the objective's gradient by parameter with their densities and then without them."""

    def objective(*values: Array) -> jax.Array:
        parameters = Parameters(zip(problem.names, map(jnp.asarray, values), strict=True))
        terms = problem.function(parameters, problem.data).terms.values()
        return sum((term_total(term, parameters, True) for term in terms), jnp.zeros(()))

    model = Inlined(objective, *values)
    marks = [equation for equation in model.equations if is_mark(equation)]
    others = [equation for equation in model.equations if not is_mark(equation)]
    marked = [mark.outvars[0] for mark in marks]
    found = model.run(model.equations, dict(zip(model.inputs, values, strict=True)), marked)

    def gradient(strength: jax.Array) -> list[jax.Array]:
        def total(values: list[Array]) -> tuple[jax.Array, None]:
            given: dict[core.Var, Array] = dict(zip(model.inputs, values, strict=True))
            given |= {variable: strength * packed for variable, packed in zip(marked, found, strict=True)}
            return model.run(others, given, model.results)[0], None

        return gradient_in_either_mode(total, values)[0]

    both = jax.lax.map(gradient, jnp.array([1.0, 0.0]))
    fields = [MarkedField.unpack(mark, packed) for mark, packed in zip(marks, found, strict=True)]
    return fields, [pair[0] for pair in both], [pair[1] for pair in both]
