"""The spatial case that `init` writes for a user's tables."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...cases.assessment import Assessment
from ...cases.case import CaseFile
from ...cases.columns import Columns
from ...cases.series import catch_history
from ...cases.starters import NewCase, Request, one_or_list
from ...core.errors import InputError
from ...io.cells import key
from ...io.compositions import compositions_in
from ...io.tables import Table


def new_case(request: Request, assess: Callable[[CaseFile], Assessment]) -> NewCase:
    tables, columns = request.series()
    lengths = request.table(request.lengths) if request.lengths else None
    catch, cpue = _by_area(columns, lengths, tables.place)
    years = catch_history(tables, columns.catch).years
    edges = {"first": 40.0, "last": 140.0, "step": 2.5}
    if lengths:
        pairs = sorted(set(zip(lengths.text("area"), lengths.text("sex"), strict=True)))
        classes = np.unique(
            np.concatenate([compositions_in(lengths.where(area=a, sex=s), "lower").classes for a, s in pairs])
        )
        step = float(np.diff(classes).min()) if len(classes) > 1 else edges["step"]
        below, above = min(3, classes[0] // step), np.ceil(max(140 - classes[-1], 4 * step) / step)
        edges = {
            "first": float(classes[0] - below * step),
            "last": float(classes[-1] + above * step),
            "step": step,
        }
    if columns.errors:
        request.notices.append(
            "This model estimates each area's SD of CPUE, and does not use the stated errors."
        )
    text = request.render(
        Path(__file__).parent / "case.toml.jinja",
        title=f"{request.data[0].name}: spatial model",
        catch=catch,
        cpue=cpue,
        edges=edges,
        last_recruits=int(max(years[-1] - 8, min(years[0] + 2, years[-1]))),
    )
    assess(request.draft(text))
    return NewCase(request.files, {"case.toml": text})


def _by_area(
    columns: Columns, lengths: Table | None, place: str
) -> tuple[dict[str, str | list[str]], dict[str, str]]:
    """The columns of catch and of CPUE. With one index, there is one area."""
    if len(columns.indices) == 1:
        area = lengths.text("area")[0] if lengths else "all"
        return {area: one_or_list(columns.catch)}, {area: columns.indices[0]}

    def area_of(name: str) -> str:
        return key(name.rpartition(":")[2] if ":" in name else name.partition("_")[2])

    cpue = {area_of(name): name for name in columns.indices}
    catch: dict[str, str | list[str]] = {area_of(name): name for name in columns.catch}
    if catch.keys() != cpue.keys() or len(cpue) < len(columns.indices) or len(catch) < len(columns.catch):
        raise InputError(
            f"{place}: the spatial model needs a catch and one CPUE for each area. Head them catch_AREA and "
            "cpue_AREA. For several indices of one area, use catch-at-length or a production model."
        )
    return catch, cpue
