import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from scipy.stats import truncnorm

from lobster_jax import smooth_floor
from lobster_jax.fisheries.growth import truncated_share_below
from lobster_jax.fisheries.indices import RobustLogNormal
from lobster_jax.fisheries.priors import LogGamma, Tapered
from lobster_jax.fisheries.production import log_crash_biomass, msy_reference_points, surplus_production


@pytest.mark.parametrize(("p", "expected"), [(1.0, 0.3 * 40 * 0.6), (0.0, 0.3 * 40 * np.log(2.5))])
def test_schaefer_and_fox_are_special_cases(p, expected):
    assert_allclose(surplus_production(40.0, 0.3, 100.0, p), expected)


@given(st.floats(0.05, 1.5), st.sampled_from([0.0, 9e-6, 2e-5, 0.01, 1.0, 4.0]))
def test_reference_points_match_a_numerical_search(r, p):
    peak = optimize.minimize_scalar(lambda b: -float(surplus_production(b, r, 100.0, p)), bounds=(1, 100))
    assert_allclose(msy_reference_points(r, 100.0, p), [peak.x, -peak.fun], rtol=1e-4)
    crash = np.exp(log_crash_biomass(r, 100.0, p))
    assert_allclose(surplus_production(crash, r, 100.0, p), -crash, rtol=1e-8)


def test_the_floor_is_positive_rising_and_twice_smooth():
    kept, cost = smooth_floor(np.linspace(-1e3, 5, 5000), 2.0)
    assert kept[0] > 0 and (np.diff(kept) > 0).all() and (np.diff(cost) <= 0).all() and cost[-1] == 0
    curvature = jax.grad(jax.grad(lambda x: sum(smooth_floor(x, 2.0))))
    assert_allclose(curvature(2 - 1e-9), curvature(2 + 1e-9), atol=1e-7)


def test_the_robust_lognormal_simulates_from_its_core():
    draws = RobustLogNormal(3.0, 0.4).sample(jax.random.key(0), (20_000,))
    assert stats.kstest(draws, stats.lognorm(0.4, scale=3 * np.exp(-0.08)).cdf).pvalue > 0.001


def test_the_tapered_prior_integrates_to_one():
    assert_allclose(integrate.quad(lambda x: np.exp(Tapered(3.0).log_prob(x)), 0, 100)[0], 1, rtol=1e-6)


def test_truncated_lengths_are_scipys_away_from_the_rounded_corner():
    z = np.concatenate([np.linspace(-2.9, 2.9, 2001), [-50, -3.1, 3.1, 50]])
    ours = truncated_share_below(100 + z, np.array(100.0), 0.01)
    np.testing.assert_allclose(ours, truncnorm(-3, 3).cdf(z), rtol=0, atol=5e-14)


@pytest.mark.parametrize("sigma", [0.1, 0.5, 0.8])
def test_the_log_gamma_is_scipys_with_mean_zero_and_nearly_the_stated_sd(sigma):
    law, values = LogGamma(sigma), np.linspace(-2, 2, 5)
    theirs = stats.loggamma(1 / sigma**2 + 0.5)
    np.testing.assert_allclose(law.log_prob(values), theirs.logpdf(values + theirs.mean()))
    draws = law.sample(jax.random.key(0), (50_000,))
    np.testing.assert_allclose([draws.mean() / sigma, draws.std() / sigma], [0, 1], atol=0.03)


def test_a_shape_below_foxs_follows_the_plain_formulas():
    r, K, p = 0.3, 100.0, -0.5
    assert_allclose(surplus_production(10.0, r, K, p), r / p * 10 * (1 - 0.1**p))
    assert_allclose(msy_reference_points(r, K, p), [25.0, 15.0])
