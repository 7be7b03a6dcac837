"""Management strategy evaluation: the closed loop, harvest rules, indicators and screening."""

from .choice import Limit, frontier, screen
from .families.constant import ConstantTAC
from .families.plateau import PlateauRule
from .families.proportional import ProportionalRule
from .families.slope import SlopeRule, index_weights
from .indicators import (
    AverageVariation,
    Count,
    Ever,
    Final,
    Maximum,
    Mean,
    Minimum,
    PercentOfYears,
    RelativeVariation,
)
from .rules import grid
from .summaries import fans, percentiles, summarise

__all__ = [
    "AverageVariation",
    "ConstantTAC",
    "Count",
    "Ever",
    "Final",
    "Limit",
    "Maximum",
    "Mean",
    "Minimum",
    "PercentOfYears",
    "PlateauRule",
    "ProportionalRule",
    "RelativeVariation",
    "SlopeRule",
    "fans",
    "frontier",
    "grid",
    "index_weights",
    "percentiles",
    "screen",
    "summarise",
]
