"""Code that is traced once for each structure of its inputs, and not at every call.

Our own code is *built in*, and cannot be edited. A user's code is *frozen* by `lj.freeze`.
"""

import copy
import enum
import functools
import numbers
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping, Sequence
from types import FunctionType
from typing import Any, TypeVar

import jax
import numpy as np

from ..core.arrays import Array, PyTree
from .compile import settings
from .data import Split, split
from .digest import array_digest
from .trace import Traced, trace, tracing_lock

Found = TypeVar("Found")
Instance = TypeVar("Instance")

MAX_BUILT_IN_TRACES = 64
_VALUES = (type(None), numbers.Number, str, bytes, range, slice, enum.Enum, np.generic, np.ndarray, jax.Array)
_OUR_PACKAGES = ("lobster_jax", "numpyro")


class TraceCache:
    """Traces by the structure of their inputs. With a `limit`, those that have gone longest unused go."""

    def __init__(self, limit: float = np.inf) -> None:
        self.limit = limit
        self.entries: OrderedDict[Hashable, tuple[Any, Sequence[Split]]] = OrderedDict()

    def find(self, inputs: Sequence[Split], details: Hashable, make: Callable[[], Found]) -> Found:
        """What `make` returned for inputs of this form and for the same `details`."""
        key = (tuple(part.form for part in inputs), details, settings())
        with tracing_lock:
            try:
                is_known = key in self.entries
            except (TypeError, ValueError):  # A static field holds a list or an array.
                return make()
            if not is_known:
                # A form knows some objects by their addresses, so the inputs must stay alive.
                self.entries[key] = (make(), [part._replace(arrays=()) for part in inputs])
                if len(self.entries) > self.limit:
                    self.entries.popitem(last=False)
            self.entries.move_to_end(key)
            return self.entries[key][0]

    def __reduce__(self) -> tuple[object, ...]:
        """Another process traces for itself."""
        return TraceCache, (self.limit,)


built_in_traces = TraceCache(MAX_BUILT_IN_TRACES)


def is_built_in(node: object) -> bool:
    """Whether `node` holds only plain values and our own code, so that no edit of a user's can reach it."""
    if isinstance(node, (*_VALUES, Traced)):
        return not (isinstance(node, np.ndarray) and node.dtype == object)
    if isinstance(node, FunctionType | type):
        return node.__module__.partition(".")[0] in _OUR_PACKAGES and "<locals>" not in node.__qualname__
    is_ours = is_built_in(type(node))
    if isinstance(node, tuple | list | frozenset | Mapping):
        parts = node.values() if isinstance(node, Mapping) else node
        return (is_ours or type(node).__module__ in ("builtins", "collections")) and all(
            map(is_built_in, parts)
        )
    return is_ours and all(map(is_built_in, getattr(node, "__dict__", {}).values()))


class FrozenFunction:
    """A model function, with the traces that `trace_model` has made of it."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.function, self.traces = function, TraceCache()
        self.__name__ = getattr(function, "__name__", type(function).__name__)

    def __call__(self, *arguments: object) -> object:
        return self.function(*arguments)


def with_frozen_methods(instance: Instance, names: Sequence[str]) -> Instance:
    """A copy of `instance`, in a subclass of the same name whose methods of these `names` are traced once."""
    original = type(instance).__mro__[1] if is_frozen(instance) else type(instance)
    methods = {name: _traced_once(getattr(original, name)) for name in names if hasattr(original, name)}
    namespace = {
        "__module__": original.__module__,
        "__doc__": original.__doc__,
        "_is_frozen": True,
        **methods,
    }
    subclass = type(original)(original.__name__, (original,), namespace)  # type: ignore[misc]
    if isinstance(instance, tuple):
        return subclass(*instance)
    frozen = copy.copy(instance)
    object.__setattr__(frozen, "__class__", subclass)
    return frozen


def is_frozen(instance: object) -> bool:
    return vars(type(instance)).get("_is_frozen", False)


def _traced_once(method: Callable[..., PyTree]) -> Callable[..., PyTree]:
    traces = TraceCache()

    @functools.wraps(method)
    def replay(*arguments: PyTree, **keywords: PyTree) -> PyTree:
        given = split((arguments, keywords))
        is_traced = [isinstance(array, jax.core.Tracer) for array in given.arrays]
        tracers = [array for array, traced in zip(given.arrays, is_traced, strict=True) if traced]
        if not tracers:
            return method(*arguments, **keywords)
        # The method may look at arrays that are known, such as the years, so they are part of the key.
        known = [None if traced else array for array, traced in zip(given.arrays, is_traced, strict=True)]

        def trace_method() -> tuple[Traced, Callable[[Sequence[Array]], PyTree]]:
            results = []

            def run(stand_ins: Sequence[Array]) -> Sequence[Array]:
                supply = iter(stand_ins)
                by_place, by_name = given.rebuild([next(supply) if x is None else x for x in known])
                results.append(split(method(*by_place, **by_name)))
                return results[0].arrays

            return trace(run, tracers), results[0].rebuild

        digests = tuple(None if array is None else array_digest(array) for array in known)
        traced, rebuild = traces.find([given], digests, trace_method)
        return rebuild(traced(tracers))

    return replay
