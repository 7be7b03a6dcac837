"""The data and assumptions of a catch-at-length model.

Nearly all of it is held as arrays, so that scenarios which differ in values share one compiled program.
"""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from typing import Any, Literal, get_args

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Numeric
from ...core.errors import InputError, require_known
from ...core.formatting import year_spans
from ...fisheries.selectivity import KnotCurve, between_knots
from ..series import checked_catch, checked_index, checked_years

Basis = Literal["mean", "median", "median-start"]
Likelihood = Literal["punt-kennedy", "multinomial", "dirichlet-multinomial"]
BASES, LIKELIHOODS = get_args(Basis), get_args(Likelihood)
FISHERY = "fishery"


def _array(**options: Any) -> Any:
    def as_floats(value: Numeric) -> np.ndarray:  # Equinox gives the constructor's argument this type.
        return np.asarray(value, float)

    return eqx.field(converter=as_floats, **options)


class LifeHistory(eqx.Module):
    """Biology. M, h, Linf, kappa and t0 become fixed parameters of the model, which can then be freed.

    Args:
        plus_age: The oldest age, which holds all older fish.
        M: Natural mortality, per year.
        h: Steepness, above 0.2 and at most 1.
        Linf: The von Bertalanffy asymptotic length.
        kappa: Its growth rate, per year.
        weight_a, weight_b: Weight is `weight_a * length ** weight_b`. Numbers are in the catch's unit over
            this one.
        mature_from: Length classes from this one up are mature.
        t0: Its age at zero length.
        spawning_time: The share of the year's natural mortality that comes before spawning.
        mean_weights: A spawner has the mean weight of its age's lengths, and not that of the mean length.
    """

    _: KW_ONLY
    plus_age: int
    M: Numeric = _array()
    h: Numeric = _array()
    Linf: Numeric = _array()
    kappa: Numeric = _array()
    weight_a: Numeric = _array()
    weight_b: Numeric = _array()
    mature_from: Numeric = _array()
    t0: Numeric = _array(default=0.0)
    spawning_time: Numeric = _array(default=0.0)
    mean_weights: bool = False

    def __check_init__(self) -> None:
        if not (min(self.M, self.Linf, self.kappa, self.weight_a, self.weight_b) > 0 and 0.2 < self.h <= 1):
            raise InputError(
                "M, Linf, kappa, weight_a and weight_b must be above 0, and h above 0.2 and at most 1."
            )
        if self.plus_age < 2 or not 0 <= self.spawning_time <= 1:
            raise InputError("plus_age must be 2 or more, and spawning_time between 0 and 1.")


class Knots(eqx.Module):
    """Selectivity estimated at these `lengths` and linear between them.

    Args:
        flat_from: A knot above which it is flat. By default the last.
        dome: It falls above that, at an estimated exponential rate.
        full_when_flat: It is 1 where it becomes flat, and at most 1 below. Otherwise it may take any shape,
            and is scaled to a peak of 1. The scale matters where a survey's q is fixed.
    """

    lengths: np.ndarray = _array()
    flat_from: np.ndarray = _array(default=np.inf)
    dome: np.ndarray = eqx.field(converter=np.asarray, default=False)
    full_when_flat: bool = False

    def __check_init__(self) -> None:
        if self.lengths.ndim != 1 or len(self.lengths) < 2 or not (np.diff(self.lengths) > 0).all():
            raise InputError("Selectivity needs two or more knots, in rising order.")
        if np.isfinite(self.flat_from) and self.flat_from not in self.lengths:
            raise InputError(f"flat_from is {self.flat_from:g}. Make it one of the knots.")


class Compositions(eqx.Module):
    """`numbers` by year (rows) and length class (columns). Only the proportions in each row are used.

    Args:
        years: Those of the rows.
        lengths: The midpoints of the columns' classes.
        minus, plus: The end groups, which pool all shorter and all longer fish. By default, the end classes.
        pool_minus: If false, fish shorter than `minus` are left out.
        likelihood: "punt-kennedy", or "multinomial" or "dirichlet-multinomial" with a yearly `sample_size`.
        weight: Multiplies the log-likelihood.
        sample_size: The effective number of fish in a year's sample, for a multinomial.
    """

    years: np.ndarray = _array()
    lengths: np.ndarray = _array()
    numbers: np.ndarray = _array()
    minus: float | None = None
    plus: float | None = None
    pool_minus: bool = True
    likelihood: Likelihood = "punt-kennedy"
    weight: float = 1.0
    sample_size: float | None = None


class Fishery(eqx.Module):
    """The fishery's selectivity and its lengths.

    Args:
        selectivity: Its `Knots`.
        compositions: Its lengths, if there are any.
        blocks: The years from which selectivity is estimated anew.
        selects_by_mass: An age loses the share of its mass that is selected, as in the paper's (B25), and not
            the share of its numbers. Heavier fish are then not replaced within their age.
    """

    selectivity: Knots
    compositions: Compositions | None = None
    blocks: Sequence[int] = ()
    selects_by_mass: bool = False


class Survey(eqx.Module):
    """A lognormal biomass index, with a value for each year of the data and NaN where there is none.

    Args:
        sigma: The SD of its logarithm: one number, or one for each year.
        month: When it is taken, from 0 (the start of the year) to 12.
        q: Its catchability, or None to estimate that in closed form.
        counts_from: The index counts fish in length classes from this one up.
        selectivity: Flat if None.
        compositions: Its lengths, if there are any.
        extra_sd: Estimate another SD, `NAME_extra_sd`, which is added to `sigma` in variance.
    """

    index: ArrayLike
    sigma: ArrayLike
    month: float = 6.0
    q: float | None = None
    counts_from: float = 0.0
    selectivity: Knots | None = None
    compositions: Compositions | None = None
    extra_sd: bool = False


class Recruitment(eqx.Module):
    """Lognormal deviations with SD `sigma` from the second year on; none if it is 0.

    Args:
        sigma: The SD of the log deviations.
        basis: "mean": the stock-recruit curve and K are at mean recruitment. "median": both are at median
            recruitment. "median-start": the curve is the mean, but K and the first year are at median
            recruitment.
        random: Integrate the deviations out and estimate `sigma_R`, starting at `sigma`. Otherwise they are
            penalised.
    """

    sigma: float = 0.0
    basis: Basis = "mean"
    random: bool = False


class Gear(eqx.Module):
    """A fishery or survey on the model's years and lengths. Unsampled rows of `proportions` are NaN."""

    knots: Knots | None
    curve: KnotCurve | None
    block: np.ndarray  # (years, blocks): one where a year is in a block.
    proportions: np.ndarray | None
    groups: np.ndarray | None  # Each group's length.
    pooling: np.ndarray | None  # (lengths, groups)
    likelihood: str
    weight: np.ndarray
    sample_size: np.ndarray

    @property
    def fits_lengths(self) -> bool:
        """Lengths with a weight of 0 are shown, but inform nothing."""
        return self.proportions is not None and bool(self.weight > 0)


class Index(eqx.Module):
    values: np.ndarray
    sigma: np.ndarray
    time: np.ndarray
    q: np.ndarray  # NaN for the closed form.
    counted: np.ndarray
    has_extra_sd: bool


class Data(eqx.Module):
    """Everything the model takes.

    Args:
        years, catch: Consecutive years, and the mass caught in each.
        lengths: The midpoints of the model's length classes, evenly spaced and covering the whole stock.
        life: The biology.
        fishery: Its selectivity and lengths.
        surveys: By name; at least one.
        recruitment: By default it follows the curve exactly.
        status_year: The year that `depletion` and `Bcurrent` describe. By default the last.
        replacement_years: RY brings spawning biomass back to the last year's level this many years after it.
    """

    years: np.ndarray
    catch: np.ndarray
    lengths: np.ndarray
    life: LifeHistory
    gears: OrderedDict[str, Gear]
    indices: OrderedDict[str, Index]
    sigma_R: np.ndarray
    basis: np.ndarray
    random_recruitment: bool
    selects_by_mass: bool
    status: np.ndarray
    replacement_years: int

    def __init__(
        self,
        years: ArrayLike,
        catch: ArrayLike,
        *,
        lengths: ArrayLike,
        life: LifeHistory,
        fishery: Fishery,
        surveys: Mapping[str, Survey],
        recruitment: Recruitment | None = None,
        status_year: int | None = None,
        replacement_years: int = 10,
    ) -> None:
        self.years, self.lengths, self.life = checked_years(years), np.asarray(lengths, float), life
        self.catch = checked_catch("catch", catch, self.years)
        steps = np.diff(self.lengths)
        if len(steps) < 2 or self.lengths[0] <= 0 or steps[0] <= 0 or not np.allclose(steps, steps[0]):
            raise InputError(
                "The length classes must be three or more positive midpoints that rise in equal steps."
            )
        if self.lengths[-1] <= max(life.Linf, life.mature_from):
            raise InputError("The length classes must reach beyond Linf and maturity. Add larger ones.")
        if not surveys or FISHERY in surveys or not self.catch.any():
            raise InputError(
                f"The model needs some catch, and at least one survey; none may be called '{FISHERY}'."
            )
        recruitment = recruitment or Recruitment()
        require_known([recruitment.basis], BASES, "recruitment basis")
        if recruitment.sigma < 0 or (recruitment.random and not recruitment.sigma):
            raise InputError("The recruitment sigma must be 0 or more, and above 0 for random deviations.")
        self.sigma_R = np.asarray(recruitment.sigma, float)
        self.basis = np.asarray(BASES.index(recruitment.basis))
        self.random_recruitment, self.replacement_years = recruitment.random, replacement_years
        self.status = np.asarray((self.years[-1] if status_year is None else status_year) - self.years[0])
        if not 0 <= self.status < len(self.years) or replacement_years < 2:
            raise InputError(
                f"status_year must lie in {self.years[0]} to {self.years[-1]}, and replacement_years "
                "be 2 or more."
            )
        if list(fishery.blocks) != sorted(set(fishery.blocks) & set(self.years[1:])):
            raise InputError(
                f"Selectivity blocks must start in rising years from {self.years[1]} to {self.years[-1]}."
            )

        self.gears = OrderedDict(
            {FISHERY: self._gear(FISHERY, fishery.selectivity, fishery.compositions, fishery.blocks)}
        )
        self.indices, self.selects_by_mass = OrderedDict(), fishery.selects_by_mass
        for name, survey in surveys.items():
            self.gears[name] = self._gear(name, survey.selectivity, survey.compositions, ())
            self.indices[name] = self._index(name, survey)

    def _index(self, name: str, survey: Survey) -> Index:
        values = checked_index(name, survey.index, self.years)
        if np.shape(survey.sigma) not in ((), values.shape):
            raise InputError(f"Survey '{name}' needs one sigma, or one for each year.")
        sigma = np.where(np.isnan(values), 1.0, survey.sigma)
        if (wrong := np.flatnonzero(~(sigma >= 0 if survey.extra_sd else sigma > 0))).size:
            first = sigma[wrong[0]]
            years = year_spans(self.years[np.isclose(sigma, first, atol=0, equal_nan=True)])
            raise InputError(f"Survey '{name}' has sigma {first:g} in {years}. Give a positive one.")
        if (
            not 0 <= survey.month <= 12
            or (survey.q is not None and survey.q <= 0)
            or survey.counts_from > self.lengths[-1]
        ):
            raise InputError(
                f"Survey '{name}' needs a month from 0 to 12, any q above 0, and counts_from within "
                "the lengths."
            )
        q = np.nan if survey.q is None else survey.q
        return Index(
            values,
            sigma,
            np.asarray(survey.month / 12),
            np.asarray(q, float),
            1.0 * (self.lengths >= survey.counts_from),
            survey.extra_sd,
        )

    def _gear(
        self, name: str, knots: Knots | None, samples: Compositions | None, blocks: Sequence[int]
    ) -> Gear:
        block, one = np.eye(len(blocks) + 1)[np.searchsorted(blocks, self.years, side="right")], np.ones(())
        curve = None
        if knots is not None:
            curve = between_knots(self.lengths, knots.lengths, knots.flat_from, not knots.full_when_flat)
        if samples is None:
            return Gear(knots, curve, block, None, None, None, "", one, one)
        _check_samples(name, samples, self.lengths)
        minus = samples.lengths.min() if samples.minus is None else samples.minus
        plus = samples.lengths.max() if samples.plus is None else samples.plus
        groups = self.lengths[(self.lengths > minus - 1e-9) & (self.lengths < plus + 1e-9)]
        if len(groups) < 2 or not np.isclose(groups[:, None], samples.lengths).any(1).all():
            raise InputError(
                f"The lengths of '{name}' must have every class from the minus group ({minus:g}) to the plus "
                f"group ({plus:g}), which must lie above it. Write 0 for an empty class."
            )

        def pooling(lengths: np.ndarray) -> np.ndarray:
            pooled = np.clip(lengths, groups[0] if samples.pool_minus else -np.inf, groups[-1])
            return 1.0 * np.isclose(pooled[:, None], groups)

        grouped = (self.years[:, None] == samples.years) @ samples.numbers @ pooling(samples.lengths)
        totals = grouped.sum(1, keepdims=True)
        if not totals.any():
            raise InputError(
                f"The lengths of '{name}' have no fish in {self.years[0]} to {self.years[-1]}. "
                "Check their years."
            )
        proportions = grouped / np.where(totals > 0, totals, np.nan)
        return Gear(
            knots,
            curve,
            block,
            proportions,
            groups,
            pooling(self.lengths),
            samples.likelihood,
            one * samples.weight,
            one * (samples.sample_size or 1),
        )


def _check_samples(name: str, samples: Compositions, lengths: np.ndarray) -> None:
    require_known([samples.likelihood], LIKELIHOODS, "composition likelihood")
    if (samples.likelihood != "punt-kennedy" and not (samples.sample_size or 0) >= 1) or samples.weight < 0:
        raise InputError(
            f"The lengths of '{name}' need a weight of 0 or more and, for a multinomial, a sample_size "
            "of 1 or more."
        )
    shape = (len(set(samples.years)), len(set(samples.lengths)))
    if samples.numbers.shape != shape or (samples.years % 1).any():
        raise InputError(
            f"The lengths of '{name}' need one row for each whole year and one column for each length, "
            "none repeated."
        )
    strays = samples.lengths[~np.isclose(samples.lengths[:, None], lengths).any(1)]
    if strays.size:
        raise InputError(
            f"The lengths of '{name}' have a class at {strays[0]:g}, which the model lacks. "
            "Make its classes match the data's."
        )
    wrong = np.argwhere(~((samples.numbers >= 0) & np.isfinite(samples.numbers)))
    if len(wrong):
        row, column = wrong[0]
        raise InputError(
            f"The lengths of '{name}' have {samples.numbers[row, column]:g} in "
            f"{samples.years[row]:.0f} at length "
            f"{samples.lengths[column]:g}. Write 0 for an empty class, and leave out a year with no sample."
        )
