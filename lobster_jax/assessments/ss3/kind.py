"""Cases with `kind = "ss3"`, and bare reports of Stock Synthesis."""

from __future__ import annotations

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from pydantic import Field

from ...cases.adopted_fit import AdoptedFit
from ...cases.assessment import (
    AdviceTables,
    Assessment,
    Checks,
    Kind,
    ManagerAdvice,
    Measure,
    ObservedIndex,
    Projection,
    Report,
    StatusMeasures,
)
from ...cases.case import CaseFile
from ...cases.schema import NotNegative, Options, Settings, Years
from ...cases.starters import NewCase, Request
from ...cases.stored_answer import rounded_up
from ...cases.words import Words
from ...core.errors import InputError
from ...engine.model.labels import Labels, listing
from ...engine.results.fit import Fit
from ...engine.results.record import FittedSeries
from ...engine.sampling.posterior import Estimates
from ...mse.indicators import Indicator
from ...stocks.operating_model import StockModel
from ...stocks.settings import Future
from ...stocks.surveys import goes_on
from .indices import INDEX_TOLERANCE
from .operating import (
    IMAGINED_SD,
    INDICATORS,
    catch_options,
    check_future,
    future_indices,
    main_index,
    operating_model,
)
from .starter import case_text
from .stock import Outlook, Stock, read
from .tables import is_from_stock_synthesis, report_at, report_in

if TYPE_CHECKING:
    from ...figures.document import Section

PROGRAM = "Stock Synthesis"
MSY_NAMES, PROXY_NAMES = ("MSY", "Bmsy", "Fmsy"), ("yield_proxy", "B_proxy", "F_proxy")
HEADLINE = ("Bcurrent", "Fcurrent", "depletion", "S0", *PROXY_NAMES, *MSY_NAMES)
STRONG_AUTOCORRELATION, FEWEST_DEVIATIONS = 0.5, 15
NOTABLE_RECRUITS = 0.01  # Of R0, from no spawners at all.


class ModelSettings(Settings):
    kind: str


class DataSettings(Settings):
    report: str = Field(description="Stock Synthesis's Report.sso, which may be gzipped.")


class OperatingSettings(Future):
    passed_to = (operating_model,)

    tac: NotNegative | None = None
    years: Years | None = None
    parameter_uncertainty: bool | None = Field(None, description="One report has none, so true is refused.")


def assess(case: CaseFile) -> Assessment:
    case.parse(ModelSettings, case.settings.model, "model")
    stock = read(case.file(case.parse(DataSettings, case.settings.data, "data").report))
    case.notices.extend(stock.notices)
    if case.settings.mse and stock.outlook is None:
        raise InputError(f"{stock.why_no_outlook} Remove [mse].")
    fit = _adopted(stock)
    return Assessment(
        fit.stand_in_model(),
        stock,
        adopted=fit,
        report=Report(
            labels=_labels(stock),
            description=_description(stock),
            headline=[name for name in HEADLINE if name in fit.estimates],
            overlaid=("SSB", "recruits"),
            sections=_sections,
        ),
        checks=Checks(caveats=lambda fit: stock.cautions),
        advice=stock.outlook and ManagerAdvice(partial(_status, stock), partial(_catch_options, stock)),
        projection=stock.outlook and Ss3Projection(case, stock),
    )


def _adopted(stock: Stock) -> AdoptedFit:
    parameters = {"R0": stock.R0, "S0": stock.S0}
    series = {"SSB": stock.SSB, "recruits": stock.recruits, "catch": stock.catch}
    scalars = {"Bcurrent": stock.SSB[-1], "depletion": stock.SSB[-1] / stock.S0}
    if outlook := stock.outlook:
        parameters |= {"h": outlook.steepness, "sigma_R": outlook.variation.sigma_R}
        series["F"], scalars["Fcurrent"] = outlook.F, outlook.F[-1]
        for names, point in (
            (MSY_NAMES, outlook.benchmarks.maximum),
            (PROXY_NAMES, outlook.benchmarks.proxy),
        ):
            scalars |= dict(zip(names, point, strict=True)) if point else {}
    figures = [f"{name} to {rounded_up(found)}" for name, found in stock.differences.items()]
    is_msy_unchecked = outlook is None or outlook.benchmarks.is_last_year
    return AdoptedFit.of(
        PROGRAM,
        f"Matches {PROGRAM}'s report: {listing(figures)}." + " MSY was not checked." * is_msy_unchecked,
        parameters,
        scalars | series,
        Labels(dict.fromkeys(series, ("year",)), {"year": stock.years}),
        {
            name: FittedSeries(
                own.observed, own.expected, np.log(own.observed / own.expected) / own.past_sd, own.years
            )
            for name, own in stock.indices.items()
        },
    )


def _labels(stock: Stock) -> dict[str, str]:
    """Unless SSB is known to be a mass, it is called spawning output and has no unit."""
    name, unit = ("spawning biomass", " ({unit})") if stock.spawning_is_mass else ("spawning output", "")
    return {
        "SSB": f"{name.capitalize()}{unit}",
        "Bcurrent": f"{name.capitalize()} in {stock.years[-1]}{unit}",
        "depletion": f"Last {name} / virgin",
        "S0": f"Virgin {name}{unit}",
        "R0": "Virgin recruits ({numbers})",
        "Bmsy": f"{name.capitalize()} at MSY{unit}",
        "B_proxy": f"{name.capitalize()} at the proxy for MSY{unit}",
        "yield_proxy": "Yield at the proxy for MSY ({unit})",
        "F_proxy": "Fproxy",
        "F": "Equivalent F",
        "Fcurrent": f"Equivalent F in {stock.years[-1]}",
        "catch": "Dead catch ({unit})",
        "meanF": "Mean F",
        "meanBio": f"Mean {name}{unit}",
        "minBio": f"Lowest {name}{unit}",
        "finalDepletion": f"Final {name} / virgin",
        "pct_overfished": "Years below half the reference SSB (%)",
    }


def _description(stock: Stock) -> list[str]:
    _, morphs, ages = stock.numbers.shape
    found = [
        f"The finished fit in a report of {PROGRAM}, for {stock.years[0]} to {stock.years[-1]} and ages 0 to "
        f"{ages - 1}+{f', in {morphs} groups by sex or platoon' if morphs > 1 else ''}. Its fleets are "
        f"{listing(stock.fleets, 20)}. We replayed it from its first year's numbers, with its F and its "
        "recruits. Catches are the mass that fishing kills, with any dead discards."
    ]
    if not stock.spawning_is_mass:
        found.append("Spawning output is in the report's own unit, which may be eggs and not a mass.")
    if outlook := stock.outlook:
        found.append(
            "Reference points are from our own equilibrium. F is that of the most fished age under their "
            "selectivity. A past year's equivalent F is the one that leaves the same spawning per recruit as "
            f"that year's fishing, so F/Fmsy may differ from {PROGRAM}'s own ratio."
        )
        if outlook.population.fleets.held:
            found.append("Bycatch fleets keep their F, and F is that of the other fleets.")
        if not outlook.benchmarks.is_counted.all():
            found.append("As in the report's MSY, catches leave out those of the bycatch fleets.")
    return found


def _level(outlook: Outlook) -> str:
    return "proxy" if outlook.benchmarks.proxy else "msy"


def _status(stock: Stock, fit: Fit) -> StatusMeasures:
    level = _level(stock.require_outlook())
    catch, biomass, pressure = MSY_NAMES if level == "msy" else PROXY_NAMES
    return StatusMeasures(
        years=stock.years,
        year=int(stock.years[-1]),
        biomass=Measure("SSB", biomass, f"SSB{level}", f"SSB/SSB{level}"),
        pressure=Measure("F", pressure, f"F{level}", f"F/F{level}"),
        catch=stock.catch,
        msy=catch,
        msy_name="MSY" if level == "msy" else "The yield at Fproxy",
    )


def _catch_options(stock: Stock, fit: Fit) -> AdviceTables:
    caption = "Projections at a constant F: medians of the dead catch and SSB. Only recruitment varies."
    return {"catch-options.csv": (caption, catch_options(stock, f"F{_level(stock.require_outlook())}"))}


def _sections(fit: Fit, words: Words) -> list[Section]:
    from .figures import sections

    return sections(fit, words)


@dataclass
class Ss3Projection(Projection):
    case: CaseFile
    stock: Stock

    series: ClassVar = {"biomass": "SSB", "tac": "Catch and TAC ({unit})", "index": "Index"}
    indicators = ("meanCatch", "pct_green", "pct_overfished", "AAVH")

    def __post_init__(self) -> None:
        self.has_other_catches = not self.stock.require_outlook().benchmarks.is_counted.all()

    def operating_model(self, estimates: Estimates, settings: Options) -> StockModel:
        return operating_model(self.stock, **self._parsed(settings).given())

    def outlook_model(self, estimates: Estimates, settings: Options) -> StockModel:
        return self.operating_model(estimates, settings)

    def check(self, settings: Options) -> Mapping[str, Indicator]:
        check_future(self.stock, self._parsed(settings))
        return INDICATORS

    def caveats(self, estimates: Estimates, settings: Options) -> list[str]:
        future = self._parsed(settings)
        return [*_recruitment_caveats(self.stock, future), *_index_caveats(self.stock, future)]

    def description(self, estimates: Estimates, settings: Options) -> str:
        is_last_year = self.stock.require_outlook().benchmarks.is_last_year
        return (
            "Every replicate starts from the same numbers, and recruitment varies about the fitted curve. "
            "The biology, the selectivity and the fleets' shares are those of "
            f"{'the last year' if is_last_year else 'the reference points in the report'}."
        )

    def observed_index(self, settings: Options) -> ObservedIndex:
        index = future_indices(self.stock)[main_index(self.stock, self._parsed(settings))]
        return ObservedIndex(index.years, index.observed)

    def _parsed(self, settings: Options) -> OperatingSettings:
        return self.case.parse_operating(OperatingSettings, settings)


def _recruitment_caveats(stock: Stock, future: Future) -> list[str]:
    outlook, found = stock.require_outlook(), []
    variation, past = outlook.variation, outlook.variation.estimated
    if not len(past) and future.sigma_R is None:
        found.append(
            f"The assessment estimated no recruitment deviations, so its sigmaR of {variation.sigma_R:g} "
            "is only an assumption. Try other values of `sigma_R` under [mse.operating_model]."
        )
    is_independent = variation.autocorrelation == 0 and future.recruitment_autocorrelation is None
    if is_independent and len(past) >= FEWEST_DEVIATIONS and np.ptp(past[1:]) and np.ptp(past[:-1]):
        seen = np.corrcoef(past[1:], past[:-1])[0, 1]
        if seen > STRONG_AUTOCORRELATION:
            found.append(
                f"Future recruitment is independent from year to year, as in the report, but the past's "
                f"deviations have an autocorrelation of {seen:.2f}. Try recruitment_autocorrelation."
            )
    if not np.isclose(variation.regime, 1, atol=1e-3) and future.regime_shift is None:
        found.append(
            f"In the last year a regime multiplies recruitment by {variation.regime:.3g}. Projections and "
            "reference points leave that out. To keep it in projections, set regime_shift."
        )
    from_none = float(outlook.population.recruitment.curve.recruits(np.zeros(()))) / stock.R0
    if from_none > NOTABLE_RECRUITS:
        found.append(
            f"On {PROGRAM}'s curve, this stock has {from_none:.0%} of its virgin recruits even with no "
            "spawners. Projections therefore understate the risk of a collapse."
        )
    return found


def _index_caveats(stock: Stock, future: Future) -> list[str]:
    if not stock.indices:
        return [
            "The report has no index that follows the stock. Rules see an imagined yearly index of SSB, "
            f"whose log error has an SD of {IMAGINED_SD:g} unless the case sets another."
        ]
    found = []
    for name in dict.fromkeys([main_index(stock, future), *future.indices]):
        index = stock.indices[name]
        if not goes_on(index.years, stock.years[-1]):
            found.append(f"Rules see the index {name}, which ended in {index.years[-1]}, as if it went on.")
        if index.difference > INDEX_TOLERANCE:
            found.append(f"Rules see the index {name}, which we do not reproduce. Its q was fitted again.")
    return found


def _implied_settings(path: Path) -> Options | None:
    file = report_in(path) if path.is_dir() else path
    if file is None or not is_from_stock_synthesis(file):
        return None
    settings = tomllib.loads(case_text(file, read(file)))
    return settings | {"data": {"report": file.relative_to(path.parent).as_posix()}}


def _new_case(request: Request) -> NewCase:
    request.refuse_table_options()
    if len(request.data) != 1:
        raise InputError("Name one Report.sso with --data, gzipped or not, or the folder that holds it.")
    file = report_at(request.data[0])
    stock = read(file)
    request.notices.extend([_adopted(stock).comparison, *stock.cautions, *stock.notices])
    return NewCase([file], {"case.toml": case_text(file, stock)})


def _rule_indices(case: CaseFile) -> list[str]:
    return [main_index(assess(case).data, case.parse_operating(OperatingSettings, case.operating_settings))]


KIND = Kind(
    assess=assess,
    schemas={"model": ModelSettings, "data": DataSettings, "mse.operating_model": OperatingSettings},
    new_case=_new_case,
    starters={"ss3": None},
    implied_settings=_implied_settings,
    rule_indices=_rule_indices,
)
