"""The ASAP kind, against ASAP's own output, a plain loop, and a simulated truth."""

import runpy
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from assessments.asap_by_hand import by_hand, made_up, text_of
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from saving import SAVINGS, saved
from scipy.optimize import brentq, minimize_scalar

import lobster_jax as lj
from lobster_jax.assessments import asap
from lobster_jax.engine.model.problem import bind

FOLDER = Path(__file__).parents[2] / "models/two-fleets"
TRUTH = runpy.run_path(FOLDER / "simulate.py")
TEXT = text_of(made_up(0, 0))


def read(folder, content):
    (folder / "stock.dat").write_bytes(content if isinstance(content, bytes) else content.encode())
    return asap.read(folder / "stock.dat")


def two_fleets(tables):
    totals = tables["simulated_catch_and_indices.csv"]

    def ages(name, size):
        return {"at_age": tables[f"simulated_{name}_ages.csv"].to_numpy(), "sample_size": size}

    def logistic():
        return asap.Selectivity("logistic", asap.Estimated(phase=2))

    discards = asap.Discards(TRUTH["RELEASED"], 0.8, totals["trawl_discards"], **ages("discard", 30))
    trawl = {1985: logistic(), 2005: logistic()}
    return asap.Data(
        totals.index,
        8,
        M=0.25,
        maturity=TRUTH["MATURITY"],
        weight=TRUTH["WEIGHT"],
        fleets=[
            asap.Fleet("trawl", totals["trawl"], trawl, discards=discards, **ages("trawl", 100)),
            asap.Fleet("longline", totals["longline"], logistic(), **ages("longline", 60)),
        ],
        indices=[
            asap.Index("survey", totals["survey"], logistic(), month=4, in_mass=False, **ages("survey", 80)),
            asap.Index("cpue", totals["cpue"], "longline", cv=0.25),
        ],
        first_year=asap.FirstYear(),
        fbar_ages=(4, 6),
    )


@pytest.fixture(scope="module")
def simulated():
    data = two_fleets(TRUTH["simulate"](seed=1)[0])
    return data, lj.fit(asap.model(data), data)


@pytest.mark.parametrize("flag", [0, 1])
def test_every_option_in_a_file_follows_a_plain_loop(tmp_path, flag):
    given, random = made_up(1, flag), np.random.default_rng(2)
    data = read(tmp_path, text_of(given))
    model = asap.model(data)
    p = {}
    for name, parameter in model.parameters.items():
        p[name] = parameter.init + ~parameter.held() * random.uniform(-0.1, 0.1, np.shape(parameter.init))
    p["log_recruit_devs"] -= p["log_recruit_devs"].mean()
    problem = bind(model, data, p)
    point = jax.jit(lambda x: (problem.at(x).objective, problem.at(x).quantities()))(problem.layout.start)
    objective, ssb, fbar = by_hand(given, p)
    assert_allclose([point[1]["SSB"], point[1]["Fbar"]], [ssb, fbar])
    assert point[0] == pytest.approx(objective, abs=1e-8)


@given(SAVINGS)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path_factory, saving):
    folder = tmp_path_factory.mktemp("saved")
    assert eqx.tree_equal(*(_with_no_nan(read(folder, text)) for text in (TEXT, saved(TEXT, saving))))


def _with_no_nan(data):
    return jax.tree.map(lambda x: np.nan_to_num(x, nan=-1) if isinstance(x, np.ndarray) else x, data)


@given(st.data(), st.sampled_from(["cut", "dropped", "doubled", "text"]))
def test_a_short_long_or_damaged_file_is_refused_with_its_line(tmp_path_factory, choices, damage):
    lines = TEXT.splitlines()
    place = choices.draw(st.sampled_from([i for i, line in enumerate(lines[:-1]) if line[0] != "#"]))
    line, rest = lines[place], lines[place + 1 :]
    after = {"cut": [], "dropped": rest, "doubled": [line, line, *rest], "text": [f"{line}x", *rest]}[damage]
    with pytest.raises(lj.InputError, match=r"stock\.dat.*line \d+"):
        read(tmp_path_factory.mktemp("damaged"), "\n".join([*lines[:place], *after]))


def test_the_bundled_stock_is_what_its_script_makes_and_is_recovered(simulated):
    tables, truth = TRUTH["simulate"](seed=1)
    assert all((FOLDER / name).read_text() == t.to_csv(lineterminator="\n") for name, t in tables.items())
    fit = simulated[1]
    assert fit.converged
    for name, true in truth.items():
        assert np.mean((fit.lower[name] < true) & (true < fit.upper[name])) > 0.8, name


def test_reference_points_and_projections_follow_a_plain_loop(simulated):
    data, fit = simulated
    found, mature = fit.estimates, TRUTH["MATURITY"] * TRUTH["WEIGHT"]

    def per_recruit(F):
        alive, ssb, landed = 1.0, 0.0, 0.0
        for age in np.minimum(range(200), 7):
            rate = F * found["selectivity_at_age"][age]
            ssb += alive * mature[age]
            landed += alive * rate / (rate + 0.25) * (1 - np.exp(-rate - 0.25)) * found["yield_at_age"][age]
            alive *= np.exp(-rate - 0.25)
        return ssb, landed

    def sustained(F):
        share = per_recruit(F)[0] / per_recruit(0)[0]
        return per_recruit(F)[1] * found["R0"] * (3 * share - 0.25) / (2.75 * share)

    best = minimize_scalar(lambda F: -sustained(F), bounds=(0, 1), options={"xatol": 1e-9})
    forty = brentq(lambda F: per_recruit(F)[0] / per_recruit(0)[0] - 0.4, 0, 2)
    assert_allclose([found["Fmsy"], found["MSY"], found["F_spr"]], [best.x, -best.fun, forty], rtol=1e-5)
    table = asap.project(fit, data, [{"catchval": 5000}, *[{"fval": best.x}] * 80], sigma_R=0, draws=4000)
    assert table["catch"].iloc[0] == pytest.approx(5000)
    assert_allclose(table.iloc[-1][["catch", "SSB"]], [found["MSY"], found["Bmsy"]], rtol=0.01)
    truth = asap.operating_model(fit, data, sigma_R=0, years=1, draws=4000)
    result = lj.evaluate(truth, [lj.mse.ConstantTAC(5000.0)], replicates=4000, trajectories=["Fbar"])
    assert np.median(result["Fbar"]) == pytest.approx(table["Fbar"].iloc[0], rel=0.01)


@pytest.mark.slow
def test_a_self_test_on_forty_simulated_stocks_is_unbiased_and_covers():
    errors, covered = [], []
    for seed in range(100, 140):
        tables, truth = TRUTH["simulate"](seed)
        data = two_fleets(tables)
        fit = lj.fit(asap.model(data), data)
        assert fit.converged
        errors.append([np.log(fit.estimates[name] / true).mean() for name, true in truth.items()])
        covered += [(fit.lower[name] < true) & (true < fit.upper[name]) for name, true in truth.items()]
    assert abs(np.mean(errors, 0)).max() < 0.03 and np.mean(covered) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("option", "name", "lower", "upper"),
    [
        pytest.param({"random_recruitment": True}, "sigma_R", 0.35, 0.65, id="random"),
        pytest.param({"compositions": "dirichlet-multinomial"}, "theta", 3, 1001, id="dirichlet"),
        pytest.param({"compositions": "logistic-normal"}, "composition_sd", 0.2, 2, id="logistic-normal"),
    ],
)
def test_each_option_beyond_asap_recovers_the_simulated_stock(option, name, lower, upper):
    tables, truth = TRUTH["simulate"](seed=1)
    data = two_fleets(tables)
    fit = lj.fit(asap.model(data, **option), data)
    assert fit.converged and np.all((lower < fit.estimates[name]) & (fit.estimates[name] < upper))
    assert np.mean(abs(np.log(fit.estimates["SSB"] / truth["SSB"]))) < 0.1


@pytest.mark.slow
@pytest.mark.ci
def test_haddock_from_its_own_file_is_asaps(cli, validation, tmp_path):
    folder, out = validation / "asap3", tmp_path / "out"
    assert cli("fit", folder / "asap3.dat", "--out", out)[0] == 0
    fit, stored = lj.load(out / "fit.nc"), pd.read_csv(folder / "stored-likelihood.csv", index_col=0)["value"]
    assert fit.objective == pytest.approx(14446.7135, abs=1e-3)
    fleet = [name for name in fit.observations if "_catch" in name]
    indices = [name for name in fit.observations if name not in fleet]
    ours = {
        "lk.catch.total": fleet[:1],
        "lk.catch.age.comp": fleet[1:],
        "lk.index.fit.total": [name for name in indices if not name.endswith("_ages")],
        "lk.index.age.comp": [name for name in indices if name.endswith("_ages")],
        "lk.Recruit.devs": ["recruitment"],
    }
    assert_allclose([sum(fit.terms[n] for n in names) for names in ours.values()], stored[[*ours]], rtol=1e-6)
    table, summary = (
        pd.read_csv(out / "estimates.csv", index_col=0),
        pd.read_csv(folder / "stored-summary.csv"),
    )
    for name, theirs in {"SSB": "SSB", "Fbar": "Freport", "recruits": "recruits"}.items():
        rows = table.loc[[f"{name}[{year}]" for year in summary["year"]]]
        assert_allclose(rows["estimate"], summary[theirs], rtol=1e-5)
        assert_allclose(rows["std_error"], summary[f"{theirs}_se"], rtol=1e-3)
    assert cli("compare", folder / "asap3.dat", folder / "asap3.par", "--out", out)[0] == 0


@pytest.mark.slow
def test_catches_an_index_and_ogives_make_a_production_model(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    weight = np.array([0.1, 0.4, 0.9, 1.5, 2.1, 2.7, 3.2, 3.6, 4.0, 4.5])
    mature, selected = weight * [0, 0.1, 0.5, 0.9, *[1] * 6], 1 / (1 + np.exp((3 - np.arange(1, 11)) / 0.5))
    selected, numbers = selected / selected.max(), 1000 * np.exp(-0.2 * np.arange(10))
    numbers[-1] /= 1 - np.exp(-0.2)
    rows, S0 = [], numbers @ mature
    for year in range(30):
        F = np.interp(year, [0, 15, 29], [0.02, 0.4, 0.05]) * selected
        ssb, left = numbers @ mature, numbers * np.exp(-0.2 - F)
        index = (numbers * np.exp(-(0.2 + F) / 2) * selected) @ weight * np.exp(0.02 * (-1) ** year)
        rows.append((1990 + year, (F / (F + 0.2) * (numbers - left)) @ weight, index))
        numbers = np.r_[3000 * ssb / (0.25 * S0 + 2.75 * ssb), left[:-2], left[-2:].sum()]
    pd.DataFrame(rows, columns=["year", "catch", "cpue"]).to_csv("mine.csv", index=False)
    assert cli("init", "age-structured", "stock", "--data", "mine.csv")[0] == 0
    code, printed = cli("fit", "stock")
    assert code == 3 and "the biology" in printed  # It is made up until the user says otherwise.
    assert lj.load("stock-results/fit.nc").estimates["S0"] == pytest.approx(S0, rel=0.01)


def test_a_files_model_has_nan_safe_derivatives(validation):
    data = asap.read(validation / "asap3/asap3.dat")
    problem = bind(asap.model(data), data).without_draws()
    plain, safe = (own.outline().derived.shapes() for own in (problem, problem.guarded()))
    assert plain == safe and problem.guarded().summary().operations > problem.summary().operations
