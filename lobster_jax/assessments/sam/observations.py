"""What each fleet sees of the stock: predicted log observations, their SDs and their correlation."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from ...core.arrays import Values
from ...fisheries.baranov import mean_survival
from ...fisheries.indices import CorrelatedLogs, NormalLogs
from .configuration import NONE
from .data import Data
from .fleets import CATCH, Fleet
from .population import Stock, elements_by_key, fbar


def distribution_of(p: Values, data: Data, fleet: Fleet, stock: Stock) -> dist.Distribution:
    """The distribution of a fleet's log observations, given the `stock` in the fleet's own years."""
    predicted = predicted_logs(p, data, fleet, stock)
    sd = log_sd(p, data, fleet, stock, predicted)
    if fleet.measures != NONE:
        return NormalLogs(predicted[:, 0], sd[:, 0])
    if fleet.structure == "ID":
        return NormalLogs(predicted, sd)
    return CorrelatedLogs(predicted, sd, correlation(p, fleet))


def predicted_logs(p: Values, data: Data, fleet: Fleet, stock: Stock) -> jax.Array:
    """By year and the fleet's ages; an aggregate index has one column."""
    if fleet.name == CATCH:
        ln_catch = (stock.ln_N + stock.ln_F + jnp.log(mean_survival(stock.Z)))[:, fleet.columns]
        return (
            ln_catch
            if fleet.scale_key is None
            else ln_catch - elements_by_key(p, "logScale", fleet.scale_key)
        )
    if fleet.measures != NONE:
        seen = jnp.log(_aggregate_index(data, fleet, stock))[:, None]
    else:
        present = stock.ln_N - fleet.time * stock.Z
        seen, oldest = present[:, fleet.columns], fleet.columns.stop - 1
        if fleet.has_plus_group and oldest < present.shape[1] - 1:
            seen = jnp.column_stack([seen[:, :-1], jax.nn.logsumexp(present[:, oldest:], 1)])
    if max(fleet.power_key) != NONE:
        seen *= jnp.exp(elements_by_key(p, "logQpow", fleet.power_key))
    return elements_by_key(p, "logFpar", fleet.q_key) + seen


def _aggregate_index(data: Data, fleet: Fleet, stock: Stock) -> jax.Array:
    """What an index without ages measures, by its keyBiomassTreat. See `configuration.INDEX_OF`."""
    biology = stock.biology
    match fleet.measures:
        case 0:
            return stock.ssb()
        case 1 | 3 | 4:
            return _caught_weight(fleet, stock).sum(1)
        case 2:
            return jnp.sum(stock.F * stock.N * jnp.exp(-stock.Z / 2) * biology.catch_weight, 1) / stock.F.sum(
                1
            )
        case 5 | 6:
            present = jnp.exp(stock.ln_N - fleet.time * stock.Z)
            return jnp.sum(present * biology.stock_weight if fleet.measures == 5 else present, 1)
    return jnp.asarray(fbar(stock.F, data))


def _caught_weight(fleet: Fleet, stock: Stock) -> jax.Array:
    biology = stock.biology
    each = biology.landed_fraction * biology.landed_weight if fleet.measures == 4 else biology.catch_weight
    return stock.catch_numbers() * each


def log_sd(p: Values, data: Data, fleet: Fleet, stock: Stock, predicted: jax.Array) -> jax.Array:
    """Shaped as `predicted`."""
    if fleet.measures in (3, 4):  # A total has the error of the catch's ages, taken as independent.
        weight = _caught_weight(fleet, stock)
        errors = weight[:, data.catch.columns] * jnp.exp(elements_by_key(p, "logSdLogObs", data.catch.sd_key))
        return (jnp.sqrt(jnp.sum(errors**2, 1)) / weight.sum(1))[:, None]
    level = elements_by_key(p, "logSdLogObs", fleet.sd_key)
    sd = jnp.broadcast_to(jnp.exp(level), predicted.shape)
    if max(fleet.link_key) != NONE:
        slope = jnp.expm1(elements_by_key(p, "predVarObs", fleet.link_key))
        sd = jnp.where(
            np.array(fleet.link_key) != NONE, jnp.sqrt(jax.nn.softplus(level + slope * predicted)), sd
        )
    if fleet.extra_sd_key is not None:
        extra = elements_by_key(p, "logXtraSd", fleet.extra_sd_key)
        sd = jnp.where(fleet.extra_sd_key != NONE, jnp.exp(level + extra), sd)
    if fleet.weights is None:
        return sd
    root = jnp.sqrt(jnp.nan_to_num(fleet.weights, nan=1.0))
    return jnp.where(
        jnp.isnan(fleet.weights), sd, root if fleet.weights_are_variances else jnp.exp(level) / root
    )


def correlation(p: Values, fleet: Fleet) -> jax.Array:
    """Between the fleet's ages."""
    count = len(fleet.sd_key)
    if fleet.structure == "ID":
        return jnp.eye(count)
    if fleet.structure == "AR":
        gaps, ages = jnp.exp(elements_by_key(p, "transfIRARdist", fleet.correlation_key)), np.arange(count)
        between = (np.minimum.outer(ages, ages)[..., None] <= ages[:-1]) & (
            np.maximum.outer(ages, ages)[..., None] > ages[:-1]
        )
        return jnp.power(0.5, between @ gaps)
    lower = (
        jnp.eye(count)
        .at[np.tril_indices(count, -1)]
        .set(elements_by_key(p, "sigmaObsParUS", fleet.correlation_key))
    )
    lower /= jnp.sqrt(jnp.sum(lower**2, 1, keepdims=True))
    return lower @ lower.T
