"""A report, read and checked against its own answers."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...cases.case import located
from ...core.errors import InputError
from ...core.storage import PathLike
from ...engine.model.labels import listing
from ...stocks.age_structured import AgeStructured, with_first_age
from ...stocks.recruitment import BevertonHolt
from .contents import Contents, Schedule
from .indices import Index, read_indices
from .reference_points import MAX_F, Benchmarks, Point, benchmarks, equivalent_F
from .replay import Replay, check_replay, check_replay_from_catches, fitted_curve, recruit_multipliers, replay
from .tables import Table, as_number, read_tables, report_at

LARGE_GRADIENT = 1e-3
# The parameters that every stock-recruit curve has.
SHARED_BY_CURVES = ("SR_LN(R0)", "SR_sigmaR", "SR_regime", "SR_autocorr")


class RecruitVariation(NamedTuple):
    """How recruits vary about their curve, on the log scale."""

    sigma_R: float
    autocorrelation: float
    last: float  # The last year's recruits over the curve's.
    estimated: np.ndarray  # The assessment's deviations, in the years that have one.
    regime: float  # The last year's multiplier, which is not on the log scale.


class Outlook(NamedTuple):
    """What is needed to go on from the last year."""

    population: AgeStructured  # The benchmarks' biology and fishing, with the curve that was fitted.
    numbers: (
        np.ndarray
    )  # At the start of the next year, by morph and age. Its recruits are the expected ones.
    variation: RecruitVariation
    steepness: float
    benchmarks: Benchmarks
    target: Point  # MSY, or the report's proxy for it.
    F: np.ndarray  # Of the past years, on the scale of the target's.


@dataclass(frozen=True, eq=False, repr=False)
class Stock:
    """What `read` returns, whose docstring describes the public fields."""

    years: np.ndarray
    SSB: np.ndarray
    recruits: np.ndarray
    catch: np.ndarray
    numbers: np.ndarray
    killed: np.ndarray  # By fishing, on the axes of the numbers.
    mean_length: np.ndarray | None
    indices: dict[str, Index]
    differences: dict[str, float]
    cautions: list[str]
    notices: list[str]
    S0: float
    R0: float
    spawning_is_mass: bool
    fleets: list[str]  # The names of those that kill fish.
    outlook: Outlook | None
    why_no_outlook: str

    def require_outlook(self) -> Outlook:
        if self.outlook is None:
            raise InputError(self.why_no_outlook)
        return self.outlook

    def __repr__(self) -> str:
        return f"Stock({self.years[0]} to {self.years[-1]}; indices: {', '.join(self.indices) or 'none'})"


def read(path: PathLike) -> Stock:
    """Read a Report.sso, replay its history and work out its MSY. Refuse it if they are not the report's.

    Args:
        path: The file, gzipped or not, or a folder that holds it.

    Returns:
        The stock. Its `years`, `SSB`, `recruits` and dead `catch` are from our replay, and so are its
        `numbers`, by year, morph and age. `mean_length` is the report's at mid-year, on the same axes, or
        None. `indices` has each index by name. `differences` has the largest relative ones from the report's
        own answers, and `cautions` and `notices` say what was assumed.
    """
    file = report_at(Path(path))
    with located(file), np.errstate(all="ignore"):  # A value that is not a number fails the checks.
        return _checked(Contents(read_tables(file)))


def _checked(contents: Contents) -> Stock:
    schedule = contents.history()
    past = replay(contents, schedule)
    differences, cautions = check_replay(contents, past), _convergence_cautions(contents)
    curve, outlook, catch = fitted_curve(contents), None, past.catch.sum(1)
    if curve is None:
        own = [
            name for name in contents.parameters if name.startswith("SR_") and name not in SHARED_BY_CURVES
        ]
        why_no_outlook = (
            f"The stock-recruit curve{f' ({listing(own)})' if own else ''} is not Beverton and Holt's "
            "standard one. The history is replayed, but there are no reference points and no projections."
        )
    else:
        differences["SSB from the catches"] = check_replay_from_catches(contents, schedule, curve)
        found = benchmarks(contents, schedule)
        differences |= found.differences
        cautions += found.cautions
        catch = past.catch[:, found.is_counted].sum(1)
        outlook = _outlook(contents, schedule, past, curve, found)
        why_no_outlook = (
            f"The yield has no maximum at an F under {MAX_F:g}, so there is no MSY, and there are no "
            "projections. Choose an SPR or a biomass target as the basis of MSY in forecast.ss, and run "
            "Stock Synthesis again."
        )
    indices = read_indices(contents, past, outlook is not None and not outlook.benchmarks.is_last_year)
    return Stock(
        years=contents.years,
        SSB=past.SSB,
        recruits=past.recruits,
        catch=catch,
        numbers=past.numbers,
        killed=past.numbers * np.array([deaths.F * deaths.exposed() for deaths in past.deaths]),
        mean_length=contents.mean_length(),
        indices=indices.by_name,
        differences=differences,
        cautions=cautions if outlook else [why_no_outlook, *cautions],
        notices=indices.notices,
        S0=contents.S0,
        R0=contents.R0,
        spawning_is_mass=contents.spawning_is_mass(),
        fleets=[fleet.name for fleet in contents.killing],
        outlook=outlook,
        why_no_outlook="" if outlook else why_no_outlook,
    )


def _outlook(
    contents: Contents, schedule: Schedule, past: Replay, curve: BevertonHolt, found: Benchmarks
) -> Outlook | None:
    if found.target is None:
        return None
    population = replace(found.population, recruitment=replace(found.population.recruitment, curve=curve))
    recruits = curve.recruits(population.spawners(past.survivors, 0.0)) * contents.recruit_shares
    return Outlook(
        population=population,
        numbers=np.asarray(with_first_age(past.survivors, recruits)),
        variation=_variation(contents, curve),
        steepness=contents.parameters["SR_BH_steep"],
        benchmarks=found,
        target=found.target,
        F=equivalent_F(population, schedule.F.sum(1)),
    )


def _variation(contents: Contents, curve: BevertonHolt) -> RecruitVariation:
    sigma_R = contents.parameters.get("SR_sigmaR", np.nan)
    autocorrelation = contents.parameters.get("SR_autocorr", 0.0)
    if not (sigma_R >= 0 and abs(autocorrelation) < 1):
        raise InputError("PARAMETERS needs an SR_sigmaR of 0 or more, and an SR_autocorr between -1 and 1.")
    deviations, with_regime, expected = (
        contents.series(column, table="SPAWN_RECRUIT") for column in ("dev", "with_regime", "exp_recr")
    )
    regime = float(with_regime[-1] / expected[-1])
    last = float(np.log(recruit_multipliers(contents, curve)[-1] / regime))
    return RecruitVariation(sigma_R, autocorrelation, last, deviations[abs(deviations) > 1e-8], regime)


def _convergence_cautions(contents: Contents) -> list[str]:
    """We cannot judge the fit, but the report's own gradient can tell against it."""
    stated = contents.tables.get("Convergence_Level:", Table("")).note(r"^Convergence_Level: +(\S+)")
    if abs(as_number(stated or "")) <= LARGE_GRADIENT:
        return []
    return [
        f"Stock Synthesis's final gradient is {stated or 'not given'}, so its fit may not have converged."
    ]
