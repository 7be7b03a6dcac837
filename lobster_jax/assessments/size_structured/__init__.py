"""A size-transition model for lobsters and crabs, which contains New Zealand's MSLM and NOAA's GMACS."""

from .estimation import model
from .files.folder import read
from .operating import operating_model

__all__ = ["model", "operating_model", "read"]
