"""What a model function returns, and the kinds of term in it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from ..core.arrays import Array, Flag, Numeric
from ..core.errors import InputError
from ..core.tracing import trace
from .families import checked_log_prob, is_gaussian
from .laws import CannotDraw, check_shapes, traced_draw
from .observation import ObservedTerm

Selection: TypeAlias = Any  # Whatever NumPy takes as an index.


class Penalty(eqx.Module):
    value: Array
    warning: str = eqx.field(static=True)
    years: Array | None = None


class Assumption(eqx.Module):
    """Plain numbers that are known to hold no observations, such as a built-in model's penalty on growth."""

    value: Array


class Process(eqx.Module):
    """A `process` or a prior, traced. Both functions take the whole of the parameter `name`.

    It describes so many `elements` of that parameter. If it `is_pointwise`, each has its own density.
    """

    name: str = eqx.field(static=True)
    log_density: Callable[[Array], jax.Array]
    redraw: Callable[[Array, Array], jax.Array]  # With a key.
    elements: int = eqx.field(static=True)
    is_prior: bool = eqx.field(static=True)
    is_gaussian: bool = eqx.field(static=True)
    is_pointwise: bool = eqx.field(static=True)


@dataclass(frozen=True)
class DeclaredProcess:
    """As the model function gives it. A prior has a mask of the elements that are `counted`."""

    name: str
    distribution: dist.Distribution
    at: Selection = ...
    counted: Array | None = None

    def log_density(self, whole: Array) -> jax.Array:
        verb, law, part = (
            "process" if self.counted is None else f"the prior of '{self.name}'",
            self.distribution,
            whole[self.at],
        )
        check_shapes(verb, law, part.shape)
        densities = checked_log_prob(verb, law, part)
        if self.counted is not None:
            densities = jnp.where(
                self.counted.any(axis=tuple(range(densities.ndim, part.ndim))), densities, 0.0
            )
        return jnp.sum(densities)

    def redraw(self, whole: Array, key: Array) -> jax.Array:
        shape, law = whole[self.at].shape, self.distribution
        return (
            jnp.asarray(whole)
            .at[self.at]
            .set(law.expand(shape[: len(shape) - len(law.event_shape)]).sample(key))
        )

    def traced(self, whole: Array, drawing: bool) -> Process:
        return Process(
            name=self.name,
            log_density=trace(self.log_density, whole),
            redraw=traced_draw(self.redraw, whole) if drawing else CannotDraw(),
            elements=whole[self.at].size,
            is_prior=self.counted is not None,
            is_gaussian=is_gaussian(self.distribution),
            is_pointwise=not self.distribution.event_shape,
        )


class Early(eqx.Module):
    value: "Term"


Term: TypeAlias = ObservedTerm | DeclaredProcess | Process | Assumption | Penalty | Early | Array


@dataclass(frozen=True)
class Outcome:
    """The parts of a negative log-likelihood, and the quantities to report with errors.

    Args:
        terms: By name: a number, an array to be summed, or an `observe`, `process`, `penalty` or `early`.
        derived: By name: numbers or arrays. A function of no arguments that returns them keeps
            costly ones out of the optimiser's compiled program.
    """

    terms: Mapping[str, Term | Numeric]
    derived: Mapping[str, ArrayLike] | Callable[[], Mapping[str, ArrayLike]] = field(default_factory=dict)


def process(name: str, distribution: dist.Distribution, *, at: Selection = ...) -> DeclaredProcess:
    """A term that draws the parameter `name` from a numpyro `distribution`, so that it can be simulated.

    `at` picks a part of it, such as `np.s_[1:]`. The distribution may depend on its earlier elements.
    """
    if not isinstance(name, str):
        raise InputError(
            'process needs the name of a parameter first, as in process("u", dist.Normal(0, s)).'
        )
    return DeclaredProcess(name, distribution, at)


def penalty(value: ArrayLike, warning: str = "", *, years: ArrayLike | None = None) -> Penalty:
    """A term that should be zero at the optimum. If it is not, the fit warns, adding `warning`.

    Given a value for each of `years`, a retrospective peel leaves out those of the years that it drops.
    """
    term = Penalty(jnp.asarray(value, float), warning, None if years is None else jnp.asarray(years))
    if term.years is not None and term.value.shape != term.years.shape:
        raise InputError("penalty was given years, so it needs one value for each of them.")
    return term


def early(value: Term | ArrayLike) -> Early:
    """A term that counts only before the last phase, to steady a fit while few parameters are free.

    Args:
        value: A number or an array, whose sum is added to the objective.
    """
    return Early(as_term(value))


def as_term(given: Term | ArrayLike) -> Term:
    return given if isinstance(given, eqx.Module | DeclaredProcess) else jnp.asarray(given, float)


def term_total(term: Term, parameters: Mapping[str, Array], last_phase: Flag | bool) -> jax.Array:
    """What a term of any kind adds to the objective."""
    if isinstance(term, ObservedTerm):
        return -jnp.sum(term.log_likelihood())
    if isinstance(term, Process | DeclaredProcess):
        return -term.log_density(parameters[term.name])
    if isinstance(term, Early):
        return jnp.where(last_phase, 0.0, term_total(term.value, parameters, last_phase))
    return jnp.sum(term.value if isinstance(term, Penalty | Assumption) else term)
