"""Cases that name a model.py."""

import os
import runpy
import sys

import numpy as np
import pandas as pd
import pytest

import lobster_jax as lj
from lobster_jax.cases.case import bundled_cases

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


@pytest.mark.parametrize("lazily", [False, True])
@pytest.mark.parametrize("place", ["case", "elsewhere"])
def test_an_edit_to_a_module_that_it_imports_is_seen(cli, tmp_path, monkeypatch, place, lazily):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    case, helper = tmp_path / "case", tmp_path / place / "biology.py"
    for folder in (case, helper.parent):
        folder.mkdir(exist_ok=True)
    (case / "case.toml").write_text('format_version = 1\nmodel.kind = "python"\n')
    (case / "model.py").write_text(
        f"import sys, lobster_jax as lj\nsys.path.append({str(tmp_path / 'elsewhere')!r})\n"
        f"{'' if lazily else 'import biology'}\n"
        "def mean(p, y):\n    import biology\n    return (p['m'] - biology.M) ** 2\n"
        "def build(folder):\n    return lj.Model(mean, {'m': lj.Parameter(0.0)}), None\n"
    )
    for M in (3, 5):  # Of one size and one time, which Python's own bytecode cache cannot tell apart.
        helper.write_text(f"M = {M}")
        os.utime(helper, (0, 0))
        assert cli("fit", case, "--out", tmp_path / "out")[0] == 0
        assert lj.load(tmp_path / "out/fit.nc").estimates["m"] == pytest.approx(M)
        assert lj.Case(case).fit().estimates["m"] == pytest.approx(M)
    assert "up to date" in cli("fit", case, "--out", tmp_path / "out")[1] and "biology" not in sys.modules


PROJECTING = """
import equinox as eqx


class Truth(eqx.Module):
    r: float
    K: float
    biomass: float
    years: range = eqx.field(static=True)

    def init(self, key, replicate):
        return self.biomass, {"index": self.biomass, "tac": 10.0}

    def step(self, biomass, tac, key):
        catch = jnp.minimum(tac, biomass / 2)
        following = biomass + self.r * biomass * (1 - biomass / self.K) - catch
        green = (biomass > self.K / 2) & (catch < self.r * biomass / 2)
        return following, {"index": following}, {"biomass": biomass, "catch": catch, "green": green}


class Share(eqx.Module):
    rate: float

    def init(self, observation):
        return None

    def step(self, memory, observation):
        return None, self.rate * observation["index"]


rules = {"share": Share}


def operating_model(estimates, data, years):
    found = estimates.estimates
    return Truth(float(found["r"]), float(found["K"]), float(found["biomass"][-1]), range(2013, 2013 + years))
"""


def test_a_model_file_supplies_its_own_operating_model_and_rules(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    catch, cpue = (
        [20, 30, 40, 40, 35, 30, 15, 10, 10, 10, 10, 10],
        [63, 52, 55, 43, 42, 33, 35, 32, 39, 38, 45, 44],
    )
    pd.DataFrame({"year": range(2001, 2013), "catch": catch, "cpue": cpue}).to_csv("t.csv", index=False)
    assert cli("init", "python", "mine", "--data", "t.csv")[0] == 0
    with open("mine/model.py", "a") as model, open("mine/case.toml", "a") as case:
        model.write(PROJECTING)
        case.write("[mse]\nreplicates = 4\noperating_model.years = 100\n")
        case.write('rules = [{ name = "mine", family = "share", rate = [0.05, 0.1] }]\n')
    code, printed = cli("mse", "mine")
    assert code == 0 and "chance of being in the green" in printed, printed
    found = lj.load("mine-results/fit.nc").estimates
    table = pd.read_csv("mine-results/mse.csv", index_col=0)
    rates = np.array([0.05, 0.1])
    np.testing.assert_allclose(table["mean_biomass"], found["K"] * (1 - rates / found["r"]), rtol=0.02)
