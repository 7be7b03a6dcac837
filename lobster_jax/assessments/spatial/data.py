"""The data and assumptions of the spatial model, as given and as laid out for compiled code."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, NamedTuple, get_args

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Array, Numeric, PyTree, Values
from ...core.errors import InputError, require_known
from ...jit.data import as_arguments
from ..series import checked_catch, checked_index, checked_years
from .samples import Composition, Samples, composition
from .selectivity import Form, Gear, Logistic, Olrac

SEXES = ("male", "female")
Likelihood = Literal["punt-kennedy", "logistic-normal"]
LaterSplit = Literal["base", "mean"]


class Growth(NamedTuple):
    """Biology, with lengths in mm.

    Linf = 75 + (g75 + dg_male + dg_area) / kappa, g75 being a year's growth at 75 mm. `dg_area` is by area
    name, and 0 for an area left out. Weight is `weight_a * length ** weight_b`.

    Args:
        g75: A female's growth in a year at 75 mm, in mm.
        kappa: The von Bertalanffy growth rate, per year.
        t0: The age at zero length; at most 0.
        dg_male: A male's extra growth, in mm.
        weight_a: With `weight_b`, it sets the unit of mass of one animal.
        weight_b: The power of length in weight.
        M: Natural mortality, per year.
        mature_age: The first age of spawning.
        plus_age: The oldest age, which holds all older animals.
    """

    g75: float
    kappa: float
    t0: float
    dg_male: float
    dg_area: PyTree
    weight_a: float
    weight_b: float
    M: float
    mature_age: int
    plus_age: int


@dataclass(frozen=True, kw_only=True)
class GrowthPriors:
    """Ways to estimate growth in place of fixing it.

    Args:
        cv: Estimate each Linf, kappa and t0, each with this CV about its input value.
        mean, covariance: Estimate g75, kappa, dg_male and the dg_area that are given, with this normal prior.
        contrast, target, weight: Add `weight * (sum(contrast[area] * dg_area[area]) - target)^2`.
    """

    cv: float | None = None
    mean: ArrayLike | None = None
    covariance: ArrayLike | None = None
    contrast: Mapping[str, float] = field(default_factory=dict)
    target: float = 0.0
    weight: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Recruitment:
    """Shared Beverton-Holt recruitment, and its split between areas.

    Args:
        last_year: Deviations are estimated from the second year to this one, with SD `sigma` and correlation
            `rho`.
        sigma: The SD of the log deviations.
        rho: Their correlation from one year to the next.
        zero_sum: The deviations sum to zero.
        bias_corrected: Their multiplier is exp(deviation - sigma^2/2), in place of exp(deviation).
        later: The log multiplier after `last_year`.
        split_last_year: The split deviates from the first year to this one, with SD `split_sigma`. None for
            never.
        split_sigma: The SD of the split's deviations.
        later_split: After that, use the "base" shares or the "mean" of the estimated years'.
        shares: Fixed base shares, in place of estimated ones.
        random: Integrate out both kinds of deviation, and estimate their SDs, `sigma_R` and `split_sigma`,
            from the values given here. The multipliers are then independent gammas, so `rho` and `zero_sum`
            cannot be used. Otherwise they are lognormal, and penalised.
    """

    last_year: int
    sigma: float = 0.4
    rho: float = 0.0
    zero_sum: bool = False
    bias_corrected: bool = False
    later: float = 0.0
    split_last_year: int | None = None
    split_sigma: float = 1.0
    later_split: LaterSplit = "base"
    shares: Sequence[float] | None = None
    random: bool = False


class RecruitmentArrays(NamedTuple):
    estimated: int  # How many deviations,
    split: int  # and how many years of deviations in the split.
    sigma: np.ndarray
    rho: np.ndarray
    bias_corrected: np.ndarray
    later: np.ndarray
    split_sigma: np.ndarray
    mean_split: np.ndarray
    zero_sum: bool
    shares: np.ndarray  # NaN if estimated.
    random: bool

    def sd(self, p: Values) -> Array:
        return p["sigma_R"] if self.random else self.sigma

    def offset(self, p: Values) -> Array:
        """What is added to each estimated deviation."""
        return -self.bias_corrected * self.sd(p) ** 2 / 2


class Priors(NamedTuple):
    precision: Numeric  # 1 / cv^2, or 0.
    listed: np.ndarray  # Picks the multivariate prior's vector from g75, kappa, dg_male and every dg_area.
    mean: np.ndarray
    inverse: np.ndarray  # Zero if there is no such prior.
    constant: Numeric
    contrast: np.ndarray
    target: Numeric
    weight: Numeric


class Data(eqx.Module):
    """Everything the model takes.

    Args:
        years: Consecutive.
        catch, cpue: By area name, a value for each year. CPUE is NaN where missing or left out.
        lengths: By area, the `Samples` of males and of females, whose numbers together give the proportions.
        edges: The edges of the model's length classes. The end classes take the tails.
        growth: The biology.
        recruitment: Its deviations, and its split between the areas.
        selectivity: A `Logistic`, which is the default, an `Olrac` or a `Dome`.
        growth_priors: By default growth is fixed.
        packs: The catch of all areas and both sexes, with classes of individual weight.
        weights: By term (`cpue_AREA`, `lengths_AREA`, `packs`), a multiplier of its log-likelihood.
        saturation: The quantile of each area's effort (catch/CPUE) above which CPUE is depressed. None for
            never.
        status_year: The year that `depletion` describes. By default the last.
        likelihood: Of the compositions. "punt-kennedy" is the papers', and gives intervals that are too
            narrow. "logistic-normal" is the true likelihood of the same errors.
    """

    years: np.ndarray
    areas: tuple[str, ...]
    catch: np.ndarray
    cpue: np.ndarray
    crowding: np.ndarray  # ln(effort / threshold) where that is positive.
    edges: np.ndarray
    growth: Growth
    gear: Gear
    recruiting: RecruitmentArrays
    priors: Priors
    compositions: OrderedDict[str, Composition]
    pooling: np.ndarray  # (areas, sexes, lengths, groups): an area's own groups first, and the packs' last.
    weights: dict[str, np.ndarray]
    status: np.ndarray
    likelihood: str

    def __init__(
        self,
        years: ArrayLike,
        catch: Mapping[str, ArrayLike],
        cpue: Mapping[str, ArrayLike],
        lengths: Mapping[str, Sequence[Samples]],
        *,
        edges: ArrayLike,
        growth: Growth,
        recruitment: Recruitment,
        selectivity: Form | None = None,
        growth_priors: GrowthPriors | None = None,
        packs: Samples | None = None,
        weights: Mapping[str, float] | None = None,
        saturation: float | None = None,
        status_year: int | None = None,
        likelihood: Likelihood = "punt-kennedy",
    ) -> None:
        require_known([likelihood], get_args(Likelihood), "likelihood for compositions called")
        self.likelihood = likelihood
        self.years, self.areas, self.edges = checked_years(years), tuple(catch), np.asarray(edges, float)
        require_known([*cpue, *lengths, *growth.dg_area], self.areas, "area")
        require_known(self.areas, cpue, "CPUE series for area")
        self.catch = np.column_stack(
            [checked_catch(f"catch in {a}", catch[a], self.years) for a in self.areas]
        )
        self.cpue = np.column_stack([checked_index(f"CPUE in {a}", cpue[a], self.years) for a in self.areas])
        if (np.isfinite(self.cpue).sum(0) < 3).any():
            raise InputError("Each area needs CPUE in three or more years, to estimate its q and sigma.")
        # A year's own CPUE is left out of its effort, or its error would pass for saturation.
        nearby = np.isin(abs(self.years[:, None] - self.years), (1, 2))
        counts = nearby @ np.isfinite(self.cpue).astype(float)
        typical = np.exp(nearby @ np.nan_to_num(np.log(self.cpue)) / np.where(counts > 0, counts, np.nan))
        effort = np.where(np.isnan(self.cpue), np.nan, np.maximum(self.catch, 1e-30) / typical)
        threshold = np.inf if saturation is None else np.nanquantile(effort, saturation, 0)
        self.crowding = np.log(np.fmax(effort / threshold, 1.0))
        if len(self.edges) < 4 or not (np.diff(self.edges) > 0).all():
            raise InputError("The model's length classes need four or more rising edges.")
        if (
            min(growth.kappa, growth.weight_a, growth.weight_b, growth.M) <= 0
            or growth.t0 > 0
            or not 1 <= growth.mature_age <= growth.plus_age
        ):
            raise InputError(
                "kappa, weight_a, weight_b and M must be above 0, t0 at most 0, and mature_age from 1 "
                "to plus_age."
            )
        numbers = {
            name: float(value)
            for name, value in growth._asdict().items()
            if not name.endswith(("_age", "_area"))
        }
        self.growth = as_arguments(growth._replace(dg_area=self._by_area(growth.dg_area), **numbers))  # type: ignore[arg-type]
        self.gear, self.recruiting = self._gear(selectivity or Logistic()), self._recruiting(recruitment)
        self.priors = self._priors(growth_priors or GrowthPriors(), list(growth.dg_area))
        middles = self.gear.lengths.ravel()
        self.compositions, pooling = OrderedDict(), {}
        laid_out = partial(composition, years=self.years, edges=self.edges, likelihood=likelihood)
        for area, pair in lengths.items():
            self.compositions[f"lengths_{area}"], pooling[area] = laid_out(
                f"lengths in {area}", pair, middles
            )
        widest = max((part.shape[-1] for part in pooling.values()), default=0)
        self.pooling = np.zeros((len(self.areas), 2, len(middles), widest))
        for area, part in pooling.items():
            self.pooling[self.areas.index(area), ..., : part.shape[-1]] = part
        if packs is not None:
            self.compositions["packs"], part = laid_out(
                "packs", [packs], growth.weight_a * middles**growth.weight_b
            )
            self.pooling = np.concatenate([self.pooling, np.tile(part, (len(self.areas), 2, 1, 1))], -1)
        terms = [*(f"cpue_{area}" for area in self.areas), *self.compositions]
        require_known(weights or {}, terms, "data set")
        self.weights = {term: np.asarray((weights or {}).get(term, 1), float) for term in terms}
        self.status = np.asarray((status_year or self.years[-1]) - self.years[0])
        if not 0 <= self.status < len(self.years) or min(self.weights.values()) < 0:
            raise InputError(
                f"status_year must lie in {self.years[0]} to {self.years[-1]}, and weights be 0 or more."
            )

    def _by_area(self, values: Mapping[str, float]) -> np.ndarray:
        require_known(values, self.areas, "area")
        return np.array([values.get(area, 0) for area in self.areas], float)

    def _gear(self, form: Form) -> Gear:
        middles, periods = (self.edges[1:] + self.edges[:-1]) / 2, np.asarray(form.periods, int)
        if (
            len(periods) == 1
            or not (np.diff(periods) > 0).all()
            or not np.isin(periods[:-1], self.years).all()
        ):
            raise InputError(
                "Selectivity periods must be rising years of the data, and then the year after the last ends."
            )
        column = np.searchsorted(periods, self.years, side="right")
        column[column == len(periods)] = max(len(periods) - 1, 0) * form.holds_last
        sigma = np.asarray(form.default_sigma if form.sigma is None else np.atleast_1d(form.sigma), float)
        if (
            sigma.shape != (len(form.kinds),)
            or (sigma <= 0).any()
            or np.shape(form.normalise) not in ((2,), (len(self.areas), 2))
        ):
            raise InputError(
                f"This selectivity needs a positive sigma for each of {', '.join(form.kinds)}; "
                "and one range to normalise over, or one an area."
            )
        if isinstance(form, Olrac) and form.kink <= form.first:
            raise InputError("OLRAC selectivity needs its kink above `first`.")
        low, high = np.broadcast_to(form.normalise, (len(self.areas), 2)).T[:, :, None, None]
        inside = (middles >= low) & (middles <= high)
        if not inside.any(-1).all():
            raise InputError("A range to normalise selectivity over holds no length class. Widen it.")
        return Gear(
            type(form),
            middles[None, None],
            np.eye(max(len(periods), 1))[column],
            self._by_area(dict.fromkeys(self.areas if form.varying is None else form.varying, 1)) > 0,
            sigma,
            inside / inside.sum(-1, keepdims=True),
            self._by_area(dict.fromkeys(getattr(form, "mixed", ()), 1)),
            np.array([form.first, form.kink] if isinstance(form, Olrac) else [0, 1], float),
            int(np.sum(self.years >= periods[-1])) if len(periods) else 0,
        )

    def _recruiting(self, given: Recruitment) -> RecruitmentArrays:
        require_known([given.later_split], get_args(LaterSplit), "later_split")
        first, last = int(self.years[0]), self.years[-1]
        if not (first + 2 <= given.last_year <= last and first < (given.split_last_year or last) <= last):
            raise InputError(f"Recruitment deviations must end in a year from {first + 2} to {last}.")
        if min(given.sigma, given.split_sigma) <= 0 or not abs(given.rho) < 1:
            raise InputError("Recruitment needs sigma and split_sigma above 0, and rho between -1 and 1.")
        if given.random and (given.rho or given.zero_sum):
            raise InputError("Random recruitment deviations are independent. Leave out rho and zero_sum.")
        shares = np.full(len(self.areas), np.nan) if given.shares is None else np.asarray(given.shares, float)
        if given.shares is not None and (
            len(shares) != len(self.areas) or shares.min() <= 0 or abs(shares.sum() - 1) > 0.005
        ):
            raise InputError("Recruitment shares must be positive, one for each area, and sum to 1.")
        split = given.split_last_year - first + 1 if given.split_last_year and len(self.areas) > 1 else 0
        return RecruitmentArrays(
            estimated=int(given.last_year) - first,
            split=int(split),
            sigma=np.asarray(given.sigma, float),
            rho=np.asarray(given.rho, float),
            bias_corrected=np.asarray(given.bias_corrected, float),
            later=np.asarray(given.later, float),
            split_sigma=np.asarray(given.split_sigma, float),
            mean_split=np.asarray(given.later_split == "mean" and split > 0, float),
            zero_sum=given.zero_sum,
            shares=shares,
            random=given.random,
        )

    def _priors(self, given: GrowthPriors, listed: list[str]) -> Priors:
        picks = np.eye(3 + len(self.areas))[[0, 1, 2, *(3 + self.areas.index(area) for area in listed)]]
        size = len(picks)
        mean, inverse, constant = np.zeros(size), np.zeros((size, size)), 0.0
        if given.mean is not None or given.covariance is not None:
            mean, covariance = np.asarray(given.mean, float), np.asarray(given.covariance, float)
            sized = mean.shape == (size,) and covariance.shape == (size, size)
            if given.cv or not (
                sized and np.allclose(covariance, covariance.T) and np.linalg.eigvalsh(covariance)[0] > 0
            ):
                raise InputError(
                    "The growth prior needs a mean and a symmetric positive definite covariance for "
                    f"the {size} "
                    "values g75, kappa, dg_male and each dg_area; and no cv."
                )
            inverse, constant = np.linalg.inv(covariance), np.linalg.slogdet(covariance)[1] / 2
        elif given.weight:
            raise InputError(
                "A growth contrast needs dg_area to be estimated. Give the prior a mean and a covariance too."
            )
        precision = given.cv**-2 if given.cv else 0.0
        return as_arguments(
            Priors(
                precision,
                picks,
                mean,
                inverse,
                constant,
                self._by_area(given.contrast),
                float(given.target),
                float(given.weight),
            )
        )
