"""The slope rule, worked out by hand, in a loop and as this year's advice."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lobster_jax as lj
from lobster_jax import mse
from lobster_jax.assessments.kinds import assess
from lobster_jax.cases.case import bundled_cases, open_case

YEARS = np.arange(2003, 2013)


def first_tac(history, **settings):
    """For 2013, from indices for 2003 to 2012."""
    history = np.reshape(history, (10, -1))
    seen = {
        "index": 0.0,
        "indices": history[-1],
        "tac": 100.0,
        "index_history": history,
        "history_ends": 2012,
    }
    rule = mse.SlopeRule(reference_years=(2003, 2005), **settings)
    return float(rule.step(rule.init(seen), seen)[1])


@pytest.mark.parametrize(
    ("q", "biomass", "weights"),
    [
        ([0.00218412, 0.000571185, 0.0023918], [565, 1598, 375], [0.08, 0.87, 0.05]),
        ([0.0121143, 0.0035702, 0.0010051], [45, 505, 959], [0.003, 0.128, 0.868]),
    ],
)
def test_weights_from_q_and_biomass_are_the_papers(q, biomass, weights):
    assert_allclose(mse.index_weights(q, biomass), weights, atol=0.002)


def test_by_hand():
    rising = np.exp(0.01 * (YEARS - 2003))
    assert_allclose(first_tac(rising), 103)
    assert_allclose(first_tac(np.append(rising[:-1], 99)), 103)  # Last year's index is not used.
    assert_allclose(first_tac(rising, delta=-0.029), 105)
    assert_allclose(first_tac(rising, delta=0.02), 97)
    for level, h in ((0.9, 0.9), (0.5, 0.8), (2, 1)):
        assert_allclose(first_tac(np.where(YEARS > 2005, level, 1), max_change=1), 100 * h)
    assert_allclose(first_tac(np.where(YEARS > 2005, 0.5, 1)), 95)
    assert_allclose(
        first_tac(
            np.column_stack([np.where(YEARS > 2005, 0.5, 1), np.ones(10)]), weights=[0.2, 0.8], max_change=1
        ),
        90,
    )


def test_a_noisy_series_is_down_weighted_only_past_the_least_error():
    history = np.exp(np.column_stack([0.02 * (YEARS - 2003), [0, 0, 0, 0, 2, 0, 3, 1, 2, 0]]))
    noisy = stats.linregress(YEARS[4:9], np.log(history[4:9, 1]))
    slope = np.average([0.02, noisy.slope], weights=[0.15**-2, noisy.stderr**-2])
    assert noisy.stderr > 0.15
    assert_allclose(first_tac(history, max_change=1), 100 * (1 + 3 * slope))


def test_it_runs_on_another_stock_with_the_right_lag_and_an_impossible_target_is_refused():
    stock = assess(open_case("cra9"))
    truth = stock.projection.operating_model(
        lj.fit(stock.model, stock.data), open_case("cra9").operating_settings
    )
    rule = mse.SlopeRule(alpha=1, max_change=0.5, floor=1)
    result = lj.evaluate(truth, rule, replicates=1, trajectories=["tac", "index"]).squeeze()
    past = stock.data.indices["cpue_pot"]
    for tac, before, used in (
        (result["tac"][0], 47, past[-5:]),
        (
            result["tac"].sel(year=2020),
            result["tac"].sel(year=2019),
            result["index"].sel(year=slice(2014, 2018)),
        ),
    ):
        assert_allclose(tac, before * (1 + np.polyfit(range(5), np.log(used), 1)[0]))
    with pytest.raises(lj.InputError, match="out of reach"):
        lj.tune(truth, mse.ConstantTAC, indicator="meanBio", target=5000, between=(0, 50), replicates=10)


def test_advice_from_the_omp(cli, tmp_path):
    table = pd.DataFrame({"year": YEARS[:-1], **dict.fromkeys("abc", np.exp(-0.025 * (YEARS[:-1] - 2003)))})
    table.to_csv(tmp_path / "cpue.csv", index=False)
    command = ("advise", "south-coast", tmp_path / "cpue.csv", "--tac", 345, "--rule")
    code, printed = cli(*command, "omp-2010")
    assert code == 0 and "s = -0.02500" in printed and f"= {345 * 1.012 * np.exp(-0.15):.2f}" in printed
    assert printed.endswith("TAC for 2013: 327.75\n")
    assert "--set delta=VALUE" in cli(*command, "omp-2013")[1]
    assert cli(*command, "omp-2013", "--set", "delta=-0.2")[1].endswith("362.25\n")
    table.drop(6).to_csv(tmp_path / "cpue.csv", index=False)
    code, printed = cli(*command, "omp-2010")
    assert code == 2 and "in 2009" in printed


def test_advice_from_the_cra9_rule(cli):
    command = (
        "advise",
        "cra9",
        bundled_cases()["cra9"] / "cra9.csv",
        "--index",
        "cpue_pot",
        "--tac",
        30,
        "--rule",
        "plateau-5",
    )
    printed = cli(*command)[1]
    assert "The rule gives 47.00" in printed and printed.endswith("TAC for 2010: 45.00\n")
    assert cli(*command, "--changed")[1].endswith("TAC for 2010: 30.00\n")
