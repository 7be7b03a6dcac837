"""The Pella-Tomlinson surplus-production model, with Schaefer and Fox as special cases."""

from ...fisheries.priors import InverseGammaVariance
from .data import Data
from .estimation import model, observed_production, starts
from .operating import operating_model
from .refitting import RefitRule

__all__ = [
    "Data",
    "InverseGammaVariance",
    "RefitRule",
    "model",
    "observed_production",
    "operating_model",
    "starts",
]
