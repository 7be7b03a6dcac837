"""The catch-at-length model as the simulated truth of an MSE."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Array, Count, Numeric
from ...core.errors import InputError, require_known
from ...engine.model.model import Model
from ...engine.optimiser.hessians import map_rows
from ...engine.results.fit import Fit
from ...engine.sampling.posterior import Estimates
from ...jit.program import program
from ...mse.indicators import AverageVariation, Final, Indicator, Mean, Minimum, PercentOfYears
from ...mse.loop import Observation, Record
from ..conditioning import draws_of, has_estimate, normal_draws, one_draw
from .data import BASES, Data
from .estimation import model, surveyed
from .population import Fishing, Stock, reconstruct


class Draw(NamedTuple):
    """One parameter draw at the end of the data. `seen` is the index for each fish present at the survey."""

    stock: Stock
    numbers: jax.Array
    fishing: Fishing
    seen: jax.Array
    sigma_R: jax.Array
    K: jax.Array
    Bmsy: jax.Array
    Umsy: Array | None  # The first release's results do not have it.


class _State(NamedTuple):
    numbers: jax.Array
    year: Count | int
    draw: Draw
    noise: jax.Array  # By year: the next recruitment deviation, and the survey's log error.


class OperatingModel(eqx.Module):
    """Made by `operating_model`. Replicate i uses draw i, cycling when they run out."""

    draws: Draw
    last: dict[str, ArrayLike]
    survey_time: float
    survey_sigma: float
    years: range = eqx.field(static=True)

    indicators: ClassVar[Mapping[str, Indicator]] = {
        "minBio": Minimum("biomass"),
        "meanBio": Mean("biomass"),
        "finalDepletion": Final("depletion"),
        "minTACC": Minimum("tac"),
        "meanCatch": Mean("catch"),
        "meanIndex": Mean("index"),
        "AAVH": AverageVariation("tac"),
        "pct_below_Bmsy": PercentOfYears("below_Bmsy"),
        "pct_below_20K": PercentOfYears("below_20K"),
    }

    def init(self, key: jax.Array, replicate: jax.Array) -> tuple[_State, Observation]:
        draw = one_draw(self.draws, replicate)
        noise = jax.random.normal(key, (len(self.years) + 1, 2)) * jnp.array(
            [[draw.sigma_R, self.survey_sigma]]
        )
        numbers = draw.numbers.at[0].multiply(jnp.exp(noise[-1, 0]))
        return _State(numbers, 0, draw, noise), {**self.last, "true_index": self._index(draw, numbers, 0.0)}

    def step(self, state: _State, tac: jax.Array, key: jax.Array) -> tuple[_State, Observation, Record]:
        numbers, draw, (deviation, error) = state.numbers, state.draw, state.noise[state.year]
        following, harvested, _ = draw.stock.step(numbers, tac, draw.fishing, deviation)
        catch = harvested.max() * (numbers @ draw.fishing.catch_weight)
        biomass, index = numbers @ draw.stock.spawning, self._index(draw, numbers, harvested) * jnp.exp(error)
        record = {
            "biomass": biomass,
            "depletion": biomass / draw.K,
            "recruits": numbers[0],
            "catch": catch,
            "index": index,
            "below_Bmsy": biomass < draw.Bmsy,
            "below_20K": biomass < 0.2 * draw.K,
        }
        if draw.Umsy is not None:
            record["green"] = (biomass >= draw.Bmsy) & (harvested.max() <= draw.Umsy)
        news = {"index": index, "true_index": self._index(draw, following, 0.0), "catch": catch, "tac": tac}
        return state._replace(numbers=following, year=state.year + 1), news, record

    def _index(self, draw: Draw, numbers: jax.Array, harvested: Numeric) -> jax.Array:
        return (
            numbers * jnp.exp(-draw.stock.M * self.survey_time) * (1 - harvested * self.survey_time)
        ) @ draw.seen


def operating_model(
    estimates: Estimates,
    data: Data,
    *,
    tac: float | None = None,
    index: str | None = None,
    years: int = 30,
    draws: int = 1000,
    sigma_R: float | None = None,
    uncertain: Model | None = None,
) -> OperatingModel:
    """Conditioned on a `Fit` or a posterior. A procedure sets the TAC from the year after the data.

    Args:
        tac: In force in the last year of the data. By default, that year's catch.
        index: The survey that procedures see, with its last observed sigma. By default the last.
        sigma_R: The SD of future log recruitment. By default the assessment's.
        years: How many years a procedure sets the TAC.
        draws: How many parameter draws to use.
        uncertain: The fitted model, to draw parameters from a `Fit`'s uncertainty in place of using its
            estimates.
    """
    name = list(data.indices)[-1] if index is None else index
    require_known([name], data.indices, "survey")
    tac = data.catch[-1] if tac is None else tac
    if min(years, draws) < 1 or min(tac, sigma_R or 0) < 0:
        raise InputError(
            "An operating model needs years and draws of 1 or more, and tac and sigma_R of 0 or more."
        )
    references = [name for name in ("Bmsy", "Umsy") if has_estimate(estimates, name)]
    if uncertain is None:
        values = draws_of(estimates, [*model(data).parameters, *references], draws)
    elif isinstance(estimates, Fit):
        values = normal_draws(estimates, uncertain, draws, references)
    else:
        raise InputError("`uncertain` needs a Fit. A posterior has its own draws, so leave it out.")
    if sigma_R is not None:
        values["future_sigma_R"] = np.full(len(values["K"]), float(sigma_R))
    survey = data.indices[name]
    latest, first = np.flatnonzero(np.isfinite(survey.values))[-1], int(data.years[-1]) + 1
    last = {
        "index": float(survey.values[latest]),
        "catch": float(data.catch[-1]),
        "tac": float(tac),
        "index_history": survey.values[:, None],
        "catch_history": data.catch,
        "history_ends": data.years[-1],
    }
    return OperatingModel(
        _condition(values, data, name),
        last,
        float(survey.time),
        float(np.hypot(survey.sigma[latest], np.median(values.get(f"{name}_extra_sd", 0.0)))),
        range(first, first + years),
    )


@program
def _condition(values: Mapping[str, Array], data: Data, survey: str) -> Draw:
    def one(row: jax.Array) -> Draw:
        p = {name: draws[row] for name, draws in values.items()}
        history, sigma = reconstruct(p, data), p.get("future_sigma_R", p["sigma_R"])
        offset = jnp.where(data.basis == BASES.index("median"), 0.0, -(sigma**2) / 2)
        numbers = history.following.at[0].multiply(jnp.exp(offset - history.stock.offset))
        seen = surveyed(survey, p, history, data)[1] * history.selections[survey].weight[0]
        return Draw(
            history.stock._replace(offset=offset),
            numbers,
            history.last_fishing,
            seen,
            sigma,
            p["K"],
            p["Bmsy"],
            p.get("Umsy"),
        )

    return map_rows(one, jnp.arange(len(values["K"])))
