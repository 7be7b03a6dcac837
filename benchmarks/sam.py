"""SAM on North Sea cod: a first fit, a refit, and the whole assessment inside an MSE.

The stock's files are third-party data, read from LOBSTER_JAX_VALIDATION. Give a number of replicates to
change the default of 200.
"""

import sys
import tempfile
import time

import numpy as np
from harness import check, finish, new_process, peak_gigabytes, timed, validation


def cod():
    from lobster_jax.assessments import sam

    data = sam.read(validation() / "sam/north-sea-cod")
    return sam.model(data), data


def main(replicates):
    (cold,) = timed(lambda: new_process(__file__, "first-fit"), 1)
    check("A new process and an empty cache, to errors", f"{cold:.1f} s", cold < 15)

    from distributed import Client, LocalCluster

    import lobster_jax as lj
    from lobster_jax.assessments import sam

    model, data = cod()
    fit = lj.fit(model, data)
    refit = np.median(timed(lambda: lj.fit(model, data), 14)[-5:])
    check("A refit from the same starts", f"{refit:.2f} s, or {cold / refit:.0f}x as fast", refit < 1)

    truth = sam.operating_model(fit, data, years=20, recruit_years=range(1988, 2015))
    rules = {"refitted": sam.AdviceRule(), "shortcut": sam.ShortcutRule()}
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        result = lj.evaluate(truth, rules, replicates=replicates, checkpoint=folder)
        seconds, memory = time.perf_counter() - began, peak_gigabytes()
        began = time.perf_counter()
        resumed = lj.evaluate(truth, rules, replicates=replicates, checkpoint=folder)
        check("Resumed from its blocks", f"{time.perf_counter() - began:.0f} s", resumed.identical(result))
    print(lj.mse.summarise(result)[[*truth.indicators, "failed_fits"]].T.round(2))
    figure = (
        f"{seconds:.0f} s and {memory:.1f} GB, or {seconds / (20 * replicates) / refit:.2f} of a refit each"
    )
    check(
        f"{replicates} replicates of 20 yearly assessments",
        figure,
        seconds < 4.5 * max(replicates, 200) and memory < 4,
    )

    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        farmed = lj.evaluate(truth, rules, replicates=8, executor=client)
    check("Under Dask", "8 replicates", farmed.identical(result.isel(replicate=slice(8))))
    finish()


if __name__ == "__main__":
    if sys.argv[1:] == ["first-fit"]:
        import lobster_jax as lj

        assert lj.fit(*cod()).converged
    else:
        main(int(sys.argv[1]) if sys.argv[1:] else 200)
