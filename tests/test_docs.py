"""The manual's examples and the notebooks run, its links lead somewhere, and it lists the whole API.

As a script, this runs the notebooks and saves their output.
"""

import importlib
import re
import sys
import tempfile
from pathlib import Path

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


def executed(path, folder):
    notebook, kernel = nbformat.read(path, 4), AsyncKernelManager(ip="127.0.0.1")
    client = NotebookClient(notebook, kernel, timeout=900, record_timing=False, coalesce_streams=True)
    return client.execute(cwd=str(folder), cleanup_kc=True)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
@pytest.mark.ci
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    assert names["fit"].converged if "fit" in names else len(names["table"]) > 0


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
    parts = [
        "",
        ".mse",
        ".admb",
        ".report",
        *(f".assessments.{m}" for m in ("production", "catch_at_length", "spatial", "sam", "asap")),
    ]
    public = {name for part in parts for name in importlib.import_module(f"lobster_jax{part}").__all__}
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs/api.md").read_text()))
    assert (
        listed - {"lobster_jax", "lj", "production", "catch_at_length", "spatial", "sam", "asap", "savefig"}
        == public
    )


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
