"""Refits of a fitted model. They share one compiled program, and report a failure only as a status."""

from __future__ import annotations

import functools
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Vector
from ..core.errors import InputError, require_known
from ..core.parallel import map_blocks, single_threaded_blas
from ..core.progress import progress
from ..engine.fitting.compile_policy import tier_for
from ..engine.fitting.fixed_effects import exact_objective
from ..engine.fitting.phases import HostObjective, Solved, minimise_in_phases, needs_guarding
from ..engine.laplace.hessian_assembly import Assembly
from ..engine.laplace.marginal import Memory, marginal_objective
from ..engine.laplace.sparsity import assembly_at_start
from ..engine.model.data_dependence import Sources, bare_terms_with_data, unflatten
from ..engine.model.model import Model
from ..engine.model.problem import Problem
from ..engine.model.terms import ObservedTerm, Penalty
from ..engine.optimiser.control_flow import HOST
from ..engine.optimiser.convergence import CONVERGED_GAIN, Solution, Status
from ..engine.optimiser.lbfgs import LbfgsRun, preconditioner
from ..engine.optimiser.objective import Domain
from ..engine.results.fit import Fit
from ..jit.program import on_device, quick_program
from .alterations import PROFILE_PENALTY, Alterations, Changeable, ProfilePenalty, is_weighted

MAX_REFIT_EVALUATIONS = 2000
TYPICAL_REFITS = 100
MAX_HALVINGS = 5
# A search that ends within this many standard errors of the fit has found it again.
SAME_OPTIMUM_DISTANCE = 0.01
Item = TypeVar("Item")
Found = TypeVar("Found")


class Term(NamedTuple):
    """An `observe` term. `weight` is by point, and zero where it is missing."""

    observed: np.ndarray
    fitted: np.ndarray
    variance: np.ndarray
    weight: np.ndarray
    years: np.ndarray | None


class State(NamedTuple):
    """The model at one set of values. `weighted` names the terms whose weight can be changed."""

    quantities: dict[str, np.ndarray]
    terms: dict[str, np.ndarray]
    observations: dict[str, Term]
    weighted: tuple[str, ...]
    penalties: tuple[str, ...]


class Refit(NamedTuple):
    """The result of one refit. `objective` leaves out a profile's penalty."""

    solved: Solved
    state: State
    objective: float

    @property
    def solution(self) -> Solution:
        return self.solved.solution

    @property
    def converged(self) -> bool:
        return bool(self.solution.status == Status.CONVERGED)

    @property
    def status(self) -> str:
        return Status(int(self.solution.status)).name.lower().replace("_", " ")


class Refits:
    """A fitted model, ready to be fitted again with changed data, weights or starting values.

    `with_draws` is the model bound to its data, at the fit's estimates. `penalised` names the elements of
    derived quantities or random effects that can be profiled. `planned` is the expected number of refits,
    which decides whether to compile optimised code.
    """

    def __init__(
        self,
        model: Model,
        with_draws: Problem,
        fit: Fit,
        penalised: Sequence[str] = (),
        planned: int = TYPICAL_REFITS,
    ) -> None:
        self.model, self.fit, self.penalised = model, fit, tuple(penalised)
        self.with_draws, problem = with_draws, with_draws.for_refitting(fit.guarded)
        self.traced_model, self.tier = on_device(problem.function), tier_for(problem, planned)
        self.problem = replace(problem, function=self.traced_model, data=on_device(problem.data))
        self.layout, self.x = self.problem.layout, self.problem.layout.start
        self.effects = self.problem.starting_effects()
        self.domain = Domain(self.layout.bounds, self.layout.free)
        shifts = {name: np.zeros(np.shape(found.observed)) for name, found in fit.observations.items()}
        weights = {name: np.ones(()) for name in fit.terms}
        self.changes = Alterations(
            shifts, weights, np.asarray(np.inf), self.profile_penalty(()) if penalised else None
        )
        self.base = self.state(self.changes)
        stored = sum(value for name, value in fit.terms.items() if name != "laplace")
        if not np.isclose(sum(self.base.terms.values()), stored, rtol=1e-7, atol=1e-6):
            raise InputError("This fit is not of this model and data. Give the three that belong together.")

    @functools.cached_property
    def sources(self) -> Sources:
        return Sources(self.problem)

    @functools.cached_property
    def bare_terms(self) -> list[str]:
        return bare_terms_with_data(self.problem)

    @functools.cached_property
    def assembly(self) -> Assembly | None:
        """The Hessian's assembly, with room for every profile's penalty.

        It is None with no random effects.
        """
        if not len(self.effects):
            return None
        profile_penalty = self.profile_penalty(self.penalised, precision=1.0) if self.penalised else None
        return assembly_at_start(self.changed(self.changes._replace(profile_penalty=profile_penalty)))

    @functools.cached_property
    def optimum(self) -> Refit:
        """A refit of the unchanged problem, which also compiles the program that all refits use."""
        return self.solve(self.changed(self.changes), guided=False)

    @functools.cached_property
    def guide(self) -> np.ndarray:
        return np.asarray(preconditioner(self.optimum.solution.point, self.domain, HOST))

    def locate(self, element: str) -> tuple[str, int]:
        """Return the quantity and flat position of an element's name, such as 'K' or 'biomass[2009]'."""
        names = [name for name in self.fit.estimates if element.startswith(f"{name}[") or element == name]
        if not names:
            require_known([element], self.fit.estimates, "parameter or derived quantity")
        name = max(names, key=len)
        elements = self.model.labels.elements(name, np.shape(self.fit.estimates[name]))
        if element not in elements:
            raise InputError(f"'{element}' is not one number. Name an element, such as '{elements[-1]}'.")
        return name, elements.index(element)

    def values(self, quantities: Mapping[str, ArrayLike], elements: Sequence[str]) -> np.ndarray:
        return np.array([np.ravel(quantities[name])[i] for name, i in map(self.locate, elements)], float)

    def profile_penalty(
        self, elements: Sequence[str], logarithmic: bool = False, target: float = 0.0, precision: float = 0.0
    ) -> ProfilePenalty:
        picks = {
            name: np.zeros(np.shape(self.fit.estimates[name]), bool)
            for name, _ in map(self.locate, self.penalised)
        }
        for name, position in map(self.locate, elements):
            picks[name].flat[position] = True
        return ProfilePenalty(
            picks, np.asarray(logarithmic), np.asarray(target, float), np.asarray(precision, float)
        )

    def changed(self, changes: Alterations, flat: np.ndarray | None = None) -> Problem:
        """Return the problem under `changes`. If `flat` is given, it replaces the floats of the data."""
        data = self.problem.data if flat is None else unflatten(self.problem.data, flat)
        return replace(self.problem, function=Changeable(self.traced_model), data=(data, changes))

    def weighted(self, weights: Mapping[str, float]) -> Alterations:
        given = {name: np.asarray(weight, float) for name, weight in weights.items()}
        return self.changes._replace(weights={**self.changes.weights, **given})

    def state(self, changes: Alterations, flat: np.ndarray | None = None) -> State:
        """Evaluate the changed model at the fit's estimates."""
        return _state_on_host(self.changed(changes, flat), self.x, self.effects)

    def reuses(self, chosen: Mapping[str, np.ndarray], in_any_part: bool) -> bool:
        """Whether the model uses the `chosen` observed values outside their `observe` terms too.

        Only the objective is examined, or with `in_any_part` the predictions and derived quantities as well.
        """
        dropped = self.without(chosen)
        return _states_differ(
            self.state(dropped), self.state(dropped, self.sources.nudged(chosen)), in_any_part
        )

    def shares_data(self, name: str) -> bool:
        """Whether a term's values are computed from data that the model also uses elsewhere."""
        if name in self.sources.places:
            return False
        values = self.sources.values[name]
        nudged = self.sources.nudged({name: ~np.isnan(values)})
        back = np.nan_to_num(values - self.state(self.changes, nudged).observations[name].observed)
        restored = self.changes._replace(shifts={**self.changes.shifts, name: back})
        return _states_differ(self.base, self.state(restored, nudged))

    def without(self, chosen: Mapping[str, np.ndarray]) -> Alterations:
        shifts = {name: np.where(mask, np.nan, 0.0) for name, mask in chosen.items()}
        return self.changes._replace(shifts={**self.changes.shifts, **shifts})

    def solve(
        self,
        problem: Problem,
        x: Vector | None = None,
        *,
        phase: np.ndarray | None = None,
        effects: Vector | None = None,
        hold_idle: bool = False,
        guided: bool = True,
    ) -> Refit:
        """Minimise from `x`, by default from the fit and in one phase.

        With `hold_idle`, parameters that no longer have any effect, such as the q of a dropped index, are
        held. If `guided`, the search starts with the fit's curvature in place of a new Hessian.
        """
        phase = problem.layout.free.astype(int) if phase is None else phase
        problem = replace(problem, layout=replace(problem.layout, phase=phase))
        effects = problem.starting_effects() if effects is None else effects
        objective, memory = self._objective(problem, effects)
        start, guide = (
            problem.layout.start if x is None else x,
            self.guide if guided and phase.max() < 2 else None,
        )
        solution = minimise_in_phases(objective, start, memory, MAX_REFIT_EVALUATIONS, CONVERGED_GAIN, guide)
        point = solution.point
        if needs_guarding(
            Solved(objective, solution)
        ):  # As when a dropped observation feeds a later prediction.
            return self.solve(
                problem.guarded(), x, phase=phase, effects=effects, hold_idle=hold_idle, guided=guided
            )
        idle = (phase > 0) & (point.gradient == 0) & (np.diag(point.hessian) == 0)
        if hold_idle and idle.any() and np.isfinite(point.value):
            return self.solve(problem, point.x, phase=((phase > 0) & ~idle).astype(int), effects=effects)
        state = _state_on_host(problem, point.x, point.memory.effects if self.assembly else effects)
        penalised = state.terms.pop(PROFILE_PENALTY, 0.0)
        if self.assembly:
            state.terms["laplace"] = np.asarray(point.value) - penalised - sum(state.terms.values())
        return Refit(Solved(objective, solution), state, float(point.value - penalised))

    def usable_start(self, x: Vector) -> Vector:
        """Return `x`; or if the objective or its gradient overflows there, a point nearer to the fit."""
        objective, memory = self._objective(self.changed(self.changes), self.effects)
        with np.errstate(all="ignore"):
            for share in 0.5 ** np.arange(MAX_HALVINGS):
                nearer = x if share == 1 else self.x + share * (x - self.x)
                one_evaluation = LbfgsRun(nearer, memory, self.domain, self.guide, 1, 0.0)
                if np.isfinite(objective.descend(one_evaluation).value):
                    return nearer
        return x

    def restart(self, x: Vector) -> Refit:
        """Refit the unchanged problem from `x`.

        One that comes back to the fit needs no Hessian of its own.
        """
        problem, optimum = self.changed(self.changes), self.optimum.solution.point
        objective, memory = self._objective(problem, self.effects)
        with np.errstate(all="ignore"), single_threaded_blas:
            end = objective.descend(
                LbfgsRun(x, memory, self.domain, self.guide, MAX_REFIT_EVALUATIONS, SAME_OPTIMUM_DISTANCE**4)
            )
        away = np.where(self.layout.free, end.x - optimum.x, 0.0)
        distance = abs(away @ np.nan_to_num(optimum.hessian) @ away) + 2 * np.abs(end.value - optimum.value)
        if self.optimum.converged and distance < SAME_OPTIMUM_DISTANCE**2:
            return self.optimum
        return self.solve(problem, end.x, effects=end.memory.effects if self.assembly else None)

    def solve_with_retry(self, problem: Problem) -> Refit:
        """Refit from the fit's estimates or, if that fails, from the model's own starting values."""
        refit = self.solve(problem, hold_idle=True)
        if refit.converged:
            return refit
        start = problem.layout.pack({name: given.init for name, given in self.model.parameters.items()})
        again = self.solve(problem, start, phase=problem.layout.phase, hold_idle=True)
        return again if again.converged else refit

    def each(self, activity: str, work: Callable[[Item], Found], items: Sequence[Item]) -> list[Found]:
        """Apply `work` to each item, spread over the cores once the refit is compiled."""
        with progress(activity, len(items)) as tick:
            _ = self.guide

            def counted(item: Item) -> Found:
                found = work(item)
                tick(1)
                return found

            return map_blocks(counted, items)

    def _objective(self, problem: Problem, effects: Vector) -> tuple[HostObjective, Memory | None]:
        """Return the objective to minimise, and the memory for its first evaluation."""
        if self.assembly is None:
            return exact_objective(problem, self.tier), None
        is_laid_out_alike = (
            problem.effects is self.problem.effects and problem.is_guarded == self.problem.is_guarded
        )
        assembly = self.assembly if is_laid_out_alike else assembly_at_start(problem)
        objective = marginal_objective(problem, assembly, self.tier)
        return objective, objective.memory(effects)


def _states_differ(one: State, other: State, in_any_part: bool = False) -> bool:
    """Whether two states differ in the objective's terms or, if asked, in predictions and quantities too."""

    def parts(state: State) -> list[np.ndarray]:
        more = [*state.quantities.values(), *(term.fitted for term in state.observations.values())]
        return [*state.terms.values(), *(more if in_any_part else ())]

    pairs = zip(parts(one), parts(other), strict=True)
    return not all(np.allclose(a, b, rtol=1e-11, atol=1e-11, equal_nan=True) for a, b in pairs)


def _state_on_host(problem: Problem, x: Vector, effects: Vector) -> State:
    return jax.device_get(_state(problem, x, effects))


@quick_program
def _state(problem: Problem, x: Vector, effects: Vector) -> State:
    found = problem.at(x, effects)
    observations = OrderedDict((name, _term(term)) for name, term in found.observations.items())
    weighted = tuple(
        name for name, term in found.outcome.terms.items() if is_weighted(term) and name != PROFILE_PENALTY
    )
    penalties = tuple(name for name, term in found.outcome.terms.items() if isinstance(term, Penalty))
    return State._make((found.quantities(), found.terms, observations, weighted, penalties))


def _term(term: ObservedTerm) -> Term:
    found = term.compare()
    return Term._make((term.values, found.fitted, found.variance, term.weights(), term.years))
