"""Numbers as people read them, and tables as a notebook shows them."""

import html
import math
import re
from collections.abc import Iterable
from numbers import Real
from typing import TYPE_CHECKING, SupportsFloat

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import pandas as pd

MAX_ROWS = 40
LARGEST_WRITTEN_OUT = 1e15


def number(value: object) -> str:
    """Four significant figures, or a whole number if it is larger; blank for NaN."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, Real):
        return str(value)
    if math.isnan(value):
        return ""
    is_large = 1e3 <= abs(float(value)) < LARGEST_WRITTEN_OUT
    return f"{float(value):.0f}" if is_large else f"{float(value) + 0.0:.4g}"


def significant(value: SupportsFloat, figures: int) -> str:
    """Round to so many significant figures, and write a large number out: 10300, and not 1.03e+04."""
    return without_exponents(f"{float(value):.{figures}g}")


def without_exponents(text: str) -> str:
    """Write out the large numbers in a sentence, which the format 'g' gives as 1.026e+04.

    A number in quotation marks is the user's own text, and stays as it is.
    """

    def written_out(found: re.Match[str]) -> str:
        return f"{float(found[0]):.0f}" if float(found[0]) < LARGEST_WRITTEN_OUT else found[0]

    return re.sub(r"(?<![\w.'])\d(\.\d+)?e\+\d\d\b", written_out, text)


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


def value_range(values: ArrayLike) -> str:
    """The least and the greatest, to three figures; or one number if those are the same."""
    ends = (number(float(f"{float(end(np.asarray(values))):.3g}")) for end in (np.min, np.max))
    return " to ".join(dict.fromkeys(ends))
