"""`fit`: maximum likelihood, or the posterior mode where there are priors."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ..core.errors import InputError, require_known
from ..core.progress import progress
from ..core.runtime import precompile
from .bounds import Bounds
from .delta import Description, describe
from .model import Model
from .optimiser import Solution, Status
from .problem import Problem, bind
from .random.laplace import Laplace, hessian_diagonal
from .random.uncertainty import Uncertainty
from .result import Fit, FittedSeries
from .solving import MAX_EVALUATIONS, search_calls, solve
from .verdict import find_warnings, no_mode, unconstrained_gradient

Z_95 = 1.959963984540054
SAME_OBJECTIVE = 1e-6

Start = Mapping[str, Any]


def fit(
    model: Model,
    data: Any = None,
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
    starts = [start] if start is None or isinstance(start, Mapping) else list(start)
    if not starts:
        raise InputError(
            "start is an empty list. Give at least one dict of starting values, or leave it out."
        )
    problems = [bind(model, data, values) for values in starts]
    first, x = problems[0], problems[0].layout.start
    with progress("Fitting", len(problems) + 2) as tick:
        if not first.effects.slots:
            precompile(*search_calls(first, x, None), (describe, first, x, np.eye(len(x))))
        solved = []
        for problem in problems:
            tick(1)
            solved.append(solve(problem, max_evaluations))
        tick(1)
        result = conclude(model, *min(solved, key=lambda pair: _rank(pair[1])), bias_correct)
    require_known([name for values in starts for name in values or ()], result.estimates, "parameter")
    return result


def conclude(
    model: Model,
    objective: Problem | Laplace,
    solution: Solution,
    bias_correct: bool | Sequence[str] = False,
) -> Fit:
    """Turn the end of a descent into a `Fit`."""
    problem = objective.problem if isinstance(objective, Laplace) else objective
    layout, x, converged = problem.layout, solution.point.x, bool(solution.status == Status.CONVERGED)
    root = solution.root if converged else np.zeros_like(solution.step.axes)
    inner_failure, uncertainty = "", None
    if isinstance(objective, Laplace):
        start = solution.point.memory.effects
        mode = objective.mode(x, start)
        if not mode.found:
            inner_failure = no_mode(
                problem.effects, hessian_diagonal(objective, x, mode.effects), model.labels
            )
        uncertainty = Uncertainty(problem, x, root, mode if mode.found else mode._replace(effects=start))
        description = uncertainty.description() if converged else uncertainty.fixed_part
        if mode.found:
            description.terms["laplace"] = solution.point.value - sum(description.terms.values())
    else:
        description = jax.device_get(describe(problem, x, root))
    corrected = (
        list(description.values) if bias_correct is True else np.atleast_1d(bias_correct or []).tolist()
    )
    require_known(corrected, description.values, "derived quantity")
    for name, value in description.values.items():
        model.labels.axes(name, value.shape)
    require_known(model.positive, description.values, "derived quantity")
    errors = {name: np.sqrt(v) * (1.0 if converged else np.nan) for name, v in description.variances.items()}
    lower, upper = _intervals(model, problem, description, errors)
    return Fit(
        objective=float(solution.point.value),
        terms=description.terms,
        estimates=description.values,
        std_errors=errors,
        lower=lower,
        upper=upper,
        observations={
            name: FittedSeries(s.observed, s.fitted, s.residuals, s.years)
            for name, s in description.series.items()
        },
        max_gradient=float(unconstrained_gradient(solution, layout).max()),
        converged=converged,
        warnings=tuple(find_warnings(solution, description, layout, model.labels, inner_failure)),
        bias_corrected=(
            uncertainty.bias_corrected(corrected)
            if uncertainty and corrected
            else {name: description.values[name] for name in corrected}
        )
        if converged
        else {},
        parameters=tuple(model.parameters),
        n_parameters=int(layout.free.sum()) + model.closed_form,
        _labels=model.labels,
        _loadings=description.loadings,
        _more_loadings=uncertainty.loadings
        if uncertainty
        else lambda names: jax.device_get(describe(problem, x, root, names).loadings),
    )


def _rank(solution: Solution) -> float:
    """Lower is better. Convergence only breaks ties: a lower point disproves a converged optimum."""
    if solution.status == Status.NOT_FINITE:
        return np.inf
    return float(solution.point.value) - SAME_OBJECTIVE * float(solution.status == Status.CONVERGED)


def _intervals(
    model: Model, problem: Problem, description: Description, errors: Mapping[str, np.ndarray]
) -> list[dict[str, np.ndarray]]:
    limits = {slot.name: slot.limits for slot in problem.layout.slots + problem.effects.slots}
    lower, upper = {}, {}
    for name, value in description.values.items():
        bounds = limits.get(name, Bounds(0.0 if name in model.positive else -np.inf, np.inf))
        with np.errstate(all="ignore"):
            centre, reach = bounds.unconstrain(value, np), Z_95 * errors[name] / bounds.slope(value, np)
            ends = [bounds.constrain(centre + side * reach, np) for side in (-1, 1)]
        lower[name], upper[name] = (np.where(errors[name] == 0, value, end) for end in ends)
    return [lower, upper]
