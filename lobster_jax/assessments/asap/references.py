"""The last year's fishing, and the reference points that follow from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...core.arrays import Array
from ...fisheries.baranov import Schedule
from ...fisheries.recruitment import equilibrium_recruitment
from ...fisheries.reference_points import SustainableYield, best_rate, pressure_at_share
from .data import Data
from .population import Curve, History, age_weights, mean_F, schedule_of

HIGHEST_FMSY = 3.0  # At the most selected age, as in ASAP.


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


def _maximum_sustainable_yield(schedule: Schedule, curve: Curve, peak: Array) -> SustainableYield:
    """`peak` is the F that is capped, at a pressure of one."""

    def equilibrium(apical: jax.Array, arguments: tuple[Schedule, Curve, Array]) -> SustainableYield:
        schedule, curve, peak = arguments
        pressure = apical / peak
        numbers = curve.R0 * schedule.per_recruit(pressure)
        ssb = schedule.spawners(numbers, pressure)
        level = jnp.asarray(equilibrium_recruitment(ssb / curve.S0, curve.h))
        return SustainableYield(level * schedule.catch(numbers, pressure), level * ssb, pressure)

    arguments = (schedule, curve, peak)
    apical = best_rate(
        lambda rate, given: equilibrium(rate, given).catch / given[1].S0, HIGHEST_FMSY, arguments
    )
    return equilibrium(apical, arguments)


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
        mass, capped, held = (
            directed.landed * data.all_catch_weight[-1],
            directed.landed / Fbar,
            bycatch.landed,
        )
    alone = schedule_of(data, selectivity, mass / dying)
    schedule = alone._replace(M=alone.M + held)

    def reported(pressure: jax.Array) -> jax.Array:
        if data.all_catch_weight is None:
            return pressure + bycatch_Fbar
        return _as_asap_reports(pressure * selectivity + held, data)

    sustainable = _maximum_sustainable_yield(schedule, history.curve, capped[jnp.argmax(capped)])
    spr_pressure = pressure_at_share(schedule, spr, alone if data.has_bycatch else None)
    at_spr = history.numbers[:, 0].mean() * schedule.per_recruit(spr_pressure)
    found: dict[str, Array] = {
        "MSY": sustainable.catch,
        "Bmsy": sustainable.biomass,
        "Fmsy": reported(sustainable.rate),
        "F_spr": reported(spr_pressure),
        "B_spr": schedule.spawners(at_spr, spr_pressure),
        "yield_spr": schedule.catch(at_spr, spr_pressure),
        "selectivity_at_age": selectivity,
        "yield_at_age": directed.mass / dying,
    }
    if data.has_bycatch:
        found |= {"bycatch_F": bycatch.dying, "bycatch_yield": bycatch.mass, "bycatch_Fbar": bycatch_Fbar}
    if data.all_catch_weight is not None:
        found["projected_Fmsy"] = sustainable.rate + bycatch_Fbar
        found["projected_F_spr"] = spr_pressure + bycatch_Fbar
    return found
