"""Cases made from nothing: the settings for a bare table, and new folders to edit."""

import json
import re
import shutil
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ..assessments.production.dynamics import SHAPES
from ..core.errors import InputError, require_known
from ..core.progress import say
from ..core.storage import FORMAT_VERSION
from ..io.cells import key
from ..io.tables import Table, open_table, split_sheet
from .case import Case, bundled_cases, case_from
from .kinds import assess

_INDEX_NAMES, _CATCH_NAMES = ("cpue", "index", "survey"), ("catch", "landings")
_SPREAD = re.compile(r"(^|[\W_])(cv|se|sd|sigma|var|variance|lower|upper|lcl|ucl|error)($|[\W_\d])")
EXAMPLES = {"catch-at-length": "redfish", "spatial": "south-coast", "python": "catch-at-age"}


def table_case(
    path: Path, shape: str | None, catch: str | None, indices: list[str], changes: dict[str, Any]
) -> Case:
    """A production model for a table of year, catch and indices. It says which columns it uses."""
    require_known([shape or "schaefer"], SHAPES, "model")
    table = open_table(path, **changes.get("tables", {}))
    catch, indices = _columns(table, catch, indices)
    ignored = [name for name in table.others if key(name) not in (catch, *indices)]
    say(f"Catch: {catch}. Indices: {', '.join(indices)}. Ignored: {', '.join(ignored) or 'nothing'}.")
    values = {
        "format_version": FORMAT_VERSION,
        "title": f"{path.name}: {(shape or 'schaefer').title()} model",
        "model": {"kind": "production", "shape": shape or "schaefer"},
        "data": {"file": path.name, "catch": catch, "indices": indices},
    }
    return case_from(split_sheet(path)[0].absolute(), values, None, changes)


def _columns(table: Table, catch: str | None, indices: list[str]) -> tuple[str, list[str]]:
    table.years()
    names, others = [key(name) for name in table.others], ", ".join(table.others)
    if not indices:
        found = [name for name in names if name.startswith(_INDEX_NAMES) and not _SPREAD.search(name)]
        indices = [name for name in found if not np.isnan(table.numbers(name)).all()]
        if not indices:
            raise InputError(
                f"{table.path}: has no values under a name that begins with cpue, index or survey. "
                f"Choose the indices with --index, from: {others}."
            )
    indices = list(dict.fromkeys(map(key, indices)))
    if catch is None:
        found = [name for name in names if name.startswith(_CATCH_NAMES) and name not in indices]
        found = (
            ["catch"] if "catch" in found else [name for name in found if not re.search("per|rate|/", name)]
        )
        if len(found) != 1:
            raise InputError(
                f"{table.path}: has {len(found)} columns that might be the total catch. "
                f"Choose one with --catch, from: {others}."
            )
        catch = found[0]
    if key(catch) in indices:
        raise InputError(
            f"{table.path}: '{catch}' cannot be both the catch and an index. Choose another column."
        )
    return key(catch), indices


def new_case(
    name: str, folder: Path, data: Path | None, catch: str | None, indices: list[str], changes: dict[str, Any]
) -> None:
    """A bundled case, the example of a kind of model, or a production model for the table `data`."""
    require_known([name], [*SHAPES, *EXAMPLES, *bundled_cases()], "model or bundled case")
    if name not in SHAPES:
        if data or catch or indices or changes:
            raise InputError(
                f"Only {', '.join(SHAPES)} take a table. Leave it out, and edit the copy of {name}."
            )
        return copy_case(EXAMPLES.get(name, name), folder)
    example = Path(__file__).parent / "templates/simulated_stock.csv"
    case = table_case(data or example, name, catch, indices, changes)
    stock = assess(case).data
    last = list(stock.indices.values())[-1]
    text = _template().render(
        settings=case.settings,
        shape=name,
        simulated=data is None,
        size=_rounded(10 * stock.catch.max()),
        tacs=[_rounded(share * stock.catch.mean()) for share in (0.6, 0.8, 1.0, 1.2)],
        level=_rounded(np.nanmedian(last)),
    )
    _fill(folder, [case.path], text)


def copy_case(name: str, folder: Path) -> None:
    _fill(folder, list(filter(Path.is_file, bundled_cases()[name].iterdir())), None)


def _fill(folder: Path, files: list[Path], settings: str | None) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: already exists and is not an empty folder. Choose a new name.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for source in files:
            shutil.copyfile(source, folder / source.name)
        if settings:
            (folder / "case.toml").write_text(settings, "utf-8")
    except OSError as error:
        raise InputError(
            f"{folder}: could not be written ({error.strerror}). Choose another place."
        ) from None


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lobster_jax.workflow"), trim_blocks=True, keep_trailing_newline=True
    )
    environment.filters["toml"] = lambda value: json.dumps(value, ensure_ascii=False)
    return environment.get_template("production.toml.jinja")


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")
