"""numpyro's samplers, run on a `Space` in short compiled bursts, between which progress shows."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Array, PyTree
from ...core.errors import InputError
from ...core.parallel import map_blocks
from ...core.progress import progress
from ...jit.program import on_device, program, quick_program
from ..optimiser.hessians import gradient_in_either_mode
from .coordinates import Space

if TYPE_CHECKING:
    from numpyro.infer.mcmc import MCMCKernel as Kernel

State: TypeAlias = PyTree  # numpyro's, which differs by sampler.
Potential: TypeAlias = Callable[[jax.Array], jax.Array]
Record: TypeAlias = tuple[PyTree, dict[str, PyTree]]  # Positions, and the sampler's statistics by name.
Burst: TypeAlias = tuple[State, Record]

BURST = 100
MAX_LENGTHENING = 4
SECONDS_IN_A_CALL = 0.25
TRAPPED_STEP, MAX_RESTARTS = 1e-3, 2  # The space is whitened, so a healthy step is near one.
MAX_DENSE = 15  # Warm-up cannot learn a larger dense mass matrix better than the Hessian gives it.


class ChainPlan(NamedTuple):
    chains: int
    warmup: int
    draws: int
    thin: int


class Draws(NamedTuple):
    """Positions in the space and the sampler's statistics, by chain and draw."""

    positions: np.ndarray
    statistics: dict[str, np.ndarray]
    restarts: int = 0
    lengthened: int = 1  # How many times as long as planned the chains ran.

    def thinned(self, by: int) -> Draws:
        """One chain's. Thinning must not hide a divergence."""
        statistics = {
            name: np.asarray(value.reshape(-1, by).any(1)) if name == "diverging" else value[by - 1 :: by]
            for name, value in self.statistics.items()
        }
        return Draws(self.positions[by - 1 :: by], statistics)


def start_compiling_nuts(
    space: Space, key: jax.Array, schedule: ChainPlan, target_accept: float, max_tree_depth: int
) -> None:
    """The longest wait in sampling, which other work can then share."""
    settings, zeros = (schedule.warmup, target_accept, max_tree_depth), np.zeros(space.size)
    state = _start_nuts(key, zeros, np.zeros(()), *settings)
    _advance_nuts.start((space,), (state, np.asarray(BURST), *settings))
    _potential.start((space,), (zeros,))


def run_nuts(
    space: Space,
    key: jax.Array,
    schedule: ChainPlan,
    target_accept: float,
    max_tree_depth: int,
    cores: int | None,
    given: np.ndarray | None,
) -> Iterator[Draws]:
    """The draws; then, if asked again, those of chains that have run twice as long, up to `MAX_LENGTHENING`.

    Longer chains are thinned to the same number of draws. `given` has a position for each chain to start at.
    """
    space, settings = on_device(space), (schedule.warmup, target_accept, max_tree_depth)
    starts = zip(
        jax.random.split(key, schedule.chains), _starts(space, key, schedule.chains, given), strict=True
    )
    states = [_start_nuts(key, *start, *settings) for key, start in starts]

    def advance(state: State, steps: Array) -> Burst:
        return _advance_nuts(space, state, steps, *settings)

    def trapped(statistics: dict[str, Array]) -> bool:
        deepest = np.mean(statistics["n_steps"][-20:] >= 2**max_tree_depth - 1)
        return bool(deepest > 0.5 and np.median(statistics["step_size"][-20:]) < TRAPPED_STEP)

    def chain(state: State, plan: ChainPlan, tick: Callable[[int], None]) -> tuple[State, Draws, int]:
        restarts = 0
        while not (end := _run(advance, state, plan, tick, trapped if restarts < MAX_RESTARTS else None)):
            state = state._replace(rng_key=jax.random.fold_in(state.rng_key, restarts))
            restarts += 1
        return *end, restarts

    def run_chains(activity: str, plan: ChainPlan, states: Sequence[State]) -> tuple[Sequence[Any], ...]:
        with progress(activity, plan.chains * (plan.warmup + plan.draws * plan.thin)) as tick:
            return tuple(zip(*map_blocks(lambda state: chain(state, plan, tick), states, cores), strict=True))

    ends, kept, restarts = run_chains("Sampling", schedule, states)
    times = 1
    while True:
        yield _joined(kept, np.stack)._replace(restarts=sum(restarts), lengthened=times)
        if times == MAX_LENGTHENING:
            return
        plan = schedule._replace(warmup=0, thin=times * schedule.thin)
        ends, later, _ = run_chains("Sampling for longer", plan, ends)
        kept = [_joined(halves, np.concatenate).thinned(2) for halves in zip(kept, later, strict=True)]
        times *= 2


def _joined(parts: Sequence[Draws], join: Callable[[Sequence[np.ndarray]], np.ndarray]) -> Draws:
    return Draws(*jax.tree.map(lambda *arrays: join(arrays), *(part[:2] for part in parts)))


def run_ensemble(space: Space, key: jax.Array, schedule: ChainPlan, given: np.ndarray | None) -> Draws:
    """The walkers start in turn about each of any `given` positions."""
    centres = np.resize(np.zeros(space.size) if given is None else given, (schedule.chains, space.size))
    state = _start_ensemble(key, np.stack([start.position for start in _scatter(space, key, centres)]))
    with progress("Sampling", schedule.warmup + schedule.draws * schedule.thin) as tick:
        end = _run(lambda state, steps: _advance_ensemble(space, state, steps), state, schedule, tick)
    assert end is not None  # Only NUTS can be trapped.
    return Draws(*jax.tree.map(lambda part: np.swapaxes(part, 0, 1), end[1][:2]))


def _run(
    advance: Callable[[State, Array], Burst],
    state: State,
    schedule: ChainPlan,
    tick: Callable[[int], None],
    trapped: Callable[[dict[str, Array]], bool] | None = None,
) -> tuple[State, Draws] | None:
    """The last state and the draws of a chain or an ensemble; or None, if its warm-up is `trapped`."""
    total, kept, pace = schedule.warmup + schedule.draws * schedule.thin, [], _Pace(advance)
    for done in range(0, total, BURST):
        steps = min(BURST, total - done)
        state, (positions, statistics) = pace.take(state, steps)
        if trapped and done + BURST <= schedule.warmup and trapped(statistics):
            tick(-done)
            return None
        after_warmup = done + 1 + np.arange(steps) - schedule.warmup
        rows = np.flatnonzero((after_warmup > 0) & (after_warmup % schedule.thin == 0))
        later = {name: value[after_warmup > 0] for name, value in statistics.items()}
        kept.append(Draws(positions[rows], later))
        tick(steps)
    whole = _joined(kept, np.concatenate)
    # The positions were thinned as they came, to save memory.
    return state, whole.thinned(schedule.thin)._replace(positions=whole.positions)


class _Pace:
    """Takes a burst in calls that are short enough for Ctrl-C to act. The draws do not depend on them."""

    def __init__(self, advance: Callable[[State, Array], Burst]) -> None:
        self.advance, self.steps_in_a_call = advance, 1

    def take(self, state: State, steps: int) -> Burst:
        records = []
        while steps:
            count, began = min(self.steps_in_a_call, steps), time.perf_counter()
            state, record = self.advance(state, np.asarray(count))
            records.append(jax.tree.map(lambda log: np.asarray(log)[:count], record))  # noqa: B023
            affordable = count * SECONDS_IN_A_CALL / max(time.perf_counter() - began, 1e-6)
            self.steps_in_a_call = int(np.clip(affordable, 1, min(4 * self.steps_in_a_call, BURST)))
            steps -= count
        return state, jax.tree.map(lambda *parts: np.concatenate(parts), *records)


def _burst(kernel: Kernel, state: State, steps: Array, record: Callable[[State], Record]) -> Burst:
    def step(i: jax.Array, carry: tuple[State, Record]) -> Burst:
        state = kernel.sample(carry[0], (), {})
        return state, jax.tree.map(lambda log, value: log.at[i].set(value), carry[1], record(state))

    log = jax.tree.map(lambda value: jnp.zeros((BURST, *value.shape), value.dtype), record(state))
    return jax.lax.fori_loop(0, steps, step, (state, log))


class _Start(NamedTuple):
    position: np.ndarray
    energy: np.ndarray

    @classmethod
    def at(cls, space: Space, position: np.ndarray) -> _Start:
        return cls(position, np.asarray(_potential(space, position)))


def _starts(space: Space, key: jax.Array, chains: int, given: np.ndarray | None) -> list[_Start]:
    if given is None:
        return _scatter(space, key, np.zeros((chains, space.size)))
    return [_checked(_Start.at(space, position)) for position in given]


def _scatter(space: Space, key: jax.Array, centres: np.ndarray) -> list[_Start]:
    """A random start about each centre, drawn in until its density is near that of a normal's draw."""
    generator, starts = np.random.default_rng(np.asarray(jax.random.key_data(key))), []
    for centre, offset in zip(centres, generator.normal(size=centres.shape), strict=True):
        highest = _checked(_Start.at(space, centre)).energy + offset @ offset + 3
        for shrink in 0.5 ** np.arange(30):
            start = _Start.at(space, centre + shrink * offset)
            if start.energy <= highest:
                break
        starts.append(start)
    return starts


def _checked(start: _Start) -> _Start:
    if not np.isfinite(start.energy):
        raise InputError(
            "The posterior is zero at a chain's start. Start each chain inside the bounds, where the model "
            "is defined."
        )
    return start


@quick_program
def _potential(space: Space, w: Array) -> jax.Array:
    return space.potential(jnp.asarray(w))


@eqx.filter_jit
def _potential_and_gradient(space: Space, w: Array) -> tuple[jax.Array, jax.Array]:
    def potential(w: jax.Array) -> tuple[jax.Array, jax.Array]:
        energy = space.potential(w)
        return energy, energy

    gradient, energy = gradient_in_either_mode(potential, w)
    return energy, gradient


def _nuts(
    potential: Potential, key: jax.Array, w: Array, warmup: float, target_accept: float, max_tree_depth: float
) -> tuple[Kernel, State]:
    from numpyro.infer import NUTS

    kernel = NUTS(
        potential_fn=potential,
        step_size=0.3,
        dense_mass=len(w) <= MAX_DENSE,
        target_accept_prob=target_accept,
        max_tree_depth=max_tree_depth,
    )
    return kernel, kernel.init(key, warmup, w, (), {})


@quick_program
def _start_nuts(key: jax.Array, w: Array, energy: Array, *settings: float) -> State:
    """The first state, made with a stand-in potential so that the model is not compiled again.

    Its gradient is zero until the chain first moves. That is like any other poor start to a warm-up, since
    the true energy still decides whether a step is taken.
    """
    return _strongly_typed(
        _nuts(jnp.sum, key, w, *settings)[1]._replace(potential_energy=energy, z_grad=0 * w)
    )


@program
def _advance_nuts(space: Space, state: State, steps: Array, *settings: float) -> Burst:
    def record(state: State) -> Record:
        return state.z, {
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
            "n_steps": state.num_steps,
        }

    # With its gradient declared, the potential is traced once however often numpyro differentiates it.
    @jax.custom_jvp
    def potential(w: jax.Array) -> jax.Array:
        return _potential_and_gradient(space, w)[0]

    @potential.defjvp
    def slope(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
        energy, gradient = _potential_and_gradient(space, *primals)
        return energy, gradient @ tangents[0]

    kernel = _nuts(potential, state.rng_key, state.z, *settings)[0]
    return _strongly_typed(_burst(kernel, state, steps, record))


def _ensemble(potential: Potential, key: jax.Array, walkers: Array) -> tuple[Kernel, State]:
    from numpyro.infer import AIES

    with jax.ensure_compile_time_eval():  # numpyro checks the moves' weights with a Python assert.
        kernel = AIES(potential_fn=potential, moves={AIES.DEMove(): 1.0, AIES.StretchMove(): 1.0})
    return kernel, kernel.init(jax.random.split(key, len(walkers)), 0, walkers, (), {})


@quick_program
def _start_ensemble(key: jax.Array, walkers: Array) -> State:
    return _strongly_typed(_ensemble(jnp.sum, key, walkers)[1])


@program
def _advance_ensemble(space: Space, state: State, steps: Array) -> Burst:
    def record(state: State) -> Record:
        return state.z, {"acceptance_rate": jnp.full(len(state.z), state.inner_state.accept_prob, float)}

    return _strongly_typed(
        _burst(_ensemble(space.potential, state.rng_key, state.z)[0], state, steps, record)
    )


def _strongly_typed(tree: PyTree) -> PyTree:
    """Arrays of definite type throughout, so that every burst matches the compiled program."""

    def typed(leaf: ArrayLike) -> jax.Array:
        array = jnp.asarray(leaf)
        return array.astype(array.dtype) if array.weak_type else array

    return jax.tree.map(typed, tree)
