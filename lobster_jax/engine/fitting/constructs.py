"""Finding the operations in a traced model that need special care when it is fitted."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
from jax.extend import core

from ...core.arrays import PyTree
from ...jit.digest import Graph
from ...jit.trace import StaticPart, Traced
from ..distributions.spde import is_mark
from ..model.problem import Problem

# JAX never differentiates the insides of these, so what they contain does not matter.
_HAVE_THEIR_OWN_DERIVATIVES = {"custom_jvp_call", "custom_vjp_call", "custom_linear_solve"}


class Constructs(NamedTuple):
    """Which of them a model uses, in its terms or its derived quantities."""

    while_loop: bool  # It has no reverse mode.
    custom_vjp: bool  # It has no forward mode. `odeint` and diffrax use one.
    matern: bool


def find_constructs(problem: Problem) -> Constructs:
    (model,) = _traced_functions(problem.function)
    return _constructs_in(model.graph, model.returns)


@functools.lru_cache(16)
def _constructs_in(graph: Graph, returns: StaticPart) -> Constructs:
    returned = _traced_functions(jax.tree.unflatten(*returns))
    equations = list(_equations([graph.jaxpr, *(function.graph.jaxpr for function in returned)]))
    names = {equation.primitive.name for equation in equations}
    return Constructs("while" in names, "custom_vjp_call" in names, any(map(is_mark, equations)))


def _traced_functions(tree: PyTree) -> list[Traced]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return [node for node in nodes if isinstance(node, Traced)]


def _equations(waiting: list[core.Jaxpr]) -> Iterator[core.JaxprEqn]:
    """With those inside loops, branches and calls."""
    seen: set[int] = set()
    while waiting:
        jaxpr = waiting.pop()
        if id(jaxpr) in seen:
            continue
        seen.add(id(jaxpr))
        for equation in jaxpr.eqns:
            yield equation
            if equation.primitive.name not in _HAVE_THEIR_OWN_DERIVATIVES:
                waiting.extend(core.jaxprs_in_params(equation.params))
