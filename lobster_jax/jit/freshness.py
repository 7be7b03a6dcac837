"""Keeping JAX from reusing what it remembers of a user's code.

JAX remembers the trace of any function that it is handed (by `jit`, `scan`, `cond` and the like) under that
function's identity, and so misses an edit to a helper or a global that the function uses. What it remembers
is also keyed by a *generation*, which we set. A new generation for every trace would be right, but is four
times as slow, since JAX's own functions are then traced again too. So a generation ends only when JAX has
been handed a function that could be met again: any that is neither a library's nor a closure made during the
trace. One kind leaves no mark in a trace and is missed: a function jitted with `inline=True`.
"""

import itertools
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import CodeType

import jax
import numpyro
from jax.extend import core

LIBRARIES = frozenset(
    {"lobster_jax", "jax", "jaxlib", "equinox", "optax", "numpyro", "numpy", "scipy", "pandas"}
    | sys.stdlib_module_names
)
MAX_GENERATIONS = 100  # Each leaves a few megabytes in JAX's caches, which are emptied after this many.

_HERE = os.path.dirname(__file__)
_TRACING_FILE = os.path.join(_HERE, "trace.py")
_FIXED_FOLDERS = tuple(os.path.dirname(path) + os.sep for path in (jax.__file__, numpyro.__file__))
_FIXED_FOLDERS += (os.path.join(os.path.dirname(_HERE), "core", ""), _HERE + os.sep)

# Tracing holds Python's interpreter lock anyway, so threads lose nothing by taking turns.
tracing_lock = threading.RLock()
_generation = jax.make_user_context(None)


@dataclass
class _Generations:
    current: int = 0
    is_invalid: bool = False


_generations = _Generations()


@contextmanager
def afresh() -> Iterator[None]:
    """Within this, JAX runs all of a user's code as it now stands, if `inspect` sees each result."""
    with tracing_lock:
        if _generation.value is not None:
            yield
            return
        if _generations.is_invalid:
            _generations.current, _generations.is_invalid = _generations.current + 1, False
            if _generations.current % MAX_GENERATIONS == 0:
                jax.clear_caches()
        try:
            with _generation(_generations.current):
                yield
        except BaseException:  # There is no result to inspect.
            _generations.is_invalid = True
            raise


def inspect(equation: core.JaxprEqn, inner: core.Jaxpr) -> None:
    """Note whether JAX could reuse `inner`, the trace of a function that this equation calls."""
    if _generation.value is None:
        return
    source = inner.debug_info.func_src_info
    hides_functions = equation.primitive.name == "custom_vjp_call"  # As `odeint` does.
    if hides_functions or not (is_library_code(source) or source in _closures_of_callers(equation)):
        _generations.is_invalid = True


def is_library_code(source: str) -> bool:
    """Whether a function that JAX describes as 'name at file:line' is JAX's, numpyro's or ours."""
    return source.partition(" at ")[2].startswith(_FIXED_FOLDERS)


def _closures_of_callers(equation: core.JaxprEqn) -> set[str]:
    """The functions written inside those that the trace was running, described as JAX describes them."""
    stack = equation.source_info.traceback
    callers: list[CodeType] = stack.raw_frames()[0] if stack else []
    return {
        f"{code.co_name} at {code.co_filename}:{code.co_firstlineno}"
        for caller in itertools.takewhile(lambda caller: caller.co_filename != _TRACING_FILE, callers)
        for code in caller.co_consts
        if isinstance(code, CodeType)
    }
