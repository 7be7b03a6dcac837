import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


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
