"""Management, reference sets and the commissions' statistics, against plain loops and closed forms."""

from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import lobster_jax as lj
from lobster_jax import mse
from lobster_jax.mse.results.pooling import Pool

YEARS = range(2026, 2038)


class Calendar(eqx.Module):
    """Its index is the year that it is of, so a TAC that copies the index shows what a rule saw."""

    years = YEARS

    def init(self, key, replicate):
        past = np.arange(2020.0, 2026)
        return 2026.0, {"index": 2025.0, "tac": 1000, "index_history": past[:, None], "history_ends": 2025}

    def step(self, year, catch, key):
        return year + 1, {"index": year}, {"catch": catch}


class Copy(eqx.Module):
    source: str = eqx.field(static=True)
    factor: float = 1.0

    def init(self, observation):
        return None

    def step(self, memory, observation):
        return None, self.factor * observation[self.source]


class Coin(eqx.Module):
    """Each year it is low with a chance that rises to `chance`, less as the catch falls."""

    chance: float
    centre: float = 0.0
    years = YEARS

    def init(self, key, replicate):
        return 0.0, {"index": 1.0, "tac": 1.0}

    def step(self, year, catch, key):
        for_low, for_size = jax.random.split(key)
        is_low = jax.random.uniform(for_low) < catch * self.chance * (year + 1) / len(YEARS)
        return year + 1, {}, {"low": is_low, "size": self.centre + jax.random.normal(for_size)}


def tacs(rule, **management):
    found = lj.evaluate(
        Calendar(), rule, replicates=1, trajectories=True, management=mse.Management(**management)
    )
    return found["tac"].values.ravel()


def test_a_rule_sees_the_tac_that_was_set_though_the_model_never_returns_it():
    assert_allclose(tacs(Copy("tac", 0.9)), 1000 * 0.9 ** np.arange(1, 13))
    assert_allclose(
        tacs(Copy("tac", 0.5), interval=3, max_decrease=0.3, overcatch=0.4),
        np.repeat(1000 * 0.7 ** np.arange(1, 5), 3),
    )


def test_the_data_are_late_by_the_lag_and_the_first_come_from_the_history():
    assert_allclose(tacs(Copy("index"), data_lag=2), np.array(YEARS) - 3)
    assert_allclose(tacs(Copy("index"), data_lag=2, interval=4), np.repeat([2023, 2027, 2031], 4))
    with pytest.raises(lj.InputError, match=r"data_lag is too long.* 6 years of data"):
        tacs(Copy("index"), data_lag=6)


def test_a_built_in_rule_keeps_its_own_limit_from_one_cycle_to_the_next():
    rule = mse.PlateauRule(left=1, right=1e4, height=5000, max_change=0.1)
    assert_allclose(tacs(rule, interval=3), np.repeat(1000 * 1.1 ** np.arange(1, 5), 3))
    assert_allclose(tacs(rule, max_increase=0.05), 1000 * 1.05 ** np.arange(1, 13))


def test_the_catch_is_the_tac_times_one_plus_the_overcatch_on_average():
    management = mse.Management(overcatch=0.1, overcatch_sd=0.3)
    found = lj.evaluate(
        Calendar(), mse.ConstantTAC(10), replicates=4000, trajectories=True, management=management
    )
    assert (found["tac"] == 10).all()
    assert_allclose([found["catch"].mean(), np.log(found["catch"]).std()], [11, 0.3], rtol=0.01)


def test_variation_by_cycle_uses_only_the_years_in_which_a_tac_is_set():
    indicators = {"all": mse.CycleVariation("tac"), "late": mse.CycleVariation("tac", first=2031)}
    found = lj.evaluate(
        Calendar(), Copy("index"), replicates=1, indicators=indicators, management=mse.Management(interval=3)
    )
    changes = 100 * 3 / np.array([2025, 2028, 2031])
    assert_allclose([found["all"].item(), found["late"].item()], [np.median(changes), np.median(changes[1:])])


@pytest.mark.parametrize(
    "settings",
    [{"interval": 0}, {"interval": 2.5}, {"data_lag": -1}, {"max_decrease": 30}, {"overcatch_sd": np.nan}],
)
def test_a_management_that_makes_no_sense_is_refused_by_name(settings):
    with pytest.raises(lj.InputError, match=next(iter(settings))):
        mse.Management(**settings)


INDICATORS = {
    "risk1": mse.Risk1("low"),
    "risk2": mse.Risk2("low"),
    "risk3": mse.Risk3("low"),
    "early": mse.Risk3("low", last=2031),
    "size": mse.Final("size"),
}
TRUTHS = mse.ReferenceSet(
    {"base": Coin(0.1), "slow": Coin(0.5, centre=3.0)},
    weights={"base": 3, "slow": 1},
    factors={"base": {"growth": "usual", "M": "low"}, "slow": {"growth": "slow", "M": "low"}},
    robustness={"worst": Coin(1.0, centre=100.0)},
)
RULES = {"full": mse.ConstantTAC(1), "half": mse.ConstantTAC(0.5)}


@pytest.fixture(scope="module")
def result():
    return lj.evaluate(TRUTHS, RULES, replicates=4000, indicators=INDICATORS)


def test_the_pool_has_the_closed_form_risks_and_median_and_leaves_out_robustness_models(result):
    table, yearly = mse.summarise(result).loc["full"], np.outer([0.1, 0.5], np.arange(1, 13) / 12)
    weights, grid = np.array([0.75, 0.25]), np.linspace(-1, 2, 3001)
    expected = {
        "risk1": 100 * weights @ yearly.mean(1),
        "risk2": 100 * weights @ (1 - np.prod(1 - yearly, 1)),
        "risk3": 100 * weights @ yearly[:, -1],
        "early": 100 * weights @ yearly[:, 5],
        "size": np.interp(0.5, weights @ stats.norm.cdf(grid, [[0], [3]]), grid),
    }
    for name, value in expected.items():
        assert abs(table[name] - value) < 3.5 * table[f"{name}_se"] < 0.2 * value
    each = mse.summarise(result, by="operating_model")
    assert each.loc[("worst", "full"), ["risk3", "weight"]].tolist() == [100, 0]
    assert_allclose(mse.percentiles(result).loc[("full", "size"), "median"], table["size"])


def test_monte_carlo_errors_are_the_spread_between_independent_runs(result):
    parts = [mse.summarise(result.isel(replicate=slice(i, i + 100))).loc["full"] for i in range(0, 4000, 100)]
    for name in INDICATORS:
        stated = np.mean([part[f"{name}_se"] for part in parts])
        assert stated == pytest.approx(np.std([part[name] for part in parts], ddof=1), rel=0.3)


def test_a_reference_set_gives_the_same_numbers_however_it_is_divided_and_saved(result, tmp_path):
    with ThreadPoolExecutor(2) as executor:
        again = lj.evaluate(
            TRUTHS,
            RULES,
            replicates=300,
            indicators=INDICATORS,
            block_size=1,
            executor=executor,
            checkpoint=tmp_path,
        )
    xr.testing.assert_equal(again, result.isel(replicate=slice(300)))
    lj.save(again, tmp_path / "result.nc")
    assert mse.summarise(lj.load(tmp_path / "result.nc")).equals(mse.summarise(again))


def test_a_rule_within_two_errors_of_a_limit_is_too_close_to_call(result):
    table = mse.summarise(result.sel(operating_model="base"))
    assert "risk3_se" not in table
    risk, error = table["risk3"]["full"], 100 * np.sqrt(0.1 * 0.9 / 4000)
    for distance, passed, is_close in (
        (1, True, True),
        (-1, False, True),
        (3, True, False),
        (-3, False, False),
    ):
        screened = mse.screen(table, mse.Limit("risk3", at_most=risk + distance * error))
        assert screened.loc["full", ["passed", "too_close"]].tolist() == [passed, is_close]
    hopeless = [mse.Limit("risk3", at_most=risk), mse.Limit("size", at_least=1)]
    assert not mse.screen(table, hopeless)["too_close"].any()


def test_the_factor_that_moves_the_risk_is_named(result):
    effects = mse.factor_effects(result, "risk3")
    assert_allclose(effects["growth"], [40, 20], atol=3)
    assert (effects["M"] == 0).all()
    assert effects.loc["full", ["largest", "highest", "is_clear"]].tolist() == ["growth", "slow", True]


def test_tuning_meets_its_target_on_the_pool():
    tuned = lj.tune(
        TRUTHS, mse.ConstantTAC, indicator=mse.Risk3("low"), target=10, between=(0, 1), replicates=4000
    )
    assert tuned.met and tuned.value == pytest.approx(0.5, abs=0.04)


def test_bad_weights_years_and_periods_are_refused():
    models = {"a": Coin(0.1), "b": Coin(0.2)}
    for weights, reason in (
        ({"a": 1, "b": -1}, "negative"),
        ({"a": 1}, "no weight"),
        ({"a": 0, "b": 0}, "Every"),
    ):
        with pytest.raises(lj.InputError, match=reason):
            mse.ReferenceSet(models, weights)
    with pytest.raises(lj.InputError, match="ReferenceSet"):
        lj.evaluate(list(models.values()), RULES)
    with pytest.raises(lj.InputError, match="outside the projection"):
        lj.evaluate(
            Coin(0.1), RULES, indicators=mse.statistics({"late": (2030, 2050)}, {"risk": mse.Risk3("low")})
        )


@given(st.lists(st.floats(-1e6, 1e6), min_size=2, max_size=20), st.integers(1, 3))
def test_a_models_weight_counts_as_so_many_copies_of_its_replicates(values, copies):
    other = np.linspace(-5, 5, len(values))
    pool = Pool(np.array([[values, other]]), np.array([copies, 1]) / (copies + 1))
    repeated = np.sort([*values * copies, *other])
    assert_allclose(pool.mean(), repeated.mean(), atol=1e-6)
    middle = len(repeated) // 2
    assert (
        repeated[max(middle - copies - 1, 0)]
        <= pool.median()[0]
        <= repeated[min(middle + copies, len(repeated) - 1)]
    )
