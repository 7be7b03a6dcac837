"""JAX set-up, and how users' objects become arguments of compiled programs."""

import functools
import os
from collections.abc import Callable, Mapping
from importlib.metadata import version
from numbers import Real
from typing import Any

import equinox as eqx
import jax
import numpy as np
import platformdirs

# XLA compiles a loop to one CPU kernel only if a pass touches fewer bytes than this. Its default
# leaves a typical yearly recursion to an interpreter, several times slower.
_FUSE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=4000000"
# The older code generator compiles sooner. Later releases drop the flag, and abort on one they do not know.
_FAST_COMPILER = "--xla_cpu_use_fusion_emitters=false"


def configure() -> None:
    """Turn on float64 and, unless the user has chosen otherwise, compiler options and JAX's disk cache."""
    jax.config.update("jax_enable_x64", True)
    flags = os.environ.get("XLA_FLAGS", "")
    ours = [_FUSE_LOOPS, _FAST_COMPILER] if version("jaxlib").startswith("0.10.") else [_FUSE_LOOPS]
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
        if hasattr(leaf, "columns") and hasattr(leaf, "items"):
            return {name: convert(column) for name, column in leaf.items()}
        if isinstance(leaf, jax.Array):
            return leaf
        if isinstance(leaf, np.ma.MaskedArray):
            return np.ma.filled(leaf.astype(float), np.nan)
        if isinstance(leaf, float | list) or hasattr(leaf, "__array__"):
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


@functools.cache
def compiled_quickly(program: Callable[..., Any]) -> Callable[..., Any]:
    """`program` without machine-code optimisation: it compiles sooner and runs slower. Call it outside any
    jit.
    """
    jit: Any = eqx.filter_jit
    return jit(lambda *arguments: program(*arguments), compiler_options={"xla_backend_optimization_level": 0})
