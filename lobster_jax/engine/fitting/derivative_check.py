"""Checking the derivatives of a model that has a `while_loop` or a `custom_vjp` against its values.

JAX differentiates the steps that a loop took, which for a bisection says nothing of the root, and it takes a
hand-written rule on trust. So the model is evaluated on both sides of the optimum, along each axis of the
covariance, where the objective should rise as a unit parabola does.
"""

from typing import NamedTuple

import numpy as np

from ..model.labels import listing
from ..optimiser.convergence import Solution
from ..results.delta_method import Elements, ReportWithErrors
from .fixed_effects import ExactObjective, Method

STEP, SHORT_STEP = 0.03, 0.001  # In standard errors.
TOLERANCE = 0.05  # Of the slope and the curvature along an axis, and of a derived quantity's error.
ROUNDING = 1e-9  # Relative to a derived quantity's value.

REMEDY = (
    "Wrap a search for a root in jax.lax.custom_root, since a bisection has no derivative. Check any "
    "custom_vjp with jax.test_util.check_grads, and tighten each solver's tolerance to about 1e-10."
)
_NOTES = {
    Method.FORWARD: (
        "The model has a while_loop, which JAX cannot differentiate in reverse, so the gradient was found in "
        "forward mode. That takes a pass for each parameter; jax.lax.scan would take one in all."
    ),
    Method.DIFFERENCES: (
        "JAX cannot differentiate the model twice, as happens with a custom_vjp, odeint or diffrax, so the "
        "Hessian and the standard errors come from differences of the gradient and of the derived "
        "quantities. They are good to about five digits, or to a solver's tolerance if that is looser."
    ),
}


class DerivativeCheck(NamedTuple):
    """Whether the objective's derivatives agree with its values, and the quantities whose own do not."""

    objective_agrees: bool = True
    wrong_quantities: tuple[str, ...] = ()

    def warnings(self) -> list[str]:
        if not self.objective_agrees:
            return [
                "The model's derivatives disagree with its values, so this may not be the optimum, and there "
                f"are no standard errors. {REMEDY}"
            ]
        if self.wrong_quantities:
            names = listing(list(self.wrong_quantities))
            return [f"The derivatives of {names} disagree with the values, so errors are missing. {REMEDY}"]
        return []


def method_notes(method: Method, converged: bool) -> list[str]:
    """What a fit says of how its derivatives were found."""
    if method is Method.ORDINARY_WITH_LOOP and not converged:
        return [f"The model has a while_loop that no derivative of the objective passes through. {REMEDY}"]
    if method not in _NOTES:
        return []
    return [_NOTES[method] if converged else f"{_NOTES[method]} {REMEDY}"]


def check_derivatives(
    objective: ExactObjective, solution: Solution, description: ReportWithErrors
) -> DerivativeCheck:
    """For a descent that has converged.

    A kink near the optimum, as from `jnp.maximum`, also bends the objective. So a failure counts only if a
    far shorter step fails too.
    """
    found = _checked_over(STEP, objective, solution, description)
    return found if found.objective_agrees else _checked_over(SHORT_STEP, objective, solution, description)


def _checked_over(
    longest: float, objective: ExactObjective, solution: Solution, description: ReportWithErrors
) -> DerivativeCheck:
    x, bounds = np.asarray(solution.point.x), objective.problem.layout.bounds
    room = np.minimum(x - bounds.lower, bounds.upper - x)
    centre, values = objective.values_at(x)
    variances, bends = np.zeros(len(values)), np.zeros(len(values))
    with np.errstate(all="ignore"):
        for axis in solution.root.T[solution.root.any(0)]:
            step = min(longest, np.min(room[axis != 0] / abs(axis[axis != 0])) / 2)
            (down, below), (up, above) = (objective.values_at(x + side * step * axis) for side in (-1, 1))
            slope, curvature = (up - down) / (2 * step), (up - 2 * centre + down) / step**2
            if not (abs(slope) < TOLERANCE and abs(curvature - 1) < TOLERANCE):
                return DerivativeCheck(objective_agrees=False)
            variances += ((above - below) / (2 * step)) ** 2
            bends += (abs(above - 2 * values + below) + ROUNDING * abs(values)) / step

        wrong = []
        for name, places in Elements(description.report.values).places.items():
            by_derivatives, by_values = np.sqrt(description.variances[name]), np.sqrt(variances[places])
            if (abs(by_derivatives - by_values) > TOLERANCE * by_values + bends[places]).any():
                wrong.append(name)
    return DerivativeCheck(wrong_quantities=tuple(wrong))
