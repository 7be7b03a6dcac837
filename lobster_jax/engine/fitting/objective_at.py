"""`objective` and `joint_precision`: a model's value and curvature, for checking a port or further work."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse

from ...core.arrays import Matrix, Vector
from ...core.errors import InputError, require_known
from ...core.parallel import single_threaded_blas
from ...jit.error_messages import explain_solver_errors, refuse_transformation
from ...jit.program import quick_program
from ..laplace.marginal import SparseObjective
from ..laplace.mode import joint_gradient
from ..laplace.sparsity import assembly_at_start
from ..model.model import Model, Start
from ..model.problem import Problem, bind, evaluate_with_gradient
from ..results.fit import Fit


class ObjectiveAt(NamedTuple):
    """The objective at one set of parameter values.

    Attributes:
        value: With random effects integrated out, as TMB's `obj$fn`. It is NaN if they have no mode.
        gradient: Of `value`, by parameter, on the natural scale. Each element of a shared group has the
            group's, and a fixed element or one that completes a zero sum has zero.
        effects: The random effects' mode, by parameter.
        terms: What each term adds, with the random effects at the values given and not at their mode.
    """

    value: float
    gradient: dict[str, np.ndarray]
    effects: dict[str, np.ndarray]
    terms: dict[str, float]


class JointPrecision(NamedTuple):
    """A sparse `matrix`, and the `names` of its rows: the estimated fixed effects, then the random ones."""

    matrix: scipy.sparse.csr_array
    names: list[str]


def objective(model: Model, data: object = None, at: Start | None = None) -> ObjectiveAt:
    """The objective and its gradient `at` some values by name, and at the model's starts for the rest.

    It returns NumPy values. For a function that JAX can transform, see `log_density`.

    Args:
        data: What the model was made for, or takes.
    """
    refuse_transformation(
        "lj.objective returns plain numbers, so jax.grad, jit and vmap cannot trace it. Write density = "
        "lj.log_density(model, data), and transform that: it is minus the objective."
    )
    problem = bind(model, data, at).without_draws()
    require_known(at or {}, problem.quantity_names(), "parameter")
    for name, parameter in model.parameters.items():
        if at and name in at and np.any(parameter.held() & (np.asarray(at[name]) != parameter.init)):
            raise InputError(f"'{name}' is fixed at another value. Change that with model.fix first.")
    found = _objective_at(problem)
    are_finite = np.isfinite(found.value) and all(np.isfinite(x).all() for x in found.gradient.values())
    if not are_finite and np.isfinite(sum(found.terms.values())):
        return _objective_at(problem.guarded())
    return found


@explain_solver_errors()
def _objective_at(problem: Problem) -> ObjectiveAt:
    layout, effects = problem.layout, {}
    value, gradient, terms = jax.device_get(_at_the_start(problem))
    if problem.effects.slots:
        marginal = SparseObjective(problem, assembly_at_start(problem))
        with np.errstate(all="ignore"), single_threaded_blas:
            value, gradient, memory = marginal.first_order(
                layout.start, marginal.memory(problem.starting_effects())
            )
        mode = problem.effects.bounds.constrain(memory.effects, np) + 0 * value
        effects = {name: np.asarray(part) for name, part in problem.effects.unpack(mode).items()}
    by_parameter = {}
    for slot in layout.slots:
        entries = np.append(np.where(layout.free, gradient, 0.0)[slice(*slot.span)], 0 * slot.constants)
        by_parameter[slot.name] = (entries if slot.source is None else entries[slot.source]).reshape(
            slot.shape
        )
    return ObjectiveAt(float(value), by_parameter, effects, {name: float(x) for name, x in terms.items()})


def joint_precision(model: Model, data: object, fit: Fit) -> JointPrecision:
    """The inverse covariance of the fixed and random effects together, as TMB's `getJointPrecision`.

    A bounded random effect is on its log or logit scale. A fixed effect that rests on a bound is left out.

    Args:
        model: The `Model`.
        data: What the model was made for, or takes.
        fit: A `Fit` of the model.
    """
    if not fit.converged:
        raise InputError("This fit has not converged, so it has no precision. See its warnings.")
    problem = bind(model, data, fit.estimates).for_refitting(fit.guarded)
    layout, x = problem.layout, problem.layout.start
    varying = np.flatnonzero(layout.free & (layout.pack(fit.std_errors) > 0))
    names = [layout.names(model.labels)[i] for i in varying]
    covariance = (
        fit.covariance([slot.name for slot in layout.slots]).loc[names, names] if names else np.eye(0)
    )
    precision = np.linalg.inv(covariance)
    if not problem.effects.slots:
        return JointPrecision(scipy.sparse.csr_array(precision), names)

    marginal = SparseObjective(problem, assembly_at_start(problem))
    mode, pattern = marginal.mode(x, problem.starting_effects()), marginal.assembly.pattern
    of_effects = scipy.sparse.csr_array(
        (marginal.inner(x).hessian(mode.effects), pattern.indices, pattern.indptr)
    )
    crossed = np.asarray(_crossed(problem, x, mode.effects))[:, varying]
    if names:
        precision += crossed.T @ mode.factor.solve(crossed)
    blocks = [
        [scipy.sparse.csr_array(part) for part in row]
        for row in ((precision, crossed.T), (crossed, of_effects))
    ]
    return JointPrecision(
        scipy.sparse.block_array(blocks, format="csr"), names + problem.effects.names(model.labels)
    )


class _AtStart(NamedTuple):
    value: jax.Array
    gradient: Vector
    terms: dict[str, jax.Array]


@quick_program
def _at_the_start(problem: Problem) -> _AtStart:
    evaluation, gradient = evaluate_with_gradient(problem, problem.layout.start)
    return _AtStart(evaluation.objective, gradient, evaluation.terms)


@quick_program
def _crossed(problem: Problem, x: Vector, effects: Vector) -> Matrix:
    return jax.jacfwd(lambda x: joint_gradient(problem, x, effects)[1])(x)
