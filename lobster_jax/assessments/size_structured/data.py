"""A size-structured assessment, laid out for compiled code. A *step* is one season of one year.

Arrays by step have one more row than there are steps. It is the first step of the year after the data.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, Values
from ...engine.model.parameter import Parameter


class ParameterMap(eqx.Module):
    """Where the model finds each value, in one vector of all the parameters followed by some `constants`."""

    places: dict[str, np.ndarray]
    constants: np.ndarray
    prior_mean: np.ndarray  # These three are by element of the vector. The SD is 0 where there is no prior.
    prior_sd: np.ndarray
    is_lognormal: np.ndarray
    names: tuple[str, ...] = eqx.field(static=True)

    def vector(self, p: Values) -> jax.Array:
        return jnp.concatenate([jnp.ravel(p[name]) for name in self.names])

    def spread(self, p: Values) -> dict[str, jax.Array]:
        """Return each value by group, step, curve or whatever it belongs to. One gather compiles soonest."""
        whole = jnp.append(self.vector(p), self.constants)
        gathered = whole[jnp.concatenate([places.ravel() for places in self.places.values()])]
        parts = jnp.split(gathered, np.cumsum([places.size for places in self.places.values()])[:-1])
        return {
            name: part.reshape(own.shape)
            for (name, own), part in zip(self.places.items(), parts, strict=True)
        }


class Growth(eqx.Module):
    edges: np.ndarray  # Of the size classes.
    matrix: np.ndarray | None  # By growth key, if it is given.
    low_size: float
    high_size: float
    form: str = eqx.field(static=True)
    keys: tuple[str, ...] = eqx.field(static=True)

    @property
    def midpoints(self) -> Array:
        return (self.edges[:-1] + self.edges[1:]) / 2


class Steps(NamedTuple):
    year: np.ndarray  # Its place among the model's years.
    m_share: np.ndarray
    duration: np.ndarray  # The place of its years of growth among the `Dynamics.durations`.
    recruit_share: np.ndarray
    fishing_row: (
        np.ndarray
    )  # By step, fleet and group. Row 0 is that of a fleet that does not meet the group.
    has_F: np.ndarray  # By step and fleet: whether log_F is a parameter.


class Fishing(NamedTuple):
    """By row of the fishing table. Curve 0 is flat."""

    selectivity: np.ndarray
    retention: np.ndarray
    vulnerability: np.ndarray  # The weights of a constant 1, and then of each named vulnerability.
    kept: np.ndarray
    legal_size: np.ndarray
    discard_mortality: np.ndarray


class Records(NamedTuple):
    """What a catch, index value or composition sees of the stock. Those that see the same share one."""

    step: np.ndarray
    fleet: np.ndarray
    retained: np.ndarray  # Whether it counts the animals that are kept,
    discarded: np.ndarray  # and those that are not.
    in_weight: np.ndarray
    timing: np.ndarray  # The share of the step that has passed, or -1 for the mean over the step.


class Totals(eqx.Module):
    """A series of catches or index values."""

    years: np.ndarray
    seasons: np.ndarray
    values: np.ndarray
    variance: np.ndarray  # Of the logarithm, before any extra_cv.
    weight: float
    recruits: (
        tuple[np.ndarray, np.ndarray] | None
    )  # For an index of recruits, the year and key of each value.
    records: np.ndarray  # Each one's place among the `Records`.
    name: str = eqx.field(static=True)
    is_catch: bool = eqx.field(static=True)
    is_mean: bool = eqx.field(static=True)  # Whether the prediction is the mean, and not the median.


class Sizes(eqx.Module):
    """One group's size compositions in a series; or with no `group`, each sample's shares of the groups."""

    years: np.ndarray
    seasons: np.ndarray
    proportions: np.ndarray  # With the tails pooled.
    sample_size: np.ndarray
    first: np.ndarray  # The classes into which the tails are pooled.
    last: np.ndarray
    weight: float
    records: np.ndarray  # Each one's place among the `Records`.
    name: str = eqx.field(static=True)
    group: int | None = eqx.field(static=True)
    is_robust: bool = eqx.field(static=True)


class Increments(eqx.Module):
    """Tagged animals, each with its growth."""

    growth_key: np.ndarray
    years: np.ndarray  # At liberty.
    release_size: np.ndarray
    increment: np.ndarray
    weight: np.ndarray  # The count, times the series' weight.
    sd_multiplier: float
    name: str = eqx.field(static=True)
    is_robust: bool = eqx.field(static=True)


class Recaptures(eqx.Module):
    """Tagged animals by class, with a row for each set that was released and recaptured alike."""

    growth_key: np.ndarray
    years: np.ndarray
    release_class: np.ndarray
    fishing_row: np.ndarray | None  # Of the fleet that recaptured them.
    counts: np.ndarray
    weight: float
    name: str = eqx.field(static=True)
    longest: int = eqx.field(static=True)


class ExactCatches(eqx.Module):
    """The fleets whose F is solved from their catch. Arrays are by step and by those fleets."""

    values: np.ndarray
    records: Records
    fleets: tuple[int, ...] = eqx.field(static=True)


class ReferenceSettings(eqx.Module):
    years: np.ndarray  # Weights that average over the reference years.
    recent: np.ndarray  # By season of the last year and by step, weights that average the recent F.
    last_fished: np.ndarray  # Likewise, weights that pick the last year of directed fishing.
    target: float
    alpha: float
    beta: float
    discard_mortality: float | None
    kind: str = eqx.field(static=True)
    directed: tuple[int, ...] = eqx.field(static=True)
    ofl_as_in_gmacs: bool = eqx.field(static=True)


class Dynamics(eqx.Module):
    """The stock's structure and calendar. Recruitment's years go on past the model's, by at least one."""

    years: np.ndarray
    steps: Steps
    durations: np.ndarray  # The distinct years of growth in a step.
    growth_key: np.ndarray  # By group.
    matures_into: np.ndarray  # By group and group: 1 where the first matures into the second.
    gets_recruits: np.ndarray  # By group and recruits key.
    has_deviation: np.ndarray  # By year of recruitment and key.
    weight: np.ndarray  # By year, group and class, as is the next.
    mature: np.ndarray
    fishing: Fishing
    is_scaled: np.ndarray  # By curve.
    log_F_penalty: float
    first_steps: tuple[int, ...] = eqx.field(static=True)  # Of each year, and of the year after.
    spawning_season: int = eqx.field(static=True)  # Its place in a year, from 0.
    groups: tuple[str, ...] = eqx.field(static=True)
    fleets: tuple[str, ...] = eqx.field(static=True)
    curves: tuple[str, ...] = eqx.field(static=True)  # In the order of their `shapes`.
    shapes: tuple[str, ...] = eqx.field(static=True)
    recruit_keys: tuple[str, ...] = eqx.field(static=True)
    recruit_sizes: str = eqx.field(static=True)
    recruit_classes: int = eqx.field(static=True)
    first_recruits_are_median: bool = eqx.field(static=True)

    @property
    def last_steps(self) -> slice:
        return slice(*self.first_steps[-2:])


class Stock(NamedTuple):
    """Everything but growth and the tags."""

    dynamics: Dynamics
    exact: ExactCatches
    records: Records
    totals: tuple[Totals, ...]
    sizes: tuple[Sizes, ...]
    reference: ReferenceSettings


class Data(NamedTuple):
    """What the model function takes. With no `stock`, growth is fitted to the tags alone."""

    parameters: ParameterMap
    growth: Growth
    tags: tuple[Increments | Recaptures, ...]
    stock: Stock | None


class Inputs(NamedTuple):
    """What `read` returns: the `data`, and the parameters as their table declares them."""

    data: Data
    parameters: dict[str, Parameter]
    labels: dict[str, list[str]]  # Of each parameter's elements.
