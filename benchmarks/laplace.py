"""How a fit with errors scales from 10,000 to 100,000 time-series effects, declared in shuffled order.

Each size runs in a new process with no cache. The first fit includes all set-up and compilation; the second
repeats the set-up (finding and ordering the pattern) but is already compiled. Exits with 1 on a miss.
"""

import os
import resource
import subprocess
import sys
import time

import numpy as np

MOST_RATIO, MOST_GB = 15, 2


def measure(size):
    import jax.numpy as jnp
    import numpyro.distributions as dist
    from scipy.signal import lfilter

    import lobster_jax as lj

    def counts(p, data):
        series = p["u"][data["order"]]
        observed = lj.observe(dist.Poisson(jnp.exp(p["mean"] + series)), data["counts"])
        terms = {"series": -lj.AR1(p["rho"], p["sigma"], size).log_prob(series), "counts": observed}
        return lj.Outcome(terms, {"rate": jnp.exp(p["mean"] + series)})

    random = np.random.default_rng(1)
    simulated = lfilter([0.5 * 0.6], [1, -0.8], random.normal(size=size))
    data = {"counts": random.poisson(np.exp(2 + simulated)), "order": random.permutation(size)}
    parameters = {
        "mean": lj.Parameter(0.0),
        "rho": lj.Parameter(0.0, lower=-1, upper=1),
        "sigma": lj.Parameter(1.0, lower=0),
        "u": lj.Parameter(np.zeros(size), random=True),
    }
    for _ in range(2):
        began = time.perf_counter()
        fit = lj.fit(lj.Model(counts, parameters), data)
        print(time.perf_counter() - began)
    assert fit.converged and abs(fit.estimates["rho"] - 0.8) < 4 * fit.std_errors["rho"]
    assert (fit.std_errors["rate"] > 0).all()
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6))


def main():
    found = []
    for size in (10_000, 100_000):
        command, environment = (
            [sys.executable, __file__, str(size)],
            os.environ | {"LOBSTER_JAX_CACHE": "off"},
        )
        found.append(np.array(subprocess.check_output(command, env=environment).split(), float))
        print("{:>7} effects: cold {:.1f} s, compiled {:.1f} s, {:.2f} GB".format(size, *found[-1]))
    cold, compiled, _ = found[1] / found[0]
    print(f"Ten times the effects costs {cold:.1f} times as long cold, and {compiled:.1f} times compiled.")
    sys.exit(int(cold > MOST_RATIO or found[1][2] > MOST_GB))


if __name__ == "__main__":
    measure(int(sys.argv[1])) if sys.argv[1:] else main()
