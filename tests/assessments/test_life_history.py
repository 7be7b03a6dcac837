"""A stock with no assessment: Fischer's published stocks and risks, a plain loop, and the starter case."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lobster_jax as lj
from lobster_jax import mse
from lobster_jax.assessments import life_history
from lobster_jax.assessments.life_history.histories import fishing_history
from lobster_jax.core.errors import ProjectionCaution
from lobster_jax.jit.data import split

MADE_UP = life_history.Stock(Linf=50, k=0.3, L50=28)


@pytest.fixture(scope="module")
def published(validation):
    """By name, each stock and its stored answers."""
    folder, found = validation / "data_limited", {}
    answers = pd.read_csv(folder / "life_history_reference_points.csv", index_col="stock")
    for name, row in pd.read_csv(folder / "life_history_inputs.csv", index_col="stock").iterrows():
        names = {
            "linf": "Linf",
            "k": "k",
            "t0": "t0",
            "a50": "a50",
            "l50": "L50",
            "a": "weight_a",
            "b": "weight_b",
        }
        given = row[list(names)].dropna().rename(names).to_dict()
        ages = tuple(int(age) for age in answers.loc[name, ["minfbar", "maxfbar"]])
        found[name] = life_history.Stock(**given, fbar_ages=ages), answers.loc[name]
    return found


def test_the_29_stocks_have_their_published_reference_points(published):
    assert len(published) == 29
    for name, (stock, theirs) in published.items():
        ours = stock.reference_points
        assert stock.oldest_age == theirs["plus"]
        stored = theirs[["Fmsy", "MSY", "SSBmsy", "R0", "Blim"]]
        assert_allclose([ours.Fmsy, ours.MSY, ours.Bmsy, ours.R0, ours.Blim], stored, rtol=3e-6, err_msg=name)
        assert_allclose(ours.Fcrash, theirs["Fcrash"], rtol=1e-5, err_msg=name)


def test_pollack_has_its_published_biology_at_age(published, validation):
    ours, theirs = published["pol"][0].at_age, pd.read_csv(validation / "data_limited/pollack_at_age.csv")
    columns = ["age", "m", "mat", "stock.wt", "landings.sel"]
    assert_allclose([ours.age, ours.M, ours.maturity, ours.weight, ours.selectivity], theirs[columns].T, 1e-7)


@pytest.mark.slow
@pytest.mark.ci
def test_pollack_has_its_published_risks_under_the_earlier_rfb_rule(published, validation):
    stock, replicates = published["pol"][0], 2000
    theirs = pd.read_csv(validation / "data_limited/pollack_rfb_statistics.csv")
    earlier = {"base": "catch", "max_increase": np.inf, "max_decrease": 1.0, "trigger_years": (50, 100)}
    runs = lj.evaluate(
        life_history.operating_model(stock),
        [mse.RfbRule(multiplier=m, **earlier) for m in theirs["multiplier"]],
        replicates=replicates,
        trajectories=["relative_biomass"],
    )
    assert "pct_invalid" not in runs
    risks = runs["risk1"].values / 100
    errors = risks.std(1) * np.sqrt(1 / replicates + 1 / 500)  # Of the difference from their 500 replicates.
    assert (abs(risks.mean(1) - theirs["risk_Blim"]) < 2 * errors).all()
    assert_allclose(runs["relative_biomass"].median(("replicate", "year")), theirs["SSB_rel"], rtol=0.05)


def by_hand(stock, F_by_year):
    """With no noise, by year: the SSB, catch, index and catch at age."""
    age, _, weight, maturity, M, selectivity = stock.at_age
    R0, h, time = stock.reference_points.R0, stock.steepness, stock.spawning_time
    numbers = R0 * np.exp(-np.r_[0, M[:-1].cumsum()])
    numbers[-1] /= 1 - np.exp(-M[-1])
    rows = []
    for Fbar in F_by_year:
        Z = Fbar * selectivity + M
        SSB, caught = (
            numbers * np.exp(-time * Z) @ (maturity * weight),
            numbers * (1 - M / Z) * (1 - np.exp(-Z)),
        )
        rows.append((SSB, caught @ weight, numbers @ (weight / (1 + np.exp(age[-1] / 10 - age))), caught))
        left = numbers * np.exp(-Z)
        numbers = np.r_[4 * h * R0 * SSB / (1000 * (1 - h) + SSB * (5 * h - 1)), left[:-2], left[-2:].sum()]
    return [np.array(column) for column in zip(*rows, strict=True)]


def test_a_replicates_past_is_that_of_a_plain_loop_and_a_collapse_is_for_good():
    quiet = {"sigma_R": 0, "indices": {"survey": {"sd": 0}}, "lengths": {"sd": 0}}
    truth, points = life_history.operating_model(MADE_UP, **quiet), MADE_UP.reference_points

    def run(key):
        state, known = truth.init(key, 0)
        tacs = np.r_[np.full(10, 1e6), np.zeros(40)]
        return known, jax.lax.scan(lambda state, tac: truth.step(state, tac, key)[::2], state, tacs)[1]

    known, future = jax.device_get(jax.jit(run)(jax.random.key(0)))
    F = np.r_[0, np.full(73, points.Fmsy / 2), np.geomspace(points.Fmsy / 2, 0.8 * points.Fcrash, 26), 5]
    SSB, catch, index, caught = by_hand(MADE_UP, F)
    counted = caught[49:100] * (MADE_UP.at_age.length >= known["length_at_capture"])
    assert_allclose([known["catch_history"], known["index_history"][:, 0]], [catch[49:100], index[49:100]])
    assert_allclose(known["mean_length_history"], counted @ MADE_UP.at_age.length / counted.sum(1))
    assert_allclose([SSB[0], known["tac"], known["history_ends"]], [1000, catch[99], 100])
    assert_allclose([future["biomass"][0], future["catch"][0], future["Fbar"][0]], [SSB[100], catch[100], 5])
    assert future["collapsed"][10:].all() and not future["biomass"][10:].any()


@pytest.mark.parametrize(
    "given",
    [
        {"Linf": 12, "k": 2.5, "L50": 8, "max_F": 20},
        {"Linf": 300, "k": 0.02, "a50": 40},
        {"Linf": 40, "k": 0.01, "L50": 15, "plus_age": 150, "M": 0.03},
        {"Linf": 50, "k": 0.3, "a50": 2, "steepness": 0.21},
    ],
    ids=str,
)
def test_fmsy_is_a_true_maximum_for_any_length_of_life(given):
    stock = life_history.Stock(**given)
    points = stock.reference_points
    catches = [by_hand(stock, np.full(3000, share * points.Fmsy))[1][-1] for share in (0.98, 1, 1.02)]
    assert np.argmax(catches) == 1
    assert_allclose(catches[1], points.MSY, rtol=1e-6)


def test_every_history_has_its_course_and_all_share_one_program():
    points, draws = MADE_UP.reference_points, np.array([0.5, 0.25])
    stocks = [
        replace(MADE_UP, history="roller-coaster"),
        replace(MADE_UP, history="constant", F_multiple=1.5),
        replace(MADE_UP, history="random"),
    ]
    coaster, constant, random = (fishing_history(stock).F(draws) for stock in stocks)
    assert_allclose(
        coaster[[0, 74, 84, 89, 99]], [0, points.Fmsy / 2, *[0.75 * points.Fcrash] * 2, points.Fmsy]
    )
    assert_allclose(constant[1:], 1.5 * points.Fmsy)
    assert_allclose(random[[0, 49, 74, 99]], points.Fcrash * np.array([0, 0.5, 0.375, 0.25]))
    stocks.append(replace(MADE_UP, steepness=0.6, M=1, B0=50, max_F=8, Blim=5))
    assert len({split(life_history.operating_model(stock, tac=1)).form for stock in stocks}) == 1


def test_a_stock_that_no_f_crashes_has_no_fcrash_and_its_history_says_so():
    stock = life_history.Stock(Linf=50, k=0.3, a50=1, steepness=0.9)
    assert stock.reference_points.Fcrash == np.inf
    with pytest.warns(ProjectionCaution, match="No F crashes this stock"):
        life_history.operating_model(stock)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"L50": None}, "Give a50 or L50"),
        ({"L50": 50}, "fish never reach"),
        ({"L50": 5, "t0": -2}, "before they are born"),
        ({"k": np.nan}, "k is nan"),
        ({"k": 0.01}, "plus_age from 2 to 200"),
        ({"t0": 1}, "t0 is 1"),
        ({"a50": 20}, "after the plus age"),
        ({"steepness": 1}, "under 1"),
        ({"fbar_ages": (0, 3)}, "fbar_ages is"),
        ({"history": "oneway"}, "one-way"),
        ({"F_multiple": 2}, "only for history"),
        ({"history": "constant", "F_multiple": 100}, "Lower F_multiple"),
        ({"max_F": 0.05}, "the fleet cannot reach"),
        ({"a50": 1, "k": 2, "steepness": 0.95}, "no maximum"),
    ],
    ids=str,
)
def test_a_stock_that_cannot_be_simulated_is_refused(changes, message):
    with pytest.raises(lj.InputError, match=message):
        life_history.operating_model(replace(MADE_UP, **changes))


@pytest.mark.slow
def test_the_starter_is_not_usable_until_it_is_filled_in_and_then_runs_on_a_grid(cli, tmp_path):
    case, out = tmp_path / "case/case.toml", tmp_path / "out"
    assert cli("init", "life-history", case.parent)[0] == 0
    code, printed = cli("fit", case.parent, "--out", out)
    assert code != 0 and "NOT USABLE" in printed and "made-up values for growth" in printed
    assert "fits nothing" in cli("sample", case.parent, "--out", out)[1]

    text = case.read_text().replace("placeholders =", "# ").replace("replicates = 1000", "replicates = 100")
    grid = text[text.index("# [mse.grid.steepness]") : text.index("# ICES uses rfb")]
    case.write_text(text.replace(grid, grid.replace("# ", "")))
    code, printed = cli("run", case.parent, "--out", out)
    assert code == 0 and printed.count("Nothing was fitted") == 1 and "quadrant" not in printed
    assert not (out / "status.csv").exists()
    by_model = pd.read_csv(out / "mse-by-operating-model.csv")
    assert by_model["operating_model"].nunique() == 4 and by_model["risk3_long"].notna().all()
    stock = life_history.Stock(Linf=60, k=0.17, L50=33)
    stored = pd.read_csv(out / "estimates.csv", index_col=0)["estimate"]
    assert_allclose(stored["Fmsy"], stock.reference_points.Fmsy, rtol=1e-5)
