"""The South Coast case as a whole, and its model on many simulated data sets and on the real 2008 data."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lobster_jax as lj
from lobster_jax.cases.case import bundled_cases
from lobster_jax.workflow.new_cases import copy_case

FOLDER = bundled_cases()["south-coast"]
BENCHMARKS = Path(__file__).parents[2] / "benchmarks"
plain = SimpleNamespace(**runpy.run_path(FOLDER / "simulate.py"))


@pytest.mark.parametrize("prefix", plain.STOCKS)
def test_the_bundled_data_are_what_the_script_makes(prefix):
    stock = plain.STOCKS[prefix]
    for name, table in plain.observe(plain.history(stock), seed=0, stock=stock).items():
        stored = pd.read_csv(FOLDER / f"{prefix}_{name}.csv", index_col=0)
        assert_allclose(stored.select_dtypes("number"), table.select_dtypes("number"), rtol=1e-5)


@pytest.mark.slow
def test_one_command_fits_tunes_projects_and_says_the_data_are_simulated(cli, tmp_path):
    copy_case("south-coast", tmp_path / "case")
    settings = tmp_path / "case/case.toml"
    lines = [
        line
        for line in settings.read_text().splitlines()
        if "{ scenario =" not in line or line.startswith("model-3 ")
    ]
    settings.write_text("\n".join(lines))
    code, printed = cli("run", settings, "--all-trials", "--out", tmp_path / "out")
    assert code == 0 and "data are simulated" in printed, printed
    table = pd.read_csv(tmp_path / "out/performance.csv", index_col=[0, 1])
    assert abs(table.loc[("base", "B2025_over_B2006"), "median"] - 1.2) < 0.002
    assert table.loc[("model-3", "C_ave_7"), "5%"] < table.loc[("model-3", "C_ave_7"), "95%"]
    page = (tmp_path / "out/report.html").read_text()
    assert "data are simulated" in page and "A constant catch of" in page


@pytest.mark.slow
def test_the_papers_likelihood_is_warned_of_and_the_recommended_one_finds_the_truth():
    assert "intervals are too narrow" in lj.Case("south-coast").fit().warnings[0]
    case = lj.Case("south-coast", scenario="recommended")
    fit = case.fit()
    assert fit.converged and not fit.warnings
    true = {"K": 3306, "depletion": 0.3, "sigma_R": 0.4, "split_sigma": 0.5}
    assert all(fit.lower[name] < value < fit.upper[name] for name, value in true.items())
    assert_allclose(fit.estimates["composition_sigma"][:3], plain.VARIANT_1.by_area.length_sigma, rtol=0.1)
    result = lj.evaluate(
        case.operating_model(fit), lj.mse.ConstantTAC(0), replicates=2000, trajectories=["recruits"]
    )
    spread = np.log(result["recruits"].sel(year=2016).sum(result["recruits"].dims[-1])).std()
    assert spread == pytest.approx(float(fit.estimates["sigma_R"]), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(("scenario", "count"), [("three-areas", 143), ("four-areas", 180)])
def test_the_other_structures_of_areas_recover_their_stocks(scenario, count):
    case, stock = (
        lj.Case("south-coast", scenario=scenario),
        plain.STOCKS[f"simulated_{scenario.replace('-', '_')}"],
    )
    fit = case.fit()
    assert fit.converged and fit.n_parameters == count and case.data.areas == tuple(stock.areas)
    assert_allclose(fit.estimates["Linf"], plain.truth(stock)["Linf"])
    for name, true in {"K": stock.K, "depletion": stock.depletion, "share": stock.by_area.share}.items():
        assert np.all(abs(fit.estimates[name] - true) < 3 * fit.std_errors[name]), name
    result = lj.evaluate(case.operating_model(fit), case.rules, replicates=20)
    assert np.isfinite(result["C_ave_20"]).all()


@pytest.mark.slow
def test_effort_saturation_and_the_bell_are_recovered():
    """With little noise in the lengths: at the papers' noise, the bell's width is biased low."""
    study = runpy.run_path(str(BENCHMARKS / "south_coast_saturation.py"))["study"](sets=10, length_noise=0.1)
    allowed = np.maximum(3 * study["se"], 0.05 * study["true"])
    assert (abs(study["mean"] - study["true"]) < allowed).all(), study
    without, saturating = (lj.Case("south-coast", scenario=name).fit() for name in ("model-3", "model-3-ES"))
    assert saturating.objective < without.objective - 10


@pytest.mark.slow
def test_the_real_2008_data(validation):
    stock = runpy.run_path(str(BENCHMARKS / "south_coast_2008.py"))["Assessment2008"](validation)
    fit, published = stock.fit(), stock.published.female_ssb_t.loc[:2006]
    gap = abs(fit.estimates["spawning_biomass"] / fit.estimates["K"] - published / 781).max()
    assert fit.converged and abs(fit.estimates["depletion"] - 0.34) < 0.15 and gap < 0.15
    assert_allclose(fit.estimates["cpue_sigma"], [0.188, 0.226, 0.294], rtol=0.35)
    # K itself is five times the published 781, and the published stock loses a fifth of its catches.
    assert stock.share_of_catch_removed()[0] == pytest.approx(781 / fit.estimates["K"], rel=0.25)
