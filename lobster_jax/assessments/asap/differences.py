"""Cautions on a fit of an ASAP file: where it is not what ASAP gives, or where ASAP's way may mislead."""

import numpy as np

from ...cases.stored_answer import SERIES_TOLERANCE
from ...core.formatting import number
from ...engine.model.labels import listing
from ...engine.results.fit import Fit
from .data import Data
from .files.answer import Found
from .operating import REFERENCES, Reference, as_projected
from .parameters import ASAP_MIN_SCALE
from .population import schedule_of

NOTABLE = 0.02  # A share of a reference point.


def differences_from_asap(fit: Fit, data: Data, found: Found, reference: Reference) -> list[str]:
    cautions = []
    if fit.estimates["log_SR_scaler"] < ASAP_MIN_SCALE:
        cautions.append(
            f"log_SR_scaler is under {ASAP_MIN_SCALE:g}, which is ASAP's bound, so ASAP cannot reach this "
            "answer. Give the catch in a smaller unit for the two to agree."
        )
    if held := [fleet for fleet in data.fleets if not fleet.is_directed]:
        has_discards = any(fleet.discards and fleet.discards.share[-1].any() for fleet in held)
        cautions.append(
            f"The file marks {listing([fleet.name for fleet in held])} as not directed. As in ASAP, that F "
            f"stays as in {data.years[-1]} in the reference points, whose yield is the directed fleets' "
            "alone. Projected catches are those of all the fleets."
            + (" ASAP leaves that fishing's discards out, and our projections count them." * has_discards)
        )
    if not fit.converged:
        return cautions
    return [*cautions, *_other_weights(fit, data, reference), *_other_reference_points(fit, found)]


def _other_weights(fit: Fit, data: Data, reference: Reference) -> list[str]:
    """If the yield at the reference F depends on whose weights it is counted in."""
    found, (biomass, F_name, yield_name) = fit.estimates, REFERENCES[reference]
    schedule = schedule_of(data, found["selectivity_at_age"], found["yield_at_age"])
    schedule = schedule._replace(M=schedule.M + found.get("bycatch_F", 0.0))
    pressure = found[as_projected(fit, F_name)] - found.get("bycatch_Fbar", 0.0)
    numbers = schedule.per_recruit(pressure)
    own = schedule.catch(numbers, pressure) * found[biomass] / schedule.spawners(numbers, pressure)
    if not abs(own - found[yield_name]) > NOTABLE * abs(found[yield_name]):
        return []
    return [
        f"The yield at the reference F is ASAP's, {number(float(found[yield_name]))}, in the file's weights "
        f"for all catch. In each fleet's own weights and ages, which the fit and the projections use, it is "
        f"{number(float(own))}. Check the weights for all catch in {data.years[-1]}."
    ]


def _other_reference_points(fit: Fit, found: Found) -> list[str]:
    """If the fit is ASAP's and its reference points are not."""
    results, answer = found.results, found.answer
    if not (results and answer and answer.agrees(answer.distance(fit.objective, fit.estimates))):
        return []
    differing = [
        f"{name} is {number(float(fit.estimates[name]))} here and {number(float(theirs[0]))} there"
        for name in ("MSY", "Bmsy", "Fmsy")
        if (theirs := results.derived.get(name)) is not None
        and np.isfinite(theirs[0])
        and not abs(fit.estimates[name] - theirs[0]) <= SERIES_TOLERANCE * abs(theirs[0])
    ]
    if not differing:
        return []
    return [
        f"The fit is ASAP's, but its reference points are not: {listing(differing)}. Check the directed "
        "flags and the weights for all catch, and whether the yield has a clear maximum."
    ]
