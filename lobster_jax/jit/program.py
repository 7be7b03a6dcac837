"""`program`: our counterpart of `jit`, keyed by what its arguments compute and not by their identity.

A user's code reaches a program only as a `Traced` argument. So a program that is found again, in memory or on
disk, is right for the code as it now stands, and finding it needs no differentiation and no lowering.
"""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Generic, ParamSpec, TypeVar

import equinox as eqx
import jax

from ..core.arrays import Array, PyTree
from ..core.parallel import stop_if_cancelled
from .compile import Executable, Tier, current_device, prepare, settings
from .error_messages import is_under_transformation
from .trace import StaticPart, partition, require_float64, tracing_lock

MAX_IN_MEMORY = 200

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", covariant=True)

_in_memory: OrderedDict[Hashable, Future[Executable]] = OrderedDict()
_finding = threading.Lock()
_compilers = ThreadPoolExecutor(4, thread_name_prefix="lobster-jax-compile")


class Call(Generic[Result]):
    """A program for arguments of known shapes, whose first ones are on the device already.

    It may still be compiling; calling it waits for that.
    """

    def __init__(self, executable: Future[Executable], held: list[Array]) -> None:
        self._executable, self._held = executable, held

    def __call__(self, *rest: PyTree) -> Result:
        """`rest` holds arrays alone."""
        stop_if_cancelled()
        executable = self._executable.result()
        with jax.disable_jit(False):
            outputs = executable.run(*self._held, *jax.tree.leaves(rest))
        return executable.returns.around(outputs)

    @property
    def shares_cores(self) -> bool:
        """Whether threads may call it at once.

        Two that spread a batch of LAPACK over the cores can deadlock.
        """
        return not self._executable.result().batches_lapack


class Program(Generic[Arguments, Result]):
    """A function of pytrees, compiled for each of their skeletons and shapes. Arguments go by position."""

    def __init__(self, function: Callable[Arguments, Result], tier: Tier) -> None:
        functools.update_wrapper(self, function)
        self._function, self._tier = function, tier
        self._inside_another = eqx.filter_jit(function)  # Every use within one program then shares a trace.

    def __call__(self, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        assert not keywords
        if is_under_transformation():
            return self._inside_another(*arguments, **keywords)
        arrays, skeleton = partition(arguments)
        here = {current_device()}
        if any(isinstance(array, jax.Array) and array.devices() != here for array in arrays):
            arrays = _placed(arrays)
        return Call[Result](self._find(arrays, skeleton, self._tier), arrays)()

    def start(
        self, held: tuple[PyTree, ...], rest: tuple[PyTree, ...], tier: Tier | None = None
    ) -> Call[Result]:
        """Begin compiling in the background, for calls with the `held` arguments and others like `rest`."""
        arrays, skeleton = partition((*held, *rest))
        executable = self._find(arrays, skeleton, tier or self._tier)
        return Call(executable, _placed(partition(held)[0]))

    def _find(self, arrays: list[Array], skeleton: StaticPart, tier: Tier) -> Future[Executable]:
        require_float64()
        shapes = tuple((array.shape, array.dtype) for array in arrays)
        key = (self._function, skeleton, tuple(map(type, skeleton.leaves)), shapes, tier, settings())
        if found := _recall(key):
            return found
        with tracing_lock:
            if found := _recall(key):  # Another thread was preparing it.
                return found
            found = _compilers.submit(prepare(self._function, arrays, skeleton, tier))
            with _finding:
                _in_memory[key] = found
                if len(_in_memory) > MAX_IN_MEMORY:
                    _in_memory.popitem(last=False)
            return found


def program(function: Callable[Arguments, Result]) -> Program[Arguments, Result]:
    return Program(function, Tier.OPTIMISED)


def quick_program(function: Callable[Arguments, Result]) -> Program[Arguments, Result]:
    """For what runs too briefly to repay optimisation."""
    return Program(function, Tier.QUICK)


def on_device(tree: PyTree) -> PyTree:
    """With its arrays copied to the device once, and not at every call that takes them."""
    arrays, skeleton = partition(tree)
    return skeleton.around(_placed(arrays))


def _placed(arrays: list[Array]) -> list[Array]:
    here = {current_device()}
    elsewhere = [i for i, x in enumerate(arrays) if not (isinstance(x, jax.Array) and x.devices() == here)]
    moved = dict(zip(elsewhere, jax.device_put([arrays[i] for i in elsewhere], *here), strict=True))
    return [moved.get(i, array) for i, array in enumerate(arrays)]


def _recall(key: Hashable) -> Future[Executable] | None:
    with _finding:
        found = _in_memory.get(key)
        if found is None or (found.done() and found.exception()):
            return None
        _in_memory.move_to_end(key)
        return found
