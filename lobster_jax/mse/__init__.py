"""Management strategy evaluation: the closed loop, harvest rules, indicators and screening."""

from .choice import Limit, frontier, screen
from .controls import Controlled
from .families.category_3 import ChrRule, RbRule, RfbRule
from .families.constant import ConstantTAC
from .families.constant_f import ConstantF
from .families.index import IndexRatioRule, IndexTargetRule, TwoOverThreeRule
from .families.plateau import PlateauRule
from .families.proportional import ProportionalRule
from .families.slope import SlopeRule, index_weights
from .indicators import (
    AverageVariation,
    Count,
    CycleVariation,
    Ever,
    Final,
    Maximum,
    Mean,
    Minimum,
    PercentOfYears,
    RelativeVariation,
    Risk1,
    Risk2,
    Risk3,
)
from .management import Management
from .reference_set import ReferenceSet
from .results.slick import slick_tables
from .results.summaries import factor_effects, fans, percentiles, summarise
from .rules import grid
from .statistics import statistics

__all__ = [
    "AverageVariation",
    "ChrRule",
    "ConstantF",
    "ConstantTAC",
    "Controlled",
    "Count",
    "CycleVariation",
    "Ever",
    "Final",
    "IndexRatioRule",
    "IndexTargetRule",
    "Limit",
    "Management",
    "Maximum",
    "Mean",
    "Minimum",
    "PercentOfYears",
    "PlateauRule",
    "ProportionalRule",
    "RbRule",
    "ReferenceSet",
    "RelativeVariation",
    "RfbRule",
    "Risk1",
    "Risk2",
    "Risk3",
    "SlopeRule",
    "TwoOverThreeRule",
    "factor_effects",
    "fans",
    "frontier",
    "grid",
    "index_weights",
    "percentiles",
    "screen",
    "slick_tables",
    "statistics",
    "summarise",
]
