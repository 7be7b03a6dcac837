"""Whatever a likelihood knows, the future knows too."""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from stocks.made_up import F_STATE, LANDED, MATURE, WEIGHT, aged

import lobster_jax as lj
from lobster_jax.assessments import asap, sam, spatial

pytestmark = pytest.mark.slow
CATCH = [282, 584, 806, 944, 1023, 1161, 1232, 1186, 1013, 913, 653, 540, 441, 484, 515, 576]
INDEX = [14.6, 11.2, 12.1, 13.5, 17.2, 21.1, 14.1, 9.5, 8.9, 12.3, 10.2, 9.6, 9.7, 9.0, 10.7, 14.0]


@pytest.mark.ci
@pytest.mark.parametrize(("as_in_sam", "M"), [(False, 0.8), (True, 0.32)])
def test_a_forecasts_survivors_meet_their_own_years_m_unless_it_follows_sam(sam_stock, as_in_sam, M):
    fit, data, *_ = sam_stock
    numbers, F = np.exp(fit.estimates["logN"][-1]), np.exp(fit.estimates["logF"][-1, F_STATE])
    later = aged(numbers * np.exp(-0.3 * F / F[2:4].mean() - M), 0)
    found = sam.forecast(fit, data, [{"fval": 0.3}] * 2, deterministic=True, as_in_sam=as_in_sam)
    assert_allclose(found["SSB"], np.array([numbers, later]) @ (WEIGHT * MATURE), rtol=1e-9)


@pytest.mark.ci
def test_yield_per_recruit_is_the_landings(sam_stock):
    fit, data, *_ = sam_stock
    pattern, age = np.exp(fit.estimates["logF"])[-6:-1, F_STATE], np.minimum(np.arange(300), 4)
    F = 0.5 * (pattern / pattern[:, 2:4].mean(1, keepdims=True)).mean(0)[age]
    Z = F + 0.32
    caught = np.exp(Z - np.cumsum(Z)) * F / Z * (1 - np.exp(-Z))
    found = sam.per_recruit(fit, data, [0.5]).iloc[0]
    assert_allclose(found[["yield", "catch"]], [caught @ (WEIGHT * LANDED)[age], caught @ WEIGHT[age]])


@pytest.mark.ci
def test_a_triennial_survey_stays_triennial(sam_stock):
    runs = lj.evaluate(sam_stock.operating_model(), lj.mse.ConstantTAC(400), replicates=2, trajectories=True)
    assert_array_equal(runs["index"].dropna("year")["year"], [2026, 2029])


@pytest.mark.ci
def test_recruits_are_those_since_the_last_break_in_their_mean(sam_stock):
    fit, data, *_ = sam_stock
    broken, points = data.replaced(recruitment_period=1 * (data.years > 2018)), sam.ReferencePoints(0.3, 5, 3)
    recent, targets = fit.estimates["recruits"][-6:], [{"fval": 0.3}] * 2
    noise = sam.operating_model(fit, broken, points=points).recruitment
    assert_allclose(noise.mean, np.log(recent).mean())
    assert_allclose(sam.forecast(fit, broken, targets, deterministic=True)["recruits"][2025], recent.mean())


def test_an_index_of_the_fishable_stock_is_still_observed_when_the_fishery_is_closed(sam_stock):
    fit, data, *_ = sam_stock
    catch, _, survey = data.fleets
    keys = {name: getattr(survey, name)[:1] for name in ("q_key", "power_key", "sd_key", "link_key")}
    fishable = replace(survey, measures=2, values=survey.values[:, :1], weights=None, **keys)
    points = sam.ReferencePoints(0.3, 500, 300)
    truth = sam.operating_model(fit, data.replaced(fleets=(catch, fishable)), points=points, years=2)
    runs = lj.evaluate(truth, lj.mse.grid(lj.mse.ConstantTAC, tac=[0, 1e-6]), replicates=2, trajectories=True)
    assert_allclose(*runs["index"].transpose("procedure", ...).values, rtol=1e-6, equal_nan=False)


def small_asap_fit(*indices):
    fleet = asap.Fleet("trawl", CATCH, asap.Selectivity("logistic", asap.Estimated([2.5, 0.5], phase=0)))
    biology = {"M": 0.25, "maturity": MATURE, "weight": WEIGHT, "fbar_ages": (4, 5)}
    data = asap.Data(range(2000, 2016), 5, fleets=[fleet], indices=indices, **biology)
    return lj.fit(asap.model(data), data), data


def young_fish(name, **options):
    flat = asap.Selectivity("by-age", asap.Estimated(1.0, phase=0))
    return asap.Index(name, INDEX, flat, ages=(1, 3), **options)


def test_recruitment_that_the_data_hardly_show_varies_as_its_stated_cv_does():
    fit, data = small_asap_fit(young_fish("survey", cv=0.3))
    truth = asap.operating_model(fit, data, years=40)
    runs = lj.evaluate(truth, lj.mse.ConstantTAC(0), replicates=100, trajectories=True)
    assert fit.estimates["log_recruit_devs"].std() < 0.25
    spread = np.log(runs["recruits"].sel(year=slice(2031, None))).std("year", ddof=1).mean()
    assert_allclose(spread, np.sqrt(np.log1p(0.5**2)), rtol=0.15)


def test_asaps_indices_keep_their_weights_and_their_drift_in_catchability():
    fit, data = small_asap_fit(
        young_fish("weighted", cv=0.6, weight=4.0),
        young_fish("estimated", cv=0.01, weight=0.25, extra_sd=True),
        young_fish("drifting", cv=0.5, q_steps=asap.Estimated(phase=2, weight=1.0, cv=0.05)),
    )
    truth = asap.operating_model(fit, data, years=30, indices={"drifting": {"sd": 0.0}})
    keys = jax.random.split(jax.random.key(0), 4000)
    weighted, estimated, drifting = np.log(jax.jit(jax.vmap(lambda key: truth.init(key, 0)[0].errors))(keys))
    assert_allclose(weighted.std(), np.sqrt(np.log1p(0.6**2)) / 2, rtol=0.02)
    # An SD that is estimated is the scatter of the residuals, whatever their weight.
    scatter = np.sqrt(np.mean(np.log(INDEX / np.asarray(fit.observations["estimated"].fitted)) ** 2))
    assert_allclose(estimated.std(), scatter, rtol=0.02)
    assert_allclose(drifting.std(0), 0.05 * np.sqrt(np.arange(1, 31)), rtol=0.08)


@pytest.mark.ci
def test_a_spatial_models_stated_autocorrelation_goes_on(spatial_stock):
    fit, data, *_ = spatial_stock
    correlated = eqx.tree_at(lambda data: data.recruiting.rho, data, np.asarray(0.6))
    assert spatial.operating_model(fit, correlated).recruitment.autocorrelation == 0.6


@pytest.mark.ci
@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"index": "A1W"}, "all the areas"),
        ({"indices": ["A1W"]}, "all the areas"),
        ({"stochastic": False, "sigma_R": 0.3}, "does not vary"),
        ({"parameter_uncertainty": False, "uncertain": "the model"}, "Remove one"),
    ],
)
def test_a_setting_that_would_be_ignored_is_refused(spatial_stock, settings, message):
    with pytest.raises(lj.InputError, match=message):
        spatial_stock.operating_model(**settings)


def test_a_fit_beyond_the_usual_bounds_needs_its_own_model_to_be_drawn_from(spatial_stock):
    fit, data, *_ = spatial_stock
    huge = replace(fit, estimates=fit.estimates | {"K": np.asarray(1e12)})
    with pytest.raises(lj.InputError, match="K is outside its usual bounds"):
        spatial.operating_model(huge, data, parameter_uncertainty=True)
