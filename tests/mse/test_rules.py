"""The rules on one index and ICES's category 3 rules, against plain loops written from their definitions."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import lobster_jax as lj
from lobster_jax import mse

PAST, FUTURE = range(2000, 2012), range(2012, 2030)
YEARS = np.arange(PAST[0], FUTURE.stop)
random = np.random.default_rng(4)
INDEX = np.exp(0.7 * np.sin((YEARS - 2000) / 2.2) + 0.15 * random.normal(size=len(YEARS)))
LENGTH = 30 + 3 * random.normal(size=len(YEARS))
PAST_CATCH = random.uniform(80, 120, len(PAST))
INDEX[np.isin(YEARS, [2003, 2016, 2023, 2024])] = LENGTH[np.isin(YEARS, [2001, 2018])] = np.nan
LC, LINF, TAKEN = 20.0, 60.0, 0.9


class Scripted(eqx.Module):
    """Its data are set in advance, except that the catch is a share of the TAC."""

    without: tuple[str, ...] = ()
    years = FUTURE

    def data(self, place):
        found = {"index": jnp.asarray(INDEX)[place], "mean_length": jnp.asarray(LENGTH)[place]}
        return {name: value for name, value in found.items() if name not in self.without}

    def init(self, key, replicate):
        count = len(PAST)
        known = {
            "index_history": INDEX[:count, None],
            "mean_length_history": LENGTH[:count],
            "catch_history": PAST_CATCH,
            "history_ends": PAST[-1],
            "length_at_capture": LC,
            "Linf": LINF,
        }
        known = {name: value for name, value in known.items() if name not in self.without}
        return count, known | self.data(count - 1) | {"tac": 100.0, "catch": PAST_CATCH[-1]}

    def step(self, place, tac, key):
        return place + 1, self.data(place) | {"catch": TAKEN * tac}, {"catch": TAKEN * tac}


def tacs(rule, truth=None, **management):
    options = {"replicates": 1, "trajectories": ["tac"], "management": mse.Management(**management)}
    return lj.evaluate(truth or Scripted(), rule, **options)["tac"].values[0, 0]


def mean(values):
    return np.nan if np.isnan(values).all() else np.nanmean(values)


def latest(values):
    return values[~np.isnan(values)][-1]


def by_hand(formula, lag, hold, cycle=1):
    """`formula` takes the TAC in force, the data up to the last year that it may use, and the TAC's year."""
    found, catches, decided = [100.0], list(PAST_CATCH), -np.inf
    for year in FUTURE:
        tac, count = np.nan, year - PAST[0] - lag
        if (year - FUTURE[0]) % cycle == 0 and year - decided >= hold:
            tac = formula(found[-1], INDEX[:count], LENGTH[:count], np.array(catches[:count]), year)
        decided = decided if np.isnan(tac) else year
        found.append(found[-1] if np.isnan(tac) else tac)
        catches.append(TAKEN * found[-1])
    return found[1:]


def r_of(index):
    return mean(index[-2:]) / mean(index[-5:-2])


def with_clause(advice, A, b):
    return np.clip(advice, 0.7 * A, 1.2 * A) if b == 1 else advice


def rfb(lag=1, m=0.95):
    def formula(A, index, length, catch, year):
        b = min(1, latest(index) / (1.4 * np.nanmin(INDEX[: len(PAST) - lag])))
        return with_clause(A * r_of(index) * latest(length) / (0.75 * LC + 0.25 * LINF) * b * m, A, b)

    return formula


def earlier_rfb(A, index, length, catch, year):
    b = min(1, latest(index) / (1.4 * np.nanmin(INDEX[4:12])))
    return catch[-1] * r_of(index) * latest(length) / 30 * b


def rb(A, index, length, catch, year):
    b = min(1, latest(index) / (1.4 * np.nanmin(INDEX[:11])))
    return with_clause(A * r_of(index) * b * 0.5, A, b)


def plain_chr(A, index, length, catch, year):
    H = np.nanmean((PAST_CATCH[:11] / INDEX[:11])[LENGTH[:11] > 30])
    b = min(1, latest(index) / (1.4 * np.nanmin(INDEX[:11])))
    return with_clause(latest(index) * H * b * 0.5, A, b)


def tuned_chr(A, index, length, catch, year):
    level = latest(index) if np.isnan(index[-2:]).all() else mean(index[-2:])
    b, dead = min(1, level / (2 * np.nanmin(INDEX[:11]))), 1 - 0.3 * 0.5
    return with_clause(level * 90 * b * 0.7, A * dead, b) / dead


def two_over_three():
    buffered = [-np.inf]

    def formula(A, index, length, catch, year):
        if np.isfinite(r_of(index)) and year - buffered[-1] >= 3:
            buffered.append(year)
        return np.clip(A * r_of(index), 0.8 * A, 1.2 * A) * (0.8 if year == buffered[-1] else 1)

    return formula


def ratio(A, index, length, catch, year):
    return min(0.98 * A * r_of(index) ** 0.5, 1.1 * A) if r_of(index) > 0 else np.nan


def target(A, index, length, catch, year):
    level, goal = mean(index[-3:]), mean(INDEX[1:6])
    if level < 0.5 * goal:
        return 0.5 * 120 * (level / (0.5 * goal)) ** 2
    return 0.5 * 120 * (1 + (level - 0.5 * goal) / (goal - 0.5 * goal))


EARLIER = {"base": "catch", "max_increase": np.inf, "max_decrease": 1, "trigger_years": [2004, 2011]}
TUNED = {"multiplier": 0.7, "trigger_multiplier": 2, "index_years": 2, "interval": 2, "harvest_rate": 90}
CASES = {
    "rfb": (mse.RfbRule(k=0.25), {}, (rfb(m=0.9), 1, 2)),
    "rfb, managed": (mse.RfbRule(), {"interval": 3, "data_lag": 2}, (rfb(lag=2), 2, 2, 3)),
    "earlier rfb": (mse.RfbRule(multiplier=1, **EARLIER), {}, (earlier_rfb, 1, 2)),
    "rb": (mse.RbRule(), {"interval": 2}, (rb, 1, 2, 2)),
    "chr": (mse.ChrRule(), {"data_lag": 1}, (plain_chr, 1, 1)),
    "tuned chr": (mse.ChrRule(discard_rate=0.3, discard_survival=0.5, **TUNED), {}, (tuned_chr, 1, 2)),
    "2-over-3": (mse.TwoOverThreeRule(), {}, (two_over_three(), 1, 2)),
    "ratio": (mse.IndexRatioRule(0.98, 0.5, max_increase=0.1), {}, (ratio, 0, 1)),
    "target": (mse.IndexTargetRule(120, reference_years=[2001, 2005]), {}, (target, 0, 1)),
}


@pytest.mark.parametrize("name", list(CASES))
def test_a_rule_follows_its_definition_through_gaps(name):
    rule, management, definition = CASES[name]
    expected = by_hand(*definition)
    assert_allclose(tacs(rule, **management), expected, rtol=1e-12, equal_nan=False)
    assert len(set(expected)) >= 5 and rule.in_words() and hasattr(rule, rule.tuned_setting)


def test_a_chr_rule_with_no_year_for_its_harvest_rate_is_never_safe():
    with pytest.warns(UserWarning, match="cannot pass"):
        result = lj.evaluate(Scripted(), mse.ChrRule(reference_length=99), replicates=1)
    assert (result["pct_invalid"] == 100).all()


def test_a_collapsed_index_closes_the_fishery():
    rule, seen = mse.RbRule(), {"index": 0.0, "tac": 50.0, "index_history": np.r_[3.0, np.zeros(6)]}
    assert rule.step(rule.init(seen), seen)[1] == 0.7 * 50  # Itrigger is 0 too, so the clause applies.
    rule = mse.RbRule(index_trigger=1.0)
    assert rule.step(rule.init(seen), seen)[1] == 0


@pytest.mark.parametrize(
    ("rule", "without", "message"),
    [
        (mse.RfbRule(), ("mean_length",), r"\[mse.operating_model.lengths\]"),
        (mse.ChrRule(), ("mean_length",), r"\[mse.operating_model.lengths\]"),
        (mse.RfbRule(), ("Linf",), "needs a reference_length"),
        (mse.ChrRule(), ("catch_history",), "give the rule a harvest_rate"),
        (mse.RbRule(trigger_years=[1990, 2005]), (), "its data run from 2000 to 2011"),
        (mse.ConstantF(), (), "tac_at_F"),
    ],
)
def test_a_rule_says_what_the_operating_model_lacks(rule, without, message):
    with pytest.raises(lj.InputError, match=message):
        tacs(rule, Scripted(without))


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        (mse.RfbRule, {"k": 0.4}),
        (mse.RfbRule, {"base": "landings"}),
        (mse.RbRule, {"interval": 1.5}),
        (mse.RbRule, {"trigger_years": [2010, 2000]}),
        (mse.ChrRule, {"discard_survival": 0.5}),
        (mse.ChrRule, {"multiplier": np.nan}),
        (mse.IndexTargetRule, {"target_tac": 10}),
        (mse.IndexRatioRule, {"max_decrease": 30}),
    ],
)
def test_settings_that_make_no_sense_are_refused(family, settings):
    with pytest.raises(lj.InputError):
        family(**settings)


class Growing(eqx.Module):
    years = range(2020, 2026)

    def init(self, key, replicate):
        return 100.0, {"true_index": 10.0, "tac_at_F": Partial(tac_at_F, 100.0)}

    def step(self, biomass, tac, key):
        left = 1.3 * biomass - tac
        return left, {"true_index": left / 10, "tac_at_F": Partial(tac_at_F, left)}, {}


def tac_at_F(biomass, multiple):
    return multiple * 0.2 * biomass


@pytest.mark.parametrize("rule", [mse.ConstantF(0.5), mse.ConstantF(0.5, harvest_rate=2)])
def test_constant_F_on_a_users_model_is_not_delayed_by_the_data_lag(rule):
    assert_allclose(tacs(rule, Growing(), data_lag=2), 10 * 1.2 ** np.arange(6))
