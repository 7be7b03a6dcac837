"""A fitted ASAP taken forward: projections at stated catches or F, and the simulated truth of an MSE."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array
from ...core.errors import InputError, require_known
from ...core.limits import MAX_YEARS
from ...engine.sampling.posterior import Estimates
from ...fisheries.baranov import Ages, Schedule, age_one_year, array_namespace, bisect, mean_survival
from ...mse.indicators import AverageVariation, Final, Indicator, Mean, Minimum, PercentOfYears
from ...mse.loop import Observation, Record
from ..conditioning import central, has_estimate, joint_draws, one_draw, ranges_by_year
from .data import Data
from .population import Curve, present, schedule_of

if TYPE_CHECKING:
    import pandas as pd

Reference = Literal["msy", "spr"]
REFERENCES = {"msy": ("Bmsy", "Fmsy", "MSY"), "spr": ("B_spr", "F_spr", "yield_spr")}
HIGHEST_FBAR = 3.0  # A catch that would need more is not all taken.
RECENT = 5  # Observations whose stated errors are taken to go on.


class Bycatch(NamedTuple):
    """The last fishing of the fleets that are not directed: F at age, its landed mass, and its Fbar."""

    F: Array
    mass: Array
    Fbar: Array


class Fishing(NamedTuple):
    """A year in which a pressure is the Fbar of the directed fleets, and any others keep their last F."""

    schedule: Schedule  # The bycatch is in its M.
    bycatch: Bycatch | None

    @property
    def least_Fbar(self) -> Array | float:
        return self.bycatch.Fbar if self.bycatch else 0.0

    def catch(self, numbers: Ages, pressure: Ages) -> Ages:
        """The landings of all the fleets."""
        directed = self.schedule.catch(numbers, pressure)
        if self.bycatch is None:
            return directed
        alive = numbers * mean_survival(self.schedule.F_at_age(pressure) + self.schedule.M)
        xp = array_namespace(numbers, pressure)
        return xp.add(directed, xp.sum(alive * self.bycatch.mass, -1))

    def pressure_for(self, numbers: Ages, catch: Ages | float) -> Ages:
        most = array_namespace(numbers).full(numbers.shape[:-1], HIGHEST_FBAR)
        return bisect(lambda pressure: self.catch(numbers, pressure) <= catch, most)


class Draw(NamedTuple):
    """The stock at the start of the year after the data. Its recruits are the expected ones."""

    numbers: Array
    curve: Curve
    selectivity: Array
    yield_weight: Array
    index_at_age: Array
    biomass_reference: Array
    F_reference: Array
    bycatch: Bycatch | None = None

    def fishing(self, data: Data) -> Fishing:
        schedule = schedule_of(data, self.selectivity, self.yield_weight)
        if self.bycatch:
            schedule = schedule._replace(M=schedule.M + self.bycatch.F)
        return Fishing(schedule, self.bycatch)


class _State(NamedTuple):
    numbers: jax.Array
    draw: Draw


def usual_reference(estimates: Estimates) -> Reference:
    """A steepness of 1 says that recruitment never falls, which leaves MSY with no meaning."""
    return "spr" if central(estimates, "SR_steepness") > 0.99 else "msy"


def as_projected(estimates: Estimates, F_reference: str) -> str:
    """The quantity that is the same fishing, with the ages weighted as they are in a projection's Fbar."""
    name = f"projected_{F_reference}"
    return name if has_estimate(estimates, name) else F_reference


def _draws(estimates: Estimates, count: int, reference: Reference | None, index: int) -> Draw:
    require_known([reference or "msy"], REFERENCES, "reference")
    biomass, pressure, _ = REFERENCES[reference or usual_reference(estimates)]
    names = ["next_numbers", "R0", "S0", "SR_steepness", "selectivity_at_age", "yield_at_age", "index_at_age"]
    pressure = as_projected(estimates, pressure)
    held = ["bycatch_F", "bycatch_yield", "bycatch_Fbar"] if has_estimate(estimates, "bycatch_F") else []
    drawn = joint_draws(estimates, [*names, biomass, pressure, *held], count)
    return Draw(
        numbers=drawn["next_numbers"],
        curve=Curve(drawn["R0"], drawn["S0"], np.clip(drawn["SR_steepness"], 0.20001, 1.0)),
        selectivity=drawn["selectivity_at_age"],
        yield_weight=drawn["yield_at_age"],
        index_at_age=drawn["index_at_age"][:, index],
        biomass_reference=drawn[biomass],
        F_reference=drawn[pressure],
        bycatch=Bycatch(*(drawn[name] for name in held)) if held else None,
    )


def recruitment_multipliers(estimates: Estimates, data: Data, sigma_R: float | None) -> np.ndarray:
    """To be resampled: the past's; or else lognormal quantiles with a mean of one."""
    from scipy.special import ndtri

    if sigma_R is None and (past := central(estimates, "log_recruit_devs")).any():
        return np.exp(past)
    if not 0 <= (sd := data.elements["log_recruit_devs"].sd[-1] if sigma_R is None else sigma_R) < np.inf:
        raise InputError(f"sigma_R is {sd:g}. Give an SD of 0 or more.")
    multipliers = np.exp(sd * ndtri((np.arange(1000) + 0.5) / 1000))
    return multipliers / multipliers.mean()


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
    if not 0 < len(targets) <= MAX_YEARS or draws < 1:
        raise InputError('project needs draws of 1 or more, and a list of targets, such as [{"fval": 0.3}].')
    draw, random = _draws(estimates, draws, "spr", 0), np.random.default_rng(seed)
    fishing, multipliers = draw.fishing(data), recruitment_multipliers(estimates, data, sigma_R)
    schedule = fishing.schedule
    numbers, rows = np.array(draw.numbers), {}
    for year, target in enumerate(targets, int(data.years[-1]) + 1):
        require_known(target, ("fval", "catchval"), "target")
        if len(target) != 1 or not 0 <= min(target.values()) < np.inf:
            raise InputError(f"{year} needs one target, of 0 or more: fval or catchval.")
        numbers[:, 0] *= random.choice(multipliers, len(numbers))
        if "fval" in target:
            F = np.maximum(np.full(len(numbers), float(target["fval"])) - fishing.least_Fbar, 0.0)
        else:
            F = fishing.pressure_for(numbers, target["catchval"])
        ssb = schedule.spawners(numbers, F)
        Fbar, catch = F + fishing.least_Fbar, fishing.catch(numbers, F)
        rows[year] = {"SSB": ssb, "Fbar": Fbar, "recruits": numbers[:, 0], "catch": catch}
        numbers = age_one_year(schedule.survivors(numbers, F), np.asarray(draw.curve.recruits(ssb)))
    return ranges_by_year(rows)


class OperatingModel(eqx.Module):
    """Made by `operating_model`. Replicate i uses draw i, cycling when they run out."""

    draws: Draw
    data: Data
    multipliers: np.ndarray
    index_sd: float
    last_index: float
    tac: float
    index: int = eqx.field(static=True)
    years: range = eqx.field(static=True)

    indicators: ClassVar[Mapping[str, Indicator]] = {
        "meanCatch": Mean("catch"),
        "meanF": Mean("Fbar"),
        "meanBio": Mean("biomass"),
        "minBio": Minimum("biomass"),
        "finalDepletion": Final("depletion"),
        "AAVH": AverageVariation("tac"),
        "pct_overfished": PercentOfYears("overfished"),
        "pct_green": PercentOfYears("green"),
    }

    def init(self, key: jax.Array, replicate: jax.Array) -> tuple[_State, Observation]:
        draw, data = one_draw(self.draws, replicate), self.data
        state = _State(
            jnp.asarray(draw.numbers).at[0].multiply(jax.random.choice(key, self.multipliers)), draw
        )
        catches = sum(fleet.landings.total for fleet in data.fleets)
        return state, {
            "index": self.last_index,
            "true_index": self._index(state, 0.0),
            "catch": jnp.asarray(catches)[-1],
            "tac": self.tac,
            "index_history": data.surveys[self.index].values[:, None],
            "catch_history": catches,
            "history_ends": self.years[0] - 1,
        }

    def step(self, state: _State, tac: Array, key: jax.Array) -> tuple[_State, Observation, Record]:
        (numbers, draw), (for_recruits, for_index) = state, jax.random.split(key)
        fishing = draw.fishing(self.data)
        schedule, F = fishing.schedule, fishing.pressure_for(numbers, jnp.asarray(tac))
        ssb, catch, Fbar = schedule.spawners(numbers, F), fishing.catch(numbers, F), F + fishing.least_Fbar
        index = self._index(state, F) * jnp.exp(self.index_sd * jax.random.normal(for_index))
        recruits = jax.random.choice(for_recruits, self.multipliers) * draw.curve.recruits(ssb)
        following = _State(age_one_year(schedule.survivors(numbers, F), recruits), draw)
        record = {
            "biomass": ssb,
            "depletion": ssb / draw.curve.S0,
            "catch": catch,
            "Fbar": Fbar,
            "recruits": numbers[0],
            "index": index,
            "overfished": ssb < draw.biomass_reference / 2,
            "green": (ssb >= draw.biomass_reference) & (draw.F_reference >= Fbar),
        }
        return (
            following,
            {"index": index, "true_index": self._index(following, 0.0), "catch": catch, "tac": tac},
            record,
        )

    def _index(self, state: _State, F: Array | float) -> jax.Array:
        survey, M = self.data.surveys[self.index], state.draw.fishing(self.data).schedule.M
        seen = present(survey, state.numbers, F * state.draw.selectivity + M)
        return jnp.sum(seen * state.draw.index_at_age * survey.unit[-1])


def index_place(data: Data, name: str | None) -> int:
    """By default, of the first index that is as recent as any."""
    names = [survey.name for survey in data.surveys]
    require_known([name or names[0]], names, "index")
    latest = [data.years[survey.values > 0][-1] for survey in data.surveys]
    return names.index(name) if name else int(np.argmax(latest))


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
) -> OperatingModel:
    """Conditioned on a posterior, or on draws from a fit's covariance. Rules start in the year after the
    data.

    The TAC is the landings of all the fleets, which keep the last year's shares, selectivity and discarding.
    Fleets that are not directed keep their last F, and the directed ones take what is left of the TAC.

    Args:
        estimates: A `Fit`, or a posterior from `lj.sample`.
        tac: In force in the last year of the data. By default, that year's landings.
        index: The one that procedures see. By default, the first that is as recent as any.
        years: How many years a procedure sets the TAC.
        draws: How many draws of the parameters and the stock to use.
        sigma_R: The SD of future log recruitment. By default the past's deviations are resampled; or if none
            were estimated, it is that of their stated CV.
        reference: "msy" or "spr", for the points that score the results. By default "spr" if steepness is 1.
    """
    if not (1 <= years <= MAX_YEARS and draws >= 1 and (tac or 0) >= 0):
        raise InputError("An operating model needs years and draws of 1 or more, and a tac of 0 or more.")
    place, first = index_place(data, index), int(data.years[-1]) + 1
    survey = data.surveys[place]
    seen = survey.values > 0
    extra = central(estimates, "index_extra_sd")[place] if has_estimate(estimates, "index_extra_sd") else 0.0
    return OperatingModel(
        draws=_draws(estimates, draws, reference, place),
        data=data,
        multipliers=recruitment_multipliers(estimates, data, sigma_R),
        index_sd=float(np.sqrt(np.mean(survey.sd[seen][-RECENT:] ** 2) + extra**2)),
        last_index=float(survey.values[seen][-1]),
        tac=float(data.total_catch()[-1] if tac is None else tac),
        index=place,
        years=range(first, first + years),
    )
