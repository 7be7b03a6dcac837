"""TMB's examples, from its starts, against TMB 1.9.2; and a state-space production model against Stan."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lobster_jax as lj


def assert_matches(fit, objective, expected):
    ours, (values, errors) = fit.summary().loc[list(expected)], np.transpose(list(expected.values()))
    assert fit.converged and not fit.warnings
    assert_allclose(fit.objective, objective, rtol=1e-6)
    assert (abs(ours.estimate - values) < 1e-3 * errors).all(), ours
    assert_allclose(ours.std_error, errors, rtol=0.005)


def test_theta_logistic(validation):
    def theta_logistic(p, y):
        r0, theta, K, Q, R = (jnp.exp(p[name]) for name in ("r0", "theta", "K", "Q", "R"))
        before = p["X"][:-1]
        expected = before + r0 * (1 - (jnp.exp(before) / K) ** theta)
        states = lj.process("X", dist.Normal(expected, jnp.sqrt(Q)), at=np.s_[1:])
        return lj.Outcome({"states": states, "y": lj.observe(dist.Normal(p["X"], jnp.sqrt(R)), y)})

    y = np.array((validation / "thetalog.dat").read_text().split("Data points")[1].split(), float)
    logs = {name: lj.Parameter(6.0 if name == "K" else 0.0) for name in ("r0", "theta", "K", "Q", "R")}
    fit = lj.fit(lj.Model(theta_logistic, logs | {"X": lj.Parameter(np.zeros(200), random=True)}), y)
    expected = {
        "r0": (-2.603294, 0.221391),
        "theta": (0.762569, 0.449590),
        "K": (6.725007, 0.053299),
        "Q": (-4.749601, 0.353879),
        "R": (-3.188924, 0.134016),
        "X[0]": (3.255087, 0.134410),
        "X[99]": (6.701095, 0.103358),
        "X[199]": (6.804025, 0.109517),
    }
    assert_matches(fit, 2.97119305, expected)


def test_orange_trees(validation):
    def growth(p, data):
        b, u = p["b"], p["u"]
        size = (192 + b[0] + u[data["tree"]]) / (1 + jnp.exp(-(data["age"] - 726 - b[1]) / (356 + b[2])))
        errors = (data["circumference"] - size) / jnp.exp(p["ln_sigma"])
        return jnp.sum(p["ln_sigma"] + errors**2 / 2) + jnp.sum(
            p["ln_sigma_u"] + (u / jnp.exp(p["ln_sigma_u"])) ** 2 / 2
        )

    five = pd.read_csv(validation / "orange.csv")
    data = pd.concat(five.assign(tree=five.tree - 1 + 5 * copy) for copy in range(1000))
    starts = {"b": np.zeros(3), "ln_sigma": 1.0, "ln_sigma_u": 2.0}
    parameters = {name: lj.Parameter(start) for name, start in starts.items()}
    fit = lj.fit(lj.Model(growth, parameters | {"u": lj.Parameter(np.zeros(5000), random=True)}), data)
    expected = {
        "b[0]": (0.05315, 0.49514),
        "b[1]": (1.90634, 1.11466),
        "b[2]": (-7.92696, 0.85634),
        "ln_sigma": (2.059623, 0.004082),
        "ln_sigma_u": (3.454621, 0.010254),
        "u[0]": (-29.5621, 4.4601),
    }
    assert_matches(fit, 94814.34377, expected)


def meyer_millar(p, data):
    before = jnp.exp(p["ln_P"][:-1])
    expected, floor = lj.smooth_floor(
        before + p["r"] * before * (1 - before) - data["catch"][:-1] / p["K"], 1e-3
    )
    ln_biomass = jnp.log(p["K"]) + p["ln_P"]
    ln_q = jnp.mean(jnp.log(data["cpue"]) - ln_biomass)
    states = lj.process("ln_P", dist.Normal(jnp.append(0.0, jnp.log(expected)), jnp.sqrt(p["s2"])))
    cpue = lj.observe(dist.LogNormal(ln_q + ln_biomass, jnp.sqrt(p["t2"])), data["cpue"])
    return lj.Outcome({"states": states, "cpue": cpue, "floor": floor})


@pytest.mark.slow
@pytest.mark.parametrize("effects", ["joint", "marginal"])
def test_state_space_albacore(validation, effects):
    parameters = {
        "K": lj.Parameter(250.0, prior=dist.LogNormal(5.042905, 3.7603664**-0.5)),
        "r": lj.Parameter(0.3, prior=dist.LogNormal(-1.38, 3.845**-0.5)),
        "s2": lj.Parameter(0.003, prior=dist.InverseGamma(3.785518, 0.010223)),
        "t2": lj.Parameter(0.01, prior=dist.InverseGamma(1.708603, 0.008613854)),
        "ln_P": lj.Parameter(np.zeros(23), random=True),
    }
    model = lj.Model(meyer_millar, parameters)
    draws = lj.sample(model, pd.read_csv(validation / "albacore.csv"), effects=effects, target_accept=0.95)[
        "posterior"
    ]
    assert draws.attrs["converged"]
    assert_allclose(
        [draws[name].median() for name in ("r", "K", "s2", "t2")], [0.294, 266, 0.0027, 0.0108], rtol=0.05
    )
