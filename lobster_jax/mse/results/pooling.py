"""One indicator's replicates, pooled over weighted operating models, and the Monte Carlo error of that.

A replicate of model j weighs w[j] / n. The models' random numbers are independent, so the variance of a mean
is the sum of w[j]^2 var[j] / n. NumPy does all this, since XLA sorts slowly on a CPU.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...core.errors import InputError
from ..indicators import WORST_YEAR
from ..reference_set import MODEL, WEIGHT

if TYPE_CHECKING:
    import xarray as xr

BOOTSTRAP_DRAWS = 2000
REACH = 2.0  # A median's error is read from the quantiles this many errors to each side of it.


class Pool(NamedTuple):
    """`values` are by procedure, operating model and replicate, and then by any further axes."""

    values: np.ndarray
    weights: np.ndarray  # By operating model. They are all above 0, and add up to 1.

    @classmethod
    def of(cls, values: xr.DataArray) -> Pool:
        if MODEL not in values.dims:
            return cls(values.transpose("procedure", "replicate", ...).values[:, None], np.ones(1))
        weights = values[WEIGHT].values
        if not (weights > 0).any():
            raise InputError(
                'These are robustness models, with no weight. Summarise them by="operating_model".'
            )
        ordered = values.transpose("procedure", MODEL, "replicate", ...).values
        return cls(
            ordered if weights.all() else ordered[:, weights > 0], weights[weights > 0] / weights.sum()
        )

    @property
    def replicates(self) -> int:
        return self.values.shape[2]

    def mean(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.tensordot(self.values.mean(2, dtype=float), self.weights, (1, 0))

    def error_of_mean(self) -> np.ndarray:
        if self.replicates < 2:
            return np.full(len(self.values), np.nan)
        with np.errstate(invalid="ignore"):
            return np.sqrt(self.values.var(2, ddof=1, dtype=float) @ self.weights**2 / self.replicates)

    def quantiles(self, shares: Sequence[float] | np.ndarray) -> np.ndarray:
        """Return a row for each share, which is one number or one for each procedure. NaN is passed on."""
        by_procedure = np.broadcast_to(np.reshape(shares, (len(shares), -1)), (len(shares), len(self.values)))
        each = np.repeat(self.weights / self.replicates, self.replicates)
        found = np.empty((len(shares), len(self.values), *self.values.shape[3:]))
        for procedure, own in enumerate(self.values):
            runs = own.reshape(len(each), *own.shape[2:])
            found[:, procedure] = np.apply_along_axis(_quantiles, 0, runs, each, by_procedure[:, procedure])
        return found

    def median(self) -> np.ndarray:
        if len(self.weights) > 1:
            return self.quantiles([0.5])[0]
        with np.errstate(invalid="ignore"):
            return np.median(self.values[:, 0], 1)

    def error_of_median(self) -> np.ndarray:
        """The bootstrap's, from the error in the share of replicates that lie below it (Woodruff 1952)."""
        median = self.median()[:, None, None]
        is_below = (self.values < median) + 0.5 * (self.values == median)
        reach = REACH * Pool(is_below, self.weights).error_of_mean()
        low, high = self.quantiles(np.array([0.5 - reach, 0.5 + reach]))
        with np.errstate(invalid="ignore"):
            return (high - low) / (2 * REACH)

    def worst_year(self) -> np.ndarray:
        return self.mean().max(1)

    def error_of_worst_year(self) -> np.ndarray:
        """The bootstrap's. The resampled yearly risks are drawn from their joint normal distribution."""
        means, errors = self.mean(), np.full(len(self.values), np.nan)
        normal = np.random.default_rng(0).normal(size=(BOOTSTRAP_DRAWS, means.shape[1]))
        for procedure in np.flatnonzero(np.isfinite(means).all(1) & (self.replicates > 1)):
            covariance = sum(
                weight**2 * np.atleast_2d(np.cov(own, rowvar=False)) / self.replicates
                for weight, own in zip(self.weights, self.values[procedure], strict=True)
            )
            variances, axes = np.linalg.eigh(covariance)
            resampled = means[procedure] + normal @ (axes * np.sqrt(variances.clip(0))).T
            errors[procedure] = resampled.max(1).std()
        return errors


def _quantiles(values: np.ndarray, weights: np.ndarray, shares: np.ndarray) -> np.ndarray:
    if np.isnan(values).any():
        return np.full(len(shares), np.nan)
    order = np.argsort(values)
    return np.interp(shares, np.cumsum(weights[order]) - weights[order] / 2, values[order].astype(float))


def pooled(indicator: xr.DataArray) -> np.ndarray:
    """Return an indicator's summary for each procedure, in the way that its `over_replicates` names."""
    pool = Pool.of(indicator)
    return {"mean": pool.mean, "median": pool.median, WORST_YEAR: pool.worst_year}[
        indicator.over_replicates
    ]()


def monte_carlo_error(indicator: xr.DataArray) -> np.ndarray:
    """Return the standard error of `pooled`. It is NaN with only one replicate."""
    pool = Pool.of(indicator)
    errors = {
        "mean": pool.error_of_mean,
        "median": pool.error_of_median,
        WORST_YEAR: pool.error_of_worst_year,
    }
    return errors[indicator.over_replicates]()
