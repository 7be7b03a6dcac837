"""`fit`: maximum likelihood, or the posterior mode where there are priors."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..core.errors import InputError, require_known
from .bounds import Bounds
from .delta import Description, describe
from .model import Model
from .optimiser import Solution, Status, minimise
from .problem import Problem, bind
from .result import Fit, FittedSeries
from .verdict import find_warnings, unconstrained_gradient

MAX_EVALUATIONS = 5000
Z_95 = 1.959963984540054
SAME_OBJECTIVE = 1e-6

Start = Mapping[str, Any]


def fit(
    model: Model,
    data: Any = None,
    *,
    start: Start | Sequence[Start] | None = None,
    max_evaluations: int = MAX_EVALUATIONS,
) -> Fit:
    """Fit `model` to `data`, with standard errors for parameters and derived quantities.

    A fit that fails is returned all the same, with `converged` false and `warnings` that say why.

    Args:
        data: Passed to the model function: any nesting of dicts, arrays and numbers, or a data frame.
        start: Starting values by name in place of the model's, such as another fit's `estimates`.
            Given a list of them, each is tried and the best fit is returned.
        max_evaluations: The most gradients that L-BFGS may use in each phase.
    """
    starts = [start] if start is None or isinstance(start, Mapping) else list(start)
    if not starts:
        raise InputError(
            "start is an empty list. Give at least one dict of starting values, or leave it out."
        )
    problems = [bind(model, data, values) for values in starts]
    solutions = [solve(problem, max_evaluations) for problem in problems]
    best = min(range(len(starts)), key=lambda i: _rank(solutions[i]))
    result = conclude(model, problems[best], solutions[best])
    require_known([name for values in starts for name in values or ()], result.estimates, "parameter")
    return result


def solve(problem: Problem, max_evaluations: int = MAX_EVALUATIONS) -> Solution:
    """Run the phases in turn, all through one compiled program."""
    layout = problem.layout
    if not len(layout.start):
        raise InputError("The model has nothing to estimate. Leave at least one parameter free.")
    x, phases = layout.start, np.unique(layout.phase[layout.free]).tolist() or [0]
    for phase in phases:
        staged = eqx.tree_at(lambda p: p.last_phase, problem, np.asarray(phase == phases[-1]))
        free = layout.free & (layout.phase <= phase)
        solution = jax.device_get(minimise(staged, x, layout.bounds, free, np.asarray(max_evaluations)))
        x = solution.point.x
    return solution


def conclude(model: Model, problem: Problem, solution: Solution) -> Fit:
    """Turn the end of a descent into a `Fit`."""
    layout, x, converged = problem.layout, solution.point.x, bool(solution.status == Status.CONVERGED)
    root = solution.root if converged else np.zeros_like(solution.step.axes)
    description = jax.device_get(describe(problem, x, root))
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
        warnings=tuple(find_warnings(solution, description, layout, model.labels)),
        parameters=tuple(model.parameters),
        n_parameters=int(layout.free.sum()),
        _labels=model.labels,
        _loadings=description.loadings,
        _more_loadings=lambda names: jax.device_get(describe(problem, x, root, names).loadings),
    )


def _rank(solution: Solution) -> float:
    """Lower is better. Convergence only breaks ties: a lower point disproves a converged optimum."""
    if solution.status == Status.NOT_FINITE:
        return np.inf
    return float(solution.point.value) - SAME_OBJECTIVE * float(solution.status == Status.CONVERGED)


def _intervals(
    model: Model, problem: Problem, description: Description, errors: Mapping[str, np.ndarray]
) -> list[dict[str, np.ndarray]]:
    limits = {slot.name: slot.limits for slot in problem.layout.slots}
    lower, upper = {}, {}
    for name, value in description.values.items():
        bounds = limits.get(name, Bounds(0.0 if name in model.positive else -np.inf, np.inf))
        with np.errstate(all="ignore"):
            centre, reach = bounds.unconstrain(value, np), Z_95 * errors[name] / bounds.slope(value, np)
            ends = [bounds.constrain(centre + side * reach, np) for side in (-1, 1)]
        lower[name], upper[name] = (np.where(errors[name] == 0, value, end) for end in ends)
    return [lower, upper]
