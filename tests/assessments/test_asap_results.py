"""An ASAP file beside ASAP's own results: finding them, checking against them, and the cautions on zeros."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from assessments.asap_by_hand import by_hand, made_up, text_of
from hypothesis import given
from numpy.testing import assert_allclose
from saving import SAVINGS, saved

import lobster_jax as lj
from lobster_jax.assessments import asap
from lobster_jax.assessments.asap.files.dat import read_file
from lobster_jax.assessments.asap.files.results import find_answer, read_results
from lobster_jax.assessments.asap.kind import KIND
from lobster_jax.io.admb import Par, objective_rounding, write_par

PAR = """# Number of parameters = 3  Objective function value = 14.4467  Maximum gradient component = 1e-05
# sel_params[1]:
0.25
# log_q_year1:
 -2.5 -1.25
"""
IN_CI = ["simple-discards", "bluefish-bycatch"]
AGREEING = ["bluefish", "double-logistic", "haddock-months", "sea-bass-north", "sea-bass-south-restarted"]
AGREEING += ["simple-linked", "simple-restarted", "summer-flounder-1t"]


@pytest.fixture(scope="module")
def stock(tmp_path_factory):
    """A made-up file's text and data, and a .par of its starts with the objective of the plain loop."""
    folder, file = tmp_path_factory.mktemp("stock"), made_up(0, 0)
    (folder / "stock.dat").write_text(text_of(file), "utf-8")
    data = asap.read(folder / "stock.dat")
    p = {name: np.asarray(parameter.init) for name, parameter in asap.model(data).parameters.items()}
    objective, ssb, _ = by_hand(file, p)
    write_par(folder / "stock.par", Par(p, 50, objective, 1e-4))
    return {"dat": text_of(file), "par": (folder / "stock.par").read_text(), "data": data, "SSB": ssb}


def found_among(folder, stock, files):
    texts = {
        "ours": stock["par"],
        "other objective": re.sub(r"value = \S+", "value = 12.3456", stock["par"]),
        "other size": stock["par"] + " 0.5\n",
        "failed": re.sub(r"value = \S+", "value = nan", stock["par"]),
        "junk": "not ASAP's",
        "other input": text_of(made_up(1, 0)),
        "copy": stock["dat"],
    }
    for name, kind in {"stock.dat": "copy", **files}.items():
        (folder / name).write_text(texts[kind], "utf-8")
    return find_answer(folder / "stock.dat", stock["data"])


@pytest.mark.parametrize(
    ("files", "chosen"),
    [
        ({"STOCK.PAR": "ours", "asap3.par": "other objective"}, "STOCK.PAR"),
        ({"ASAP3.Par": "other objective", "ASAP3.DAT": "copy"}, "ASAP3.Par"),
        ({"asap3.par": "ours", "old.dat": "other input"}, "asap3.par"),
        ({"run 7.par": "ours", "asap3.par": "other size"}, "run 7.par"),
    ],
)
def test_a_par_is_found_by_its_name_or_by_its_objective(tmp_path, stock, files, chosen):
    answer = found_among(tmp_path, stock, files).answer
    assert answer.source == f"ASAP's {chosen}"
    assert_allclose(answer.series["SSB"], stock["SSB"])


@pytest.mark.parametrize(
    ("files", "reason"),
    [
        ({}, "there is no .par file"),
        ({"old.par": "ours", "old.dat": "other input"}, "there is no .par file"),
        ({"asap3.par": "other objective", "old.dat": "other input"}, "taken to be from another file"),
        ({"stock.par": "other size"}, "2 values of SR_steepness"),
        ({"stock.par": "failed"}, "ASAP's run failed"),
        ({"stock.par": "junk"}, "it is no .par file"),
    ],
)
def test_a_file_is_not_blamed_for_a_par_that_is_not_its_own(tmp_path, stock, files, reason):
    found = found_among(tmp_path, stock, files)
    assert found.answer is None and reason in found.why_not


@given(SAVINGS)
def test_a_par_reads_the_same_from_any_editor_and_is_refused_from_a_spreadsheet(tmp_path_factory, saving):
    folder = tmp_path_factory.mktemp("saved")
    (folder / "a.par").write_text(PAR)
    (folder / "b.par").write_bytes(saved(PAR, saving))
    between, decimal = saving["marks"]
    if between.strip() or decimal != ".":  # ADMB writes neither, and a comma could be read in two ways.
        with pytest.raises(lj.InputError, match=r"b\.par, line \d+: '.*' is not a number"):
            read_results(folder / "b.par")
        return
    first, second = (read_results(folder / name) for name in ("a.par", "b.par"))
    assert (first.objective, first.rounding) == (second.objective, second.rounding)
    np.testing.assert_equal(first.parameters, second.parameters)


def test_a_par_may_have_no_break_spaces_and_the_nan_of_windows(tmp_path):
    text = PAR.replace("-2.5 -1.25", "-1.#IND 1.#QNAN 1.# a comment").replace(" ", "\N{NO-BREAK SPACE}")
    (tmp_path / "a.par").write_text(text, "utf-8")
    results = read_results(tmp_path / "a.par")
    assert (results.objective, results.rounding) == (14.4467, pytest.approx(5e-5))
    np.testing.assert_equal(results.parameters["log_q_year1"], [np.nan, np.nan, 1])


@pytest.mark.parametrize(("text", "half"), [("14446.7", 0.05), ("9668", 0.005), ("1409.892605", 5e-7)])
def test_an_objective_is_trusted_to_its_printed_digits(tmp_path, text, half):
    (tmp_path / "a.par").write_text(f"# Objective function value = {text}  Maximum")
    assert objective_rounding(tmp_path / "a.par") == pytest.approx(half)


@pytest.mark.parametrize(
    ("ours", "theirs", "agrees"),
    [({"upper": 1.0}, 0.999996, True), ({"upper": 1.0}, 0.999, False), ({"fixed": True}, 0.999996, False)],
)
def test_a_parameter_on_its_bound_is_compared_by_its_value(tmp_path, ours, theirs, agrees):
    parameters = {"s": lj.Parameter(1.0 if "fixed" in ours else 0.5, **ours), "m": lj.Parameter(0.0)}
    fit = lj.fit(lj.Model(lambda p, _: (p["s"] - 2) ** 2 + (p["m"] - 3) ** 2 / 2, parameters), {})
    write_par(tmp_path / "a.par", Par({"s": np.array(theirs), "m": np.array(3.0)}, 2, 1.0, 1e-4))
    (tmp_path / "a.std").write_text(f"index name value std.dev\n1 s {theirs} 0.004\n2 m 3 1\n")
    assert list(lj.admb.compare(fit, tmp_path / "a")["agrees"]) == [True, agrees, True]


def test_a_std_or_rep_from_another_run_is_passed_over(tmp_path, stock):
    (tmp_path / "stock.STD").write_text("index name value std.dev\n1 log_SR_scaler 1.0 0.1\n2 MSY 5 1\n")
    (tmp_path / "stock.rep").write_text("obj_fun = 12.3\n  Fmsy 0.3 1.0 SSBmsy 20 MSY 5\n")
    results = found_among(tmp_path, stock, {"stock.par": "ours"}).results
    assert not results.derived and [text.endswith("another run.") for text in results.notices] == [True] * 2


def test_init_takes_a_folder_and_carries_its_results(cli, tmp_path, stock):
    (tmp_path / "run").mkdir()
    found_among(tmp_path / "run", stock, {"ASAP3.PAR": "ours"})
    assert cli("init", "asap", tmp_path / "case", "--data", tmp_path / "run")[0] == 0
    assert {path.name for path in (tmp_path / "case").iterdir()} == {"case.toml", "stock.dat", "ASAP3.PAR"}
    assert KIND.implied_settings(tmp_path / "run")["data"] == {"asap": "run/stock.dat"}
    found_among(tmp_path / "run", stock, {"old.DAT": "other input"})
    with pytest.raises(lj.InputError, match=r"2 ASAP input files, old\.DAT and stock\.dat"):
        KIND.implied_settings(tmp_path / "run")


def test_each_zero_that_may_mean_missing_is_a_caution_with_its_years(tmp_path):
    file = made_up(0, 0)
    file.priors["F"][0][0] = file.priors["F_steps"][0][0] = 0
    file.catch[0, :2] = file.discards[0, :2] = file.indices[1, 5, 1] = file.indices[2, 4, 2] = 0
    file.weights[0, 3, 2], file.released[1, 4], file.catch[0, 5, :-1], file.directed = 0, 0, -999, [0, 0]
    (tmp_path / "stock.dat").write_text(text_of(file), "utf-8")
    cautions = "\n".join(read_file(tmp_path / "stock.dat").cautions)
    for expected in (
        "The catch is 0 for fleet1 in 2000 to 2001. We take that as no fishing",
        "The catch is 0 for fleet2 in 2002. As in ASAP",
        "although fish are released, for fleet1 in 2006.",
        "no released fish die, for fleet2 in 2004.",
        "An index is 0 for index2 in 2005.",
        "The CV is 0 or less for index3 in 2004.",
        "The catch at age is negative for fleet1 in 2005.",
        "at an age that has fish, for fleet1 in 2003.",
        "every fleet is taken as directed",
    ):
        assert expected in cautions


def first_line(printed):
    return re.search(r"(?m)^(Matches|Differs from|Does not match|Not compared) .*", printed)[0]


def fitted(cli, folder, out):
    code, printed = cli("fit", folder, "--out", out)
    return code, printed, lj.load(out / "fit.nc")


@pytest.fixture
def more(validation):
    return validation / "asap3_more"


@pytest.mark.slow
@pytest.mark.parametrize("case", [*(pytest.param(name, marks=pytest.mark.ci) for name in IN_CI), *AGREEING])
def test_a_real_file_gives_asaps_answer_and_reference_points(cli, more, tmp_path, case):
    code, printed, fit = fitted(cli, more / case, tmp_path)
    theirs = pd.read_csv(more / "expected.csv", index_col=0).loc[case]
    assert code == 0 and first_line(printed).startswith("Matches ASAP's asap3.par: objective to ")
    assert fit.objective == pytest.approx(theirs["objective"], abs=1e-4)
    names = {"Bcurrent": "last_SSB", "Fcurrent": "last_F", "MSY": "MSY", "Bmsy": "SSBmsy", "Fmsy": "Fmsy"}
    assert_allclose([fit.estimates[name] for name in names], list(theirs[[*names.values()]]), rtol=1e-4)
    errors = [fit.std_errors["Bcurrent"], fit.std_errors["Fcurrent"]]
    assert_allclose(errors, [theirs["last_SSB_se"], theirs["last_F_se"]], rtol=1e-3)
    assert cli("compare", more / case, more / case / "asap3.par", "--out", tmp_path)[0] == 0
    compared = pd.read_csv(tmp_path / "admb-comparison.csv", index_col=0).index
    assert {"SSB", "Fbar", "MSY", "Bmsy", "Fmsy"} <= {name.partition("[")[0] for name in compared}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "exit_code", "explanation"),
    [
        ("simple", 0, "ASAP stopped at a local optimum"),
        ("sea-bass-south", 0, "ASAP stopped at a local optimum"),
        ("simple-large-F", 3, "held down by its maximum"),
        ("summer-flounder", 0, "in 1982 to 1988. We take that as no fishing"),
    ],
)
def test_a_better_optimum_than_asaps_is_explained(cli, more, tmp_path, case, exit_code, explanation):
    code, printed, fit = fitted(cli, more / case, tmp_path)
    theirs = pd.read_csv(more / "expected.csv", index_col=0).loc[case]
    assert "it is the same model, and our optimum is better" in first_line(printed)
    assert code == exit_code and explanation in printed and fit.objective < theirs["objective"] - 1
    answer = find_answer(more / case / "asap3.dat", asap.read(more / case / "asap3.dat")).answer
    assert answer.series["SSB"][-1] == pytest.approx(theirs["last_SSB"], rel=1e-4)


@pytest.mark.slow
def test_a_file_that_has_changed_since_asap_ran_is_not_usable(cli, more, tmp_path):
    shutil.copytree(more / "simple-restarted", tmp_path / "run", copy_function=shutil.copyfile)
    shutil.copyfile(more / "simple-discards/asap3.dat", tmp_path / "run/asap3.dat")
    code, printed = cli("run", tmp_path / "run", "--out", tmp_path / "out")
    assert code == 3 and first_line(printed).endswith("this is a different model.")
    assert {path.name for path in (tmp_path / "out").glob("*.csv")} == {"estimates.csv"}


def fitted_from_asaps_estimates(cli, folder, tmp_path):
    assert cli("init", "asap", tmp_path / "case", "--data", folder)[0] == 0
    with (tmp_path / "case/case.toml").open("a") as file:
        file.write('\n[fit]\nstart = "asap3.par"\n')
    return fitted(cli, tmp_path / "case", tmp_path / "out")


@pytest.mark.slow
def test_asaps_optimum_with_a_scale_that_has_run_off_is_not_usable(cli, more, tmp_path):
    code, printed, _ = fitted_from_asaps_estimates(cli, more / "simple", tmp_path)
    assert code == 3 and "The unfished SSB has run off" in printed
    assert "lobster-jax init" not in printed


@pytest.mark.slow
def test_a_runaway_curve_gives_no_status_and_its_remedy_works(cli, more, tmp_path):
    code, printed = cli("fit", more / "simple/asap3.dat", "--out", tmp_path / "bare")
    assert code == 3 and "cannot be judged, since a reference point is not determined" in printed
    assert "`lobster-jax init asap my-case --data asap3.dat`" in printed

    cli("init", "asap", tmp_path / "case", "--data", more / "simple/asap3.dat")
    case = tmp_path / "case/case.toml"
    case.write_text(case.read_text().replace('# reference = "spr"', 'reference = "spr"'))
    assert cli("fit", case, "--out", tmp_path / "spr")[0] == 3
    remedy = re.search(r"`(SR_steepness.*?)`", printed)[1]
    case.write_text(f"{case.read_text()}\n[parameters]\n{remedy}\n")
    code, printed = cli("fit", case, "--out", tmp_path / "fixed")
    assert code == 0, printed


@pytest.mark.slow
def test_asaps_optimum_at_a_knife_edge_has_errors_for_the_rest(cli, more, tmp_path):
    code, printed, fit = fitted_from_asaps_estimates(cli, more / "sea-bass-south", tmp_path)
    assert code == 0 and first_line(printed).startswith("Matches")
    assert "The data cannot determine sel_params[block 1" in printed and (fit.std_errors["SSB"] > 0).all()


@pytest.mark.slow
def test_a_fleet_that_is_not_directed_keeps_its_F_in_projections(more):
    data = asap.read(more / "bluefish-bycatch/asap3.dat")
    fit, theirs = lj.fit(asap.model(data), data), pd.read_csv(more / "expected.csv", index_col=0)
    Fmsy, Bmsy = theirs.loc["bluefish-bycatch", ["Fmsy", "SSBmsy"]]
    table = asap.project(fit, data, [{"catchval": 0}, {"catchval": 9000}], sigma_R=0)
    assert table["catch"].iloc[0] > 0 and table["catch"].iloc[1] == pytest.approx(9000)
    one_draw = {  # The median over uncertain parameters is not the equilibrium at their estimates.
        name: (("chain", "draw", *(f"{name}_{i}" for i in range(np.ndim(x)))), np.asarray(x)[None, None])
        for name, x in fit.estimates.items()
    }
    settled = asap.project({"posterior": xr.Dataset(one_draw)}, data, [{"fval": Fmsy}] * 60, sigma_R=0)
    assert settled["SSB"].iloc[-1] == pytest.approx(Bmsy, rel=1e-4)
    truth = asap.operating_model(fit, data, sigma_R=0, years=1)
    result = lj.evaluate(truth, [lj.mse.ConstantTAC(0.0)], replicates=1000, trajectories=["Fbar", "catch"])
    simulated = [np.median(result[name]) for name in ("Fbar", "catch")]
    assert_allclose(simulated, table.iloc[0][["Fbar", "catch"]], rtol=0.01)
