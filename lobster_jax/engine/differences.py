"""Hessians by differences of exact gradients, with steps that do not depend on the parameters' units."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.arrays import Mask, Vector
from ..core.parallel import map_blocks
from .bounds import Bounds

STEP = 3e-4  # In standard errors, given the other parameters.
FIRST_STEP = 1e-4  # Relative to the value, where the curvature is not yet known.
TOO_LONG, SHORT, TOO_SHORT = 30.0, 0.1, 1e-3  # Relative to `STEP`.
MOST_BEND = 0.01  # The most that the curvature may change over a lengthened step.
MOST_ATTEMPTS = 8


class Row(NamedTuple):
    """The change in the gradient along one entry, and how unequal its two halves were."""

    values: np.ndarray
    bend: float


class Differences(NamedTuple):
    """Differences of `gradient_at` about `x`, where it gives `gradient`.

    Central ones are good to about seven digits. One-sided ones cost half as much, and give about four.
    """

    gradient_at: Callable[[Vector], Vector]
    x: Vector
    gradient: Vector
    bounds: Bounds
    central: bool

    def hessian(self, free: Mask, curvature: np.ndarray, in_threads: bool) -> np.ndarray:
        """The rows of the `free` entries. `curvature` is an earlier Hessian's diagonal, or zero."""
        x, entries = np.asarray(self.x), np.flatnonzero(free).tolist()
        size = np.where(self.bounds.bounded(np) & (x != 0), abs(x), np.maximum(abs(x), 1.0))
        known = curvature > 0
        steps = np.where(known, STEP / np.sqrt(np.where(known, curvature, 1.0)), FIRST_STEP * size)
        steps = np.minimum(steps, 10 * FIRST_STEP * np.maximum(size, 1.0))

        def row(entry: int) -> np.ndarray:
            return self._well_scaled_row(entry, steps[entry])

        hessian = np.zeros((len(x), len(x)))
        if len(entries):
            hessian[entries] = map_blocks(row, entries) if in_threads else [row(entry) for entry in entries]
        return hessian

    def _well_scaled_row(self, entry: int, step: float) -> np.ndarray:
        """Shorten a step that spans too much, or lengthen one that rounding would swamp.

        A curvature that changes within a sliver of its own standard error is rounding error, or the tail of
        an objective that flattens for ever. It counts as none.
        """
        row, shortened = self._row(entry, step), False
        for _ in range(MOST_ATTEMPTS):
            span = step * np.sqrt(abs(row.values[entry])) / STEP
            if not span <= TOO_LONG:
                step, shortened = step / np.fmin(span, 1e4), True
                row = self._row(entry, step)
            elif self.central and 0 < span < TOO_SHORT and not shortened:
                longer = self._row(entry, 100 * step)
                if not longer.bend < MOST_BEND:
                    return 0 * row.values
                step, row = 100 * step, longer
            elif self.central and span < SHORT and row.bend > 5 * MOST_BEND and not shortened:
                return 0 * row.values
            else:
                break
        return row.values

    def _row(self, entry: int, step: float) -> Row:
        centre, lower, upper = (
            float(self.x[entry]),
            float(self.bounds.lower[entry]),
            float(self.bounds.upper[entry]),
        )
        down, up = max(centre - step, (centre + lower) / 2), min(centre + step, (centre + upper) / 2)
        if not self.central:
            down, up = (centre, up) if up - centre >= (centre - down) / 2 else (down, centre)
        with np.errstate(all="ignore"):
            below, above = self._gradient_with(entry, down), self._gradient_with(entry, up)
            values = (above - below) / (up - down)
            expected = below[entry] + values[entry] * (centre - down)
            bend = abs((self.gradient[entry] - expected) / (above[entry] - below[entry]))
        return Row(values, bend)

    def _gradient_with(self, entry: int, value: float) -> np.ndarray:
        if value == self.x[entry]:
            return np.asarray(self.gradient)
        moved = np.array(self.x)
        moved[entry] = value
        return np.asarray(self.gradient_at(moved))
