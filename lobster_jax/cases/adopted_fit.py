"""Another program's finished fit, which a case takes as it stands."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ..core.errors import InputError
from ..engine.model.labels import Labels
from ..engine.model.model import Model
from ..engine.model.parameter import Parameter
from ..engine.results.covariance import CovarianceRoot
from ..engine.results.fit import Fit
from ..engine.results.record import FittedSeries


@dataclass(frozen=True, eq=False, repr=False)
class AdoptedFit(Fit):
    """A point estimate with no likelihood behind it. Its objective, errors and intervals are all NaN.

    `converged` is true only so that the later stages go on from it. No report may say that it converged.

    Attributes:
        program: Which made the fit.
        comparison: A sentence on how closely our arithmetic reproduces that program's.
    """

    program: str = ""
    comparison: str = ""

    @classmethod
    def of(
        cls,
        program: str,
        comparison: str,
        parameters: Mapping[str, ArrayLike],
        derived: Mapping[str, ArrayLike],
        labels: Labels,
        observations: Mapping[str, FittedSeries],
    ) -> "AdoptedFit":
        estimates = {name: np.asarray(value, float) for name, value in {**parameters, **derived}.items()}
        unknown = {name: np.full(value.shape, np.nan) for name, value in estimates.items()}
        return cls(
            objective=np.nan,
            terms={},
            estimates=estimates,
            std_errors=unknown,
            lower=unknown,
            upper=unknown,
            observations=observations,
            max_gradient=np.nan,
            converged=True,
            warnings=(
                f"Nothing was refitted. One {program} report is a point estimate, with no parameter "
                "uncertainty, so the status has no intervals and the risks leave that uncertainty out.",
            ),
            parameters=tuple(parameters),
            n_parameters=0,
            bias_corrected={},
            labels=labels,
            covariance_root=CovarianceRoot(
                {name: np.full((x.size, 1), np.nan) for name, x in estimates.items()}
            ),
            program=program,
            comparison=comparison,
        )

    def headline(self) -> str:
        return f"Not refitted: the estimates follow from {self.program}'s, and have no standard errors"

    def refuse(self, what: str) -> NoReturn:
        """`what` is something that needs a likelihood, such as "Sampling"."""
        raise InputError(
            f"{what} needs a model to refit, and this case has only {self.program}'s finished fit. Do that "
            f"in {self.program}."
        )

    def save(self, path: object) -> NoReturn:
        """A file would be read back as a fit that had converged."""
        raise InputError(f"This is {self.program}'s fit, so keep its report. For a table, use `summary`.")

    def stand_in_model(self) -> Model:
        """It names the parameters, and refuses to be evaluated."""

        def not_refitted(parameters: object, data: object) -> NoReturn:
            self.refuse("A likelihood")

        fixed = {name: Parameter(self.estimates[name], fixed=True) for name in self.parameters}
        return Model(not_refitted, fixed)
