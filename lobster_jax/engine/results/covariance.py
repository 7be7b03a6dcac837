"""The covariance of a fit's estimates, held as the rows of a square root."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...core.errors import InputError

MAX_PICKLED = 3000  # A pickled fit keeps the whole covariance if it has no more elements than this.


@dataclass(frozen=True)
class CovarianceRoot:
    """A square root of the covariance, with a row for each element of each quantity.

    `kept` has the rows of the fixed effects and the scalars. A fit made in this process can `find` any
    others. `sizes` has the number of elements in each quantity.
    """

    kept: Mapping[str, np.ndarray]
    find: Callable[[tuple[str, ...]], Mapping[str, np.ndarray]] | None = None
    sizes: Mapping[str, int] | None = None

    @property
    def is_whole(self) -> bool:
        """Whether it can give every quantity's rows, which a fit read from a file cannot."""
        return self.find is not None

    def rows(self, names: Sequence[str]) -> np.ndarray:
        """Return a row of the square root for each element of the named quantities."""
        rows = self.kept
        if missing := [name for name in names if name not in rows]:
            if self.find is None:
                raise InputError(
                    f"A saved fit does not keep the covariance of '{missing[0]}'. "
                    "Fit again with start=fit.estimates, and ask the new fit."
                )
            rows = self.find(tuple(names))
        return np.concatenate([rows[name] for name in names])

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle the rows that `find` gives, since its compiled code cannot be pickled."""
        if self.find is None or self.sizes is None or sum(self.sizes.values()) > MAX_PICKLED:
            return CovarianceRoot, (self.kept,)
        return CovarianceRoot, (self.kept, _StoredRows(self.find(tuple(self.sizes))), self.sizes)


@dataclass(frozen=True)
class _StoredRows:
    rows: Mapping[str, np.ndarray]

    def __call__(self, names: tuple[str, ...]) -> Mapping[str, np.ndarray]:
        return self.rows
