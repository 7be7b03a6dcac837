"""A function as one flat list of equations, of which any part can be run."""

from collections.abc import Callable, Mapping, Sequence

import jax
from jax.extend import core

from .arrays import Array, PyTree
from .graphs import Atom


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
