"""Cases with `kind = "sam"`, bare folders of ICES files, and saved fits."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ...cases.assessment import (
    AdviceTables,
    Assessment,
    Checks,
    Imported,
    Kind,
    ManagerAdvice,
    Measure,
    ObservedIndex,
    Projection,
    Report,
    StatusMeasures,
)
from ...cases.case import CaseFile, located
from ...cases.schema import Options
from ...cases.starters import NewCase, Request
from ...cases.words import Words
from ...core.errors import InputError
from ...engine.fitting.fit import fit as fit_model
from ...engine.model.labels import listing
from ...engine.model.model import Model
from ...engine.results.fit import Fit
from ...engine.sampling.posterior import Estimates, Posterior
from ...mse.indicators import Indicator
from ...stocks.operating_model import StockModel
from ..search_limits import size_hazards
from .biology_fields import FIELDS
from .bounds import DEFAULT_BOUNDS
from .configuration import INDEX_OF, NONE, RECRUITMENT
from .data import Data
from .estimation import LATEST, model
from .files.locating import holds_an_assessment, is_saved_by_r
from .files.reading import Reading, read_assessment
from .files.writing import as_text_files
from .fleets import CATCH
from .population import HOCKEY_STICK
from .projection.forecasting import Forecaster
from .projection.operating import INDICATORS, operating_model, past_index, usual_index
from .projection.reference import Simulation, simulate
from .projection.rules import AdviceRule, ShortcutRule
from .projection.stock import years_since_last_break
from .settings import DataSettings, ModelSettings, OperatingSettings

if TYPE_CHECKING:
    from ...figures.document import Section

TEMPLATE = Path(__file__).parent / "case.toml.jinja"
POINTS = ("f_target", "b_trigger", "b_lim")
WORDS = {
    "logFpar": "Log catchability",
    "logQpow": "Log power of catchability",
    "logSdLogFsta": "Log SD of the steps in F",
    "logSdLogN": "Log SD of recruitment or survival",
    "logSdLogObs": "Log SD of observations",
    "transfIRARdist": "Log distance between correlated ages",
    "sigmaObsParUS": "Correlation factor of observations",
    "rec_pars": "Recruitment parameter",
    "itrans_rho": "Correlation of the steps in F, before tanh",
    "logScale": "Log multiplier of the catch",
    "predVarObs": "Link from prediction to variance",
    "logXtraSd": "Log multiplier of the SD of chosen observations",
    "sepFalpha": "Shift in separable F",
    "sepFlogitRho": "Persistence of separable F, before tanh",
    "sepFlogSd": "Log SD of the steps in separable F",
    "initF": "Expected log F in the first year",
    "initN": "Expected log numbers in the first year",
    "logitReleaseSurvival": "Logit of the survival of tagged fish",
    "logitRecapturePhi": "Logit of the recaptures' mean over their variance",
    "tags": "Tag recaptures",
    "first_fishing": "F in the first year",
    "first_numbers": "Numbers in the first year",
    "wide_bend": "Wide bend of the hockey stick, in the first phase only",
    "fishing_constant": "Constant of separable F",
    "TSB": "Total biomass ({unit})",
    "catch": "Catch ({unit})",
    "landings": "Landings ({unit})",
    CATCH: "Catch at age",
    "fishing": "Steps in F",
    "survival": "Survival",
    "recruitment": "Recruitment",
    "missing": "Missing observations",
    "meanF": "Mean Fbar",
    "meanBio": "Mean SSB ({unit})",
    "minBio": "Lowest SSB ({unit})",
    "finalBio": "Final SSB ({unit})",
    "pct_below_Blim": "Years below Blim (%)",
    "pct_ever_below_Blim": "Chance of ever falling below Blim (%)",
}
for _table, _names in FIELDS.items():
    WORDS |= {
        _names.smoothness: f"Log smoothness of {_names.words}",
        _names.process_sd: f"Log SD of the process of {_names.words}",
        _names.means: f"Mean of the process of {_names.words}",
        _names.error: f"Error in observed {_names.words}",
        f"{_table}_process": f"Process of {_names.words}",
        f"observed_{_table}": f"Observed {_names.words}",
    }
F_PROCESSES = (
    "takes a random walk, whose steps at each age are independent",
    "takes a random walk, whose steps at each age are equally correlated",
    "takes a random walk, whose steps at each age are correlated, more so between near ages",
    "is the sum of a level and a pattern over the ages, and each of those is autoregressive",
    "takes a random walk, whose steps at each age are almost the same",
)


def assess(case: CaseFile) -> Assessment:
    form, reading = case.parse(ModelSettings, case.settings.model, "model"), _read(case)
    data = reading.data
    built, simulated = model(data, parameters=case.parameter_changes), SimulatedPoints(case, form, data)
    first, oldest = data.ages[np.subtract(data.fbar_columns, (0, 1))]
    labels = WORDS | {
        "Bcurrent": f"SSB in {data.years[-1]} ({{unit}})",
        "Fcurrent": f"Fbar in {data.catch.years[-1]}",
        "Rcurrent": f"Recruits in {data.years[-1]} ({{numbers}})",
        "Fbar": f"Fbar (ages {first} to {oldest})",
    }
    return Assessment(
        built,
        data,
        report=Report(
            labels=labels,
            description=_description(data),
            headline=LATEST,
            overlaid=("SSB", "Fbar", "recruits"),
            sections=partial(_sections, data, simulated),
        ),
        checks=Checks(
            hazards=lambda fit: size_hazards(built, fit, "Fbar"),
            caveats=partial(_caveats, form, reading, built),
            essential=(CATCH, *(field.observed_term for field in data.fields)),
            peels_each_fleet=True,
        ),
        advice=ManagerAdvice(
            partial(_status, form, data, simulated),
            partial(_advice_tables, case, form, data, simulated),
            caveats=lambda fit: simulated.of(fit).cautions,
        ),
        projection=SamProjection(case, form, built, data, simulated),
        imported=Imported(reading.answer, reading.why_unchecked),
    )


@dataclass
class SimulatedPoints:
    """The simulation behind the reference points. An assessment has one fit, so it is run once."""

    case: CaseFile
    form: ModelSettings
    data: Data
    _simulated: Simulation | None = None

    def of(self, fit: Fit) -> Simulation:
        if self._simulated is None:
            stated = self.form.model_dump(include=set(POINTS))
            with located(self.case.path, "[model]"):
                self._simulated = simulate(
                    fit, self.data, **stated, recruit_years=_years(self.form.recruit_years)
                )
        return self._simulated


def _implied_settings(path: Path) -> Options | None:
    if path.is_dir() and holds_an_assessment(path):
        source = {"folder": path.name}
    elif is_saved_by_r(path):
        source = {"saved_fit": path.name}
    else:
        return None
    return tomllib.loads(Request("sam").render(TEMPLATE, title=f"{path.name}: SAM", source=source))


def _new_case(request: Request) -> NewCase:
    request.refuse_table_options()
    if len(request.data) != 1:
        raise InputError("Give one --data: a saved fit, or the folder that holds the assessment.")
    (path,) = request.data
    reading = read_assessment(path)
    request.notices.extend([*reading.notes.notices, *reading.notes.cautions])
    source = {"folder": ".", "saved_fit": False} if reading.is_saved_fit else {"folder": "."}
    texts = {"case.toml": request.render(TEMPLATE, title=f"{path.resolve().name}: SAM", source=source)}
    return (
        NewCase([], texts | as_text_files(reading)) if reading.is_saved_fit else NewCase(reading.files, texts)
    )


def _caveats(form: ModelSettings, reading: Reading, model: Model, fit: Fit) -> list[str]:
    found = list(reading.notes.cautions)
    if at_edge := [
        name
        for name, edges in DEFAULT_BOUNDS.items()
        if np.isclose(np.reshape(fit.estimates.get(name, ()), (-1, 1)), edges, atol=0.01).any()
    ]:
        found.append(
            f"Part of {listing(at_edge)} has run to its limit: an SD to nothing, or a correlation to 0 "
            "or 1. SAM accepts such a fit, and the results can be used. To simplify the model, let that "
            "element share a key with another."
        )
    if reading.data.recruitment == HOCKEY_STICK and not model.parameters["rec_pars"].held().any():
        ssb, corner = fit.estimates["SSB"], np.exp(fit.estimates["rec_pars"][1])
        if not ssb.min() < corner < ssb.max():
            found.append(
                "The hockey stick's breakpoint is outside the range of the SSB, so these data cannot "
                "place it. Fix element 1 of rec_pars in start.csv, or choose another "
                "stockRecruitmentModelCode."
            )
    if provisional := [name for name in POINTS if getattr(form, name) is None]:
        found.append(
            f"The status and the advice rest on provisional reference points. Give the agreed "
            f"{listing(provisional)} under [model]."
        )
    return found


def _description(data: Data) -> list[str]:
    found = [
        f"SAM, a state-space model of {data.years[0]} to {data.years[-1]} and ages {data.ages[0]} to "
        f"{data.ages[-1]}{'+' if data.plus_group else ''}. Numbers and F at age are random effects. Log "
        f"F {F_PROCESSES[data.F_correlation]}. Recruitment follows "
        f"{RECRUITMENT[data.recruitment]}. The catch at age is observed with error."
    ]
    errors = {"ID": "independent", "AR": "correlated between near ages", "US": "correlated between ages"}
    for fleet in data.fleets[1:]:
        ages = data.ages[fleet.columns]
        what = f"ages {ages[0]} to {ages[-1]}" if fleet.measures == NONE else INDEX_OF[fleet.measures]
        found.append(
            f"'{fleet.name}' measures {what} from {fleet.years[0]} to {fleet.years[-1]}, with errors "
            f"that are {errors[fleet.structure]}."
        )
    if data.tags is not None:
        found.append("Recaptures of tagged fish measure the numbers at age in the year of release.")
    if data.fields:
        found.append(
            f"The tables of {listing([field.names.words for field in data.fields])} are observed with "
            "error. The true values are random effects, smoothed over years and along cohorts."
        )
    return [*found, "In the tables, a number after a parameter's name is its key in SAM's configuration."]


def _status(form: ModelSettings, data: Data, simulated: SimulatedPoints, fit: Fit) -> StatusMeasures:
    points, idle = simulated.of(fit).points, len(data.years) - len(data.catch.years)
    target = "Fmsy" if form.f_target is None else "Ftarget"
    return StatusMeasures(
        years=data.years,
        year=int(data.catch.years[data.has_catch][-1]),
        biomass=Measure("SSB", points.b_trigger, "Btrigger", "SSB/Btrigger"),
        pressure=Measure("Fbar", points.f_target or simulated.of(fit).f_msy, target, f"F/{target}"),
        catch=np.pad(fit.estimates["catch"], (0, idle), constant_values=np.nan),
    )


def _advice_tables(
    case: CaseFile, form: ModelSettings, data: Data, simulated: SimulatedPoints, fit: Fit
) -> AdviceTables:
    from .projection.options import catch_options, reference_table

    simulation, interim = simulated.of(fit), form.interim_catch
    base_year = min(data.years[-1], data.catch.years[-1] + 1)
    with located(case.path, "[model]"):
        forecaster = Forecaster(fit, data, int(base_year), _years(form.forecast_recruit_years))
        options = catch_options(fit, data, simulation.points, interim, forecaster)
    assumed = "the last Fbar" if interim is None else f"a catch of {interim:g}"
    stated = [name for name in POINTS if getattr(form, name) is not None]
    return {
        "catch-options.csv": (
            f"Catch options, after {assumed} in {data.catch.years[-1] + 1}: medians.",
            options,
        ),
        "reference-points.csv": ("Reference points.", reference_table(fit, data, simulation, stated)),
    }


def _sections(data: Data, simulated: SimulatedPoints, fit: Fit, words: Words) -> list[Section]:
    from .figures import sections

    return sections(fit, data, words, simulated.of(fit) if fit.converged else None)


@dataclass
class SamProjection(Projection):
    case: CaseFile
    form: ModelSettings
    model: Model
    data: Data
    simulated: SimulatedPoints

    series: ClassVar = {"biomass": "SSB ({unit})", "tac": "Catch and TAC ({unit})", "Fbar": "Fbar"}
    indicators = ("meanCatch", "pct_below_Blim", "pct_green", "AAVH")
    draws_from_series = True

    def operating_model(self, estimates: Estimates, settings: Options) -> StockModel:
        fit = estimates if isinstance(estimates, Fit) else self._fit_from_medians(estimates)
        return operating_model(
            fit,
            self.data,
            points=self.simulated.of(fit).points,
            posterior=None if isinstance(estimates, Fit) else estimates,
            model=self.model,
            tac=self.form.interim_catch,
            recruit_years=_years(self.form.recruit_years),
            **self.case.parse_operating(OperatingSettings, settings).given(),
        )

    def outlook_model(self, estimates: Estimates, settings: Options) -> StockModel:
        return self.operating_model(estimates, settings)

    def check(self, settings: Options) -> Mapping[str, Indicator]:
        self._index(settings)
        return INDICATORS

    def _index(self, settings: Options) -> str:
        options = self.case.parse_operating(OperatingSettings, settings)
        return options.main_index(usual_index(self.data), [fleet.name for fleet in self.data.fleets])

    def description(self, estimates: Estimates, settings: Options) -> str:
        curve = (
            "the fitted curve" if self.data.recruitment in (1, 2, 61) else "a hockey stick that bends at Blim"
        )
        first, last = self.form.recruit_years or years_since_last_break(self.data)[[0, -1]]
        return (
            "The parameters and the latest states are uncertain, and survival varies. Recruits follow "
            f"{curve}, times ratios drawn from {first} to {last}. Biology is its mean over the last five "
            "years."
        )

    def observed_index(self, settings: Options) -> ObservedIndex:
        return ObservedIndex(self.data.years, past_index(self.data, self._index(settings)))

    def rule_families(self) -> Mapping[str, type]:
        return {AdviceRule.family: AdviceRule, ShortcutRule.family: ShortcutRule}

    def _fit_from_medians(self, posterior: Posterior) -> Fit:
        """The operating model needs a fit as well as the posterior."""
        draws = posterior["posterior"]
        start = {name: draws[name].median(("chain", "draw")).values for name in self.model.parameters}
        return fit_model(self.model.in_one_phase(), self.data, start=start)


def _years(span: list[int] | None) -> range | None:
    return None if span is None else range(span[0], span[1] + 1)


def _read(case: CaseFile) -> Reading:
    """The files that were used become the case's inputs."""
    source, home = case.parse(DataSettings, case.settings.data, "data"), case.path.parent
    if isinstance(source.saved_fit, str):
        if source.configuration:
            raise InputError(f"{case.path}: [data] names both a saved_fit and a configuration. Keep one.")
        reading = read_assessment(case.file(source.saved_fit))
    else:
        configuration = case.file(source.configuration) if source.configuration else None
        reading = read_assessment(home / source.folder, configuration, source.saved_fit)
    for path in reading.files:
        case.file(Path(os.path.relpath(path.parent.resolve(), home.resolve()), path.name).as_posix())
    case.notices.extend(reading.notes.notices)
    return reading


KIND = Kind(
    assess=assess,
    schemas={"model": ModelSettings, "data": DataSettings, "mse.operating_model": OperatingSettings},
    new_case=_new_case,
    starters={"sam": "ices-stock"},
    implied_settings=_implied_settings,
)
