"""Tables as a notebook shows them."""

import html
from collections.abc import Iterable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

from .formatting import number

MOST_ROWS = 40


def as_html(heading: str, table: "pd.DataFrame", notes: Iterable[str] = ()) -> str:
    """A heading and notes over a data frame, of which a long one shows both ends. All text is escaped."""
    lines = [f"<strong>{html.escape(heading)}</strong>", *map(html.escape, notes)]
    cells = table.map(number).to_html(max_rows=MOST_ROWS, index_names=False, border=0)
    return f"<div><p>{'<br>'.join(lines)}</p>{cells}</div>"
