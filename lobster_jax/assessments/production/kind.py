"""Cases with `kind = "production"`."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ...cases.assessment import (
    Assessment,
    Checks,
    Kind,
    ManagerAdvice,
    ObservedIndex,
    Projection,
    Report,
    msy_status,
)
from ...cases.case import CaseFile, located
from ...cases.columns import misused_indices
from ...cases.schema import Options
from ...cases.series import catch_history, index_rows, log_errors, yearly_tables
from ...cases.words import Words
from ...cases.zeros import add_notices, cautions_among, closed_years, pauses
from ...core.errors import InputError, NoisyProjection
from ...core.formatting import year_spans
from ...engine.model.labels import listing
from ...engine.model.model import Model
from ...engine.results.fit import Fit
from ...engine.sampling.posterior import Estimates
from ...mse.indicators import Indicator
from ...stocks.operating_model import StockModel
from ..series import checked_catch
from .data import Data
from .estimation import model, starts
from .operating import INDICATORS, PROCESS_INDICATORS, ProductionStock, operating_model
from .settings import DataSettings, ModelSettings, OperatingSettings
from .shape import SHAPES, peak_of
from .starter import new_case

if TYPE_CHECKING:
    from ...figures.document import Section

NEARLY_ALL = 0.9  # A share of the biomass.
VAGUE = 0.75  # At this CV, a 95% interval spans a factor of nearly twenty.
WORDS = {
    "Binit": "First biomass ({unit})",
    "r": "Growth rate, r (per year)",
    "p": "Shape of the curve, p",
    "ln_q": "Log catchability",
    "sigma": "Estimated SD of the index",
    "sigma_process": "Process SD",
    "ln_depletion": "Log of biomass / K",
    "Bcurrent": "Current biomass ({unit})",
    "Bnext": "Next year's biomass ({unit})",
    "Bmin": "Lowest past biomass ({unit})",
    "depletion": "Current biomass / K",
    "CSP": "Current surplus production ({unit})",
    "biomass": "Biomass ({unit})",
    "production": "Surplus production ({unit})",
    "B_over_Bmsy": "B/Bmsy",
    "U_over_Umsy": "F/Fmsy",
    "process": "Process error",
    "biomass_floor": "Penalty for a crash",
    "minRec": "Lowest recreational catch ({unit})",
    "meanRec": "Mean recreational catch ({unit})",
    "meanTotal": "Mean total catch ({unit})",
    "minCPUE": "Lowest index",
    "meanCPUE": "Mean index",
    "pct_below_Bmin": "Years below the lowest past biomass (%)",
}


HEADLINE = (
    "K",
    "Binit",
    "initial_depletion",
    "r",
    "p",
    "sigma_process",
    "MSY",
    "Bmsy",
    "Bcurrent",
    "depletion",
)


def assess(case: CaseFile) -> Assessment:
    form = case.parse(ModelSettings, case.settings.model, "model")
    source = case.parse(DataSettings, case.settings.data, "data")
    data, recreational = _read(case, source)
    built = model(data, **form.model_dump(exclude={"kind"}), parameters=case.parameter_changes)
    has_other_catches = bool(recreational.any() or case.operating_settings.get("other_catch"))
    sector = "commercial " if has_other_catches else ""
    catch_labels = {
        "minComm": f"Lowest {sector}catch ({{unit}})",
        "meanComm": f"Mean {sector}catch ({{unit}})",
    }
    unused = ["first_phase"]
    if form.shape != "pella-tomlinson" and "p" not in case.settings.parameters:
        unused.append("p")
    if not form.extra_sd:
        unused.append("sigma")
    if not recreational.any():
        unused += ["minRec", "meanRec"]
    if not has_other_catches:
        unused.append("meanTotal")
    return Assessment(
        built,
        data,
        starts=partial(starts, built, data),
        report=Report(
            labels=WORDS | catch_labels,
            description=_description(form, built, data),
            headline=[name for name in HEADLINE if name not in unused],
            overlaid=("biomass", "exploitation"),
            unused=unused,
            sections=partial(_sections, case, data),
        ),
        checks=Checks(
            hazards=partial(_hazards, built, data),
            caveats=partial(_caveats, case, data),
            profiled=("K", "depletion"),
        ),
        advice=ManagerAdvice(lambda fit: msy_status(data.years, data.years[-1], "biomass", data.catch)),
        projection=ProductionProjection(case, form, data, recreational, has_other_catches),
    )


def _read(case: CaseFile, source: DataSettings) -> tuple[Data, np.ndarray]:
    """With the recreational part of the catch."""
    tables = yearly_tables(case, source.file)
    with located(tables.path):
        years, catch, rows = catch_history(tables, source.catch)
        catch = checked_catch(source.catch if isinstance(source.catch, str) else "catch", catch, years)
        part = tables.numbers(source.recreational)[rows] if source.recreational else 0 * catch
        part = checked_catch(source.recreational or "", part, years)
        add_notices(case.notices, closed_years("The catch", years, catch))
        add_notices(case.notices, pauses("The recreational catch", years[catch > 0], part[catch > 0]))
        recreational = source.recreational_multiplier * part
        rows = index_rows(tables, years, source.indices, years_after=1)
    errors = log_errors(tables, source, {name: name for name in source.indices})
    with located(tables.path):
        data = Data(
            years,
            catch + (recreational - part),
            {name: tables.numbers(name)[rows] for name in source.indices},
            biomass_scale=source.biomass_scale,
            errors={name: values[rows] for name, values in errors.items()},
            fixed_error=source.fixed_error,
            timing=source.timing,
        )
    return data, recreational


def _rule_indices(case: CaseFile) -> list[str]:
    names = case.parse(DataSettings, case.settings.data, "data").indices
    return [case.parse_operating(OperatingSettings, case.operating_settings).main_index(names[-1], names)]


def _hazards(model: Model, data: Data, fit: Fit) -> list[str]:
    estimated = [name for name in ("K", "r") if not model.parameters[name].fixed]
    signs = [f"{name} is on a bound" for name in estimated if fit.std_errors[name] == 0]
    signs += [
        f"{name} has a CV of {fit.std_errors[name] / fit.estimates[name]:.1f}"
        for name in (*estimated, "MSY")
        if fit.std_errors[name] > VAGUE * fit.estimates[name]
    ]
    emptied = data.years[fit.estimates["exploitation"] > NEARLY_ALL]
    if not fit.converged and len(emptied):
        return [
            f"The catch in {year_spans(emptied)} takes over {NEARLY_ALL:.0%} of the biomass where the search "
            "stopped, and the model cannot be fitted so near to extinction. Check the catches and the "
            "indices of the last years. If they are right, raise the prior on K or r under [parameters]."
        ]
    if not fit.converged:
        signs.append("the fit did not converge")
    if not signs:
        return []
    return [
        f"These data cannot determine the stock's size and productivity: {listing(signs)}. An index must "
        "fall under high catches and recover under low ones to do that. Add data, or a firmer prior on r."
    ]


def _caveats(case: CaseFile, data: Data, fit: Fit) -> list[str]:
    found = cautions_among(case.notices) + misused_indices(list(data.indices))
    count = sum(np.isfinite(index).sum() for index in data.indices.values())
    if count < 2 * fit.n_parameters:
        found.append(
            f"There are only {count} observations for {fit.n_parameters} parameters, so the result leans "
            "on the model's assumptions and any priors."
        )
    return found


def _description(form: ModelSettings, model: Model, data: Data) -> list[str]:
    years = data.years
    start = "K"
    if {"Binit", "initial_depletion"} & model.parameters.keys():
        is_fixed = model.parameters["Binit" if form.estimate_initial else "initial_depletion"].fixed
        start = "a stated level" if is_fixed else "an estimated level"
    found = [
        f"A {form.shape.title()} surplus-production model of {years[0]} to {years[-1]}. The catches "
        f"are taken as exact, and biomass starts at {start}. F is the harvest rate: a year's catch over "
        "the biomass at its start.",
        "Each year's biomass varies lognormally about what production and the catch would give."
        if form.process_error
        else "There is no process error: biomass follows the equation exactly.",
    ]
    shape = model.parameters["p"]
    if shape.fixed and (p := float(shape.init)) != SHAPES[form.shape]:
        found.append(f"The shape p is fixed at {p:.3g}, so that Bmsy is {100 * peak_of(p):.3g}% of K.")
    for name, index in data.indices.items():
        seen = data.index_years[np.isfinite(index)]
        when = f"{data.timing[name]:.0%} of the way through" if name in data.timing else "at the start of"
        found.append(
            f"'{name}' has {len(seen)} values, from {seen[0]} to {seen[-1]}. It is in proportion to the "
            f"biomass {when} the year, and is {'robustly ' if form.likelihood == 'robust' else ''}"
            f"lognormal, with {_spread_in_words(model, data, name)}."
        )
    return found


def _spread_in_words(model: Model, data: Data, name: str) -> str:
    sigma, place = model.parameters["sigma"], list(data.indices).index(name)
    is_held, start = np.broadcast_to(sigma.held(), len(data.indices))[place], sigma.init[place]
    if name not in data.errors:
        return f"an SD fixed at {start:.3g}" if is_held else "an estimated SD"
    errors = data.errors[name][np.isfinite(data.indices[name])]
    known = "a known SD of " + " to ".join(
        dict.fromkeys(f"{end:.3g}" for end in (errors.min(), errors.max()))
    )
    if not is_held:
        return f"{known} and an estimated extra SD"
    return f"{known} and an extra SD fixed at {start:.3g}" if start else f"{known} and no extra SD"


def _sections(case: CaseFile, data: Data, fit: Fit, words: Words) -> list[Section]:
    from .figures import production_section

    return [production_section(fit, data, case.settings.unit)]


@dataclass
class ProductionProjection(Projection):
    case: CaseFile
    form: ModelSettings
    data: Data
    recreational: np.ndarray
    has_other_catches: bool

    series: ClassVar = {"biomass": "Biomass ({unit})", "tac": "Catch and TAC ({unit})", "index": "Index"}
    indicators = ("meanComm", "pct_green", "pct_below_20K", "pct_collapsed", "AAVH")

    def operating_model(self, estimates: Estimates, settings: Options) -> StockModel:
        options = self.case.parse_operating(OperatingSettings, settings).given()
        return operating_model(estimates, self.data, recreational=self.recreational, **options)

    def check(self, settings: Options) -> Mapping[str, Indicator]:
        options = self.case.parse_operating(OperatingSettings, settings)
        self._index(settings)
        if options.process_sd == "fitted" and not self.form.process_error:
            raise InputError(
                'process_sd = "fitted" needs process_error = true under [model]. Or state an SD.'
            )
        return INDICATORS if options.process_sd is None and options.sigma_R is None else PROCESS_INDICATORS

    def outlook_model(self, estimates: Estimates, settings: Options) -> StockModel:
        """A case that tests no rules has no method to keep, and is projected as it was fitted."""
        if self.case.settings.mse is None:
            settings = {"process_sd": "fitted" if self.form.process_error else 0.0}
        return self.operating_model(estimates, settings)

    def caveats(self, estimates: Estimates, settings: Options) -> list[str]:
        with warnings.catch_warnings(record=True, action="always") as caught:
            self.outlook_model(estimates, settings)
        found = [str(warning.message) for warning in caught or () if warning.category is NoisyProjection]
        name = self._index(settings)
        last = self.data.index_years[np.isfinite(self.data.indices[name])][-1]
        if self.case.settings.mse and last < self.data.years[-1] - 2:
            found.append(
                f"The rules are tested on '{name}', which ends in {last}. Unless it will be resumed, name a "
                "current index under [mse.operating_model]."
            )
        return found

    def description(self, estimates: Estimates, settings: Options) -> str:
        truth = self.outlook_model(estimates, settings)
        assert isinstance(truth.stock, ProductionStock)
        if not truth.stock.has_process_error:
            varies = f"Production varies as '{self._index(settings)}' implies that it did (Breen 2011)."
        elif np.any(truth.recruitment.sd):
            varies = f"Biomass varies with a process SD of about {np.median(truth.recruitment.sd):.2g}."
        else:
            varies = "Biomass has no process error, so the risks are understated if production varies."
        known = "are uncertain" if truth.is_uncertain else "are taken as known"
        return (
            f"The parameters {known}. {varies} The TAC in {truth.years[0] - 1} is {truth.tac:.4g}. Collapse "
            f"is a biomass of about {np.median(truth.stock.levels['collapse']):.2g} or less."
        )

    def observed_index(self, settings: Options) -> ObservedIndex:
        return ObservedIndex(self.data.index_years, self.data.indices[self._index(settings)])

    def _index(self, settings: Options) -> str:
        options = self.case.parse_operating(OperatingSettings, settings)
        return options.main_index(list(self.data.indices)[-1], self.data.indices)


KIND = Kind(
    assess=assess,
    schemas={"model": ModelSettings, "data": DataSettings, "mse.operating_model": OperatingSettings},
    new_case=partial(new_case, assess=assess),
    starters=dict.fromkeys(SHAPES),
    rule_indices=_rule_indices,
)
