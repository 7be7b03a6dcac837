"""Everything that a fit reports at its optimum, with variances by the delta method."""

import math
from collections import OrderedDict
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array
from ...jit.program import quick_program
from ..model.problem import Evaluation, Problem
from ..model.terms import ObservedTerm, Penalty

Loadings = Mapping[str, np.ndarray]  # By quantity, its elements' rows of a square root of the covariance.


class EvaluatedSeries(NamedTuple):
    """An observed term at one set of parameter values."""

    observed: np.ndarray
    fitted: np.ndarray
    residuals: np.ndarray
    log_likelihood: np.ndarray
    possible: np.ndarray
    weights: np.ndarray
    years: np.ndarray | None


class Report(NamedTuple):
    """The model's quantities, terms, observed series and penalties at one set of parameter values."""

    values: OrderedDict[str, np.ndarray]
    terms: OrderedDict[str, np.ndarray]
    series: OrderedDict[str, EvaluatedSeries]
    penalties: OrderedDict[str, Penalty]


class ReportWithErrors(NamedTuple):
    """A report with its variances.

    Loadings are rows of a square root of the covariance. `loadings` are those that a saved fit keeps, and
    `find_loadings` gives those of any quantities.
    """

    report: Report
    variances: Mapping[str, np.ndarray]
    loadings: Loadings
    find_loadings: Callable[[tuple[str, ...]], Loadings]


def report_on(evaluation: Evaluation, values: OrderedDict[str, jax.Array]) -> Report:
    """Make the report of an evaluation.

    Gradients of the evaluation are stopped, since a residual may have no derivative.
    """
    evaluation = jax.lax.stop_gradient(evaluation)
    terms = evaluation.outcome.terms.items()
    return Report(
        values=values,  # type: ignore[arg-type]
        terms=evaluation.terms,  # type: ignore[arg-type]
        series=OrderedDict(
            (name, _series(term, evaluation.log_likelihoods[name]))
            for name, term in evaluation.observations.items()
        ),
        penalties=OrderedDict((name, term) for name, term in terms if isinstance(term, Penalty)),
    )


def report_at_start(problem: Problem) -> Report:
    return jax.device_get(_report_at_start(problem))


@quick_program
def _report_at_start(problem: Problem) -> Report:
    return report_on(problem.at(problem.layout.start), OrderedDict())


def kept_names(problem: Problem, values: Mapping[str, Array]) -> tuple[str, ...]:
    """Name the quantities whose covariance is saved: the fixed effects, and all scalars."""
    fixed_effects = {slot.name for slot in problem.layout.slots}
    return tuple(name for name, value in values.items() if name in fixed_effects or not value.ndim)


def flattened(values: Mapping[str, Array]) -> jax.Array:
    """Join the elements of every quantity into one vector."""
    return jnp.concatenate([value.ravel() for value in values.values()])


class Elements:
    """Where each quantity lies in the `flattened` vector."""

    def __init__(self, values: Mapping[str, Array]) -> None:
        self.places: dict[str, np.ndarray] = {}
        self.count = 0
        for name, value in values.items():
            self.places[name] = self.count + np.arange(math.prod(value.shape)).reshape(value.shape)
            self.count += self.places[name].size

    def of(self, names: Collection[str]) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(self.places[name].ravel() for name in names)])

    def by_name(self, vector: np.ndarray) -> dict[str, np.ndarray]:
        return {name: vector[places] for name, places in self.places.items()}

    def rows_by_name(self, rows: np.ndarray, names: Collection[str]) -> dict[str, np.ndarray]:
        """Split an array with a row for each element of `names`."""
        ends = np.cumsum([self.places[name].size for name in names], dtype=int)
        return dict(zip(names, np.split(rows, ends[:-1]), strict=False))


def _series(term: ObservedTerm, log_likelihood: Array) -> EvaluatedSeries:
    found = term.compare()
    parts = (
        term.values,
        found.fitted,
        found.residuals,
        log_likelihood,
        found.possible,
        term.weights(),
        term.years,
    )
    return EvaluatedSeries._make(parts)
