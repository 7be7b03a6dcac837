"""The Laplace value and gradient beside TMB's, for four kinds of structure, on simulated data.

Both go through the same points, each 1% from the truth, and start each inner search from an earlier mode.
"""

import sys
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from harness import compile_template, finish, ratio, run_r, timed
from numpy.testing import assert_allclose

import lobster_jax as lj
from lobster_jax.core.parallel import single_threaded_blas
from lobster_jax.engine.laplace.banded import marginal
from lobster_jax.engine.laplace.sparsity import laplace_at_start
from lobster_jax.engine.model.problem import bind
from lobster_jax.engine.model.terms import term_total
from lobster_jax.jit.program import on_device


def series(random):
    """Theta-logistic growth in 200 states."""

    def function(p, data):
        (r, shape, _, process, error), u = jnp.exp(p["theta"]), p["u"][:, 0]
        expected = u[:-1] + r * (1 - jnp.exp(shape * (u[:-1] - p["theta"][2])))
        states = dist.Normal(expected, process).log_prob(u[1:])
        return -states.sum() - dist.Normal(u, error).log_prob(data["y"][:, 0]).sum()

    u = np.full((200, 1), 3.0)
    for t in range(199):
        u[t + 1] = u[t] + 0.08 * (1 - np.exp(2 * (u[t] - 6.7))) + random.normal(0, 0.1)
    theta = np.log([0.08, 2, np.exp(6.7), 0.1, 0.2])
    return function, {"y": random.normal(u, 0.2), "x": u}, theta, u


def independent(random):
    """5000 animals, each measured seven times on a logistic curve with its own limit."""

    def function(p, data):
        theta, u = p["theta"], p["u"]
        expected = (theta[0] + u) * jax.nn.sigmoid((data["x"].T - theta[1]) / theta[2])
        sizes = dist.Normal(expected, jnp.exp(theta[3])).log_prob(data["y"])
        return -sizes.sum() - dist.Normal(0, jnp.exp(theta[4])).log_prob(u).sum()

    ages, u = np.linspace(120, 1580, 7)[:, None], random.normal(0, 30, (5000, 1))
    y = random.normal((190 + u) / (1 + np.exp(-(ages.T - 730) / 350)), 8)
    return function, {"y": y, "x": ages}, np.array([190, 730, 350, np.log(8), np.log(30)]), u


def catch_at_age(random):
    """The bundled case."""
    stock = lj.Case("catch-at-age")
    names, ages = list(stock.model.parameters)[:7], stock.data["catch"].shape[1]

    def function(p, data):
        named = dict(zip(names, p["theta"], strict=True), ln_N=p["u"][:, :ages], ln_F=p["u"][:, ages:])
        terms = stock.model.function(named, data["rest"]).terms
        return sum(term_total(term, named, True) for term in terms.values())

    u = np.hstack([stock.model.parameters[name].init for name in ("ln_N", "ln_F")])
    data = {"y": stock.data["catch"], "x": stock.data["survey"], "rest": stock.data}
    return function, data, np.array([11, -6, 0.5, 0.1, 0.13, 0.14, 0.26]), u


def field(random):
    """Counts on a 40 by 40 grid with a separable AR(1) log rate."""

    def function(p, data):
        mean, rows, columns, ln_sigma = p["theta"]
        prior = lj.SeparableAR1(rows, columns, jnp.exp(ln_sigma), (40, 40)).log_prob(p["u"])
        return -prior - dist.Poisson(jnp.exp(mean + p["u"])).log_prob(data["y"]).sum()

    u = np.asarray(lj.SeparableAR1(0.8, 0.6, 0.7, (40, 40)).sample(jax.random.key(0)))
    return function, {"y": 1.0 * random.poisson(np.exp(1.5 + u)), "x": u}, np.array([1.5, 0.8, 0.6, -0.36]), u


def compare(make, count, floor, folder):
    random, name = np.random.default_rng(1), make.__name__.replace("_", "-")
    function, data, theta, u = make(random)
    points = theta * (1 + 0.01 * random.normal(size=(count, len(theta))))
    given = {"model": name, "y": data["y"], "x": data["x"]}
    theirs = run_r("effects.R", folder, data=given, start={"theta": theta, "u": u}, points=points)

    model = lj.Model(function, {"theta": lj.Parameter(theta), "u": lj.Parameter(u, random=True)})
    problem = bind(model, data)
    laplace, effects = on_device(laplace_at_start(problem)), problem.starting_effects()

    @jax.jit
    def sweep(points, effects):
        """In a compiled loop, as the optimiser takes them."""

        def step(effects, x):
            value, gradient, mode = marginal(laplace, x, effects)
            return mode.effects, jnp.append(value, gradient)

        return jax.lax.scan(step, effects, points)

    with single_threaded_blas:
        effects, found = sweep(points, effects)
        assert_allclose(found[0], theirs["first"], rtol=1e-5, atol=1e-5)
        ours = timed(lambda: jax.block_until_ready(sweep(points, effects))) / count
    ratio(f"Laplace value and gradient, {name}, {u.size} effects", ours, theirs["seconds"], floor)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        compile_template("effects", folder)
        for case in ((series, 200, 5), (independent, 30, 5), (catch_at_age, 30, 2), (field, 20, 1)):
            if case[0].__name__ in sys.argv[1:] or not sys.argv[1:]:
                compare(*case, folder)
    finish()
