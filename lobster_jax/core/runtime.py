"""JAX set-up, and how users' objects become arguments of compiled programs."""

import functools
import itertools
import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib.metadata import version
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import numpy as np
import platformdirs

# XLA compiles a loop to one CPU kernel only if a pass touches fewer bytes than a threshold, whose default
# leaves a typical yearly recursion to an interpreter. Unrolling doubles the compile time and gains nothing.
_OPTIONS = (
    "--xla_backend_extra_options="
    "xla_cpu_small_while_loop_byte_threshold=4000000,xla_cpu_disable_loop_unrolling=1"
)
# These go by release of jaxlib, which aborts on a flag that it does not know. A matrix product handed to the
# YNN library keeps the loop around it from becoming one kernel; and the older code generator compiles sooner.
_SHARED = ["--xla_cpu_experimental_ynn_fusion_type=", "--xla_cpu_prefer_vector_width=512"]
_FLAGS = {"0.10": ["--xla_cpu_use_fusion_emitters=false", *_SHARED], "0.12": _SHARED}


def configure() -> None:
    """Turn on float64 and, unless the user has chosen otherwise, compiler options and JAX's disk cache."""
    jax.config.update("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "")
    ours = [_OPTIONS, *_FLAGS.get(version("jaxlib").rsplit(".", 1)[0], [])]
    if not flags.strip() or flags.lstrip().startswith("--"):  # Otherwise it names a file of flags.
        os.environ["XLA_FLAGS"] = " ".join(
            [flags, *(f for f in ours if f.split("=")[0] not in flags)]
        ).strip()
    folder = os.environ.get("LOBSTER_JAX_CACHE") or platformdirs.user_cache_dir("lobster-jax")
    if folder == "off" or jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def as_arguments(tree: Any) -> Any:
    """Make arrays of floats, lists of numbers and pandas objects, so that new values never recompile.

    Python integers, booleans and text stay as they are: they may set shapes and steer `if`.
    """

    def is_numbers(node: Any) -> bool:
        return isinstance(node, list) and bool(node) and all(isinstance(x, Real) for x in node)

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, float):
            return np.asarray(leaf)
        if hasattr(leaf, "columns") and hasattr(leaf, "items"):
            return {name: convert(column) for name, column in leaf.items()}
        if isinstance(leaf, jax.Array):
            return leaf
        if isinstance(leaf, np.ma.MaskedArray):
            return np.ma.filled(leaf.astype(float), np.nan)
        if isinstance(leaf, list) or hasattr(leaf, "__array__"):
            array = np.asarray(leaf)
            return array if array.dtype.kind in "biuf" else tuple(array.ravel().tolist())
        if isinstance(leaf, Mapping):
            return as_arguments(dict(leaf))
        return leaf

    return jax.tree.map(convert, tree, is_leaf=is_numbers)


def signature(tree: Any) -> Any:
    """Equal for arguments that differ only in their arrays' values, and so share a compiled program."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(
        (x.shape, x.dtype) if isinstance(x, np.ndarray | jax.Array) else x for x in leaves
    )


def precompile(*calls: tuple[Any, ...]) -> None:
    """Compile, side by side, those of these calls `(jitted program, *arguments)` that are new.

    They are traced in turn: tracing on several threads changes the programs' text, and so misses the disk
    cache.
    """
    new = [call for call in calls if next(_sightings(call[0], signature(call[1:]))) == 0]
    with ThreadPoolExecutor(len(calls)) as pool:
        for compiling in [pool.submit(program.lower(*arguments).compile) for program, *arguments in new]:
            compiling.result()


@functools.lru_cache(256)
def _sightings(*key: Any) -> Iterator[int]:
    return itertools.count()


@contextmanager
def fresh_caches() -> Iterator[None]:
    """For work in another precision: JAX remembers a NumPy constant in the precision that it first met."""
    jax.clear_caches()
    _sightings.cache_clear()
    try:
        yield
    finally:
        jax.clear_caches()
        _sightings.cache_clear()


def on_device(tree: Any) -> Any:
    """With its arrays copied to the device once, and not at every call that takes them."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(jax.device_put(arrays), rest)


@functools.cache
def compiled_quickly(program: Callable[..., Any]) -> Callable[..., Any]:
    """`program` with no machine-code optimisation: sooner to compile, slower to run. Not for use in a jit."""
    jit: Any = eqx.filter_jit
    return jit(lambda *arguments: program(*arguments), compiler_options={"xla_backend_optimization_level": 0})
