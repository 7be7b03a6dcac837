"""The operating model of every built-in kind: the simulated truth of an MSE."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import Array, Count, Numeric, PyTree
from ..core.errors import InputError
from ..core.limits import MAX_YEARS
from ..mse.indicators import Indicator
from ..mse.loop import Observation, Record
from .fitted_stock import USUAL_LIMIT, FittedStock, History, Moment, Start
from .lengths import CatchLengths
from .noise import Noise
from .population import Shocks, by_year, in_year, one_draw
from .settings import Change, Future, LengthSettings
from .surveys import DRIFT_STREAM, PastIndex, Survey

UNBROKEN_INDEX = "index_if_surveyed"  # Recorded beside an index that has years with no survey.
F_TOLERANCE, MAX_F_TRIALS = 1e-6, 12  # In the search for the TAC that gives a constant F.
LENGTH_STREAM = DRIFT_STREAM + 1  # Folded into the key of the errors in mean length.


class _State(NamedTuple):
    stock: PyTree
    place: Count | int  # Among the simulated years.
    start: Start
    errors: list[jax.Array]  # By survey and year.
    first_levels: list[Array | None]  # Of each hyperstable survey.
    length_errors: jax.Array | None = None  # By year, if rules see lengths.


class _TacAtF(eqx.Module):
    """The observation that gives the TAC for a multiple of the reference F, in the year that is beginning.

    It only points at the truth, so a rule that never calls it pays nothing.
    """

    kind: FittedStock  # Without its arrays, since only its measure of `pressure` is wanted.
    start: Start
    stock: PyTree
    place: Count | int
    shocks: Shocks

    def __call__(self, multiple: Numeric) -> jax.Array:
        """The first guess is exact unless some catch is outside the TAC, or F is on a scale of its own."""
        assert self.start.references is not None and self.start.references.pressure is not None
        population = in_year(self.start.population, self.place)
        wanted = multiple * self.start.references.pressure

        def excess(tac: jax.Array) -> jax.Array:
            following, year = population.take(self.stock, tac, self.shocks)
            moment = Moment(self.start, self.place, population, self.shocks, tac, year, following)
            return jnp.asarray(self.kind.pressure(moment) - wanted)

        def secant(search: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            count, tac, before, excess_before = search
            now = excess(tac)
            has_slope = (now != excess_before) & (abs(now) > F_TOLERANCE * wanted)
            better = jnp.maximum(tac - now * (tac - before) / (now - excess_before), 0.0)
            return count + 1, jnp.where(has_slope, better, tac), tac, now

        guess = jnp.asarray(population.step(self.stock, wanted, self.shocks)[1].catch)
        unfished = jnp.zeros_like(guess), jnp.asarray(-wanted, guess.dtype)
        first: tuple[jax.Array, ...] = (jnp.asarray(0), guess, *unfished)
        return jax.lax.while_loop(lambda at: (at[0] < MAX_F_TRIALS) & (at[1] != at[2]), secant, first)[1]


class StockModel(eqx.Module):
    """Made by `stock_model`. Replicate i uses draw i of the parameters, cycling when they run out.

    All of a replicate's noise is drawn in `init`, once for every rule.
    """

    stock: FittedStock
    recruitment: Noise
    surveys: tuple[Survey, ...]
    changes: Shocks
    catches: np.ndarray
    tac: float  # In force before the rules begin. If NaN, it is the catch of the year before them.
    interim_pressure: float | None
    has_interim_year: bool = eqx.field(static=True)
    is_uncertain: bool = eqx.field(static=True)  # Whether the parameters differ between replicates.
    seen: tuple[int, ...] = eqx.field(static=True)  # The surveys that rules see,
    main: int = eqx.field(static=True)  # and the one for rules that use only one.
    years: range = eqx.field(static=True)
    lengths: CatchLengths | None = None

    @property
    def indicators(self) -> Mapping[str, Indicator]:
        found = self.stock.indicators(self.years)
        if not self._has_gaps:
            return found
        return {
            name: replace(own, variable=UNBROKEN_INDEX) if own.variable == "index" else own
            for name, own in found.items()
        }

    @property
    def control_names(self) -> Sequence[str]:
        return self.stock.control_names

    def with_controls(self, controls: Mapping[str, Numeric]) -> "StockModel":
        return replace(self, stock=self.stock.with_controls(controls))

    @property
    def _has_gaps(self) -> bool:
        return any(self.surveys[place].is_observed is not None for place in self.seen)

    def init(self, key: jax.Array, replicate: jax.Array) -> tuple[_State, Observation]:
        for_recruits, for_main_index = jax.random.split(key)
        count = len(self.years) + self.has_interim_year
        deviations = one_draw(self.recruitment, replicate).draw(
            for_recruits, self.stock.unknown_year_classes + count
        )
        start = self.stock.start(jax.random.fold_in(for_recruits, 1), replicate, jnp.asarray(deviations))
        simulated_years = 0 if start.past is None else len(self.catches)
        errors = [
            survey.multipliers(
                for_main_index if place == self.main else jax.random.fold_in(for_main_index, place),
                replicate,
                simulated_years + count,
            )
            for place, survey in enumerate(self.surveys)
        ]
        catches, series = self._past(start, errors)
        past_lengths, length_errors = self._past_lengths(start, replicate, for_main_index, count)
        start, errors = start._replace(past=None), [own[simulated_years:] for own in errors]
        state = _State(start.state, 0, start, errors, self._first_levels(start, catches[-1]), length_errors)
        past = jnp.stack([series[place][: len(catches)] for place in self.seen], 1)
        if self.has_interim_year:
            state, known, past = self._after_interim_year(state, past)
            catches = jnp.append(catches, known["catch"])
            if past_lengths is not None:
                past_lengths = jnp.append(past_lengths, known["mean_length"])
        else:
            latest = [_latest(values) for values in series]
            tac = jnp.where(jnp.isnan(self.tac), catches[-1], self.tac)
            known = self._observation(state, latest) | {"catch": catches[-1], "tac": tac}
        known |= {"index_history": past, "catch_history": catches, "history_ends": self.years[0] - 1}
        if len(self.seen) > 1:
            weights = self.stock.index_weights(start)
            known["index_weights"] = 1 / jnp.nanmean(past, 0) if weights is None else weights
            known["index_shares"] = 1.0 * (np.array(self.seen) == self.main) if weights is None else weights
        if self.lengths is not None and past_lengths is not None:
            known |= {"mean_length": past_lengths[-1], "mean_length_history": past_lengths}
            known |= {"length_at_capture": self.lengths.Lc, "Linf": self.lengths.Linf}
        return state, known | self.stock.known_at_first(start)

    def step(self, state: _State, tac: Numeric, key: jax.Array) -> tuple[_State, Observation, Record]:
        return self._fished(state, self._moment(state, tac))

    def _past(self, start: Start, errors: Sequence[jax.Array]) -> tuple[jax.Array, list[Array]]:
        """Return the past catches and each survey's past values: the real ones, or a replicate's own."""
        if start.past is None:
            return jnp.asarray(self.catches), [survey.past for survey in self.surveys]
        observed = [true * own[: len(true)] for true, own in zip(start.past.indices, errors, strict=True)]
        return jnp.asarray(start.past.catch), list(observed)

    def _past_lengths(
        self, start: Start, replicate: Count, key: jax.Array, years: int
    ) -> tuple[jax.Array, jax.Array] | tuple[None, None]:
        """Return the past's mean lengths as they were observed, and the errors of the years to come."""
        if self.lengths is None:
            return None, None
        past = self.lengths.past_means(start, replicate)
        normal = jax.random.normal(jax.random.fold_in(key, LENGTH_STREAM), (len(past) + years,))
        errors = jnp.exp(self.lengths.sd * normal)
        return errors[: len(past)] * past, errors[len(past) :]

    def _shocks(self, start: Start, place: Count | int) -> Shocks:
        lasting = {name: getattr(self.changes, name) for name in ("regime", "M", "growth")}
        return in_year(start.shocks._replace(**lasting), place)

    def _moment(self, state: _State, tac: Numeric | None) -> Moment:
        """Fish for the TAC, or with none at the interim pressure."""
        population, shocks = (
            in_year(state.start.population, state.place),
            self._shocks(state.start, state.place),
        )
        if tac is None:
            assert self.interim_pressure is not None
            following, year = population.step(state.stock, self.interim_pressure, shocks)
        else:
            following, year = population.take(state.stock, tac, shocks)
        return Moment(state.start, state.place, population, shocks, tac, year, following)

    def _fished(self, state: _State, moment: Moment) -> tuple[_State, Observation, Record]:
        sightings, place = self.stock.sightings(moment), state.place
        with_errors = [
            survey.observe(seen, errors[place], place, level)
            for survey, seen, errors, level in zip(
                self.surveys, sightings, state.errors, state.first_levels, strict=True
            )
        ]
        unbroken = [seen.total(values) for seen, values in zip(sightings, with_errors, strict=True)]

        def reported(values: Sequence[Numeric]) -> list[Numeric]:
            return [survey.reported(own, place) for survey, own in zip(self.surveys, values, strict=True)]

        following = state._replace(stock=moment.following, place=place + 1)
        news = self._observation(following, reported(unbroken)) | {
            "catch": moment.year.catch,
            "tac": moment.year.catch if moment.wanted is None else moment.wanted,
        }
        record = {"index": news["index"]}
        if self.lengths is not None and state.length_errors is not None:
            observed = state.length_errors[place] * self.lengths.mean(moment)
            news["mean_length"] = record["mean_length"] = observed
        if self._has_gaps:
            record[UNBROKEN_INDEX] = self._one_index(state.start, unbroken)
        return following, news | self.stock.news(moment, reported(with_errors)), self._record(moment) | record

    def _record(self, moment: Moment) -> dict[str, PyTree]:
        year, references = moment.year, moment.start.references
        record: dict[str, PyTree] = {"biomass": year.biomass, "catch": year.catch}
        if year.recruits is not None:
            record["recruits"] = year.recruits
        if references is not None:
            limit = USUAL_LIMIT * references.biomass if references.limit is None else references.limit
            record["relative_biomass"] = year.biomass / references.biomass
            record["below_lrp"] = year.biomass < USUAL_LIMIT * references.biomass
            record["below_blim"] = year.biomass < limit
            if references.pressure is not None:
                pressure = self.stock.pressure(moment)
                record["relative_F"] = jnp.where(pressure == 0, 0.0, pressure / references.pressure)
                record["green"] = (year.biomass >= references.biomass) & (pressure <= references.pressure)
        return record | dict(self.stock.record(moment))

    def _observation(self, state: _State, indices: Sequence[Numeric]) -> Observation:
        """Return the indices as rules see them at the start of the state's year. Each survey gives one."""
        shocks = self._shocks(state.start, state.place)
        true = self.stock.true_indices(state.start, state.stock, state.place, shocks)
        found: Observation = {
            "index": self._one_index(state.start, indices),
            "true_index": self._one_index(state.start, true),
        }
        if state.start.references is not None and state.start.references.pressure is not None:
            kind = eqx.filter(self.stock, False)
            found["tac_at_F"] = _TacAtF(kind, state.start, state.stock, state.place, shocks)
        if len(self.seen) > 1:
            found["indices"] = jnp.stack([jnp.asarray(indices[place]) for place in self.seen])
        return found

    def _one_index(self, start: Start, indices: Sequence[Numeric]) -> Numeric:
        weights = self.stock.index_weights(start)
        return indices[self.main] if weights is None else weights @ jnp.stack(list(map(jnp.asarray, indices)))

    def _first_levels(self, start: Start, last_catch: Numeric) -> list[Array | None]:
        if all(survey.hyperstability is None for survey in self.surveys):
            return [None] * len(self.surveys)
        moment = self._moment(_State(start.state, 0, start, [], []), last_catch)
        return [seen.expected for seen in self.stock.sightings(moment)]

    def _after_interim_year(self, state: _State, past: jax.Array) -> tuple[_State, Observation, jax.Array]:
        """Fish the year between the data and the first TAC. An index that is already known then is kept."""
        tac = self.tac if self.interim_pressure is None else None
        state, news, _ = self._fished(state, self._moment(state, tac))
        simulated = news["indices"] if len(self.seen) > 1 else jnp.atleast_1d(news["index"])
        real = jnp.stack([jnp.append(self.surveys[i].past, jnp.nan)[len(self.catches)] for i in self.seen])
        latest = jnp.where(jnp.isnan(real), simulated, real)
        past = jnp.vstack([past, latest])
        news["index"] = _latest(past[:, self.seen.index(self.main)])
        return state, news | ({"indices": latest} if len(self.seen) > 1 else {}), past


def _latest(values: Array) -> jax.Array:
    """Return the last value that is not NaN."""
    values = jnp.asarray(values)[::-1]
    return values[jnp.argmax(~jnp.isnan(values))]


def stock_model(
    stock: FittedStock,
    recruitment: Noise,
    indices: Mapping[str, PastIndex],
    history: History,
    future: Future,
    *,
    years: int,
    usual_index: str | None,
    is_uncertain: bool,
    lengths: Callable[[LengthSettings], CatchLengths] | None = None,
) -> StockModel:
    """Join a kind's own part to the settings that every kind shares.

    Args:
        recruitment: Its log deviations. The kind has already applied any `sigma_R`.
        indices: In the order of the stock's sightings.
        years: How many years a rule sets the TAC.
        usual_index: The one that rules see by default, or None if they always see all of them.
        is_uncertain: Whether the stock's parameters differ between replicates.
        lengths: Makes the catch's lengths. It is called only if the settings ask for them.
    """
    if not 1 <= years <= MAX_YEARS or not (history.tac or 0) >= 0:
        raise InputError(f"An operating model needs years from 1 to {MAX_YEARS}, and a tac of 0 or more.")
    if future.lengths is not None and lengths is None:
        raise InputError("This kind of model gives no lengths. Remove `lengths`.")
    names, ruled = list(indices), history.years_after(years)
    simulated = range(ruled[0] - history.has_interim_year, ruled.stop)
    main = future.main_index(usual_index or names[0], names)
    seen = names if usual_index is None else future.seen_indices(usual_index, names)
    if future.recruitment_autocorrelation is not None:
        recruitment = recruitment._replace(autocorrelation=future.recruitment_autocorrelation)

    def multipliers(name: str, change: Change | None) -> np.ndarray | None:
        if change is None:
            return None
        year = ruled[0] if change.year is None else change.year
        if year not in simulated:
            raise InputError(
                f"The year of {name} is {year}. Give one from {simulated[0]} to {simulated[-1]}."
            )
        return by_year(np.where(np.array(simulated) >= year, change.multiplier, 1.0))

    return StockModel(
        stock=stock,
        recruitment=recruitment,
        surveys=tuple(
            Survey.of(name, past, future.index_settings(name), history.first_year, simulated)
            for name, past in indices.items()
        ),
        changes=Shocks(
            regime=multipliers("regime_shift", future.regime_shift),
            M=multipliers("M_change", future.M_change),
            growth=multipliers("growth_change", future.growth_change),
        ),
        catches=np.asarray(history.catch, float),
        tac=np.nan if history.tac is None else float(history.tac),
        interim_pressure=history.interim_pressure if history.tac is None else None,
        has_interim_year=history.has_interim_year,
        is_uncertain=is_uncertain,
        seen=tuple(map(names.index, seen)),
        main=names.index(main),
        years=ruled,
        lengths=lengths(future.lengths) if lengths and future.lengths else None,
    )
