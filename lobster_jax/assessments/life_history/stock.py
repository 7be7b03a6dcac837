"""A stock's biology at age and its reference points, which both follow from its life history."""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Literal, NamedTuple, get_args

import numpy as np

from ...core.errors import InputError, require_known
from ...core.limits import MAX_AGES
from ...stocks.age_structured import AgeStructured, Biology, SurveyGear
from ...stocks.catch_equations import Baranov, Fleets
from ...stocks.lengths import USUAL_T0, length_at
from ...stocks.recruitment import BevertonHolt, ConstantRecruits, Recruitment

HistoryName = Literal["one-way", "roller-coaster", "constant", "random"]
GROWTH_LEFT = 0.05  # The share of Linf that is still to be grown at the plus age.
SELECTIVITY_WIDTHS = (2.0, 5000.0)  # The years, before and after a50, in which selectivity halves.
RECRUITS_AT_BLIM = 0.7  # Of R0.
LOWEST_F, HIGHEST_F, SEARCH_POINTS = 1e-6, 100.0, 500  # Of the searches for Fmsy and Fcrash.
POSITIVE = ("Linf", "k", "a50", "L50", "weight_a", "weight_b", "M", "M_multiplier", "B0", "Blim", "max_F")


class AtAge(NamedTuple):
    """Lengths, weights and maturity are those at spawning. Selectivity has a mean of 1 over the Fbar ages."""

    age: np.ndarray
    length: np.ndarray
    weight: np.ndarray
    maturity: np.ndarray
    M: np.ndarray
    selectivity: np.ndarray


class ReferencePoints(NamedTuple):
    """At equilibrium. `Fcrash` is infinite if enough fish spawn before any fishing can catch them."""

    Fmsy: float
    MSY: float
    Bmsy: float
    Blim: float
    Fcrash: float
    B0: float
    R0: float


@dataclass(frozen=True, kw_only=True)
class Stock:
    """A simulated stock. Its `at_age` has its biology, and `reference_points` has Fmsy, MSY, Bmsy and Blim.

    Args:
        Linf: The asymptotic length in cm, which is the unit that the formula for M needs.
        k: The von Bertalanffy growth rate, per year.
        t0: The age at zero length.
        a50: The age at which half are mature. By default, the age at `L50`.
        L50: The length at which half are mature. It is used only if there is no `a50`.
        weight_a: Weight is this times length to the power `weight_b`. It changes only the number of fish.
        weight_b: That power.
        steepness: Of Beverton and Holt's curve.
        M: Natural mortality at every age. By default it falls with length, by Gislason's formula.
        M_multiplier: Multiplies M at every age.
        B0: The unfished spawning biomass, which sets the scale of every mass.
        Blim: By default, the spawning biomass that gives 70% of the unfished recruits.
        plus_age: The oldest age, which holds all older fish. By default the first at 95% of Linf, or 2.
        fbar_ages: The first and last age of the reported F. By default from a50 to the plus age.
        max_F: The highest Fbar that the fleet can reach.
        history: The fishing of the 100 years before the rules begin.
        F_multiple: The F of the "constant" history, over Fmsy. By default 1.
    """

    Linf: float
    k: float
    t0: float = USUAL_T0
    a50: float | None = None
    L50: float | None = None
    weight_a: float = 0.01
    weight_b: float = 3.0
    steepness: float = 0.75
    M: float | None = None
    M_multiplier: float = 1.0
    B0: float = 1000.0
    Blim: float | None = None
    plus_age: int | None = None
    fbar_ages: tuple[int, int] | None = None
    max_F: float = 5.0
    history: HistoryName = "one-way"
    F_multiple: float | None = None

    def __post_init__(self) -> None:
        for name in (*POSITIVE, "F_multiple"):
            value = getattr(self, name)
            is_left_out = value is None and name in ("a50", "L50", "M", "Blim", "F_multiple")
            if not is_left_out and not _is_between(value, 0, np.inf):
                raise InputError(f"{name} is {value!r}. Give a number above 0.")
        if not _is_between(self.t0, -np.inf, 1):
            raise InputError(f"t0 is {self.t0!r}. Give a number under 1, so that age 1 has a length.")
        if not _is_between(self.steepness, 0.2, 1):
            raise InputError(f"steepness is {self.steepness!r}. Give a number above 0.2 and under 1.")
        if self.max_F > HIGHEST_F:
            raise InputError(f"max_F is {self.max_F:g}. Give one of at most {HIGHEST_F:g}.")
        if self.Blim is not None and not _is_between(self.Blim, 0, self.B0):
            raise InputError(f"Blim is {self.Blim:g}. Give one under B0, which is {self.B0:g}.")
        require_known([self.history], get_args(HistoryName), "fishing history")
        if self.F_multiple is not None and self.history != "constant":
            raise InputError('F_multiple is only for history = "constant". Choose that, or remove it.')
        self._check_maturity()
        self._check_ages()

    def _check_maturity(self) -> None:
        if self.a50 is None and self.L50 is None:
            raise InputError("The stock needs its maturity. Give a50 or L50.")
        if self.L50 is not None and self.Linf <= self.L50:
            raise InputError(
                f"L50 is {self.L50:g}, which fish never reach. Give one under Linf, in its unit."
            )
        if self.maturity_age <= 0:
            raise InputError(
                "By this growth curve, fish reach L50 before they are born. Check t0, or give a50."
            )

    def _check_ages(self) -> None:
        oldest = self.oldest_age
        if not isinstance(oldest, Integral) or not 2 <= oldest <= MAX_AGES:
            raise InputError(f"The plus age is {oldest!r}. Give a whole plus_age from 2 to {MAX_AGES}.")
        if self.maturity_age >= oldest + 1:
            raise InputError(
                f"Half the fish mature at {self.maturity_age:.3g}, which is after the plus age of {oldest}. "
                "Check the maturity, or give a greater plus_age."
            )
        span = self.fbar_span
        is_a_span = np.shape(span) == (2,) and all(isinstance(age, Integral) for age in span)
        if not (is_a_span and 1 <= span[0] <= span[1] <= oldest):
            raise InputError(f"fbar_ages is {span!r}. Give the first and last age, from 1 to {oldest}.")

    @property
    def maturity_age(self) -> float:
        if self.a50 is not None:
            return self.a50
        assert self.L50 is not None
        return self.t0 - math.log(1 - self.L50 / self.Linf) / self.k

    @property
    def spawning_time(self) -> float:
        """The share of the year that has passed at spawning."""
        return float(self.maturity_age % 1)

    @property
    def oldest_age(self) -> int:
        if self.plus_age is not None:
            return self.plus_age
        return max(math.ceil(self.t0 - math.log(GROWTH_LEFT) / self.k), 2)

    @property
    def fbar_span(self) -> tuple[int, int]:
        if self.fbar_ages is not None:
            return self.fbar_ages
        return min(math.ceil(self.maturity_age), self.oldest_age), self.oldest_age

    @cached_property
    def at_age(self) -> AtAge:
        ages, a50 = np.arange(1, self.oldest_age + 1), self.maturity_age
        length, mid_year = (
            length_at(ages + time, self.Linf, self.k, self.t0) for time in (self.spawning_time, 0.5)
        )
        gislason = np.exp(0.55) * mid_year**-1.61 * self.Linf**1.44 * self.k
        selectivity = 2 ** -(((ages + 0.5 - a50) / np.where(ages + 0.5 < a50, *SELECTIVITY_WIDTHS)) ** 2)
        first, last = self.fbar_span
        if not (scale := selectivity[first - 1 : last].mean()) > LOWEST_F:
            raise InputError(
                f"Ages {first} to {last} are hardly fished. Give fbar_ages that reach {a50:.0f}."
            )
        return AtAge(
            age=ages,
            length=length,
            weight=self.weight_a * length**self.weight_b,
            maturity=1 / (1 + 19.0 ** (a50 - ages - self.spawning_time)),
            M=self.M_multiplier * (gislason if self.M is None else np.full(len(ages), float(self.M))),
            selectivity=selectivity / scale,
        )

    @cached_property
    def population(self) -> AgeStructured:
        """A pressure is an Fbar. Its one survey sees the biomass at the start of the year."""
        at_age, time = self.at_age, self.spawning_time
        biology = Biology(at_age.M, at_age.maturity * at_age.weight, time, time)
        fleets, equation = Fleets(at_age.selectivity, at_age.weight), Baranov(float(self.max_F))
        one_recruit = AgeStructured(biology, fleets, Recruitment(ConstantRecruits(1.0), lag=1), equation)
        if not (per_recruit := float(one_recruit.per_recruit(0.0).biomass)) > 1e-20:
            raise InputError(
                "With this natural mortality no fish lives to spawn. Check t0 and a50, or give M."
            )
        curve = BevertonHolt.by_steepness(self.B0 / per_recruit, self.B0, self.steepness)
        survey = SurveyGear(at_age.weight / (1 + np.exp(self.oldest_age / 10 - at_age.age)), time=0.0)
        return AgeStructured(biology, fleets, Recruitment(curve, lag=1), equation, gears=(survey,))

    @cached_property
    def reference_points(self) -> ReferencePoints:
        """It is an error if the yield has no maximum that the fleet can reach."""
        population, h = self.population, self.steepness
        Fmsy = _best_F(population, self.max_F)
        at_msy = population.equilibrium(Fmsy)
        depletion = RECRUITS_AT_BLIM * (1 - h) / (4 * h - RECRUITS_AT_BLIM * (5 * h - 1))
        return ReferencePoints(
            Fmsy=Fmsy,
            MSY=float(at_msy.catch),
            Bmsy=float(at_msy.biomass),
            Blim=float(depletion * self.B0 if self.Blim is None else self.Blim),
            Fcrash=_crashing_F(population),
            B0=float(self.B0),
            R0=self.B0 / float(population.per_recruit(0.0).biomass),
        )


def _is_between(value: object, lowest: float, highest: float) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and lowest < float(value) < highest


def _best_F(population: AgeStructured, max_F: float) -> float:
    """A scan finds the highest peak of the yield, and a search between its neighbours then refines it."""
    from scipy.optimize import minimize_scalar

    tried = np.geomspace(LOWEST_F, HIGHEST_F, SEARCH_POINTS)
    with np.errstate(all="ignore"):  # At the highest F, there may be no spawners at all.
        best = int(np.nanargmax(population.equilibrium(tried).catch))
    if not 0 < best < len(tried) - 1:
        raise InputError(
            f"The yield has no maximum at an Fbar from {LOWEST_F:g} to {HIGHEST_F:g}, so there is no Fmsy. "
            "Too many fish spawn before they can be caught. Spawning is at the fractional part of a50, so an "
            "a50 of 1.5, say, puts half a year's fishing before it. Check that, M and the steepness."
        )
    found = minimize_scalar(
        lambda F: -float(population.equilibrium(F).catch),
        bounds=(tried[best - 1], tried[best + 1]),
        options={"xatol": 1e-10 * tried[best]},
    )
    if found.x >= max_F:
        raise InputError(f"Fmsy is {found.x:.3g}, which the fleet cannot reach. Raise max_F from {max_F:g}.")
    return float(found.x)


def _crashing_F(population: AgeStructured) -> float:
    from scipy.optimize import brentq

    curve = population.recruitment.curve
    assert isinstance(curve, BevertonHolt)

    def surplus_spawning(F: float) -> float:
        return float(population.per_recruit(F).biomass / curve.a - 1)

    return np.inf if surplus_spawning(HIGHEST_F) > 0 else float(brentq(surplus_spawning, 0.0, HIGHEST_F))
