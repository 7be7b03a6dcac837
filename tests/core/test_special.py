import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from lobster_jax.core.special import log_rising


@pytest.mark.parametrize(("a", "n"), [(0.01, 3.0), (2.5, 0.4), (40.0, 700.0)])
def test_the_rising_factorial_has_the_derivatives_of_log_gamma(a, n):
    by_a = by_n = log_rising
    for order in range(3):
        by_a, by_n = jax.grad(by_a, 0), jax.grad(by_n, 1)
        at_start, at_end = special.polygamma(order, np.array([a, a + n]))
        assert_allclose([by_a(a, n), by_n(a, n)], [at_end - at_start, at_end], rtol=1e-10)
