"""What a model function returns, and the kinds of term in it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp

from ..core.errors import InputError
from .observation import Observation, check_shapes


@dataclass(frozen=True)
class Outcome:
    """The parts of a negative log-likelihood, and the quantities to report with errors.

    Args:
        terms: By name: a number, an array to be summed, or an `observe`, `process`, `penalty` or `early`.
        derived: By name: numbers or arrays. A function of no arguments that returns them keeps
            costly ones out of the optimiser's compiled program.
    """

    terms: Mapping[str, Any]
    derived: Mapping[str, Any] | Callable[[], Mapping[str, Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class Penalty:
    value: Any
    warning: str
    years: Any = None


@dataclass(frozen=True)
class Early:
    value: Any


@dataclass(frozen=True)
class Process:
    name: str
    distribution: Any
    at: Any

    def total(self, parameters: Mapping[str, jax.Array]) -> jax.Array:
        values, law = parameters[self.name][self.at], self.distribution
        check_shapes("process", law, values.shape)
        return -jnp.sum(law.log_prob(values))


def process(name: str, distribution: Any, *, at: Any = ...) -> Process:
    """A term that draws the parameter `name` from a numpyro `distribution`, so that it can be simulated.

    `at` picks a part of it, such as `np.s_[1:]`. The distribution may depend on its earlier elements.
    """
    if not isinstance(name, str):
        raise InputError(
            'process needs the name of a parameter first, as in process("u", dist.Normal(0, s)).'
        )
    return Process(name, distribution, at)


def penalty(value: Any, warning: str = "", *, years: Any = None) -> Penalty:
    """A term that should be zero at the optimum. If it is not, the fit warns, adding `warning`.

    Given a value for each of `years`, a retrospective peel leaves out those of the years that it drops.
    """
    if years is not None and jnp.shape(jnp.asarray(value)) != jnp.shape(jnp.asarray(years)):
        raise InputError("penalty was given years, so it needs one value for each of them.")
    return Penalty(value, warning, years)


def early(value: Any) -> Early:
    """A term that counts only before the last phase, to steady a fit while few parameters are free."""
    return Early(value)


def term_total(term: Any, parameters: Mapping[str, jax.Array], last_phase: Any) -> jax.Array:
    """What a term of any kind adds to the objective."""
    if isinstance(term, Observation):
        return -jnp.sum(term.log_likelihood())
    if isinstance(term, Process):
        return term.total(parameters)
    if isinstance(term, Early):
        return jnp.where(last_phase, 0.0, term_total(term.value, parameters, last_phase))
    return jnp.sum(jnp.asarray(term.value if isinstance(term, Penalty) else term, float))
