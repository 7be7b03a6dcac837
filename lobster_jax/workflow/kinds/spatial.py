"""Cases with `kind = "spatial"`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from ... import mse
from ...assessments import spatial
from ...assessments.series import checked_catch, checked_index, checked_years
from ...assessments.spatial.data import SEXES
from ...assessments.spatial.operating import horizon, indicators
from ...core.errors import InputError, require_known
from ...engine.result import Fit
from ...io.cells import key
from ...io.compositions import compositions_in
from ...io.tables import Table
from ...mse.evaluation import evaluate
from ...mse.tuning import tune
from ..assessment import Assessment
from ..case import Case, located
from ..settings import Count, NotNegative, Numbers, Positive, Settings

if TYPE_CHECKING:
    from ...report.document import Section

FORMS: dict[str, Any] = {"logistic": spatial.Logistic, "olrac": spatial.Olrac, "dome": spatial.Dome}


class GrowthSettings(Settings):
    g75: float
    kappa: float
    t0: float
    dg_male: float
    dg_area: dict[str, float] = Field(default_factory=dict)
    weight_a: float
    weight_b: float
    M: float
    mature_age: int
    plus_age: Annotated[int, Field(ge=2, le=300)]


class PriorSettings(Settings):
    cv: Positive | None = None
    mean: list[float] | None = None
    covariance: list[list[float]] | None = None
    contrast: dict[str, float] | None = None
    target: float | None = None
    weight: NotNegative | None = None


class RecruitmentSettings(Settings):
    last_year: int
    sigma: float | None = None
    rho: float | None = None
    zero_sum: bool | None = None
    bias_corrected: bool | None = None
    later: float | None = None
    split_last_year: int | None = None
    split_sigma: float | None = None
    later_split: Literal["base", "mean"] | None = None
    shares: list[float] | None = None


class SelectivitySettings(Settings):
    form: Literal["logistic", "olrac", "dome"] = "logistic"
    periods: list[int] | None = None
    yearly: Annotated[list[int], Field(min_length=2, max_length=2)] | None = None
    varying: list[str] | None = None
    sigma: Numbers | None = None
    normalise: list[float] | list[Annotated[list[float], Field(min_length=2, max_length=2)]] | None = None
    mixed: list[str] | None = None
    first: float | None = None
    kink: float | None = None


class EdgeSettings(Settings):
    first: NotNegative
    last: Annotated[float, Field(gt=0, le=1000)]
    step: Annotated[float, Field(ge=0.5)]


class ModelSettings(Settings):
    kind: str
    edges: EdgeSettings
    growth: GrowthSettings
    growth_priors: PriorSettings = PriorSettings()
    recruitment: RecruitmentSettings
    selectivity: SelectivitySettings = SelectivitySettings()
    saturation: Annotated[float, Field(gt=0, lt=1)] | None = None
    status_year: int | None = None


class DataSettings(Settings):
    file: str
    areas: Annotated[list[str], Field(min_length=1)]
    lengths: str
    packs: str | None = None
    last_year: int | None = None
    weights: dict[str, NotNegative] = Field(default_factory=dict)
    leave_out: dict[str, list[int]] = Field(default_factory=dict)


class OperatingSettings(Settings):
    tac: NotNegative | None = None
    base_year: int | None = None
    last_year: int | None = None
    stochastic: bool = True
    parameter_uncertainty: bool = False
    draws: Count = 1000


class SpatialAssessment(Assessment):
    headline: ClassVar = {
        "K": "K ({unit})",
        "h": "Steepness",
        "Bcurrent": "Current spawning biomass ({unit})",
        "depletion": "Current spawning biomass / K",
        "Bexp": "Current exploitable biomass ({unit})",
        "Bexp_depletion": "Current exploitable biomass / unfished",
    }
    overlaid: ClassVar = {
        "spawning_biomass": "Spawning biomass ({unit})",
        "exploitable_biomass": "Exploitable biomass ({unit})",
    }
    projected: ClassVar = {"biomass": "Spawning biomass ({unit})", "tac": "TAC ({unit})"}
    indicators: ClassVar = {
        "meanCatch": "Mean catch ({unit})",
        "finalDepletion": "Final spawning biomass / K",
        "variation": "Average change in catch (%)",
    }
    profiled = ("K", "depletion")
    trade_offs = (("meanCatch", "finalDepletion"), ("meanCatch", "variation"))

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        form = case.parse(ModelSettings, case.settings.model, "model")
        self.source = source = case.parse(DataSettings, case.settings.data, "data")
        table = case.table(source.file).by_year()
        with located(table.path):
            used = table.years() <= (source.last_year or np.inf)
            self.years, self.all_years = checked_years(table.years()[used]), table.years()
            catch = {
                a: checked_catch(f"catch_{a}", table.numbers(f"catch_{a}")[used], self.years)
                for a in source.areas
            }
            cpue = {
                a: checked_index(f"cpue_{a}", table.numbers(f"cpue_{a}")[used], self.years)
                for a in source.areas
            }
        terms = [f"{kind}_{area}" for kind in ("cpue", "lengths") for area in source.areas] + [
            "packs"
        ] * bool(source.packs)
        require_known([*source.weights, *source.leave_out], ["cpue", "lengths", *terms], "data set")
        cpue = {
            area: np.where(np.isin(self.years, self._left_out(f"cpue_{area}")), np.nan, x)
            for area, x in cpue.items()
        }
        for name, years in source.leave_out.items():
            for year in np.setdiff1d(years, self.all_years):
                raise InputError(
                    f"data.leave_out.{name} has {year}, which is not a year of the data. Correct it."
                )
        samples = case.table(source.lengths)
        with located(samples.path):
            require_known(map(key, samples.text("area")), map(key, source.areas), "area")
            require_known([sex.casefold() for sex in samples.text("sex")], SEXES, "sex")
        lengths = {
            area: [self._samples(samples.where(area=area, sex=sex), f"lengths_{area}") for sex in SEXES]
            for area in source.areas
            if key(area) in map(key, samples.text("area"))
        }
        weights = {
            term: source.weights.get(term, source.weights.get(term.split("_")[0], 1.0))
            for term in terms
            if not term.startswith("lengths_") or term.removeprefix("lengths_") in lengths
        }
        self.data = spatial.Data(
            self.years,
            catch,
            cpue,
            lengths,
            edges=np.arange(form.edges.first, form.edges.last + form.edges.step / 2, form.edges.step),
            growth=spatial.Growth(**form.growth.model_dump()),
            recruitment=spatial.Recruitment(**form.recruitment.model_dump(exclude_none=True)),
            selectivity=_selectivity(form.selectivity),
            growth_priors=spatial.GrowthPriors(**form.growth_priors.model_dump(exclude_none=True)),
            packs=self._samples(case.table(source.packs), "packs") if source.packs else None,
            weights=weights,
            saturation=form.saturation,
            status_year=form.status_year,
        )
        self.model = spatial.model(self.data, parameters=self.changes)

    def _left_out(self, term: str) -> list[int]:
        return [year for name in {term, term.split("_")[0]} for year in self.source.leave_out.get(name, ())]

    def _samples(self, table: Table, term: str) -> spatial.Samples:
        if not table.rows:
            raise InputError(
                f"{table.path}: has only one sex for {term}. Give both, with 0 where none were caught."
            )
        years, classes, numbers = compositions_in(table)
        for year in np.setdiff1d(years, self.all_years):
            raise InputError(
                f"{table.path}: has a sample for {year:.0f}, a year with no catch. Correct or remove it."
            )
        if term != "packs" and len(classes) > 2 and np.ptp(np.diff(classes)) > 1e-6:
            raise InputError(
                f"{table.path}: the classes of {term} are unevenly spaced. "
                "Add a row with 0 for each empty class."
            )
        kept = ~np.isin(years, self._left_out(term))
        return spatial.Samples(years[kept], classes, numbers[kept])

    def operating_model(self, estimates: Any, settings: dict[str, Any]) -> Any:
        options = self.case.parse(OperatingSettings, settings, "mse.operating_model").model_dump()
        uncertain = self.model if options.pop("parameter_uncertainty") else None
        return spatial.operating_model(estimates, self.data, uncertain=uncertain, **options)

    def check_operating_model(self, settings: dict[str, Any]) -> Mapping[str, Any]:
        options = self.case.parse(OperatingSettings, settings, "mse.operating_model")
        return indicators(self.data, *horizon(self.data, options.base_year, options.last_year))

    def highest_index(self, settings: dict[str, Any]) -> float:
        return 1.3 * np.nanmax(self.data.cpue)

    def sections(self, fit: Fit, posterior: Any) -> list[Section]:
        from ... import report
        from ...report.document import Section

        series = self.labels(
            {
                **self.overlaid,
                "recruits": "Recruits of each sex ({numbers})",
                "deviations": "Recruitment deviation",
            }
        )
        stock: list[tuple[str, Any]] = [
            ("With Hessian-based intervals.", report.plot_series(fit, series)),
            (
                "By area. Selectivity is that of the status year, with the females' catchability in it.",
                report.plot_areas(fit, self.case.settings.unit),
            ),
        ]
        if fit.converged and (projections := self._deterministic(fit)):
            stock.append((projections, None))
        lengths: list[tuple[str, Any]] = []
        for name in self.data.compositions:
            label = "Weight category (lower edge)" if name == "packs" else "Sex and length (lower edge, mm)"
            lengths.append(
                (f"{name}: observed (grey) and fitted (line).", report.plot_compositions(fit, name, label))
            )
        return [Section("Stock status", stock), Section("Compositions", lengths)]

    def _deterministic(self, fit: Fit) -> str:
        """What constant catches do to the tuning target's indicator."""
        settings = self.case.settings.mse
        if not (settings and settings.tune):
            return ""
        truth = self.operating_model(
            fit, settings.operating_model | {"stochastic": False, "parameter_uncertainty": False}
        )
        name, target, unit = settings.tune.indicator, settings.tune.target, self.case.settings.unit
        now = evaluate(truth, mse.ConstantTAC(truth.tac), replicates=1)[name].item()
        text = (
            f"In deterministic projections, a constant catch of {truth.tac:.0f} {unit} gives {name} = "
            f"{now:.3f}. "
        )
        try:
            between = (0, 3 * self.data.catch.sum(1).max())
            found = tune(truth, mse.ConstantTAC, indicator=name, target=target, between=between, replicates=1)
        except InputError:
            return text + f"No constant catch gives {target:g}."
        return text + f"A constant catch of {found.value:.0f} {unit} gives {target:g}."


def _selectivity(settings: SelectivitySettings) -> Any:
    form, options = FORMS[settings.form], settings.model_dump(exclude_none=True, exclude={"form", "yearly"})
    if settings.yearly:
        if settings.periods or settings.yearly[0] > settings.yearly[1]:
            raise InputError("Give selectivity either periods or yearly = [first, last], in that order.")
        options["periods"] = range(settings.yearly[0], settings.yearly[1] + 2)
    require_known(options, form.__dataclass_fields__, f"setting of {settings.form} selectivity called")
    return form(**options)
