"""Indicators: one number from each replicate, accumulated as the years pass so no trajectory is kept."""

from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp

from ..core.arrays import Numeric, PyTree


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
