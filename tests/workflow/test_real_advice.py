"""`advise`: ICES's worked example, agreement with the loop, tuned values and exceptional circumstances."""

from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lobster_jax as lj
from lobster_jax import mse
from lobster_jax.workflow.stages.tested_ranges import RealSeries, _ranges, compare


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("family", "stated", "expected"),
    [
        (
            "rfb",
            ["reference_length=344.25"],
            [
                "= 0.738718",
                "Lc = 260,",
                "319.1974 / 344.25 = 0.927225",
                "= 1133.54",
                "2023 and 2024: 1219.40",
            ],
        ),
        ("rfb", ["length_at_capture=264", "Linf=585", "k=0.11"], ["= 344.25", "= 1133.54"]),
        ("rb", [], ["= 643.42", "TAC for 2023 and 2024: 1219.40"]),
        ("chr", ["reference_length=330"], ["2016 and 2019", "= 2212.270", "= 1137.58", "for 2023: 1219.40"]),
    ],
)
def test_the_plaice_advice_of_cat3advices_vignette(cli, validation, family, stated, expected):
    folder = validation / "data_limited"
    lengths = [] if family == "rb" else ["--lengths", folder / "ple7e_length.csv"]
    changes = [word for change in stated for word in ("--set", change)]
    tables = [folder / "ple7e_idx.csv", "--data", folder / "ple7e_catch.csv"]
    code, printed = cli("advise", family, *tables, *lengths, *changes)
    assert code == 0 and "Warning" not in printed and "= 0.392472" in printed, printed
    assert [text for text in expected if text not in printed] == [], printed


YEARS = np.arange(2000, 2016)
random = np.random.default_rng(2)
TABLE = pd.DataFrame(
    {
        "year": YEARS,
        "index": np.where(YEARS == 2011, np.nan, np.exp(0.4 * random.normal(size=16))),
        "catch": random.uniform(80, 120, 16),
        "mean_length": 30 + 2 * random.normal(size=16),
    }
)


class Replayed(eqx.Module):
    """An operating model whose past is the table."""

    years = range(2016, 2022)

    def init(self, key, replicate):
        known = {"tac": 100.0, "history_ends": 2015, "true_index": TABLE["index"].iloc[-1]}
        for name in ("index", "catch", "mean_length"):
            known |= {name: TABLE[name].iloc[-1], f"{name}_history": TABLE[name].to_numpy()}
        return 0.0, known

    def step(self, state, tac, key):
        return state, {"index": 1.0, "catch": tac, "mean_length": 30.0}, {}


RULES = {
    "constant": mse.ConstantTAC(150),
    "ratio": mse.IndexRatioRule(),
    "target": mse.IndexTargetRule(90, reference_years=[2002, 2006]),
    "2-over-3": mse.TwoOverThreeRule(),
    "rb": mse.RbRule(multiplier=0.9),
    "rfb": mse.RfbRule(reference_length=29, base="catch"),
    "chr": mse.ChrRule(reference_length=30, multiplier=0.8, discard_rate=0.2, discard_survival=0.5),
}


@pytest.mark.parametrize("name", list(RULES))
def test_advice_is_the_first_tac_of_the_loop(name):
    management = mse.Management(interval=3, data_lag=2, max_increase=0.4, max_decrease=0.6)
    result = lj.evaluate(Replayed(), RULES[name], replicates=1, trajectories=["tac"], management=management)
    advice = lj.advise(RULES[name], TABLE, tac=100, management=management, for_year=2016)
    assert advice.years == range(2016, 2019) and advice.tac != 100
    assert_allclose(result["tac"].values[0, 0, :3], advice.tac, rtol=1e-12)
    assert "could not be checked" in str(advice) and "2016 to 2018" in str(advice)


def test_constant_F_is_applied_to_an_estimate_of_the_stock():
    table = pd.DataFrame({"year": [2020, 2021], "biomass": [900, 1000]})
    advice = lj.advise("constant-F", table, tac=50, settings={"multiplier": 0.8, "harvest_rate": 0.1})
    assert advice.tac == pytest.approx(80) and advice.years == range(2021, 2022)
    with pytest.raises(lj.InputError, match="--set harvest_rate"):
        lj.advise("constant-F", table, tac=50)


@pytest.mark.parametrize("heading", ["cv", "survey_se", "upper", "survey q95", "n_tows", "effort", "month"])
def test_an_error_a_count_or_a_date_is_not_taken_for_an_index(heading):
    table = pd.DataFrame({"year": range(2016, 2021), heading: 0.2, "survey": [10, 10, 10, 11, 11]})
    assert lj.advise("2-over-3", table, tac=100).tac == pytest.approx(100 * 1.1 * 0.8)
    with pytest.raises(lj.InputError, match="has no index"):
        lj.advise("2-over-3", table.drop(columns="survey"), tac=100)


def test_chr_takes_the_discards_that_live_out_of_each_years_catch():
    table = pd.DataFrame({"year": [2019, 2020], "index": [2, 4], "catch": [100, 120], "discards": [20, 40]})
    settings = {"reference_years": [2019, 2020], "discard_survival": 0.5, "discard_rate": 0.4}
    expected = 4 * (90 / 2 + 100 / 4) / 2 * 0.5 / (1 - 0.4 * 0.5)
    assert lj.advise("chr", table, tac=90, settings=settings).tac == pytest.approx(expected)


LONG = "year,gear,length,numbers\n" + "".join(
    f"2015,{gear},{length},{count}\n"
    for gear, counts in (("pots", (1, 2, 10, 0)), ("nets", (3, 4, 2, 2)))
    for length, count in zip((10, 20, 30, 40), counts, strict=True)
)


@pytest.mark.parametrize(
    "text",
    [
        LONG,
        LONG.replace("gear", "quarter").replace("pots", "1").replace("nets", "2"),
        "year,10,20,30,40\n2015,4,6,12,2\n",
        "year,kind,10,20,30,40\n2015,kept,1,2,10,0\n2015,discarded,3,4,2,2\n",
        "Length (cm);2014;2015\n10;;4\n20;;6\n30;;12\n40;;2\n",
    ],
)
def test_lengths_are_read_in_any_layout(text):
    Path("lengths.csv").write_text(text)
    printed = str(lj.advise(mse.RfbRule(Linf=60), TABLE, tac=100, lengths="lengths.csv"))
    assert "Lc = 20," in printed and "28.0000 / 30 =" in printed  # (6 x 20 + 12 x 30 + 2 x 40) / 20


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("rfb t.csv --tac 9 --set Linf=60", "--lengths"),
        ("rfb t.csv --tac 9 --lengths l.csv", "--set Linf"),
        ("rfb t.csv --tac 9 --lengths l.csv --set Linf=600", "unit of the length table"),
        ("rfb t.csv --tac 9 --lengths twice.csv --set Linf=60", "is repeated"),
        ("chr t.csv --tac 9 --lengths l.csv --set reference_length=35", "no harvest rate"),
        ("rb t.csv", "--tac"),
        ("rb t.csv --tac 9 --for-year 2030", "up to 2028"),
        ("rb t.csv --tac 9 --for-year 2003", "needs index in more of"),
        ("rb t.csv --tac 9 --set multiplier=half", "Give a number"),
        ("rbf t.csv --tac 9", "Did you mean"),
        ("index-target t.csv --tac 9", "--set target_tac"),
    ],
)
def test_what_is_lacking_is_named(cli, arguments, message):
    TABLE.drop(columns="mean_length").to_csv("t.csv", index=False)
    Path("l.csv").write_text(LONG)
    Path("twice.csv").write_text(LONG + "2015,pots,10,1\n")
    code, printed = cli("advise", *arguments.split())
    assert code == 2 and message in printed, printed


class TwoSurveys(eqx.Module):
    """Its second index is spread evenly from `low` to `low` + 1."""

    low: float
    years = range(2020, 2023)

    def init(self, key, replicate):
        return replicate / 1000, {"index": 1.0, "indices": jnp.ones(2), "tac": 5.0}

    def step(self, share, tac, key):
        return share, {"index": 1.0, "indices": jnp.array([1.0, self.low + share])}, {"catch": tac}


def test_the_ranges_of_each_index_are_pooled_by_weight():
    truths = mse.ReferenceSet({"a": TwoSurveys(0.0), "b": TwoSurveys(10.0)}, {"a": 0.9, "b": 0.1})
    ranges = _ranges(truths, {"flat": mse.ConstantTAC(5)}, {"replicates": 1000})["observed"][:, 0]
    assert_allclose(ranges[:, 0, 3], [0.025 / 0.9, 0.5 / 0.9, 10.75], atol=2e-3)
    years = np.array([2019, 2020, 2021])
    used = [RealSeries("a", years, np.ones(3)), RealSeries("b", years, np.array([99, 10.7, 10.8]))]
    verdict = compare(ranges, used, [], RealSeries("the catch", years, np.array([9, 4.99, 4])))
    assert len(verdict.warnings) == 2 and all("In 2021" in text for text in verdict.warnings)


CASE = """format_version = 1
model.kind = "production"
data = { file = "stock.csv", indices = ["cpue"] }
[mse]
replicates = 128
operating_model = { years = 8, process_sd = 0.05 }
management = { interval = 2, max_decrease = 0.1 }
tune = { indicator = "catch_mean", target = TARGET }
rules = [{ name = "ratio", family = "index-ratio" }]
"""


@pytest.mark.slow
def test_a_slope_rule_is_applied_as_it_was_tested_and_its_failure_is_told(cli):
    stock = pd.read_csv(Path(lj.__file__).parent / "assessments/production/simulated_stock.csv", comment="#")
    Path("case").mkdir()
    stock.to_csv("case/stock.csv", index=False)
    # The data end in 2025, so the first TAC is for 2027. With that lag, it can use the data up to 2024.
    Path("case/case.toml").write_text(
        CASE.partition("management")[0] + "management.data_lag = 2\n"
        'screen = [{ indicator = "meanComm", at_least = 1000 }]\n'
        'rules = [{ name = "usual", family = "slope", max_change = 0.5 },\n'
        '  { name = "stated", family = "slope", max_change = 0.5, reference_years = [2022, 2024] }]\n'
    )
    cli("mse", "case")
    catches = lj.load("case-results/mse.nc")["meanComm"]
    assert_allclose(catches.sel(procedure="usual"), catches.sel(procedure="stated"))
    advice = lj.advise("usual", stock, tac=60, case="case")
    assert "(2022 to 2024)" in advice.steps[-4] and "'usual' FAILED its tests" in advice.warnings[0]
    assert advice.tac == lj.advise("stated", stock, tac=60, case="case").tac


@pytest.mark.slow
def test_a_case_gives_its_tuned_value_its_management_and_the_ranges_of_its_tests(cli):
    stock = pd.read_csv(Path(lj.__file__).parent / "assessments/production/simulated_stock.csv", comment="#")
    Path("case").mkdir()
    stock.to_csv("case/stock.csv", index=False)
    Path("case/case.toml").write_text(CASE.replace("TARGET", str(0.95 * stock["catch"].iloc[-1])))
    command = ("advise", "case", "new.csv", "--rule", "ratio", "--tac", 100)

    def observed(years, index, catch):
        later = pd.DataFrame({"year": years, "cpue": index, "catch": catch})
        pd.concat([stock[["year", "cpue", "catch"]], later]).to_csv("new.csv", index=False)
        return cli(*command)[1]

    last = stock["year"].iloc[-1]
    assert "--set multiplier=VALUE" in observed([last + 1], 1.0, 1.0)
    assert "could not be checked, since there are no results" in cli(*command, "--set", "multiplier=1")[1]

    cli("mse", "case")
    tuned = float(lj.load("case-results/tuning.nc")["value"][0])
    ranges = lj.load("case-results/tested-ranges.nc")["observed"].sel(procedure="ratio")
    fans, years = lj.load("case-results/fans.nc").sel(procedure="ratio", quantile=0.5), ranges["year"].values
    catch, index = ranges.sel(quantile=0.5).values[:2].T
    assert_allclose(ranges.sel(quantile=0.5, series="index"), fans["index"])

    printed = observed(years[:2], index, catch)
    assert f"multiplier = {tuned:.6g} is the tuned value" in printed and "Exceptional" not in printed
    assert "Within the central 95%" in printed and f"TAC for {years[2]} and {years[3]}:" in printed
    printed = observed(years[:2], index * [0.1, 0.1], catch * [1, 3])
    assert printed.count("Exceptional circumstances may apply") == 3 and printed.endswith(": 90.00\n")
    assert f"none was set in {years[1]}" in observed(years[:1], index[0], catch[0])
    assert f"tests end in {years[-1]}" in observed(years, index[0], catch[0])

    Path("case/case.toml").write_text(Path("case/case.toml").read_text().replace("128", "129"))
    code, printed = cli(*command)
    assert code == 2 and "--set multiplier=VALUE" in printed and "no current results" in printed
