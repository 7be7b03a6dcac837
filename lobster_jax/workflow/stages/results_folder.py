"""A results folder. Its run.json records what each stage was made from, so nothing stale is reused."""

from __future__ import annotations

import contextlib
import hashlib
import json
import platform
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...core.errors import InputError
from ...core.storage import (
    FORMAT_VERSION,
    PARTIAL_SUFFIX,
    check_version,
    is_litter,
    require_not_held,
    write_text,
)
from ...jit.compile import SOURCE_DIGEST

if TYPE_CHECKING:
    import pandas as pd

BLOCKS = "unfinished-blocks"
_PACKAGES = ("lobster-jax", "jax", "jaxlib", "optax", "numpyro", "arviz", "equinox", "xarray", "numpy")


def fingerprint(*sources: object) -> str:
    """A digest of a stage's settings and inputs, and of the code that turns them into results.

    The order of settings counts, since it numbers the rules of a grid.
    """
    return hashlib.sha256(json.dumps([SOURCE_DIGEST, *sources]).encode()).hexdigest()


class Folder:
    def __init__(self, path: Path, facts: Mapping[str, object]) -> None:
        """Check that `path` is new, empty or ours. Nothing is written until a stage finishes."""
        self.path, self.facts, self.stages = path, facts, dict[str, Any]()
        record, self.checkpointing = path / "run.json", False
        if path.exists() and not path.is_dir():
            raise InputError(f"{path}: is a file. Give a folder to --out.")
        if record.is_file():
            try:
                stored = json.loads(record.read_bytes())
                check_version(stored["format_version"], record)
                self.stages = {
                    name: {"fingerprint": s["fingerprint"], "files": dict(s["files"])}
                    for name, s in stored["stages"].items()
                }
            except InputError:
                raise
            except (ValueError, KeyError, TypeError, AttributeError):
                raise InputError(
                    f"{record}: is damaged, or was not written by lobster-jax. Give another folder to --out."
                ) from None
        elif path.exists() and not all(
            item.name.endswith(PARTIAL_SUFFIX) or is_litter(item) for item in path.iterdir()
        ):
            raise InputError(
                f"{path}: holds other files, which will not be overwritten. "
                "Give a new or empty folder to --out."
            )

    def has(self, stage: str, digest: str) -> bool:
        """Whether a stage's files are here, unchanged, and made from what `digest` describes."""
        stored = self.stages.get(stage, {})
        return stored.get("fingerprint") == digest and stored["files"] == self._hashes(stored["files"])

    def require_replaceable(self, stage: str) -> None:
        """Before the work, so that none is lost to a file that is open in Excel."""
        for name in self.stages.get(stage, {}).get("files", ()):
            require_not_held(self.path / name)

    def claim(self) -> None:
        """Mark the folder as ours before a result goes in, so that an interrupted run can come back to it."""
        versions = {name: version(name) for name in _PACKAGES} | {"python": platform.python_version()}
        record = {"format_version": FORMAT_VERSION, "versions": versions, **self.facts, "stages": self.stages}
        write_text(self.path / "run.json", json.dumps(record, indent=2) + "\n")

    def finish(self, stage: str, digest: str, files: Iterable[str]) -> None:
        self.stages[stage] = {"fingerprint": digest, "files": self._hashes(files)}
        self.claim()
        if self.checkpointing:
            for block in (self.path / BLOCKS).glob("*"):
                if block.name.endswith((".npz", PARTIAL_SUFFIX)):
                    block.unlink(missing_ok=True)
            with contextlib.suppress(OSError):
                (self.path / BLOCKS).rmdir()
            self.checkpointing = False

    def blocks(self) -> Path:
        """Where the stage under way keeps its finished blocks until it is whole."""
        self.claim()
        self.checkpointing = True
        return self.path / BLOCKS

    def write_table(self, name: str, table: pd.DataFrame) -> None:
        """Write a CSV file. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

        def as_text(cell: object) -> object:
            return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell

        text = (
            table.reset_index().map(as_text).rename(columns=as_text).to_csv(index=False, lineterminator="\n")
        )
        # Without a byte-order mark, Excel reads the file in the computer's own code page.
        write_text(self.path / name, text if text.isascii() else f"\ufeff{text}")

    def _hashes(self, files: Iterable[str]) -> dict[str, str]:
        found = {}
        for name in files:
            with contextlib.suppress(OSError), (self.path / name).open("rb") as handle:
                found[name] = hashlib.file_digest(handle, "sha256").hexdigest()
        return found
