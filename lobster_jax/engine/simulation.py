"""`simulate`: new data, and new random effects, from the terms that give the likelihood."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.errors import InputError
from .derivatives import map_rows
from .model import Model
from .outcome import Process
from .problem import Problem, bind
from .result import Fit

if TYPE_CHECKING:
    import xarray as xr


def simulate(
    model: Model,
    data: Any = None,
    fit: Fit | None = None,
    *,
    replicates: int = 1,
    seed: int = 0,
    process: bool = True,
) -> xr.Dataset:
    """Simulate at a fit's estimates or, with no fit, at the model's starting values.

    Args:
        process: Draw new random effects from their `process` terms and priors. Otherwise, and where they have
            neither, they keep their values. Missing observations stay missing.

    Returns:
        By replicate: each `observe` term's simulated values, the parameters and the derived quantities.
        A term with the same name as a quantity is called `simulated_NAME`.
    """
    import xarray as xr

    if replicates < 1:
        raise InputError("simulate needs replicates of 1 or more.")
    problem = bind(model, data, fit.estimates if fit else None)
    x, effects = problem.layout.start, problem.effects.bounds.unconstrain(problem.effects.start, np)
    if process:
        check_processes(problem, x, effects)
    quantities, observed = jax.device_get(
        _simulate(problem, x, effects, jax.random.key(seed), np.arange(replicates), process)
    )
    variables = {}
    for name, values in [*quantities.items(), *observed.items()]:
        axes = {"replicate": np.arange(replicates), **model.labels.axes(name, values.shape[1:])}
        variables[f"simulated_{name}" if name in variables else name] = xr.DataArray(values, axes, list(axes))
    return xr.Dataset(variables, attrs={"simulated": "true", "seed": seed})


def check_processes(problem: Problem, x: Any, effects: Any) -> None:
    """Refuse to draw a process that is written as bare numbers, since it would silently stay as it is."""
    named = eqx.filter_eval_shape(lambda: [term.name for term in _processes(problem, x, effects)])
    if problem.effects.slots and not named:
        raise InputError(
            "No random effect has a distribution to draw from. Write its density as lj.process(name, "
            "distribution), or pass process=False to keep the effects as they are."
        )


@eqx.filter_jit
def _simulate(problem: Problem, x: Any, effects: Any, key: jax.Array, replicates: Any, process: bool) -> Any:
    def one(replicate: jax.Array) -> Any:
        drawn, observed = draw(problem, x, effects, jax.random.fold_in(key, replicate), process)
        return problem.at(x, drawn).quantities(), observed

    return map_rows(one, replicates)


def draw(
    problem: Problem, x: Any, effects: Any, key: jax.Array, process: bool
) -> tuple[jax.Array, dict[str, jax.Array]]:
    """New effects if `process`, and new observations given them."""
    for_process, for_data = jax.random.split(key)
    if process and len(effects):
        effects = _draw_effects(problem, x, effects, for_process)
    terms = problem.at(x, effects).observations.items()
    return effects, {
        name: term.simulate(jax.random.fold_in(for_data, i)) for i, (name, term) in enumerate(terms)
    }


def _processes(problem: Problem, x: Any, effects: Any) -> list[Process]:
    slots = problem.effects.slots
    terms = [term for term in problem.at(x, effects).outcome.terms.values() if isinstance(term, Process)]
    priors = [Process(slot.name, slot.prior, ...) for slot in slots if slot.prior is not None]
    return [term for term in priors + terms if term.name in {slot.name for slot in slots}]


def _draw_effects(problem: Problem, x: Any, effects: jax.Array, key: jax.Array) -> jax.Array:
    """Redraw every effect with the same noise until nothing changes.

    A state's distribution may depend on earlier states. Each pass settles at least one more of them, so the
    end is exactly what drawing them in order would give, and nobody has to say what that order is.
    """
    layout = problem.effects

    def redraw(state: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        values = layout.unpack(layout.bounds.constrain(state[0]))
        for i, term in enumerate(_processes(problem, x, state[0])):
            shape = values[term.name][term.at].shape
            law = term.distribution.expand(shape[: len(shape) - len(term.distribution.event_shape)])
            values[term.name] = values[term.name].at[term.at].set(law.sample(jax.random.fold_in(key, i)))
        parts = []
        for slot in layout.slots:
            value = values[slot.name]
            centred = value if slot.dependent is None else value - value.mean(-1, keepdims=True)
            parts.append(centred.ravel()[slot.positions])
        drawn = layout.bounds.unconstrain(jnp.concatenate(parts))
        return drawn, (abs(drawn - state[0]) <= 1e-14 * abs(drawn)).all(), state[2] + 1

    start = (jnp.asarray(effects), jnp.asarray(False), jnp.zeros((), int))
    return jax.lax.while_loop(lambda state: ~state[1] & (state[2] <= len(effects)), redraw, start)[0]
