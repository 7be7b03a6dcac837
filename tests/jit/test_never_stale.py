"""After any edit, every verb runs the new code; and what was made before the edit does not change.

In these models the mean is `scale * a` and the data average 4, so the estimate of a is 4 / scale.
"""

import functools
import types

import cloudpickle
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose

import lobster_jax as lj
from lobster_jax import mse
from lobster_jax.engine.fitting import compile_policy as effort
from lobster_jax.engine.model.problem import bind

Y = np.array([3.0, 5.0])
A = {"a": lj.Parameter(1.0)}

# Each defines mean(a), by way of `scale()` and of something that JAX would remember.
HELPERS = {
    "plain": "def mean(a): return scale() * a",
    "jitted": "mean = jax.jit(lambda a: scale() * a)",
    "inlined": "mean = jax.jit(lambda a: scale() * a, inline=True)",
    "jitted on first use": "kept = []\ndef mean(a):\n"
    "  kept[:] = kept or [jax.jit(lambda a: scale() * a)]\n  return kept[0](a)",
    "piecewise": "def line(a): return scale() * a\n"
    "def mean(a): return jax.numpy.piecewise(a, [a < 99], [line, line])",
    "equinox": "mean = eqx.filter_jit(lambda a: scale() * a)",
    "scan": "def step(a, _): return scale() * a, None\n"
    "def mean(a): return jax.lax.scan(step, a, length=1)[0]",
    "fori_loop": "def step(i, a): return scale() * a\ndef mean(a): return jax.lax.fori_loop(0, 1, step, a)",
    "cond": "def mean(a): return a * jax.lax.cond(a < 99, now, now)\ndef now(): return scale()",
    "checkpoint": "mean = jax.checkpoint(lambda a: scale() * a)",
    "factory": "def make():\n  def step(a, _): return scale() * a, None\n  return step\nstep = make()\n"
    "def mean(a): return jax.lax.scan(step, a, length=1)[0]",
}


def notebook(source):
    """A namespace in which `scale()` is 1, until a test runs another cell in it."""
    cells = {"__name__": "notebook", "jax": jax, "eqx": eqx, "functools": functools}
    exec(f"def scale(): return 1.0\n{source}", cells)
    return cells


def model_of(mean):
    def function(p, y):
        return lj.Outcome({"y": lj.observe(dist.Normal(mean(p["a"]), 1.0), y)}, {"both": mean(p["a"]) * Y})

    return lj.Model(function, A)


@pytest.fixture
def compilations():
    seen = []

    def listen(event, *_, **__):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("helper", HELPERS)
def test_an_edit_behind_anything_that_jax_remembers_is_seen(helper):
    cells = notebook(HELPERS[helper])
    model = model_of(cells["mean"])
    assert_allclose(lj.fit(model, Y).estimates["a"], 4)
    exec("def scale(): return 2.0", cells)
    assert_allclose(lj.fit(model, Y).estimates["a"], 2)


def test_an_edit_behind_an_ode_is_seen():
    cells = notebook("def rate(size, time, a): return scale() * a")
    model = model_of(lambda a: odeint(cells["rate"], 0.0, jnp.array([0.0, 1.0]), a)[1])
    before = lj.simulate(model, Y)["both"]
    exec("def scale(): return 2.0", cells)
    assert_allclose(lj.simulate(model, Y)["both"], 2 * before)


@pytest.mark.parametrize("scale", [np.array(1.0), np.ones(2), np.ones(2, int), np.ones(2, "float32"), [1.0]])
@pytest.mark.parametrize("wrap", [lambda mean: mean, jax.jit])
def test_a_global_changed_in_place_reaches_the_next_fit_and_not_the_last(scale, wrap):
    scale = scale.copy()
    model = model_of(wrap(lambda a: a * jnp.asarray(scale).ravel()[0]))
    first = lj.fit(model, Y)
    checks = lj.Diagnostics(model, Y, first)
    scale[... if isinstance(scale, np.ndarray) else 0] = 2
    assert_allclose(lj.fit(model, Y).estimates["a"], 2)
    assert_allclose(first.covariance("both"), np.outer(Y, Y) / 2)
    assert_allclose(checks.jitter(2)["estimate"], 4)
    with pytest.raises(lj.InputError, match="not of this model and data"):
        lj.Diagnostics(model, Y, first)


def test_a_fit_with_random_effects_keeps_the_data_that_it_was_given():
    def function(p, data):
        terms = {"u": lj.process("u", dist.Normal(0, 1)), "y": lj.observe(dist.Normal(p["u"], 1), Y)}
        return lj.Outcome(terms, {"scaled": p["u"] * data["by"] * held.by})

    data, held = {"by": np.ones(2)}, types.SimpleNamespace(by=np.ones(2))
    fit = lj.fit(lj.Model(function, {"u": lj.Parameter(np.zeros(2), random=True)}), data)
    data["by"][:], held.by[:] = 7, 3
    for same in (fit, cloudpickle.loads(cloudpickle.dumps(fit))):
        assert_allclose(same.covariance("scaled"), np.eye(2) / 2, atol=1e-12)


def test_data_in_a_plain_object_are_read_again():
    data = types.SimpleNamespace(y=Y)
    model = lj.Model(lambda p, data: jnp.sum((p["a"] - data.y) ** 2), A)
    lj.fit(model, data)
    data.y = Y + 10
    assert_allclose(lj.fit(model, data).estimates["a"], 14)


@pytest.mark.parametrize("kind", ["custom_jvp", "custom_vjp"])
def test_an_edit_to_a_hand_written_derivative_is_seen(kind):
    slope = [1.0]
    same = getattr(jax, kind)(lambda a: a)
    if kind == "custom_jvp":
        same.defjvp(lambda primals, tangents: (same(*primals), slope[0] * tangents[0]))
    else:
        same.defvjp(lambda a: (a, None), lambda _, cotangent: (slope[0] * cotangent,))
    model = lj.Model(lambda p, y: (same(p["a"]) - 1) ** 2 / 2, A)
    assert_allclose(lj.objective(model, at={"a": 3.0}).gradient["a"], 2)
    slope[0] = 4.0
    assert_allclose(lj.objective(model, at={"a": 3.0}).gradient["a"], 8)


def test_a_rule_that_wraps_one_of_jaxs_functions_is_part_of_the_digest():
    def model(slope):
        same = jax.custom_jvp(lambda a: a)
        same.defjvp(functools.partial(jax.jvp, lambda a: slope * a))
        return lj.Model(lambda p, _: same(p["a"]), A)

    assert [lj.objective(model(slope)).gradient["a"] for slope in (2.0, 3.0)] == [2, 3]


def test_a_run_time_check_compiles_once_but_its_results_are_never_kept(compilations, monkeypatch):
    monkeypatch.setattr(effort, "WORK_PER_OPERATION", np.inf)
    model = model_of(lambda a: eqx.error_if(a, a > 1e9, "The mean has run away."))
    lj.fit(model, Y)
    compilations.clear()
    assert_allclose(lj.fit(model, Y + 1).estimates["a"], 5)
    assert not compilations and bind(model, Y).digest() != bind(model, Y).digest()


def test_an_edit_behind_a_callback_is_seen():
    target = [1.0]

    def function(p, _):
        return (
            p["a"] - jax.pure_callback(lambda: np.float64(target[0]), jax.ShapeDtypeStruct((), float))
        ) ** 2

    lj.fit(lj.Model(function, A))
    target[0] = 3.0
    assert_allclose(lj.fit(lj.Model(function, A)).estimates["a"], 3)


@pytest.mark.slow
@pytest.mark.ci
def test_edits_to_a_distribution_and_a_prior_reach_fit_simulate_and_sample():
    class Shifted(dist.Normal):
        by = 0.0

        def log_prob(self, value):
            return super().log_prob(value - self.by)

        def sample(self, key, sample_shape=()):
            return super().sample(key, sample_shape) + self.by

    def function(p, y):
        return lj.Outcome({"y": lj.observe(Shifted(p["a"], 1.0), y)})

    model = lj.Model(function, A | {"b": lj.Parameter(0.0, prior=Shifted(0.0, 1.0))})

    def results():
        fit, draws = lj.fit(model, Y), lj.sample(model, Y, chains=1, warmup=100, draws=400)["posterior"]
        simulated = lj.simulate(model, Y)["y"].mean()
        return np.array(
            [fit.estimates["a"], fit.estimates["b"], simulated, draws["a"].mean(), draws["b"].mean()]
        )

    before = results()
    Shifted.by = 10.0
    assert_allclose(results() - before, [-10, 10, 10, -10, 10], atol=0.4)


def test_an_edit_to_a_rule_or_operating_model_reaches_evaluate_and_its_checkpoint(tmp_path):
    cells, catches = notebook(HELPERS["jitted"]), np.ones(3)

    class Stock(eqx.Module):
        years = 3

        def init(self, key, replicate):
            return 0, {}

        def step(self, year, tac, key):
            return year + 1, {}, {"catch": cells["mean"](tac) * jnp.asarray(catches)[year]}

    def mean_catch():
        return lj.evaluate(Stock(), mse.ConstantTAC(5), replicates=1, checkpoint=tmp_path)[
            "mean_catch"
        ].item()

    assert mean_catch() == 5
    exec("def scale(): return 2.0", cells)
    assert mean_catch() == 10
    catches[:] = 3
    assert mean_catch() == 30
    Stock.step = lambda self, year, tac, key: (year, {}, {"catch": tac + 1})
    assert mean_catch() == 6


class Nested(eqx.Module):
    surveys: dict


@pytest.mark.parametrize("wrap", [dict, pd.DataFrame, lambda surveys: Nested(surveys)])
def test_dicts_and_frames_keep_the_users_order(wrap):
    def function(p, data):
        columns = jnp.stack(list(getattr(data, "surveys", data).values()))
        return jnp.sum((p["q"][:, None] - columns) ** 2)

    model = lj.Model(function, {"q": lj.Parameter(np.zeros(3))})
    data = wrap({"trawl": [10.0, 10.0], "acoustic": [1.0, 1.0], "longline": [5.0, 5.0]})
    assert_allclose(lj.fit(model, data).estimates["q"], [10, 1, 5])


def test_each_verb_calls_the_function_once_and_new_values_compile_nothing(compilations, monkeypatch):
    monkeypatch.setattr(effort, "WORK_PER_OPERATION", np.inf)  # Or a few fits would earn optimised code.
    calls = []

    def function(p, y):
        calls.append(1)
        return lj.Outcome({"y": lj.observe(dist.Normal(p["a"] + p["b"] * Y, 1.0), y)}, {"c": p["a"] * 2})

    def model(**options):
        return lj.Model(function, A | {"b": lj.Parameter(0.0, **options)})

    lj.fit(model(prior=dist.Normal(0.0, 1.0)), Y)
    changed = model(prior=dist.Normal(1.0, 3.0), phase=2, upper=9)
    compilations.clear()
    fit = lj.fit(changed, Y + 1, start=[{"a": 1.0}, {"a": 4.0}])
    lj.fit(changed.fix({"b": 2.0}), Y)
    assert len(calls) == 3 and not compilations
    lj.Diagnostics(changed, Y + 1, fit).all(profiles=["c"], starts=2, replicates=2)
    assert len(calls) == 4
