"""`lobster-jax run cra9` against Breen (2011) and independent calculations."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from reference.cra9_posterior import weighted_draws

import lobster_jax as lj
from lobster_jax.assessments import production
from lobster_jax.assessments.kinds import assess
from lobster_jax.cases.case import open_case
from lobster_jax.engine.sampling.posterior import arviz

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    out = tmp_path_factory.mktemp("cra9")
    command = [Path(sys.executable).with_name("lobster-jax"), "run", "cra9", "--out", out]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return out


@pytest.mark.ci
def test_the_posterior_converges_and_finds_both_tails(results):
    posterior = lj.load(results / "posterior.nc")
    for name in ("K", "Binit", "r", "p", "MSY", "Bmsy"):
        draws = posterior["posterior"][name].values
        assert arviz().rhat(draws) <= 1.01 and arviz().ess(draws) >= 400
    points = {name: np.quantile(x, [0.5, 0.95]) for name, x in posterior["posterior"].data_vars.items()}
    assert_allclose([points[name][0] for name in ("K", "Bcurrent", "Bmsy")], [1067, 666, 453], rtol=0.03)
    assert_allclose(points["MSY"][0], 92.9, rtol=0.01)
    assert 3600 < points["Binit"][0] < 5200 and points["Binit"][1] > 30_000
    assert 0.23 < points["p"][0] < 0.33 and points["p"][1] > 1.1


def test_the_posterior_matches_importance_sampling(results):
    exact, ours = weighted_draws(), lj.load(results / "posterior.nc")["posterior"]
    assert 0.25 < exact.weight[exact.K > 3000].sum() < 0.33  # What the tapered prior leaves out.
    weights = exact.weight / (1 + (exact.K / 3000) ** 8)
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    for name in exact.columns.drop("weight"):
        below = [
            np.average(exact[name] < point, weights=weights) for point in np.quantile(ours[name], levels)
        ]
        assert_allclose(below, levels, atol=0.05)


@pytest.mark.ci
def test_rules_1_and_2_match_tables_7_and_8(results):
    published = pd.read_csv(
        Path(__file__).parents[2] / "models/cra9/published_rules.csv", comment="#", index_col=0
    )
    ours = pd.read_csv(results / "mse.csv", index_col=0).loc[published.index]
    assert_allclose(ours["tac"].fillna(ours["multiplier"]), published["par2"])
    means = ["meanBio", "meanComm", "meanRec", "meanTotal", "meanCPUE"]
    assert_allclose(ours[means], published[means], rtol=0.05)
    risks = published.filter(like="pct_")
    assert_allclose(ours[risks.columns], risks, atol=4)


@pytest.mark.ci
def test_screening_and_trial_2_match_the_paper(results):
    table = pd.read_csv(results / "mse.csv", index_col=0)
    passed, trial = table[table["passed"]], pd.read_csv(results / "mse-low-production.csv", index_col=0)
    assert table["candidate"].sum() == 204 and 36 <= len(passed) <= 58
    assert passed.index.str.startswith("simple").sum() <= 3
    names = ["meanBio", "meanComm", "meanCPUE", "AAVH"]
    assert_allclose(passed[names].median(), [661, 51.7, 1.636, 8.41], rtol=0.05)
    assert_allclose(trial[names].median(), [549, 46.8, 1.355, 7.35], rtol=0.05)


def test_trial_1_has_its_own_fit_and_a_more_productive_stock():
    def projected(case):
        fit = case.fit()
        result = lj.evaluate(case.operating_model(fit), case.rules, replicates=256)
        return fit, lj.mse.summarise(result)[["meanBio", "meanComm", "meanCPUE"]].median()

    fit, trial = projected(lj.Case("cra9", scenario="high-recreational"))
    assert_allclose(fit.objective, 37.928, atol=5e-4)
    assert (trial > projected(lj.Case("cra9"))[1]).all()


def test_the_report_stands_alone_with_its_verdict_first(results):
    page = (results / "report.html").read_text()
    assert page.index("Verdict") < page.index(" cautions.") < page.index("<img")
    assert page.index("lower bound") < page.index("local optimum") < page.index("Constant catches")
    assert (
        page.count('src="data:image/png') == page.count("src=") == 17 and "http" not in page.split("<img")[0]
    )


def test_diagnose_finds_the_other_modes_and_influence_agrees_with_refitting(cli, tmp_path):
    code, printed = cli("diagnose", "cra9", "--out", tmp_path)
    assert code == 0 and "Diagnostics." in printed
    assert "Mohn&#39;s rho" in (tmp_path / "report.html").read_text()
    stock, fit = assess(open_case("cra9")), lj.load(tmp_path / "fit.nc")
    checks = lj.Diagnostics(stock.model, stock.data, fit, quantities=["K", "MSY"])
    jittered = checks.jitter(200)
    for objective, K in ((38.180, 952), (38.713, 1116.5), (40.323, 1299)):
        mode = jittered.isel(mode=int(np.argmin(abs(jittered.mode_objective.values - objective))))
        assert abs(mode.mode_objective - objective) < 1e-3 and abs(mode.estimate.sel(quantity="K") - K) < 1
    assert_allclose(checks.best_fit(jittered).objective, jittered.mode_objective.min())

    def msy(change):
        indices = dict(stock.data.indices)
        indices["cpue_pot"] = indices["cpue_pot"] + change * (stock.data.years == 2009)
        data = production.Data(stock.data.years, stock.data.catch, indices, biomass_scale=1000)
        return lj.fit(stock.model, data).estimates["MSY"]

    slope = lj.load(tmp_path / "diagnostics.nc")["influence"].slope.sel(
        observation="cpue_pot[2009]", quantity="MSY"
    )
    assert_allclose(slope, (msy(1e-3) - msy(-1e-3)) / 2e-3, rtol=1e-3)
