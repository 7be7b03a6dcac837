"""Numbers at age under Baranov's catch equation, in which fishing and natural mortality go on all year.

Age is the last axis. Each function takes NumPy's arrays or JAX's, and gives the same kind back.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Ages = TypeVar("Ages", bound=jax.Array | np.ndarray)
Condition: TypeAlias = jax.Array | np.ndarray | np.bool_
HALVINGS = 45


def array_namespace(*arrays: object) -> ModuleType:
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def mean_survival(Z: Ages) -> Ages:
    """Return the share of fish alive on average through a year: (1 - exp(-Z)) / Z."""
    return -array_namespace(Z).expm1(-Z) / Z


def caught(numbers: Ages, F: Ages, Z: Ages) -> Ages:
    return array_namespace(numbers, F).multiply(numbers, F) * mean_survival(Z)


def age_one_year(survivors: Ages, recruits: Ages | float, plus_group: bool = True) -> Ages:
    """Move the survivors up one age, and put `recruits` in the first.

    Without a plus group, the oldest age is dropped.
    """
    xp = array_namespace(survivors, recruits)
    oldest = survivors[..., -2:-1] + survivors[..., -1:] if plus_group else survivors[..., -2:-1]
    youngest = xp.broadcast_to(xp.asarray(recruits)[..., None], oldest.shape)
    return xp.concatenate([youngest, survivors[..., :-2], oldest], axis=-1)


def survivorship(Z: Ages, plus_group: bool = True) -> Ages:
    """Return the equilibrium numbers per recruit at the start of each age."""
    xp = array_namespace(Z)
    reaching = xp.exp(Z - xp.cumsum(Z, axis=-1))
    if not plus_group:
        return reaching
    return xp.concatenate([reaching[..., :-1], reaching[..., -1:] / -xp.expm1(-Z[..., -1:])], axis=-1)


class Schedule(NamedTuple):
    """One year's mortality, selectivity, weights and fecundity at age.

    `selectivity` is F at age for a fishing pressure of one.
    """

    M: jax.Array | np.ndarray
    selectivity: jax.Array | np.ndarray
    catch_weight: jax.Array | np.ndarray  # The yield from each fish that fishing kills.
    fecundity: jax.Array | np.ndarray  # Spawning biomass for each fish alive at spawning.
    F_before: jax.Array | np.ndarray  # The shares of F and of M that come before spawning.
    M_before: jax.Array | np.ndarray

    def F_at_age(self, pressure: Ages | float) -> Ages:
        return array_namespace(pressure, self.selectivity).asarray(pressure)[..., None] * self.selectivity

    def spawners(self, numbers: Ages, pressure: Ages | float) -> Ages:
        xp = array_namespace(numbers, pressure, self.M)
        survival = xp.exp(-self.F_before * self.F_at_age(pressure) - self.M_before * self.M)
        return xp.sum(numbers * self.fecundity * survival, axis=-1)

    def catch(self, numbers: Ages, pressure: Ages | float) -> Ages:
        F = self.F_at_age(pressure)
        return array_namespace(numbers, F).sum(caught(numbers, F, F + self.M) * self.catch_weight, axis=-1)

    def survivors(self, numbers: Ages, pressure: Ages | float) -> Ages:
        xp = array_namespace(numbers, pressure, self.M)
        return numbers * xp.exp(-self.F_at_age(pressure) - self.M)

    def pressure_for(self, numbers: Ages, catch: Ages | float, most: float) -> Ages:
        """Find the fishing pressure that takes `catch`. It is `most` if even that pressure takes less."""
        return bisect(
            lambda pressure: self.catch(numbers, pressure) <= catch,
            array_namespace(numbers).full(numbers.shape[:-1], most),
        )


def bisect(holds: Callable[[Ages], Condition], most: Ages) -> Ages:
    """Find by bisection the largest value up to `most` for which a condition holds, or else 0.

    It has no derivative.
    """
    xp = array_namespace(most)

    def halve(step: int, found: Ages) -> Ages:
        trial = found + most * 0.5 ** (step + 1.0)
        return xp.where(holds(trial), trial, found)

    found = xp.zeros_like(most)
    if xp is jnp:
        return jax.lax.fori_loop(0, HALVINGS, halve, found)
    for step in range(HALVINGS):
        found = halve(step, found)
    return found
