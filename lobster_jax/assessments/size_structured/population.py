"""Numbers by group and size class through one step, and through a year of the future.

The likelihood, the reference points and the operating model all take the same step.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, Count, Numeric
from ...stocks.catch_equations import repeat_until_settled
from ...stocks.population import Population, Shocks, Year, scaled

MAX_F = 10.0  # In one step. A catch that would need more is not all taken.
SMALL_Z = 1e-3  # Below this, a series replaces a ratio that is 0/0 in a step with no deaths.
EQUILIBRIUM_ROUNDS = 30


class Biology(NamedTuple):
    growth: Array  # By duration, group, class before and class after.
    maturing: Array | None  # By duration, group and class: the share that matures.
    matures_into: Array


class Season(NamedTuple):
    """The conditions of one step.

    Arrays end in groups and classes, and those of fishing begin with fleets.
    """

    M: Array  # Its share of the year's.
    duration: Count
    recruits: Array
    weight: Array
    vulnerable: Array
    kept: Array  # The share of those caught.
    discard_mortality: Array
    F: Array  # Of the fleets whose F is not solved from a catch.
    catch: Array  # Of the fleets whose F is,
    counted: Array  # and what each animal that they catch adds to it, times its vulnerability.

    def lethal(self) -> Array:
        return self.vulnerable * (self.kept + (1 - self.kept) * self.discard_mortality)


class Fished(NamedTuple):
    """One step, or with a further first axis several. `numbers` are those at its start."""

    numbers: jax.Array
    F: jax.Array
    Z: jax.Array

    def exposed(self) -> jax.Array:
        """Return the mean numbers through the step."""
        return self.numbers * mean_survival(self.Z)

    def removed(self, per_animal: Array) -> jax.Array:
        """Return each fleet's catch, where each animal that it meets counts for so much."""
        return self.F * jnp.sum(per_animal * self.exposed()[..., None, :, :], (-2, -1))


def mean_survival(Z: jax.Array) -> jax.Array:
    return jnp.where(
        Z < SMALL_Z, 1 - Z / 2 * (1 - Z / 3 * (1 - Z / 4)), (1 - jnp.exp(-Z)) / jnp.maximum(Z, SMALL_Z)
    )


def advance(
    biology: Biology, solved: tuple[int, ...], numbers: jax.Array, season: Season
) -> tuple[jax.Array, Fished]:
    """Take one step: deaths, growth, maturing and recruits. The fleets in `solved` take their catches."""
    lethal, F = season.lethal(), jnp.asarray(season.F)
    Z = jnp.sum(F[:, None, None] * lethal, 0) + season.M
    if solved:
        own = jnp.stack([lethal[fleet] for fleet in solved])
        solution = _F_for_catches(_CatchEquation(Z, own, numbers * season.counted, jnp.asarray(season.catch)))
        Z += jnp.sum(solution[:, None, None] * own, 0)
        F += jnp.sum(solution[:, None] * np.eye(len(F))[list(solved)], 0)
    return _grown(biology, numbers * jnp.exp(-Z), season.duration) + season.recruits, Fished(numbers, F, Z)


def through(
    biology: Biology, solved: tuple[int, ...], numbers: Array, seasons: Season
) -> tuple[jax.Array, Fished]:
    """Take several steps. Return the numbers after the last, and what happened in each."""
    return jax.lax.scan(partial(advance, biology, solved), jnp.asarray(numbers), seasons)


def _grown(biology: Biology, numbers: jax.Array, duration: Count) -> jax.Array:
    """A sum over the few durations has a quicker derivative than a choice of one matrix."""
    is_now = (np.arange(len(biology.growth)) == duration)[:, None, None]
    numbers = jnp.sum((is_now * numbers[..., None, :, :])[..., None] * biology.growth, (-4, -2))
    return _matured(biology, numbers, duration)


def _matured(biology: Biology, numbers: jax.Array, duration: Count) -> jax.Array:
    if biology.maturing is None:
        return numbers
    maturing = numbers * jnp.asarray(biology.maturing)[duration]
    return numbers - maturing + jnp.sum(maturing[..., None, :] * biology.matures_into[:, :, None], -3)


def steady_numbers(biology: Biology, seasons: Season, Z: Array) -> jax.Array:
    """Return the numbers that a year of these steps, with these total mortalities, leaves unchanged.

    A year is linear in the numbers. So one animal of each group and class is followed through it, and in a
    last row the recruits.
    """
    (groups, classes), first = seasons.recruits.shape[1:], seasons.duration[0]
    size = groups * classes
    grown = jnp.exp(-Z[0])[..., None] * jnp.asarray(biology.growth)[first]
    rows = (grown[:, :, None] * np.eye(groups)[:, None, :, None]).reshape(size, groups, classes)
    rows = jnp.concatenate([_matured(biology, rows, first), seasons.recruits[:1]])

    def one_step(rows: jax.Array, step: tuple[Array, Count, Array]) -> tuple[jax.Array, None]:
        Z, duration, recruits = step
        is_last = np.arange(size + 1)[:, None, None] == size
        return _grown(biology, rows * jnp.exp(-Z), duration) + is_last * recruits, None

    if len(Z) > 1:
        rows = jax.lax.scan(one_step, rows, (Z[1:], seasons.duration[1:], seasons.recruits[1:]))[0]
    rows = rows.reshape(size + 1, size)
    return jnp.linalg.solve(jnp.eye(size) - rows[:-1].T, rows[-1]).reshape(groups, classes)


class _CatchEquation(NamedTuple):
    """Several fleets' catches in one step, as a function of their F."""

    other_Z: jax.Array
    lethal: jax.Array
    available: jax.Array
    catch: jax.Array

    def excess(self, F: jax.Array) -> jax.Array:
        Z = self.other_Z + jnp.sum(F[:, None, None] * self.lethal, 0)
        return F * jnp.sum(self.available * mean_survival(Z), (1, 2)) - self.catch

    def correction(self, F: jax.Array, excess: jax.Array, is_capped: jax.Array) -> jax.Array:
        """Return the change in F that removes this excess of catch, to first order."""
        Z = self.other_Z + jnp.sum(F[:, None, None] * self.lethal, 0)
        exposed, slope = jax.jvp(mean_survival, (Z,), (jnp.ones_like(Z),))
        jacobian = F[:, None] * jnp.sum((self.available * slope)[:, None] * self.lethal, (2, 3))
        jacobian += jnp.diag(jnp.sum(self.available * exposed, (1, 2)) + 1e-30)
        jacobian = jnp.where(is_capped[:, None], np.eye(len(F)), jacobian)
        return -_inverse(jacobian) @ jnp.where(is_capped, 0.0, excess)


def _inverse(matrix: jax.Array) -> jax.Array:
    """By elimination, since a call to LAPACK would cost more than the whole step. No pivoting is needed."""
    size = len(matrix)
    both = jnp.hstack([matrix, np.eye(size)])
    for place, is_pivot in enumerate(np.eye(size, dtype=bool)):
        pivot = both[place] / both[place, place]
        both = jnp.where(is_pivot[:, None], pivot, both - both[:, place, None] * pivot)
    return both[:, size:]


@jax.custom_jvp
def _F_for_catches(equation: _CatchEquation) -> jax.Array:
    """Solve by Newton's method. The derivatives come from the implicit function theorem."""

    def improve(F: Array) -> jax.Array:
        F = jnp.asarray(F)
        excess = equation.excess(F)
        return jnp.clip(F + equation.correction(F, excess, (F >= MAX_F) & (excess < 0)), 0.0, MAX_F)

    return jnp.asarray(repeat_until_settled(improve, jnp.zeros_like(equation.catch)))


@_F_for_catches.defjvp
def _change_in_F(
    primals: tuple[_CatchEquation], tangents: tuple[_CatchEquation]
) -> tuple[jax.Array, jax.Array]:
    F = _F_for_catches(*primals)
    _, excess = jax.jvp(lambda equation: equation.excess(F), primals, tangents)
    return F, primals[0].correction(F, excess, F >= MAX_F)


class SizeDetail(NamedTuple):
    """The `detail` of a `Year`. The first two are by season."""

    seasons: Season
    fished: Fished
    spawning_biomass: jax.Array
    vulnerable_biomass: jax.Array


class SizeStructured(Population):
    """A year like the last one of the data. Its state is the numbers by group and class.

    A pressure is the sum of the directed fleets' F over the seasons, and a catch is the weight they keep.
    The other fleets keep the F, or for those that are `held` the catch, which `seasons` gives them.
    """

    biology: Biology
    seasons: Season
    F_shares: Array  # By season and fleet: of the directed F,
    catch_shares: Array  # and of the directed catch.
    spawning: Array  # What each animal adds to the spawning biomass,
    yardstick: Array  # and to the vulnerable biomass, whatever the legal size may become.
    directed: tuple[int, ...] = eqx.field(static=True)
    held: tuple[int, ...] = eqx.field(static=True)
    spawning_season: int = eqx.field(static=True)
    # Lobsters are judged by their vulnerable biomass and harvest rate, and crabs by spawning biomass and F.
    is_judged_by_spawners: bool = eqx.field(static=True)
    changed_growth: Array | None = None  # The matrices of a year whose `Shocks.growth` is not 1.

    def step(self, state: Array, pressure: Numeric, shocks: Shocks) -> tuple[jax.Array, Year]:
        seasons = self._changed(shocks)
        return self._year(state, seasons._replace(F=seasons.F + pressure * self.F_shares), self.held, shocks)

    def take(self, state: Array, catch: Numeric, shocks: Shocks) -> tuple[jax.Array, Year]:
        """The catch is split between the directed fleets and the seasons as it last was."""
        seasons, directed = self._changed(shocks), np.array(self.directed)
        seasons = seasons._replace(
            catch=jnp.hstack([seasons.catch, catch * self.catch_shares[:, directed]]),
            counted=jnp.hstack([seasons.counted, landed_weight(seasons)[:, directed]]),
        )
        return self._year(state, seasons, (*self.held, *self.directed), shocks)

    def pressure_for(self, state: Array, catch: Numeric, shocks: Shocks) -> Array:
        return self.take(state, catch, shocks)[1].detail.fished.F[:, np.array(self.directed)].sum()

    def equilibrium(self, pressure: Numeric) -> Year:
        """A held catch needs an F that depends on the numbers, so the two are then found in turn."""

        def improved(_: Count | int, Z: jax.Array) -> jax.Array:
            return self.step(steady_numbers(self.biology, self.seasons, Z), pressure, Shocks())[
                1
            ].detail.fished.Z

        F = self.seasons.F + pressure * self.F_shares
        Z = self.seasons.M + jnp.sum(F[..., None, None] * self.seasons.lethal(), 1)
        Z = jax.lax.fori_loop(0, EQUILIBRIUM_ROUNDS, improved, Z) if self.held else Z
        return self.step(steady_numbers(self.biology, self.seasons, Z), pressure, Shocks())[1]

    def _changed(self, shocks: Shocks) -> Season:
        recruits = scaled(scaled(self.seasons.recruits, shocks.recruitment), shocks.regime)
        return self.seasons._replace(M=scaled(self.seasons.M, shocks.M), recruits=recruits)

    def _year(
        self, numbers: Array, seasons: Season, solved: tuple[int, ...], shocks: Shocks
    ) -> tuple[jax.Array, Year]:
        biology = self.biology
        if shocks.growth is not None:
            assert self.changed_growth is not None
            biology = biology._replace(
                growth=jnp.where(shocks.growth == 1, biology.growth, self.changed_growth)
            )
        following, fished = through(biology, solved, numbers, seasons)
        is_directed = np.isin(np.arange(seasons.F.shape[1]), self.directed)
        catch, F = (
            jnp.sum(fished.removed(landed_weight(seasons)) * is_directed),
            jnp.sum(fished.F * is_directed),
        )
        spawners = jnp.sum(fished.numbers[self.spawning_season] * self.spawning)
        vulnerable = jnp.sum(numbers * self.yardstick)
        biomass, pressure = (spawners, F) if self.is_judged_by_spawners else (vulnerable, catch / vulnerable)
        detail = SizeDetail(seasons, fished, spawners, vulnerable)
        return following, Year(biomass, catch, pressure, jnp.sum(seasons.recruits), (), detail)


def landed_weight(seasons: Season) -> Array:
    """By step, fleet, group and class: the weight that is kept, for each animal and unit of F."""
    return seasons.vulnerable * seasons.kept * seasons.weight[:, None]


def landed_numbers(seasons: Season, fished: Fished) -> jax.Array:
    """By step, fleet and class: the animals that are kept."""
    return fished.F[..., None] * jnp.sum(seasons.vulnerable * seasons.kept * fished.exposed()[:, None], 2)
