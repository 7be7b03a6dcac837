"""Bias and interval coverage of the spatial model, over data sets simulated from the bundled case's truth.

Each fit starts from the fit to the bundled data. The recommended scenario takes about a minute a set.
"""

import argparse
import runpy
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import lobster_jax as lj
from lobster_jax.workflow.new_cases import copy_case


def self_test(scenario, sets=100, redraw=False, first=1):
    """For each quantity: how many fits converged, its relative bias, and its 95% intervals' coverage."""
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        copy_case("south-coast", folder)
        plain = runpy.run_path(str(folder / "simulate.py"))
        stock, start = plain["VARIANT_1"], lj.Case(folder, scenario=scenario).fit().estimates
        if scenario == "recommended":
            start = {name: value for name, value in start.items() if not name.endswith("deviations")}
        bundled = plain["history"]()
        for seed in range(first, first + sets):
            true = plain["history"](seed=10_000 + seed) if redraw else bundled
            plain["write"](plain["observe"](true, seed, classes_as_in=bundled), folder)
            case = lj.Case(folder, scenario=scenario)
            fit = lj.fit(case.model.in_one_phase(), case.data, start=start)
            for quantity in ("K", "depletion") if fit.converged else ():
                value = getattr(stock, quantity)
                is_covered = fit.lower[quantity] < value < fit.upper[quantity]
                rows.append((quantity, float(fit.estimates[quantity]) / value - 1, bool(is_covered)))
            found = rows[-2:] if fit.converged else []
            print(f"Set {seed}:", found, *fit.warnings, sep="\t", file=sys.stderr, flush=True)
    found = pd.DataFrame(rows, columns=["quantity", "error", "is_covered"]).groupby("quantity")
    return found.agg(
        converged=("error", "size"),
        bias=("error", "mean"),
        bias_se=("error", "sem"),
        coverage=("is_covered", "mean"),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", nargs="?", default="recommended", help="or 1, for the paper's Variant 1")
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument("--first", type=int, default=1, help="the first set's seed, to share out the work")
    parser.add_argument("--redraw", action="store_true", help="the recruitment too, besides the observations")
    print(np.round(self_test(**vars(parser.parse_args())), 3))
