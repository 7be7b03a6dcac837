"""An age-structured model fitted to indices and lengths, after Rademeyer and Butterworth (2014)."""

from .data import Compositions, Data, Fishery, Knots, LifeHistory, Recruitment, Survey
from .estimation import model, starts
from .operating import operating_model

__all__ = [
    "Compositions",
    "Data",
    "Fishery",
    "Knots",
    "LifeHistory",
    "Recruitment",
    "Survey",
    "model",
    "operating_model",
    "starts",
]
