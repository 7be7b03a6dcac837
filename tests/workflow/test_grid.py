"""A case's grid of operating models, its management and the tuning of every candidate."""

import shutil
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lobster_jax as lj

STOCK = Path(lj.__file__).parent / "assessments/production/simulated_stock.csv"
CASE = """format_version = 1
model.kind = "production"
data = { file = "stock.csv", indices = ["cpue"] }
[mse]
replicates = 200
operating_model = { years = 12, process_sd = 0.1, draws = 200 }
management = { interval = 3, data_lag = 1, max_increase = 0.5 }
tune = { indicator = "PGK", target = 60 }
screen = [{ indicator = "risk3", at_most = 50 }]
rules = [
  { name = "constant", family = "constant", tac = 10, tune = { between = [0, 5000] } },
  { name = "timid", family = "constant", tac = 1e-3 },
]
[mse.grid.r]
fitted = { weight = 3 }
low = { parameters.r = { start = 0.2, fixed = true } }
[mse.grid.regime]
usual = {}
poor = { operating_model.regime_shift.multiplier = 0.3 }
"""


def case_in(folder, text=CASE):
    shutil.copy(STOCK, folder / "stock.csv")
    (folder / "case.toml").write_text(text)
    return str(folder)


@pytest.mark.slow
@pytest.mark.ci
def test_every_candidate_is_tuned_on_the_weighted_grid(cli, tmp_path):
    code, printed = cli("tune", case_in(tmp_path), "--out", str(out := tmp_path / "out"))
    assert code == 0 and "timid was not tuned" in printed, printed
    assert [path.name for path in (out / "grid").iterdir()] == ["r-low"]
    pooled = pd.read_csv(out / "mse.csv", index_col="procedure")
    assert pooled["PGK"]["constant"] == pytest.approx(60, abs=0.5)
    assert pooled["failed_on"]["timid"] == "the tuning target"
    each = pd.read_csv(out / "mse-by-operating-model.csv").query("procedure == 'constant'")
    assert_allclose(each["weight"], [3 / 8, 3 / 8, 1 / 8, 1 / 8])
    assert each["PGK"] @ each["weight"] == pytest.approx(pooled["PGK"]["constant"])
    effects = pd.read_csv(out / "factor-effects.csv", index_col="procedure")
    assert effects.loc["constant", ["largest", "highest"]].tolist() == ["regime", "poor"]


@pytest.mark.parametrize(
    ("old", "new", "reason"),
    [
        ("weight = 3", "weight = -3", "mse.grid.r.fitted.weight"),
        ("interval = 3", "interval = 0", "interval is 0"),
        ("usual = {}", "usual = { parameters.r.start = 0.1 }", "both change parameters.r.start"),
        ("regime_shift", "regime_shfit", "In the operating model 'r fitted, regime poor'"),
        ('"risk3"', '"risk3_late"', "no indicator 'risk3_late'"),
    ],
)
def test_a_slip_is_found_before_anything_is_fitted(cli, tmp_path, old, new, reason):
    code, printed = cli("check", case_in(tmp_path, CASE.replace(old, new)))
    assert code != 0 and reason in printed
