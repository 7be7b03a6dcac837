"""`sample`: the posterior, started and preconditioned from the fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from ...core.errors import InputError, require_known
from ...core.parallel import run_offered_work
from ...core.progress import say
from ...core.storage import escaped
from ...jit.data import split
from ..fitting.compile_policy import tier_for
from ..fitting.fit import make_fit
from ..fitting.phases import solve
from ..fitting.warnings import check_observations
from ..laplace.marginal import MarginalObjective
from ..model.layout import Layout
from ..model.model import Model, Start
from ..model.problem import Problem, bind
from ..optimiser.convergence import Status
from ..results.delta_method import report_at_start
from .chains import ChainPlan, run_ensemble, run_nuts, start_compiling_nuts
from .coordinates import position_of, space_around, trace_coordinates, vector_at
from .modes import find_modes, missed_mode
from .posterior import (
    Posterior,
    assemble,
    diagnose,
    falls_just_short,
    for_arviz,
    headline,
    posterior_warnings,
    start_assembling,
)
from .random_effects import condition

START_BITS = 18


def sample(
    model: Model,
    data: object = None,
    *,
    seed: int = 0,
    draws: int = 1000,
    warmup: int = 1000,
    chains: int | None = None,
    thin: int = 1,
    method: str = "nuts",
    effects: str = "joint",
    target_accept: float = 0.9,
    max_tree_depth: int = 10,
    start: Start | Sequence[Start] | None = None,
    cores: int | None = None,
    mode_searches: int = 12,
) -> Posterior:
    """Draw from the posterior. A parameter with no prior is uniform between its bounds.

    R-hat, ESS and divergences are printed, and kept in `result.posterior.attrs`. If NUTS's R-hat or ESS falls
    just short, the chains run up to four times as long, and are thinned to the same number of draws.

    Args:
        model: The `Model`.
        data: What the model was made for, or takes.
        seed: Of the random numbers. The same seed gives the same result.
        draws: Kept from each chain, after `warmup` steps and taking every `thin`-th.
        chains: By default 4 for NUTS, and for the ensemble 8 walkers a parameter, at least 32.
        method: "nuts", or "ensemble", which uses no gradients and so is an independent check.
        effects: Sample random effects with the rest ("joint"), or integrate them out by the Laplace
            approximation and then draw them from it ("marginal").
        target_accept: NUTS's mean acceptance. Raise it towards 1 if draws diverge.
        max_tree_depth: NUTS takes at most 2 to this power steps for a draw.
        start: Where the preliminary fit starts, such as an earlier fit's `estimates`. Given a list, each
            chain starts at one of them, and there are by default as many chains.
        cores: How many chains run at once; by default one a core. The draws do not depend on it.
        mode_searches: How many fits from scattered starts look for other modes. If the chains miss one that
            matters, they have not converged.

    Returns:
        ArviZ's own container, with groups posterior (derived quantities too), sample_stats and, for
        `observe` terms, log_likelihood, posterior_predictive and observed_data.
    """
    require_known([method], ("nuts", "ensemble"), "sampling method")
    own_starts = [] if start is None or isinstance(start, Mapping) else list(start)
    first = start if start is None or isinstance(start, Mapping) else next(iter(own_starts), None)
    with_draws = bind(model, data, first, drawing=True)
    problem = _coarsely_started(with_draws.without_draws()) if first else with_draws.without_draws()
    require_known(
        [name for values in own_starts or [first or {}] for name in values],
        problem.quantity_names(),
        "parameter",
    )
    coordinates = trace_coordinates(model, problem, split(data))
    require_known([effects], ("joint", "marginal"), "way to sample effects called")
    size = int(problem.layout.free.sum()) + len(problem.effects.start) * (effects == "joint")
    if chains is None:
        chains = len(own_starts) or 4 if method == "nuts" else max(32, 8 * size)
    if own_starts and (chains != len(own_starts) if method == "nuts" else chains < len(own_starts)):
        raise InputError(f"There are {len(own_starts)} starts for {chains} chains. Give one for each chain.")
    if not size:
        raise InputError("Every parameter is fixed, so there is nothing to sample. Leave at least one free.")
    if min(chains, thin) < 1 or draws < 8 or min(warmup, mode_searches) < 0 or not 0 < target_accept < 1:
        raise InputError(
            "sample needs chains and thin of 1 or more, draws of 8 or more, warmup and mode_searches of 0 "
            "or more, and target_accept between 0 and 1."
        )
    if method == "ensemble" and (chains % 2 or chains < max(4, 2 * size)):
        raise InputError(
            f"The ensemble needs an even number of chains, at least {max(4, 2 * size)}; got {chains}."
        )
    objective, solution = solved = solve(problem, tier_for(problem, fits=1))
    if solution.status == Status.NOT_FINITE:
        raise InputError(make_fit(model, solved).warnings[0])
    problem = objective.problem
    check_observations(report_at_start(problem))

    space, schedule = space_around(coordinates, problem, solution), ChainPlan(chains, warmup, draws, thin)
    if isinstance(objective, MarginalObjective):
        mode, is_joint = np.asarray(solution.point.memory.effects), effects == "joint"
        random = condition(objective, mode, partial(vector_at, space), space.size, is_joint)
        space = replace(space, random=random)
    moving, predicting = jax.random.split(jax.random.key(seed))
    given = None
    if own_starts:
        vectors = [problem.started_as(model.starting_at(values)).layout.start for values in own_starts]
        given = np.array([position_of(space, x) for x in vectors])
    if method == "nuts":
        start_compiling_nuts(space, moving, schedule, target_accept, max_tree_depth)
    drawing_space = replace(space, problem=with_draws)
    start_assembling(drawing_space, chains * draws, predicting)
    modes = find_modes(solved, mode_searches, seed, chains * (warmup + draws * thin))
    run_offered_work()
    if method == "nuts":
        attempts = run_nuts(space, moving, schedule, target_accept, max_tree_depth, cores, given)
    else:
        attempts = iter([run_ensemble(space, moving, schedule, given)])

    most_steps = 2**max_tree_depth - 1 if method == "nuts" else None
    for found in attempts:
        tree, vectors_drawn = assemble(drawing_space, model.labels, found, predicting)
        sampled = [
            str(name)
            for name, x in tree["posterior"].data_vars.items()
            if name in set(map(escaped, model.parameters)) or x.ndim == 2
        ]
        missed = missed_mode(modes, vectors_drawn, problem, problem.layout.names(model.labels))
        facts = diagnose(tree, model.labels, sampled, most_steps, found.restarts, missed)
        if missed or not falls_just_short(facts, chains * draws):
            break
    tree["posterior"].attrs.update(facts, sampler=method, seed=seed, lengthened=found.lengthened)
    result = for_arviz(tree)
    say("\n".join([headline(result), *(f"Warning: {text}" for text in posterior_warnings(result))]))
    return result


def _coarsely_started(problem: Problem) -> Problem:
    """A chain magnifies the least change, so rounding error in a fit's estimates must not reach its start."""

    def coarse(layout: Layout) -> Layout:
        fraction, exponent = np.frexp(layout.start)
        rounded = np.ldexp(np.round(fraction * 2**START_BITS), exponent - START_BITS)
        inside = (layout.bounds.lower < rounded) & (rounded < layout.bounds.upper)
        return replace(layout, start=np.where(layout.free & inside, rounded, layout.start))

    return replace(problem, layout=coarse(problem.layout), effects=coarse(problem.effects))
