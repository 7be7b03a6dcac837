"""Numbers as people read them."""

import math
from numbers import Real

import numpy as np


def number(value: object) -> str:
    """Four significant figures, or a whole number if it is larger; blank for NaN."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, Real):
        return str(value)
    if math.isnan(value):
        return ""
    return f"{float(value):.0f}" if 1e3 <= abs(float(value)) < 1e9 else f"{float(value) + 0.0:.4g}"
