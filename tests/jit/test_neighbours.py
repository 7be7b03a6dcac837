"""Living in a process with other JAX code: devices, precision, threads, caches and Ctrl-C."""

import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import lobster_jax as lj
from lobster_jax.core.parallel import map_blocks
from lobster_jax.jit.program import quick_program
from lobster_jax.jit.xla_options import compile_with, options_for

Y = np.array([3.0, 5.0])
MODEL = lj.Model(lambda p, y: lj.observe(dist.Normal(p["a"], 1.0), y), {"a": lj.Parameter(1.0)})
YNN = "xla_cpu_experimental_ynn_fusion_type"

ON_TWO_DEVICES = """
import jax, numpy as np, numpyro.distributions as dist, equinox as eqx
jax.config.update("jax_num_cpu_devices", 2)
import lobster_jax as lj
from lobster_jax.jit import compile

first, second = jax.devices("cpu")
y, offset = jax.device_put((np.linspace(3.0, 5.0, 8), np.zeros(8)), first)
used, lower = set(), compile._lower
compile._lower = lambda *arguments: used.add(compile.current_device()) or lower(*arguments)

def function(p, y):
    seen = lj.observe(dist.Normal(p["a"] + p["u"] + offset, 1), y)
    return lj.Outcome({"u": lj.process("u", dist.Normal(0, 1)), "y": seen})

class Stock(eqx.Module):
    by_year: jax.Array
    years = 3
    def init(self, key, replicate): return 0, {}
    def step(self, year, tac, key): return year + 1, {}, {"catch": tac * self.by_year[year] + offset[0]}

model = lj.Model(function, {"a": lj.Parameter(1.0), "u": lj.Parameter(np.zeros(8), random=True)})
with jax.default_device(second):
    fit = lj.fit(model, y)
    assert abs(fit.estimates["a"] - 4) < 1e-6 and np.isfinite(lj.objective(model, y).value)
    lj.simulate(model, y), lj.one_step_residuals(model, y, fit), lj.joint_precision(model, y, fit)
    lj.check_laplace(model, y, fit, replicates=10)
    assert abs(lj.Diagnostics(model, y, fit).jitter(2)["estimate"] - 4).max() < 1e-3
    draws = lj.sample(model, y, draws=200, warmup=100, chains=2, mode_searches=2)["posterior"]["a"]
    assert abs(draws.mean() - 4) < 0.3
    found = lj.evaluate(Stock(y), lj.mse.ConstantTAC(1.0), replicates=256, block_size=128)
    assert np.allclose(found["mean_catch"], np.mean(np.asarray(y)[:3]))
assert used == {second}, used
"""


@pytest.mark.slow
def test_every_verb_keeps_to_the_chosen_device_and_takes_data_from_another(monkeypatch):
    monkeypatch.setenv("LOBSTER_JAX_CACHE", "off")
    subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], check=True)


def test_float32_is_refused_as_a_setting_and_widened_as_data():
    with jax.enable_x64(False), pytest.raises(lj.InputError, match="float64"):
        lj.fit(MODEL, Y)
    model = lj.Model(lambda p, y: (p["a"] - jnp.log(y[0])) ** 2, MODEL.parameters)
    assert_allclose(lj.fit(model, Y.astype("float32")).estimates["a"], np.log(3), rtol=1e-12)


def test_a_fit_works_with_jit_disabled():
    with jax.disable_jit():
        assert_allclose(lj.fit(MODEL, Y).estimates["a"], 4)


def test_another_thread_sees_numpyro_as_it_is():
    def density():
        return float(dist.Poisson(-1.0, validate_args=False).log_prob(0.0))

    seen = []

    def function(p, _):
        seen.extend(map_blocks(lambda _: density(), [0]))
        return p["a"] - dist.Poisson(-p["a"], validate_args=False).log_prob(0.0)

    assert np.isnan(lj.objective(lj.Model(function, MODEL.parameters)).value)
    assert seen == [density()] and np.isfinite(seen[0])


def test_the_users_compiled_functions_are_left_alone():
    traces = []
    unrelated = jax.jit(lambda x: traces.append(1) or x + 1)
    unrelated(1.0)
    for _ in range(105):
        lj.objective(MODEL, Y)
    unrelated(1.0)
    assert len(traces) == 1


def test_options_are_chosen_by_program_and_an_unknown_one_is_dropped():
    def options(size):
        def loop(matrix):
            return jax.lax.scan(lambda x, _: (x @ matrix, None), matrix, length=3)[0]

        return options_for(jax.make_jaxpr(loop)(np.eye(size)).jaxpr, jax.devices("cpu")[0], is_quick=False)

    assert YNN in options(8) and YNN not in options(80)
    assert compile_with(jax.jit(jnp.negative).lower(1.0), {"xla_of_another_release": 1})(1.0) == -1


def test_an_interruption_stops_the_blocks_that_are_running():
    negated, is_running, passes = quick_program(lambda x: -x), threading.Event(), []

    def work(block):
        if block == 0:
            assert is_running.wait(30)
            raise KeyboardInterrupt
        for _ in range(2000):
            passes.append(negated(Y))
            is_running.set()
            time.sleep(0.005)

    with pytest.raises(KeyboardInterrupt):
        map_blocks(work, [0, 1], cores=2)
    assert len(passes) < 2000
