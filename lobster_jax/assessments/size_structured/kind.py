"""Cases with `kind = "size-structured"`, and bare folders of its tables."""

from functools import partial
from pathlib import Path

import numpy as np

from ...cases.assessment import Assessment, Checks, Kind, ManagerAdvice, Measure, Report, StatusMeasures
from ...cases.case import CaseFile
from ...cases.schema import Options
from ...core.storage import FORMAT_VERSION
from ...engine.model.labels import listing
from ...engine.model.model import Model
from ...engine.results.fit import Fit
from ...io.tables import Table
from ...stocks.reference_points import AT_THE_LIMIT
from ..search_limits import size_hazards
from .data import Data, Stock
from .estimation import model
from .files.folder import files_in, read_folder
from .population import MAX_F
from .projection import OperatingSettings, SizeProjection
from .settings import DataSettings, ModelSettings

WORDS = {
    "log_R": "Log of mean recruits",
    "log_q": "Log catchability",
    "log_F": "Log F",
    "log_N": "Log of the first numbers",
    "log_M_change": "Log change in M",
    "recruit_deviation": "Recruitment deviation",
    "mature_50": "Size at 50% maturity",
    "growth_low": "Yearly growth at the low size",
    "growth_ratio": "Growth at the high size / at the low",
    "growth_shape": "Shape of growth",
    "growth_cv": "CV of growth",
    "tag_sd": "SD of measuring a tagged animal",
    "value": "Selectivity by class",
    "left": "Width of selectivity below its peak",
    "peak": "Size at peak selectivity",
    "vulnerable_biomass": "Vulnerable biomass ({unit})",
    "landings": "Directed landings ({unit})",
    "F": "Directed F",
    "Bnext": "Next year's vulnerable biomass ({unit})",
    "Bref": "Vulnerable biomass in the reference years ({unit})",
    "Bmin": "Lowest vulnerable biomass ({unit})",
    "F_multiplier": "Fmsy / the last F",
    "OFL": "Overfishing level, OFL ({unit})",
    "F_OFL": "F at the OFL",
    "B_over_Bmsy": "Next year's SSB / Bmsy, at the OFL",
    "unfished_biomass": "Unfished SSB ({unit})",
    "meanHandlingDeaths": "Mean deaths from handling ({unit})",
    "pct_below_Bref": "Years below Bref (%)",
    "pct_below_Bmin": "Years below Bmin (%)",
    "F_penalty": "Penalty on log F",
    "catch_shortfall": "Penalty for catches that cannot be taken",
}
LOBSTER_HEADLINE = ("Bcurrent", "Bref", "Bmin", "Bmsy", "MSY", "F_multiplier", "M")
CRAB_HEADLINE = ("Bcurrent", "Bmsy", "B_over_Bmsy", "Fmsy", "F_OFL", "OFL")


def assess(case: CaseFile) -> Assessment:
    form = case.parse(ModelSettings, case.settings.model, "model")
    folder = case.parse(DataSettings, case.settings.data, "data").folder

    def open_file(path: Path, known_column: str) -> Table:
        return case.table(Path(folder, path.name).as_posix(), known_column)

    inputs = read_folder(case.path.parent / folder, open_file, form.model_dump(exclude_unset=True))
    built, data = model(inputs, parameters=case.parameter_changes), inputs.data
    with_priors = [
        name
        for name in built.parameters
        if name == "recruit_deviation" or _has_prior(inputs.data, built, name)
    ]
    if data.stock is None:
        description = [f"Growth of the {data.growth.form} form, fitted to tagged animals alone."]
        return Assessment(
            built, data, report=Report(labels=WORDS, description=description, penalised=with_priors)
        )

    stock, is_lobster = data.stock, data.stock.reference.kind == "msy"
    judged = "Vulnerable biomass" if is_lobster else "SSB"
    labels = {
        "Bcurrent": f"{judged} in {stock.dynamics.years[-1]} ({{unit}})",
        "Bmsy": f"{judged} at MSY ({{unit}})",
    }
    return Assessment(
        built,
        data,
        report=Report(
            labels=WORDS | labels,
            description=_description(data, stock),
            headline=LOBSTER_HEADLINE if is_lobster else CRAB_HEADLINE,
            overlaid=("SSB", "vulnerable_biomass", "recruits"),
            penalised=with_priors,
        ),
        checks=Checks(
            hazards=lambda fit: size_hazards(built, fit, "F"),
            caveats=partial(_caveats, stock),
            profiled=("Bcurrent",),
            essential=[series.name for series in stock.totals if series.is_catch],
            followed=[series.name for series in stock.totals if series.is_catch],
        ),
        advice=ManagerAdvice(partial(_status, stock)),
        projection=SizeProjection(case, built, inputs, stock),
    )


def _has_prior(data: Data, built: Model, name: str) -> bool:
    sizes = [np.size(built.parameters[other].init) for other in data.parameters.names]
    return bool(data.parameters.prior_sd[np.repeat(data.parameters.names, sizes) == name].any())


def _description(data: Data, stock: Stock) -> list[str]:
    dynamics, edges = stock.dynamics, data.growth.edges
    solved = [dynamics.fleets[fleet] for fleet in stock.exact.fleets]
    return [
        f"A size-transition model of {dynamics.years[0]} to {dynamics.years[-1]}, in "
        f"{dynamics.first_steps[-1]} steps. It has {len(edges) - 1} size classes from {edges[0]:g} to "
        f"{edges[-1]:g}, for {listing(dynamics.groups, 12)}. Growth has the {data.growth.form} form.",
        f"Its fleets and surveys are {listing(dynamics.fleets, 12)}."
        + (f" The catches of {listing(solved, 12)} are taken as exact." if solved else ""),
        "Recruits vary about a constant mean, and do not depend on the spawners. The objective has no "
        "constants.",
    ]


def _caveats(stock: Stock, fit: Fit) -> list[str]:
    if stock.reference.kind != "msy" or not fit.estimates["Fmsy"] > AT_THE_LIMIT * MAX_F:
        return []
    return [
        f"Fmsy is {fit.estimates['Fmsy']:.3g}, at the highest F that is tried. The yield may still be rising "
        "there, so MSY and Bmsy may only be the values at that cap. Judge the stock by Bref."
    ]


def _status(stock: Stock, fit: Fit) -> StatusMeasures:
    years, is_lobster = stock.dynamics.years, stock.reference.kind == "msy"
    pressure = ("exploitation", "Umsy") if is_lobster else ("F", "Fmsy")
    return StatusMeasures(
        years=years,
        year=int(years[-1]),
        biomass=Measure("vulnerable_biomass" if is_lobster else "SSB", "Bmsy", "Bmsy", "B/Bmsy"),
        pressure=Measure(*pressure, "Fmsy", "F/Fmsy"),
        catch=fit.estimates["landings"],
        msy="MSY" if is_lobster else "OFL",
        msy_name="MSY" if is_lobster else "The OFL",
    )


def _implied_settings(path: Path) -> Options | None:
    if not path.is_dir() or not {"parameters", "series"} <= files_in(path).keys():
        return None
    return {
        "format_version": FORMAT_VERSION,
        "title": f"{path.name}: size-structured model",
        "model": {"kind": "size-structured"},
        "data": {"folder": path.name},
    }


KIND = Kind(
    assess=assess,
    schemas={"model": ModelSettings, "data": DataSettings, "mse.operating_model": OperatingSettings},
    implied_settings=_implied_settings,
)
