"""`log_density` against densities that are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lobster_jax as lj

Y = np.array([1.0, 2.5, 0.5, 4.0])


def normal(p, y):
    return lj.Outcome(
        {"y": lj.observe(dist.Normal(p["mean"], p["sd"]), y), "steady": lj.early(p["mean"] ** 2)},
        {"twice": 2 * p["mean"]},
    )


def normal_model(**mean):
    return lj.Model(normal, {"mean": lj.Parameter(**{"init": 0.5} | mean), "sd": lj.Parameter(2.0, lower=0)})


def test_the_value_and_its_derivatives_are_a_normal_sample_s():
    density, at, errors = lj.log_density(normal_model(), Y), {"mean": 1.0, "sd": 1.5}, Y - 1
    assert_allclose(jax.jit(density)(at), stats.norm.logpdf(Y, 1, 1.5).sum())
    assert_allclose(jax.grad(density)(at)["sd"], -4 / 1.5 + errors @ errors / 1.5**3)
    assert_allclose(jax.hessian(density)(at)["mean"]["sd"], -2 * errors.sum() / 1.5**3)
    by_sd = jax.vmap(density)({"sd": jnp.array([-1.0, 3.0, np.nan])})
    assert_allclose(by_sd, [-np.inf, stats.norm.logpdf(Y, 0.5, 3).sum(), np.nan])
    assert_allclose(density(at | {"twice": 9.0}), density(at))


def test_the_unconstrained_form_has_the_jacobian():
    density = lj.log_density(normal_model(lower=-1, upper=3), Y)
    position = density.unconstrain({"mean": 2.0, "sd": 1.5})
    assert_allclose([position["mean"], position["sd"]], np.log([3, 1.5]))
    assert_allclose(density.constrain(position)["mean"], 2.0)
    jacobian = 1.5 * (3 * 1 / 4)
    assert_allclose(density.unconstrained(position), stats.norm.logpdf(Y, 2, 1.5).sum() + np.log(jacobian))
    assert np.isfinite(density.unconstrained({"mean": 50.0}))


@pytest.mark.parametrize(
    ("declared", "meant", "free"),
    [
        ({"share": [0, 1, 0, 1]}, [2, 1, 2, 1], [2, 1]),
        ({"sum_to_zero": True}, [-0.5, 0.5, 1.5, -1.5], [-0.5, 0.5, 1.5]),
        ({"fixed": [False, False, False, True]}, [1, 2, 3, 0], [1, 2, 3]),
        ({"fixed": [False, False, False, True], "sum_to_zero": True}, [-1, 0, 1, 0], [-1, 0]),
    ],
)
def test_tied_and_fixed_elements(declared, meant, free):
    density = lj.log_density(normal_model(init=np.zeros(4), **declared), Y)
    given, expected = {"mean": np.array([1.0, 2, 3, 0])}, stats.norm.logpdf(Y, meant, 2).sum()
    position = density.unconstrain(given)
    assert_allclose(position["mean"], free)
    assert_allclose(density.constrain(position)["mean"], meant)
    assert_allclose([density(given), density.unconstrained(position)], expected)


def test_mistakes_are_refused():
    density = lj.log_density(normal_model(fixed=True), Y)
    assert list(density.start) == ["sd"]
    for given, message in (
        ({"SD": 1.0}, "Did you mean 'sd'"),
        ({"sd": np.ones(3)}, "vmap"),
        ({"mean": 1.0}, "fixed at another value"),
        (np.ones(2), "dict"),
    ):
        with pytest.raises(lj.InputError, match=message):
            density(given)
    assert jax.jit(density)({"mean": 1.0}) == -np.inf


@pytest.mark.parametrize("transform", [jax.grad, jax.jit, lambda f: lambda x: jax.vmap(f)(jnp.array([x]))])
def test_the_objective_points_to_log_density_when_it_is_transformed(transform):
    with pytest.raises(lj.InputError, match=r"lj\.log_density"):
        transform(lambda mean: lj.objective(normal_model(), Y, {"mean": mean}).value)(1.0)


def test_later_edits_to_data_code_and_rules_change_nothing():
    y, settings = Y.copy(), {"scale": 2.0}

    @jax.custom_vjp
    def scaled(x):
        return settings["scale"] * x

    scaled.defvjp(lambda x: (scaled(x), None), lambda _, cotangent: (settings["scale"] * cotangent,))
    model = lj.Model(lambda p, y: lj.observe(dist.Normal(scaled(p["a"]), 1.0), y), {"a": lj.Parameter(0.0)})
    density = lj.log_density(model, y)
    y[:], settings["scale"] = 0, 7.0
    value, slope = jax.value_and_grad(density)({"a": 0.5})
    assert_allclose([value, slope["a"]], [stats.norm.logpdf(Y, 1).sum(), 2 * (Y - 1).sum()])


def test_a_discarded_nan_does_not_reach_the_gradient():
    def squares(p, y):
        return jnp.sum(jnp.where(jnp.isnan(y), 0.0, (y - p["a"]) ** 2))

    density = lj.log_density(lj.Model(squares, {"a": lj.Parameter(0.0)}), np.array([3.0, np.nan]))
    assert_allclose(jax.grad(density)({"a": 1.0})["a"], 4.0)


def test_random_effects_are_integrated_out_unless_they_are_given():
    """Counts with gamma rates: on the log scale the Laplace approximation is Stirling's formula."""
    counts = np.arange(20.0) % 7

    def gamma_poisson(p, counts):
        rates = lj.process("rate", dist.Gamma(p["shape"], 0.5))
        return lj.Outcome({"rate": rates, "counts": lj.observe(dist.Poisson(p["rate"]), counts)})

    def marginal(shape):
        total, gammaln = shape + counts, jax.scipy.special.gammaln
        integral = total * (jnp.log(total / 1.5) - 1) + jnp.log(2 * np.pi / total) / 2
        return jnp.sum(integral + shape * np.log(0.5) - gammaln(shape) - gammaln(counts + 1))

    parameters = {
        "shape": lj.Parameter(1.0, lower=0),
        "rate": lj.Parameter(np.ones(20), lower=0, random=True),
    }
    density = lj.log_density(lj.Model(gamma_poisson, parameters), counts)

    def with_derivatives(function):
        both = jax.vmap(lambda shape: jax.jvp(jax.value_and_grad(function), (shape,), (1.0,)))
        return jax.jit(both)(jnp.array([0.7, 2.0]))

    found = with_derivatives(lambda shape: density({"shape": shape}))
    assert_allclose(found, with_derivatives(marginal), rtol=1e-7)
    joint = stats.gamma.logpdf(1, 1, scale=2) + stats.poisson.logpmf(counts, 1)
    assert_allclose(density(density.start | density.start_effects), joint.sum())


def test_a_fits_estimates_can_be_given_to_a_transformation():
    y = np.array([3.0, 5.0])
    model = lj.Model(lambda p, y: lj.observe(dist.Normal(p["a"], 1.0), y), {"a": lj.Parameter(1.0)})
    gradient = jax.jit(jax.grad(lj.log_density(model, y)))(lj.fit(model, y).estimates)
    assert abs(gradient["a"]) < 1e-8
