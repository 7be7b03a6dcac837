"""A report as one HTML file that needs no network."""

import base64
from dataclasses import dataclass, field
from typing import TypeAlias

import jinja2
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..core.formatting import number
from .canvas import RED, plain, png
from .explorer import Explorer

LONGEST_UNWRAPPED = 25  # Characters in a cell.
ERROR_SIGN = " ± "  # What follows it in a cell is set in small type.
TOO_CLOSE = "too close to call"  # A cell that ends with this is highlighted.
SHADES = (50, 60, 70, 80, 90)  # Chances, in percent, at which a cell becomes darker.


@dataclass
class Gallery:
    """Small figures by their descriptions: side by side on a laptop, and one above another on a phone."""

    figures: dict[str, Figure]
    narrow: bool = False


@dataclass
class Chances:
    """A table whose cells are shaded by `percent`, and hold `text`."""

    percent: pd.DataFrame
    text: pd.DataFrame


Item: TypeAlias = tuple[str, Figure | Gallery | pd.DataFrame | Chances | Explorer | None]


@dataclass
class Section:
    """A heading over captioned figures and tables. A caption with nothing to show is a paragraph."""

    title: str
    items: list[Item] = field(default_factory=list)


@dataclass
class Page:
    title: str
    is_sound: bool
    verdict: str
    hazards: list[str]
    warnings: list[str]
    for_the_manager: list[Section]
    for_the_panel: list[Section]
    watermark: str
    footer: str
    first_line: str = ""  # It stands above the title.


def render(page: Page) -> str:
    """Return the page as HTML.

    Every name and message is escaped, so what came from users' files stays text.
    """

    def image(figure: Figure) -> str:
        if page.watermark:
            figure.suptitle(plain(page.watermark), x=0.99, ha="right", fontsize="small", color=RED)
        return base64.b64encode(png(figure)).decode()

    def prepare(item: Item) -> dict[str, object]:
        caption, shown = item
        if isinstance(shown, Figure):
            return {"caption": caption, "image": image(shown), "is_wide": shown.get_figwidth() > 7}
        if isinstance(shown, Gallery):
            images = {text: image(figure) for text, figure in shown.figures.items()}
            return {"caption": caption, "gallery": images, "narrow": shown.narrow}
        if isinstance(shown, Explorer):
            return {"caption": caption, "explorer": shown.as_json(), "fixed": list(map(prepare, shown.fixed))}
        return {"caption": caption} | ({} if shown is None else _table(shown))

    def part(sections: list[Section]) -> list[tuple[str, list[dict[str, object]]]]:
        return [(section.title, list(map(prepare, section.items))) for section in sections]

    loader = jinja2.PackageLoader("lobster_jax", "figures/templates")
    environment = jinja2.Environment(loader=loader, autoescape=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    template = environment.get_template("report.html.jinja")
    return template.render(page=page, manager=part(page.for_the_manager), panel=part(page.for_the_panel))


def _cell(text: str, style: str) -> tuple[str, str, str]:
    value, _, error = text.partition(ERROR_SIGN) if style != "prose" else (text, "", "")
    if text.endswith(TOO_CLOSE):
        return text, "", "close"
    return value, error, "pair" if style != "prose" and (error or " → " in text) else style


def _table(shown: pd.DataFrame | Chances) -> dict[str, object]:
    """Lay out a table for the template, with each cell as its text, its error and its style."""
    table = shown.text if isinstance(shown, Chances) else shown
    texts = table.map(number).to_numpy()
    is_prose = [any(len(text) > LONGEST_UNWRAPPED for text in column) for column in texts.T]
    column_styles = ["prose" if prose else "" for prose in is_prose]
    styles = np.broadcast_to(np.array(column_styles, object), texts.shape)
    if isinstance(shown, Chances):
        shades = np.searchsorted(SHADES, shown.percent.fillna(0).round().to_numpy(), "right")
        styles = np.char.add("shade-", shades.astype(str))
    return {
        "corner": table.index.name or "",
        "header": list(zip(map(str, table.columns), column_styles, strict=True)),
        "rows": [
            (str(name), list(map(_cell, *cells)))
            for name, *cells in zip(table.index, texts, styles, strict=True)
        ],
    }
