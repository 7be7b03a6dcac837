"""Numbers as people read them."""

import math
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike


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
