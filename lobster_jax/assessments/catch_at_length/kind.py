"""Cases with `kind = "catch-at-length"`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ...cases.assessment import Assessment, Measure, Options, Past, StatusMeasures
from ...cases.case import CaseFile, located
from ...cases.series import catch_history, index_rows, log_errors, yearly_tables
from ...cases.starters import NewCase, Request
from ...cases.zeros import (
    add_notices,
    cautions_among,
    closed_years,
    empty_classes,
    empty_samples,
    exact_years,
)
from ...core.errors import InputError, require_known
from ...core.limits import MAX_CLASSES
from ...engine.model.model import Start
from ...engine.results.fit import Fit
from ...engine.sampling.posterior import Estimates, Posterior
from ...io.compositions import compositions_in
from ...mse.indicators import Indicator
from ..series import checked_catch, checked_index, checked_years
from .data import FISHERY, Compositions, Data, Fishery, Knots, LifeHistory, Recruitment, Survey
from .estimation import model, starts
from .operating import OperatingModel, operating_model
from .settings import (
    DataSettings,
    KnotSettings,
    ModelSettings,
    OperatingSettings,
    SampleSettings,
    SurveySettings,
)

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


class CatchAtLengthAssessment(Assessment):
    data: Data
    headline = ("K", "Bcurrent", "depletion", "MSY", "Bmsy", "MSYL", "RY")
    overlaid = ("spawning_biomass", "recruits")
    indicators = ("meanCatch", "finalDepletion", "pct_below_Bmsy", "AAVH")
    profiled = ("K", "depletion")
    penalised = ("deviations",)
    schemas: ClassVar = {
        "model": ModelSettings,
        "data": DataSettings,
        "mse.operating_model": OperatingSettings,
    }
    starters = ("catch-at-length",)

    def __init__(self, case: CaseFile) -> None:
        super().__init__(case)
        form = case.parse(ModelSettings, case.settings.model, "model")
        self.source = case.parse(DataSettings, case.settings.data, "data")
        self.data, self.length_unit = self._read(form, self.source), form.lengths.unit
        self.model = model(self.data, parameters=self.changes)
        self.words = WORDS | {
            f"{gear}_{name}": text.replace("{}", gear)
            for gear in self.data.gears
            for name, text in GEAR_WORDS.items()
        }
        self.projected = {
            "biomass": "Spawning biomass ({unit})",
            "tac": "Catch and TAC ({unit})",
            "index": "Index",
        }
        self.unused = [
            *(f"{gear}_at_{axis}" for gear in self.data.gears for axis in ("age", "length")),
            *(
                name
                for name, given in self.model.parameters.items()
                if np.all(given.held()) and not np.any(given.init)
            ),
        ]
        self.draws_from_series = self.data.random_recruitment

    def _read(self, form: ModelSettings, source: DataSettings) -> Data:
        tables = yearly_tables(self.case, source.file, first_year=source.first_year)
        columns = {name: survey.index for name, survey in source.surveys.items()}
        with located(tables.path):
            years, catch, rows = catch_history(tables, source.catch)
            years = checked_years(years)
            catch = checked_catch(source.catch if isinstance(source.catch, str) else "catch", catch, years)
            index_rows(tables, years, list(columns.values()), years_after=0)
            indices = {name: checked_index(c, tables.numbers(c)[rows], years) for name, c in columns.items()}
        add_notices(self.case.notices, closed_years("The catch", years, catch))
        errors = log_errors(tables, source, columns)

        def sigma(name: str, survey: SurveySettings) -> np.ndarray | float:
            if (survey.sigma is None) == (name not in errors):
                raise InputError(f"Survey '{name}' needs one of sigma, data.cv, data.se and data.log_se.")
            if survey.sigma is None:
                return errors[name][rows]
            if not isinstance(survey.sigma, str):
                return survey.sigma
            stated = np.where(np.isnan(indices[name]), np.nan, tables.numbers(survey.sigma)[rows])
            add_notices(self.case.notices, exact_years(f"The error under '{survey.sigma}'", years, stated))
            return stated

        surveys = {
            name: Survey(
                indices[name],
                sigma(name, survey),
                q=None if survey.q == "estimated" else float(survey.q),
                selectivity=_knots(survey.selectivity) if survey.selectivity else None,
                compositions=self._compositions(survey.lengths, years),
                **survey.model_dump(include={"month", "counts_from", "extra_sd"}, exclude_none=True),
            )
            for name, survey in source.surveys.items()
        }
        fishery, classes = source.fishery, form.lengths
        if (classes.last - classes.first) / classes.step > MAX_CLASSES:
            raise InputError(f"model.lengths gives over the limit of {MAX_CLASSES} classes. Widen the step.")
        samples = self._compositions(fishery.lengths, years)
        data = Data(
            years,
            catch,
            lengths=np.arange(classes.first, classes.last + classes.step / 2, classes.step),
            life=LifeHistory(**form.life.given()),
            fishery=Fishery(
                _knots(fishery.selectivity),
                samples,
                fishery.blocks,
                bool(fishery.selects_by_mass),
            ),
            surveys=surveys,
            recruitment=Recruitment(**form.recruitment.given()),
            **form.model_dump(include={"status_year", "replacement_years"}, exclude_none=True),
        )
        for name, given in {FISHERY: samples, **{n: s.compositions for n, s in surveys.items()}}.items():
            if given is not None:
                add_notices(self.case.notices, _zeros_in_lengths(name, given, data))
        return data

    def _compositions(self, settings: SampleSettings | None, years: np.ndarray) -> Compositions | None:
        if settings is None or settings.file is None:
            return None
        table = self.case.table(settings.file)
        found = compositions_in(table)
        wanted = found.years[found.years >= (self.source.first_year or -np.inf)]
        if (strays := np.setdiff1d(wanted, years)).size:
            raise InputError(
                f"{table.path}: has lengths for {strays[0]:.0f}, a year with no catch. Correct the year, or "
                "give its catch."
            )
        return Compositions(*found, **settings.model_dump(exclude={"file"}, exclude_none=True))

    @classmethod
    def new_case(cls, request: Request) -> NewCase:
        from .starter import new_case

        return new_case(request, cls)

    @classmethod
    def rule_indices(cls, case: CaseFile) -> list[str]:
        surveys = case.parse(DataSettings, case.settings.data, "data").surveys
        chosen = case.settings.mse.operating_model.get("index") if case.settings.mse else None
        return [survey.index for name, survey in surveys.items() if chosen in (name, None)][-1:]

    def starts(self) -> Sequence[Start]:
        return starts(self.model, self.data)

    def compared(self) -> list[str]:
        return [*super().compared(), *(f"{name}_q" for name in self.data.indices)]

    def caveats(self, fit: Fit) -> list[str]:
        lengths = {FISHERY: self.source.fishery.lengths} | {
            n: s.lengths for n, s in self.source.surveys.items()
        }
        found = cautions_among(self.case.notices)
        for name, given in lengths.items():
            if given is not None and given.file is None:
                found.append(
                    f"No file of lengths is given for the {name}, so its selectivity is not estimated."
                )
            elif given is not None and given.weight == 0:
                found.append(
                    f"The lengths of the {name} have a weight of 0, so its selectivity is not estimated."
                )
            elif (
                given is not None
                and given.sample_size is not None
                and self.data.gears[name].likelihood == "punt-kennedy"
            ):
                found.append(
                    f"The lengths of the {name} have a sample_size, which punt-kennedy does not use. Remove "
                    "it, or choose a multinomial likelihood."
                )
        return found

    def description(self) -> list[str]:
        data, recruitment = self.data, "follows a Beverton-Holt curve exactly"
        if data.sigma_R > 0:
            how = "random effects" if data.random_recruitment else "penalised parameters"
            recruitment = f"varies about a Beverton-Holt curve, by deviations that are {how}"
        sampled = [
            f"the {name} ({gear.likelihood})" for name, gear in data.gears.items() if gear.fits_lengths
        ]
        return [
            f"An age-structured model of {data.years[0]} to {data.years[-1]}, with ages 0 to "
            f"{data.life.plus_age} and selectivity by length. The catches are taken as exact. Recruitment "
            f"{recruitment}. B is spawning biomass, and F the share caught of the most selected age.",
            f"It is fitted to lognormal indices ({', '.join(data.indices)})"
            + (f", and to lengths from {' and '.join(sampled)}." if sampled else "."),
        ]

    def status(self, fit: Fit) -> StatusMeasures:
        return StatusMeasures(
            years=self.data.years,
            year=int(self.data.years[self.data.status]),
            biomass=Measure("spawning_biomass", "Bmsy", "Bmsy", "B/Bmsy"),
            pressure=Measure("exploitation", "Umsy", "Fmsy", "F/Fmsy"),
            catch=self.data.catch,
            msy="MSY",
        )

    def sections(self, fit: Fit, posterior: Posterior | None) -> list[Section]:
        from .figures import sections

        units = self.case.settings.unit, self.case.settings.number_unit
        return sections(fit, self.data, self.vocabulary, units, self.length_unit)

    def operating_model(self, estimates: Estimates, settings: Options) -> OperatingModel:
        return operating_model(estimates, self.data, **self._operating(settings).given())

    def outlook_model(self, estimates: Estimates, settings: Options) -> OperatingModel:
        uncertain = self.model if isinstance(estimates, Fit) else None
        return operating_model(estimates, self.data, uncertain=uncertain, **self._operating(settings).given())

    def check_operating_model(self, settings: Options) -> Mapping[str, Indicator]:
        require_known([self._survey(settings)], self.data.indices, "survey")
        return OperatingModel.indicators

    def projection_caveats(self, estimates: Estimates, settings: Options) -> list[str]:
        stated = self._operating(settings).sigma_R
        if stated is not None or self.model.parameters["sigma_R"].init > 0:
            return []
        return [
            "Recruitment does not vary in the projections, so their risks are understated. Set "
            "mse.operating_model.sigma_R."
        ]

    def projection_description(self, estimates: Estimates, settings: Options) -> str:
        if not isinstance(estimates, Fit):
            return "Each replicate takes a draw from the posterior."
        rules = " The rules are tested on the best fit alone." if self.case.settings.mse else ""
        return f"For the constant catches, parameters are drawn from the fit's normal approximation.{rules}"

    def observed_index(self, settings: Options) -> Past:
        return Past(self.data.years, self.data.indices[self._survey(settings)].values)

    def _survey(self, settings: Options) -> str:
        return self._operating(settings).index or list(self.data.indices)[-1]

    def _operating(self, settings: Options) -> OperatingSettings:
        return self.case.parse(OperatingSettings, settings, "mse.operating_model")


def _zeros_in_lengths(name: str, given: Compositions, data: Data) -> Sequence[str]:
    """A closed fishery has no fish to measure, so its empty rows need no word."""
    gear, what = data.gears[name], f"The lengths of the {name}"
    if gear.proportions is None or not gear.fits_lengths:
        return []
    is_empty = np.isin(data.years, given.years) & np.isnan(gear.proportions[:, 0])
    if name == FISHERY:
        is_empty &= data.catch > 0
    pooled = what if given.pool_minus else f"{what}, from the minus group up,"
    gaps = empty_classes(what, data.years, gear.proportions) if gear.likelihood == "punt-kennedy" else []
    return [*empty_samples(pooled, data.years[is_empty]), *gaps]


def _knots(settings: KnotSettings) -> Knots:
    return Knots(np.asarray(settings.knots), **settings.model_dump(exclude={"knots"}, exclude_none=True))


KIND = CatchAtLengthAssessment
