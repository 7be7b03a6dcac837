"""`Case`: a case folder, opened from Python."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..core.errors import InputError
from ..core.storage import PathLike
from ..engine.sampling.posterior import Estimates, Posterior
from ..mse.choice import Limit
from ..mse.loop import OperatingModel, Procedure
from ..mse.management import Management
from ..mse.reference_set import ReferenceSet

if TYPE_CHECKING:
    from ..engine.results.fit import Fit


class Case:
    """A case folder, a SAM or ASAP assessment, or a bundled case such as "cra9"; in a `scenario` if named.

    Nothing is written. As on the command line, a case of the kind "python" has its model file executed.

    Attributes:
        model, data: For any function of `lobster_jax`.
        scenarios: The names of all its scenarios.
        rules: The candidate harvest rules, by name, as they are written: not tuned.
        limits: Those that screen the rules.
        management: The `mse.Management` under [mse.management].
    """

    def __init__(self, name: PathLike, *, scenario: str | None = None) -> None:
        from ..assessments.kinds import rule_families
        from ..cases.case import located, open_case
        from ..cases.rules import rules_of
        from .new_cases import implied_case
        from .stages.estimation import Estimation

        case = implied_case(str(name), scenario, {}) or open_case(str(name), scenario)
        self._estimation, self._mse = Estimation(case), case.settings.mse
        self.model, self.data = self._estimation.assessment.model, self._estimation.assessment.data
        self.scenarios, self.rules, self.limits = case.scenarios, dict[str, Procedure](), list[Limit]()
        self.management = Management()
        if self._mse:
            with located(case.path, "[mse]"):
                candidates = [group for group in self._mse.rules if group.candidate]
                self.rules = rules_of(candidates, rule_families(self._estimation.assessment)).by_name
                self.management = Management(**self._mse.management.arguments())
                self.limits = [Limit(**limit.model_dump()) for limit in self._mse.screen]

    def fit(self) -> Fit:
        """Fit it as the command line does."""
        return self._estimation.optimum()

    def sample(self, fit: Fit, **options: Any) -> Posterior:
        """The posterior, with the case's seed and [sample] settings, unless `options` replace them.

        Args:
            fit: A `Fit` of the model.
        """
        return self._estimation.draw(fit, **options)

    def operating_model(self, estimates: Estimates, **changes: object) -> OperatingModel:
        """Conditioned on a fit or a posterior, with any `changes` to the [mse.operating_model] settings.

        Args:
            estimates: A `Fit`, or a posterior from `lj.sample`.
        """
        if estimates is None:
            raise InputError("operating_model needs a fit or a posterior to be conditioned on.")
        settings = self._mse.operating_model if self._mse else {}
        return self._estimation.projection.operating_model(estimates, settings | changes)

    def reference_set(self) -> ReferenceSet:
        """The weighted operating models of [mse.grid]. Every cell that needs its own fit is fitted now."""
        from .stages.grid import Grid
        from .stages.run import Run

        if not (self._mse and self._mse.grid):
            raise InputError(f"{self._estimation.case.path}: has no [mse.grid]. Use operating_model.")
        with tempfile.TemporaryDirectory() as scratch:
            return Grid(Run(self._estimation.case, Path(scratch), is_quiet=True), self._mse.grid).truths()

    def __repr__(self) -> str:
        return f"Case({self._estimation.settings.title!r}; scenarios: {', '.join(self.scenarios) or 'none'})"
