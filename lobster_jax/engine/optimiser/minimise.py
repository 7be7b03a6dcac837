"""The minimiser's main loop. It reports failure as a status and raises nothing, so it can be vmapped.

A descent goes in rounds. Each takes the Hessian at a trial vector, keeps the trial if it is no worse, and
then stops or proposes the next: by a run of L-BFGS far from the optimum, and by a Newton step near it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from ...core.arrays import Count, Flag, Mask, Matrix, PyTree, Scalar, Vector
from .bounds import Bounds
from .control_flow import HOST, TRACED, ControlFlow
from .convergence import CONVERGED_GAIN, POLISHED_GAIN, Solution, Status, is_at_a_minimum, judge_convergence
from .lbfgs import LbfgsRun, SearchResult, descend, preconditioner
from .newton import Step, newton_step, no_step
from .objective import Differentiable, Domain, Objective, Point, rounding_error

__all__ = ["Solution", "Status", "minimise", "minimise_from_host"]

FAR_GAIN = 0.1  # Further out than this, L-BFGS is cheaper than Newton.
HANDOVER = 0.01  # L-BFGS aims this far under the gain that is enough, since its own estimate is rough.
MIN_HANDOVER_GAIN = 1e-18
# After this many rounds Newton is crawling along a curved valley, which L-BFGS follows better.
MAX_NEWTON_ROUNDS = 6
MAX_ROUNDS = 60
MAX_LBFGS_GRADIENTS = 300  # Plus two for each entry. L-BFGS is by then far from its preconditioner.
BACKTRACKING = 5  # A Newton step that fails is divided by this,
SHORTEST_STEP = 1e-7  # until it is this share of its whole length.
# With this many free entries, a Hessian costs more than the short run of L-BFGS that can save the next one.
MIN_ENTRIES_TO_POLISH = 20
CLEARLY_UPHILL = 1e-4  # A rise in the objective that no rounding explains.


class _Trial(NamedTuple):
    """A vector to examine, and how it was reached: by L-BFGS, or by this `length` of a Newton step."""

    x: Vector
    memory: PyTree
    by_lbfgs: Flag
    length: Scalar


class _DescentState(NamedTuple):
    best: Point
    step: Step  # From `best`.
    trial: _Trial
    may_land: Flag  # False once landing on a bound has made the objective undefined, as a zero variance does.
    rounds: Count
    gradients: Count
    done: Flag


@dataclass(frozen=True)
class _Minimiser:
    """The steps of one round of the descent, and the settings that they share."""

    objective: Objective
    descend: Callable[[LbfgsRun], SearchResult]
    domain: Domain
    budget: Count | int
    enough: Scalar | float
    control_flow: ControlFlow
    polishes: bool = False  # Whether a short run of L-BFGS follows each Newton step. Host only.
    only_finds_a_start: bool = False  # If so, a small gain is enough, even where there may be a ridge.

    def solve(self, start: Vector, memory: PyTree, guide: Matrix | None) -> Solution:
        end = self.control_flow.while_loop(
            lambda state: ~state.done, self.advance, self.begin(start, memory, guide)
        )
        evaluations = end.gradients + end.rounds
        return judge_convergence(
            start, end.best, end.step, self.domain, evaluations, self.objective.singular, self.control_flow.xp
        )

    def begin(self, start: Vector, memory: PyTree, guide: Matrix | None) -> _DescentState:
        xp = self.control_flow.xp
        trial = _Trial(x=start, memory=memory, by_lbfgs=xp.asarray(False), length=xp.ones(()))
        gradients = xp.zeros((), int)
        if guide is not None:
            trial, gradients = self.search(start, memory, guide, self.budget)
        unexamined = Point(start, xp.zeros(()), xp.zeros_like(start), xp.zeros((len(start),) * 2), memory)
        return _DescentState(
            best=unexamined,
            step=no_step(start, xp),
            trial=trial,
            may_land=xp.asarray(True),
            rounds=xp.zeros((), int),
            gradients=gradients,
            done=xp.asarray(False),
        )

    def advance(self, before: _DescentState) -> _DescentState:
        control_flow, xp, trial = self.control_flow, self.control_flow.xp, before.trial
        examined = self.objective.second_order(trial.x, trial.memory, self.domain.free)
        finite = self.domain.is_finite(examined, xp)
        first = before.rounds == 0
        no_worse = finite & (examined.value <= before.best.value + rounding_error(examined.value))
        accepted = first | no_worse

        best = control_flow.select(accepted, examined, before.best)
        step = control_flow.cond(
            accepted,
            lambda: newton_step(examined, self.domain, self.objective.singular, control_flow),
            lambda: before.step,
        )
        landing_failed = ~finite & before.may_land & before.step.is_short_of_a_bound(before.best.x, xp)
        after = before._replace(
            best=best, step=step, may_land=before.may_land & ~landing_failed, rounds=before.rounds + 1
        )

        starts_anew = accepted | landing_failed | trial.by_lbfgs
        length = xp.where(starts_anew, 1.0, trial.length / BACKTRACKING)
        gives_up = (first & ~finite) | (length < SHORTEST_STEP) | (after.rounds >= MAX_ROUNDS)
        done = gives_up | self.has_settled(before, after, accepted)
        return self.propose(after._replace(done=done), accepted, length)

    def has_settled(self, before: _DescentState, after: _DescentState, accepted: Flag) -> Flag:
        """Whether the descent is at a minimum, or as near to one as rounding allows.

        It must also have landed on any bounds that hold it.
        """
        best, step, xp = after.best, after.step, self.control_flow.xp
        by_newton = (before.rounds > 0) & ~before.trial.by_lbfgs
        no_lower = before.best.value - best.value <= rounding_error(best.value)
        stalled = accepted & by_newton & no_lower & (step.gain > before.step.gain / 4)
        lost_in_rounding = ~accepted & (step.gain < CONVERGED_GAIN**1.5)
        # A step that fails so near a clear minimum has met the objective's own noise.
        enough = xp.where(accepted, self.enough, xp.maximum(self.enough, CONVERGED_GAIN))
        arrived = is_at_a_minimum(best, step, self.domain, enough, self.objective.singular, xp)
        if self.only_finds_a_start:
            arrived |= step.gain < self.enough
        still_to_land = after.may_land & step.is_short_of_a_bound(best.x, xp)
        return (arrived | stalled | lost_in_rounding) & ~still_to_land

    def propose(self, state: _DescentState, accepted: Flag, length: Scalar) -> _DescentState:
        """Return the state with its next trial, which comes from L-BFGS or from a Newton step.

        A run of L-BFGS is always followed by a Newton step, which can leave a bound.
        """
        control_flow, xp, best = self.control_flow, self.control_flow.xp, state.best
        far = state.step.gain > xp.where(state.rounds > MAX_NEWTON_ROUNDS, CONVERGED_GAIN, FAR_GAIN)
        gradients_left = self.budget - state.gradients
        searches = ~state.done & accepted & far & ~state.trial.by_lbfgs & (gradients_left > 0)

        def by_lbfgs() -> tuple[_Trial, Count]:
            basis = preconditioner(best, self.domain, control_flow)
            # Under `vmap` every member comes here, so those that do not search get no budget.
            return self.search(best.x, best.memory, basis, searches * gradients_left)

        def by_newton() -> tuple[_Trial, Count]:
            x = state.step.taken(best.x, length, state.may_land, self.domain, xp)
            trial = _Trial(x=x, memory=best.memory, by_lbfgs=xp.asarray(False), length=length)
            if self.polishes and not state.done and state.step.gain > CONVERGED_GAIN:
                return self.polished(trial, state)
            return trial, xp.zeros((), int)

        trial, used = control_flow.cond(searches, by_lbfgs, by_newton)
        return state._replace(trial=trial, gradients=state.gradients + used)

    def polished(self, trial: _Trial, state: _DescentState) -> tuple[_Trial, Count]:
        """Improve a Newton step with gradients alone, since each trial then costs a Hessian.

        A step that clearly goes uphill is shortened. L-BFGS then goes on from it, for no more gradients than
        another Hessian would cost.
        """
        best, xp, used = state.best, self.control_flow.xp, 0
        basis = preconditioner(best, self.domain, self.control_flow)
        while trial.length > BACKTRACKING * SHORTEST_STEP:
            value = self.descend(LbfgsRun(trial.x, best.memory, self.domain, basis, 1, 0.0)).value
            used += 1
            if not best.value + CLEARLY_UPHILL < value < xp.inf:
                break
            length = trial.length / BACKTRACKING
            x = state.step.taken(best.x, length, state.may_land, self.domain, xp)
            trial = trial._replace(x=x, length=length)
        budget = min(int(self.budget - state.gradients), int(self.domain.free.sum()))
        further, more = self.search(trial.x, trial.memory, basis, budget)
        return trial._replace(x=further.x, memory=further.memory), used + more

    def search(self, x: Vector, memory: PyTree, basis: Matrix, budget: Count | int) -> tuple[_Trial, Count]:
        xp = self.control_flow.xp
        handover = xp.maximum(HANDOVER * self.enough, MIN_HANDOVER_GAIN)
        budget = xp.minimum(budget, MAX_LBFGS_GRADIENTS + 2 * len(x))
        found = self.descend(LbfgsRun(x, memory, self.domain, basis, budget, handover))
        trial = _Trial(x=found.x, memory=found.memory, by_lbfgs=xp.asarray(True), length=xp.ones(()))
        return trial, found.evaluations


class PureObjective(Objective, Differentiable, Protocol):
    """An objective that JAX can trace."""


class HostedObjective(Objective, Protocol):
    """An objective that calls compiled programs from the host, and so chooses how to run L-BFGS."""

    def descend(self, run: LbfgsRun) -> SearchResult: ...


def minimise(
    objective: PureObjective,
    start: Vector,
    bounds: Bounds,
    free: Mask,
    budget: Count | int,
    memory: PyTree = None,
    enough: Scalar | float = POLISHED_GAIN,
) -> Solution:
    """Minimise over the `free` entries of a vector, as a pure function.

    Args:
        budget: The most gradients that L-BFGS may take.
        memory: What the objective needs for its first evaluation.
        enough: A gain under this ends the descent, where the Hessian is clearly positive definite.
    """
    minimiser = _Minimiser(
        objective, lambda run: descend(objective, run, TRACED), Domain(bounds, free), budget, enough, TRACED
    )
    return minimiser.solve(start, memory, guide=None)


def minimise_from_host(
    objective: HostedObjective,
    start: Vector,
    memory: PyTree,
    domain: Domain,
    budget: int,
    enough: float,
    guide: Matrix,
    only_finds_a_start: bool = False,
) -> Solution:
    """Minimise as `minimise` does, but with the loop in Python, so that the loop needs no compiling.

    `guide` is a `preconditioner` from a rough Hessian, or from a like problem's optimum. L-BFGS goes first,
    so that the true Hessian may be needed only at the end.
    """
    polishes = bool(domain.free.sum() >= MIN_ENTRIES_TO_POLISH)
    minimiser = _Minimiser(
        objective, objective.descend, domain, budget, enough, HOST, polishes, only_finds_a_start
    )
    return minimiser.solve(start, memory, guide)
