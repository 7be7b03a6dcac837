"""What a JABBA model needs: Bmsy/K, inverse-gamma priors and a fixed observation error."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import lobster_jax as lj
from lobster_jax.assessments import production
from lobster_jax.assessments.kinds import assess
from lobster_jax.assessments.production.variation import IndexRecord
from lobster_jax.cases.case import open_case
from lobster_jax.cases.settings import PriorSettings
from lobster_jax.fisheries.priors import InverseGammaVariance
from lobster_jax.workflow.reporting.assumptions import in_words

YEARS = np.arange(2000, 2012)
CATCH = np.array([20, 30, 40, 40, 35, 30, 15, 10, 10, 10, 10, 10])  # Made up.
CPUE = np.array([61, 54, 53, 44, np.nan, 34, 34, 33, 38, 39, 44, 45])
SE = np.array([0.1, 0.12, 0.15] * 4)
PELLA = {"shape": "pella-tomlinson", "bmsy_over_k": 0.4}
M = optimize.brentq(lambda m: m ** (-1 / (m - 1)) - 0.4, 1.01, 2)  # JABBA's shape for that Bmsy/K.


def data_with(fixed_error):
    return production.Data(YEARS, CATCH, {"cpue": CPUE}, errors={"cpue": SE}, fixed_error=fixed_error)


def misfit(x, sd):
    """The index's negative log likelihood, with the equation in JABBA's terms."""
    depletion = [1.0]
    for catch in CATCH[:-1]:
        P = depletion[-1]
        depletion.append(P + x["r"] / (M - 1) * P * (1 - P ** (M - 1)) - catch / x["K"])
    return -np.nansum(stats.lognorm.logpdf(CPUE, sd, scale=np.exp(x["ln_q"]) * x["K"] * np.array(depletion)))


@pytest.fixture(scope="module")
def fit():
    data = data_with(0.05)
    model = production.model(data, **PELLA, parameters={"sigma": {"prior": InverseGammaVariance(4, 0.01)}})
    return lj.fit(model, data, start=production.starts(model, data))


def test_the_reference_points_are_jabbas_with_the_same_r(fit):
    x = fit.estimates
    assert fit.converged
    assert_allclose([x["p"], x["Bmsy"], x["Umsy"]], [M - 1, 0.4 * x["K"], x["r"] / M])
    assert_allclose(x["MSY"], 0.4 * x["K"] * x["r"] / M)


def test_the_objective_has_all_three_variances_and_the_prior(fit):
    (sigma,) = fit.estimates["sigma"]
    prior = stats.invgamma.logpdf(sigma**2, 4, scale=0.01) + np.log(2 * sigma)
    assert_allclose(fit.objective, misfit(fit.estimates, np.sqrt(SE**2 + 0.05**2 + sigma**2)) - prior)


def test_the_operating_models_index_has_all_three_variances(fit):
    draws = {name: np.asarray(value)[None] for name, value in fit.estimates.items()}
    noise = IndexRecord(draws, data_with(0.05), "cpue").fitted_error(0.0)
    assert_allclose(noise.sd**2, np.mean(SE[-5:] ** 2) + 0.05**2 + fit.estimates["sigma"] ** 2)


@pytest.mark.slow
def test_with_no_extra_sd_the_known_errors_are_the_whole_even_across_a_gap():
    data = data_with(0.0)
    model = production.model(data, **PELLA, extra_sd=False)
    fit = lj.fit(model, data, start=production.starts(model, data))
    assert fit.converged and fit.n_parameters == 3
    assert_allclose(fit.objective, misfit(fit.estimates, SE))


def test_a_fixed_error_reaches_an_index_with_no_errors_of_its_own():
    data = production.Data(YEARS, CATCH, {"a": CPUE, "b": CPUE}, errors={"a": 0.3}, fixed_error=0.4)
    assert_allclose([data.errors["a"][0], data.errors["b"][0]], [0.5, 0.4])


@pytest.mark.parametrize(("shape", "scale"), [(4, 0.01), (0.001, 0.001)])
def test_an_sds_prior_gives_its_square_the_inverse_gammas_probabilities(shape, scale):
    prior = PriorSettings(kind="inverse-gamma", shape=shape, scale=scale).distribution()
    sd = np.linspace(0.03, 0.2, 2001)
    expected = np.diff(stats.invgamma.cdf([0.03**2, 0.2**2], shape, scale=scale))
    assert_allclose(integrate.simpson(np.exp(prior.log_prob(sd)), x=sd), expected, rtol=1e-8)


def test_the_prior_on_the_shape_is_lognormal_in_m():
    shape = production.model(data_with(0.0), **PELLA, shape_sd=0.3).parameters["p"]
    p = np.array([0.01, 0.2, 3.0])
    assert_allclose(shape.prior.log_prob(p), stats.lognorm.logpdf(p + 1, 0.3, scale=M))
    assert "on m = p + 1, with median 1.19 and log SD 0.3" in in_words(shape, False)


def test_an_inverse_gamma_prior_is_described_by_the_sds_own_quantiles():
    low, median, high = np.sqrt(stats.invgamma.ppf([0.025, 0.5, 0.975], 4, scale=0.01))
    words = in_words(lj.Parameter(0.1, prior=InverseGammaVariance(4, 0.01)), False)
    assert f"median of {median:.3g}; 95% from {low:.3g} to {high:.3g}" in words
    words = in_words(lj.Parameter(0.1, prior=InverseGammaVariance(0.001, 0.001)), False)
    assert "shape 0.001 and scale 0.001" in words and "median" not in words


@pytest.mark.slow
def test_the_sampler_recovers_an_inverse_gamma_posterior():
    """With normal data of known mean, the variance's posterior is inverse-gamma too."""
    import numpyro.distributions as dist

    y = np.array([0.1, -0.05, 0.02, 0.08, -0.12, 0.03])
    sd = lj.Parameter(0.1, prior=InverseGammaVariance(4, 0.01))
    model = lj.Model(lambda p, y: lj.observe(dist.Normal(0.0, p["sd"]), y), {"sd": sd})
    draws = lj.sample(model, y, draws=2000, seed=1)["posterior"]["sd"].values
    exact = stats.invgamma(4 + len(y) / 2, scale=0.01 + y @ y / 2)
    assert_allclose(np.quantile(draws**2, [0.1, 0.5, 0.9]), exact.ppf([0.1, 0.5, 0.9]), rtol=0.04)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (PELLA | {"bmsy_over_k": 0.33}, "no curve that peaks below Fox's"),
        (PELLA | {"bmsy_over_k": np.nan}, "from 0.368 to 0.698"),
        ({"parameters": {"p": {"init": -0.2, "lower": -1}}}, "no curve that peaks below Fox's"),
        ({"bmsy_over_k": 0.4}, "Schaefer model has a Bmsy/K of 0.5"),
        ({"shape": "pella-tomlinson", "shape_sd": 0.3}, "Give that too"),
        (PELLA | {"parameters": {"p": {"init": 1.0}}}, "both set the shape"),
        ({"extra_sd": False, "parameters": {"sigma": {"init": 0.1}}}, "Remove sigma"),
        ({"extra_sd": False}, "no error at all in 2000 to 2003 and 2005 to 2011"),
    ],
)
def test_settings_that_cannot_hold_are_refused(options, message):
    with pytest.raises(lj.InputError, match=message):
        production.model(production.Data(YEARS, CATCH, {"cpue": CPUE}), **options)


def test_the_manuals_case_is_read_and_described(tmp_path):
    page = (Path(__file__).parents[2] / "docs/from-jabba.md").read_text("utf-8")
    (tmp_path / "case.toml").write_text(
        "format_version = 1\n" + re.findall(r"```toml\n(.*?)```", page, re.DOTALL)[0]
    )
    for name, heading, values in (("catch", "Total", CATCH), ("cpue", "JPN", CPUE), ("se", "JPN", SE)):
        pd.DataFrame({"Yr": YEARS, heading: values}).to_csv(tmp_path / f"{name}.csv", index=False)
    description = " ".join(assess(open_case(str(tmp_path))).report.description)
    assert "p is fixed at 0.188, so that Bmsy is 40% of K" in description
    assert "a known SD of 0.141 to 0.18 and an estimated extra SD" in description
