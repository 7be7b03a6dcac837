"""The model file that `init python` writes for a user's tables."""

import re
from pathlib import Path

import numpy as np

from ...cases.case import located
from ...cases.series import catch_history, index_rows
from ...cases.starters import NewCase, Request
from ..series import checked_catch, checked_index, checked_years

HERE = Path(__file__).parent


def new_case(request: Request) -> NewCase:
    """The series are written again as one plain table, so that the model file can be short."""
    request.refuse_lengths()
    tables, columns = request.series()
    with located(tables.path):
        years, catch, rows = catch_history(tables, columns.catch)
        series = {"year": checked_years(years), "catch": checked_catch("catch", catch, years)}
        index_rows(tables, years, columns.indices, years_after=0)
        for name in columns.indices:
            heading = re.sub(r"[\W_]+", "_", name).strip("_") or "index"
            while heading in series:
                heading += "_2"
            series[heading] = checked_index(name, tables.numbers(name)[rows], years)
    if columns.errors:
        request.notices.append("model.py estimates each index's SD, and does not use the stated errors.")
    lines = [
        ",".join("" if np.isnan(value) else f"{value:.12g}" for value in row)
        for row in zip(*series.values(), strict=True)
    ]
    texts = {
        "series.csv": "\n".join([",".join(series), *lines, ""]),
        "model.py": request.render(HERE / "model.py.jinja", indices=list(series)[2:]),
        "case.toml": request.render(HERE / "case.toml.jinja", title=f"{request.data[0].name}: my own model"),
    }
    return NewCase([], texts)
