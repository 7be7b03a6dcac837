"""What a model function returns: an `Outcome`, with terms such as `observe`, `process` and `penalty`."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from ...core.arrays import Array, Flag, Numeric
from ...core.errors import InputError
from ...jit.trace import Traced, partition, trace
from ..distributions.conditionals import Conditionals
from ..distributions.properties import checked_log_prob, is_gaussian
from ..distributions.traced import (
    CannotDraw,
    Comparison,
    TracedDistribution,
    check_shapes,
    fits_within,
    trace_distribution,
    traced_draw,
)

Selection: TypeAlias = Any  # Whatever NumPy takes as an index.
MIN_BATCHED_TERMS, MAX_BATCHED_WORK = 3, 50_000


class ObservedTerm(eqx.Module):
    """See `observe`. A point is one independent observation: a number, or a whole composition.

    A point that is missing or has no weight is not `present`, and adds nothing to the objective or gradient.
    """

    distribution: dist.Distribution | TracedDistribution
    values: Array
    years: Array | None
    weight: Array

    @property
    def law(self) -> TracedDistribution:
        if isinstance(self.distribution, TracedDistribution):
            return self.distribution
        return trace_distribution(self.distribution, self.values)

    def traced(self, drawing: bool) -> "ObservedTerm":
        return replace(self, distribution=self.law.traced(drawing))

    def present(self) -> jax.Array:
        return ~jnp.all(jnp.isnan(self.values), axis=self._event_axes()) & (self.weight != 0)

    def weights(self) -> jax.Array:
        """By point; zero where it is not present."""
        return jnp.where(self.present(), self.weight, 0.0)

    def log_likelihood(self) -> jax.Array:
        """The weighted log-likelihood of each point; zero where it is not present."""
        present = self.present()
        density = jnp.where(present, self.law.log_prob(self._filled(present)), 0.0)
        return jnp.where(present, self.weight, 0.0) * density

    def simulate(self, key: Array) -> jax.Array:
        """New values, missing where the real ones do not count."""
        present = self.present()
        drawn = self.law.draw(jnp.where(present, self.weight, 1.0), key)
        return self._where(present, jnp.where(jnp.isnan(self.values), jnp.nan, drawn), jnp.nan)

    def compare(self) -> Comparison:
        """A point that is not present is possible, and has no residual."""
        present = self.present()
        found = self.law.compare(self._filled(present), jnp.where(present, self.weight, 1.0))
        residuals = self._where(present, found.residuals, jnp.nan)
        return found._replace(possible=found.possible | ~present, residuals=residuals)

    def conditionals(self) -> Conditionals:
        """The distribution of each element, given those before it in its vector."""
        assert self.law.conditionals is not None
        present = self.present()
        found = self.law.conditionals(self._filled(present), jnp.where(present, self.weight, 1.0))
        counted = found.counted & jnp.expand_dims(present, self._event_axes())
        density = None if found.log_density is None else jnp.where(counted, found.log_density, 0.0)
        return replace(found, counted=counted, log_density=density)

    def is_finite(self, drawn: Array) -> jax.Array:
        """By point, whether new values are finite wherever the real ones are."""
        return jnp.all(jnp.isfinite(drawn) | jnp.isnan(self.values), axis=self._event_axes())

    def fitted(self) -> Array:
        return self.compare().fitted

    def residuals(self) -> Array:
        return self.compare().residuals

    def _event_axes(self) -> tuple[int, ...]:
        return tuple(range(-self.law.event_ndim, 0))

    def _filled(self, present: Array) -> jax.Array:
        """The values with a harmless stand-in for the other points, whose NaN would reach the gradient."""
        return self._where(present, self.values, self.law.stand_in)

    def _where(self, points: Array, chosen: Array, otherwise: Array | float) -> jax.Array:
        return jnp.where(jnp.expand_dims(points, self._event_axes()), chosen, otherwise)


def log_likelihoods(terms: Mapping[str, ObservedTerm]) -> dict[str, jax.Array]:
    """Each term's `log_likelihood`. Terms that differ only in their arrays, as surveys do, take one `vmap`.

    A model with many such terms then has far less to compile.
    """
    groups: dict[Hashable, dict[str, list[Array]]] = defaultdict(dict)
    for name, term in terms.items():
        law = term.law
        arrays, static = partition((law.log_prob, law.stand_in, term.values, term.weight))
        types = tuple((array.shape, array.dtype) for array in arrays)
        is_light = isinstance(law.log_prob, Traced) and law.log_prob.graph.summary.work < MAX_BATCHED_WORK
        groups[(static, types, law.event_ndim) if is_light else name][name] = arrays
    found: dict[str, jax.Array] = {}
    for group in groups.values():
        if len(group) < MIN_BATCHED_TERMS:
            found |= {name: terms[name].log_likelihood() for name in group}
        else:
            stacked = [jnp.stack(arrays) for arrays in zip(*group.values(), strict=True)]
            batch = jax.vmap(partial(_log_likelihood_like, terms[next(iter(group))]))(stacked)
            found |= dict(zip(group, jnp.unstack(batch), strict=True))
    return {name: found[name] for name in terms}


def _log_likelihood_like(term: ObservedTerm, arrays: Sequence[Array]) -> jax.Array:
    static = partition((term.law.log_prob, term.law.stand_in, term.values, term.weight))[1]
    log_prob, stand_in, values, weight = static.around(list(arrays))
    law = replace(term.law, log_prob=log_prob, stand_in=stand_in)
    return ObservedTerm(law, values, term.years, weight).log_likelihood()


def observe(
    distribution: dist.Distribution,
    values: ArrayLike,
    *,
    years: ArrayLike | None = None,
    weight: ArrayLike = 1.0,
) -> ObservedTerm:
    """A term saying that `values` were drawn from a numpyro `distribution`.

    Args:
        distribution: Its shape must broadcast to that of `values`.
        values: NaN is a missing observation. A vector may be partly missing if it is multivariate normal or
            its elements are independent.
        years: Labels for the first axis, used in messages, plots and saved results.
        weight: Multiplies the log-likelihood: a number, or one for each observation. A point of weight w
            counts as the mean of w such points, in its residual and in simulation too. Zero leaves it out.
    """
    observed, weights = _numbers("values", values, float), _numbers("weights", weight, float)
    check_shapes("observe", distribution, observed.shape)
    points = observed.shape[: observed.ndim - len(distribution.event_shape)]
    if not fits_within(weights.shape, points):
        raise InputError(
            f"observe was given weights of shape {weights.shape} for observations of shape {points}. Give "
            "one weight, or one for each observation; a whole vector is one. For one a row, write "
            "weight[:, None]."
        )
    labels = None if years is None else _numbers("years", years)
    if labels is not None and (labels.ndim != 1 or labels.shape != observed.shape[:1]):
        raise InputError(
            f"observe was given years of shape {labels.shape} for values of shape {observed.shape}. "
            "Give one year for each entry of the first axis."
        )
    if labels is not None and weights.shape == labels.shape != (1,) and len(points) > 1:
        warnings.warn(
            "observe was given as many weights as years, and applies them along the last axis. For one a "
            "year, write weight[:, None]; for one a column, weight[None].",
            stacklevel=2,
        )
    return ObservedTerm(distribution, observed, labels, weights)


def _numbers(role: str, given: ArrayLike, dtype: type | None = None) -> jax.Array:
    try:
        return jnp.asarray(given, dtype)
    except (TypeError, ValueError):
        raise InputError(
            f"observe needs its {role} as an array of numbers, with NaN for any that are missing. Turn text "
            "and dates into numbers beforehand, and put frame.to_numpy() in the data for a whole table."
        ) from None


class Penalty(eqx.Module):
    """See `penalty`."""

    value: Array
    warning: str = eqx.field(static=True)
    years: Array | None = None


class Assumption(eqx.Module):
    """Plain numbers that are known to hold no observations, such as a built-in model's penalty on growth."""

    value: Array


class Process(eqx.Module):
    """A `process` or a prior, traced. Both functions take the whole of the parameter `name`.

    `elements` counts those that it gives a density for. If it `is_pointwise`, they are independent.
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
    """A `process` or a prior before it is traced. A prior has a mask of the elements that are `counted`."""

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
        drawn = law.expand(shape[: len(shape) - len(law.event_shape)]).sample(key)
        # Setting every element would add an empty constant, and `sample` would not find the fit's programs.
        return jnp.asarray(drawn, float) if self.at is ... else jnp.asarray(whole).at[self.at].set(drawn)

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
    """See `early`."""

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
