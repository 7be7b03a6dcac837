"""Random effects that are shared, fixed or sum to zero, under a `process`.

Their distribution is the process's, given the constraint. Where the process is Gaussian that is Gaussian too,
and one Hessian gives both what the likelihood lacks and a way to draw from it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from ...core.arrays import Vector
from .labels import listing
from .layout import Layout, Slot
from .terms import Process
from .traced_model import TracedOutcome

MAX_ENTRIES = 1000  # The Hessian is dense.


class Quadratic(NamedTuple):
    """A negative log density about zero. With L the Cholesky factor of its Hessian, `slope` is L^-1 g."""

    value: jax.Array
    slope: jax.Array
    factor: jax.Array

    @classmethod
    def of(cls, function: Callable[[Vector], jax.Array], size: int) -> "Quadratic":
        def with_value(entries: Vector) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            value, gradient = jax.value_and_grad(function)(entries)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(with_value, has_aux=True)(jnp.zeros(size))
        factor = jnp.linalg.cholesky(hessian)
        return cls(value, solve_triangular(factor, gradient, lower=True), factor)

    def log_integral(self) -> jax.Array:
        log_root_determinant = jnp.sum(jnp.log(jnp.diag(self.factor)))
        constant = len(self.slope) * np.log(2 * np.pi) / 2
        return -self.value + self.slope @ self.slope / 2 - log_root_determinant + constant

    def draw(self, key: jax.Array) -> jax.Array:
        noise = jax.random.normal(key, self.slope.shape)
        return solve_triangular(self.factor.T, noise - self.slope, lower=False)


def processes_of(slot: Slot, outcome: TracedOutcome) -> list[Process]:
    return [term for term in outcome.terms.values() if isinstance(term, Process) and term.name == slot.name]


def has_spare_factors(slot: Slot, processes: list[Process]) -> bool:
    """Whether sharing or a zero sum leaves fewer effects than the processes have densities for.

    Each spare one carries a factor of one over the SD, which would draw that SD to zero.
    """
    described = sum(term.elements for term in processes if not term.is_prior)
    return slot.ties > 0 and described > slot.size + slot.fixed_count


def can_be_normalised(slot: Slot, processes: list[Process]) -> bool:
    whole = sum(term.elements for term in processes if not term.is_prior) >= np.prod(slot.shape)
    return bool(whole) and is_gaussian(slot, processes)


def is_gaussian(slot: Slot, processes: list[Process]) -> bool:
    return all(term.is_gaussian for term in processes) and not slot.is_bounded and slot.size <= MAX_ENTRIES


def constraint_warnings(effects: Layout, outcome: TracedOutcome, estimates_anything: bool) -> Iterator[str]:
    for slot in effects.slots if estimates_anything else ():
        processes = processes_of(slot, outcome)
        names = listing(
            [f"'{name}'" for name, term in outcome.terms.items() if any(term is x for x in processes)]
        )
        if has_spare_factors(slot, processes):
            if not can_be_normalised(slot, processes):
                yield (
                    f"The term {names} has a density for every element of '{slot.name}', though sharing or "
                    "a zero sum leaves fewer, and that could not be allowed for. Any SD estimated for it "
                    "is too small. Declare only the distinct effects, and index or centre them in the "
                    "model."
                )
        elif slot.fixed_count and sum(x.elements for x in processes if not x.is_prior) > slot.size:
            yield (
                f"The term {names} counts the fixed elements of '{slot.name}' as if they had been observed "
                "at those values, as TMB does. If they only stand in for unknowns, any SD estimated for it "
                "is too small: leave them out of the process with `at`."
            )
