"""Jitter analysis: fits from many scattered starts, and the distinct optima that they reach."""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..core.errors import InputError
from ..core.formatting import number
from .refits import Refit, Refits
from .results import diagnostic_result, failures_note

if TYPE_CHECKING:
    import xarray as xr

SAME_OBJECTIVE = 1e-4  # Optima whose objectives are closer than this count as one.
BOUND_MARGIN = 0.01  # A start on a bound is first moved inside by this share of its range.


def jittered_starts(refits: Refits, starts: int, spread: float, seed: int) -> np.ndarray:
    """Draw starting values around the fit, normal with an SD of `spread` times four standard errors.

    Where there are bounds that is on the log or logit scale, and at most `spread` times two.
    """
    layout, x, bounds = refits.layout, refits.x, refits.layout.bounds
    with np.errstate(all="ignore"):
        errors = 4 * layout.pack(refits.fit.std_errors) / abs(bounds.slope(x, np))
        width = np.where(
            np.isfinite(bounds.upper - bounds.lower), bounds.upper - bounds.lower, np.maximum(abs(x), 1)
        )
        inside = np.where(
            x == bounds.lower,
            x + BOUND_MARGIN * width,
            np.where(x == bounds.upper, x - BOUND_MARGIN * width, x),
        )
        scale = np.where(bounds.bounded(np), np.fmin(np.where(errors > 0, errors, 2.0), 2.0), errors)
        noise = np.random.default_rng(seed).normal(size=(starts, len(x)))
        moved = bounds.constrain(bounds.unconstrain(inside, np) + spread * scale * noise, np)
    return np.where(layout.free, moved, x)


def jitter(refits: Refits, quantities: Sequence[str], starts: int, spread: float, seed: int) -> xr.Dataset:
    if starts < 1 or not spread > 0:
        raise InputError("jitter needs starts of 1 or more, and a spread above 0.")
    problem, fit = refits.changed(refits.changes), refits.fit

    def attempt(start: np.ndarray) -> Refit:
        x = refits.usable_start(start)
        refit = refits.restart(x)
        if refit.converged or refits.layout.phase.max() < 2:
            return refit
        return refits.solve(problem, x, phase=refits.layout.phase)

    found = refits.each("Jittering", attempt, list(jittered_starts(refits, starts, spread, seed)))

    modes: list[Refit] = []
    mode_of = np.full(starts, -1)
    for i in sorted((i for i in range(starts) if found[i].converged), key=lambda i: found[i].objective):
        if not modes or found[i].objective > modes[-1].objective + SAME_OBJECTIVE:
            modes.append(found[i])
        mode_of[i] = len(modes) - 1
    again = sum(refit.converged and abs(refit.objective - fit.objective) < SAME_OBJECTIVE for refit in found)
    better = bool(modes) and modes[0].objective < fit.objective - SAME_OBJECTIVE
    values = np.reshape(
        [refits.values(mode.state.quantities, quantities) for mode in modes], (len(modes), len(quantities))
    )

    verdict = f"Jitter: {again} of {starts} starts return to the fit, at {fit.objective:.3f}"
    if better:
        shown = ", ".join(
            f"{name} {number(value)}" for name, value in list(zip(quantities, values[0], strict=True))[:4]
        )
        verdict += f". A BETTER optimum lies at {modes[0].objective:.3f}, with {shown}."
    else:
        others = len(modes) - bool(again)
        worse = {0: "", 1: " (1 worse optimum)"}.get(others, f" ({others} worse optima)")
        verdict += f", and none does better{worse}."
    lowest = min((refit.objective for refit in found if np.isfinite(refit.objective)), default=np.inf)
    unsettled = lowest < min([fit.objective, *(mode.objective for mode in modes)]) - SAME_OBJECTIVE
    if unsettled:
        verdict += f" A start that did not converge went lower, to {lowest:.3f}."
    best = modes[0].state.quantities if better else fit.estimates
    variables = {
        "objective": ("start", [refit.objective for refit in found]),
        "status": ("start", [refit.status for refit in found]),
        "reached": ("start", mode_of),
        "mode_objective": ("mode", np.array([mode.objective for mode in modes], float)),
        "count": ("mode", np.bincount(mode_of[mode_of >= 0], minlength=len(modes))),
        "estimate": (("mode", "quantity"), values),
    }
    return diagnostic_result(
        "jitter",
        verdict + failures_note(found, "starts"),
        bool(again) and not better and not unsettled,
        variables,
        {"start": np.arange(starts), "mode": np.arange(len(modes)), "quantity": list(quantities)},
        fit_objective=fit.objective,
        better=int(better),
        best_start=json.dumps({name: np.asarray(best[name]).tolist() for name in fit.parameters}),
    )
