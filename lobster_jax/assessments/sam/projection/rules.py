"""ICES's advice rule as a procedure: with the assessment refitted each year, or its error faked."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ....core.arrays import Array, Flag
from ....core.errors import InputError
from ....core.formatting import number
from ....fisheries.advice_rule import ReferencePoints, advised_F
from ....fisheries.baranov import age_one_year
from ....mse.loop import Observation
from ....mse.rules import require, setting
from ..population import F_at_age, fbar
from .operating import HIGHEST_FBAR, Outlook
from .refitting import Estimate


def _optional() -> float | None:
    return eqx.field(default=None, converter=lambda value: None if value is None else value * 1.0)


class _IcesRule(eqx.Module):
    f_target: float | None = _optional()
    b_trigger: float | None = _optional()
    b_lim: float | None = _optional()
    multiplier: float = setting(default=1.0)
    max_change: float = setting(default=np.inf)

    tuned_setting: ClassVar[str] = "multiplier"
    own_lag: ClassVar[int] = 1  # It forecasts through the year in progress.
    has_fixed_lag: ClassVar[bool] = True

    def __check_init__(self) -> None:
        for value in (self.f_target, self.b_lim, self.multiplier, self.max_change):
            require(
                value is None or value >= 0, "f_target, b_lim, multiplier and max_change must be 0 or more."
            )
        require(self.b_trigger is None or self.b_trigger > 0, "b_trigger must be above 0.")

    def _words(self, source: str) -> str:
        target = "the F target" if self.f_target is None else f"F = {self.f_target:g}"
        parts = [target if self.multiplier == 1 else f"{self.multiplier:g} times {target}"]
        parts.append(
            "reduced when SSB is below " + ("Btrigger" if self.b_trigger is None else number(self.b_trigger))
        )
        if np.isfinite(self.max_change):
            parts.append(f"changes of at most {100 * self.max_change:g}% above that")
        if self.b_lim is not None:
            parts.append(f"cut further to keep SSB above {number(self.b_lim)}")
        return f"{', '.join(parts)}; {source}"

    def _tac(
        self, observation: Observation, ln_N: jax.Array, F_states: jax.Array, recruits: jax.Array
    ) -> jax.Array:
        """From a view of the stock at the start of this year, in which last year's TAC is being taken."""
        outlook, previous = _outlook_in(observation), observation["tac"]
        own = (self.f_target, self.b_trigger, self.b_lim)
        f_target, b_trigger, b_lim = (
            usual if mine is None else mine for mine, usual in zip(own, outlook.points, strict=True)
        )
        points, data = ReferencePoints(self.multiplier * f_target, b_trigger, b_lim), outlook.data

        F, biology = F_at_age(F_states, data), jax.tree.map(jnp.asarray, outlook.biology)
        now, then, after = (
            biology.rows(observation["row"] + ahead).schedule(F / fbar(F, data)) for ahead in range(3)
        )
        interim_F = now.pressure_for(jnp.exp(ln_N), previous, HIGHEST_FBAR)
        numbers = age_one_year(now.survivors(jnp.exp(ln_N), interim_F), recruits, data.plus_group)
        ssb = then.spawners(numbers, interim_F)
        tac = then.catch(numbers, advised_F(points, ssb, numbers, then, after, recruits, data.plus_group))
        most = jnp.where((previous > 0) & (ssb >= b_trigger), self.max_change * previous, jnp.inf)
        return jnp.clip(tac, previous - most, previous + most)


class _Assessed(NamedTuple):
    observed: list[jax.Array]
    estimate: Estimate
    failed: Flag


class AdviceRule(_IcesRule):
    """Each year, refit the whole assessment to the data so far, forecast, and set next year's TAC.

    The forecast takes this year's TAC, and the geometric mean of the last ten years' recruits. F is the
    target, cut in proportion where SSB is under the trigger; and cut further, to zero if need be, where it
    would leave SSB under the limit. If a fit fails, the TAC stays as it was and `failed_fits` counts the
    year.

    Args:
        f_target, b_trigger, b_lim: By default the operating model's reference points.
        multiplier: Of the F target.
        max_change: The largest relative change in the TAC, while SSB is above the trigger.
    """

    family: ClassVar[str] = "ices"
    is_heavy: ClassVar[bool] = True

    def init(self, observation: Observation) -> _Assessed:
        return _Assessed(*_outlook_in(observation).assessor.first(), failed=jnp.asarray(False))

    def step(self, memory: _Assessed, observation: Observation) -> tuple[_Assessed, jax.Array]:
        outlook, row = _outlook_in(observation), observation["row"]
        observed = outlook.assessor.with_year(memory.observed, row, observation["fleets"])
        fit = outlook.assessor.refit(observed, row, memory.estimate)
        recent = jax.lax.dynamic_slice(fit.ln_N[:, 0], (row - len(outlook.recruits),), outlook.recruits.shape)
        tac = self._tac(observation, fit.ln_N[row], fit.F_states[row - 1], jnp.exp(recent.mean()))
        estimate = jax.tree.map(
            lambda old, new: jnp.where(fit.failed, old, new), memory.estimate, fit.estimate
        )
        return _Assessed(observed, estimate, fit.failed), jnp.where(fit.failed, observation["tac"], tac)

    def failed(self, memory: _Assessed) -> Flag:
        return memory.failed

    def in_words(self) -> str:
        return self._words("the assessment is refitted every year")


class ShortcutRule(_IcesRule):
    """As `AdviceRule`, with the same settings, but nothing is fitted.

    It sees the true numbers and selectivity with lognormal errors, whose covariance is that of the fit's
    latest states. It is thousands of times as quick, and knows nothing of bias or lag in the assessment.

    Args:
        f_target: By default the operating model's, as are the next two.
        b_trigger: The SSB below which F is cut.
        b_lim: The SSB that the advice must keep above.
        multiplier: Of the F target.
        max_change: The largest relative change in the TAC, while SSB is above the trigger.
    """

    family: ClassVar[str] = "ices-shortcut"

    def init(self, observation: Observation) -> Array:
        """The logarithms of the recent recruits."""
        return jnp.log(_outlook_in(observation).recruits)

    def step(self, recent: jax.Array, observation: Observation) -> tuple[jax.Array, jax.Array]:
        ln_N, F_states = jnp.split(observation["perceived"], [len(_outlook_in(observation).data.ages)])
        return jnp.append(recent[1:], ln_N[0]), self._tac(observation, ln_N, F_states, jnp.exp(recent.mean()))

    def in_words(self) -> str:
        return self._words("the assessment's error is simulated")


def _outlook_in(observation: Observation) -> Outlook:
    if "outlook" not in observation:
        raise InputError("An ICES rule needs the operating model of a SAM fit. Use sam.operating_model.")
    return observation["outlook"]
