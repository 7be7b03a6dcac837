"""Cases with `kind = "catch-at-length"`."""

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
    ObservedIndex,
    Projection,
    Report,
    held_at_zero,
    msy_status,
)
from ...cases.case import CaseFile
from ...cases.schema import Options
from ...cases.words import Words
from ...cases.zeros import cautions_among
from ...engine.model.model import Model
from ...engine.results.fit import Fit
from ...engine.sampling.posterior import Estimates
from ...mse.indicators import Indicator
from ...stocks.operating_model import StockModel
from ..search_limits import harvest_cap_caveats, size_hazards
from .data import FISHERY, Data
from .estimation import model, starts
from .operating import INDICATORS, operating_model
from .settings import DataSettings, ModelSettings, OperatingSettings, read
from .starter import new_case

if TYPE_CHECKING:
    from ...figures.document import Section

WORDS = {
    "K": "Unfished spawning biomass, K ({unit})",
    "Bcurrent": "Current spawning biomass ({unit})",
    "depletion": "Current spawning biomass / K",
    "MSYL": "Bmsy / K",
    "RY": "Replacement yield ({unit})",
    "initial_F": "Harvest rate before the first year",
    "harvest_cap": "Penalty for the harvest cap",
    "length_at_age": "Length at age",
}
GEAR_WORDS = {
    "q": "Catchability of the {}",
    "extra_sd": "Extra SD of the {}",
    "lengths": "Lengths in the {}",
    "ln_selectivity": "Log selectivity of the {}",
    "dome": "Fall in the selectivity of the {}",
    "theta": "Dispersion of the lengths in the {}",
    "at_length": "Selectivity of the {} at length",
    "at_age": "Selectivity of the {} at age",
}


def assess(case: CaseFile) -> Assessment:
    form = case.parse(ModelSettings, case.settings.model, "model")
    source = case.parse(DataSettings, case.settings.data, "data")
    data = read(case, form, source)
    built = model(data, parameters=case.parameter_changes)
    gear_labels = {
        f"{gear}_{name}": text.replace("{}", gear) for gear in data.gears for name, text in GEAR_WORDS.items()
    }
    curves = [f"{gear}_at_{axis}" for gear in data.gears for axis in ("age", "length")]
    return Assessment(
        built,
        data,
        starts=partial(starts, built, data),
        report=Report(
            labels=WORDS | gear_labels,
            description=_description(data),
            headline=("K", "Bcurrent", "depletion", "MSY", "Bmsy", "MSYL", "RY"),
            also_compared=[f"{name}_q" for name in data.indices],
            overlaid=("spawning_biomass", "recruits"),
            unused=[*curves, *held_at_zero(built)],
            penalised=("deviations",),
            length_unit=form.lengths.unit,
            sections=partial(_sections, case, data, form.lengths.unit),
        ),
        checks=Checks(
            hazards=lambda fit: size_hazards(built, fit, "exploitation", "K"),
            caveats=lambda fit: (
                _caveats(case, source, data) + harvest_cap_caveats(float(fit.estimates["Umsy"]))
            ),
            profiled=("K", "depletion"),
        ),
        advice=ManagerAdvice(
            lambda fit: msy_status(data.years, data.years[data.status], "spawning_biomass", data.catch)
        ),
        projection=CatchAtLengthProjection(case, built, data, draws_from_series=data.random_recruitment),
    )


def _rule_indices(case: CaseFile) -> list[str]:
    surveys = case.parse(DataSettings, case.settings.data, "data").surveys
    options = case.parse_operating(OperatingSettings, case.operating_settings)
    return [surveys[options.main_index(list(surveys)[-1], surveys)].index] if surveys else []


def _caveats(case: CaseFile, source: DataSettings, data: Data) -> list[str]:
    lengths = {FISHERY: source.fishery.lengths} | {n: s.lengths for n, s in source.surveys.items()}
    found = cautions_among(case.notices)
    for name, given in lengths.items():
        if given is not None and given.file is None:
            found.append(f"No file of lengths is given for the {name}, so its selectivity is not estimated.")
        elif given is not None and given.arguments().get("weight") == 0:
            found.append(
                f"The lengths of the {name} have a weight of 0, so its selectivity is not estimated."
            )
        elif (
            given is not None
            and "sample_size" in given.arguments()
            and data.gears[name].likelihood == "punt-kennedy"
        ):
            found.append(
                f"The lengths of the {name} have a sample_size, which punt-kennedy does not use. Remove "
                "it, or choose a multinomial likelihood."
            )
    return found


def _description(data: Data) -> list[str]:
    recruitment = "follows a Beverton-Holt curve exactly"
    if data.sigma_R > 0:
        how = "random effects" if data.random_recruitment else "penalised parameters"
        recruitment = f"varies about a Beverton-Holt curve, by deviations that are {how}"
    sampled = [f"the {name} ({gear.likelihood})" for name, gear in data.gears.items() if gear.fits_lengths]
    return [
        f"An age-structured model of {data.years[0]} to {data.years[-1]}, with ages 0 to "
        f"{data.life.plus_age} and selectivity by length. The catches are taken as exact. Recruitment "
        f"{recruitment}. B is spawning biomass, and F the share caught of the most selected age.",
        f"It is fitted to lognormal indices ({', '.join(data.indices)})"
        + (f", and to lengths from {' and '.join(sampled)}." if sampled else "."),
    ]


def _sections(case: CaseFile, data: Data, length_unit: str, fit: Fit, words: Words) -> list[Section]:
    from .figures import sections

    units = case.settings.unit, case.settings.number_unit
    return sections(fit, data, words, units, length_unit)


@dataclass
class CatchAtLengthProjection(Projection):
    case: CaseFile
    model: Model
    data: Data
    draws_from_series: bool

    series: ClassVar = {
        "biomass": "Spawning biomass ({unit})",
        "tac": "Catch and TAC ({unit})",
        "index": "Index",
    }
    indicators = ("meanCatch", "finalDepletion", "pct_below_Bmsy", "AAVH")

    def operating_model(self, estimates: Estimates, settings: Options) -> StockModel:
        options = self.case.parse_operating(OperatingSettings, settings)
        is_drawn = options.parameter_uncertainty and isinstance(estimates, Fit)
        return operating_model(
            estimates, self.data, uncertain=self.model if is_drawn else None, **options.given()
        )

    def outlook_model(self, estimates: Estimates, settings: Options) -> StockModel:
        return self.operating_model(estimates, settings | {"parameter_uncertainty": True})

    def check(self, settings: Options) -> Mapping[str, Indicator]:
        self._survey(settings)
        return INDICATORS

    def caveats(self, estimates: Estimates, settings: Options) -> list[str]:
        stated = self.case.parse_operating(OperatingSettings, settings).sigma_R
        if stated is not None or self.model.parameters["sigma_R"].init > 0:
            return []
        return [
            "Recruitment does not vary in the projections, so their risks are understated. Set "
            "mse.operating_model.sigma_R."
        ]

    def description(self, estimates: Estimates, settings: Options) -> str:
        if not isinstance(estimates, Fit):
            return "Each replicate takes a draw from the posterior."
        return "For the constant catches, parameters are drawn from the fit's normal approximation."

    def observed_index(self, settings: Options) -> ObservedIndex:
        return ObservedIndex(self.data.years, self.data.indices[self._survey(settings)].values)

    def _survey(self, settings: Options) -> str:
        options = self.case.parse_operating(OperatingSettings, settings)
        return options.main_index(list(self.data.indices)[-1], self.data.indices)


KIND = Kind(
    assess=assess,
    schemas={"model": ModelSettings, "data": DataSettings, "mse.operating_model": OperatingSettings},
    new_case=partial(new_case, assess=assess),
    starters={"catch-at-length": "redfish"},
    rule_indices=_rule_indices,
)
