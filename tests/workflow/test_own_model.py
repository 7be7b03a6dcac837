"""Cases that name a model.py."""

import runpy

import numpy as np
import pandas as pd
import pytest

import lobster_jax as lj
from lobster_jax.workflow.case import bundled_cases

FOLDER = bundled_cases()["catch-at-age"]
MEAN = """import lobster_jax as lj
def mean(p, y):
    return (p["m"] - y) ** 2 / 2
def build(folder):
    return lj.Model(mean, {"m": lj.Parameter(0.0)}), float((folder / "y.txt").read_text())
"""


@pytest.mark.slow
def test_the_catch_at_age_example_recovers_its_truth(cli, tmp_path):
    code, printed = cli("run", "catch-at-age", "--out", tmp_path)
    assert code == 0 and "simulated" in printed
    fit = lj.load(tmp_path / "fit.nc")
    for name, true in runpy.run_path(FOLDER / "simulate.py")["TRUTH"].items():
        assert abs(fit.estimates[name] - true) < 3 * fit.std_errors[name]
    true = np.log(
        pd.read_csv(FOLDER / "simulated_catch_and_survey.csv").true_numbers.to_numpy().reshape(41, 10)
    )
    assert 0.88 < np.mean((fit.lower["ln_N"] < true) & (true < fit.upper["ln_N"])) < 0.995
    residuals = lj.one_step_residuals(*runpy.run_path(FOLDER / "model.py")["build"](FOLDER), fit)
    assert abs(np.std([residuals["catch"][2:], residuals["survey"][2:]]) - 1) < 0.08


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case.toml").write_text('format_version = 1\nmodel.kind = "python"\n')
    (tmp_path / "model.py").write_text(MEAN)
    (tmp_path / "y.txt").write_text("3")
    return tmp_path


def test_a_change_to_any_file_it_might_read_refits(cli, case):
    assert cli("fit", case, "--out", case / "out")[0] == 0
    assert "up to date" in cli("fit", case, "--out", case / "out")[1]
    (case / "y.txt").write_text("5")
    cli("fit", case, "--out", case / "out")
    assert lj.load(case / "out/fit.nc").estimates["m"] == pytest.approx(5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("- y)", "- z)", "model.py, line 3: NameError"),
        ("p, y):", "p, y)", "model.py, line 2: SyntaxError"),
        ('p["m"]', 'p["mm"]', "model.py, line 3: The model reads a parameter 'mm'"),
        ("def build", "def make", "must define build(folder)"),
    ],
)
def test_its_errors_give_the_line(cli, case, old, new, message):
    (case / "model.py").write_text(MEAN.replace(old, new))
    code, printed = cli("fit", case, "--out", case / "out")
    assert code == 2 and message in printed
