"""Whether effort saturation and the bell-shaped selectivity are recovered, where the simulated data have
them.

The model is Variant 1 with those two added, and with the true likelihood for lengths.
"""

import argparse
import runpy
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import lobster_jax as lj
from lobster_jax.workflow.new_cases import copy_case

SCENARIO = """
[scenarios.saturating]
data.file = "simulated_saturating_catch_and_cpue.csv"
data.lengths = "simulated_saturating_lengths.csv"
model = { likelihood = "logistic-normal", saturation = 0.8, selectivity.mixed = ["A2+3"] }
"""


def study(sets=30, length_noise=1.0):
    """The true values, and the mean of their estimates over simulated data sets with its standard error."""
    with tempfile.TemporaryDirectory() as name:
        folder, rows = Path(name), []
        copy_case("south-coast", folder)
        settings, plain = folder / "case.toml", runpy.run_path(str(folder / "simulate.py"))
        settings.write_text(settings.read_text() + SCENARIO)
        stock = plain["STOCKS"]["simulated_saturating"]
        true = {"saturation": [plain["SATURATION"]] * 3, "bell_peak": plain["BELL_PEAK"]}
        true |= {"bell_width": plain["BELL_WIDTH"], "bell_weight": plain["BELL_WEIGHT"]}
        for seed in range(1, sets + 1):
            plain["write"](
                plain["observe"](plain["history"](stock), seed, length_noise, stock),
                folder,
                "simulated_saturating",
            )
            case = lj.Case(folder, scenario="saturating")
            fit = case.fit()
            if fit.converged:
                rows.append(fit.summary(list(true))["estimate"])
    found = pd.DataFrame(rows)
    columns = {
        "true": np.hstack(list(true.values())),
        "mean": found.mean(),
        "se": found.sem(),
        "sets": len(found),
    }
    return pd.DataFrame(columns)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=30, help="the number of simulated data sets")
    parser.add_argument("--length-noise", type=float, default=1.0, help="as a share of the papers' noise")
    print(study(**vars(parser.parse_args())).round(3))
