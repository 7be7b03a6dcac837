"""How fishing and natural mortality share a year: Baranov's catch equation, and Pope's."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import Array, Count, Numeric, magnitude
from ..fisheries.baranov import Condition, array_namespace
from ..fisheries.cohorts import SLACK
from ..fisheries.limits import smooth_ceiling

MAX_NEWTON_STEPS = 40
SETTLED = 1e-6  # After a relative step this small, the error is about its square.
LOWEST_M = 1e-7  # Stands for an M of 0. The catch equation is 0/0 where nothing dies.


def exp(values: Numeric) -> Array:
    return array_namespace(values).exp(values)


class HeldFishing(NamedTuple):
    """Fleets that keep their F whatever the pressure, as a bycatch does. Only Baranov's equation has them."""

    F: Array
    mass: Numeric  # Their F at age, times the weight that counts against the TAC.
    pressure: Numeric  # What they add to the reported pressure.


class Fleets(NamedTuple):
    """All the fleets together, at age. They keep their shares of the fishing."""

    selectivity: Array  # The rate at which fish are killed, at a pressure of one. Discards that die count.
    catch_weight: Array  # The mass that counts against a TAC, for each fish that is killed.
    landed_weight: Array | None = None  # Likewise the mass that is landed, if that differs.
    held: HeldFishing | None = None


class Axes(NamedTuple):
    """The last `classes` axes of an array are its groups and ages. Any before them are a batch of stocks."""

    classes: int

    def total(self, values: Array) -> Array:
        if self.classes == 1 and isinstance(values, np.ndarray):
            return values @ np.ones(values.shape[-1])  # NumPy's own sum is slow over a short axis.
        return values.sum(tuple(range(-self.classes, 0)))

    def spread(self, values: Numeric) -> Array:
        return array_namespace(values).asarray(values)[(..., *[None] * self.classes)]


class ContinuousDeaths(NamedTuple):
    """One year's rates at age under Baranov's equation. `all_F` includes the held fleets."""

    F: Array
    all_F: Array
    Z: Array
    surviving: Array  # The share that is alive at the end of the year.

    def survival(self) -> Array:
        return self.surviving

    def alive_at(self, time: Numeric | None) -> Array:
        """Return the share alive when this share of the year has passed, or for None the year's mean."""
        return self.exposed() if time is None else exp(-time * self.Z)

    def exposed(self) -> Array:
        """Return the share that is killed for each unit of `F`."""
        return (1 - self.surviving) / self.Z


class PulseDeaths(NamedTuple):
    """One year under Pope's equation. `F` is the share of the fish alive at mid-year that is caught."""

    F: Array
    M: Numeric

    @property
    def all_F(self) -> Array:
        return self.F

    @property
    def Z(self) -> Array:
        return self.M - array_namespace(self.F).log1p(-self.F)

    def survival(self) -> Array:
        return exp(-self.M) * (1 - self.F)

    def alive_at(self, time: Numeric | None) -> Array:
        time = 0.5 if time is None else time
        return exp(-self.M * time) * (1 - self.F * time)

    def exposed(self) -> Array:
        return exp(-self.M / 2)


Deaths = ContinuousDeaths | PulseDeaths


class Baranov(eqx.Module):
    """Fishing and natural mortality go on all year. No catch is given more than the `highest` pressure."""

    highest: Numeric = np.inf

    def deaths(self, fleets: Fleets, M: Numeric, pressure: Array) -> ContinuousDeaths:
        F = pressure * fleets.selectivity
        all_F = F if fleets.held is None else F + fleets.held.F
        Z = all_F + array_namespace(M).maximum(M, LOWEST_M)
        return ContinuousDeaths(F, all_F, Z, exp(-Z))

    def pressure_for(self, fleets: Fleets, M: Numeric, numbers: Array, catch: Numeric, axes: Axes) -> Array:
        """The catch is concave in the pressure, so Newton's method climbs to it from zero."""
        xp = array_namespace(numbers, catch, fleets.selectivity, M)
        available = numbers * fleets.selectivity * fleets.catch_weight

        def improve(pressure: Array) -> Array:
            deaths = self.deaths(fleets, M, axes.spread(pressure))
            survival, inverse = deaths.surviving, 1 / deaths.Z
            exposed = (1 - survival) * inverse
            mass = axes.spread(pressure) * available
            if fleets.held is not None:
                mass = mass + numbers * fleets.held.mass
            shortfall = catch - axes.total(mass * exposed)
            slope = axes.total(
                available * exposed + mass * fleets.selectivity * (survival - exposed) * inverse
            )
            step = shortfall / xp.maximum(slope, xp.finfo(slope.dtype).tiny ** 0.5)
            return xp.clip(pressure + step, 0.0, self.highest)

        return repeat_until_settled(improve, xp.zeros_like(axes.total(available) + catch))


def repeat_until_settled(improve: Callable[[Array], Array], start: Array) -> Array:
    """Repeat `improve` until nothing changes."""

    def is_moving(search: tuple[Array, Array, Count | int]) -> Condition:
        before, now, steps = search
        return (magnitude(now - before) > SETTLED * now).any() & (steps < MAX_NEWTON_STEPS)

    def advance(search: tuple[Array, Array, Count | int]) -> tuple[Array, Array, Count | int]:
        _, now, steps = search
        return now, improve(now), steps + 1

    search: tuple[Array, Array, Count | int] = (start - 1, start, 0)
    if isinstance(start, jax.Array):
        return jax.lax.while_loop(is_moving, advance, search)[1]
    while is_moving(search):
        search = advance(search)
    return search[1]


class Pope(eqx.Module):
    """The catch is one pulse at mid-year. A group's harvest rate is the pressure times its share.

    That rate is smoothly capped at `highest`, and then each age's at `highest_at_age`, if they are given.
    """

    shares: Numeric = 1.0
    highest: float | None = eqx.field(default=None, static=True)
    highest_at_age: float | None = eqx.field(default=None, static=True)

    def deaths(self, fleets: Fleets, M: Numeric, pressure: Array) -> PulseDeaths:
        def capped(rate: Array, ceiling: float | None) -> Array:
            return rate if ceiling is None else smooth_ceiling(jnp.asarray(rate), ceiling, SLACK)[0]

        rate = capped(pressure * self.shares, self.highest)
        return PulseDeaths(capped(rate * fleets.selectivity, self.highest_at_age), M)

    def pressure_for(self, fleets: Fleets, M: Numeric, numbers: Array, catch: Numeric, axes: Axes) -> Array:
        available = numbers * (self.shares * exp(-M / 2) * fleets.selectivity * fleets.catch_weight)
        return catch / axes.total(available)
