"""A catch that follows last year's index, with a plateau: the third family of Breen (2011)."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core import fast_log as vectorised
from ...core.arrays import Numeric
from ...core.errors import require_known
from ...core.formatting import number
from ..loop import Observation
from ..rules import Arithmetic, RealData, last_tac, require, setting

LATENT_YEARS = {"none": 0.0, "simple": 1.0, "asymmetric": 2.0}


class _Memory(NamedTuple):
    tac: Numeric  # The last that it advised.
    before: Numeric  # The TAC that was in force when it did so.


def _latent_code(value: str | float) -> float:
    if isinstance(value, str):
        require_known([value], LATENT_YEARS, "latent year")
        return LATENT_YEARS[value]
    return value * 1.0


class PlateauRule(eqx.Module):
    """A TAC from last year's observed index I (rule 3).

    The TAC is 0 below `close`; `height ((I - close) / (left - close))^shape` up to `left`; `height`
    up to `right`; then `height (1 + slope (I - right) / left)`. A relative change under `min_change`
    is not made, and one over `max_change` is cut to it. In the year after a change, a "simple"
    `latent` year (1) allows no other, and an "asymmetric" one (2) only a cut. A year with no index leaves the
    TAC as it was.

    Args:
        left, right: The index at each end of the plateau.
        height: The TAC on the plateau.
        close: The index below which the fishery closes.
        shape: The power of the rise from there to the plateau.
        slope: Of the rise beyond the plateau; 0 for none.
        min_change, max_change: The least and greatest relative change in the TAC.
        latent: What may follow a change: anything ("none", or 0), nothing ("simple") or a cut ("asymmetric").
    """

    left: float = setting()
    right: float = setting()
    height: float = setting()
    close: float = setting(default=0.0)
    shape: float = setting(default=1.0)
    slope: float = setting(default=1.0)
    min_change: float = setting(default=0.0)
    max_change: float = setting(default=np.inf)
    latent: float = eqx.field(converter=_latent_code, default=0.0)

    family: ClassVar[str] = "plateau"
    tuned_setting: ClassVar[str] = "height"
    word_settings: ClassVar[tuple[str, ...]] = ("latent",)

    def __check_init__(self) -> None:
        require(
            (self.close < self.left) & (self.left <= self.right) & (self.left > 0),
            "A plateau rule needs close < left <= right, and left above 0.",
        )
        require(
            (self.height > 0) & (self.shape > 0) & (self.slope >= 0),
            "A plateau rule needs height and shape above 0, and slope of 0 or more.",
        )
        require(
            (self.min_change >= 0) & (self.min_change <= self.max_change),
            "A plateau rule needs 0 <= min_change <= max_change, as fractions such as 0.1.",
        )
        require(
            (self.latent == 0) | (self.latent == 1) | (self.latent == 2),
            "latent must be 'none', 'simple' or 'asymmetric' (or 0, 1 or 2).",
        )

    def curve(self, index: jax.Array | np.ndarray) -> jax.Array:
        """The TAC before the limits on change."""
        fraction = jnp.clip((index - self.close) / (self.left - self.close), 0.0, 1.0)
        rebuilding = jax.lax.cond(
            self.shape == 1, lambda: fraction, lambda: jnp.exp(self.shape * vectorised.log(fraction))
        )
        return self.height * (rebuilding + self.slope / self.left * jnp.maximum(index - self.right, 0.0))

    def limited(self, proposed: jax.Array, previous: Numeric) -> jax.Array:
        """`proposed` after the least and greatest change. A closed fishery may reopen at any level."""
        change = proposed - previous
        most = jnp.where(previous > 0, self.max_change * previous, jnp.inf)
        capped = jnp.where(abs(change) > most, previous + jnp.sign(change) * most, proposed)
        return jnp.where(abs(change) < self.min_change * previous, previous, capped)

    def init(self, observation: Observation) -> _Memory:
        require_known(["index", "tac"], observation, "observation")
        return _Memory(observation["tac"] * 1.0, observation["tac"] * 1.0)

    def step(self, state: _Memory, observation: Observation) -> tuple[_Memory, jax.Array]:
        previous = last_tac(observation, state.tac)
        tac = self.limited(self.curve(observation["index"]), previous)
        waiting = (previous != state.before) & ((self.latent == 1) | ((self.latent == 2) & (tac > previous)))
        tac = jnp.where(waiting | jnp.isnan(observation["index"]), previous, tac)
        return _Memory(tac, previous), tac

    def in_words(self) -> str:
        level = number(self.left) + (f" to {number(self.right)}" if self.right > self.left else "")
        parts = [f"{number(self.height)} at an index of {level}, falling to 0 at {number(self.close)}"]
        if self.shape != 1:
            parts.append(f"that fall is curved by a power of {self.shape:g}")
        if self.slope > 0:
            rise = number(self.height * self.slope / self.left)
            parts.append(f"rising by {rise} for each unit of the index above {number(self.right)}")
        else:
            parts.append("no more at a higher index")
        parts += self._limits_in_words()
        if self.latent:
            parts.append(self._latency_in_words())
        return "; ".join(parts)

    def _limits_in_words(self) -> list[str]:
        limits = []
        if self.min_change > 0:
            limits.append(f"no change under {100 * self.min_change:g}%")
        if np.isfinite(self.max_change):
            limits.append(f"changes of at most {100 * self.max_change:g}%")
        return limits

    def _latency_in_words(self) -> str:
        return f"no {'change' if self.latent == 1 else 'rise'} in the year after a change"

    def advice(self, real: RealData) -> Arithmetic:
        year, index = real.years[-1], real.one_index()[-1]
        proposed = self.curve(index)
        _, final = self.step(_Memory(real.tac, np.nan if real.tac_changed else real.tac), {"index": index})
        steps = [
            f"1. {real.names[0]} in {year} = {index:g}",
            f"2. The rule gives {proposed:.2f}: {self._formula(index)}",
            f"3. From {real.tac:g}, with {' and '.join(self._limits_in_words()) or 'no limit on change'}: "
            f"{self.limited(proposed, real.tac):.2f}",
        ]
        if self.latent:
            history = "changed" if real.tac_changed else "is taken not to have changed (see --changed)"
            steps.append(
                f"4. With {self._latency_in_words()}, and a TAC that {history} in {year}: {final:.2f}"
            )
        return Arithmetic(steps, float(final))

    def _formula(self, index: float) -> str:
        if index <= self.close:
            return f"at or below {self.close:g}, so the fishery would close"
        if index < self.left:
            share = f"({index:g} - {self.close:g}) / ({self.left:g} - {self.close:g})"
            return f"{self.height:g} x ({share})^{self.shape:g}"
        if index <= self.right:
            return f"on the plateau from {self.left:g} to {self.right:g}"
        return f"{self.height:g} x (1 + {self.slope:g} x ({index:g} - {self.right:g}) / {self.left:g})"
