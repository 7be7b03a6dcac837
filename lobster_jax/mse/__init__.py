"""Management strategy evaluation: the closed loop, harvest rules, indicators and screening."""

from .choice import Limit, frontier, screen
from .indicators import AverageVariation, Ever, Final, Maximum, Mean, Minimum, PercentOfYears
from .rules import ConstantTAC, PlateauRule, ProportionalRule, grid
from .summaries import fans, summarise

__all__ = [
    "AverageVariation",
    "ConstantTAC",
    "Ever",
    "Final",
    "Limit",
    "Maximum",
    "Mean",
    "Minimum",
    "PercentOfYears",
    "PlateauRule",
    "ProportionalRule",
    "fans",
    "frontier",
    "grid",
    "screen",
    "summarise",
]
