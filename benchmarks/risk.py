"""Whether the risks that `init`'s case states are the true ones, on simulated stocks.

Each stock is simulated by a NumPy loop, assessed under the priors that `init` writes, and projected at two
constant catches. The same loop, from the true state and parameters, gives the true risks.
"""

import sys
import warnings
from typing import NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import lobster_jax as lj
from lobster_jax.assessments import production

YEARS, AHEAD, K = 35, 10, 1000.0
RISKS = {"pct_collapsed": lj.mse.Ever("collapsed"), "pct_below_Bmsy": lj.mse.PercentOfYears("below_Bmsy")}


class Truth(NamedTuple):
    r: float
    process_sd: float
    biomass: float  # After the last catch.


def grown(biomass, catch, r, process_sd, random):
    expected = biomass + r * biomass * (1 - biomass / K) - np.minimum(catch, 0.75 * biomass)
    return expected * random.lognormal(0, process_sd, np.shape(biomass))


def simulated_stock(random):
    """Effort rises and then falls. Each catch follows that year's index, so it hides nothing from the fit."""
    r, process_sd, index_sd = random.lognormal(np.log([0.3, 0.07, 0.15]), [0.4, 0.5, 0.4])
    effort = np.interp(
        range(YEARS), [0, 18, 26, 34], [0.1, random.uniform(1.2, 1.9), 0.7, random.uniform(0.5, 1.4)]
    )
    biomass, catches, indices = K * random.lognormal(np.log(0.9), 0.1), [], []
    for multiple in effort:
        indices.append(biomass * random.lognormal(0, index_sd))
        catches.append(min(multiple * r / 2 * indices[-1], 0.75 * biomass))
        biomass = grown(biomass, catches[-1], r, process_sd, random)
    data = production.Data(range(1990, 1990 + YEARS), catches, {"index": np.array(indices) / K})
    return data, Truth(r, process_sd, biomass)


def true_risks(truth, first_catch, tac, random):
    biomass, path = np.full(2000, truth.biomass), []
    for catch in [first_catch] + [tac] * (AHEAD - 1):
        biomass = grown(biomass, catch, truth.r, truth.process_sd, random)
        path.append(biomass)
    return {
        "pct_collapsed": 100 * np.mean(np.min(path, 0) <= 0.05 * K),
        "pct_below_Bmsy": 100 * np.mean(np.array(path) < K / 2),
    }


def assessed(data, seed):
    centres = {
        "K": (10 * data.catch.max(), 1.0),
        "r": (0.3, 0.7),
        "initial_depletion": (0.9, 0.25),
        "sigma_process": (0.07, 0.5),
        "sigma": (0.15, 0.7),
    }
    priors = {name: {"prior": dist.LogNormal(np.log(centre), sd)} for name, (centre, sd) in centres.items()}
    model = production.model(data, process_error=True, parameters=priors)
    return lj.sample(
        model, data, seed=seed, chains=2, warmup=200, draws=500, target_accept=0.95, mode_searches=0
    )


def study(stocks):
    """A row for each stock, catch and risk: the true risk, and that stated by each method."""
    rows = []
    for seed in range(stocks):
        random = np.random.default_rng(seed)
        data, truth = simulated_stock(random)
        posterior, tacs = assessed(data, seed), data.catch.mean() * np.array([0.8, 1.2])
        stated = {}
        for method, process_sd in (("process error", "fitted"), ("index noise", None)):
            with warnings.catch_warnings(action="ignore"):
                model = production.operating_model(
                    posterior,
                    data,
                    years=AHEAD,
                    process_sd=process_sd,
                    collapse=None if process_sd else 0.05 * K,
                )
            result = lj.evaluate(model, [lj.mse.ConstantTAC(tac) for tac in tacs], indicators=RISKS)
            stated[method] = lj.mse.summarise(result)
        for place, tac in enumerate(tacs):
            for risk, true in true_risks(truth, data.catch[-1], tac, random).items():
                ours = {method: table[risk].iloc[place] for method, table in stated.items()}
                rows.append({"stock": seed, "risk": risk, "true": true, **ours})
    return pd.DataFrame(rows)


def excess(table, method):
    """By risk: the mean of the stated less the true, and its standard error over stocks."""
    by_stock = (table[method] - table["true"]).groupby([table["risk"], table["stock"]]).mean()
    return by_stock.groupby("risk").agg(["mean", "sem"])


if __name__ == "__main__":
    table = study(int(sys.argv[1]) if sys.argv[1:] else 100)
    print(table.drop(columns="stock").groupby("risk").mean().round(1))
    bands = pd.cut(table["process error"], [0, 5, 20, 50, 80, 100], include_lowest=True)
    print(
        table.groupby(["risk", bands], observed=True)[["process error", "true"]]
        .agg(["mean", "size"])
        .round(1)
    )
    found = excess(table, "process error")
    print(found.round(1))
    sys.exit(int((abs(found["mean"]) > 3 * found["sem"]).any()))
