"""The disk cache, the tiers of compiled code, and what importing the package leaves behind."""

import json
import os
import stat
import subprocess
import sys

import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import lobster_jax as lj
from lobster_jax.engine.fitting import fit as fitting
from lobster_jax.jit import disk_cache as cache
from lobster_jax.jit.compile import Tier

posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")

FIT = """
import json, os, subprocess, sys, jax, jax.numpy as jnp, numpyro.distributions as dist, lobster_jax as lj
events = []
listen = lambda event, _, fun_name="": events.append((event, fun_name))
jax.monitoring.register_event_duration_secs_listener(listen)
def function(p, y):
    return lj.Outcome({"y": lj.observe(dist.MultivariateNormal(jnp.zeros(2), jnp.eye(2) + p["a"]), y)})
prior = dist.TruncatedNormal(1.0, 2.0, low=0.0)
model = lj.Model(function, {"a": lj.Parameter(1.0, prior=prior)})
fit = lj.fit(model, [3.0, 2.0])
show = "import os; print(os.environ.get('XLA_FLAGS'))"
child = subprocess.check_output([sys.executable, "-c", show], text=True)
ours = ("jit(_gradient)", "jit(_hessian_vector_products)", "jit(_update)")
compiled = sum(event.endswith("backend_compile_duration") and name in ours for event, name in events)
print(json.dumps({"error": fit.std_errors["a"], "compiled": compiled, "flags": child.strip()}))
"""


@pytest.mark.slow
@pytest.mark.ci
def test_a_new_process_compiles_nothing_and_a_damaged_entry_heals(tmp_path):
    def run(hash_seed):
        settings = {"LOBSTER_JAX_CACHE": str(tmp_path), "PYTHONHASHSEED": hash_seed, "XLA_FLAGS": ""}
        command = [sys.executable, "-W", "error", "-c", FIT]
        return json.loads(subprocess.check_output(command, env=os.environ | settings))

    cold = run("1")
    assert cold["compiled"] == 3 and cold["flags"] == ""
    largest = max(tmp_path.iterdir(), key=lambda path: path.stat().st_size)
    largest.write_bytes(largest.read_bytes()[:100])
    assert run("2") == cold | {"compiled": 1}
    assert run("3") == cold | {"compiled": 0}


def test_flags_set_after_the_import_still_count():
    code = "import lobster_jax, numpyro, jax; numpyro.set_host_device_count(3); print(jax.device_count())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "3"


def test_the_entries_longest_unused_make_room_and_other_files_stay(tmp_path):
    folder, content = cache.DiskCache(tmp_path, most_bytes=3500), np.random.default_rng(0).bytes(1000)
    (tmp_path / "notes.txt").write_bytes(content * 9)
    for age, key in enumerate("abc"):
        folder.write(key, content)
        os.utime(tmp_path / f"{key}{cache.SUFFIX}", (age, age))
    assert folder.read("a") == content
    folder.write("d", content)
    assert sorted(path.stem for path in tmp_path.iterdir()) == ["a", "c", "d", "notes"]


@posix
def test_the_cache_is_private_and_a_shared_folder_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("LOBSTER_JAX_CACHE", str(tmp_path / "own"))
    cache.disk_cache().write("key", b"code")
    (entry,) = (tmp_path / "own").iterdir()
    assert [stat.S_IMODE(path.stat().st_mode) for path in (entry.parent, entry)] == [0o700, 0o600]
    entry.chmod(0o666)
    assert cache.disk_cache().read("key") is None

    tmp_path.chmod(0o777)
    monkeypatch.setenv("LOBSTER_JAX_CACHE", str(tmp_path))
    with pytest.warns(UserWarning, match="Other users can write"):
        assert cache.disk_cache() is None


def test_the_tier_changes_a_fit_by_rounding_and_seeded_draws_not_at_all(monkeypatch):
    def function(p, y):
        return -dist.Gamma(p["shape"], p["rate"]).log_prob(y).sum()

    model, found = lj.Model(function, {name: lj.Parameter(1.0, lower=0) for name in ("shape", "rate")}), []
    y = np.random.default_rng(0).gamma(3, size=99)
    for tier in Tier:
        monkeypatch.setattr(fitting, "tier_after_counting", lambda *_, tier=tier: tier)
        fit = lj.fit(model, y)
        found.append((fit.summary(), lj.sample(model, y, start=fit.estimates, chains=1, warmup=20, draws=10)))
    (quick, its_draws), (optimised, other_draws) = found
    assert_allclose(quick, optimised, rtol=1e-8)
    assert its_draws["posterior"]["rate"].equals(other_draws["posterior"]["rate"])
