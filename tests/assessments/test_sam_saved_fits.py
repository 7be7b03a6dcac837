"""Real fits that SAM saved: they are read whole, give SAM's answer, and become text that does too."""

import shutil

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lobster_jax as lj
from lobster_jax.assessments import sam
from lobster_jax.assessments.sam.files.saved_fit import SavedFit
from lobster_jax.engine.model.problem import bind

# SAM's joint density at its estimates, and its objective.
STORED = {
    "blue-whiting-2025": (-1126.984344, 309.573538),
    "western-baltic-herring-2026": (-650.328329, 414.858653),
    "north-sea-cod-2021": (-2289.938553, -680.602433),
    "norwegian-herring-2024": (-601.394017, 883.203464),
    "mackerel-2016": (1833.479491, 2636.928343),
    "us-atlantic-herring-2014": (502.237361, 900.901291),
}
IN_CI = ("norwegian-herring-2024",)


@pytest.fixture
def saved(validation):
    return validation / "sam_saved"


def saved_fit_in(folder):
    (path,) = (path for path in folder.rglob("*") if path.suffix.casefold() in (".rdata", ".rda", ".rds"))
    return path


def assert_same_data(first, second):
    first, second = (data.replaced(parameters={}) for data in (first, second))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    jax.tree.map(lambda one, other: assert_allclose(one, other, rtol=1e-11), first, second)


def copied(source, target):
    return shutil.copytree(source, target, copy_function=shutil.copyfile)


@pytest.mark.parametrize("stock", STORED)
def test_the_ssb_at_the_stored_estimates_is_the_stored_one(saved, stock):
    data, fit = sam.read(saved / stock), SavedFit.open(saved_fit_in(saved / stock))
    problem = bind(sam.model(data), data)
    found = jax.jit(lambda x: problem.at(x).quantities() | {"joint": problem.at(x).objective})(
        problem.layout.start
    )
    is_ssb = np.array(fit.part("sdrep", "value").names) == "logssb"
    assert_allclose(np.log(found["SSB"]), fit.numbers("sdrep", "value")[is_ssb], atol=1e-8)
    if not fit.numbers("pl", "missing").size:  # SAM's joint density has a term for each missing value.
        assert found["joint"] == pytest.approx(STORED[stock][0], abs=1e-5)


@pytest.mark.parametrize("stock", STORED)
def test_init_writes_text_that_holds_all_of_a_saved_fit(cli, saved, tmp_path, stock):
    assert cli("init", "sam", tmp_path / "case", "--data", saved / stock)[0] == 0
    assert {path.suffix for path in (tmp_path / "case").iterdir()} <= {
        ".dat",
        ".cfg",
        ".csv",
        ".json",
        ".toml",
    }
    case, data = lj.Case(tmp_path / "case"), sam.read(saved / stock)
    assert_same_data(case.data, data)
    for name, theirs in sam.model(data).parameters.items():
        ours = case.model.parameters[name]
        assert np.all(ours.held() == theirs.held())
        if not theirs.random:
            for one, other in zip((ours.init, *ours.limits()), (theirs.init, *theirs.limits()), strict=True):
                assert_allclose(one, other, rtol=1e-11)


@pytest.mark.parametrize(
    ("tables", "place"),
    [
        ("data", "run/model.RData"),
        ("DATA", "Run/MODEL.RDATA"),
        ("boot/data/sam_data", "boot/data/sam_fit/fit.rData"),
        ("tables", "final.Rda"),
    ],
)
def test_the_saved_fit_is_found_from_the_tables_folder(saved, tmp_path, tables, place, capsys):
    source, top = saved / "western-baltic-herring-2026", tmp_path / "project"
    copied(source / "data", top / tables)
    (top / place).parent.mkdir(exist_ok=True)
    shutil.copyfile(source / "run/model.RData", top / place)
    (top / "baserun").mkdir()
    shutil.copyfile(saved_fit_in(saved / "mackerel-2016"), top / "baserun/model.RData")
    assert_same_data(sam.read(top / tables), sam.read(source / "run/model.RData"))
    assert "WBSSher-trawlQ1CV.dat" in capsys.readouterr().err


def test_text_that_is_newer_than_the_saved_fit_is_named(saved, tmp_path, capsys):
    top = copied(saved / "blue-whiting-2025", tmp_path / "stock")
    sam.read(top)
    assert "does not hold" not in capsys.readouterr().err
    (top / "data/nm.dat").write_text((top / "data/nm.dat").read_text().replace("0.2", "0.3"))
    sam.read(top)
    assert "does not hold what is in data/nm.dat" in " ".join(capsys.readouterr().err.split())


def test_a_damaged_saved_fit_never_leads_to_the_defaults(saved, tmp_path):
    top = copied(saved / "western-baltic-herring-2026", tmp_path / "stock")
    (top / "run/model.RData").write_bytes((top / "run/model.RData").read_bytes()[:5000])
    with pytest.raises(lj.InputError, match=r"model\.RData"):
        sam.read(top / "data")


@pytest.mark.slow
@pytest.mark.parametrize(
    "stock", [pytest.param(name, marks=[pytest.mark.ci] * (name in IN_CI)) for name in STORED]
)
def test_one_command_gives_the_stored_answer(cli, saved, tmp_path, stock):
    code, printed = cli("fit", saved / stock, "--out", tmp_path / "results")
    assert code == 0 and printed.startswith("Matches SAM's saved fit: objective to")
    assert f"objective {STORED[stock][1]:.5f}"[:-1] in printed
    fit, ours = SavedFit.open(saved_fit_in(saved / stock)), pd.read_csv(tmp_path / "results/estimates.csv")
    for name, theirs in (("SSB", "logssb"), ("Fbar", "logfbar")):
        rows = ours[ours["name"].str.startswith(f"{name}[")]
        is_own = np.array(fit.part("sdrep", "value").names) == theirs
        assert_allclose(np.log(rows["estimate"]), fit.numbers("sdrep", "value")[is_own], atol=1e-4)
        assert_allclose(rows["std_error"] / rows["estimate"], fit.numbers("sdrep", "sd")[is_own], rtol=1e-3)


@pytest.mark.slow
def test_a_case_made_by_init_matches_and_takes_another_year(cli, saved, tmp_path):
    case = tmp_path / "case"
    assert cli("init", "sam", case, "--data", saved / "us-atlantic-herring-2014")[0] == 0
    code, printed = cli("fit", case, "--out", tmp_path / "first")
    assert code == 0 and printed.startswith("Matches SAM's saved fit")

    for path in set(case.glob("*.dat")) - {case / "survey.dat"}:
        text = path.read_text()
        path.write_text(text.replace(" 2014\n", " 2015\n", 1) + text.splitlines()[-1] + "\n")
    code, printed = cli("fit", case, "--out", tmp_path / "second")
    assert code == 0 and printed.startswith("Not compared with SAM's saved fit, because of changes to cn.dat")
    assert "SSB[2015]" in set(pd.read_csv(tmp_path / "second/estimates.csv")["name"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stock", "changes", "objective"),
    [
        ("north-sea-cod-stock-weights", "", -38.90681),
        ("north-sea-cod-stock-weights", "$stockWeightModel\n2\n", -60.24043),
        ("north-sea-cod-extra-sd", "", 279.2352),
        ("north-sea-cod-extra-sd", "$keyXtraSd\n", 279.7653),
    ],
)
def test_text_files_give_the_objectives_of_sams_own_tests(saved, tmp_path, stock, changes, objective):
    top = copied(saved / stock, tmp_path / "stock")
    kept = [
        part
        for part in (top / "model.cfg").read_text().split("$")
        if part.split()[:1] != changes[1:].split()[:1]
    ]
    (top / "model.cfg").write_text("$".join(kept) + "\n" + changes)
    data = sam.read(top)
    fit = lj.fit(sam.model(data), data)
    assert fit.converged and fit.objective == pytest.approx(objective, abs=1e-4)
