"""`Parameter`: what a user declares, and that declaration checked and listed element by element."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, NoReturn, TypeAlias

import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike, DTypeLike
from numpyro.distributions import constraints

from ...core.errors import InputError, require_known
from ...core.formatting import number
from ...jit.data import split
from ..distributions.traced import fits_within
from ..optimiser.bounds import Bounds
from .labels import Labels

Changes: TypeAlias = Mapping[str, Any]  # New values for some of a `Parameter`'s fields.
_TIED_SUPPORTS = (
    "simplex",
    "ordered_vector",
    "positive_ordered_vector",
    "sphere",
    "corr_matrix",
    "corr_cholesky",
    "positive_definite",
)


@dataclass(frozen=True, eq=False)
class Parameter:
    """A scalar or array that the model function receives on its natural scale.

    Args:
        init: The starting value, which also sets the shape.
        lower, upper: Bounds, each a number or an array. A prior's support bounds it too.
        prior: A numpyro distribution on the natural scale.
        fixed: Hold it at `init`: true, or a mask of the elements to hold.
        phase: The phase of the fit from which it is estimated, or integrated out if it is random. Unless
            it is, each element may have its own.
        share: A label for each element; equal labels are one parameter, started at their mean.
            An element labelled NaN or None is held at its start, like TMB's NA.
        sum_to_zero: Make the last axis sum to zero exactly, in fitting and in sampling.
        random: Integrate it out by the Laplace approximation, on the log or logit scale if it is bounded.
        dims: A name for each axis, looked up in the model's `coords` for labels.
    """

    init: Any
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    prior: dist.Distribution | None = None
    fixed: ArrayLike = False
    phase: ArrayLike = 1
    share: ArrayLike | None = None
    sum_to_zero: bool = False
    random: bool = False
    dims: str | Sequence[str] | None = None

    def changed(self, name: str, changes: Changes) -> "Parameter":
        """A built-in model's default with a user's changes. A default start moves inside new bounds.

        Args:
            name: The parameter's, for messages.
        """
        require_known(changes, [field.name for field in fields(self)], "field of a Parameter")
        changed, shape = replace(self, **changes), np.shape(self.init)
        try:
            start = changed.init if "init" in changes else changed.nearest_allowed(self.init)
            return replace(changed, init=np.broadcast_to(np.asarray(start, float), shape))
        except ValueError:
            raise InputError(
                f"Parameter '{name}' has {np.size(self.init)} elements. Give one value, or one an element."
            ) from None

    def described(self) -> dict[str, Any]:
        """A row of a table. Elements that differ are shown as a range."""

        def span(values: ArrayLike) -> str:
            return " to ".join(dict.fromkeys(number(float(end(values))) for end in (np.min, np.max)))

        kind = "fixed" if np.all(self.held()) else "random" if self.random else "estimated"
        notes = {
            "partly fixed": kind != "fixed" and np.any(self.held()),
            "sums to zero": self.sum_to_zero,
            "shared": self.share is not None,
        }
        return {
            "shape": " x ".join(map(str, np.shape(self.init))),
            **dict(zip(("start", "lower", "upper"), map(span, (self.init, *self.limits())), strict=True)),
            "prior": "" if self.prior is None else type(self.prior).__name__,
            "phase": span(self.phase),
            "treated as": ", ".join([kind, *(note for note, true in notes.items() if true)]),
        }

    def held(self) -> np.ndarray:
        """Which elements keep their starting values: the fixed ones, and those with no label to share."""
        labels = np.asarray(0 if self.share is None else self.share, object)
        unlabelled = np.vectorize(lambda label: label is None or label != label, otypes=[bool])(labels)
        return np.asarray(self.fixed, bool) | unlabelled

    def nearest_allowed(self, guess: ArrayLike) -> np.ndarray:
        """`guess`, moved to the nearest value that the bounds and the prior allow."""
        return np.clip(guess, *self.limits())

    def limits(self) -> Bounds:
        """The bounds, or the prior's support where that is tighter."""
        support = getattr(self.prior, "support", None)
        support = getattr(support, "base_constraint", support)
        return Bounds(
            np.maximum(
                -np.inf if self.lower is None else self.lower, getattr(support, "lower_bound", -np.inf)
            ),
            np.minimum(np.inf if self.upper is None else self.upper, getattr(support, "upper_bound", np.inf)),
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
