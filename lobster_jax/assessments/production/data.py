"""The data of a production model."""

from collections import OrderedDict
from collections.abc import Mapping

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from ...core.errors import InputError, require_known
from ..series import checked_catch, checked_index, checked_years


class Data(eqx.Module):
    """Consecutive years, the total catch of each in any unit of mass, and indices of biomass.

    Args:
        indices: By name, a value for each year; NaN where there is none. One value more is of the start of
            the year after the last catch.
        biomass_scale: An index is `q * biomass_scale * biomass`. With catches in tonnes, 1000 gives q per kg.
        errors: By index, the known SD of its logarithm, which is about its CV: one number, or one for each
            of its years. That index's `sigma` is then an extra SD, added in variance.
        fixed_error: An SD that is added in variance to every index's `errors`: JABBA's `fixed.obsE`.
        timing: By index, the share of the year that has passed when it is taken. By default 0.
    """

    years: np.ndarray
    catch: np.ndarray
    indices: OrderedDict[str, np.ndarray]
    biomass_scale: np.ndarray
    index_years: np.ndarray
    errors: OrderedDict[str, np.ndarray]
    timing: OrderedDict[str, np.ndarray]

    def __init__(
        self,
        years: ArrayLike,
        catch: ArrayLike,
        indices: Mapping[str, ArrayLike],
        *,
        biomass_scale: float = 1.0,
        errors: Mapping[str, ArrayLike] | None = None,
        fixed_error: float = 0.0,
        timing: Mapping[str, float] | None = None,
    ) -> None:
        self.years = checked_years(years)
        self.catch = checked_catch("catch", catch, self.years)
        runs_on = any(np.shape(index) == (len(self.years) + 1,) for index in indices.values())
        self.index_years = np.append(self.years, self.years[-1] + 1) if runs_on else self.years
        self.indices = OrderedDict(
            (name, checked_index(name, self._padded(index), self.index_years))
            for name, index in indices.items()
        )
        self.biomass_scale = np.asarray(biomass_scale, float)
        if not self.indices:
            raise InputError("A production model needs an abundance index. Give at least one.")
        if not self.catch.any():
            raise InputError(
                "Every catch is 0, so nothing sets the size of the stock. Give the catch history."
            )
        require_known([*(errors or ()), *(timing or ())], self.indices, "index")
        if not 0 <= fixed_error < np.inf:
            raise InputError(f"fixed_error is {fixed_error:g}. Give an SD of 0 or more.")
        stated = {**dict.fromkeys(self.indices if fixed_error else (), 0.0), **(errors or {})}
        self.errors = OrderedDict(
            (name, np.hypot(self._error(name, given), fixed_error)) for name, given in stated.items()
        )
        self.timing = OrderedDict(
            (name, self._time(name, at)) for name, at in (timing or {}).items() if at != 0
        )

    @property
    def sees_next_year(self) -> bool:
        """Whether an index depends on the biomass after the last catch."""
        return len(self.index_years) > len(self.years) or bool(self.timing)

    def _padded(self, series: ArrayLike) -> np.ndarray:
        values = np.asarray(series, float)
        is_short = values.shape == self.years.shape != self.index_years.shape
        return np.append(values, np.nan) if is_short else values

    def _error(self, name: str, given: ArrayLike) -> np.ndarray:
        errors, seen = self._padded(given), ~np.isnan(self.indices[name])
        if errors.shape not in ((), seen.shape):
            raise InputError(f"The errors of '{name}' must be one number, or one for each of its years.")
        if (wrong := seen & ~((errors >= 0) & np.isfinite(errors))).any():
            raise InputError(f"'{name}' has no error in {self.index_years[wrong][0]}. Give one of 0 or more.")
        return np.where(seen, errors, 0.0)

    def _time(self, name: str, share: float) -> np.ndarray:
        if not 0 <= share <= 1:
            raise InputError(
                f"The timing of '{name}' is {share:g}. Give a share of the year: 0.5 for 1 July."
            )
        if np.isfinite(self.indices[name][len(self.years) :]).any():
            raise InputError(
                f"'{name}' is taken during {self.index_years[-1]}, so it depends on that year's catch. "
                "Give an estimate of that catch."
            )
        return np.asarray(share, float)
