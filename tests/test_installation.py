"""The command works when installed away from the checkout."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.parametrize(
    "is_whole", [pytest.param(False, marks=pytest.mark.ci, id="fit"), pytest.param(True, id="run")]
)
def test_an_installed_copy_works(source, is_whole, tmp_path):
    def python(*arguments, **options):
        done = subprocess.run(
            [sys.executable, *map(str, arguments)], cwd=tmp_path, capture_output=True, text=True, **options
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    if source == "wheel":
        python("-m", "build", "--no-isolation", "--outdir", tmp_path, ROOT)
        (target,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        target = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    python(
        "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--no-index", "--target", "site", target
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    assert str(tmp_path) in python("-c", "import lobster_jax; print(lobster_jax.__file__)", env=environment)
    assert "objective 38.71298" in python("site/bin/lobster-jax", "fit", "cra9", env=environment)
    assert (tmp_path / "cra9-results/report.html").is_file()
    if not is_whole:
        return

    for starter in ("schaefer", "sam", "asap", "size-structured", "life-history", "python", "commission"):
        python("site/bin/lobster-jax", "init", starter, f"my-{starter}", env=environment)
        assert "is in order" in python("site/bin/lobster-jax", "check", f"my-{starter}", env=environment)
    assert "Harvest rules." in python("site/bin/lobster-jax", "run", "my-schaefer", env=environment)
    assert (tmp_path / "my-schaefer-results/kobe-matrix.csv").is_file()
