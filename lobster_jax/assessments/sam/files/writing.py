"""A saved fit as text files that a person can edit, and which give the same answer."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..biology_fields import FIELDS
from ..configuration import modelled_tables
from ..estimation import model
from ..fleets import Survey
from ..tags import TAG_COLUMNS
from .answer import answer_text
from .inputs import OF_THE_CATCH, OF_THE_STOCK, Inputs
from .locating import ANSWER, STARTS, TAG_TABLE
from .reading import Reading
from .starts import COLUMNS, start_rows


def as_text_files(reading: Reading) -> dict[str, str]:
    """By their names."""
    inputs, catch = reading.inputs, reading.inputs.catch
    first_year = int(np.min(catch.years))
    texts = {
        "cn.dat": _age_table(
            "catch in numbers", first_year, np.asarray(catch.ages), np.asarray(catch.values)
        ),
        "survey.dat": f"Surveys\n{100 + len(inputs.surveys)}\n" + "".join(map(_survey, inputs.surveys)),
        "model.cfg": _configuration(inputs),
    }
    for file, argument in (OF_THE_STOCK | OF_THE_CATCH).items():
        if argument in inputs.tables:
            texts[file] = _age_table(
                argument.replace("_", " "), first_year, inputs.ages, inputs.tables[argument]
            )
    for number, fleet in enumerate((catch, *inputs.surveys), 1):
        if fleet.weights is not None:
            columns = ["weight"] if fleet.ages is None else [f"age {age}" for age in np.asarray(fleet.ages)]
            rows = np.column_stack([np.asarray(fleet.years), np.asarray(fleet.weights)])
            texts[f"weights-fleet{number}.csv"] = _csv(["year", *columns], rows)
    if inputs.tags is not None:
        texts[TAG_TABLE] = _csv(TAG_COLUMNS, np.column_stack([getattr(inputs.tags, n) for n in TAG_COLUMNS]))
    parameters = model(reading.data.replaced(parameters={})).parameters
    texts[STARTS] = _csv(COLUMNS, start_rows(parameters, reading.data.parameters))
    if reading.answer is not None:
        fixed_effects = {
            name: x for name, x in reading.answer.estimates.items() if not parameters[name].random
        }
        texts[ANSWER] = answer_text(replace(reading.answer, estimates=fixed_effects), texts)
    return texts


def _cell(value: str | float, missing: str = "NA") -> str:
    """Thirteen figures hide the rounding that SAM's logarithms leave in the user's own numbers."""
    if isinstance(value, str):
        return value
    return f"{value:.13g}" if np.isfinite(value) else missing


def _rows(table: Iterable[Iterable[str | float]]) -> str:
    return "".join("\t".join(map(_cell, row)) + "\n" for row in table)


def _csv(header: Sequence[str], rows: Iterable[Iterable[str | float]]) -> str:
    return "".join(",".join(_cell(value, "") for value in row) + "\n" for row in (header, *rows))


def _age_table(title: str, first_year: int, ages: np.ndarray, values: np.ndarray) -> str:
    heading = f"The {title}\n1 2\n{first_year} {first_year + len(values) - 1}\n{ages[0]} {ages[-1]}\n1\n"
    return heading + _rows(values)


def _survey(survey: Survey) -> str:
    years, ages = np.asarray(survey.years), np.asarray([-1] if survey.ages is None else survey.ages)
    time, effort = _cell(survey.time), np.ones(len(years))
    heading = f"{survey.name}\n{years[0]} {years[-1]}\n1 1 {time} {time}\n{ages[0]} {ages[-1]}\n"
    return heading + _rows(np.column_stack([effort, np.asarray(survey.values)]))


def _configuration(inputs: Inputs) -> str:
    """In the form that SAM's saveConf writes."""
    modelled = modelled_tables(inputs.configuration)
    idle = [
        key for table, own in FIELDS.items() if table not in modelled for key in (own.mean_key, own.error_key)
    ]
    parts = ["# SAM's configuration. A matrix has a row for each fleet, and a column for each age.\n"]
    for name, values in inputs.configuration.items():
        if name not in idle:
            rows = np.atleast_2d(np.asarray(values, object)) if np.size(values) else ()
            quoted = [[f'"{value}"' if isinstance(value, str) else value for value in row] for row in rows]
            parts.append(f"${name}\n{_rows(quoted)}")
    return "\n".join(parts)
