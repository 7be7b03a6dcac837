"""An index in the future: the years in which it is observed, and its errors."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import Array, Count, Numeric
from ..core.errors import InputError
from .noise import Noise
from .population import one_draw, scaled
from .settings import IndexSettings

LONGEST_CYCLE = 6  # Years in a repeating pattern of surveys.
RECENT_GAPS = 5
DRIFT_STREAM = 2**30  # Beyond any survey's place, by which the keys of their errors are folded.


class PastIndex(NamedTuple):
    """An index as the fit knows it. `values` start in the first year of the catch, with NaN for gaps."""

    values: np.ndarray
    error: Noise
    was_observed: np.ndarray | None = None  # By year, if that is not simply where there is a value.
    drift_sd: float = 0.0  # Of the step in log catchability from one value to the next.


class Sighting(NamedTuple):
    """What a survey would show in one year without error: one number, or one for each age."""

    expected: Array
    weights: Array | None = None  # That add the ages up to one index.
    sd: Array | None = None  # Of the log error, where it depends on the stock. The noise then has an SD of 1.

    def total(self, values: Array) -> Array:
        return values if self.weights is None else jnp.sum(values * self.weights)


class Survey(eqx.Module):
    """One index in an operating model. Its arrays by year start in the first year that is simulated."""

    past: np.ndarray
    error: Noise
    is_observed: np.ndarray | None  # None if it is observed every year.
    creep: np.ndarray | None  # The multiplier of catchability.
    hyperstability: float | None
    drift_sd: float | None  # None if catchability takes no random walk.
    has_stated_sd: bool = eqx.field(static=True)
    name: str = eqx.field(static=True)

    @classmethod
    def of(cls, name: str, past: PastIndex, given: IndexSettings, first: int, future: range) -> "Survey":
        """`first` is the year of the first past value, and `future` has the years that are simulated."""
        error = past.error
        if given.sd is not None:
            # The latest error keeps its size in SDs, so that an SD of 0 leaves no error at all.
            last = scaled(error.last, given.sd / np.where(error.sd > 0, error.sd, np.inf))
            error = error._replace(sd=np.full(np.shape(error.sd), given.sd), last=last)
        if given.autocorrelation is not None:
            error = error._replace(autocorrelation=given.autocorrelation)
        was_observed = np.isfinite(past.values) if past.was_observed is None else past.was_observed
        is_observed = _future_years(name, first + np.flatnonzero(was_observed), given, future)
        return cls(
            past=past.values,
            error=error,
            is_observed=None if is_observed.all() else is_observed,
            creep=None if given.creep is None else (1 + given.creep) ** np.arange(1.0, len(future) + 1),
            hyperstability=given.hyperstability,
            drift_sd=past.drift_sd or None,
            has_stated_sd=given.sd is not None,
            name=name,
        )

    def multipliers(self, key: jax.Array, replicate: Count, years: int) -> jax.Array:
        """Draw one replicate's errors, by year, with any drift in catchability."""
        errors = one_draw(self.error, replicate).draw(key, years)
        if self.drift_sd is None:
            return jnp.exp(errors)
        steps = self.drift_sd * jax.random.normal(jax.random.fold_in(key, DRIFT_STREAM), (years,))
        return jnp.exp(errors + jnp.cumsum(scaled(steps, self.is_observed)))

    def observe(self, seen: Sighting, multiplier: Array, year: Count | int, at_first: Array | None) -> Array:
        """Add a year's error to what is `seen`. A hyperstable index is right at its level `at_first`."""
        expected = seen.expected
        if self.hyperstability is not None and at_first is not None:
            expected = expected**self.hyperstability * at_first ** (1 - self.hyperstability)
        if seen.sd is not None and not self.has_stated_sd:
            multiplier = multiplier**seen.sd
        return scaled(expected * multiplier, None if self.creep is None else jnp.asarray(self.creep)[year])

    def reported(self, values: Numeric, year: Count | int) -> Numeric:
        """Return the values, or NaN in a year with no survey."""
        if self.is_observed is None:
            return values
        return jnp.where(jnp.asarray(self.is_observed)[year], values, jnp.nan)


def _future_years(name: str, past: np.ndarray, given: IndexSettings, future: range) -> np.ndarray:
    if given.years is not None:
        if given.every is not None or not set(given.years) <= set(future):
            raise InputError(
                f"The index '{name}' needs `every`, or else `years` from {future[0]} to {future[-1]}."
            )
        return np.isin(future, given.years)
    if given.every is not None:
        return (np.array(future) - (past[-1] if len(past) else future[0])) % given.every == 0
    return continued_pattern(past, np.array(future))


def continued_pattern(past: np.ndarray, future: np.ndarray) -> np.ndarray:
    """Mark the `future` years in which a survey would be run, if it kept to the pattern of its `past` years.

    That is the shortest cycle that its last three cycles repeat exactly. With no such cycle, it is the
    median of its last five gaps, so that a yearly survey which missed a year stays yearly.
    """
    if len(past) < 2:
        return np.ones(len(future), bool)
    for cycle in range(1, LONGEST_CYCLE + 1):
        cycles = np.isin(np.arange(past[-1] - 3 * cycle, past[-1]) + 1, past).reshape(3, cycle)
        if (cycles == cycles[0]).all():
            return cycles[0][(future - past[-1] - 1) % cycle]
    return (future - past[-1]) % int(np.median(np.diff(past)[-RECENT_GAPS:])) == 0


def goes_on(past: np.ndarray, last_year: int) -> bool:
    """Whether a survey of these `past` years has missed no more than one turn, up to `last_year`."""
    return len(past) > 0 and continued_pattern(past, np.arange(past[-1], last_year) + 1).sum() <= 1
