"""What the rules on one index share: their memory of recent data, their timetable and their real advice."""

import abc
from typing import ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, Flag, Numeric
from ...core.errors import InputError, require_known
from ...core.formatting import year_spans
from ..loop import SETS_TAC, Observation
from ..rules import Arithmetic, RealData, last_tac, require, require_counts

Numbers: TypeAlias = dict[str, Numeric]


class Evidence(NamedTuple):
    """What a rule knows when it decides. The series are named as they are in an observation."""

    recent: dict[str, jax.Array]  # By year, up to the last that the rule may use, with NaN for gaps.
    latest: dict[str, jax.Array]  # The last value up to then that is no gap, however old it is.
    kept: Numbers  # What the rule fixed at its first use.
    tac: Numeric  # In force.

    def level(self, years: int) -> jax.Array:
        """Return the mean index of the last years; or, if they are all gaps, the latest that there is."""
        mean = jnp.nanmean(self.recent["index"][-years:])
        return jnp.where(jnp.isnan(mean), self.latest["index"], mean)

    def trend(self, recent_years: int, earlier_years: int) -> Numbers:
        """Return the mean index in two periods, and their ratio `r`, which is NaN if it cannot be known."""
        index = self.recent["index"]
        recent = jnp.nanmean(index[-recent_years:])
        earlier = jnp.nanmean(index[-recent_years - earlier_years : -recent_years])
        ratio = jnp.where(recent == 0, 0.0, jnp.where(earlier > 0, recent / earlier, jnp.nan))
        return {"recent": recent, "earlier": earlier, "r": ratio}


class Workings(NamedTuple):
    tac: Numeric
    has_data: Flag  # If not, the TAC stays as it was, and the rule tries again at its next chance.
    parts: Numbers  # Each step of the arithmetic.


class _Memory(NamedTuple):
    recent: dict[str, jax.Array]  # Up to last year, and so with any year that the rule must wait to use.
    latest: dict[str, jax.Array]
    kept: Numbers
    tac: Numeric
    waited: Numeric  # Years since it last decided.
    begun: Flag | bool


class EmpiricalRule(eqx.Module):
    """A rule that decides every `interval` years from a few recent years of data.

    Where the management sets no TAC in the year that a decision is due, the rule waits until it does.
    """

    interval: eqx.AbstractVar[int]
    own_lag: ClassVar[int] = 0

    def __check_init__(self) -> None:
        require_counts(self, "interval")

    @property
    @abc.abstractmethod
    def years_used(self) -> int:
        """How many years of the index one decision takes."""

    @property
    def series_used(self) -> tuple[str, ...]:
        """The observations that one decision takes."""
        return ("index",)

    def fixed_at_first(self, observation: Observation) -> Numbers:
        """Return what the rule keeps from its first use. A NaN here makes every run invalid."""
        return {}

    def a_year_later(self, kept: Numbers, workings: Workings, has_decided: Flag) -> Numbers:
        return kept

    @abc.abstractmethod
    def workings(self, evidence: Evidence) -> Workings:
        """Do the arithmetic, for the loop and for real advice alike."""

    @abc.abstractmethod
    def steps(self, evidence: Evidence, workings: Workings, real: RealData) -> list[str]:
        """Put that arithmetic in words."""

    def check_real(self, real: RealData) -> None:
        """Refuse real data that lack something which the rule needs."""

    def init(self, observation: Observation) -> _Memory:
        require_known(["index", "tac"], observation, "observation")
        kept, rows = self.fixed_at_first(observation), self.years_used + self.own_lag
        require_known(self.series_used, observation, "observation")
        past = {name: history(observation, name, rows) for name in self.series_used}
        return _Memory(
            recent={name: values[-rows:] for name, values in past.items()},
            latest={name: _last_known(self.usable(values)) for name, values in past.items()},
            kept=kept,
            tac=observation["tac"] * 1.0,
            waited=self.interval,
            begun=False,
        )

    def step(self, state: _Memory, observation: Observation) -> tuple[_Memory, jax.Array]:
        recent = {
            name: jnp.where(state.begun, jnp.append(values[1:], observation[name]), values)
            for name, values in state.recent.items()
        }
        evidence = self._evidence(state._replace(recent=recent, tac=last_tac(observation, state.tac)))
        workings = self.workings(evidence)
        is_due = jnp.logical_and(observation.get(SETS_TAC, True), state.waited >= self.interval)
        decides = is_due & workings.has_data
        tac = jnp.where(decides, workings.tac, evidence.tac)
        tac = jnp.where(jnp.isnan(jnp.array(list(state.kept.values()))).any(), jnp.nan, tac)
        kept = self.a_year_later(state.kept, workings, decides)
        return _Memory(recent, evidence.latest, kept, tac, jnp.where(decides, 1, state.waited + 1), True), tac

    def usable(self, values: jax.Array) -> jax.Array:
        """Leave out the years at the end of a series that the rule must wait to use."""
        return values[: len(values) - self.own_lag]

    def _evidence(self, memory: _Memory) -> Evidence:
        recent = {name: self.usable(values) for name, values in memory.recent.items()}
        latest = {
            name: jnp.where(jnp.isnan(values[-1]), memory.latest[name], values[-1])
            for name, values in recent.items()
        }
        return Evidence(recent, latest, memory.kept, memory.tac)

    def advice(self, real: RealData) -> Arithmetic:
        self.check_real(real)
        evidence = self._evidence(self.init(self.as_observation(real)))
        workings, last = self.workings(evidence), real.years[-1]
        years = np.arange(last - self.years_used, last) + 1
        gaps = years[np.isnan(evidence.recent["index"])]
        if not workings.has_data:
            raise InputError(
                f"The rule needs {real.names[0]} in more of {year_spans(gaps)}. "
                "The table must have the old years as well as the new."
            )
        warnings = [f"{real.names[0]} has no value in {year_spans(gaps)}."] if len(gaps) else []
        warnings += [
            f"There is no {name.replace('_', ' ')} in {last}, so this TAC rests on an older one."
            for name in self.series_used
            if name != "index" and np.isnan(evidence.recent[name][-1])
        ]
        steps = [f"{place}. {text}" for place, text in enumerate(self.steps(evidence, workings, real), 1)]
        return Arithmetic(steps, float(workings.tac), self.interval, tuple(warnings))

    def as_observation(self, real: RealData) -> Observation:
        """Return real data as the loop would give them at the start of the TAC's first year."""
        observation: Observation = {"tac": real.tac, "history_ends": int(real.years[-1]) + self.own_lag}
        if real.length_at_capture is not None:
            observation["length_at_capture"] = real.length_at_capture
        series = {name: getattr(real, name) for name in ("catch", "discards", "mean_length")}
        for name, values in (series | {"index": real.one_index()}).items():
            if values is not None:
                observation[f"{name}_history"] = np.append(values, np.full(self.own_lag, np.nan))
                observation[name] = observation[f"{name}_history"][-1]
        return observation


def history(observation: Observation, name: str, at_least: int = 1) -> jax.Array:
    """Return one series up to last year, with gaps in front if it has too few years.

    If the operating model gives no history, the past is taken to have been like the present.
    """
    if f"{name}_history" not in observation:
        return jnp.full(at_least, observation[name], float)
    values = jnp.asarray(observation[f"{name}_history"], float)
    if values.ndim == 2 and values.shape[1] > 1:
        equal = np.full(values.shape[1], 1 / values.shape[1])
        shares = jnp.asarray(observation.get("index_shares", observation.get("index_weights", equal)))[None]
        values = jnp.where(shares == 0, 0.0, shares * values).sum(1)
    return jnp.pad(values.ravel(), (max(at_least - len(values), 0), 0), constant_values=jnp.nan)


def in_years(values: jax.Array, years: tuple[int, int], observation: Observation, setting: str) -> jax.Array:
    """Keep a history's values in these years. All are NaN if it does not cover them."""
    require_known(["history_ends", "index_history"], observation, "observation")
    last = observation["history_ends"]
    first = last - len(observation["index_history"]) + 1
    is_covered = (first <= years[0]) & (years[1] <= last)
    require(
        is_covered,
        f"The rule's {setting} are {years[0]} to {years[1]}, but its data run from {first} to {last}. Add "
        "the missing years to the data, or change the setting.",
    )
    calendar = last - jnp.arange(len(values))[::-1]
    return jnp.where(is_covered & (calendar >= years[0]) & (calendar <= years[1]), values, jnp.nan)


def within_limits(proposed: Numeric, base: Numeric, max_increase: float, max_decrease: float) -> jax.Array:
    """Keep a TAC near its `base`. A closed fishery may reopen at any level."""
    highest = jnp.where(base > 0, base * (1 + max_increase), jnp.inf)
    return jnp.clip(proposed, base * (1 - max_decrease), highest)


def require_limits(max_increase: float, max_decrease: float) -> None:
    require(
        (max_increase >= 0) & (max_decrease >= 0) & (max_decrease <= 1),
        "A rule needs max_increase of 0 or more and max_decrease from 0 to 1, as fractions such as 0.2.",
    )


def limits_in_words(max_increase: float, max_decrease: float) -> str:
    limits = [f"rises of at most {100 * max_increase:g}%"] if np.isfinite(max_increase) else []
    limits += [f"cuts of at most {100 * max_decrease:g}%"] if max_decrease < 1 else []
    return " and ".join(limits) or "no limit of the rule's own"


def with_constraints(text: str, max_increase: float, max_decrease: float, interval: int) -> str:
    """Add a rule's own limits and interval. It does not say that it has none, as the management may."""
    parts = [text]
    if np.isfinite(max_increase) or max_decrease < 1:
        parts.append(limits_in_words(max_increase, max_decrease))
    if interval > 1:
        parts.append(f"held for {interval} years")
    return "; ".join(parts)


def period(last: int, count: int) -> str:
    return year_spans(range(last - count + 1, last + 1))


def trend_in_words(parts: Numbers, real: RealData, recent_years: int, earlier_years: int) -> str:
    last = real.years[-1]
    return (
        f"r = mean {real.names[0]} in {period(last, recent_years)} / that in "
        f"{period(last - recent_years, earlier_years)} = {parts['recent']:g} / {parts['earlier']:g} = "
        f"{parts['r']:.6f}"
    )


def _last_known(values: Array) -> jax.Array:
    backwards = jnp.asarray(values)[::-1]
    return backwards[jnp.argmax(~jnp.isnan(backwards))]
