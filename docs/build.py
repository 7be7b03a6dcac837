"""Builds the manual as a site, in site/ or a folder that is given. Run: python docs/build.py [FOLDER]

The pages are copied to a scratch folder in the project's own layout, so that links between them hold both
there and in the repository. Any warning fails the build.
"""

import importlib
import inspect
import re
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

ROOT = Path(__file__).resolve().parents[1]
SOURCES = ("docs/*.md", "docs/*.png", "notebooks/*.ipynb", "models/*/README.md")
CONTENTS = {
    "Start": (
        "install catch-and-index from-jabba from-sam-and-asap stock-synthesis from-tmb-and-admb "
        "test-harvest-rules"
    ),
    "Guides": "cases data models random-effects jax diagnostics mse harvest-rules operating-models scale",
    "Built-in models": "production sam asap catch-at-length spatial size-structured life-history",
    "Reference": "glossary settings api validation performance",
    "Contributing": "contributing architecture",
}


def contents() -> str:
    groups = {title: [f"docs/{page}" for page in pages.split()] for title, pages in CONTENTS.items()}
    groups |= {"Notebooks": ["notebooks/*"], "Bundled cases": ["models/*/README"]}
    return "".join(tree(pages, f":caption: {title}") for title, pages in groups.items())


def tree(pages: list[str], option: str = "") -> str:
    return "\n```{toctree}\n:hidden:\n:glob:\n" + option + "\n\n" + "\n".join(pages) + "\n```\n"


def write_reference(docs: Path) -> None:
    """A page of docstrings for each module that api.md lists."""
    index = (docs / "api.md").read_text("utf-8")
    names = [name for name in re.findall(r"^## `([\w.]+)`", index, re.MULTILINE) if "assessments" not in name]
    names += [
        f"lobster_jax.assessments.{kind}" for kind in re.findall(r"^\| \[`(\w+)`\]", index, re.MULTILINE)
    ]
    for name in names:
        module, lines = importlib.import_module(name), [name, "=" * len(name)]
        for public in module.__all__:
            member = getattr(module, public)
            if callable(member):
                lines.append(
                    f"\n.. auto{'class' if inspect.isclass(member) else 'function'}:: {name}.{public}"
                )
            if public in ("Model", "Fit", "Case", "Diagnostics", "Mesh"):
                lines.append("   :members:")
        (docs / f"{name}.rst").write_text("\n".join(lines) + "\n", "utf-8")
    links = "".join(f"- {{doc}}`{name}`\n" for name in names)
    (docs / "api.md").write_text(f"{index}\n## Every argument\n\n{links}{tree(names)}", "utf-8")


def build(site: Path) -> int:
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "source")
        for path in (path for pattern in SOURCES for path in ROOT.glob(pattern)):
            copy = source / path.relative_to(ROOT)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)
        (source / "README.md").write_text((ROOT / "README.md").read_text("utf-8") + contents(), "utf-8")
        write_reference(source / "docs")
        settings = ["-c", str(ROOT / "docs"), "-d", str(Path(scratch, "trees"))]
        status = build_main(["-q", "-W", "--keep-going", *settings, str(source), str(site)])
    if not status:
        shutil.copyfile(site / "README.html", site / "index.html")
    return status


if __name__ == "__main__":
    site = Path(sys.argv[1]) if sys.argv[1:] else ROOT / "site"
    if status := build(site):
        sys.exit(status)
    print(f"Open {site / 'index.html'}")
