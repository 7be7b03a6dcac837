"""From a table to the manager's page: status, risks, and one verdict."""

import re
import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import lobster_jax as lj
from lobster_jax.assessments import production
from lobster_jax.cases.words import Words

YEARS, CATCH = np.arange(2001, 2013), np.array([20, 30, 40, 40, 35, 30, 15, 10, 10, 10, 10, 10.0])
CPUE = np.array([63, 52, 55, 43, 42, 33, 35, 32, 39, 38, 45, 44.0])
SURVEY = np.array([9, 3, 7, 2.5, 6, 2, 5.5, 2, 5, 2.5, 7, 3])
CASE = (
    'format_version = 1\nmodel.kind = "production"\ndata = { file = "t.csv", indices = ["cpue", "survey"] }\n'
)
RAW_NAMES = (
    r"\b(CSP|AAVH|first_phase|ln_q|Bcurrent|sigma_process|biomass_floor|laplace|pct_\w+|mean[A-Z]\w+)\b"
)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_case(more, **columns):
    Path("case").mkdir(exist_ok=True)
    table = pd.DataFrame({"year": YEARS, "catch": CATCH, "cpue": CPUE, "survey": SURVEY} | columns)
    table.to_csv("case/t.csv", index=False)
    Path("case/case.toml").write_text(CASE + more)


def words_on_the_page(path):
    return re.sub(r"<(style|script)\b.*?</\1>|<[^>]*>", " ", Path(path).read_text("utf-8"), flags=re.DOTALL)


def test_errors_timing_depletion_and_a_late_index_follow_a_plain_loop():
    stated = np.linspace(0.02, 0.1, 13)
    data = production.Data(
        YEARS, CATCH, {"cpue": [*CPUE, 47], "survey": SURVEY}, errors={"cpue": stated}, timing={"survey": 0.6}
    )
    model = production.model(data, parameters={"initial_depletion": {"init": 0.8, "fixed": True}})
    fit = lj.fit(model, data, start=production.starts(model, data))

    def by_hand(x):
        K, r, q, q_survey, extra, sigma = np.exp(x)
        B = [0.8 * K]
        for catch in CATCH:
            B.append(B[-1] + r * B[-1] * (1 - B[-1] / K) - catch)
        B = np.array(B)
        cpue = stats.lognorm.logpdf([*CPUE, 47], np.hypot(stated, extra), scale=q * B)
        return (
            -cpue.sum()
            - stats.lognorm.logpdf(SURVEY, sigma, scale=q_survey * (0.4 * B[:-1] + 0.6 * B[1:])).sum()
        )

    found = fit.estimates
    ours = np.r_[np.log([found["K"], found["r"]]), found["ln_q"], np.log(found["sigma"])]
    assert fit.converged and by_hand(ours) == pytest.approx(fit.objective)
    assert optimize.minimize(by_hand, ours, method="Nelder-Mead").fun > fit.objective - 0.05


@pytest.mark.parametrize("order", [("cpue", "survey"), ("survey", "cpue")])
def test_risk_under_process_error_is_a_plain_loops_whatever_the_order_of_the_indices(order):
    data = production.Data(YEARS, CATCH, {name: {"cpue": CPUE, "survey": SURVEY}[name] for name in order})
    fit = lj.fit(production.model(data).fix({"K": 270.0, "r": 0.32}), data)
    truth = production.operating_model(fit, data, years=30, process_sd=0.12)
    stated = lj.mse.summarise(lj.evaluate(truth, lj.mse.ConstantTAC(18), replicates=8000)).iloc[0]

    random, path = np.random.default_rng(1), []
    B = fit.estimates["Bnext"] * random.lognormal(0, 0.12, 40_000)
    for catch in [10] + [18] * 29:
        B = (B + 0.32 * B * (1 - B / 270) - np.minimum(catch, 0.75 * B)) * random.lognormal(0, 0.12, len(B))
        path.append(B)
    path = np.array(path)
    assert_allclose(stated["pct_collapsed"], 100 * np.mean(path.min(0) <= 13.5), atol=1.6)
    assert_allclose(stated["pct_green"], 100 * np.mean((path >= 135) & (0.16 * path >= 18)), atol=1.3)
    with pytest.warns(UserWarning, match="take the noise in"):
        production.operating_model(fit, data)


def test_the_page_gives_the_status_the_matrix_and_the_warning_in_plain_words(cli):
    write_case('[mse]\nreplicates = 200\nrules = [{ name = "flat", family = "constant", tac = [5, 15] }]\n')
    code, printed = cli("run", "case")
    page, fit = words_on_the_page("case-results/report.html"), lj.load("case-results/fit.nc")
    ratio = fit.summary(["B_over_Bmsy"]).iloc[-1]
    sentence = (
        f"In 2012, B/Bmsy was {ratio.estimate:.2f} (95% interval {ratio.lower:.2f} to {ratio.upper:.2f})"
    )
    for text in (printed, page):
        assert sentence in text and "take the noise in" in text and not re.search(RAW_NAMES, text)
    assert code == 0 and "recreational" not in page and "Shape of the curve" not in page
    chances = lj.load("case-results/status.nc")["chance"]
    low = stats.norm.cdf(-np.log(ratio.estimate) / ratio.cv)
    assert_allclose(chances.sel(quadrant=["yellow", "red"]).sum(), low, atol=0.01)
    matrix = pd.read_csv("case-results/kobe-matrix.csv", index_col="catch")
    assert matrix.index[0] == 0 and 10 in matrix.index and matrix.index[-1] > fit.estimates["MSY"]
    assert matrix.columns[0] == "2014" and (np.diff(matrix, axis=0) <= 0).all()


def test_data_that_cannot_give_an_answer_have_one_verdict(cli):
    pd.DataFrame({"year": YEARS, "catch": CATCH, "cpue": 1 + 0.1 * np.sin(YEARS**2)}).to_csv(
        "t.csv", index=False
    )
    code, printed = cli("fit", "t.csv")
    for text in (printed, words_on_the_page("t-results/report.html")):
        assert code == 3 and "NOT USABLE" in text and "Verdict: converged" not in text


def test_a_prior_that_the_posterior_replaces_is_named(cli):
    prior = 'r.prior = {{ kind = "lognormal", centre = {}, sd = 0.5 }}\n'
    write_case(f"[parameters]\n{prior.format(0.15)}[sample.parameters]\n{prior.format(0.3)}")
    assert "does not use the prior on r under [parameters]" in cli("check", "case")[1]


def test_advice_uses_the_index_that_the_rule_was_tested_on_and_warns_of_others(cli):
    rule = '{ name = "p", family = "plateau", left = 5, right = 9, height = 20 }'
    write_case(f"[mse]\nrules = [{rule}]\n", survey=np.where(YEARS > 2006, np.nan, SURVEY))
    command = ("advise", "case", "case/t.csv", "--rule", "p", "--tac", 10)
    printed = cli(*command)[1]
    assert "TAC for 2007: 8.00" in printed and "survey ends in 2006" in printed and "tested on" not in printed
    assert "tested on survey" in cli(*command, "--index", "cpue")[1]


def test_init_writes_one_set_of_priors_a_current_index_and_tacs_that_span_msy(cli):
    write_case("", survey=np.where(YEARS > 2006, np.nan, CPUE / 10 + np.sin(YEARS) / 10))
    assert cli("init", "schaefer", "new", "--data", "case/t.csv")[0] == 0
    case, text = lj.Case("new"), Path("new/case.toml").read_text()
    fit, tacs = case.fit(), [rule.tac for name, rule in case.rules.items() if name.startswith("constant")]
    assert min(tacs) < 10 < fit.estimates["MSY"] < max(tacs) and "prior:sigma_process" in fit.terms
    assert "prior" not in text.partition("[sample]")[2] and case.limits[0].indicator == "pct_collapsed"
    with warnings.catch_warnings(action="error"):
        assert_allclose(case.operating_model(fit).surveys[0].past, CPUE)


def test_names_in_sentences_become_words_and_a_users_stay_as_typed():
    words = Words.with_units({"sigma": "SD of the index", "CSP": "Surplus ({unit})"}, "t", "")
    text = "sigma[cpue_a] is on a bound, and CSP moves with cpue_a and K; see mse.csv."
    assert (
        words.reworded(text)
        == "SD of the index: cpue_a is on a bound, and surplus moves with cpue_a and K; see mse.csv."
    )


@pytest.mark.slow
@pytest.mark.parametrize("stock", ["albacore", "pink_ling"])
def test_the_default_case_samples_cleanly_and_gives_the_whole_page(cli, validation, stock):
    table = pd.read_csv(validation / f"{stock}.csv").rename(columns={"cpue": "CPUE (kg/pot)"})
    table.to_csv("t.csv", index=False)
    assert cli("init", "schaefer", "case", "--data", "t.csv")[0] == 0
    code, printed = cli("run", "case")
    facts, page = (
        lj.load("case-results/posterior.nc")["posterior"].attrs,
        words_on_the_page("case-results/report.html"),
    )
    assert code == 0 and facts["max_r_hat"] < 1.01 and facts["min_ess_bulk"] > 1000
    assert facts["divergences"] == 0
    assert "%2F" not in printed + page and not re.search(RAW_NAMES, page)
    assert page.index("quadrant") < page.index("Constant catches") < page.index("For the review panel")


@pytest.mark.slow
def test_a_stock_whose_noisy_index_implies_less_than_a_years_catch_is_sampled():
    study = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/risk.py"))
    data, _ = study["simulated_stock"](study["as_the_priors_say"], np.random.default_rng(18))
    drawn = lj.sample(study["default_model"](data), data, warmup=500, target_accept=0.99, mode_searches=0)
    assert drawn["posterior"].attrs["converged"]


@pytest.mark.slow
def test_stated_risks_are_the_true_ones_on_simulated_stocks():
    study = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/risk.py"))
    found = study["excess"](study["study"](25), "process error")
    assert (abs(found["mean"]) < 3 * found["sem"]).all() and (found["sem"] < 6).all(), found
