"""Stock-recruit curves. Steepness h is the share of unfished recruitment left at a fifth of K."""

from ..core.arrays import Numeric
from .baranov import Ages, array_namespace


def beverton_holt(depletion: Numeric, h: Numeric) -> Numeric:
    """Recruitment over unfished recruitment, at spawning biomass `depletion * K`."""
    return 4 * h * depletion / (1 - h + (5 * h - 1) * depletion)


def log_ricker(ln_spawners: Ages, ln_a: Ages, ln_b: Ages) -> Ages:
    """Return log recruitment under Ricker's curve, a S exp(-b S)."""
    return ln_a + ln_spawners - array_namespace(ln_spawners, ln_b).exp(ln_b + ln_spawners)


def log_beverton_holt(ln_spawners: Ages, ln_a: Ages, ln_b: Ages) -> Ages:
    """Return log recruitment under a S / (1 + b S), which is `beverton_holt` by its slope at the origin."""
    return ln_a + ln_spawners - array_namespace(ln_spawners, ln_b).logaddexp(0.0, ln_b + ln_spawners)


def log_hockey_stick(ln_spawners: Ages, ln_plateau: Ages, ln_breakpoint: Ages, rounding: float = 0.0) -> Ages:
    """Return log recruitment that is proportional to the spawners up to the breakpoint, and level above it.

    A polynomial replaces the corner where the log spawners are within `rounding` of the breakpoint. The
    curve then has three continuous derivatives, which the gradient of a Laplace approximation needs.
    """
    xp, above = array_namespace(ln_spawners, ln_breakpoint), ln_spawners - ln_breakpoint
    sharp = ln_plateau + xp.minimum(above, 0.0)
    if not rounding:
        return sharp
    u = xp.clip(above / rounding, -1.0, 1.0)
    bend = rounding * (16 * u - 5 - 15 * u**2 + 5 * u**4 - u**6) / 32
    return xp.where(abs(above) < rounding, ln_plateau + bend, sharp)
