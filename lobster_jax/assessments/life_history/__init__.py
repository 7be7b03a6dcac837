"""A stock with no assessment, simulated from its growth and maturity as by Fischer et al. (2020, 2021)."""

from .operating import operating_model
from .stock import Stock

__all__ = ["Stock", "operating_model"]
