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

YEARS, AHEAD = 35, 10
RISKS = {"pct_collapsed": lj.mse.Ever("collapsed"), "pct_below_Bmsy": lj.mse.PercentOfYears("below_Bmsy")}


class Truth(NamedTuple):
    K: float
    r: float
    process_sd: float
    biomass: float


def grown(truth, biomass, catch, random):
    expected = biomass + truth.r * biomass * (1 - biomass / truth.K) - np.minimum(catch, 0.75 * biomass)
    return expected * random.lognormal(0, truth.process_sd, np.shape(biomass))


def as_the_priors_say(random):
    """With catches that peak near 100, whatever the stock can bear."""
    K, r, depletion, process_sd, index_sd = random.lognormal(
        np.log([1000, 0.3, 0.9, 0.07, 0.15]), [1, 0.7, 0.25, 0.5, 0.7]
    )
    truth = Truth(K, min(r, 2), process_sd, depletion * K)
    return truth, index_sd, 110 / truth.biomass


def fished_hard(random):
    """At 1.2 to 1.9 times Fmsy at the peak, which the priors do not know."""
    r, depletion, process_sd, index_sd = random.lognormal(
        np.log([0.3, 0.9, 0.07, 0.15]), [0.4, 0.1, 0.5, 0.4]
    )
    return Truth(1000, r, process_sd, depletion * 1000), index_sd, random.uniform(1.2, 1.9) * r / 2


def simulated_stock(kind, random):
    """Effort rises and then falls, and each catch follows that year's index. The truth is after the last."""
    truth, index_sd, peak_rate = kind(random)
    rates = min(peak_rate, 0.5) * np.interp(
        range(YEARS), [0, 18, 26, 34], [0.1, 1, 0.5, random.uniform(0.3, 0.9)]
    )
    biomass, catches, indices = truth.biomass, [], []
    for rate in rates:
        indices.append(biomass * random.lognormal(0, index_sd))
        catches.append(min(rate * indices[-1], 0.75 * biomass))
        biomass = grown(truth, biomass, catches[-1], random)
    data = production.Data(range(1990, 1990 + YEARS), catches, {"index": np.array(indices) / indices[0]})
    return data, truth._replace(biomass=biomass)


def true_risks(truth, first_catch, tac, random):
    biomass, path = np.full(2000, truth.biomass), []
    for catch in [first_catch] + [tac] * (AHEAD - 1):
        biomass = grown(truth, biomass, catch, random)
        path.append(biomass / truth.K)
    return {
        "pct_collapsed": 100 * np.mean(np.min(path, 0) <= 0.05),
        "pct_below_Bmsy": 100 * np.mean(np.array(path) < 0.5),
    }


def default_model(data):
    centres = {
        "K": (10 * data.catch.max(), 1.0),
        "r": (0.3, 0.7),
        "initial_depletion": (0.9, 0.25),
        "sigma_process": (0.07, 0.5),
        "sigma": (0.15, 0.7),
    }
    priors = {name: {"prior": dist.LogNormal(np.log(centre), sd)} for name, (centre, sd) in centres.items()}
    return production.model(data, process_error=True, parameters=priors)


def assessed(data, seed):
    model = default_model(data)
    return lj.sample(
        model, data, seed=seed, chains=2, warmup=200, draws=500, target_accept=0.95, mode_searches=0
    )


def study(stocks, kind=as_the_priors_say):
    """A row for each stock, catch and risk: the true risk, and that stated by each method."""
    rows = []
    for seed in range(stocks):
        random = np.random.default_rng(seed)
        data, truth = simulated_stock(kind, random)
        posterior, tacs = assessed(data, seed), data.catch.mean() * np.array([0.8, 1.2])
        stated = {}
        for method, process_sd in (("process error", "fitted"), ("index noise", None)):
            with warnings.catch_warnings(action="ignore"):
                model = production.operating_model(
                    posterior,
                    data,
                    years=AHEAD,
                    process_sd=process_sd,
                    collapse=None if process_sd else 0.05 * truth.K,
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
    agree = True
    for kind in (as_the_priors_say, fished_hard):
        table = study(int(sys.argv[1]) if sys.argv[1:] else 100, kind)
        found = excess(table, "process error")
        means = table.drop(columns="stock").groupby("risk").mean()
        print(kind.__name__, means.join(found.add_prefix("excess ")).round(1), sep="\n", flush=True)
        if kind is as_the_priors_say:
            agree = (abs(found["mean"]) < 3 * found["sem"]).all()
    sys.exit(0 if agree else 1)
