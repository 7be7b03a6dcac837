"""Results that are only the edge of a search: a stock's size on a bound, or an MSY at a cap."""

import numpy as np

from ..engine.model.model import Model
from ..engine.results.fit import Fit
from ..fisheries.cohorts import MAX_HARVESTED
from ..stocks.reference_points import AT_THE_LIMIT

NEGLIGIBLE_FISHING = 1e-4  # If the fishing never took this much, no index can have shown its effect.


def size_hazards(model: Model, fit: Fit, pressure: str, scale: str | None = None) -> list[str]:
    """Say so if the stock's size is set by a bound. Its standard error then looks small, and is no guide.

    Args:
        pressure: The name of the yearly fishing mortality or harvest rate.
        scale: The parameter that sets the size of the stock, if one does.
    """
    heaviest = float(np.max(fit.estimates[pressure]))
    if heaviest < NEGLIGIBLE_FISHING:
        sign = f"the stock has run off to a size at which the heaviest fishing was a rate of {heaviest:.1g}"
    elif scale and not model.parameters[scale].fixed and fit.converged and fit.std_errors[scale] == 0:
        sign = f"{scale} is on a bound"
    else:
        return []
    return [f"These data cannot determine the stock's size: {sign}. Add data, or a prior on catchability."]


def harvest_cap_caveats(harvest_rate: float) -> list[str]:
    """For a model with Pope's equation, given the share of the most selected age that MSY takes."""
    if not harvest_rate > AT_THE_LIMIT * MAX_HARVESTED:
        return []
    return [
        f"The yield is still rising at the highest harvest rate allowed, {MAX_HARVESTED:g}. So MSY, Bmsy and "
        "Fmsy are the values at that cap, and not at a maximum. Check the selectivity and the steepness."
    ]
