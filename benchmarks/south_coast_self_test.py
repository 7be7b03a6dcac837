"""Bias and interval coverage of the spatial model over simulated data sets.

Usage: python benchmarks/south_coast_self_test.py [SETS [LENGTH_NOISE]]. The truth is that of the bundled
case, and only the observations are redrawn. LENGTH_NOISE multiplies the paper's sigmas for lengths.
"""

import runpy
import sys
import tempfile
from pathlib import Path

import numpy as np

import lobster_jax as lj
from lobster_jax.assessments.kinds import assess
from lobster_jax.cases.case import open_case
from lobster_jax.workflow.starting import copy_case

TRUE = {"K": 3306, "depletion": 0.3}


def self_test(sets=100, length_noise=1.0):
    """How many fits converged, and over those the relative bias and 95% coverage of K and depletion."""
    with tempfile.TemporaryDirectory() as name:
        folder, fits = Path(name), []
        copy_case("south-coast", folder)
        plain = runpy.run_path(str(folder / "simulate.py"))
        true, start = plain["history"](), {name: plain["truth"]()[name] for name in ("K", "l50", "width")}
        for seed in range(1, int(sets) + 1):
            plain["write"](plain["observe"](true, seed, length_noise), folder)
            stock = assess(open_case(str(folder)))
            fits.append(lj.fit(stock.model.in_one_phase(), stock.data, start=start))

    converged = [fit.summary(list(TRUE)) for fit in fits if fit.converged]
    ratios = np.array([table["estimate"] for table in converged]) / list(TRUE.values())
    cvs = np.array([table["cv"] for table in converged])
    return len(ratios), ratios.mean(0) - 1, np.mean(abs(np.log(ratios)) < 1.96 * cvs, 0)


if __name__ == "__main__":
    converged, bias, coverage = self_test(*map(float, sys.argv[1:]))
    print(f"{converged} fits to simulated data converged")
    for row in zip(TRUE, bias, coverage, strict=True):
        print("  {}: bias {:+.1%}, coverage {:.0%}".format(*row))
