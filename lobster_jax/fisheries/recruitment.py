"""Beverton-Holt recruitment by steepness h: the share of unfished recruitment left at a fifth of K."""

from typing import Any


def beverton_holt(depletion: Any, h: Any) -> Any:
    """Recruitment over unfished recruitment, at spawning biomass `depletion * K`."""
    return 4 * h * depletion / (1 - h + (5 * h - 1) * depletion)


def equilibrium_recruitment(spawning_ratio: Any, h: Any) -> Any:
    """Recruitment over unfished recruitment, where spawning per recruit is that share of its unfished value.

    It is negative where the stock cannot replace itself.
    """
    return (4 * h * spawning_ratio - (1 - h)) / ((5 * h - 1) * spawning_ratio)
