"""Results as figures. Each function returns a matplotlib Figure, which a notebook shows as it is."""

from .diagnostics import plot_diagnostic
from .fits import plot_bubbles, plot_fits, plot_series
from .posteriors import plot_posterior, plot_traces
from .procedures import plot_fans, plot_frontier, plot_rules, plot_trade_offs
from .production import plot_production, plot_snail_trail
from .structured import (
    plot_areas,
    plot_compositions,
    plot_growth,
    plot_overlay,
    plot_selectivity,
    plot_stock_recruit,
)

__all__ = [
    "plot_areas",
    "plot_bubbles",
    "plot_compositions",
    "plot_diagnostic",
    "plot_fans",
    "plot_fits",
    "plot_frontier",
    "plot_growth",
    "plot_overlay",
    "plot_posterior",
    "plot_production",
    "plot_rules",
    "plot_selectivity",
    "plot_series",
    "plot_snail_trail",
    "plot_stock_recruit",
    "plot_traces",
    "plot_trade_offs",
]
