"""What every population does: one year's step, and its equilibrium."""

import abc
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import Array, Count, Numeric, PyTree

Tree = TypeVar("Tree")


class Shocks(NamedTuple):
    """What makes one year differ from the fitted model's expectation. None means no difference."""

    recruitment: Numeric | None = None  # Multiplies the recruits that arrive at the end of the year.
    survival: Array | None = None  # Multiplies next year's numbers at age.
    surplus: Numeric | None = None  # Is added to the production of a stock that has no ages.
    # The multipliers of lasting changes in recruitment, natural mortality and growth.
    regime: Numeric | None = None
    M: Numeric | None = None
    growth: Numeric | None = None


class Year(NamedTuple):
    """What happened to a stock in one year."""

    biomass: Array  # That which its status is judged by, which is usually the spawning biomass.
    catch: Array  # That which counts against a TAC.
    pressure: Array  # The fishing pressure, on the scale of the stock's reference points.
    recruits: Array | None
    indices: tuple[Array, ...]  # What each survey would show without error.
    detail: PyTree  # Whatever else this kind of population knows.


class Population(eqx.Module):
    """One year's biology and fishing. The stock itself is a separate `state`.

    A *pressure* is one number that scales all the fishing: an Fbar, a harvest rate or a multiple of recent F.
    """

    @abc.abstractmethod
    def step(self, state: PyTree, pressure: Numeric, shocks: Shocks) -> tuple[PyTree, Year]:
        """Fish for a year at this pressure. Return the state at the start of the next, and what happened."""

    @abc.abstractmethod
    def pressure_for(self, state: PyTree, catch: Numeric, shocks: Shocks) -> Array:
        """Return the pressure that takes this catch, or the highest allowed if even that takes less."""

    @abc.abstractmethod
    def equilibrium(self, pressure: Numeric) -> Year:
        """Return the year that repeats for ever at this pressure, with no shocks.

        Its biomass and catch are negative where the stock cannot replace itself. A search then has a slope
        to follow.
        """

    def take(self, state: PyTree, catch: Numeric, shocks: Shocks) -> tuple[PyTree, Year]:
        """Fish for a year, for this catch."""
        return self.step(state, self.pressure_for(state, catch, shocks), shocks)


class ByYear(eqx.Module):
    """Marks a part of a population, or of its shocks, whose arrays all have a first axis of years.

    The last year goes on for ever.
    """

    values: PyTree


def by_year(values: Tree) -> Tree:
    """Mark `values` as `ByYear`. The result may stand wherever one year's values would, until `in_year`."""
    return ByYear(values)  # type: ignore[return-value]


def in_year(tree: Tree, year: Count | int) -> Tree:
    """Replace each part that is `ByYear` with its values in one year, counted from 0."""

    def row(table: Array) -> Array:
        if isinstance(year, int):
            return table[min(year, len(table) - 1)]
        return jax.lax.dynamic_index_in_dim(table, year, keepdims=False)  # It stops at the last row too.

    def is_by_year(node: object) -> bool:
        return isinstance(node, ByYear)

    return jax.tree.map(
        lambda node: jax.tree.map(row, node.values) if is_by_year(node) else node, tree, is_leaf=is_by_year
    )


def one_draw(draws: Tree, replicate: Count | int) -> Tree:
    """Replicate i takes draw i along the first axis, cycling when they run out. A lone number is shared."""

    def own(values: Array) -> Array:
        if np.ndim(values) == 0:
            return values
        return values[0] if len(values) == 1 else jnp.asarray(values)[replicate % len(values)]

    return jax.tree.map(own, draws)


def scaled(values: Tree, multiplier: Numeric | None) -> Tree:
    """Apply one of the `Shocks`, which may be absent."""
    return values if multiplier is None or values is None else values * multiplier  # type: ignore[operator, return-value]
