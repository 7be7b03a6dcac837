import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lobster_jax as lj
from lobster_jax.workflow.new_cases import copy_case


@pytest.fixture
def case(tmp_path):
    copy_case("redfish", tmp_path / "case")
    return tmp_path / "case"


@pytest.mark.slow
def test_one_command_fits_and_tabulates_every_run(cli, tmp_path):
    code, printed = cli("scenarios", "redfish", "--out", tmp_path)
    assert code == 0 and "20 of 20 converged" in printed
    table = pd.read_csv(tmp_path / "scenarios.csv", index_col=0)
    assert_allclose(table.filter(like="-lnL").sum(axis=1), table["objective"])
    assert table.loc["10", "parameters"] == table.loc["3", "parameters"] + 1
    assert (table.filter(like=" cv").drop(columns="survey_q cv").drop("10") > 0).all(axis=None)
    for general, special in (("5", "1"), ("7", "3"), ("10", "4"), ("14", "3"), ("3", "15b"), ("16b", "16a")):
        assert table.loc[general, "objective"] <= table.loc[special, "objective"] + 1e-8
    assert cli("fit", "redfish", "--scenario", "16b", "--out", tmp_path / "one")[0] == 0
    names = ["K", "depletion", "MSY", "Bmsy", "MSYL", "RY"]
    assert_allclose(
        pd.read_csv(tmp_path / "one/estimates.csv", index_col=0).estimate[names],
        table.loc["16b", names].astype(float),
    )


@pytest.mark.slow
def test_the_commented_settings_sample_and_test_rules(cli, case, tmp_path):
    text = (case / "case.toml").read_text().split("# `run` fits")[0]
    for line in ("target_accept", "parameters.fishery", "[mse]", "operating_model", "rules"):
        text = text.replace(f"# {line}", line)
    (case / "case.toml").write_text(text.replace("# [sample]", "[sample]\nwarmup = 500\ndraws = 1500"))
    code, printed = cli("run", case, "--out", tmp_path / "out")
    assert code == 0, printed
    fit, posterior = (lj.load(tmp_path / "out" / name) for name in ("fit.nc", "posterior.nc"))
    assert abs(posterior["posterior"]["K"].median() - fit.estimates["K"]) < fit.std_errors["K"]
    table = pd.read_csv(tmp_path / "out/mse.csv")
    assert table["finalDepletion"].is_monotonic_decreasing and table["meanCatch"][0] == pytest.approx(3)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("commercial_lengths.csv", ",386,", ",-386,", "line 3, column '21': '-386' must be 0 or more"),
        ("commercial_lengths.csv", ",386,", ",-386,", "line 3, column '21'"),
        ("commercial_lengths.csv", "\n1970,", "\n1870,", "lengths for 1870"),
        ("commercial_lengths.csv", ",45,46", ",45,large", "'large' is not a length"),
        ("case.toml", "step = 1", "step = 2", "which the model lacks"),
        ("case.toml", "flat_from = 25", "flat_from = 26", "(In scenario '15a'.)"),
        ("case.toml", "h = 0.67", "h = 0.1", "h above 0.2"),
        ("case.toml", '"punt-kennedy"', '"multinomial"', "sample_size"),
        ("case.toml", '"16a", "16b"]', '"16a", "17"]', "no scenario '17'"),
    ],
)
def test_bad_input_is_refused_before_any_fit(cli, case, tmp_path, file, old, new, message):
    (case / file).write_text((case / file).read_text().replace(old, new, 1))
    code, printed = cli("run", case, "--out", tmp_path / "out")
    assert code == 2 and message in printed and file in printed
    assert not (tmp_path / "out").exists()
