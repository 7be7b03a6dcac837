"""Cautions for zeros that may stand for unknown values. Each names its years, and says how they are read."""

from collections.abc import Iterable

import numpy as np

from ..core.formatting import year_spans

RECENT = 3  # A fleet that fished in so many last years is not taken to have ended.


class Caution(str):
    """A notice of something assumed that could change the answer. It counts among a fit's warnings."""


def add_notices(notices: list[str], found: Iterable[str]) -> None:
    """A table may be read several times, and each thing is said once."""
    notices.extend(text for text in found if text not in notices)


def cautions_among(notices: Iterable[str]) -> list[str]:
    return [str(text) for text in notices if isinstance(text, Caution)]


def closed_years(what: str, years: np.ndarray, catch: np.ndarray) -> list[Caution]:
    """`what` is the subject of a sentence, such as "The catch"."""
    if not (closed := years[catch == 0]).size:
        return []
    last = (
        " The last year's F is then 0, and projections start from a closed fishery." if catch[-1] == 0 else ""
    )
    return [
        Caution(
            f"{what} is 0 in {year_spans(closed)}, which is read as no fishing.{last} "
            "If a catch is unknown or not yet reported, give an estimate."
        )
    ]


def pauses(what: str, years: np.ndarray, catch: np.ndarray) -> list[Caution]:
    """For a part of the catch that is nothing between its catches, or that stops just before the end."""
    fished = catch > 0
    goes_on = (np.cumsum(fished[::-1])[::-1] > 0) | fished[-RECENT:].any()
    if not (paused := years[(np.cumsum(fished) > 0) & goes_on & ~fished]).size:
        return []
    return [
        Caution(
            f"{what} is 0 or absent in {year_spans(paused)}, which is read as none taken. If a catch is "
            "unknown or not yet reported, give an estimate."
        )
    ]


def exact_years(what: str, years: np.ndarray, errors: np.ndarray) -> list[Caution]:
    """For a column of an index's errors, which are NaN where the index has no value."""
    if not (exact := years[errors == 0]).size:
        return []
    return [
        Caution(
            f"{what} is 0 in {year_spans(exact)}, which is read as no sampling error. No year of the index "
            "then has more weight. If an error is unknown, give an estimate."
        )
    ]


def empty_samples(what: str, years: np.ndarray) -> list[Caution]:
    """For `years` that have a row of numbers by class, but no fish in it."""
    if not years.size:
        return []
    return [
        Caution(
            f"{what} are all 0 in {year_spans(years)}, which is read as no sample. Fill in the numbers, or "
            "take those years out of the table."
        )
    ]


def empty_classes(what: str, years: np.ndarray, proportions: np.ndarray) -> list[str]:
    """A notice for compositions with Punt and Kennedy's likelihood, which takes a zero as missing."""
    if not (gapped := years[(proportions == 0).any(1)]).size:
        return []
    return [
        f"{what} have classes with 0 in {year_spans(gapped)}. The punt-kennedy likelihood leaves those "
        "classes out; the other likelihoods fit them."
    ]
