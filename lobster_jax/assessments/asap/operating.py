"""A fitted ASAP taken forward: projections at stated catches or F, and the simulated truth of an MSE."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, Count
from ...core.errors import InputError, require_known
from ...engine.sampling.posterior import Estimates
from ...jit.program import quick_program
from ...mse.indicators import AverageVariation, Final, Indicator, Mean, Minimum, PercentOfYears
from ...mse.loop import Record
from ...stocks.age_structured import AgeStructured, State, with_recruits_scaled
from ...stocks.catch_equations import Fleets, HeldFishing
from ...stocks.fitted_stock import FittedStock, History, Moment, References, Start
from ...stocks.lengths import lengths_at_age
from ...stocks.noise import Noise, unshrunk
from ...stocks.operating_model import StockModel, stock_model
from ...stocks.population import Shocks, by_year, one_draw
from ...stocks.projection import forecast
from ...stocks.settings import Future
from ...stocks.surveys import PastIndex
from ..conditioning import best_estimates, central, has_estimate, joint_draws, std_errors
from .data import Data
from .population import Curve, population_of, reconstruct

if TYPE_CHECKING:
    import pandas as pd

Reference = Literal["msy", "spr"]
REFERENCES = {"msy": ("Bmsy", "Fmsy", "MSY"), "spr": ("B_spr", "F_spr", "yield_spr")}
RECENT = 5  # Observations whose stated errors are taken to go on.
PAST_PARAMETERS = (  # Those from which the numbers and F at age follow.
    "sel_params",
    "log_Fmult_year1",
    "log_Fmult_devs",
    "log_SR_scaler",
    "SR_steepness",
    "log_recruit_devs",
    "log_N_year1_devs",
)
OVERFISHED = 0.5  # Of the reference SSB.
INDICATORS: Mapping[str, Indicator] = {
    "meanCatch": Mean("catch"),
    "meanF": Mean("Fbar"),
    "meanBio": Mean("biomass"),
    "minBio": Minimum("biomass"),
    "finalDepletion": Final("depletion"),
    "AAVH": AverageVariation("tac"),
    "pct_overfished": PercentOfYears("overfished"),
    "pct_green": PercentOfYears("green"),
}


def usual_reference(estimates: Estimates) -> Reference:
    """A steepness of 1 says that recruitment never falls, which leaves MSY with no meaning."""
    return "spr" if central(estimates, "SR_steepness") > 0.99 else "msy"


def as_projected(estimates: Estimates, F_reference: str) -> str:
    """The quantity that is the same fishing, with the ages weighted as they are in a projection's Fbar."""
    name = f"projected_{F_reference}"
    return name if has_estimate(estimates, name) else F_reference


def fitted_population(values: Mapping[str, Array], data: Data) -> AgeStructured:
    """From a fit's quantities, or draws of them. A pressure is the Fbar of the directed fleets."""
    held = None
    if "bycatch_F" in values:
        held = HeldFishing(values["bycatch_F"], values["bycatch_yield"], values["bycatch_Fbar"])
    curve = Curve(values["R0"], values["S0"], values["SR_steepness"].clip(0.20001, 1.0))
    fleets = Fleets(values["selectivity_at_age"], values["yield_at_age"], held=held)
    return population_of(data, curve, fleets, values.get("index_at_age"))


def _stock_names(estimates: Estimates) -> list[str]:
    held = ["bycatch_F", "bycatch_yield", "bycatch_Fbar"] if has_estimate(estimates, "bycatch_F") else []
    return ["next_numbers", "R0", "S0", "SR_steepness", "selectivity_at_age", "yield_at_age", *held]


def recruitment_noise(estimates: Estimates, data: Data, sigma_R: float | None) -> Noise:
    """The past's deviations, to be resampled; or else lognormal ones with a mean of one."""
    past, given = central(estimates, "log_recruit_devs"), data.elements["log_recruit_devs"]
    if sigma_R is not None or not past.any():
        if not 0 <= (sd := float(given.sd[-1] if sigma_R is None else sigma_R)) < np.inf:
            raise InputError(f"sigma_R is {sd:g}. Give an SD of 0 or more.")
        noise = Noise.with_mean_multiplier(sd)
        return noise._replace(last=float(past[-1] - noise.mean)) if past.any() else noise
    model_sd = 0.0  # Deviations with no penalty are not shrunk.
    if has_estimate(estimates, "sigma_R"):
        model_sd = float(central(estimates, "sigma_R"))
    elif given.weight.all():
        model_sd = float(np.median(given.sd / np.sqrt(given.weight)))
    return Noise.resampled(
        unshrunk(past, std_errors(estimates, "log_recruit_devs"), model_sd)[None], past[-1]
    )


def project(
    estimates: Estimates,
    data: Data,
    targets: Sequence[Mapping[str, float]],
    *,
    draws: int = 1000,
    sigma_R: float | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """The median and 95% range of SSB, Fbar, recruits and catch, from the year after the data.

    Args:
        estimates: A fit, whose covariance is drawn from; or a posterior.
        targets: One for each year, such as `[{"catchval": 5000}, {"fval": 0.3}]`: landings, or an Fbar.
            Fleets that are not directed keep their last F, even if that passes the target.
        draws, sigma_R: As in `operating_model`.
        seed: Of the random numbers. The same seed gives the same result.

    Returns:
        A row for each year, and for each quantity the columns NAME, NAME_lower and NAME_upper.
    """
    drawn = joint_draws(estimates, _stock_names(estimates), draws)
    noise, first_year = recruitment_noise(estimates, data, sigma_R), int(data.years[-1]) + 1
    return forecast(fitted_population(drawn, data), drawn["next_numbers"], noise, targets, first_year, seed)


class AsapStock(FittedStock):
    """Draws of the stock at the start of the year after the data, whose recruits are the expected ones."""

    draws: dict[str, np.ndarray]
    references: References
    data: Data

    @property
    def unknown_year_classes(self) -> int:
        return 1

    def start(self, key: jax.Array, replicate: Count, deviations: jax.Array) -> Start:
        values, references = one_draw((self.draws, self.references), replicate)
        multipliers = jnp.exp(deviations)
        state = State(with_recruits_scaled(values["next_numbers"], multipliers[0]))
        shocks = Shocks(recruitment=by_year(multipliers[1:]))
        return Start(fitted_population(values, self.data), state, shocks, references, own=values["S0"])

    def indicators(self, years: range) -> Mapping[str, Indicator]:
        return INDICATORS

    def record(self, moment: Moment) -> Record:
        year, references, unfished = moment.year, moment.start.references, moment.start.own
        assert references is not None
        return {
            "depletion": year.biomass / unfished,
            "Fbar": year.pressure,
            "overfished": year.biomass < OVERFISHED * references.biomass,
        }


def usual_index(data: Data) -> str:
    """The first index that is as recent as any."""
    return max(data.surveys, key=lambda survey: data.years[survey.values > 0][-1]).name


def _past_indices(estimates: Estimates, data: Data) -> dict[str, PastIndex]:
    """Each goes on with the stated errors of its latest observations, and any extra SD that was fitted."""
    found = {}
    for place, survey in enumerate(data.surveys):
        seen = survey.values > 0
        variance = np.mean(survey.sd[seen][-RECENT:] ** 2)
        if survey.has_extra_sd:  # The total is then the residuals' own variance, whatever their weight.
            variance += central(estimates, "index_extra_sd")[place] ** 2
        else:  # A weight in the likelihood divides a stated variance.
            variance /= survey.weight or 1.0
        values, error = np.where(seen, survey.values, np.nan), Noise(float(np.sqrt(variance)))
        found[survey.name] = PastIndex(values, error, drift_sd=_drift_sd(estimates, data, place))
    return found


def _drift_sd(estimates: Estimates, data: Data, place: int) -> float:
    """The size of an index's steps in log q: their estimates with their errors, and at most the stated SD."""
    given, counts = data.elements["log_q_devs"], [int(survey.steps[-1]) for survey in data.surveys]
    if given.phase[place] < 1 or not counts[place]:
        return 0.0
    squares = central(estimates, "log_q_devs") ** 2 + np.nan_to_num(std_errors(estimates, "log_q_devs")) ** 2
    variance = np.split(squares, np.cumsum(counts))[place].mean()
    if given.weight[place]:
        variance = min(variance, given.sd[place] ** 2 / given.weight[place])
    return float(np.sqrt(variance))


def operating_model(
    estimates: Estimates,
    data: Data,
    *,
    tac: float | None = None,
    index: str | None = None,
    years: int = 30,
    draws: int = 1000,
    sigma_R: float | None = None,
    reference: Reference | None = None,
    **future: object,
) -> StockModel:
    """Conditioned on a posterior, or on draws from a fit's covariance.

    Rules start in the year after the data.

    The TAC is the landings of all the fleets, which keep the last year's shares, selectivity and discarding.
    Fleets that are not directed keep their last F, and the directed ones take what is left of the TAC.

    Args:
        estimates: A `Fit`, or a posterior from `lj.sample`.
        tac: In force in the last year of the data. By default, that year's landings.
        index: The one that procedures see. By default, the first that is as recent as any.
        years: How many years a procedure sets the TAC.
        draws: How many draws of the parameters and the stock to use.
        sigma_R: The SD of future log recruitment. By default the past's deviations are resampled, and
            spread further if their estimates are shrunk. If none were estimated, their stated CV gives it.
        reference: "msy" or "spr", for the points that score the results. By default "spr" if steepness is 1.
        future: The settings that every kind shares, such as `regime_shift` and `indices`. The manual's page
            on operating models lists them.
    """
    settings = Future.of({"index": index, "sigma_R": sigma_R, **future})
    require_known([reference or "msy"], REFERENCES, "reference")
    biomass, pressure, _ = REFERENCES[reference or usual_reference(estimates)]
    pressure = as_projected(estimates, pressure)
    names = [*_stock_names(estimates), "index_at_age", biomass, pressure]
    is_uncertain = settings.parameter_uncertainty is not False
    drawn = joint_draws(estimates, names, draws) if is_uncertain else best_estimates(estimates, names)
    catch = data.total_catch()
    return stock_model(
        AsapStock(drawn, References(drawn[biomass], drawn[pressure]), data),
        recruitment_noise(estimates, data, sigma_R),
        _past_indices(estimates, data),
        History(int(data.years[0]), catch, catch[-1] if tac is None else tac),
        settings,
        years=years,
        usual_index=usual_index(data),
        is_uncertain=is_uncertain,
        lengths=lambda given: lengths_at_age(given, data.ages + 0.5, _past_catch_at_age(estimates, data)),
    )


def _past_catch_at_age(estimates: Estimates, data: Data) -> np.ndarray:
    names = [name for name in PAST_PARAMETERS if has_estimate(estimates, name)]
    p = {name: jnp.asarray(central(estimates, name)) for name in names}
    return np.asarray(_killed_by_directed_fleets(p, data))


@quick_program
def _killed_by_directed_fleets(p: Mapping[str, jax.Array], data: Data) -> jax.Array:
    history = reconstruct(p, data)
    removals = [
        history.removed(place, part)
        for place, fleet in enumerate(data.fleets)
        for part in (fleet.landings, fleet.discards)
        if part and fleet.is_directed
    ]
    return jnp.stack(removals).sum(0)
