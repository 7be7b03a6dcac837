"""The manual's examples and the notebooks run, its links lead somewhere, and it lists the whole API.

As a script, this runs the notebooks and saves their output.
"""

import importlib
import inspect
import re
import runpy
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

import lobster_jax as lj

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))
KINDS = ("production", "catch_at_length", "spatial", "sam", "asap", "ss3", "life_history", "size_structured")
PARTS = ["", ".mse", ".admb", ".report", *(f".assessments.{kind}" for kind in KINDS)]
# .ci/run has no time for these, so only `make reproduce` runs them.
LONG_PAGES = ("sam", "jax", "random-effects", "operating-models", "catch-at-length")
RUNNER = SimpleNamespace(**runpy.run_path(str(ROOT / "docs/examples.py")))


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


def executed(path, folder):
    notebook, kernel = nbformat.read(path, 4), AsyncKernelManager(ip="127.0.0.1")
    client = NotebookClient(notebook, kernel, timeout=900, record_timing=False, coalesce_streams=True)
    return client.execute(cwd=str(folder), cleanup_kc=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[] if page.stem in LONG_PAGES else [pytest.mark.newest])
        for page in filter(RUNNER.runnable, PAGES)
    ],
)
def test_examples_and_commands_run(page, tmp_path):
    """There is an error if an example or a command fails, or has an output block and prints nothing."""
    _, names = RUNNER.run_page(page, tmp_path)
    assert all(found.converged for found in names.values() if isinstance(found, lj.Fit))


@pytest.mark.parametrize("page", [*PAGES, *ROOT.glob("models/*/README.md")], ids=lambda page: page.name)
def test_every_command_has_real_flags_and_every_output_is_filled_in(page):
    text = page.read_text()
    for block in re.findall(r"```sh\n(.*?)```", text, re.DOTALL):
        for line in RUNNER.commands(block):
            RUNNER.check_flags(line)
    assert "```output\n```" not in text, "Run: python docs/examples.py"


@pytest.mark.slow
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_and_shows_plots_and_tables(path, tmp_path):
    shown = [
        out.get("data", {}) for cell in executed(path, tmp_path).cells for out in cell.get("outputs", ())
    ]
    assert any("image/png" in data for data in shown)
    assert any("<table" in data.get("text/html", "") for data in shown)
    assert not any("NOT CONVERGED" in data.get("text/plain", "") for data in shown)


@pytest.mark.parametrize(
    "page", [*PAGES, *NOTEBOOKS, *ROOT.glob("models/*/README.md")], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for file, _, anchor in re.findall(r"\]\((?!http)([\w./-]*)(#([\w-]+))?\)", page.read_text()):
        target = page.parent / (file or page.name)
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def test_the_api_page_lists_exactly_the_public_names():
    public = {name for part in PARTS for name in importlib.import_module(f"lobster_jax{part}").__all__}
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs/api.md").read_text()))
    assert listed - {"lobster_jax", "lj", *KINDS, "savefig"} == public


@pytest.mark.slow
def test_the_contributors_distribution_rule_and_kind_work_as_written(tmp_path):
    page, package = ROOT / "docs/contributing.md", tmp_path / "lobster_jax"
    shutil.copytree(ROOT / "lobster_jax", package)
    shutil.copy(package / "assessments/production/simulated_stock.csv", tmp_path / "stock.csv")
    (package / "assessments/depletion").mkdir()
    paths = re.findall(r"This is `(.*?)`", page.read_text())
    for path, code in zip(paths, examples(page), strict=True):
        (tmp_path / path).write_text(code)
    kinds = package / "assessments/kinds.py"
    kinds.write_text(kinds.read_text().replace("KINDS = {", 'KINDS = {"depletion": "depletion",'))
    (tmp_path / "case.toml").write_text(re.findall(r"```toml\n(.*?)```", page.read_text(), re.DOTALL)[0])
    (tmp_path / "ruled.toml").write_text(
        'format_version = 1\nmodel.kind = "production"\ndata = { file = "stock.csv", indices = ["cpue"] }\n'
        'mse.rules = [{ name = "steps", family = "stepping", target = [0.5, 1] }]\n'
    )
    fit_rayleigh = (
        "import lobster_jax as lj; from lobster_jax.engine.distributions.rayleigh import Rayleigh\n"
        "model = lj.Model(lambda p, y: lj.observe(Rayleigh(p['s']), y), {'s': lj.Parameter(1.0, lower=0)})\n"
        "assert abs(lj.fit(model, [3.0, 4.0]).estimates['s'] - 2.5) < 1e-6; lj.simulate(model, [3.0, 4.0])"
    )
    subprocess.run([sys.executable, "-c", fit_rayleigh], cwd=tmp_path, check=True)
    for arguments, expected in (
        ("fit case.toml --out a", "First biomass"),
        ("mse ruled.toml --out b", "by 10%"),
    ):
        command = [sys.executable, "-m", "lobster_jax", *arguments.split()]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0 and expected in done.stdout, done.stdout + done.stderr


def test_the_settings_page_is_what_the_code_gives():
    page = runpy.run_path(str(ROOT / "docs/settings_page.py"))["page"]()
    assert page == (ROOT / "docs/settings.md").read_text("utf-8"), "Run: python docs/settings_page.py"


@pytest.mark.parametrize("part", PARTS)
def test_every_public_name_has_a_docstring_that_names_its_arguments(part):
    module = importlib.import_module(f"lobster_jax{part}")
    for name in module.__all__:
        public = getattr(module, name)
        assert public.__doc__, name
        if callable(public) and name != "InputError":
            text = f"{public.__doc__} {public.__init__.__doc__}"
            assert set(inspect.signature(public).parameters) <= set(re.findall(r"\w+", text)), name


def without_bars(notebook):
    """Progress bars, and tqdm's note that it has no widgets for them, belong to one run."""
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        for out in (out for out in cell.outputs if out.get("name") == "stderr"):
            lines = filter(str.strip, re.split(r"[\r\n]", out.text))
            out.text = "\n".join(line for line in lines if not re.search(r"% \||tqdm", line))
        cell.outputs = [out for out in cell.outputs if out.get("text", True)]
    return notebook


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or NOTEBOOKS):
        with tempfile.TemporaryDirectory() as folder:
            nbformat.write(without_bars(executed(path, folder)), path)
