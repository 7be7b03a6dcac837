"""The stock over the years of the data, from the parameters, and what each observation sees of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, Values
from ...core.cdf import gamma_cdf
from .data import Dynamics, Growth, Records, Stock
from .growth import growth_matrices
from .population import Biology, Fished, Season, mean_survival, steady_numbers, through

LOG_19 = np.log(19)


class History(NamedTuple):
    """`seasons` and `fished` are by step. They go on to the first step of the year after, with no fishing."""

    biology: Biology
    seasons: Season
    fished: Fished
    curves: jax.Array
    vulnerable_by_row: jax.Array  # Of the table of fishing.
    recruits: jax.Array  # Per group that gets them, by year of recruitment and key.
    recruit_sizes: jax.Array  # By key and class.


def curves_of(values: Values, dynamics: Dynamics, size: Array) -> jax.Array:
    """By curve and class, after a first curve that is flat."""

    def dome(peak: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
        beyond = jax.nn.sigmoid(5 * (size - peak))
        return (1 - beyond) * jnp.exp2(-(((size - peak) / left) ** 2)) + beyond * jnp.exp2(
            -(((size - peak) / right) ** 2)
        )

    formulas = {
        "free": lambda value: value,
        "logistic": lambda x50, scale: jax.nn.sigmoid((size - x50) / scale),
        "logistic_95": lambda x50, x95: jax.nn.sigmoid(LOG_19 * (size - x50) / (x95 - x50)),
        "dome": dome,
    }
    curves = [jnp.ones((1, len(size)))]
    for shape in dynamics.shapes:
        own = {
            name.removeprefix(f"{shape}."): x for name, x in values.items() if name.startswith(f"{shape}.")
        }
        curves.append(formulas[shape](**own))  # type: ignore[operator]
    whole = jnp.vstack(curves)
    return whole / jnp.where(jnp.append(False, dynamics.is_scaled), whole[:, -1], 1.0)[:, None]


def _recruit_sizes(values: Values, dynamics: Dynamics, growth: Growth) -> jax.Array:
    classes = np.arange(len(growth.edges) - 1)
    if dynamics.recruit_sizes == "first_class":
        return jnp.tile(1.0 * (classes == 0), (len(dynamics.recruit_keys), 1))
    mean, spread = (values[f"recruit_size_{name}"][:, None] for name in ("mean", "spread"))
    if dynamics.recruit_sizes == "normal":
        logs = -(((growth.midpoints - mean) / spread) ** 2) / 2
    else:
        mass = jnp.diff(gamma_cdf(growth.edges, mean / spread, spread))
        logs = jnp.log(jnp.maximum(mass, 1e-30))
    return jax.nn.softmax(jnp.where(classes < dynamics.recruit_classes, logs, -1e30))


def biology_of(values: Values, dynamics: Dynamics, growth: Growth) -> Biology:
    matrices, maturing = growth_matrices(values, growth, dynamics.durations), None
    if "mature_50" in values:
        distance = (growth.midpoints - values["mature_50"][:, None]) / values["mature_width"][:, None]
        yearly = dynamics.matures_into.sum(1)[:, None] * jax.nn.sigmoid(LOG_19 * distance)
        maturing = dynamics.durations[:, None, None] * yearly
    is_own = jax.nn.one_hot(dynamics.growth_key, len(growth.keys))
    return Biology(jnp.einsum("gk,dkij->dgij", is_own, matrices), maturing, dynamics.matures_into)


def reconstruct(values: Values, stock: Stock, growth: Growth) -> History:
    dynamics, exact = stock.dynamics, stock.exact
    steps, fishing = dynamics.steps, dynamics.fishing
    biology, curves = biology_of(values, dynamics, growth), curves_of(values, dynamics, growth.midpoints)
    vulnerable = (
        curves[fishing.selectivity]
        * (fishing.vulnerability @ jnp.append(1.0, values["vulnerability"]))[:, None]
    )
    kept = (
        curves[fishing.retention] * fishing.kept[:, None] * (growth.midpoints > fishing.legal_size[:, None])
    )
    sizes, recruits = (
        _recruit_sizes(values, dynamics, growth),
        jnp.exp(values["log_R"] + values["recruit_deviation"]),
    )

    def arriving(by_key: jax.Array) -> jax.Array:
        return steps.recruit_share[:, None, None] * (dynamics.gets_recruits @ (by_key[..., None] * sizes))

    seasons = Season(
        M=(steps.m_share * jnp.exp(values["log_M_change"]))[:, None, None] * values["M"][:, None],
        duration=steps.duration,
        recruits=arriving(recruits[steps.year]),
        weight=jnp.asarray(dynamics.weight)[steps.year],
        vulnerable=vulnerable[steps.fishing_row],
        kept=kept[steps.fishing_row],
        discard_mortality=jnp.asarray(fishing.discard_mortality)[steps.fishing_row][..., None],
        F=steps.has_F * jnp.exp(values["log_F"]),
        catch=exact.values,
        counted=jnp.zeros((len(steps.year), 0, *dynamics.weight.shape[1:])),
    )
    if exact.fleets:
        selected, retained = (
            jnp.stack([x[:, fleet] for fleet in exact.fleets], 1) for x in (seasons.vulnerable, seasons.kept)
        )
        seasons = seasons._replace(
            counted=counted(exact.records, selected, retained, seasons.weight[:, None])
        )
    if "log_N" in values:
        first = jnp.exp(values["log_N"])
    else:
        unfished = seasons._replace(recruits=arriving(jnp.exp(values["log_R"])))
        unfished = jax.tree.map(lambda by_step: by_step[: dynamics.first_steps[1]], unfished)
        first = steady_numbers(biology, unfished, unfished.M)
    return History(
        biology,
        seasons,
        through(biology, exact.fleets, first, seasons)[1],
        curves,
        vulnerable,
        recruits,
        sizes,
    )


def counted(records: Records, vulnerable: Array, kept: Array, weight: Array) -> jax.Array:
    """Return what each animal adds to each record, by group and class."""
    retained, discarded, in_weight = (
        x[..., None, None] for x in (records.retained, records.discarded, records.in_weight)
    )
    return vulnerable * (retained * kept + discarded * (1 - kept)) * jnp.where(in_weight, weight, 1.0)


def seen(records: Records, seasons: Season, fished: Fished) -> jax.Array:
    """Return the animals, or their weight, that each record sees: by record, group and class."""
    step, fleet, timing = records.step, records.fleet, records.timing[:, None, None]
    vulnerable, kept = (jnp.asarray(x)[step, fleet] for x in (seasons.vulnerable, seasons.kept))
    Z = fished.Z[step]
    alive = jnp.where(timing < 0, mean_survival(Z), jnp.exp(-jnp.maximum(timing, 0) * Z))
    return (
        fished.numbers[step] * alive * counted(records, vulnerable, kept, jnp.asarray(seasons.weight)[step])
    )
