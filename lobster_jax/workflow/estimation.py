"""Fitting and sampling as a case's settings direct."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..admb import read_start
from ..core.errors import require_known
from ..core.formatting import number
from ..engine.fitting import fit
from ..engine.model import Model
from ..engine.result import Fit
from ..engine.sampling import sample
from .case import Case, located
from .kinds import assess
from .settings import SampleSettings

DISTINCT_MODE = 0.01


class Estimation:
    """One scenario of a case, read and checked."""

    def __init__(self, case: Case, seed: int | None = None) -> None:
        self.case, self.settings, self.assessment = case, case.settings, assess(case)
        self.seed = case.settings.seed if seed is None else seed
        self.sampling = self.settings.sample or SampleSettings()
        with located(case.path, "[sample]"):
            require_known(
                [*self.sampling.fix, *self.sampling.parameters], self.assessment.model.parameters, "parameter"
            )
            self._sampled_model()
        self.start = None
        if self.settings.fit.start:
            self.start = read_start(case.file(self.settings.fit.start), self.assessment.model)
            with located(case.file(self.settings.fit.start)):
                self.assessment.model._starting_at(self.start)

    def draw(self, fitted: Fit, **changes: Any) -> Any:
        model = self._sampled_model().fix({name: fitted.estimates[name] for name in self.sampling.fix})
        start = {name: given._inside(fitted.estimates[name]) for name, given in model.parameters.items()}
        options = self.sampling.model_dump(exclude={"fix", "parameters"})
        options.update(seed=self.seed, start=start)
        return sample(model, self.assessment.data, **options | changes)

    def _sampled_model(self) -> Model:
        return self.assessment.model._changed(
            {name: x.changes() for name, x in self.sampling.parameters.items()}
        )

    def refit(self, start: Mapping[str, Any]) -> Fit:
        """From near an optimum, and so in one phase."""
        model, budget = self.assessment.model._in_one_phase(), self.settings.fit.max_evaluations
        return fit(model, self.assessment.data, start=start, max_evaluations=budget)

    def optimum(self) -> Fit:
        found = self._search() if self.start is None else self.refit(self.start)
        return replace(found, warnings=(*self.assessment.caveats(found), *found.warnings))

    def _search(self) -> Fit:
        options = self.settings.fit
        refit = partial(
            fit, self.assessment.model, self.assessment.data, max_evaluations=options.max_evaluations
        )
        best = refit(start=self.assessment.starts())
        if options.keep == "best":
            return best
        kept = refit()
        if not best.objective < kept.objective - DISTINCT_MODE:
            return kept
        shown = [
            name
            for name in self.assessment.headline
            if name in best.estimates and np.ndim(best.estimates[name]) == 0
        ]
        values = ", ".join(f"{name} {number(best.estimates[name])}" for name in shown)
        warning = (
            f"This is a local optimum ({kept.objective:.3f}). Another start reaches {best.objective:.3f}, "
            f'with {values}. To use it, set keep = "best" under [fit].'
        )
        return replace(kept, warnings=(*kept.warnings, warning))
