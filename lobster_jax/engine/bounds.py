"""The map between a bounded scale and the whole real line: log for one bound, logit for two."""

from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp


class Bounds(NamedTuple):
    """Elementwise limits, infinite where there is none.

    Methods take the array library `xp`, so that NumPy can serve outside compiled code.
    """

    lower: Any
    upper: Any

    def constrain(self, u: Any, xp: ModuleType = jnp) -> Any:
        below, above, low, high = self._finite(xp)
        both, one = below & above, below ^ above
        distance = xp.exp(xp.where(one, u, 0.0))
        # Measured from the nearer bound, so that a bound of 1e30 costs no precision near the other.
        ratio = xp.exp(xp.where(both, xp.where(u > 0, -u, u), 0.0))
        gap = (high - low) * ratio / (1 + ratio)
        between = xp.where(u > 0, high - gap, low + gap)
        return xp.where(both, between, xp.where(below, low + distance, xp.where(above, high - distance, u)))

    def unconstrain(self, x: Any, xp: ModuleType = jnp) -> Any:
        below, above, _, _ = self._finite(xp)
        from_lower, from_upper = self._gaps(x, xp)
        logit = xp.log(from_lower) - xp.log(from_upper)
        return xp.where(below, logit, xp.where(above, -logit, x))

    def slope(self, x: Any, xp: ModuleType = jnp) -> Any:
        """dx/du at `x`; zero on a bound."""
        below, above, low, high = self._finite(xp)
        from_lower, from_upper = self._gaps(x, xp)
        width = xp.where(below & above & (high > low), high - low, 1.0)
        return xp.where(above & ~below, -from_upper, from_lower * from_upper / width)

    def bend(self, x: Any, xp: ModuleType = jnp) -> Any:
        """d2x/du2 at `x`."""
        below, above, low, high = self._finite(xp)
        width = xp.where(high > low, high - low, 1.0)
        return self.slope(x, xp) * xp.where(
            below & above, (high + low - 2 * x) / width, 1.0 * (below ^ above)
        )

    def bounded(self, xp: ModuleType = jnp) -> Any:
        return xp.isfinite(self.lower) | xp.isfinite(self.upper)

    def _finite(self, xp: ModuleType) -> tuple[Any, Any, Any, Any]:
        below, above = xp.isfinite(self.lower), xp.isfinite(self.upper)
        return below, above, xp.where(below, self.lower, 0.0), xp.where(above, self.upper, 0.0)

    def _gaps(self, x: Any, xp: ModuleType) -> tuple[Any, Any]:
        below, above, low, high = self._finite(xp)
        return xp.where(below, x - low, 1.0), xp.where(above, high - x, 1.0)
