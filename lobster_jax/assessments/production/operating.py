"""The production model as the simulated truth of an MSE, after Breen (2011), section 6."""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core import vectorised
from ...core.errors import InputError, require_known
from ...fisheries.production import growth_rate, surplus_production
from ...mse.indicators import AverageVariation, Ever, Indicator, Mean, Minimum, PercentOfYears
from ...mse.loop import Observation
from ..conditioning import draws_of
from ..series import checked_catch
from .data import Data


class Stock(NamedTuple):
    """One parameter draw, and the patterns of its misfit to the past. `q` is per unit of biomass."""

    r: Any
    K: Any
    p: Any
    q: Any
    Bmsy: Any
    Bmin: Any
    Bnext: Any
    recreational_rate: Any
    deviations: Any
    error_mean: Any
    error_sd: Any
    last_error: Any


class _State(NamedTuple):
    biomass: jax.Array
    year: Any
    stock: Stock
    deviations: jax.Array
    catchability: jax.Array  # With each year's observation error in it.


class OperatingModel(eqx.Module):
    """Made by `operating_model`. Replicate i uses draw i of `stocks`, cycling when they run out.

    The year after the data is fished at `tac`; a procedure sets the TAC in each of `years`.
    """

    stocks: Stock
    history: np.ndarray  # The index in the years of the data,
    catches: np.ndarray  # and the total catch.
    tac: float
    other_catch: float
    autocorrelation: float
    productivity: float
    max_exploitation: float
    collapse: float
    years: range = eqx.field(static=True)

    indicators: ClassVar[Mapping[str, Indicator]] = {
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

    def init(self, key: jax.Array, replicate: jax.Array) -> tuple[_State, Observation]:
        """Draws all the replicate's noise, once for every procedure, and fishes the first year."""
        stock = jax.tree.map(lambda draws: jnp.asarray(draws)[replicate % len(draws)], self.stocks)
        process, observation = jax.random.split(key)
        count, rho = len(self.years) + 1, self.autocorrelation

        def next_error(error: jax.Array, shock: jax.Array) -> tuple[jax.Array, jax.Array]:
            error = rho * error + jnp.sqrt(1 - rho**2) * stock.error_sd * shock
            return error, error

        errors = jax.lax.scan(next_error, stock.last_error, jax.random.normal(observation, (count,)))[1]
        deviations = jax.random.choice(process, stock.deviations, (count,))
        state = _State(stock.Bnext, 0, stock, deviations, stock.q * jnp.exp(stock.error_mean + errors))
        state, news, _ = self.step(state, self.tac, key)
        return state, news | {
            "index_history": jnp.append(self.history, news["index"])[:, None],
            "catch_history": jnp.append(self.catches, news["catch"]),
            "history_ends": self.years[0] - 1,
        }

    def step(self, state: _State, tac: Any, key: jax.Array) -> tuple[_State, Observation, dict[str, Any]]:
        biomass, stock = state.biomass, state.stock
        recreational = stock.recreational_rate * biomass
        wanted = tac + recreational + self.other_catch
        total = jnp.minimum(wanted, self.max_exploitation * biomass)
        taken = jnp.where(total < wanted, total / wanted, 1.0)
        growth = growth_rate(vectorised.log(biomass) - jnp.log(stock.K), stock.r, stock.p)
        production = biomass * growth + state.deviations[state.year]
        following = jnp.maximum(biomass + self.productivity * production - total, self.collapse)
        index = state.catchability[state.year] * biomass
        record = {
            "biomass": biomass,
            "commercial": taken * tac,
            "recreational": taken * recreational,
            "total": total,
            "index": index,
            "below_Bmin": biomass < stock.Bmin,
            "below_Bmsy": biomass < stock.Bmsy,
            "below_20K": biomass < 0.2 * stock.K,
            "collapsed": biomass <= self.collapse,
        }
        news = {"index": index, "true_index": stock.q * following, "catch": total, "tac": tac}
        return state._replace(biomass=following, year=state.year + 1), news, record


def operating_model(
    estimates: Any,
    data: Data,
    *,
    tac: float | None = None,
    index: str | None = None,
    years: int = 50,
    draws: int = 2500,
    recreational: Any = None,
    other_catch: float = 0.0,
    autocorrelation: float | None = None,
    productivity: float = 1.0,
    max_exploitation: float = 0.75,
    collapse: float | None = None,
) -> OperatingModel:
    """An operating model conditioned on a posterior from `lj.sample`, or on a single `Fit`.

    Production deviations, observation error and the recreational exploitation rate are each taken,
    draw by draw, from the years in which `index` was observed.

    Args:
        tac: In force in the year after the data. By default, the last catch less the other catches.
        index: The one that procedures see. By default the last.
        years: How many years a procedure sets the TAC.
        draws: How many evenly spaced posterior draws to use.
        recreational: The part of each year's catch that will vary in proportion to biomass.
        other_catch: Taken every year besides the TAC and the recreational catch.
        autocorrelation: Of the log observation error. By default the median over draws of the residuals'.
        productivity: Multiplies each year's production, deviation included.
        max_exploitation: The most of the biomass that all catches together can take.
        collapse: Biomass is held at or above this, and reaching it is a collapse. By default 1% of the mean
            catch.
    """
    index = list(data.indices)[-1] if index is None else index
    require_known([index], data.indices, "index")
    recreational = (
        0 * data.catch if recreational is None else checked_catch("recreational", recreational, data.years)
    )
    tac = max(data.catch[-1] - recreational[-1] - other_catch, 0.0) if tac is None else tac
    collapse = data.catch.mean() / 100 if collapse is None else collapse
    if (
        min(years, draws) < 1
        or min(tac, other_catch, productivity) < 0
        or collapse <= 0
        or not 0 < max_exploitation <= 1
    ):
        raise InputError(
            "An operating model needs years, draws and collapse above 0; tac, other_catch and productivity "
            "of 0 or more; and max_exploitation above 0 and at most 1."
        )
    x = draws_of(estimates, ("r", "K", "p", "ln_q", "Bmsy", "Bmin", "Bnext", "biomass"), draws)
    seen = np.isfinite(data.indices[index])
    paired = np.flatnonzero(seen[:-1] & seen[1:])
    if len(paired) < 3:
        raise InputError(
            f"'{index}' has under three pairs of consecutive years, too few to give production "
            "deviations. Choose another index."
        )

    q = np.exp(x["ln_q"][:, list(data.indices).index(index)]) * data.biomass_scale
    apparent = data.indices[index] / q[:, None]
    expected = surplus_production(apparent[:, paired], *(x[name][:, None] for name in ("r", "K", "p")))
    deviations = np.diff(apparent)[:, paired] + data.catch[paired] - np.asarray(expected)
    residuals = np.log(apparent / x["biomass"])
    mean, sd = np.nanmean(residuals, 1), np.nanstd(residuals, 1, ddof=1)
    errors = residuals - mean[:, None]
    if autocorrelation is None:
        autocorrelation = np.median([np.corrcoef(row[paired], row[paired + 1])[0, 1] for row in errors])
    if not abs(autocorrelation) < 1:
        raise InputError(f"The autocorrelation is {autocorrelation:g}. Give one between -1 and 1.")
    last = np.flatnonzero(seen)[-1]
    stocks = Stock(
        **{name: x[name] for name in ("r", "K", "p", "Bmsy", "Bmin", "Bnext")},
        q=q,
        recreational_rate=(recreational / x["biomass"])[:, seen].mean(1),
        deviations=deviations,
        error_mean=mean,
        error_sd=sd,
        last_error=errors[:, last] * autocorrelation ** (len(seen) - 1 - last),
    )
    first = int(data.years[-1]) + 2
    return OperatingModel(
        stocks,
        data.indices[index],
        data.catch,
        float(tac),
        float(other_catch),
        float(autocorrelation),
        float(productivity),
        float(max_exploitation),
        float(collapse),
        range(first, first + years),
    )
