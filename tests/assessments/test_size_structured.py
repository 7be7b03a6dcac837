"""The size-structured model against the stored answers of GMACS and MSLM."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lobster_jax as lj
from lobster_jax.assessments import size_structured
from lobster_jax.assessments.size_structured.data import Growth
from lobster_jax.assessments.size_structured.growth import increments
from lobster_jax.engine.model.problem import bind
from lobster_jax.jit.program import quick_program


@quick_program
def _evaluated(problem, x):
    found = problem.at(x)
    return found.terms, found.quantities()


def stored(folder, column):
    table = pd.read_csv(folder / "parameters.csv")
    return {name: rows[column].to_numpy() for name, rows in table.groupby("name")}


def at_stored_estimates(folder, **settings):
    inputs = size_structured.read(folder, **settings)
    model = size_structured.model(inputs)
    estimates = stored(folder, "estimate")
    start = {name: estimates[name].reshape(np.shape(given.init)) for name, given in model.parameters.items()}
    problem = bind(model, inputs.data, start)
    return jax.device_get(_evaluated(problem, problem.layout.start))


def assert_terms_match(terms, file, tolerance):
    """A series of lengths has a term for each group, and one for their shares."""
    for term, row in pd.read_csv(file, index_col="term").iterrows():
        parts = [
            x
            for name, x in terms.items()
            if term in (name, "total") or (term[:7] == "lengths" and name.startswith(term))
        ]
        assert sum(parts) == pytest.approx(row["stored"] - row["constant"], abs=tolerance), term


def fitted(folder, **settings):
    inputs = size_structured.read(folder, **settings)
    return lj.fit(size_structured.model(inputs), inputs.data)


def distances(fit, folder):
    """For each element that has an error: our distance in errors, and the ratio of the errors."""
    theirs, errors = stored(folder, "estimate"), stored(folder, "se")
    rows = [
        (abs(np.ravel(fit.estimates[name]) - theirs[name]), np.ravel(fit.std_errors[name]), errors[name])
        for name in fit.parameters
    ]
    apart, ours, their_errors = map(np.concatenate, zip(*rows, strict=True))
    is_free = (their_errors > 0) & (ours > 0)
    return apart[is_free] / their_errors[is_free], ours[is_free] / their_errors[is_free]


@pytest.mark.slow
@pytest.mark.ci
def test_st_matthew_crab_from_its_starts_is_gmacs(validation):
    folder = validation / "size/smbkc"
    fit = fitted(folder)
    assert fit.converged and fit.n_parameters == 147
    assert fit.objective == pytest.approx(-514.283945, abs=1e-4)
    assert_terms_match(fit.terms, folder / "expected_terms.csv", 1e-4)
    apart, ratios = distances(fit, folder)
    assert len(apart) > 50 and apart.max() < 1e-3
    assert_allclose(ratios, 1, rtol=1e-3)
    years = pd.read_csv(folder / "expected_years.csv")
    assert_allclose(fit.estimates["SSB"], years["spawning_biomass"], rtol=1e-5)
    assert_allclose(fit.std_errors["SSB"] / fit.estimates["SSB"], years["se_log_spawning_biomass"], rtol=1e-3)
    assert_allclose(
        [fit.estimates[name] for name in ("Bmsy", "F_OFL", "OFL")],
        [3298.3913, 0.04769777, 49.32309],
        rtol=1e-5,
    )
    assert_allclose([fit.std_errors["Bmsy"], fit.std_errors["OFL"]], [134.52, 11.97], rtol=2e-3)


@pytest.mark.slow
def test_gmacs_own_ofl_is_an_option(validation):
    assert at_stored_estimates(validation / "size/smbkc", ofl="gmacs")[1]["OFL"] == pytest.approx(
        49.28905, rel=1e-6
    )


@pytest.mark.slow
@pytest.mark.ci
def test_cra5_at_its_estimates_has_the_terms_biomass_and_reference_points_of_mslm(validation):
    folder = validation / "size/cra5"
    terms, found = at_stored_estimates(folder)
    expected = pd.read_csv(folder / "expected_terms.csv", index_col="term")
    assert sum(terms.values()) == pytest.approx(11775.335, abs=0.01)
    assert sum(x for name, x in terms.items() if name.startswith("lengths")) == pytest.approx(
        4127.60, abs=0.01
    )
    for name in ("cpue", "catch_rate", "puerulus", "tags"):
        assert terms[name] == pytest.approx(expected["stored"][name], abs=0.01)
    steps = pd.read_csv(folder / "expected_steps.csv").query("season == 1")
    assert_allclose(found["SSB"], steps["biomass_mature_female"], rtol=2e-5)
    assert_allclose(found["vulnerable_biomass"], steps["reference_biomass"], rtol=2e-5)
    assert_allclose(
        [found[name] for name in ("Bref", "Bmin", "Bnext", "MSY")],
        [757.665, 393.936, 1843.94, 541.742],
        rtol=1e-5,
    )
    # MSLM steps its multiplier by 0.01, which moves the biomass by a thousandth.
    assert_allclose([found["F_multiplier"], found["Bmsy"]], [5.63, 499.543], rtol=1e-3)


@pytest.mark.slow
def test_cra5_from_its_starts_reaches_the_estimates_of_mslm(validation):
    fit = fitted(validation / "size/cra5")
    assert fit.converged and fit.n_parameters == 98
    assert fit.objective == pytest.approx(11775.335, abs=0.01)
    assert distances(fit, validation / "size/cra5")[0].max() < 0.02
    assert_allclose([fit.std_errors["M"], *fit.std_errors["log_R"]], [0.02059, 0.165], rtol=0.01)


@pytest.mark.slow
def test_two_regions_have_the_terms_of_an_independent_program(validation):
    assert_terms_match(
        at_stored_estimates(validation / "size/cra3")[0], validation / "size/cra3/prototype_terms.csv", 1e-5
    )


@pytest.mark.slow
def test_golden_king_crab_converges(validation):
    fit = fitted(validation / "size/eag")
    assert fit.converged
    assert fit.estimates["Bmsy"] == pytest.approx(0.35 * fit.estimates["unfished_biomass"])


@jax.jit
def yearly(low, ratio, shape, size, years):
    values = {
        "growth_low": low,
        "growth_ratio": ratio,
        "growth_shape": shape,
        "growth_cv": 0.5,
        "growth_min_sd": 0.1,
    }
    growth = Growth(np.zeros(0), None, 50.0, 80.0, "schnute", ("all",))
    return increments({name: jax.numpy.array([x]) for name, x in values.items()}, growth, 0, size, years)[0]


@given(st.floats(1, 10), st.sampled_from([0.2, 0.7, 1.0, 1.0001]), st.sampled_from([0.5, 1.0, 1.00001, 5.0]))
def test_schnute_growth_meets_its_two_increments_and_two_half_years_make_one(low, ratio, shape):
    """A ratio and a shape of 1 make the recursion's slope 1, where its formula is 0/0."""
    assert_allclose(
        [yearly(low, ratio, shape, size, 1.0) for size in (50.0, 80.0)], [low, low * ratio], rtol=1e-8
    )
    half = float(yearly(low, ratio, shape, 60.0, 0.5))
    assert half + yearly(low, ratio, shape, 60.0 + half, 0.5) == pytest.approx(
        yearly(low, ratio, shape, 60.0, 1.0)
    )
