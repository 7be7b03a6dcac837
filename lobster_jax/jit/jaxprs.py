"""Transformations of jaxprs: inlining jitted calls, and hoisting work that does not depend on an input."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
from jax.extend import core

from ..core.arrays import Array, PyTree
from .digest import Atom

_CHEAPER_TO_REPEAT = {"broadcast_in_dim", "iota", "reshape", "squeeze"}


class Inlined:
    """Every call of a jitted function is replaced by its body. The `examples` only give their shapes."""

    def __init__(self, function: Callable[..., PyTree], *examples: Array) -> None:
        closed = jax.make_jaxpr(function)(*examples)
        self.equations: list[core.JaxprEqn] = []
        self.constants: dict[core.Var, PyTree] = {}
        self.inputs = closed.jaxpr.invars
        self.results = self._add(closed, self.inputs)
        self._source = closed.jaxpr.debug_info._replace(arg_names=None, result_paths=None)

    def run(
        self, equations: list[core.JaxprEqn], given: Mapping[PyTree, PyTree], wanted: Sequence[Atom]
    ) -> list[jax.Array]:
        """The `wanted` variables, from the constants and the values `given` for other variables."""
        effects = frozenset().union(*(equation.effects for equation in equations))
        known = {**self.constants, **given}
        jaxpr = core.Jaxpr([], list(known), list(wanted), equations, effects, self._source)
        return jax.core.eval_jaxpr(jaxpr, [], *known.values())

    def _add(self, closed: core.ClosedJaxpr, inputs: Sequence[Atom]) -> list[Atom]:
        """Add a function's equations, with new variables, and return its results."""
        jaxpr = closed.jaxpr
        renamed: dict[core.Var, Atom] = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            renamed[variable] = constant = core.Var(variable.aval)
            self.constants[constant] = value

        def read(atoms: Sequence[Atom]) -> list[Atom]:
            return [renamed[atom] if isinstance(atom, core.Var) else atom for atom in atoms]

        for equation in jaxpr.eqns:
            if equation.primitive.name == "jit":
                results = self._add(equation.params["jaxpr"], read(equation.invars))
            else:
                results = [core.Var(variable.aval) for variable in equation.outvars]
                self.equations.append(equation.replace(invars=read(equation.invars), outvars=results))
            renamed.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars)


class Hoisted(NamedTuple):
    """f(argument) = `finish`(`prepare`(), argument)."""

    prepare: Callable[[], list[jax.Array]]
    finish: Callable[[list[jax.Array], Array], jax.Array]


def hoisted(function: Callable[[Array], jax.Array], example: Array) -> Hoisted:
    flat = Inlined(function, example)
    varying, before = set(flat.inputs), []
    for equation in flat.equations:
        if equation.effects or not varying.isdisjoint(_variables(equation.invars)):
            varying.update(equation.outvars)
        else:
            before.append(equation)

    needed, after, prepared = set(_variables(flat.results)), [], []
    for equation in reversed(flat.equations):
        used = [variable for variable in equation.outvars if variable in needed]
        is_repeated = equation.primitive.name in _CHEAPER_TO_REPEAT or not varying.isdisjoint(used)
        if equation.effects or (used and is_repeated):
            after.append(equation)
            needed.update(_variables(equation.invars))
        else:
            prepared += used

    def finish(values: list[jax.Array], argument: Array) -> jax.Array:
        given = dict(zip([*prepared, *flat.inputs], [*values, argument], strict=True))
        return flat.run(after[::-1], given, flat.results)[0]

    return Hoisted(lambda: flat.run(before, {}, prepared), finish)


def _variables(atoms: Iterable[Atom]) -> list[core.Var]:
    return [atom for atom in atoms if isinstance(atom, core.Var)]
