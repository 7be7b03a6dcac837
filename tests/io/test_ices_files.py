"""ICES files read the same however they are saved, and damage is refused by file and line."""

import re
import shutil

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from saving import SAVINGS, saved

import lobster_jax as lj
from lobster_jax.assessments import sam
from lobster_jax.cases.case import bundled_cases

FOLDER = bundled_cases()["ices-stock"]
CLEAN = sam.read(FOLDER)


def assert_is_clean(data):
    assert jax.tree.structure(data) == jax.tree.structure(CLEAN)
    jax.tree.map(np.testing.assert_array_equal, data, CLEAN)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FOLDER, tmp_path / "stock")


@given(SAVINGS, st.booleans())
def test_however_the_files_are_saved(tmp_path_factory, saving, in_capitals):
    folder = tmp_path_factory.mktemp("saved")
    for path in [*FOLDER.glob("*.dat"), FOLDER / "model.cfg"]:
        (folder / (path.name.upper() if in_capitals else path.name)).write_bytes(
            saved(path.read_text(), saving)
        )
    assert_is_clean(sam.read(folder))


@given(
    st.sampled_from(["cn.dat", "survey.dat"]), st.integers(6, 34), st.sampled_from(["", "x", "1 1", "1e999"])
)
def test_any_damaged_row_is_refused_at_its_line(tmp_path_factory, name, row, word):
    folder = shutil.copytree(FOLDER, tmp_path_factory.mktemp("damaged") / "stock")
    lines = (folder / name).read_text().splitlines()
    lines[row] = re.sub(r"\S+$", word, lines[row])
    (folder / name).write_text("\n".join(lines))
    with pytest.raises(lj.InputError, match=f"{name}, line {row + 1}:"):
        sam.read(folder)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("cn.dat", "1990 2023", "1990 2022", "cn.dat, line 39: there are 34 rows"),
        ("cn.dat", "1 7\n1\n", "1 7\n4\n", "cn.dat, line 5: the code is 4"),
        ("cn.dat", "1 7\n1\n", "1 7\n1\n#' system('touch run')\n", "cn.dat, line 6: SAM runs"),
        ("mo.dat", "0.9", "90", "mo.dat, line 6: the value for age 4 is 90"),
        ("nm.dat", "0.5", "NA", "nm.dat, line 6: the value for age 1 is nan"),
        ("sw.dat", "1990 2024", "1990 2023", "sw.dat, line 3: covers the years 1990 to 2023"),
        ("survey.dat", "1996 2024", "1989 2017", "survey.dat, line 3: 'Spring survey' starts in 1989"),
        ("survey.dat", "2002 2023", "2002 2024", "'Autumn survey' has 22 rows for the 23 years"),
        ("survey.dat", "0.10 0.20", "2 3", "survey.dat, line 5: should give four numbers"),
        (
            "model.cfg",
            "$fbarRange",
            "$corFlag\n5\n$fbarRange",
            "model.cfg, line 14: corFlag 5 is not supported",
        ),
        (
            "model.cfg",
            "$fbarRange",
            "$fracMixF\n0.05\n$fbarRange",
            "line 14: fracMixF is an option that is not",
        ),
        (
            "model.cfg",
            "$fbarRange",
            '$obsLikelihoodFlag\n"LN" "ALN" "LN"\n$fbarRange',
            "obsLikelihoodFlag is an",
        ),
        ("model.cfg", "$fbarRange", "$keyLogFmu\n0 0\n$fbarRange", "keyLogFmu is an option that is not"),
        ("model.cfg", "$fbarRange", "$keyVarLogP\n0\n$fbarRange", "keyVarLogP .* partial indices"),
        ("model.cfg", "\n3\n", "\n50\n", "stockRecruitmentModelCode 50 is not supported"),
        ("model.cfg", " 0  1  2  3  4  4  4", " 0  1  2  3  5  5  5", "line 4: keyLogFsta skips 4"),
        ("model.cfg", " 0  1  2  3  4  4  4", " 0  1  2  3  4  4", "line 4: keyLogFsta has 20 values"),
        ("model.cfg", "3 5", "3 9", "fbarRange must be two ages"),
        ("model.cfg", "3 5", "3 5\n$fbarRange\n2 4", r"gives \$fbarRange again"),
        ("model.cfg", "# SAM's", "1 # min age\n#", "positional model.cfg"),
    ],
)
def test_damage_and_unsupported_options_are_refused_by_name(folder, name, old, new, message):
    text = (folder / name).read_text()
    assert old in text
    (folder / name).write_text(text.replace(old, new, 1))
    with pytest.raises(lj.InputError, match=message):
        sam.read(folder)


def test_an_unknown_key_is_named_and_a_missing_file_is_refused(folder, capsys):
    (folder / "model.cfg").write_text(
        (folder / "model.cfg").read_text() + "$keyLogFmu\n-1 -1\n$keyOfTheFuture\n1\n"
    )
    assert_is_clean(sam.read(folder))
    assert "model.cfg: keyOfTheFuture is not known here, and is NOT used" in capsys.readouterr().err
    (folder / "mo.dat").unlink()
    with pytest.raises(lj.InputError, match=r"has no mo\.dat"):
        sam.read(folder)


def test_effort_divides_and_zeros_are_missing(folder):
    lines = (folder / "survey.dat").read_text().splitlines()
    lines[6] = "4 8 0 -1 NA 2"
    (folder / "survey.dat").write_text("\n".join(lines))
    np.testing.assert_array_equal(sam.read(folder).fleets[1].values[0], [2, np.nan, np.nan, np.nan, 0.5])


def test_with_no_configuration_the_defaults_are_sams(validation, tmp_path):
    for path in (validation / "sam/north-sea-cod").glob("*.dat"):
        shutil.copyfile(path, tmp_path / path.name)
    bare = sam.read(tmp_path)
    shutil.copyfile(validation / "sam/north-sea-cod/variants/all-defaults/model.cfg", tmp_path / "model.cfg")
    assert jax.tree.structure(bare) == jax.tree.structure(sam.read(tmp_path))


@pytest.mark.parametrize("name", ["cn.dat", "survey.dat", "nm.dat"])
def test_an_empty_file_is_refused_by_name(folder, name):
    (folder / name).write_text("")
    with pytest.raises(lj.InputError, match=name):
        sam.read(folder)


def laid_out(top, tables="", configuration="model.cfg", prefix=""):
    """The simulated stock's files, in other places under `top`."""
    targets = {path: top / tables / (prefix + path.name) for path in FOLDER.glob("*.dat")}
    for source, target in (targets | {FOLDER / "model.cfg": top / configuration}).items():
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)
    return top


@pytest.mark.parametrize(
    ("tables", "configuration", "prefix"),
    [
        ("data", "conf/model.cfg", ""),
        ("Data", "CONF/Model.CFG", ""),
        ("boot/data/sam_data", "boot/data/sam_config/model.cfg", ""),
        ("bootstrap/data", "bootstrap/data/sam_config/model.cfg", "had.27.7b-k_"),
        ("", "conf.cfg", "STOCK_"),
        ("tables", "final run.cfg", ""),
    ],
)
def test_a_project_is_read_from_its_top_or_from_its_tables(tmp_path, tables, configuration, prefix):
    top = laid_out(tmp_path / "project", tables, configuration, prefix)
    assert_is_clean(sam.read(top / tables))
    if tables != "tables":
        assert_is_clean(sam.read(top))


def test_text_on_a_key_line_and_a_surplus_column_change_nothing(folder):
    text = re.sub(r"(\$\w+)", r"\1 | Possible values are: 0 1", (folder / "model.cfg").read_text())
    (folder / "model.cfg").write_text(text + "$keyCorObs\n" + "NA NA NA NA NA NA -1\n" * 3)
    assert_is_clean(sam.read(folder))


def test_defaults_unused_inputs_and_the_lack_of_a_saved_fit_are_said(tmp_path, capsys):
    top = laid_out(tmp_path / "alone" / "stock")
    (top / "model.cfg").unlink()
    for name in ("tag.dat", "surveyCV.dat", "var_catch.txt"):
        (top / name).write_text("1 2 3")
    sam.read(top)
    said = " ".join(capsys.readouterr().err.split())
    assert "SAM's defaults are used" in said and "there is no saved fit" in said
    assert "NOT used: surveyCV.dat, tag.dat and var_catch.txt" in said


def test_a_choice_between_configurations_is_left_to_the_user(tmp_path):
    top = laid_out(tmp_path / "stock", configuration="first.cfg")
    shutil.copyfile(top / "first.cfg", top / "second.cfg")
    with pytest.raises(lj.InputError, match=r"several configurations: first\.cfg and second\.cfg"):
        sam.read(top)


def test_a_year_with_no_catch_is_named(folder, capsys):
    lines = (folder / "cn.dat").read_text().splitlines()
    lines[15] = "0 " * 7
    (folder / "cn.dat").write_text("\n".join(lines))
    sam.read(folder)
    assert "zero or missing at every age in 2000" in " ".join(capsys.readouterr().err.split())
