"""Numbers as people read them, and tables as a notebook shows them."""

import html
import math
from collections.abc import Iterable
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import pandas as pd

MAX_ROWS = 40


def number(value: object) -> str:
    """Four significant figures, or a whole number if it is larger; blank for NaN."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, Real):
        return str(value)
    if math.isnan(value):
        return ""
    return f"{float(value):.0f}" if 1e3 <= abs(float(value)) < 1e9 else f"{float(value) + 0.0:.4g}"


def year_spans(years: ArrayLike) -> str:
    """Every one of `years`, with runs of three or more shortened: '1990, 1991 and 1995 to 1999'."""
    ordered, parts = np.unique(np.asarray(years, int)), []
    for run in np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1):
        parts += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else list(map(str, run))
    return " and ".join([", ".join(parts[:-1]), parts[-1]] if len(parts) > 1 else parts)


def as_html(heading: str, table: "pd.DataFrame", notes: Iterable[str] = ()) -> str:
    """A heading and notes over a data frame, of which a long one shows both ends. All text is escaped."""
    lines = [f"<strong>{html.escape(heading)}</strong>", *map(html.escape, notes)]
    cells = table.map(number).to_html(max_rows=MAX_ROWS, index_names=False, border=0)
    return f"<div><p>{'<br>'.join(lines)}</p>{cells}</div>"
