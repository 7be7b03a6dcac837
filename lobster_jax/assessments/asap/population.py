"""ASAP's stock through the years, what its fleets and indices see, and its reference points."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, Values
from ...fisheries.baranov import age_one_year, caught, mean_survival, survivorship
from ...fisheries.recruitment import beverton_holt
from ...fisheries.selectivity import logistic
from ...stocks.age_structured import AgeStructured, Biology, SurveyGear
from ...stocks.catch_equations import Baranov, Fleets, HeldFishing
from ...stocks.recruitment import BevertonHolt, Recruitment
from ...stocks.reference_points import pressure_at_msy, pressure_at_spr
from .arrays import Block, Removals
from .data import Data

HIGHEST_FMSY = 3.0  # At the most selected age, as in ASAP.
HIGHEST_FBAR = 3.0  # A projected catch that would need more is not all taken.


class Curve(NamedTuple):
    """Beverton-Holt, by its unfished recruits and SSB and its steepness."""

    R0: Array
    S0: Array
    h: Array

    def recruits(self, ssb: Array) -> Array:
        return self.R0 * beverton_holt(ssb / self.S0, self.h)


class History(NamedTuple):
    """By year, and then by age; `selectivity` and `fleet_F` have the fleets before that."""

    curve: Curve
    selectivity: jax.Array
    fleet_F: jax.Array  # Before any are released.
    F: jax.Array  # Of all that die.
    Z: jax.Array
    numbers: jax.Array
    expected_recruits: jax.Array
    ssb: jax.Array

    def removed(self, fleet: int, part: Removals) -> jax.Array:
        return caught(self.numbers, self.fleet_F[fleet] * part.share, self.Z)


def selectivities(blocks: Sequence[Block], parameters: Array, ages: np.ndarray) -> jax.Array:
    """By block and age. The blocks of each form are worked out together, which leaves far less to compile."""
    curves, order, parameters = [], [], jnp.asarray(parameters)
    for form in dict.fromkeys(block.form for block in blocks):
        places = [place for place, block in enumerate(blocks) if block.form == form]
        own = parameters[np.array([range(blocks[place].first, blocks[place].stop) for place in places])]
        curves.append(own if form == "by-age" else _logistic_curves(own, ages))
        order += places
    return jnp.concatenate(curves)[np.argsort(order)]


def _logistic_curves(parameters: jax.Array, ages: np.ndarray) -> jax.Array:
    """Each row has two parameters; or for a double logistic, four."""
    middle, slope, *falling = jnp.split(parameters, parameters.shape[1], axis=1)
    curves = logistic(ages, middle, np.log(19) * slope)
    if falling:
        curves *= logistic(-ages, -falling[0], np.log(19) * falling[1])
    return curves / jnp.take_along_axis(curves, curves.argmax(1, keepdims=True), 1, mode="promise_in_bounds")


def _fleet_selectivity(p: Values, data: Data) -> jax.Array:
    """By fleet, year and age."""
    in_block = jnp.stack([fleet.block for fleet in data.fleets])
    return in_block @ selectivities(data.blocks, p["sel_params"], data.ages)


def reconstruct(p: Values, data: Data) -> History:
    selectivity = _fleet_selectivity(p, data)
    ln_F = jnp.cumsum(jnp.column_stack([p["log_Fmult_year1"], p["log_Fmult_devs"]]), 1)
    fleet_F = (jnp.exp(ln_F) * jnp.stack([fleet.is_open for fleet in data.fleets]))[..., None] * selectivity
    dying = [
        fleet.landings.share + (fleet.discards.share if fleet.discards else 0.0) for fleet in data.fleets
    ]
    F = jnp.sum(fleet_F * jnp.stack(dying), 0)
    Z = F + data.M
    spawning = data.fecundity * jnp.exp(-data.spawning_time * Z)

    per_recruit = survivorship(data.M[-1]) @ (data.fecundity[-1] * jnp.exp(-data.spawning_time * data.M[-1]))
    scale = jnp.exp(p["log_SR_scaler"])
    R0 = scale if data.scale_is_recruits else scale / per_recruit
    curve, multipliers = Curve(R0, R0 * per_recruit, p["SR_steepness"]), jnp.exp(p["log_recruit_devs"])

    if data.first_year == "unfished":
        older, first_expected = R0 * survivorship(data.M[0])[1:], R0
    else:
        older = data.elements["log_N_year1_devs"].start[1:] * jnp.exp(p["log_N_year1_devs"])
        first_expected = curve.recruits(older @ spawning[0, 1:])

    def year(numbers: jax.Array, inputs: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        survival, spawning, next_multiplier = inputs
        recruits = curve.recruits(jnp.sum(numbers * spawning)) * next_multiplier
        following = age_one_year(numbers * survival, jnp.asarray(recruits))
        return following, following

    first = jnp.append(first_expected * multipliers[0], older)
    later = jax.lax.scan(year, first, (jnp.exp(-Z[:-1]), spawning[:-1], multipliers[1:]))[1]
    numbers = jnp.vstack([first, later])
    ssb = jnp.sum(numbers * spawning, 1)
    return History(
        curve, selectivity, fleet_F, F, Z, numbers, jnp.append(first_expected, curve.recruits(ssb[:-1])), ssb
    )


def catchabilities(p: Values, data: Data) -> jax.Array:
    """By index, year and age: q times selectivity."""
    surveys, ln_q = data.surveys, jnp.asarray(p["log_q_year1"])[:, None]
    if "log_q_devs" in p:
        steps = jnp.stack([survey.steps for survey in surveys])
        before = (jnp.cumsum(steps[:, -1]) - steps[:, -1])[:, None]
        walked = jnp.append(0.0, jnp.cumsum(p["log_q_devs"]))
        ln_q = ln_q + walked[before + steps] - walked[before]

    # The indices' own curves come first, and then the fleets'.
    blocks = {
        place: block
        for place, block in enumerate(data.index_blocks)
        if block and surveys[place].fleet is None
    }
    curves = []
    if blocks:
        own = selectivities(list(blocks.values()), p["index_sel_params"], data.ages)
        curves.append(jnp.broadcast_to(own[:, None], (len(blocks), *data.M.shape)))
    if len(blocks) < len(surveys):
        rows = [
            list(blocks).index(i) if i in blocks else len(blocks) + (s.fleet or 0)
            for i, s in enumerate(surveys)
        ]
        curves = [jnp.concatenate([*curves, _fleet_selectivity(p, data)])[np.array(rows)]]
    return jnp.exp(ln_q)[..., None] * curves[0] * jnp.stack([survey.counted for survey in surveys])[:, None]


def seen_by_indices(p: Values, data: Data, history: History) -> jax.Array:
    """By index, year and age, in numbers."""
    times = jnp.stack([0.0 if survey.time is None else survey.time for survey in data.surveys])
    alive = jnp.exp(-times[:, None, None] * history.Z)
    if (is_all_year := np.array([survey.time is None for survey in data.surveys])).any():
        alive = jnp.where(is_all_year[:, None, None], mean_survival(history.Z), alive)
    return catchabilities(p, data) * history.numbers * alive


def age_weights(numbers: jax.Array, january_weight: Array, data: Data) -> jax.Array:
    """Those of the reported F."""
    if data.fbar_weighting == "plain":
        return jnp.ones(numbers.shape)
    return numbers * january_weight if data.fbar_weighting == "biomass" else numbers


def mean_F(F: jax.Array, weights: jax.Array, data: Data) -> jax.Array:
    first, last = data.fbar_ages
    return jnp.average(F[..., first - 1 : last], -1, weights[..., first - 1 : last])


def fbar(history: History, data: Data) -> jax.Array:
    return mean_F(history.F, age_weights(history.numbers, data.january_weight, data), data)


def population_of(
    data: Data,
    curve: Curve,
    fleets: Fleets,
    index_at_age: Array | None = None,
    row: int = -1,
) -> AgeStructured:
    """The shared population, with the biology of the year in `row`. `index_at_age` is by index and age."""
    gears = [
        SurveyGear(index_at_age[..., place, :] * survey.unit[row], survey.time, survey.in_mass)
        for place, survey in enumerate(data.surveys)
        if index_at_age is not None
    ]
    return AgeStructured(
        Biology(data.M[row], data.fecundity[row], data.spawning_time, data.spawning_time),
        fleets,
        Recruitment(BevertonHolt.by_steepness(*curve), lag=1),
        Baranov(HIGHEST_FBAR),
        tuple(gears),
    )


class _Removed(NamedTuple):
    """By some of the fleets in one year, at each age. `mass` is the landed F times each fleet's weights."""

    dying: jax.Array
    landed: jax.Array
    mass: jax.Array


def _removed(history: History, data: Data, row: Array | int, is_directed: bool) -> _Removed:
    dying = landed = mass = jnp.zeros(len(data.ages))
    for F, fleet in zip(history.fleet_F[:, row], data.fleets, strict=True):
        if fleet.is_directed == is_directed:
            kept = jnp.asarray(fleet.landings.share)[row]
            dying += F * (kept + (jnp.asarray(fleet.discards.share)[row] if fleet.discards else 0.0))
            landed += F * kept
            mass += F * (fleet.landings.share * fleet.landings.fish_weight)[-1] * fleet.counted
    return _Removed(dying, landed, mass)


def _pressure_at_msy(population: AgeStructured, peak: Array, S0: Array) -> jax.Array:
    """`peak` is the F that is capped, at a pressure of one."""
    fleets = population.fleets._replace(selectivity=population.fleets.selectivity / peak)
    return pressure_at_msy(replace(population, fleets=fleets), HIGHEST_FMSY, S0) / peak


def _as_asap_reports(F: jax.Array, data: Data) -> jax.Array:
    """The Fbar of a reference point. ASAP weights each age by one year's survival, and not by all before."""
    survival = jnp.exp(-F - data.M[-1])
    numbers = jnp.append(1.0, survival[:-1]).at[-1].divide(1 - survival[-1])
    return mean_F(F, age_weights(numbers, data.january_weight[-1], data), data)


def reference_points(history: History, data: Data, spr: float) -> dict[str, Array]:
    """With the last year's biology, and the directed fleets as in the last year in which any of them fished.

    The other fleets keep their last F. A pressure of one is an Fbar of one from the directed fleets.
    """
    is_open = jnp.stack([fleet.is_open for fleet in data.fleets if fleet.is_directed]).any(0)
    row = len(is_open) - 1 - jnp.argmax(is_open[::-1])
    directed, bycatch = _removed(history, data, row, True), _removed(history, data, -1, False)
    weights = age_weights(history.numbers, data.january_weight, data)[row]
    Fbar, bycatch_Fbar = (mean_F(part.dying, weights, data) for part in (directed, bycatch))
    selectivity, dying = directed.dying / Fbar, jnp.where(directed.dying > 0, directed.dying, 1.0)
    if data.all_catch_weight is None:
        mass, capped, held = directed.mass, selectivity, bycatch.dying
    else:
        mass = directed.landed * data.all_catch_weight[-1]
        capped = directed.landed / Fbar
        held = bycatch.landed
    # ASAP's yield is that of the directed fleets alone.
    fleets = Fleets(selectivity, mass / dying, held=HeldFishing(held, 0.0, 0.0) if data.has_bycatch else None)
    population = population_of(data, history.curve, fleets)

    def reported(pressure: jax.Array) -> jax.Array:
        if data.all_catch_weight is None:
            return pressure + bycatch_Fbar
        return _as_asap_reports(pressure * selectivity + held, data)

    msy_pressure = _pressure_at_msy(population, capped[jnp.argmax(capped)], history.curve.S0)
    sustainable, spr_pressure = population.equilibrium(msy_pressure), pressure_at_spr(population, spr)
    at_spr, recruits = population.per_recruit(spr_pressure), history.numbers[:, 0].mean()
    found: dict[str, Array] = {
        "MSY": sustainable.catch,
        "Bmsy": sustainable.biomass,
        "Fmsy": reported(msy_pressure),
        "F_spr": reported(spr_pressure),
        "B_spr": recruits * at_spr.biomass,
        "yield_spr": recruits * at_spr.catch,
        "selectivity_at_age": selectivity,
        "yield_at_age": directed.mass / dying,
    }
    if data.has_bycatch:
        found |= {"bycatch_F": bycatch.dying, "bycatch_yield": bycatch.mass, "bycatch_Fbar": bycatch_Fbar}
    if data.all_catch_weight is not None:
        found["projected_Fmsy"] = msy_pressure + bycatch_Fbar
        found["projected_F_spr"] = spr_pressure + bycatch_Fbar
    return found
