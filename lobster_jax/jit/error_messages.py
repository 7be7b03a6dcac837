"""The errors that JAX raises inside a user's function, put as what to write instead."""

import linecache
import re
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import jax
from jax.extend.core import find_top_trace

from ..core.arrays import PyTree
from ..core.errors import InputError, suggest

# Code in these packages is not the user's own.
LIBRARIES = frozenset(
    {"lobster_jax", "jax", "jaxlib", "equinox", "optax", "numpyro", "numpy", "scipy", "pandas"}
    | sys.stdlib_module_names
)

_REMEDIES: tuple[tuple[type[Exception], str], ...] = (
    (
        jax.errors.TracerBoolConversionError,
        "Python's if, while, and, or, min and max cannot look at a parameter or at data. Write "
        "jnp.where(condition, a, b), jnp.minimum or jnp.maximum, and join conditions with & and |.",
    ),
    (
        jax.errors.TracerArrayConversionError,
        "NumPy and SciPy cannot take a parameter or data here. Write jnp.log in place of np.log and so on "
        "(import jax.numpy as jnp; see also jax.scipy), and wrap a NumPy array in jnp.asarray to index it.",
    ),
    (
        jax.errors.NonConcreteBooleanIndexError,
        "A mask cannot pick elements, since shapes must be known beforehand. Write jnp.where(mask, x, 0); "
        "lj.observe skips NaN by itself.",
    ),
    (
        jax.errors.TracerIntegerConversionError,
        "A size, or an index into a list, must be a Python int. Use len(array), or put an int in the data.",
    ),
    (
        jax.errors.ConcretizationTypeError,
        "float(), int(), the math module and sizes cannot take a parameter or an array of data. Write "
        "jnp.exp in place of math.exp and so on, and take sizes from len(array).",
    ),
)
_BY_TEXT = {
    "immutable|item assignment": "Arrays cannot be changed in place. Write x = x.at[i].set(value).",
    "distribution got invalid": (
        "Correct it. If it is NaN only where observations are missing, pass it in the data."
    ),
    "Indexer must have integer|string indexing|[Uu]nrecognized index": (
        "An index must be whole numbers from 0. Put column.astype(int) or pd.factorize(column)[0] in the "
        "data."
    ),
    "unsupported operand.*(ObservedTerm|Process|Penalty)": (
        "Terms cannot be added or scaled. Give each a name in lj.Outcome(terms={...}), and any weight to "
        "observe."
    ),
    "Shapes must be 1D sequences of concrete": (
        "A size must be a Python int. In a rule, declare it as `size: int = eqx.field(static=True)`."
    ),
    "scan.*carry": "The step of a scan must return (carry, output), with a carry of the shape it was given.",
    "shape|leading axis": (
        "The shapes do not agree. Slice so that they do, as in x[:-1], or add an axis with x[:, None]."
    ),
}
_UNDIFFERENTIABLE = {
    "igamma_grad_a": "gammainc, or a gamma's cdf, twice in its shape. Write lj.gamma_cdf(x, shape, scale).",
    "betainc gradient": "betainc, or a beta's cdf, in its shapes. Write lj.beta_cdf(x, a, b).",
}
_NO_REVERSE_MODE = (
    "This needs derivatives in reverse mode, which JAX does not have for a while_loop, or for a fori_loop "
    "whose length is not a Python int. Write jax.lax.scan with a fixed number of steps, or wrap a search for "
    "a root in jax.lax.custom_root."
)
_NO_FORWARD_MODE = (
    "This needs derivatives in forward mode, which JAX does not have for a custom_vjp, as in odeint and in "
    "diffrax by default. Random effects need them, and so does a model that also has a while_loop. Write the "
    "rule as a jax.custom_jvp; for an ODE, give diffrax adjoint=diffrax.DirectAdjoint(), or take fixed steps "
    "with jax.lax.scan."
)
_NO_CALLBACK_DERIVATIVE = (
    "JAX cannot differentiate a callback into Python. Write it with jax.numpy, or give it a jax.custom_jvp. "
    "With random effects, that rule must itself be differentiable twice."
)


@contextmanager
def explain_errors(data: object = None) -> Iterator[None]:
    """Turn a common mistake into an `InputError` with its line. `data` offers names for a misspelt one."""
    try:
        yield
    except (TypeError, ValueError, IndexError, KeyError) as error:
        place, remedy = _place(error), _remedy(error, data)
        if isinstance(error, InputError) or not (place and remedy):
            raise
        raise InputError(f"{place}: {remedy}") from None


@contextmanager
def explain_derivative_errors() -> Iterator[None]:
    """Say what to write in place of something that JAX cannot differentiate."""
    try:
        yield
    except (NotImplementedError, TypeError, ValueError) as error:
        if lacks_reverse_mode(error):
            raise InputError(_NO_REVERSE_MODE) from None
        if lacks_forward_mode(error):
            raise InputError(_NO_CALLBACK_DERIVATIVE if _is_callback(error) else _NO_FORWARD_MODE) from None
        for found, remedy in _UNDIFFERENTIABLE.items():
            if found in str(error).lower():
                raise InputError(f"JAX cannot differentiate {remedy}") from None
        raise


@contextmanager
def explain_solver_errors() -> Iterator[None]:
    """Say what to do when a check made with Equinox, as in diffrax and optimistix, stops a running model."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        reason = re.search(r"EquinoxRuntimeError: (.+)", str(error))
        if reason is None or isinstance(error, InputError):
            raise
        raise InputError(
            f"The model raised an error at values that were tried: {reason[1].rstrip('.')}. Return NaN there "
            "instead, so that the search can step back: give diffrax or optimistix throw=False, and write "
            "jnp.where(solution.result == RESULTS.successful, value, jnp.nan). Or narrow the bounds."
        ) from None


def lacks_reverse_mode(error: Exception) -> bool:
    """Whether JAX raised this on meeting a `while_loop` in reverse mode."""
    return "Reverse-mode differentiation does not work" in str(error)


def lacks_forward_mode(error: Exception) -> bool:
    """Whether JAX raised this on meeting a `custom_vjp` or a callback in forward mode."""
    return "forward-mode autodiff (jvp) to a custom_vjp" in str(error) or _is_callback(error)


def refuse_transformation(message: str) -> None:
    if is_under_transformation():
        raise InputError(message)


def is_under_transformation() -> bool:
    """Whether the caller is running under `jit`, `grad`, `vmap` or the like."""
    with jax.core.eval_context():
        untransformed = find_top_trace(())
    return find_top_trace(()) is not untransformed


def _is_callback(error: Exception) -> bool:
    return "callbacks do not support JVP" in str(error)


def _remedy(error: Exception, data: PyTree) -> str:
    if isinstance(error, KeyError):
        absent = isinstance(data, Mapping) and error.args and error.args[0] not in data
        return (
            f"There is no entry {error}. If it is meant to be in the data: {suggest(error.args[0], data)}"
            if absent
            else ""
        )
    for kind, remedy in _REMEDIES:
        if isinstance(error, kind):
            return remedy
    first = str(error).partition("\n")[0].rstrip(".:")
    return next((f"{text} ({first}.)" for found, text in _BY_TEXT.items() if re.search(found, first)), "")


def _place(error: Exception) -> str:
    """The innermost line that is the user's own, if there is one."""
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in LIBRARIES:
            file = frame.f_code.co_filename
            text = linecache.getline(file, line).strip()
            place = f"{file}, line {line}" + (f", `{text}`" if text else "")
    return place
