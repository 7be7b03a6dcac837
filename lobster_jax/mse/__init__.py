"""Management strategy evaluation: the closed loop, harvest rules, indicators and screening."""

from .choice import Limit, frontier, screen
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
from .rules import ConstantTAC, PlateauRule, ProportionalRule, grid
from .slope import SlopeRule, index_weights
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
