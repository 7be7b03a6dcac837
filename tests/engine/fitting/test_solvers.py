"""Models with loops, hand-written rules, ODEs and roots. Each finds a square root in its own way."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optimistix
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import lobster_jax as lj

Y = np.array([3.0, 5.0, 3.5, 4.5])


def by_newton(a):
    return jax.lax.while_loop(lambda x: abs(x * x - a) > 1e-12, lambda x: (x + a / x) / 2, a + 1.0)


def by_bisection(a):
    def halve(ends):
        middle = ends.mean()
        return jnp.where(middle**2 > a, ends.at[1].set(middle), ends.at[0].set(middle))

    return jax.lax.while_loop(lambda ends: ends[1] - ends[0] > 1e-13, halve, jnp.array([0.0, 20.0])).mean()


def with_rule(slope):
    """JAX can differentiate this twice, through the bisection, and gets the wrong answer."""
    root = jax.custom_vjp(by_bisection)
    root.defvjp(lambda a: (by_bisection(a),) * 2, lambda x, cotangent: (cotangent * slope / x,))
    return root


def by_odeint(a):
    return odeint(lambda x, t, a: (a - 1) / (2 * x), 1.0, jnp.array([0.0, 1.0]), a, rtol=1e-11, atol=1e-11)[1]


def by_diffrax(a):
    term, steps = diffrax.ODETerm(lambda t, x, a: (a - 1) / (2 * x)), diffrax.PIDController(1e-10, 1e-10)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.01, 1.0, a, stepsize_controller=steps).ys[0]


def by_optimistix(a, steps=256):
    solver = optimistix.Newton(1e-12, 1e-12)
    return optimistix.root_find(lambda x, a: x * x - a, solver, jnp.array(3.0), a, max_steps=steps).value


def model_with(root, derived=None, **more):
    def function(p, y):
        mean = root(p["a"])
        terms = {"y": lj.observe(dist.Normal(mean + p.get("u", 0.0), p["sd"]), y, years=2000 + np.arange(4))}
        return lj.Outcome(terms, {"mean": derived(p["a"]) if derived else mean})

    parameters = {"a": lj.Parameter(9.0, lower=1, upper=100), "sd": lj.Parameter(1.0, lower=0)}
    return lj.Model(function, parameters | more)


@pytest.mark.parametrize(
    ("root", "said"),
    [
        (by_newton, "forward mode"),
        (with_rule(0.5), "differences"),
        (by_odeint, "differences"),
        pytest.param(by_diffrax, "differences", marks=[pytest.mark.slow, pytest.mark.ci]),
        (by_optimistix, None),
    ],
    ids=["while_loop", "custom_vjp", "odeint", "diffrax", "optimistix"],
)
def test_the_errors_are_those_of_a_normal_sample(root, said):
    fit, sd = lj.fit(model_with(root), Y), Y.std()
    assert fit.converged and [said in text for text in fit.warnings] == ([True] if said else [])
    assert_allclose([fit.estimates[name] for name in ("a", "sd", "mean")], [16, sd, 4], rtol=1e-6)
    errors = [fit.std_errors[name] for name in ("a", "sd", "mean")]
    assert_allclose(errors, [8 * sd / 2, sd / np.sqrt(8), sd / 2], rtol=1e-5)


@pytest.mark.parametrize(
    "root",
    [by_newton, with_rule(0.5), by_odeint, by_optimistix, pytest.param(by_diffrax, marks=pytest.mark.slow)],
)
def test_new_data_compile_nothing(root, caplog):
    lj.fit(model_with(root), Y)
    with jax.log_compiles():
        assert_allclose(lj.fit(model_with(root), Y + 1).estimates["a"], 25, rtol=1e-6)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


def test_a_wrong_rule_does_not_converge():
    fit = lj.fit(model_with(with_rule(0.7)), Y)
    assert not fit.converged and np.isnan(fit.std_errors["a"]) and "disagree" in fit.warnings[0]


def test_a_bisection_in_the_objective_does_not_converge_and_says_what_to_write():
    fit = lj.fit(model_with(by_bisection), Y)
    assert not fit.converged and "custom_root" in fit.warnings[-1]


def test_a_quantity_found_by_bisection_has_no_error_rather_than_zero():
    fit = lj.fit(model_with(jnp.sqrt, derived=by_bisection), Y)
    assert np.isnan(fit.std_errors["mean"]) and "custom_root" in fit.warnings[0]
    assert_allclose(fit.std_errors["a"], 4 * Y.std())


@pytest.mark.parametrize("root", [by_newton, with_rule(0.5)], ids=["while_loop", "custom_vjp"])
def test_the_log_density_has_two_derivatives(root):
    density = lj.log_density(model_with(root), Y)
    assert_allclose(jax.grad(density)({"a": 9.0})["a"], (Y - 3).sum() / 6)
    assert_allclose(jax.hessian(density)({"a": 16.0})["a"]["a"], -4 / 64, rtol=1e-6)


def test_what_cannot_be_done_is_refused_with_what_to_write():
    effects = {"u": lj.Parameter(np.zeros(4), prior=dist.Normal(0, 0.3), random=True)}
    with pytest.raises(lj.InputError, match=r"lax\.scan"):
        lj.fit(model_with(by_newton, **effects), Y)
    with pytest.raises(lj.InputError, match="custom_jvp"):
        lj.fit(model_with(by_odeint, **effects), Y)
    with pytest.raises(lj.InputError, match="custom_jvp"):
        lj.fit(model_with(lambda a: by_newton(by_odeint(a) ** 2)), Y)


def test_a_while_loop_is_sampled_in_forward_mode():
    flat = lj.sample(model_with(by_newton).fix({"sd": 1.0}), Y, chains=2, mode_searches=0)["posterior"]
    # The prior is flat in the square of the mean, which adds its variance over its value.
    assert float(flat["mean"].mean()) == pytest.approx(4 + 0.25 / 4, abs=0.06)


def test_a_solver_that_gives_up_says_how_to_go_on():
    with pytest.raises(lj.InputError, match="throw=False"):
        lj.fit(model_with(lambda a: by_optimistix(a + 50, steps=2)), Y)
