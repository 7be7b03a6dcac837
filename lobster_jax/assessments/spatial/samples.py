"""Samples of lengths or of pack categories, as proportions on the model's years and classes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...core.errors import InputError
from ...core.formatting import year_spans
from ...fisheries.compositions import padded


class Samples(NamedTuple):
    """`numbers` by year (rows) and class. `classes` are lower edges; the end classes take the tails.

    Args:
        years: Those of the rows.
    """

    years: ArrayLike
    classes: ArrayLike
    numbers: ArrayLike


class Composition(NamedTuple):
    proportions: np.ndarray  # (years, groups), NaN where unsampled.
    labels: tuple[str, ...]
    is_padded: bool  # Since it has zeros, which its likelihood cannot take.


def composition(
    name: str,
    parts: Sequence[Samples],
    sizes: np.ndarray,
    *,
    years: np.ndarray,
    edges: np.ndarray,
    likelihood: str,
) -> tuple[Composition, np.ndarray]:
    """`parts` has one for each sex, or one for both. It also returns the group into which each size falls."""
    numbers, pooling, labels = [], [], []
    for i, samples in enumerate(parts):
        sampled, classes, counts = (np.asarray(part, float) for part in samples)
        pooled = np.eye(len(classes))[np.searchsorted(classes[1:], sizes, side="right")]
        if counts.shape != (len(sampled), len(classes)) or not (counts >= 0).all():
            raise InputError(
                f"The {name} need numbers of 0 or more, with a row for each year and a column for each class."
            )
        if not (np.diff(classes) > 0).all() or not pooled.any(0).all():
            raise InputError(
                f"The {name} have classes out of order, or finer or further out than the model's. "
                "Refine its edges."
            )
        if name != "packs" and not np.isclose(classes[1:, None], edges).any(1).all():
            raise InputError(
                f"The {name} have a class whose lower edge is not one of the model's edges. "
                "Make them line up."
            )
        labels += [f"{'MF'[i] * (len(parts) > 1)}{edge:g}" for edge in classes]
        numbers.append((years[:, None] == sampled) @ counts)
        pooling.append(np.eye(len(parts))[i, :, None, None] * pooled)
    listed = np.array([np.isin(years, samples.years) for samples in parts])
    if (lopsided := years[~listed.all(0) & np.hstack(numbers).any(1)]).size:
        raise InputError(
            f"The {name} have only one sex in {year_spans(lopsided)}. Give the other, with 0 if none were "
            "caught; or leave those years out if it was not measured."
        )
    joined = np.hstack(numbers)
    if not joined.any():
        raise InputError(f"The {name} have no samples in {years[0]} to {years[-1]}. Check their years.")
    proportions = joined / np.where(joined.any(1), joined.sum(1), np.nan)[:, None]
    has_zeros = bool((proportions == 0).any()) and likelihood == "logistic-normal"
    proportions = np.asarray(padded(proportions)) if has_zeros else proportions
    return Composition(proportions, tuple(labels), has_zeros), np.concatenate(pooling, -1)
