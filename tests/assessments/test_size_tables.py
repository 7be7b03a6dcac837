"""The size-structured model's input: its default tables, `init`, spreadsheets' forms and bad tables."""

import csv
import re
import runpy
import shutil
import tomllib

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest

import lobster_jax as lj
from lobster_jax.assessments import size_structured
from lobster_jax.assessments.size_structured.files.defaults import Defaults
from lobster_jax.assessments.size_structured.files.folder import settings_of
from lobster_jax.assessments.size_structured.files.tables import open_tables
from lobster_jax.cases.case import bundled_cases
from lobster_jax.io.tables import open_table

FOLDER = bundled_cases()["size-lobster"]
BIOLOGY = tomllib.loads((FOLDER / "case.toml").read_text())["model"]["biology"]


def cells_of(path):
    return list(csv.reader(path.read_text().splitlines()))


def write(path, rows, delimiter=",", end="\n", encoding="utf-8"):
    path.write_bytes("".join(delimiter.join(row) + end for row in rows).encode(encoding))


def edit(path, pattern, replacement):
    text, count = re.subn(pattern, replacement, path.read_text(), flags=re.MULTILINE)
    assert count
    path.write_text(text)


def assert_same(one, other):
    assert jax.tree.structure(one.data) == jax.tree.structure(other.data) and one.labels == other.labels
    for a, b in zip(jax.tree.leaves(one.data), jax.tree.leaves(other.data), strict=True):
        np.testing.assert_array_equal(a, b)
    for name, parameter in one.parameters.items():
        for part in ("init", "lower", "upper", "fixed", "phase"):
            np.testing.assert_array_equal(getattr(parameter, part), getattr(other.parameters[name], part))


@pytest.fixture(scope="module")
def written_out(tmp_path_factory):
    """The bundled stock with every default table as a file."""
    folder = tmp_path_factory.mktemp("tables")
    given = open_tables(FOLDER, lambda path, column: open_table(path, known_column=column))
    for name, rows in Defaults(given, settings_of(given, {"biology": BIOLOGY}), []).tables.items():
        write(folder / f"{name}.csv", [rows.table.header, *rows.table.rows])
    write(folder / "settings.csv", [["name", "value"], ["growth_low_size", "50.0"], ["tags_only", "0"]])
    return folder


@pytest.fixture(scope="module")
def clean(written_out):
    return size_structured.read(written_out)


@pytest.fixture
def full(written_out, tmp_path):
    return shutil.copytree(written_out, tmp_path / "full")


@pytest.fixture
def short(tmp_path):
    return shutil.copytree(FOLDER, tmp_path / "short")


def test_the_bundled_tables_are_what_their_script_makes():
    for name, table in runpy.run_path(str(FOLDER / "simulate.py"))["simulate"](seed=1).items():
        assert table.to_csv(index=False, lineterminator="\n") == (FOLDER / name).read_text()


@pytest.mark.slow
def test_the_short_form_recovers_the_simulated_stock():
    fit, truth = lj.Case("size-lobster").fit(), pd.read_csv(FOLDER / "true_biomass.csv")
    assert fit.converged, fit.warnings
    for name in ("SSB", "vulnerable_biomass"):
        np.testing.assert_allclose(fit.estimates[name], truth[name], rtol=0.15)
    np.testing.assert_allclose(fit.estimates["growth_low"], [5, 6], rtol=0.05)
    np.testing.assert_allclose(fit.estimates["x50"], [53, 49], rtol=0.02)


def test_the_defaults_hold_the_stated_biology_and_say_what_they_assume(clean, cli):
    assert_same(size_structured.read(FOLDER, biology=BIOLOGY), clean)
    dynamics = clean.data.stock.dynamics
    assert dynamics.groups == ("male", "immature_female", "mature_female")
    rows = dynamics.steps.fishing_row[:2, 0]
    assert dynamics.fishing.kept[rows].tolist() == [[1, 1, 0], [1, 1, 1]]
    assert dynamics.fishing.legal_size[rows].tolist() == [[54, 58, 58]] * 2
    assert dynamics.weight[0, 0, 0] == pytest.approx(4.2e-9 * 36**2.94)
    assert dynamics.mature[0, :, -1].tolist() == [0, 0, 1]
    code, printed = cli("check", "size-lobster")
    assert code == 0 and "recruits vary from 1990 to 2022, with a log SD of 0.4" in printed


@pytest.mark.parametrize("table", ["sizes", "steps", "groups", "curves", "series"])
def test_any_one_table_can_be_given(table, written_out, short, clean):
    shutil.copy(written_out / f"{table}.csv", short)
    assert_same(size_structured.read(short, biology=BIOLOGY), clean)


def test_a_given_table_replaces_its_default_and_its_settings(full, short):
    edit(full / "fishing.csv", ",54,", ",50,")
    shutil.copy(full / "fishing.csv", short)
    with pytest.raises(lj.InputError, match=r"biology\.berried would have no effect"):
        size_structured.read(short, biology=BIOLOGY)
    rest = {k: v for k, v in BIOLOGY.items() if k not in ("berried", "legal_size", "handling_mortality")}
    assert 50 in size_structured.read(short, biology=rest).data.stock.dynamics.fishing.legal_size


@pytest.mark.parametrize("name", BIOLOGY)
def test_biology_is_never_guessed(name):
    with pytest.raises(lj.InputError, match=f"the stock's {name} is needed"):
        size_structured.read(FOLDER, biology={k: v for k, v in BIOLOGY.items() if k != name})


def test_growth_is_needed_and_held_for_a_sex_with_no_tags(short):
    edit(short / "tags.csv", r"^female.*\n", "")
    with pytest.raises(lj.InputError, match="growth_low is needed for female"):
        size_structured.read(short, biology=BIOLOGY)
    growth = {"growth_low": {"female": 4}, "growth_ratio": {"female": 0.3}, "growth_cv": {"female": 0.5}}
    low = size_structured.read(short, biology=BIOLOGY | growth).parameters["growth_low"]
    assert low.init[0] == 4 and list(low.fixed) == [True, False]


def in_europe(path, rows):
    rows = [[re.sub(r"^(\d+)$", r"\1.0", cell).replace(".", ",") for cell in row] + ["", ""] for row in rows]
    write(path, [*rows, [""] * len(rows[0])], ";", "\r\n", "utf-8-sig")


def shouted(path, rows):
    flags = [i for i, name in enumerate(rows[0]) if name in ("kept", "mature") or path.stem == "settings"]
    truths = {"0": "false", "1": "true"}
    rows = [[truths.get(x, x) if i in flags else x for i, x in enumerate(row)] for row in rows]
    write(
        path.with_name(path.name.upper()),
        [[f" {x.upper().replace('_FE', ' FE')} " for x in row] for row in rows],
    )


def reordered(path, rows):
    header, *body = rows
    if path.stem in ("sizes", "steps", "weights", "catch", "indices", "compositions", "settings"):
        body.reverse()
    write(path, [["checked_by", *header[::-1]], *(["me", *row[::-1]] for row in body)])


def as_workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append([float(x) if re.fullmatch(r"[\d.e-]*\d", x) else x or None for x in row])
    book.save(path.with_suffix(".xlsx"))


@pytest.mark.parametrize("save", [in_europe, shouted, reordered, as_workbook])
def test_tables_as_spreadsheets_save_them_read_as_clean_ones(save, written_out, tmp_path, clean):
    for path in written_out.iterdir():
        save(tmp_path / path.name, cells_of(path))
    assert_same(size_structured.read(tmp_path), clean)


def test_a_decimal_comma_in_a_setting_is_not_a_thousands_mark(full):
    (full / "settings.csv").write_text("name;value\ngrowth_low_size;50,125\n")
    assert size_structured.read(full).data.growth.low_size == 50.125


@pytest.mark.parametrize(
    ("table", "pattern", "replacement", "message"),
    [
        (
            "catch",
            r"^1995,1,[\d.]+",
            "1995,1,-999",
            r"catch.csv, line 12, column 'value'.*code for a missing",
        ),
        ("catch", r"^1995,1,", "1995,,", r"line 12, column 'season'.*Fill it in"),
        ("indices", r"^1995,1,[\d.]+", "1995,1,999", r"line 6, column 'value'.*code for a missing"),
        ("indices", r"^(\d+,\d),[\d.]+", r"\1,", r"every value of 'cpue' is blank"),
        ("indices", r"^1995,2", "1995,1", r"line 7.*repeats line 6"),
        ("indices", r"^(1995,1,[\d.]+),0.08", r"\1,", r"line 6.*has no cv or sd"),
        ("indices", r",0.08,", ",8,", r"column 'cv'.*from 0 to 5"),
        ("steps", r"^1995.*\n", "", r"steps.csv, line 12.*a year with no steps"),
        ("fishing", "legal_size", "legalsize", r"'legalsize' would not be read. Head it 'legal_size'"),
        ("compositions", "share_n", "remark", r"line 2.*'share_n' is needed beside share"),
        ("compositions", r",86,series", ",>86,series", r"'>86' is not a size"),
        ("compositions", r"^1998,1,immature.*\n", "", r"line 2.*do not add up to 1"),
        ("tags", r"\A(.*\n.*),[\d.]+,tags", r"\1,999,tags", r"line 2, column 'recapture_size'.*code"),
        ("series", r"robust_normal,,", "robust_normal,fishery,", r"column 'fleet'.*no effect"),
        ("curves", r"\Z", "spare,logistic\n", r"no row for x50 with key spare"),
        ("parameters", r"^M,,0.15", "M,,-999", r"column 'start'.*is negative"),
        ("settings", r"\Z", "target,0.35\n", r"target would have no effect"),
        ("settings", "value", "setting", r"has no column 'value'"),
        ("settings", r"\Z", "growth,matrix\n", r"growth_matrix.csv go together"),
    ],
)
def test_a_bad_table_is_refused_with_its_place_and_remedy(full, table, pattern, replacement, message):
    edit(full / f"{table}.csv", pattern, replacement)
    with pytest.raises(lj.InputError, match=message):
        size_structured.read(full)


@pytest.mark.parametrize(
    ("table", "pattern", "replacement", "message"),
    [
        ("catch", r"^1995.*\n", "", "has no row for season 1 of 1995"),
        ("catch", r"^2024,2.*\n", "", "has no row for season 2 of 2024"),
        ("compositions", ",male,", ",m,", "Call them male and female"),
        ("compositions", ",86$", ",90", "the class 82 is wider"),
    ],
)
def test_no_default_is_made_from_doubtful_data(short, table, pattern, replacement, message):
    edit(short / f"{table}.csv", pattern, replacement)
    with pytest.raises(lj.InputError, match=message):
        size_structured.read(short, biology=BIOLOGY)


def test_a_blank_discard_mortality_is_noticed(full, cli):
    edit(full / "fishing.csv", r",0\.1$", ",")
    assert "fishery has a blank discard_mortality" in cli("check", full)[1]


def test_a_misnamed_table_is_not_passed_over(short):
    (short / "tags.csv").rename(short / "tag.csv")
    with pytest.raises(lj.InputError, match=r"Call it tags\.csv"):
        size_structured.read(short, biology=BIOLOGY)


@pytest.mark.parametrize("is_sexed", [True, False])
def test_init_writes_a_case_with_placeholders_from_yearly_tables(is_sexed, cli, tmp_path):
    (tmp_path / "y.csv").write_text("Year;Catch;CPUE\n2001;10;\n2002;12,5;1,5\n2003;14;1,25\n2004;9;1,1\n")
    lengths = pd.DataFrame({"year": 2003, "length": [80, 85, 95, 100], "count": [3, 9, 5, 1]})
    lengths = pd.concat([lengths.assign(sex=sex) for sex in "MF"]) if is_sexed else lengths
    lengths.to_csv(tmp_path / "l.csv", index=False)
    folder, files = tmp_path / "new", ("--data", tmp_path / "y.csv", "--lengths", tmp_path / "l.csv")
    code, printed = cli("init", "size-structured", folder, *files)
    assert code == 0, printed
    assert tomllib.loads((folder / "case.toml").read_text())["placeholders"]
    stock = lj.Case(folder).data.stock
    assert stock.dynamics.groups == (("male", "female") if is_sexed else ("all",))
    assert stock.exact.values[:-1, 0].tolist() == [10, 12.5, 14, 9]
    assert stock.totals[0].values.tolist() == [1.5, 1.25, 1.1]
    np.testing.assert_allclose(stock.sizes[0].proportions, np.array([[3, 9, 0, 5, 1]]) / 18)


def test_init_copies_a_folder_of_tables_or_the_simulated_case(written_out, cli, tmp_path):
    for name, source in (("full", written_out), ("short", FOLDER), ("bundled", None)):
        code, printed = cli(
            "init", "size-structured", tmp_path / name, *(["--data", source] if source else [])
        )
        assert code == 0, printed
        assert ("placeholders" in (tmp_path / name / "case.toml").read_text()) == (name == "short")
        assert len(lj.Case(tmp_path / name).data.stock.dynamics.years) == 35


def test_tags_are_fitted_alone_in_a_bare_folder_or_when_asked(full, tmp_path):
    (tmp_path / "tags").mkdir()
    shutil.copy(FOLDER / "tags.csv", tmp_path / "tags")
    assert lj.Case(tmp_path / "tags").data.stock is None
    assert size_structured.read(full, tags_only=True).data.stock is None


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("variant", ["robust", "normal", "robust_free_shape"])
def test_the_tags_of_cra3_give_the_stored_growth(variant, validation, tmp_path):
    shutil.copy(validation / "size/cra3/tags.csv", tmp_path)
    if variant == "normal":
        (tmp_path / "series.csv").write_text("series,likelihood\ntags,normal\n")
    inputs = size_structured.read(tmp_path, biology={"growth_shape": 5})
    changes = {"growth_shape": {"fixed": variant != "robust_free_shape"}}
    fit = lj.fit(size_structured.model(inputs, parameters=changes), inputs.data)
    expected = pd.read_csv(validation / "size/cra3/expected_tag_fit.csv").query("fit == @variant")
    assert fit.converged and fit.objective == pytest.approx(expected.estimate.iloc[0], abs=1e-5)
    for row in expected.iloc[1:].itertuples():
        place = () if row.name == "tag_sd" else inputs.labels[f"{row.name}_element"].index(row.key)
        assert np.asarray(fit.estimates[row.name])[place] == pytest.approx(row.estimate, abs=1e-3 * row.se)
        assert np.asarray(fit.std_errors[row.name])[place] == pytest.approx(row.se, rel=1e-3)


def test_the_tags_term_is_that_of_mslm(validation, tmp_path):
    shutil.copy(validation / "size/cra3/mslm_2014_tags.csv", tmp_path / "tags.csv")
    stored = pd.read_csv(validation / "size/cra3/mslm_2014_estimates.csv").set_index("name")
    multiplier, term = stored.value[["tag_sd_multiplier", "tags_term"]]
    rows = stored.filter(regex="^growth_|^tag_sd$", axis=0).rename(columns={"value": "start"})
    rows.assign(phase=1).to_csv(tmp_path / "parameters.csv")
    (tmp_path / "series.csv").write_text(
        f"series,likelihood,sd_multiplier\ntags,robust_normal,{multiplier}\n"
    )
    inputs = size_structured.read(tmp_path)
    assert lj.objective(size_structured.model(inputs), inputs.data).value == pytest.approx(term, abs=0.01)
