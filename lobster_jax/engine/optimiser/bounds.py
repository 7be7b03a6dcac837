"""The map between a bounded scale and the whole real line: log for one bound, logit for two."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp

from ...core.arrays import Array


class _Ends(NamedTuple):
    """Which bounds there are, and their values, with zero in place of an infinite one."""

    has_lower: Array
    has_upper: Array
    lower: Array
    upper: Array

    @property
    def has_both(self) -> Array:
        return self.has_lower & self.has_upper

    @property
    def has_one(self) -> Array:
        return self.has_lower ^ self.has_upper


class Bounds(NamedTuple):
    """Elementwise limits, infinite where there is none. x is a bounded value, and u its unbounded one.

    Methods take the array library `xp`, so that NumPy can serve outside compiled code.
    """

    lower: Array
    upper: Array

    def constrain(self, u: Array, xp: ModuleType = jnp) -> Array:
        ends = self._ends(xp)
        distance = xp.exp(xp.where(ends.has_one, u, 0.0))
        # Measured from the nearer bound, so that a bound of 1e30 costs no precision near the other.
        ratio = xp.exp(xp.where(ends.has_both, xp.where(u > 0, -u, u), 0.0))
        gap = (ends.upper - ends.lower) * ratio / (1 + ratio)
        between = xp.where(u > 0, ends.upper - gap, ends.lower + gap)
        beyond = xp.where(
            ends.has_lower, ends.lower + distance, xp.where(ends.has_upper, ends.upper - distance, u)
        )
        return xp.where(ends.has_both, between, beyond)

    def unconstrain(self, x: Array, xp: ModuleType = jnp) -> Array:
        ends, (from_lower, from_upper) = self._ends(xp), self._gaps(x, xp)
        logit = xp.log(from_lower) - xp.log(from_upper)
        return xp.where(ends.has_lower, logit, xp.where(ends.has_upper, -logit, x))

    def slope(self, x: Array, xp: ModuleType = jnp) -> Array:
        """Return dx/du at `x`, which is zero on a bound."""
        ends, (from_lower, from_upper) = self._ends(xp), self._gaps(x, xp)
        width = xp.where(ends.has_both & (ends.upper > ends.lower), ends.upper - ends.lower, 1.0)
        return xp.where(ends.has_upper & ~ends.has_lower, -from_upper, from_lower * from_upper / width)

    def bend(self, x: Array, xp: ModuleType = jnp) -> Array:
        """Return the second derivative d2x/du2 at `x`."""
        ends = self._ends(xp)
        width = xp.where(ends.upper > ends.lower, ends.upper - ends.lower, 1.0)
        relative = xp.where(ends.has_both, (ends.upper + ends.lower - 2 * x) / width, 1.0 * ends.has_one)
        return self.slope(x, xp) * relative

    def bounded(self, xp: ModuleType = jnp) -> Array:
        return xp.isfinite(self.lower) | xp.isfinite(self.upper)

    def _ends(self, xp: ModuleType) -> _Ends:
        has_lower, has_upper = xp.isfinite(self.lower), xp.isfinite(self.upper)
        return _Ends(
            has_lower, has_upper, xp.where(has_lower, self.lower, 0.0), xp.where(has_upper, self.upper, 0.0)
        )

    def _gaps(self, x: Array, xp: ModuleType) -> tuple[Array, Array]:
        ends = self._ends(xp)
        return xp.where(ends.has_lower, x - ends.lower, 1.0), xp.where(ends.has_upper, ends.upper - x, 1.0)
