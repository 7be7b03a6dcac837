"""Tracing: running a user's function once, and keeping the jaxpr that it made in place of the function.

JAX remembers the trace of any function that it is handed (by `jit`, `scan`, `cond` and the like) under that
function's identity. It would therefore miss an edit to a helper or a global that the function uses. What it
remembers is also keyed by a context that we set, so each trace of a user's code gets a context of its own.
"""

import functools
import gc
import hashlib
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval

from ..core.arrays import Array, PyTree
from ..core.errors import InputError
from .digest import Graph, Summary, array_digest, dtype_of, shape_of, snapshot

ARRAY = "<array>"  # Marks the place of an array among a pytree's other leaves.
MAX_OPERATIONS_KEPT = 300_000  # Tracing so many leaves about 200 MB in JAX's caches.

# Tracing holds Python's interpreter lock anyway, so threads lose nothing by taking turns.
tracing_lock = threading.RLock()
_context, _BUILT_IN = jax.make_user_context(None), 0
_float32_was_chosen = ContextVar("float32_was_chosen", default=False)


class _FreshContext:
    """Equal to no other, except when JAX looks for the machine code of one primitive.

    Libraries such as optimistix run a few primitives at once, even in a trace. Those hold no Python code, and
    would otherwise be compiled again for every context.
    """

    def __hash__(self) -> int:
        return 0 if _is_applying_a_primitive() else id(self)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _FreshContext) and _is_applying_a_primitive())


def _is_applying_a_primitive() -> bool:
    """Whether JAX's `apply_primitive`, or the cache that it calls, is asking about a context."""
    asker = sys._getframe(2)
    return any(frame and frame.f_code.co_name == "apply_primitive" for frame in (asker, asker.f_back))


class _Contexts:
    """JAX keeps its traces of its own helpers, such as `jnp.where`, for every context and without limit.

    So now and then those helpers' caches are emptied. No function of anyone else's is touched.
    """

    def __init__(self) -> None:
        self.operations_traced = 0

    def new(self) -> _FreshContext:
        if self.operations_traced > MAX_OPERATIONS_KEPT:
            self.operations_traced, jitted = 0, type(jax.jit(abs))
            for function in gc.get_objects():
                if type(function) is jitted and str(function.__module__).startswith("jax."):
                    function.clear_cache()  # type: ignore[attr-defined]
        return _FreshContext()


_contexts = _Contexts()


@contextmanager
def tracing(is_built_in: bool = False) -> Iterator[None]:
    """Within this, JAX reuses no earlier trace. For built-in code, it reuses only those of built-in code."""
    require_float64()
    with tracing_lock, jax.disable_jit(False):
        context = _context.value
        if context is None:
            context = _BUILT_IN if is_built_in else _contexts.new()
        with _context(context):
            yield


@contextmanager
def precision(float32: bool) -> Iterator[None]:
    """Compute in this precision, whatever JAX's own setting is."""
    token = _float32_was_chosen.set(float32)
    try:
        with jax.enable_x64(not float32):
            yield
    finally:
        _float32_was_chosen.reset(token)


def require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(float) != np.float64 and not _float32_was_chosen.get():
        raise InputError(
            "lobster-jax computes in float64, and other code has turned that off. Write "
            'jax.config.update("jax_enable_x64", True), or make this call inside `with jax.enable_x64(True)`.'
        )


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
        identities=tuple(identity for part in parts for identity in part.identities),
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

    with tracing():
        closed = jax.make_jaxpr(flat)(*examples)
        graph = graph_of(closed)
        _contexts.operations_traced += graph.summary.operations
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
