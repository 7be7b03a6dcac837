"""Rules that need only one index: its recent ratio, its distance from a target, and ICES's 2-over-3."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from ...core.arrays import Flag
from ...core.errors import InputError
from ...core.formatting import number
from ...core.limits import MAX_YEARS
from ..loop import Observation
from ..rules import (
    RealData,
    optional_setting,
    require,
    require_counts,
    require_positive,
    setting,
    span_setting,
)
from .empirical import (
    EmpiricalRule,
    Evidence,
    Numbers,
    Workings,
    history,
    in_years,
    limits_in_words,
    period,
    require_limits,
    trend_in_words,
    with_constraints,
    within_limits,
)


class IndexRatioRule(EmpiricalRule):
    """The last TAC times `multiplier` times r, the ratio of the recent mean index to the mean before it.

    Args:
        multiplier: What the TAC is multiplied by when the index is level.
        responsiveness: The power to which r is raised.
        recent_years, earlier_years: How many years are in each of the two means.
        max_increase, max_decrease: The greatest relative rise and fall in the TAC.
        interval: The years for which each TAC is held.
    """

    multiplier: float = setting(default=1.0)
    responsiveness: float = setting(default=1.0)
    recent_years: int = 2
    earlier_years: int = 3
    max_increase: float = setting(default=np.inf)
    max_decrease: float = setting(default=1.0)
    interval: int = 1

    family: ClassVar[str] = "index-ratio"
    tuned_setting: ClassVar[str] = "multiplier"
    tuned_between: ClassVar[tuple[float, float]] = (0.5, 1.5)

    def __check_init__(self) -> None:
        require_positive(self, "multiplier", "responsiveness")
        require_counts(self, "recent_years", "earlier_years")
        require_limits(self.max_increase, self.max_decrease)

    @property
    def years_used(self) -> int:
        return self.recent_years + self.earlier_years

    def workings(self, evidence: Evidence) -> Workings:
        parts = evidence.trend(self.recent_years, self.earlier_years)
        proposed = evidence.tac * self.multiplier * parts["r"] ** self.responsiveness
        tac = within_limits(proposed, evidence.tac, self.max_increase, self.max_decrease)
        return Workings(tac, ~jnp.isnan(parts["r"]), parts | {"proposed": proposed})

    def steps(self, evidence: Evidence, workings: Workings, real: RealData) -> list[str]:
        parts = workings.parts
        return [
            trend_in_words(parts, real, self.recent_years, self.earlier_years),
            f"{real.tac:g} x {self.multiplier:g} x {parts['r']:.6f}^{self.responsiveness:g} = "
            f"{parts['proposed']:.2f}",
            f"With {limits_in_words(self.max_increase, self.max_decrease)}: {workings.tac:.2f}",
        ]

    def in_words(self) -> str:
        power = "" if self.responsiveness == 1 else f", to the power of {self.responsiveness:g}"
        text = (
            f"{number(self.multiplier)} times the last TAC, times the index of the last {self.recent_years} "
            f"years over that of the {self.earlier_years} before{power}"
        )
        return with_constraints(text, self.max_increase, self.max_decrease, self.interval)


class IndexTargetRule(EmpiricalRule):
    """A TAC from where the recent mean index I stands against a target, in the form of DLMtool's Itarget.

    The TAC is `target_tac` at the target, and follows a straight line through `share_at_limit` of that at the
    limit. Below the limit it falls to 0 with the square of I.

    Args:
        target_tac: The TAC when the index is at its target.
        target: That index. Give this or `reference_years`.
        reference_years: The first and last of the past years whose mean index is the target.
        limit: The index below which the TAC falls steeply, as a share of the target.
        share_at_limit: The TAC there, as a share of `target_tac`.
        recent_years: How many years are averaged in I.
        max_increase, max_decrease: The greatest relative rise and fall in the TAC.
        interval: The years for which each TAC is held.
    """

    target_tac: float = setting()
    target: float | None = optional_setting()
    reference_years: tuple[int, int] | None = span_setting()
    limit: float = setting(default=0.5)
    share_at_limit: float = setting(default=0.5)
    recent_years: int = 3
    max_increase: float = setting(default=np.inf)
    max_decrease: float = setting(default=1.0)
    interval: int = 1

    family: ClassVar[str] = "index-target"
    tuned_setting: ClassVar[str] = "target_tac"
    list_settings: ClassVar[tuple[str, ...]] = ("reference_years",)

    def __check_init__(self) -> None:
        if (self.target is None) == (self.reference_years is None):
            raise InputError("An index target rule needs either a target or reference_years, but not both.")
        require_positive(self, "target_tac", "target")
        require(
            (self.limit >= 0) & (self.limit < 1) & (self.share_at_limit >= 0) & (self.share_at_limit <= 1),
            "An index target rule needs a limit from 0 to under 1, and share_at_limit from 0 to 1.",
        )
        require_counts(self, "recent_years")
        require_limits(self.max_increase, self.max_decrease)

    @property
    def years_used(self) -> int:
        return self.recent_years

    def fixed_at_first(self, observation: Observation) -> Numbers:
        if self.reference_years is None:
            assert self.target is not None
            return {"target": self.target}
        chosen = in_years(history(observation, "index"), self.reference_years, observation, "reference_years")
        return {"target": jnp.nanmean(chosen)}

    def workings(self, evidence: Evidence) -> Workings:
        level = evidence.level(self.recent_years)
        relative = level / evidence.kept["target"]
        above = self.share_at_limit + (1 - self.share_at_limit) * (relative - self.limit) / (1 - self.limit)
        below = self.share_at_limit * (relative / self.limit) ** 2
        proposed = self.target_tac * jnp.where(relative < self.limit, below, above)
        tac = within_limits(proposed, evidence.tac, self.max_increase, self.max_decrease)
        return Workings(tac, ~jnp.isnan(level), {"I": level, "relative": relative, "proposed": proposed})

    def steps(self, evidence: Evidence, workings: Workings, real: RealData) -> list[str]:
        level, relative, share = workings.parts["I"], workings.parts["relative"], self.share_at_limit
        formula = f"({share:g} + {1 - share:g} x ({relative:.6f} - {self.limit:g}) / {1 - self.limit:g})"
        if relative < self.limit:
            formula = f"{share:g} x ({relative:.6f} / {self.limit:g})^2"
        return [
            f"I = mean {real.names[0]} in {period(real.years[-1], self.recent_years)} = {level:g}",
            f"I / target = {level:g} / {evidence.kept['target']:g} = {relative:.6f}",
            f"{self.target_tac:g} x {formula} = {workings.parts['proposed']:.2f}",
            f"With {limits_in_words(self.max_increase, self.max_decrease)}: {workings.tac:.2f}",
        ]

    def in_words(self) -> str:
        target = number(self.target)
        if self.reference_years is not None:
            target = f"its mean of {self.reference_years[0]} to {self.reference_years[1]}"
        index = "the index" if self.recent_years == 1 else f"the mean index of {self.recent_years} years"
        text = (
            f"{number(self.target_tac)} when {index} is at {target}, and {100 * self.share_at_limit:g}% of "
            f"that at {100 * self.limit:g}% of it"
        )
        return with_constraints(text, self.max_increase, self.max_decrease, self.interval)


class TwoOverThreeRule(EmpiricalRule):
    """ICES's 2-over-3 rule: the last advice A times r, kept near A, and then times a precautionary buffer.

    Advice is made in year y for y + 1. r is the mean index of y - 2 and y - 1 over that of y - 5 to y - 3.

    Args:
        buffer: It applies while the stock's status is poor or unknown. Give 1 if the status is good.
        buffer_interval: The buffer is applied at most once in this many years.
        years_since_buffer: From the last TAC that had the buffer to the rule's first. By default it is due.
        multiplier: Of A r. It is no part of ICES's rule, and is there to be tuned.
        max_increase, max_decrease: The greatest relative rise and fall, before the buffer.
        interval: The years for which each TAC is held.
    """

    buffer: float = setting(default=0.8)
    buffer_interval: float = setting(default=3.0)
    years_since_buffer: float | None = optional_setting()
    multiplier: float = setting(default=1.0)
    max_increase: float = setting(default=0.2)
    max_decrease: float = setting(default=0.2)
    interval: int = 2

    family: ClassVar[str] = "2-over-3"
    tuned_setting: ClassVar[str] = "multiplier"
    tuned_between: ClassVar[tuple[float, float]] = (0.5, 1.5)
    own_lag: ClassVar[int] = 1

    def __check_init__(self) -> None:
        require_positive(self, "multiplier", "buffer_interval", "years_since_buffer")
        require((self.buffer > 0) & (self.buffer <= 1), "The buffer must be above 0 and at most 1.")
        require_limits(self.max_increase, self.max_decrease)

    @property
    def years_used(self) -> int:
        return 5

    def fixed_at_first(self, observation: Observation) -> Numbers:
        never = float(MAX_YEARS)
        return {"years_since_buffer": never if self.years_since_buffer is None else self.years_since_buffer}

    def a_year_later(self, kept: Numbers, workings: Workings, has_decided: Flag) -> Numbers:
        was_applied = has_decided & (workings.parts["buffer"] < 1)
        return {"years_since_buffer": jnp.where(was_applied, 0.0, kept["years_since_buffer"]) + 1}

    def workings(self, evidence: Evidence) -> Workings:
        parts = evidence.trend(2, 3)
        proposed = evidence.tac * parts["r"] * self.multiplier
        limited = within_limits(proposed, evidence.tac, self.max_increase, self.max_decrease)
        buffer = jnp.where(evidence.kept["years_since_buffer"] >= self.buffer_interval, self.buffer, 1.0)
        parts |= {"proposed": proposed, "limited": limited, "buffer": buffer}
        return Workings(limited * buffer, ~jnp.isnan(parts["r"]), parts)

    def steps(self, evidence: Evidence, workings: Workings, real: RealData) -> list[str]:
        parts = workings.parts
        tuning = "" if self.multiplier == 1 else f" x {self.multiplier:g}"
        buffer = f"The buffer is not applied: {workings.tac:.2f}"
        if parts["buffer"] < 1:
            buffer = (
                f"Times the buffer of {self.buffer:g}: {workings.tac:.2f} (if the status is good, --set "
                "buffer=1; if it was applied lately, --set years_since_buffer=YEARS)"
            )
        return [
            trend_in_words(parts, real, 2, 3),
            f"A x r{tuning} = {real.tac:g} x {parts['r']:.6f}{tuning} = {parts['proposed']:.2f}",
            f"With {limits_in_words(self.max_increase, self.max_decrease)}: {parts['limited']:.2f}",
            buffer,
        ]

    def in_words(self) -> str:
        parts = ["ICES's 2-over-3 rule" + (f", times {number(self.multiplier)}" * (self.multiplier != 1))]
        if self.buffer < 1:
            parts.append(f"a buffer of {self.buffer:g} at most once in {self.buffer_interval:g} years")
            if self.years_since_buffer is not None:
                parts.append(f"years since the last buffer, at the start: {self.years_since_buffer:g}")
        return with_constraints("; ".join(parts), self.max_increase, self.max_decrease, self.interval)
