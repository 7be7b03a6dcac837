"""The size-structured model as the simulated truth of an MSE."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, Count, Numeric, PyTree
from ...core.errors import InputError
from ...engine.model.model import Model
from ...engine.optimiser.hessians import map_rows
from ...engine.results.fit import Fit
from ...engine.sampling.posterior import Estimates
from ...jit.program import quick_program
from ...mse.indicators import AverageVariation, Final, Indicator, Mean, Minimum, PercentOfYears
from ...mse.loop import Record
from ...stocks.fitted_stock import FittedStock, History, Moment, References, Start
from ...stocks.lengths import FittedGrowth, LengthKey, LengthsOfClasses, lengths_at_age
from ...stocks.noise import Noise
from ...stocks.operating_model import StockModel, stock_model
from ...stocks.population import Shocks, by_year, in_year, one_draw, scaled
from ...stocks.settings import Future, LengthSettings
from ...stocks.surveys import Sighting
from ..conditioning import parameter_draws, wants_uncertainty
from .data import Data, Inputs, Records, Stock
from .estimation import model
from .future_indices import YearlyIndex, future_fishing_rows, usual_index, yearly_indices
from .history import counted, reconstruct, seen
from .legal_size import LegalSizes, control_names, controlled_groups
from .population import SizeStructured, landed_numbers, landed_weight
from .reference_points import last_population

SMALL_STEP = 1e-3  # The share of the way to a draw over which slopes are measured.
CRAB_INDICATORS: Mapping[str, Indicator] = {
    "minBio": Minimum("biomass"),
    "meanBio": Mean("biomass"),
    "finalDepletion": Final("depletion"),
    "minTACC": Minimum("tac"),
    "meanCatch": Mean("catch"),
    "meanHandlingDeaths": Mean("handling_deaths"),
    "meanIndex": Mean("index"),
    "AAVH": AverageVariation("tac"),
    "pct_below_Bmsy": PercentOfYears("below_Bmsy"),
    "pct_below_20K": PercentOfYears("below_20K"),
}
LOBSTER_INDICATORS: Mapping[str, Indicator] = {
    **CRAB_INDICATORS,
    "pct_below_Bref": PercentOfYears("below_Bref"),
    "pct_below_Bmin": PercentOfYears("below_Bmin"),
}


class Draw(NamedTuple):
    """The stock at the start of the year after the data. Its population has the mean recruits."""

    population: SizeStructured
    numbers: Array
    kept_if_legal: Array  # The share of those caught, by season, fleet, group and class.
    mean_recruits: Array  # By key.
    deviations: Array  # By year from the last of the data, and key.
    unfished_spawners: Array
    levels: dict[str, Array]  # Of the biomass that the stock is judged by, such as Bmsy.
    references: References


class Gear(NamedTuple):
    """An index sees either `records`, one for each of its seasons, or the recruits of some `keys`."""

    records: Records | None
    keys: np.ndarray | None


class _Replicate(NamedTuple):
    recruits: Array  # By year and key, before any regime shift.
    log_q: Sequence[Array]
    unfished_spawners: Array
    levels: dict[str, Array]


class SizeStructuredStock(FittedStock):
    draws: Draw
    log_q: tuple[np.ndarray, ...]  # By index and draw.
    gears: tuple[Gear, ...]
    gets_recruits: np.ndarray
    estimated_years: np.ndarray  # By key: how many years after the data already have a deviation.
    held_catches: Records  # What counts in them, by season and held fleet.
    legal: LegalSizes
    legal_sizes: Array  # Those in force.
    rescaling: np.ndarray | None  # For a change in growth. See `_rescaling`.

    @property
    def control_names(self) -> Sequence[str]:
        return control_names(dict(self.legal.endings))

    def with_controls(self, controls: Mapping[str, Numeric]) -> "SizeStructuredStock":
        return replace(self, legal_sizes=self.legal.under(controls))

    def start(self, key: jax.Array, replicate: Count, deviations: jax.Array) -> Start:
        draw, log_q = one_draw((self.draws, self.log_q), replicate)
        population, held = draw.population, np.array(draw.population.held, int)
        seasons, kept = population.seasons, draw.kept_if_legal * self.legal.is_legal(self.legal_sizes)
        in_held = counted(
            self.held_catches, seasons.vulnerable[:, held], kept[:, held], seasons.weight[:, None]
        )
        population = replace(population, seasons=seasons._replace(kept=kept, counted=in_held))
        if self.rescaling is not None:
            changed = jnp.einsum("dgij,ijk->dgik", population.biology.growth, self.rescaling)
            population = replace(population, changed_growth=changed)

        # The random deviations begin where the estimated ones end.
        year, estimated = np.arange(len(deviations))[:, None], draw.deviations[1:]
        places = jnp.where(year < self.estimated_years, year, len(estimated) + year - self.estimated_years)
        multipliers = jnp.exp(jnp.take_along_axis(jnp.vstack([estimated, deviations]), places, 0))
        shocks = Shocks(by_year((multipliers @ self.gets_recruits.T)[..., None]))
        own = _Replicate(
            by_year(multipliers * draw.mean_recruits), log_q, draw.unfished_spawners, draw.levels
        )
        return Start(population, jnp.asarray(draw.numbers), shocks, draw.references, own)

    def indicators(self, years: range) -> Mapping[str, Indicator]:
        return CRAB_INDICATORS if self.draws.population.is_judged_by_spawners else LOBSTER_INDICATORS

    def sightings(self, moment: Moment) -> Sequence[Sighting]:
        def total(gear: Gear) -> Array:
            if gear.records is None:
                return _recruits(moment) @ jnp.asarray(gear.keys)
            by_season = seen(gear.records, moment.year.detail.seasons, moment.year.detail.fished).sum((1, 2))
            return by_season.prod() ** (1 / len(by_season))

        log_q = moment.start.own.log_q
        return [Sighting(jnp.exp(own) * total(gear)) for gear, own in zip(self.gears, log_q, strict=True)]

    def record(self, moment: Moment) -> Record:
        own, detail = moment.start.own, moment.year.detail
        seasons, directed = detail.seasons, np.array(self.draws.population.directed)
        wasted = seasons.lethal() * seasons.weight[:, None] - landed_weight(seasons)
        return {
            "recruits": _recruits(moment).sum(),
            "SSB": detail.spawning_biomass,
            "vulnerable_biomass": detail.vulnerable_biomass,
            "handling_deaths": detail.fished.removed(wasted)[:, directed].sum(),
            "depletion": detail.spawning_biomass / own.unfished_spawners,
            "below_20K": detail.spawning_biomass < 0.2 * own.unfished_spawners,
            **{f"below_{name}": moment.year.biomass < level for name, level in own.levels.items()},
        }


def _recruits(moment: Moment) -> jax.Array:
    """By key. As in the fit, they are those of each group that gets them."""
    return jnp.asarray(scaled(in_year(moment.start.own.recruits, moment.place), moment.shocks.regime))


class LandedLengths(LengthsOfClasses):
    def mean(self, moment: Moment) -> Array:
        detail, directed = moment.year.detail, np.array(moment.population.directed)  # type: ignore[attr-defined]
        return self._mean_of(landed_numbers(detail.seasons, detail.fished)[:, directed].sum((0, 1)))

    def in_words(self) -> str:
        return "Lengths are those that the directed fleets keep, so they follow growth and the legal size."


def operating_model(
    estimates: Estimates,
    inputs: Inputs,
    *,
    tac: float | None = None,
    years: int = 30,
    draws: int = 500,
    uncertain: Model | None = None,
    **future: object,
) -> StockModel:
    """Conditioned on a fit or a posterior. From the year after the data, a rule sets the directed landings.

    A rule may also set the legal size: see `mse.Controlled`.

    Args:
        estimates: A `Fit`, or a posterior from `lj.sample`.
        inputs: From `read`.
        tac: In force in the last year of the data. By default, that year's directed landings.
        years: How many years a rule sets the TAC.
        draws: How many parameter draws to use. A `Fit` gives them from its normal approximation.
        uncertain: The fitted model, if its bounds are not those of the table of parameters.
        future: The settings that every kind shares, such as `regime_shift` and `indices`. The manual's page
            on operating models lists them.
    """
    if not isinstance(inputs, Inputs):
        raise InputError("operating_model needs all that `read` returned, and not only its data.")
    settings, data, stock = Future.of(future), inputs.data, inputs.data.stock
    if stock is None or not (indices := yearly_indices(stock)):
        raise InputError(
            "An operating model needs a stock with an index that goes on. Add a CPUE or a survey."
        )
    dynamics, growth, rows = stock.dynamics, data.growth, future_fishing_rows(stock, indices)
    is_uncertain = wants_uncertainty(estimates, uncertain, settings.parameter_uncertainty) is not False
    points = ["Bmsy", "Umsy" if stock.reference.kind == "msy" else "Fmsy"]
    drawn = parameter_draws(estimates, uncertain or model(inputs), points, draws, is_uncertain)
    if isinstance(estimates, Fit) and is_uncertain:
        found = _condition_by_delta_method(estimates, drawn, data, rows)
    else:
        found = jax.device_get(_condition(drawn, data, rows))

    after_the_data = dynamics.has_deviation[len(dynamics.years) :]
    estimated_years = (after_the_data * np.arange(1, len(after_the_data) + 1)[:, None]).max(0)
    last_deviations = found.draw.deviations[:, estimated_years, np.arange(len(estimated_years))]
    held = np.array([stock.exact.fleets.index(fleet) for fleet in found.draw.population.held], int)
    legal = LegalSizes(
        today=dynamics.fishing.legal_size[rows],
        is_directed=np.isin(np.arange(len(dynamics.fleets)), stock.reference.directed),
        midpoints=growth.midpoints,
        endings=tuple(controlled_groups(stock, growth).items()),
    )
    fitted = SizeStructuredStock(
        draws=found.draw,
        log_q=tuple(found.values[f"{name}.log_q"][:, own.rows[-1]].mean(1) for name, own in indices.items()),
        gears=tuple(_gear(index, stock) for index in indices.values()),
        gets_recruits=dynamics.gets_recruits,
        estimated_years=estimated_years,
        held_catches=Records._make(column[dynamics.last_steps][:, held] for column in stock.exact.records),
        legal=legal,
        legal_sizes=legal.today,
        rescaling=(
            _rescaling(growth.midpoints, settings.growth_change.multiplier)
            if settings.growth_change
            else None
        ),
    )
    landings = np.median(found.landings, 0)
    return stock_model(
        fitted,
        _recruitment(found.values, last_deviations, settings.sigma_R),
        {name: index.past(dynamics.years, found.values) for name, index in indices.items()},
        History(int(dynamics.years[0]), landings, landings[-1] if tac is None else tac),
        settings,
        years=years,
        usual_index=usual_index(indices),
        is_uncertain=len(drawn["Bmsy"]) > 1,
        lengths=lambda given: _lengths(given, np.asarray(growth.midpoints), np.median(found.landed, 0)),
    )


def _gear(index: YearlyIndex, stock: Stock) -> Gear:
    if index.series.recruits is not None:
        return Gear(None, index.series.recruits[1])
    return Gear(index.last_records(stock)._replace(step=index.seasons()), None)


def _recruitment(values: Mapping[str, np.ndarray], last: Array, stated_sd: float | None) -> Noise:
    """The likelihood has u = rho u' - sd^2 / 2 + an error of that sd. A `Noise` takes u's own mean and SD."""
    rho = values["recruit_rho"]
    if not (abs(rho) < 1).all():
        raise InputError("With this recruit_rho, recruits drift without limit. Bound it between -1 and 1.")
    sd = values["recruit_sd"] / np.sqrt(1 - rho**2) if stated_sd is None else np.full(rho.shape, stated_sd)
    mean = -(sd**2) * (1 + rho) / 2
    return Noise(sd, mean, autocorrelation=rho, last=last - mean)


def _rescaling(midpoints: Array, multiplier: float) -> np.ndarray:
    """By class before growth, and class after it: the classes reached if that increment is multiplied.

    An animal is shared between the two nearest, so that the mean increment is right in any form of growth.
    """
    sizes = np.asarray(midpoints)
    reached = sizes[:, None] + multiplier * (sizes - sizes[:, None])
    return np.stack([np.interp(reached, sizes, is_class) for is_class in np.eye(len(sizes))], -1)


def _lengths(given: LengthSettings, midpoints: np.ndarray, landed: np.ndarray) -> LandedLengths:
    if given.Linf is None or given.k is not None or given.t0 is not None:
        raise InputError(
            "A size-structured model's lengths need the Linf that rules are told, and have no use for k or "
            "t0. Give, say, lengths = { Linf = 90 }."
        )
    growth = FittedGrowth(given.Linf, key=LengthKey.without_spread(midpoints))
    return LandedLengths(
        **vars(lengths_at_age(given.model_copy(update={"Linf": None}), midpoints, landed, growth))
    )


class _Conditioned(NamedTuple):
    draw: Draw
    values: dict[str, PyTree]  # By group, step or whatever each belongs to.
    landings: jax.Array  # The directed fleets' weight, by year,
    landed: jax.Array  # and their numbers, by year and class.


def _condition_by_delta_method(fit: Fit, drawn: Mapping[str, Array], data: Data, rows: Array) -> _Conditioned:
    """The stock's past moves in proportion to each draw's change in the parameters. The first has none.

    Running the past again would be biased. Normal errors in log recruits add animals on average, and with
    the catches fixed those pile up into a stock that the data rule out.
    """
    is_moved = np.arange(len(drawn["Bmsy"])) > 0

    def conditioned(share: float) -> _Conditioned:
        moved = {
            name: fit.estimates[name] + np.einsum("d,d...->d...", share * is_moved, own - fit.estimates[name])
            for name, own in drawn.items()
        }
        return jax.device_get(_condition(moved, data, rows))

    def extended(near: Array) -> np.ndarray:
        """A rise is linear, and a fall is exponential so that nothing becomes negative."""
        change = (near / np.where(near[0] > 0, near[0], np.inf) - 1) / SMALL_STEP
        return np.asarray(near[0] * np.where(change > 0, 1 + change, np.exp(np.minimum(change, 0))))

    whole, near = conditioned(1.0), conditioned(SMALL_STEP)
    levels = {name: extended(own) for name, own in near.draw.levels.items()} | {
        "Bmsy": whole.draw.levels["Bmsy"]
    }
    draw = whole.draw._replace(numbers=extended(near.draw.numbers), levels=levels)
    return near._replace(draw=draw, values=whole.values)


@quick_program
def _condition(drawn: Mapping[str, Array], data: Data, rows: Array) -> _Conditioned:
    """`rows` are those of the table of fishing in the future. The reference points were drawn already."""
    stock = data.stock
    assert stock is not None
    dynamics, fishing, directed = stock.dynamics, stock.dynamics.fishing, np.array(stock.reference.directed)
    count = len(dynamics.years)

    def one(place: jax.Array) -> _Conditioned:
        p = {name: draws[place] for name, draws in drawn.items()}
        values = data.parameters.spread(p)
        history, mean_recruits = reconstruct(values, stock, data.growth), jnp.exp(values["log_R"])
        population, fished = last_population(values, history, stock, mean_recruits), history.fished
        seasons = population.seasons._replace(vulnerable=history.vulnerable_by_row[rows])
        levels = {"Bmsy": p["Bmsy"]}
        if not population.is_judged_by_spawners:
            past = jnp.sum(fished.numbers[np.array(dynamics.first_steps[:-1])] * population.yardstick, (1, 2))
            levels |= {"Bref": stock.reference.years @ past, "Bmin": past.min()}
        unfished = replace(population, seasons=seasons._replace(F=0 * seasons.F), held=()).equilibrium(0.0)
        draw = Draw(
            population=replace(population, seasons=seasons),
            numbers=fished.numbers[-1],
            kept_if_legal=(history.curves[fishing.retention] * fishing.kept[:, None])[rows],
            mean_recruits=mean_recruits,
            deviations=values["recruit_deviation"][count - 1 :],
            unfished_spawners=unfished.detail.spawning_biomass,
            levels=levels,
            references=References(p["Bmsy"], p["Fmsy" if population.is_judged_by_spawners else "Umsy"]),
        )
        by_step = (
            fished.removed(landed_weight(history.seasons))[:, directed].sum(1),
            landed_numbers(history.seasons, fished)[:, directed].sum(1),
        )
        is_in_year = 1.0 * (np.arange(count)[:, None] == dynamics.steps.year)
        return _Conditioned(draw, values, *(is_in_year @ own for own in by_step))

    return map_rows(one, jnp.arange(len(drawn["Bmsy"])))
