"""The command works when installed away from the checkout."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
@pytest.mark.parametrize(
    "is_whole", [pytest.param(False, marks=pytest.mark.ci, id="fit"), pytest.param(True, id="ways-in")]
)
def test_an_installed_copy_works(source, is_whole, tmp_path, request):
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

    def blocks(page, language):
        return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)

    validation = request.getfixturevalue("validation")
    own = {"my.csv": validation / "albacore.csv", "haddock.dat": validation / "asap3/asap3.dat"}
    own["asap3.par"] = validation / "asap3/asap3.par"
    for name, source_file in own.items():
        (tmp_path / name).write_bytes(source_file.read_bytes())
    python("site/bin/lobster-jax", "init", "sam", "my-ices-folder", env=environment)
    for page in ("catch-and-index.md", "from-sam-and-asap.md"):
        for line in "".join(blocks(page, "sh")).splitlines():
            python("site/bin/lobster-jax", *line.partition("#")[0].split()[1:], env=environment)
    assert (tmp_path / "my-case-results/catch-options.csv").is_file()
    assert "Converged" in python("-c", "".join(blocks("from-tmb-and-admb.md", "python")), env=environment)
