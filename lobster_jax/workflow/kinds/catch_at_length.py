"""Cases with `kind = "catch-at-length"`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from ...assessments import catch_at_length as cal
from ...assessments.catch_at_length.operating import OperatingModel
from ...assessments.series import checked_catch, checked_index, checked_years
from ...core.errors import InputError, require_known
from ...core.limits import MOST_CLASSES, MOST_YEARS
from ...engine.result import Fit
from ...io.compositions import compositions_in
from ..assessment import Assessment
from ..case import Case, located
from ..settings import Count, NotNegative, Positive, Settings

if TYPE_CHECKING:
    from ...report.document import Section


class LifeSettings(Settings):
    M: float
    h: float
    Linf: float
    kappa: float
    t0: float = 0.0
    weight_a: float
    weight_b: float
    mature_from: float
    plus_age: Annotated[int, Field(le=300)]
    spawning_time: float = 0.0


class ClassSettings(Settings):
    first: Positive
    last: Positive
    step: Positive = 1.0
    unit: str = ""


class RecruitmentSettings(Settings):
    sigma: float = 0.0
    basis: Literal["mean", "median", "median-start"] = "mean"
    random: bool = False


class ModelSettings(Settings):
    kind: str
    life: LifeSettings
    lengths: ClassSettings
    recruitment: RecruitmentSettings = RecruitmentSettings()
    status_year: int | None = None
    replacement_years: int = 10


class KnotSettings(Settings):
    knots: list[float]
    flat_from: float | None = None
    dome: bool = False


class SampleSettings(Settings):
    file: str
    minus: float | None = None
    plus: float | None = None
    pool_minus: bool = True
    likelihood: Literal["punt-kennedy", "multinomial", "dirichlet-multinomial"] = "punt-kennedy"
    weight: float = 1.0
    sample_size: float | None = None


class FisherySettings(Settings):
    selectivity: KnotSettings
    lengths: SampleSettings | None = None
    blocks: list[int] = Field(default_factory=list)


class SurveySettings(Settings):
    index: str
    sigma: Positive | str
    month: float = 6.0
    q: Positive | Literal["estimated"] = "estimated"
    counts_from: float = 0.0
    selectivity: KnotSettings | None = None
    lengths: SampleSettings | None = None


class DataSettings(Settings):
    file: str
    catch: str = "catch"
    first_year: int | None = None
    fishery: FisherySettings
    surveys: dict[str, SurveySettings]


class OperatingSettings(Settings):
    tac: NotNegative | None = None
    index: str | None = None
    years: Annotated[int, Field(ge=1, le=MOST_YEARS)] = 30
    draws: Count = 1000
    sigma_R: NotNegative | None = None


class CatchAtLengthAssessment(Assessment):
    headline: ClassVar = {
        "K": "K ({unit})",
        "Bcurrent": "Current spawning biomass ({unit})",
        "depletion": "Current spawning biomass / K",
        "MSY": "MSY ({unit})",
        "Bmsy": "Bmsy ({unit})",
        "MSYL": "MSYL",
        "RY": "Replacement yield ({unit})",
    }
    overlaid: ClassVar = {"spawning_biomass": "Spawning biomass ({unit})", "recruits": "Recruits ({numbers})"}
    projected: ClassVar = {"biomass": "Spawning biomass ({unit})", "tac": "TAC ({unit})", "index": "Index"}
    indicators: ClassVar = {
        "meanCatch": "Mean catch ({unit})",
        "finalDepletion": "Final spawning biomass / K",
        "pct_below_Bmsy": "Years below Bmsy (%)",
        "AAVH": "Average change in TAC (%)",
    }
    profiled = ("K", "depletion")
    trade_offs = tuple(("meanCatch", name) for name in ("finalDepletion", "pct_below_Bmsy", "AAVH"))

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        form = case.parse(ModelSettings, case.settings.model, "model")
        source = case.parse(DataSettings, case.settings.data, "data")
        self.length_unit, table = form.lengths.unit, case.table(source.file).by_year()
        with located(table.path):
            every_year = table.years()
            used = every_year >= (source.first_year or -np.inf)
            years = checked_years(every_year[used])
            catch = checked_catch(source.catch, table.numbers(source.catch)[used], years)
            indices = {
                name: checked_index(s.index, table.numbers(s.index)[used], years)
                for name, s in source.surveys.items()
            }
        surveys = {
            name: cal.Survey(
                indices[name],
                table.numbers(survey.sigma)[used] if isinstance(survey.sigma, str) else survey.sigma,
                survey.month,
                None if survey.q == "estimated" else float(survey.q),
                survey.counts_from,
                _knots(survey.selectivity) if survey.selectivity else None,
                self._compositions(survey.lengths, every_year),
            )
            for name, survey in source.surveys.items()
        }
        fishery, classes = source.fishery, form.lengths
        if (classes.last - classes.first) / classes.step > MOST_CLASSES:
            raise InputError(f"model.lengths gives over the limit of {MOST_CLASSES} classes. Widen the step.")
        self.data = cal.Data(
            years,
            catch,
            lengths=np.arange(classes.first, classes.last + classes.step / 2, classes.step),
            life=cal.LifeHistory(**form.life.model_dump()),
            fishery=cal.Fishery(
                _knots(fishery.selectivity), self._compositions(fishery.lengths, every_year), fishery.blocks
            ),
            surveys=surveys,
            recruitment=cal.Recruitment(**form.recruitment.model_dump()),
            status_year=form.status_year,
            replacement_years=form.replacement_years,
        )
        self.model = cal.model(self.data, parameters=self.changes)

    def _compositions(self, settings: SampleSettings | None, years: np.ndarray) -> cal.Compositions | None:
        if settings is None:
            return None
        table = self.case.table(settings.file)
        found = compositions_in(table)
        for year in np.setdiff1d(found[0], years):
            raise InputError(
                f"{table.path}: has lengths for {year:.0f}, a year with no catch. Correct or remove it."
            )
        return cal.Compositions(*found, **settings.model_dump(exclude={"file"}))

    def starts(self) -> list[dict[str, Any]]:
        return cal.starts(self.model, self.data)

    def compared(self) -> list[str]:
        return [*super().compared(), *(f"{name}_q" for name in self.data.indices)]

    def operating_model(self, estimates: Any, settings: dict[str, Any]) -> Any:
        return cal.operating_model(estimates, self.data, **self._operating(settings).model_dump())

    def check_operating_model(self, settings: dict[str, Any]) -> Mapping[str, Any]:
        require_known(filter(None, [self._operating(settings).index]), self.data.indices, "survey")
        return OperatingModel.indicators

    def highest_index(self, settings: dict[str, Any]) -> float:
        return 1.3 * np.nanmax(
            self.data.indices[self._operating(settings).index or list(self.data.indices)[-1]].values
        )

    def _operating(self, settings: dict[str, Any]) -> OperatingSettings:
        return self.case.parse(OperatingSettings, settings, "mse.operating_model")

    def sections(self, fit: Fit, posterior: Any) -> list[Section]:
        from ... import report
        from ...report.canvas import with_unit
        from ...report.document import Section

        stock: list[tuple[str, Any]] = [
            (
                "Spawning biomass and recruits of age 0, with Hessian-based intervals.",
                report.plot_series(fit, self.labels(self.overlaid)),
            ),
            (
                "The stock-recruit relationship.",
                report.plot_stock_recruit(fit, self.case.settings.unit, self.case.settings.number_unit),
            ),
        ]
        lengths: list[tuple[str, Any]] = [
            ("Selectivity.", report.plot_selectivity(fit, self.length_unit)),
            ("Length at age.", report.plot_growth(fit, self.length_unit)),
        ]
        for name, gear in self.data.gears.items():
            if gear.proportions is not None:
                figure = report.plot_compositions(
                    fit, f"{name}_lengths", with_unit("Length", self.length_unit)
                )
                lengths.append(
                    (
                        f"Lengths in the {name}: observed (grey) and fitted (line). "
                        "The end classes are pooled groups.",
                        figure,
                    )
                )
        return [Section("Stock status", stock), Section("Lengths", lengths)]


def _knots(settings: KnotSettings) -> cal.Knots:
    return cal.Knots(
        settings.knots, np.inf if settings.flat_from is None else settings.flat_from, settings.dome
    )
