"""A report as one HTML file that needs no network."""

import base64
from dataclasses import dataclass, field
from typing import TypeAlias

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from ..core.formatting import without_exponents
from .canvas import RED, plain, png
from .explorer import Explorer
from .tables import Chances, parts_of


@dataclass
class Gallery:
    """Small figures by their descriptions: side by side on a laptop, and one above another on a phone."""

    figures: dict[str, Figure]
    narrow: bool = False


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
    notes: list[str] = field(default_factory=list)  # About the case. Unlike warnings, they need no action.


def render(page: Page) -> str:
    """Return the page as HTML.

    Every name and message is escaped, so what came from users' files stays text.
    """

    def image(figure: Figure) -> str:
        if page.watermark:
            figure.suptitle(plain(page.watermark), x=0.99, ha="right", fontsize="small", color=RED)
        return base64.b64encode(png(figure)).decode()

    def prepare(item: Item) -> dict[str, object]:
        caption, shown = without_exponents(item[0]), item[1]
        if isinstance(shown, Figure):
            return {"caption": caption, "image": image(shown)}
        if isinstance(shown, Gallery):
            images = {text: image(figure) for text, figure in shown.figures.items()}
            return {"caption": caption, "gallery": images, "narrow": shown.narrow}
        if isinstance(shown, Explorer):
            return {"caption": caption, "explorer": shown.as_json(), "fixed": list(map(prepare, shown.fixed))}
        return {"caption": caption} | ({} if shown is None else {"parts": parts_of(shown)})

    def part(sections: list[Section]) -> list[tuple[str, list[dict[str, object]]]]:
        return [(section.title, list(map(prepare, section.items))) for section in sections]

    loader = jinja2.PackageLoader("lobster_jax", "figures/templates")
    environment = jinja2.Environment(loader=loader, autoescape=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.filters["without_exponents"] = without_exponents
    template = environment.get_template("report.html.jinja")
    return template.render(page=page, manager=part(page.for_the_manager), panel=part(page.for_the_panel))
