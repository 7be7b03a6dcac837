from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lobster_jax as lj
from lobster_jax.assessments import production
from lobster_jax.assessments.kinds import assess
from lobster_jax.cases.case import open_case

CRA9 = pd.read_csv(Path(__file__).parents[2] / "models/cra9/cra9.csv", comment="#")


def fit_table(path, scale=1.0, **options):
    table = pd.read_csv(path, comment="#")
    data = production.Data(table.iloc[:, 0], scale * table["catch"], {"cpue": table["cpue"]})
    model = production.model(data, **options)
    fit = lj.fit(model, data, start=production.starts(model, data))
    assert fit.converged and not fit.warnings
    return fit


@pytest.mark.parametrize("scale", [1e-3, 1, 1e6])
def test_albacore_in_any_units(validation, scale):
    table = fit_table(validation / "albacore.csv", scale).summary(["r", "K", "MSY"])
    assert_allclose(table.estimate, [0.319724, 243.366 * scale, 19.4525 * scale], rtol=5e-6)
    assert_allclose(table.cv, [0.2532, 0.1957, 0.0597], atol=5e-5)


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ("schaefer", {"r": 0.2424, "K": 5173, "Binit": 2846, "MSY": 313.5}),
        ("fox", {"r": 0.1382, "K": 6130, "Binit": 2757}),
    ],
)
def test_pink_ling(validation, shape, expected):
    fit = fit_table(validation / "pink_ling.csv", shape=shape, estimate_initial=True)
    assert_allclose([fit.estimates[name] for name in expected], list(expected.values()), rtol=4e-4)


@pytest.fixture(scope="module")
def cra9():
    return assess(open_case("cra9"))


@pytest.fixture(scope="module")
def mode(cra9):
    return lj.fit(cra9.model, cra9.data)


def test_the_cra9_mode_matches_an_independent_implementation(mode):
    reference = {
        "K": (1116.53, 122.16),
        "Binit": (1284.38, 331.02),
        "r": (0.22444, 0.02414),
        "p": (0.01, 0),
        "ln_q[cpue_day]": (-9.29683, 0.12826),
        "ln_q[cpue_pot]": (-12.79005, 0.13098),
        "sigma[cpue_day]": (0.15826, 0.03521),
        "sigma[cpue_pot]": (0.18215, 0.02386),
        "Bcurrent": (619.23, 56.17),
        "Bmsy": (412.79, 45.16),
        "MSY": (91.732, 2.157),
        "CSP": (81.689, 3.812),
    }
    ours, (values, errors) = mode.summary().loc[list(reference)], np.transpose(list(reference.values()))
    assert_allclose(mode.objective, 38.71298, atol=1e-5)
    assert_allclose(ours.estimate, values, rtol=1e-4)
    assert_allclose(ours.std_error, errors, rtol=0.01)
    assert mode.converged and mode.warnings[0].startswith("p is on its lower bound")


def test_a_plain_loop_confirms_that_another_mode_is_lower(cra9, mode):
    best = lj.fit(cra9.model, cra9.data, start=cra9.starts())
    x, biomass = best.estimates, [best.estimates["Binit"]]
    for catch in CRA9.total[:-1]:
        biomass.append(biomass[-1] * (1 + x["r"] / x["p"] * (1 - (biomass[-1] / x["K"]) ** x["p"])) - catch)
    index = CRA9[["cpue_day", "cpue_pot"]].to_numpy()
    z = np.log(index / np.outer(biomass, 1000 * np.exp(x["ln_q"]))) / x["sigma"] + x["sigma"] / 2
    objective = np.nansum(np.log(index * x["sigma"] * np.sqrt(2 * np.pi) / (np.exp(-(z**2) / 2) + 0.01)))
    assert_allclose(best.objective, objective)
    assert x["p"] == 5 and objective < mode.objective - 0.5


def test_trial_1_is_found_from_base_estimates_that_crash_the_stock(mode):
    trial = assess(open_case("cra9", "high-recreational"))
    assert (
        lj.fit(trial.model.fix({name: mode.estimates[name] for name in mode.parameters}), trial.data).terms[
            "biomass_floor"
        ]
        > 1
    )
    for start in ({}, {name: mode.estimates[name] for name in ("K", "Binit", "r", "p", "ln_q")}):
        fit = lj.fit(trial.model, trial.data, start=start)
        assert fit.converged and fit.terms["biomass_floor"] == 0
        assert_allclose(fit.objective, 37.928, atol=5e-4)
        assert_allclose([fit.estimates[name] for name in ("K", "Binit", "r")], [1930, 675, 0.193], rtol=2e-3)


def test_observed_exploitation_has_the_papers_extremes(cra9, mode):
    observed = production.observed_production(mode, cra9.data).sel(index="cpue_pot")
    rate = observed["exploitation"]
    assert (rate.idxmax().item(), rate.idxmin().item()) == (1986, 2004)
    assert_allclose([rate.max(), rate.min()], [0.39, 0.096], rtol=0.01)
    assert_allclose(observed["production"].sel(year=1979), (1.278 - 1.186) / 2.79e-3 + 112.3, rtol=1e-3)


@pytest.mark.parametrize("tac", [40, 120])
def test_projections_follow_a_plain_loop(cra9, mode, tac):
    truth = cra9.projection.operating_model(
        mode, open_case("cra9").operating_settings | {"productivity": 0.75}
    )
    state = truth.init(jax.random.key(0), 0)[0]
    x, q = mode.estimates, 1000 * np.exp(mode.estimates["ln_q"][1])

    def surplus(b):
        return x["r"] / x["p"] * b * (1 - (b / x["K"]) ** x["p"])

    apparent = CRA9.cpue_pot.to_numpy()[16:] / q
    pool = np.diff(apparent) + CRA9.total.to_numpy()[16:-1] - surplus(apparent[:-1])
    deviations = np.asarray(state.start.shocks.surplus.values)
    assert abs(deviations[:, None] - pool).min(1).max() < 1e-9
    rate, biomass = (
        np.mean((CRA9.recreational / x["biomass"])[16:]),
        x["Bcurrent"] + surplus(x["Bcurrent"]) - 68.9,
    )
    for year, limit in enumerate([47] + [tac] * 50):
        wanted = limit + rate * biomass + 4.255
        total = min(wanted, 0.75 * biomass)
        if year:
            state, _, record = truth.step(state, limit, None)
            assert_allclose(
                [record["biomass"], record["commercial"]], [biomass, limit * total / wanted], rtol=1e-7
            )
        biomass = max(biomass + 0.75 * (surplus(biomass) + deviations[year]) - total, 1)


def test_observation_error_has_the_residuals_spread_and_the_stated_correlation(cra9, mode):
    truth = cra9.projection.operating_model(mode, open_case("cra9").operating_settings)
    result = lj.evaluate(truth, lj.mse.ConstantTAC(0), replicates=2000, trajectories=["biomass", "index"])
    q = 1000 * np.exp(mode.estimates["ln_q"][1])
    errors = np.log(result["index"] / result["biomass"] / q).values[0, :, 10:]
    residuals = np.log(CRA9.cpue_pot / q / mode.estimates["biomass"]).dropna()
    assert_allclose([errors.mean(), errors.std()], [residuals.mean(), residuals.std()], atol=0.004)
    assert_allclose(np.corrcoef(errors[:, 1:].ravel(), errors[:, :-1].ravel())[0, 1], 0.6118, atol=0.01)


@pytest.mark.slow
def test_the_state_space_option_is_unbiased_on_simulated_stocks():
    truth, found = {"K": 1000, "r": 0.4, "sigma_process": 0.1, "sigma": 0.08, "MSY": 100}, []
    for seed in range(20):
        random, biomass, catch, index = np.random.default_rng(seed), 1000.0, [], []
        for rate in np.tile(np.r_[np.linspace(0.02, 0.33, 18), np.full(12, 0.05)], 5):
            index.append(0.01 * biomass * random.lognormal(0, 0.08))
            catch.append(rate * 100 * index[-1])
            biomass = (biomass * (1.4 - 0.4 * biomass / 1000) - catch[-1]) * random.lognormal(0, 0.1)
        data = production.Data(range(150), catch, {"index": index})
        fit = lj.fit(production.model(data, process_error=True), data)
        assert fit.converged
        found.append(fit.summary(list(truth)).estimate)
    assert (abs(np.mean(found, 0) - list(truth.values())) < 3 * np.std(found, 0) / 20**0.5).all()
