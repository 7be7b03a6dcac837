"""The production model as the simulated truth of an MSE."""

import warnings
from collections.abc import Mapping
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ...core import fast_log as vectorised
from ...core.arrays import Array, Count, Numeric
from ...core.errors import InputError, NoisyProjection
from ...engine.results.fit import Fit
from ...engine.sampling.posterior import Estimates
from ...fisheries.production import equilibrium_biomass, growth_rate, msy_reference_points
from ...mse.indicators import AverageVariation, Ever, Indicator, Mean, Minimum, PercentOfYears
from ...mse.loop import Record
from ...stocks.fitted_stock import FittedStock, History, Moment, References, Start, Wording
from ...stocks.lengths import equilibrium_lengths
from ...stocks.noise import Noise
from ...stocks.operating_model import StockModel, stock_model
from ...stocks.population import Population, Shocks, Year, by_year, one_draw, scaled
from ...stocks.settings import Future
from ...stocks.surveys import PastIndex
from ..conditioning import best_estimates, draws_of, has_estimate, joint_draws
from ..series import checked_catch
from .data import Data
from .population import FLOOR
from .variation import IndexRecord, catchability, noise_warning

COLLAPSED = 0.05  # Of K, under process error.
INDICATORS: Mapping[str, Indicator] = {
    "minBio": Minimum("biomass"),
    "meanBio": Mean("biomass"),
    "minTACC": Minimum("tac"),
    "minComm": Minimum("commercial"),
    "meanComm": Mean("commercial"),
    "minRec": Minimum("recreational"),
    "meanRec": Mean("recreational"),
    "meanTotal": Mean("total"),
    "minCPUE": Minimum("index"),
    "meanCPUE": Mean("index"),
    "AAVH": AverageVariation("tac"),
    "pct_below_Bmin": PercentOfYears("below_Bmin"),
    "pct_below_Bmsy": PercentOfYears("below_Bmsy"),
    "pct_below_20K": PercentOfYears("below_20K"),
    "pct_collapsed": Ever("collapsed"),
}
PROCESS_INDICATORS: Mapping[str, Indicator] = {**INDICATORS, "pct_green": PercentOfYears("green")}


class SurplusProduction(Population):
    """A stock with no ages. Its state is its biomass, and a pressure is the harvest rate of all the catches.

    A TAC is taken together with the recreational and other catches.
    """

    r: Array
    K: Array
    p: Array
    q: tuple[Array, ...]  # By index, for each unit of biomass.
    timing: tuple[Numeric | None, ...]
    recreational_rate: Array
    other_catch: float
    productivity: float
    max_exploitation: float
    floor: float  # Biomass is held at or above this.

    @property
    def Umsy(self) -> Array:
        return self.productivity * self.r / (1 + self.p)

    def wanted(self, biomass: Array, tac: Numeric) -> Array:
        return tac + self.recreational_rate * biomass + self.other_catch

    def pressure_for(self, state: Array, catch: Numeric, shocks: Shocks) -> Array:
        return jnp.minimum(self.wanted(state, catch) / state, self.max_exploitation)

    def take(self, state: Array, catch: Numeric, shocks: Shocks) -> tuple[Array, Year]:
        """The catch is removed as it is, so that no rounding comes between a TAC and its catch."""
        return self._after(
            state, jnp.minimum(self.wanted(state, catch), self.max_exploitation * state), shocks
        )

    def step(self, state: Array, pressure: Numeric, shocks: Shocks) -> tuple[Array, Year]:
        return self._after(state, pressure * state, shocks)

    def equilibrium(self, pressure: Numeric) -> Year:
        biomass = equilibrium_biomass(pressure, self.productivity * self.r, self.K, self.p)
        return self._year(biomass, pressure * biomass, biomass)

    def _after(self, biomass: Array, catch: Array, shocks: Shocks) -> tuple[Array, Year]:
        ln_depletion = vectorised.log(jnp.asarray(biomass)) - jnp.log(scaled(self.K, shocks.growth))
        production = biomass * growth_rate(ln_depletion, self.r, self.p)
        if shocks.surplus is not None:
            production += shocks.surplus
        production = scaled(self.productivity * production, shocks.regime)
        if shocks.M is not None:  # The model has no M, so it is taken to equal Fmsy.
            production -= (shocks.M - 1) * self.Umsy * biomass
        following = jnp.maximum(scaled(biomass + production - catch, shocks.recruitment), self.floor)
        return following, self._year(biomass, catch, following)

    def _year(self, biomass: Array, catch: Array, following: Array) -> Year:
        def biomass_at(time: Numeric | None) -> Array:
            if time is None:
                return biomass
            change = jnp.asarray(following - biomass)
            return biomass + time * change

        indices = tuple(q * biomass_at(time) for q, time in zip(self.q, self.timing, strict=True))
        return Year(biomass, catch, catch / biomass, None, indices, None)


class ProductionStock(FittedStock):
    """By draw. Biomass at or below `collapse` is a collapse."""

    populations: SurplusProduction
    levels: dict[str, np.ndarray]  # Bnext, Bmsy, Bmin and collapse.
    # Whether deviations multiply the biomass, or else are added to the production as in Breen (2011).
    has_process_error: bool = eqx.field(static=True)
    is_first_biomass_expected: bool = eqx.field(static=True)  # Whether `Bnext` still lacks its process error.

    @property
    def unknown_year_classes(self) -> int:
        return int(self.is_first_biomass_expected)

    @property
    def wording(self) -> Wording:
        return Wording(
            "process_sd",
            deviations="errors in log biomass" if self.has_process_error else "additions to the production",
            regime="Production",
            M="Natural mortality, which is taken to equal Fmsy,",
            growth="The unfished biomass, K,",
        )

    def indicators(self, years: range) -> Mapping[str, Indicator]:
        return PROCESS_INDICATORS if self.has_process_error else INDICATORS

    def start(self, key: jax.Array, replicate: Count, deviations: jax.Array) -> Start:
        population, levels = one_draw((self.populations, self.levels), replicate)
        biomass, shocks = jnp.asarray(levels["Bnext"]), Shocks(surplus=by_year(deviations))
        if self.has_process_error:
            multipliers = jnp.exp(deviations)
            biomass *= multipliers[0] if self.is_first_biomass_expected else 1.0
            shocks = Shocks(recruitment=by_year(multipliers[self.unknown_year_classes :]))
        return Start(population, biomass, shocks, References(levels["Bmsy"], population.Umsy), own=levels)

    def true_indices(self, start: Start, state: Array, place: Count | int, shocks: Shocks) -> list[Array]:
        assert isinstance(start.population, SurplusProduction)
        return [q * state for q in start.population.q]

    def record(self, moment: Moment) -> Record:
        stock, tac, levels = moment.population, moment.wanted, moment.start.own
        assert isinstance(stock, SurplusProduction) and tac is not None
        biomass, total = moment.year.biomass, moment.year.catch
        wanted = stock.wanted(biomass, tac)
        taken = jnp.where(total < wanted, total / wanted, 1.0)
        return {
            "commercial": taken * tac,
            "recreational": taken * stock.recreational_rate * biomass,
            "total": total,
            "below_Bmin": biomass < levels["Bmin"],
            "below_Bmsy": biomass < levels["Bmsy"],
            "below_20K": biomass < 0.2 * stock.K,
            "collapsed": biomass <= levels["collapse"],
            "green": (biomass >= levels["Bmsy"]) & (total <= stock.Umsy * biomass),
        }


def operating_model(
    estimates: Estimates,
    data: Data,
    *,
    tac: float | None = None,
    index: str | None = None,
    years: int = 50,
    draws: int = 2500,
    recreational: ArrayLike | None = None,
    other_catch: float = 0.0,
    autocorrelation: float | None = None,
    productivity: float = 1.0,
    max_exploitation: float = 0.75,
    collapse: float | None = None,
    process_sd: float | Literal["fitted"] | None = None,
    **future: object,
) -> StockModel:
    """An operating model conditioned on a posterior from `lj.sample`, or on a `Fit`.

    Give a `process_sd`. Without one it follows Breen (2011), and takes the noise in `index` as variation in
    production; it warns where that misleads.

    Args:
        estimates: A `Fit`, or a posterior from `lj.sample`.
        tac: In force in the year after the data. By default, the last catch less the other catches.
        index: The one that procedures see. By default the last.
        years: How many years a procedure sets the TAC.
        draws: How many parameter draws to use. A `Fit` gives them from its normal approximation if there is
            a `process_sd`, and is otherwise one draw.
        recreational: The part of each year's catch that will vary in proportion to biomass.
        other_catch: Taken every year besides the TAC and the recreational catch.
        autocorrelation: Of the log observation error. By default 0 with a `process_sd`, and otherwise the
            median over draws of the residuals'.
        productivity: Multiplies each year's production.
        max_exploitation: The most of the biomass that all catches together can take.
        collapse: Reaching this biomass is a collapse. By default 5% of K with a `process_sd`. Otherwise it
            is 1% of the mean catch, and biomass is held there.
        process_sd: The SD of each year's log biomass about its expected value; or "fitted", for a model
            with process error.
        future: The settings that every kind shares, such as `regime_shift` and `indices`. The manual's page
            on operating models lists them.
    """
    settings = Future.of({"index": index, **future})
    if settings.sigma_R is not None and process_sd is not None:
        raise InputError("In a production model, sigma_R is another name for process_sd. Give only one.")
    process_sd = settings.sigma_R if process_sd is None else process_sd
    usual = list(data.indices)[-1]
    main, seen = settings.main_index(usual, data.indices), settings.seen_indices(usual, data.indices)
    recreational = (
        0 * data.catch if recreational is None else checked_catch("recreational", recreational, data.years)
    )
    if (
        min(other_catch, productivity) < 0
        or (collapse is not None and collapse <= 0)
        or not 0 < max_exploitation <= 1
    ):
        raise InputError(
            "An operating model needs collapse above 0; other_catch and productivity of 0 or more; and "
            "max_exploitation above 0 and at most 1."
        )
    drawn = _draws(estimates, process_sd, draws, settings.parameter_uncertainty)
    records = {name: IndexRecord(drawn, data, name) for name in seen}
    floor = data.catch.mean() * FLOOR
    if process_sd is None:
        variation, floor = Noise.resampled(records[main].deviations()), collapse or floor
        collapsed = np.full(len(drawn["K"]), floor)
        if warning := noise_warning(drawn, data, main):
            warnings.warn(warning, NoisyProjection, stacklevel=2)
    else:
        variation = Noise(drawn["sigma_process"])
        collapsed = np.maximum(
            COLLAPSED * drawn["K"] if collapse is None else 0 * drawn["K"] + collapse, floor
        )

    def past_index(record: IndexRecord) -> PastIndex:
        rho = settings.index_settings(record.index).autocorrelation
        rho = autocorrelation if rho is None else rho
        if rho is None:
            rho = record.autocorrelation() if process_sd is None and record.has_deviations else 0.0
        if not abs(rho) < 1:
            raise InputError(f"The autocorrelation is {rho:g}. Give one between -1 and 1.")
        error = record.error_as_in_the_past if process_sd is None else record.fitted_error
        return PastIndex(data.indices[record.index], error(float(rho)))

    with_index = records[main].seen | ~records[main].seen.any()
    populations = SurplusProduction(
        **{name: drawn[name] for name in ("r", "K", "p")},
        q=tuple(catchability(drawn, data, name) for name in seen),
        timing=tuple(data.timing.get(name) for name in seen),
        recreational_rate=(recreational / drawn["biomass"])[:, with_index].mean(1),
        other_catch=float(other_catch),
        productivity=float(productivity),
        max_exploitation=float(max_exploitation),
        floor=float(floor),
    )
    is_a_state = data.sees_next_year and has_estimate(estimates, "ln_depletion")
    stock = ProductionStock(
        populations,
        {name: drawn[name] for name in ("Bnext", "Bmsy", "Bmin")} | {"collapse": collapsed},
        has_process_error=process_sd is not None,
        is_first_biomass_expected=process_sd is not None and not is_a_state,
    )
    tac = max(data.catch[-1] - recreational[-1] - other_catch, 0.0) if tac is None else tac
    return stock_model(
        stock,
        variation,
        {name: past_index(record) for name, record in records.items()},
        History(int(data.years[0]), data.catch, tac, has_interim_year=True),
        settings,
        years=years,
        usual_index=main,
        is_uncertain=len(drawn["K"]) > 1,
        lengths=lambda given: equilibrium_lengths(given, data.catch / drawn["biomass"]),
    )


def _draws(
    estimates: Estimates, process_sd: float | str | None, count: int, is_uncertain: bool | None
) -> dict[str, np.ndarray]:
    """By default a `Fit` gives draws only if there is a `process_sd`."""
    is_fitted = process_sd == "fitted"
    if is_fitted and not has_estimate(estimates, "sigma_process"):
        raise InputError('process_sd = "fitted" needs a model with process_error. Add that, or state an SD.')
    if not is_fitted and (isinstance(process_sd, str) or not 0 <= (process_sd or 0) < np.inf):
        raise InputError(f'process_sd is {process_sd!r}. Give an SD of 0 or more, or "fitted".')
    names = ["r", "K", "p", "ln_q", "Bmsy", "Bmin", "Bnext", "biomass", "sigma"]
    names += ["sigma_process"] if is_fitted else []
    if is_uncertain is False:
        drawn = best_estimates(estimates, names)
    elif isinstance(estimates, Fit) and (is_uncertain or process_sd is not None):
        names.remove("biomass")  # A saved fit does not keep its covariance.
        drawn = joint_draws(estimates, names, count, signed=["ln_q"])
        drawn["Bmsy"] = np.asarray(msy_reference_points(drawn["r"], drawn["K"], drawn["p"])[0])
        drawn["biomass"] = np.outer(
            drawn["Bnext"] / estimates.estimates["Bnext"], estimates.estimates["biomass"]
        )
    else:
        drawn = draws_of(estimates, names, count)
    if is_fitted or process_sd is None:
        return drawn
    return drawn | {"sigma_process": np.full(len(drawn["K"]), float(process_sd))}
