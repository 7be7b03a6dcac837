"""The age-structured population behind every forecast, reference point and operating model.

Numbers are by (*groups, age), where groups may be sexes or areas. Every method takes NumPy's arrays or JAX's,
and any further axes in front, such as draws. Each likelihood keeps its own recursion, which must match the
program that it came from; tests replay each one's past through this.
"""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ..core.arrays import Array, Flag, Numeric
from ..fisheries.baranov import age_one_year, array_namespace, survivorship
from .catch_equations import Axes, Baranov, Deaths, Fleets, Pope, exp
from .population import Population, Shocks, Year, scaled
from .recruitment import Recruitment


class Biology(NamedTuple):
    """One year's natural mortality and fecundity at age."""

    M: Numeric
    fecundity: Array  # The spawning biomass, or the eggs, of each fish that is alive at spawning.
    F_before: Numeric | None = None  # The shares of F and of M that come before spawning, if any do.
    M_before: Numeric | None = None

    def spawning(self, numbers: Array, F: Array) -> Array:
        """Return each age's part of the spawning biomass."""
        per_fish = self.fecundity if self.M_before is None else self.fecundity * exp(-self.M_before * self.M)
        return numbers * (per_fish if self.F_before is None else per_fish * exp(-self.F_before * F))

    def changed(self, shocks: Shocks) -> "Biology":
        return self._replace(M=scaled(self.M, shocks.M), fecundity=scaled(self.fecundity, shocks.growth))


class SurveyGear(eqx.Module):
    """What a survey sees of the stock."""

    per_fish: Array  # What each fish that is present adds to the index: q, selectivity and any weight.
    time: Numeric | None  # The share of the year that has passed, or None for the year's mean.
    is_biomass: Flag | bool = True  # If so, it follows a change in growth.

    def changed(self, shocks: Shocks) -> "SurveyGear":
        if shocks.growth is None:
            return self
        return replace(self, per_fish=self.per_fish * (1 + self.is_biomass * (shocks.growth - 1)))


class State(NamedTuple):
    """The stock at the start of a year."""

    numbers: Array
    # If recruits take two years or more to arrive: the spawning biomass of the years between, oldest first.
    past_spawners: Array | None = None


class AgeDetail(NamedTuple):
    """The `detail` of a `Year`."""

    numbers: Array
    deaths: Deaths
    killed: Array  # By fishing, in numbers at age. Those of any held fleets are left out.
    landings: Array


class AgeStructured(Population):
    """A stock by age, in one year. Mark a part with `by_year` if it changes from one year to the next."""

    biology: Biology
    fleets: Fleets
    recruitment: Recruitment
    equation: Baranov | Pope
    gears: tuple[SurveyGear, ...] = ()
    next_biology: Biology | None = None  # For recruits with no lag, if next year's biology differs.
    group_axes: int = eqx.field(default=0, static=True)
    plus_group: bool = eqx.field(default=True, static=True)

    @property
    def axes(self) -> Axes:
        return Axes(self.group_axes + 1)

    def step(self, state: State, pressure: Numeric, shocks: Shocks) -> tuple[State, Year]:
        now = self._changed(shocks)
        year = now._year(state.numbers, pressure, now.deaths(pressure))
        older = age_one_year(now.survivors(year), 0.0, self.plus_group)
        older = scaled(older, shocks.survival)

        parents, past_spawners = year.biomass, state.past_spawners
        if self.recruitment.lag == 0:
            spawning = (now.next_biology or now.biology).spawning(older, year.detail.deaths.all_F)
            parents = self.axes.total(spawning)
        elif past_spawners is not None:
            xp = array_namespace(parents, past_spawners)
            queue = xp.concatenate([past_spawners, parents[..., None]], axis=-1)
            parents, past_spawners = queue[..., 0], queue[..., 1:]
        recruits = scaled(scaled(self.recruitment.curve.recruits(parents), shocks.recruitment), shocks.regime)
        return State(with_first_age(older, self._by_group(recruits)), past_spawners), year

    def survivors(self, year: Year) -> Array:
        return year.detail.numbers * year.detail.deaths.survival()

    def pressure_for(self, state: State, catch: Numeric, shocks: Shocks) -> Array:
        now = self._changed(shocks)
        return self.equation.pressure_for(now.fleets, now.biology.M, state.numbers, catch, self.axes)

    def equilibrium(self, pressure: Numeric) -> Year:
        one = self.per_recruit(pressure)
        recruits = self.recruitment.curve.equilibrium(one.biomass)
        numbers, deaths, killed, landings = one.detail
        spread = self.axes.spread(recruits)
        return Year(
            biomass=recruits * one.biomass,
            catch=recruits * one.catch,
            pressure=one.pressure,
            recruits=scaled(one.recruits, recruits),
            indices=tuple(recruits * index for index in one.indices),
            detail=AgeDetail(spread * numbers, deaths, spread * killed, recruits * landings),
        )

    def per_recruit(self, pressure: Numeric) -> Year:
        """Return the equilibrium of a stock that has one recruit every year."""
        deaths, shares = self.deaths(pressure), self.recruitment.shares
        numbers = survivorship(deaths.Z, self.plus_group)
        if shares is not None:
            numbers = numbers * Axes(1).spread(shares)
        return self._year(numbers, pressure, deaths)

    def fished(self, numbers: Array, pressure: Numeric) -> Year:
        """Return what happens to these numbers in a year, without going on to the next."""
        return self._year(numbers, pressure, self.deaths(pressure))

    def spawners(self, numbers: Array, pressure: Numeric) -> Array:
        return self.axes.total(self.biology.spawning(numbers, self.deaths(pressure).all_F))

    def deaths(self, pressure: Numeric) -> Deaths:
        return self.equation.deaths(self.fleets, self.biology.M, self.axes.spread(pressure))

    def without_held_fleets(self) -> "AgeStructured":
        return replace(self, fleets=self.fleets._replace(held=None))

    def _year(self, numbers: Array, pressure: Numeric, deaths: Deaths) -> Year:
        fleets, total = self.fleets, self.axes.total
        exposed = numbers * deaths.exposed()
        killed = exposed * deaths.F
        held_catch: Numeric = 0.0
        held_pressure: Numeric = 0.0
        if fleets.held is not None:
            held_catch, held_pressure = total(exposed * fleets.held.mass), fleets.held.pressure
        catch = total(killed * fleets.catch_weight) + held_catch
        landings = catch
        if fleets.landed_weight is not None:
            landings = total(killed * fleets.landed_weight) + held_catch
        return Year(
            biomass=total(self.biology.spawning(numbers, deaths.all_F)),
            catch=catch,
            pressure=array_namespace(pressure, held_pressure).add(pressure, held_pressure),
            recruits=total(numbers[..., :1]),
            indices=tuple(total(numbers * deaths.alive_at(gear.time) * gear.per_fish) for gear in self.gears),
            detail=AgeDetail(numbers, deaths, killed, landings),
        )

    def _by_group(self, recruits: Array) -> Array:
        return scaled(Axes(self.group_axes).spread(recruits), self.recruitment.shares)

    def _changed(self, shocks: Shocks) -> "AgeStructured":
        """Apply any change in M. A change in growth multiplies every weight at age."""
        if shocks.M is None and shocks.growth is None:
            return self
        fleets, held, growth = self.fleets, self.fleets.held, shocks.growth
        return replace(
            self,
            biology=self.biology.changed(shocks),
            next_biology=self.next_biology and self.next_biology.changed(shocks),
            fleets=fleets._replace(
                catch_weight=scaled(fleets.catch_weight, growth),
                landed_weight=scaled(fleets.landed_weight, growth),
                held=held and held._replace(mass=scaled(held.mass, growth)),
            ),
            gears=tuple(gear.changed(shocks) for gear in self.gears),
        )


def with_first_age(numbers: Array, recruits: Numeric) -> Array:
    xp = array_namespace(numbers, recruits)
    if xp is np and np.shape(recruits) == numbers.shape[:-1]:  # This is several times as fast.
        numbers = np.array(numbers)
        numbers[..., 0] = recruits
        return numbers
    return xp.where(xp.arange(numbers.shape[-1]) == 0, Axes(1).spread(recruits), numbers)


def with_recruits_scaled(numbers: Array, multiplier: Numeric) -> Array:
    """Give the first age of a stock, which has its expected recruits, one of their deviations."""
    return with_first_age(numbers, numbers[..., 0] * multiplier)
