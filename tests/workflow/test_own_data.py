"""A scientist's own table, from a bare fit to harvest rules; and results that survive mishaps."""

import errno
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lobster_jax as lj
from lobster_jax.cases.starters import Request
from lobster_jax.workflow.new_cases import table_case
from lobster_jax.workflow.stages.run import Run

STOCK = lj.read_table(Path(lj.__file__).parent / "assessments/production/simulated_stock.csv")
FIXTURES = Path(__file__).parents[1] / "fixtures/format-1"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_bare_table_gives_the_published_fit_and_says_which_columns_it_used(cli, validation):
    table = pd.read_csv(validation / "albacore.csv").assign(cpue_cv=0.2, notes="ok")
    table.rename(columns=str.title).to_csv("mine.csv", sep=";", decimal=",", index=False)
    code, printed = cli("fit", "mine.csv", "--model", "schaefer")
    assert (
        code == 0
        and "Indices: cpue. Ignored: Cpue_Cv, Notes." in printed
        and "cannot determine" not in printed
    )
    estimates = pd.read_csv("mine-results/estimates.csv", index_col="name")["estimate"]
    assert_allclose(estimates[["r", "K", "MSY"]], [0.319724, 243.366, 19.4525], rtol=1e-5)


@settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.floats(-6, 9), st.floats(-9, 9))
@pytest.mark.slow
def test_units_scale_through(tmp_path_factory, mass, rate):
    def fitted(mass, rate):
        folder = tmp_path_factory.mktemp("units")
        STOCK.assign(catch=STOCK["catch"] * mass, cpue=STOCK["cpue"] * rate).to_csv(
            folder / "t.csv", index=False
        )
        return Run(table_case(Request("fox", [folder / "t.csv"]), {}), folder / "out").fit()

    plain, scaled = fitted(1, 1), fitted(10**mass, 10**rate)
    assert_allclose(
        scaled.summary(["K", "MSY"]).iloc[:, :2],
        plain.summary(["K", "MSY"]).iloc[:, :2] * 10**mass,
        rtol=1e-5,
    )


def test_data_without_contrast_are_called_uninformative(cli):
    STOCK.assign(cpue=1 + 0.1 * np.sin(STOCK["year"] ** 2)).to_csv("flat.csv", index=False)
    assert "These data cannot determine" in cli("fit", "flat.csv")[1]


def test_names_from_a_file_stay_text(cli):
    name = "=cmd|<script>$a^$/x"
    STOCK.rename(columns={"cpue": name}).to_csv("t.csv", index=False)
    assert "Choose the indices with --index" in cli("fit", "t.csv")[1] and not Path("t-results").exists()
    assert cli("fit", "t.csv", "--index", name)[0] == 0
    assert "<script>" not in Path("t-results/report.html").read_text()
    assert name in lj.load("t-results/fit.nc").observations


@pytest.mark.parametrize("name", ["schaefer", "fox", "pella-tomlinson", "catch-at-length", "python"])
def test_each_models_new_case_is_valid(cli, name):
    assert cli("init", name, "new")[0] == 0
    if name == "catch-at-length":
        Path("new/case.toml").write_text(Path("new/case.toml").read_text().split("[compare]")[0])
    code, printed = cli("check", "new")
    assert code == 0 and "is in order" in printed and os.listdir() == ["new"]


@pytest.mark.slow
def test_a_users_stock_is_sampled_diagnosed_managed_and_exported_by_settings_alone(cli):
    STOCK.assign(cpue=STOCK["cpue"].mask(STOCK["year"] == 2000, -999)).to_excel("mine.xlsx", index=False)
    assert cli("init", "schaefer", "stock", "--data", "mine.xlsx", "--missing=-999")[0] == 0
    search = 'optimise = { rule = "constant-1", maximise = "meanComm", between = { tac = [0, 150] } }'
    text = Path("stock/case.toml").read_text().replace("[mse]\n", f"[mse]\n{search}\n")
    Path("stock/case.toml").write_text(text + '[[mse.rules]]\nname = "refit"\nfamily = "refit"\n')
    code, printed = cli("run", "stock")
    assert code == 0 and all(
        word in printed for word in ("Posterior.", "Diagnostics.", "meets every limit")
    ), printed
    page = Path("stock-results/report.html").read_text("utf-8")
    assert "Mohn&#39;s rho" in page and "LOO" in re.sub(r'src="[^"]*"', "", page)
    catches = pd.read_csv("stock-results/mse.csv", index_col="procedure").query("passed")["meanComm"]
    assert 70 < catches["refit"] < 100 and catches["optimised"] >= catches.filter(like="constant").max()
    assert cli("export", "stock")[0] == cli("compare", "stock", "stock-results/admb/model.par")[0] == 0
    draws = lj.admb.read_psv("stock-results/admb/model.psv")
    assert (draws[:, 0] == lj.load("stock-results/posterior.nc").posterior["K"].values.ravel()).all()
    assert cli("fit", "stock", "--start", "stock-results/admb/model.par", "--out", "again")[0] == 0
    assert_allclose(lj.load("again/fit.nc").objective, lj.load("stock-results/fit.nc").objective)


def test_work_stored_in_format_1_opens_whole(cli):
    fit, posterior, result, checks = (
        lj.load(FIXTURES / f"results/{name}.nc") for name in ("fit", "posterior", "mse", "diagnostics")
    )
    tables = {
        name: pd.read_csv(FIXTURES / f"results/{name}.csv", index_col=0)
        for name in ("estimates", "mse", "diagnostics")
    }
    pd.testing.assert_frame_equal(fit.summary(), tables["estimates"])
    assert_allclose(
        np.diag(fit.covariance(["K", "MSY"])) ** 0.5, tables["estimates"]["std_error"][["K", "MSY"]]
    )
    assert_allclose(lj.mse.summarise(result)["meanComm"], tables["mse"]["meanComm"])
    assert [check.verdict for check in checks.values()] == list(tables["diagnostics"]["verdict"])
    assert posterior["log_likelihood"]["cpue"].shape == (2, 20, 30)

    shutil.copytree(FIXTURES, "old")
    assert cli("fit", "old/case", "--out", "old/results")[0] in (0, 3)
    pd.testing.assert_frame_equal(lj.load("old/results/fit.nc").summary(), fit.summary(), rtol=1e-5)

    record = Path("old/results/run.json")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format_version": 99}))
    before = {path: path.read_bytes() for path in record.parent.iterdir()}
    code, printed = cli("fit", "old/case", "--out", "old/results")
    assert (
        code == 2
        and "Upgrade" in printed
        and before == {path: path.read_bytes() for path in record.parent.iterdir()}
    )


def test_a_full_disk_leaves_earlier_results_whole(cli, monkeypatch):
    STOCK.to_csv("t.csv", index=False)
    cli("fit", "t.csv")
    before = {path: path.read_bytes() for path in Path("t-results").iterdir()}

    def full(path, content):
        with path.open("wb") as handle:
            handle.write(content[:100])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Path, "write_bytes", full)
    code, printed = cli("fit", "t.csv", "--model", "fox")
    assert code == 2 and "Free some space" in printed
    assert before == {path: path.read_bytes() for path in Path("t-results").iterdir()}


@pytest.mark.slow
def test_a_run_killed_during_its_mse_resumes_to_the_same_numbers(cli, monkeypatch):
    from lobster_jax.mse.blocks import Job

    cli("init", "schaefer", "stock")
    text = Path("stock/case.toml").read_text()
    text = text.split("[sample]")[0] + "[mse]" + text.split("[mse]")[1]
    Path("stock/case.toml").write_text(
        text.replace("replicates = 2000", "replicates = 131072").replace("years = 30", "years = 100")
    )
    command = [
        sys.executable,
        "-c",
        "from lobster_jax.cli import main; main()",
        "mse",
        "stock",
        "--out",
        "broken",
    ]
    with subprocess.Popen(command) as process:
        while process.poll() is None and len(list(Path("broken").glob("unfinished-blocks/*.npz"))) < 3:
            time.sleep(0.005)
        process.kill()
    saved, run, ran = list(Path("broken").glob("unfinished-blocks/*.npz")), Job.run, []
    assert process.returncode == -signal.SIGKILL and not Path("broken/mse.nc").exists()
    saved[0].write_bytes(saved[0].read_bytes()[:1000])

    monkeypatch.setattr(
        Job, "run", lambda job, *block: ran.append(bool(job.task.plan.keep)) or run(job, *block)
    )
    assert "Fitting: up to date" in cli("mse", "stock", "--out", "broken")[1]
    assert ran.count(False) == 32 - len(saved) + 1 and not Path("broken/unfinished-blocks").exists()
    cli("mse", "stock", "--out", "unbroken")
    assert lj.load("broken/mse.nc").identical(lj.load("unbroken/mse.nc"))
