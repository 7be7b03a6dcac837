"""What the families of harvest rules share. Each family is a file in `families/`."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..core.arrays import Numeric
from ..core.errors import InputError
from ..core.limits import MAX_RULES
from .loop import SETS_TAC, Observation, Procedure


class RealIndices(NamedTuple):
    """What a rule is given to set a real TAC: `values` by year and series, with NaN for gaps."""

    years: np.ndarray
    names: list[str]
    values: np.ndarray
    tac: float  # Now in force.
    tac_changed: bool  # Whether that was a change from the one before.


def setting(**options: Any) -> Any:
    """A field held as a float, so that rules given whole numbers share one compiled program."""
    return eqx.field(converter=lambda value: value * 1.0, **options)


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
