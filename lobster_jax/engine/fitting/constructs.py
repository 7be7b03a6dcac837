"""Finding the operations in a traced model that need special care when it is fitted."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
from jax.extend import core

from ...core.arrays import PyTree
from ...jit.trace import Traced
from ..model.problem import Problem

# JAX never differentiates the insides of these, so what they contain does not matter.
_HAVE_THEIR_OWN_DERIVATIVES = {"custom_jvp_call", "custom_vjp_call", "custom_linear_solve"}


class Solvers(NamedTuple):
    """Which of the two constructs that limit differentiation a model uses.

    A `while_loop` has no reverse mode. A `custom_vjp`, as in `odeint` and diffrax, has no forward mode.
    """

    while_loop: bool
    custom_vjp: bool


def find_solvers(problem: Problem) -> Solvers:
    names = {equation.primitive.name for equation in equations(problem)}
    return Solvers(while_loop="while" in names, custom_vjp="custom_vjp_call" in names)


def equations(problem: Problem) -> Iterator[core.JaxprEqn]:
    """The operations of the model, its terms and its derived quantities, with those in loops and calls."""
    waiting = [function.graph.jaxpr for function in _traced_functions(problem.function)]
    seen: set[int] = set()
    while waiting:
        jaxpr = waiting.pop()
        if id(jaxpr) in seen:
            continue
        seen.add(id(jaxpr))
        for equation in jaxpr.eqns:
            yield equation
            if equation.params and equation.primitive.name not in _HAVE_THEIR_OWN_DERIVATIVES:
                waiting.extend(core.jaxprs_in_params(equation.params))


def _traced_functions(tree: PyTree) -> Iterator[Traced]:
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced)):
        if isinstance(node, Traced):
            yield node
            yield from _traced_functions(jax.tree.unflatten(*node.returns))
