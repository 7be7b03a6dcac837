"""Posteriors against conjugate closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import lobster_jax as lj
from lobster_jax.engine.model.problem import bind
from lobster_jax.engine.sampling.coordinates import Space, trace_coordinates
from lobster_jax.engine.sampling.posterior import arviz
from lobster_jax.jit.data import split

COUNTS = np.array([3, np.nan, 0, 2, 5, 1])


def conjugate(p, data):
    terms = {
        "counts": lj.observe(dist.Poisson(p["rate"]), data, years=np.arange(2000, 2006)),
        "trials": lj.observe(dist.Binomial(8, p["chance"]), 0.0),  # Its mode is on a bound.
        "deviations": p["deviations"] ** 2 / 2,
    }
    return lj.Outcome(terms, {"double": 2 * p["rate"]})


def model(sampling=None):
    parameters = {
        "rate": lj.Parameter(1.0, prior=dist.Gamma(2.0, 1.0)),
        "chance": lj.Parameter(0.5, lower=0, upper=1),
        "deviations": lj.Parameter(np.zeros(3), sum_to_zero=True),
    }
    return lj.Model(conjugate, parameters, sampling=sampling)


TWISTED = {
    "chance": lj.Coordinate(
        centre=lambda p, data: 1 / (2 + p["deviations"][0] ** 2),
        upper=lambda p, data: 0.8 + 0.1 * jnp.tanh(p["deviations"][1]),
    ),
    "rate": lj.Coordinate(along=lambda p, data: jnp.log(p["rate"] + p["rate"] ** 2 * p["chance"])),
}


@pytest.mark.parametrize(
    ("sampling", "options"),
    [
        (None, {"draws": 2000}),
        (TWISTED, {"draws": 2000}),
        (None, {"method": "ensemble", "chains": 16, "thin": 10}),
    ],
    ids=["nuts", "own coordinates", "ensemble"],
)
@pytest.mark.slow
@pytest.mark.ci
def test_draws_follow_the_exact_posterior(sampling, options):
    draws = lj.sample(model(sampling), COUNTS, seed=1, **options)["posterior"]
    exact = {"rate": stats.gamma(13, scale=1 / 6), "chance": stats.beta(1, 9)}
    for name, law in exact.items():
        assert stats.kstest(draws[name].values.ravel(), law.cdf).statistic < 0.03
    assert_allclose(draws["deviations"].values.sum(-1), 0, atol=1e-12)
    assert_allclose(draws["deviations"].var(("chain", "draw")), 2 / 3, rtol=0.1)
    assert draws.attrs["converged"]


def test_the_result_suits_arviz_and_reads_back(tmp_path, capsys):
    posterior = lj.sample(model(), COUNTS, seed=2)
    assert "R-hat at most" in capsys.readouterr().err
    rate, seen = posterior["posterior"]["rate"].values, COUNTS[np.isfinite(COUNTS)]
    assert_allclose(posterior["posterior"]["double"], 2 * rate)
    assert_allclose(posterior["log_likelihood"]["counts"], stats.poisson.logpmf(seen, rate[..., None]))
    assert posterior["observed_data"]["counts_year"].values.tolist() == [2000, 2002, 2003, 2004, 2005]
    assert_allclose(posterior["posterior_predictive"]["counts"].var(), 13 / 6 + 13 / 36, rtol=0.06)
    lj.save(posterior, tmp_path / "posterior.nc")
    for opened in (
        posterior,
        lj.load(tmp_path / "posterior.nc"),
        arviz().from_netcdf(tmp_path / "posterior.nc"),
    ):
        assert float(arviz().rhat(opened)["rate"]) <= posterior["posterior"].attrs["max_r_hat"]
        assert arviz().loo(opened, var_name="counts").n_data_points == 5


def test_draws_depend_on_the_seed_and_not_on_the_cores():
    first, same, other = (
        lj.sample(model(), COUNTS, draws=50, seed=seed, cores=cores)["posterior"]
        for seed, cores in ((1, 1), (1, 2), (2, 2))
    )
    assert_array_equal(first["rate"], same["rate"])
    assert (first["rate"] != other["rate"]).all()
    assert not first.attrs["converged"] and "ESS is only" in first.attrs["warnings"]


def test_divergences_are_reported_even_when_thinned(capsys):
    def funnel(p, data):
        return -dist.Normal(0, 3).log_prob(p["v"]) - dist.Normal(0, jnp.exp(p["v"])).log_prob(p["x"])

    posterior = lj.sample(
        lj.Model(funnel, {"v": lj.Parameter(0.0), "x": lj.Parameter(1.0)}),
        thin=5,
        draws=300,
        target_accept=0.6,
    )
    assert (
        posterior["posterior"].attrs["divergences"] == int(posterior["sample_stats"]["diverging"].sum()) > 0
    )
    assert "diverged" in capsys.readouterr().err


def test_a_chain_trapped_in_warm_up_begins_again_and_that_is_reported(monkeypatch):
    from lobster_jax.engine.sampling import chains

    advance, bursts = chains._advance_nuts, []

    def second_burst_is_trapped(*arguments):
        state, (positions, statistics) = advance(*arguments)
        bursts.append(int(state.i))
        if 100 < bursts[-1] <= 200 and 200 not in bursts[:-1]:
            statistics |= {"n_steps": np.full(100, 1023), "step_size": np.full(100, 1e-6)}
        return state, (positions, statistics)

    monkeypatch.setattr("lobster_jax.engine.sampling.sample.start_compiling_nuts", lambda *_: None)
    monkeypatch.setattr(chains, "SECONDS_IN_A_CALL", np.inf)
    monkeypatch.setattr(chains, "_advance_nuts", second_burst_is_trapped)
    draws = lj.sample(model(), COUNTS, chains=1, draws=50)["posterior"]
    assert [count for count in bursts if count % 100 == 0][:4] == [100, 200, 100, 200] and draws.sizes[
        "draw"
    ] == 50
    assert "begun again 1 time," in draws.attrs["warnings"]


def test_chains_that_fall_just_short_run_longer_and_keep_their_size(monkeypatch):
    usual = lj.sample(model(), COUNTS, chains=2, warmup=200, draws=1000)["posterior"]
    assert usual.attrs["lengthened"] == 1
    monkeypatch.setattr("lobster_jax.engine.sampling.posterior.MAX_R_HAT", usual.attrs["max_r_hat"] - 1e-9)
    longer = lj.sample(model(), COUNTS, chains=2, warmup=200, draws=1000)["posterior"]
    assert longer.attrs["lengthened"] > 1 and longer.attrs["min_ess_bulk"] > usual.attrs["min_ess_bulk"]
    times, (name, *_) = longer.attrs["lengthened"], longer.data_vars
    assert longer.sizes["draw"] == 1000
    np.testing.assert_array_equal(longer[name][:, : 1000 // times], usual[name][:, times - 1 :: times])


@pytest.mark.parametrize("count", [8, 120], ids=["dense", "banded"])
def test_effects_with_a_sampled_sd_leave_no_funnel(count):
    y = np.random.default_rng(0).normal(0, 1.1, count)

    def function(p, y):
        effects = lj.process("u", dist.Normal(0, p["sd"]))
        return lj.Outcome({"u": effects, "y": lj.observe(dist.Normal(p["u"], 1.0), y)})

    parameters = {
        "sd": lj.Parameter(0.5, lower=0, prior=dist.LogNormal(-1.0, 0.7)),
        "u": lj.Parameter(np.zeros(count), random=True),
    }
    found = lj.sample(lj.Model(function, parameters), y, chains=2, mode_searches=0)["posterior"]
    sd = np.linspace(0.005, 5, 1000)
    weights = stats.lognorm.pdf(sd, 0.7, scale=np.exp(-1)) * stats.norm.pdf(
        y, 0, np.hypot(sd, 1)[:, None]
    ).prod(1)
    assert found.attrs["converged"] and not found.attrs["divergences"]
    assert float(found["sd"].mean()) == pytest.approx(np.average(sd, weights=weights), rel=0.06)


@pytest.mark.slow
def test_the_gradient_through_a_solved_coordinate_matches_differences():
    twisted = model(TWISTED)
    problem = bind(twisted, COUNTS)
    free = np.flatnonzero(problem.layout.free)
    coordinates, size = trace_coordinates(twisted, problem, split(COUNTS)), len(free)
    space = Space(problem, coordinates, np.zeros(size + 1), free, np.zeros(size), np.eye(size))
    at, steps = np.linspace(0.9, -0.6, size), 1e-5 * np.eye(size)
    potential = jax.jit(lambda w: space.potential(w))
    differences = [(potential(at + step) - potential(at - step)) / 2e-5 for step in steps]
    assert_allclose(jax.jit(jax.grad(potential))(at), differences, rtol=1e-6, atol=1e-8)


@pytest.mark.slow
def test_like_terms_on_random_effects_keep_their_own_data_and_noise():
    sds = {"c": 0.5, "a": 1.0, "b": 2.0}
    data = {"c": np.array([1.0, np.nan]), "a": np.array([2.0, -1.0]), "b": np.array([np.nan, 3.0])}

    def function(p, data):
        terms = {name: lj.observe(dist.Normal(p["u"], sd), data[name]) for name, sd in sds.items()}
        return lj.Outcome({"u": lj.process("u", dist.Normal(p["mean"], 1.0)), **terms})

    parameters = {
        "mean": lj.Parameter(0.0, prior=dist.Normal(0, 1)),
        "u": lj.Parameter(np.zeros(2), random=True),
    }
    found = lj.sample(lj.Model(function, parameters), data, mode_searches=0)
    u = found["posterior"]["u"].values
    precision = np.linalg.inv(np.eye(2) + 1) + np.diag([4 + 1, 1 + 1 / 4])
    assert_allclose(u.mean((0, 1)), np.linalg.solve(precision, [4 + 2, -1 + 3 / 4]), atol=0.05)
    errors = []
    for name, sd in sds.items():
        seen = np.isfinite(data[name])
        assert_allclose(found["log_likelihood"][name], stats.norm.logpdf(data[name][seen], u[..., seen], sd))
        errors.extend(((found["posterior_predictive"][name].values - u[..., seen]) / sd).reshape(4000, -1).T)
    assert_allclose(np.cov(errors), np.eye(4), atol=0.1)


def test_a_missed_mode_is_weighed_against_all_the_draws_and_not_a_slice_beside_a_bound():
    """The chains cover [0, 1] evenly. The approximation at their mode knows only the first hundredth."""
    from types import SimpleNamespace

    from lobster_jax.engine.sampling.modes import LocalOptimum, _warning_of

    draws, layout = np.linspace(0, 1, 10_000)[:, None], SimpleNamespace(free=np.array([True]))
    visited = LocalOptimum(np.zeros(1), np.array([0.01]), np.log(0.01), held=np.array([True]))

    def warning(mass):
        missed = LocalOptimum(np.array([5.0]), np.array([0.1]), np.log(mass), held=np.array([False]))
        return _warning_of([visited, missed], draws, layout, ["x"])

    assert not warning(0.002) and "x = 5" in warning(0.05)
