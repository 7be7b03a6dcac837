"""The tables that people have: fleets, long tables, several files, errors, and columns that are no index."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import lobster_jax as lj
from lobster_jax.assessments.kinds import assess
from lobster_jax.cases.columns import Choices
from lobster_jax.cases.starters import Request
from lobster_jax.workflow.new_cases import table_case

BASE = pd.DataFrame(
    {
        "year": range(2001, 2013),
        "catch": [20, 30, 40, 40, 35, 30, 15, 10, 10, 10, 10, 10],
        "cpue": [63, 52, 55, 43, 42, 33, 35, 32, 39, 38, 45, 44],
    }
)
CV = np.array([0.1, 0.3, 0.15, 0.2, 0.12, 0.4, 0.1, 0.25, 0.2, 0.18, 0.3, 0.11])
SURVEY = np.array([9, 3, 7, 2.5, 6, 2, 5.5, 2, 5, 2.5, 7, 3])


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(choices=None, **tables):
    for name, table in tables.items():
        table.to_csv(f"{name}.csv", index=False)
    request = Request("schaefer", [Path(f"{name}.csv") for name in tables], choices=choices or Choices())
    return assess(table_case(request, {})).data


def assert_is_the_base(data):
    assert_array_equal(data.years, BASE.year)
    assert_allclose(data.catch, BASE.catch)
    assert_allclose(list(data.indices.values()), [BASE.cpue])


COMPANIONS = {
    "lci uci LCL lower95 lwr upr lo hi low high min max L95 U95 q025 2.5% p97.5 inf sup minus": BASE.cpue
    * (1 - CV),
    "stdev StdErr s.e. SEM std sd2 dev fehler desvio ecart unc": BASE.cpue * CV,
    "n N nobs tows records hauls effort lances antall": (100 / CV).round(),
    "month doy date day week mes": np.array([6, 7, 6, 5, 6, 7, 8, 6, 5, 7, 6, 6]),
    "year time": BASE.year + 0.5,
}


@pytest.mark.parametrize("joint", ["_", " ", ".", ""])
@pytest.mark.parametrize("spellings", COMPANIONS)
def test_an_error_a_limit_a_count_or_a_date_is_never_an_index(spellings, joint):
    for word in spellings.split():
        try:
            data = read(t=BASE.assign(**{f"cpue{joint}{word}": COMPANIONS[spellings]}))
        except lj.InputError as refusal:
            assert "Name the indices: --index cpue, and" in str(refusal), word
        else:
            assert list(data.indices) == ["cpue"], word


def test_limits_with_no_telling_name_are_seen_to_bracket_an_index():
    table = BASE.rename(columns={"cpue": "cpue_b"}).assign(
        cpue_a=BASE.cpue * (1 - CV), cpue_c=BASE.cpue * (1 + CV)
    )
    with pytest.raises(lj.InputError, match=r"lie either side of 'cpue_b'.*: --index cpue_b, and"):
        read(t=table)


@pytest.mark.parametrize("ends", ["q05 q95", "p2.5 p97.5", "q025 q975", "5% 95%", "Q10 Q90"])
def test_percentage_points_beside_an_index_are_passed_over(ends):
    low, high = (f"cpue_{end}" for end in ends.split())
    assert_is_the_base(read(t=BASE.assign(**{low: 0.8 * BASE.cpue, high: 1.25 * BASE.cpue})))


@pytest.mark.parametrize(
    ("table", "remedy"),
    [
        (
            BASE.assign(cpue_minus=0.8 * BASE.cpue, cpue_plus=1.25 * BASE.cpue),
            "--index cpue, and add --index for",
        ),
        (BASE.rename(columns={"cpue": "jpn"}).assign(jpn_cv=CV, jpn_q95=70), "--index, from: catch, jpn."),
        (BASE.rename(columns={"catch": "taken"}).assign(cpue_se=CV), "fleet, from: taken, cpue."),
    ],
)
def test_no_remedy_offers_an_error_or_a_limit(table, remedy):
    with pytest.raises(lj.InputError) as refusal:
        read(t=table)
    assert remedy in str(refusal.value)


@pytest.mark.parametrize(
    "names",
    [
        ("cpue", "survey"),
        ("cpue", "cpue_trawl"),
        ("cpue1", "cpue2"),
        ("cpue", "cpue2"),
        ("cpue_day", "cpue_pot"),
        ("CPUE (kg/day)", "Survey (n per tow)"),
        ("survey_spring", "survey_fall"),
        ("index_JPN", "index_TWN"),
    ],
)
def test_real_indices_are_all_kept(names):
    assert (
        len(
            read(
                t=BASE[["year", "catch"]].assign(**dict(zip(names, (BASE.cpue / 8, SURVEY), strict=True)))
            ).indices
        )
        == 2
    )


@pytest.mark.parametrize(
    ("column", "values", "sd"),
    [
        ("cpue_cv", CV, np.sqrt(np.log1p(CV**2))),
        ("CV (%)", 100 * CV, np.sqrt(np.log1p(CV**2))),
        ("cpue_se", CV * BASE.cpue, np.sqrt(np.log1p(CV**2))),
        ("cpue_se", CV, CV),
        ("log_se_cpue", CV, CV),
    ],
)
def test_yearly_errors_are_read_on_their_scale(column, values, sd):
    assert_allclose(read(t=BASE.assign(**{column: values})).errors["cpue"], sd)


def test_an_error_that_could_be_on_either_scale_is_asked_about(capsys):
    table = BASE.assign(cpue=BASE.cpue / 40, cpue_se=CV)
    assert not read(t=table).errors and "--errors log-se" in capsys.readouterr().err
    assert_allclose(read(Choices(errors="log-se"), t=table).errors["cpue"], CV)


def test_fleets_are_summed_and_a_total_is_not_added_to_them(cli):
    fleets = BASE.drop(columns="catch").assign(catch_trawl=BASE.catch - 5, catch_line=5)
    assert_is_the_base(read(t=fleets))
    assert "the catch is the sum of catch_trawl, catch_line" in cli("check", "t.csv")[1]
    assert_is_the_base(read(t=fleets.assign(catch_total=BASE.catch, catch_cv=0.1)))
    late = np.where(BASE.year > 2005, 5, np.nan)
    assert_is_the_base(read(t=fleets.assign(catch_trawl=BASE.catch - np.nan_to_num(late), catch_line=late)))
    with pytest.raises(lj.InputError, match="'catch_line' is missing in 2005"):
        read(t=fleets.assign(catch_line=np.where(BASE.year == 2005, np.nan, 5)))


@pytest.mark.parametrize("other", ["catch_kg", "landings_t", "catch_total", "catch_high"])
def test_catches_that_may_overlap_are_asked_about_with_a_remedy_that_keeps_them_all(other):
    with pytest.raises(lj.InputError, match=f"--catch catch_t --catch {other}"):
        read(t=BASE.rename(columns={"catch": "catch_t"}).assign(**{other: BASE.catch * 1.3}))


def long_tables():
    by_fleet = pd.concat(
        [BASE.assign(fleet="trawl", catch=BASE.catch - 5), BASE.assign(fleet="line", catch=5, cpue=np.nan)]
    )
    melted = by_fleet.melt(["year", "fleet"], var_name="type").dropna()
    return [
        by_fleet,
        by_fleet.assign(fleet=[1] * 12 + [2] * 12),
        BASE.melt("year", var_name="series"),
        melted,
    ]


@given(st.sampled_from(long_tables()), st.integers(0, 99))
def test_a_long_table_reads_as_the_wide_one_in_any_order(table, seed):
    assert_is_the_base(
        read(t=table.sample(frac=1, random_state=seed).sample(frac=1, axis=1, random_state=seed))
    )


def test_a_long_table_is_not_summed_over_stocks_or_repeats():
    with pytest.raises(lj.InputError, match="more than one species"):
        read(t=pd.concat([BASE.assign(species="hake"), BASE.assign(species="ling")]))
    with pytest.raises(lj.InputError, match="may be the same catch"):
        read(t=pd.concat([BASE.assign(gear="a"), BASE.assign(gear="b", cpue=SURVEY)]))
    with pytest.raises(lj.InputError, match="year 2012 is repeated"):
        read(t=pd.concat([BASE.assign(source="a"), BASE[-1:].assign(source="b")]))


def test_two_surveys_one_after_the_other_are_two_indices():
    data = read(t=BASE.rename(columns={"cpue": "index"}).assign(survey=["old"] * 6 + ["new"] * 6))
    assert {name: np.isfinite(index).sum() for name, index in data.indices.items()} == {
        "index_new": 6,
        "index_old": 6,
    }


def test_catch_index_and_error_files_are_joined_by_year_and_heading():
    data = read(
        catch=pd.DataFrame({"Yr": BASE.year, "Total": BASE.catch}),
        cpue=pd.DataFrame({"Yr": BASE.year, "JPN": BASE.cpue, "TWN": 10 * SURVEY})[2:],
        se=pd.DataFrame({"Yr": BASE.year, "TWN": CV[::-1], "JPN": CV})[::-1],
    )
    assert_allclose(data.catch, BASE.catch)
    assert_allclose(data.indices["jpn"], [np.nan, np.nan, *BASE.cpue[2:]])
    assert_allclose([data.errors[name][2:] for name in data.indices], [CV[2:], CV[::-1][2:]])


def test_an_index_is_still_found_under_its_files_name_and_catches_of_one_name_are_still_summed():
    for name in ("cpue", "se", "catch_se", "catch_nw"):
        heading = "catch" if name.startswith("catch") else "JPN"
        values = {"cpue": BASE.cpue, "se": CV}.get(name, BASE.catch / 2)
        pd.DataFrame({"year": BASE.year, heading: values}).to_csv(f"{name}.csv", index=False)
    Path("case.toml").write_text(
        'format_version = 1\nmodel.kind = "production"\n[data]\nindices = ["cpue.csv:jpn"]\n'
        'file = ["catch_se.csv", "catch_nw.csv", "cpue.csv", "se.csv"]\n'
    )
    data = lj.Case("case.toml").data
    assert_is_the_base(data)
    assert list(data.indices) == ["cpue.csv:jpn"]


@pytest.mark.parametrize("heading", ["Año", "Année", "Jahr", "when"])
def test_the_year_is_found_under_other_names(heading):
    assert_is_the_base(read(t=BASE.rename(columns={"year": heading})))
    assert heading.lower() in lj.read_table("t.csv")


def test_a_year_that_cannot_be_found_can_be_named(cli):
    BASE.assign(year=range(1, 13)).rename(columns={"year": "step"}).to_csv("t.csv", index=False)
    assert "--year" in cli("check", "t.csv")[1] and cli("check", "t.csv", "--year", "step")[0] == 0


@pytest.mark.parametrize("code", [999, 9999, 99999, 999.9])
def test_a_high_code_for_a_missing_value_is_refused_until_it_is_declared(cli, code):
    BASE.assign(cpue=BASE.cpue.astype(float).mask(BASE.year == 2006, code)).to_csv("t.csv", index=False)
    refused, printed = cli("check", "t.csv")
    assert refused == 2 and "line 7, column 'cpue'" in printed
    assert cli("check", "t.csv", f"--missing={code}")[0] == 0


def test_an_index_may_run_one_year_past_the_catch_and_no_more():
    later = pd.DataFrame({"year": [2013, 2014], "cpue": [47, 48]})
    data = read(t=pd.concat([BASE, later[:1]]))
    assert data.years[-1] == 2012 and data.indices["cpue"][-1] == 47
    with pytest.raises(lj.InputError, match="catch is missing in 2013"):
        read(t=pd.concat([BASE, later]))


@pytest.mark.parametrize(
    "text",
    [
        "year,20-24,25-29,30-34,Total,N sampled\n2001,1,,3,4,60\n2002,,,,,\n2003,4,5,6,15,70\n",
        "year,<25,25 - 29 cm,30+\n2001,1,0,3\n2003,4,5,6\n",
        "year,L20_24,L25_29,L30_34,n\n2001,1,NA,3,9\n2003,4,5,6,9\n",
        "year,length,n,total\n2001,20\u201324,1,4\n2001,30\u201334,3,4\n2003,20\u201324,4,15\n2003,25\u201329,5,15\n2003,30\u201334,6,15\n2003,Total,15,15\n",
    ],
)
def test_lengths_with_ranges_blanks_and_totals(text):
    Path("l.csv").write_text(text, "utf-8")
    years, classes, numbers = lj.read_compositions("l.csv")
    assert years.tolist() == [2001, 2003] and classes.tolist() == [22, 27, 32]
    assert numbers.tolist() == [[1, 0, 3], [4, 5, 6]]


@pytest.mark.parametrize("kind", ["catch-at-length", "spatial", "python"])
def test_init_of_any_kind_writes_a_small_case_for_the_data(cli, kind):
    BASE.assign(cpue_cv=CV).to_csv("t.csv", index=False)
    assert cli("init", kind, "new", "--data", "t.csv")[0] == 0
    assert len(Path("new/case.toml").read_text().splitlines()) < 60 and cli("check", "new")[0] == 0
    data = lj.Case("new").data
    assert_allclose(np.ravel(data["catch"] if kind == "python" else data.catch), BASE.catch)


def test_made_up_biology_is_never_called_usable(cli):
    BASE.to_csv("t.csv", index=False)
    Path("l.csv").write_text("year,20-24,25-29,30-34,35-39,40-44\n2005,2,9,20,14,5\n2010,3,10,19,12,6\n")
    assert cli("init", "catch-at-length", "new", "--data", "t.csv", "--lengths", "l.csv")[0] == 0
    assert lj.Case("new").data.gears["fishery"].groups.tolist() == [22, 27, 32, 37, 42]
    code, printed = cli("fit", "new")
    assert code == 3 and "NOT USABLE" in printed and "made-up values for the life history" in printed


@pytest.mark.parametrize("typed", ["Trawl ", "trawl.", "\uff54\uff52\uff41\uff57\uff4c"])
def test_a_fleets_name_is_one_fleet_however_it_is_typed(typed):
    trawl, line = (
        BASE.assign(fleet="trawl", catch=BASE.catch - 2),
        BASE.assign(fleet="line", catch=2, cpue=None),
    )
    trawl.loc[4, "fleet"] = typed
    assert_is_the_base(read(long=pd.concat([trawl, line.astype({"cpue": float})])))
