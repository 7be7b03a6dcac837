"""The spatial model against the plain loop that simulated its data, and the papers' exact figures."""

import runpy
from dataclasses import replace
from types import SimpleNamespace

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import lobster_jax as lj
from lobster_jax.assessments import spatial
from lobster_jax.assessments.kinds import assess
from lobster_jax.assessments.spatial.population import reconstruct
from lobster_jax.cases.case import bundled_cases, open_case
from lobster_jax.engine.model.problem import bind

FOLDER = bundled_cases()["south-coast"]
plain = SimpleNamespace(**runpy.run_path(FOLDER / "simulate.py"))
L = plain.LENGTHS


def south_coast(scenario="1", **changes):
    return assess(open_case("south-coast", scenario, changes))


@eqx.filter_jit
def at_start(problem, data):
    found = problem.at(problem.layout.start)
    return found.quantities(), found.terms, reconstruct(found.parameters, data).following


def evaluated(model, data, start=None):
    return at_start(bind(model, data, start), data)


@pytest.mark.parametrize(("scenario", "count"), [("1", 143), ("2", 148), ("3", 148), ("1b", 167)])
def test_parameter_counts_are_the_papers(scenario, count):
    stock = south_coast(scenario)
    assert bind(stock.model, stock.data).layout.free.sum() == count


def test_with_no_catch_the_stock_stays_at_k_and_linf_is_the_papers():
    stock = south_coast()
    unfished = eqx.tree_at(lambda data: data.catch, stock.data, 0 * stock.data.catch)
    x, terms, _ = evaluated(stock.model, unfished)
    assert_allclose(x["spawning_biomass"], x["K"], rtol=1e-10)
    assert_allclose(x["Linf"][1:], [[110.15, 100.09], [118.19, 108.13]], atol=0.005)
    assert np.isfinite(sum(terms.values()))


def test_random_deviations_in_the_split_shrink_as_the_year_class_grows():
    stock, true = south_coast("recommended"), plain.truth()
    values = {"K": 7000.0} | {name: true[name] for name in ("deviations", "split_deviations")}
    x, _, _ = jax.device_get(evaluated(stock.model.fix(values), stock.data))
    multipliers = np.exp(np.r_[0, true["deviations"], np.zeros(10)])
    shrunk = true["split_deviations"] / np.sqrt(multipliers[:31, None])
    _, exploitable, *_ = plain.run(x | {"split_deviations": shrunk}, lambda y, B: stock.data.catch[y] / B)
    assert_allclose(x["exploitable_by_area"], exploitable, rtol=1e-10)


def test_catches_that_crash_the_stock_meet_the_cap_and_stay_finite():
    stock = south_coast()
    x, terms, following = evaluated(stock.model.fix({"K": 100.0, "female_catchability": 3.0}), stock.data)
    assert (
        0.79 < x["F"].max() <= 0.8
        and following.min() > 0
        and terms["F_cap"] > 1
        and np.isfinite(sum(terms.values()))
    )


def plain_selectivity(scenario, x, years):
    """By year, from the papers' equations."""
    curves, inside = [], np.array([(low <= L) & (L <= 90) for low in (65, 65, 55)])[:, None]
    first, last, span = {"1b": (1995, 2010, 4), "model-4": (1973, 2008, 1), "RC1": (1995, 2010, 1)}.get(
        scenario, (1995, 2008, 1)
    )
    for year in years:
        ended = year > last and scenario in ("1b", "model-3-ES")
        d = (
            x["selectivity_deviations"][(min(year, last) - first) // span]
            if year >= first and not ended
            else np.zeros((3, 2, 3))
        )
        if scenario == "RC1":
            mu, delta, middle = (
                x[name][..., None] + d[..., [i]] for i, name in enumerate(("decline", "steepness", "middle"))
            )
            S = np.exp(-mu * L) / (1 + np.exp(-delta * (L - middle)))
        else:
            S = 1 / (
                1
                + np.exp(
                    -np.log(19)
                    * (L - x["l50"][..., None] - d[..., :1] * (scenario != "model-4"))
                    / x["width"][..., None]
                )
            )
        if scenario == "model-3-ES":
            S[2] = (1 - x["bell_weight"]) * S[2] + x["bell_weight"] * np.exp(
                -((L - x["bell_peak"][:, None]) ** 2) / x["bell_width"] ** 2
            )
        scaled = (
            np.apply_along_axis(lambda v: np.interp(L, [50, 75], [np.exp(v[0]), 1]), 2, d)
            if scenario == "model-4"
            else S
        )
        curves.append(
            (S if scenario == "model-4" else 1) * scaled / np.mean(scaled, -1, keepdims=True, where=inside)
        )
    return curves


def punt_kennedy(observed, predicted):
    p, fitted = (x / x.sum(1, keepdims=True) for x in (observed, predicted))
    squares = p * np.log(p / fitted) ** 2
    return np.sum(np.log(np.sqrt(squares.mean() / p)) + squares / squares.mean() / 2)


@pytest.mark.parametrize("scenario", ["1b", "model-3-ES", "model-4", "RC1"])
def test_every_form_agrees_with_a_plain_loop_over_lengths(scenario):
    stock = south_coast(scenario, data={"weights": {"packs": 0.5}}, model={"recruitment": {"rho": 0.3}})
    data, random, values = (
        stock.data,
        np.random.default_rng(0),
        {"K": 7000.0, "female_catchability": [1.2, 0.8, 1.5], "decline": 0.02, "saturation": 0.2},
    )
    spreads = {
        "deviations": 0.3,
        "split_deviations": 0.3,
        "selectivity_deviations": data.gear.sigma,
        "Linf_change": 2,
    }
    values |= {
        name: sd * random.normal(size=np.shape(stock.model.parameters[name].init))
        for name, sd in spreads.items()
    }
    values["deviations"] -= values["deviations"].mean()
    x, terms, following = jax.device_get(
        evaluated(stock.model.fix({n: v for n, v in values.items() if n in stock.model.parameters}), data)
    )

    offset, later, sigma_R = {"1b": (0, 0, 0.4), "RC1": (-0.32, 0, 0.8)}.get(scenario, (0, 0.08, 0.4))
    multipliers = np.exp(np.r_[0, x["deviations"] + offset, [later] * 15])
    shares = special.softmax(np.log(x["share"]) + x["split_deviations"], 1)
    shares = np.vstack([shares, [shares.mean(0) if scenario == "RC1" else x["share"]] * 15])
    selectivity = plain_selectivity(scenario, x, data.years)
    spawning, exploitable, _, caught, numbers = plain.run(
        x, lambda y, B: data.catch[y] / B, selectivity, multipliers, shares
    )
    assert terms["F_cap"] == 0
    assert_allclose(x["spawning_biomass"], spawning, rtol=1e-10)
    assert_allclose(x["exploitable_by_area"], exploitable, rtol=1e-10)
    assert_allclose(x["F"] * exploitable, data.catch, rtol=1e-10)
    assert_allclose(following, numbers, rtol=1e-10)

    seen = np.isfinite(data.cpue[:, 1])
    logs = pd.Series(np.log(data.cpue[:, 1]))
    effort = (
        data.catch[:, 1] / np.exp(pd.concat(map(logs.shift, (-2, -1, 1, 2)), axis=1).mean(axis=1))
    ).to_numpy()[seen]
    depressed = np.maximum(effort / np.quantile(effort, 0.8), 1) ** (-0.2 * (scenario == "model-3-ES"))
    errors = np.log(data.cpue[seen, 1] / exploitable[seen, 1] / depressed)
    assert_allclose(terms["cpue_A1W"], seen.sum() * (np.log(errors.std()) + 0.5))

    def pooled(numbers, sizes, edges):
        return np.column_stack(
            [numbers[:, np.digitize(sizes, edges[1:]) == i].sum(1) for i in range(len(edges))]
        )

    last, files = (2010, "simulated") if scenario in ("1b", "RC1") else (2008, "simulated_saturating")
    table = (
        pd.read_csv(FOLDER / f"{files}_lengths.csv")
        .query("area == 'A1W'")
        .pivot(index="year", columns=["sex", "length"], values="proportion")
    )
    table = table.loc[:last].drop([1999, 2006] * (scenario == "RC1"))
    predicted = np.hstack(
        [pooled(caught[table.index - 1973, 1, s], L, table[sex].columns) for s, sex in enumerate(plain.SEXES)]
    )
    assert_allclose(
        terms["lengths_A1W"], punt_kennedy(table[list(plain.SEXES)].to_numpy(), predicted), rtol=1e-6
    )
    packs = pd.read_csv(FOLDER / f"{files}_packs.csv", index_col=0).loc[:last]
    predicted = pooled(caught[packs.index - 1973].sum((1, 2)), 0.0007 * L**2.846, plain.PACKS)
    assert_allclose(terms["packs"], 0.5 * punt_kennedy(packs.to_numpy(), predicted), rtol=1e-6)
    precision = np.linalg.inv(
        sigma_R**2 * 0.3 ** abs(np.subtract.outer(*[np.arange(len(x["deviations"]))] * 2))
    )
    assert_allclose(terms["recruitment"], x["deviations"] @ precision @ x["deviations"] / 2)
    assert_allclose(
        terms["growth"],
        np.sum((x["Linf"] / plain.truth()["Linf"] - 1) ** 2) / 0.005 * scenario.startswith("model"),
    )


def test_the_multivariate_growth_prior_and_the_contrast():
    stock = south_coast("2")
    given, values = stock.projection.case.settings.model["growth_priors"], [3.3, 0.1, 0.9, -2.0, -1.0]
    fixed = dict(zip(("g75", "kappa", "dg_male"), values, strict=False)) | {"dg_area": [-2.0, -1.0, 0.0]}
    expected = -stats.multivariate_normal(given["mean"], given["covariance"]).logpdf(values) - 2.5 * np.log(
        2 * np.pi
    )
    assert_allclose(evaluated(stock.model.fix(fixed), stock.data)[1]["growth"], expected + 40)


@pytest.fixture(scope="module")
def base():
    stock = south_coast()
    return stock, lj.fit(stock.model, stock.data)


def test_the_fit_finds_the_simulated_truth_and_aic_follows_the_paper(base):
    _, fit = base
    assert fit.converged and abs(fit.estimates["K"] - 3306) < 3 * fit.std_errors["K"]
    assert abs(fit.estimates["depletion"] - 0.3) < 3 * fit.std_errors["depletion"]
    assert_allclose(replace(fit, objective=-230.36).aic, -174.72)


def test_a_deterministic_projection_continues_the_plain_loop(base):
    stock, fit = base
    truth = spatial.operating_model(fit, stock.data, base_year=2006, stochastic=False)
    result = lj.evaluate(
        truth, lj.mse.ConstantTAC(250), replicates=1, trajectories=["biomass", "catch_by_area"]
    ).squeeze()
    x, recent = fit.estimates, fit.estimates["F"][-6:-1].mean(0)

    def fishing(y, B):
        return stock.data.catch[y] / B if y < 40 else 250 * recent / (recent @ B)

    shares = special.softmax(np.log(x["share"]) + np.vstack([x["split_deviations"], np.zeros((23, 3))]), 1)
    S = [special.expit(np.log(19) * (L - x["l50"][..., None]) / x["width"][..., None])] * 53
    spawning, _, catch, _, _ = plain.run(
        x, fishing, S, np.exp(np.r_[0, x["deviations"], np.zeros(23)]), shares
    )
    assert_allclose(result["biomass"], spawning[40:], rtol=1e-9)
    assert_allclose(result["catch_by_area"], catch[40:], rtol=1e-9)
    total = catch[33:].sum(1)
    expected = [
        spawning[52] / spawning[33],
        total[:7].mean(),
        total[:10].mean(),
        100 * np.mean(abs(np.diff(total)) / total[:-1]),
    ]
    assert_allclose(
        [result[name] for name in ("B2025_over_B2006", "C_ave_7", "C_ave_10", "V_20")], expected, rtol=1e-9
    )


def starts_of(truth, count):
    return jax.device_get(
        eqx.filter_jit(eqx.filter_vmap(truth.init))(
            jax.random.split(jax.random.key(0), count), np.arange(count)
        )
    )


def test_young_cohorts_future_recruits_and_cpue_have_the_stated_noise(base):
    stock, fit = base
    x, (state, seen) = (
        fit.estimates,
        starts_of(spatial.operating_model(fit, stock.data, base_year=2006), 4000),
    )
    fitted = evaluated(stock.model, stock.data, x)[2]
    assert_allclose(state.stock.numbers[0, ..., 10:], fitted[..., 10:])
    e = x["deviations"]
    rho = e[1:] @ e[:-1] / (e[:-1] @ e[:-1])
    born_2004 = np.log((state.stock.numbers / fitted)[:, :, 0, 9] @ x["share"])
    assert_allclose([born_2004.mean(), born_2004.std()], [rho * e[-1], 0.4 * np.sqrt(1 - rho**2)], atol=0.02)
    multipliers = state.start.population.recruitment.shares.values[..., 0]
    logs = np.log(multipliers.sum(-1))
    assert_allclose(
        [logs.std(), np.corrcoef(logs[:, 1:].ravel(), logs[:, :-1].ravel())[0, 1]], [0.4, rho], atol=0.015
    )
    contrast = np.log(multipliers[..., 0] / multipliers[..., 2])
    assert_allclose(contrast.var(), np.mean(x["split_deviations"] ** 2, 0)[[0, 2]].sum(), rtol=0.05)
    assert_allclose(seen["index_history"][0, :-2], stock.data.cpue[:-2])
    assert_allclose(
        np.log(seen["index_history"][:, -2] / (x["q"] * x["exploitable_by_area"][-2])).std(0),
        x["cpue_sigma"],
        rtol=0.05,
    )


@pytest.mark.slow
def test_future_selectivity_varies_about_the_mean_of_its_past():
    stock = south_coast("1c")
    past = 2 + np.random.default_rng(0).normal(size=(16, 3, 2, 1))
    values = evaluated(stock.model.fix({"selectivity_deviations": past}), stock.data)[0]

    def at_age_8(deviations, count):
        draws = {
            name: np.asarray(value)[None]
            for name, value in (values | {"selectivity_deviations": deviations}).items()
        }
        unknown = len(stock.data.years) - len(values["deviations"])
        fitted = spatial.operating.SpatialStock(draws, stock.data, True, 33, unknown, ())
        start = eqx.filter_jit(eqx.filter_vmap(lambda key: fitted.start(key, 0, np.zeros(unknown + 13))))
        selectivity = start(jax.random.split(jax.random.key(0), count)).population.fleets.selectivity
        return np.asarray(selectivity.values)[:, 5:, 0, 0, 8]

    simulated, mean, sd = at_age_8(past, 1000), past[:, 0, 0].mean(), past[:, 0, 0].std(ddof=1)
    expected = [at_age_8(np.full(past.shape, mean + z * sd), 1)[0, 0] for z in (1, 0, -1)]
    assert_allclose(np.quantile(simulated, [0.1587, 0.5, 0.8413]), expected, atol=0.05 * np.ptp(expected))


def test_tuning_meets_its_target_and_holds_on_fresh_seeds(base):
    stock, fit = base
    truth, name = spatial.operating_model(fit, stock.data, base_year=2006), "B2025_over_B2006"
    tuned = lj.tune(
        truth,
        lambda delta: lj.mse.SlopeRule(delta, reference_years=(2003, 2005)),
        indicator=name,
        target=1.2,
        between=(-0.3, 0.3),
    )
    runs = [lj.evaluate(truth, tuned.procedure, seed=seed)[name].values[0] for seed in range(4)]
    assert abs(np.median(runs[0]) - 1.2) < 0.002
    error = np.diff(np.quantile(runs, [0.5 - 0.5 / 1000**0.5, 0.5 + 0.5 / 1000**0.5]))[0] / 2
    assert (abs(np.median(runs[1:], 1) - 1.2) < 3 * 2**0.5 * error).all()


def test_parameter_draws_have_the_fits_uncertainty(base):
    stock, fit = base
    draws = spatial.operating_model(fit, stock.data, uncertain=stock.model, draws=5000).stock.draws
    assert_allclose(draws["K"].std(), fit.std_errors["K"], rtol=0.05)
    assert_allclose(
        np.corrcoef(draws["K"], draws["length_cv"])[0, 1], fit.correlation().loc["K", "length_cv"], atol=0.05
    )
    assert (draws["M"] == 0.1).all() and draws["h"].max() <= 1
