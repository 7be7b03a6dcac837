"""The size-structured future and its legal sizes, against a plain NumPy loop. Nothing is fitted."""

import pickle
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import fsolve

import lobster_jax as lj
from lobster_jax import mse
from lobster_jax.assessments import size_structured
from lobster_jax.cases.mse_settings import RuleSettings
from lobster_jax.cases.rules import rules_of
from lobster_jax.mse.controls import with_settings
from lobster_jax.mse.loop import Plan, trace_loops
from lobster_jax.stocks.description import assumptions

SEXES, YEARS, SIZES = ("male", "female"), range(2000, 2004), np.arange(50, 64, 2)
MIDPOINTS, WEIGHT = SIZES + 1.0, (SIZES / 50) ** 3
GROWTH = 0.4 * np.eye(7) + 0.6 * np.eye(7, k=1) + np.diag([0] * 6 + [0.6])
M, MEAN_RECRUITS, RHO, SD, Q, HANDLING = 0.15, np.array([100.0, 60.0]), 0.5, 0.4, 0.01, 0.2
M_SHARES, TODAY = (0.4, 0.4, 0.2), np.array([54.0, 56.0])
POTS, SPORT = np.array([30.0, 20.0, 0.0]), np.array([0.0, 5.0, 0.0])  # The last season is closed.
# Each sex has recruits of its own, as regions do. Only the males' are estimated for the year after the data.
DEVIATIONS = {("male", 2003): 0.2, ("male", 2004): 0.6, ("female", 2003): -0.4}
RECORDED = ["biomass", "SSB", "catch", "index", "handling_deaths", "mean_length", "recruits"]


def tables():
    steps = [(year, season) for year in YEARS for season in (1, 2, 3)]
    parameters = [("M", "", "", "", M), ("recruit_sd", "", "", "", SD), ("recruit_rho", "", "", "", RHO)]
    parameters += [("log_q", name, "", "", np.log(Q)) for name in ("cpue", "settlers", "survey")]
    parameters += [("log_R", sex, "", "", np.log(R)) for sex, R in zip(SEXES, MEAN_RECRUITS, strict=True)]
    parameters += [("log_N", sex, "", size, np.log(40)) for sex in SEXES for size in SIZES]
    parameters += [("recruit_deviation", *when, "", u) for when, u in DEVIATIONS.items()]
    return {
        "settings name value": [("start", "free"), ("growth", "matrix"), ("recruit_sizes", "first_class")],
        "sizes size upper": [(size, size + 2) for size in SIZES],
        "steps year season m_share growth recruit_share": [
            (year, season, M_SHARES[season - 1], season // 3, season // 3) for year, season in steps
        ],
        "groups group recruits": [(sex, sex) for sex in SEXES],
        "weights size weight mature": [(size, weight, 1) for size, weight in zip(SIZES, WEIGHT, strict=True)],
        "growth_matrix from_size to_size probability": [
            (SIZES[i], SIZES[j], GROWTH[i, j]) for i, j in np.argwhere(GROWTH)
        ],
        "fishing fleet group season last_year kept legal_size discard_mortality": [
            ("pots", "male", "", "", 1, 54, HANDLING),
            *(("pots", "female", season, "", int(season > 1), 56, HANDLING) for season in (1, 2, 3)),
            *(("sport", sex, "", "", 1, size, 0) for sex, size in zip(SEXES, TODAY, strict=True)),
            ("divers", "", "", 2002, 0, "", 0),
        ],
        "series series fleet kind unit timing likelihood weight": [
            ("landed", "pots", "retained", "weight", "mean", "exact", 1),
            ("bagged", "sport", "retained", "numbers", "mean", "exact", 1),
            ("settlers", "", "recruits", "numbers", "", "lognormal", 1),
            ("cpue", "pots", "retained", "weight", 0.5, "lognormal_mean", 4),
            ("survey", "divers", "caught", "numbers", 0, "lognormal", 1),
        ],
        "catch series year season value": [
            (name, year, season, catches[season - 1])
            for name, catches in (("landed", POTS), ("bagged", SPORT))
            for year, season in steps
        ],
        "indices series year season value sd": [
            *(("cpue", year, season, season**2, 0.4) for year, season in steps if season < 3),
            *(("settlers", year, 1, 1.5, 0.3) for year in range(2000, 2005)),
            *(("survey", year, 1, 5, 0.1) for year in (2000, 2002)),
        ],
        "parameters name key year size start": parameters,
    }


@pytest.fixture(scope="module")
def operating_model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")
    for heading, rows in tables().items():
        name, *columns = heading.split()
        pd.DataFrame(rows, columns=columns).to_csv(folder / f"{name}.csv", index=False)
    inputs = size_structured.read(folder, directed_fleet="pots")
    values = {name: given.init for name, given in size_structured.model(inputs).parameters.items()}
    draw = {
        name: (["chain", "draw", name + "_key"][: 2 + np.ndim(value)], np.asarray(value)[None, None])
        for name, value in (values | {"Bmsy": 200.0, "Umsy": 0.3}).items()
    }
    return partial(size_structured.operating_model, {"posterior": xr.Dataset(draw)}, inputs, years=5)


def kept_by_pots(sizes, season):
    return (sizes[:, None] < MIDPOINTS) * np.array([[1], [season > 0]])


def plain_year(numbers, deviations, tac, sizes, growth=GROWTH, natural=M):
    found = {"biomass": np.sum(numbers * kept_by_pots(TODAY, 0) * WEIGHT), "SSB": np.sum(numbers * WEIGHT)}
    landed, wasted, cpue, is_legal = np.zeros(7), 0.0, [], sizes[:, None] < MIDPOINTS
    for season in (0, 1):
        kept = kept_by_pots(sizes, season)

        def deaths(F, kept=kept, season=season, numbers=numbers):
            Z = natural * M_SHARES[season] + F[0] * (kept + HANDLING * (1 - kept)) + F[1] * is_legal
            return Z, numbers * (1 - np.exp(-Z)) / Z

        def excess(F, kept=kept, season=season):
            exposed = deaths(F)[1]
            taken = F * [np.sum(exposed * kept * WEIGHT), np.sum(exposed * is_legal)]
            return taken - [tac * POTS[season] / POTS.sum(), SPORT[season]]

        F = fsolve(excess, [0.1, 0.1], xtol=1e-11)
        Z, exposed = deaths(F)
        landed += F[0] * np.sum(exposed * kept, 0)
        wasted += F[0] * HANDLING * np.sum(exposed * (1 - kept) * WEIGHT)
        cpue.append(Q * np.sum(numbers * np.exp(-Z / 2) * kept * WEIGHT))
        numbers = numbers * np.exp(-Z)
    numbers, recruits = numbers * np.exp(-natural * M_SHARES[2]) @ growth, MEAN_RECRUITS * np.exp(deviations)
    numbers[:, 0] += recruits
    return numbers, found | {
        "catch": landed @ WEIGHT,
        "index": np.sqrt(np.prod(cpue)) * np.exp(-(0.4**2) / 2),
        "handling_deaths": wasted,
        "mean_length": landed @ MIDPOINTS / landed.sum(),
        "recruits": recruits.sum(),
    }


def plain_future(sizes, **changes):
    """With a TAC of 40, and no new deviations. The `changes` begin in the third year."""
    numbers, deviations, rows = np.full((2, 7), 40.0), np.zeros(2), []
    for year in range(2000, 2009):
        earlier = RHO * deviations if year > YEARS[-1] else np.zeros(2)
        deviations = np.array([DEVIATIONS.get((sex, year), u) for sex, u in zip(SEXES, earlier, strict=True)])
        tac, in_force = (POTS.sum(), TODAY) if year in YEARS else (40.0, np.array(sizes, float))
        numbers, row = plain_year(numbers, deviations, tac, in_force, **(changes if year >= 2006 else {}))
        rows.append(row)
    return pd.DataFrame(rows[len(YEARS) :])


QUIET = {"sigma_R": 0.0, "indices": {"cpue": {"sd": 0.0}}, "lengths": {"Linf": 70, "Lc": 50, "sd": 0.0}}


@pytest.mark.slow
@pytest.mark.ci
def test_new_legal_sizes_give_what_a_plain_loop_does(operating_model):
    changes = {
        "growth_change": {"multiplier": 0.5, "year": 2006},
        "M_change": {"multiplier": 1.2, "year": 2006},
    }
    truth, rule = operating_model(**QUIET, **changes), mse.ConstantTAC(40)
    rules = {
        (54, 56): mse.Controlled(rule, legal_size=54, legal_size_female=56),
        (56, 52): mse.Controlled(rule, legal_size=56, legal_size_female=52),
        (56, 58): mse.Controlled(rule, legal_size_change=2),
    }
    result = lj.evaluate(truth, rules, replicates=1, trajectories=RECORDED)
    for sizes in rules:
        expected = plain_future(sizes, growth=(GROWTH + np.eye(7)) / 2, natural=1.2 * M)
        for name in RECORDED:
            assert_allclose(result[name].sel(procedure=str(sizes))[0], expected[name], 1e-7, err_msg=name)
    table = mse.summarise(result)
    assert_array_equal(table[["legal_size", "legal_size_change"]], [[54, np.nan], [56, np.nan], [np.nan, 2]])
    assert set(table["kind"]) == {"ConstantTAC"} and (table["tac"] == 40).all()


@pytest.mark.slow
def test_sizes_share_one_program_and_the_same_random_numbers(operating_model):
    truth, rule = operating_model(), mse.ProportionalRule(10)
    rules = mse.grid(mse.Controlled, rule=rule, legal_size_change=[0, 2])
    assert len(trace_loops(truth, rules, Plan((mse.Mean("catch"),), False, tuple(truth.years)))) == 1
    result = lj.evaluate(truth, [rule, *rules], replicates=8, trajectories=["recruits", "index"])
    assert_allclose(result["recruits"][0], result["recruits"][2], 1e-12)
    assert_allclose(result["index"][0], result["index"][1], 1e-9)
    assert (result["index"][2, :, 0] < result["index"][1, :, 0]).all()


@pytest.mark.slow
@pytest.mark.ci
def test_recruits_and_indices_have_the_likelihoods_spread(operating_model):
    truth = operating_model(indices=["cpue", "settlers", "survey"])

    def one(key):
        state, known = truth.init(key, 0)
        news = truth.step(state, 0.0, key)[1]
        return (
            state.start.own.recruits.values,
            news["indices"],
            known["true_index"],
            known["index"],
            state.stock,
        )

    recruits, indices, true, last, numbers = jax.device_get(
        jax.jit(jax.vmap(one))(jax.random.split(jax.random.key(0), 10_000))
    )
    u = np.log(recruits / MEAN_RECRUITS)
    assert_allclose(u[:, 0, 0], 0.6)
    assert_allclose(last, 2.0)
    residuals = np.column_stack([u[:, 0, 1] + RHO * 0.4, *(u[:, 1:] - RHO * u[:, :-1]).T.reshape(8, -1)])
    assert_allclose(residuals.mean(0), -(SD**2) / 2, atol=0.015)
    assert_allclose(np.cov(residuals.T), SD**2 * np.eye(9), atol=0.008)

    errors = np.log(indices / np.column_stack([Q * recruits[:, 0].sum(1), true, Q * numbers.sum((1, 2))]))
    assert_allclose(errors.std(0), [0.3, 0.4 / np.sqrt(4 * 2), 0.1], rtol=0.03)
    assert_allclose(errors.mean(0), [0, -(0.4**2) / 2, 0], atol=0.01)
    assert "in 2004, 2006, 2008." in assumptions(truth)["indices.survey"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("controls", "message"),
    [
        ({"legal_size_males": 56}, "no control called 'legal_size_males'"),
        ({"legal_size": 560}, "leaves no size class"),
        ({"legal_size_change": -60}, "below 0"),
        ({"legal_size": 56, "legal_size_change_male": 2}, "Keep one"),
    ],
)
def test_a_bad_control_is_refused(operating_model, controls, message):
    with pytest.raises(lj.InputError, match=message):
        lj.evaluate(operating_model(), mse.Controlled(mse.ConstantTAC(40), **controls))


@pytest.mark.slow
def test_a_model_with_no_controls_refuses_them_by_name(production_stock):
    truth = production_stock.operating_model(process_sd=0.1)
    with pytest.raises(lj.InputError, match=r"no control but the TAC\. Remove legal_size"):
        lj.evaluate(truth, mse.Controlled(mse.ConstantTAC(10), legal_size=56))


def test_a_cases_lists_of_sizes_make_a_grid_of_rules_that_can_be_tuned():
    given = {"name": "a", "family": "constant", "tac": [10, 20], "controls": {"legal_size_male": [54, 56]}}
    rules = rules_of([RuleSettings.model_validate(given)], {"constant": mse.ConstantTAC}).by_name
    assert [(rule.tac, rule.controls["legal_size_male"]) for rule in rules.values()] == [
        (tac, size) for tac in (10, 20) for size in (54, 56)
    ]
    tuned = pickle.loads(pickle.dumps(with_settings(rules["a-2"], tac=15)))
    assert tuned.in_words() == "15 every year; legal size male = 56"
    for bad in (np.nan, [54, 56], "54"):
        with pytest.raises(lj.InputError, match="Give one number"):
            mse.Controlled(tuned, legal_size=bad)
