"""The logarithm in plain arithmetic, beside NumPy's."""

import jax
import numpy as np
from numpy.testing import assert_array_equal, assert_array_max_ulp

from lobster_jax.core.fast_log import log


def test_it_is_within_two_units_in_the_last_place():
    random = np.random.default_rng(0)
    x = np.concatenate([10 ** random.uniform(-307, 308, 10**5), random.uniform(0.5, 2, 10**5), [1.0]])
    assert_array_max_ulp(np.asarray(jax.jit(log)(x)), np.log(x), 2)


def test_edges_and_derivatives():
    assert_array_equal(
        log(np.array([0, -1, np.inf, -np.inf, np.nan])), [-np.inf, np.nan, np.inf, np.nan, np.nan]
    )
    assert (jax.grad(log)(4.0), jax.hessian(log)(4.0)) == (1 / 4, -1 / 16)
