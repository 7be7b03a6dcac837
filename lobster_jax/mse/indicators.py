"""Indicators: one number from each replicate, accumulated as the years pass so no trajectory is kept."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from ..core.arrays import Array, Numeric, PyTree
from ..core.errors import InputError

WORST_YEAR = "worst year"  # A way to summarise: the greatest of the yearly means over replicates.


@dataclass(frozen=True)
class Indicator:
    """A fold over the yearly values of one recorded `variable`, from year `first` to year `last` if given."""

    variable: str
    first: int | None = None
    last: int | None = None
    past: tuple[
        float, ...
    ] = ()  # The values of the years just before the projection, if `first` is among them.

    over_replicates: ClassVar[str] = "median"
    counts_a_condition: ClassVar[bool] = False
    initial: ClassVar[PyTree] = 0.0

    def add(self, total: PyTree, value: Numeric, count: Numeric) -> PyTree:
        """The total after another value, when `count` values have gone before."""
        return total + value

    def finish(self, total: PyTree, count: Numeric) -> Numeric:
        return total


class Mean(Indicator):
    """The mean over years.

    Args:
        variable: The name of something that the operating model records each year.
        first: The first year to count. By default the projection's first.
        last: The last year to count. By default the projection's last.
        past: The variable's values in the years from `first` until the projection begins.
    """

    def finish(self, total: PyTree, count: Numeric) -> Numeric:
        return total / count


class Minimum(Indicator):
    """The least value.

    Args:
        variable: The name of something that the operating model records each year.
        first: The first year to count. By default the projection's first.
        last: The last year to count. By default the projection's last.
        past: The variable's values in the years from `first` until the projection begins.
    """

    initial = jnp.inf

    def add(self, total: PyTree, value: Numeric, count: Numeric) -> PyTree:
        return jnp.minimum(total, value)


class Maximum(Indicator):
    """The greatest value.

    Args:
        variable: The name of something that the operating model records each year.
        first: The first year to count. By default the projection's first.
        last: The last year to count. By default the projection's last.
        past: The variable's values in the years from `first` until the projection begins.
    """

    initial = -jnp.inf

    def add(self, total: PyTree, value: Numeric, count: Numeric) -> PyTree:
        return jnp.maximum(total, value)


class Final(Indicator):
    """The value in the last year.

    Args:
        variable: The name of something that the operating model records each year.
        first: The first year to count. By default the projection's first.
        past: The variable's values in the years from `first` until the projection begins.
    """

    def add(self, total: PyTree, value: Numeric, count: Numeric) -> PyTree:
        return value


def _condition(value: Numeric) -> Numeric:
    """NaN for a number that is neither true nor false, nor a share of either."""
    return jnp.where((value >= 0) & (value <= 1), value, jnp.nan)


class Count(Indicator):
    """The number of years in which a true-or-false variable is true. Replicates are averaged.

    Args:
        first: The first year to count. By default the projection's first.
        last: The last year to count. By default the projection's last.
        past: The variable's values in the years from `first` until the projection begins.
    """

    over_replicates = "mean"
    counts_a_condition = True

    def add(self, total: PyTree, value: Numeric, count: Numeric) -> PyTree:
        return total + _condition(value)


class PercentOfYears(Count):
    """The percentage of years in which a true-or-false variable is true. Replicates are averaged.

    Args:
        first: The first year to count. By default the projection's first.
        last: The last year to count. By default the projection's last.
        past: The variable's values in the years from `first` until the projection begins.
    """

    def finish(self, total: PyTree, count: Numeric) -> Numeric:
        return 100 * total / count


class Ever(Maximum):
    """100 if a true-or-false variable is ever true, else 0, so its mean is a percentage of replicates.

    Args:
        first: The first year to count. By default the projection's first.
        last: The last year to count. By default the projection's last.
        past: The variable's values in the years from `first` until the projection begins.
    """

    over_replicates = "mean"
    counts_a_condition = True

    def add(self, total: PyTree, value: Numeric, count: Numeric) -> PyTree:
        return jnp.maximum(total, _condition(value))

    def finish(self, total: PyTree, count: Numeric) -> Numeric:
        return 100 * total


class AverageVariation(Indicator):
    """The mean of 100 abs(T[y] - T[y-1]) / ((T[y] + T[y-1]) / 2) from the second year; 0 where both are 0.

    Args:
        variable: The name of something that the operating model records each year.
        first: The first year to count. By default the projection's first.
        last: The last year to count. By default the projection's last.
        past: The variable's values in the years from `first` until the projection begins.
    """

    initial = (0.0, 0.0)

    def level(self, value: Numeric, previous: Numeric) -> Numeric:
        return (jnp.abs(value) + jnp.abs(previous)) / 2

    def add(self, total: PyTree, value: Numeric, count: Numeric) -> PyTree:
        changes, previous = total
        level = self.level(value, previous)
        change = 100 * abs(value - previous) / jnp.where(level > 0, level, 1.0)
        return changes + jnp.where(count > 0, change, 0.0), value

    def finish(self, total: PyTree, count: Numeric) -> Numeric:
        return total[0] / jnp.maximum(count - 1, 1)


class RelativeVariation(AverageVariation):
    """As `AverageVariation`, with each change a percentage of the year before; 100 after a zero.

    Args:
        variable: The name of something that the operating model records each year.
        first: The first year to count. By default the projection's first.
        last: The last year to count. By default the projection's last.
        past: The variable's values in the years from `first` until the projection begins.
    """

    def level(self, value: Numeric, previous: Numeric) -> Numeric:
        return abs(jnp.where(previous != 0, previous, value))


class Risk1(PercentOfYears):
    """ICES's risk 1: the mean over years of the chance, in percent, that a condition holds.

    Args:
        variable: The name of something that the operating model records each year.
        first: The first year to count. By default the projection's first.
        last: The last year to count. By default the projection's last.
        past: The variable's values in the years from `first` until the projection begins.
    """


class Risk2(Ever):
    """ICES's risk 2: the chance, in percent, that a condition holds in at least one year.

    Args:
        variable: The name of something that the operating model records each year.
        first: The first year to count. By default the projection's first.
        last: The last year to count. By default the projection's last.
        past: The variable's values in the years from `first` until the projection begins.
    """


class SeriesIndicator(Indicator):
    """An indicator that is worked out from a replicate's whole series, once its last year has passed."""

    def of_series(self, values: Array, places: Sequence[int], interval: int) -> Array:
        """`values` are of every projected year, and `places` those that count. `interval` is the TAC's."""
        raise NotImplementedError


class Risk3(SeriesIndicator):
    """ICES's risk 3: the chance, in percent, that a condition holds in the year in which that is greatest.

    A replicate has no single value of it, so the result has 0 or 100 for each replicate and year.

    Args:
        variable: The name of something that the operating model records each year.
        first: The first year to count. By default the projection's first.
        last: The last year to count. By default the projection's last.
        past: It must be left out.
    """

    over_replicates = WORST_YEAR
    counts_a_condition = True

    def of_series(self, values: Array, places: Sequence[int], interval: int) -> Array:
        return jnp.asarray(100 * _condition(values[places[0] : places[-1] + 1]), np.float32)


@dataclass(frozen=True)
class CycleVariation(SeriesIndicator):
    """ICCAT's VarC: the median change from one cycle's TAC to the next, as a percentage of the earlier.

    A change counts if the later cycle starts in the period. It is 100 after a zero.

    Args:
        variable: The name of something that the operating model records each year.
        first: The first year to count. By default the projection's first.
        last: The last year to count. By default the projection's last.
        past: It must be left out.
        interval: The years in a cycle. By default the management's.
    """

    interval: int | None = None

    def of_series(self, values: Array, places: Sequence[int], interval: int) -> Array:
        interval = self.interval or interval
        starts = np.array([place for place in places if place > 0 and place % interval == 0], int)
        if not len(starts):
            raise InputError(
                f"{self} has no change of TAC in its years, with a cycle of {interval} years. Lengthen it."
            )
        now, before = values[starts], values[starts - interval]
        level = abs(jnp.where(before != 0, before, now))
        changes = 100 * abs(now - before) / jnp.where(level > 0, level, 1.0)
        return _median(changes)


def _median(values: Array) -> Array:
    """By counting the values on each side, which for a few is far quicker on a CPU than XLA's sort."""
    count = len(values)
    rank = jnp.sum(values[None] <= values[:, None], 1)
    lower, upper = (
        jnp.min(jnp.where(rank > place, values, jnp.inf)) for place in ((count - 1) // 2, count // 2)
    )
    return jnp.where(jnp.isnan(values).any(), jnp.nan, (lower + upper) / 2)
