"""A procedure driven by the recent trend in one or more indices: the South Coast rock lobster OMP."""

from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Array, Flag, Numeric
from ...core.errors import InputError, require_known
from ...core.formatting import number, significant
from ..loop import Observation
from ..rules import Arithmetic, RealData, last_tac, latest_indices, require, setting

LEAST_ERROR = 0.15


def index_weights(q: ArrayLike, biomass: ArrayLike) -> jax.Array:
    """Weights for CPUE series that give each area's CPUE/q a say in proportion to its biomass."""
    weights = jnp.asarray(biomass) / jnp.asarray(q)
    return weights / weights.sum()


class _Memory(NamedTuple):
    recent: jax.Array  # Indices up to last year, by year and series.
    reference: jax.Array  # By series.
    weights: Array
    tac: Numeric
    begun: Flag | bool


class SlopeRule(eqx.Module):
    """TAC[y+1] = TAC[y] (1 + alpha (s - delta)) h(r), after Johnston and Butterworth (2010).

    The TAC changes by at most `max_change`. s is the mean slope of ln index over the `window` years to y - 1,
    the series weighted by 1 / SE^2 with each SE at least `least_error`. r is the weighted index of the three
    years to y - 1 over that of `reference_years`, and h(r) is r kept between `floor` and 1. Missing years are
    skipped; with too few to give s or r, that part leaves the TAC alone. An index of zero in the later half
    of the window brings the largest cut.

    Args:
        delta: The yearly slope of the log index at which the TAC stays level.
        alpha: How strongly the TAC follows the slope.
        max_change: The greatest relative change in the TAC.
        least_error: A floor for each series' SE of its slope.
        floor: The least that h(r) can be.
        window: How many years give the slope.
        weights: Of each series in r. By default the operating model's, from its q and biomass, or else equal.
        reference_years: The first and last. By default, the last three years that the first TAC can use.
    """

    delta: float = setting(default=0.0)
    alpha: float = setting(default=3.0)
    max_change: float = setting(default=0.05)
    least_error: float = setting(default=LEAST_ERROR)
    floor: float = setting(default=0.8)
    weights: np.ndarray | None = eqx.field(
        default=None, converter=lambda x: None if x is None else np.asarray(x, float)
    )
    reference_years: Any = eqx.field(
        default=None, converter=lambda x: None if x is None else np.asarray(x, int)
    )
    window: int = eqx.field(default=5, static=True)

    family: ClassVar[str] = "slope"
    tuned_setting: ClassVar[str] = "delta"
    tuned_between: ClassVar[tuple[float, float]] = (-0.3, 0.3)
    own_lag: ClassVar[int] = 1
    list_settings: ClassVar[tuple[str, ...]] = ("weights", "reference_years")

    def __check_init__(self) -> None:
        require(
            (self.max_change >= 0) & (self.least_error > 0) & (self.floor > 0) & (self.floor <= 1),
            "A slope rule needs max_change of 0 or more, least_error above 0, and floor above 0 and "
            "at most 1.",
        )
        if (
            not isinstance(self.window, int)
            or self.window < 3
            or np.shape(self.reference_years) not in ((), (2,))
        ):
            raise InputError(
                "A slope rule needs a window of 3 or more years, and reference_years as [first, last]."
            )

        if self.reference_years is not None and self.reference_years[0] > self.reference_years[1]:
            raise InputError("A slope rule's reference_years must be [first, last], in that order.")

    def init(self, observation: Observation) -> _Memory:
        require_known(["index", "tac"], observation, "observation")
        latest = latest_indices(observation)
        # With no history to hand, the past is taken to have been like the present.
        history = observation.get("index_history", jnp.tile(latest, (self.window + 1, 1)))
        history = jnp.reshape(history, (-1, 1)) if jnp.ndim(history) == 1 else history
        weights = (
            observation.get("index_weights", jnp.ones(len(latest))) if self.weights is None else self.weights
        )
        if weights.shape != latest.shape:
            raise InputError(
                f"The rule has {weights.size} weights for {len(latest)} index series. Give one for each."
            )
        history = jnp.pad(history, ((self.window, 0), (0, 0)), constant_values=jnp.nan)
        # The last three years that the first TAC can use; or, for a series with none, its last three values.
        from_the_end = jnp.cumsum(~jnp.isnan(history[-2::-1]), 0)[::-1]
        lately = jnp.isnan(history[-4:-1]).all(0)[None] | (
            jnp.arange(len(history) - 1)[:, None] >= len(history) - 4
        )
        reference, covered = jnp.where(lately & (from_the_end <= 3), history[:-1], jnp.nan), jnp.asarray(True)
        if self.reference_years is not None:
            require_known(["history_ends"], observation, "observation")
            years = observation["history_ends"] - jnp.arange(len(history))[::-1]
            chosen = (years >= self.reference_years[0]) & (years <= self.reference_years[1])
            # Years beyond the history give NaN, which `evaluate` reports, and not a mean of fewer years.
            covered = (self.reference_years[0] >= years[self.window]) & (self.reference_years[1] <= years[-1])
            reference = jnp.where(chosen[:, None], history, jnp.nan)
        return _Memory(
            history[-self.window - 1 :],
            jnp.nanmean(reference, 0),
            weights,
            jnp.where(covered, observation["tac"] * 1.0, jnp.nan),
            False,
        )

    def step(self, state: _Memory, observation: Observation) -> tuple[_Memory, jax.Array]:
        recent = jnp.where(
            state.begun, jnp.concatenate([state.recent[1:], latest_indices(observation)[None]]), state.recent
        )
        # A NaN in the memory marks reference years that the history does not cover.
        previous = jnp.where(jnp.isnan(state.tac), jnp.nan, last_tac(observation, state.tac))
        tac = self.workings(state._replace(recent=recent, tac=previous))["tac"]
        return state._replace(recent=recent, tac=tac, begun=True), tac

    def workings(self, state: _Memory) -> dict[str, jax.Array]:
        """Each step of the arithmetic. Last year's index is not yet available, so it is not used."""
        used = state.recent[:-1]
        seen = used > 0
        count, logs = seen.sum(0), jnp.log(jnp.where(seen, used, 1.0))
        time = jnp.arange(self.window * 1.0)[:, None]
        time, logs = (
            seen * (x - (seen * x).sum(0, keepdims=True) / jnp.maximum(count, 1)[None]) for x in (time, logs)
        )
        spread = jnp.where(count > 2, jnp.sum(time**2, 0), 1.0)
        slopes = jnp.sum(time * logs, 0) / spread
        errors = jnp.sqrt(jnp.sum((logs - slopes[None] * time) ** 2, 0) / jnp.maximum(count - 2, 1) / spread)
        precision = (count > 2) / jnp.maximum(errors, self.least_error) ** 2
        has_trend = precision.sum() > 0
        shares = precision / jnp.where(has_trend, precision.sum(), 1.0)

        # Both levels are over the same series: those that have a value in both periods.
        lately = jnp.nanmean(used[-3:], 0)
        weights = jnp.where(jnp.isnan(lately + state.reference), 0.0, state.weights)
        level, reference = jnp.nan_to_num(lately) @ weights, jnp.nan_to_num(state.reference) @ weights
        h = jnp.where(level < reference, jnp.maximum(level / reference, self.floor), 1.0)
        proposed = state.tac * jnp.where(has_trend, 1 + self.alpha * (shares @ slopes - self.delta), 1.0) * h
        proposed = jnp.where(_has_fallen_to_zero(used), 0.0, proposed)
        tac = jnp.clip(
            proposed, state.tac * jnp.maximum(1 - self.max_change, 0), state.tac * (1 + self.max_change)
        )
        return {
            "slopes": slopes,
            "errors": errors,
            "shares": shares,
            "slope": shares @ slopes,
            "level": level,
            "reference": reference,
            "h": h,
            "proposed": proposed,
            "tac": tac,
        }

    def in_words(self) -> str:
        origin = f", counted from {number(100 * self.delta)}% a year" if self.delta else ""
        parts = [
            f"changes by {number(self.alpha)} times the index's yearly trend over {self.window} years{origin}"
        ]
        if self.least_error != LEAST_ERROR:
            parts.append(f"each trend's SE counts as at least {self.least_error:g}")
        if self.floor < 1:
            index, level = "the index", "its level at the start"
            if self.weights is not None:
                index += f", with weights of {' and '.join(map(number, self.weights))},"
            if self.reference_years is not None:
                level = f"its mean of {self.reference_years[0]} to {self.reference_years[1]}"
            parts.append(f"cut by up to {100 * (1 - self.floor):g}% a year while {index} is below {level}")
        if np.isfinite(self.max_change):
            parts.append(f"the whole change is then limited to {100 * self.max_change:g}%")
        return "; ".join(parts)

    def as_first_used(self, first_year: int, data_lag: int) -> "SlopeRule":
        """Return the rule with the reference years that it takes by default, given its first TAC's year."""
        if self.reference_years is not None:
            return self
        last = first_year - 1 - max(self.own_lag, data_lag)
        return replace(self, reference_years=(last - 2, last))

    def advice(self, real: RealData) -> Arithmetic:
        if self.reference_years is None:
            raise InputError(
                "Advice needs the rule's reference_years. In an MSE they are the last three years that its "
                "first TAC could use. Give them as --set reference_years=FIRST,LAST."
            )
        if self.weights is None and len(real.names) > 1:
            raise InputError(
                f"Advice needs the rule's weights for {', '.join(real.names)}. State them in the case, so "
                "that they are tested too, or give them with --set weights=..."
            )
        (first, last), latest = self.reference_years, real.years[-1]
        for year in (*range(first, last + 1), *range(latest - self.window + 1, latest + 1)):
            if year not in real.years or np.isnan(real.indices[year - real.years[0]]).any():
                raise InputError(f"The rule needs every index ({', '.join(real.names)}) in {year}. Add it.")
        unreported = np.full((1, len(real.names)), np.nan)
        history = {"index_history": np.vstack([real.indices, unreported]), "history_ends": latest + 1}
        memory = self.init({"index": 0.0, "indices": unreported[0], "tac": real.tac, **history})
        steps = {name: np.asarray(value) for name, value in self.workings(memory).items()}
        slope, level, reference, h = (steps[name] for name in ("slope", "level", "reference", "h"))
        series = zip(
            real.names, steps["slopes"], steps["errors"], steps["shares"], memory.weights, strict=True
        )
        lines = [
            f"1. Slopes of ln index, {latest - self.window + 1} to {latest} (SEs count as at least "
            f"{self.least_error:g}):",
            *(
                f"     {name}: slope {own:+.5f}, SE {error:.5f}, weight in s {share:.4f}, weight in r "
                f"{weight:g}"
                for name, own, error, share, weight in series
            ),
            f"2. Weighted slope s = {slope:+.5f}",
            f"3. r = {significant(level, 5)} ({latest - 2} to {latest}) / {significant(reference, 5)} "
            f"({first} to {last}) = {level / reference:.4f}, so h(r) = {h:.4f}",
            f"4. {real.tac:g} x (1 + {self.alpha:g} x ({slope:+.5f} - {self.delta:g})) x {h:.4f} = "
            f"{steps['proposed']:.2f}",
            f"5. Limited to a change of {100 * self.max_change:g}%: {steps['tac']:.2f}",
        ]
        return Arithmetic(lines, float(steps["tac"]))


def _has_fallen_to_zero(indices: jax.Array) -> jax.Array:
    """Whether any series is zero in the later half of its years, so that its log falls without limit."""
    observed, year = ~jnp.isnan(indices), jnp.arange(len(indices))[:, None]
    middle = jnp.sum(observed * year, 0, keepdims=True) / jnp.maximum(observed.sum(0, keepdims=True), 1)
    return ((indices <= 0) & ((year >= middle) | (year >= len(indices) - 3))).any()
