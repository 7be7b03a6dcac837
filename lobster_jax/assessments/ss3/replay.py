"""The past, replayed through the shared population and compared with the report's own answers."""

from typing import NamedTuple

import numpy as np

from ...core.arrays import Numeric
from ...core.errors import InputError
from ...stocks.age_structured import AgeStructured, Biology, State, with_first_age
from ...stocks.catch_equations import Baranov, Deaths, Fleets
from ...stocks.population import Shocks, by_year
from ...stocks.projection import project
from ...stocks.recruitment import BevertonHolt, ConstantRecruits, Recruitment
from .contents import Contents, Schedule, ratio

TOLERANCE = 1e-4  # Relative. A report's numbers have six digits.
CATCH_DRIVEN_TOLERANCE = 1e-3
ROUNDING = 1e-5  # The most by which two values of six digits may differ, when both stand for one number.
NEGLIGIBLE = 1e-6  # A value under this share of its series' largest is judged as if it were that large.
SPAWNER_OFFSET = 0.1  # Stock Synthesis adds this to SSB from year to year, but not for reference points.
UNMODELLED = (
    "Either the file was altered, or the model has something that lobster-jax lacks, such as predators, a "
    "sex ratio or recruitment parameters that change, or a changing M in a version that reports only one."
)


class Replay(NamedTuple):
    """Each array has a first axis of years, but `survivors`: the next year's numbers, with no recruits."""

    SSB: np.ndarray
    recruits: np.ndarray
    numbers: np.ndarray
    deaths: list[Deaths]
    killed: np.ndarray  # By all the fleets, in numbers.
    catch: np.ndarray  # The mass that dies, by year and fleet.
    survivors: np.ndarray


def difference(ours: Numeric, theirs: Numeric) -> float:
    """Return the largest relative difference, which is infinite if any value is not a number."""
    scale = np.maximum(np.abs(theirs), NEGLIGIBLE * np.max(np.abs(theirs)))
    with np.errstate(all="ignore"):
        largest = float(
            np.max(np.where(np.equal(ours, theirs), 0.0, np.abs(np.subtract(ours, theirs)) / scale))
        )
    return largest if np.isfinite(largest) else np.inf


def require_match(what: str, found: float, tolerance: float = TOLERANCE) -> float:
    if found <= tolerance:
        return found
    size = f"differs by up to {100 * found:.3g}%" if np.isfinite(found) else "is not a number"
    raise InputError(
        f"The report cannot be reproduced: {what} {size}, and the limit is {100 * tolerance:g}%. {UNMODELLED}"
    )


def together(F: np.ndarray, weight: np.ndarray) -> Fleets:
    """Add up the fleets, whose axis comes before those of the morphs and ages."""
    return Fleets(F.sum(-3), ratio(np.sum(F * weight, -3), F.sum(-3)))


def replay(contents: Contents, past: Schedule) -> Replay:
    """From the first year's numbers, with the report's F and recruits."""
    recruits = contents.series("Recruit_0")
    population = _population(contents, past, ConstantRecruits(1.0))
    start, shocks = _first_state(contents), Shocks(recruitment=by_year(recruits[1:]))
    *years, following = project(population, start, shocks, len(contents.years) + 1, lambda *_: 1.0)
    numbers = np.array([year.detail.numbers for year in years])
    deaths = [year.detail.deaths for year in years]
    exposed = numbers * np.array([own.exposed() for own in deaths])
    SSB = np.array([year.biomass for year in years])
    SSB[0] += _first_spawning_at_age_0(contents, past)
    return Replay(
        SSB=SSB,
        recruits=recruits,
        numbers=numbers,
        deaths=deaths,
        killed=np.array([year.detail.killed.sum() for year in years]),
        catch=np.einsum("yma,yfma->yf", exposed, past.F * past.weight),
        survivors=np.asarray(with_first_age(following.detail.numbers, 0.0)),
    )


def check_replay(contents: Contents, found: Replay) -> dict[str, float]:
    """Return the largest differences. Numbers are compared too, as some weights were scaled to the catch."""
    SSB = require_match("the replayed SSB", difference(found.SSB, contents.series("SpawnBio")))
    in_mass = difference(found.catch.sum(1), contents.by_fleet("dead(B)").sum(1))
    in_numbers = difference(found.killed, contents.by_fleet("dead(N)").sum(1))
    return {"SSB": SSB, "catch": require_match("the replayed catch", max(in_mass, in_numbers))}


def fitted_curve(contents: Contents) -> BevertonHolt | None:
    """Return the stock-recruit curve, checked against the report; or None if it is not Beverton-Holt."""
    if "SR_BH_steep" not in contents.parameters:
        return None
    steepness = np.float64(contents.parameters["SR_BH_steep"])
    curve = BevertonHolt.by_steepness(contents.R0, contents.S0, steepness, SPAWNER_OFFSET)
    expected = contents.series("exp_recr", table="SPAWN_RECRUIT")
    require_match(
        "the stock-recruit curve", difference(curve.recruits(contents.series("SpawnBio")), expected)
    )
    return curve


def recruit_multipliers(contents: Contents, curve: BevertonHolt) -> np.ndarray:
    """Each year's recruits over the curve's. They take in any bias adjustment and regime."""
    return np.asarray(contents.series("Recruit_0") / curve.recruits(contents.series("SpawnBio")))


def check_replay_from_catches(contents: Contents, past: Schedule, curve: BevertonHolt) -> float:
    """Replay as a projection runs: F is solved from each year's catch, and recruits come from the curve.

    Given its catches, a stock that falls low magnifies every rounding error. So the limit is at least what
    a change in the catches' last digit does.
    """
    population, catches = _population(contents, past, curve), contents.by_fleet("dead(B)").sum(1)
    shocks = Shocks(recruitment=by_year(recruit_multipliers(contents, curve)[1:]))

    def later_SSB(catch: np.ndarray) -> np.ndarray:
        def pressure(place: int, now: AgeStructured, state: State) -> Numeric:
            return now.pressure_for(state, catch[place], Shocks())

        years = project(population, _first_state(contents), shocks, len(catch), pressure)
        return np.array([year.biomass for year in years])[1:]

    SSB, limit = later_SSB(catches), CATCH_DRIVEN_TOLERANCE
    found = difference(SSB, contents.series("SpawnBio")[1:])
    if limit < found < np.inf:
        limit = max(limit, float(np.max(abs(later_SSB(catches * (1 - ROUNDING)) / SSB - 1))))
    return require_match("SSB, when it is replayed from the catches,", found, limit)


def _first_state(contents: Contents) -> State:
    return State(contents.numbers(contents.years[:1])[0])


def _population(contents: Contents, past: Schedule, curve: BevertonHolt | ConstantRecruits) -> AgeStructured:
    """A pressure of one is each year's own F. SSB is counted before the year's recruits arrive."""
    fecundity = np.asarray(with_first_age(past.fecundity, 0.0))
    return AgeStructured(
        biology=by_year(Biology(past.M, fecundity)),
        fleets=by_year(together(past.F, past.weight)),
        recruitment=Recruitment(curve, lag=0, shares=contents.recruit_shares),
        equation=Baranov(),
        next_biology=by_year(Biology(past.M[1:], fecundity[1:])),
        group_axes=1,
    )


def _first_spawning_at_age_0(contents: Contents, past: Schedule) -> float:
    """In the first year alone, SSB takes in the age 0 of the initial equilibrium. Few stocks spawn at 0."""
    return float(contents.numbers([contents.years[0] - 1])[0, :, 0] @ past.fecundity[0, :, 0])
