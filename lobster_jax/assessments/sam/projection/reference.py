"""Yield and spawners per recruit, and reference points by stochastic simulation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ....core.arrays import Array
from ....core.errors import InputError
from ....engine.results.fit import Fit
from ....fisheries.advice_rule import ReferencePoints
from ....fisheries.baranov import Schedule, age_one_year, array_namespace
from ..data import AVERAGED_YEARS, Data
from ..population import CURVES, F_at_age, fbar, process_error_mean
from .forecasting import require_fit_of, rows_of

if TYPE_CHECKING:
    import pandas as pd

RUNS, YEARS, YEARS_KEPT = 100, 100, 50  # Of the simulation at each F.
ADVICE_CV, ADVICE_AUTOCORRELATION = 0.212, 0.423  # ICES's defaults for the error in the F that is realised.
MIN_SSB_SD, Z_90 = 0.2, 1.645
MAX_RISK = 0.05
HOCKEY_STICK = 61


class Recruitment(NamedTuple):
    """Future recruits are a curve of SSB, times one of the `ratios` that past recruits had to that curve."""

    code: int  # As SAM numbers the curves.
    parameters: np.ndarray
    ratios: np.ndarray

    def expected(self, ssb: Array) -> Array:
        xp = array_namespace(ssb, self.parameters)
        return xp.exp(CURVES[self.code](xp.log(ssb + 1e-300), *self.parameters))


def future_recruitment(fit: Fit, data: Data, b_lim: float, years: Sequence[int] | None) -> Recruitment:
    """About the fitted curve; or if there is none, about a hockey stick that bends at `b_lim`."""
    rows = rows_of(data, data.years[min(data.youngest, len(data.years) - 1) :] if years is None else years)
    curve = Recruitment(HOCKEY_STICK, np.array([0.0, np.log(b_lim)]), np.ones(1))
    if data.recruitment in CURVES:
        curve = Recruitment(data.recruitment, np.asarray(fit.estimates["rec_pars"]), np.ones(1))
    parents = fit.estimates["SSB"][np.maximum(rows - data.youngest, 0)]
    return curve._replace(ratios=fit.estimates["recruits"][rows] / curve.expected(parents))


def recent_schedule(fit: Fit, data: Data) -> Schedule:
    """The mean biology and selectivity of the last five years. A pressure of one is an Fbar of one."""
    F = F_at_age(fit.estimates["logF"][data.catch.rows][-AVERAGED_YEARS:], data)
    selectivity = np.mean(F / fbar(F, data)[:, None], 0)
    biology = data.with_fitted_biology(fit.estimates).biology_until(int(data.years[-1]) + 1)
    return biology.rows(-1).schedule(selectivity)


def per_recruit(fit: Fit, data: Data, fbars: ArrayLike | None = None) -> pd.DataFrame:
    """Equilibrium yield and SSB per recruit, and that SSB as a share of the unfished, with a row for each
    Fbar.

    Biology and selectivity are their means over the last five years. By default Fbar runs from 0 to 2.

    Args:
        fit: A `Fit` of the model.
        data: What the model was made for, or takes.
        fbars: The values of Fbar.
    """
    import pandas as pd

    require_fit_of(fit, data)
    pressures = np.linspace(0, 2, 201).round(2) if fbars is None else np.atleast_1d(np.asarray(fbars, float))
    schedule = recent_schedule(fit, data)
    numbers = schedule.per_recruit(pressures, data.plus_group)
    ssb = schedule.spawners(numbers, pressures)
    unfished = schedule.spawners(schedule.per_recruit(np.zeros(1), data.plus_group), 0.0)
    columns = {"yield": schedule.catch(numbers, pressures), "SSB": ssb, "share_of_unfished": ssb / unfished}
    return pd.DataFrame(columns, pd.Index(pressures, name="Fbar"))


class Simulation(NamedTuple):
    """The long run under each target Fbar. `risk` is of SSB below the limit, under the advice rule."""

    fbars: np.ndarray
    catch: np.ndarray  # Medians, at a constant F.
    ssb: np.ndarray
    risk: np.ndarray
    points: ReferencePoints
    f_msy: float  # The F of the greatest median catch,
    f_safe: float  # and the greatest that keeps the risk to 5%.


def reference_points(
    fit: Fit,
    data: Data,
    *,
    f_target: float | None = None,
    b_trigger: float | None = None,
    b_lim: float | None = None,
    recruit_years: Sequence[int] | None = None,
    seed: int = 0,
) -> ReferencePoints:
    """Those that are given, with provisional values for the rest.

    Args:
        fit: A `Fit` of the model.
        data: What the model was made for, or takes.
        f_target: By default Fmsy: the Fbar with the greatest median catch in a stochastic simulation, and no
            more than keeps SSB above `b_lim` in 95% of years under the advice rule.
        b_trigger: By default `b_lim` times exp(1.645 s), s being the SE of the last log SSB, and at least
            0.2.
        b_lim: By default the lowest SSB that has given more than the median recruitment.
        recruit_years: Those whose recruitment the simulation draws on. By default all.
        seed: Of the random numbers. The same seed gives the same result.
    """
    return simulate(fit, data, f_target, b_trigger, b_lim, recruit_years, seed).points


def simulate(
    fit: Fit,
    data: Data,
    f_target: float | None = None,
    b_trigger: float | None = None,
    b_lim: float | None = None,
    recruit_years: Sequence[int] | None = None,
    seed: int = 0,
) -> Simulation:
    require_fit_of(fit, data)
    if any(value is not None and not 0 < value < np.inf for value in (f_target, b_trigger, b_lim)):
        raise InputError("f_target, b_trigger and b_lim must each be above 0, or be left out.")
    ssb = fit.estimates["SSB"][: len(data.years) - data.youngest]
    recruits = fit.estimates["recruits"][data.youngest :]
    b_lim = b_lim or min(
        float(ssb[recruits >= np.median(recruits)].min()), (b_trigger or np.inf) / np.exp(Z_90 * MIN_SSB_SD)
    )
    error = max(fit.std_errors["Bcurrent"] / fit.estimates["Bcurrent"], MIN_SSB_SD)
    b_trigger = b_trigger or float(b_lim * np.exp(Z_90 * error))
    if b_trigger < b_lim:
        raise InputError(
            f"b_trigger is {b_trigger:g}, below b_lim at {b_lim:g}. Give both, in that order of size."
        )

    recruitment, fbars = future_recruitment(fit, data, b_lim, recruit_years), np.geomspace(0.02, 2, 48)
    constant, with_rule = (
        _long_run(fit, data, recruitment, fbars, trigger, seed) for trigger in (1e-300, b_trigger)
    )
    catch, risk = np.median(constant.catch, 0), np.mean(with_rule.ssb < b_lim, 0)
    f_msy = _peak(fbars, catch)
    f_safe = float(np.interp(MAX_RISK, np.maximum.accumulate(risk) + 1e-9 * fbars, fbars))
    points = ReferencePoints(f_target or min(f_msy, f_safe), b_trigger, b_lim)
    return Simulation(fbars, catch, np.median(constant.ssb, 0), risk, points, f_msy, f_safe)


class _LongRun(NamedTuple):
    """With a row for each kept year of each run, and a column for each Fbar."""

    catch: np.ndarray
    ssb: np.ndarray


def _long_run(
    fit: Fit, data: Data, recruitment: Recruitment, fbars: np.ndarray, trigger: float, seed: int
) -> _LongRun:
    """Every F meets the same random numbers."""
    random, schedule = np.random.default_rng(seed), recent_schedule(fit, data)
    survival_sd = np.exp(fit.estimates["logSdLogN"])[list(data.N_sd_key)]
    survival_mean = process_error_mean(survival_sd, data)
    numbers = np.tile(np.exp(fit.estimates["logN"][-1]), (RUNS, len(fbars), 1))
    ssbs = [np.full(numbers.shape[:2], ssb) for ssb in fit.estimates["SSB"][-1 - data.youngest :]]
    catches = []
    error, rho = ADVICE_CV * random.normal(size=(RUNS, 1)), ADVICE_AUTOCORRELATION
    for _ in range(YEARS):
        error = rho * error + np.sqrt(1 - rho**2) * ADVICE_CV * random.normal(size=(RUNS, 1))
        F = fbars * np.minimum(ssbs[-1], trigger) / trigger * np.exp(error)
        catches.append(schedule.catch(numbers, F))
        numbers = age_one_year(schedule.survivors(numbers, F), 0.0, data.plus_group)
        numbers *= np.exp(survival_mean + survival_sd * random.normal(size=(RUNS, 1, len(data.ages))))
        parents = ssbs[-data.youngest] if data.youngest else schedule.spawners(numbers, F)
        numbers[..., 0] = recruitment.expected(parents) * random.choice(recruitment.ratios, (RUNS, 1))
        ssbs.append(schedule.spawners(numbers, F))
    return _LongRun(np.vstack(catches[-YEARS_KEPT:]), np.vstack(ssbs[-YEARS_KEPT:]))


def _peak(fbars: np.ndarray, catch: np.ndarray) -> float:
    """Of a parabola in ln F through the highest point and its neighbours."""
    best = int(np.argmax(catch))
    if best in (0, len(fbars) - 1):
        return float(fbars[best])
    curve, slope, _ = np.polyfit(np.log(fbars[best - 1 : best + 2]), catch[best - 1 : best + 2], 2)
    return float(np.exp(-slope / (2 * curve)))
