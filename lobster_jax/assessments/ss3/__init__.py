"""Carrying on from a finished fit of Stock Synthesis (SS3), by Methot and colleagues. Nothing is refitted."""

from .operating import operating_model
from .stock import read

__all__ = ["operating_model", "read"]
