"""Cases made from nothing: the settings for bare data, and new folders to edit."""

import shutil
from pathlib import Path

from ..assessments.kinds import KINDS, kind_called
from ..assessments.production.shape import SHAPES
from ..cases.case import CaseFile, bundled_cases, case_from
from ..cases.columns import Choices
from ..cases.schema import Options
from ..cases.settings import TableSettings
from ..cases.starters import NewCase, Request, one_or_list
from ..core.errors import InputError, require_known
from ..core.progress import say
from ..core.storage import FORMAT_VERSION, is_litter


def implied_case(name: str, scenario: str | None, changes: Options) -> CaseFile | None:
    """The case for another program's file or folder, such as one of ICES files; None for anything else."""
    path = Path(name).resolve()
    if not path.exists() or path.suffix == ".toml" or (path / "case.toml").exists():
        return None
    for kind in map(kind_called, KINDS):
        if (settings := kind.implied_settings(path)) is not None:
            return case_from(path, settings, scenario, changes)
    return None


def table_case(request: Request, changes: Options) -> CaseFile:
    """A production model for tables of year, catch and indices. It says which columns it uses."""
    require_known([request.name], SHAPES, "model")
    _, columns = request.series(only_yearly_errors=True)
    first, *others = request.data
    values = {
        "format_version": FORMAT_VERSION,
        "title": f"{first.name}: {request.name.title()} model",
        "model": {"kind": "production", "shape": request.name},
        "data": {
            "file": one_or_list([first.name, *(str(path.absolute()) for path in others)]),
            "catch": one_or_list(columns.catch),
            "indices": columns.indices,
            **columns.errors_by_scale(),
        },
    }
    return case_from(request.files[0], values, None, changes)


def new_case(request: Request, folder: Path) -> None:
    """A small case for the user's data; or with none, a bundled case or the example of a kind of model."""
    starters = {name: kind for kind in map(kind_called, KINDS) for name in kind.starters}
    require_known([request.name], [*starters, *bundled_cases()], "model or bundled case")
    _require_empty(folder)
    is_plain = (
        not (request.data or request.lengths)
        and request.choices == Choices()
        and request.tables == TableSettings()
    )
    kind = starters.get(request.name)
    example = kind.starters[request.name] if kind else request.name
    if is_plain and example:
        return copy_case(example, folder)
    if kind is None or kind.new_case is None:
        raise InputError(
            f"{request.name} is a bundled case, with its own data. For yours, choose from: "
            f"{', '.join(starters)}."
        )
    if not request.data and example:
        raise InputError("Those options describe a table. Name it with --data.")
    written = kind.new_case(request)
    for notice in request.notices:
        say(notice)
    _fill(folder, written)


def copy_case(name: str, folder: Path) -> None:
    _require_empty(folder)
    _fill(folder, NewCase(list(filter(Path.is_file, bundled_cases()[name].iterdir())), {}))


def _require_empty(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or not all(map(is_litter, folder.iterdir()))):
        raise InputError(f"{folder}: already exists and is not an empty folder. Choose a new name.")


def _fill(folder: Path, case: NewCase) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for source in case.copies:
            shutil.copyfile(source, folder / source.name)
        for name, text in case.texts.items():
            (folder / name).write_text(text, "utf-8")
    except OSError as error:
        raise InputError(
            f"{folder}: could not be written ({error.strerror}). Choose another place."
        ) from None
