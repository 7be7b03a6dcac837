"""The mean length of the catch, from every kind's operating model."""

import jax
import numpy as np
import pytest
from assessments.ss3_by_hand import MadeUp
from numpy.testing import assert_allclose, assert_array_equal

import lobster_jax as lj
from lobster_jax.assessments import ss3
from lobster_jax.assessments.catch_at_length.population import reconstruct
from lobster_jax.stocks.description import assumptions
from lobster_jax.stocks.lengths import FittedGrowth, LengthKey, lengths_at_age
from lobster_jax.stocks.settings import LengthSettings

CURVE = {"Linf": 80.0, "k": 0.3}


def first_year(truth, replicates=1):
    """By replicate: what rules know at first, and the news and record of a year at the last catch."""

    def one(key):
        state, known = truth.init(key, 0)
        known.pop("outlook", None)
        return known, *truth.step(state, known["catch"], key)[1:]

    return jax.device_get(jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), replicates)))


def test_the_mean_is_by_numbers_from_the_first_class_with_half_the_mode():
    killed = np.array([[0.0, 0, 0], [4, 10, 5], [1, 6, 2]])
    key = LengthKey(np.array([10.0, 20, 30, 40]), np.array([[[2.0, 0, 0, 0], [0, 3, 1, 0], [0, 0, 1, 1]]]))
    found = lengths_at_age(LengthSettings(), np.arange(3.0), killed, FittedGrowth(50.0, key=key))
    assert found.Lc == 20  # The pooled numbers are 5, 12, 7.5 and 3.5.
    by_hand = [np.nan, (7.5 * 20 + 5 * 30 + 2.5 * 40) / 15, (4.5 * 20 + 2.5 * 30 + 40) / 8]
    assert_allclose(found.fitted_means, by_hand)


@pytest.mark.parametrize(
    ("lengths", "message"),
    [
        ({}, "has none. Give Linf and k"),
        (CURVE | {"Lc": 80}, "Give a lengths.Lc under it"),
        (CURVE | {"k": 0.01, "Lc": 70}, "No fish is as long"),
        ({"K": 0.2}, "no setting lengths.K. Choose from: Linf, k"),
        (CURVE | {"sd": -1}, "lengths.sd cannot be -1"),
    ],
)
def test_lengths_that_cannot_be_given_are_refused(lengths, message, tmp_path):
    (tmp_path / "Report.sso").write_text(MadeUp().text())
    with pytest.raises(lj.InputError, match=message):
        ss3.operating_model(tmp_path, lengths=lengths)


@pytest.mark.slow
@pytest.mark.ci
def test_a_production_model_gives_beverton_and_holts_mean_with_its_error(production_stock):
    fit, data, operating_model, _ = production_stock
    options = {"sigma_R": 0.0, "parameter_uncertainty": False}
    truth = operating_model(lengths=CURVE | {"Lc": 30, "sd": 0.1}, **options)
    known, news, record = first_year(truth, 2000)
    Z = data.catch / fit.estimates["biomass"] + fit.estimates["r"] / 2
    errors = np.log(known["mean_length_history"][:, :-1] / (30 + (80 - 30) * 0.3 / (0.3 + Z)))
    assert_allclose(errors.mean(0), 0, atol=0.01)
    assert_allclose([*errors.std(0), np.log(news["mean_length"]).std()], 0.1, rtol=0.06)
    assert_array_equal(news["mean_length"], record["mean_length"])
    assert known["mean_length_history"].shape == known["index_history"].shape[:2]
    assert "Beverton and Holt" in assumptions(truth)["lengths"]

    plain, plain_news, plain_record = first_year(operating_model(**options), 2000)
    assert not any("length" in name for name in (*plain, *plain_news, *plain_record))
    assert_allclose(plain_news["index"], news["index"], rtol=1e-12)
    with pytest.raises(lj.InputError, match="needs Linf, k and Lc"):
        operating_model(lengths=CURVE, **options)


def assert_the_future_follows_the_past(truth):
    known, news, _ = first_year(truth)
    history = known["mean_length_history"][0]
    assert len(history) == known["index_history"].shape[1] and known["mean_length"] == history[-1]
    assert known["length_at_capture"] < history[-1] < known["Linf"]
    assert_allclose(news["mean_length"], history[-1], rtol=0.06)
    return history, known["length_at_capture"][0]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["asap", "spatial"])
def test_the_future_follows_the_fitted_past(kind, request):
    lengths = {"sd": 0} | (CURVE if kind == "asap" else {})
    stock = request.getfixturevalue(f"{kind}_stock")
    assert_the_future_follows_the_past(stock.operating_model(lengths=lengths, parameter_uncertainty=False))


@pytest.mark.slow
def test_sams_past_is_near_its_catch_at_age_and_a_small_catch_samples_its_selected_stock(sam_stock):
    fit, data, operating_model, _ = sam_stock
    fixed = {"parameter_uncertainty": False, "selectivity_varies": False}
    truth, key = operating_model(lengths=CURVE | {"sd": 0, "Lc": 1}, **fixed), jax.random.key(0)

    def run():
        state, known = truth.init(key, 0)
        return (
            known["mean_length_history"],
            state.stock.numbers,
            truth.step(state, 1e-6, key)[1]["mean_length"],
        )

    history, numbers, mean = jax.device_get(jax.jit(run)())
    caught, lengths = data.catch.values, 80 * (1 - np.exp(-0.3 * (np.arange(1, 6) + 0.6)))
    assert np.nanmedian(abs(history[:-1] / (caught @ lengths / caught.sum(1)) - 1)) < 0.02
    selected = numbers * np.exp(fit.estimates["logF"][-1])[list(data.F_state)]
    assert_allclose(mean, selected @ lengths / selected.sum(), rtol=1e-6)


@pytest.mark.slow
def test_a_catch_at_length_models_past_is_that_of_the_lengths_that_its_likelihood_expects(
    catch_at_length_stock,
):
    fit, data, operating_model, _ = catch_at_length_stock
    history, Lc = assert_the_future_follows_the_past(operating_model(lengths={"sd": 0}))
    p = {name: fit.estimates[name] for name in fit.parameters}
    past = jax.device_get(jax.jit(lambda p: reconstruct(p, data))(p))
    selectivity = data.gears["fishery"].block @ past.selections["fishery"].at_length
    counted = (past.numbers @ past.key) * selectivity * (data.lengths >= Lc)  # The paper's (B21).
    assert_allclose(history, counted @ data.lengths / counted.sum(1), rtol=0.01)
