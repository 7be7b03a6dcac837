"""A `Parameter` checked, and spelt out element by element."""

from dataclasses import dataclass, replace
from typing import NoReturn

import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike, DTypeLike
from numpyro.distributions import constraints

from ..core.arguments import split
from ..core.errors import InputError
from .labels import Labels
from .laws import fits_within
from .parameter import Parameter

_TIED_SUPPORTS = (
    "simplex",
    "ordered_vector",
    "positive_ordered_vector",
    "sphere",
    "corr_matrix",
    "corr_cholesky",
    "positive_definite",
)


@dataclass(frozen=True)
class Declaration:
    """Flat arrays with an entry for each element of one parameter.

    `leader` is the first element that an element shares its value with, often itself.
    `dependent` marks the elements that are minus the sum of those in their row that are `summed`.
    """

    shape: tuple[int, ...]
    values: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    fixed: np.ndarray
    leader: np.ndarray
    dependent: np.ndarray
    summed: np.ndarray


def declare(
    name: str, parameter: Parameter, labels: Labels, outside_sum: np.ndarray | None = None
) -> Declaration:
    """Check a parameter and spell it out, or refuse it by name. `outside_sum` is left out of any zero sum."""
    declared = _plain(name, parameter)
    labels.axes(name, declared.shape)
    if parameter.share is not None:
        if parameter.sum_to_zero:
            _refuse(
                name, "has both share and sum_to_zero. Declare the distinct values alone, and index them."
            )
        declared = _shared(name, parameter, declared)
    if parameter.sum_to_zero:
        declared = _summing_to_zero(name, declared, outside_sum)

    values, lower, upper = declared.values, declared.lower, declared.upper
    faulty = np.flatnonzero(~(np.isfinite(values) & (lower <= values) & (values <= upper) & (lower < upper)))
    if len(faulty):
        i = faulty[0]
        element, limits = labels.element(name, declared.shape, i), f"[{lower[i]:g}, {upper[i]:g}]"
        if not lower[i] < upper[i]:
            raise InputError(f"{element} has bounds {limits}. Put lower below upper, or fix the parameter.")
        raise InputError(
            f"{element} starts at {values[i]:g}, outside its bounds {limits}. "
            "Move the start or widen the bounds."
        )
    return declared


def _refuse(name: str, fault: str) -> NoReturn:
    raise InputError(f"Parameter '{name}' {fault}")


def _plain(name: str, parameter: Parameter) -> Declaration:
    """Before any sharing or zero sum."""
    if not isinstance(parameter, Parameter):
        _refuse(name, "must be a Parameter. Write lj.Parameter(start) in place of the bare value.")
    try:
        shape = np.asarray(parameter.init, float).shape
    except (TypeError, ValueError):
        _refuse(name, f"starts at {parameter.init!r}. Give a number or an array of numbers.")

    def spread(field: str, value: ArrayLike, dtype: DTypeLike = float) -> np.ndarray:
        try:
            return np.broadcast_to(np.asarray(value, dtype), shape).flatten()
        except (TypeError, ValueError):
            _refuse(
                name,
                f"has shape {shape}, which its `{field}` does not fit. Give one value, or one an element.",
            )

    phase = np.asarray(parameter.phase)
    if phase.ndim and (parameter.random or not fits_within(phase.shape, np.shape(parameter.init))):
        _refuse(name, "needs one phase; or, unless it is random, one for each element.")
    if phase.dtype.kind not in "iu" or (phase < 1).any():
        _refuse(name, f"has phase {parameter.phase}. Phases count from 1; to leave it out, write fixed=True.")
    if parameter.prior is not None:
        _check_prior(name, parameter, parameter.prior, shape)
    if not np.isin(spread("fixed", parameter.fixed), (0, 1)).all():
        _refuse(
            name, "has a `fixed` that is not true or false. To fix it at a value, give that as its start."
        )
    for field, dtype in (("lower", float), ("upper", float), ("share", object)):
        if getattr(parameter, field) is not None:
            spread(field, getattr(parameter, field), dtype)
    values, fixed = spread("init", parameter.init), spread("fixed", parameter.held(), bool)
    lower, upper = (spread("prior", limit) for limit in parameter.limits())

    if parameter.random and (~fixed & ((values == lower) | (values == upper))).any():
        _refuse(name, "is random and starts on a bound. Start it inside its bounds.")
    none = np.zeros(values.size, bool)
    return Declaration(
        shape, values, lower, upper, fixed, np.arange(values.size), dependent=none, summed=none
    )


def _check_prior(name: str, parameter: Parameter, prior: dist.Distribution, shape: tuple[int, ...]) -> None:
    if not (hasattr(prior, "log_prob") and hasattr(prior, "event_shape")):
        _refuse(
            name, "has a prior that is not a numpyro distribution. Write, for example, dist.Normal(0, 1)."
        )
    event = tuple(prior.event_shape)
    if not fits_within(tuple(prior.shape()), shape) or shape[len(shape) - len(event) :] != event:
        _refuse(name, f"has shape {shape}, and its prior {prior.shape()}. Give one prior, or one an element.")
    if np.all(parameter.fixed):
        return
    is_tied = any(type(prior.support) is type(getattr(constraints, kind)) for kind in _TIED_SUPPORTS)
    if is_tied or prior.support.is_discrete:
        _refuse(
            name,
            f"has a {type(prior).__name__} prior, whose support is not a range. Estimate unconstrained "
            "values, transform them in the model, and add the prior there as a term.",
        )


def _shared(name: str, parameter: Parameter, declared: Declaration) -> Declaration:
    labels = np.broadcast_to(np.asarray(parameter.share, object), declared.shape).ravel()
    first_with: dict[object, int] = {}
    leader = np.array(
        [
            i if label is None or label != label else first_with.setdefault(label, i)
            for i, label in enumerate(labels)
        ],
        int,
    )
    fields = [declared.fixed, declared.lower, declared.upper]
    if parameter.prior is not None and not parameter.prior.event_shape:
        arrays = split(parameter.prior).arrays
        fields += [
            np.broadcast_to(x, declared.shape).ravel() for x in arrays if fits_within(x.shape, declared.shape)
        ]
    if any((field != field[leader]).any() for field in fields):
        _refuse(name, "shares elements that differ in bounds, in prior or in being fixed. Make them agree.")
    from_leader = declared.values - declared.values[leader]
    mean_offset = np.bincount(leader, from_leader)[leader] / np.bincount(leader)[leader]
    return replace(declared, values=declared.values[leader] + mean_offset, leader=leader)


def _summing_to_zero(name: str, declared: Declaration, outside_sum: np.ndarray | None) -> Declaration:
    if not declared.shape or declared.shape[-1] < 2:
        _refuse(name, "cannot sum to zero with fewer than two elements. Give it a vector as its start.")
    rows = declared.values.reshape(-1, declared.shape[-1])
    inside = np.ones(rows.shape, bool) if outside_sum is None else ~outside_sum.reshape(rows.shape)
    loose, sums = ~declared.fixed.reshape(rows.shape) & inside, np.sum(rows * inside, 1)
    if (~loose.any(1) & (abs(sums) > 1e-4 * abs(rows).sum(1))).any():
        _refuse(name, "is fixed at values that do not sum to zero. Subtract their mean.")
    centred = rows - loose * (sums / np.maximum(loose.sum(1), 1))[:, None]
    is_last_loose = loose & (loose[:, ::-1].cumsum(1)[:, ::-1] == 1)
    return replace(
        declared,
        values=centred.ravel(),
        dependent=is_last_loose.ravel(),
        summed=(inside & ~is_last_loose).ravel(),
    )
