"""Recaptures of tagged fish, which measure the numbers at age in the year of release."""

from dataclasses import dataclass, fields

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpy.typing import ArrayLike

from ...core.arrays import Array, Values
from ...core.errors import InputError
from ...engine.distributions.zero_heavy import NegativeBinomial
from ...engine.model.parameter import Parameter
from ...engine.model.terms import ObservedTerm, observe

TAGS = "tags"  # The term.
FISH_IN_A_UNIT = 1000  # With tags, SAM takes the numbers at age to be in thousands.
MAX_TAG_TYPES = 1000


@dataclass(frozen=True)
class Tags:
    """Tag recaptures, with one element in each array for each release year, year class and recapture year.

    The catch at age must then be in thousands of fish.

    Args:
        release_year, recapture_year: Calendar years.
        year_class: The year in which the fish were of age 0.
        scanned: How many fish of that year class were searched for tags in the recapture year.
        released: How many were tagged in the release year.
        recaptured: How many of those were found. NaN is missing, and 0 means that none was found.
        type: From 1. Each type of tag has its own survival after release, and its own overdispersion.
    """

    release_year: ArrayLike
    recapture_year: ArrayLike
    year_class: ArrayLike
    scanned: ArrayLike
    released: ArrayLike
    recaptured: ArrayLike
    type: ArrayLike = 1


TAG_COLUMNS = tuple(column.name for column in fields(Tags))


class FractionalCounts(NegativeBinomial):
    """Counts that need not be whole, as when a recapture of unknown age is shared among year classes."""

    support = dist.constraints.nonnegative

    def as_standard(self, values: Array) -> tuple[NegativeBinomial, jax.Array]:
        """Quantile residuals are those of the nearest whole counts."""
        return NegativeBinomial(self.expected, self.size), jnp.round(values)


class Recaptures(eqx.Module):
    """`Tags`, checked and placed among the model's years and ages."""

    years: np.ndarray  # Of recapture, but no later than the model's last.
    rows: np.ndarray
    columns: np.ndarray
    chances: np.ndarray  # Fish scanned times fish released.
    counts: np.ndarray
    type_key: np.ndarray

    def __init__(self, tags: Tags, years: np.ndarray, ages: np.ndarray) -> None:
        try:
            table = np.broadcast_arrays(
                *(np.ravel(getattr(tags, name)).astype(float) for name in TAG_COLUMNS)
            )
        except ValueError:
            raise InputError("The arrays of the tags must be numbers, and all of one length.") from None
        released_in, recaptured_in, year_class, scanned, released, counts, kind = table
        age = released_in - year_class
        is_missing = np.isnan(counts) | ((counts == 0) & (scanned * released == 0))
        for is_sound, fault in (
            (np.isin(released_in, years), f"a release_year from {years[0]} to {years[-1]}"),
            (recaptured_in >= released_in, "a recapture_year that is not before the release"),
            (np.isin(age, np.arange(ages[0], 200)), f"a year_class that is {ages[0]} or older at release"),
            (is_missing | ((scanned > 0) & (released > 0)), "numbers scanned and released above 0"),
            (is_missing | ((counts >= 0) & np.isfinite(counts)), "a number recaptured of 0 or more"),
            (np.isin(kind, np.arange(1, MAX_TAG_TYPES)), "a type that is a whole number from 1"),
        ):
            if not is_sound.all():
                raise InputError(f"Row {np.argmin(is_sound) + 1} of the tags needs {fault}. Correct it.")
        if is_missing.all():
            raise InputError("The tags have no observations. Fill them in, or leave them out.")
        self.years = np.minimum(recaptured_in, years[-1]).astype(int)
        self.rows = (released_in - years[0]).astype(int)
        self.columns = (np.minimum(age, ages[-1]) - ages[0]).astype(int)
        self.chances = np.where(is_missing, 1.0, scanned * released)
        self.counts = np.where(is_missing, np.nan, counts)
        self.type_key = kind.astype(int) - 1

    def term(self, p: Values, ln_N: jax.Array) -> ObservedTerm:
        survival = jax.nn.sigmoid(p["logitReleaseSurvival"])[self.type_key]
        expected = self.chances * survival * jnp.exp(-ln_N[self.rows, self.columns]) / FISH_IN_A_UNIT
        size = expected * jnp.exp(p["logitRecapturePhi"])[self.type_key]
        return observe(FractionalCounts(expected, size), self.counts, years=self.years)

    def parameters(self) -> dict[str, Parameter]:
        is_unused = np.bincount(self.type_key[~np.isnan(self.counts)], minlength=self.type_key.max() + 1) == 0
        start = Parameter(np.zeros(len(is_unused)), fixed=is_unused)
        return {"logitReleaseSurvival": start, "logitRecapturePhi": start}
