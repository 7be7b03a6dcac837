"""One-step residuals, against quadrature and closed forms, and for being standard normal."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import lobster_jax as lj

GRID = np.linspace(-10, 10, 40001)
SHARES = np.array([0.2, 0.4, 0.3, 0.1])


def grouped(law, group, sd=0.8):
    def function(p, y):
        return lj.Outcome({"u": lj.process("u", dist.Normal(0, sd)), "y": lj.observe(law(p["u"][group]), y)})

    return lj.Model(function, {"u": lj.Parameter(np.zeros(group.max() + 1), random=True)})


def residuals(model, y, **options):
    return lj.one_step_residuals(model, y, lj.fit(model, y), **options)["y"]


def test_counts_fall_between_their_exact_quantiles_and_a_gross_outlier_shows():
    y, group = np.array([18.0, 25, 0, 3, 9, 5000]), np.array([0, 0, 1, 1, 1, 2])
    model = grouped(lambda u: dist.Poisson(20 * jnp.exp(u)), group)
    found, given = residuals(model, y), stats.poisson(20 * np.exp(GRID))
    for i, count in enumerate(y):
        weights = stats.norm.pdf(GRID, 0, 0.8) * np.prod(given.pmf(y[:i][group[:i] == group[i], None]), 0)
        low, high = (stats.norm.isf(np.average(given.sf(k), weights=weights)) for k in (count - 1, count))
        assert low - 0.005 < found[i] < high + 0.005
    assert_allclose(found[-1], 6.9, atol=0.01)
    assert_array_equal(residuals(model, y), found)
    assert (residuals(model, y, seed=1) != found).all()


@pytest.mark.slow
@pytest.mark.ci
def test_proportions_agree_with_quadrature():
    y = np.array([0.3, 0.6, 0.05, 0.9])
    found = residuals(grouped(lambda u: dist.BetaProportion(jax.nn.sigmoid(u), 10.0), np.zeros(4, int)), y)
    given = stats.beta(10 / (1 + np.exp(-GRID)), 10 / (1 + np.exp(GRID)))
    weights = [stats.norm.pdf(GRID, 0, 0.8) * np.prod(given.pdf(y[:i, None]), 0) for i in range(4)]
    right = [np.average(given.cdf(y[i]), weights=weights[i]) for i in range(4)]
    assert_allclose(found, stats.norm.ppf(right), atol=0.005)


def test_correlated_vectors_with_a_gap_give_the_exact_innovations():
    within = 0.6 ** abs(np.subtract.outer(range(3), range(3)))
    y = np.random.default_rng(0).normal(size=(4, 3))
    y[1, 1] = np.nan
    model = grouped(lambda u: dist.MultivariateNormal(u[:, None] * np.ones(3), within), np.zeros(4, int))
    seen = ~np.isnan(y.ravel())
    covariance = (np.kron(np.eye(4), within) + 0.8**2)[seen][:, seen]
    found = residuals(model, y).ravel()
    assert_allclose(found[seen], np.linalg.solve(np.linalg.cholesky(covariance), y.ravel()[seen]), atol=1e-8)
    assert np.isnan(found[~seen]).all()


def tilted(u):
    return SHARES * jnp.exp(u[:, None] * np.arange(4) / 2)


LAWS = {
    "tweedie": (lambda u: lj.Tweedie(jnp.exp(u), 2.0, 1.5), ()),
    "multinomial": (lambda u: lj.Multinomial(tilted(u), 12), (4,)),
    "hurdle gamma": (lambda u: lj.HurdleGamma(jax.nn.sigmoid(u), jnp.exp(u), 0.6), ()),
    "hurdle lognormal": (lambda u: lj.HurdleLogNormal(0.6, jnp.exp(u), 0.6), ()),
    "negative binomial": (lambda u: lj.NegativeBinomial(jnp.exp(u), 2.0), ()),
    "zero-inflated": (lambda u: dist.ZeroInflatedPoisson(0.3, 2 * jnp.exp(u)), ()),
    "presence": (lambda u: dist.Bernoulli(logits=u), ()),
    "classes": (lambda u: dist.Categorical(logits=jnp.log(tilted(u))), ()),
    "Dirichlet-multinomial": (lambda u: lj.DirichletMultinomial(tilted(u), 20, 0.5), (4,)),
    "logistic-normal": (lambda u: lj.LogisticNormal(tilted(u), 0.4, 0.5), (4,)),
    "Dirichlet": (lambda u: dist.Dirichlet(8 * tilted(u)), (4,)),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.ci) if i < 1 else name for i, name in enumerate(LAWS)]
)
def test_under_the_true_model_they_are_independent_and_standard_normal(name):
    (law, classes), count = LAWS[name], 160 if LAWS[name][1] else 480
    model = grouped(law, np.arange(count) // 4)
    y = lj.simulate(model, np.full((count, *classes), 1 / 4 if classes else 1.0), seed=1)["y"].values[0]
    found = residuals(model, y)
    known = found[~np.isnan(found)]
    assert len(known) > 440 and stats.kstest(known, "norm").pvalue > 0.005
    assert abs(known.std() - 1) < 0.1 and abs(np.corrcoef(known[1:], known[:-1])[0, 1]) < 0.14


def test_without_random_effects_counts_are_randomised_too():
    y = np.random.default_rng(0).poisson(0.3, 2000)
    model = lj.Model(
        lambda p, y: lj.Outcome({"y": lj.observe(dist.Poisson(p["a"]), y)}), {"a": lj.Parameter(1.0, lower=0)}
    )
    assert stats.kstest(residuals(model, y), "norm").pvalue > 0.01
