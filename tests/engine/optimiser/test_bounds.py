"""Estimates on bounds, at infinity, in large units and started from zero."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lobster_jax as lj

ZERO = lj.Parameter(0.0)
TIGHT = np.array([-0.4, 0.1, -0.3, 0.2, 0.9, -0.7])  # Less variable than an SD of 1 allows.


def test_an_extra_sd_of_zero_keeps_the_errors_and_has_a_profile():
    def survey(p, y):
        return lj.Outcome({"y": lj.observe(dist.Normal(p["mean"], jnp.hypot(1, p["extra"])), y)})

    model = lj.Model(survey, {"mean": ZERO, "extra": lj.Parameter(0.5, lower=0)})
    fit = lj.fit(model, TIGHT)
    assert fit.converged and fit.estimates["extra"] == 0 and "lower bound" in fit.warnings[0]
    assert_allclose(fit.std_errors["mean"], 6**-0.5)

    profile = lj.Diagnostics(model, TIGHT, fit).profile("extra")
    variance = 1 + profile.upper**2
    assert profile.lower == 0
    assert_allclose(3 * np.log(variance) + 3 * TIGHT.var() * (1 / variance - 1), 1.9207, rtol=0.02)


@pytest.mark.parametrize("is_random", [False, True])
def test_a_log_sd_that_runs_to_minus_infinity_gets_a_remedy(is_random):
    def marginal(p, y):
        return -dist.Normal(p["mean"], jnp.hypot(1, jnp.exp(p["log_sd"]))).log_prob(y).sum()

    def joint(p, y):
        effects = dist.Normal(0, jnp.exp(p["log_sd"])).log_prob(p["u"])
        return -(effects + dist.Normal(p["mean"] + p["u"], 1).log_prob(y)).sum()

    effects = {"u": lj.Parameter(np.zeros(6), random=True)} if is_random else {}
    fit = lj.fit(lj.Model(joint if is_random else marginal, {"mean": ZERO, "log_sd": ZERO, **effects}), TIGHT)
    assert not fit.converged
    assert any("log_sd" in warning and "SD at zero" in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    "density",
    [
        lambda a, y: dist.Bernoulli(logits=a).log_prob(y),
        lambda a, y: dist.Binomial(1, logits=a).log_prob(y),
        lambda a, y: dist.Categorical(logits=jnp.append(0.0, a)).log_prob(y),
        lambda a, y: dist.Multinomial(1, logits=jnp.append(a, 0.0)).log_prob(jnp.stack([y, 1 - y], 1)),
    ],
)
def test_a_bare_logistic_likelihood_starts_safely_from_zero(density):
    fit = lj.fit(lj.Model(lambda p, y: -density(p["a"], y).sum(), {"a": ZERO}), np.repeat([1, 0], [2, 8]))
    assert_allclose([fit.estimates["a"], fit.std_errors["a"]], [np.log(2 / 8), 1.6**-0.5], rtol=1e-5)


def glmm(p, data):
    mean = jnp.exp(p["a"] + p["b"] * data["x"] + p["u"][data["group"]])
    return lj.Outcome(
        {"u": lj.process("u", dist.Normal(0, p["sd"])), "y": lj.observe(dist.Poisson(mean), data["y"])}
    )


@settings(max_examples=6)
@given(st.integers(-9, 9))
def test_the_units_of_a_covariate_change_nothing_with_random_effects(power):
    random = np.random.default_rng(0)
    group, x = np.arange(120) % 12, random.normal(size=120)
    data = {"group": group, "y": random.poisson(np.exp(1 + 0.3 * x + random.normal(0, 0.4, 12)[group]))}
    effects = {"sd": lj.Parameter(1.0, lower=0), "u": lj.Parameter(np.zeros(12), random=True)}
    model = lj.Model(glmm, {"a": ZERO, "b": ZERO, **effects})
    plain, scaled = (lj.fit(model, data | {"x": x * unit}) for unit in (1.0, 10.0**power))
    assert scaled.converged
    assert_allclose(scaled.objective, plain.objective, rtol=1e-8)
    assert_allclose(scaled.std_errors["b"] * 10.0**power, plain.std_errors["b"], rtol=1e-4)
