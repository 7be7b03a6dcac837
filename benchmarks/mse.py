"""CRA 9's 204 rules on 2500 posterior draws over 51 years, beside the same loop in C.

C is handed our starts and noise, so only our time includes drawing them.
"""

import ctypes
import dataclasses
import subprocess
import tempfile

import jax
import numpy as np
from harness import PEERS, cra9, finish, ratio, timed

import lobster_jax as lj

REPLICATES = 2500
PLAIN, VECTORISED = ["-O2"], ["-O3", "-march=native", "-mprefer-vector-width=512", "-ffast-math", "-fopenmp"]


def in_c(truth, rules, lanes, flags):
    """A function that runs the loop, and one that gives its indicators by name, rule and replicate."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.check_call(["cc", *flags, f"-DLANES={lanes}", "-fPIC", "-c", PEERS / "cra9.c"], cwd=folder)
        subprocess.check_call(["cc", "-shared", "-fopenmp", "cra9.o", "-o", "cra9.so", "-lm"], cwd=folder)
        library = ctypes.CDLL(f"{folder}/cra9.so")

    def begin(replicate):
        return truth.init(jax.random.split(jax.random.fold_in(jax.random.key(0), replicate))[0], replicate)

    blocks = -(-REPLICATES // lanes)
    start, seen = jax.device_get(jax.vmap(begin)(np.arange(blocks * lanes)))
    population, levels = start.start.population, start.start.own
    stock = [population.r, population.K, population.p, levels["Bmsy"], levels["Bmin"]]
    stock = np.column_stack([*stock, population.recreational_rate, start.stock, seen["index"], seen["tac"]])
    catchability = population.q[0][:, None] * start.errors[0]
    by_replicate = (stock, start.start.shocks.surplus.values[:, 1:], catchability[:, 1:])
    inputs = [np.array([dataclasses.astuple(rule) for rule in rules])]
    inputs += [x.reshape(blocks, lanes, -1).swapaxes(1, 2).copy() for x in by_replicate]
    out, other = (
        np.empty((blocks, len(rules), 15, lanes)),
        ctypes.c_double(truth.stock.populations.other_catch),
    )
    return (
        lambda: library.evaluate(len(rules), blocks, *(x.ctypes for x in inputs), other, out.ctypes),
        lambda: out.transpose(2, 1, 0, 3).reshape(15, len(rules), -1)[..., :REPLICATES],
    )


def main():
    truth, rules, _ = cra9()
    ours = lj.evaluate(truth, rules, replicates=REPLICATES).to_dataarray().values
    seconds = timed(lambda: lj.evaluate(truth, rules, replicates=REPLICATES), 9)
    for name, lanes, flags, floor in (("plain C", 1, PLAIN, 1.8), ("vectorised C", 32, VECTORISED, 0.25)):
        run, results = in_c(truth, rules, lanes, flags)
        run()
        # A change exactly at a rule's threshold can round either way.
        assert np.isclose(ours, results(), rtol=1e-6, atol=1e-9).all(0).mean() > 0.999
        ratio(f"{len(rules)} rules x {REPLICATES} x 51 years, against {name}", seconds, timed(run), floor)
    finish()


if __name__ == "__main__":
    main()
