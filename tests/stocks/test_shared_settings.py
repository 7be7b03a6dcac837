"""Each setting that the kinds share, against a plain loop or a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq
from stocks.made_up import CATCH, INDICES, MATURE, SELECTED, WEIGHT, aged

import lobster_jax as lj
from lobster_jax.stocks.age_structured import AgeStructured, Biology, State, SurveyGear
from lobster_jax.stocks.catch_equations import Baranov, Fleets
from lobster_jax.stocks.description import assumptions
from lobster_jax.stocks.fitted_stock import FittedStock, History, References, Start
from lobster_jax.stocks.noise import Noise
from lobster_jax.stocks.operating_model import stock_model
from lobster_jax.stocks.population import Shocks, by_year
from lobster_jax.stocks.recruitment import ConstantRecruits, Recruitment
from lobster_jax.stocks.settings import Future
from lobster_jax.stocks.surveys import PastIndex

YEARS, FIRST_NUMBERS, TAC = np.arange(2020, 2032), np.array([1000.0, 700, 400, 200, 300]), 250.0


class KnownStock(FittedStock):
    """It has 1000 recruits a year, and is surveyed at mid-year both in mass and in numbers."""

    def start(self, key, replicate, deviations):
        population = AgeStructured(
            Biology(0.2, WEIGHT * MATURE),
            Fleets(SELECTED, WEIGHT),
            Recruitment(ConstantRecruits(1000.0), lag=1),
            Baranov(3.0),
            (SurveyGear(0.1 * WEIGHT, 0.5), SurveyGear(np.ones(5), 0.5, is_biomass=False)),
        )
        shocks = Shocks(recruitment=by_year(jnp.exp(deviations)))
        return Start(population, State(jnp.asarray(FIRST_NUMBERS)), shocks, References(2500.0, 0.12))

    def indicators(self, years):
        return {"meanIndex": lj.mse.Mean("index")}

    def record(self, moment):
        return {"F": moment.year.pressure}


def known_stock(recruitment_sd=0.0, last_surveyed=2019, **settings):
    past = PastIndex(np.where(np.arange(2010, 2020) <= last_surveyed, 200.0, np.nan), Noise(0.0))
    return stock_model(
        KnownStock(),
        Noise(recruitment_sd),
        {"mass": past, "numbers": past},
        History(2010, np.full(10, TAC), TAC),
        Future.of(settings),
        years=len(YEARS),
        usual_index="mass",
        is_uncertain=False,
    )


def by_replicate_and_year(truth, rule=None, replicates=2):
    runs = lj.evaluate(truth, rule or lj.mse.ConstantTAC(TAC), replicates=replicates, trajectories=True)
    return runs.isel(procedure=0).transpose("replicate", ...)


def plain_loop(regime=1.0, M=1.0, growth=1.0):
    """Each argument is a multiplier, by year."""
    numbers, rows = FIRST_NUMBERS, []
    for recruits, m, g in np.broadcast(1000 * regime + 0 * YEARS, 0.2 * M, growth):

        def excess(F, numbers=numbers, m=m, g=g):
            Z = F * SELECTED + m
            return numbers * F * SELECTED / Z * (1 - np.exp(-Z)) @ (g * WEIGHT) - TAC

        F = brentq(excess, 0, 3, xtol=1e-14)
        present = numbers * np.exp(-(F * SELECTED + m) / 2)
        rows.append(
            [numbers @ (g * WEIGHT * MATURE), numbers[0], F, 0.1 * g * present @ WEIGHT, present.sum()]
        )
        numbers = aged(numbers * np.exp(-F * SELECTED - m), recruits)
    return dict(zip(["biomass", "recruits", "F", "mass", "numbers"], np.transpose(rows), strict=True))


def from_year(year, multiplier):
    return np.where(year <= YEARS, multiplier, 1.0)


def lag_one(values):
    return np.corrcoef(values[:, :-1].ravel(), values[:, 1:].ravel())[0, 1]


@pytest.mark.parametrize("index", ["mass", "numbers"])
def test_lasting_changes_follow_a_plain_loop_and_leave_the_reference_points(index):
    truth = known_stock(
        regime_shift={"multiplier": 0.6, "year": 2023},
        M_change={"multiplier": 1.3},
        growth_change={"multiplier": 0.9, "year": 2026},
        index=index,
    )
    found, right = by_replicate_and_year(truth), plain_loop(from_year(2023, 0.6), 1.3, from_year(2026, 0.9))
    for name, values in {
        **{name: right[name] for name in ("biomass", "recruits", "F")},
        "index": right[index],
        "catch": TAC,
        "relative_biomass": right["biomass"] / 2500,
        "relative_F": right["F"] / 0.12,
        "below_blim": right["biomass"] < 1000,
        "green": (right["biomass"] >= 2500) & (right["F"] <= 0.12),
    }.items():
        assert_allclose(found[name][0], values, rtol=1e-9, err_msg=name)


def test_recruitment_and_an_index_have_their_sds_and_autocorrelations():
    def run(recruitment_sd, index_sd):
        indices = {"mass": {"sd": index_sd, "autocorrelation": -0.4}}
        truth = known_stock(recruitment_sd, recruitment_autocorrelation=0.7, indices=indices)
        return by_replicate_and_year(truth, replicates=4000)

    deviations = np.log(run(0.5, 0.0)["recruits"].values[:, 1:] / 1000)
    errors = np.log(run(0.0, 0.3)["index"].values / plain_loop()["mass"])
    for values, sd, correlation in ((deviations, 0.5, 0.7), (errors, 0.3, -0.4)):
        assert_allclose(values.std(0), sd, rtol=0.05)
        assert_allclose([values.mean(), lag_one(values)], [0, correlation], atol=0.02)


def test_an_index_is_hyperstable_creeps_and_is_observed_in_its_years():
    truth = known_stock(indices={"mass": {"hyperstability": 0.5, "creep": 0.02, "every": 3}})
    found, true = by_replicate_and_year(truth), plain_loop()["mass"]
    right = true[0] * (true / true[0]) ** 0.5 * 1.02 ** (YEARS - 2019)
    assert_allclose(found["index"][0], np.where(np.isin(YEARS, [2022, 2025, 2028, 2031]), right, np.nan))
    assert_allclose(found["index_if_surveyed"][0], right)
    assert_allclose(found["meanIndex"], right.mean())


def test_a_rule_sees_each_of_several_indices_with_its_own_settings():
    truth = known_stock(indices={"mass": {"creep": 0.1}, "numbers": {"years": [2021]}})

    @jax.jit
    def two_years(key):
        state, known = truth.init(key, 0)
        state, first, _ = truth.step(state, TAC, key)
        return known["index_history"], first["indices"], truth.step(state, TAC, key)[1]["indices"]

    (history, *seen), right = two_years(jax.random.key(0)), plain_loop()
    assert_array_equal(history, np.full((10, 2), 200.0))
    assert_allclose(seen, [[1.1 * right["mass"][0], np.nan], [1.21 * right["mass"][1], right["numbers"][1]]])


def test_the_assumptions_are_put_in_words():
    truth = known_stock(0.4, 2013, M_change={"multiplier": 1.5, "year": 2025}, indices={"mass": {"every": 4}})
    words = assumptions(truth)
    assert "SD of 0.4" in words["sigma_R"] and "1.5 from 2025" in words["M_change"]
    assert "as it was fitted" in words["regime_shift"]
    assert "in 2021, 2025, 2029" in words["indices.mass"] and "last observed in 2013" in words["indices.mass"]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"regime_shfit": {"multiplier": 0.5}}, "regime_shift"),
        ({"sigma_R": -0.1}, "sigma_R cannot be -0.1"),
        ({"sigma_R": np.nan}, "sigma_R cannot be nan"),
        ({"recruitment_autocorrelation": 1}, "recruitment_autocorrelation cannot be 1"),
        ({"parameter_uncertainty": "some"}, "parameter_uncertainty cannot be 'some'"),
        ({"regime_shift": 0.7}, "regime_shift cannot be 0.7.*multiplier"),
        ({"regime_shift": {"year": 2025}}, "needs regime_shift.multiplier"),
        ({"M_change": {"multiplier": 0}}, "M_change.multiplier cannot be 0"),
        ({"growth_change": {"multiplier": 0.9, "year": 2019}}, "growth_change is 2019.*2020 to 2031"),
        ({"index": "acoustic"}, "acoustic"),
        ({"indices": ["mass", "acoustic"]}, "acoustic"),
        ({"indices": {"mass": {"cv": 0.2}}}, "no setting indices.mass.cv"),
        ({"indices": {"mass": {"sd": -1}}}, "indices.mass.sd cannot be -1"),
        ({"indices": {"mass": {"hyperstability": 0}}}, "hyperstability cannot be 0"),
        ({"indices": {"mass": {"creep": -1}}}, "creep cannot be -1"),
        ({"indices": {"mass": {"every": 0}}}, "every cannot be 0"),
        ({"indices": {"mass": {"years": [2040]}}}, "from 2020 to 2031"),
        ({"indices": {"mass": {"years": [2021], "every": 2}}}, "`every`, or else `years`"),
    ],
)
def test_a_bad_setting_is_refused_by_name(settings, message):
    with pytest.raises(lj.InputError, match=message):
        known_stock(**settings)


def test_numpys_numbers_and_a_range_of_years_are_taken():
    indices = {"mass": {"sd": np.float64(0.1), "years": range(2021, 2030, 4)}}
    truth = known_stock(M_change={"multiplier": 2, "year": YEARS[3]}, indices=indices)
    assert "2 from 2023" in assumptions(truth)["M_change"]
    assert_array_equal(YEARS[truth.surveys[0].is_observed], [2021, 2025, 2029])


def test_parameter_uncertainty_gives_the_fits_standard_error(production_stock):
    fit, _, operating_model, _ = production_stock
    cv = fit.std_errors["K"] / fit.estimates["K"]
    for is_uncertain in (True, False):
        K = operating_model(sigma_R=0.0, parameter_uncertainty=is_uncertain).stock.populations.K
        assert_allclose([np.median(K), np.log(K).std()], [fit.estimates["K"], cv * is_uncertain], rtol=0.05)


CASE = """format_version = 1
model.kind = "production"
data = { file = "stock.csv", indices = ["survey", "cpue"] }

[mse]
replicates = 10
rules = [{ name = "constant", family = "constant", tac = 8 }]

[mse.operating_model]
years = 6
parameter_uncertainty = false
sigma_R = 0
recruitment_autocorrelation = 0.5
regime_shift = { multiplier = 0.7, year = 2014 }
M_change = { multiplier = 1.2, year = 2015 }
growth_change = { multiplier = 0.9, year = 2016 }
indices.cpue = { sd = 0, autocorrelation = 0.3, hyperstability = 0.5, creep = 0.02, every = 2 }
indices.survey = { years = [2014, 2017] }
"""


@pytest.fixture
def case(tmp_path):
    rows = [",".join(map(str, row)) for row in zip(range(2000, 2012), CATCH, *INDICES.values(), strict=True)]
    (tmp_path / "stock.csv").write_text("\n".join(["year,catch,survey,cpue", *rows, ""]))
    (tmp_path / "case.toml").write_text(CASE)
    return tmp_path


def test_the_settings_of_a_case_follow_a_plain_production_loop(case, production_stock):
    x, years = production_stock.fit.estimates, np.arange(2012, 2019)
    found = by_replicate_and_year(lj.Case(case).operating_model(production_stock.fit), lj.mse.ConstantTAC(8))
    biomass = [x["Bnext"]]
    for year in years[:-1]:
        B, K = biomass[-1], x["K"] * (0.9 if year >= 2016 else 1)
        production = x["r"] * B * (1 - B / K) * (0.7 if year >= 2014 else 1)
        biomass.append(B + production - (year >= 2015) * 0.2 * x["r"] / 2 * B - (10 if year == 2012 else 8))
    cpue = np.exp(x["ln_q"][1]) * np.sqrt(biomass[0] * np.array(biomass)) * 1.02 ** (years - 2011)
    assert_allclose(found["biomass"][0], biomass[1:], rtol=1e-8)
    assert_allclose(found["index"][0], np.where(years % 2, cpue, np.nan)[1:], rtol=1e-8)


def test_a_bad_setting_in_a_case_is_refused_before_the_fit(case, cli):
    (case / "case.toml").write_text(CASE.replace("creep = 0.02", "creep = -2"))
    code, printed = cli("mse", case, "--out", case / "out")
    assert code == 2 and "creep" in printed and "Converged" not in printed


@pytest.mark.slow
def test_the_report_lists_the_settings(case, cli):
    code, printed = cli("mse", case, "--out", case / "out")
    report = (case / "out/report.html").read_text("utf-8")
    assert code == 0, printed
    assert "multiplied by 0.7 from 2014" in report and "observed in 2014, 2017" in report
