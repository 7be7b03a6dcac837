"""Running a user's function once, and keeping what it computed in place of the function."""

import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval

from ..core.arrays import Array, PyTree
from .digest import Graph, Summary, array_digest, dtype_of, shape_of, snapshot
from .freshness import afresh

ARRAY = "<array>"  # Marks the place of an array among a pytree's other leaves.


class StaticPart(NamedTuple):
    """All of a pytree but its arrays."""

    structure: jax.tree_util.PyTreeDef
    leaves: tuple[Hashable, ...]

    def around(self, arrays: list[PyTree]) -> PyTree:
        supply = iter(arrays)
        leaves = [next(supply) if isinstance(leaf, str) and leaf == ARRAY else leaf for leaf in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)

    def __reduce__(self) -> tuple[object, ...]:
        """As the pytree itself, since the structure of an equinox Module does not survive pickling."""
        return _skeleton_of, (jax.tree.unflatten(self.structure, self.leaves),)


def _skeleton_of(tree: PyTree) -> StaticPart:
    return partition(tree)[1]


def partition(tree: PyTree) -> tuple[list[Array], StaticPart]:
    leaves, structure = jax.tree.flatten(tree)
    arrays: list[PyTree] = []
    others = []
    for leaf in leaves:
        if isinstance(leaf, np.ndarray | np.generic | jax.Array):
            arrays.append(leaf)
            others.append(ARRAY)
        else:
            others.append(leaf)
    return arrays, StaticPart(structure, tuple(others))


class Traced(eqx.Module):
    """A function as it stood when `trace` ran it. No later edit, to code or to data, changes it.

    It is a pytree. The arrays that the function read from elsewhere are its `constants`, and so are arguments
    of any program that takes it; the `graph` is part of that program's key.
    """

    constants: tuple[Array, ...]
    graph: Graph = eqx.field(static=True)
    returns: StaticPart = eqx.field(static=True)

    def __call__(self, *arguments: PyTree) -> PyTree:
        outputs = jax.core.eval_jaxpr(self.graph.jaxpr, [], *self.constants, *jax.tree.leaves(arguments))
        return self.returns.around([jax.numpy.asarray(output) for output in outputs])

    def select(self, part: Callable[[PyTree], PyTree]) -> "Traced":
        """The function that returns only `part` of what this one does, and computes no more than that needs.

        `part` may drop pieces of the result, but must not look at arrays or reorder them.
        """
        jaxpr, (wanted, returns) = self.graph.jaxpr, self._outputs_in(part)
        pruned, _ = partial_eval.dce_jaxpr(jaxpr, wanted, instantiate=True)
        return Traced(self.constants, Graph(pruned), returns)

    def reaching(self, part: Callable[[PyTree], PyTree]) -> list[bool]:
        """For each constant, and then each array of the arguments, whether `part` of the result uses it."""
        return partial_eval.dce_jaxpr(self.graph.jaxpr, self._outputs_in(part)[0])[1]

    def _outputs_in(self, part: Callable[[PyTree], PyTree]) -> tuple[list[bool], StaticPart]:
        numbered = [np.asarray(number) for number in range(len(self.graph.jaxpr.outvars))]
        kept, returns = partition(part(self.returns.around(numbered)))
        return np.isin(numbered, kept).tolist(), returns

    def shapes(self) -> PyTree:
        """What it returns, with a `ShapeDtypeStruct` for each array."""
        outputs = self.graph.jaxpr.outvars
        return self.returns.around([jax.ShapeDtypeStruct(shape_of(x), dtype_of(x)) for x in outputs])

    def summary(self) -> Summary:
        """Of the graph together with those of the traced functions that it returns."""
        return _combined(self.graph, self.returns)


@functools.lru_cache(16)
def _combined(graph: Graph, returns: StaticPart) -> Summary:
    result = returns.around([ARRAY] * len(graph.jaxpr.outvars))
    nodes = jax.tree.leaves(result, is_leaf=lambda node: isinstance(node, Traced))
    parts = [graph.summary, *(node.graph.summary for node in nodes if isinstance(node, Traced))]
    return Summary(
        digest=hashlib.sha256("".join(part.digest for part in parts).encode()).hexdigest()[:32],
        opaque=any(part.opaque for part in parts),
        operations=sum(part.operations for part in parts),
        work=sum(part.work for part in parts),
    )


def trace(function: Callable[..., PyTree], *examples: PyTree) -> Traced:
    """Run `function` once, on stand-ins for `examples`, which are pytrees of arrays.

    Inside another trace, what the function takes from that one is among the result's constants.
    """
    skeletons = []

    def flat(*arguments: PyTree) -> list[Array]:
        arrays, skeleton = partition(function(*arguments))
        skeletons.append(skeleton)
        return arrays

    with afresh():
        closed = jax.make_jaxpr(flat)(*examples)
        graph = graph_of(closed)
    return Traced(tuple(snapshot(constant) for constant in closed.consts), graph, skeletons[0])


def graph_of(closed: core.ClosedJaxpr) -> Graph:
    """It takes the constants first, and then the inputs."""
    jaxpr = closed.jaxpr
    source = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
    inputs = [*jaxpr.constvars, *jaxpr.invars]
    return Graph(core.Jaxpr([], inputs, jaxpr.outvars, jaxpr.eqns, jaxpr.effects, source))


def content_digest(function: Traced, arguments: PyTree) -> str:
    """Of all that a call's result depends on, unless the function is opaque. The same in every process."""
    arrays = jax.tree.leaves((function.constants, arguments))
    summary = function.summary()
    parts = [summary.digest, "" if summary.opaque else repr(function.returns), *map(array_digest, arrays)]
    return hashlib.sha256("".join(parts).encode()).hexdigest()[:32]
