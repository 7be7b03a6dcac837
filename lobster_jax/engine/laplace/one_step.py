"""One-step-ahead residuals, which compare each observation with its prediction from the earlier ones.

The random effects are integrated out by quadrature along one line. The line passes through their mode given
the earlier data. It runs the way that the effects move when the residual does, and is measured in standard
errors. Along it the true density of the effects is used.
"""

import warnings
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri_exp

from ...core.arrays import Array, Matrix, PyTree, Vector
from ...core.errors import InputError
from ...core.parallel import single_threaded_blas
from ...core.progress import progress
from ...jit.program import program, quick_program
from ..distributions.conditionals import Conditionals
from ..distributions.quantile_residuals import Family, quantile_residuals
from ..model.labels import listing
from ..model.model import Model
from ..model.problem import Problem, bind
from ..model.terms import ObservedTerm
from ..model.traced_model import Parameters, TracedOutcome
from ..results.fit import Fit
from ..sparse.cholesky import Cholesky
from .hessian_products import tier_of_products
from .marginal import SparseObjective
from .mode import Mode
from .sparsity import assembly_at_start

STANDARD_POINTS = np.linspace(-8, 8, 21)
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(8)
MAX_FALL = 1e6  # The largest drop in the log density that is interpolated.
# With no prior on a first state the past says nothing, though rounding may leave a vast finite variance.
MAX_VARIANCE = 1e10
DIFFERENCE_STEP = 1e-6

Masks = dict[str, np.ndarray]


def quadrature_points(centre: float, width: float) -> np.ndarray:
    """Return points on the line: around the mode, and around the `centre` that the new datum pulls it to."""
    return np.concatenate([STANDARD_POINTS, centre + width * STANDARD_POINTS])


def integrated_residual(along: np.ndarray, objectives: np.ndarray, residuals: np.ndarray) -> float:
    """Return the quantile residual with the random effects integrated out.

    The arguments give the joint objective, and the residual given the effects, at each point `along` the
    line.

    What is interpolated is linear for a linear Gaussian model, whose answer is therefore exact.
    """
    from scipy.interpolate import PchipInterpolator

    known = np.flatnonzero(np.isfinite(objectives + residuals))
    order = known[np.argsort(along[known])]
    order = order[np.diff(along[order], prepend=-np.inf) > 1e-9]
    if len(order) < len(STANDARD_POINTS) / 2:
        return np.nan
    along, fall = along[order], np.minimum(objectives[order] - objectives[order].min(), MAX_FALL)

    halves = np.diff(along)[:, None] / 2
    fine = (along[:-1, None] + halves * (1 + _POINTS)).ravel()
    beyond_normal = PchipInterpolator(along, fall - along**2 / 2)(fine)
    log_weights = np.log(halves * _WEIGHTS).ravel() - fine**2 / 2 - beyond_normal
    scores = PchipInterpolator(along, residuals[order])(fine)
    below, above = (logsumexp(log_weights + log_ndtr(side * scores)) for side in (1, -1))
    return float(np.sign(above - below) * ndtri_exp(min(below, above) - np.logaddexp(below, above)))


def one_step_residuals(model: Model, data: object, fit: Fit, *, seed: int = 0) -> dict[str, np.ndarray]:
    """Return residuals for each `observe` term, independent and standard normal if the model is right.

    Each is the normal quantile of a number in its distribution given those before it, with any random effects
    integrated out. Numbers are taken by `years` if every term has them, then in the order of the terms, and
    then along each vector. Counts and zeros are randomised, from `seed`.

    Args:
        data: What the model was made for, or takes.
        fit: A `Fit` of the model.

    Returns:
        Arrays shaped like the observations. NaN marks what is missing, cannot be predicted from the past, or
        follows from the rest, as the last class of a composition does.
    """
    found = one_step_residuals_of(bind(model, data, fit.estimates, drawing=True), fit, seed)
    if found.not_quantiles:
        warnings.warn(
            f"{listing(found.not_quantiles)} has no distribution function that is known, so its residuals "
            "are not true quantiles. Give the distribution a `cdf` method.",
            stacklevel=2,
        )
    return found.by_term


class Residuals(NamedTuple):
    by_term: dict[str, np.ndarray]
    not_quantiles: list[str]


class _Observation(NamedTuple):
    """One observed number.

    These tuples sort into the order of prediction, and `column` counts through the elements of all the terms.
    """

    year: float
    column: int
    name: str
    element: int


def one_step_residuals_of(with_draws: Problem, fit: Fit, seed: int) -> Residuals:
    """Compute `one_step_residuals` for a problem that has been started at the fit's estimates."""
    if not fit.observations:
        raise InputError("The model has no observed terms. Write the likelihood with lj.observe.")
    problem = with_draws.guarded() if fit.guarded else with_draws
    terms = jax.device_get(_conditionals(problem, problem.layout.start))
    numbers = _in_prediction_order(terms, fit)
    uniforms = np.random.default_rng(seed).uniform(size=len(numbers))
    past = _EffectsGivenPast(problem, terms) if problem.effects.slots else None

    found = {name: np.full(term.counted.shape, np.nan) for name, term in terms.items()}
    with (
        progress("One-step residuals", len(numbers)) as tick,
        np.errstate(all="ignore"),
        single_threaded_blas,
    ):
        # Last to first, so that each search starts next to its answer, and the first from the fit itself.
        for number, uniform in zip(reversed(numbers), uniforms, strict=True):
            term = terms[number.name]
            residual_of = partial(quantile_residuals, term.kind, uniform=uniform)
            if past is None:
                (residual,) = residual_of(np.array([[part.flat[number.element]] for part in term.parameters]))
            else:
                residual = past.forget(number, residual_of, len(term.parameters))
            found[number.name].flat[number.element] = residual * term.spread.flat[number.element]
            tick(1)
    return Residuals(found, [name for name, term in terms.items() if term.kind.family is Family.UNKNOWN])


def _in_prediction_order(terms: dict[str, Conditionals], fit: Fit) -> list[_Observation]:
    are_dated = all(series.years is not None for series in fit.observations.values())
    numbers, first = [], 0
    for name, term in terms.items():
        years, size = fit.observations[name].years, term.counted.size
        for i in np.flatnonzero(term.counted).tolist():
            year = years[i * len(years) // size] if are_dated and years is not None else 0
            numbers.append(_Observation(year, first + i, name, i))
        first += size
    return sorted(numbers)


class _ByElement(eqx.Module):
    """A model function with each observed term split into one term for each element.

    Its only derived quantity is a table of the parameters of those elements' conditional distributions.
    """

    function: Callable[[Parameters, PyTree], TracedOutcome]

    def __call__(self, parameters: Parameters, data: PyTree) -> TracedOutcome:
        terms = self.function(parameters, data).terms
        conditionals = {
            name: term.conditionals() for name, term in terms.items() if isinstance(term, ObservedTerm)
        }
        rows = max(len(found.parameters) for found in conditionals.values())
        tables = [
            jnp.stack(found.parameters).reshape(len(found.parameters), -1) for found in conditionals.values()
        ]
        table = jnp.hstack([jnp.pad(part, ((0, rows - len(part)), (0, 0))) for part in tables])
        split = {name: -found.log_density for name, found in conditionals.items()}  # type: ignore[operator]
        return TracedOutcome(terms | split, lambda: OrderedDict(conditionals=table))


class _EffectsGivenPast:
    """The random effects given the earlier data. Observations are dropped one at a time, from the last."""

    def __init__(self, problem: Problem, terms: dict[str, Conditionals]) -> None:
        if whole := [name for name, term in terms.items() if term.log_density is None]:
            raise InputError(
                f"Term '{whole[0]}' observes vectors that cannot be predicted one element at a time. Use a "
                "Gaussian, multinomial, Dirichlet or logistic-normal distribution, or observe each element."
            )
        self.seen: Masks = {name: np.array(term.counted) for name, term in terms.items()}
        problem = replace(problem, function=_ByElement(problem.function), used=self.seen)
        x, effects, tier = problem.layout.start, problem.starting_effects(), tier_of_products(problem)
        line = (np.asarray(0), effects, effects, np.zeros(2 * len(STANDARD_POINTS)))
        self._parameter_jacobian = _parameter_jacobian.start((problem, x), line[:2], tier)
        self._evaluate_on_line = _evaluate_on_line.start((problem, x), (self.seen, *line), tier)
        self._objective = SparseObjective(problem, assembly_at_start(problem))
        self._mode = self._mode_from(effects, None)

    def forget(
        self, number: _Observation, residual_of: Callable[[np.ndarray], np.ndarray], rows: int
    ) -> float:
        """Drop the last observed number, and return its residual.

        `residual_of` takes an array with `rows` parameters in each column, and gives a residual for each
        column.
        """
        self.seen[number.name].flat[number.element] = False
        after, column = self._mode, np.asarray(number.column)
        before = self._mode_from(after.effects, after.factor if after.found else None)
        if not before.found:
            return np.nan
        self._mode, after = before, after if after.found else before

        parameters, by_effects = (
            np.asarray(part)[:rows] for part in self._parameter_jacobian(column, after.effects)
        )
        gradient = _residual_gradient(residual_of, parameters, by_effects)
        shift = before.factor.solve(gradient)
        variance = gradient @ shift
        if variance == 0:
            return residual_of(parameters[:, None])[0]
        if not variance < MAX_VARIANCE:
            return np.nan
        error = np.sqrt(variance)
        along = quadrature_points(
            centre=gradient @ (after.effects - before.effects) / error,
            width=np.sqrt(gradient @ after.factor.solve(gradient)) / error,
        )
        objectives, parameters = map(
            np.asarray, self._evaluate_on_line(self.seen, column, before.effects, shift / error, along)
        )
        return integrated_residual(along, objectives, residual_of(parameters.T[:rows]))

    def _mode_from(self, effects: Vector, nearby: Cholesky | None) -> Mode[Cholesky]:
        self._objective.products.used = {name: mask.copy() for name, mask in self.seen.items()}
        return self._objective.mode(self._objective.problem.layout.start, effects, nearby)


def _residual_gradient(
    residual_of: Callable[[np.ndarray], np.ndarray], parameters: np.ndarray, by_effects: np.ndarray
) -> np.ndarray:
    """Return the residual's gradient in the random effects.

    It takes finite differences in those parameters of the distribution that depend on the effects.
    """
    varying = np.flatnonzero(by_effects.any(1) & np.isfinite(by_effects).all(1))
    if not len(varying):
        return np.zeros(by_effects.shape[1])
    steps = DIFFERENCE_STEP * np.where(abs(parameters) > 1e-100, abs(parameters), 1.0)[varying]
    nudges = np.eye(len(parameters))[:, varying] * steps
    up, centre, down = np.split(
        residual_of(parameters[:, None] + np.hstack([nudges, 0 * nudges, -nudges])), 3
    )
    # A step may leave the parameter's range, and then the other serves alone.
    slopes = np.where(np.isnan(up), centre - down, np.where(np.isnan(down), up - centre, (up - down) / 2))
    return slopes / steps @ by_effects[varying]


@quick_program
def _conditionals(problem: Problem, x: Vector) -> OrderedDict[str, Conditionals]:
    return OrderedDict((name, term.conditionals()) for name, term in problem.at(x).observations.items())


def _parameters_of(problem: Problem, x: Vector, column: Array, effects: Vector) -> jax.Array:
    return problem.at(x, effects).outcome.derived()["conditionals"][:, column]


@program
def _parameter_jacobian(problem: Problem, x: Vector, column: Array, effects: Vector) -> tuple[Vector, Matrix]:
    """Return the parameters of one observation's distribution, and their Jacobian in the random effects."""
    parameters, pull_back = jax.vjp(partial(_parameters_of, problem, x, column), effects)
    return parameters, jax.lax.map(pull_back, jnp.eye(len(parameters)))[0]


@program
def _evaluate_on_line(
    problem: Problem, x: Vector, seen: Masks, column: Array, start: Vector, direction: Vector, lengths: Vector
) -> tuple[Vector, Matrix]:
    """Return the joint objective of the data `seen`, and one observation's parameters, along a line."""

    def at(length: Array) -> tuple[jax.Array, jax.Array]:
        effects = start + length * direction
        return replace(problem, used=seen).joint(x, effects), _parameters_of(problem, x, column, effects)

    return jax.vmap(at)(lengths)
