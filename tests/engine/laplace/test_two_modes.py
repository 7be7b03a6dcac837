"""Pairs of cohorts that are seen only as sums, so that a strong pair may be either of its two."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import integrate, stats

import lobster_jax as lj

WEIGHTS, ERROR = np.array([1, 0.99]), 0.05


def cohorts(p, sums):
    predicted = jnp.exp(p["mean"] + p["u"]) @ WEIGHTS
    return lj.Outcome(
        {
            "u": lj.process("u", dist.Normal(0, p["sd"])),
            "sums": lj.observe(dist.LogNormal(jnp.log(predicted), ERROR), sums),
        }
    )


def fitted(last):
    """The fit, and the data."""
    parameters = {
        "mean": lj.Parameter(0.0),
        "sd": lj.Parameter(0.5, lower=0),
        "u": lj.Parameter(np.zeros((5, 2)), random=True),
    }
    sums = np.array([1.5, 2, 1.8, 2.4, last])
    return lj.fit(lj.Model(cohorts, parameters), sums), sums


def error_of_the_approximation(fit, sums):
    """Against the marginal likelihood by quadrature."""
    mean, sd, u = fit.estimates["mean"], fit.estimates["sd"], np.linspace(-4, 4, 801)
    predicted = np.exp(mean) * np.add.outer(WEIGHTS[0] * np.exp(u), WEIGHTS[1] * np.exp(u))
    prior = np.outer(stats.norm.pdf(u, 0, sd), stats.norm.pdf(u, 0, sd))
    joints = (prior * stats.lognorm.pdf(y, ERROR, scale=predicted) for y in sums)
    exact = -sum(np.log(integrate.trapezoid(integrate.trapezoid(joint, u), u)) for joint in joints)
    return abs(fit.objective - exact)


def test_a_poor_approximation_names_its_effects_and_a_good_one_has_no_warning():
    good, poor = fitted(3.0), fitted(5.0)
    assert error_of_the_approximation(*poor) > 5 * error_of_the_approximation(*good)
    assert good[0].converged and not good[0].warnings
    (warning,) = poor[0].warnings
    assert "approximation is poor" in warning and "u[4,0]" in warning and "u[0," not in warning


def test_a_fit_that_is_drawn_to_where_two_modes_merge_stops_and_says_so():
    fit, _ = fitted(8.0)
    assert not fit.converged and np.isnan(fit.std_errors["sd"])
    assert "two modes of the random effects merge, in u[4," in fit.warnings[0]
