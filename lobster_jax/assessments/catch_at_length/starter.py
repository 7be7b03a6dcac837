"""The catch-at-length case that `init` writes for a user's tables."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...cases.assessment import Assessment
from ...cases.case import CaseFile
from ...cases.starters import NewCase, Request, one_or_list, rounded
from ...core.errors import InputError
from ...io.compositions import NumbersByClass, compositions_in


class _Classes(NamedTuple):
    """The model's length classes, and guesses that lie among them."""

    first: float
    last: float
    step: float
    knots: list[float]
    Linf: float
    mature_from: float


def new_case(request: Request, assess: Callable[[CaseFile], Assessment]) -> NewCase:
    _, columns = request.series()
    classes = _Classes(first=2, last=130, step=2, knots=[30, 50], Linf=100, mature_from=50)
    if request.lengths:
        classes = _classes_for(compositions_in(request.table(request.lengths)), request.lengths)
    text = request.render(
        Path(__file__).parent / "case.toml.jinja",
        title=f"{request.data[0].name}: catch-at-length model",
        catch=one_or_list(columns.catch),
        columns=columns,
        errors=columns.errors_by_scale(),
        classes=classes,
    )
    assess(request.draft(text))
    return NewCase(request.files, {"case.toml": text})


def _classes_for(samples: NumbersByClass, path: Path) -> _Classes:
    lengths = samples.classes
    if len(lengths) < 4 or not np.allclose(np.diff(lengths), lengths[1] - lengths[0]):
        raise InputError(f"{path}: needs four or more evenly spaced classes. Write 0 for an empty class.")
    step, totals = lengths[1] - lengths[0], samples.numbers.sum(1, keepdims=True)
    shares = np.sum(samples.numbers / np.where(totals > 0, totals, 1), 0)

    def at(share: float) -> float:
        return float(lengths[np.searchsorted(np.cumsum(shares), share * shares.sum())])

    knots = sorted({at(0.02), at(0.15), at(0.4), at(0.02) + step})
    return _Classes(
        first=rounded(lengths[0] - step * (np.ceil(lengths[0] / step) - 1), 10),
        last=rounded(lengths[-1] + step * np.ceil(0.3 * lengths[-1] / step), 10),
        step=rounded(step, 10),
        knots=knots,
        Linf=at(0.97),
        mature_from=at(0.3),
    )
