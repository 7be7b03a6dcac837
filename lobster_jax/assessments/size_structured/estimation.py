"""The size-structured model's objective, without constants, and its derived quantities."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, Values
from ...engine.model.model import Model
from ...engine.model.parameter import Changes
from ...engine.model.terms import Assumption, ObservedTerm, Outcome, Term, observe, penalty
from ...fisheries.indices import LogNormalKernel
from .data import Data, Dynamics, Increments, Inputs, ParameterMap, Recaptures, Sizes, Stock, Totals
from .growth import growth_matrices, increments
from .history import History, reconstruct, seen
from .likelihoods import FlooredMultinomial, NormalKernel, RobustMultinomial, RobustNormal
from .population import landed_weight
from .reference_points import crab_points, last_population, lobster_points

SHORTFALL_WEIGHT, TAG_FLOOR = 1000.0, 1e-5
TINY = 1e-100  # Keeps the logarithm of a prediction finite in a step with no observation.
BY_YEAR = ("SSB", "vulnerable_biomass", "recruits", "landings", "F", "exploitation")
POSITIVE = ("SSB", "vulnerable_biomass", "recruits", "Bcurrent", "Bmsy", "Fmsy")
POSITIVE_FOR_LOBSTERS = ("Bref", "Bmin", "Bnext", "MSY", "Umsy")


def size_structured(p: Values, data: Data) -> Outcome:
    values, stock = data.parameters.spread(p), data.stock
    history = None if stock is None else reconstruct(values, stock, data.growth)
    terms: dict[str, Term] = {}
    if stock is not None and history is not None:
        by_record = seen(stock.records, history.seasons, history.fished)
        terms |= {series.name: _totals(series, values, stock, history, by_record) for series in stock.totals}
        terms |= {sizes.name: _sizes(sizes, by_record) for sizes in stock.sizes}
        terms |= _assumptions(values, stock, history)
    for tags in data.tags:
        if isinstance(tags, Recaptures):
            terms[tags.name] = _recaptures(tags, values, data, history)
        else:
            terms[tags.name] = _increments(tags, values, data)
    terms["priors"] = Assumption(_priors(data.parameters, p))
    if stock is None or history is None:
        return Outcome(terms)
    return Outcome(terms, lambda: _derived(values, stock, history))


def log_sd(series: Totals, values: Values) -> jax.Array:
    return jnp.sqrt(series.variance + jnp.log1p(values[f"{series.name}.extra_cv"] ** 2))


def _totals(
    series: Totals, values: Values, stock: Stock, history: History, by_record: jax.Array
) -> ObservedTerm:
    own = series.records
    if series.recruits is None:
        total = by_record.sum((1, 2))[own]
    else:
        years, keys = series.recruits
        total = (history.recruits @ keys)[years]
    if series.is_catch:
        logs = jnp.log(total * history.fished.F[stock.records.step[own], stock.records.fleet[own]] + TINY)
    else:
        logs = jnp.log(total + TINY) + values[f"{series.name}.log_q"]
    sd = log_sd(series, values)
    distribution = LogNormalKernel(logs - sd**2 / 2 if series.is_mean else logs, sd)
    return observe(distribution, series.values, years=series.years, weight=series.weight)


def _sizes(sizes: Sizes, animals: jax.Array) -> ObservedTerm:
    """`animals` are by record, group and class."""
    distribution: FlooredMultinomial | RobustMultinomial
    if sizes.group is None:
        distribution = FlooredMultinomial(animals.sum(2)[sizes.records], sizes.sample_size, floor=TINY)
    else:
        own, first, last = animals[:, sizes.group][sizes.records], sizes.first[:, None], sizes.last[:, None]
        classes = np.arange(own.shape[1])
        is_inside = (first <= classes) & (classes <= last)
        pooled = is_inside * own
        for end, is_beyond in ((first, classes < first), (last, classes > last)):
            pooled += (classes == end) * jnp.sum(is_beyond * own, 1, keepdims=True)
        distribution = (
            RobustMultinomial(pooled, sizes.sample_size, is_inside)
            if sizes.is_robust
            else FlooredMultinomial(pooled, sizes.sample_size)
        )
    return observe(distribution, sizes.proportions, years=sizes.years, weight=sizes.weight)


def _increments(tags: Increments, values: Values, data: Data) -> ObservedTerm:
    mean, sd = increments(values, data.growth, tags.growth_key, tags.release_size, tags.years)
    measuring = jax.nn.one_hot(tags.growth_key, len(data.growth.keys)) @ values["tag_sd"] ** 2
    sd = tags.sd_multiplier * jnp.sqrt(sd**2 + measuring)
    return observe(
        (RobustNormal if tags.is_robust else NormalKernel)(mean, sd), tags.increment, weight=tags.weight
    )


def _recaptures(tags: Recaptures, values: Values, data: Data, history: History | None) -> ObservedTerm:
    powers = [growth_matrices(values, data.growth, np.ones(1))[0]]
    for _ in range(tags.longest - 1):
        powers.append(powers[-1] @ powers[0])
    chances = jnp.stack(powers)[tags.years - 1, tags.growth_key, tags.release_class]
    if tags.fishing_row is not None and history is not None:
        chances *= history.vulnerable_by_row[tags.fishing_row]
    count = tags.counts.sum(1)
    return observe(
        FlooredMultinomial(chances, count, TAG_FLOOR), tags.counts / count[:, None], weight=tags.weight
    )


def _assumptions(values: Values, stock: Stock, history: History) -> dict[str, Term]:
    dynamics, exact, fished = stock.dynamics, stock.exact, history.fished
    found: dict[str, Term] = {"recruits": Assumption(_recruitment(values, dynamics))}
    if len(exact.fleets) < len(dynamics.fleets):
        has_F, logs = dynamics.steps.has_F, values["log_F"]
        mean = jnp.sum(logs * has_F, 0) / jnp.maximum(has_F.sum(0), 1)
        found["F_penalty"] = Assumption(dynamics.log_F_penalty * jnp.sum(has_F * (logs - mean) ** 2))
    if exact.fleets:
        taken = fished._replace(F=fished.F[:, np.array(exact.fleets)]).removed(history.seasons.counted)
        ratios = jnp.where(exact.values > 0, taken + TINY, 1.0) / jnp.where(
            exact.values > 0, exact.values, 1.0
        )
        by_step = SHORTFALL_WEIGHT * jnp.sum(jnp.log(ratios) ** 2, 1)
        warning = (
            "The stock cannot give some of its catches. Check their unit, the weights and the legal sizes."
        )
        found["catch_shortfall"] = penalty(by_step, warning, years=dynamics.years[0] + dynamics.steps.year)
    return found


def _deviance(residual: Array, sd: Array) -> jax.Array:
    return jnp.log(sd) + residual**2 / (2 * sd**2)


def _recruitment(values: Values, dynamics: Dynamics) -> jax.Array:
    deviations, is_first = values["recruit_deviation"], (np.arange(len(dynamics.has_deviation)) == 0)[:, None]
    sd = jnp.where(dynamics.has_deviation, values["recruit_sd"], 1.0)
    residuals = deviations - values["recruit_rho"] * jnp.pad(deviations[:-1], ((1, 0), (0, 0)))
    if "first_log_R" in values:
        residuals += is_first * (values["log_R"] - values["first_log_R"])
    residuals += sd**2 / 2 * ~(is_first & dynamics.first_recruits_are_median)
    return jnp.sum(dynamics.has_deviation * _deviance(residuals, sd))


def _priors(given: ParameterMap, p: Values) -> jax.Array:
    value, sd = given.vector(p), jnp.where(given.prior_sd > 0, given.prior_sd, 1.0)
    logs, ln_mean = (jnp.log(jnp.where(given.is_lognormal, x, 1.0)) for x in (value, given.prior_mean))
    residual = jnp.where(given.is_lognormal, logs - ln_mean + sd**2 / 2, value - given.prior_mean)
    return jnp.sum(jnp.where(given.prior_sd > 0, logs + _deviance(residual, sd), 0.0))


def _derived(values: Values, stock: Stock, history: History) -> dict[str, Array]:
    dynamics, reference, fished = stock.dynamics, stock.reference, history.fished
    population, count = last_population(values, history, stock), len(dynamics.years)
    first_steps, directed = np.array(dynamics.first_steps), np.array(reference.directed)
    at_spawning = fished.numbers[first_steps[:-1] + dynamics.spawning_season]
    spawners = jnp.sum(at_spawning * (dynamics.weight * dynamics.mature)[:-1], (1, 2))
    vulnerable = jnp.sum(fished.numbers[first_steps] * population.yardstick, (1, 2))
    in_year = 1.0 * (np.arange(count)[:, None] == dynamics.steps.year)
    landings = in_year @ fished.removed(landed_weight(history.seasons))[:, directed].sum(1)
    found: dict[str, Array]
    if reference.kind == "msy":
        last_F = jnp.sum(reference.last_fished @ fished.F[:, directed])
        found = {
            "Bcurrent": vulnerable[-2],
            "Bnext": vulnerable[-1],
            "Bref": reference.years @ vulnerable[:-1],
            "Bmin": vulnerable[jnp.argmin(vulnerable[:-1])],
            **lobster_points(population, fished.numbers[-1], last_F),
        }
    else:
        points = crab_points(population, fished.numbers[-1], spawners, values["M"].mean(), reference)
        found = {"Bcurrent": spawners[-1], **points}
    return found | {
        "SSB": spawners,
        "vulnerable_biomass": vulnerable[:-1],
        "recruits": history.recruits[:count].sum(1),
        "landings": landings,
        "F": in_year @ fished.F[:, directed].sum(1),
        "exploitation": landings / vulnerable[:-1],
    }


def _axes(inputs: Inputs) -> tuple[dict[str, object], dict[str, tuple[str, ...]]]:
    """Return the labels of each axis, and the axes of each derived quantity and observed term."""
    stock, classes = inputs.data.stock, inputs.data.growth.edges[:-1]
    classes = classes if (classes % 1).any() else classes.astype(int)
    coords: dict[str, object] = {**inputs.labels, "size": classes}
    dims: dict[str, tuple[str, ...]] = {}
    for tags in inputs.data.tags:
        rows = f"{tags.name}_release_size"
        if isinstance(tags, Recaptures):
            coords[rows], dims[tags.name] = classes[tags.release_class], (rows, "size")
        else:
            coords[rows], dims[tags.name] = tags.release_size, (rows,)
    if stock is None:
        return coords, dims
    dated: list[Totals | Sizes] = [*stock.totals, *stock.sizes]
    for series in dated:
        rows, seasonal = f"{series.name}_sample", zip(series.years, series.seasons, strict=True)
        has_seasons = len(set(series.seasons)) > 1
        coords[rows] = (
            [f"{year} season {season}" for year, season in seasonal] if has_seasons else series.years
        )
        dims[series.name] = (rows,)
        if isinstance(series, Sizes):
            dims[series.name] = (rows, "group" if series.group is None else "size")
    coords |= {"year": stock.dynamics.years, "group": stock.dynamics.groups}
    return coords, dims | dict.fromkeys(BY_YEAR, ("year",))


def model(inputs: Inputs, *, parameters: Mapping[str, Changes] | None = None) -> Model:
    """The model for what `read` returned. Fit it to `inputs.data`.

    Args:
        inputs: From `read`.
        parameters: Changes to those of the table, such as `{"M": {"fixed": True}}`.
    """
    stock, (coords, dims) = inputs.data.stock, _axes(inputs)
    positive = (
        [*POSITIVE, *(POSITIVE_FOR_LOBSTERS if stock.reference.kind == "msy" else ["OFL"])] if stock else []
    )
    built = Model(size_structured, inputs.parameters, coords=coords, dims=dims, positive=positive)  # type: ignore[arg-type]
    return built.changed(parameters or {})
