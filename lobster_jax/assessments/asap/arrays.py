"""The parts of an ASAP assessment as arrays over its years and ages, and the checks on the way there."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...core.errors import InputError, require_known
from ..series import checked_catch, table_by_age
from .inputs import Discards, Estimated, Fleet, Form, Index, Selectivity

SMALL_CATCH = 1e-5  # ASAP adds this to every total, observed and predicted.
FORM_SIZES = {"logistic": 2, "double-logistic": 4}


class ElementSettings(NamedTuple):
    """An `Estimated` with a value of each field for every element. `sd` is that of the logarithm."""

    start: np.ndarray
    phase: np.ndarray
    weight: np.ndarray  # Zero for an element that is fixed.
    sd: np.ndarray


class Block(NamedTuple):
    """A selectivity, whose parameters are those of a vector from `first` to before `stop`."""

    form: Form
    first: int
    stop: int


class Composition(NamedTuple):
    """Proportions by year and the gear's own ages, with rows of NaN where there is no sample."""

    proportions: np.ndarray
    size: np.ndarray
    first_age: int
    has_zeros: bool


class Removals(NamedTuple):
    """A fleet's landings, or its dead discards. `name` is that of the total's term."""

    name: str
    share: np.ndarray  # Of the fleet's F, by year and age.
    fish_weight: np.ndarray
    total: np.ndarray  # With `SMALL_CATCH` added.
    sd: np.ndarray
    weight: np.ndarray
    is_fitted: bool
    composition: Composition | None


class Fishery(NamedTuple):
    name: str
    block: np.ndarray  # (years, blocks): one where a year is in a block.
    counted: np.ndarray  # By age.
    is_open: np.ndarray  # By year. F is zero when it is not.
    landings: Removals
    discards: Removals | None
    is_directed: bool


class Survey(NamedTuple):
    name: str
    values: np.ndarray
    sd: np.ndarray
    weight: np.ndarray
    counted: np.ndarray
    time: np.ndarray | None  # The share of the year that has passed; None for the year's mean.
    fleet: int | None  # The one whose selectivity it follows.
    unit: np.ndarray  # What one fish adds, by year and age: to the index,
    composition_unit: np.ndarray  # and to its composition.
    in_mass: np.ndarray  # Whether the index is a biomass.
    steps: np.ndarray  # By year, how many steps its catchability has taken.
    has_extra_sd: bool
    composition: Composition | None


def log_sd(cv: ArrayLike) -> np.ndarray:
    """As in ASAP, a CV of 0 or less is taken as 100."""
    given = np.asarray(cv, float)
    return np.sqrt(np.log1p(np.where(given > 0, given, 100.0) ** 2))


def elements_of(
    name: str, given: Estimated, size: int, usual: ArrayLike, may_be_zero: bool = False
) -> ElementSettings:
    fields = (usual if given.start is None else given.start, given.phase, given.weight, given.cv)
    try:
        start, phase, weight, cv = (
            np.broadcast_to(np.asarray(field, float), (size,)).copy() for field in fields
        )
    except ValueError:
        raise InputError(f"The {name} need one start, phase, weight and cv; or {size} of each.") from None
    weight = np.where(phase >= 1, weight, 0.0)
    is_allowed = (start > 0) | (may_be_zero & (start == 0) & (weight == 0))
    if not (np.isfinite([start, phase, weight, cv]).all() and is_allowed.all() and (weight >= 0).all()):
        raise InputError(f"The {name} need starts above 0, and weights of 0 or more.")
    return ElementSettings(start, phase.astype(int), weight, log_sd(cv))


def joined(parts: Iterable[ElementSettings]) -> ElementSettings:
    nothing = ElementSettings(np.zeros(0), np.zeros(0, int), np.zeros(0), np.zeros(0))
    return ElementSettings._make(map(np.concatenate, zip(nothing, *parts, strict=True)))


def selectivity_elements(block: Selectivity, ages: int, is_used: bool) -> ElementSettings:
    """Of a block that is not used, only an element with a penalty is estimated: ASAP counts that penalty."""
    require_known([block.form], ["by-age", *FORM_SIZES], "form of selectivity called")
    usual = {"by-age": 1.0, "logistic": [ages / 3, 1], "double-logistic": [ages / 3, 1, 0.8 * ages, 1]}[
        block.form
    ]
    size, highest = FORM_SIZES.get(block.form, ages), 1 if block.form == "by-age" else ages
    found = elements_of(
        f"parameters of {block.form} selectivity", block.parameters, size, np.asarray(usual), True
    )
    is_flat = block.form != "by-age" and (found.start[1::2] == 0).any()
    if (found.start[found.phase >= 1] > highest).any() or is_flat:
        raise InputError(
            f"The starts of {block.form} selectivity must be from 0 to {highest}, and any slope above 0."
        )
    return found if is_used else found._replace(phase=found.phase * (found.weight > 0))


def with_usable_starts(block: Selectivity) -> Selectivity:
    """Replace each unusable start by 1. This is for a linked index, whose own selectivity is never read."""
    given = block.parameters
    if given.start is None:
        return block
    start = np.asarray(given.start, float)
    is_penalised = np.multiply(given.weight, np.greater(given.phase, 0))
    is_unusable = (start < 0) | ((start == 0) & (block.form != "by-age"))
    phase = np.where(is_penalised > 0, given.phase, 0)
    return Selectivity(block.form, replace(given, start=np.where(is_unusable, 1.0, start), phase=phase))


def blocks_of(selectivities: Sequence[Selectivity], ages: int) -> tuple[Block, ...]:
    sizes = [FORM_SIZES.get(block.form, ages) for block in selectivities]
    ends = np.cumsum(sizes, dtype=int).tolist()
    return tuple(
        Block(block.form, end - size, end)
        for block, size, end in zip(selectivities, sizes, ends, strict=True)
    )


def by_first_year_of(fleet: Fleet, years: np.ndarray) -> dict[int, Selectivity]:
    if not isinstance(fleet.selectivity, Mapping):
        return {years[0]: fleet.selectivity}
    if min(fleet.selectivity, default=None) != years[0] or max(fleet.selectivity) > years[-1]:
        raise InputError(
            f"The selectivity blocks of {fleet.name} must start in {years[0]}, and by {years[-1]}."
        )
    return dict(sorted(fleet.selectivity.items()))


def _multinomial_constant(numbers: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """ASAP rounds the counts, and has a constant even for a year with a sample size but no fish."""
    log_factorial = np.vectorize(lambda count: math.lgamma(math.floor(count) + 1), otypes=[float])
    numbers, sizes = numbers[sizes > 0], sizes[sizes > 0]
    counts = sizes[:, None] * numbers / np.maximum(numbers.sum(1, keepdims=True), 1e-300)
    return np.asarray(log_factorial(counts + 0.5).sum() - log_factorial(sizes).sum())


class ArrayBuilder:
    """Spreads what was given over the years and ages, and refuses what cannot be."""

    def __init__(self, years: np.ndarray, ages: int, weight: ArrayLike) -> None:
        self.years, self.ages = years, np.arange(1, ages + 1)
        self.weight = self.table("weight", weight)
        self.constant = np.zeros(())  # What ASAP's constants add for the compositions so far.

    def table(self, name: str, given: ArrayLike, most: float = np.inf) -> np.ndarray:
        return np.array(table_by_age(name, given, self.years, self.ages, most))

    def fish_weight(self, name: str, given: ArrayLike | None) -> np.ndarray:
        return self.weight if given is None else self.table(name, given)

    def yearly(self, name: str, given: ArrayLike) -> np.ndarray:
        if np.shape(given) not in ((), self.years.shape):
            raise InputError(
                f"The {name} must be one number, or one for each of the {len(self.years)} years."
            )
        return np.broadcast_to(np.asarray(given, float), self.years.shape).copy()

    def span(self, name: str, given: tuple[int, int] | None) -> tuple[int, int]:
        first, last = given or (1, len(self.ages))
        if not 1 <= first <= last <= len(self.ages):
            raise InputError(f"{name} must be two ages in order, from 1 to {len(self.ages)}.")
        return int(first), int(last)

    def composition(
        self,
        name: str,
        at_age: ArrayLike | None,
        size: ArrayLike,
        counted: np.ndarray,
        kept: np.ndarray,
        has_total: np.ndarray,
    ) -> Composition | None:
        """Ages that are not `kept` in a year drop out of its sample, which shrinks by their share."""
        if at_age is None:
            return None
        numbers, sizes = np.asarray(at_age, float), self.yearly(f"sample size of {name}", size)
        if numbers.shape != self.weight.shape or np.isinf(numbers).any():
            raise InputError(f"The ages of {name} need a row for each year, and a column for each age.")
        numbers = numbers[:, counted]
        kept = np.broadcast_to(kept & has_total[:, None], self.weight.shape)[:, counted]
        is_partial = (numbers > 0).any(1) & ~(numbers >= 0).all(1) & (sizes > 0) & kept.any(1)
        if is_partial.any():
            raise InputError(
                f"The ages of {name} are partly missing or negative in {self.years[is_partial][0]}. Write 0 "
                "for an age with no fish, or give that year a sample size of 0."
            )
        numbers = np.where((numbers > 0) & has_total[:, None], numbers, 0.0)
        self.constant = self.constant + _multinomial_constant(numbers, sizes)
        totals = np.sum(numbers * kept, 1)
        sampled = (totals > 0) & (sizes > 0)
        if not sampled.any() or counted.sum() < 2:
            return None
        proportions = numbers * kept / np.where(sampled, totals, np.nan)[:, None]
        sizes = np.where(sampled, sizes * totals / np.where(sampled, numbers.sum(1), 1.0), 1.0)
        return Composition(proportions, sizes, int(self.ages[counted][0]), bool((proportions == 0).any()))

    def fishery(self, fleet: Fleet, blocks: Sequence[Selectivity]) -> Fishery:
        first, last = self.span(f"The ages of {fleet.name}", fleet.ages)
        counted, given = (self.ages >= first) & (self.ages <= last), fleet.discards
        released = self.table(f"released, in {fleet.name},", 0.0 if given is None else given.released, 1)

        def removals(
            name: str, part: Fleet | Discards, total: ArrayLike, share: np.ndarray, kept: np.ndarray
        ) -> Removals:
            totals = checked_catch(name, self.yearly(name, total), self.years)
            if not part.weight >= 0 or np.isnan(self.yearly(f"CV of {name}", part.cv)).any():
                raise InputError(f"{name} needs a weight of 0 or more, and a CV in every year.")
            return Removals(
                name=name,
                share=share,
                fish_weight=self.fish_weight(f"fish_weight of {name}", part.fish_weight),
                total=totals + SMALL_CATCH,
                sd=log_sd(self.yearly(f"CV of {name}", part.cv)),
                weight=np.asarray(part.weight, float),
                is_fitted=bool(part.weight > 0),
                composition=self.composition(name, part.at_age, part.sample_size, counted, kept, totals > 0),
            )

        landings = removals(f"{fleet.name}_catch", fleet, fleet.catch, 1 - released, np.asarray(True))
        discards = None
        if given is not None:
            if not 0 <= given.mortality <= 1:
                raise InputError(f"The release mortality of {fleet.name} must be from 0 to 1.")
            stated = given if given.total is not None else replace(given, weight=0.0)
            total = 1.0 if given.total is None else given.total
            discards = removals(
                f"{fleet.name}_discards", stated, total, released * given.mortality, released > 0
            )

        by_first_year = by_first_year_of(fleet, self.years)
        places = np.array([blocks.index(block) for block in by_first_year.values()])
        block = np.eye(len(blocks))[places[np.searchsorted(list(by_first_year), self.years, "right") - 1]]
        # Where nothing holds it, the best F for a year with no catch is zero, which its logarithm never
        # reaches.
        is_free = np.all(np.asarray(fleet.F_steps.phase) >= 1) and not (
            np.any(fleet.F_steps.weight) or np.any(fleet.first_F.weight)
        )
        reported = [
            part.total > SMALL_CATCH for part in (landings, discards) if part is not None and part.is_fitted
        ]
        is_open = np.any(reported, 0) if is_free and landings.is_fitted else np.ones(len(self.years), bool)
        return Fishery(
            fleet.name, block, 1.0 * counted, 1.0 * is_open, landings, discards, bool(fleet.directed)
        )

    def survey(self, index: Index, fleets: list[str]) -> Survey:
        first, last = self.span(f"The ages of {index.name}", index.ages)
        values = self.yearly(f"values of {index.name}", index.values)
        cv = self.yearly(f"CV of {index.name}", index.cv)
        seen, counted = values > 0, (self.ages >= first) & (self.ages <= last)
        if not (seen.any() and np.isfinite([values[seen], cv[seen]]).all() and index.weight >= 0):
            raise InputError(
                f"{index.name} needs a value above 0, a CV for each value, and a weight of 0 or more."
            )
        if not (index.month == -1 or 0 <= index.month <= 13):
            raise InputError(
                f"The month of {index.name} is {index.month:g}. Give 1 to 13, or -1 for the year's mean."
            )
        if isinstance(index.selectivity, str):
            require_known([index.selectivity], fleets, "fleet")
        mass = self.fish_weight(f"fish_weight of {index.name}", index.fish_weight)
        return Survey(
            name=index.name,
            values=np.where(seen, values, np.nan),
            sd=np.where(seen & index.extra_sd & (cv <= 0), 0.0, log_sd(np.where(seen, cv, 1.0))),
            weight=np.asarray(index.weight, float),
            counted=1.0 * counted,
            time=None if index.month == -1 else np.asarray((index.month - 1) / 12),
            fleet=fleets.index(index.selectivity) if isinstance(index.selectivity, str) else None,
            unit=mass if index.in_mass else np.ones_like(mass),
            composition_unit=mass if index.composition_in_mass else np.ones_like(mass),
            in_mass=np.asarray(index.in_mass, bool),
            steps=np.maximum(np.cumsum(seen) - 1, 0),
            has_extra_sd=bool(index.extra_sd),
            composition=self.composition(
                index.name,
                index.at_age,
                self.yearly(f"sample size of {index.name}", index.sample_size) * seen,
                counted,
                np.asarray(True),
                seen,
            ),
        )
