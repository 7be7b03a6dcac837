"""The self-test: fits to data simulated from the fit, which measure bias and the coverage of intervals."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ..core.arrays import Count, PyTree, Vector
from ..core.errors import CannotJudge, InputError
from ..engine.fitting.fit import make_fit
from ..engine.model.simulation import Simulator, make_simulator
from ..jit.program import quick_program
from .refits import Refit, Refits
from .results import bare_terms_note, diagnostic_result, failures_note, not_finite_note, outside_data_note

if TYPE_CHECKING:
    import xarray as xr

TOLERATED_BIAS = 0.5  # Standard errors of the fit, beyond what Monte Carlo error explains.


def self_test(
    refits: Refits, quantities: Sequence[str], replicates: int, seed: int, process: bool
) -> xr.Dataset:
    from scipy.stats import binom

    if replicates < 2:
        raise InputError("self_test needs replicates of 2 or more.")
    if not refits.base.observations:
        raise InputError("The model has nothing to simulate. Write the likelihood with lj.observe.")
    simulator = make_simulator(refits.with_draws, process)
    if simulator.caveats:
        raise CannotJudge(simulator.caveats[0])
    sources = refits.sources
    computed = [name for name in sources.values if name not in sources.places]
    if shared := list(filter(refits.shares_data, computed)):
        raise CannotJudge(
            f"The term '{shared[0]}' observes values computed from data that the model also uses "
            "elsewhere, so they cannot be replaced. Observe the data as given: with dist.LogNormal, say, in "
            "place of dist.Normal of their logarithms."
        )

    def simulate(replicate: int) -> PyTree:
        arguments = (simulator, refits.x, refits.effects, jax.random.key(seed), np.asarray(replicate))
        return jax.device_get(_simulate(*arguments))

    def refit(simulated: PyTree) -> tuple[Refit, np.ndarray]:
        effects, observed, truth = simulated
        flat = sources.flat.copy()
        for name, places in sources.places.items():
            drawn = ((places.T >= 0) & (refits.base.observations[name].weight.T > 0)).T
            flat[places[drawn]] = observed[name][drawn]
        shifts = dict(refits.changes.shifts) | {
            name: observed[name] - sources.values[name] for name in computed
        }
        problem = refits.changed(refits.changes._replace(shifts=shifts), flat)
        found = refits.solve(problem, effects=effects)
        parts: list[Any] = [truth]
        if found.converged:
            fit = make_fit(refits.model, found.solved)
            parts += [fit.estimates, fit.lower, fit.upper]
        rows = np.full((4, len(quantities)), np.nan)
        rows[: len(parts)] = [refits.values(part, quantities) for part in parts]
        return found, rows

    sets = [simulate(replicate) for replicate in range(replicates)]
    found, tables = zip(*refits.each("Self-testing", refit, sets), strict=True)
    truth, estimate, lower, upper = np.transpose(tables, (1, 0, 2))
    used, errors = (
        np.array([one.converged for one in found]),
        refits.values(refits.fit.std_errors, quantities),
    )
    tested, count = errors != 0, int(used.sum())
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        bias = np.median(((estimate - truth) / abs(truth))[used], 0)
        coverage = np.mean(((lower <= truth) & (truth <= upper))[used], 0)
        scaled = ((estimate - truth) / errors)[used]
        spread = np.subtract(*np.quantile(scaled, [0.84, 0.16], 0)) / 2 if count else np.nan
        biased = abs(np.median(scaled, 0)) > TOLERATED_BIAS + 2.5 * spread / np.sqrt(count)
    narrow = binom.cdf(np.round(coverage * count), count, 0.95) < 0.01
    verdict = f"Self-test on {replicates} simulated data sets:"
    if count and tested.any():
        worst = int(np.argmax(np.where(tested, np.nan_to_num(abs(bias)), -1)))
        least = int(np.argmin(np.where(tested, coverage, 2)))
        verdict += (
            f" the largest median bias is {bias[worst]:+.1%}, in {quantities[worst]}, and the lowest "
            "coverage "
            f"of 95% intervals is {coverage[least]:.0%}, for {quantities[least]}."
        )
    both = ("replicate", "quantity")
    variables = {
        "truth": (both, truth),
        "estimate": (both, estimate),
        "lower": (both, lower),
        "upper": (both, upper),
        "status": ("replicate", [one.status for one in found]),
        "bias": ("quantity", np.where(tested, bias, np.nan)),
        "coverage": ("quantity", np.where(tested, coverage, np.nan)),
    }
    unknown = tested & ~(np.isfinite(scaled) & ~np.isnan(upper - lower)[used]).all(0)
    unseen = not_finite_note(quantities, unknown) + bare_terms_note(refits, "it was not simulated")
    passed = used.mean() >= 0.9 and tested.any() and not unseen and not (tested & (biased | narrow)).any()
    coords = {"replicate": np.arange(replicates), "quantity": list(quantities)}
    return diagnostic_result(
        "self_test",
        verdict + failures_note(found) + unseen + outside_data_note(refits),
        passed,
        variables,
        coords,
        simulated="true",
        seed=seed,
    )


@quick_program
def _simulate(simulator: Simulator, x: Vector, effects: Vector, key: jax.Array, replicate: Count) -> PyTree:
    drawn = simulator.draw(x, effects, jax.random.fold_in(key, replicate))
    return drawn.effects, drawn.observed, simulator.problem.at(x, drawn.effects).quantities()
