"""A fitted SAM as the simulated truth of an MSE."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ....core.arrays import Array, Count, Numeric, Values
from ....core.errors import InputError, ProjectionCaution
from ....engine.model.model import Model
from ....engine.results.fit import Fit
from ....engine.sampling.posterior import Posterior
from ....fisheries.advice_rule import ReferencePoints
from ....fisheries.baranov import caught
from ....jit.program import quick_program
from ....mse.indicators import AverageVariation, Ever, Final, Indicator, Mean, Minimum, PercentOfYears
from ....mse.loop import Observation, Record
from ....stocks.age_structured import State
from ....stocks.fitted_stock import FittedStock, History, Moment, References, Start
from ....stocks.lengths import lengths_at_age
from ....stocks.noise import Noise
from ....stocks.operating_model import StockModel, stock_model
from ....stocks.population import Shocks, by_year, in_year, one_draw, scaled
from ....stocks.recruitment import Curve
from ....stocks.settings import Future
from ....stocks.surveys import PastIndex, Sighting
from ...conditioning import joint_draws
from ..configuration import NONE
from ..data import Biology, Data
from ..estimation import model as sam_model
from ..fleets import RECENT, Fleet
from ..observations import correlation, log_sd, predicted_logs
from ..population import F_at_age, F_step_covariance, Stock, fbar, stock_of
from .forecasting import RECRUIT_YEARS
from .reference import reference_points
from .refitting import Assessor
from .stock import (
    future_recruits,
    next_F_states,
    past_spawners,
    population_by_year,
    require_fit_of,
    survival_multipliers,
)

HIGHEST_FBAR = 2.0  # A TAC that would need more is not all taken.
STATES = ("logN", "logF")
INDICATORS: Mapping[str, Indicator] = {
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


class Outlook(eqx.Module):
    """What a procedure may know besides its data: the biology to come, and how to assess the stock."""

    data: Data
    biology: Biology  # To two years after the last TAC.
    points: ReferencePoints
    recruits: np.ndarray  # The latest estimates.
    assessor: Assessor = eqx.field(static=True)


class _Replicate(NamedTuple):
    parameters: Values
    F_states: jax.Array  # By year, at an Fbar of one.
    errors: Array  # By year, in a shortcut's view of the log states.


class SamStock(FittedStock):
    """By draw, the parameters and the latest states. Its indices are all the fleets, the catch first."""

    draws: dict[str, np.ndarray]
    outlook: Outlook
    fleets: tuple[Fleet, ...]  # Each in a typical year.
    is_sampled: tuple[np.ndarray, ...]  # By fleet, the ages that it has observed lately.
    curve: Curve
    past_spawners: np.ndarray | None
    perception: Noise
    selectivity_varies: bool = eqx.field(static=True)
    first_row: int = eqx.field(static=True)  # Of the year after the last catch.
    ends_with_the_catch: bool = eqx.field(static=True)  # If so, the fit has no state for that year.

    @property
    def unknown_year_classes(self) -> int:
        return int(self.ends_with_the_catch)

    def indicators(self, years: range) -> Mapping[str, Indicator]:
        return INDICATORS

    def start(self, key: jax.Array, replicate: Count, deviations: jax.Array) -> Start:
        data, points, count = self.outlook.data, self.outlook.points, len(deviations)
        p = {name: jnp.asarray(value) for name, value in one_draw(self.draws, replicate).items()}
        for_survival, for_F, for_errors = jax.random.split(key, 3)
        F_states = self._F_states(p, for_F, count)
        survival = survival_multipliers(p, data, jax.random.normal(for_survival, (count, len(data.ages))))

        def stock_from(skipped: int) -> Start:
            biology = self.outlook.biology.rows(
                slice(self.first_row - self.ends_with_the_catch + skipped, None)
            )
            F = F_at_age(F_states[skipped:], data)
            return Start(
                population_by_year(data, biology, F, self.curve, HIGHEST_FBAR),
                State(jnp.exp(p["logN"]), self.past_spawners),
                Shocks(by_year(jnp.exp(deviations[skipped:])), by_year(survival[skipped:])),
                References(points.b_trigger, points.f_target, points.b_lim),
                _Replicate(p, F_states[skipped:], self.perception.draw(for_errors, count)),
            )

        start = stock_from(0)
        if not self.ends_with_the_catch:
            return start
        population, shocks = in_year((start.population, start.shocks), 0)
        following, _ = population.step(start.state, fbar(F_at_age(p["logF"], data), data), shocks)
        return stock_from(1)._replace(state=following)

    def _F_states(self, p: Values, key: jax.Array, count: int) -> jax.Array:
        data, states = self.outlook.data, jnp.tile(p["logF"], (count, 1))
        if self.selectivity_varies:
            steps = jax.random.normal(key, states.shape) @ jnp.linalg.cholesky(F_step_covariance(p, data)).T
            _, states = jax.lax.scan(
                lambda now, step: (jnp.asarray(next_F_states(p, now, step, data)), now), p["logF"], steps
            )
        return states - jnp.log(fbar(F_at_age(states, data), data))[:, None]

    def sightings(self, moment: Moment) -> Sequence[Sighting]:
        data, detail, shocks = self.outlook.data, moment.year.detail, moment.shocks
        biology = jax.tree.map(
            lambda table: jnp.asarray(table)[self.first_row + moment.place], self.outlook.biology
        )
        weights = {name: getattr(biology, name) for name in ("stock_weight", "catch_weight", "landed_weight")}
        biology = biology._replace(
            M=scaled(biology.M, shocks.M), **{name: scaled(x, shocks.growth) for name, x in weights.items()}
        )
        # An index of the fishable stock is a ratio of F at age, which a trace of fishing keeps defined.
        trace = jnp.finfo(detail.numbers.dtype).tiny ** 0.5
        F = detail.deaths.F + trace * moment.population.fleets.selectivity  # type: ignore[attr-defined]
        stock = Stock(_log(detail.numbers), _log(F), F, biology)
        stock = jax.tree.map(lambda row: row[None], stock)
        return [_sighting(moment.start.own.parameters, data, fleet, stock) for fleet in self.fleets]

    def index_sd(self, place: int, noise_sd: Numeric) -> Numeric:
        data, p = self.outlook.data, {name: jnp.asarray(np.median(x, 0)) for name, x in self.draws.items()}
        biology = self.outlook.biology.rows(slice(self.first_row, self.first_row + 1))
        stock = stock_of(p["logN"][None], p["logF"][None], biology, data)
        return np.asarray(_sighting(p, data, self.fleets[place], stock).sd)

    def record(self, moment: Moment) -> Record:
        """There is no Bmsy here, so the limit reference point is Blim."""
        is_below = moment.year.biomass < self.outlook.points.b_lim
        return {"Fbar": moment.year.pressure, "below_Blim": is_below, "below_lrp": is_below}

    def known_at_first(self, start: Start) -> Observation:
        return {"outlook": self.outlook}

    def news(self, moment: Moment, observed: Sequence[Numeric]) -> Observation:
        """What the ICES rules need: each fleet's observations at age, and a view of the states with error."""
        own, place = moment.start.own, moment.place
        fleets = [
            jnp.where(is_sampled, values, jnp.nan)[... if fleet.measures == NONE else 0]
            for fleet, is_sampled, values in zip(self.fleets, self.is_sampled, observed, strict=True)
        ]
        perceived = jnp.append(_log(moment.year.detail.numbers), own.F_states[place]) + own.errors[place]
        return {"row": jnp.asarray(self.first_row + place), "fleets": fleets, "perceived": perceived}


def _log(values: Array) -> jax.Array:
    return jnp.log(values + jnp.finfo(values.dtype).tiny)


def _sighting(p: Values, data: Data, fleet: Fleet, stock: Stock) -> Sighting:
    """For a `stock` of one year."""
    predicted = predicted_logs(p, data, fleet, stock)
    sd = log_sd(p, data, fleet, stock, predicted)
    return Sighting(jnp.exp(predicted[0]), _index_weights(fleet, stock.biology.stock_weight[0]), sd[0])


def _index_weights(fleet: Fleet, stock_weight: Array) -> Array:
    """A simple rule's one index is the weight of a survey's ages."""
    return np.ones(1) if fleet.measures != NONE else stock_weight[..., fleet.columns]


def usual_index(data: Data) -> str:
    """The first survey with a value since the year before the last catch, or else the last to have ended."""
    latest = int(data.catch.years[-1]) - 1
    return max(data.fleets[1:], key=lambda fleet: min(fleet.observed_years[-1], latest)).name


def past_index(data: Data, name: str) -> np.ndarray:
    """In each of the model's years."""
    fleet, index = next(f for f in data.fleets if f.name == name), np.full(len(data.years), np.nan)
    index[fleet.rows] = np.sum(fleet.values * _index_weights(fleet, data.biology.stock_weight[fleet.rows]), 1)
    return index


@quick_program
def _correlations(draws: Mapping[str, Array], fleet: Fleet) -> jax.Array:
    return jax.vmap(lambda p: correlation(p, fleet))(draws)


def _past(draws: Mapping[str, np.ndarray], data: Data, fleet: Fleet) -> PastIndex:
    """Its errors have an SD of 1, since each year's `Sighting` has the SDs that the likelihood would."""
    error = Noise(np.ones((1, len(fleet.sd_key))))
    if fleet.measures == NONE and fleet.structure != "ID":
        error = error._replace(root=np.linalg.cholesky(_correlations(draws, fleet)))
    return PastIndex(past_index(data, fleet.name), error, np.isin(data.years, fleet.observed_years))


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
    **future: object,
) -> StockModel:
    """Conditioned on a fit. Each replicate draws the parameters and the latest states from its covariance.

    Survival and F at age vary as the fit says, and each fleet is observed with its fitted errors, its
    recent weights and its recent pattern of years. Recruits follow the fitted curve, or else a hockey stick
    that bends at Blim, with the past's ratios to it resampled.

    The TAC is the whole catch, discards included. Biology is its mean over the last five years.
    A table that is modelled is held at its estimates, and no more fish are tagged.

    Args:
        data: What the model was made for, or takes.
        points: The reference points that score the results, and that rules use by default.
        posterior: Draw from this in place of the fit's covariance.
        model: The one that was fitted, if its parameters were changed. An `AdviceRule` refits it.
        years: How many years a procedure sets the TAC, from the second after the last catch.
        draws: How many draws to make.
        tac: The catch in the year between. By default, what the last Fbar would take.
        recruit_years: Those whose recruitment is resampled. By default all since any break in its mean.
        selectivity_varies: Let F at age go on with its random walk.
        error_autocorrelation: From year to year, of the error with which a `ShortcutRule` sees the stock.
        future: The settings that every kind shares, such as `regime_shift` and `indices`. The manual's page
            on operating models lists them.
    """
    require_fit_of(fit, data)
    settings = Future.of(future)
    if not abs(error_autocorrelation) < 1:
        raise InputError(f"error_autocorrelation is {error_autocorrelation:g}. Give one between -1 and 1.")
    given_points, points = points, points or reference_points(fit, data, recruit_years=recruit_years)
    curve, recruits, cautions = future_recruits(fit, data, points.b_lim, recruit_years)
    for caution in cautions if given_points else ():  # Otherwise `reference_points` has given them.
        warnings.warn(caution, ProjectionCaution, stacklevel=2)
    if settings.sigma_R is not None:
        recruits = Noise.with_mean_multiplier(settings.sigma_R, recruits.mean_multiplier())

    history = History(int(data.years[0]), fit.estimates["catch"], tac, True, float(fit.estimates["Fcurrent"]))
    ruled, row = history.years_after(years), min(len(data.catch.years), len(data.years) - 1)
    model = model or sam_model(data)
    of_fields = [name for field in data.fields for name in field.parameters()]
    data = data.with_fitted_biology(fit.estimates)
    names = [name for name in fit.parameters if name not in ("missing", *of_fields)]
    refitted = {name: parameter for name, parameter in model.parameters.items() if name not in of_fields}
    is_uncertain = settings.parameter_uncertainty is not False
    if is_uncertain:
        drawn = joint_draws(fit if posterior is None else posterior, names, draws, signed=names, at=row)
    else:
        drawn = {name: fit.estimates[name][row if name in STATES else ...][None] for name in names}
    states = joint_draws(fit, STATES, 4000, signed=names, at=row)
    spread = np.cov(np.hstack([states[name] for name in STATES]).T)
    root = np.linalg.cholesky(spread + 1e-12 * np.eye(len(spread)))
    stock = SamStock(
        draws=drawn,
        outlook=Outlook(
            data=data,
            biology=data.biology_until(max(ruled.stop + 1, int(data.years[-1]))),
            points=ReferencePoints._make(map(float, points)),
            recruits=fit.estimates["recruits"][: len(data.catch.years)][-RECRUIT_YEARS:],
            assessor=Assessor(fit, data, refitted, last_year=ruled.stop - 2),
        ),
        fleets=tuple(fleet.in_a_typical_year() for fleet in data.fleets),
        is_sampled=tuple(_sampled_ages(fleet) for fleet in data.fleets),
        curve=curve,
        past_spawners=past_spawners(fit, data, row),
        perception=Noise(1.0, autocorrelation=float(error_autocorrelation), root=root),
        selectivity_varies=selectivity_varies,
        first_row=len(data.catch.years),
        ends_with_the_catch=len(data.years) == len(data.catch.years),
    )
    indices = {fleet.name: _past(drawn, data, fleet) for fleet in data.fleets}
    return stock_model(
        stock,
        recruits,
        indices,
        history,
        settings,
        years=years,
        usual_index=usual_index(data),
        is_uncertain=is_uncertain,
        lengths=lambda given: lengths_at_age(
            given, np.asarray(data.ages) + 0.5, _past_catch_at_age(fit, data)
        ),
    )


def _past_catch_at_age(fit: Fit, data: Data) -> np.ndarray:
    F = np.asarray(F_at_age(fit.estimates["logF"], data))
    return caught(np.exp(fit.estimates["logN"]), F, F + np.asarray(data.biology.M))[data.catch.rows]


def _sampled_ages(fleet: Fleet) -> np.ndarray:
    is_observed = np.isfinite(fleet.values)
    return is_observed[is_observed.any(1)][-RECENT:].any(0)
