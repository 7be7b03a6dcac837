"""Bias and interval coverage of the spatial model over simulated data sets, fitted as vmapped batches.

Usage: python benchmarks/south_coast_self_test.py [SETS [LENGTH_NOISE]]. The truth is that of the bundled
case, and only the observations are redrawn. LENGTH_NOISE multiplies the paper's sigmas for lengths.
"""

import runpy
import sys
import tempfile
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

from lobster_jax.engine.delta import describe
from lobster_jax.engine.optimiser import minimise
from lobster_jax.engine.problem import bind
from lobster_jax.workflow.case import open_case
from lobster_jax.workflow.kinds import assess
from lobster_jax.workflow.starting import copy_case

TRUE = {"K": 3306, "depletion": 0.3}
BATCH = 5


@eqx.filter_jit
@eqx.filter_vmap
def refit(problem):
    layout = problem.layout
    solution = minimise(problem, layout.start, layout.bounds, layout.free, np.asarray(2000))
    found = describe(problem, solution.point.x, solution.root)
    return solution.status, *([part[name] for name in TRUE] for part in (found.values, found.variances))


def self_test(sets=100, length_noise=1.0):
    """How many fits converged, and over those the relative bias and 95% coverage of K and depletion."""
    with tempfile.TemporaryDirectory() as name:
        folder, problems = Path(name), []
        copy_case("south-coast", folder)
        plain = runpy.run_path(str(folder / "simulate.py"))
        true, start = plain["history"](), {name: plain["truth"]()[name] for name in ("K", "l50", "width")}
        for seed in range(1, int(sets) + 1):
            plain["write"](plain["observe"](true, seed, length_noise), folder)
            stock = assess(open_case(str(folder)))
            problems.append(bind(stock.model, stock.data, start))

    def batch(first):
        chosen = problems[first : first + BATCH]
        return jax.device_get(
            refit(jax.tree.map(lambda *x: np.stack(x) if eqx.is_array(x[0]) else x[0], *chosen))
        )

    parts = zip(*map(batch, range(0, len(problems), BATCH)), strict=True)
    status, values, variances = (np.concatenate(part, -1) for part in parts)
    ratios, cvs = (values.T / list(TRUE.values()))[status == 0], (np.sqrt(variances) / values).T[status == 0]
    return len(ratios), ratios.mean(0) - 1, np.mean(abs(np.log(ratios)) < 1.96 * cvs, 0)


if __name__ == "__main__":
    converged, bias, coverage = self_test(*map(float, sys.argv[1:]))
    print(f"{converged} fits to simulated data converged")
    for row in zip(TRUE, bias, coverage, strict=True):
        print("  {}: bias {:+.1%}, coverage {:.0%}".format(*row))
