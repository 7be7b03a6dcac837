"""How far each observation and each assumption moves an estimate, with no refit.

With L the objective, x the estimated parameters and H their Hessian, a change t moves a quantity q by

    dq/dt = q_t - q_x H^-1 L_xt.

The changes are made extra parameters of the model. Then L_xt, along the one direction H^-1 q_x, is a central
difference of two exact gradients, however many changes there are and whether or not effects are random.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import Array, Vector
from ..core.errors import InputError
from ..core.formatting import number
from ..engine.laplace.banded import Laplace, differentiable_mode, marginal
from ..engine.model.data_dependence import unflatten
from ..engine.model.parameter import Parameter
from ..engine.model.problem import Problem
from ..engine.model.traced_model import Parameters, TracedModel, TracedOutcome
from ..engine.results.rows import row_names
from ..jit.program import quick_program
from .alterations import Alterations, Changeable
from .refits import Refits
from .results import argmax_abs, bare_terms_note, diagnostic_result, in_standard_errors, not_finite_note

if TYPE_CHECKING:
    import xarray as xr

STEP = 1e-4  # The step of the central difference, in standard errors.
MAX_SHIFT = 1.0  # An observation that moves an estimate by more standard errors calls for attention.
VALUE_PREFIX, WEIGHT_PREFIX = "influence:value:", "influence:weight:"


class _Perturbed(eqx.Module):
    """A model function with an extra parameter for each observed value and for each weight."""

    function: TracedModel

    def __call__(
        self, p: Parameters, given: tuple[Sequence[Array], Vector, dict[str, Array]]
    ) -> TracedOutcome:
        data, flat, places = given
        shifts, weights = (
            {name.removeprefix(kind): p[name] for name in p if name.startswith(kind)}
            for kind in (VALUE_PREFIX, WEIGHT_PREFIX)
        )
        for name, where in places.items():
            flat = jnp.asarray(flat).at[where].add(jnp.where(where >= 0, shifts.pop(name), 0.0))
        own = Parameters(
            (name, value) for name, value in p.items() if not name.startswith((VALUE_PREFIX, WEIGHT_PREFIX))
        )
        return Changeable(self.function)(
            own, (unflatten(data, flat), Alterations(shifts, weights, np.asarray(np.inf)))
        )


def influence(refits: Refits, quantities: Sequence[str]) -> xr.Dataset:
    base, sources, fit, labels = refits.base, refits.sources, refits.fit, refits.model.labels
    extra = {
        VALUE_PREFIX + name: Parameter(np.zeros(term.observed.shape))
        for name, term in base.observations.items()
    }
    for name in base.weighted:
        extra[WEIGHT_PREFIX + name] = Parameter(
            np.ones(base.observations[name].weight.shape if name in base.observations else ())
        )
    nudged = replace(
        refits.problem.started_as(refits.model.with_parameters(extra).starting_at(fit.estimates)),
        function=_Perturbed(refits.traced_model),
        names=(*refits.problem.names, *extra),
        data=(refits.problem.data, sources.flat, sources.places),
    )
    objective = Laplace(nudged, refits.assembly.band) if refits.assembly else nudged
    x, size = nudged.layout.start, sum(len(slot.positions) for slot in refits.layout.slots)
    root = refits.optimum.solution.root[:size]
    located = [refits.locate(element) for element in quantities]

    def slopes(x: np.ndarray, chosen: tuple[str, int] | None) -> np.ndarray:
        picks = {name: np.zeros(np.shape(fit.estimates[name]), bool) for name, _ in located}
        if chosen:
            picks[chosen[0]].flat[chosen[1]] = True
        return np.asarray(_gradients(objective, x, refits.effects, picks)[chosen is not None])

    totals = []
    for chosen in located:
        direct = slopes(x, chosen)
        along = np.where(refits.layout.free[:size], direct[:size], 0.0) @ root
        length = np.linalg.norm(along)
        step = np.pad(STEP * root @ along / (length or 1.0), (0, len(x) - size))
        totals.append(direct - length * (slopes(x + step, None) - slopes(x - step, None)) / (2 * STEP))
    total = np.array(totals)
    if not np.isfinite(total[:, :size][:, refits.layout.free[:size]]).all():
        raise InputError(
            "A derivative is not finite at the fit. Look for sqrt, log, max or a power of zero in the model."
        )
    by_name = {slot.name: total[:, slice(*slot.span)] for slot in nudged.layout.slots}

    points: list[tuple[Any, ...]] = []
    for name, term in base.observations.items():
        single = term.weight.shape == term.observed.shape and not refits.shares_data(name)
        axes: list[Any] = [row_names(labels, name, fit.observations[name])] if term.weight.ndim else []
        if term.weight.ndim > 1:
            axes += list(labels.axes(name, term.observed.shape).values())[1 : term.weight.ndim]
        for i in np.flatnonzero(term.weight):
            position = np.unravel_index(i, term.weight.shape or (1,))
            place = [axis[j] for axis, j in zip(axes, position, strict=False)]
            text = f"{name}[{','.join(map(str, place))}]" if place else name
            slope = by_name[VALUE_PREFIX + name][:, i] if single else np.full(len(total), np.nan)
            points.append(
                (
                    name,
                    term.years[position[0]] if term.years is not None else i,
                    text,
                    -by_name[WEIGHT_PREFIX + name][:, i],
                    slope,
                )
            )

    names, assumed = refits.layout.names(labels), []
    for slot in refits.layout.slots:
        if np.all(refits.model.parameters[slot.name].fixed):
            assumed += [(names[i], x[i], total[:, i]) for i in range(*slot.span)]
    assumed += [(f"weight of {name}", 1.0, by_name[WEIGHT_PREFIX + name].sum(1)) for name in base.weighted]
    return _influence_result(refits, quantities, points, assumed)


def _influence_result(
    refits: Refits, quantities: Sequence[str], points: list[Any], assumed: list[Any]
) -> xr.Dataset:
    estimate, errors = (
        refits.values(part, quantities) for part in (refits.fit.estimates, refits.fit.std_errors)
    )
    dropped, slope, derivative = (
        np.reshape([row[i] for row in rows], (len(rows), len(quantities)))
        for rows, i in ((points, 3), (points, 4), (assumed, 2))
    )
    values = np.array([row[1] for row in assumed], float)
    elasticity = derivative * values[:, None] / np.where(estimate != 0, estimate, np.nan)
    shifts = dropped / np.where(errors == 0, np.inf, errors)
    unknown, shifts = ~np.isfinite(shifts).all(0), np.nan_to_num(shifts, posinf=0, neginf=0)
    parts = []
    if shifts.any():
        row, column = argmax_abs(shifts)
        parts.append(
            f"dropping {points[row][2]} would move {quantities[column]} by about "
            f"{in_standard_errors(shifts[row, column])}"
        )
    if np.nan_to_num(elasticity).any():
        row, column = argmax_abs(elasticity)
        parts.append(
            f"1% more {assumed[row][0]} changes {quantities[column]} by "
            f"{number(float(f'{elasticity[row, column]:.2g}'))}%"
        )
    variables = {
        "estimate": ("quantity", estimate),
        "std_error": ("quantity", errors),
        "term": ("observation", np.array([row[0] for row in points], str)),
        "year": ("observation", np.array([row[1] for row in points], float)),
        "dropped": (("observation", "quantity"), dropped),
        "slope": (("observation", "quantity"), slope),
        "assumed": ("assumption", values),
        "derivative": (("assumption", "quantity"), derivative),
        "elasticity": (("assumption", "quantity"), elasticity),
    }
    coords = {
        "quantity": list(quantities),
        "observation": np.array([row[2] for row in points], str),
        "assumption": np.array([row[0] for row in assumed], str),
    }
    verdict = f"Influence, at its greatest: {'; '.join(parts) or 'none'}."
    unseen = not_finite_note(
        quantities, unknown | ~np.isfinite(refits.values(refits.fit.estimates, quantities))
    ) + bare_terms_note(refits, "its points cannot be told apart")
    return diagnostic_result(
        "influence", verdict + unseen, not unseen and not (abs(shifts) > MAX_SHIFT).any(), variables, coords
    )


@quick_program
def _gradients(
    objective: Problem | Laplace, x: Vector, effects: Vector, picks: Mapping[str, Array]
) -> tuple[Vector, Vector]:
    """Return the gradients of the objective and of the picked quantity.

    The random effects follow their mode.
    """
    problem = objective.problem if isinstance(objective, Laplace) else objective
    mode = objective.mode(x, effects) if isinstance(objective, Laplace) else None

    def both(x: jax.Array) -> jax.Array:
        found = problem.at(x, None if mode is None else differentiable_mode(problem, x, mode))
        quantities = found.quantities()
        picked = sum(jnp.sum(jnp.where(pick, quantities[name], 0.0)) for name, pick in picks.items())
        return jnp.stack([found.objective, picked])

    gradient, slope = jax.lax.map(jax.vjp(both, x)[1], jnp.eye(2))[0]
    return marginal(objective, x, effects).gradient if isinstance(objective, Laplace) else gradient, slope
