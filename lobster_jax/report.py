"""Results as figures. Each function returns a matplotlib Figure, which a notebook shows as it is."""

from .assessments.catch_at_length.figures import plot_growth, plot_selectivity, plot_stock_recruit
from .assessments.production.figures import plot_production, plot_snail_trail
from .assessments.spatial.figures import plot_areas
from .figures.diagnostics import plot_diagnostic
from .figures.fits import plot_bubbles, plot_fits, plot_series
from .figures.performance import plot_kobe_by_year, plot_quilt, plot_violins, plot_worms
from .figures.posteriors import plot_posterior, plot_traces
from .figures.procedures import plot_fans, plot_frontier, plot_rules
from .figures.structured import plot_compositions, plot_overlay
from .figures.trade_offs import plot_trade_offs

__all__ = [
    "plot_areas",
    "plot_bubbles",
    "plot_compositions",
    "plot_diagnostic",
    "plot_fans",
    "plot_fits",
    "plot_frontier",
    "plot_growth",
    "plot_kobe_by_year",
    "plot_overlay",
    "plot_posterior",
    "plot_production",
    "plot_quilt",
    "plot_rules",
    "plot_selectivity",
    "plot_series",
    "plot_snail_trail",
    "plot_stock_recruit",
    "plot_traces",
    "plot_trade_offs",
    "plot_violins",
    "plot_worms",
]
