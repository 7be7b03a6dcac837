"""Blocks on other devices and machines, checkpoints, and programs that must lower for a GPU."""

import os
import subprocess
import sys
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import lobster_jax as lj
from lobster_jax import mse
from lobster_jax.assessments import production
from lobster_jax.engine.laplace.banded import marginal
from lobster_jax.engine.laplace.sparsity import laplace_at_start
from lobster_jax.engine.model.problem import bind
from lobster_jax.engine.optimiser.minimise import minimise
from lobster_jax.mse.blocks import Job
from lobster_jax.mse.loop import Plan, simulate, trace_loops

CATCH = np.concatenate([np.linspace(40, 150, 14), np.linspace(120, 60, 8), np.full(8, 65.0)])


def stock(r=0.4, noise=0.1):
    class Schaefer(eqx.Module):
        """Made here so that it travels to a worker by value, as a class from a notebook does."""

        r: float
        noise: float
        years = range(2026, 2046)

        def init(self, key, replicate):
            def year(biomass, catch):
                return biomass + self.r * biomass * (1 - biomass / 1000) - catch, biomass

            last, past = jax.lax.scan(year, 1000.0, CATCH)
            index = past * jnp.exp(self.noise * jax.random.normal(key, past.shape))
            return last, {
                "index": index[-1],
                "tac": 65.0,
                "catch": 65.0,
                "index_history": index[:, None],
                "catch_history": CATCH,
            }

        def step(self, biomass, tac, key):
            catch, index = (
                jnp.minimum(tac, 0.8 * biomass),
                biomass * jnp.exp(self.noise * jax.random.normal(key)),
            )
            news, record = (
                {"index": index, "catch": catch, "tac": tac},
                {"biomass": biomass, "index": index, "catch": catch},
            )
            return biomass + self.r * biomass * (1 - biomass / 1000) - catch, news, record

    return Schaefer(r, noise)


RULES = mse.grid(mse.PlateauRule, left=500, right=900, height=[70, 100])


def test_a_checkpoint_is_reused_only_for_the_same_programs_and_inputs(tmp_path, monkeypatch):
    truth, ran, run = stock(), [], Job.run
    monkeypatch.setattr(Job, "run", lambda job, *block: ran.append(block) or run(job, *block))
    first, again = (
        lj.evaluate(truth, RULES, replicates=300, checkpoint=tmp_path, trajectories="tac") for _ in range(2)
    )
    assert len(ran) == 3 and first.identical(again)
    for changed in (
        {"seed": 1},
        {"operating_model": stock(0.5)},
        {"indicators": {"mean_biomass": mse.Mean("catch")}},
    ):
        options = {
            "operating_model": truth,
            "procedures": RULES,
            "replicates": 300,
            "trajectories": "tac",
        } | changed
        assert lj.evaluate(**options, checkpoint=tmp_path).identical(lj.evaluate(**options))


def test_single_precision_gives_the_same_distributions():
    double, single = (
        lj.evaluate(stock(), RULES, replicates=4000, float32=choice) for choice in (False, True)
    )
    assert (single["mean_catch"] == single["mean_catch"].astype("float32")).all()
    assert_allclose(mse.summarise(single)["mean_biomass"], mse.summarise(double)["mean_biomass"], rtol=0.005)


@pytest.mark.slow
def test_blocks_use_every_device_and_give_the_same_numbers(tmp_path):
    code = f"""
import runpy, jax, lobster_jax as lj
from lobster_jax.mse import blocks
names, used, joined = runpy.run_path({__file__!r}), set(), blocks._joined
def noting(parts, axis):
    used.update(*(x.devices() for x in parts[0].values() if isinstance(x, jax.Array)))
    return joined(parts, axis)
blocks._joined = noting
lj.save(lj.evaluate(names["stock"](), names["RULES"], replicates=1000), "found.nc")
assert len(used) == 4
"""
    subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=os.environ | {"JAX_NUM_CPU_DEVICES": "4"}, check=True
    )
    assert lj.load(tmp_path / "found.nc").equals(lj.evaluate(stock(), RULES, replicates=1000))


def test_the_mse_batched_fits_and_laplace_lower_for_cuda():
    def lowered(function, *arguments):
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)
        program = jax.jit(
            lambda *leaves: jax.tree.leaves(
                function(*eqx.combine(jax.tree.unflatten(structure, leaves), rest))
            )
        )
        text = jax.export.export(program, platforms=["cuda"])(*leaves).mlir_module()
        assert "stablehlo.while" in text and "@lapack" not in text and "callback" not in text

    ((_, loop),) = trace_loops(
        stock(), [production.RefitRule()], Plan((mse.Mean("catch"),), False, (1, 2, 3))
    )
    lowered(simulate, loop, np.asarray(0), np.arange(256))
    data = production.Data(range(30), CATCH, {"cpue": np.linspace(2, 1, 30)})
    problem = bind(production.model(data), data)
    layout = problem.layout
    batched = eqx.filter_vmap(
        lambda problem, x: minimise(problem, x, layout.bounds, layout.free, 100), in_axes=(None, 0)
    )
    lowered(batched, problem, np.tile(layout.start, (8, 1)))

    def field(p, counts):
        return (
            -lj.SeparableAR1(0.5, 0.5, p["sd"], (8, 8)).log_prob(p["u"])
            - dist.Poisson(jnp.exp(p["u"])).log_prob(counts).sum()
        )

    model = lj.Model(
        field, {"sd": lj.Parameter(1.0, lower=0), "u": lj.Parameter(np.zeros((8, 8)), random=True)}
    )
    problem = bind(model, np.ones((8, 8)))
    lowered(marginal, laplace_at_start(problem), problem.layout.start, problem.starting_effects())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")
def test_dask_workers_give_the_local_numbers_even_when_one_is_killed(cli, tmp_path, cluster):
    from distributed import Client

    with Client(cluster.address, set_as_default=False, timeout=120) as client:
        client.wait_for_workers(2, timeout=120)
        assert client.scheduler.address.startswith("tcp://127.0.0.1:")

        class Killing:
            """Kills a worker once some blocks have come back and others have not."""

            executor, futures = client.get_executor(pure=False), []

            def submit(self, *task):
                self.futures.append(self.executor.submit(*task))
                if len(self.futures) == 200:
                    while not any(future.done() for future in self.futures):
                        time.sleep(0.001)
                    cluster.workers[0].kill()
                    assert not all(future.done() for future in self.futures)
                return self.futures[-1]

        truth, options = stock(), {"replicates": 200 * 1280, "block_size": 1280, "seed": 3}
        assert lj.evaluate(truth, RULES, executor=Killing(), **options).identical(
            lj.evaluate(truth, RULES, **options)
        )
        assert client.submit(os.getpid).result() == cluster.workers[1].pid and len(client.nthreads()) == 1

        cli("init", "schaefer", tmp_path / "stock")
        text = (tmp_path / "stock/case.toml").read_text()
        (tmp_path / "stock/case.toml").write_text(
            text.split("[sample]")[0] + "[mse]" + text.split("[mse]")[1]
        )
        for name, flags in (("here", []), ("there", ["--scheduler", client.scheduler.address])):
            assert cli("mse", tmp_path / "stock", "--out", tmp_path / name, *flags)[0] == 0
        assert lj.load(tmp_path / "there/mse.nc").identical(lj.load(tmp_path / "here/mse.nc"))


@pytest.mark.slow
def test_the_refit_rule_sets_the_tac_that_a_separate_fit_gives_and_counts_failures():
    truth, rule = stock(), production.RefitRule(fraction=0.9, trigger=1.5, max_change=10)
    result = lj.evaluate(truth, [rule, RULES[0]], replicates=2, trajectories=True, seed=2)
    assert not result["failed_fits"].any()
    run = result.isel(procedure=0, replicate=1)
    past = truth.init(jax.random.split(jax.random.fold_in(jax.random.key(2), 1))[0], 1)[1]["index_history"][
        :, 0
    ]
    data = production.Data(
        range(42), np.append(CATCH, run["catch"][:12]), {"index": np.append(past, run["index"][:12])}
    )
    x = lj.fit(production.model(data), data).estimates
    assert_allclose(
        run["tac"][12], 0.9 * x["Umsy"] * x["Bnext"] * min(1, x["Bnext"] / x["Bmsy"] / 1.5), rtol=1e-3
    )

    blind = lj.evaluate(
        eqx.tree_at(lambda s: s.noise, truth, np.nan),
        [rule, mse.ConstantTAC(65)],
        replicates=2,
        indicators={"last": mse.Final("tac")},
    )
    assert blind["failed_fits"].values.tolist() == [[20, 20], [0, 0]] and (blind["last"] == 65).all()


def test_optimise_finds_a_constrained_maximum_known_in_closed_form():
    class Trade(eqx.Module):
        a: float
        b: float

        def init(self, observation):
            return 0

        def step(self, year, observation):
            return year + 1, jnp.where(year == 0, self.a, self.b)

    class Gamble(eqx.Module):
        """The gain is a + b, and the chance of a loss is a^2 + 4 b^2."""

        years = 2

        def init(self, key, replicate):
            return (jax.random.uniform(key), 0.0), {}

        def step(self, state, tac, key):
            return (
                (state[0], tac),
                {},
                {"gain": state[1] + tac, "loss": state[0] < state[1] ** 2 + 4 * tac**2},
            )

    indicators = {"gain": mse.Final("gain"), "risk": mse.Ever("loss", first=2)}
    found = lj.optimise(
        Gamble(),
        Trade,
        maximise="gain",
        between={"a": (0, 1), "b": (0, 1)},
        limits=[mse.Limit("risk", at_most=20)],
        indicators=indicators,
        replicates=10_000,
    )
    assert found.confirmed and 18 < found.table["risk"]["fresh"] <= 20
    assert_allclose([found.values["a"], found.values["b"]], [0.4, 0.1], atol=0.025)
