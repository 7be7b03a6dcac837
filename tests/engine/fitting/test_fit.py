"""Fits against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lobster_jax as lj
from lobster_jax.engine.model.problem import bind
from lobster_jax.engine.optimiser.minimise import Status, minimise


def line(p, data):
    mean = p["a"] + p["b"] * data["x"]
    return lj.Outcome(
        {"y": lj.observe(dist.Normal(mean, p["sigma"]), data["y"], years=2000 + data["x"])},
        {"mean": mean, "at_20": p["a"] + 20 * p["b"]},
    )


def line_model(**changes):
    declared = {"a": lj.Parameter(0.0), "b": lj.Parameter(0.0), "sigma": lj.Parameter(1.0, lower=0)}
    return lj.Model(line, declared | changes, coords={"year": range(2000, 2012)}, dims={"mean": "year"})


def line_data(seed=0, scale=1.0):
    return {
        "x": np.arange(12),
        "y": scale * (2 + 0.5 * np.arange(12) + np.random.default_rng(seed).normal(size=12)),
    }


def least_squares(data):
    seen = np.isfinite(data["y"])
    design = np.column_stack([np.ones(12), data["x"]])[seen]
    beta = np.linalg.lstsq(design, data["y"][seen])[0]
    sigma = np.std(data["y"][seen] - design @ beta)
    return beta, sigma, sigma**2 * np.linalg.inv(design.T @ design)


@given(
    st.integers(0, 1000),
    st.sampled_from([1e-6, 1e-3, 1.0, 1e3, 1e6]),
    st.sets(st.integers(0, 11), max_size=4),
)
def test_regression_matches_least_squares_in_any_units_with_any_gaps(seed, scale, missing):
    data = line_data(seed, scale)
    data["y"][list(missing)] = np.nan
    fit, (beta, sigma, covariance) = lj.fit(line_model(), data), least_squares(data)
    assert fit.converged and not fit.warnings
    assert_allclose([fit.estimates[name] for name in ("a", "b", "sigma")], [*beta, sigma], rtol=1e-7)
    assert_allclose(fit.covariance(["a", "b"]), covariance, rtol=1e-6)
    assert_allclose(fit.std_errors["at_20"] ** 2, [1, 20] @ covariance @ [1, 20], rtol=1e-6)


def test_intervals_residuals_and_covariances_match_closed_forms():
    data = line_data()
    fit, (beta, sigma, covariance) = lj.fit(line_model(), pd.DataFrame(data)), least_squares(data)
    row, design = fit.summary().loc["sigma"], np.column_stack([np.ones(12), data["x"]])
    assert_allclose([row.lower, row.upper], sigma * np.exp(np.array([-1, 1]) * 1.959964 / 24**0.5), rtol=1e-6)
    assert_allclose(row.cv, 24**-0.5)
    assert_allclose(fit.covariance("mean"), design @ covariance @ design.T, atol=1e-9)
    assert_allclose(fit.correlation().loc["a", "b"], covariance[0, 1] / np.sqrt(np.diag(covariance).prod()))
    assert_allclose(fit.observations["y"].residuals, (data["y"] - design @ beta) / sigma, atol=1e-8)
    assert_allclose(fit.aic, 12 * np.log(2 * np.pi * np.e * sigma**2) + 6)
    assert "mean[2003]" in fit.summary().index


@pytest.mark.parametrize("bounds", [{"upper": 0.2}, {"lower": -1, "upper": 0.2}, {"lower": 0.9}])
def test_a_parameter_lands_on_its_bound_and_is_held_for_the_errors(bounds):
    data, bound = line_data(), bounds.get("upper", 0.9)
    fit = lj.fit(line_model(b=lj.Parameter(0.0 if "upper" in bounds else 2.0, **bounds)), data)
    rest = data["y"] - bound * data["x"]
    assert fit.converged and fit.estimates["b"] == bound and fit.std_errors["b"] == 0
    assert_allclose([fit.estimates["a"], fit.std_errors["a"]], [rest.mean(), rest.std() / 12**0.5])
    assert fit.warnings[0].startswith("b is on its")


def test_a_start_on_a_bound_leaves_it():
    fit = lj.fit(line_model(b=lj.Parameter(0.0, lower=0, upper=1e30)), line_data())
    assert_allclose(fit.estimates["b"], least_squares(line_data())[0][1])


def means(p, data):
    return jnp.sum((p["m"] - data) ** 2) / 2


@pytest.mark.parametrize(
    ("options", "estimates", "variances"),
    [
        ({"fixed": [True, False, False, True]}, [0, 2, 4, 0], [0, 1, 1, 0]),
        ({"share": ["x", "y", "x", "y"]}, [2.5, 5.5, 2.5, 5.5], [0.5] * 4),
        ({"share": [0, 0, 1, 1], "fixed": [True, True, False, False]}, [0, 0, 6.5, 6.5], [0, 0, 0.5, 0.5]),
        ({"sum_to_zero": True}, [-3, -2, 0, 5], [0.75] * 4),
        ({"sum_to_zero": True, "fixed": [False, False, True, True]}, [-0.5, 0.5, 0, 0], [0.5, 0.5, 0, 0]),
        ({"prior": dist.Normal(1.0, 1.0)}, [1, 1.5, 2.5, 5], [0.5] * 4),
        ({"prior": dist.Normal(0.0, 1.0), "share": 0}, [3.2] * 4, [0.2] * 4),
        ({"prior": dist.Uniform(-1.0, 3.0)}, [1, 2, 3, 3], [1, 1, 0, 0]),
        ({"prior": dist.MultivariateNormal(np.zeros(4), np.eye(4))}, [0.5, 1, 2, 4.5], [0.5] * 4),
    ],
)
def test_constraints_and_priors_give_their_closed_forms(options, estimates, variances):
    fit = lj.fit(lj.Model(means, {"m": lj.Parameter(np.zeros(4), **options)}), [1.0, 2.0, 4.0, 9.0])
    assert_allclose(fit.estimates["m"], estimates, atol=1e-9)
    assert_allclose(fit.std_errors["m"] ** 2, variances, atol=1e-9)


def test_a_large_mostly_fixed_parameter_costs_only_its_free_elements():
    model = lj.Model(means, {"m": lj.Parameter(np.arange(5000.0), fixed=np.arange(5000) != 7)})
    assert len(bind(model, 0.0).layout.start) == 1
    assert_allclose(
        lj.fit(model, np.ones(5000)).estimates["m"], np.where(np.arange(5000) == 7, 1, np.arange(5000))
    )


def test_early_terms_steer_the_first_phase_and_leave_the_last():
    def two_wells(p, pull):
        wells = (p["x"] ** 2 - 1) ** 2 + (p["y"] - 3) ** 2
        return lj.Outcome({"wells": wells, "pull": lj.early(pull * (p["x"] + 2) ** 2)})

    model = lj.Model(two_wells, {"x": lj.Parameter(0.9), "y": lj.Parameter(0.0, phase=2)})
    assert_allclose(lj.fit(model, 0.0).estimates["x"], 1)
    pulled = lj.fit(model, 10.0)
    assert_allclose([pulled.estimates["x"], pulled.estimates["y"], pulled.terms["pull"]], [-1, 3, 0])


def test_the_core_can_be_vmapped_and_one_failure_spoils_nothing():
    layout = bind(line_model(), line_data()).layout
    batch = np.stack([line_data(seed)["y"] for seed in range(4)])
    batch[2, 0] = np.inf

    def refit(y):
        problem = bind(line_model(), {"x": np.arange(12), "y": y})
        return minimise(problem, layout.start, layout.bounds, layout.free, np.asarray(500))

    solutions = jax.vmap(refit)(batch)
    assert solutions.status.tolist() == [0, 0, Status.NOT_FINITE, 0]
    for seed in (0, 1, 3):
        assert_allclose(solutions.point.x[seed, :2], least_squares(line_data(seed))[0])


def test_noise_in_the_objective_does_not_draw_out_a_converged_descent():
    def noisy(p, data):
        return (p["a"] - 2) ** 2 / 2 + jnp.where(abs(p["a"] - 2) < 1e-7, 1e-9, 0.0)

    problem = bind(lj.Model(noisy, {"a": lj.Parameter(2 + 2e-5)}), {})
    layout = problem.layout
    solution = minimise(problem, layout.start, layout.bounds, layout.free, np.asarray(500))
    assert solution.status == Status.CONVERGED and solution.evaluations == 2


def test_errors_for_many_derived_values():
    def many(p, data):
        return lj.Outcome({"m": (p["m"] - 1) ** 2 / 2}, lambda: {"all": p["m"].sum() * data})

    fit = lj.fit(lj.Model(many, {"m": lj.Parameter(np.zeros(49))}), np.arange(100_000.0))
    assert_allclose(fit.std_errors["all"], 7 * np.arange(100_000.0))


def test_a_fit_is_immutable_and_reads_back_whole(tmp_path):
    def slashed(p, data):
        outcome = line(p, data)
        return lj.Outcome(
            {"kg/day": outcome.terms["y"]},
            {"B/K %2F": outcome.derived["at_20"], "mean": outcome.derived["mean"]},
        )

    fit = lj.fit(lj.Model(slashed, line_model(b=lj.Parameter(0.0, upper=0.2)).parameters), line_data())
    with pytest.raises(TypeError):
        fit.estimates["a"] = 0
    with pytest.raises(ValueError, match="read-only"):
        fit.estimates["mean"][0] = 0
    fit.save(tmp_path / "fit.nc")
    back = lj.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(back.summary(), fit.summary())
    pd.testing.assert_frame_equal(back.covariance(["a", "B/K %2F"]), fit.covariance(["a", "B/K %2F"]))
    assert (repr(back), back.terms, back.aic) == (repr(fit), fit.terms, fit.aic)
    assert_allclose(back.observations["kg/day"], fit.observations["kg/day"])
    (tmp_path / "fit.nc").write_bytes((tmp_path / "fit.nc").read_bytes()[:2000])
    with pytest.raises(lj.InputError, match="damaged"):
        lj.load(tmp_path / "fit.nc")


def test_nan_safe_derivatives_keep_the_shape_of_a_stack_of_one():
    def function(p, y):
        means = jnp.stack([jnp.where(y > 0, p["a"] * jnp.log(y), 0.0)])
        return jnp.sum((means.sum(0)[1] - 2.0) ** 2)

    fit = lj.fit(lj.Model(function, {"a": lj.Parameter(1.0)}), np.array([0.0, np.e, 3.0]))
    assert fit.guarded and fit.converged and fit.estimates["a"] == pytest.approx(2)
