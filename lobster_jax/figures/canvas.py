"""The colours, panels and axes that all figures share.

They avoid pyplot, so they need no screen and leave no global state.
"""

import io
import re
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, ScalarFormatter

from ..core.formatting import significant

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PINK, SKY, RED = "#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00"
GREY, INK = "#9A9A9A", "#222222"
COLOURS = (BLUE, ORANGE, GREEN, PINK, SKY, RED, INK)
LINE_STYLES = ("-", "--", ":", "-.")
DOTS_PER_INCH = 110
LONGEST_NAME = 26  # Characters of a rule's name in a figure.
LEGEND_CHARACTERS_PER_INCH = 13
LEGEND_KEY_WIDTH = 6  # In characters.


class Plot(Figure):
    """A Figure that a notebook can show whether or not pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        return png(self)


class _Panel(Axes):
    """Axes whose legend stands above them unless it is given a `loc`, so that it covers no data."""

    def legend(self, *entries: Any, **options: Any) -> Legend:
        if "loc" in options:
            return super().legend(*entries, **options)
        labels = entries[-1] if entries else self.get_legend_handles_labels()[1]
        room = LEGEND_CHARACTERS_PER_INCH * self.bbox.width / self.figure.dpi
        columns = max(1, int(room // (max(map(len, labels), default=0) + LEGEND_KEY_WIDTH)))
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0, "ncols": columns}
        style = {"frameon": False, "fontsize": "small", "columnspacing": 1.2, "handletextpad": 0.5}
        return super().legend(*entries, **(place | style | options))


class _PlainNumbers(ScalarFormatter):
    """Only a power of ten is set as mathematics. Parsing every tick as that would take far longer."""

    def get_offset(self) -> str:
        return re.sub(r"^1e(.+)$", r"$\\times10^{\1}$", super().get_offset())


def png(figure: Figure) -> bytes:
    """Draw the figure once. `savefig` draws it twice, the first time only to lay it out."""
    image, own_dpi = io.BytesIO(), figure.dpi
    figure.set_dpi(DOTS_PER_INCH)
    try:
        FigureCanvasAgg(figure).print_png(image)
    finally:
        figure.set_dpi(own_dpi)
    return image.getvalue()


def panels(count: int, columns: int = 2, height: float = 2.9, **options: Any) -> tuple[Figure, list[Axes]]:
    """A figure with `count` axes, filled row by row."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Plot(figsize=(9 if columns > 1 else 6.5, height * rows), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, subplot_kw={"axes_class": _Panel}, **options)
    axes = list(np.ravel(grid))
    for spare in axes[count:]:
        spare.remove()
    for ax in axes[:count]:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="#EEEEEE")
        ax.set_axisbelow(True)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(_PlainNumbers(useOffset=False))
        ax.ticklabel_format(scilimits=(-4, 7))
        ax.set_prop_cycle(color=COLOURS)
        ax.xaxis.set_major_locator(MaxNLocator(3 if columns > 2 else 5, steps=[1, 2, 2.5, 5, 10]))
    return figure, axes[:count]


def small_panel(height: float = 3.5) -> tuple[Figure, Axes]:
    """Make a figure of one panel, as wide as half of a laptop's page or the whole of a phone's."""
    figure, (ax,) = panels(1, height=height)
    figure.set_figwidth(4.6)
    return figure, ax


def share_scales(figures: Iterable[Figure]) -> None:
    """Give the same panel of each figure the same vertical scale, so that the eye can compare them."""
    for alike in zip(*(figure.axes for figure in figures), strict=True):
        limits = np.array([ax.get_ylim() for ax in alike])
        for ax in alike:
            ax.set_ylim(limits.min(), limits.max())


def small_columns(count: int) -> int:
    """Choose the number of columns for small panels. Three fit in a row, but four look better as a square."""
    return 2 if count == 4 else 3


def plain(text: object) -> str:
    """Escape a name for matplotlib, which would read what lies between two '$' as mathematics."""
    return str(text).replace("$", r"\$")


def wrapped(text: str, width: int) -> str:
    """Escape a label, and break it into lines of at most `width` characters."""
    return plain(textwrap.fill(text, width))


def shortened(name: object) -> str:
    """Cut the middle out of a long name, since the rules of a grid differ only at the end."""
    text, half = str(name), LONGEST_NAME // 2
    return text if len(text) <= LONGEST_NAME else f"{text[:half]}…{text[1 - half :]}"


def with_unit(text: str, unit: str) -> str:
    return plain(f"{text} ({unit})" if unit else text)


def year_axis(ax: Axes, label: str = "Year", ticks: int = 6) -> None:
    ax.set_xlabel(plain(label))
    ax.xaxis.set_major_locator(MaxNLocator(ticks, integer=True, steps=[1, 2, 5, 10]))


def set_log_scale(ax: Axes, side: str, values: np.ndarray) -> None:
    """Put the "x" or "y" axis on a log scale, with plain numbers for ticks."""
    ax.set(**{f"{side}scale": "log"})
    axis = getattr(ax, f"{side}axis")
    span = values.max() / values.min()
    axis.set_major_locator(
        LogLocator(subs=(1,) if span > 60 else (1, 3) if span > 12 else (1, 2, 5), numticks=5)
    )
    if span < 4:
        axis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(lambda value, _: significant(value, 6))
    axis.set_minor_formatter(NullFormatter())


def axis_name(dim: str) -> str:
    return plain(dim[:1].upper() + dim[1:].replace("_", " "))


def tick_positions(axis: Axis, labels: np.ndarray, ticks: int) -> np.ndarray:
    """Return where to draw `labels` along an axis, and give the axis about that many `ticks`.

    Labels that are text are spaced evenly.
    """
    if labels.dtype.kind in "iuf":
        axis.set_major_locator(MaxNLocator(ticks, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
        return labels
    step = -(-len(labels) // ticks)
    axis.set_ticks(range(0, len(labels), step), [plain(label) for label in labels[::step]])
    return np.arange(len(labels))
