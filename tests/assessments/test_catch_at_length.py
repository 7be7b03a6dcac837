import re
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from reference.redfish import LENGTHS, Redfish, pooled, punt_kennedy, selectivity

import lobster_jax as lj
from lobster_jax.assessments import catch_at_length as cal
from lobster_jax.assessments.kinds import assess
from lobster_jax.cases.case import open_case
from lobster_jax.engine.model.problem import bind
from lobster_jax.fisheries.selectivity import smooth_peak

ANY_SHAPE = {"flat_from": 40, "full_when_flat": False}


def redfish(scenario="3", **changes):
    return assess(open_case("redfish", scenario, changes))


def fitted(stock, **options):
    fit = lj.fit(stock.model, stock.data, **options)
    assert fit.converged, fit.warnings
    return fit


@pytest.fixture(scope="module")
def run_3():
    return fitted(redfish())


@pytest.mark.parametrize(
    ("scenario", "paper"),
    [("3", (210, 0.75, 9.6, 4.7)), ("4", (431, 0.89, 19.5, 4.4)), ("15b", (192, 0.72, 8.8, 4.9))],
)
def test_runs_match_the_paper(scenario, paper):
    x = fitted(redfish(scenario)).estimates
    assert_allclose(x["K"], paper[0], rtol=0.2)
    assert_allclose(x["depletion"], paper[1], atol=0.05)
    assert_allclose([x["MSY"], x["RY"]], paper[2:], rtol=0.12)


@pytest.mark.parametrize(
    ("basis", "q", "as_bundled"), [("mean", 0.5, True), ("median", None, False), ("median-start", 0.7, False)]
)
def test_every_feature_agrees_with_a_plain_loop(basis, q, as_bundled):
    data = {"first_year": 1977, "fishery": {"blocks": [1987]}, "surveys": {"survey": {"q": q or "estimated"}}}
    if not as_bundled:
        data["fishery"] |= {"selectivity": ANY_SHAPE, "selects_by_mass": False}
    form = {"recruitment": {"sigma": 0.6, "basis": basis}, "life": {"mean_weights": as_bundled}}
    stock, random = redfish(model=form, data=data), np.random.default_rng(0)
    values = {
        "K": 200.0,
        "initial_depletion": 0.7,
        "initial_F": 0.08,
        "fishery_dome": [-0.1, -0.3],
        "length_cv": 0.12,
    }
    values |= {
        "deviations": random.normal(0, 0.4, 33),
        "fishery_ln_selectivity": [[-1.2, -0.3, -0.1, -0.5, -0.9], [-0.4, -0.2, -0.6, -0.8, -0.05]],
    }
    problem = bind(stock.model.fix(values), stock.data)

    @jax.jit
    def evaluate(x):
        found = problem.at(x)
        return found.quantities(), found.terms

    x, terms = jax.device_get(evaluate(problem.layout.start))
    plain = Redfish(x, basis, 1977, 1987, as_bundled)
    assert_allclose(x["spawning_biomass"], plain.biomass, rtol=1e-11)
    assert_allclose([x["MSY"], x["Bmsy"], x["RY"]], [*plain.msy(), plain.replacement_yield()], rtol=1e-6)
    assert_allclose(x["depletion"], plain.biomass[-2] / 200)
    assert_allclose(
        [terms["survey"], terms["fishery_lengths"]],
        [plain.survey_term(q), plain.commercial_term()],
        rtol=1e-6,
    )
    assert_allclose(terms["recruitment"], np.sum(values["deviations"] ** 2) / 0.72)


def test_the_cvs_of_msy_and_ry_agree_with_finite_differences(run_3):
    def reference_points(name, i, step):
        moved = np.array(run_3.estimates[name])
        moved.flat[i] += step
        plain = Redfish({**run_3.estimates, name: moved})
        return np.array([plain.msy()[0], plain.replacement_yield()])

    names = ["K", "length_cv", "fishery_ln_selectivity"]
    places = [(name, i) for name in names for i in range(np.size(run_3.estimates[name]))]
    slopes = np.transpose(
        [(reference_points(*place, 1e-4) - reference_points(*place, -1e-4)) / 2e-4 for place in places]
    )
    errors = np.sqrt(np.diag(slopes @ run_3.covariance(names).to_numpy() @ slopes.T))
    assert_allclose(run_3.summary(["MSY", "RY"]).cv, errors / reference_points("K", 0, 0), rtol=1e-4)


def test_a_start_that_crashes_the_stock_finds_the_same_fit(run_3):
    assert_allclose(fitted(redfish(), start={"K": 20}).objective, run_3.objective)


def test_projections_follow_the_plain_loop_and_ry_replaces(run_3):
    stock, plain, ry = redfish(), Redfish(run_3.estimates), float(run_3.estimates["RY"])
    rules = [lj.mse.ConstantTAC(ry), lj.mse.ConstantTAC(100), lj.mse.PlateauRule(40, 100, 6)]
    result = lj.evaluate(cal.operating_model(run_3, stock.data), rules, replicates=500, trajectories=True)
    assert_allclose(result["biomass"].sel(year=2020)[0], plain.biomass[-1])
    assert_allclose(result["catch"][0], ry)
    assert result["meanCatch"][1].max() < 20 and result["minBio"].min() > 0
    following, F = plain.step(plain.following, ry, plain.S[0], 0)
    assert_allclose(result["recruits"][0, 0, 1], following[0])
    july = plain.following * np.exp(-0.125 * 7 / 12) * (1 - plain.at_age(plain.S[0]) * F * 7 / 12)
    errors = np.log(
        result["index"][0, :, 0] / (0.5 * july @ plain.key @ (1.106e-5 * LENGTHS**3.08 * (LENGTHS >= 22)))
    )
    assert_allclose([errors.mean(), errors.std()], [0, 0.7], atol=0.09)

    noisy = lj.evaluate(
        cal.operating_model(run_3, stock.data, sigma_R=0.5),
        rules[0],
        replicates=4000,
        trajectories=["recruits"],
    )
    ratios = noisy["recruits"][0, :, :2] / result["recruits"][0, 0, :2]
    assert_allclose(
        [ratios.mean("replicate"), np.log(ratios).std("replicate")], [[1, 1], [0.5, 0.5]], atol=0.03
    )


@pytest.mark.slow
def test_survey_lengths_on_the_stand_in_data(validation):
    file, knots = validation / "redfish_survey_lengths_recomputed.csv", [10, 15, 20, 25, 30, 35, 40]
    fit = fitted(redfish(data={"surveys": {"survey": {"lengths": {"file": str(file)}}}}))
    plain, S = Redfish(fit.estimates), selectivity(knots, fit.estimates["survey_ln_selectivity"][0], 0)
    observed = pd.read_csv(file).pivot(index="year", columns="length_cm", values="numbers_thousands")
    predicted = pd.DataFrame(np.array(plain.july) @ plain.key * S, plain.table.index, LENGTHS)
    expected = punt_kennedy(*(pooled(frame.loc[:, 10:], 10) for frame in (observed, predicted)))
    assert_allclose(
        [fit.terms["survey_lengths"], fit.terms["survey"]], [expected, plain.survey_term(0.5, S)], rtol=1e-6
    )


def with_every_knot_free(validation, run, by_mass):
    lengths = {"file": str(validation / "redfish_survey_lengths_recomputed.csv")}
    fishery = {"selectivity": ANY_SHAPE, "selects_by_mass": by_mass}
    survey = {"selectivity": ANY_SHAPE, "lengths": lengths}
    data = {"fishery": fishery, "surveys": {"survey": survey}}
    return redfish(run, data=data, model={"life": {"mean_weights": by_mass}})


@pytest.mark.slow
@pytest.mark.parametrize("run", ["1", "5", "13"])
def test_a_survey_with_every_knot_free_converges(validation, run):
    fit = fitted(with_every_knot_free(validation, run, by_mass=False))
    assert fit.estimates["survey_at_length"][0, 9:].max() == pytest.approx(1, abs=0.003)


@pytest.mark.slow
@pytest.mark.parametrize("run", ["1", "5"])
def test_four_knots_that_tie_at_the_peak_converge(validation, run):
    fit = fitted(with_every_knot_free(validation, run, by_mass=True))
    assert np.ptp(np.sort(fit.estimates["survey_ln_selectivity"][0])[-4:]) < 0.02
    assert fit.estimates["survey_at_length"][0, 9:].max() == pytest.approx(1, abs=0.003)


@given(st.lists(st.floats(0.01, 100), min_size=1, max_size=8))
def test_the_smooth_peak_is_near_the_greatest_and_exact_for_a_tie(values):
    assert 0.995 * max(values) < smooth_peak(np.array(values))[0] < 1.000001 * max(values)
    assert smooth_peak(np.full(4, values[0]))[0] == pytest.approx(values[0])


def reported_runs():
    """Ours and the paper's, by run, as the validation page prints them."""
    page = (Path(__file__).parents[2] / "docs/validation.md").read_text()
    section = page.split("## Unit 3 redfish")[1].split("\n## ")[0]
    rows = [line.split("|")[1:-1] for line in section.splitlines() if re.match(r"\| \d+[abc]? \|", line)]
    return {run.strip(): [cell.strip().split(" / ") for cell in cells] for run, _, *cells in rows}


def assert_is_printed_as(value, text):
    assert value == pytest.approx(float(text), rel=2e-3, abs=0.51 * 0.1 ** len(text.partition(".")[2]))


@pytest.mark.slow
def test_every_redfish_run_is_what_the_validation_page_says(validation):
    lengths = {"file": str(validation / "redfish_survey_lengths_recomputed.csv")}
    assert list(reported_runs()) == list(lj.Case("redfish").scenarios)
    for run, (*cells, (bundled_K,)) in reported_runs().items():
        stock = redfish(run, data={"surveys": {"survey": {"lengths": lengths}}})
        fit, published = fitted(stock, start=stock.starts()), stock.projection.case.settings.published.fit
        names = ["K", "depletion", "MSY", "RY", "survey", "survey_lengths", "fishery_lengths"]
        for name, (ours, papers) in zip(names, cells, strict=True):
            assert_is_printed_as({**fit.estimates, **fit.terms}[name], ours)
            assert name == "survey_lengths" or float(papers) == published[name]
        stock = redfish(run)
        assert_is_printed_as(fitted(stock, start=stock.starts()).estimates["K"], bundled_K)


@pytest.mark.slow
@pytest.mark.parametrize(("likelihood", "random"), [("multinomial", True), ("dirichlet-multinomial", False)])
def test_the_alternatives_recover_what_they_simulate(likelihood, random):
    years, life = (
        np.arange(1981, 2021),
        cal.LifeHistory(
            M=0.3, h=0.8, Linf=60, kappa=0.35, weight_a=1e-5, weight_b=3, mature_from=35, plus_age=8
        ),
    )
    lengths, catch = np.arange(5, 90, 5), np.r_[np.linspace(20, 110, 25), np.full(15, 60)]

    def data(trawl, pots, numbers):
        samples = cal.Compositions(years, lengths[3:13], numbers, likelihood=likelihood, sample_size=500)
        fishery, surveys = (
            cal.Fishery(cal.Knots([20, 35]), samples),
            {"trawl": cal.Survey(trawl, 0.1, month=3), "pots": cal.Survey(pots, 0.3, q=1.0)},
        )
        return cal.Data(
            years,
            catch,
            lengths=lengths,
            life=life,
            fishery=fishery,
            surveys=surveys,
            recruitment=cal.Recruitment(0.4, random=random),
        )

    blank = data(np.ones(40), np.ones(40), np.ones((40, 10)))
    truth = {"K": 1200.0, "length_cv": 0.1} | ({} if random else {"fishery_theta": 0.3})
    deviations = np.random.default_rng(1).normal(0, 0.4, 39)
    model = cal.model(blank).fix(truth | {"deviations": deviations, "fishery_ln_selectivity": [[0, 1.5]]})
    simulated = lj.simulate(model, blank, process=False).isel(replicate=0)
    observed = data(
        0.01 * simulated["trawl"] / simulated["trawl_q"], simulated["pots"], simulated["fishery_lengths"]
    )
    fit = lj.fit(cal.model(observed), observed)
    assert fit.converged, fit.warnings
    for name, true in (truth | ({"sigma_R": deviations.std()} if random else {})).items():
        assert abs(fit.estimates[name] - true) < 3 * fit.std_errors[name] < 0.6 * true, name
    assert_allclose(fit.estimates["trawl_q"], 0.01, rtol=0.2)
    assert np.corrcoef(fit.estimates["deviations"][:35], deviations[:35])[0, 1] > 0.8
