"""Minimising a problem phase by phase, as ADMB does, with any random effects integrated out."""

from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from ...core.arrays import Matrix, PyTree, Vector
from ...core.errors import InputError
from ...core.parallel import single_threaded_blas
from ...jit.compile import Tier
from ...jit.error_messages import explain_solver_errors
from ..laplace.marginal import MarginalObjective, marginal_objective
from ..laplace.sparsity import Sparsity
from ..laplace.uncertainty import start_compiling_errors
from ..model.model import Model
from ..model.problem import Problem
from ..optimiser.control_flow import HOST
from ..optimiser.convergence import Solution, Status, judge_convergence
from ..optimiser.lbfgs import preconditioner
from ..optimiser.minimise import minimise_from_host
from ..optimiser.objective import Domain
from .fixed_effects import ExactObjective, SteeredFromHost, exact_objective

MAX_EVALUATIONS = 5000
MAX_PATTERNS = 5
SPARE_PATIENCE = 3
MANY_PARAMETERS = 100
EARLY_GAIN = 1e-3  # An earlier phase only finds a start for the next.
FINISHED_GAIN = 1e-16  # Within a hundred-millionth of a standard error of the optimum.

HostObjective: TypeAlias = ExactObjective | MarginalObjective


class Solved(NamedTuple):
    objective: HostObjective
    solution: Solution

    @property
    def merging(self) -> np.ndarray | None:
        """The random effects' skew, if the descent was stopped where two of their modes merge."""
        return None if isinstance(self.objective, ExactObjective) else self.objective.merging


def solve(
    problem: Problem, tier: Tier, max_evaluations: int = MAX_EVALUATIONS, is_spare: bool = False
) -> Solved:
    """From the problem's own start. If only the derivatives are NaN there, try again with NaN-safe ones.

    A search `is_spare` if another start has converged already. It then gives up early where the random
    effects' mode is hard to find.
    """
    patience = SPARE_PATIENCE if is_spare else np.inf
    solved = _solve(problem, tier, max_evaluations, patience)
    if needs_guarding(solved):
        again = _solve(problem.guarded(), tier, max_evaluations, patience)
        if again.solution.status != Status.NOT_FINITE:
            return again
    return solved


def needs_guarding(solved: Solved) -> bool:
    objective, point = solved.objective, solved.solution.point
    if solved.solution.status != Status.NOT_FINITE or objective.problem.is_guarded:
        return False
    if isinstance(objective, ExactObjective):
        return bool(np.isfinite(point.value))
    products, effects = objective.products, point.memory.effects
    value, gradient = products.inner_at(point.x)(effects)
    derivatives = (
        gradient,
        products.outer(point.x, effects, effects),
        objective.inner(point.x).hessian(effects),
    )
    return bool(np.isfinite(value)) and not all(np.isfinite(part).all() for part in derivatives)


@explain_solver_errors()
def _solve(problem: Problem, tier: Tier, max_evaluations: int, patience: float) -> Solved:
    x = problem.layout.start
    if not problem.effects.slots:
        exact = exact_objective(problem, tier)
        return Solved(exact, minimise_in_phases(exact, x, None, max_evaluations))

    sparsity, effects = Sparsity(problem), problem.starting_effects()
    if tier is Tier.QUICK:
        sparsity.products.start_compiling()
    for attempt in range(MAX_PATTERNS):
        assembly = sparsity.look(x, effects, nearby=attempt == 0)
        objective = marginal_objective(problem, assembly, tier, patience)
        start_compiling_errors(problem)
        solution = minimise_in_phases(objective, x, objective.memory(effects), max_evaluations)
        x, effects = np.asarray(solution.point.x), np.asarray(solution.point.memory.effects)
        if solution.status == Status.NOT_FINITE:
            effects = np.asarray(objective.mode(x, effects).effects)
        if sparsity.holds(assembly, x, effects):
            return Solved(objective, solution)
    raise InputError(
        "Which random effects depend on each other keeps changing as the fit moves. Replace jnp.where, "
        "maximum and clip on random effects with smooth functions."
    )


@explain_solver_errors()
def minimise_in_phases(
    objective: HostObjective,
    x: Vector,
    memory: PyTree,
    max_evaluations: int,
    enough: float = FINISHED_GAIN,
    guide: Matrix | None = None,
) -> Solution:
    """Without a `guide`, each phase is preconditioned by a rough Hessian at its start."""
    layout = objective.problem.layout
    phases = np.unique(layout.phase[layout.free]).tolist() or [0]
    known, was_free = np.zeros((len(x), len(x))), np.zeros(len(x), bool)
    for phase in phases:
        is_last = phase == phases[-1] and bool(objective.problem.last_phase)
        objective.last_phase = np.asarray(is_last)
        domain = Domain(layout.bounds, layout.free & (layout.phase <= phase))
        with np.errstate(all="ignore"), single_threaded_blas:
            basis = guide
            if basis is None:
                # The phase before this one ended with the Hessian's rows for its own parameters.
                rough = objective.rough_point(x, memory, domain.free & ~was_free)
                rough = rough._replace(hessian=np.where(was_free[:, None], known, rough.hessian))
                basis, memory = preconditioner(rough, domain, HOST), rough.memory
            near = (
                _approach(objective, x, domain, max_evaluations, basis) if is_last and guide is None else None
            )
            if near is None:
                gain = enough if is_last else EARLY_GAIN
                solution = minimise_from_host(
                    objective, x, memory, domain, max_evaluations, gain, basis, not is_last
                )
            else:
                basis, used = preconditioner(near.point, domain, HOST), near.evaluations
                budget = max(max_evaluations - int(used), 0)
                end = minimise_from_host(objective, near.point.x, memory, domain, budget, enough, basis)
                # Whether a parameter has run away is judged from where the phase began.
                solution = judge_convergence(
                    x, end.point, end.step, domain, used + end.evaluations, objective.singular, np
                )
        x, memory, known = solution.point.x, solution.point.memory, np.asarray(solution.point.hessian)
        was_free = np.asarray(domain.free) & np.isfinite(known).all(1)
    return solution


def _approach(
    objective: HostObjective, x: Vector, domain: Domain, budget: int, basis: Matrix
) -> Solution | None:
    """Most of the way to the optimum on rough Hessians, where an exact one costs far more."""
    if not isinstance(objective, SteeredFromHost):
        return None
    if objective.tier is Tier.QUICK and domain.free.sum() < MANY_PARAMETERS:
        return None
    objective.is_approaching = True
    try:
        near = minimise_from_host(
            objective, x, None, domain, budget, EARLY_GAIN, basis, only_finds_a_start=True
        )
    finally:
        objective.is_approaching = False
    return None if near.status == Status.NOT_FINITE else near


def solve_in_stages(
    model: Model, problem: Problem, tier: Tier, max_evaluations: int, is_spare: bool = False
) -> Solved:
    """`solve`, after any phases that come before a random effect's. `problem` is started as `model`."""
    phases = sorted({int(np.max(model.parameters[slot.name].phase)) for slot in problem.effects.slots} - {1})
    if not phases:
        return solve(problem, tier, max_evaluations, is_spare)
    for phase in phases:
        model = _after_phases_before(phase, model, problem, max_evaluations)
    staged = solve(problem.started_as(model), tier, max_evaluations, is_spare)
    if staged.solution.status == Status.CONVERGED or staged.merging is not None:
        return staged
    # An SD that was free while its effects were held may have run to zero, which is no place to start.
    direct = solve(problem, tier, max_evaluations, is_spare)
    return direct if direct.solution.status == Status.CONVERGED else staged


def _after_phases_before(phase: int, model: Model, problem: Problem, max_evaluations: int) -> Model:
    later = {name: np.asarray(parameter.phase) >= phase for name, parameter in model.parameters.items()}
    early = model.with_parameters(
        {
            name: replace(old, fixed=np.asarray(old.fixed, bool) | later[name], random=False)
            for name, old in model.parameters.items()
            if later[name].any()
        }
    )
    held = tuple(name for name, parameter in model.parameters.items() if parameter.random and later[name])
    stage = replace(problem.started_as(early), last_phase=np.asarray(False), held_effects=held)
    solution = solve(stage, Tier.QUICK, max_evaluations).solution
    if solution.status != Status.NOT_FINITE:
        model = model.starting_at(stage.layout.unpack(np.asarray(solution.point.x)))
    return model.with_parameters(
        {name: replace(old, phase=np.maximum(old.phase, phase)) for name, old in model.parameters.items()}
    )
