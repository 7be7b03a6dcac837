import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from lobster_jax.fisheries.compositions import DirichletMultinomial, Multinomial, PuntKennedy, shares
from lobster_jax.fisheries.growth import age_length_key

SHARES, COUNTS = np.array([0.1, 0.2, 0.7]), np.array([0, 9, 11])


def test_multinomials_match_scipy():
    assert_allclose(
        Multinomial(SHARES, 20.0).log_prob(COUNTS / 20), stats.multinomial.logpmf(COUNTS, 20, SHARES)
    )
    assert_allclose(
        DirichletMultinomial(SHARES, 20.0, 0.3).log_prob(COUNTS / 20),
        stats.dirichlet_multinomial.logpmf(COUNTS, 6 * SHARES, 20),
    )


@pytest.mark.parametrize("law", [Multinomial(SHARES, 20.0), DirichletMultinomial(SHARES, 20.0, 0.3)])
def test_draws_have_the_stated_mean_and_variance(law):
    draws = law.sample(jax.random.key(0), (40_000,))
    assert_allclose([draws.mean(0), draws.var(0)], [SHARES, law.variance], rtol=0.04)


def test_punt_kennedy_simulates_with_variance_over_the_predicted_share():
    draws = np.log(PuntKennedy(SHARES, 0.1).sample(jax.random.key(0), (40_000,)))
    assert_allclose(np.var(draws[:, 0] - draws[:, 2]), 0.01 / 0.1 + 0.01 / 0.7, rtol=0.03)


@pytest.mark.parametrize(
    "law",
    [
        lambda p: PuntKennedy.fitted_to(p, COUNTS / 20),
        lambda p: Multinomial(p, 20.0),
        lambda p: DirichletMultinomial(p, 20.0, 1.0),
    ],
)
def test_zero_shares_leave_value_and_gradient_finite(law):
    value, gradient = jax.value_and_grad(lambda n: law(shares(n)).log_prob(COUNTS / 20))(
        jnp.array([0.0, 0.0, 5.0])
    )
    assert np.isfinite([value, *gradient]).all()


@given(st.floats(0, 100), st.floats(0.02, 0.5))
def test_a_key_shares_out_every_fish(mean, cv):
    key = age_length_key(jnp.array([0.0, mean]), cv, np.arange(2.5, 60, 5))
    assert_allclose(key.sum(1), 1)
    assert key.min() > -1e-15
