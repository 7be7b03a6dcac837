"""For a GPU's owner: the MSE on JAX's default device, in both precisions, beside this machine's CPU."""

import os
import sys
from functools import partial

import jax
import numpy as np
from harness import cra9, new_process, timed

import lobster_jax as lj


def measure(float32):
    """Seconds for CRA 9's 204 rules on 16,384 replicates, and the mean catch over them all."""
    truth, rules, _ = cra9()
    run = partial(lj.evaluate, truth, rules, replicates=2**14, float32=float32)
    catch = float(run()["meanComm"].mean())
    return np.median(timed(run, 3)), catch


def main():
    found = {name: measure(name == "float32") for name in ("float64", "float32")}
    os.environ["JAX_PLATFORMS"] = "cpu"
    reference, catch = map(float, new_process(__file__, "cpu").split())
    for name, (seconds, ours) in found.items():
        np.testing.assert_allclose(ours, catch, rtol=0.01 if name == "float32" else 1e-4)
        device = f"{jax.local_device_count()} x {jax.devices()[0].device_kind}"
        print(f"{device}, {name}: {seconds:.2f} s, {reference / seconds:.1f}x the CPU in float64")


if __name__ == "__main__":
    print(*measure(False)) if sys.argv[1:] else main()
