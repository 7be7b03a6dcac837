"""The production model as the simulated truth of an MSE."""

import warnings
from collections.abc import Mapping
from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ...core import fast_log as vectorised
from ...core.arrays import Array
from ...core.errors import InputError, NoisyProjection, require_known
from ...engine.results.fit import Fit
from ...engine.sampling.posterior import Estimates
from ...fisheries.production import growth_rate, msy_reference_points
from ...mse.indicators import AverageVariation, Ever, Indicator, Mean, Minimum, PercentOfYears
from ...mse.loop import Observation, Record
from ..conditioning import draws_of, has_estimate, joint_draws, one_draw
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


class Stock(NamedTuple):
    """One parameter draw. `q` is per unit of biomass, and biomass at or below `collapse` is a collapse."""

    r: Array
    K: Array
    p: Array
    q: Array
    Bmsy: Array
    Bmin: Array
    Bnext: Array
    collapse: Array
    recreational_rate: Array
    # The rest are a `Variation`.
    deviations: Array | None
    process_sd: Array | None
    error_mean: Array
    error_sd: Array
    last_error: Array


class _State(NamedTuple):
    """The last two are by projected year."""

    biomass: jax.Array
    year: jax.Array | int
    stock: Stock
    deviations: jax.Array  # Added to production; or with process error, multipliers of the biomass.
    catchability: jax.Array  # With each year's observation error in it.


class OperatingModel(eqx.Module):
    """Made by `operating_model`. Replicate i uses draw i of `stocks`, cycling when they run out.

    The year after the data is fished at `tac`; a procedure sets the TAC in each of `years`.
    """

    stocks: Stock
    history: np.ndarray  # The index, in its years,
    catches: np.ndarray  # and the total catch.
    tac: float
    other_catch: float
    autocorrelation: float
    productivity: float
    max_exploitation: float
    collapse: float  # Biomass is held at or above this.
    timing: np.ndarray | None
    first_sd: np.ndarray  # By draw, of the process error that is not yet in `Bnext`.
    years: range = eqx.field(static=True)

    @property
    def indicators(self) -> Mapping[str, Indicator]:
        return INDICATORS if self.stocks.process_sd is None else PROCESS_INDICATORS

    def init(self, key: jax.Array, replicate: jax.Array) -> tuple[_State, Observation]:
        """Draws all the replicate's noise, once for every procedure, and fishes the first year."""
        stock, first_sd = one_draw((self.stocks, self.first_sd), replicate)
        process, observation = jax.random.split(key)
        count, rho = len(self.years) + 1, self.autocorrelation

        def next_error(error: jax.Array, shock: jax.Array) -> tuple[jax.Array, jax.Array]:
            error = rho * error + jnp.sqrt(1 - rho**2) * stock.error_sd * shock
            return error, error

        errors = jax.lax.scan(
            next_error, jnp.asarray(stock.last_error), jax.random.normal(observation, (count,))
        )[1]
        if stock.deviations is not None:
            biomass, shocks = jnp.asarray(stock.Bnext), jax.random.choice(process, stock.deviations, (count,))
        else:
            assert stock.process_sd is not None
            noise = jax.random.normal(process, (count + 1,))
            biomass = jnp.exp(first_sd * noise[0]) * stock.Bnext
            shocks = jnp.exp(stock.process_sd * noise[1:])
        state = _State(biomass, 0, stock, shocks, jnp.exp(stock.error_mean + errors) * stock.q)
        state, news, _ = self.step(state, self.tac, key)
        if len(self.history) > len(self.catches):  # That year's index may be known already.
            news["index"] = jnp.where(jnp.isnan(self.history[-1]), news["index"], self.history[-1])
        return state, news | {
            "index_history": jnp.append(self.history[: len(self.catches)], news["index"])[:, None],
            "catch_history": jnp.append(self.catches, news["catch"]),
            "history_ends": self.years[0] - 1,
        }

    def step(self, state: _State, tac: Array | float, key: jax.Array) -> tuple[_State, Observation, Record]:
        biomass, stock, shock = state.biomass, state.stock, state.deviations[state.year]
        recreational = stock.recreational_rate * biomass
        wanted = tac + recreational + self.other_catch
        total = jnp.minimum(wanted, self.max_exploitation * biomass)
        taken = jnp.where(total < wanted, total / wanted, 1.0)
        production = biomass * growth_rate(vectorised.log(biomass) - jnp.log(stock.K), stock.r, stock.p)
        if stock.process_sd is None:
            following = jnp.maximum(biomass + self.productivity * (production + shock) - total, self.collapse)
        else:
            following = jnp.maximum((biomass + self.productivity * production - total) * shock, self.collapse)
        seen = biomass if self.timing is None else biomass + self.timing * (following - biomass)
        index = state.catchability[state.year] * seen
        Umsy = self.productivity * stock.r / (1 + stock.p)
        record = {
            "biomass": biomass,
            "commercial": taken * tac,
            "recreational": taken * recreational,
            "total": total,
            "index": index,
            "below_Bmin": biomass < stock.Bmin,
            "below_Bmsy": biomass < stock.Bmsy,
            "below_20K": biomass < 0.2 * stock.K,
            "collapsed": biomass <= stock.collapse,
            "green": (biomass >= stock.Bmsy) & (total <= Umsy * biomass),
        }
        news = {"index": index, "true_index": stock.q * following, "catch": total, "tac": tac}
        return state._replace(biomass=following, year=state.year + 1), news, record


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
) -> OperatingModel:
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
    """
    index = list(data.indices)[-1] if index is None else index
    require_known([index], data.indices, "index")
    recreational = (
        0 * data.catch if recreational is None else checked_catch("recreational", recreational, data.years)
    )
    tac = max(data.catch[-1] - recreational[-1] - other_catch, 0.0) if tac is None else tac
    if (
        min(years, draws) < 1
        or min(tac, other_catch, productivity) < 0
        or (collapse is not None and collapse <= 0)
        or not 0 < max_exploitation <= 1
    ):
        raise InputError(
            "An operating model needs years, draws and collapse above 0; tac, other_catch and productivity "
            "of 0 or more; and max_exploitation above 0 and at most 1."
        )
    floor = data.catch.mean() * FLOOR
    if process_sd is None:
        drawn = draws_of(estimates, _DRAWN, draws)
        record = IndexRecord(drawn, data, index)
        if autocorrelation is None:
            autocorrelation = record.autocorrelation() if record.has_deviations else 0.0
        variation, floor = record.as_in_the_past(autocorrelation), collapse or floor
        collapsed, first_sd = np.full(len(drawn["K"]), floor), np.zeros(len(drawn["K"]))
        if warning := noise_warning(drawn, data, index):
            warnings.warn(warning, NoisyProjection, stacklevel=2)
    else:
        drawn = _with_process_error(estimates, process_sd, draws)
        record, autocorrelation = IndexRecord(drawn, data, index), autocorrelation or 0.0
        variation = record.with_process_error(drawn["sigma_process"], autocorrelation)
        collapsed = np.maximum(
            COLLAPSED * drawn["K"] if collapse is None else 0 * drawn["K"] + collapse, floor
        )
        is_a_state = data.sees_next_year and has_estimate(estimates, "ln_depletion")
        first_sd = 0 * drawn["K"] if is_a_state else drawn["sigma_process"]
    if not abs(autocorrelation) < 1:
        raise InputError(f"The autocorrelation is {autocorrelation:g}. Give one between -1 and 1.")
    stocks = Stock(
        **{name: drawn[name] for name in ("r", "K", "p", "Bmsy", "Bmin", "Bnext")},
        q=catchability(drawn, data, index),
        collapse=collapsed,
        recreational_rate=(recreational / drawn["biomass"])[:, record.seen | ~record.seen.any()].mean(1),
        **variation._asdict(),
    )
    first = int(data.years[-1]) + 2
    return OperatingModel(
        stocks=stocks,
        history=data.indices[index],
        catches=data.catch,
        tac=float(tac),
        other_catch=float(other_catch),
        autocorrelation=float(autocorrelation),
        productivity=float(productivity),
        max_exploitation=float(max_exploitation),
        collapse=float(floor),
        timing=data.timing.get(index),
        first_sd=first_sd,
        years=range(first, first + years),
    )


_DRAWN = ("r", "K", "p", "ln_q", "Bmsy", "Bmin", "Bnext", "biomass")


def _with_process_error(estimates: Estimates, process_sd: float | str, count: int) -> dict[str, np.ndarray]:
    is_fitted = process_sd == "fitted"
    if is_fitted and not has_estimate(estimates, "sigma_process"):
        raise InputError('process_sd = "fitted" needs a model with process_error. Add that, or state an SD.')
    if not is_fitted and (isinstance(process_sd, str) or not 0 <= process_sd < np.inf):
        raise InputError(f'process_sd is {process_sd!r}. Give an SD of 0 or more, or "fitted".')
    names = [*_DRAWN, "sigma", *(["sigma_process"] if is_fitted else [])]
    if isinstance(estimates, Fit):
        names.remove("biomass")  # A saved fit does not keep its covariance.
        drawn = joint_draws(estimates, names, count, signed=["ln_q"])
        drawn["Bmsy"] = np.asarray(msy_reference_points(drawn["r"], drawn["K"], drawn["p"])[0])
        drawn["biomass"] = np.outer(
            drawn["Bnext"] / estimates.estimates["Bnext"], estimates.estimates["biomass"]
        )
    else:
        drawn = draws_of(estimates, names, count)
    return drawn if is_fitted else drawn | {"sigma_process": np.full(len(drawn["K"]), float(process_sd))}
