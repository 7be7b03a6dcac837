"""A sex- and area-structured model fitted to CPUE and lengths, after Johnston and Butterworth (2012)."""

from .data import Data, Growth, GrowthPriors, Recruitment
from .estimation import model
from .operating import operating_model
from .samples import Samples
from .selectivity import Dome, Logistic, Olrac

__all__ = [
    "Data",
    "Dome",
    "Growth",
    "GrowthPriors",
    "Logistic",
    "Olrac",
    "Recruitment",
    "Samples",
    "model",
    "operating_model",
]
