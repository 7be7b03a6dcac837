"""Runs the examples and commands of the manual's pages, and fills each `output` block with what they print.

Run: python docs/examples.py [PAGE ...]

A page's blocks run in order, in an empty folder that holds only a small simulated table called my.csv.
A command that ends in one of the `NOT_RUN` comments is not run here. tests/test_docs_on_files.py runs those.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import typer

import lobster_jax
from lobster_jax import cli
from lobster_jax.cli.commands import app

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
STOCK = Path(lobster_jax.__file__).parent / "assessments/production/simulated_stock.csv"
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```\n(\s*```output\n.*?^```\n)?", re.DOTALL | re.MULTILINE)
NOT_RUN = ("# needs your files", "# takes some minutes")
NOT_USABLE = 3  # The exit code of a run that finished, but that advice must not rest on.
MAX_OUTPUT_LINES = 24


def commands(block: str) -> list[str]:
    return [line for line in block.replace("\\\n", " ").splitlines() if line.startswith("lobster-jax ")]


def check_flags(line: str) -> None:
    """Raise an error if the command has a subcommand or a flag that does not exist."""
    _, name, *arguments = shlex.split(line, comments=True)
    if not name.startswith("-"):
        with contextlib.suppress(typer.Exit), contextlib.redirect_stdout(io.StringIO()):
            typer.main.get_command(app).commands[name].make_context(name, arguments)


def run_command(line: str) -> None:
    with mock.patch.object(sys, "argv", shlex.split(os.path.expandvars(line), comments=True)):
        try:
            cli.main()
        except SystemExit as stopped:
            if stopped.code not in (0, None, NOT_USABLE):
                raise RuntimeError(f"'{line}' ended with exit code {stopped.code}.") from None


def run_page(page: Path, folder: Path, skipped: tuple[str, ...] = NOT_RUN) -> tuple[str, dict[str, object]]:
    """Return the page with fresh output, and the names that its Python examples defined."""
    names: dict[str, object] = {"__name__": "__main__"}
    shutil.copy(STOCK, folder / "my.csv")

    def run(block: re.Match[str]) -> str:
        language, code, old_output = block.groups()
        with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
            if language == "python":
                exec(compile(code, page.name, "exec"), names)
            for line in commands(code) if language == "sh" else ():
                if not line.endswith(skipped):
                    run_command(line)
        if old_output is None:
            return block[0]
        lines = printed.getvalue().replace(f"{folder.resolve()}/", "").strip("\n").splitlines()
        if not lines:
            raise RuntimeError(f"{page.name}: this block has an output block, but prints nothing:\n{code}")
        shown = lines if len(lines) <= MAX_OUTPUT_LINES else [*lines[: MAX_OUTPUT_LINES - 1], "..."]
        return (
            f"```{language}\n{code}```\n\n```output\n" + "".join(f"{x.rstrip()}\n" for x in shown) + "```\n"
        )

    return BLOCK.sub(run, page.read_text("utf-8")), names


def runnable(page: Path) -> bool:
    """The contributors' page has whole files for the package, which a test of its own installs and runs."""
    blocks = BLOCK.findall(page.read_text("utf-8"))
    has_work = any(
        language == "python" or any(not line.endswith(NOT_RUN) for line in commands(code))
        for language, code, _ in blocks
    )
    return has_work and page.name != "contributing.md"


if __name__ == "__main__":
    for page in filter(runnable, [Path(name).resolve() for name in sys.argv[1:]] or PAGES):
        with tempfile.TemporaryDirectory() as scratch:
            page.write_text(run_page(page, Path(scratch))[0], "utf-8", newline="\n")
