"""Cases with `kind = "life-history"`: a stock with no assessment and no data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, NoReturn

import numpy as np
from pydantic import Field

from ...cases.adopted_fit import AdoptedFit
from ...cases.assessment import Assessment, Checks, Kind, Projection, Report
from ...cases.case import CaseFile
from ...cases.schema import Count, NotNegative, Options, Settings, Years, with_arguments_of
from ...cases.starters import NewCase, Request
from ...cases.words import Words
from ...core.errors import InputError
from ...engine.model.labels import Labels
from ...engine.results.fit import Fit
from ...engine.sampling.posterior import Estimates
from ...mse.indicators import Indicator
from ...stocks.operating_model import StockModel
from ...stocks.settings import Future
from .histories import PAST_YEARS, YEARS, history_cautions, history_in_words
from .operating import INDICATORS, USUAL_SIGMA_R, check_future, operating_model, simulated_pasts
from .stock import Stock

if TYPE_CHECKING:
    from ...figures.document import Section

TEMPLATE = Path(__file__).with_name("case.toml.jinja")
LONGEST_IN_CM = 500.0  # A greater Linf is probably in mm.
SHOWN_YEARS = (1, 25, 50, 75, 80, 85, 90, 95, 100)
HEADLINE = ("Fmsy", "MSY", "Bmsy", "Blim", "Fcrash", "B0")
LABELS = {
    "Bmsy": "Spawning biomass at MSY ({unit})",
    "Blim": "Blim ({unit})",
    "B0": "Unfished spawning biomass ({unit})",
    "R0": "Unfished recruits ({numbers})",
    "meanF": "Mean Fbar",
    "meanBio": "Mean spawning biomass ({unit})",
}


@with_arguments_of(Stock)
class ModelSettings(Settings):
    kind: str


class OperatingSettings(Future):
    passed_to = (operating_model,)

    tac: NotNegative | None = None
    years: Years | None = None
    data_years: Count | None = None
    parameter_uncertainty: bool | None = Field(None, description="There is no fit, so true is refused.")


class NoFit(AdoptedFit):
    """Stands in for a fit, and holds the reference points."""

    def headline(self) -> str:
        return "There is none: the reference points follow from the life history alone"

    def refuse(self, what: str) -> NoReturn:
        raise InputError(f"{what} needs a fitted model, and a life-history case fits nothing. Leave it out.")

    def save(self, path: object) -> NoReturn:
        raise InputError("A life-history case has no fit to save. For a table, use `summary`.")


def assess(case: CaseFile) -> Assessment:
    if case.settings.data:
        raise InputError("A life-history case uses no data. Remove [data].")
    stock = Stock(**case.parse(ModelSettings, case.settings.model, "model").arguments())
    if stock.a50 is not None and stock.L50 is not None:
        case.notices.append("Both a50 and L50 are given. Maturity follows a50, and L50 is not used.")
    fit = _no_fit(stock)
    return Assessment(
        fit.stand_in_model(),
        stock,
        adopted=fit,
        report=Report(
            labels=LABELS,
            description=_description(stock),
            headline=[name for name in HEADLINE if name in fit.estimates],
            sections=partial(_sections, stock),
        ),
        checks=Checks(caveats=lambda fit: _cautions(stock)),
        projection=LifeHistoryProjection(case, stock),
    )


def _no_fit(stock: Stock) -> AdoptedFit:
    points = {name: value for name, value in stock.reference_points._asdict().items() if np.isfinite(value)}
    first_line = "Nothing was fitted: this stock is simulated from its life history."
    warning = (
        "No data were used, so this says nothing of the real stock's status or size. Every mass is that of a "
        f"simulated stock whose unfished spawning biomass is {stock.B0:g}. Use the results to compare rules."
    )
    fit = NoFit.of("", first_line, {"B0": stock.B0}, points, Labels({}, {}), {})
    return replace(fit, warnings=(warning,))


def _cautions(stock: Stock) -> list[str]:
    points, found = stock.reference_points, history_cautions(stock)
    if stock.M is None and stock.Linf > LONGEST_IN_CM:
        found.append(
            f"Linf is {stock.Linf:g}. The formula for M needs cm, and makes M a third too low in mm."
        )
    if points.Blim > points.Bmsy:
        found.append(
            "Blim is above the spawning biomass at MSY, so a rule that reaches MSY fails on its risk."
        )
    return found


def _description(stock: Stock) -> list[str]:
    first, last = stock.fbar_span
    mortality = "falls with length, by Gislason's formula" if stock.M is None else f"is {stock.M:g}"
    if stock.M_multiplier != 1:
        mortality += f", times {stock.M_multiplier:g}"
    return [
        f"A simulated stock of ages 1 to {stock.oldest_age}+, after Fischer et al. (2020, 2021). It grows to "
        f"{stock.Linf:g} cm, with a k of {stock.k:g} and a t0 of {stock.t0:g}. Half are mature at age "
        f"{stock.maturity_age:.3g}, and the fishery selects them fully from then on. Natural mortality "
        f"{mortality}. The steepness is {stock.steepness:g}, and Fbar is the mean of ages {first} to {last}.",
        history_in_words(stock),
    ]


def _sections(stock: Stock, fit: Fit, words: Words) -> list[Section]:
    import pandas as pd

    from ...figures.document import Section

    columns = ["Age", "Length (cm)", "Weight", "Maturity", "M", "Selectivity"]
    at_age = pd.DataFrame(dict(zip(columns, stock.at_age, strict=True))).set_index("Age")
    pasts, points = simulated_pasts(stock), stock.reference_points
    past = pd.DataFrame(
        {
            "Median F/Fmsy": np.median(pasts.pressure, 1) / points.Fmsy,
            "Median SSB/SSBmsy": np.median(pasts.biomass, 1) / points.Bmsy,
            "Median catch/MSY": np.median(pasts.catch, 1) / points.MSY,
            "Runs below Blim (%)": 100 * np.mean(pasts.biomass < points.Blim, 1),
        },
        YEARS,
    )
    items = [
        ("By age. Length, weight and maturity are those at spawning.", at_age),
        (
            f"The assumed past by year, with a sigma_R of {USUAL_SIGMA_R:g}. It is not the real stock's. A "
            "rule cannot undo the risk that it inherits, so that is best judged over a later period.",
            past.loc[list(SHOWN_YEARS)],
        ),
    ]
    return [Section("The simulated stock", list(items))]


@dataclass
class LifeHistoryProjection(Projection):
    case: CaseFile
    stock: Stock

    series: ClassVar = {
        "biomass": "Spawning biomass ({unit})",
        "catch": "Catch ({unit})",
        "mean_length": "Mean length (cm)",
    }
    indicators = ("meanCatch", "pct_collapsed", "pct_green", "AAVH")

    def operating_model(self, estimates: Estimates, settings: Options) -> StockModel:
        return operating_model(self.stock, **self.case.parse_operating(OperatingSettings, settings).given())

    def check(self, settings: Options) -> Mapping[str, Indicator]:
        parsed = self.case.parse_operating(OperatingSettings, settings)
        check_future(parsed, parsed.data_years)
        return INDICATORS

    def description(self, estimates: Estimates, settings: Options) -> str:
        return (
            f"Each replicate simulates its own {PAST_YEARS} years of the past, with its own recruitment and "
            "data. A stock that falls under 0.1% of its unfished spawning biomass has collapsed for good."
        )


def _new_case(request: Request) -> NewCase:
    request.refuse_table_options()
    if request.data:
        raise InputError(
            "A life-history case uses no data. Leave out --data, and edit its growth and maturity."
        )
    return NewCase([], {"case.toml": request.render(TEMPLATE)})


KIND = Kind(
    assess=assess,
    schemas={"model": ModelSettings, "mse.operating_model": OperatingSettings},
    new_case=_new_case,
    starters={"life-history": None},
)
