"""Pella-Tomlinson surplus production. The shape p is 1 for Schaefer and 0 for Fox."""

import jax
import jax.numpy as jnp

from ..core.arrays import Numeric

_NEAR_FOX = 1e-5  # Within this distance of 0, series replace the ratios that are 0/0 at p = 0.


def surplus_production(biomass: Numeric, r: Numeric, K: Numeric, p: Numeric) -> jax.Array:
    """Return a year's surplus production, (r/p) B (1 - (B/K)^p), or r B ln(K/B) at p = 0.

    It is in the units of `biomass`.
    """
    return growth_rate(jnp.log(biomass / K), r, p) * biomass


def growth_rate(ln_depletion: Numeric, r: Numeric, p: Numeric) -> jax.Array:
    """Surplus production for each unit of biomass, given ln(B/K)."""
    power = p * ln_depletion
    series = -r * ln_depletion * (1 + power / 2 + power**2 / 6)
    return jnp.where(_is_near_fox(p), series, (1 - jnp.exp(power)) * (r / jnp.where(_is_near_fox(p), 1.0, p)))


def msy_reference_points(r: Numeric, K: Numeric, p: Numeric) -> tuple[jax.Array, jax.Array]:
    """Return Bmsy = K (1+p)^(-1/p), and MSY = r Bmsy / (1+p)."""
    biomass = jnp.exp(-_log1p_over(p)) * K
    return biomass, biomass * r / (1 + p)


def equilibrium_biomass(harvest_rate: Numeric, r: Numeric, K: Numeric, p: Numeric) -> jax.Array:
    """Return the biomass whose production equals its catch, K (1 - p U / r)^(1/p), or 0 if there is none."""
    share, is_fox = harvest_rate / r, _is_near_fox(p)
    shaped = jnp.maximum(1 - p * share, 0.0) ** (1 / jnp.where(is_fox, 1.0, p))
    return jnp.where(is_fox, jnp.exp(-share - p * share**2 / 2), shaped) * K


def log_crash_biomass(r: Numeric, K: Numeric, p: Numeric) -> jax.Array:
    """Return the log of the biomass so far above K that one year's negative production ends the stock.

    That biomass is K (1 + p/r)^(1/p).
    """
    return jnp.log(K) + _log1p_over(p / r) / r


def _log1p_over(p: Numeric) -> jax.Array:
    safe = jnp.where(_is_near_fox(p), 1.0, p)
    return jnp.where(_is_near_fox(p), 1 - p / 2 + p**2 / 3, jnp.log1p(safe) / safe)


def _is_near_fox(p: Numeric) -> jax.Array:
    return jnp.abs(p) < _NEAR_FOX
