"""What ICES's category 3 rules share: the biomass safeguard, the stability clause and Lref."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Numeric
from ...core.errors import InputError
from ...core.formatting import number
from ..loop import Observation
from ..rules import (
    RealData,
    optional_setting,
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
    with_constraints,
    within_limits,
)


class SafeguardedRule(EmpiricalRule):
    """A rule with the biomass safeguard b = min(1, I / Itrigger), and a stability clause while b is 1.

    Args:
        index_trigger: Itrigger. By default `trigger_multiplier` times the lowest past index, at first use.
        trigger_multiplier: Of that lowest index.
        trigger_years: The first and last year in which to look for it. By default, all that the rule may use.
        index_years: How many years are averaged in I.
        max_increase: The stability clause's greatest relative rise. Give inf for no limit.
        max_decrease: Its greatest relative fall. Give 1 for no limit.
    """

    index_trigger: float | None = optional_setting()
    trigger_multiplier: float = setting(default=1.4)
    trigger_years: tuple[int, int] | None = span_setting()
    index_years: int = 1
    max_increase: float = setting(default=0.2)
    max_decrease: float = setting(default=0.3)

    own_lag: ClassVar[int] = 1
    tuned_setting: ClassVar[str] = "multiplier"
    list_settings: ClassVar[tuple[str, ...]] = ("trigger_years", "reference_years")

    def __check_init__(self) -> None:
        require_positive(self, "multiplier", "index_trigger", "trigger_multiplier")
        require_counts(self, "index_years")
        require_limits(self.max_increase, self.max_decrease)
        if self.index_trigger is not None and self.trigger_years is not None:
            raise InputError("A rule has both an index_trigger and trigger_years. Give only one.")

    @property
    def years_used(self) -> int:
        return max(5, self.index_years)

    def fixed_at_first(self, observation: Observation) -> Numbers:
        if self.index_trigger is not None:
            return {"Itrigger": self.index_trigger}
        index = history(observation, "index", 1 + self.own_lag)
        if self.trigger_years is None:
            return {"Itrigger": self.trigger_multiplier * jnp.nanmin(self.usable(index))}
        chosen = in_years(index, self.trigger_years, observation, "trigger_years")
        return {"Itrigger": self.trigger_multiplier * jnp.nanmin(chosen)}

    def safeguard(self, evidence: Evidence) -> Numbers:
        level, trigger = evidence.level(self.index_years), evidence.kept["Itrigger"]
        return {"I": level, "b": jnp.where(level >= trigger, 1.0, level / trigger)}

    def stabilised(self, proposed: Numeric, base: Numeric, b: Numeric) -> jax.Array:
        return jnp.where(b < 1, proposed, within_limits(proposed, base, self.max_increase, self.max_decrease))

    def safeguard_steps(self, evidence: Evidence, parts: Numbers, real: RealData) -> list[str]:
        trigger = evidence.kept["Itrigger"]
        source = f"{trigger:g}, as stated"
        if self.index_trigger is None:
            source = (
                f"{self.trigger_multiplier:g} x the lowest past index, {trigger / self.trigger_multiplier:g} "
                f"= {trigger:g} (it is fixed at first use, so in later years --set index_trigger={trigger:g})"
            )
        return [
            f"Itrigger = {source}",
            f"b = min(1, {real.names[0]} in {period(real.years[-1], self.index_years)} / Itrigger) = "
            f"min(1, {parts['I']:g} / {trigger:g}) = {parts['b']:g}",
        ]

    def clause_step(self, base: Numeric, workings: Workings) -> str:
        if workings.parts["b"] < 1:
            return f"The stability clause does not apply, since b is below 1: {workings.tac:.2f}"
        limits = limits_in_words(self.max_increase, self.max_decrease)
        return f"Stability clause, with {limits} from {base:g}: {workings.tac:.2f}"

    def described(self, name: str, multiplier: Numeric) -> str:
        index = "the index" if self.index_years == 1 else f"the mean index of {self.index_years} years"
        trigger = f"{self.trigger_multiplier:g} times its lowest"
        if self.trigger_years is not None:
            trigger += f" of {self.trigger_years[0]} to {self.trigger_years[1]}"
        if self.index_trigger is not None:
            trigger = number(self.index_trigger)
        text = (
            f"ICES's {name} rule with a multiplier of {number(float(multiplier))}, cut when {index} is "
            f"below {trigger}, and then free of any limit on change"
        )
        return with_constraints(text, self.max_increase, self.max_decrease, self.interval)


class LengthRule(SafeguardedRule):
    """A rule that judges fishing pressure by f, the mean length of the catch over Lref.

    Args:
        reference_length: Lref. By default 0.75 Lc + 0.25 Linf.
        length_at_capture: Lc in that sum. By default the operating model's, or that of the length table.
        Linf: The asymptotic length. By default the operating model's.
    """

    reference_length: float | None = optional_setting()
    length_at_capture: float | None = optional_setting()
    Linf: float | None = optional_setting()

    def __check_init__(self) -> None:
        require_positive(self, "reference_length", "length_at_capture", "Linf")

    def Lref(self, observation: Observation) -> Numeric:
        if "mean_length" not in observation:
            raise InputError(
                f"{type(self).__name__} needs the mean length of the catch. Add [mse.operating_model.lengths]"
                " to the case, or give your own operating model the observation `mean_length`."
            )
        if self.reference_length is not None:
            return self.reference_length
        stated = {"length_at_capture": self.length_at_capture, "Linf": self.Linf}
        lengths = {name: observation.get(name) if value is None else value for name, value in stated.items()}
        if lengths["length_at_capture"] is None or lengths["Linf"] is None:
            raise InputError(
                f"{type(self).__name__} needs a reference_length, or else length_at_capture and Linf. Give "
                "them to the rule, or as observations of the operating model."
            )
        return 0.75 * lengths["length_at_capture"] + 0.25 * lengths["Linf"]

    def Lref_in_words(self) -> list[str]:
        """A clause for what the rule itself states of Lref; none if the operating model gives it all."""
        if self.reference_length is not None:
            return [f"a reference length of {number(self.reference_length)}"]
        lengths = {"an Lc": self.length_at_capture, "an Linf": self.Linf}
        stated = [f"{name} of {number(value)}" for name, value in lengths.items() if value is not None]
        return [f"a reference length from {' and '.join(stated)}"] if stated else []

    def require_real_lengths(self, real: RealData) -> None:
        if real.mean_length is None or np.isnan(real.mean_length).all():
            raise InputError(
                f"The rule needs the lengths of the catch up to {real.years[-1]}. Give them with --lengths."
            )
        if self.reference_length is None and self.Linf is None:
            raise InputError(
                "The rule needs a reference length. Give --set Linf=VALUE or --set reference_length=VALUE, "
                "in the unit of the length table."
            )
        typical, reference = np.nanmean(real.mean_length), self.Lref(self.as_observation(real))
        if not 0.4 < typical / reference < 2 or (self.Linf or np.inf) <= (real.length_at_capture or 0):
            raise InputError(
                f"The catch has a mean length of {typical:g}, which does not suit the rule's Linf or its "
                f"Lref of {reference:g}. Give every length in the unit of the length table."
            )

    def Lref_step(self, evidence: Evidence, real: RealData) -> str:
        Lref = evidence.kept["Lref"]
        if self.reference_length is not None:
            return f"Lref = {Lref:g}, as stated"
        Lc = self.length_at_capture or real.length_at_capture
        return f"Lref = 0.75 x Lc + 0.25 x Linf = 0.75 x {Lc:g} + 0.25 x {self.Linf:g} = {Lref:g}"
