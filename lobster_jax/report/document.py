"""A report as one HTML file that needs no network."""

import base64
from dataclasses import dataclass, field
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from ..core.formatting import number
from .canvas import png


@dataclass
class Section:
    """A heading over captioned figures and tables. A caption with nothing to show is a paragraph."""

    title: str
    items: list[tuple[str, Figure | pd.DataFrame | None]] = field(default_factory=list)


def render(
    title: str, sound: bool, verdict: list[str], warnings: list[str], sections: list[Section], footer: str
) -> str:
    """The page. Every name and message is escaped, so what came from users' files stays text."""

    def prepare(caption: str, shown: Figure | pd.DataFrame | None) -> dict[str, Any]:
        if isinstance(shown, Figure):
            return {"caption": caption, "image": base64.b64encode(png(shown)).decode()}
        if shown is None:
            return {"caption": caption}
        rows = [[str(name), *map(number, values)] for name, *values in shown.itertuples()]
        return {"caption": caption, "header": ["", *map(str, shown.columns)], "rows": rows}

    environment = jinja2.Environment(loader=jinja2.PackageLoader("lobster_jax", "report"), autoescape=True)
    return environment.get_template("report.html.jinja").render(
        title=title,
        sound=sound,
        verdict=verdict,
        warnings=warnings,
        sections=[(section.title, [prepare(*item) for item in section.items]) for section in sections],
        footer=footer,
    )
