"""Stock Synthesis's reports: one that is worked out by hand, and three real ones with their answers."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest
from assessments.ss3_by_hand import LAST, YEARS, MadeUp

import lobster_jax as lj
from lobster_jax.assessments import ss3
from lobster_jax.assessments.ss3 import tables
from lobster_jax.jit.data import split
from lobster_jax.stocks.age_structured import State
from lobster_jax.stocks.population import Shocks
from lobster_jax.stocks.projection import project


@pytest.fixture(scope="module")
def usual():
    return MadeUp()


@pytest.fixture
def written(tmp_path):
    def write(content, name="Report.sso"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    "quirks",
    [
        {},
        {"is_old": True},
        {"sexes": 1},
        {"platoons": 3, "is_old": True},
        {"growth": 0.01},
        {"spawning_at_0": 0.3},
        {"bycatch": "held"},
        {"bycatch": "scaled"},
    ],
    ids=str,
)
def test_a_made_up_report_is_replayed_and_its_msy_found(quirks, written):
    truth = MadeUp(**quirks)
    stock = ss3.read(written(truth.text()))
    counted = [1] if truth.bycatch == "held" else [1, 2]
    np.testing.assert_allclose(stock.SSB, list(truth.SSB.values()), rtol=2e-5)
    np.testing.assert_allclose(
        stock.catch, [sum(truth.catch(y, f) for f in counted) for y in YEARS], rtol=2e-5
    )
    np.testing.assert_allclose(stock.outlook.target[:2], [truth.MSY, truth.Bmsy], rtol=5e-5)
    assert (stock.outlook.population.fleets.held is not None) == (truth.bycatch == "held")
    assert stock.outlook.numbers[:, 0].sum() == pytest.approx(truth.curve_at(truth.next_SSB), rel=2e-5)
    assert not stock.cautions and stock.spawning_is_mass and stock.mean_length is None


def test_the_past_is_compared_with_fmsy_as_a_multiple_of_the_same_fishing(usual, written):
    outlook = ss3.read(written(usual.text())).outlook
    # The last year's fleets have the shares of the benchmark's.
    assert outlook.F[-1] / outlook.target.F == pytest.approx(usual.F[LAST][1] / usual.F[1998][1], rel=1e-4)
    assert outlook.F[0] == pytest.approx(0, abs=1e-9)


def test_fishing_the_operating_model_at_fmsy_gives_msy(usual, written):
    stock = ss3.operating_model(written(usual.text())).stock
    start, F = State(stock.numbers), stock.references.pressure
    *_, last = project(stock.population, start, Shocks(), 150, lambda *_: F)
    np.testing.assert_allclose([last.catch, last.biomass], [usual.MSY, usual.Bmsy], rtol=1e-4)


def test_the_future_takes_its_defaults_from_the_report(usual, written):
    stock = ss3.read(written(usual.text()))
    assert list(stock.indices) == ["trawl", "survey"] and "left out: line" in stock.notices[0]
    assert max(index.difference for index in stock.indices.values()) < 2e-5
    truth = ss3.operating_model(stock, years=4, indices=["trawl", "survey"])
    trawl, survey = truth.surveys
    assert (truth.recruitment.sd, truth.recruitment.autocorrelation) == (0.4, 0.2)
    assert truth.main == 1 and survey.error.sd == pytest.approx(0.25)
    assert survey.is_observed.tolist() == [False, True, False, True]
    assert trawl.hyperstability == pytest.approx(0.7)
    assert truth.years == range(2021, 2025) and truth.tac == stock.catch[-1]
    with pytest.raises(lj.InputError, match="no parameter uncertainty"):
        ss3.operating_model(stock, parameter_uncertainty=True)


def test_reports_of_one_shape_differ_only_in_their_arrays(usual, written):
    first, second = (
        ss3.operating_model(written(own.text())) for own in (usual, MadeUp(steepness=0.9, growth=0.01))
    )
    assert split(first).form == split(second).form


def test_an_index_that_we_miss_has_its_q_and_error_fitted_again(written):
    stock = ss3.read(written(MadeUp(survey_drift=0.4).text()))
    index = stock.indices["survey"]
    np.testing.assert_allclose(abs(np.log(index.observed / index.expected)), 0.1, atol=1e-4)
    assert index.sd == pytest.approx(0.1 * np.sqrt(10 / 9), rel=1e-3)
    assert "survey differ from the report's by up to 29%" in stock.notices[0]


def test_a_report_with_no_index_gets_an_imagined_one(written):
    truth = ss3.operating_model(written(MadeUp(has_indices=False).text()))
    assert [survey.name for survey in truth.surveys] == ["imagined_SSB"]


def test_a_proxy_is_not_called_msy(written):
    truth = MadeUp(spr_proxy=0.5)
    fit = lj.Case(written(truth.text())).fit()
    found = [fit.estimates[name] for name in ("yield_proxy", "B_proxy", "MSY", "Bmsy")]
    np.testing.assert_allclose(found, [*truth.stated[:2], truth.MSY, truth.Bmsy], rtol=5e-5)
    assert truth.stated[0] < 0.95 * truth.MSY and any("set_Fmsy=Fspr" in text for text in fit.warnings)


@pytest.mark.parametrize(
    ("quirks", "caution"),
    [({"short_search": 0.7}, "search for MSY stopped"), ({"has_benchmarks": False}, "could not be checked")],
)
def test_msy_is_our_own_where_the_report_lacks_it(quirks, caution, written):
    truth = MadeUp(**quirks)
    stock = ss3.read(written(truth.text()))
    np.testing.assert_allclose(stock.outlook.target[:2], [truth.MSY, truth.Bmsy], rtol=5e-5)
    assert caution in stock.cautions[0] and "MSY" not in stock.differences


@pytest.mark.parametrize(
    ("quirks", "reason"),
    [
        ({"curve": "SR_surv_zfrac"}, r"\(SR_surv_zfrac\) is not Beverton"),
        ({"steepness": 1.0, "rises_for_ever": True}, "no maximum"),
    ],
)
def test_some_stocks_are_replayed_but_not_projected(quirks, reason, written):
    truth = MadeUp(**quirks)
    path = written(truth.text())
    fit = lj.Case(path).fit()
    np.testing.assert_allclose(fit.estimates["SSB"], list(truth.SSB.values()), rtol=2e-5)
    assert "MSY" not in fit.estimates and re.search(reason, fit.warnings[0])
    with pytest.raises(lj.InputError, match=reason):
        ss3.operating_model(path)


def scaled(text, start, place, factor=1.01):
    """With one number changed, in the first line that begins so."""
    line = re.search(rf"^{start} .*", text, re.MULTILINE)[0]
    words = line.split()
    words[place] = str(float(words[place]) * factor)
    return text.replace(line, " ".join(words))


@pytest.mark.parametrize(
    ("start", "place", "factor", "what"),
    [
        ("1 2010 TIME", 3, 1.001, "the replayed SSB differs by up to 0.0999%"),
        ("F 2 2010", 12, 1.2, "the replayed SSB"),
        ("F 2 2010", 12, np.nan, "the replayed SSB is not a number"),
        ("1 2010 TIME", 7, 1.01, "the replayed catch"),
        ("1 2010 TIME", 6, 1.01, "the replayed catch"),
        ("3 SR_BH_steep", 2, 1.01, "the stock-recruit curve"),
        ("Dead_Catch_MSY", 1, 1.001, "the equilibrium at its MSY"),
        ("SSB_MSY", 1, 1.001, "the equilibrium at its MSY"),
    ],
)
def test_an_altered_report_is_refused(start, place, factor, what, usual, written):
    with pytest.raises(lj.InputError, match=f"cannot be reproduced: {what}"):
        ss3.read(written(scaled(usual.text(), start, place, factor)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("N_areas: 1", "N_areas: 4", "has 4 areas"),
        ("N_seasons: 1", "N_seasons: 4", "has 4 seasons"),
        ("Continuous_F", "Pope's_approx", "Pope's approximation"),
        ("Spawn_month: 1", "Spawn_month: 7", "spawning in month 7"),
        ("Season_Durations: 1", "Season_Durations: 0.25", "not a year"),
        ("Recruit_0", "Recruit_0 MaleSpawnBio_GP:1", "sex change"),
        ("N_areas: 1", "", "no entry N_areas.*3.24"),
        ("End_year: 2020", "End_year: 1e9", "from 2 to 1000 years"),
        ("NUMBERS_AT_AGE", "OTHER", "no rows for NUMBERS_AT_AGE.*starter.ss"),
        ("dead(B):_2", "other", "no column dead"),
    ],
)
def test_what_we_cannot_model_is_refused_by_name(old, new, message, usual, written):
    with pytest.raises(lj.InputError, match=message):
        ss3.read(written(usual.text().replace(old, new)))


def test_a_damaged_file_is_refused_clearly(usual, written, tmp_path, monkeypatch):
    text = usual.text()
    packed = gzip.compress(text.encode())
    for content, message in [
        ("", "is empty"),
        ("year,catch\n2001,3\n", "not a Report.sso"),
        (bytes(range(256)) * 9, "not a Report.sso"),
        (packed[:-900], "gzip file is damaged"),
        (packed[:500] + bytes(50) + packed[550:], "gzip file is damaged"),
        *((text[: int(share * len(text))], "cut short") for share in np.linspace(0.002, 0.99, 25)),
        (text[: text.rindex("\n1 2 1 2015") + 1], "Natural_Mortality has no whole row"),
    ]:
        with pytest.raises(lj.InputError, match=f"Report.sso: .*{message}"):
            ss3.read(written(content))
    with pytest.raises(lj.InputError, match="cannot be read"):
        ss3.read(tmp_path / "absent.sso")
    monkeypatch.setattr(tables, "MAX_SS3_BYTES", 2 * len(packed))
    with pytest.raises(lj.InputError, match="over the limit"):
        ss3.read(written(packed))


def test_line_ends_encodings_packing_and_folders_change_nothing(usual, written, tmp_path):
    text = usual.text()
    written("other", "Forecast-report.sso")
    with pytest.raises(lj.InputError, match=r"has no Report\.sso"):
        ss3.read(tmp_path)
    for content in (text.replace("\n", "\r\n"), text.encode("utf-16"), gzip.compress(text.encode())):
        written(content, "cod-report.SSO")
        np.testing.assert_allclose(ss3.read(tmp_path).SSB, list(usual.SSB.values()), rtol=2e-5)
    written(text, "hake-Report.sso.gz")
    with pytest.raises(lj.InputError, match="has 2 reports"):
        ss3.read(tmp_path)


def test_what_needs_a_likelihood_is_refused(usual, written, tmp_path, cli):
    case = tmp_path / "case"
    assert cli("init", "ss3", case)[0] == 2
    assert cli("init", "ss3", case, "--data", written(usual.text()).parent)[0] == 0
    code, printed = cli("check", case)
    assert code == 0 and "nothing to refit" in printed
    for command in ("sample", "diagnose", "export"):
        code, printed = cli(command, case, "--out", tmp_path / "results")
        assert code == 2 and f"`{command}` needs a model to refit" in printed
    opened = lj.Case(case)
    with pytest.raises(lj.InputError, match="needs a model to refit"):
        lj.fit(opened.model)
    with (case / "case.toml").open("a") as settings:
        settings.write("[parameters]\nh = { start = 0.9 }\n")
    code, printed = cli("check", case)
    assert code == 2 and "[parameters] needs a model to refit" in printed


def require_no_false_certainty(text):
    assert "Nothing was refitted" in text and "no parameter uncertainty" in text
    assert not re.search(r"(?i)converged|95% interval|The chances are|\bSE\b|\bnan\b", text)


def words_in(report):
    return re.sub(r'src="[^"]*"', "", report.read_text("utf-8"))


@pytest.mark.slow
@pytest.mark.ci
def test_a_case_runs_from_a_report_to_its_rules_and_scenarios(usual, written, tmp_path, cli):
    case, out = tmp_path / "case", tmp_path / "results"
    cli("init", "ss3", case, "--data", written(gzip.compress(usual.text().encode()), "Report.sso.gz"))
    written(MadeUp(steepness=0.9).text(), "case/steep.sso")
    with (case / "case.toml").open("a") as settings:
        settings.write('[scenarios.steep]\ndata.report = "steep.sso"\n[compare]\n')
    code, printed = cli("run", case, "--out", out)
    assert code == 0 and printed.startswith("Matches Stock Synthesis's report: SSB to")
    require_no_false_certainty(printed)
    require_no_false_certainty(words_in(out / "report.html"))
    estimates = pd.read_csv(out / "estimates.csv", index_col="name")
    found = estimates.loc[[f"SSB[{LAST}]", "MSY", "Bmsy"], "estimate"]
    np.testing.assert_allclose(found, [usual.SSB[LAST], usual.MSY, usual.Bmsy], rtol=5e-5)
    assert estimates["std_error"].isna().all()
    assert pd.read_csv(out / "status.csv")["SSB/SSBmsy lower"].isna().all()
    assert pd.read_csv(out / "scenarios.csv")["MSY"][0] > usual.MSY
    assert 0 < pd.read_csv(out / "mse.csv")["passed"].mean() < 1
    assert (out / "kobe-matrix.csv").exists() and len(pd.read_csv(out / "catch-options.csv")) == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "quirks", [{}, {"curve": "SR_surv_zfrac"}, {"spr_proxy": 0.5, "bycatch": "held"}], ids=str
)
def test_fit_takes_a_bare_report(quirks, written, tmp_path, cli):
    code, printed = cli("fit", written(MadeUp(**quirks).text()), "--out", tmp_path / "results")
    assert code == 0 and printed.startswith("Matches Stock Synthesis's report")
    require_no_false_certainty(words_in(tmp_path / "results/report.html"))
    assert ("SSB/SSBmsy" in printed) == (not quirks)


# From each report: the last SSB, MSY, the SSB at MSY, and the first forecast year's recruits.
@pytest.mark.parametrize(
    ("name", "answers", "is_mass"),
    [
        ("pacific-hake", [2286740, 307007, 834649, 2044810], False),
        ("big-skate", [1987.88, 702.689, 944.409, 6706.03], True),
        ("petrale", [20.2215, 2135.77, 16.7657, 5638.33], False),
    ],
)
def test_real_reports_are_reproduced(name, answers, is_mass, validation):
    stock = ss3.read(validation / f"ss3/{name}-Report.sso.gz")
    found = [stock.SSB[-1], *stock.outlook.target[:2], stock.outlook.numbers[:, 0].sum()]
    np.testing.assert_allclose(found, answers, rtol=2e-5)
    assert stock.differences.pop("SSB from the catches") < 1e-3 and max(stock.differences.values()) < 2e-5
    assert max(index.difference for index in stock.indices.values()) < 1e-5
    assert stock.spawning_is_mass == is_mass and stock.mean_length.shape == stock.numbers.shape
    assert not stock.cautions
