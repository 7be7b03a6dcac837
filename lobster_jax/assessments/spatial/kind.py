"""Cases with `kind = "spatial"`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ...cases.assessment import Assessment, Measure, Options, StatusMeasures
from ...cases.case import CaseFile
from ...cases.starters import NewCase, Request
from ...cases.zeros import cautions_among
from ...core.errors import InputError
from ...engine.results.fit import Fit
from ...engine.sampling.posterior import Estimates, Posterior
from ...mse.evaluation import evaluate
from ...mse.families.constant import ConstantTAC
from ...mse.indicators import Indicator
from ...mse.tuning import tune
from .data import Data
from .estimation import model
from .operating import OperatingModel, horizon, indicators, operating_model
from .reading import cpue_columns, read
from .settings import DataSettings, ModelSettings, OperatingSettings
from .words import words_for

if TYPE_CHECKING:
    from ...figures.document import Section


class SpatialAssessment(Assessment):
    data: Data
    headline = ("K", "h", "Bcurrent", "depletion", "Bexp", "Bexp_depletion")
    overlaid = ("spawning_biomass", "exploitable_biomass")
    indicators = ("meanCatch", "finalDepletion", "variation")
    profiled = ("K", "depletion")
    penalised = ("deviations", "split_deviations", "selectivity_deviations", "Linf_change")
    schemas: ClassVar = {
        "model": ModelSettings,
        "data": DataSettings,
        "mse.operating_model": OperatingSettings,
    }
    starters = ("spatial",)

    def __init__(self, case: CaseFile) -> None:
        super().__init__(case)
        self.form = case.parse(ModelSettings, case.settings.model, "model")
        self.data = read(case, self.form, case.parse(DataSettings, case.settings.data, "data"))
        self.model = model(self.data, parameters=self.changes)
        self.words = words_for(self.data)
        self.projected = {"biomass": "Spawning biomass ({unit})", "tac": "Catch and TAC ({unit})"}
        self.unused = [
            name
            for name, given in self.model.parameters.items()
            if np.all(given.held()) and not np.any(given.init)
        ]
        self.draws_from_series = any(parameter.random for parameter in self.model.parameters.values())

    @classmethod
    def new_case(cls, request: Request) -> NewCase:
        from .starter import new_case

        return new_case(request, cls)

    @classmethod
    def rule_indices(cls, case: CaseFile) -> list[str]:
        return list(cpue_columns(case.parse(DataSettings, case.settings.data, "data")).values())

    def caveats(self, fit: Fit) -> list[str]:
        data, found = self.data, cautions_among(self.case.notices)
        if data.likelihood != "punt-kennedy" or not any(data.weights[name] for name in data.compositions):
            return found
        return [
            *found,
            "With the papers' likelihood for lengths, the intervals are too narrow and the stock looks too "
            "healthy: on simulated data, 95% intervals held the truth about half the time. For advice, set "
            'model.likelihood = "logistic-normal" and model.recruitment.random = true.',
        ]

    def description(self) -> list[str]:
        data = self.data
        fitted = [self.vocabulary.in_a_sentence(name) for name, weight in data.weights.items() if weight > 0]
        return [
            f"A model of {data.years[0]} to {data.years[-1]} by area ({', '.join(data.areas)}), sex and "
            f"age, with {self.form.selectivity.form} selectivity by length. The catches are taken as exact. "
            "The areas share one Beverton-Holt recruitment, and there is no movement between them.",
            f"It is fitted to {', '.join(fitted)}.",
            "B is the females' spawning biomass, and F the total catch over the exploitable biomass. MSY is "
            "for the recent split of fishing between the areas, and the latest selectivity.",
        ]

    def status(self, fit: Fit) -> StatusMeasures:
        return StatusMeasures(
            years=self.data.years,
            year=int(self.data.years[self.data.status]),
            biomass=Measure("spawning_biomass", "Bmsy", "Bmsy", "B/Bmsy"),
            pressure=Measure("exploitation", "Umsy", "Fmsy", "F/Fmsy"),
            catch=self.data.catch.sum(1),
            msy="MSY",
        )

    def sections(self, fit: Fit, posterior: Posterior | None) -> list[Section]:
        from .figures import sections

        found = sections(fit, self.data, self.vocabulary, self.case.settings.unit)
        if fit.converged and (projections := self._deterministic(fit)):
            found[0].items.append((projections, None))
        return found

    def operating_model(self, estimates: Estimates, settings: Options) -> OperatingModel:
        options = self._operating(settings).given()
        uncertain = self.model if options.pop("parameter_uncertainty") else None
        return operating_model(estimates, self.data, uncertain=uncertain, **options)

    def outlook_model(self, estimates: Estimates, settings: Options) -> OperatingModel:
        return self.operating_model(
            estimates, settings | {"parameter_uncertainty": isinstance(estimates, Fit)}
        )

    def check_operating_model(self, settings: Options) -> Mapping[str, Indicator]:
        options = self._operating(settings)
        return indicators(self.data, *horizon(self.data, options.base_year, options.last_year))

    def projection_description(self, estimates: Estimates, settings: Options) -> str:
        if not isinstance(estimates, Fit):
            return "Each replicate takes a draw from the posterior."
        text = "For the constant catches, parameters are drawn from the fit's normal approximation."
        is_certain = self.case.settings.mse and not self._operating(settings).parameter_uncertainty
        return f"{text} The rules are tested on the best fit alone." if is_certain else text

    def _operating(self, settings: Options) -> OperatingSettings:
        return self.case.parse(OperatingSettings, settings, "mse.operating_model")

    def _deterministic(self, fit: Fit) -> str:
        """What constant catches do to the tuning target's indicator."""
        settings = self.case.settings.mse
        if not (settings and settings.tune):
            return ""
        truth = self.operating_model(
            fit, settings.operating_model | {"stochastic": False, "parameter_uncertainty": False}
        )
        name, target, unit = settings.tune.indicator, settings.tune.target, self.case.settings.unit
        now = evaluate(truth, ConstantTAC(truth.tac), replicates=1)[name].item()
        text = (
            f"In deterministic projections, a constant catch of {truth.tac:.0f} {unit} gives {name} = "
            f"{now:.3f}. "
        )
        try:
            between = (0, 3 * self.data.catch.sum(1).max())
            found = tune(truth, ConstantTAC, indicator=name, target=target, between=between, replicates=1)
        except InputError:
            return text + f"No constant catch gives {target:g}."
        return text + f"A constant catch of {found.value:.0f} {unit} gives {target:g}."


KIND = SpatialAssessment
