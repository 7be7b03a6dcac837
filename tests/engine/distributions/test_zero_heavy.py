"""Tweedie, hurdle, count and composition distributions, and the gamma and beta distribution functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import lobster_jax as lj
from lobster_jax.fisheries.compositions import AdjustedLogisticNormal, PuntKennedy

SHARES = np.array([0.2, 0.5, 0.3])
tweedie = jax.jit(lambda y, *parameters: lj.Tweedie(*parameters).log_prob(y))


@given(st.floats(1e-3, 500), st.floats(0.05, 200), st.floats(0.02, 20), st.floats(1.03, 1.97))
def test_the_tweedie_is_a_poisson_sum_of_gammas(y, mean, phi, power):
    number, counts = mean ** (2 - power) / (phi * (2 - power)), np.arange(1, 60000)
    amounts = stats.gamma(counts * (2 - power) / (power - 1), scale=phi * (power - 1) * mean ** (power - 1))
    right = special.logsumexp(stats.poisson.logpmf(counts, number) + amounts.logpdf(y))
    assert_allclose(tweedie(np.array([0, y]), mean, phi, power), [-number, right], rtol=1e-8, atol=1e-8)


def test_hurdles_agree_with_scipy():
    y = np.array([0, 0.3, 7.0])
    for law, amounts in (
        (lj.HurdleGamma(0.7, 2.0, 0.5), stats.gamma(4, scale=0.5)),
        (lj.HurdleLogNormal(0.7, 2.0, 0.5), stats.lognorm(0.5, scale=2 * np.exp(-0.125))),
    ):
        assert_allclose(np.exp(law.log_prob(y)), np.where(y > 0, 0.7 * amounts.pdf(y), 0.3))


@pytest.mark.parametrize("size", [0.1, 3.0, 1e4, 1e14, 1e40])
def test_the_negative_binomial_is_accurate_up_to_its_poisson_limit(size):
    y = np.array([0, 1, 6, 40])
    right = stats.nbinom(size, size / (size + 5)) if size < 1e9 else stats.poisson(5)
    assert_allclose(lj.NegativeBinomial(5.0, size).log_prob(y), right.logpmf(y), rtol=1e-10)


def test_compositions_agree_with_scipy():
    counts = np.array([3, 9, 8])
    assert_allclose(
        lj.Multinomial(70 * SHARES, 20).log_prob(counts / 20), stats.multinomial(20, SHARES).logpmf(counts)
    )
    found = lj.DirichletMultinomial(SHARES, 20, 0.4).log_prob(counts / 20)
    assert_allclose(found, stats.dirichlet_multinomial(8 * SHARES, 20).logpmf(counts))


def test_the_logistic_normal_is_the_density_of_its_draws():
    law, middles = lj.LogisticNormal(SHARES, 0.5, 0.4), (np.arange(300) + 0.5) / 300
    first, second = np.meshgrid(middles, middles)
    points = np.stack([first, second, 1 - first - second], -1)[first + second < 0.999]
    chances = np.exp(law.log_prob(points)) / 300**2
    assert_allclose(chances.sum(), 1, rtol=1e-6)
    assert_allclose(chances @ points**2, np.mean(law.sample(jax.random.key(0), (40000,)) ** 2, 0), rtol=0.01)


@pytest.mark.parametrize(
    ("law", "values"),
    [
        (lj.LogisticNormal(SHARES, 0.5), [[0, 0.5, 0.5]]),
        (lj.Multinomial(SHARES, 20), [[3, 9, 8]]),
        (lj.Tweedie(1.0, 1.0, 1.5), [-1.0]),
        (lj.NegativeBinomial(1.0, 1.0), [0.5]),
    ],
)
def test_a_value_that_cannot_occur_is_refused(law, values):
    model = lj.Model(
        lambda p, y: lj.Outcome({"y": lj.observe(law, y), "a": p["a"] ** 2}), {"a": lj.Parameter(1.0)}
    )
    with pytest.raises(lj.InputError, match="cannot produce"):
        lj.fit(model, np.array(values))


@pytest.mark.parametrize(
    "law",
    [
        lj.Tweedie(2.0, 1.5, 1.4),
        lj.HurdleGamma(0.6, 3.0, 0.7),
        lj.HurdleLogNormal(0.6, 3.0, 0.5),
        lj.NegativeBinomial(4.0, 2.0),
    ],
)
def test_draws_have_the_stated_mean_and_variance(law):
    drawn = law.sample(jax.random.key(0), (100_000,))
    assert_allclose([drawn.mean(), drawn.var()], [law.mean, law.variance], rtol=0.03)


shapes = st.floats(-2, 3.5).map(lambda power: 10**power)
gamma_cdf, beta_cdf = jax.jit(lj.gamma_cdf), jax.jit(lj.beta_cdf)


@given(shapes, shapes, st.floats(1e-6, 1 - 1e-6))
def test_the_distribution_functions_agree_with_scipy(a, b, chance):
    x, share = stats.gamma.ppf(chance, a), stats.beta.ppf(chance, a, b)
    x, share = max(x, 1e-200), np.clip(share, 1e-200, 1 - 1e-12)
    assert_allclose(gamma_cdf(x, a), special.gammainc(a, x), rtol=1e-7)
    assert_allclose(beta_cdf(share, a, b), special.betainc(a, b, share), rtol=1e-7)


def test_the_ends_of_their_ranges_have_finite_derivatives():
    ends = np.array([-1, 0, np.inf])
    assert_allclose(jax.jvp(lambda a: lj.gamma_cdf(ends, a, a), (2.0,), (1.0,)), [[0, 0, 1], [0, 0, 0]])
    assert_allclose(jax.jvp(lambda a: lj.beta_cdf(ends, a, a), (2.0,), (1.0,)), [[0, 0, 1], [0, 0, 0]])


@pytest.mark.parametrize("x", [0.4, 6.0])
def test_a_third_derivative_in_the_shape_agrees_with_quadrature(x):
    def third(t):
        score = np.log(t) - special.digamma(2.5)
        return stats.gamma.pdf(t, 2.5) * (
            score**3 - 3 * score * special.polygamma(1, 2.5) - special.polygamma(2, 2.5)
        )

    found = jax.jit(jax.grad(jax.grad(jax.grad(lambda a: lj.gamma_cdf(x, a)))))(2.5)
    assert_allclose(found, integrate.quad(third, 0, x, epsabs=1e-13)[0], rtol=1e-7)


def test_binned_data_give_scipys_shape_and_jaxs_own_function_gets_a_remedy():
    edges, counts = np.array([0.5, 1, 2, 3, 5, 9]), np.array([10.0, 30, 25, 20, 5])

    def fitted(cdf):
        shape = {"shape": lj.Parameter(2.0, lower=0)}
        return lj.fit(lj.Model(lambda p, n: -n @ jnp.log(jnp.diff(cdf(edges, p["shape"]))), shape), counts)

    right = optimize.minimize_scalar(
        lambda a: -counts @ np.log(np.diff(special.gammainc(a, edges))), bounds=(0.5, 9)
    )
    assert_allclose(fitted(lj.gamma_cdf).estimates["shape"], right.x, rtol=1e-5)
    with pytest.raises(lj.InputError, match=r"lj\.gamma_cdf"):
        fitted(lambda x, shape: jax.scipy.special.gammainc(shape, x))
    with pytest.raises(lj.InputError, match=r"lj\.beta_cdf"):
        fitted(lambda x, shape: jax.scipy.special.betainc(shape, 2.0, x / 10))


def test_the_adjusted_logistic_normal_is_the_density_of_punt_and_kennedys_errors():
    predicted, observed = np.array([0.05, 0.15, 0.5, 0.3]), np.array([0.1, 0.1, 0.45, 0.35])
    law, contrasts = AdjustedLogisticNormal(predicted, 0.2), np.c_[np.eye(3), -np.ones(3)]
    ratios = stats.multivariate_normal(
        contrasts @ np.log(predicted), contrasts * 0.04 / predicted @ contrasts.T
    )
    assert law.log_prob(observed) == pytest.approx(
        ratios.logpdf(contrasts @ np.log(observed)) - np.log(observed).sum()
    )
    for source in (law, PuntKennedy(predicted, 0.2)):
        residuals = jax.vmap(law.residuals)(source.sample(jax.random.key(0), (20_000,)))
        np.testing.assert_allclose([residuals.mean(0), residuals.std(0)], [[0] * 4, [1] * 4], atol=0.03)
