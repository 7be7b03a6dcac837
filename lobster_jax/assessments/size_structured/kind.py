"""Cases with `kind = "size-structured"`, and bare folders of its tables."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...cases.assessment import Assessment, Checks, Kind, ManagerAdvice, Measure, Report, StatusMeasures
from ...cases.case import CaseFile
from ...cases.schema import Options
from ...cases.words import Words
from ...core.arrays import Array
from ...core.storage import FORMAT_VERSION
from ...engine.model.labels import listing
from ...engine.model.model import Model
from ...engine.results.fit import Fit
from ...io.tables import Table
from ...jit.program import quick_program
from ...stocks.reference_points import AT_THE_LIMIT
from ..search_limits import size_hazards
from .data import Data, Sizes, Stock
from .estimation import model
from .files.folder import read_tables
from .files.tables import are_only_tags, files_in, open_tables
from .history import reconstruct
from .population import MAX_F
from .projection import OperatingSettings, SizeProjection
from .reference_points import PROJECTED_YEARS, last_population
from .settings import DataSettings, ModelSettings
from .starter import new_case

if TYPE_CHECKING:
    from ...figures.document import Section

WORDS = {
    "log_R": "Log of mean recruits",
    "log_q": "Log catchability",
    "log_F": "Log F",
    "log_N": "Log of the first numbers",
    "log_M_change": "Log change in M",
    "first_log_R": "Log of the recruits before the first year",
    "recruit_deviation": "Recruitment deviation",
    "recruit_sd": "SD of log recruitment",
    "recruit_rho": "Autocorrelation of recruitment",
    "recruit_size_mean": "Mean size of recruits",
    "recruit_size_spread": "Spread of the recruits' sizes",
    "mature_50": "Size at 50% maturity",
    "mature_width": "Size from 50% to 95% maturity",
    "moult_50": "Size at which half moult",
    "moult_cv": "CV of the size at which moulting stops",
    "growth_a": "Intercept of growth",
    "growth_b": "Decline of growth with size",
    "growth_sd": "SD of growth",
    "growth_min_sd": "Least SD of growth",
    "growth_shape": "Shape of growth",
    "growth_cv": "CV of growth",
    "tag_sd": "SD of measuring a tagged animal",
    "value": "Selectivity by class",
    "left": "Width of selectivity below its peak",
    "peak": "Size at peak selectivity",
    "right": "Width of selectivity above its peak",
    "x50": "Size at 50% selectivity or retention",
    "x95": "Size at 95% selectivity or retention",
    "scale": "Scale of the logistic curve",
    "vulnerability": "Vulnerability",
    "extra_cv": "Added CV",
    "priors": "Priors",
    "vulnerable_biomass": "Vulnerable biomass ({unit})",
    "landings": "Directed landings ({unit})",
    "F": "Directed F",
    "Bnext": "Next year's vulnerable biomass ({unit})",
    "Bref": "Reference biomass, Bref ({unit})",
    "Bmin": "Lowest biomass, Bmin ({unit})",
    "F_multiplier": "Fmsy / the last F",
    "OFL": "Overfishing level, OFL ({unit})",
    "F_OFL": "F at the OFL",
    "B_over_Bmsy": "Next year's SSB / its target, at the OFL",
    "unfished_biomass": "Unfished SSB ({unit})",
    "meanHandlingDeaths": "Mean deaths from handling ({unit})",
    "pct_below_Bref": "Years below Bref (%)",
    "pct_below_Bmin": "Years below Bmin (%)",
    "F_penalty": "Penalty on log F",
    "catch_shortfall": "Penalty for catches that cannot be taken",
}
LOBSTER_HEADLINE = ("Bcurrent", "Bref", "Bmin", "Bmsy", "MSY", "F_multiplier")
CRAB_HEADLINE = ("Bcurrent", "Bmsy", "B_over_Bmsy", "Fmsy", "F_OFL", "OFL")


def assess(case: CaseFile) -> Assessment:
    form = case.parse(ModelSettings, case.settings.model, "model")
    folder = case.parse(DataSettings, case.settings.data, "data").folder

    def open_file(path: Path, known_column: str) -> Table:
        return case.table(Path(folder, path.name).as_posix(), known_column)

    tables = open_tables(case.path.parent / folder, open_file)
    inputs = read_tables(tables, form.model_dump(exclude_unset=True), case.notices)
    built, data = model(inputs, parameters=case.parameter_changes), inputs.data
    if data.stock is None:
        return Assessment(built, data, report=_report(data, built))
    return Assessment(
        built,
        data,
        report=_report(data, built),
        checks=_checks(data, data.stock, built),
        advice=ManagerAdvice(partial(_status, data.stock)),
        projection=SizeProjection(case, built, inputs, data.stock),
    )


def _report(data: Data, built: Model) -> Report:
    stock = data.stock
    restrained = ["recruit_deviation", *(["log_F"] if stock and stock.dynamics.log_F_penalty else [])]
    return Report(
        labels=_labels(data),
        description=_description(data, stock)
        if stock
        else [f"Growth of the {data.growth.form} form, fitted to tagged animals alone."],
        headline=_headline(data, built),
        overlaid=("SSB", "vulnerable_biomass") if stock else (),
        penalised=[name for name in built.parameters if name in restrained or _has_prior(data, built, name)],
        sections=partial(_sections, data),
    )


def _sections(data: Data, fit: Fit, words: Words) -> list["Section"]:
    from .figures import sections  # Matplotlib is slow to import.

    return sections(data, fit, words)


def _headline(data: Data, built: Model) -> list[str]:
    """M is among them only if it is one estimated number. A fit to tags has only its parameters to show."""
    if data.stock is None:
        shapes = {name: np.shape(given.init) for name, given in built.parameters.items()}
        if not any(shapes.values()):
            return []
        return [text for name in shapes if shapes[name] for text in built.labels.elements(name, shapes[name])]
    M = built.parameters["M"]
    has_one_M = np.ndim(M.init) == 0 and not np.all(M.held())
    return [*(LOBSTER_HEADLINE if data.stock.reference.kind == "msy" else CRAB_HEADLINE), *["M"] * has_one_M]


def _labels(data: Data) -> dict[str, str]:
    low, high, stock = data.growth.low_size, data.growth.high_size, data.stock
    labels = WORDS | {
        "growth_low": f"Yearly growth at size {low:g}",
        "growth_ratio": f"Growth at size {high:g} / at {low:g}",
    }
    if stock is None:
        return labels
    labels |= {sizes.name: _sizes_in_words(sizes, stock.dynamics.groups) for sizes in stock.sizes}
    last = stock.dynamics.years[-1]
    if stock.reference.kind == "msy":
        return labels | {
            "Bcurrent": f"Vulnerable biomass in {last} ({{unit}})",
            "Bmsy": "Biomass at MSY, Bmsy ({unit})",
            "Fmsy": "Directed F at MSY",
        }
    return labels | {
        "Bcurrent": f"SSB in {last} ({{unit}})",
        "Bmsy": "Proxy for Bmsy ({unit})",
        "Fmsy": "Proxy for Fmsy",
        "OFL": f"Overfishing level for {last + 1}, OFL ({{unit}})",
    }


def _sizes_in_words(sizes: Sizes, groups: Sequence[str]) -> str:
    """The term of one group's compositions is named for its series, and then for the group."""
    if sizes.group is None:
        return f"Shares of the groups in {sizes.name.removesuffix('_shares')}"
    group = groups[sizes.group]
    series = sizes.name.removesuffix(f"_{group}")
    return sizes.name if series == sizes.name else f"{series} of {group.replace('_', ' ')}"


def _checks(data: Data, stock: Stock, built: Model) -> Checks:
    with_free_F = [
        series.name
        for series in stock.totals
        if series.is_catch and stock.records.fleet[series.records[0]] not in stock.exact.fleets
    ]
    scale = "log_R" if np.size(built.parameters["log_R"].init) == 1 else None
    return Checks(
        hazards=lambda fit: size_hazards(built, fit, "F", scale),
        caveats=partial(_caveats, data),
        profiled=("Bcurrent",),
        essential=with_free_F,
        followed=with_free_F,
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
        f"{'Its fleets and surveys are' if dynamics.fleets[1:] else 'Its one fleet is called'} "
        f"{listing(dynamics.fleets, 12)}."
        + (f" The catches of {listing(solved, 12)} are taken as exact." if solved else ""),
        "Recruits vary about a constant mean, and do not depend on the spawners. The objective has no "
        "constants.",
        _reference_points_in_words(stock),
    ]


def _reference_points_in_words(stock: Stock) -> str:
    reference = stock.reference
    years = stock.dynamics.years[reference.years > 0]
    span = f"{years[0]} to {years[-1]}"
    if reference.kind == "msy":
        return (
            "Vulnerable biomass is what the directed fishery could keep at the start of a year, with the "
            f"last year's selectivity and legal sizes. Its reference level is its mean over {span}. MSY is "
            f"the greatest directed catch after {PROJECTED_YEARS} years at a constant F. The harvest rate, "
            "U, is a year's directed catch over the vulnerable biomass."
        )
    proxies = (
        f"mean spawning biomass over {span}, and an F of {reference.target:g} times M"
        if reference.kind == "mean_biomass"
        else f"{100 * reference.target:g}% of the unfished spawning biomass, with the mean recruits "
        f"of {span}, and the directed F that holds the stock there"
    )
    return (
        f"The reference points are proxies: {proxies}. The overfishing level is the weight that all fleets "
        "would kill next year under the control rule, discards included."
    )


@quick_program
def _largest_share_of_F(data: Data, p: Mapping[str, Any]) -> Array:
    """Of the directed F in the reference points: the share of the fleet and season that has most."""
    assert data.stock is not None
    values = data.parameters.spread(p)
    return last_population(values, reconstruct(values, data.stock, data.growth), data.stock).F_shares.max()


def _caveats(data: Data, fit: Fit) -> list[str]:
    """The cap is on one fleet's F in one season, and Fmsy is a sum over them. So it is at least the cap."""
    assert data.stock is not None
    limit, fmsy = AT_THE_LIMIT * MAX_F, fit.estimates["Fmsy"]
    if data.stock.reference.kind != "msy" or not fmsy > limit:
        return []
    if fmsy * _largest_share_of_F(data, {name: fit.estimates[name] for name in fit.parameters}) <= limit:
        return []
    return [
        f"Fmsy is {fmsy:.3g}, which puts one season's F at its cap of {MAX_F:g}. The yield may still be "
        "rising there, so MSY and Bmsy may only be the values at that cap. Judge the stock by Bref."
    ]


def _status(stock: Stock, fit: Fit) -> StatusMeasures:
    years, is_lobster = stock.dynamics.years, stock.reference.kind == "msy"
    harvest_rate = Measure("exploitation", "Umsy", "Umsy", "U/Umsy")
    proxy = "" if is_lobster else " proxy"
    return StatusMeasures(
        years=years,
        year=int(years[-1]),
        biomass=Measure("vulnerable_biomass" if is_lobster else "SSB", "Bmsy", f"Bmsy{proxy}", "B/Bmsy"),
        pressure=harvest_rate if is_lobster else Measure("F", "Fmsy", "Fmsy proxy", "F/Fmsy"),
        catch=fit.estimates["landings"],
        msy="MSY" if is_lobster else "OFL",
        msy_name="MSY" if is_lobster else f"The OFL for {years[-1] + 1}",
    )


def _implied_settings(path: Path) -> Options | None:
    files = files_in(path) if path.is_dir() else {}
    has_a_stock = {"parameters", "series"} <= files.keys() or {"catch", "compositions"} <= files.keys()
    if not (has_a_stock or are_only_tags(files)):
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
    new_case=new_case,
    starters={"size-structured": "size-lobster"},
    implied_settings=_implied_settings,
)
