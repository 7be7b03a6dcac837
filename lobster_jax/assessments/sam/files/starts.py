"""start.csv: where parameters start, and which of their elements are fixed, tied or bounded."""

from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from ....cases.case import located
from ....core.errors import require_known
from ....engine.model.labels import listing
from ....engine.model.parameter import Parameter
from ....io.tables import open_table
from .inputs import Notes
from .saved_estimates import MAY_BE_IDLE

COLUMNS = ("name", "index", "value", "fixed", "share", "lower", "upper")  # The last three are optional.


def read_starts(
    path: Path, parameters: Mapping[str, Parameter], notes: Notes
) -> dict[str, dict[str, np.ndarray]]:
    """The changes to `parameters`. Each row is one element, and `index` counts from 0."""
    table = open_table(path, missing=[])
    headings, blank = [name.casefold() for name in table.header], np.full(len(table.rows), np.nan)
    required = map(table.numbers, COLUMNS[1:4])
    optional = (table.numbers(name) if name in headings else blank for name in COLUMNS[4:])
    changes: dict[str, dict[str, np.ndarray]] = {}
    idle = []
    for row, cells in enumerate(zip(table.text("name"), *required, *optional, strict=True)):
        name, index, value, fixed, share, lower, upper = cells
        if not (index >= 0 and index % 1 == 0 and np.isfinite(value) and fixed in (0, 1) and not share < 0):
            table.refuse(
                row, "name", "needs a whole index and any share from 0, a value, and fixed as 0 or 1."
            )
        if name not in MAY_BE_IDLE or fixed:
            with located(path, f"line {table.lines[row]}"):
                require_known([name], parameters, "parameter")
        size = np.size(parameters[name].init) if name in parameters else 0
        if index >= size:
            if fixed or np.isfinite([share, lower, upper]).any():
                table.refuse(row, "index", f"is too large: {name} has {size} elements, counted from 0.")
            idle.append(f"{name}[{index:g}]")
            continue
        own, given = _by_element(parameters[name]), {"share": share, "lower": lower, "upper": upper}
        given |= {"init": value, "fixed": fixed or own["fixed"].flat[int(index)]}
        for part, cell in given.items():
            if not np.isnan(cell):
                changes.setdefault(name, {}).setdefault(part, own[part]).flat[int(index)] = cell
    if idle:
        notes.notices.append(f"{path.name}: the model has no {listing(idle)}, so those starts are not used.")
    return changes


def start_rows(
    parameters: Mapping[str, Parameter], changes: Mapping[str, Mapping[str, np.ndarray]]
) -> Iterator[tuple[str | float, ...]]:
    """What `read_starts` would turn into these `changes`, less the starts of the random effects."""
    for name, given in changes.items():
        is_idle = _by_element(parameters[name])["fixed"].ravel()
        blank = np.full(is_idle.shape, np.nan)
        columns = (np.ravel(given.get(part, blank)) for part in ("init", "fixed", "share", "lower", "upper"))
        for index, (value, fixed, share, lower, upper) in enumerate(zip(*columns, strict=True)):
            if not is_idle[index] and (fixed or not parameters[name].random):
                yield name, index, value, int(fixed), share if share >= 0 else np.nan, lower, upper


def _by_element(parameter: Parameter) -> dict[str, np.ndarray]:
    """A parameter's own fields. Each element has a label to itself, which is negative."""
    shape, (lower, upper) = np.shape(parameter.init), parameter.limits()
    return {
        "init": np.array(parameter.init, float),
        "fixed": np.broadcast_to(parameter.held(), shape).copy(),
        "share": np.array(-1.0 - np.arange(np.size(parameter.init)).reshape(shape)),
        "lower": np.full(shape, lower, float),
        "upper": np.full(shape, upper, float),
    }
