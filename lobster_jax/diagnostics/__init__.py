"""The checks that a review panel asks for, on any model. Each gives an xarray Dataset with a `verdict`."""

from .posteriors import check_posterior, compare_loo
from .suite import Diagnostics

__all__ = ["Diagnostics", "check_posterior", "compare_loo"]
