"""Checks on a fit of ASAP: its hazards, how it differs from ASAP's own, and redundant selectivity."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from ...cases.stored_answer import SERIES_TOLERANCE
from ...core.arrays import Values
from ...core.formatting import number
from ...engine.model.labels import listing
from ...engine.model.model import Model
from ...engine.results.fit import Fit
from ...jit.program import quick_program
from ..search_limits import size_hazards
from .data import Data
from .files.results import AnswerSearch
from .operating import REFERENCES, Reference, as_projected, fitted_population
from .parameters import ASAP_MIN_SCALE
from .population import HIGHEST_FMSY, catchabilities, reconstruct
from .settings import ModelSettings, reference_of

NEVER_SEEN = 1e-6  # If the SSB was always under this share of the unfished, nothing bounds the unfished.
VAGUE = 0.75  # A CV of the last SSB at which its 95% interval spans a factor of nearly twenty.
NOTABLE = 0.02  # A share of a reference point.
SELECTIVITIES = ("sel_params", "index_sel_params")
SCALES = ("log_Fmult_year1", "log_Fmult_devs", "log_q_year1")
NO_EFFECT = 1e-3  # A move of one changes the rates at age by less than this share of their largest.


def hazards(model: Model, fit: Fit) -> list[str]:
    cv = fit.std_errors["Bcurrent"] / fit.estimates["Bcurrent"]
    found = size_hazards(model, fit, "Fbar")
    if cv > VAGUE and not found:
        found.append(
            f"These data cannot determine the stock's size: the last SSB has a CV of {cv:.1f}. Add data, "
            "or a prior."
        )
    if fit.estimates["SSB"].max() < NEVER_SEEN * fit.estimates["S0"]:
        found.append(
            f"The unfished SSB has run off to {fit.estimates['S0']:.2g}, so MSY has no meaning, and nor have "
            "projections. Fix the steepness, as with `SR_steepness = { start = 0.8, fixed = true }` under "
            "[parameters], or give `log_SR_scaler` a prior there."
        )
    return found


def caveats(form: ModelSettings, data: Data, asaps_own: AnswerSearch | None, fit: Fit) -> list[str]:
    """`asaps_own` is None unless the data are from an ASAP file."""
    found = []
    if asaps_own is not None:
        found += _differences_from_asap(fit, data, asaps_own, reference_of(form, fit))
    if early := [s.name for s in data.surveys if s.time is not None and s.time < 0]:
        found.append(
            f"The month of {listing(early)} is under 1, which ASAP takes as before 1 January. It is "
            "used as given. If it is meant as a fraction of the year, write 1 + 12 times that."
        )
    pressure = fit.estimates[as_projected(fit, "Fmsy")] - fit.estimates.get("bycatch_Fbar", 0.0)
    apical = pressure * fit.estimates["selectivity_at_age"].max()
    if apical > 0.99 * HIGHEST_FMSY and reference_of(form, fit) == "msy":
        found.append(
            'The yield is still rising at an F of 3, so MSY has no meaning. Set reference = "spr" '
            "under [model]."
        )
    return found


def _differences_from_asap(fit: Fit, data: Data, found: AnswerSearch, reference: Reference) -> list[str]:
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
    pressure = found[as_projected(fit, F_name)] - found.get("bycatch_Fbar", 0.0)
    directed_yield = {**found, "bycatch_yield": np.zeros(())}
    one = fitted_population(directed_yield, data).per_recruit(pressure)
    own = one.catch * found[biomass] / one.biomass
    if not abs(own - found[yield_name]) > NOTABLE * abs(found[yield_name]):
        return []
    return [
        f"The yield at the reference F is ASAP's, {number(float(found[yield_name]))}, in the file's weights "
        f"for all catch. In each fleet's own weights and ages, which the fit and the projections use, it is "
        f"{number(float(own))}. Check the weights for all catch in {data.years[-1]}."
    ]


def _other_reference_points(fit: Fit, found: AnswerSearch) -> list[str]:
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


def redundant_selectivity(
    model: Model, data: Data, estimates: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """By parameter, a mask of the fewest elements to hold so that each of the rest has its own effect.

    Some could move without changing any F or catchability. A knife-edged logistic has one. So has an index
    with a value for an age that it does not count, and a selectivity by age with no value fixed. ADMB's
    barrier at the bounds gives them a curvature, so ASAP has errors for such a fit.
    """
    from scipy.linalg import qr

    p = {name: jnp.asarray(estimates[name], float) for name in model.parameters}
    slopes = jax.device_get(_slopes_of_rates(p, data))
    places, columns = [], []
    for name, slope in slopes.items():
        given = model.parameters[name]
        is_penalised = (data.elements[name].weight > 0).reshape(-1, *[1] * (p[name].ndim - 1))
        is_free = np.broadcast_to(~given.held() & ~is_penalised & (given.prior is None), p[name].shape)
        places += [(name, int(place)) for place in np.flatnonzero(is_free)]
        columns.append(slope.reshape(len(slope), -1)[:, is_free.ravel()])
    jacobian = np.hstack(columns)
    if not (places and np.isfinite(jacobian).all()):
        return {}
    squares, directions = np.linalg.eigh(jacobian.T @ jacobian)
    may_be_held = np.array([name in SELECTIVITIES for name, _ in places])
    idle = directions[:, squares < NO_EFFECT**2] * may_be_held[:, None]
    if not idle.size:
        return {}
    triangle, order = qr(idle.T, mode="r", pivoting=True)
    held: dict[str, np.ndarray] = {}
    for column in order[: np.sum(abs(np.diag(triangle)) > NO_EFFECT)]:
        name, place = places[column]
        held.setdefault(name, np.zeros(p[name].shape, bool))[place] = True
    return held


@quick_program
def _slopes_of_rates(p: Values, data: Data) -> dict[str, jax.Array]:
    def rates(moved: dict[str, jax.Array]) -> jax.Array:
        values = {**p, **moved}
        indices = catchabilities(values, data)
        at_age = jnp.concatenate([reconstruct(values, data).fleet_F, indices])
        largest = jax.lax.stop_gradient(at_age.max(-1, keepdims=True))
        return jnp.ravel(at_age / jnp.where(largest > 0, largest, 1.0))

    return jax.jacfwd(rates)({name: jnp.asarray(p[name]) for name in (*SELECTIVITIES, *SCALES) if name in p})
