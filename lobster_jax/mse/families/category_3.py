"""ICES's rfb, rb and chr rules, for category 3 stocks. Advice is made in y for y + 1, from data to y - 1."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Numeric
from ...core.errors import InputError, require_known
from ...core.formatting import number, year_spans
from ..loop import Observation
from ..rules import (
    RealData,
    optional_setting,
    require,
    require_positive,
    setting,
    span_setting,
)
from .empirical import (
    Evidence,
    Numbers,
    Workings,
    history,
    in_years,
    trend_in_words,
)
from .safeguards import LengthRule, SafeguardedRule

SLOW_GROWTH, MEDIUM_GROWTH = 0.2, 0.32  # The von Bertalanffy k below which rfb's m is 0.95, and 0.9.


class RbRule(SafeguardedRule):
    """ICES's rb rule: the last advice A times r, b and m. It needs no lengths.

    r is the mean index of y - 2 and y - 1 over that of y - 5 to y - 3. The safeguard b and the stability
    clause are set by `index_trigger`, `trigger_multiplier`, `trigger_years`, `index_years`, `max_increase`
    and `max_decrease`.

    Args:
        multiplier: m.
        interval: The years for which each TAC is held.
    """

    multiplier: float = setting(default=0.5)
    interval: int = 2

    family: ClassVar[str] = "rb"
    tuned_between: ClassVar[tuple[float, float]] = (0.1, 1.5)

    def workings(self, evidence: Evidence) -> Workings:
        parts = evidence.trend(2, 3) | self.safeguard(evidence)
        proposed = evidence.tac * parts["r"] * parts["b"] * self.multiplier
        tac = self.stabilised(proposed, evidence.tac, parts["b"])
        return Workings(tac, ~jnp.isnan(parts["r"]), parts | {"proposed": proposed})

    def steps(self, evidence: Evidence, workings: Workings, real: RealData) -> list[str]:
        parts = workings.parts
        return [
            trend_in_words(parts, real, 2, 3),
            *self.safeguard_steps(evidence, parts, real),
            f"A x r x b x m = {real.tac:g} x {parts['r']:.6f} x {parts['b']:g} x {self.multiplier:g} = "
            f"{parts['proposed']:.2f}",
            self.clause_step(real.tac, workings),
        ]

    def in_words(self) -> str:
        return self.described("rb", self.multiplier)


class RfbRule(LengthRule):
    """ICES's rfb rule, for stocks that grow slowly: the last advice A times r, f, b and m.

    r is the mean index of y - 2 and y - 1 over that of y - 5 to y - 3. f is the mean length of y - 1 over a
    reference, set by `reference_length`, `length_at_capture` and `Linf`. The safeguard b and the stability
    clause are set by `index_trigger`, `trigger_multiplier`, `trigger_years`, `index_years`, `max_increase`
    and `max_decrease`.

    Args:
        multiplier: m. By default 0.95, or 0.9 if `k` is 0.2 or more.
        k: The stock's von Bertalanffy growth rate, which chooses m.
        base: What A is: the last "advice", or the "catch" of y - 1 as in the rule's earlier form.
        interval: The years for which each TAC is held.
    """

    multiplier: float | None = optional_setting()
    k: float | None = optional_setting()
    base: str = eqx.field(default="advice", static=True)
    interval: int = 2

    family: ClassVar[str] = "rfb"
    tuned_between: ClassVar[tuple[float, float]] = (0.1, 1.5)

    def __check_init__(self) -> None:
        require_known([self.base], ["advice", "catch"], "base of the rfb rule called")
        require_positive(self, "k")
        if self.multiplier is None and self.k is not None:
            require(
                self.k < MEDIUM_GROWTH,
                f"ICES gives the rfb rule no multiplier for a k of {MEDIUM_GROWTH} or more. Use the chr "
                "rule, or give a multiplier.",
            )

    @property
    def m(self) -> Numeric:
        if self.multiplier is not None:
            return self.multiplier
        return 0.95 if self.k is None else jnp.where(self.k < SLOW_GROWTH, 0.95, 0.9)

    @property
    def series_used(self) -> tuple[str, ...]:
        return ("index", "mean_length", "catch") if self.base == "catch" else ("index", "mean_length")

    def fixed_at_first(self, observation: Observation) -> Numbers:
        return super().fixed_at_first(observation) | {"Lref": self.Lref(observation)}

    def workings(self, evidence: Evidence) -> Workings:
        parts = evidence.trend(2, 3) | self.safeguard(evidence)
        A = evidence.latest["catch"] if self.base == "catch" else evidence.tac
        f = evidence.latest["mean_length"] / evidence.kept["Lref"]
        proposed = A * parts["r"] * f * parts["b"] * self.m
        has_data = ~jnp.isnan(parts["r"] + evidence.latest["mean_length"])
        parts |= {"A": A, "f": f, "proposed": proposed}
        return Workings(self.stabilised(proposed, A, parts["b"]), has_data, parts)

    def check_real(self, real: RealData) -> None:
        self.require_real_lengths(real)
        if self.base == "catch":
            _require_real_catch(real)

    def steps(self, evidence: Evidence, workings: Workings, real: RealData) -> list[str]:
        parts, growth = workings.parts, "as stated"
        if self.multiplier is None:
            growth = f"for a k of {self.k:g}" if self.k else "for a k below 0.2 (otherwise --set k=VALUE)"
        return [
            trend_in_words(parts, real, 2, 3),
            self.Lref_step(evidence, real),
            f"f = Lmean / Lref = {evidence.latest['mean_length']:.4f} / {evidence.kept['Lref']:g} = "
            f"{parts['f']:.6f}",
            *self.safeguard_steps(evidence, parts, real),
            f"m = {self.m:g}, {growth}; A is the last {self.base}",
            f"A x r x f x b x m = {parts['A']:g} x {parts['r']:.6f} x {parts['f']:.6f} x {parts['b']:g} x "
            f"{self.m:g} = {parts['proposed']:.2f}",
            self.clause_step(parts["A"], workings),
        ]

    def in_words(self) -> str:
        parts = [self.described("rfb", self.m), *self.Lref_in_words()]
        if self.base == "catch":
            parts.append("from the last catch")
        return "; ".join(parts)


class ChrRule(LengthRule):
    """ICES's constant harvest rate rule, for stocks that grow quickly: the index I times H, b and m.

    H is the mean of catch / index over the past years whose mean length was above a reference, set by
    `reference_length`, `length_at_capture` and `Linf`. It is fixed at first use. I, the safeguard b and the
    stability clause are set by `index_years`, `index_trigger`, `trigger_multiplier`, `trigger_years`,
    `max_increase` and `max_decrease`.

    Args:
        multiplier: m.
        harvest_rate: H itself, in dead catch for each unit of the index. No lengths are then needed.
        reference_years: The first and last year that give H, in place of those that the lengths choose.
        discard_survival: The share s of discards that live. The rule then works in dead catch.
        discard_rate: The share d of the catch that is discarded. The dead catch is divided by 1 - d s.
        interval: The years for which each TAC is held.
    """

    multiplier: float = setting(default=0.5)
    harvest_rate: float | None = optional_setting()
    reference_years: tuple[int, int] | None = span_setting()
    discard_survival: float = setting(default=0.0)
    discard_rate: float | None = optional_setting()
    interval: int = 1

    family: ClassVar[str] = "chr"

    def __check_init__(self) -> None:
        require_positive(self, "harvest_rate")
        if self.harvest_rate is not None and self.reference_years is not None:
            raise InputError("A chr rule has both a harvest_rate and reference_years. Give only one.")
        survival, rate = self.discard_survival, 0.0 if self.discard_rate is None else self.discard_rate
        require(
            (survival >= 0) & (survival <= 1) & (rate >= 0) & (rate < 1),
            "A chr rule needs discard_survival from 0 to 1, and discard_rate from 0 to under 1.",
        )
        if self.discard_rate is None:
            require(survival == 0, "A chr rule with discard_survival needs a discard_rate, such as 0.25.")

    @property
    def years_used(self) -> int:
        return self.index_years

    @property
    def dead_share(self) -> float:
        return 1.0 if self.discard_rate is None else 1 - self.discard_rate * self.discard_survival

    @property
    def _uses_lengths(self) -> bool:
        return self.harvest_rate is None and self.reference_years is None

    def fixed_at_first(self, observation: Observation) -> Numbers:
        kept = super().fixed_at_first(observation)
        if self.harvest_rate is not None:
            return kept | {"H": self.harvest_rate}
        kept |= {"Lref": self.Lref(observation)} if self._uses_lengths else {}
        return kept | {"H": jnp.nanmean(self._reference_rates(observation))}

    def _reference_rates(self, observation: Observation) -> jax.Array:
        """Return the dead catch over the index by past year, with NaN in each year that does not give H."""
        needed = ["index_history", "catch_history", *["mean_length_history"] * self._uses_lengths]
        if missing := [name for name in needed if name not in observation]:
            raise InputError(
                f"To find its harvest rate, the chr rule needs the observation `{missing[0]}`. Give the "
                "operating model that, or give the rule a harvest_rate."
            )

        def past(name: str) -> jax.Array:
            years = len(observation["index_history"])
            return history(observation, name, years)[-years:]

        dead = past("catch") * self.dead_share
        if "discards_history" in observation:
            recorded = past("catch") - self.discard_survival * past("discards")
            dead = jnp.where(jnp.isnan(recorded), dead, recorded)
        rates = jnp.where(past("index") > 0, dead / past("index"), jnp.nan)
        if self.reference_years is not None:
            return in_years(rates, self.reference_years, observation, "reference_years")
        return self.usable(jnp.where(past("mean_length") > self.Lref(observation), rates, jnp.nan))

    def workings(self, evidence: Evidence) -> Workings:
        parts = self.safeguard(evidence)
        dead = parts["I"] * evidence.kept["H"] * parts["b"] * self.multiplier
        proposed = dead / self.dead_share
        tac = self.stabilised(proposed, evidence.tac, parts["b"])
        return Workings(tac, ~jnp.isnan(parts["I"]), parts | {"dead": dead, "proposed": proposed})

    def check_real(self, real: RealData) -> None:
        if self.harvest_rate is not None:
            return
        _require_real_catch(real)
        if self.discard_survival and real.discards is not None and np.any(real.discards > real.catch):
            raise InputError("The discards are more than the catch in some years. Include them in the catch.")
        if self._uses_lengths:
            self.require_real_lengths(real)
        if np.isnan(self._reference_rates(self.as_observation(real))).all():
            which = "with a mean length above Lref" if self._uses_lengths else "among the reference_years"
            raise InputError(
                f"No year {which} has both a catch and an index, so the chr rule has no harvest rate. Give "
                "--set reference_years=FIRST,LAST or --set harvest_rate=VALUE."
            )

    def steps(self, evidence: Evidence, workings: Workings, real: RealData) -> list[str]:
        parts, H = workings.parts, evidence.kept["H"]
        steps = [self.Lref_step(evidence, real)] if self._uses_lengths else []
        if self.harvest_rate is None:
            rates = self._reference_rates(self.as_observation(real))[: len(real.years)]
            steps.append(
                f"H = mean of {'dead ' * (self.discard_survival > 0)}catch / {real.names[0]} in "
                f"{year_spans(real.years[~np.isnan(rates)])}{', when Lmean > Lref' * self._uses_lengths} = "
                f"{H:#.7g} (it is fixed at first use, so in later years --set harvest_rate={H:.7g})"
            )
        steps += self.safeguard_steps(evidence, parts, real)
        steps.append(
            f"I x H x b x m = {parts['I']:g} x {H:.7g} x {parts['b']:g} x {self.multiplier:g} = "
            f"{parts['dead']:.2f}"
        )
        if self.discard_survival > 0:
            steps.append(
                f"With the discards that live: {parts['dead']:.2f} / (1 - {self.discard_rate:g} x "
                f"{self.discard_survival:g}) = {parts['proposed']:.2f}"
            )
        return [*steps, self.clause_step(real.tac, workings)]

    def in_words(self) -> str:
        parts = [self.described("chr", self.multiplier)]
        if self.harvest_rate is not None:
            parts.append(f"a harvest rate of {number(self.harvest_rate)}")
        elif self.reference_years is not None:
            parts.append(f"the harvest rate of {self.reference_years[0]} to {self.reference_years[1]}")
        else:
            parts += self.Lref_in_words()
        if self.discard_survival and self.discard_rate is not None:
            parts.append(
                f"{100 * self.discard_rate:g}% of the catch is discarded, and "
                f"{100 * self.discard_survival:g}% of discards live"
            )
        return "; ".join(parts)


def _require_real_catch(real: RealData) -> None:
    if real.catch is None or np.isnan(real.catch).all():
        raise InputError(
            "The rule needs the catches. Give a column called catch, in this table or in one after --data, "
            "or name it with --catch."
        )
