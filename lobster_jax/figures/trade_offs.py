"""One indicator against another, with a point for each rule and names that keep clear of each other."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..core.errors import InputError, require_known
from ..mse.choice import Limit
from ..mse.results.summaries import summarise
from .canvas import BLUE, GREY, ORANGE, RED, panels, plain, shortened, small_panel, wrapped
from .labels import label_of

MAX_LABELLED = 24  # With more rules than this, only a few are named.
# In points: the spacing of the places that are tried, the space around a name, and a marker's radius.
STEP, PADDING, MARKER = 3.0, 1.0, 4.0
NEAREST = 400  # The free places that are checked for crossing lines.
CROSSING_COST = 40.0  # A name moves this many points further off to keep a line out of a name,
RIVAL_COST = 8.0  # and this many so as not to stand beside another rule's marker.


def plot_trade_offs(
    table: pd.DataFrame | xr.Dataset, pairs: Sequence[Sequence[str]], labels: Mapping[str, str] | None = None
) -> Figure:
    """Plot a panel for each (x, y) pair of indicators. The rules are named if there are 24 or fewer.

    Args:
        table: From `mse.summarise` or `mse.screen`; or a result from `lj.evaluate`, which is summarised.
        pairs: The names of the indicators on each panel's two axes.
        labels: Plain words for the axes and titles, by name.
    """
    rules = summarise(table) if isinstance(table, xr.Dataset) else table
    if not len(pairs) or any(isinstance(pair, str) or len(pair) != 2 for pair in pairs):
        raise InputError('Give a list of pairs of indicators, such as [("catch_mean", "PGK")].')
    require_known([name for pair in pairs for name in pair], rules.columns, "indicator")
    figure, axes = panels(len(pairs), height=3.6)
    for (x, y), ax in zip(pairs, axes, strict=True):
        _draw_rules(ax, rules, x, y, labels, named=())
    if "passed" in rules:
        _legend_above(axes[0])
    return figure


def plot_trade_off(
    table: pd.DataFrame,
    x: str,
    y: str,
    labels: Mapping[str, str],
    limits: Sequence[Limit],
    named: Sequence[str],
) -> Figure:
    """Plot each rule by one pair of indicators, with any performance limits on them.

    If there are many rules, only the `named` are labelled.
    """
    figure, ax = small_panel(3.3)
    _draw_rules(ax, table, x, y, labels, named)
    lines = [
        (ax.axvline if limit.indicator == x else ax.axhline)(level, color=RED, linestyle="--", linewidth=1)
        for limit in limits
        for level in (limit.at_least, limit.at_most)
        if limit.indicator in (x, y) and level is not None
    ]
    if lines:
        lines[0].set_label("Limit")
    bottom, top = ax.get_ylim()
    ax.set_yticks([tick for tick in ax.get_yticks() if max(bottom, min(0, table[y].min())) <= tick <= top])
    _legend_above(ax)
    return figure


def _draw_rules(
    ax: Axes, table: pd.DataFrame, x: str, y: str, labels: Mapping[str, str] | None, named: Sequence[str]
) -> None:
    points = table[[x, y]].to_numpy(float)
    passed = table["passed"].to_numpy(bool) if "passed" in table else np.ones(len(table), bool)
    ax.plot(*points[passed].T, "o", color=BLUE, markersize=4.5, label="Passed")
    if not passed.all():
        ax.plot(*points[~passed].T, "x", color=GREY, markersize=4.5, label="Failed", zorder=1.9)
    if "too_close" in table and table["too_close"].any():
        close = points[table["too_close"].to_numpy(bool)]
        ax.plot(*close.T, "o", color=ORANGE, fillstyle="none", markersize=8, label="Too close")
    ax.margins(0.14)
    ax.set(xlabel=wrapped(label_of(x, labels), 46), ylabel=wrapped(label_of(y, labels), 32))
    is_drawn = np.isfinite(points).all(1)
    is_named = is_drawn & (table.index.isin(named) | (len(table) <= MAX_LABELLED))
    ax.add_artist(_PointNames(ax, list(table.index[is_named]), points[is_named], points[is_drawn]))


def _legend_above(ax: Axes) -> None:
    spacing = {"borderaxespad": 0, "columnspacing": 0.8, "handletextpad": 0.3, "handlelength": 1.4}
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, fontsize="small", **spacing)


class _PointNames(Artist):
    """Places the names just before they are drawn, when their sizes and that of the axes are known."""

    def __init__(self, ax: Axes, names: Sequence[object], named: np.ndarray, every_point: np.ndarray) -> None:
        super().__init__()
        self.set(zorder=0, in_layout=False)
        self.ax, self.named, self.every_point = ax, named, every_point
        style = {"ha": "center", "va": "center", "fontsize": 7.5, "in_layout": False}
        self.texts = [
            ax.text(0.5, 0.5, plain(shortened(name)), transform=ax.transAxes, **style)  # type: ignore[arg-type]
            for name in names
        ]
        self.lines = LineCollection([], colors=GREY, linewidths=0.5, transform=ax.transAxes, zorder=1.8)
        self.lines.set_in_layout(False)
        ax.add_collection(self.lines, autolim=False)

    def draw(self, renderer: RendererBase) -> None:
        ax, pixels = self.ax, float(np.asarray(renderer.points_to_pixels(1.0)))
        for text in self.texts:
            text.set_visible(True)
        spots, others = (
            (ax.transData.transform(points) - ax.bbox.p0) / pixels
            for points in (self.named, self.every_point)
        )
        halves = [
            np.array(text.get_window_extent(renderer).size) / pixels / 2 + PADDING for text in self.texts
        ]
        size, lines = np.array(ax.bbox.size) / pixels, []
        places = _free_places(spots, halves, others, size)
        for text, spot, half, place in zip(self.texts, spots, halves, places, strict=True):
            text.set_visible(place is not None)
            if place is not None:
                text.set_position(tuple(place / size))
                lines.append(np.array([spot, spot.clip(place - half, place + half)]) / size)
        self.lines.set_segments(lines)


def _free_places(
    spots: np.ndarray, halves: Sequence[np.ndarray], markers: np.ndarray, size: np.ndarray
) -> list[np.ndarray | None]:
    """Return the centre of each spot's name, which reaches `halves` to each side; None if there is no room.

    It is the nearest place that is clear of the markers and the earlier names. Everything is in points.
    """
    across, up = (np.arange(0, length, STEP) for length in size)
    centres, reaches = markers, np.full(markers.shape, MARKER)
    on_lines, along = np.empty((0, 2)), np.linspace(0.15, 1, 16)[:, None]
    places: list[np.ndarray | None] = []
    for spot, half in zip(spots, halves, strict=True):
        meets_across, meets_up = (
            abs(line[:, None] - centres[:, side]) < half[side] + reaches[:, side]
            for side, line in enumerate((across, up))
        )
        columns, rows = np.nonzero(meets_across.astype(float) @ meets_up.T.astype(float) == 0)
        free = np.column_stack([across[columns], up[rows]])
        free = free[((free >= half) & (free <= size - half)).all(1)]
        if not len(free):
            places.append(None)
            continue
        gaps = np.hypot(*(spot.clip(free - half, free + half) - spot).T) + 0.1 * np.hypot(*(free - spot).T)
        nearest = np.argsort(gaps, kind="stable")[:NEAREST]
        free, gaps = free[nearest], gaps[nearest]
        lines = spot + along * (spot.clip(free - half, free + half) - spot)[:, None]
        names = slice(len(markers), None)
        crosses_a_name = (abs(lines[:, :, None] - centres[names]) < reaches[names]).all(-1).any((1, 2))
        covers_a_line = (abs(free[:, None] - on_lines) < half).all(-1).any(1)
        rivals = markers[np.hypot(*(markers - spot).T) > MARKER]
        is_by_a_rival = (abs(free[:, None] - rivals) < half + 2.5 * MARKER).all(-1).any(1)
        costs = CROSSING_COST * crosses_a_name + CROSSING_COST * covers_a_line + RIVAL_COST * is_by_a_rival
        best = np.argmin(gaps + costs)
        places.append(free[best])
        centres, reaches = np.vstack([centres, free[best]]), np.vstack([reaches, half])
        on_lines = np.vstack([on_lines, lines[best]])
    return places
