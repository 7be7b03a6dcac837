"""The South Coast case as a whole, and its model on many simulated data sets and on the real 2008 data."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import lobster_jax as lj
from lobster_jax.assessments import spatial
from lobster_jax.cases.case import bundled_cases
from lobster_jax.workflow.starting import copy_case

FOLDER = bundled_cases()["south-coast"]
plain = SimpleNamespace(**runpy.run_path(FOLDER / "simulate.py"))


def test_the_bundled_data_are_what_the_script_makes():
    for name, table in plain.observe(plain.history(), seed=0).items():
        stored = pd.read_csv(FOLDER / f"simulated_{name}.csv", index_col=0)
        np.testing.assert_allclose(stored.select_dtypes("number"), table.select_dtypes("number"), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.ci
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
def test_a_batch_of_fits_recovers_k_when_the_lengths_are_precise():
    """At the paper's own noise the fit is biased; docs/validation.md has those figures."""
    study = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/south_coast_self_test.py"))
    converged, bias, _ = study["self_test"](sets=10, length_noise=0.25)
    assert converged == 10 and (abs(bias) < 0.1).all(), bias


@pytest.mark.slow
def test_the_real_2008_data(validation):
    def read(name):
        return pd.read_csv(validation / f"south_coast_2008/{name}.csv")

    catch, lengths = read("catch").set_index("season").catch_t.loc[:2006], read("lengths_digitised")
    cpue = (
        read("cpue_digitised")
        .pivot(index="season", columns="area", values="cpue_observed")
        .reindex(catch.index)
    )

    def samples(area, sex):
        table = lengths[(lengths.area == area) & (lengths.sex == sex)]
        table = table.pivot(index="season", columns="length_class_mm", values="proportion").fillna(0).clip(0)
        return spatial.Samples(table.index, table.columns, table)

    areas = {"A1": 1, "A2": 2, "A3": 3}
    data = spatial.Data(
        catch.index,
        {name: share * catch for name, share in zip(areas, (0.454, 0.352, 0.194), strict=True)},
        {name: cpue[area] for name, area in areas.items()},
        {name: [samples(area, sex) for sex in ("male", "female")] for name, area in areas.items()},
        edges=np.arange(40, 141, 2.5),
        growth=spatial.Growth(0, 0.09, -1.93, 0, {}, 0.0007, 2.846, 0.1, 10, 20),
        recruitment=spatial.Recruitment(last_year=2000, split_last_year=2000),
        selectivity=spatial.Logistic(mixed=["A3"]),
    )
    published_Linf = np.array([[104.94, 101.05], [107.05, 100.40], [112.59, 110.22]])
    fit = lj.fit(
        spatial.model(data, parameters={"Linf_change": {"init": published_Linf - 75}}),
        data,
    )
    published = read("published_trajectory").set_index("season").female_ssb_t.loc[:2006]
    gap = abs(fit.estimates["spawning_biomass"] / fit.estimates["K"] - published / 781).max()
    print(fit.summary(["K", "h", "depletion", "Bexp", "cpue_sigma"]), f"\nB/K differs by at most {gap:.3f}")
    # K itself is about five times the published 781; docs/validation.md discusses that miss.
    assert fit.converged and abs(fit.estimates["depletion"] - 0.34) < 0.15 and gap < 0.15
    np.testing.assert_allclose(fit.estimates["cpue_sigma"], [0.188, 0.226, 0.294], rtol=0.35)
