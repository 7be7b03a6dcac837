"""What the families of harvest rules share. The families themselves are in `families/`."""

import itertools
import math
from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..core.arrays import Numeric
from ..core.errors import InputError
from ..core.limits import MAX_RULES, MAX_YEARS
from .loop import SETS_TAC, Observation, Procedure


class RealData(NamedTuple):
    """What a rule is given to set a real TAC. Each array is by year, with NaN for gaps."""

    years: np.ndarray  # Consecutive, up to the last that the rule may use.
    names: list[str]
    indices: np.ndarray  # By year and series.
    tac: float  # Now in force.
    tac_changed: bool  # Whether that was a change from the one before.
    catch: np.ndarray | None = None
    discards: np.ndarray | None = None  # The part of the catch that was thrown back.
    mean_length: np.ndarray | None = None
    length_at_capture: float | None = None

    def one_index(self) -> np.ndarray:
        if len(self.names) > 1:
            raise InputError(
                f"This rule uses one index. Choose it with --index, from: {', '.join(self.names)}."
            )
        return self.indices[:, 0]


class Arithmetic(NamedTuple):
    """A rule's real TAC, before any limits of the management, and how it got there."""

    steps: list[str]
    tac: float
    interval: int = 1  # The years for which the rule itself holds this TAC.
    warnings: tuple[str, ...] = ()


def setting(**options: Any) -> Any:
    """A field held as a float, so that rules given whole numbers share one compiled program."""
    return eqx.field(converter=lambda value: value * 1.0, **options)


def optional_setting() -> Any:
    """As `setting`, but None unless it is given."""
    return eqx.field(default=None, converter=lambda value: None if value is None else value * 1.0)


def span_setting() -> Any:
    """A field for a first and a last year, which is None unless it is given."""

    def as_span(years: Any) -> tuple[int, int] | None:
        if years is None:
            return None
        if np.shape(years) != (2,) or any(year != int(year) for year in years) or years[0] > years[1]:
            raise InputError(f"A rule was given the years {years}. Give [first, last], in that order.")
        return int(years[0]), int(years[1])

    return eqx.field(default=None, static=True, converter=as_span)


def require_counts(rule: object, *names: str) -> None:
    for name in names:
        value = getattr(rule, name)
        if not isinstance(value, Integral) or not 1 <= int(value) <= MAX_YEARS:
            raise InputError(f"A rule's {name} is {value}. Give a whole number of years, 1 or more.")


def require_positive(rule: object, *names: str) -> None:
    """Check each of these settings that was given."""
    for name in names:
        if (value := getattr(rule, name)) is not None:
            require((value > 0) & (value < np.inf), f"A rule's {name} must be above 0.")


def require(condition: ArrayLike, message: str) -> None:
    if not isinstance(condition, jax.core.Tracer) and not np.all(condition):
        raise InputError(message)


def last_tac(observation: Observation, remembered: Numeric) -> Numeric:
    """The TAC in force. The loop says what that is, since it need not be what the rule last advised."""
    return observation["tac"] if SETS_TAC in observation else remembered


def latest_indices(observation: Observation) -> jax.Array:
    return jnp.atleast_1d(observation["indices" if "indices" in observation else "index"])


def grid(rule: Callable[..., Procedure], /, **settings: object) -> list[Procedure]:
    """A `rule` for every combination of the settings given as lists; the last varies fastest."""
    options = [
        value if isinstance(value, list | tuple | range | np.ndarray) else [value]
        for value in settings.values()
    ]
    if (count := math.prod(map(len, options))) > MAX_RULES:
        raise InputError(
            f"This grid has {count:,} rules, over the limit of {MAX_RULES:,}. Shorten its lists, or optimise."
        )
    return [rule(**dict(zip(settings, values, strict=True))) for values in itertools.product(*options)]
