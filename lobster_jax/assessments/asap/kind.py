"""Cases with `kind = "asap"`, and bare ASAP3 files."""

from __future__ import annotations

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ...cases.assessment import (
    AdmbCounterpart,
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
from ...cases.case import CaseFile
from ...cases.schema import Options
from ...cases.starters import NewCase, Request
from ...cases.words import Words
from ...core.errors import InputError
from ...engine.model.labels import listing
from ...engine.model.model import Model
from ...engine.results.fit import Fit
from ...engine.sampling.posterior import Estimates
from ...mse.indicators import Indicator
from ...stocks.operating_model import StockModel
from .checks import caveats, hazards, redundant_selectivity
from .data import Data
from .estimation import USUAL_SPR, model
from .files.dat import read_file
from .files.locating import input_at
from .files.results import NAMES, AnswerSearch, answer_from, find_answer, read_results
from .operating import (
    INDICATORS,
    REFERENCES,
    as_projected,
    operating_model,
    project,
    usual_index,
    usual_reference,
)
from .parameters import compositions_of
from .settings import DataSettings, ModelSettings, OperatingSettings, Tables, reference_of
from .starter import for_a_file, for_tables

if TYPE_CHECKING:
    from ...figures.document import Section

PROJECTED_YEARS = 3
HEADLINE = ("Bcurrent", "Fcurrent", "depletion", "S0", "MSY", "Bmsy", "Fmsy", "F_spr", "B_spr")
# The quantities that only the code reads.
INTERNAL = (
    "first_phases",
    "next_numbers",
    "selectivity_at_age",
    "yield_at_age",
    "index_at_age",
    "block_selectivity",
    "bycatch_F",
    "bycatch_yield",
    "bycatch_Fbar",
    "projected_Fmsy",
    "projected_F_spr",
)
WORDS = {
    "sel_params": "Fleet selectivity",
    "index_sel_params": "Index selectivity",
    "log_Fmult_year1": "Log F in the first year",
    "log_Fmult_devs": "Step in log F",
    "log_recruit_devs": "Recruitment deviation",
    "log_N_year1_devs": "Deviation in the first year's numbers",
    "log_q_year1": "Log catchability",
    "log_q_devs": "Step in log catchability",
    "log_SR_scaler": "Log of the unfished stock's scale",
    "SR_steepness": "Steepness",
    "index_extra_sd": "Extra SD of the index",
    "theta": "Dirichlet-multinomial theta",
    "composition_sd": "SD of the composition",
    "depletion": "Last SSB / unfished",
    "S0": "Unfished SSB ({unit})",
    "R0": "Unfished recruits ({numbers})",
    "Bmsy": "SSB at MSY ({unit})",
    "TSB": "Total biomass ({unit})",
    "catch": "Fitted landings ({unit})",
    "selectivity": "Penalties on selectivity",
    "first_F": "Penalty on the first F",
    "first_q": "Penalty on the first catchability",
    "stock_recruit": "Penalties on the stock-recruit curve",
    "F_steps": "Penalty on the steps in F",
    "q_steps": "Penalty on the steps in catchability",
    "first_numbers": "Penalty on the first year's numbers",
    "constants": "Constants of the likelihoods",
    "large_F": "Penalty for a large F",
    "meanF": "Mean Fbar",
    "pct_overfished": "Years below half the reference SSB (%)",
}


def _labels(data: Data, spr: str) -> dict[str, str]:
    """`spr` is the share of unfished SSB per recruit, as text."""
    words = WORDS | {
        "Bcurrent": f"SSB in {data.years[-1]} ({{unit}})",
        "Fcurrent": f"Fbar in {data.years[-1]}",
        "Fbar": "Fbar (ages {} to {})".format(*data.fbar_ages),
        "F_spr": f"F{spr}",
        "B_spr": f"SSB at F{spr} ({{unit}})",
        "yield_spr": f"Yield at F{spr} ({{unit}})",
    }
    for fleet in data.fleets:
        for part, word in (("catch", "Landings"), ("discards", "Discards")):
            words[f"{fleet.name}_{part}"] = f"{word} of {fleet.name}"
            words[f"{fleet.name}_{part}_ages"] = f"Ages in the {word.lower()} of {fleet.name}"
    return words | {f"{survey.name}_ages": f"Ages in {survey.name}" for survey in data.surveys}


def assess(case: CaseFile) -> Assessment:
    form = case.parse(ModelSettings, case.settings.model, "model")
    source = case.parse(DataSettings, case.settings.data, "data")
    if source.asap is not None and (source.model_fields_set != {"asap"} or form.biology):
        raise InputError(
            "An ASAP file holds all the data and biology. Remove [model.biology] and the rest of [data]."
        )
    found, file_cautions = None, list[str]()
    if source.asap is not None:
        data, notices, file_cautions = read_file(case.file(source.asap))
        case.notices.extend(notices)
        found = _results_beside(case, source.asap, data)
    elif form.biology is None:
        raise InputError("Tables need [model.biology]. Or name an ASAP3 file, as `asap` under [data].")
    else:
        data = Tables(case, form.biology, source).data()
    options = form.model_dump(include={"random_recruitment", "compositions", "spr"}, exclude_none=True)
    built = model(data, **options, parameters=case.parameter_changes)
    unused = _unused(form, built, data)
    return Assessment(
        built,
        data,
        report=Report(
            labels=_labels(data, _spr_as_text(form)),
            description=_description(form, built, data),
            headline=[name for name in HEADLINE if name not in unused],
            overlaid=("SSB", "Fbar", "recruits"),
            unused=unused,
            penalised=[name for name, given in data.elements.items() if given.weight.any()],
            sections=partial(_sections, data),
        ),
        checks=Checks(
            hazards=partial(hazards, built),
            caveats=lambda fit: file_cautions + caveats(form, data, found, fit),
            redundant=lambda fit: redundant_selectivity(built, data, fit.estimates),
            profiled=("log_SR_scaler",),
            essential=[part.name for part in data.removals()],
            followed=_landings_with_free_F(data),
        ),
        advice=ManagerAdvice(partial(_status, form, data), partial(_catch_options, form, data)),
        projection=AsapProjection(case, form, data),
        imported=None if found is None else Imported(found.answer, found.why_not, _departures(form)),
        admb_counterpart=partial(_admb_counterpart, form, data),
    )


def _spr_as_text(form: ModelSettings) -> str:
    return f"{100 * (form.spr or USUAL_SPR):g}%"


def _unused(form: ModelSettings, model: Model, data: Data) -> list[str]:
    unused, steepness = list(INTERNAL), model.parameters["SR_steepness"]
    if (data.elements["log_q_devs"].phase < 1).all():
        unused.append("log_q_devs")
    if steepness.fixed and steepness.init == 1 and form.reference != "msy":
        unused += ["MSY", "Bmsy", "Fmsy"]
    return unused


def _landings_with_free_F(data: Data) -> list[str]:
    steps = data.elements["log_Fmult_devs"]
    return [
        fleet.landings.name
        for fleet, phase, weight in zip(data.fleets, steps.phase, steps.weight, strict=True)
        if fleet.landings.is_fitted and phase >= 1 and not weight
    ]


def _results_beside(case: CaseFile, file: str, data: Data) -> AnswerSearch:
    """ASAP's own results, if they lie beside its input file. They become inputs of the case."""
    found = find_answer(case.file(file), data)
    for path in found.files:
        case.file(Path(file).with_name(path.name).as_posix())
    case.notices.extend(found.results.notices if found.results else ())
    return found


def _implied_settings(path: Path) -> Options | None:
    if (file := input_at(path)) is None:
        return None
    settings = tomllib.loads(for_a_file(Request("asap", [file])))
    return settings | {"data": {"asap": file.relative_to(path.parent).as_posix()}}


def _new_case(request: Request) -> NewCase:
    if len(request.data) == 1 and (file := input_at(request.data[0])):
        text = for_a_file(replace(request, data=[file]))
        found = find_answer(file, read_file(file).data)
        request.notices.extend(filter(None, [found.why_not]))
        return NewCase([file, *found.files], {"case.toml": text})
    text = for_tables(request)
    assess(request.draft(text))
    return NewCase(request.files, {"case.toml": text})


def _main_index(case: CaseFile, data: Data, settings: Options) -> str:
    names = [survey.name for survey in data.surveys]
    return case.parse_operating(OperatingSettings, settings).main_index(usual_index(data), names)


def _rule_indices(case: CaseFile) -> list[str]:
    data = assess(case).data
    name = _main_index(case, data, case.operating_settings)
    index = case.parse(DataSettings, case.settings.data, "data").indices.get(name)
    return [index.column or name if index else name]


def _departures(form: ModelSettings) -> list[str]:
    changes = {
        "random_recruitment": form.random_recruitment,
        "compositions": form.compositions not in (None, "multinomial"),
    }
    return [name for name, is_changed in changes.items() if is_changed]


def _admb_counterpart(form: ModelSettings, data: Data, par: Path) -> AdmbCounterpart:
    counterpart = AdmbCounterpart(NAMES, {}, ("Bmsy", "Fmsy"))
    results = read_results(par)
    try:
        answer = answer_from(results, data)
    except InputError:  # The comparison will list the parameters that differ in size.
        return counterpart
    values: dict[str, np.ndarray] = {
        name: x for name, x in results.derived.items() if name in ("MSY", "Bmsy", "Fmsy")
    }
    if "F40" in results.derived and (form.spr or USUAL_SPR) == USUAL_SPR:
        values["F_spr"] = results.derived["F40"]
    if not all(fleet.is_open.all() for fleet in data.fleets):
        values |= {name: np.asarray(answer.estimates[name]) for name in ("log_Fmult_year1", "log_Fmult_devs")}
    return counterpart._replace(values={**answer.series, **values})


def _description(form: ModelSettings, model: Model, data: Data) -> list[str]:
    sampled = list(compositions_of(data))
    deviations = model.parameters["log_recruit_devs"]
    how = "random effects" if deviations.random else "penalised parameters"
    found = [
        f"A statistical catch-at-age model after ASAP3, of {data.years[0]} to {data.years[-1]} and ages "
        f"1 to {data.ages[-1]}+. It has catches by {listing([fleet.name for fleet in data.fleets], 12)}. "
        f"Abundance is measured by {listing([survey.name for survey in data.surveys], 20)}. Catches and "
        "indices are lognormal.",
        "Recruitment follows a Beverton-Holt curve"
        + (" exactly." if np.all(deviations.held()) else f", with deviations that are {how}."),
        "The stock starts unfished."
        if data.first_year == "unfished"
        else "The first year's numbers at age are parameters.",
    ]
    if sampled:
        found.append(f"The age compositions are {form.compositions or 'multinomial'}.")
    return found


def _status(form: ModelSettings, data: Data, fit: Fit) -> StatusMeasures:
    biomass, pressure, catch = REFERENCES[reference_of(form, fit)]
    level = "msy" if reference_of(form, fit) == "msy" else _spr_as_text(form)
    return StatusMeasures(
        years=data.years,
        year=int(data.years[-1]),
        biomass=Measure("SSB", biomass, f"SSB{level}", f"SSB/SSB{level}"),
        pressure=Measure("Fbar", pressure, f"F{level}", f"F/F{level}"),
        catch=data.total_catch(),
        msy=catch,
        msy_name="MSY" if level == "msy" else f"The yield at F{level}",
    )


def _catch_options(form: ModelSettings, data: Data, fit: Fit) -> AdviceTables:
    import pandas as pd

    reference = _status(form, data, fit).pressure
    target = float(fit.estimates[as_projected(fit, str(reference.reference))])
    latest, none = float(fit.estimates["Fcurrent"]), float(fit.estimates.get("bycatch_Fbar", 0.0))
    options = {
        reference.reference_name: target,
        f"75% of {reference.reference_name}": max(0.75 * target, none),
        "The last F": latest,
        "No directed fishing" if data.has_bycatch else "No fishing": none,
    }
    rows = {}
    for name, F in options.items() if np.isfinite(target) else ():
        table = project(fit, data, [{"fval": F}] * PROJECTED_YEARS)
        rows[name] = {"Fbar": F, **{f"Catch in {year}": catch for year, catch in table["catch"].items()}}
        rows[name][f"SSB in {table.index[-1]}"] = table["SSB"].iloc[-1]
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("Option")
    caption = "Projections at a constant F: medians. Recruitment varies as in the whole past."
    return {"catch-options.csv": (caption, table)} if rows else {}


def _sections(data: Data, fit: Fit, words: Words) -> list[Section]:
    from .figures import sections

    return sections(fit, data, words)


@dataclass
class AsapProjection(Projection):
    case: CaseFile
    form: ModelSettings
    data: Data

    series: ClassVar = {"biomass": "SSB ({unit})", "tac": "Catch and TAC ({unit})", "index": "Index"}
    indicators = ("meanCatch", "pct_green", "pct_overfished", "AAVH")
    draws_from_series = True

    def operating_model(self, estimates: Estimates, settings: Options) -> StockModel:
        return operating_model(
            estimates,
            self.data,
            reference=reference_of(self.form, estimates),
            **self.case.parse_operating(OperatingSettings, settings).given(),
        )

    def outlook_model(self, estimates: Estimates, settings: Options) -> StockModel:
        return self.operating_model(estimates, settings)

    def check(self, settings: Options) -> Mapping[str, Indicator]:
        _main_index(self.case, self.data, settings)
        return INDICATORS

    def caveats(self, estimates: Estimates, settings: Options) -> list[str]:
        if usual_reference(estimates) == "msy":
            return []
        return ["With a steepness of 1, projected recruitment does not fall however low the stock goes."]

    def description(self, estimates: Estimates, settings: Options) -> str:
        return (
            "The parameters and the last numbers are uncertain, and recruitment varies about its curve. The "
            "fleets keep the last year's shares and selectivity, and the stock its last biology."
        ) + (" Fleets that are not directed keep their last F." if self.data.has_bycatch else "")

    def observed_index(self, settings: Options) -> ObservedIndex:
        values = {survey.name: survey.values for survey in self.data.surveys}
        return ObservedIndex(self.data.years, values[_main_index(self.case, self.data, settings)])


KIND = Kind(
    assess=assess,
    schemas={"model": ModelSettings, "data": DataSettings, "mse.operating_model": OperatingSettings},
    new_case=_new_case,
    starters=dict.fromkeys(("asap", "age-structured"), "two-fleets"),
    implied_settings=_implied_settings,
    rule_indices=_rule_indices,
)
