"""A search for other modes of a posterior. Chains that start together can agree, and all miss one."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...core.arrays import Vector
from ...core.errors import InputError
from ...core.formatting import number
from ...core.parallel import map_blocks, single_threaded_blas
from ...jit.error_messages import explain_solver_errors
from ..fitting.compile_policy import tier_for
from ..fitting.fixed_effects import MIN_SHARED_WORK
from ..fitting.phases import Solved, solve
from ..laplace.marginal import MarginalObjective
from ..model.labels import listing
from ..model.layout import Layout
from ..model.problem import Problem
from ..optimiser.control_flow import HOST
from ..optimiser.convergence import Solution, Status
from ..optimiser.lbfgs import LbfgsRun, SearchResult, preconditioner
from ..optimiser.objective import Domain

MAX_REFIT_EVALUATIONS = 500
GRADIENTS_PER_STEP = 0.15  # Shared among the short runs. NUTS itself takes 10 or more for each of its steps.
MIN_GRADIENTS = 50  # For each short run, with one more for each parameter.
ROUGH_GAIN = 0.01
FITS_FROM_DRAWS = 6
# A point whose objective is above the fit's by this, and by one more for each parameter, is passed over.
NEGLIGIBLE_RISE = 20.0
SPREADS = (1.0, 0.3, 3.0)  # Of the starts, in turn: on the log or logit scale, or relative to the estimate.
MIN_SHARE = 0.02  # A mode with less of the posterior than this is passed over.
MIN_DRAWS_BESIDE_A_BOUND = 30


class LocalOptimum(NamedTuple):
    """`log_mass` is the normal approximation's, and `errors` its SDs. `held` entries are on a bound."""

    x: np.ndarray
    errors: np.ndarray
    log_mass: float
    held: np.ndarray


def find_modes(fitted: Solved, count: int, seed: int, sampler_steps: int) -> list[LocalOptimum]:
    """The optima reached from `count` scattered starts, with the fit's own first.

    Each start gets a short run of L-BFGS, whose length follows from the `sampler_steps` that are planned.
    Only a run that ends somewhere new, where the posterior is not negligible, is taken on to a whole fit.
    """
    problem, best = fitted.objective.problem, fitted.solution.point
    layout = problem.layout
    domain, size = Domain(layout.bounds, layout.free), int(layout.free.sum())
    budget = max(MIN_GRADIENTS + size, int(GRADIENTS_PER_STEP * sampler_steps / max(count, 1)))

    def short_run(start: np.ndarray) -> SearchResult:
        objective = fitted.objective
        if isinstance(objective, MarginalObjective):
            objective = objective.with_budget(hessians=budget)
            return objective.descend(LbfgsRun(start, best.memory, domain, guide, budget, ROUGH_GAIN))
        return objective.descend(LbfgsRun(start, None, domain, guide, budget, ROUGH_GAIN))

    def new_optimum(start: np.ndarray) -> list[LocalOptimum]:
        try:
            with np.errstate(all="ignore"), explain_solver_errors():
                end = short_run(start)
        except InputError:
            return []
        away, rise = np.where(layout.free, end.x - best.x, 0.0), float(end.value) - float(best.value)
        has_returned = abs(away @ np.nan_to_num(best.hessian) @ away) < 1 and abs(rise) < 1
        return _optimum_from(problem, end.x) if rise < NEGLIGIBLE_RISE + size and not has_returned else []

    with np.errstate(all="ignore"), single_threaded_blas:
        guide = preconditioner(best, domain, HOST)
        # A light model spends its time in Python, where threads only get in each other's way.
        cores = None if problem.summary().work > MIN_SHARED_WORK else 1
        found = map_blocks(new_optimum, _scattered(layout, np.asarray(best.x), count, seed), cores)
    return list(itertools.chain(_if_converged(fitted.solution), *found))


def _optimum_from(problem: Problem, start: Vector) -> list[LocalOptimum]:
    """Empty if a fit from there fails."""
    layout = replace(problem.layout, phase=problem.layout.free.astype(int), start=np.asarray(start))
    try:
        solved = solve(
            replace(problem, layout=layout), tier_for(problem, fits=1), MAX_REFIT_EVALUATIONS, True
        )
    except InputError:
        return []
    return _if_converged(solved.solution)


def _if_converged(solution: Solution) -> list[LocalOptimum]:
    return [_mode(solution)] if solution.status == Status.CONVERGED else []


def missed_mode(modes: list[LocalOptimum], draws: np.ndarray, problem: Problem, names: list[str]) -> str:
    """A warning if the `draws`, rows of the layout's vector, never came near a mode that matters."""
    if not _warning_of(modes, draws, problem.layout, names):
        return ""
    # It is judged against the greatest mode that was visited, which the search may have passed over.
    starts = draws[np.linspace(0, len(draws) - 1, FITS_FROM_DRAWS).astype(int)]
    visited = itertools.chain.from_iterable(_optimum_from(problem, start) for start in starts)
    return _warning_of([*modes, *visited], draws, problem.layout, names)


def _warning_of(modes: list[LocalOptimum], draws: np.ndarray, layout: Layout, names: list[str]) -> str:
    missed = [mode for mode in modes if not _was_visited(mode, draws, layout.free)]
    if not missed:
        return ""
    largest = max(missed, key=lambda mode: mode.log_mass)
    found = [mode for mode in modes if not any(mode is x for x in missed)]
    visited = max((_visited_log_mass(mode, draws) for mode in found), default=-np.inf)
    share = np.exp(largest.log_mass - np.logaddexp(largest.log_mass, visited))
    if share < MIN_SHARE:
        return ""
    away = np.where(layout.free, abs(largest.x - draws.mean(0)) / (draws.std(0) + 1e-300), 0.0)
    where = [
        f"{names[i]} = {number(largest.x[i])}" for i in np.argsort(-away)[:3] if away[i] > away.max() / 3
    ]
    return (
        f"The chains never reached another mode, at {listing(where)}, which may hold about {share:.0%} of "
        "the posterior. Rule one of them out with bounds or priors, or start chains at each with "
        "start=[...]."
    )


def _visited_log_mass(mode: LocalOptimum, draws: np.ndarray) -> float:
    """The mass of what the chains covered, judged from a mode that they visited.

    Beside a bound, the approximation covers only a thin slice of the posterior, and the density may level off
    beyond that. The share of the draws that fall in the slice shows how much more there is.
    """
    inside = (abs(draws - mode.x) < 3 * mode.errors)[:, mode.held].all(1)
    if inside.sum() < MIN_DRAWS_BESIDE_A_BOUND:
        return mode.log_mass
    return mode.log_mass + max(float(np.log((1 - np.exp(-3)) ** mode.held.sum() / inside.mean())), 0.0)


def _mode(solution: Solution) -> LocalOptimum:
    """Beside a bound that holds an entry, the posterior falls away over about one over its gradient."""
    point, step = solution.point, solution.step
    held, moving = np.asarray(step.held), np.asarray(step.scale) > 0
    widths = 1 / (np.abs(point.gradient) + np.sqrt(np.abs(np.diag(point.hessian))))[held]
    log_volume = np.log(step.scale[moving]).sum() - np.log(step.curvature).sum() / 2
    log_volume += moving.sum() * np.log(2 * np.pi) / 2 + np.log(widths).sum()
    errors = np.sqrt(np.sum(solution.root**2, 1))
    errors[held] = widths
    return LocalOptimum(np.asarray(point.x), errors, float(log_volume - point.value), held)


def _was_visited(mode: LocalOptimum, draws: np.ndarray, free: np.ndarray) -> bool:
    """Whether, in every entry, some draw came within two of its SDs or went beyond it."""
    reached = (draws.min(0) <= mode.x + 2 * mode.errors) & (draws.max(0) >= mode.x - 2 * mode.errors)
    return bool(reached[free].all())


def _scattered(layout: Layout, x: np.ndarray, count: int, seed: int) -> Iterator[np.ndarray]:
    """The first two are mirror images: one with signs changed, and one with vectors reversed."""
    bounds, generator = layout.bounds, np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        centre = np.clip(
            bounds.unconstrain(x, np),
            *np.where(np.isfinite(bounds.upper - bounds.lower), [[-3], [3]], [[-np.inf], [np.inf]]),
        )
        centre = np.where(np.isfinite(centre), centre, 0.0)
    size = np.where(bounds.bounded(np), 1.0, np.maximum(abs(x), 1.0))
    is_two_sided = ~bounds.bounded(np) | np.isfinite(bounds.upper - bounds.lower)
    reversed_order = [i for slot in layout.slots for i in reversed(range(*slot.span))]
    mirrors = [np.where(is_two_sided, -centre, centre), centre[reversed_order]]
    for i in range(count):
        jittered = centre + SPREADS[i % len(SPREADS)] * size * generator.normal(size=len(x))
        start = mirrors[i] if i < len(mirrors) and (mirrors[i] != centre).any() else jittered
        yield np.where(layout.free, bounds.constrain(start, np), x)
