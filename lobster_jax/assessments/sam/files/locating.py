"""Finding an assessment's files in a folder, as stockassessment.org, ICES TAF or its owner laid them out."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from ....core.errors import InputError
from ....core.storage import is_litter
from ....engine.model.labels import listing
from ....io.rdata import is_r_data
from .inputs import OF_THE_CATCH, OF_THE_STOCK
from .saved_fit import OTHER_MODELS, NotAFit, SavedFit

ICES_FILES = ("cn.dat", "survey.dat", *OF_THE_STOCK, *OF_THE_CATCH, "dw.dat")
STARTS, TAG_TABLE, ANSWER = "start.csv", "tags.csv", "sam-answer.json"
WEIGHTS = re.compile(r"weights-fleet(\d+)\.csv")
R_SUFFIXES = (".rdata", ".rda", ".rds")
MAX_R_FILES = 30  # That are opened in search of a fit.

_TAF = ("boot", "bootstrap")
# Folders under a project's top, in order of preference.
TABLE_FOLDERS = (
    "",
    *(
        f"{boot}/{data}{own}"
        for data in ("data", "initial/data")
        for own in ("/sam_data", "")
        for boot in _TAF
    ),
    *("data", "sam_data", "data/sam_data", "input"),
)
OTHER_FOLDERS = (
    *("run", "conf", "config", "model", "sam_fit", "sam_config", "data/sam_fit", "data/sam_config"),
    *(
        f"{boot}/{data}/{own}"
        for data in ("data", "initial/data")
        for own in ("sam_fit", "sam_config")
        for boot in _TAF
    ),
)
OLDER_RUN = "baserun"  # On stockassessment.org, the run that the present one is compared with.
_USUAL_FIT = re.compile(r"(run/model|sam_fit/fit)\.r\w+$")
_LIKE_A_FIT = re.compile(r"fit|model")
_LIKE_AN_INPUT = re.compile(r".*\.(dat|cfg)|.*(tag|cv|var|weight|prec|sd|cov|cor|survey|index).*\.(txt|csv)")


@dataclass(frozen=True)
class Layout:
    """`tables` are by their usual names, such as "cn.dat". `others` only look like inputs."""

    tables: dict[str, Path]
    configuration: Path | None
    saved_fit: SavedFit | None
    others: list[Path]
    is_from_outside: bool = False  # Whether the configuration or the fit lay loose beside the folder.


def is_saved_by_r(path: Path) -> bool:
    return path.is_file() and (path.suffix.casefold() in R_SUFFIXES or is_r_data(path))


def holds_an_assessment(folder: Path) -> bool:
    files = _files_under(folder, (*TABLE_FOLDERS, *OTHER_FOLDERS))
    if any(path.name.casefold().endswith(("cn.dat", "survey.dat", "model.cfg")) for path in files):
        return True
    try:  # Other programs' folders hold R's data too.
        return _saved_fit_among(files) is not None
    except InputError:
        return True


def find_layout(
    folder: Path, configuration: Path | None, saved_fit: Literal[False] | None, looks_beside: bool
) -> Layout:
    """`folder` is a project's top, or its tables' folder. A `configuration` that is given is the one used."""
    home = next((own for own in _folders_under(folder, TABLE_FOLDERS) if _prefixes(_files_in(own))), folder)
    tops = [folder, *(_project_roots_above(folder) if looks_beside and home == folder else ())]
    files = [path for top in tops for path in _files_under(top, (*OTHER_FOLDERS, *TABLE_FOLDERS))]
    files = list(dict.fromkeys([*_files_in(home), *files]))
    older = [path for top in tops for path in _files_under(top, [OLDER_RUN]) if _is_named_as_a_fit(path)]
    tables = _tables_in(home)

    def chosen(candidates: list[Path]) -> tuple[Path | None, SavedFit | None]:
        may_use_a_fit = saved_fit is None and configuration is None
        fit = _saved_fit_among(candidates) if may_use_a_fit else None
        return configuration or _configuration_among(candidates, is_needed=fit is None), fit

    found, outside = chosen(files), []
    if looks_beside:
        beside = _files_under(folder.resolve().parent, ("", *OTHER_FOLDERS))
        known = {path.resolve() for path in files}
        outside = [path for path in beside if _defines_a_run(path) and path.resolve() not in known]
    is_from_outside = bool(tables) and not any(found) and any(found := chosen(outside))
    if older and not any(found) and saved_fit is None:
        raise InputError(
            f"{folder}: has no model.cfg or run/model.RData, and {older[0]} is an older run. Add the "
            "configuration, or give that file in place of the folder."
        )
    used = [*tables.values(), found[0], found[1] and found[1].path]
    alike = [
        path for path in files if _LIKE_AN_INPUT.fullmatch(path.name.casefold()) or _is_named_as_a_fit(path)
    ]
    others = [path for path in (*alike, *older, *(outside if tables else ())) if path not in used]
    return Layout(tables, *found, others, is_from_outside)


def shown(paths: Iterable[Path], folder: Path) -> str:
    """A list of the paths for a message, each relative to `folder`."""
    return listing([Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix() for path in paths], 30)


def _entries(folder: Path) -> list[Path]:
    try:
        return sorted(path for path in folder.iterdir() if not (is_litter(path) or path.name.startswith(".")))
    except OSError:
        return []


def _files_in(folder: Path) -> list[Path]:
    return [path for path in _entries(folder) if os.path.isfile(path)]


def _folders_under(top: Path, places: Iterable[str]) -> Iterator[Path]:
    """Those that exist, in any letter case."""
    for place in places:
        found = [top]
        for step in filter(None, place.split("/")):
            found = [path for own in found for path in _entries(own) if path.name.casefold() == step]
        yield from filter(os.path.isdir, found)


def _files_under(top: Path, places: Iterable[str]) -> list[Path]:
    return [path for folder in _folders_under(top, places) for path in _files_in(folder)]


def _project_roots_above(folder: Path) -> list[Path]:
    """The root folder of each project layout in which `folder` could be the one with the tables."""
    whole = folder.resolve()
    steps = [place.split("/") for place in TABLE_FOLDERS if place]
    own = [part.casefold() for part in whole.parts]
    return list(dict.fromkeys(whole.parents[len(s) - 1] for s in steps if own[-len(s) :] == s))


def _prefixes(files: Iterable[Path]) -> list[str]:
    names = [path.name.casefold() for path in files]
    return [name.removesuffix("cn.dat") for name in names if name.endswith("cn.dat")]


def _tables_in(folder: Path) -> dict[str, Path]:
    files = _files_in(folder)
    prefixes, by_name = _prefixes(files), {path.name.casefold(): path for path in files}
    if len(prefixes) > 1 and "" not in prefixes:
        raise InputError(
            f"{folder}: has several catch tables: {listing([f'{prefix}cn.dat' for prefix in prefixes])}. "
            "Keep each assessment's files in a folder of its own."
        )
    prefix = min(prefixes, key=len, default="")
    tables = {name: by_name.get(prefix + name) or by_name.get(name) for name in ICES_FILES}
    own = [name for name in by_name if name in (STARTS, TAG_TABLE, ANSWER) or WEIGHTS.fullmatch(name)]
    found = {name: path for name, path in tables.items() if path} | {name: by_name[name] for name in own}
    for path in found.values():
        if len(twins := [other.name for other in files if other.name.casefold() == path.name.casefold()]) > 1:
            raise InputError(f"{folder}: has both {listing(twins)}. Keep one.")
    return found


def _is_named_as_a_fit(path: Path) -> bool:
    return path.suffix.casefold() in R_SUFFIXES and bool(_LIKE_A_FIT.search(path.stem.casefold()))


def _defines_a_run(path: Path) -> bool:
    return path.suffix.casefold() in (".cfg", *R_SUFFIXES) and path.name.casefold() != "setup.cfg"


def _configuration_among(files: list[Path], is_needed: bool) -> Path | None:
    found = [path for path in files if _defines_a_run(path) and path.suffix.casefold() == ".cfg"]
    if usual := [path for path in found if path.name.casefold() == "model.cfg"]:
        return usual[0]
    if len(found) > 1 and is_needed:
        raise InputError(
            f"{found[0].parent}: there are several configurations: {shown(found, found[0].parent)}. Rename "
            "the one that you want to model.cfg, or name it in a case, with configuration under [data]."
        )
    return found[0] if len(found) == 1 else None


def _saved_fit_among(files: list[Path]) -> SavedFit | None:
    candidates = [path for path in files if path.suffix.casefold() in R_SUFFIXES]
    if usual := [path for path in candidates if _USUAL_FIT.search(path.resolve().as_posix().casefold())]:
        return SavedFit.open(usual[0])
    if len(candidates) > MAX_R_FILES:
        raise InputError(
            f"{candidates[0].parent}: has over {MAX_R_FILES} files of R's data. Give the file of the fit "
            "itself, in place of the folder."
        )
    fits, faults = [], []
    for path in candidates:
        try:
            fits.append(SavedFit.open(path))
        except NotAFit as error:
            faults += [error] if OTHER_MODELS.keys() & error.classes else []
        except InputError as error:
            faults += [error]  # type: ignore[list-item]
    if len(fits) > 1:
        raise InputError(
            f"{fits[0].path.parent}: there are several saved fits: "
            f"{shown((fit.path for fit in fits), fits[0].path.parent)}. Give the file of the one that you "
            "want, in place of the folder."
        )
    if faults and not fits:  # A file that cannot be read may be the only record of the run.
        raise faults[0]
    return fits[0] if fits else None
