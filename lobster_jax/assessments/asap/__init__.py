"""The statistical catch-at-age model ASAP3, of Legault and Restrepo (1998), with any number of fleets."""

from .data import Data
from .estimation import model
from .files.dat import read
from .inputs import Discards, Estimated, FirstYear, Fleet, Index, Recruitment, Selectivity
from .operating import operating_model, project

__all__ = [
    "Data",
    "Discards",
    "Estimated",
    "FirstYear",
    "Fleet",
    "Index",
    "Recruitment",
    "Selectivity",
    "model",
    "operating_model",
    "project",
    "read",
]
