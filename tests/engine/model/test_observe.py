"""Weights, gaps, zeros and counts in `observe`, against closed forms and SciPy."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import lobster_jax as lj


def observing(law, **parameters):
    """A model whose one term is `data["y"]`, drawn from `law(p, data)` and weighted by any `data["w"]`."""

    def function(p, data):
        return lj.Outcome({"y": lj.observe(law(p, data), data["y"], weight=data.get("w", 1.0))})

    return lj.Model(function, parameters)


SURVEY = observing(lambda p, data: dist.LogNormal(p["m"], data["cv"]), m=lj.Parameter(0.0))
POSITIVE = lj.Parameter(1.0, lower=0)
series = st.lists(st.integers(1, 90), min_size=5, max_size=5)


@pytest.mark.lowest
def test_a_blank_cv_in_a_year_without_a_survey_gives_the_inverse_variance_mean():
    y, cv = np.array([3, 4, np.nan, 5, 4]), np.array([0.2, 0.3, np.nan, 0.2, 0.1])
    fit = lj.fit(SURVEY, {"y": y, "cv": cv})
    assert fit.converged
    assert_allclose(fit.estimates["m"], np.nansum(np.log(y) / cv**2) / np.nansum(cv**-2.0), rtol=1e-6)
    assert_allclose(fit.std_errors["m"], np.nansum(cv**-2.0) ** -0.5, rtol=1e-6)


@settings(max_examples=8)
@given(
    series, st.integers(0, 5), st.sampled_from([(np.nan, np.nan, np.nan), (np.nan, 0.2, 1), (-3.0, 0.2, 0)])
)
def test_a_missing_or_weightless_point_changes_nothing(y, place, point):
    data = {"y": np.array(y, float), "cv": np.linspace(0.1, 0.3, 5), "w": np.ones(5)}
    longer = {name: np.insert(data[name], place, x) for name, x in zip(data, point, strict=True)}
    fit, other = lj.fit(SURVEY, data), lj.fit(SURVEY, longer)
    assert_allclose([other.objective, other.std_errors["m"]], [fit.objective, fit.std_errors["m"]], rtol=1e-8)
    assert_allclose(
        np.delete(other.observations["y"].residuals, place), fit.observations["y"].residuals, atol=1e-5
    )


@settings(max_examples=5)
@given(series, st.permutations(["y", "cv", "w"]), st.sampled_from([dict, pd.DataFrame]))
def test_integers_and_the_order_of_columns_change_nothing(y, order, container):
    whole = {"y": np.array(y), "cv": np.full(5, 1), "w": np.arange(1, 6)}
    fit = lj.fit(SURVEY, container({name: whole[name] for name in order}))
    floats = lj.fit(SURVEY, {name: values * 1.0 for name, values in whole.items()})
    assert_allclose(fit.estimates["m"], np.average(np.log(y), weights=whole["w"]), atol=1e-6)
    assert_allclose(fit.objective, floats.objective, rtol=1e-10)


def test_weights_reach_residuals_and_simulation():
    y = np.random.default_rng(0).normal(0, 0.25, 40)
    model = observing(lambda p, data: dist.Normal(p["m"], 1.0), m=lj.Parameter(0.0))
    data = {"y": np.append(9.0, y), "w": np.append(0.0, np.full(40, 16.0))}
    fit = lj.fit(model, data)
    assert_allclose(lj.Diagnostics(model, data, fit).residuals().sdnr, 4 * y.std(ddof=1), rtol=1e-5)
    drawn = lj.simulate(model, data, fit, replicates=200)["y"].values
    assert_allclose(drawn[:, 1:].std(), 0.25, rtol=0.03)


def test_weights_of_the_wrong_shape_are_refused():
    with pytest.raises(lj.InputError, match="weights of shape"):
        lj.fit(SURVEY, {"y": np.ones(3), "cv": 0.2, "w": np.ones((3, 1))})


def test_zero_observed_where_zero_is_predicted_adds_nothing():
    def ages(p, data):
        numbers = p["a"] ** jnp.arange(3.0) * jnp.array([1.0, 1.0, 0.0])
        return dist.Multinomial(20, numbers / numbers.sum())

    by_age = lj.fit(observing(ages, a=POSITIVE), {"y": [[8, 12, 0]]})
    catches = observing(lambda p, data: dist.Poisson(p["q"] * data["effort"]), q=POSITIVE)
    closed = lj.fit(catches, {"effort": [1.0, 2.0, 0.0, 3.0, 2.0], "y": [3, 5, 0, 9, 4]})
    assert_allclose([by_age.estimates["a"], closed.estimates["q"]], [12 / 8, 21 / 8], rtol=1e-5)
    assert_allclose(closed.std_errors["q"], np.sqrt(21) / 8, rtol=1e-5)


@pytest.mark.parametrize("classes", [[0, 1, 1, 2, 2, 2], [0, 1, 1, np.nan, 2, 2, 2]])
def test_classes_give_the_multinomial_estimate(classes):
    model = observing(
        lambda p, data: dist.Categorical(logits=jnp.append(0.0, p["x"])), x=lj.Parameter(np.zeros(2))
    )
    assert_allclose(lj.fit(model, {"y": classes}).estimates["x"], np.log([2, 3]), atol=1e-5)


def test_a_partly_missing_normal_vector_has_its_marginal_likelihood():
    covariance, y = np.array([[1, 0.6], [0.6, 2]]), np.array([[1, 2], [np.nan, 3], [0, 1.0]])
    model = observing(
        lambda p, data: dist.MultivariateNormal(p["x"], covariance), x=lj.Parameter(np.zeros(2))
    )
    fit = lj.fit(model, {"y": y})
    mean = fit.estimates["x"]
    whole = stats.multivariate_normal(mean, covariance).logpdf(y[[0, 2]]).sum()
    assert_allclose(-fit.objective, whole + stats.norm(mean[1], 2**0.5).logpdf(3))
    assert_allclose(mean, [0.5 + 0.6 / 2 * (2 - 1.5), 2], atol=1e-5)  # The regression estimate.


def test_a_partly_missing_composition_is_refused():
    model = observing(lambda p, data: dist.Multinomial(9, logits=p["a"] * jnp.arange(3)), a=POSITIVE)
    with pytest.raises(lj.InputError, match="partly missing"):
        lj.fit(model, {"y": [[2, 3, 4], [np.nan, 3, 4]]})


@pytest.mark.parametrize("sizes", [[10, 20], [10.0, 20.0]])
def test_counts_are_simulated_with_sizes_from_the_data(sizes):
    a = lj.Parameter(np.log(3))
    ages = observing(lambda p, data: dist.Multinomial(data["n"], logits=jnp.append(0.0, p["a"])), a=a)
    mature = observing(lambda p, data: dist.Binomial(data["n"], logits=p["a"]), a=a)
    by_age = lj.simulate(ages, {"n": sizes, "y": [[4, 6], [9, 11]]}, replicates=2000)["y"].values
    counts = lj.simulate(mature, {"n": sizes, "y": [4, 9]}, replicates=2000)["y"].values
    assert (by_age.sum(-1) == sizes).all()
    assert_allclose([by_age[..., 1].mean(0), counts.mean(0)], [[7.5, 15]] * 2, rtol=0.02)


def test_a_far_outlier_has_a_finite_quantile_residual_and_fails_the_check():
    y = np.append(6.0, np.random.default_rng(0).gamma(25, 1 / 25, 29))
    model = observing(lambda p, data: dist.Gamma(25.0, 25 / p["mean"]), mean=POSITIVE)
    fit = lj.fit(model, {"y": y})
    right = stats.norm.isf(stats.gamma.sf(y, 25, scale=y.mean() / 25))
    assert_allclose(fit.observations["y"].residuals, right, atol=1e-4)
    assert not lj.Diagnostics(model, {"y": y}, fit).residuals().passed


def test_the_negative_binomial_agrees_with_scipy_on_many_records():
    y = np.random.default_rng(0).negative_binomial(2, 2 / 7, 20000)
    model = observing(
        lambda p, data: dist.NegativeBinomial2(p["mean"], p["size"]), mean=POSITIVE, size=POSITIVE
    )
    fit = lj.fit(model, {"y": y})
    mean, size = fit.estimates["mean"], fit.estimates["size"]
    assert_allclose(-fit.objective, stats.nbinom.logpmf(y, size, size / (size + mean)).sum(), rtol=1e-11)


def test_underdispersed_counts_end_at_the_poisson_limit_and_blame_the_size():
    y = np.random.default_rng(1).binomial(20, 0.3, 50)
    model = observing(
        lambda p, data: dist.NegativeBinomial2(p["mean"], p["size"]), mean=POSITIVE, size=POSITIVE
    )
    fit = lj.fit(model, {"y": y})
    assert_allclose(-fit.objective, stats.poisson.logpmf(y, y.mean()).sum(), atol=1e-3)
    assert not fit.converged and "size" in fit.warnings[0]


@pytest.mark.parametrize(
    ("law", "y"),
    [
        (lambda a: dist.Poisson(9 - a * jnp.arange(6)), [9, 7, 3, 1, 0, 0]),
        (lambda a: lj.NegativeBinomial(9 - a * jnp.arange(6), 50.0), [9, 7, 3, 1, 0, 0]),
        (lambda a: dist.Bernoulli(a * jnp.array([0.2, 0.2, 0.2, 0.9])), [1, 0, 1, 1]),
        (lambda a: lj.HurdleGamma(a * jnp.array([0.2, 0.2, 0.2, 0.9]), 1.0, 1.0), [1, 0, 1, 1]),
        (lambda a: lj.Multinomial(jnp.array([a, a, 3 - 2 * a]), 20), [0.5, 0.5, 0]),
    ],
)
def test_no_fit_converges_on_a_negative_rate_or_a_chance_above_one(law, y):
    fit = lj.fit(observing(lambda p, data: law(p["a"]), a=POSITIVE), {"y": y})
    assert not fit.converged and fit.objective > 0 and "range" in fit.warnings[0]


@pytest.mark.parametrize(
    "y", [[1, None, 4], pd.Series([1.0, None, 4], dtype=object), pd.array([1, None, 4], dtype="Int16")]
)
def test_none_and_pandas_na_are_missing(y):
    assert_allclose(lj.fit(SURVEY, {"y": y, "cv": 0.2}).estimates["m"], np.log(2), rtol=1e-6)


@pytest.mark.parametrize("y", [pd.Series(["1", ".", "4"]), pd.DataFrame({"a": [1.0], "b": [2.0]})])
def test_text_or_a_whole_frame_is_refused(y):
    with pytest.raises(lj.InputError, match="array of numbers"):
        lj.fit(SURVEY, {"y": y, "cv": 0.2})


def test_short_integers_do_not_overflow():
    model = observing(
        lambda p, data: dist.LogNormal(p["m"] + jnp.log(data["mm"] ** 3), 0.1), m=lj.Parameter(0.0)
    )
    fit = lj.fit(model, {"mm": np.array([2000], np.int32), "y": [8.0]})
    assert_allclose(fit.estimates["m"], np.log(1e-9))
