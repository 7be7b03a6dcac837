"""Fixed, shared and zero-sum elements, and the shapes that a density accepts."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lobster_jax as lj


def noisy(law, shape=4, **options):
    def function(p, y):
        return lj.Outcome({"u": lj.process("u", law), "y": lj.observe(dist.Normal(p["u"], 1.0), y)})

    return lj.Model(function, {"u": lj.Parameter(np.zeros(shape), random=True, **options)})


def correlation(rho, n):
    return rho ** abs(np.subtract.outer(np.arange(n), np.arange(n)))


@pytest.mark.parametrize(
    ("law", "options", "variance"),
    [
        (lj.AR1(0.9, 1.0, 4), {"fixed": [True, False, False, False]}, 1 - 0.9**2),
        (dist.Normal(0, 1.0), {"share": [0, 0, 1, 1]}, 1 / 2),
        (dist.Normal(0, 1.0), {"sum_to_zero": True}, 3 / 4),
    ],
)
def test_the_likelihood_and_simulation_give_an_effect_its_conditional_variance(law, options, variance):
    model = noisy(law, **options)
    assert_allclose(lj.fit(model, np.full(4, np.nan)).std_errors["u"][1] ** 2, variance)
    assert_allclose(lj.simulate(model, np.zeros(4), replicates=8000)["u"][:, 1].var(), variance, rtol=0.05)


def test_a_zero_sum_does_not_bias_the_sd():
    def function(p, y):
        effects = lj.process("u", dist.Normal(0, p["sigma"]))
        return lj.Outcome({"u": effects, "y": lj.observe(dist.Normal(p["mean"] + p["u"], 0.3), y)})

    y, u = np.array([-1.2, 0.3, 1.1, -0.4, 0.9]), lj.Parameter(np.zeros(5), random=True, sum_to_zero=True)
    fit = lj.fit(
        lj.Model(function, {"u": u, "mean": lj.Parameter(0.0), "sigma": lj.Parameter(1.0, lower=0)}), y
    )
    assert_allclose(fit.estimates["sigma"] ** 2, y.var(ddof=1) - 0.3**2, rtol=1e-4)


@pytest.mark.parametrize("held", [np.nan, None])
def test_a_blank_share_label_holds_its_element(held):
    x = lj.Parameter(np.zeros(4), share=[1, 1, held, held])
    fit = lj.fit(lj.Model(lambda p, y: jnp.sum((p["x"] - y) ** 2), {"x": x}), np.array([1.0, 2, 5, 9]))
    assert_allclose(fit.estimates["x"], [1.5, 1.5, 0, 0], atol=1e-6)


def test_a_separable_field_takes_an_sd_for_each_age():
    by_age, y = np.array([0.5, 1.0, 2.0]), np.random.default_rng(0).normal(size=(10, 3))
    fit = lj.fit(noisy(lj.SeparableAR1(0.5, 0.2, by_age, (10, 3)), (10, 3)), y)
    covariance = np.kron(correlation(0.5, 10), correlation(0.2, 3) * np.outer(by_age, by_age)) + np.eye(30)
    assert_allclose(-fit.objective, stats.multivariate_normal(cov=covariance).logpdf(y.ravel()))


@pytest.mark.parametrize(
    "law",
    [
        lambda: lj.AR1(0.5, 1.0, 5),
        lambda: lj.AR1(0.5, np.ones(3), 4),
        lambda: lj.RandomWalk(1.0, 3),
        lambda: lj.SeparableAR1(0.5, 0.5, 1.0, (2, 2)),
        lambda: dist.Normal(0, np.ones((4, 1))),
    ],
)
def test_a_density_of_another_shape_is_refused(law):
    with pytest.raises(lj.InputError, match="shape"):
        lj.fit(noisy(law()), np.zeros(4))
