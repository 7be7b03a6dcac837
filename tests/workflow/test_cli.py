import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from lobster_jax.workflow.new_cases import copy_case
from lobster_jax.workflow.stages.results_folder import fingerprint

SMALL_MSE = """
[mse]
replicates = 20
rules = [{ name = "flat", family = "constant", tac = [10, 90] }]
screen = [{ indicator = "pct_collapsed", at_most = 20 }]
"""


@pytest.fixture
def case(tmp_path):
    copy_case("cra9", tmp_path / "case")
    return tmp_path / "case"


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.lowest
def test_fit_writes_its_files_and_reuses_only_what_is_current(cli, case, tmp_path):
    out, settings = tmp_path / "out", case / "case.toml"
    settings.write_text(settings.read_text().split("[sample]")[0].replace("CRA 9", "<script>") + SMALL_MSE)
    code, printed = cli("run", case, "--out", out)
    assert code == 0 and "1 of 2 candidates" in printed
    estimates = pd.read_csv(out / "estimates.csv", index_col="name")
    assert list(estimates.columns) == ["estimate", "std_error", "cv", "lower", "upper"]
    assert_allclose(estimates.estimate[["K", "MSY"]], [1116.53, 91.732], rtol=1e-4)
    assert set(json.loads((out / "run.json").read_text())["inputs"]) == {"case.toml", "cra9.csv"}
    assert "<script>" not in (out / "report.html").read_text()
    assert cli("report", case, "--out", out)[1].count("up to date") == 3

    edit(case / "cra9.csv", "1.473", "1.573")
    printed = cli("fit", case, "--out", out)[1]
    assert "up to date" not in printed and "Out of date, and left out here: mse.nc" in printed


def test_an_unconverged_fit_exits_with_3_and_says_so(cli, case, tmp_path):
    edit(
        case / "case.toml",
        "start = 0.1, lower = 0.01, upper = 5",
        "start = 0.1, lower = 0.01, upper = 5, phase = 2",
    )
    edit(case / "case.toml", "start = [-9.3, -12.8]", "start = -19")
    edit(case / "case.toml", "ln_q = { start = -19,", "ln_q = { start = -19, phase = 3,")
    edit(case / "case.toml", "sigma = { start = 0.15,", "sigma = { start = 0.1, fixed = true,")
    edit(case / "case.toml", "K = { start = 1200,", "K = { start = 9000, fixed = true,")
    edit(case / "case.toml", "r = { start = 0.25,", "r = { start = 1, fixed = true,")
    code, printed = cli("run", case, "--out", tmp_path / "out")
    assert code == 3 and "NOT CONVERGED" in printed and "Sampling" not in printed
    assert "NOT CONVERGED" in (tmp_path / "out/report.html").read_text()


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("case.toml", "likelihood =", "liklihood =", "'model.liklihood'. Did you mean 'likelihood'?"),
        ("case.toml", "K = { start", "K = { strat", "'parameters.K.strat'. Did you mean 'start'?"),
        ("case.toml", "start = 0.25", "start = 2.5", "r starts at 2.5, outside its bounds"),
        ("case.toml", "start = 0.25", 'start = "x"', "'parameters.r.start' is 'x'"),
        ("case.toml", "[-9.3, -12.8]", "[-9, -9, -9]", "'ln_q' has 2 elements"),
        ("case.toml", "format_version = 1", "format_version = 99", "Upgrade lobster-jax"),
        ("case.toml", 'unit = "t"', "unit = t", "line 3"),
        ("case.toml", '"minTACC"', '"minTAC"', "Did you mean 'minTACC'?"),
        ("case.toml", "productivity =", "productivty =", "Did you mean 'productivity'?"),
        ("case.toml", "right = [1.75, 2]", "right = 0.5", "left <= right"),
        ("case.toml", "right = [1.75, 2]", "", "need right as a number"),
        ("cra9.csv", "1964,", "1963,", "year 1963 is repeated"),
        ("cra9.csv", "1963,", "1961,", "Year 1961 is followed by 1964"),
        ("cra9.csv", "238.3", "-238.3", "'total' is -238.3 in 1965"),
        ("cra9.csv", "238.3", "", "'total' is missing in 1965"),
        ("cra9.csv", "238.3", "238,3", "has 11 cells"),
        ("cra9.csv", "1.473", "-999", "column 'cpue_pot': '-999' is negative, and looks like a code"),
        ("case.toml", "replicates = 2500", "replicates = 2_000_000_000", "less than or equal to 100000000"),
        ("case.toml", "replicates = 2500", "replicates = 90_000_000", "half this machine's memory"),
        ("case.toml", "years = 50", "years = 5000", "less than or equal to 1000"),
        (
            "case.toml",
            "[fit]",
            "[diagnose]\nprofiles = ['MYS']\n[fit]",
            "no parameter or derived quantity 'MYS'",
        ),
        ("cra9.csv", "1.473", "0", "'cpue_pot' is 0 in 2009"),
        ("cra9.csv", "1.473", "1.4 73", "column 'cpue_pot': '1.4 73' is not a number"),
    ],
)
def test_bad_input_names_the_file_and_place_and_writes_nothing(cli, case, tmp_path, file, old, new, message):
    edit(case / file, old, new)
    code, printed = cli("run", case, "--out", tmp_path / "out")
    assert code == 2 and message in printed and file in printed
    assert not (tmp_path / "out").exists()
    assert cli("check", case) == (code, printed)


def test_other_peoples_folders_are_left_alone(cli, case):
    before = {path: path.read_bytes() for path in case.iterdir()}
    assert cli("fit", "cra9", "--out", case)[0] == cli("init", "cra9", case)[0] == 2
    assert before == {path: path.read_bytes() for path in case.iterdir()}


def test_reordering_a_grid_is_a_change_since_it_renumbers_the_rules():
    assert fingerprint({"left": [1, 2], "height": [3, 4]}) != fingerprint({"height": [3, 4], "left": [1, 2]})


@pytest.mark.slow
def test_the_process_error_flag_fits_a_state_space_model(cli, case, tmp_path):
    data = 'data = { file = "cra9.csv", catch = "total", indices = ["cpue_day", "cpue_pot"] }'
    (case / "case.toml").write_text(f'format_version = 1\nmodel.kind = "production"\n{data}\n')
    code, printed = cli("fit", case, "--process-error", "--out", tmp_path / "out")
    assert code == 0, printed
    names = set(pd.read_csv(tmp_path / "out/estimates.csv")["name"])
    assert {"sigma_process", "ln_depletion[2009]"} <= names
