"""The mean length of the catch, which data-limited rules use: by numbers, of the fish at or above Lc."""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import Array, Count, Numeric
from ..core.errors import InputError
from ..core.formatting import number
from .catch_equations import Axes
from .fitted_stock import Moment, Start
from .population import one_draw, scaled
from .settings import LengthSettings

USUAL_T0 = -0.1
POOLED_YEARS = 5  # Of the past catch, from which Lc is found.


class CatchLengths(eqx.Module):
    """How one kind of population gives the mean length of its catch. It is NaN in a year with no catch.

    The operating model adds the error, whose log has an SD of `sd`.
    """

    Linf: float
    Lc: float
    sd: float

    @abc.abstractmethod
    def mean(self, moment: Moment) -> Array:
        """Return that of a year that has been fished."""

    @abc.abstractmethod
    def past_means(self, start: Start, replicate: Count) -> Array:
        """Return that of each year of the past catches."""

    @abc.abstractmethod
    def in_words(self) -> str:
        """Say where the lengths come from, for the report."""


class LengthsOfClasses(CatchLengths):
    """For a population that has a number `killed` in each of its classes, which may be ages or sizes."""

    counted: np.ndarray  # By class, the share of its catch that is at or above Lc,
    counted_length: np.ndarray  # and that share times its mean length.
    fitted_means: np.ndarray
    source: str = eqx.field(static=True)

    def mean(self, moment: Moment) -> Array:
        return self._mean_of(moment.year.detail.killed)

    def past_means(self, start: Start, replicate: Count) -> Array:
        return self.fitted_means if start.past is None else self._mean_of(start.past.detail.killed)

    def in_words(self) -> str:
        return f"Lengths are {self.source}, whatever the growth_change."

    def _mean_of(self, killed: Array) -> jax.Array:
        total = Axes(self.counted.ndim).total
        count = total(killed * self.counted)
        return jnp.where(count > 0, total(killed * self.counted_length) / count, jnp.nan)


class EquilibriumLengths(CatchLengths):
    """For a stock with no ages: Beverton and Holt's mean, (k Linf + Z Lc) / (k + Z), with M equal to Fmsy."""

    k: float
    past_pressures: np.ndarray  # By draw and year.

    def mean(self, moment: Moment) -> Array:
        return self._mean_at(moment.year.pressure, moment.start, moment.shocks.M)

    def past_means(self, start: Start, replicate: Count) -> Array:
        return self._mean_at(one_draw(self.past_pressures, replicate), start, None)

    def in_words(self) -> str:
        return (
            "The model has no ages, so this is Beverton and Holt's equilibrium mean at the year's harvest "
            f"rate, with a k of {number(self.k)} and M equal to Fmsy. It follows the fishing at once, where "
            "a real stock's lags by years, so it flatters a rule that uses it."
        )

    def _mean_at(self, F: Array, start: Start, M_multiplier: Numeric | None) -> jax.Array:
        assert start.references is not None and start.references.pressure is not None
        Z = F + scaled(start.references.pressure, M_multiplier)
        return jnp.where(F > 0, (self.k * self.Linf + Z * self.Lc) / (self.k + Z), jnp.nan)


class LengthKey(NamedTuple):
    """How a model spreads the catch of each age over length classes."""

    lengths: np.ndarray  # Of the classes.
    # By year, (*groups, age) and class, on any scale. One year may stand for all, and the last one goes on.
    shares: np.ndarray

    @classmethod
    def without_spread(cls, lengths_at_age: np.ndarray) -> "LengthKey":
        """Every fish has the mean length of its group and age."""
        lengths, places = np.unique(lengths_at_age, return_inverse=True)
        return cls(lengths, np.eye(len(lengths))[places.reshape(1, *lengths_at_age.shape)])


class FittedGrowth(NamedTuple):
    """What a kind knows of its own growth."""

    Linf: float | None = None
    k: float | None = None
    t0: float | None = None
    key: LengthKey | None = None


def length_at(ages: np.ndarray, Linf: float, k: float, t0: float) -> np.ndarray:
    """Return von Bertalanffy's lengths, which are zero before t0."""
    return -Linf * np.expm1(-k * np.maximum(ages - t0, 0.0))


def first_common_class(numbers: np.ndarray) -> np.ndarray:
    """Return the place, on the last axis, of the first class that has at least half the modal numbers."""
    return np.argmax(numbers >= numbers.max(-1, keepdims=True) / 2, -1)


def lengths_at_age(
    given: LengthSettings, ages: np.ndarray, killed: np.ndarray, fitted: FittedGrowth | None = None
) -> LengthsOfClasses:
    """Use the kind's own key, unless it has none or the settings give another growth.

    Args:
        ages: Of the fish when they are caught, such as 1.5 for age 1.
        killed: The fitted past's catch in numbers, by year and (*groups, age).
    """
    growth = given.model_dump(include={"Linf", "k", "t0"}, exclude_none=True)
    Linf, k, t0, key = (fitted or FittedGrowth())._replace(**growth)
    source = "those of the fitted model"
    if growth or key is None or Linf is None:
        if Linf is None or k is None:
            raise InputError(
                "The operating model's lengths need a growth curve, and this model has none. Give Linf and "
                "k, such as lengths = { Linf = 80, k = 0.2 }."
            )
        key = LengthKey.without_spread(
            np.broadcast_to(length_at(ages, Linf, k, USUAL_T0 if t0 is None else t0), killed.shape[1:])
        )
        source = "each age's mean on a von Bertalanffy curve"

    totals = key.shares.sum(-1, keepdims=True)
    shares = key.shares / np.where(totals > 0, totals, 1.0)
    by_class = shares.reshape(len(shares), -1, len(key.lengths))
    past = (killed.reshape(len(killed), 1, -1) @ by_class)[:, 0]
    Lc = given.Lc
    if Lc is None:
        if not (with_catch := past[past.sum(1) > 0]).size:
            raise InputError("There is no past catch from which to find lengths.Lc. Give it.")
        Lc = float(key.lengths[first_common_class(with_catch[-POOLED_YEARS:].sum(0))])
    _require_room_to_grow(Lc, Linf)
    is_counted = key.lengths >= Lc
    if not (counted := shares[-1] @ is_counted).any():
        raise InputError(f"No fish is as long as lengths.Lc, which is {Lc:g}. Give a shorter one.")
    with np.errstate(invalid="ignore"):  # A year with no catch has no mean.
        means = past @ (is_counted * key.lengths) / (past @ is_counted)
    return LengthsOfClasses(
        float(Linf), Lc, given.sd, counted, shares[-1] @ (is_counted * key.lengths), means, source
    )


def equilibrium_lengths(given: LengthSettings, past_pressures: np.ndarray) -> EquilibriumLengths:
    """For a stock with no ages. Its past harvest rates are by draw and year."""
    if given.Linf is None or given.k is None or given.Lc is None or given.t0 is not None:
        raise InputError(
            "A model with no ages needs Linf, k and Lc for its lengths, and has no use for t0. Give, say, "
            "lengths = { Linf = 80, k = 0.2, Lc = 30 }."
        )
    _require_room_to_grow(given.Lc, given.Linf)
    return EquilibriumLengths(given.Linf, given.Lc, given.sd, given.k, past_pressures)


def _require_room_to_grow(Lc: float, Linf: float) -> None:
    if not Lc < Linf:
        raise InputError(
            f"The length at capture is {Lc:g}, and Linf is {Linf:g}. Give a lengths.Lc under it."
        )
