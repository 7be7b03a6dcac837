import json
import os
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

DEPEND_ON_VERSIONS = (
    "tests/jit/",
    "tests/engine/sampling/",
    "tests/engine/test_save_load.py",
    "tests/diagnostics/test_other_models.py",
)


def pytest_itemcollected(item):
    if item.nodeid.startswith(DEPEND_ON_VERSIONS) and not item.get_closest_marker("slow"):
        item.add_marker(pytest.mark.newest)


@pytest.fixture(scope="session")
def validation():
    """Other people's data and results, which this project may not redistribute."""
    folder = os.environ.get("LOBSTER_JAX_VALIDATION")
    if not folder:
        pytest.skip("LOBSTER_JAX_VALIDATION does not name the folder of third-party validation data")
    return Path(folder)


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs the command line in this process, and returns its exit code and everything it printed."""
    from lobster_jax.cli import main

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["lobster-jax", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        printed = capsys.readouterr()
        return stopped.value.code, printed.out + printed.err

    return run


@pytest.fixture
def cluster(tmp_path_factory):
    """A Dask scheduler and two workers on this machine: its address, and the workers' processes."""
    file = tmp_path_factory.mktemp("dask") / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]

    def dask(*arguments):
        command = [sys.executable, "-m", "dask", *arguments, *local, "--scheduler-file", file]
        return subprocess.Popen(command, cwd=file.parent)

    scheduler = dask("scheduler", "--port", "0")
    workers = [dask("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
    try:
        while not (file.exists() and file.read_text().rstrip().endswith("}")):
            assert scheduler.poll() is None, "The scheduler did not start."
            time.sleep(0.1)
        yield SimpleNamespace(address=json.loads(file.read_text())["address"], workers=workers)
    finally:
        for process in (scheduler, *workers):
            process.kill()
            process.wait()
