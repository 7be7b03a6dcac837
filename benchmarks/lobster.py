"""The 143-parameter South Coast model beside TMB, on the same simulated data and from the same starts."""

import sys
import tempfile

import numpy as np
from harness import compile_template, finish, new_process, ratio, run_r, timed
from numpy.testing import assert_allclose

import lobster_jax as lj

STARTS = 100
# TMB's parameters, in its order, by our names.
NAMES = {
    "K": "ln_K",
    "h": "h",
    "l50": "l50",
    "width": "width",
    "female_catchability": "female",
    "length_cv": "length_cv",
    "ln_share": "ln_share",
    "deviations": "deviations",
    "split_deviations": "split",
}


def as_tmb(values, log=np.log):
    changed = {**values, "K": log(values["K"]), "ln_share": values["ln_share"][:-1]}
    return {theirs: np.asarray(changed[ours], float) for ours, theirs in NAMES.items()}


def as_vector(values, log=np.log):
    return np.concatenate([x.ravel("F") for x in as_tmb(values, log).values()])


def tmb_data(data):
    growth, ages = data.growth, np.arange(data.growth.plus_age + 1.0)[:, None, None]
    largest = 75 + (growth.g75 + growth.dg_male * np.array([[1], [0]]) + growth.dg_area) / growth.kappa
    start, middle = (largest * -np.expm1(-growth.kappa * (age - growth.t0)) for age in (ages, ages + 0.5))
    samples = [data.compositions[f"lengths_{area}"].proportions for area in data.areas]
    widest = max(part.shape[1] for part in samples)
    mature = (ages >= growth.mature_age) * np.array([[0], [1]])
    return {
        "catches": data.catch,
        "cpue": np.nan_to_num(data.cpue),
        "proportions": np.nan_to_num(
            np.dstack([np.pad(x, ((0, 0), (0, widest - x.shape[1]))) for x in samples])
        ),
        "group": data.pooling[..., :widest].argmax(-1).T,
        "groups": [part.shape[1] for part in samples],
        "mean_size": start,
        "catch_weight": growth.weight_a * middle**growth.weight_b * np.exp(-growth.M / 2),
        "spawning": growth.weight_a * start**growth.weight_b * mature,
        "edges": data.edges,
        "middles": data.gear.lengths.ravel(),
        "M": growth.M,
        "sigma_R": data.recruiting.sigma,
        "sigma_split": data.recruiting.split_sigma,
        "status": data.status,
    }


def main():
    import equinox as eqx
    import jax

    from lobster_jax.diagnostics.jitter import jittered_starts
    from lobster_jax.engine.model.problem import bind

    stock = lj.Case("south-coast")
    model, data = stock.model, stock.data
    fit, problem = lj.fit(model, data), bind(model, data)
    layout, checks = problem.layout, lj.Diagnostics(model, data, fit)
    start = layout.unpack(layout.start)
    lower, upper = (as_vector(layout.unpack(side)) for side in layout.bounds)

    @eqx.filter_jit
    def gradients(problem, x, count):
        """In a compiled loop, as the optimiser takes them."""
        return jax.lax.fori_loop(
            0, count, lambda i, last: problem.first_order(x + 1e-30 * last[1], None)[:2], (0.0, x)
        )

    with tempfile.TemporaryDirectory() as folder:
        compiling = compile_template("lobster", folder)
        theirs = run_r(
            "lobster.R",
            folder,
            data=tmb_data(data),
            start=as_tmb(start),
            lower=lower,
            upper=upper,
            starts=[as_vector(layout.unpack(x)) for x in jittered_starts(checks._refits, STARTS, 1.0, 0)],
        )
        value, gradient = gradients(problem, layout.start, np.asarray(1))
        assert_allclose(
            theirs["start"],
            [value, *as_vector(layout.unpack(gradient), lambda g: g * start["K"])],
            1e-6,
            1e-7,
        )
        assert_allclose(theirs["objective"], fit.objective, atol=1e-4)
        assert_allclose(theirs["K"], [fit.estimates["K"], fit.std_errors["K"]], rtol=2e-3)
        jittered = checks.jitter(STARTS)
        reached = np.array([jittered["objective"].values, theirs["reached"]])
        assert_allclose(*np.nanmin(reached, 1), atol=1e-3)
        ours, tmb = np.sum(abs(reached - fit.objective) < 1e-3, 1)
        print("Objective, gradient, optimum and errors agree with TMB's.")
        print(f"Of {STARTS} jittered fits, {ours} of ours reach the optimum, and {tmb} of TMB's.")

        each = timed(lambda: jax.block_until_ready(gradients(problem, layout.start, np.asarray(500)))) / 500
        ratio("lobster gradient", each, theirs["gradient"], floor=1.3)
        ratio(
            "lobster fit and errors, compiled",
            timed(lambda: lj.fit(model, data), 6)[1:],
            theirs["fit"],
            floor=1,
        )
        ratio(f"{STARTS} jittered fits", timed(lambda: checks.jitter(STARTS), 2), theirs["jitter"], floor=2)
        cold = timed(lambda: new_process(__file__, "once"), 2)
        ratio("new process, empty cache, to errors", cold, compiling + theirs["first"], floor=6)
    finish()


def once():
    stock = lj.Case("south-coast")
    assert lj.fit(stock.model, stock.data).converged


if __name__ == "__main__":
    once() if sys.argv[1:] else main()
