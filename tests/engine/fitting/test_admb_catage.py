"""ADMB's catch-at-age example, written as a user would, against ADMB's own output."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import lobster_jax as lj


def catch_at_age(p, data):
    years, ages = data["catch"].shape
    selectivity = jnp.append(p["log_sel_coff"], p["log_sel_coff"][-1])
    F = jnp.exp(p["log_q"] + p["effort_devs"][:, None] + selectivity) * data["effort"][:, None]
    Z = F + data["M"]
    initial = jnp.exp(p["log_popscale"] + p["log_relpop"])
    rows = [jnp.append(initial[0], initial[years:])]
    for y in range(1, years):
        rows.append(jnp.append(initial[y], (rows[-1] * jnp.exp(-Z[y - 1]))[:-1]))
    N = jnp.stack(rows)
    C = F / Z * (1 - jnp.exp(-Z)) * N
    misfit = jnp.sum((C - data["catch"]) ** 2 / (0.01 + C)) + 0.1 * jnp.sum(p["effort_devs"] ** 2)
    level = jnp.log(F.mean() / 0.2) ** 2
    survivors = (N[-1] * jnp.exp(-Z[-1]))[:-1]
    return lj.Outcome(
        terms={
            "catch": 48 * jnp.log(misfit),
            "relpop": 0.01 * p["log_relpop"] ** 2,
            "level": 0.001 * level,
            "early_level": lj.early((1000 - 0.001) * level),
        },
        derived={"avg_F": F.mean(), "pred_B": survivors @ jnp.sqrt(jnp.arange(1, ages) / (ages - 1))},
    )


def test_estimates_and_errors_match_admb(validation, tmp_path):
    stem, schema = (
        validation / "admb/catage",
        {"y": int, "a": int, "catch": ("y", "a"), "effort": "y", "M": float},
    )
    data = lj.admb.read_dat(f"{stem}.dat", schema)
    parameters = {
        "log_q": lj.Parameter(-1.0),
        "log_popscale": lj.Parameter(5.0),
        "log_sel_coff": lj.Parameter(np.zeros(6), lower=-15, upper=15, sum_to_zero=True, phase=2),
        "log_relpop": lj.Parameter(np.zeros(18), lower=-15, upper=15, sum_to_zero=True, phase=2),
        "effort_devs": lj.Parameter(np.zeros(12), lower=-5, upper=5, sum_to_zero=True, phase=3),
    }
    model = lj.Model(catch_at_age, parameters)
    fit = lj.fit(model, data)
    assert fit.converged and not fit.warnings
    assert_allclose(fit.objective, 330.40382, atol=5e-6)
    table = fit.summary(["log_q", "log_popscale", "avg_F", "pred_B"])
    assert_allclose(table.estimate, [-3.583497, 7.543647, 0.708443, 1674.736], rtol=2e-6)
    assert_allclose(table.std_error, [0.211474, 0.162018, 0.223204, 900.07], rtol=1e-5)

    rows = [line.split() for line in (validation / "admb/catage.std").read_text().splitlines()[1:]]
    for name in parameters:
        theirs = np.array([row[2:4] for row in rows if row[1] == name], float)
        # ADMB centres a vector with the penalty 10000 mean^2, which adds 1/20000 to each variance.
        variances = fit.std_errors[name] ** 2 + parameters[name].sum_to_zero / 20_000
        ours = np.column_stack([fit.estimates[name], np.sqrt(variances)])
        assert_allclose(ours, theirs, rtol=2e-4, atol=1e-5)

    compared = lj.admb.compare(fit, stem)
    assert compared.attrs == {"passed": True, "unmatched": ["predicted_N", "ratio_N"]} and len(compared) == 41
    assert not lj.admb.compare(lj.fit(model, data | {"M": 0.31}), stem).attrs["passed"]
    start = lj.admb.read_start(f"{stem}.par", model)
    assert_allclose(start["log_relpop"], fit.estimates["log_relpop"], atol=1e-4)
    assert_allclose(lj.fit(model, data, start=start).objective, fit.objective)

    lj.admb.write(tmp_path / "ours", model, fit)
    ours, theirs = (lj.admb.read_cor(f"{name}.cor") for name in (tmp_path / "ours", stem))
    assert ours.table["name"][:39].equals(theirs.table["name"][:39])
    names, errors = ours.table["name"].to_numpy()[:39], ours.table["std_error"].to_numpy()[:39]
    centred = np.array([name in parameters and parameters[name].sum_to_zero for name in names])
    covariance = ours.correlation[:39, :39] * np.outer(errors, errors)
    covariance += (centred * (names[:, None] == names)) / 20_000
    errors = np.sqrt(np.diag(covariance))
    assert_allclose(covariance / np.outer(errors, errors), theirs.correlation[:39, :39], atol=5e-4)
    assert lj.admb.read_par(tmp_path / "ours.par").n_parameters == 38
