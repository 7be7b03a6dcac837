"""SAM against SAM's own results, and against its equations written out in NumPy."""

import runpy
import shutil
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lobster_jax as lj
from lobster_jax.assessments import sam
from lobster_jax.cases.case import bundled_cases
from lobster_jax.engine.model.problem import bind
from lobster_jax.stocks.noise import Noise

FOLDER = bundled_cases()["ices-stock"]
VARIANTS = {
    "north-sea-cod": "all-defaults ar-survey constant-mean no-plus-group two-means unstructured",
    "north-sea-herring": "beverton-holt ricker",
    "north-sea-saithe": "catch-index fbar-index numbers-index ssb-index tsb-index",
    "northeast-arctic-haddock": "no-variance-link",
    "northeast-arctic-cod": "",
}
EVERY_CASE = [(stock, variant) for stock, names in VARIANTS.items() for variant in ["", *names.split()]]


def opened(validation, tmp_path, stock, variant=""):
    """The data, with no start.csv; and the folder of SAM's results."""
    results = validation / "sam" / stock / ("variants/" + variant if variant else "")
    for path in [*(validation / "sam" / stock).glob("*.dat"), results / "model.cfg"]:
        shutil.copyfile(path, tmp_path / path.name)
    return sam.read(tmp_path), results


@pytest.fixture(scope="module")
def simulated():
    data = sam.read(FOLDER)
    return data, lj.fit(sam.model(data), data)


@pytest.mark.parametrize(("stock", "variant"), [case for case in EVERY_CASE if "haddock" not in case[0]][::2])
def test_the_joint_density_is_sams_at_sams_estimates(validation, tmp_path, stock, variant):
    data, results = opened(validation, tmp_path, stock, variant)
    start = {
        name: np.squeeze(rows["estimate"].to_numpy())
        for name, rows in pd.read_csv(results / "expected-parameters.csv").groupby("name")
    }
    for name, rows in pd.read_csv(results / "expected-states.csv").groupby("name"):
        start[name] = rows.pivot(index="year", columns="row", values="estimate").to_numpy()
    problem = bind(sam.model(data), data, start)
    found = jax.jit(lambda x: problem.at(x).quantities() | {"joint": problem.at(x).objective})(
        problem.layout.start
    )
    theirs = pd.read_csv(results / "expected-fit.csv", index_col=0)["value"]
    assert_allclose(found["SSB"], pd.read_csv(results / "expected-summary.csv")["SSB"], rtol=1e-9)
    if not theirs["missing_observations"]:  # SAM's joint density has a term for each of those.
        assert found["joint"] == pytest.approx(theirs["joint_at_optimum"], abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(("stock", "variant"), EVERY_CASE)
def test_a_fit_from_default_starts_is_sams(validation, tmp_path, stock, variant):
    data, results = opened(validation, tmp_path, stock, variant)
    fit = lj.fit(sam.model(data), data)
    theirs, summary = (pd.read_csv(results / f"expected-{name}.csv") for name in ("parameters", "summary"))
    assert fit.converged
    assert fit.objective == pytest.approx(pd.read_csv(results / "expected-fit.csv")["value"][0], abs=1e-6)
    estimate, error = (
        np.array([np.ravel(ours[name])[i] for name, i in zip(theirs["name"], theirs["index"], strict=True)])
        for ours in (fit.estimates, fit.std_errors)
    )
    assert (abs(estimate - theirs["estimate"]) < theirs["se"] / 100).all()
    assert_allclose(error, theirs["se"], rtol=0.01)
    for ours, column in (
        ("SSB", "SSB"),
        ("Fbar", "Fbar"),
        ("recruits", "R"),
        ("TSB", "TSB"),
        ("catch", "catch"),
    ):
        rows = summary.dropna(subset=column)
        assert (abs(np.log(fit.estimates[ours] / rows[column])) < rows[f"{column}_sdlog"] / 100).all()
        assert_allclose(fit.std_errors[ours] / fit.estimates[ours], rows[f"{column}_sdlog"], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stock", "catch"), [pytest.param("north-sea-cod", 5e4, marks=pytest.mark.ci), ("north-sea-saithe", 1e5)]
)
def test_peels_and_forecasts_are_sams(validation, tmp_path, stock, catch):
    data, results = opened(validation, tmp_path, stock)
    fit = lj.fit(model := sam.model(data), data)
    rho = lj.Diagnostics(model, data, fit).retrospective(["recruits", "SSB", "Fbar"], each_fleet=True)["rho"]
    assert_allclose(rho, pd.read_csv(results / "expected-mohn.csv")["value"][:3], atol=1e-3)

    same, target = {"fscale": 1}, {"fval": 0.3}
    scenarios = {
        "status_quo": [same] * 4,
        "f_target": [same, *[target] * 3],
        "catch_then_f": [same, {"catchval": catch}, target, target],
    }
    names = {
        "ssb": "SSB",
        "fbar": "Fbar",
        "rec": "recruits",
        "tsb": "TSB",
        "catch": "catch",
        "land": "landings",
    }
    for (scenario, mode), rows in pd.read_csv(results / "expected-forecast.csv").groupby(
        ["scenario", "mode"]
    ):
        exact = mode == "deterministic"
        ours = sam.forecast(fit, data, scenarios[scenario], deterministic=exact, draws=10_000, as_in_sam=True)
        for quantity, theirs in rows.groupby("quantity"):
            if exact:
                assert_allclose(ours[names[quantity]], theirs["median"], rtol=1e-4)
            elif quantity != "rec":  # Whose quantiles jump between the ten values that are drawn.
                columns = [names[quantity] + suffix for suffix in ("", "_lower", "_upper")]
                assert_allclose(ours[columns], theirs[["median", "low", "high"]], rtol=0.05)


def test_options_that_no_stored_stock_has_follow_the_equations():
    """A hockey stick, weights, a survey's plus group, powers, and totals of catch and landings."""
    random, years, M, w = np.random.default_rng(0), np.arange(2000, 2006), 0.2, np.array([1.0, 2, 3, 4])
    catch, at_age, total = (
        random.lognormal(3, 1, (6, 4)),
        random.lognormal(1, 1, (6, 3)),
        random.lognormal(5, 1, (3, 6)),
    )
    at_age[2, 1], variances = np.nan, np.where(np.arange(6)[:, None] > 2, 0.3, np.full((6, 4), np.nan))
    surveys = [
        sam.Survey("s", years, [1, 2, 3], at_age, 0.4),
        *(sam.Survey(name, years, None, row) for name, row in zip("abc", total, strict=True)),
    ]
    none, first = [-1] * 4, [0, -1, -1, -1]
    keys = {
        "stockRecruitmentModelCode": 61, "corFlag": 1, "fixVarToWeight": 1,
        "maxAgePlusGroup": [1, 1, 0, 0, 0],
        "keyBiomassTreat": [-1, -1, 3, 4, 0], "obsCorStruct": ["ID", "AR", "ID", "ID", "ID"],
        "keyCorObs": [none[1:], [0, 1, -1], *[none[1:]] * 3], "keyQpow": [*[none] * 4, first],
        "keyLogFpar": [none, [0, 0, 0, -1], none, none, [1, -1, -1, -1]],
        "keyVarObs": [[0] * 4, [1, 1, 1, -1], none, none, [2, -1, -1, -1]],
    }  # fmt: skip
    data = sam.Data(
        years, [1, 2, 3, 4], catch, surveys, natural_mortality=M, maturity=[0, 0.5, 1, 1], stock_weight=w,
        catch_weight=1.1 * w, landed_weight=1.2 * w, landed_fraction=[0.2, 0.8, 1, 1], F_before_spawning=0.1,
        M_before_spawning=0.3, configuration=keys, weights=variances,
    )  # fmt: skip
    model = sam.model(data)
    p = {
        name: given.init + 0.2 * random.normal(size=np.shape(given.init))
        for name, given in model.parameters.items()
    }

    N, F = np.exp(p["logN"]), np.exp(p["logF"])[:, [0, 1, 2, 2]]
    Z, sd, sd_N = F + M, np.exp(p["logSdLogObs"]), np.exp(p["logSdLogN"])
    C, ssb = N * F / Z * (1 - np.exp(-Z)), np.sum(N * [0, 0.5, 1, 1] * w * np.exp(-0.1 * F - 0.3 * M), 1)
    rho, (plateau, bend) = np.tanh(p["itrans_rho"]), p["rec_pars"]
    place = np.r_[0, np.cumsum(np.exp(p["transfIRARdist"]))]
    density = stats.norm.logpdf(
        np.log(catch), np.log(C), np.where(np.isnan(variances), sd[0], 0.3**0.5)
    ).sum()
    for t in range(6):
        if t:
            steps = np.exp(2 * p["logSdLogFsta"][0]) * (rho + (1 - rho) * np.eye(3))
            density += stats.multivariate_normal.logpdf(p["logF"][t], p["logF"][t - 1], steps)
            left = N[t - 1] * np.exp(-Z[t - 1])
            expected = [
                plateau - bend + min(np.log(ssb[t - 1]), bend),
                *np.log([left[0], left[1], left[2] + left[3]]),
            ]
            density += stats.norm.logpdf(p["logN"][t], expected, sd_N[[0, 1, 1, 1]]).sum()
        X, seen = N[t] * np.exp(-0.4 * Z[t]), ~np.isnan(at_age[t])
        covariance = sd[1] ** 2 * 0.5 ** abs(place[:, None] - place)
        predicted = p["logFpar"][0] + np.log([X[0], X[1], X[2] + X[3]])
        density += stats.multivariate_normal.logpdf(
            np.log(at_age[t, seen]), predicted[seen], covariance[np.ix_(seen, seen)]
        )
        for observed, weight in (
            (total[0, t], C[t] * 1.1 * w),
            (total[1, t], C[t] * 1.2 * w * [0.2, 0.8, 1, 1]),
        ):
            density += stats.norm.logpdf(
                np.log(observed), np.log(weight.sum()), sd[0] * np.linalg.norm(weight) / weight.sum()
            )
        density += stats.norm.logpdf(
            np.log(total[2, t]), p["logFpar"][1] + np.exp(p["logQpow"][0]) * np.log(ssb[t]), sd[2]
        )
    problem = bind(model, data, p)
    assert jax.jit(lambda x: problem.at(x).objective)(problem.layout.start) == pytest.approx(-density)


def test_the_bundled_stock_is_what_its_script_makes_and_is_recovered(simulated):
    texts, N, F = runpy.run_path(FOLDER / "simulate.py")["files"](seed=3)
    assert all((FOLDER / name).read_text() == text for name, text in texts.items())
    fit = simulated[1]
    assert fit.converged and np.mean((fit.lower["logN"] < np.log(N)) & (np.log(N) < fit.upper["logN"])) > 0.85
    assert np.mean(abs(np.log(fit.estimates["Fbar"] / F[:, 2:5].mean(1)))) < 0.1


def test_per_recruit_and_fmsy_agree_with_a_plain_loop(simulated):
    data, fit = simulated
    F = np.exp(fit.estimates["logF"])[-6:-1, [0, 1, 2, 3, 4, 4, 4]]
    selectivity, (M, maturity, weight) = (
        np.mean(F / F[:, 2:5].mean(1, keepdims=True), 0),
        (x[0] for x in data.biology[:3]),
    )
    alive, catch, ssb = 1.0, 0.0, 0.0
    for age in np.minimum(range(300), 6):
        Z = M[age] + 0.3 * selectivity[age]
        ssb, catch = (
            ssb + alive * maturity[age] * weight[age],
            catch + alive * (1 - M[age] / Z) * (1 - np.exp(-Z)) * weight[age],
        )
        alive *= np.exp(-Z)
    assert_allclose(sam.per_recruit(fit, data, 0.3)[["catch", "SSB"]].iloc[0], [catch, ssb])
    # With recruitment that never falls, the greatest catch is on the flat top of the yield per recruit.
    points = sam.reference_points(fit, data, b_lim=1.0)
    greatest = sam.per_recruit(fit, data)["yield"].max()
    assert sam.per_recruit(fit, data, points.f_target)["yield"].item() > 0.99 * greatest


def test_with_no_errors_the_shortcut_rule_gets_its_f_and_cuts_it_below_the_trigger(simulated):
    data, fit = simulated
    truth = sam.operating_model(
        fit, data, points=sam.ReferencePoints(0.3, 1.0, 0.5), years=6, selectivity_varies=False
    )
    stock = truth.stock
    stock = replace(
        stock,
        draws=stock.draws | {"logSdLogN": 0 * stock.draws["logSdLogN"] - 30},
        perception=stock.perception._replace(sd=0.0),
    )
    truth = replace(truth, stock=stock, recruitment=Noise(0.0, float(np.log(stock.outlook.recruits[0]))))
    rules = [
        sam.ShortcutRule(b_trigger=trigger, b_lim=limit) for trigger, limit in ((1, 0), (1e6, 0), (1, 1e9))
    ]
    found = lj.evaluate(truth, rules, replicates=20, trajectories=["Fbar", "biomass"])
    assert_allclose(found["Fbar"][0], 0.3, rtol=0.02)  # The forecast's recruits are not the true ones.
    assert_allclose(found["Fbar"][1], 0.3 * found["biomass"][1] / 1e6, rtol=0.02)
    assert (found["Fbar"][2] < 1e-9).all()


@pytest.mark.slow
def test_the_assessment_in_the_loop_is_a_fresh_fit_and_counts_its_failures(simulated):
    data, fit = simulated
    truth = sam.operating_model(fit, data, years=3)
    assessor = truth.stock.outlook.assessor
    observed, estimate = assessor.first()
    state, news = eqx.filter_jit(truth.init)(jax.random.key(1), 0)
    observed = assessor.with_year(observed, news["row"], news["fleets"])
    _, news, _ = eqx.filter_jit(truth.step)(state, news["tac"], jax.random.key(2))
    observed, refit = (
        assessor.with_year(observed, news["row"], news["fleets"]),
        eqx.filter_jit(assessor.refit),
    )
    found = refit(observed, news["row"], estimate)

    def padded(table):
        return np.vstack([table, table[-1:]])

    surveys = [
        sam.Survey(
            fleet.name,
            [*fleet.years, fleet.years[-1] + 1],
            data.ages[fleet.columns],
            table[: len(fleet.years) + 1],
            fleet.time,
        )
        for fleet, table in zip(data.fleets[1:], observed[1:], strict=True)
    ]
    longer = sam.Data(
        data.years, data.ages, observed[0][: len(data.years)], surveys,
        natural_mortality=padded(data.biology.M), maturity=padded(data.biology.maturity),
        stock_weight=padded(data.biology.stock_weight), catch_weight=data.biology.catch_weight,
        configuration={"keyLogFsta": [data.F_state, [-1] * 7, [-1] * 7], "stockRecruitmentModelCode": 3},
    )  # fmt: skip
    fresh = lj.fit(sam.model(longer), longer)
    away = (found.ln_N[: len(longer.years)] - fresh.estimates["logN"]) / fresh.std_errors["logN"]
    assert not found.failed and abs(away).max() < 0.02
    assert refit([observed[0].at[5].set(np.inf), *observed[1:]], news["row"], estimate).failed


@pytest.mark.slow
def test_both_rules_run_together_whatever_the_blocks(simulated, tmp_path):
    truth, rules = (
        sam.operating_model(simulated[1], simulated[0], years=8),
        [sam.AdviceRule(), sam.ShortcutRule()],
    )
    found = lj.evaluate(truth, rules, replicates=6, checkpoint=tmp_path)
    assert found.identical(lj.evaluate(truth, rules, replicates=6, block_size=1, cores=1))
    assert not found["failed_fits"].any()
    assert_allclose(found["meanF"].median("replicate"), truth.stock.outlook.points.f_target, rtol=0.25)


def test_a_bare_folder_is_fitted_and_advised_on(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(FOLDER, "cod 2024", ignore=shutil.ignore_patterns("case.toml"))
    code, printed = cli("fit", "cod 2024")
    assert code == 0 and "SSB/Btrigger" in printed and "provisional reference points" in printed
    names = set(pd.read_csv("cod 2024-results/estimates.csv")["name"])
    assert {"SSB[2024]", "Fbar[2024]", "recruits[1990]", "TSB[2000]", "catch[2023]"} <= names
    options = pd.read_csv("cod 2024-results/catch-options.csv", index_col=0).sort_values("Fbar")
    assert options["Catch in 2025"].is_monotonic_increasing and options["SSB in 2026"].is_monotonic_decreasing
    assert cli("init", "sam", "case", "--data", "cod 2024")[0] == cli("check", "case")[0] == 0
