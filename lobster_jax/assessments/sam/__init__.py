"""The state-space assessment model, SAM, of Nielsen and Berg (2014), with ICES's files and advice."""

from ...fisheries.advice_rule import ReferencePoints
from .data import Data, Survey
from .estimation import model
from .files import read
from .forecasting import forecast
from .operating import operating_model
from .reference import per_recruit, reference_points
from .rules import AdviceRule, ShortcutRule

__all__ = [
    "AdviceRule",
    "Data",
    "ReferencePoints",
    "ShortcutRule",
    "Survey",
    "forecast",
    "model",
    "operating_model",
    "per_recruit",
    "read",
    "reference_points",
]
