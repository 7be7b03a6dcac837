"""The immutable fields of a fit. `Fit` adds the methods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn

import jax
import numpy as np

from ..model.labels import Labels
from .covariance import CovarianceRoot


class FittedSeries(NamedTuple):
    """An `observe` term at the optimum. The first three have the data's shape; `years` may be None."""

    observed: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray
    years: np.ndarray | None


class Frozen(dict[str, Any]):
    """A dict of results that cannot be changed, nor can the arrays in it."""

    def __init__(self, items: Mapping[str, Any]) -> None:
        super().__init__({name: _freeze(value) for name, value in items.items()})

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("A Fit cannot be changed. Take a copy with dict(...).")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[object, ...]:
        return Frozen, (dict(self),)


def _as_plain_dict(_: None, children: Sequence[Any]) -> Any:
    return children[0]


# JAX takes it as a plain dict, so that a fit's estimates can be given to `jit` or `grad`.
jax.tree_util.register_pytree_node(Frozen, lambda items: ([dict(items)], None), _as_plain_dict)


def _freeze(value: Any) -> Any:
    if isinstance(value, FittedSeries):
        return FittedSeries(*map(_freeze, value))
    if value is None:
        return None
    array = np.array(value)
    array.flags.writeable = False
    return array[()] if array.ndim == 0 else array


@dataclass(frozen=True, eq=False, repr=False)
class FitRecord:
    """The fields of a `Fit`, whose docstring describes each one."""

    objective: float
    terms: Mapping[str, float]
    estimates: Mapping[str, np.ndarray]
    std_errors: Mapping[str, np.ndarray]
    lower: Mapping[str, np.ndarray]
    upper: Mapping[str, np.ndarray]
    observations: Mapping[str, FittedSeries]
    max_gradient: float
    converged: bool
    warnings: tuple[str, ...]
    parameters: tuple[str, ...]
    n_parameters: int
    bias_corrected: Mapping[str, np.ndarray]
    labels: Labels
    covariance_root: CovarianceRoot
    guarded: bool = False

    def __post_init__(self) -> None:
        for name in ("terms", "estimates", "std_errors", "lower", "upper", "observations", "bias_corrected"):
            object.__setattr__(self, name, Frozen(getattr(self, name)))
