"""A problem taken to its optimum: phase by phase, with any random effects integrated out."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..core.errors import InputError
from ..core.parallel import serial_algebra
from ..core.runtime import on_device, precompile
from .lbfgs import descend
from .model import Model
from .optimiser import CONVERGED_GAIN, Solution, minimise, second_order
from .problem import Problem, bind
from .random.laplace import Laplace, Sparsity
from .result import Fit

MAX_EVALUATIONS = 5000
MOST_PATTERNS = 5
FINISHED_GAIN = 1e-18


def solve(problem: Problem, max_evaluations: int = MAX_EVALUATIONS) -> tuple[Problem | Laplace, Solution]:
    """The objective that was minimised, and where that ended."""
    x: Any = problem.layout.start
    if not len(problem.effects.start):
        return problem, through_phases(problem, x, None, max_evaluations)
    sparsity = Sparsity(problem)
    effects = problem.effects.bounds.unconstrain(problem.effects.start, np)
    for attempt in range(MOST_PATTERNS):
        laplace = sparsity.look(x, effects, nearby=attempt == 0)
        solution = through_phases(laplace, x, laplace.memory(effects), max_evaluations)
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


def search_calls(objective: Any, x: np.ndarray, memory: Any) -> list[tuple[Any, ...]]:
    """The optimiser's two programs, with arguments, for `precompile`."""
    bounds, free = getattr(objective, "problem", objective).layout.bounds, np.zeros(len(x), bool)
    rest = (bounds, free, np.eye(len(x)), np.asarray(0), np.asarray(0.0))
    return [(second_order, objective, x, memory, free), (descend, objective, x, memory, *rest)]


def through_phases(
    objective: Problem | Laplace,
    x: np.ndarray,
    memory: Any,
    max_evaluations: int,
    enough: float = FINISHED_GAIN,
    guide: np.ndarray | None = None,
) -> Solution:
    layout = (objective.problem if isinstance(objective, Laplace) else objective).layout
    phases = np.unique(layout.phase[layout.free]).tolist() or [0]
    objective, memory = on_device(objective), jax.device_get(memory)
    precompile(*search_calls(objective, x, memory))
    for phase in phases:
        last = np.asarray(phase == phases[-1])
        staged = eqx.tree_at(lambda o: getattr(o, "problem", o).last_phase, objective, last)
        free, gain = layout.free & (layout.phase <= phase), enough if last else CONVERGED_GAIN
        with np.errstate(all="ignore"), serial_algebra:
            solution = minimise(staged, x, layout.bounds, free, max_evaluations, memory, gain, guide, np)
        x, memory = solution.point.x, solution.point.memory
    return solution


def at_fit(model: Model, data: Any, fit: Fit) -> tuple[Problem | Laplace, np.ndarray, np.ndarray]:
    """The objective, with the fixed and random effects at a fit's estimates."""
    return at_start(bind(model, data, fit.estimates))


def at_start(problem: Problem) -> tuple[Problem | Laplace, np.ndarray, np.ndarray]:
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
