"""The state-space assessment model, SAM, of Nielsen and Berg (2014), with ICES's files and advice."""

from ...fisheries.advice_rule import ReferencePoints
from .data import Data
from .estimation import model
from .files.reading import read
from .fleets import Survey
from .projection.forecasting import forecast
from .projection.operating import operating_model
from .projection.reference import per_recruit, reference_points
from .projection.rules import AdviceRule, ShortcutRule
from .tags import Tags

__all__ = [
    "AdviceRule",
    "Data",
    "ReferencePoints",
    "ShortcutRule",
    "Survey",
    "Tags",
    "forecast",
    "model",
    "operating_model",
    "per_recruit",
    "read",
    "reference_points",
]
