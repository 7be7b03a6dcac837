import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lobster_jax as lj
from lobster_jax import InputError
from lobster_jax.io.compositions import AGE, compositions_in
from lobster_jax.io.tables import open_table

CLEAN = "year,catch,cpue\n2009,1234.5,0.75\n2010,0,\n2011,980,1.125\n"
EXPECTED = pd.DataFrame(
    {"year": [2009, 2010, 2011], "catch": [1234.5, 0, 980], "cpue": [0.75, np.nan, 1.125]}
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SPACED = CLEAN.replace("0,\n", "0,NA\n").replace(",", "   ")
FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "aligned by tabs": SPACED.replace("   ", "\t\t").replace("year\t", "year"),
    "whitespace": SPACED,
    "header in a comment": "# my stock\n# " + SPACED,
    "R's write.table": '"year" "catch" "cpue"\n"1" 2009 1234.5 0.75\n"2" 2010 0 NA\n"3" 2011 980 1.125\n',
    "pandas' index": EXPECTED.to_csv(),
    "semicolons": "sep=;\n" + EUROPEAN,
    "points between thousands": EUROPEAN.replace("1234", "1.234"),
    "spaces between thousands": EUROPEAN.replace("1234", "1\u202f234"),
    "commas between thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "untidy names": CLEAN.replace("year,catch,cpue", " YEAR , Catch,CPUE\u00a0"),
    "title": "Year, catch and CPUE, pêche 2009\n\n" + CLEAN,
    "title over whitespace": "Catch by year\n" + SPACED,
    "units, notes and totals": CLEAN.replace("cpue\n", "cpue\n,t,kg/day\n")
    + "Total,2214.5,\nSource: logbooks\n",
    "comments and gaps": CLEAN.replace("2010", '# a "closed, year\n,,\n\n2010'),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "unsorted": "year,catch,cpue\n2011,980,1.125\n2009,1234.5,0.75\n2010,0,-\n",
    "seasons": CLEAN.replace("year", "Season").replace("2009", "2009/10").replace("2010,0,", "2010-11,0,NaN"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("encoding", "end"),
    [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\r"), ("cp1252", "\r\n")],
)
def test_ordinary_forms_give_the_same_table(tmp_path, form, encoding, end):
    text = FORMS[form].replace("\u202f", "\u00a0") if encoding == "cp1252" else FORMS[form]
    (tmp_path / "t.csv").write_bytes(text.replace("\n", end).encode(encoding))
    pd.testing.assert_frame_equal(lj.read_table(tmp_path / "t.csv"), EXPECTED)


@pytest.mark.lowest
def test_workbooks_and_frames_give_it_too(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Stock")
    for row in (
        ["Title"],
        [],
        ["Year", "Catch", "CPUE"],
        ["2009/10", "1234,5", 0.75],
        [2010, 0],
        [2011, 980, 1.125],
    ):
        sheet.append([None, *row])
    book.save(path)
    for source in (
        path,
        EXPECTED.set_index("year").rename(columns=str.upper)[::-1],
        EXPECTED.astype("Float64"),
    ):
        pd.testing.assert_frame_equal(lj.read_table(source), EXPECTED)
    book.copy_worksheet(sheet)["C6"] = "=1+1"
    book.save(path)
    pd.testing.assert_frame_equal(lj.read_table(f"{path}#stock"), EXPECTED)
    for name, message in (
        ("", "on 2 sheets"),
        ("#Stock Copy", "row 6, column 3: a formula"),
        ("#Stok", "Did you mean"),
    ):
        with pytest.raises(InputError, match=message):
            lj.read_table(f"{path}{name}")


@pytest.mark.parametrize(
    ("text", "message", "remedy", "catch"),
    [
        (
            'year,catch\n2009,"1,234"\n',
            "line 2, column 'catch': '1,234' is ambiguous",
            {"decimal": "."},
            1234,
        ),
        ("year;catch\n2009;1.234\n", "'1.234' is ambiguous", {"decimal": "."}, 1.234),
        ("year\tcatch\n2009\t1,234\n", "ambiguous: 1.234 or 1234", {"decimal": ","}, 1.234),
        ("year,catch\n2009,-999.0\n2010,5\n", "code for a missing value", {"missing": [-999]}, np.nan),
        ("year,catch\n2009,-1\n2010,5\n", "--missing=-1", {"missing": []}, -1),
        ("year,catch\n2009,nd\n2010,5\n", "'nd' is not a number", {"missing": ["ND"]}, np.nan),
    ],
)
def test_what_is_ambiguous_is_refused_until_it_is_declared(tmp_path, text, message, remedy, catch):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        lj.read_table(tmp_path / "t.csv")
    np.testing.assert_equal(lj.read_table(tmp_path / "t.csv", **remedy)["catch"][0], catch)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("1234.5", "1,234.5"), "line 2: has 4 cells"),
        (CLEAN.replace("980,", ""), "line 4: has 2 cells"),
        (CLEAN.replace("1234.5,0.75", "1,234.5,").replace("980,1.125", "980,1.125,"), "cells"),
        (CLEAN.replace("980", '"98,5"'), "another decimal mark"),
        (CLEAN.replace("980", '"980'), "quotation mark"),
        (CLEAN.replace("980", "1e999"), "not a number"),
        (CLEAN.replace("2011", "2011/13"), "line 4, column 'year'"),
        (CLEAN.replace("2011", "Nov-12"), "is not a year"),
        (CLEAN.replace("2011", "#REF!"), "is not a year"),
        (CLEAN.replace("2011", "9011"), "limit of 1000"),
        (CLEAN.replace("catch", ""), "which has no name"),
        (CLEAN.replace("cpue", "Catch"), "2 columns called"),
        ("", "needs a row of column names"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        lj.read_table(tmp_path / "t.csv")


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "t.csv").open("wb") as handle:
        handle.truncate(10**8)
    with pytest.raises(InputError, match="limit of 50 MB"):
        lj.read_table(tmp_path / "t.csv")


@pytest.mark.parametrize(
    "text",
    [
        "year,20,22.5\n2001,0,4.5\n2000,1,2\n2002,,\n",
        "Season;22,5 cm;X20\n2001/02;4,5;0\n2000/01;2;1\n",
        "year,2.0E+01,2.25E+01,notes\n2001,0,4.5,\n2000,1,2,one trip\n",
        "year,length,n,remarks\n2001,22.5,4.5,\n2000,22.5,2,one trip\n2000,20,1,\n",
        "numbers Length_cm year\n4.5 22.5 2001\n2 22.5 2000\n1 20 2000\n",
    ],
)
def test_compositions_may_be_wide_or_long(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    np.testing.assert_equal(
        lj.read_compositions(tmp_path / "t.csv"), ([2000, 2001], [20, 22.5], [[1, 2], [0, 4.5]])
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,length,n\n2000,20,1\n2000,20,3\n", r"line 3.*repeated"),
        ("year,length,n,sex\n2000,20,1,male\n2000,20,3,female\n", "just three"),
        ("year,length,n\n2000,20,\n2001,20,\n", "no numbers"),
        ("year,20,25\n2000,-2,3\n", "Write 0"),
        ("year,20,20.0\n2000,1,3\n", "same length"),
    ],
)
def test_doubtful_compositions_are_refused(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        lj.read_compositions(tmp_path / "t.csv")


@pytest.mark.parametrize(
    "text",
    [
        "year,1,plusgroup\n2000,1,3\n",
        "year,1,1.0\n2000,1,3\n",
        "year,age,n,sex\n2000,1,1,male\n2000,1,3,female\n",
        "year,age,n\n2000,total,1\n",
        "year,age,n\n2000,,1\n2000,2,1\n",
    ],
)
def test_a_table_of_ages_is_refused_in_terms_of_ages(tmp_path, monkeypatch, text):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=r"(an|the|same|no) age\b") as refusal:
        compositions_in(open_table("t.csv", None, None), measure=AGE)
    assert "length" not in str(refusal.value)


@given(
    st.lists(st.integers(0, 10**9), min_size=1, max_size=6),
    st.integers(0, 4),
    st.sampled_from(";\t,"),
    st.sampled_from([(".", ""), (".", ","), (",", ""), (",", "."), (",", " "), (".", "'")]),
)
def test_numbers_in_any_convention_are_read_rightly_or_called_ambiguous(
    tmp_path_factory, digits, places, delimiter, marks
):
    values, path = np.array(digits) / 10**places, tmp_path_factory.mktemp("t") / "t.csv"
    cells = [f"{x:,.{places}f}".translate({ord("."): marks[0], ord(","): marks[1]}) for x in values]
    path.write_text(
        f"year{delimiter}x\n" + "".join(f'{2000 + i}{delimiter}"{cell}"\n' for i, cell in enumerate(cells))
    )
    np.testing.assert_allclose(lj.read_table(path, decimal=marks[0])["x"], values)
    # Outside a file with semicolons, a lone 1.234 is taken as it stands.
    if delimiter == ";" or marks[1] != "." or places:
        try:
            np.testing.assert_allclose(lj.read_table(path)["x"], values)
        except InputError as error:
            assert "ambiguous" in str(error) and all(
                re.fullmatch(r"\d{1,3}([.,]\d{3})?", cell) for cell in cells
            )
