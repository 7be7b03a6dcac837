"""A fitted SAM as the simulated truth of an MSE."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ....core.arrays import Array, Values
from ....core.errors import InputError
from ....core.limits import MAX_YEARS
from ....engine.model.model import Model
from ....engine.results.fit import Fit
from ....engine.sampling.posterior import Posterior
from ....fisheries.advice_rule import ReferencePoints
from ....fisheries.baranov import age_one_year
from ....mse.indicators import AverageVariation, Ever, Final, Indicator, Mean, Minimum, PercentOfYears
from ....mse.loop import Observation, Record
from ...conditioning import joint_draws, one_draw
from ..configuration import NONE
from ..data import Biology, Data
from ..estimation import model as sam_model
from ..fleets import Fleet
from ..observations import distribution_of
from ..population import F_at_age, F_step_covariance, elements_by_key, fbar, process_error_mean, stock_of
from .forecasting import RECRUIT_YEARS, require_fit_of
from .reference import Recruitment, future_recruitment, reference_points
from .refitting import Assessor, continues

HIGHEST_FBAR = 2.0  # A TAC that would need more is not all taken.


class _State(NamedTuple):
    """At the start of the year in `row`. The F states set only the pattern over the ages."""

    row: jax.Array
    ln_N: jax.Array
    F_states: jax.Array
    past_ssb: jax.Array  # Of the years that have spawned recruits yet to come, oldest first.
    error: jax.Array  # In a shortcut's view of the log states.
    parameters: Values


class Outlook(eqx.Module):
    """What a procedure may know besides its data: the biology to come, and how to assess the stock."""

    data: Data
    biology: Biology  # To two years after the last TAC.
    points: ReferencePoints
    recruits: np.ndarray  # The latest estimates.
    assessor: Assessor = eqx.field(static=True)


class OperatingModel(eqx.Module):
    """Made by `operating_model`.

    The year after the last catch is fished at `tac`, or else at the last Fbar.
    """

    draws: dict[str, np.ndarray]
    outlook: Outlook
    recruitment: Recruitment
    past_ssb: np.ndarray
    error_root: np.ndarray
    error_autocorrelation: float
    history: np.ndarray  # The index that simpler rules see,
    catches: np.ndarray  # and the catch.
    tac: float
    last_F: float
    selectivity_varies: bool = eqx.field(static=True)
    index_fleet: int = eqx.field(static=True)
    years: range = eqx.field(static=True)

    indicators: ClassVar[Mapping[str, Indicator]] = {
        "meanCatch": Mean("catch"),
        "meanF": Mean("Fbar"),
        "meanBio": Mean("biomass"),
        "minBio": Minimum("biomass"),
        "finalBio": Final("biomass"),
        "AAVH": AverageVariation("tac"),
        "pct_below_Blim": PercentOfYears("below_Blim"),
        "pct_ever_below_Blim": Ever("below_Blim"),
        "pct_green": PercentOfYears("green"),
    }

    def init(self, key: jax.Array, replicate: jax.Array) -> tuple[_State, Observation]:
        data = self.outlook.data
        p = {name: jnp.asarray(value) for name, value in one_draw(self.draws, replicate).items()}
        for_error, for_last, for_interim = jax.random.split(key, 3)
        error = self.error_root @ jax.random.normal(for_error, self.error_root.shape[1:])
        row = jnp.asarray(min(len(data.catch.years), len(data.years) - 1))
        state = _State(row, p["logN"], p["logF"], jnp.asarray(self.past_ssb), error, p)
        if len(data.years) == len(data.catch.years):  # The fit has no state for the year after the catch.
            state = self._fished(state, fbar(F_at_age(state.F_states, data), data), for_last)[0]
        pressure = jnp.where(jnp.isnan(self.tac), self.last_F, self._pressure_for(state, self.tac))
        state, news, _ = self._fished(state, pressure, for_interim)
        history = {
            "index_history": jnp.append(self.history, news["index"])[:, None],
            "catch_history": jnp.append(self.catches, news["catch"]),
            "history_ends": self.years[0] - 1,
        }
        return state, news | history | {"tac": news["catch"], "outlook": self.outlook}

    def step(self, state: _State, tac: Array, key: jax.Array) -> tuple[_State, Observation, Record]:
        state, news, record = self._fished(state, self._pressure_for(state, tac), key)
        return state, news | {"tac": tac}, record

    def _biology(self, row: Array) -> Biology:
        return jax.tree.map(jnp.asarray, self.outlook.biology).rows(row)

    def _pressure_for(self, state: _State, tac: Array | float) -> jax.Array:
        F = F_at_age(state.F_states, self.outlook.data)
        schedule = self._biology(state.row).schedule(F / fbar(F, self.outlook.data))
        return schedule.pressure_for(jnp.exp(state.ln_N), jnp.asarray(tac), HIGHEST_FBAR)

    def _fished(self, state: _State, pressure: Array, key: jax.Array) -> tuple[_State, Observation, Record]:
        """A year at this Fbar: the next state, what was observed, and what happened."""
        data, p, points = self.outlook.data, state.parameters, self.outlook.points
        for_fleets, for_process = jax.random.split(key)
        pattern = state.F_states - jnp.log(fbar(F_at_age(state.F_states, data), data))
        stock = stock_of(
            state.ln_N[None],
            (pattern + jnp.log(pressure + 1e-300))[None],
            self._biology(state.row[None]),
            data,
        )
        ssb, catch = stock.ssb()[0], jnp.sum(stock.catch_numbers() * stock.biology.catch_weight)
        fleets = [replace(fleet, weights=None, scale_key=None, extra_sd_key=None) for fleet in data.fleets]
        distributions = [distribution_of(p, data, fleet, stock) for fleet in fleets]
        observed = [
            distribution.sample(jax.random.fold_in(for_fleets, i))[0]
            for i, distribution in enumerate(distributions)
        ]
        index = index_from(
            data.fleets[self.index_fleet], observed[self.index_fleet], stock.biology.stock_weight[0]
        )
        perceived = jnp.append(state.ln_N, pattern) + state.error
        news = {"row": state.row, "fleets": observed, "perceived": perceived, "index": index, "catch": catch}
        record = {
            "biomass": ssb,
            "catch": catch,
            "Fbar": pressure,
            "recruits": stock.N[0, 0],
            "index": index,
            "below_Blim": ssb < points.b_lim,
            "green": (ssb >= points.b_trigger) & (pressure <= points.f_target),
        }
        survivors = (stock.N * jnp.exp(-stock.Z))[0]
        return (
            self._a_year_later(state._replace(F_states=pattern), survivors, ssb, stock.F[0], for_process),
            news,
            record,
        )

    def _a_year_later(
        self, state: _State, survivors: jax.Array, ssb: jax.Array, F: jax.Array, key: jax.Array
    ) -> _State:
        data, p, rho = self.outlook.data, state.parameters, self.error_autocorrelation
        for_survival, for_recruits, for_F, for_error = jax.random.split(key, 4)
        sd = jnp.exp(elements_by_key(p, "logSdLogN", data.N_sd_key))
        noise = process_error_mean(sd, data) + sd * jax.random.normal(for_survival, survivors.shape)
        numbers = age_one_year(survivors, 0.0, data.plus_group) * jnp.exp(noise)
        spawned = jnp.append(state.past_ssb, ssb)
        parents = (
            spawned[0] if data.youngest else self._biology(state.row + 1).schedule(F).spawners(numbers, 1.0)
        )
        recruits = self.recruitment.expected(parents) * jax.random.choice(
            for_recruits, self.recruitment.ratios
        )
        F_states = state.F_states
        if self.selectivity_varies:
            F_states += jnp.linalg.cholesky(F_step_covariance(p, data)) @ jax.random.normal(
                for_F, F_states.shape
            )
        fresh = self.error_root @ jax.random.normal(for_error, self.error_root.shape[1:])
        error = rho * state.error + jnp.sqrt(1 - rho**2) * fresh
        return _State(
            state.row + 1, jnp.log(numbers.at[0].set(recruits) + 1e-300), F_states, spawned[1:], error, p
        )


def index_from(fleet: Fleet, values: Array, stock_weight: Array) -> Array:
    """One number from a survey's ages: their weight."""
    return values if fleet.measures != NONE else (values * stock_weight[..., fleet.columns]).sum(-1)


def index_fleet(data: Data) -> int:
    """The first survey that goes on, or else the last to have ended."""
    return max(range(1, len(data.fleets)), key=lambda i: (continues(data.fleets[i], data), -i))


def past_index(data: Data) -> np.ndarray:
    """In each of the model's years."""
    fleet, index = data.fleets[index_fleet(data)], np.full(len(data.years), np.nan)
    index[fleet.rows] = np.ravel(index_from(fleet, fleet.values, data.biology.stock_weight[fleet.rows]))
    return index


def operating_model(
    fit: Fit,
    data: Data,
    *,
    points: ReferencePoints | None = None,
    posterior: Posterior | None = None,
    model: Model | None = None,
    years: int = 20,
    draws: int = 1000,
    tac: float | None = None,
    recruit_years: Sequence[int] | None = None,
    selectivity_varies: bool = True,
    error_autocorrelation: float = 0.6,
) -> OperatingModel:
    """Conditioned on a fit. Each replicate draws the parameters and the latest states from its covariance.

    Survival and F at age vary as the fit says, and each fleet is observed with its fitted errors. Recruits
    follow the fitted curve, or else a hockey stick that bends at Blim, with the past's ratios to it
    resampled. The TAC is the whole catch, discards included. Biology is its mean over the last five years.
    A table that is modelled is held at its estimates, and no more fish are tagged.

    Args:
        data: What the model was made for, or takes.
        points: The reference points that score the results, and that rules use by default.
        posterior: Draw from this in place of the fit's covariance.
        model: The one that was fitted, if its parameters were changed. An `AdviceRule` refits it.
        years: How many years a procedure sets the TAC, from the second after the last catch.
        draws: How many draws to make.
        tac: The catch in the year between. By default, what the last Fbar would take.
        recruit_years: Those whose recruitment is resampled. By default all.
        selectivity_varies: Let F at age go on with its random walk.
        error_autocorrelation: From year to year, of the error with which a `ShortcutRule` sees the stock.
    """
    require_fit_of(fit, data)
    if not (1 <= years <= MAX_YEARS and draws >= 1 and (tac or 0) >= 0 and abs(error_autocorrelation) < 1):
        raise InputError(
            "An operating model needs years and draws of 1 or more, a tac of 0 or more, and an "
            "error_autocorrelation between -1 and 1."
        )
    points = points or reference_points(fit, data, recruit_years=recruit_years)
    first, row = int(data.catch.years[-1]) + 2, min(len(data.catch.years), len(data.years) - 1)
    model = model or sam_model(data)
    of_fields = [name for field in data.fields for name in field.parameters()]
    data = data.with_fitted_biology(fit.estimates)
    names = [name for name in fit.parameters if name not in ("missing", *of_fields)]
    refitted = {name: parameter for name, parameter in model.parameters.items() if name not in of_fields}
    drawn = joint_draws(fit if posterior is None else posterior, names, draws, signed=names, at=row)
    states = joint_draws(fit, ["logN", "logF"], 4000, signed=names, at=row)
    spread = np.cov(np.hstack([states["logN"], states["logF"]]).T)
    outlook = Outlook(
        data=data,
        biology=data.biology_until(max(first + years + 1, int(data.years[-1]))),
        points=ReferencePoints._make(map(float, points)),
        recruits=fit.estimates["recruits"][: len(data.catch.years)][-RECRUIT_YEARS:],
        assessor=Assessor(fit, data, refitted, last_year=first + years - 2),
    )
    return OperatingModel(
        draws=drawn,
        outlook=outlook,
        recruitment=future_recruitment(fit, data, points.b_lim, recruit_years),
        past_ssb=fit.estimates["SSB"][np.maximum(np.arange(row - data.youngest + 1, row), 0)],
        error_root=np.linalg.cholesky(spread + 1e-12 * np.eye(len(spread))),
        error_autocorrelation=float(error_autocorrelation),
        history=past_index(data)[data.catch.rows],
        catches=fit.estimates["catch"],
        tac=np.nan if tac is None else float(tac),
        last_F=float(fit.estimates["Fcurrent"]),
        selectivity_varies=selectivity_varies,
        index_fleet=index_fleet(data),
        years=range(first, first + years),
    )
