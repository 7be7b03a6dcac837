"""SAM's rarer options against their equations in NumPy, and fits at the edge of the model."""

import shutil

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import lobster_jax as lj
from lobster_jax.assessments import sam
from lobster_jax.cases.case import bundled_cases
from lobster_jax.engine.model.problem import bind
from lobster_jax.fisheries.recruitment import log_hockey_stick

RANDOM = np.random.default_rng(0)
YEARS, AGES = np.arange(2000, 2006), [1, 2, 3, 4]
CATCH, INDEX, WEIGHT, M = RANDOM.lognormal([[[3]], [[1]], [[0]], [[-1.5]]], 0.3, (4, 6, 4))
MATURITY = np.tile([0, 0.4, 0.9, 1], (6, 1))


def small_stock(keys, **more):
    tables = {
        "natural_mortality": M,
        "maturity": MATURITY,
        "stock_weight": WEIGHT,
        "catch_weight": 1.1 * WEIGHT,
    }
    surveys = [sam.Survey("survey", YEARS, AGES, INDEX, 0.4)]
    data = sam.Data(YEARS, AGES, CATCH, surveys, configuration=keys, **(tables | more))
    random, model = np.random.default_rng(1), sam.model(data)
    p = {
        name: own.init + 0.2 * random.normal(size=np.shape(own.init))
        for name, own in model.parameters.items()
    }
    problem = bind(model, data, p)
    return p, float(jax.jit(lambda x: problem.at(x).objective)(problem.layout.start))


def by_hand(p, F_density, M=M, shift=0.0, catch_sd=1.0):
    """The log joint density of the default model, given that of F."""
    N, F = np.exp(p["logN"]), np.exp(p["logF"])[:, [0, 1, 2, 2]]
    Z, sd, sd_N = F + M, np.exp(p["logSdLogObs"]), np.exp(p["logSdLogN"])[[0, 1, 1, 1]]
    left = (N * np.exp(-Z))[:-1]
    expected = np.log(np.column_stack([N[:-1, 0], left[:, 0], left[:, 1], left[:, 2] + left[:, 3]]))
    index = p["logFpar"][[0, 1, 2, 2]] + np.log(N) - 0.4 * Z
    return (
        F_density
        + stats.norm.logpdf(p["logN"][1:], expected + shift * sd_N**2, sd_N).sum()
        + stats.norm.logpdf(np.log(CATCH), np.log(N * F / Z * (1 - np.exp(-Z))), sd[0] * catch_sd).sum()
        + stats.norm.logpdf(np.log(INDEX), index, sd[1]).sum()
    )


def independent_steps(p):
    return stats.norm.logpdf(np.diff(p["logF"], axis=0), 0, np.exp(p["logSdLogFsta"])).sum()


def field_density(x, smoothness, ln_sd):
    cells = np.arange(x.size).reshape(x.shape)
    pairs = [(cells[:-1], cells[1:]), (cells[:-1, :-1], cells[1:, 1:]), (cells[:-1, -1], cells[1:, -1])]
    precision = np.eye(x.size)
    for weight, (first, second) in zip(np.exp(smoothness), pairs, strict=False):
        differences = np.eye(x.size)[first.ravel()] - np.eye(x.size)[second.ravel()]
        precision += weight * differences.T @ differences
    return stats.multivariate_normal.logpdf(x.ravel(), cov=np.exp(2 * ln_sd) * np.linalg.inv(precision))


def test_nearly_parallel_f_a_first_state_a_mean_assumption_and_extra_sds():
    extra = [[1, 2002, 2, 0], [1, 2003, 4, 1]]
    p, found = small_stock({"corFlag": 4, "initState": 1, "logNMeanAssumption": [1, 2], "keyXtraSd": extra})
    steps = np.exp(2 * p["logSdLogFsta"]) * (0.99 + 0.01 * np.eye(3))
    F = stats.multivariate_normal.logpdf(np.diff([p["initF"], *p["logF"]], axis=0), cov=steps).sum()
    first = stats.norm.logpdf(p["logN"][0], p["initN"], np.exp(p["logSdLogN"])[[0, 1, 1, 1]]).sum()
    catch_sd = np.ones((6, 4))
    catch_sd[2, 1], catch_sd[3, 3] = np.exp(p["logXtraSd"])
    assert -found == pytest.approx(first + by_hand(p, F, shift=np.array([-0.5, 1, 1, 1]), catch_sd=catch_sd))


def test_separable_f():
    p, found = small_stock({"corFlag": 3})
    level = p["logF"].mean(1)
    pattern, rho, sd = p["logF"][:, :-1] - level[:, None], np.tanh(p["sepFlogitRho"]), np.exp(p["sepFlogSd"])
    F = stats.norm.logpdf(pattern[1:], rho[0] * pattern[:-1] + p["sepFalpha"][:-1], sd[0]).sum()
    F += stats.norm.logpdf(level[1:], rho[1] * level[:-1] - p["sepFalpha"][-1], sd[1]).sum() - 6 * np.log(3)
    assert -found == pytest.approx(by_hand(p, F))


def test_processes_for_m_and_catch_weight_with_gaps():
    observed_M = np.where(YEARS[:, None] == 2002, np.nan, M)
    keys = {
        "corFlag": 0,
        "mortalityModel": 2, "keyMortalityMean": [0, 1, 2, 2], "keyMortalityObsVar": [0, 0, 1, 1],
        "catchWeightModel": 1, "keyCatchWeightMean": [0, 1, 2, 3], "keyCatchWeightObsVar": [0, 0, 0, 0],
    }  # fmt: skip
    p, found = small_stock(keys, natural_mortality=observed_M)
    assert p["logNM"].shape == p["logCW"].shape == (16, 4)
    density = field_density(p["logNM"] - p["meanLogNM"][[0, 1, 2, 2]], p["logPhiNM"], p["logSdProcLogNM"])
    density += field_density(p["logCW"] - p["meanLogCW"], p["logPhiCW"], p["logSdProcLogCW"])
    density += np.nansum(
        stats.norm.logpdf(np.log(observed_M), p["logNM"][:6], np.exp(p["logSdLogNM"])[[0, 0, 1, 1]])
    )
    density += stats.norm.logpdf(np.log(1.1 * WEIGHT), p["logCW"][:6], np.exp(p["logSdLogCW"])).sum()
    assert -found == pytest.approx(density + by_hand(p, independent_steps(p), M=np.exp(p["logNM"][:6])))


def test_tags():
    year, year_class, caught = np.array([2001, 2001, 2004]), np.array([1999, 1994, 2001]), [3, 0, 7]
    p, found = small_stock(
        {"corFlag": 0}, tags=sam.Tags(year, year + 1, year_class, [900] * 3, [500] * 3, caught, [1, 2, 2])
    )
    numbers = np.exp(p["logN"])[[1, 1, 4], [1, 3, 2]]
    mean = 900 * 500 * special.expit(p["logitReleaseSurvival"])[[0, 1, 1]] / (1000 * numbers)
    share = special.expit(p["logitRecapturePhi"])[[0, 1, 1]]
    tags = stats.nbinom.logpmf(caught, mean * share / (1 - share), share).sum()
    assert -found == pytest.approx(tags + by_hand(p, independent_steps(p)))


def test_the_rounded_hockey_stick_is_exact_away_from_its_corner_and_smooth_at_it():
    above = np.linspace(-0.3, 0.3, 6001)
    rounded = log_hockey_stick(above, 0.0, 0.0, rounding=0.1)
    assert_allclose(rounded[abs(above) >= 0.1], np.minimum(above, 0)[abs(above) >= 0.1])
    assert abs(np.diff(rounded, 3)).max() < 200 * 1e-4**3


def simulated_with(tmp_path, change):
    folder = shutil.copytree(bundled_cases()["ices-stock"], tmp_path / "stock")
    (folder / "model.cfg").write_text(change((folder / "model.cfg").read_text()))
    return folder


def test_an_edge_never_refuses_a_users_value():
    data = sam.read(bundled_cases()["ices-stock"])
    model, low = sam.model(data), [-0.3, -12.0]
    assert_allclose(model.fix({"logSdLogN": low}).parameters["logSdLogN"].init, low)
    assert_allclose(model.starting_at({"logSdLogN": low}).parameters["logSdLogN"].init, [-0.3, -8])
    own = sam.model(data, parameters={"logSdLogN": {"init": low, "lower": -20}})
    assert_allclose(own.parameters["logSdLogN"].init, low)


@pytest.mark.slow
def test_an_sd_that_runs_to_nothing_leaves_a_usable_fit(cli, tmp_path):
    folder = simulated_with(tmp_path, lambda text: text + "$keyVarLogN\n0 1 2 3 4 5 6\n")
    code, printed = cli("fit", folder, "--out", tmp_path / "results")
    assert code == 0 and "Part of logSdLogN has run to its limit" in printed


@pytest.mark.slow
@pytest.mark.parametrize("stock", ["north-sea-cod", "north-sea-herring"])
def test_a_hockey_stick_fits_from_the_default_start(validation, tmp_path, stock):
    for path in (validation / "sam" / stock).glob("*.dat"):
        shutil.copyfile(path, tmp_path / path.name)
    parts = (validation / "sam" / stock / "model.cfg").read_text().split("$")
    kept = [part for part in parts if not part.startswith("stockRecruitmentModelCode")]
    (tmp_path / "model.cfg").write_text("$".join([*kept, "stockRecruitmentModelCode\n61\n"]))
    data = sam.read(tmp_path)
    fit = lj.fit(sam.model(data), data)
    ssb = fit.estimates["SSB"]
    assert fit.converged and ssb.min() < np.exp(fit.estimates["rec_pars"][1]) < ssb.max()


@pytest.mark.slow
def test_a_modelled_table_is_forecast_from_its_later_rows_and_reaches_the_mse(tmp_path):
    keys = "$stockWeightModel\n1\n$keyStockWeightMean\n0 1 2 3 4 5 6\n$keyStockWeightObsVar\n0 0 0 0 0 0 0\n"
    folder = simulated_with(tmp_path, lambda text: text + keys)
    plain, random = sam.read(bundled_cases()["ices-stock"]), np.random.default_rng(2)
    drift = np.cumsum(random.normal(0.01, 0.04, (len(plain.years), 1)), 0)
    weights = plain.biology.stock_weight * np.exp(drift + random.normal(0, 0.05, plain.biology.M.shape))
    heading = f"Weights\n1 4\n{plain.years[0]} {plain.years[-1]}\n1 7\n1"
    np.savetxt(folder / "sw.dat", weights, header=heading, comments="")
    data = sam.read(folder)
    fit = lj.fit(sam.model(data), data)
    assert fit.converged
    known = data.with_fitted_biology(fit.estimates)
    later = np.exp(fit.estimates["logSW"])[len(data.years)]
    found = sam.forecast(fit, data, [{"fscale": 1}] * 2, deterministic=True)
    N, F = np.exp(fit.estimates["logN"][-1]), np.exp(fit.estimates["logF"][-1])[list(data.F_state)]
    left = N * np.exp(-F - known.biology.M[-1])
    numbers = np.r_[found["recruits"].iloc[1], left[:-2], left[-2:].sum()]
    assert found["TSB"].iloc[1] == pytest.approx(numbers @ later, rel=1e-6)
    truth = sam.operating_model(fit, data, years=3)
    result = lj.evaluate(truth, [sam.AdviceRule(), sam.ShortcutRule()], replicates=2)
    assert np.isfinite(result["meanCatch"]).all() and not result["failed_fits"].any()
