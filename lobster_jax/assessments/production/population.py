"""The production model's biomass through time, and what each index sees of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...core.arrays import Array, Values, Vector
from ...fisheries.limits import smooth_floor
from ...fisheries.production import surplus_production
from .data import Data

FLOOR = 0.01  # Of the mean catch.


class Trajectory(NamedTuple):
    biomass: jax.Array  # At the start of each year.
    following: jax.Array  # After the last year.
    crash: jax.Array  # Each year's penalty for needing the floor.

    @property
    def whole(self) -> jax.Array:
        return jnp.append(self.biomass, self.following)


class _Year(NamedTuple):
    biomass: jax.Array
    unfloored: jax.Array  # Next year's.


def first_biomass(p: Values) -> jax.Array:
    if "initial_depletion" in p:
        return p["initial_depletion"] * p["K"]
    return p.get("Binit", p["K"])


def after_fishing(p: Values, biomass: Array, catch: Array) -> jax.Array:
    """B + P(B) - C, which may be below zero."""
    return biomass + surplus_production(biomass, p["r"], p["K"], p["p"]) - catch


def trajectory(p: Values, catch: Vector) -> Trajectory:
    """With no process error."""
    floor = FLOOR * jnp.mean(catch)

    def step(biomass: jax.Array, catch: jax.Array) -> tuple[jax.Array, _Year]:
        unfloored = after_fishing(p, biomass, catch)
        return smooth_floor(unfloored, floor)[0], _Year(biomass, unfloored)

    last, years = jax.lax.scan(step, first_biomass(p), jnp.asarray(catch))
    return Trajectory(years.biomass, last, smooth_floor(years.unfloored, floor)[1])


def log_predicted_indices(p: Values, data: Data, path: Trajectory) -> list[jax.Array]:
    """For each index. Those taken at the start of the year share one logarithm of the biomass."""
    return [
        p["ln_q"][place] + jnp.log(data.biomass_scale * biomass_seen(data, name, path))
        for place, name in enumerate(data.indices)
    ]


def biomass_seen(data: Data, name: str, path: Trajectory) -> jax.Array:
    """In each of the index years. Within a year, biomass moves in a straight line."""
    biomass = path.biomass
    if name in data.timing:
        biomass += data.timing[name] * jnp.diff(path.whole)
    return jnp.append(biomass, path.following) if len(data.index_years) > len(data.years) else biomass


def index_sd(p: Values, data: Data, name: str) -> Array:
    sigma = p["sigma"][list(data.indices).index(name)]
    if name not in data.errors:
        return sigma
    variance = sigma**2 + data.errors[name] ** 2
    # With no extra SD, a year that was not observed may have no variance, which would make the gradient NaN.
    is_void = jnp.isnan(data.indices[name]) & (variance == 0)
    return jnp.sqrt(jnp.where(is_void, jnp.max(data.errors[name]) ** 2, variance))
