"""Results as figures. Each function returns a matplotlib Figure, which a notebook shows as it is."""

from .fits import plot_bubbles, plot_fits, plot_series
from .posteriors import plot_posterior, plot_traces
from .procedures import plot_fans, plot_frontier, plot_rules, plot_trade_offs
from .production import plot_production, plot_snail_trail

__all__ = [
    "plot_bubbles",
    "plot_fans",
    "plot_fits",
    "plot_frontier",
    "plot_posterior",
    "plot_production",
    "plot_rules",
    "plot_series",
    "plot_snail_trail",
    "plot_traces",
    "plot_trade_offs",
]
