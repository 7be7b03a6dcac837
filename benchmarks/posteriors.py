"""Two textbook posteriors beside Stan: the least effective sample size (ESS) for each second of CPU time.

Both take four chains of 1000 + 1000 draws, with a target acceptance of 0.9. Stan has the same densities with
no reparameterisation, a dense metric, and our fit as its start. Our time is a whole call of `sample` once it
is compiled, with its fit and its search for other modes. Stan's is that of its four processes.

CMDSTAN names CmdStan's folder; conda-forge's `cmdstan` sets it. The data are read from
LOBSTER_JAX_VALIDATION. Give a number of seeds to change the default of 10.
"""

import functools
import json
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from harness import PEERS, check, finish, ratio, validation

import lobster_jax as lj

WATCHED = {"schaefer": ["K", "r", "s2", "t2"], "catage": ["log_q", "log_popscale"]}


def schaefer(p, data):
    """The state-space model of Meyer and Millar (1999). P is the biomass over K."""
    before = jnp.exp(p["ln_P"][:-1])
    after = before + p["r"] * before * (1 - before) - data["catch"][:-1] / p["K"]
    states = dist.Normal(jnp.append(0.0, jnp.log(jnp.maximum(after, 0.001))), jnp.sqrt(p["s2"]))
    index = dist.LogNormal(p["ln_q"] + jnp.log(p["K"]) + p["ln_P"], jnp.sqrt(p["t2"]))
    return lj.Outcome({"process": lj.process("ln_P", states), "cpue": lj.observe(index, data["cpue"])})


def catage(p, data):
    """ADMB's catch-at-age example, with proper priors on the cohorts and on the level of F."""
    years, selectivity = len(data["effort"]), jnp.append(p["sel"], p["sel"][-1])
    F = data["effort"][:, None] * jnp.exp(p["log_q"] + p["devs"][:, None] + selectivity)
    Z, cohorts = F + data["M"], jnp.exp(p["log_popscale"] + p["relpop"])
    numbers = [jnp.append(cohorts[0], cohorts[years:])]
    for year in range(1, years):
        numbers.append(jnp.append(cohorts[year], (numbers[-1] * jnp.exp(-Z[year - 1]))[:-1]))
    catch = jnp.stack(numbers) * F / Z * (1 - jnp.exp(-Z))
    misfit = jnp.sum((catch - data["catch"]) ** 2 / (0.01 + catch)) + 0.1 * jnp.sum(p["devs"] ** 2)
    return 48 * jnp.log(misfit) + jnp.sum(p["relpop"] ** 2) / 8 + 2 * jnp.log(2 * F.mean()) ** 2


@functools.cache
def loaded(name):
    if name == "schaefer":
        table = pd.read_csv(validation() / "albacore.csv")
        parameters = {
            "K": lj.Parameter(250.0, lower=0, prior=dist.LogNormal(5.042905, 3.7603664**-0.5)),
            "r": lj.Parameter(0.3, lower=0, prior=dist.LogNormal(-1.38, 3.845**-0.5)),
            "ln_q": lj.Parameter(-1.4),
            "s2": lj.Parameter(0.003, lower=0, prior=dist.InverseGamma(3.785518, 0.010223)),
            "t2": lj.Parameter(0.01, lower=0, prior=dist.InverseGamma(1.708603, 0.008613854)),
            "ln_P": lj.Parameter(np.full(len(table), -0.5), random=True),
        }
        return lj.Model(schaefer, parameters), {
            name: table[name].to_numpy(float) for name in ("catch", "cpue")
        }
    schema = {"years": int, "ages": int, "catch": ("years", "ages"), "effort": "years", "M": float}
    data = lj.admb.read_dat(validation() / "admb/catage.dat", schema)
    sizes = {"sel": data["ages"] - 1, "relpop": data["years"] + data["ages"] - 1, "devs": data["years"]}
    parameters = {name: lj.Parameter(np.zeros(size), sum_to_zero=True) for name, size in sizes.items()}
    return lj.Model(
        catage, {"log_q": lj.Parameter(-3.5), "log_popscale": lj.Parameter(7.5)} | parameters
    ), data


class Sampled(NamedTuple):
    rate: float  # The least ESS for each CPU second.
    divergences: int
    medians: np.ndarray
    sds: np.ndarray


def summarised(draws, divergent, seconds):
    import arviz

    ess = min(float(arviz.ess(chains)) for chains in draws)
    return Sampled(ess / seconds, int(np.sum(divergent)), np.median(draws, (1, 2)), np.std(draws, (1, 2)))


def sampled(name, seed):
    began = time.process_time()
    found = lj.sample(*loaded(name), seed=seed)
    seconds = time.process_time() - began
    draws = np.array([found["posterior"][watched] for watched in WATCHED[name]])
    return summarised(draws, found["sample_stats"]["diverging"].values, seconds)


def stan_sampler(name, folder):
    """Compile the Stan program, and return a function that samples with a seed."""
    shutil.copy(PEERS / f"{name}.stan", folder)
    subprocess.run(["make", folder / name], cwd=os.environ["CMDSTAN"], check=True, capture_output=True)
    model, data = loaded(name)
    start = {key: value for key, value in lj.fit(model, data).estimates.items() if key in model.parameters}
    given = {"catches" if key == "catch" else key: value for key, value in data.items()}
    for file, values in (("data.json", {"years": len(data["catch"]), **given}), ("start.json", start)):
        (folder / file).write_text(json.dumps({key: np.asarray(x).tolist() for key, x in values.items()}))

    def sample(seed):
        before, chains = resource.getrusage(resource.RUSAGE_CHILDREN), []
        for chain in range(1, 5):
            options = f"id={chain} random seed={seed} data file=data.json init=start.json output file=out.csv"
            method = "sample adapt delta=0.9 algorithm=hmc metric=dense_e"
            subprocess.run(
                [folder / name, *f"{options} {method}".split()], cwd=folder, check=True, capture_output=True
            )
            chains.append(pd.read_csv(folder / "out.csv", comment="#"))
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        draws = np.array([[chain[watched] for chain in chains] for watched in WATCHED[name]])
        seconds = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
        return summarised(draws, [chain["divergent__"] for chain in chains], seconds)

    return sample


def main(seeds):
    if "CMDSTAN" not in os.environ:
        sys.exit("This benchmark needs CmdStan. Install conda-forge's cmdstan, and activate its environment.")
    for name in WATCHED:
        sampled(name, seed=0)
        with tempfile.TemporaryDirectory() as folder:
            in_stan = stan_sampler(name, Path(folder))
            ours, stans = zip(*((sampled(name, seed), in_stan(seed)) for seed in seeds), strict=True)
        gaps = np.mean(
            [(one.medians - other.medians) / other.sds for one, other in zip(ours, stans, strict=True)], 0
        )
        check(f"{name}, medians beside Stan's", f"within {abs(gaps).max():.3f} SD", abs(gaps).max() < 0.15)
        times = ([1000 / run.rate for run in runs] for runs in (ours, stans))
        ratio(f"{name}, CPU time for 1000 ESS against Stan", *times, floor=0.5)
        most, stans_most = (max(run.divergences for run in runs) for runs in (ours, stans))
        check(f"{name}, the most divergences in 4000 draws", f"{most}, and Stan {stans_most}", most <= 8)
    finish()


if __name__ == "__main__":
    main(range(1, 1 + int(sys.argv[1]) if sys.argv[1:] else 11))
