"""Reference points with the last year's biology: MSLM's MSY for lobsters, and GMACS's OFL for crabs."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, Numeric, PyTree, Values
from ...core.roots import find_increasing_root
from ...stocks.population import Shocks
from .data import ReferenceSettings, Stock
from .history import History
from .population import MAX_F, SizeStructured, landed_weight

PROJECTED_YEARS = 50
SPACING = 0.01  # In the logarithm of F, between the three projections that locate MSY.
MAX_SEARCH_STEPS, LONGEST_STEP = 40, 0.7


def last_population(
    values: Values, history: History, stock: Stock, level: Array | None = None
) -> SizeStructured:
    """The last year's biology and curves, with the other fleets of the reference points.

    The recruits of each key are at this `level`, or else at that of the reference points.
    """
    dynamics, reference, exact = stock.dynamics, stock.reference, stock.exact
    last, is_lobster, fished = dynamics.last_steps, reference.kind == "msy", history.fished
    seasons, fleets = (
        jax.tree.map(lambda by_step: by_step[last], history.seasons),
        np.arange(len(dynamics.fleets)),
    )
    held = [
        place for place, fleet in enumerate(exact.fleets) if is_lobster and fleet not in reference.directed
    ]
    held_fleets = tuple(exact.fleets[place] for place in held)
    is_directed = np.isin(fleets, reference.directed)

    if level is None:
        past = history.recruits[: len(dynamics.years)]
        level = jnp.exp(values["log_R"]) if is_lobster else reference.years @ past
    recruits = dynamics.gets_recruits @ (level[:, None] * history.recruit_sizes)
    seasons = seasons._replace(
        recruits=dynamics.steps.recruit_share[last, None, None] * recruits,
        F=reference.recent @ fished.F * ~(is_directed | np.isin(fleets, held_fleets)),
        catch=seasons.catch[:, np.array(held, int)],
        counted=seasons.counted[:, np.array(held, int)],
    )

    def shares(by_step: jax.Array) -> jax.Array:
        own = reference.last_fished @ by_step * is_directed
        return own / own.sum()

    return SizeStructured(
        biology=history.biology,
        seasons=seasons,
        F_shares=shares(fished.F),
        catch_shares=shares(fished.removed(landed_weight(history.seasons))),
        spawning=(dynamics.weight * dynamics.mature)[-2],
        yardstick=jnp.sum(landed_weight(seasons)[0] * is_directed[:, None, None], 0),
        directed=reference.directed,
        held=held_fleets,
        spawning_season=dynamics.spawning_season,
        is_judged_by_spawners=not is_lobster,
    )


def lobster_points(population: SizeStructured, numbers: jax.Array, last_F: jax.Array) -> dict[str, jax.Array]:
    """MSY is the greatest directed catch in the last of 50 years at a constant F, with no deviations.

    A parabola through three projections gives the peak. The search for their place is not differentiated.
    """
    highest = jnp.log(MAX_F / population.F_shares.max())
    ln_F = _near_the_peak(population, numbers, jnp.log(last_F), highest)
    near = _projected_around(ln_F, population, numbers)
    step = jnp.where(ln_F < highest, _step_to_peak(near[0]), 0.0)
    msy, bmsy = near @ jnp.stack([1.0, step, step**2 / 2])
    F = jnp.exp(ln_F + step)
    return {"MSY": msy, "Bmsy": bmsy, "Umsy": msy / bmsy, "Fmsy": F, "F_multiplier": F / last_F}


def _projected_around(ln_F: jax.Array, population: SizeStructured, numbers: jax.Array) -> jax.Array:
    """Return the last year's catch and biomass, each with its first two derivatives in ln F."""

    def projected(F: jax.Array) -> jax.Array:
        def one_year(numbers: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            following, year = population.step(numbers, F, Shocks())
            return following, jnp.stack([year.catch, year.biomass])

        return jax.lax.scan(one_year, numbers, length=PROJECTED_YEARS)[1][-1]

    below, middle, above = jax.lax.map(projected, jnp.exp(ln_F + np.array([-SPACING, 0.0, SPACING])))
    return jnp.stack([middle, (above - below) / (2 * SPACING), (above - 2 * middle + below) / SPACING**2], 1)


def _step_to_peak(catch: jax.Array) -> jax.Array:
    _, slope, bend = catch
    return jnp.clip(jnp.where(bend < 0, -slope / bend, jnp.sign(slope)), -LONGEST_STEP, LONGEST_STEP)


@jax.custom_jvp
def _near_the_peak(
    population: SizeStructured, numbers: jax.Array, start: jax.Array, highest: jax.Array
) -> jax.Array:
    """Search by Newton's method for the ln F of the greatest catch. It is NaN if the search does not end."""

    def search(state: tuple[jax.Array, jax.Array, int]) -> tuple[jax.Array, jax.Array, int]:
        ln_F, _, steps = state
        step = _step_to_peak(_projected_around(ln_F, population, numbers)[0])
        following = jnp.minimum(ln_F + step, highest)
        return following, abs(following - ln_F), steps + 1

    ln_F, last_step, _ = jax.lax.while_loop(
        lambda state: (state[1] > SPACING) & (state[2] < MAX_SEARCH_STEPS), search, (start, jnp.ones(()), 0)
    )
    return jnp.where(last_step > SPACING, jnp.nan, ln_F)


@_near_the_peak.defjvp
def _held_in_place(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> tuple[jax.Array, jax.Array]:
    return _near_the_peak(*primals), jnp.zeros(())


def crab_points(
    population: SizeStructured,
    numbers: jax.Array,
    spawners: jax.Array,
    M: jax.Array,
    given: ReferenceSettings,
) -> dict[str, Array]:
    """The overfishing level (OFL) is the weight that all fleets kill next year, under the control rule."""
    seasons = population.seasons
    if given.discard_mortality is not None:
        is_directed = np.isin(np.arange(seasons.F.shape[1]), given.directed)[:, None, None]
        seasons = seasons._replace(
            discard_mortality=jnp.where(is_directed, given.discard_mortality, seasons.discard_mortality)
        )
        population = replace(population, seasons=seasons)
    unfished = replace(population, seasons=seasons._replace(F=0 * seasons.F)).equilibrium(0.0).biomass
    if given.kind == "mean_biomass":
        bmsy, fmsy = given.years @ spawners, given.target * M
    else:
        bmsy = given.target * unfished
        fmsy = jnp.exp(find_increasing_root(_depleted_beyond, -1.0, (population, bmsy)))
    F = find_increasing_root(_beyond_the_rule, fmsy / 2, (population, numbers, bmsy, fmsy, given.alpha))
    is_closed = population.step(numbers, 0.0, Shocks())[1].biomass < given.beta * bmsy
    F = jnp.where(is_closed, 0.0, jnp.maximum(F, 0.0))

    year = population.step(numbers, F, Shocks())[1]
    fished = year.detail.fished
    if given.ofl_as_in_gmacs:
        fished = fished._replace(Z=seasons.M + jnp.sum(fished.F[..., None, None] * seasons.vulnerable, 1))
    return {
        "OFL": fished.removed(seasons.lethal() * seasons.weight[:, None]).sum(),
        "F_OFL": F,
        "Bmsy": bmsy,
        "Fmsy": fmsy,
        "B_over_Bmsy": year.biomass / bmsy,
        "unfished_biomass": unfished,
    }


def _depleted_beyond(ln_F: jax.Array, given: tuple[SizeStructured, Numeric]) -> jax.Array:
    population, biomass = given
    return jnp.log(biomass / population.equilibrium(jnp.exp(ln_F)).biomass)


def _beyond_the_rule(F: jax.Array, given: tuple[SizeStructured, Array, Array, Array, Numeric]) -> jax.Array:
    population, numbers, bmsy, fmsy, alpha = given
    status = population.step(numbers, F, Shocks())[1].biomass / bmsy
    return F - fmsy * jnp.minimum((status - alpha) / (1 - alpha), 1.0)
