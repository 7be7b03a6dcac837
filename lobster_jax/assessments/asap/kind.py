"""Cases with `kind = "asap"`, and bare ASAP3 files."""

from __future__ import annotations

import tomllib
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ...cases.assessment import AdmbCounterpart, Assessment, Measure, Options, Past, StatusMeasures
from ...cases.case import CaseFile
from ...cases.starters import NewCase, Request
from ...cases.stored_answer import StoredAnswer
from ...core.errors import InputError
from ...engine.model.labels import listing
from ...engine.results.fit import Fit
from ...engine.sampling.posterior import Estimates, Posterior
from ...mse.indicators import Indicator
from .data import Data
from .differences import differences_from_asap
from .estimation import USUAL_SPR, model
from .files.answer import Found, answer_from, find_answer
from .files.dat import read_file
from .files.locating import input_at
from .files.results import NAMES, read_results
from .operating import (
    REFERENCES,
    OperatingModel,
    Reference,
    as_projected,
    index_place,
    operating_model,
    project,
    usual_reference,
)
from .parameters import compositions_of
from .reading import Tables
from .redundancy import redundant_selectivity
from .references import HIGHEST_FMSY
from .settings import DataSettings, ModelSettings, OperatingSettings
from .starter import for_a_file, for_tables
from .words import words_for

if TYPE_CHECKING:
    import pandas as pd

    from ...figures.document import Section

PROJECTED_YEARS = 3
NEVER_SEEN = 1e-6  # If the SSB was always under this share of the unfished, nothing bounds the unfished.
VAGUE = 0.75  # A CV of the last SSB at which its 95% interval spans a factor of nearly twenty.


class AsapAssessment(Assessment):
    data: Data
    headline: tuple[str, ...] = (
        "Bcurrent",
        "Fcurrent",
        "depletion",
        "S0",
        "MSY",
        "Bmsy",
        "Fmsy",
        "F_spr",
        "B_spr",
    )
    overlaid = ("SSB", "Fbar", "recruits")
    indicators = ("meanCatch", "pct_green", "pct_overfished", "AAVH")
    profiled = ("log_SR_scaler",)
    draws_from_series = True
    schemas: ClassVar = {
        "model": ModelSettings,
        "data": DataSettings,
        "mse.operating_model": OperatingSettings,
    }
    starters = ("asap", "age-structured")

    def __init__(self, case: CaseFile) -> None:
        super().__init__(case)
        self.form = case.parse(ModelSettings, case.settings.model, "model")
        source = case.parse(DataSettings, case.settings.data, "data")
        if source.asap is not None and (source.model_fields_set != {"asap"} or self.form.biology):
            raise InputError(
                "An ASAP file holds all the data and biology. Remove [model.biology] and the rest of [data]."
            )
        self.file, self.file_cautions = source.asap, list[str]()
        if self.file is not None:
            self.data, notices, self.file_cautions = read_file(case.file(self.file))
            case.notices.extend(notices)
        elif self.form.biology is None:
            raise InputError("Tables need [model.biology]. Or name an ASAP3 file, as `asap` under [data].")
        else:
            self.data = Tables(case, self.form.biology, source).data()
        options = self.form.model_dump(
            include={"random_recruitment", "compositions", "spr"}, exclude_none=True
        )
        self.model = model(self.data, **options, parameters=self.changes)
        self.spr = f"{100 * (self.form.spr or USUAL_SPR):g}%"
        self.words = words_for(self.data, self.spr)
        self.projected = {"biomass": "SSB ({unit})", "tac": "Catch and TAC ({unit})", "index": "Index"}
        self.essential = [part.name for part in self.data.removals()]
        steps = self.data.elements["log_Fmult_devs"]
        self.followed = [
            fleet.landings.name
            for fleet, phase, weight in zip(self.data.fleets, steps.phase, steps.weight, strict=True)
            if fleet.landings.is_fitted and phase >= 1 and not weight
        ]
        self.unused = [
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
        ]
        if (self.data.elements["log_q_devs"].phase < 1).all():
            self.unused.append("log_q_devs")
        self.penalised = [name for name, given in self.data.elements.items() if given.weight.any()]
        steepness = self.model.parameters["SR_steepness"]
        if steepness.fixed and steepness.init == 1 and self.form.reference != "msy":
            self.unused += ["MSY", "Bmsy", "Fmsy"]
        self.headline = tuple(name for name in self.headline if name not in self.unused)

    @classmethod
    def implied_settings(cls, path: Path) -> Options | None:
        if (file := input_at(path)) is None:
            return None
        settings = tomllib.loads(for_a_file(Request("asap", [file])))
        return settings | {"data": {"asap": file.relative_to(path.parent).as_posix()}}

    @classmethod
    def new_case(cls, request: Request) -> NewCase:
        if len(request.data) == 1 and (file := input_at(request.data[0])):
            text = for_a_file(replace(request, data=[file]))
            found = find_answer(file, read_file(file).data)
            request.notices.extend(filter(None, [found.why_not]))
            return NewCase([file, *found.files], {"case.toml": text})
        text = for_tables(request)
        cls(request.draft(text))
        return NewCase(request.files, {"case.toml": text})

    @classmethod
    def rule_indices(cls, case: CaseFile) -> list[str]:
        own, settings = cls(case), case.settings.mse.operating_model if case.settings.mse else {}
        name = own.data.surveys[index_place(own.data, settings.get("index"))].name
        index = case.parse(DataSettings, case.settings.data, "data").indices.get(name)
        return [index.column or name if index else name]

    def reference(self, estimates: Estimates) -> Reference:
        return self.form.reference or usual_reference(estimates)

    def redundant(self, fit: Fit) -> Mapping[str, np.ndarray]:
        return redundant_selectivity(self.model, self.data, fit.estimates)

    @cached_property
    def found(self) -> Found:
        """ASAP's own results, if the case has an ASAP file and they lie beside it."""
        if self.file is None:
            return Found()
        found = find_answer(self.case.file(self.file), self.data)
        for path in found.files:
            self.case.file(Path(self.file).with_name(path.name).as_posix())
        self.case.notices.extend(found.results.notices if found.results else ())
        return found

    def stored_answer(self) -> StoredAnswer | None:
        return self.found.answer

    def why_unchecked(self) -> str:
        return self.found.why_not

    def departures(self) -> list[str]:
        changes = {
            "random_recruitment": self.form.random_recruitment,
            "compositions": self.form.compositions not in (None, "multinomial"),
        }
        return [name for name, is_changed in changes.items() if is_changed]

    def admb_counterpart(self, par: Path) -> AdmbCounterpart:
        # ASAP finds Fmsy by bisection, which has no derivative, so its errors leave out that of the search.
        counterpart = AdmbCounterpart(NAMES, {}, ("Bmsy", "Fmsy"))
        results = read_results(par)
        try:
            answer = answer_from(results, self.data)
        except InputError:  # The comparison will list the parameters that differ in size.
            return counterpart
        values: dict[str, np.ndarray] = {
            name: x for name, x in results.derived.items() if name in ("MSY", "Bmsy", "Fmsy")
        }
        if "F40" in results.derived and (self.form.spr or USUAL_SPR) == USUAL_SPR:
            values["F_spr"] = results.derived["F40"]
        if not all(fleet.is_open.all() for fleet in self.data.fleets):
            values |= {
                name: np.asarray(answer.estimates[name]) for name in ("log_Fmult_year1", "log_Fmult_devs")
            }
        return counterpart._replace(values={**answer.series, **values})

    def hazards(self, fit: Fit) -> list[str]:
        cv = fit.std_errors["Bcurrent"] / fit.estimates["Bcurrent"]
        found = []
        if cv > VAGUE:
            found.append(
                f"These data cannot determine the stock's size: the last SSB has a CV of {cv:.1f}. Add data, "
                "or a prior."
            )
        if fit.estimates["SSB"].max() < NEVER_SEEN * fit.estimates["S0"] and self.reference(fit) == "msy":
            found.append(
                f"The unfished SSB has run off to {fit.estimates['S0']:.2g}, so MSY has no meaning. Fix "
                'the steepness or give log_SR_scaler a prior, or set reference = "spr" under [model].'
            )
        return found

    def caveats(self, fit: Fit) -> list[str]:
        found = list(self.file_cautions)
        if self.file is not None:
            found += differences_from_asap(fit, self.data, self.found, self.reference(fit))
        if early := [s.name for s in self.data.surveys if s.time is not None and s.time < 0]:
            found.append(
                f"The month of {listing(early)} is under 1, which ASAP takes as before 1 January. It is "
                "used as given. If it is meant as a fraction of the year, write 1 + 12 times that."
            )
        pressure = fit.estimates[as_projected(fit, "Fmsy")] - fit.estimates.get("bycatch_Fbar", 0.0)
        apical = pressure * fit.estimates["selectivity_at_age"].max()
        if apical > 0.99 * HIGHEST_FMSY and self.reference(fit) == "msy":
            found.append(
                'The yield is still rising at an F of 3, so MSY has no meaning. Set reference = "spr" '
                "under [model]."
            )
        return found

    def description(self) -> list[str]:
        data, sampled = self.data, list(compositions_of(self.data))
        deviations = self.model.parameters["log_recruit_devs"]
        how = "random effects" if deviations.random else "penalised parameters"
        found = [
            f"A statistical catch-at-age model after ASAP3, of {data.years[0]} to {data.years[-1]} and ages "
            f"1 to {data.ages[-1]}+. Its fleets are {listing([fleet.name for fleet in data.fleets], 12)}, "
            f"and its indices {listing([survey.name for survey in data.surveys], 20)}. Catches and indices "
            "are lognormal.",
            "Recruitment follows a Beverton-Holt curve"
            + (" exactly." if np.all(deviations.held()) else f", with deviations that are {how}."),
            "The stock starts unfished."
            if data.first_year == "unfished"
            else "The first year's numbers at age are parameters.",
        ]
        if sampled:
            found.append(
                f"{len(sampled)} sets of age compositions are {self.form.compositions or 'multinomial'}."
            )
        return found

    def status(self, fit: Fit) -> StatusMeasures:
        biomass, pressure, catch = REFERENCES[self.reference(fit)]
        level = "msy" if self.reference(fit) == "msy" else self.spr
        return StatusMeasures(
            years=self.data.years,
            year=int(self.data.years[-1]),
            biomass=Measure("SSB", biomass, f"SSB{level}", f"SSB/SSB{level}"),
            pressure=Measure("Fbar", pressure, f"F{level}", f"F/F{level}"),
            catch=self.data.total_catch(),
            msy=catch,
            msy_name="MSY" if level == "msy" else f"The yield at F{level}",
        )

    def advice_tables(self, fit: Fit) -> dict[str, tuple[str, pd.DataFrame]]:
        import pandas as pd

        reference = self.status(fit).pressure
        target = float(fit.estimates[as_projected(fit, str(reference.reference))])
        latest, none = float(fit.estimates["Fcurrent"]), float(fit.estimates.get("bycatch_Fbar", 0.0))
        options = {
            reference.reference_name: target,
            f"75% of {reference.reference_name}": max(0.75 * target, none),
            "The last F": latest,
            "No directed fishing" if self.data.has_bycatch else "No fishing": none,
        }
        rows = {}
        for name, F in options.items() if np.isfinite(target) else ():
            table = project(fit, self.data, [{"fval": F}] * PROJECTED_YEARS)
            rows[name] = {"Fbar": F, **{f"Catch in {year}": catch for year, catch in table["catch"].items()}}
            rows[name][f"SSB in {table.index[-1]}"] = table["SSB"].iloc[-1]
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("Option")
        return (
            {
                "catch-options.csv": (
                    "Projections at a constant F: medians. Recruitment varies as in the whole past.",
                    table,
                )
            }
            if rows
            else {}
        )

    def sections(self, fit: Fit, posterior: Posterior | None) -> list[Section]:
        from .figures import sections

        return sections(fit, self.data, self.vocabulary)

    def operating_model(self, estimates: Estimates, settings: Options) -> OperatingModel:
        return operating_model(
            estimates, self.data, reference=self.reference(estimates), **self._operating(settings).given()
        )

    def outlook_model(self, estimates: Estimates, settings: Options) -> OperatingModel:
        return self.operating_model(estimates, settings)

    def check_operating_model(self, settings: Options) -> Mapping[str, Indicator]:
        index_place(self.data, self._operating(settings).index)
        return OperatingModel.indicators

    def projection_caveats(self, estimates: Estimates, settings: Options) -> list[str]:
        if usual_reference(estimates) == "msy":
            return []
        return ["With a steepness of 1, projected recruitment does not fall however low the stock goes."]

    def projection_description(self, estimates: Estimates, settings: Options) -> str:
        return (
            "The parameters and the last numbers are uncertain, and recruitment varies about its curve. The "
            "fleets keep the last year's shares and selectivity, and the stock its last biology."
        ) + (" Fleets that are not directed keep their last F." if self.data.has_bycatch else "")

    def observed_index(self, settings: Options) -> Past:
        return Past(
            self.data.years, self.data.surveys[index_place(self.data, self._operating(settings).index)].values
        )

    def _operating(self, settings: Options) -> OperatingSettings:
        return self.case.parse(OperatingSettings, settings, "mse.operating_model")


KIND = AsapAssessment
