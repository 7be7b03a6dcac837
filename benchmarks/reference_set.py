"""A commission's MSE: 24 age-structured operating models, 500 replicates, 30 years and 20 rules."""

import itertools
import time

import xarray as xr
from harness import check, finish, peak_gigabytes

import lobster_jax as lj
from lobster_jax import mse
from lobster_jax.assessments import life_history

REPLICATES, YEARS = 500, 30
RULES = [
    *(mse.RfbRule(multiplier=m) for m in (0.6, 0.7, 0.8, 0.85, 0.9, 0.95, 1.0, 1.05)),
    *(mse.ChrRule(multiplier=m, harvest_rate=0.08) for m in (0.25, 0.5, 0.75, 1.0, 1.25, 1.5)),
    *(mse.TwoOverThreeRule(multiplier=m) for m in (0.85, 0.9, 0.95, 1.0, 1.05, 1.1)),
]


def reference_set():
    """Made-up stocks of 18 ages."""
    levels = itertools.product(
        (0.6, 0.75, 0.9), (0.8, 1.2), ("one-way", "roller-coaster", "constant", "random")
    )
    models = {}
    for steepness, M, history in levels:
        stock = life_history.Stock(
            Linf=60, k=0.17, L50=33, steepness=steepness, M_multiplier=M, history=history
        )
        models[f"{steepness} {M} {history}"] = life_history.operating_model(stock, years=YEARS)
    return mse.ReferenceSet(models)


def run(truths, replicates, **options):
    """The result, and the seconds that it took by the clock and of this process's CPU time."""
    clock, cpu = time.perf_counter(), time.process_time()
    result = lj.evaluate(truths, RULES, replicates=replicates, indicators=mse.statistics(), **options)
    return result, time.perf_counter() - clock, time.process_time() - cpu


def main():
    from distributed import Client, LocalCluster

    truths = reference_set()
    _, clock, cpu = run(mse.ReferenceSet(dict([next(iter(truths.models.items()))])), 1)
    print(f"Compiling: {clock:.1f} s ({cpu:.1f} s of CPU)", flush=True)
    result, clock, cpu = run(truths, REPLICATES)
    check("24 models x 500 replicates x 20 rules", f"{clock:.1f} s ({cpu:.1f} s of CPU)", clock < 20)
    check("its peak memory", f"{peak_gigabytes():.2f} GB", peak_gigabytes() < 2)
    check("its runs", "all are numbers", "pct_invalid" not in result)

    _, long_clock, long_cpu = run(truths, 10 * REPLICATES)
    figure = f"{long_clock / clock:.1f} times as long ({long_cpu / cpu:.1f} times the CPU)"
    check("ten times the replicates", f"{figure}, {peak_gigabytes():.2f} GB", long_clock <= 11 * clock)

    # Even with no dashboard, the scheduler has a port for its health checks.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    local = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": scheduler}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        farmed, clock, _ = run(truths, REPLICATES, executor=client)
    check(
        "the numbers on a Dask cluster", f"{clock:.1f} s with compilation", xr.Dataset.equals(result, farmed)
    )


if __name__ == "__main__":
    main()
    finish()
