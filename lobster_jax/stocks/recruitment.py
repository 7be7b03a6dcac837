"""Stock-recruit curves, each with its equilibrium, and how recruits enter a population."""

from typing import NamedTuple, Protocol

import equinox as eqx

from ..core.arrays import Array, Numeric
from ..fisheries.baranov import array_namespace

TINY = 1e-30  # Keeps a stock with no spawners from giving 0/0.


class Curve(Protocol):
    def recruits(self, spawners: Array) -> Array: ...

    def equilibrium(self, spawners_per_recruit: Array) -> Array:
        """Return the recruits that just replace themselves. They are 0 or less where none can."""


class BevertonHolt(NamedTuple):
    """R = S / (a + b S). The `offset` is added to S from year to year, as Stock Synthesis does."""

    a: Numeric
    b: Numeric
    offset: Numeric = TINY

    @classmethod
    def by_steepness(cls, R0: Numeric, S0: Numeric, h: Numeric, offset: Numeric = TINY) -> "BevertonHolt":
        """Make the curve through the unfished R0 and S0, with a share h of R0 at a fifth of S0."""
        return cls((1 - h) * S0 / (4 * h * R0), (5 * h - 1) / (4 * h * R0), offset)

    def recruits(self, spawners: Array) -> Array:
        return (spawners + self.offset) / (self.a + self.b * (spawners + self.offset))

    def equilibrium(self, spawners_per_recruit: Array) -> Array:
        return (1 - self.a / spawners_per_recruit) / self.b


class Ricker(NamedTuple):
    """R = a S exp(-b S)."""

    a: Numeric
    b: Numeric

    def recruits(self, spawners: Array) -> Array:
        return self.a * spawners * array_namespace(spawners, self.b).exp(-self.b * spawners)

    def equilibrium(self, spawners_per_recruit: Array) -> Array:
        replacement = self.a * spawners_per_recruit
        return array_namespace(replacement).log(replacement) / (self.b * spawners_per_recruit)


class HockeyStick(NamedTuple):
    """Recruits are in proportion to the spawners up to the `breakpoint`, and at the `plateau` above it."""

    plateau: Numeric
    breakpoint: Numeric

    def recruits(self, spawners: Array) -> Array:
        return self.plateau * array_namespace(spawners, self.breakpoint).minimum(
            spawners / self.breakpoint, 1
        )

    def equilibrium(self, spawners_per_recruit: Array) -> Array:
        return self.plateau * (self.plateau * spawners_per_recruit >= self.breakpoint)


class ConstantRecruits(NamedTuple):
    """Recruits that do not depend on the spawners."""

    level: Numeric

    def recruits(self, spawners: Array) -> Array:
        return self.level * array_namespace(spawners).ones_like(spawners)

    def equilibrium(self, spawners_per_recruit: Array) -> Array:
        return self.recruits(spawners_per_recruit)


class Recruitment(eqx.Module):
    """Recruits enter the first age `lag` years after they are spawned. Each group gets its `shares` of them.

    With a lag of 0 they are spawned by the older fish, at the start of the year in which they enter.
    """

    curve: Curve
    lag: int = eqx.field(static=True)
    shares: Numeric | None = None  # With an axis for each axis of groups.
