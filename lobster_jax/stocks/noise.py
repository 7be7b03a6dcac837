"""Random series for the future: normal or resampled, and independent or autocorrelated."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from ..core.arrays import Array, Numeric

# Estimates whose spread is understated by less than this factor are resampled as they are, as SAM does.
MATERIAL_SHRINKAGE = 1.2
QUANTILES = 20  # That stand for the error of each estimate.


class Noise(NamedTuple):
    """A series with this `mean` and `sd`, usually of logarithms.

    In an operating model each array has a first axis of draws, and `one_draw` chooses a replicate's.
    """

    sd: Numeric
    mean: Numeric = 0.0
    autocorrelation: Numeric | None = None
    last: Numeric | None = None  # The latest value less the mean. If unknown, the series starts at random.
    pool: Array | None = None  # Values with mean 0 and SD 1, which are resampled in place of normal ones.
    root: Array | None = None  # For a series of vectors: R, where R R' is their correlation.

    @classmethod
    def resampled(cls, values: np.ndarray, last: Numeric | None = None) -> "Noise":
        """Resample past `values`, which are by draw and year. `last` is the latest of them."""
        mean, sd = values.mean(1), values.std(1)
        pool = (values - mean[:, None]) / np.where(sd > 0, sd, 1.0)[:, None]
        return cls(sd, mean, last=None if last is None else last - mean, pool=pool)

    @classmethod
    def with_mean_multiplier(cls, sd: Numeric, multiplier: float = 1.0) -> "Noise":
        """Return normal logarithms whose exponentials have this mean."""
        return cls(sd, np.log(multiplier) - sd**2 / 2)

    def draw(self, key: jax.Array, years: int) -> Array:
        """Draw one replicate's series."""
        if self.pool is not None:
            fresh = jax.random.choice(key, self.pool, (years,))
        elif self.root is not None:
            fresh = jax.random.normal(key, (years, self.root.shape[1])) @ self.root.T
        else:
            fresh = jax.random.normal(key, (years, *np.shape(self.sd)))
        fresh *= self.sd
        if self.autocorrelation is None:
            return self.mean + fresh

        def advance(before: jax.Array, shock: jax.Array) -> tuple[jax.Array, jax.Array]:
            value = jnp.asarray(self._following(before, shock))
            return value, value

        if self.last is None:
            return self.mean + jnp.concatenate([fresh[:1], jax.lax.scan(advance, fresh[0], fresh[1:])[1]])
        return self.mean + jax.lax.scan(advance, jnp.asarray(self.last, fresh.dtype), fresh)[1]

    def draw_on_host(self, random: np.random.Generator, years: int, runs: int) -> np.ndarray:
        """Draw series by year and run, in NumPy. The noise must be the same for every run."""
        if self.pool is None:
            values = random.normal(size=(years, runs)) * self.sd
        else:
            values = random.choice(np.ravel(self.pool), (years, runs)) * self.sd
        if self.autocorrelation is not None:
            if self.last is not None:
                values[0] = self._following(self.last, values[0])
            for year in range(1, years):
                values[year] = self._following(values[year - 1], values[year])
        return np.asarray(self.mean + values)

    def mean_multiplier(self) -> float:
        """Return the mean of the exponentials, for noise that is the same for every draw."""
        if self.pool is None:
            return float(np.mean(np.exp(self.mean + self.sd**2 / 2)))
        return float(np.mean(np.exp(self.mean + self.sd * np.ravel(self.pool))))

    def _following(self, before: Numeric, shock: Numeric) -> Numeric:
        assert self.autocorrelation is not None
        return self.autocorrelation * before + (1 - self.autocorrelation**2) ** 0.5 * shock


def unshrunk(estimates: np.ndarray, std_errors: np.ndarray, model_sd: float) -> np.ndarray:
    """Return values to resample that vary as the true deviations do, and not only as their estimates.

    A penalty or a random effect pulls each estimate towards the mean. The true values' variance is the
    estimates' plus their mean squared error. So each estimate is spread by that error, but no further than
    gives the model's own SD.
    """
    seen = estimates.var()
    missing = min(float(np.mean(np.nan_to_num(std_errors, nan=model_sd) ** 2)), model_sd**2 - seen)
    if seen + missing <= MATERIAL_SHRINKAGE**2 * seen:
        return estimates
    errors = ndtri((np.arange(QUANTILES) + 0.5) / QUANTILES)
    return np.ravel(estimates[:, None] + np.sqrt(missing) * errors / errors.std())
