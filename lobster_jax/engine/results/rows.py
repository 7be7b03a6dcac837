"""Places and names for the rows of an observed term, which may have several rows in a year, or no years."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from ..model.labels import Labels
from .record import FittedSeries


class RowAxis(NamedTuple):
    """What a term's rows are ordered by, in words, and each row's value of it."""

    name: str
    values: np.ndarray


def row_axis(labels: Labels, term: str, series: FittedSeries) -> RowAxis:
    """Return the rows' years; or else their own labels, if those are numbers; or else their positions."""
    if series.years is not None:
        return RowAxis("year", series.years)
    own = _own_labels(labels, term, series)
    if own is not None and own.dtype.kind in "iuf":
        return RowAxis(labels.dims[term][0].removeprefix(f"{term}_").replace("_", " "), own)
    return RowAxis("position", np.arange(len(series.observed)))


def row_names(labels: Labels, term: str, series: FittedSeries) -> list[str]:
    """Return a different name for each row: its year if that is enough, and otherwise its own label.

    Rows that would still share a name are numbered.
    """
    values, own = row_axis(labels, term, series).values, _own_labels(labels, term, series)
    if own is not None and (series.years is None or _turns(values).any()):
        values = own
    counts = Counter(values.tolist())
    return [
        f"{value} no. {turn + 1}" if counts[value] > 1 else str(value)
        for value, turn in zip(values.tolist(), _turns(values), strict=True)
    ]


def side_by_side(values: np.ndarray, widest: float = 1.0) -> np.ndarray:
    """Move equal values apart, in order, over at most `widest` and never as far as the next value."""
    turns = _turns(values)
    if not turns.any():
        return values
    room = np.diff(np.unique(values)).astype(float).min(initial=widest)
    return values + room * turns / (turns.max() + 1)


def _turns(values: np.ndarray) -> np.ndarray:
    """Return how many earlier values equal each one."""
    order, turns = np.argsort(values, kind="stable"), np.zeros(len(values), int)
    turns[order] = np.arange(len(values)) - np.searchsorted(values[order], values[order])
    return turns


def _own_labels(labels: Labels, term: str, series: FittedSeries) -> np.ndarray | None:
    """A term may share its name, and so its labels, with a derived quantity of another length."""
    dims = labels.dims.get(term)
    own = labels.coords.get(dims[0]) if dims else None
    return own if own is not None and len(own) == len(series.observed) else None
