"""A folder's ICES tables and model.cfg, with any weights and tags in CSV files beside them."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ....core.errors import InputError
from ....engine.model.labels import listing
from ....io.ices import AgeTable, Key, read_age_table, read_keys, read_surveys
from ....io.tables import open_table
from ..configuration import Configuration, model_ages, unknown_keys
from ..fleets import CATCH, Survey
from ..tags import TAG_COLUMNS, Tags
from .inputs import OF_THE_CATCH, OF_THE_STOCK, Inputs, Notes, modelled_arguments, without_gaps
from .locating import TAG_TABLE, WEIGHTS
from .saved_fit import same_keys

REQUIRED = ("cn.dat", "survey.dat", *OF_THE_STOCK, "cw.dat")
SHARES = ("mo.dat", "pf.dat", "pm.dat")
ROUNDING = 1e-6  # Tables agree if their values differ by no more than this share.


def inputs_in(folder: Path, files: Mapping[str, Path], configuration: Configuration, notes: Notes) -> Inputs:
    """`files` are by their usual names."""
    if absent := [name for name in REQUIRED if name not in files]:
        raise InputError(
            f"{folder}: has no {', '.join(absent)}. Put the assessment's ICES files, or its saved fit, in "
            "that folder."
        )
    catch, surveys = read_age_table(files["cn.dat"]), read_surveys(files["survey.dat"])
    if catch.surplus:
        notes.notices.append(
            f"{catch.path.name}: {catch.surplus} columns beyond age {catch.ages[-1]} are dropped, and not "
            "summed, as in SAM."
        )
    for survey in surveys:
        if survey.years[0] < catch.years[0]:
            raise InputError(
                f"{files['survey.dat']}, line {survey.line}: '{survey.name}' starts in {survey.years[0]}, "
                "before the catch does. Add those years to cn.dat and the other tables, with NA for an "
                "unknown catch."
            )
    years = np.arange(catch.years[0], max(catch.years[-1], *(survey.years[-1] for survey in surveys)) + 1)
    ages = model_ages(configuration, [catch.ages, *(survey.ages for survey in surveys)])
    tables, modelled = {}, modelled_arguments(configuration)
    for file, argument in (OF_THE_STOCK | OF_THE_CATCH).items():
        if file not in files:
            notes.notices.append(f"There is no {file}, so the landings take the catch's value for it.")
            continue
        table = read_age_table(files[file])
        if file in OF_THE_STOCK:
            tables[argument] = _of_the_stock(file, table, years, ages, argument in modelled, notes)
        elif argument in modelled:  # SAM fits the catch weights of all the model's years that have them.
            own_years = years[years <= max(table.years[-1], catch.years[-1])]
            tables[argument] = _of_the_stock(file, table, own_years, ages, True, notes)
        else:
            tables[argument] = _of_the_catch(file, table, catch.years, ages, notes)

    weights = _weight_files(files, 1 + len(surveys))
    fleets = [(CATCH, catch.years, catch.ages, catch.values, 0.0)]
    fleets += [(own.name, own.years, own.ages, own.values, own.time) for own in surveys]  # type: ignore[misc]
    first, *others = (
        Survey(
            name, own_years, own_ages, values, time, _weights(weights.get(number), own_years, values, notes)
        )
        for number, (name, own_years, own_ages, values, time) in enumerate(fleets, 1)
    )
    return Inputs(first, others, ages, tables, configuration, _tags(files.get(TAG_TABLE)))


def configuration_of(keys: Mapping[str, Key]) -> Configuration:
    """Later versions of SAM write more keys, which must not stop a file from being read."""
    given, unknown = {}, unknown_keys(dict.fromkeys(keys, ()))
    for name, key in keys.items():
        is_matrix = len({len(row) for row in key.rows}) == 1
        if name not in unknown:
            values = key.rows if is_matrix else [value for row in key.rows for value in row]
            given[name] = np.array(values, object)
    return given


def agrees_with(inputs: Inputs, name: str, path: Path) -> bool:
    """Whether a text file, of this usual name, says what a saved fit's `inputs` do."""

    def same(first: object, second: object) -> bool:
        first, second = np.asarray(first, float), np.asarray(second, float)
        first, second = np.where(first > 0, first, 0), np.where(second > 0, second, 0)
        return first.shape == second.shape and bool(np.allclose(first, second, rtol=ROUNDING, atol=0))

    try:
        if name == "model.cfg":
            return same_keys(configuration_of(read_keys(path)), inputs.configuration)
        if name == "survey.dat":
            tables = read_surveys(path)
            return len(tables) == len(inputs.surveys) and all(
                same(table.years, own.years) and same(table.values, own.values) and same(table.time, own.time)
                for table, own in zip(tables, inputs.surveys, strict=True)
            )
        table, first_year = read_age_table(path), np.min(inputs.catch.years)
        if name == "cn.dat":
            columns = np.isin(table.ages, np.asarray(inputs.catch.ages))
            return same(table.years, inputs.catch.years) and same(
                table.values[:, columns], inputs.catch.values
            )
        if (fitted := inputs.tables.get((OF_THE_STOCK | OF_THE_CATCH).get(name, ""))) is None:
            return True
        part = _part(table, first_year + np.arange(len(fitted)), inputs.ages, True, Notes()).values
        return same(np.where(np.isnan(part), fitted, part), fitted)
    except InputError:
        return False


def _part(table: AgeTable, years: np.ndarray, ages: np.ndarray, by_position: bool, notes: Notes) -> AgeTable:
    """Its cells for these years and ages.

    Where only its headings differ, SAM goes by position, and so does this.
    """
    places = []
    for what, own, wanted in (("years", table.years, years), ("ages", table.ages, ages)):
        if np.isin(wanted, own).all():
            places.append(wanted - own[0])
        elif len(own) == len(wanted) and (by_position or what == "ages"):
            notes.notices.append(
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
    file: str, table: AgeTable, years: np.ndarray, ages: np.ndarray, may_have_gaps: bool, notes: Notes
) -> np.ndarray:
    table = _part(table, years, ages, file in ("pf.dat", "cw.dat"), notes)
    is_sound = (table.values >= 0) & (table.values <= (1 if file in SHARES else np.inf))
    allowed = "from 0 to 1" if file in SHARES else "of 0 or more"
    _require(table, is_sound | (may_have_gaps & np.isnan(table.values)), allowed)
    return table.values


def _of_the_catch(
    file: str, table: AgeTable, years: np.ndarray, ages: np.ndarray, notes: Notes
) -> np.ndarray:
    table = _part(table, years, ages, True, notes)
    if file == "cw.dat":
        _require(table, ~(table.values < 0), "of 0 or more")
    gaps = np.isnan(table.values)
    _require(table, ~(gaps & gaps.all(0)), "of 0 or more")
    return without_gaps(table.values, table.path.name, notes)


def _weight_files(files: Mapping[str, Path], fleets: int) -> dict[int, Path]:
    """By the fleet's number, from 1 for the catch."""
    found = {int(match[1]): path for name, path in files.items() if (match := WEIGHTS.fullmatch(name))}
    for number, path in found.items():
        if not 1 <= number <= fleets:
            raise InputError(
                f"{path}: there are {fleets} fleets, the catch being the first. Correct its number."
            )
    return found


def _weights(path: Path | None, years: np.ndarray, values: np.ndarray, notes: Notes) -> np.ndarray | None:
    """Shaped as a fleet's `values`. The file has a column of years, and one for each age."""
    if path is None:
        return None
    table = open_table(path, missing=[]).by_year()
    if len(table.others) != values.shape[1]:
        raise InputError(
            f"{path}: has {len(table.others)} columns of weights, and the fleet has {values.shape[1]} of "
            "values. Give a column of years, and then one for each age."
        )
    given, own_years = np.column_stack([table.numbers(column) for column in table.others]), table.years()
    for row, column in np.argwhere(given <= 0):
        table.refuse(row, table.others[column], "is not above 0. Leave it blank for no weight.")
    weights = np.full(values.shape, np.nan)
    weights[np.isin(years, own_years)] = given[np.isin(own_years, years)]
    if (unweighted := years[~np.isin(years, own_years) & (values > 0).any(1)]).size:
        notes.cautions.append(
            f"{path.name} has no row for {listing([str(year) for year in unweighted])}, so those "
            "observations have no weights. Add a row for each year. A blank row means no weights."
        )
    if (surplus := own_years[~np.isin(own_years, years)]).size:
        notes.cautions.append(
            f"{path.name} has rows for {listing([f'{year:g}' for year in surplus])}, when the fleet has "
            "no observations. They are NOT used. Check that the file has the right fleet's number."
        )
    return weights


def _tags(path: Path | None) -> Tags | None:
    if path is None:
        return None
    table = open_table(path, missing=[])
    return Tags(*map(table.numbers, TAG_COLUMNS))
