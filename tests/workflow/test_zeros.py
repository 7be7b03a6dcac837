"""A 0 may mean "none" or "unknown". It is read as what it is, or a caution or refusal names its years."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lobster_jax as lj
from lobster_jax.assessments.kinds import assess
from lobster_jax.cases.case import open_case
from lobster_jax.core.formatting import year_spans

STOCK = pd.DataFrame(
    {
        "year": range(2001, 2013),
        "catch": [20, 30, 40, 40, 35, 30, 15, 10, 10, 10, 10, 10],
        "cpue": [63, 52, 55, 43, 42, 33, 35, 32, 39, 38, 45, 44],
    }
)
REDFISH_LENGTHS, REDFISH_SERIES = "case/commercial_lengths.csv", "case/catch_and_survey.csv"
LOBSTER_LENGTHS, LOBSTER_SERIES = "case/simulated_lengths.csv", "case/simulated_catch_and_cpue.csv"


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def zeroed(table, years, columns):
    table = table.copy()
    table.loc[table.year.isin(years), columns] = 0
    return table


def edit(path, change):
    change(pd.read_csv(path, comment="#")).to_csv(path, index=False)


def rewrite(old, new):
    file = Path("case/case.toml")
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new, 1))


def assessed():
    return assess(open_case("case", None, {}))


def notices():
    case = open_case("case", None, {})
    assess(case)
    return case.notices


def cautions():
    """These kinds' cautions about their data do not depend on the fit."""
    return "\n".join(assessed().checks.caveats(SimpleNamespace(estimates={"Umsy": 0.0})))


def warnings_of_a_fit(cli, table):
    table.to_csv("t.csv", index=False)
    printed = cli("fit", "t.csv", "--model", "schaefer")[1]
    assert "Verdict" in printed
    return [line for line in printed.splitlines() if " is 0 " in line]


def test_every_year_is_named():
    assert year_spans([1999, 1990, 1991, 1995, 1996, 1997.0]) == "1990, 1991, 1995 to 1997 and 1999"
    assert year_spans([2001]) == "2001"


def test_closed_years_are_one_caution(cli):
    (line,) = warnings_of_a_fit(cli, zeroed(STOCK, [2007, 2012], "catch"))
    assert line.startswith("Warning: The catch is 0 in 2007 and 2012") and "last year's F is then 0" in line
    assert "is 0 in 2007 and 2012" in cli("check", "t.csv")[1]
    assert not warnings_of_a_fit(cli, STOCK)


@pytest.mark.parametrize("nothing", [0, np.nan])
def test_a_fleet_that_has_not_reported_is_a_caution_and_one_that_began_or_ended_is_not(cli, nothing):
    fleets = STOCK.drop(columns="catch").assign(
        catch_trawl=STOCK.catch.mask(STOCK.year == 2004, 0),
        catch_line=np.where(STOCK.year == 2012, nothing, 2),
        catch_seine=np.where(STOCK.year > 2004, nothing, 3),
        catch_pot=np.where(STOCK.year < 2006, nothing, 1),
    )
    trawl, line = warnings_of_a_fit(cli, fleets)
    assert trawl.startswith("Warning: The catch under 'catch_trawl' is 0 or absent in 2004,")
    assert line.startswith("Warning: The catch under 'catch_line' is 0 or absent in 2012,")


def test_a_gap_in_the_recreational_catch_is_named(cli):
    cli("init", "cra9", "case")
    edit("case/cra9.csv", lambda table: zeroed(table, [1990], "recreational"))
    assert "The recreational catch is 0 or absent in 1990," in cli("check", "case")[1]


@pytest.mark.parametrize("year", [2001, 2006, 2012])
def test_declaring_0_as_missing_never_drops_a_closed_year(cli, year):
    zeroed(STOCK, [year], ["catch", "cpue"]).to_csv("t.csv", index=False)
    code, printed = cli("check", "t.csv", "--missing=0")
    assert code == 2 and f"'catch' is 0 in {year}, but 0 is declared" in printed
    zeroed(STOCK, [year], "cpue").to_csv("t.csv", index=False)
    assert cli("check", "t.csv", "--missing=0")[0] == 0


def test_an_index_of_0_is_refused_with_all_its_years(cli):
    zeroed(STOCK, [2003, 2010, 2011, 2012], "cpue").to_csv("t.csv", index=False)
    code, printed = cli("check", "t.csv")
    assert code == 2 and "'cpue' is 0 in 2003 and 2010 to 2012" in printed


def test_an_error_of_0_is_a_caution_only_where_the_index_has_a_value(cli):
    table = zeroed(
        STOCK.assign(cpue=STOCK.cpue.mask(STOCK.year == 2009), cpue_cv=0.2), [2002, 2009], "cpue_cv"
    )
    (line,) = warnings_of_a_fit(cli, table)
    assert line.startswith("Warning: The error under 'cpue_cv' is 0 in 2002, which")


def test_init_says_each_caution_once(cli):
    zeroed(STOCK.assign(cpue_cv=0.2), [2003], ["catch", "cpue_cv"]).to_csv("t.csv", index=False)
    assert cli("init", "catch-at-length", "case", "--data", "t.csv")[1].count("is 0 in 2003") == 2


def test_a_model_of_ones_own_names_its_closed_years(cli):
    zeroed(STOCK, [2012], "catch").to_csv("t.csv", index=False)
    cli("init", "python", "case", "--data", "t.csv")
    assert "The catch is 0 in 2012" in cli("fit", "case")[1]


def test_advice_is_never_given_on_an_index_of_0(cli):
    cli("init", "cra9", "case")
    rule = '[[mse.rules]]\nname = "flat"\nfamily = "plateau"\nclose = 0.5\nleft = 1\nright = 2\nheight = 50\n'
    rewrite("[[mse.rules]]", f"{rule}max_change = 0.1\n\n[[mse.rules]]")
    Path("new.csv").write_text("year,cpue_pot\n2010,1.5\n2011,0\n")
    code, printed = cli("advise", "case", "new.csv", "--rule", "flat", "--tac", "47")
    assert code == 2 and "'cpue_pot' is 0 in 2011" in printed

    # A TAC of 0 is a closed fishery, which reopens on the plateau with no limit on the change.
    Path("new.csv").write_text("year,cpue_pot\n2011,1.5\n")
    assert "TAC for 2012: 50.00" in cli("advise", "case", "new.csv", "--rule", "flat", "--tac", "0")[1]


def test_a_year_of_lengths_that_are_all_0_is_no_sample_and_a_caution(cli):
    cli("init", "redfish", "case")
    assert " 0 " not in cautions()
    edit(REDFISH_LENGTHS, lambda table: zeroed(table, [1971, 1980], table.columns[1:]))
    with_zeros = assessed().data.gears["fishery"].proportions
    assert "The lengths of the fishery are all 0 in 1971 and 1980, which is read as no sample" in cautions()
    lj.read_compositions(REDFISH_LENGTHS)
    assert "every class is 0 in 1971 and 1980" in cli("--help")[1]

    edit(REDFISH_SERIES, lambda table: zeroed(table, [1980], "catch_kt"))
    assert "The catch is 0 in 1980," in cautions() and "are all 0 in 1971, which" in cautions()
    edit(REDFISH_LENGTHS, lambda table: table[~table.year.isin([1971, 1980])])
    assert_array_equal(assessed().data.gears["fishery"].proportions, with_zeros)


def test_a_sample_with_fish_only_below_the_classes_that_are_kept_is_a_caution(cli):
    cli("init", "redfish", "case")
    rewrite("minus = 20,", "minus = 20, pool_minus = false,")
    edit(REDFISH_LENGTHS, lambda table: zeroed(table, [1971], table.columns[6:]))
    assert "from the minus group up, are all 0 in 1971," in cautions()


def test_empty_classes_are_named_only_if_the_likelihood_leaves_them_out(cli):
    cli("init", "redfish", "case")
    edit(REDFISH_LENGTHS, lambda table: zeroed(table.replace(0, 1), [1975], "30"))
    assert "have classes with 0 in 1975. The punt-kennedy" in "".join(notices())
    rewrite('"punt-kennedy"', '"multinomial", sample_size = 50')
    assert not notices()


def test_lengths_with_no_weight_estimate_nothing(cli):
    cli("init", "redfish", "case")
    rewrite('"punt-kennedy", weight = 0.01', '"dirichlet-multinomial", sample_size = 50, weight = 0')
    found = assessed()
    assert all(np.all(found.model.parameters[f"fishery_{n}"].fixed) for n in ("ln_selectivity", "theta"))
    assert "have a weight of 0" in cautions() and "lengths from" not in " ".join(found.report.description)


def test_a_sample_size_of_0_is_never_passed_over(cli):
    cli("init", "redfish", "case")
    rewrite('"punt-kennedy"', '"punt-kennedy", sample_size = 0')
    assert "a sample_size, which punt-kennedy does not use" in cautions()
    rewrite('"punt-kennedy"', '"multinomial"')
    with pytest.raises(lj.InputError, match="sample_size of 1 or more"):
        assessed()


def test_a_surveys_sigma_of_0_is_refused_or_with_an_extra_sd_is_a_caution(cli):
    cli("init", "redfish", "case")
    edit(REDFISH_SERIES, lambda table: zeroed(table, [1960, 1980, 1990], "survey_cv"))
    with pytest.raises(lj.InputError, match="has sigma 0 in 1980 and 1990"):
        assessed()
    rewrite("month = 7", "month = 7\nextra_sd = true")
    assert "The error under 'survey_cv' is 0 in 1980 and 1990," in cautions()


def test_closed_areas_are_named(cli):
    cli("init", "south-coast", "case")
    assert " 0 " not in cautions()
    edit(LOBSTER_SERIES, lambda table: zeroed(zeroed(table, [1990], "catch_A1W"), [1980], table.columns[1:4]))
    assert "The catch in A1W is 0 or absent in 1990," in cautions()
    assert "The catch of every area is 0 in 1980," in cautions()


def test_an_areas_lengths_with_no_animals_or_only_one_sex(cli):
    cli("init", "south-coast", "case")
    table = pd.read_csv(LOBSTER_LENGTHS)
    sample = (table.area == "A1E") & (table.year == 1995)
    females = sample & (table.sex == "female")

    table.assign(proportion=table.proportion.mask(sample, 0)).to_csv(LOBSTER_LENGTHS, index=False)
    assert "The lengths in A1E are all 0 in 1995, which is read as no sample" in cautions()

    table.assign(proportion=table.proportion.mask(females, 0)).to_csv(LOBSTER_LENGTHS, index=False)
    assert "The lengths in A1E are all 0 for females in 1995, which is read as none caught" in cautions()
    data, males = assessed().data, table.proportion[sample & ~females]
    shares = data.compositions["lengths_A1E"].proportions[data.years == 1995][0]
    assert_allclose(shares[: len(males)], males / males.sum())

    for unmeasured in (table[~females], table.assign(proportion=table.proportion.mask(females))):
        unmeasured.to_csv(LOBSTER_LENGTHS, index=False)
        with pytest.raises(lj.InputError, match="lengths in A1E have only one sex in 1995"):
            assessed()
    rewrite("weights = { packs = 0 }", "leave_out = { lengths_A1E = [1995] }")
    assert "1995" not in cautions()


def test_empty_packs_are_a_caution_only_if_they_are_fitted(cli):
    cli("init", "south-coast", "case")
    edit("case/simulated_packs.csv", lambda table: zeroed(table, [1991], table.columns[1:]))
    assert "1991" not in cautions()
    rewrite("packs = 0", "packs = 1")
    assert "The packs are all 0 in 1991" in cautions()
