"""A folder of ICES files, with any model.cfg, as `Data`."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...core.errors import InputError
from ...core.progress import say
from ...core.storage import PathLike
from ...io.ices import AgeTable, Key, read_age_table, read_keys, read_surveys
from ...io.tables import open_table
from .data import Data, Survey
from .keys import BadKey, Configuration, model_ages, unknown_keys

# By file: the argument of `Data`, and the most that a value can be.
OF_THE_STOCK = {
    "nm.dat": ("natural_mortality", np.inf),
    "mo.dat": ("maturity", 1.0),
    "sw.dat": ("stock_weight", np.inf),
    "pf.dat": ("F_before_spawning", 1.0),
    "pm.dat": ("M_before_spawning", 1.0),
}
OF_THE_CATCH = {"cw.dat": "catch_weight", "lw.dat": "landed_weight", "lf.dat": "landed_fraction"}
OPTIONAL = ("lw.dat", "lf.dat", "dw.dat", "model.cfg", "start.csv")
FILES = ("cn.dat", "survey.dat", *OF_THE_STOCK, "cw.dat", *OPTIONAL)
_WEIGHTS = re.compile(r"weights-fleet(\d+)\.csv")


def files_in(folder: Path) -> dict[str, Path]:
    """Those that belong to an assessment, by their names in lower case."""
    found = (
        {path.name.casefold(): path for path in sorted(folder.iterdir()) if path.is_file()}
        if folder.is_dir()
        else {}
    )
    return {name: path for name, path in found.items() if name in FILES or _WEIGHTS.fullmatch(name)}


def read(folder: PathLike) -> Data:
    """The assessment in a folder of ICES files: cn.dat, survey.dat and the rest, with or without a model.cfg.

    A damaged file, or an option that is not supported, is refused with its name and line.
    """
    return read_folder(Path(folder), say)


def read_folder(folder: Path, notice: Callable[[str], None]) -> Data:
    files = files_in(folder)
    if absent := [name for name in FILES if name not in files and name not in OPTIONAL]:
        raise InputError(
            f"{folder}: has no {', '.join(absent)}. Put the assessment's ICES files in that folder."
        )
    catch, surveys = read_age_table(files["cn.dat"]), read_surveys(files["survey.dat"])
    keys = read_keys(files["model.cfg"]) if "model.cfg" in files else {}
    configuration = _configuration(keys, notice)
    if not keys:
        notice("There are no settings in a model.cfg, so SAM's defaults are used.")
    if catch.surplus:
        notice(
            f"cn.dat: {catch.surplus} columns beyond age {catch.ages[-1]} are dropped, and not summed, as "
            "in SAM."
        )
    for survey in surveys:
        if survey.years[0] < catch.years[0]:
            raise InputError(
                f"{files['survey.dat']}, line {survey.line}: '{survey.name}' starts in {survey.years[0]}, "
                "before the catch does. Add those years to cn.dat and the other tables, with NA for an "
                "unknown catch."
            )
    years = np.arange(catch.years[0], max(catch.years[-1], *(survey.years[-1] for survey in surveys)) + 1)
    weights = _weights(files, 1 + len(surveys))
    try:
        ages = model_ages(configuration, [catch.ages, *(survey.ages for survey in surveys)])
        tables = {
            name: _of_the_stock(read_age_table(files[file]), years, ages, most, notice)
            for file, (name, most) in OF_THE_STOCK.items()
        }
        for file, name in OF_THE_CATCH.items():
            if file in files:
                tables[name] = _of_the_catch(read_age_table(files[file]), catch.years, ages, notice)
            else:
                notice(f"There is no {file}, so the landings take the catch's value for it.")
        indices = [
            Survey(survey.name, survey.years, survey.ages, survey.values, survey.time, weights.get(number))
            for number, survey in enumerate(surveys, 2)
        ]
        return Data(
            catch.years,
            catch.ages,
            catch.values,
            indices,
            configuration=configuration,
            weights=weights.get(1),
            **tables,
        )
    except BadKey as error:
        place = (
            f"{files['model.cfg']}, line {keys[error.key].line}"
            if error.key in keys
            else f"{folder}, by default"
        )
        raise InputError(f"{place}: {error}") from None
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(str(folder)) else f"{folder}: {error}") from None


def _configuration(keys: dict[str, Key], notice: Callable[[str], None]) -> Configuration:
    """Later versions of SAM write more keys, which must not stop a file from being read."""
    given = {}
    for name, key in keys.items():
        is_matrix = len({len(row) for row in key.rows}) == 1
        given[name] = np.array(
            key.rows if is_matrix else [value for row in key.rows for value in row], object
        )
    if unknown := unknown_keys(given):
        notice(
            f"model.cfg: {', '.join(unknown)} is not known here, and is NOT used. Check that SAM did not "
            "use it."
        )
    return {name: value for name, value in given.items() if name not in unknown}


def _part(
    table: AgeTable, years: np.ndarray, ages: np.ndarray, by_position: bool, notice: Callable[[str], None]
) -> AgeTable:
    """Its cells for these years and ages.

    Where only its headings differ, SAM goes by position, and so does this.
    """
    places = []
    for what, own, wanted in (("years", table.years, years), ("ages", table.ages, ages)):
        if np.isin(wanted, own).all():
            places.append(wanted - own[0])
        elif len(own) == len(wanted) and (by_position or what == "ages"):
            notice(
                f"{table.path.name}: its {what} are read as {wanted[0]} to {wanted[-1]}, whatever its "
                "heading says."
            )
            places.append(np.arange(len(own)))
        else:
            raise InputError(
                f"{table.path}, line {3 if what == 'years' else 4}: covers the {what} {own[0]} to "
                f"{own[-1]}, and the model needs {wanted[0]} to {wanted[-1]}. Add the rest."
            )
    return table._replace(
        years=years, ages=ages, values=table.values[np.ix_(*places)], lines=table.lines[places[0]]
    )


def _require(table: AgeTable, sound: np.ndarray, allowed: str) -> None:
    if (wrong := np.argwhere(~sound)).size:
        row, column = wrong[0]
        raise InputError(
            f"{table.path}, line {table.lines[row]}: the value for age {table.ages[column]} is "
            f"{table.values[row, column]:g}. Give one {allowed}."
        )


def _of_the_stock(
    table: AgeTable, years: np.ndarray, ages: np.ndarray, most: float, notice: Callable[[str], None]
) -> np.ndarray:
    table = _part(table, years, ages, table.path.stem.casefold() == "pf", notice)
    _require(
        table, (table.values >= 0) & (table.values <= most), "from 0 to 1" if most == 1 else "of 0 or more"
    )
    return table.values


def _of_the_catch(
    table: AgeTable, years: np.ndarray, ages: np.ndarray, notice: Callable[[str], None]
) -> np.ndarray:
    table = _part(table, years, ages, True, notice)
    if table.path.stem.casefold() == "cw":
        _require(table, ~(table.values < 0), "of 0 or more")
    values, gaps = np.maximum(table.values, 0), np.isnan(table.values)
    _require(table, ~(gaps & gaps.all(0)), "of 0 or more")
    if gaps.any():
        notice(f"{table.path.name}: {gaps.sum()} missing values take the mean for their age.")
    return np.where(gaps, np.nanmean(values, 0), values)


def _weights(files: dict[str, Path], fleets: int) -> dict[int, np.ndarray]:
    """By the fleet's number, from 1 for the catch. Each file has a column of years, and one for each age."""
    found = {}
    for name, path in files.items():
        if numbered := _WEIGHTS.fullmatch(name):
            if not 1 <= int(numbered[1]) <= fleets:
                raise InputError(
                    f"{path}: there are {fleets} fleets, the catch being the first. Correct its number."
                )
            table = open_table(path).by_year()
            found[int(numbered[1])] = np.column_stack([table.numbers(column) for column in table.others])
    return found


def starts_in(path: Path) -> dict[str, dict[int, tuple[float, bool]]]:
    """By name and index (from 0) in a start.csv: the element's start, and whether it is fixed."""
    table, found = open_table(path, missing=[]), dict[str, dict[int, tuple[float, bool]]]()
    rows = zip(table.text("name"), *map(table.numbers, ("index", "value", "fixed")), strict=True)
    for row, (name, index, value, fixed) in enumerate(rows):
        if not (index >= 0 and index % 1 == 0 and np.isfinite(value) and fixed in (0, 1)):
            table.refuse(row, "name", "needs a whole index from 0, a value, and fixed as 0 or 1.")
        found.setdefault(name, {})[int(index)] = (value, bool(fixed))
    return found
