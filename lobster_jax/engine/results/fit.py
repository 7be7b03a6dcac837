"""The result of a fit."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...core.errors import require_known
from ...core.formatting import MAX_ROWS, as_html, significant
from ...core.storage import PathLike, write_tree
from .fit_tree import fit_to_tree
from .record import FitRecord

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FitRecord):
    """A fitted model. Values are on the natural scale, parameters and derived quantities alike.

    Attributes:
        objective: The negative log-likelihood, with priors and penalties: the sum of `terms`.
        std_errors: Zero for what is fixed or held on a bound; all NaN unless `converged`.
        lower, upper: 95% intervals, symmetric on the log or logit scale where there are bounds.
        observations: Data, predictions and residuals for each `observe` term.
        max_gradient: The largest size of the gradient on that scale, leaving out bounds.
        warnings: Each says what is wrong, and what to try.
        parameters: The names in `estimates` that are parameters.
        n_parameters: How many values were estimated, not counting random effects.
        bias_corrected: What `fit` was asked to correct: each quantity's mean over the random effects.
        labels: The names of the quantities' axes, and the labels along them.
        covariance_root: What `covariance` is worked out from.
        guarded: Whether derivatives had to be kept from NaN that the model computes and then discards.
    """

    @property
    def aic(self) -> float:
        return 2 * (self.objective + self.n_parameters)

    def summary(self, names: Sequence[str] | None = None) -> pd.DataFrame:
        """Tabulate estimate, std_error, cv, lower and upper for each element of `names` (default: all)."""
        import pandas as pd

        names = self._checked_names(names, self.estimates)
        sources = (self.estimates, self.std_errors, self.lower, self.upper)
        estimate, error, lower, upper = (
            np.concatenate([np.ravel(s[name]) for name in names]) for s in sources
        )
        cv = np.divide(error, abs(estimate), out=np.full_like(error, np.nan), where=estimate != 0)
        return pd.DataFrame(
            {"estimate": estimate, "std_error": error, "cv": cv, "lower": lower, "upper": upper},
            index=pd.Index(self._element_names(names), name="name"),
        )

    def covariance(self, names: Sequence[str] | None = None) -> pd.DataFrame:
        """The covariance of the elements of `names` (default: the parameters), labelled on both axes.

        A saved fit keeps that of parameters and scalar derived quantities.
        """
        import pandas as pd

        names = self._checked_names(
            names, [name for name in self.parameters if name in self.covariance_root.kept]
        )
        root, elements = self.covariance_root.rows(names), self._element_names(names)
        return pd.DataFrame(root @ root.T * (1.0 if self.converged else np.nan), elements, elements)

    def correlation(self, names: Sequence[str] | None = None) -> pd.DataFrame:
        """The correlations, laid out as in `covariance`. They are NaN for an element with no error.

        Args:
            names: As in `covariance`.
        """
        covariance = self.covariance(names)
        errors = np.sqrt(np.diag(covariance))
        errors = np.where(errors > 0, errors, np.nan)
        return covariance / np.outer(errors, errors)

    def save(self, path: PathLike) -> None:
        """Write a netCDF file that `lj.load` reads back.

        Args:
            path: The file.
        """
        write_tree(path, fit_to_tree(self), "fit")

    def __repr__(self) -> str:
        table = self._short_summary().to_string(
            float_format=lambda value: significant(value, 5), index_names=False, max_rows=MAX_ROWS
        )
        return "\n".join([self.headline(), *(f"Warning: {text}" for text in self.warnings), table])

    def _repr_html_(self) -> str:
        return as_html(self.headline(), self._short_summary(), [f"Warning: {text}" for text in self.warnings])

    def _short_summary(self) -> pd.DataFrame:
        """Summarise the scalars and short parameters, or every parameter if there are none of those."""
        most = {name: 12 if name in self.parameters else 1 for name in self.estimates}
        return self.summary(
            [n for n, x in self.estimates.items() if np.size(x) <= most[n]] or self.parameters
        )

    def headline(self) -> str:
        """One line with the verdict, the objective and the largest gradient."""
        return (
            f"{'Converged' if self.converged else 'NOT CONVERGED'}: objective {self.objective:.5f}, "
            f"{self.n_parameters} parameters, largest gradient {self.max_gradient:.1e}"
        )

    def _checked_names(self, names: Sequence[str] | None, default: Iterable[str]) -> list[str]:
        chosen = list(default if names is None else [names] if isinstance(names, str) else names)
        require_known(chosen, self.estimates, "parameter or derived quantity")
        return chosen

    def _element_names(self, names: list[str]) -> list[str]:
        return [text for name in names for text in self.labels.elements(name, np.shape(self.estimates[name]))]
