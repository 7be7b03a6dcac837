"""Cases with `kind = "spatial"`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, ClassVar

from ...cases.assessment import (
    Assessment,
    Checks,
    Kind,
    ManagerAdvice,
    Projection,
    Report,
    held_at_zero,
    msy_status,
)
from ...cases.case import CaseFile
from ...cases.schema import Options
from ...cases.words import Words
from ...cases.zeros import cautions_among
from ...core.errors import InputError
from ...engine.model.model import Model
from ...engine.results.fit import Fit
from ...engine.sampling.posterior import Estimates
from ...mse.evaluation import evaluate
from ...mse.families.constant import ConstantTAC
from ...mse.indicators import Indicator
from ...mse.tuning import tune
from ...stocks.operating_model import StockModel
from ..search_limits import harvest_cap_caveats, size_hazards
from .data import Data
from .estimation import model
from .operating import SPANS, check_settings, horizon, indicators, operating_model
from .settings import DataSettings, ModelSettings, OperatingSettings, cpue_columns, read
from .starter import new_case

if TYPE_CHECKING:
    from ...figures.document import Section


WORDS = {
    "K": "Unfished spawning biomass, K ({unit})",
    "Bcurrent": "Current spawning biomass ({unit})",
    "depletion": "Current spawning biomass / K",
    "Bexp": "Current exploitable biomass ({unit})",
    "Bexp_depletion": "Current exploitable biomass / unfished",
    "exploitable_biomass": "Exploitable biomass ({unit})",
    "exploitable_by_area": "Exploitable biomass by area ({unit})",
    "recruits": "Recruits of each sex ({numbers})",
    "l50": "Length at 50% selection (mm)",
    "width": "Width of selection (mm)",
    "decline": "Decline of selectivity",
    "steepness": "Rise of selectivity",
    "middle": "Middle of selection (mm)",
    "bell_peak": "Peak of the selectivity bell (mm)",
    "bell_width": "Width of the selectivity bell (mm)",
    "bell_weight": "Weight of the selectivity bell",
    "female_catchability": "Catchability of females over males",
    "ln_share": "Log share of recruits",
    "share": "Share of recruits",
    "g75": "Growth at 75 mm (mm a year)",
    "dg_male": "Extra growth of males (mm a year)",
    "dg_area": "Extra growth by area (mm a year)",
    "Linf_change": "Change in asymptotic length (mm)",
    "peak_Umsy": "Share caught of the most fished age, at MSY",
    "saturation": "Effort saturation",
    "split_deviations": "Deviation in the split of recruits",
    "selectivity_deviations": "Deviation in selectivity",
    "split_sigma": "SD of the split of recruits",
    "composition_sigma": "SD of a composition",
    "q": "Catchability",
    "cpue_sigma": "SD of log CPUE",
    "packs": "Pack categories",
    "split": "Deviations in the split of recruits",
    "selectivity": "Selectivity",
    "growth": "Priors on growth",
    "F_cap": "Penalty for the cap on F",
    "variation": "Average change in catch (%)",
}
FURTHEST = 100  # Years after the data for which an indicator has words.


def _labels(data: Data) -> dict[str, str]:
    words = dict(WORDS)
    for area in data.areas:
        words |= {f"cpue_{area}": f"CPUE in {area}", f"lengths_{area}": f"Lengths in {area}"}
    for span in SPANS:
        words[f"C_ave_{span}"] = f"Mean catch over {span} years ({{unit}})"
        words[f"V_{span}"] = f"Average change in catch over {span} years (%)"
    for year in range(data.years[0], data.years[-1] + FURTHEST):
        words[f"TAC_{year}"] = f"TAC in {year} ({{unit}})"
        words[f"B{year}_over_K"] = f"Spawning biomass in {year} / K"
        for base in (year - 9, year - SPANS[-1] + 1):
            words[f"B{year}_over_B{base}"] = f"Spawning biomass in {year} / {base}"
    return words


def assess(case: CaseFile) -> Assessment:
    form = case.parse(ModelSettings, case.settings.model, "model")
    data = read(case, form, case.parse(DataSettings, case.settings.data, "data"))
    built, labels = model(data, parameters=case.parameter_changes), _labels(data)
    has_random_effects = any(parameter.random for parameter in built.parameters.values())
    projection = SpatialProjection(case, built, data, draws_from_series=has_random_effects)
    return Assessment(
        built,
        data,
        report=Report(
            labels=labels,
            description=_description(form, data, case.words(labels)),
            headline=("K", "h", "Bcurrent", "depletion", "Bexp", "Bexp_depletion"),
            overlaid=("spawning_biomass", "exploitable_biomass"),
            unused=["peak_Umsy", *held_at_zero(built)],
            penalised=("deviations", "split_deviations", "selectivity_deviations", "Linf_change"),
            sections=partial(_sections, case, data, projection),
        ),
        checks=Checks(
            hazards=lambda fit: size_hazards(built, fit, "exploitation", "K"),
            caveats=lambda fit: (
                _caveats(case, data) + harvest_cap_caveats(float(fit.estimates.get("peak_Umsy", 0)))
            ),
            profiled=("K", "depletion"),
        ),
        advice=ManagerAdvice(
            lambda fit: msy_status(data.years, data.years[data.status], "spawning_biomass", data.catch.sum(1))
        ),
        projection=projection,
    )


def _rule_indices(case: CaseFile) -> list[str]:
    return list(cpue_columns(case.parse(DataSettings, case.settings.data, "data")).values())


def _caveats(case: CaseFile, data: Data) -> list[str]:
    found = cautions_among(case.notices)
    if data.likelihood != "punt-kennedy" or not any(data.weights[name] for name in data.compositions):
        return found
    return [
        *found,
        "With the papers' likelihood for lengths, the intervals are too narrow and the stock looks too "
        "healthy: on simulated data, 95% intervals held the truth about half the time. For advice, set "
        'model.likelihood = "logistic-normal" and model.recruitment.random = true.',
    ]


def _description(form: ModelSettings, data: Data, words: Words) -> list[str]:
    fitted = [words.in_a_sentence(name) for name, weight in data.weights.items() if weight > 0]
    return [
        f"A model of {data.years[0]} to {data.years[-1]} by area ({', '.join(data.areas)}), sex and "
        f"age, with {form.selectivity.form} selectivity by length. The catches are taken as exact. "
        "The areas share one Beverton-Holt recruitment, and there is no movement between them.",
        f"It is fitted to {', '.join(fitted)}.",
        "B is the females' spawning biomass, and F the total catch over the exploitable biomass. MSY is "
        "for the recent split of fishing between the areas, and the latest selectivity.",
    ]


def _sections(
    case: CaseFile, data: Data, projection: SpatialProjection, fit: Fit, words: Words
) -> list[Section]:
    from .figures import sections

    found = sections(fit, data, words, case.settings.unit)
    if fit.converged and (projections := projection.deterministic_summary(fit)):
        found[0].items.append((projections, None))
    return found


@dataclass
class SpatialProjection(Projection):
    case: CaseFile
    model: Model
    data: Data
    draws_from_series: bool

    series: ClassVar = {"biomass": "Spawning biomass ({unit})", "tac": "Catch and TAC ({unit})"}
    indicators = ("meanCatch", "finalDepletion", "variation")

    def operating_model(self, estimates: Estimates, settings: Options) -> StockModel:
        options = self.case.parse_operating(OperatingSettings, settings)
        is_drawn = options.parameter_uncertainty and isinstance(estimates, Fit)
        return operating_model(
            estimates, self.data, uncertain=self.model if is_drawn else None, **options.given()
        )

    def outlook_model(self, estimates: Estimates, settings: Options) -> StockModel:
        return self.operating_model(estimates, settings | {"parameter_uncertainty": True})

    def check(self, settings: Options) -> Mapping[str, Indicator]:
        options = self.case.parse_operating(OperatingSettings, settings)
        check_settings(options, self.data, options.stochastic is not False)
        return indicators(self.data, *horizon(self.data, options.base_year, options.last_year))

    def description(self, estimates: Estimates, settings: Options) -> str:
        if not isinstance(estimates, Fit):
            return "Each replicate takes a draw from the posterior."
        return "For the constant catches, parameters are drawn from the fit's normal approximation."

    def deterministic_summary(self, fit: Fit) -> str:
        """What constant catches do to the tuning target's indicator."""
        settings = self.case.settings.mse
        if not (settings and settings.tune):
            return ""
        fixed = {"stochastic": False, "parameter_uncertainty": False}
        unvaried = {"sigma_R": None, "recruitment_autocorrelation": None}
        truth = self.operating_model(fit, settings.operating_model | fixed | unvaried)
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


KIND = Kind(
    assess=assess,
    schemas={"model": ModelSettings, "data": DataSettings, "mse.operating_model": OperatingSettings},
    new_case=partial(new_case, assess=assess),
    starters={"spatial": "south-coast"},
    rule_indices=_rule_indices,
)
