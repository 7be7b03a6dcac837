"""What a kind of model gives to the shared operating model: its stock, its past and its record's names."""

import abc
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from ..core.arrays import Array, Count, Numeric, PyTree
from ..mse.indicators import Indicator
from ..mse.loop import Observation, Record
from .population import Population, Shocks, Year, in_year
from .surveys import Sighting

USUAL_LIMIT = 0.4  # Of the reference biomass: ICCAT's limit reference point, for a stock with no other.


class References(NamedTuple):
    """The levels that a stock is judged by. It is green at or above `biomass`, and at or below `pressure`."""

    biomass: Numeric
    pressure: Numeric | None  # The first release's results have none.
    limit: Numeric | None = None  # Blim. By default it is `USUAL_LIMIT` times the biomass.


class Start(NamedTuple):
    """One replicate at the start of the first year that is simulated. Any part may be marked `by_year`."""

    population: Population
    state: PyTree
    shocks: Shocks
    references: References | None
    own: PyTree = None  # Whatever else the kind needs for its record.
    past: Year | None = None  # If the replicate simulated its own past: by year, the years of the `History`.


class Moment(NamedTuple):
    """One year of one replicate, once it has been fished."""

    start: Start
    place: Count | int  # Among the simulated years, from 0.
    population: Population
    shocks: Shocks
    wanted: Numeric | None  # The catch that was asked for, unless the year was fished at a set pressure.
    year: Year
    following: PyTree  # The state at the start of the next year.


class History(NamedTuple):
    """The catches up to the last year of the data, and what happens before the first TAC of a rule."""

    first_year: int
    catch: np.ndarray
    tac: float | None  # In force before the rules begin.
    # If true, the year after the data is fished for that TAC, or else at `interim_pressure`.
    has_interim_year: bool = False
    interim_pressure: float | None = None

    def years_after(self, count: int) -> range:
        """Return the first `count` years in which a rule can set the TAC."""
        first = self.first_year + len(self.catch) + self.has_interim_year
        return range(first, first + count)


class Wording(NamedTuple):
    """What a description of the operating model calls the parts that differ between kinds of stock."""

    deviations_setting: str = "sigma_R"
    deviations: str = "deviations in log recruitment"
    regime: str = "Mean recruitment"
    M: str = "Natural mortality"
    growth: str = "Growth"


class FittedStock(eqx.Module):
    """A kind's own part of its operating model. Only `start` and `indicators` are required."""

    @property
    def unknown_year_classes(self) -> int:
        """How many of the youngest year classes the fit has only at their expected size."""
        return 0

    @property
    def wording(self) -> Wording:
        return Wording()

    @property
    def control_names(self) -> Sequence[str]:
        """The controls that a rule may set besides the TAC, such as a legal size."""
        return ()

    def with_controls(self, controls: Mapping[str, Numeric]) -> "FittedStock":
        """Return the stock in which some of those hold, from the first simulated year."""
        raise NotImplementedError

    @abc.abstractmethod
    def start(self, key: jax.Array, replicate: Count, deviations: jax.Array) -> Start:
        """Begin a replicate.

        `deviations` are those of recruitment: first the `unknown_year_classes`, oldest first, and then the
        recruits that arrive at the end of each simulated year.
        """

    @abc.abstractmethod
    def indicators(self, years: range) -> Mapping[str, Indicator]:
        """Return those that are reported unless the user asks for others."""

    def record(self, moment: Moment) -> Record:
        """Return what is recorded besides, or in place of, the entries that every stock has."""
        return {}

    def pressure(self, moment: Moment) -> Array:
        """Return the year's fishing on the scale of its reference point."""
        return moment.year.pressure

    def sightings(self, moment: Moment) -> Sequence[Sighting]:
        """Return what each index would show, in the order in which the kind gave them."""
        return [Sighting(index) for index in moment.year.indices]

    def true_indices(self, start: Start, state: PyTree, place: Count | int, shocks: Shocks) -> list[Array]:
        """Return each index in the year at `place`, without error and before any fishing."""
        population = in_year(start.population, place)
        following, year = population.step(state, 0.0, shocks)
        moment = Moment(start, place, population, shocks, None, year, following)
        return [seen.total(seen.expected) for seen in self.sightings(moment)]

    def index_weights(self, start: Start) -> Array | None:
        """Return weights if the stock's one index is a weighted sum of all of them."""
        return None

    def known_at_first(self, start: Start) -> Observation:
        """Return what a manager knows at first besides, or in place of, the shared observations."""
        return {}

    def news(self, moment: Moment, observed: Sequence[Numeric]) -> Observation:
        """Return any further observations of a year. `observed` has each survey's, with its errors."""
        return {}

    def index_sd(self, place: int, noise_sd: Numeric) -> Numeric:
        """Return an index's typical log SD, for the report: its noise's, unless `sightings` give one."""
        return noise_sd
