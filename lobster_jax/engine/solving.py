"""A problem taken to its optimum: phase by phase, with any random effects integrated out."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..core.errors import InputError
from ..core.runtime import compiled_quickly
from .model import Model
from .optimiser import Solution, minimise
from .problem import Problem, bind
from .random.laplace import Laplace, Sparsity
from .result import Fit

MAX_EVALUATIONS = 5000
MOST_PATTERNS = 5


def solve(
    problem: Problem, max_evaluations: int = MAX_EVALUATIONS, quick: bool = False
) -> tuple[Problem | Laplace, Solution]:
    """The objective that was minimised, and where that ended."""
    x: Any = problem.layout.start
    if not len(problem.effects.start):
        return problem, _through_phases(problem, problem, x, None, max_evaluations, quick)
    sparsity = Sparsity(problem)
    effects = problem.effects.bounds.unconstrain(problem.effects.start, np)
    for attempt in range(MOST_PATTERNS):
        laplace = sparsity.look(x, effects, nearby=attempt == 0)
        solution = _through_phases(laplace, problem, x, laplace.memory(effects), max_evaluations, quick)
        x, effects = (
            solution.point.x,
            np.asarray(laplace.mode(solution.point.x, solution.point.memory.effects).effects),
        )
        if sparsity.holds(laplace, x, effects):
            return laplace, solution
    raise InputError(
        "Which random effects depend on each other keeps changing as the fit moves. Replace jnp.where, "
        "maximum and clip on random effects with smooth functions."
    )


def _through_phases(
    objective: Any, problem: Problem, x: np.ndarray, memory: Any, max_evaluations: int, quick: bool
) -> Solution:
    layout, descend = problem.layout, compiled_quickly(minimise) if quick else minimise
    phases = np.unique(layout.phase[layout.free]).tolist() or [0]
    for phase in phases:
        staged: Any = replace(problem, last_phase=np.asarray(phase == phases[-1]))
        if isinstance(objective, Laplace):
            staged = replace(objective, problem=staged)
        free = layout.free & (layout.phase <= phase)
        solution = jax.device_get(
            descend(staged, x, layout.bounds, free, np.asarray(max_evaluations), memory)
        )
        x, memory = solution.point.x, solution.point.memory
    return solution


def at_fit(model: Model, data: Any, fit: Fit) -> tuple[Problem | Laplace, np.ndarray, np.ndarray]:
    """The objective, with the fixed and random effects at a fit's estimates."""
    problem = bind(model, data, fit.estimates)
    x, effects = problem.layout.start, problem.effects.bounds.unconstrain(problem.effects.start, np)
    if not len(effects):
        return problem, x, effects
    sparsity = Sparsity(problem)
    laplace = sparsity.look(x, effects, nearby=True)
    return (
        laplace if sparsity.holds(laplace, x, effects) else sparsity.look(x, effects, nearby=False),
        x,
        effects,
    )
