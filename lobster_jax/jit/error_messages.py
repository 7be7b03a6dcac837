"""The errors that JAX raises inside a user's function, put as what to write instead."""

import linecache
import re
import sys
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import jax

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
    """Name our own function in place of one that JAX cannot differentiate."""
    try:
        yield
    except (NotImplementedError, ValueError) as error:
        for found, remedy in _UNDIFFERENTIABLE.items():
            if found in str(error).lower():
                raise InputError(f"JAX cannot differentiate {remedy}") from None
        raise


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
