"""`fit`: maximum likelihood, or the posterior mode where there are priors."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ...core.errors import InputError, require_known
from ...core.progress import progress
from ..laplace.uncertainty import Uncertainty
from ..model.constraints import constraint_warnings
from ..model.model import Model, Start
from ..model.problem import Problem, bind
from ..optimiser.bounds import Bounds
from ..optimiser.convergence import Solution, Status
from ..results.covariance import CovarianceRoot
from ..results.delta_method import ReportWithErrors
from ..results.fit import Fit
from ..results.record import FittedSeries
from .compile_policy import tier_after_counting, tier_for
from .derivative_check import DerivativeCheck, check_derivatives, method_notes
from .fixed_effects import ExactObjective, Method
from .mesh_check import mesh_warnings
from .phases import MAX_EVALUATIONS, Solved, solve_in_stages
from .warnings import (
    check_observations,
    find_warnings,
    merging_modes,
    no_mode,
    skew_warnings,
    unconstrained_gradient,
)

Z_95 = 1.959963984540054
SAME_OBJECTIVE = 1e-6


class _Intervals(NamedTuple):
    lower: dict[str, np.ndarray]
    upper: dict[str, np.ndarray]


def fit(
    model: Model,
    data: object = None,
    *,
    start: Start | Sequence[Start] | None = None,
    max_evaluations: int = MAX_EVALUATIONS,
    bias_correct: bool | Sequence[str] = False,
) -> Fit:
    """Fit `model` to `data`, with standard errors for parameters and derived quantities.

    A fit that fails is returned all the same, with `converged` false and `warnings` that say why.

    Args:
        data: Passed to the model function: any nesting of dicts, arrays and numbers, or a data frame.
        start: Starting values by name in place of the model's, such as another fit's `estimates`.
            Given a list of them, each is tried and the best fit is returned.
        max_evaluations: The most gradients that L-BFGS may use in each phase.
        bias_correct: The quantities whose means over the random effects go in `bias_corrected`; true for all.
    """
    starts = [start or {}] if start is None or isinstance(start, Mapping) else [s or {} for s in start]
    if not starts:
        raise InputError(
            "start is an empty list. Give at least one dict of starting values, or leave it out."
        )
    return fit_problem(model, bind(model, data).without_draws(), starts, max_evaluations, bias_correct)


def fit_problem(
    model: Model,
    problem: Problem,
    starts: Sequence[Start],
    max_evaluations: int = MAX_EVALUATIONS,
    bias_correct: bool | Sequence[str] = False,
    repeatable: bool = False,
) -> Fit:
    """`fit`, for a model that has been bound already.

    A `repeatable` fit is the same to the last bit whatever this process has fitted before.
    """
    models = [model.starting_at(values) for values in starts]
    tier = (tier_for if repeatable else tier_after_counting)(problem, len(starts))
    found: list[Solved] = []
    with progress("Fitting", len(starts) + 2) as tick:
        for started in models:
            tick(1)
            is_spare = any(solved.solution.status == Status.CONVERGED for solved in found)
            found.append(
                solve_in_stages(started, problem.started_as(started), tier, max_evaluations, is_spare)
            )
        tick(1)
        result = make_fit(model, min(found, key=lambda solved: _rank(solved.solution)), bias_correct)
    require_known([name for values in starts for name in values], result.estimates, "parameter")
    return result


def make_fit(model: Model, solved: Solved, bias_correct: bool | Sequence[str] = False) -> Fit:
    """Make a `Fit`, with errors and warnings, from where the optimiser stopped."""
    objective, solution = solved
    problem, converged = objective.problem, bool(solution.status == Status.CONVERGED)
    root = solution.root if converged else np.zeros_like(solution.step.axes)
    inner_failure, uncertainty, skew = "", None, np.zeros(0)
    method, check = Method.ORDINARY, DerivativeCheck()
    if isinstance(objective, ExactObjective):
        description, method = objective.describe(solution, root), objective.method
        if converged and method is not Method.ORDINARY:
            check = check_derivatives(objective, solution, description)
        converged = converged and check.objective_agrees
    else:
        inner, start = objective.inner(solution.point.x), solution.point.memory.effects
        mode = objective.mode(solution.point.x, start)
        if not mode.found:
            inner_failure = no_mode(
                problem.effects, np.asarray(inner.diagonal(inner.hessian(mode.effects))), model.labels
            )
            mode = mode._replace(effects=start)
        elif converged:
            skew = inner.skew(mode)
        uncertainty = Uncertainty(inner, mode, root)
        with np.errstate(all="ignore"):
            description = uncertainty.description() if converged else uncertainty.without_errors()
        if mode.found:
            description.report.terms["laplace"] = np.asarray(solution.point.value) - sum(
                description.report.terms.values()
            )

    report = description.report
    check_observations(report)
    for name, value in report.values.items():
        model.labels.axes(name, value.shape)
    require_known(model.positive, report.values, "derived quantity")
    corrected = list(report.values) if bias_correct is True else np.atleast_1d(bias_correct or []).tolist()
    require_known(corrected, report.values, "derived quantity")
    means: dict[str, np.ndarray] = {}
    if converged and corrected:
        means = (
            uncertainty.bias_corrected(corrected) if uncertainty else {n: report.values[n] for n in corrected}
        )

    errors = {name: np.sqrt(v) * (1.0 if converged else np.nan) for name, v in description.variances.items()}
    errors |= {name: errors[name] * np.nan for name in check.wrong_quantities}
    intervals = _intervals(model, problem, description, errors)
    warnings = find_warnings(solution, description, problem.layout, model.labels, inner_failure)
    if solved.merging is not None and not converged:
        warnings = [merging_modes(problem.effects, solved.merging, model.labels)]
    warnings += skew_warnings(problem.effects, skew, model.labels)
    warnings += constraint_warnings(problem.effects, problem.outline(), bool(problem.layout.free.any()))
    if solution.status != Status.NOT_FINITE:
        warnings += mesh_warnings(problem, report.values)
    warnings = check.warnings() + warnings + method_notes(method, bool(solution.status == Status.CONVERGED))
    sizes = {name: value.size for name, value in report.values.items()}
    return Fit(
        objective=float(solution.point.value),
        terms={name: float(value) for name, value in report.terms.items()},
        estimates=report.values,
        std_errors=errors,
        lower=intervals.lower,
        upper=intervals.upper,
        observations={
            name: FittedSeries(s.observed, s.fitted, s.residuals, s.years)
            for name, s in report.series.items()
        },
        max_gradient=float(unconstrained_gradient(solution, problem.layout).max()),
        converged=converged,
        warnings=tuple(warnings),
        bias_corrected=means,
        parameters=tuple(model.parameters),
        n_parameters=int(problem.layout.free.sum()) + model.closed_form,
        labels=model.labels,
        guarded=problem.is_guarded,
        covariance_root=CovarianceRoot(description.loadings, description.find_loadings, sizes),
    )


def _rank(solution: Solution) -> float:
    """Lower is better. Convergence only breaks ties: a lower point disproves a converged optimum."""
    if solution.status == Status.NOT_FINITE:
        return np.inf
    return float(solution.point.value) - SAME_OBJECTIVE * float(solution.status == Status.CONVERGED)


def _intervals(
    model: Model, problem: Problem, description: ReportWithErrors, errors: Mapping[str, np.ndarray]
) -> _Intervals:
    limits = {slot.name: slot.limits for slot in problem.layout.slots + problem.effects.slots}
    found = _Intervals({}, {})
    for name, value in description.report.values.items():
        bounds = limits.get(
            name, Bounds(np.asarray(0.0 if name in model.positive else -np.inf), np.asarray(np.inf))
        )
        with np.errstate(all="ignore"):
            centre, half_width = bounds.unconstrain(value, np), Z_95 * errors[name] / bounds.slope(value, np)
            ends = [bounds.constrain(centre + side * half_width, np) for side in (-1, 1)]
        found.lower[name], found.upper[name] = (np.where(errors[name] == 0, value, end) for end in ends)
    return found
