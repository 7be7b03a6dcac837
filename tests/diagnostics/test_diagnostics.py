"""Each diagnostic against a closed form, or against fresh fits that share none of its machinery."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lobster_jax as lj
from lobster_jax import report
from lobster_jax.assessments import production
from lobster_jax.diagnostics.residuals import runs_test
from lobster_jax.figures.canvas import png

YEARS, Z = np.arange(2000, 2016), 1.959963984540054
DESIGN = np.tile(np.column_stack([np.ones(16), YEARS - 2008]), (2, 1))
SD = np.repeat([0.5, 1.0], 16)


def line(p, data):
    level = p["a"] + p["b"] * (data["year"] - 2008)
    terms = {
        "good": lj.observe(dist.Normal(level, 0.5), data["good"], years=data["year"]),
        "poor": lj.observe(dist.Normal(level + p["bias"], 1.0), data["poor"], years=data["year"]),
    }
    return lj.Outcome(terms, {"level": level, "last": level[-1], "growth": jnp.exp(5 * p["b"])})


def regression(y, weights=1.0):
    scaled = DESIGN.T * weights / SD**2
    return np.linalg.solve(scaled @ DESIGN, scaled @ y), np.linalg.inv(scaled @ DESIGN)


@pytest.fixture(scope="module")
def gaussian():
    y = DESIGN @ [10, 0.2] + SD * np.random.default_rng(1).normal(size=32)
    data = {"year": YEARS, "good": y[:16], "poor": y[16:] + 0.3}
    parameters = {"a": lj.Parameter(0.0), "b": lj.Parameter(0.0), "bias": lj.Parameter(0.3, fixed=True)}
    model = lj.Model(line, parameters, coords={"year": YEARS}, dims={"level": "year"}, positive="growth")
    checks = lj.Diagnostics(model, data, lj.fit(model, data), quantities=["a", "b", "last"])
    return y, checks, checks.all(profiles=["b", "last", "growth"], replicates=200)


def test_profiles_of_a_gaussian_model_give_its_exact_intervals(gaussian):
    y, checks, found = gaussian
    (mean, covariance), sides = regression(y), np.array([-Z, Z])
    slope = mean[1] + sides * covariance[1, 1] ** 0.5
    last = DESIGN[-1] @ mean + sides * (DESIGN[-1] @ covariance @ DESIGN[-1]) ** 0.5
    for name, exact in {"b": slope, "last": last, "growth": np.exp(5 * slope)}.items():
        assert_allclose([found[f"profile {name}"].lower, found[f"profile {name}"].upper], exact, rtol=1e-6)
    profile = found["profile b"]
    assert_allclose(profile.rise, (profile.value - mean[1]) ** 2 / (2 * covariance[1, 1]), atol=1e-7)
    assert_allclose(profile.terms.sum("term") - profile.terms.sum("term").min(), profile.rise, atol=1e-9)
    assert checks.profile("bias", [-1, 0, 1]).sizes["value"] == 4


def test_peels_and_hindcasts_match_regressions_on_the_earlier_years(gaussian):
    y, _, found = gaussian
    fits = {last: DESIGN[:16] @ regression(y, np.tile(last >= YEARS, 2))[0] for last in range(2010, 2016)}
    rho = np.mean([fits[last][last - 2000] / fits[2015][last - 2000] - 1 for last in range(2010, 2015)])
    assert_allclose(found["retrospective"].rho, [rho], atol=1e-6)
    ahead = np.log([fits[last][last - 1999] for last in range(2010, 2015)])
    mase = abs(np.log(y[11:16]) - ahead).mean() / abs(np.diff(np.log(y[10:16]))).mean()
    assert_allclose(found["hindcast"].mase.sel(term="good"), mase, rtol=1e-4)


def test_leaving_out_and_influence_match_weighted_regressions(gaussian):
    y, _, found = gaussian
    assert_allclose(found["leave-out"].estimate.sel(term="poor")[:2], regression(y, SD < 1)[0], atol=1e-5)
    influence, (mean, covariance) = found["influence"].sel(quantity=["a", "b"]), regression(y)
    slopes = (DESIGN / SD[:, None] ** 2) @ covariance
    assert_allclose(influence.slope, slopes, atol=1e-8)
    assert_allclose(influence.dropped, -slopes * (y - DESIGN @ mean)[:, None], atol=1e-8)
    assert_allclose(influence.derivative.sel(assumption="bias"), -slopes[16:].sum(0), atol=1e-8)


def test_a_right_model_passes_its_self_test_and_every_result_is_drawn_and_saved(gaussian, tmp_path):
    _, checks, found = gaussian
    assert found["self-test"].passed and (abs(found["self-test"].coverage - 0.95) < 0.045).all()
    assert found["jitter"]["count"].values.tolist() == [30]
    assert found.pop("Francis reweighting").diagnostic == "skipped"
    lj.save(found, tmp_path / "all.nc")
    for name, result in lj.load(tmp_path / "all.nc").items():
        assert result.identical(found[name])
        assert png(report.plot_diagnostic(result)).startswith(b"\x89PNG")
    with pytest.raises(lj.InputError, match=r"such as 'level\[2015\]'"):
        checks.profile("level")


def test_the_number_of_compilations_does_not_grow_with_the_number_of_refits(gaussian):
    checks, compiled = gaussian[1], []

    def listen(event, *_, **__):
        compiled.append(event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        jax.jit(lambda x: x + 1)(1.0)
        assert sum(compiled) == 1
        checks.all(profiles=["b", "last", "a"], peels=9, starts=50, replicates=7)
        checks.profile("last", np.linspace(10, 12, 40))
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert sum(compiled) == 1


def test_a_failed_refit_is_reported_and_spoils_no_other():
    def late(p, data):  # Only the last three years tell a from b.
        level = p["a"] + p["b"] * jnp.where(YEARS > 2012, 2.0, 1.0)
        return lj.Outcome({"y": lj.observe(dist.Normal(level, 1), data, years=YEARS)}, {"level": level})

    y, model = 5 + np.sin(YEARS), lj.Model(late, {"a": lj.Parameter(0.0), "b": lj.Parameter(0.0)})
    found = lj.Diagnostics(model, y, lj.fit(model, y)).retrospective(peels=3)
    assert found.status.values.tolist() == ["converged", "converged", "not identified"]
    assert "1 of 3 peels failed" in found.verdict and not found.passed
    assert_allclose(found.rho, np.mean([y[13:15].mean(), y[13]]) / y[13:].mean() - 1, rtol=1e-5)


def simulated_stock():
    catch, biomass = np.concatenate([np.linspace(40, 150, 12), np.linspace(110, 60, 12)]), [1000.0]
    for taken in catch[:-1]:
        biomass.append(biomass[-1] * (1.4 - 0.4 * biomass[-1] / 1000) - taken)
    indices = np.array(biomass) * np.random.default_rng(2).lognormal(0, 0.07, (3, 24))
    indices[1, 21:], indices[2, :21] = np.nan, np.nan
    return (
        np.arange(1990, 2014),
        catch,
        dict(zip(("whole", "ends_early", "starts_late"), indices, strict=True)),
    )


@pytest.mark.slow
@pytest.mark.ci
def test_a_peel_equals_a_fresh_fit_to_truncated_data_when_indices_end_early_or_start_late():
    years, catch, indices = simulated_stock()
    data = production.Data(years, catch, indices)
    model = production.model(data)
    found = lj.Diagnostics(model, data, lj.fit(model, data)).retrospective("biomass")
    for last in (2012, 2009):
        kept = years <= last
        short = production.Data(
            years[kept], catch[kept], {n: x[kept] for n, x in indices.items() if np.isfinite(x[kept]).any()}
        )
        fresh = lj.fit(production.model(short), short)
        assert_allclose(found.objective.sel(peel=last), fresh.objective, atol=1e-7)
        assert_allclose(
            found.peeled.sel(peel=last, series="biomass")[kept], fresh.estimates["biomass"], rtol=1e-5
        )


def concentrated(mean):
    """A trend whose level and SD are estimated in closed form from the logs, as ADMB models often do."""

    def function(p, data):
        trend, logs = p["b"] * (data["year"] - 2008), jnp.log(data["index"])
        seen = ~jnp.isnan(logs)
        level = mean(jnp.where(seen, jnp.where(seen, logs, 0) - trend, jnp.nan))
        sd = jnp.sqrt(jnp.sum(seen * (jnp.where(seen, logs, 0) - trend - level) ** 2) / seen.sum())
        term = lj.observe(dist.Normal(level + trend, sd), logs, years=data["year"])
        return lj.Outcome({"index": term}, {"level": jnp.exp(level + trend)})

    return lj.Model(function, {"b": lj.Parameter(0.0)})


def test_closed_forms_never_see_the_years_that_a_peel_drops():
    data = {"year": YEARS, "index": np.exp(0.1 * (YEARS - 2008) + np.sin(YEARS**2))}
    careful, careless = (
        lj.Diagnostics(m, data, lj.fit(m, data)) for m in map(concentrated, (jnp.nanmean, jnp.mean))
    )
    exact = np.exp(
        np.polyval(np.polyfit(YEARS[:13] - 2008, np.log(data["index"][:13]), 1), YEARS[:13] - 2008)
    )
    assert_allclose(careful.retrospective(peels=3).peeled[-1, 0, :13], exact, rtol=1e-4)
    with pytest.raises(lj.InputError, match="nanmean"):
        careless.retrospective()
    with pytest.raises(lj.InputError, match="Observe the data as given"):
        careful.self_test()


def walk(p, data):
    steps = lj.process("u", lj.RandomWalk(p["step"], len(data["y"]), p["start"]))
    seen = lj.observe(dist.Normal(p["u"], p["noise"]), data["y"], years=data["year"])
    return lj.Outcome({"steps": steps, "y": seen}, {"late": p["u"][-3:].mean()})


@pytest.mark.slow
def test_with_random_effects_profiles_peels_and_influence_agree_with_refitting():
    years, random = np.arange(1975, 2015), np.random.default_rng(3)
    y = 20 + np.cumsum(random.normal(size=40)) + 0.5 * random.normal(size=40)

    def fitted(y, noise=0.5, step=None):
        parameters = {
            "start": lj.Parameter(20.0),
            "step": lj.Parameter(step or 1.0, lower=0, fixed=step is not None),
            "noise": lj.Parameter(noise, fixed=True),
            "u": lj.Parameter(np.zeros(len(y)), random=True),
        }
        given = lj.Model(walk, parameters), {"y": y, "year": years[: len(y)]}
        return *given, lj.fit(*given)

    *_, known = linear = fitted(y, step=1.0)
    profile = lj.Diagnostics(*linear).profile("late")
    assert_allclose([profile.lower, profile.upper], [known.lower["late"], known.upper["late"]], rtol=1e-5)

    checks = lj.Diagnostics(*fitted(y), quantities=["late", "step"])
    peeled = checks.retrospective("u", peels=2).sel(peel=2012, series="u")
    assert_allclose(peeled.peeled[:38], fitted(y[:38])[2].estimates["u"], rtol=1e-5)

    def slope(change):
        up, down = (change(sign * 0.005)[2].estimates for sign in (1, -1))
        return [(up[name] - down[name]) / 0.01 for name in ("late", "step")]

    found = checks.influence()
    assert_allclose(found.derivative.sel(assumption="noise"), slope(lambda h: fitted(y, 0.5 + h)), rtol=1e-3)
    assert_allclose(
        found.slope.sel(observation="y[2013]"), slope(lambda h: fitted(y + h * (years == 2013))), rtol=1e-3
    )
    assert checks.self_test(40).passed and "one-step" in checks.residuals().verdict


def test_francis_weights_recover_the_true_sample_size():
    def ages(p, counts):
        law = dist.Multinomial(400, logits=-p["Z"] * jnp.arange(8.0))
        return lj.Outcome({"ages": lj.observe(law, counts)})

    chances = np.exp(-0.3 * np.arange(8))
    counts = 10.0 * np.random.default_rng(0).multinomial(40, chances / chances.sum(), 300)
    model = lj.Model(ages, {"Z": lj.Parameter(0.1)})
    fit = lj.fit(model, counts)
    found = lj.Diagnostics(model, counts, fit).francis()
    shares, age = fit.observations["ages"].fitted[0] / 400, np.arange(8)
    by_formula = (shares @ age**2 - (shares @ age) ** 2) / 400 / np.var(counts @ age / 400, ddof=1)
    assert_allclose(found.multiplier[-1], by_formula, rtol=1e-5)
    assert abs(by_formula - 0.1) < 0.02 and png(report.plot_diagnostic(found))


@given(st.lists(st.booleans(), min_size=2, max_size=11).filter(lambda signs: len(set(signs)) == 2))
def test_the_runs_test_counts_arrangements(signs):
    def runs(row):
        return len(list(itertools.groupby(row)))

    others = [row for row in itertools.product([0, 1], repeat=len(signs)) if sum(row) == sum(signs)]
    assert_allclose(runs_test(np.array(signs) - 0.5), np.mean([runs(row) <= runs(signs) for row in others]))


@pytest.mark.slow
def test_posterior_checks_match_the_exact_gaussian_answers(gaussian):
    y, checks, _ = gaussian
    model, fit = checks._refits.model, checks._refits.fit
    data = {"year": YEARS, "good": y[:16], "poor": y[16:] + 0.3}
    sloped, flat = (lj.sample(m, data, seed=1) for m in (model, model.fix({"b": 0})))
    found = lj.check_posterior(sloped, fit, ["a", "b"])
    assert all(result.passed and png(report.plot_diagnostic(result)) for result in found.values())
    alone = lj.check_posterior(sloped.isel(chain=[0]), fit, ["a"])["ranks"]
    assert alone.sizes["chain"] == 2 and png(report.plot_diagnostic(alone))
    exact = 0.0
    for i, row in enumerate(DESIGN):
        mean, covariance = regression(y, np.arange(32) != i)
        exact += dist.Normal(row @ mean, np.sqrt(SD[i] ** 2 + row @ covariance @ row)).log_prob(y[i])
    compared = lj.compare_loo({"sloped": sloped, "flat": flat})
    assert_allclose(compared.elpd[0], exact, atol=0.2)
    assert compared.difference[1] < -10


def test_loo_takes_an_observation_on_the_floor_of_a_robust_likelihood():
    random = np.random.default_rng(0)
    floored = np.where(random.random((4, 1000)) < 0.5, -7.0, -1.0)
    points = np.stack([floored, random.normal(-2, 0.1, (4, 1000))], -1)
    groups = {
        "posterior": xr.Dataset({"a": (("chain", "draw"), floored)}),
        "log_likelihood": xr.Dataset({"y": (("chain", "draw", "point"), points)}),
        "observed_data": xr.Dataset({"y": ("point", [1.0, 2.0])}),
    }
    found = lj.compare_loo({"robust": xr.DataTree.from_dict(groups)})
    assert found.passed
    assert_allclose(found.elpd, -np.log((np.e**7 + np.e) / 2) - 2 - 0.1**2 / 2, atol=0.05)
