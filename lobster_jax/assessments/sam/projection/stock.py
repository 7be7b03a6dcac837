"""A fitted SAM as the shared population, with the variation in recruitment, survival and F that it fitted."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np

from ....core.arrays import Array, Numeric, Values
from ....core.errors import InputError
from ....core.formatting import number
from ....engine.results.fit import Fit
from ....fisheries.baranov import array_namespace
from ....stocks import age_structured
from ....stocks.age_structured import AgeStructured
from ....stocks.catch_equations import Baranov, Fleets
from ....stocks.noise import Noise, unshrunk
from ....stocks.population import by_year
from ....stocks.recruitment import BevertonHolt, Curve, HockeyStick, Recruitment, Ricker
from ..data import Biology, Data
from ..population import HOCKEY_STICK, SEPARABLE, expected_F_states, process_error_mean

RICKER, BEVERTON_HOLT, CONSTANT_MEANS = 1, 2, 3  # Values of stockRecruitmentModelCode.
MIN_YEARS_ON_PLATEAU = 3


def require_fit_of(fit: Fit, data: Data) -> None:
    shape = (len(data.years), len(data.ages))
    if not isinstance(fit, Fit) or np.shape(fit.estimates.get("logN", ())) != shape:
        raise InputError("This is not a fit of SAM to these data. Give the two that belong together.")
    if not fit.converged:
        raise InputError("The fit has not converged, so it cannot be taken forward. Mend the fit first.")


def rows_of(data: Data, years: Sequence[int] | np.ndarray) -> np.ndarray:
    if not len(years) or not np.isin(years, data.years).all():
        raise InputError(
            f"The years of recruitment must be among the model's, {data.years[0]} to {data.years[-1]}."
        )
    return np.asarray(years, int) - data.years[0]


def years_since_last_break(data: Data) -> np.ndarray:
    """Those whose mean recruitment the model carries into the future. With no constRecBreaks, that is all."""
    if data.recruitment != CONSTANT_MEANS:
        return data.years
    return data.years[data.recruitment_period == data.recruitment_period[-1]]


def population_of(data: Data, biology: Biology, F: Array, curve: Curve, highest: Numeric) -> AgeStructured:
    """For one year's `biology`. `F` is that at each age at a pressure of one."""
    return AgeStructured(
        _spawning(biology),
        Fleets(F, biology.catch_weight, biology.landed_fraction * biology.landed_weight),
        Recruitment(curve, lag=data.youngest),
        Baranov(highest),
        plus_group=data.plus_group,
    )


def population_by_year(
    data: Data, biology: Biology, F: Array, curve: Curve, highest: Numeric
) -> AgeStructured:
    """Likewise, where `biology` and `F` have a first axis of years. The biology runs a year further."""
    whole = population_of(data, biology, F, curve, highest)
    return AgeStructured(
        by_year(whole.biology),
        by_year(whole.fleets),
        whole.recruitment,
        whole.equation,
        next_biology=by_year(_spawning(biology.rows(slice(1, None)))),
        plus_group=data.plus_group,
    )


def _spawning(biology: Biology) -> age_structured.Biology:
    def unless_zero(shares: Array) -> Array | None:
        return None if isinstance(shares, np.ndarray) and not shares.any() else shares

    fecundity = biology.maturity * biology.stock_weight
    return age_structured.Biology(
        biology.M, fecundity, *map(unless_zero, (biology.F_before, biology.M_before))
    )


def past_spawners(fit: Fit, data: Data, row: int) -> np.ndarray | None:
    """The SSB of the years before `row` whose recruits have yet to arrive."""
    rows = np.maximum(np.arange(row - data.youngest + 1, row), 0)
    return fit.estimates["SSB"][rows] if len(rows) else None


def survival_multipliers(p: Mapping[str, Array], data: Data, normal: Array) -> Array:
    """SAM's process error in the numbers at age, from standard `normal` values with ages last."""
    xp = array_namespace(normal, p["logSdLogN"])
    sd = xp.exp(p["logSdLogN"])[np.array(data.N_sd_key)]
    return xp.exp(process_error_mean(sd, data) + sd * normal)


def next_F_states(p: Mapping[str, Array], states: Array, step: Array, data: Data) -> Array:
    """A year later. Management sets their level, so only a separable F's pattern returns to its mean."""
    if data.F_correlation != SEPARABLE:
        return states + step
    drift = array_namespace(states).asarray(expected_F_states(cast(Values, p), states, data)) - states  # type: ignore[arg-type]
    return states + drift - drift.mean(-1, keepdims=True) + step


def resampled_recruits(fit: Fit, rows: np.ndarray, expected: Numeric) -> Noise:
    """The logs of the ratios that the recruits in `rows` had to their `expected` values."""
    ratios = np.log(fit.estimates["recruits"][rows] / expected)
    errors, model_sd = fit.std_errors["logN"][rows, 0], float(np.exp(fit.estimates["logSdLogN"][0]))
    return Noise.resampled(
        unshrunk(ratios, errors, model_sd)[None] if len(rows) > 1 else ratios[None], ratios[-1]
    )


class FutureRecruits(NamedTuple):
    """Future recruits are a curve of SSB, times the exponential of the noise."""

    curve: Curve
    noise: Noise
    cautions: list[str]


def future_recruits(fit: Fit, data: Data, b_lim: float, years: Sequence[int] | None) -> FutureRecruits:
    """About the fitted curve; or if there is none, about a hockey stick that bends at `b_lim`."""
    with_parents = data.years[min(data.youngest, len(data.years) - 1) :]
    rows = rows_of(
        data, np.intersect1d(with_parents, years_since_last_break(data)) if years is None else years
    )
    parents, cautions = fit.estimates["SSB"][np.maximum(rows - data.youngest, 0)], []
    curve: Curve
    if data.recruitment in (RICKER, BEVERTON_HOLT, HOCKEY_STICK):
        a, b = map(float, np.exp(fit.estimates["rec_pars"]))
        curves: dict[int, Curve] = {
            RICKER: Ricker(a, b),
            BEVERTON_HOLT: BevertonHolt(1 / a, b / a),
            HOCKEY_STICK: HockeyStick(a, b),
        }
        curve = curves[data.recruitment]
    else:
        # A bend beyond the data would make the stock more productive, the higher its limit was set.
        curve = HockeyStick(1.0, float(min(b_lim, parents.max())))
        if (parents >= b_lim).sum() < min(MIN_YEARS_ON_PLATEAU, len(parents)):
            cautions.append(
                f"Blim is {number(b_lim)}, and the SSB was so high in {(parents >= b_lim).sum()} of the "
                f"years of recruitment. Future recruitment is a hockey stick that bends at "
                f"{number(curve.breakpoint)}, so its level is an extrapolation. Check b_lim, or fit a curve."
            )
    return FutureRecruits(curve, resampled_recruits(fit, rows, curve.recruits(parents)), cautions)
