"""The data of a production model."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from ...core.errors import InputError
from ..series import checked_catch, checked_index, checked_years


class Data(eqx.Module):
    """Consecutive years, the total catch of each, and indices of start-of-year biomass.

    Args:
        indices: By name, a value for each year; NaN where there is none.
        biomass_scale: An index is `q * biomass_scale * biomass`. With catches in tonnes, 1000 gives q per kg.
    """

    years: np.ndarray
    catch: np.ndarray
    indices: OrderedDict[str, np.ndarray]
    biomass_scale: np.ndarray

    def __init__(
        self, years: Any, catch: Any, indices: Mapping[str, Any], *, biomass_scale: float = 1.0
    ) -> None:
        self.years = checked_years(years)
        self.catch = checked_catch("catch", catch, self.years)
        self.indices = OrderedDict((name, checked_index(name, x, self.years)) for name, x in indices.items())
        self.biomass_scale = np.asarray(biomass_scale, float)
        if not self.indices:
            raise InputError("A production model needs an abundance index. Give at least one.")
        if not self.catch.any():
            raise InputError(
                "Every catch is 0, so nothing sets the size of the stock. Give the catch history."
            )
