"""Early phases in which some random effects are held at their starts, and their processes left out."""

from dataclasses import replace

import numpy as np

from ..core.executables import Tier
from .convergence import Status
from .model import Model
from .problem import Problem
from .solving import Solved, solve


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
