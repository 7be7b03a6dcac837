"""Fitting and sampling as a case's settings direct."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...admb import read_start
from ...assessments.kinds import assess
from ...cases.assessment import Projection
from ...cases.case import CaseFile, located
from ...cases.settings import SampleSettings
from ...cases.stored_answer import OBJECTIVE_TOLERANCE
from ...core.errors import InputError, require_known
from ...core.formatting import number
from ...engine.fitting.fit import fit_problem
from ...engine.fitting.phases import MAX_EVALUATIONS
from ...engine.model.labels import listing
from ...engine.model.model import Model, Start
from ...engine.model.problem import bind
from ...engine.results.fit import Fit
from ...engine.sampling.posterior import Posterior
from ...engine.sampling.sample import sample
from .self_check import SelfCheck

DISTINCT_MODE = 0.01


class Estimation:
    """One scenario of a case, read and checked.

    Its fit starts a seeded sampler, and so is repeatable to the last bit, unless it is `one_of_many` that are
    only compared and may share optimised code.
    """

    def __init__(self, case: CaseFile, seed: int | None = None, one_of_many: bool = False) -> None:
        self.one_of_many = one_of_many
        self.case, self.settings, self.assessment = case, case.settings, assess(case)
        self.seed = case.settings.seed if seed is None else seed
        self.sampling = self.settings.sample or SampleSettings()
        for table in ("parameters", "fit", "sample", "diagnose"):
            if table in self.settings.model_fields_set:
                self.require_a_model(f"The table [{table}]")
        with located(case.path, "[sample]"):
            require_known(
                [*self.sampling.fix, *self.sampling.parameters], self.assessment.model.parameters, "parameter"
            )
            self.sampled_model()
        with located(case.path):
            self.self_check = SelfCheck(case, self.assessment)
        self.start = None
        if self.settings.fit.start:
            self.start = read_start(case.file(self.settings.fit.start), self.assessment.model)
            with located(case.file(self.settings.fit.start)):
                self.assessment.model.starting_at(self.start)

    @property
    def projection(self) -> Projection:
        if self.assessment.projection is None:
            raise InputError(f"{self.case.path}: this kind of model has no operating model. Remove [mse].")
        return self.assessment.projection

    def require_a_model(self, what: str) -> None:
        """Refuse `what` if the case has only another program's finished fit."""
        if self.assessment.adopted:
            with located(self.case.path):
                self.assessment.adopted.refuse(what)

    def draw(self, fitted: Fit, **changes: Any) -> Posterior:
        self.require_a_model("Sampling")
        model = self.sampled_model().fix({name: fitted.estimates[name] for name in self.sampling.fix})
        start = {
            name: given.nearest_allowed(fitted.estimates[name]) for name, given in model.parameters.items()
        }
        options = self.sampling.model_dump(exclude={"fix", "parameters"}, exclude_none=True)
        options.update(seed=self.seed, start=start)
        return sample(model, self.assessment.data, **options | changes)

    def replaced_priors(self) -> list[str]:
        """A warning for each prior under [parameters] that [sample] replaces."""
        given, sampled = self.settings.parameters, self.sampling.parameters
        return [
            f"The posterior does not use the prior on {name} under [parameters]: the one under [sample] "
            "replaces it. Remove that one, so that the fit and the posterior share a prior."
            for name in given
            if given[name].prior and name in sampled and sampled[name].prior not in (None, given[name].prior)
        ]

    def sampled_model(self) -> Model:
        return self.assessment.model.changed(
            {name: x.changes() for name, x in self.sampling.parameters.items()}
        )

    def refit(self, start: Start) -> Fit:
        """From near an optimum, and so in one phase."""
        return self._fit(self.assessment.model.in_one_phase(), [start])

    def _fit(self, model: Model, starts: Sequence[Start]) -> Fit:
        found = self._solve(model, starts)
        if found.converged or not np.isfinite(found.objective):
            return found
        if not (held := self.assessment.checks.redundant(found)):
            return found
        again = self._solve(_holding(model.starting_at(found.estimates), held).in_one_phase(), [{}])
        if not (again.converged and again.objective <= found.objective + OBJECTIVE_TOLERANCE):
            return found
        names = [
            model.labels.element(name, mask.shape, int(place))
            for name, mask in held.items()
            for place in np.flatnonzero(mask)
        ]
        warning = (
            f"The data cannot determine {listing(names)}: at this optimum, other values fit as well and give "
            "the same stock. The errors are those of a fit that holds each where it ended. Fix them in the "
            "input too, before running diagnostics."
        )
        return replace(again, warnings=(warning, *again.warnings))

    def _solve(self, model: Model, starts: Sequence[Start]) -> Fit:
        problem, budget = bind(model, self.assessment.data).without_draws(), self.settings.fit.max_evaluations
        return fit_problem(model, problem, starts, budget or MAX_EVALUATIONS, repeatable=not self.one_of_many)

    def optimum(self) -> Fit:
        found = self.assessment.adopted or (self._search() if self.start is None else self.refit(self.start))
        found = self.self_check.checked(found, self.refit if self.settings.fit.keep == "best" else None)
        own = (*self.assessment.checks.hazards(found), *self.assessment.checks.caveats(found))
        return replace(found, warnings=(*own, *found.warnings))

    def _search(self) -> Fit:
        best = self._fit(self.assessment.model, self.assessment.starts())
        if self.settings.fit.keep == "best":
            return best
        kept = self._fit(self.assessment.model, [{}])
        if not best.objective < kept.objective - DISTINCT_MODE:
            return kept
        shown = [
            name
            for name in self.assessment.report.headline
            if name in best.estimates and np.ndim(best.estimates[name]) == 0
        ]
        values = ", ".join(f"{name} {number(best.estimates[name])}" for name in shown)
        warning = (
            f"This is a local optimum ({kept.objective:.3f}). Another start reaches {best.objective:.3f}, "
            f'with {values}. To use it, set keep = "best" under [fit].'
        )
        return replace(kept, warnings=(*kept.warnings, warning))


def _holding(model: Model, held: Mapping[str, np.ndarray]) -> Model:
    given = model.parameters
    return model.with_parameters(
        {name: replace(given[name], fixed=given[name].held() | mask) for name, mask in held.items()}
    )
