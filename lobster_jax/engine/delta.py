"""Everything a fit reports at its optimum, with delta-method variances, from one compiled program."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .derivatives import in_chunks
from .observation import Observation
from .outcome import Penalty
from .problem import Evaluation, Problem


class Series(NamedTuple):
    """An observed term at one set of parameter values."""

    observed: Any
    fitted: Any
    residuals: Any
    log_likelihood: Any
    possible: Any
    years: Any


class Description(NamedTuple):
    """`loadings` has, for some quantities, the derivative along each column of the covariance's root."""

    values: OrderedDict[str, Any]
    variances: OrderedDict[str, Any]
    loadings: OrderedDict[str, Any]
    terms: OrderedDict[str, Any]
    series: OrderedDict[str, Series]
    penalties: dict[str, str]


@eqx.filter_jit
def describe(problem: Problem, x: Any, root: Any, keep: tuple[str, ...] | None = None) -> Description:
    """Describe the model at `x`, whose covariance is `root @ root.T`.

    Loadings are kept for the quantities named in `keep`: by default, parameters and scalars.
    """
    return propagate(problem.at, x, root, keep or problem)


def propagate(
    evaluate: Callable[[jax.Array], Evaluation],
    x: jax.Array,
    root: jax.Array,
    keep: tuple[str, ...] | Problem,
) -> Description:
    """The delta method for the quantities of `evaluate(x)`, a chunk of directions at a time.

    Loadings are kept for the names in `keep`; given a problem, for its fixed effects and all scalars.
    """
    penalties: dict[str, str] = {}

    def quantities(x: jax.Array) -> tuple[Any, Any]:
        found = evaluate(x)
        penalties.update(
            {name: t.warning for name, t in found.outcome.terms.items() if isinstance(t, Penalty)}
        )
        fixed = jax.lax.stop_gradient
        series = OrderedDict((name, fixed(_series(term))) for name, term in found.observations.items())
        return found.quantities(), (found.terms, series)

    values, derivative, (terms, series) = jax.linearize(quantities, x, has_aux=True)
    if isinstance(keep, Problem):
        keep = (
            *(slot.name for slot in keep.layout.slots),
            *(name for name, value in values.items() if not value.ndim),
        )
    kept = [name for name in values if name in keep]

    def accumulate(variances: Any, directions: jax.Array) -> tuple[Any, Any]:
        changes = jax.vmap(derivative)(directions)
        variances = jax.tree.map(lambda total, change: total + jnp.sum(change**2, 0), variances, changes)
        return variances, OrderedDict((name, changes[name]) for name in kept)

    variances, loadings = jax.lax.scan(accumulate, jax.tree.map(jnp.zeros_like, values), in_chunks(root.T))
    loadings = jax.tree.map(lambda part: part.reshape(part.shape[0] * part.shape[1], -1).T, loadings)
    return Description(values, variances, loadings, terms, series, penalties)


def _series(term: Observation) -> Series:
    term = Observation(*jax.lax.stop_gradient((term.distribution, term.values)), term.years, term.weight)
    return Series(
        term.values, term.fitted(), term.residuals(), term.log_likelihood(), term.possible(), term.years
    )
