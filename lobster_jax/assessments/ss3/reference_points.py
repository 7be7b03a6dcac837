"""Our own equilibrium on the report's benchmark biology and fishing, compared with the report's MSY."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from ...core.arrays import Numeric
from ...core.formatting import number
from ...fisheries.baranov import bisect
from ...jit.program import quick_program
from ...stocks.age_structured import AgeStructured, Biology
from ...stocks.catch_equations import Baranov, HeldFishing
from ...stocks.recruitment import BevertonHolt, ConstantRecruits, Recruitment
from ...stocks.reference_points import AT_THE_LIMIT, pressure_at_msy
from .contents import BYCATCH, Contents, Schedule
from .replay import TOLERANCE, difference, require_match, together
from .tables import Table

MAX_F = 5.0  # At the most fished age, in the search for MSY and in projections.
MAX_EQUIVALENT_F = 100.0  # In the search for the F that gives a spawning potential ratio.
BMSY_TOLERANCE = 1e-3  # Yield is flat at its top, so Stock Synthesis finds Bmsy less exactly than MSY.
# The MSY_basis of a search for the greatest dead catch, in older and in newer versions.
MAXIMISING_BASES = ("calculate_FMSY", "find_Fmsy_to_maximize_dead_catch")


class Point(NamedTuple):
    """An equilibrium. `F` is that of the most fished age, leaving out any fleets that keep their F."""

    catch: float
    SSB: float
    F: float


class Benchmarks(NamedTuple):
    """The stock that reference points and projections use, and what was found of it."""

    population: AgeStructured  # Its pressure is the F of a `Point`.
    is_counted: np.ndarray  # For each fleet that kills fish, whether its catch is part of MSY and of a TAC.
    maximum: Point | None  # None if the yield is still rising at `MAX_F`.
    proxy: Point | None  # What the report uses in place of a maximum, if anything.
    basis: str  # The report's MSY_basis.
    is_last_year: bool  # Whether the report has no benchmarks, so that the last year stands in.
    differences: dict[str, float]  # From the report's values.
    cautions: list[str]

    @property
    def target(self) -> Point | None:
        """What the stock's status is judged by."""
        return self.proxy or self.maximum


class _Candidate(NamedTuple):
    population: AgeStructured
    is_counted: np.ndarray
    maximum: Point | None


def benchmarks(contents: Contents, past: Schedule) -> Benchmarks:
    """Refuse the report unless our equilibrium at its SPR has its yield and its SSB."""
    derived = contents.labelled("DERIVED_QUANTITIES")
    catch, SSB, spr = (derived.get(name, np.nan) for name in ("Dead_Catch_MSY", "SSB_MSY", "SPR_MSY"))
    if not (catch > 0 and SSB > 0 and spr > 0):
        return _unchecked(contents, past)

    def stated(candidate: _Candidate) -> Point:
        return _point(candidate.population, _pressure_at_spr(candidate.population, np.array(spr)))

    def miss(point: Point | None) -> float:
        return np.inf if point is None else max(difference(point.catch, catch), difference(point.SSB, SSB))

    def merit(candidate: _Candidate) -> tuple[float, float]:
        return max(miss(stated(candidate)), TOLERANCE), miss(candidate.maximum) if may_be_maximum else 0.0

    basis = contents.tables.get("Kobe_Plot", Table("")).note(r"^MSY_basis:_?(\S+)") or ""
    may_be_maximum = not basis.startswith("set_")  # Such as set_Fmsy=Fspr.
    best = min(_candidates(contents, contents.benchmark(), _equilibrium_curve_of(contents)), key=merit)
    point, maximum = stated(best), best.maximum
    require_match(f"the equilibrium at its MSY, whose basis is {basis or 'not given'},", miss(point))

    found = Benchmarks(*best, proxy=None, basis=basis, is_last_year=False, differences={}, cautions=[])
    if may_be_maximum and maximum and difference(maximum.catch, catch) <= TOLERANCE:
        if difference(maximum.SSB, SSB) > BMSY_TOLERANCE:
            found.cautions.append(_stopped_short(maximum, catch, SSB))
        return found._replace(
            differences={"MSY": difference(maximum.catch, catch), "Bmsy": difference(maximum.SSB, SSB)}
        )
    found.differences["the equilibrium that it calls MSY"] = miss(point)
    if basis.startswith(MAXIMISING_BASES):
        found.cautions.extend([_stopped_short(maximum, catch, SSB)] if maximum else [])
        return found
    found.cautions.append(
        f"What the report calls MSY is not the greatest yield: its basis is {basis or 'not given'}. The "
        f"stock is judged by that proxy, which leaves {100 * spr:.3g}% of the unfished spawning per recruit."
    )
    return found._replace(proxy=point)


def equivalent_F(population: AgeStructured, F: np.ndarray) -> np.ndarray:
    """For each year's F by morph and age, the pressure that leaves the same spawning per recruit.

    Selectivity and the fleets' shares change over the years, so no F at one age compares with Fmsy.
    """
    as_fished = replace(population, fleets=population.fleets._replace(selectivity=F, held=None))
    return _pressure_at_spr(
        population, as_fished.per_recruit(1.0).biomass / _unfished_per_recruit(population)
    )


def _unchecked(contents: Contents, past: Schedule) -> Benchmarks:
    """For a run with its benchmarks turned off: the last year's biology, and the last fishing."""
    fished = np.flatnonzero(past.F.any((1, 2, 3)))
    last = Schedule(
        past.M[-1], past.fecundity[-1], past.F[fished[-1] if len(fished) else -1], past.weight[-1]
    )
    caution = (
        "The report has no MSY, so ours could not be checked. It uses the last year's biology and fishing. "
        "To have it checked, turn on the benchmarks in forecast.ss."
    )
    candidate = next(_candidates(contents, last, _CurveScale(contents.R0, None)))
    return Benchmarks(*candidate, proxy=None, basis="", is_last_year=True, differences={}, cautions=[caution])


class _CurveScale(NamedTuple):
    R0: float
    S0: float | None  # None for R0 times the unfished spawning per recruit, on the benchmark biology.


def _equilibrium_curve_of(contents: Contents) -> _CurveScale:
    """Newer versions have a flag that keeps the curve of the virgin stock when the biology changes."""
    flag = contents.tables["SPAWN_RECRUIT"].note(r"^(\d) +# *timevary_bio_4SRR")
    return _CurveScale(contents.R0, contents.S0 if flag == "1" else None)


def _candidates(contents: Contents, schedule: Schedule, scale: _CurveScale) -> Iterator[_Candidate]:
    """The report does not say whether bycatch fleets keep their F, nor whether their catch is part of MSY."""
    is_bycatch = np.array([fleet.type == BYCATCH for fleet in contents.killing]) & schedule.F.any((1, 2))
    none = np.zeros_like(is_bycatch)
    choices = [is_bycatch, none] if is_bycatch.any() and schedule.F[~is_bycatch].any() else [none]
    for is_held in choices:
        for is_left_out in reversed(choices):
            population = _population(contents, schedule, is_held, ~is_left_out)
            unfished = scale.S0 or scale.R0 * _unfished_per_recruit(population)
            curve = BevertonHolt.by_steepness(
                scale.R0, unfished, np.float64(contents.parameters["SR_BH_steep"])
            )
            population = replace(population, recruitment=replace(population.recruitment, curve=curve))
            F = float(_pressure_at_msy(jax.tree.map(np.asarray, population), np.asarray(scale.R0)))
            top = _point(population, F)
            is_a_maximum = F < AT_THE_LIMIT * MAX_F and top.catch > 0
            yield _Candidate(population, ~is_left_out, top if is_a_maximum else None)


def _population(
    contents: Contents, schedule: Schedule, is_held: np.ndarray, is_counted: np.ndarray
) -> AgeStructured:
    """With one recruit a year, until it is given a curve."""
    weight = schedule.weight * is_counted[:, None, None]
    fleets = together(schedule.F[~is_held], weight[~is_held])
    fleets = fleets._replace(selectivity=fleets.selectivity / (fleets.selectivity.max() or 1.0))
    if is_held.any():
        held = together(schedule.F[is_held], weight[is_held])
        fleets = fleets._replace(
            held=HeldFishing(held.selectivity, held.selectivity * held.catch_weight, 0.0)
        )
    return AgeStructured(
        biology=Biology(schedule.M, schedule.fecundity),
        fleets=fleets,
        recruitment=Recruitment(ConstantRecruits(1.0), lag=0, shares=contents.recruit_shares),
        equation=Baranov(MAX_F),
        group_axes=1,
    )


@quick_program
def _pressure_at_msy(population: AgeStructured, R0: Numeric) -> jax.Array:
    """The search's scale is the catch that R0 recruits would give under moderate fishing."""
    return pressure_at_msy(population, MAX_F, R0 * population.per_recruit(0.5).catch)


def _unfished_per_recruit(population: AgeStructured) -> float:
    return float(population.without_held_fleets().per_recruit(0.0).biomass)


def _pressure_at_spr(population: AgeStructured, spr: Numeric) -> np.ndarray:
    """By bisection in NumPy, which needs no compiling. It is 0 where held fleets alone leave less."""
    wanted = np.asarray(spr) * _unfished_per_recruit(population)
    highest = np.full(np.shape(spr), MAX_EQUIVALENT_F)
    return bisect(lambda pressure: population.per_recruit(pressure).biomass > wanted, highest)


def _point(population: AgeStructured, F: Numeric) -> Point:
    year = population.equilibrium(F)
    return Point(float(year.catch), float(year.biomass), float(F))


def _stopped_short(maximum: Point, catch: float, SSB: float) -> str:
    return (
        f"Stock Synthesis's search for MSY stopped at {number(catch)}, with an SSB of {number(SSB)}. We "
        f"reproduce that equilibrium, but the greatest yield is {number(maximum.catch)}, with an SSB of "
        f"{number(maximum.SSB)}. These results use ours."
    )
