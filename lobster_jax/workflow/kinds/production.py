"""Cases with `kind = "production"`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field

from ...assessments import production
from ...assessments.production.operating import OperatingModel
from ...assessments.series import checked_catch
from ...core.errors import require_known
from ...core.limits import MOST_YEARS
from ...engine.labels import listing
from ...engine.result import Fit
from ..assessment import Assessment
from ..case import Case, located
from ..settings import Count, NotNegative, Positive, Settings

if TYPE_CHECKING:
    from ...report.document import Section


VAGUE = 0.75  # At this CV, a 95% interval spans a factor of nearly twenty.


class ModelSettings(Settings):
    kind: str
    shape: Literal["schaefer", "fox", "pella-tomlinson"] = "schaefer"
    likelihood: Literal["lognormal", "robust"] = "lognormal"
    estimate_initial: bool = False
    process_error: bool = False


class DataSettings(Settings):
    file: str
    catch: str = "catch"
    indices: Annotated[list[str], Field(min_length=1)]
    biomass_scale: Positive = 1.0
    recreational: str | None = None
    recreational_multiplier: NotNegative = 1.0


class OperatingSettings(Settings):
    tac: NotNegative | None = None
    index: str | None = None
    years: Annotated[int, Field(ge=1, le=MOST_YEARS)] = 50
    draws: Count = 2500
    other_catch: NotNegative = 0.0
    autocorrelation: Annotated[float, Field(gt=-1, lt=1)] | None = None
    productivity: NotNegative = 1.0
    max_exploitation: Annotated[float, Field(gt=0, le=1)] = 0.75
    collapse: Positive | None = None


class ProductionAssessment(Assessment):
    headline: ClassVar = {
        "K": "K ({unit})",
        "Binit": "Binit ({unit})",
        "r": "r (per year)",
        "p": "p",
        "sigma_process": "Process error SD",
        "MSY": "MSY ({unit})",
        "Bmsy": "Bmsy ({unit})",
        "Bcurrent": "Current biomass ({unit})",
        "depletion": "Current biomass / K",
    }
    overlaid: ClassVar = {"biomass": "Biomass ({unit})", "exploitation": "Exploitation rate"}
    projected: ClassVar = {"biomass": "Biomass ({unit})", "tac": "TAC ({unit})", "index": "Index"}
    indicators: ClassVar = {
        "meanComm": "Mean commercial catch ({unit})",
        "meanCPUE": "Mean index",
        "meanRec": "Mean recreational catch ({unit})",
        "pct_below_Bmin": "Years below Bmin (%)",
        "AAVH": "Average change in TAC (%)",
    }
    profiled = ("K", "depletion")
    trade_offs = tuple(("meanComm", name) for name in ("meanCPUE", "pct_below_Bmin", "AAVH", "meanRec"))

    def __init__(self, case: Case) -> None:
        super().__init__(case)
        form = case.parse(ModelSettings, case.settings.model, "model")
        source = case.parse(DataSettings, case.settings.data, "data")
        table = case.table(source.file).by_year()
        with located(table.path):
            years = table.years().astype(int)
            catch = checked_catch(source.catch, table.numbers(source.catch), years)
            part = table.numbers(source.recreational) if source.recreational else 0 * catch
            part = checked_catch(source.recreational or "", part, years)
            self.recreational = source.recreational_multiplier * part
            indices = {name: table.numbers(name) for name in source.indices}
            self.data = production.Data(
                years, catch + (self.recreational - part), indices, biomass_scale=source.biomass_scale
            )
        self.model = production.model(self.data, **form.model_dump(exclude={"kind"}), parameters=self.changes)

    def starts(self) -> list[dict[str, Any]]:
        return production.starts(self.model, self.data)

    def caveats(self, fit: Fit) -> list[str]:
        estimated = [name for name in ("K", "r") if not self.model.parameters[name].fixed]
        count = sum(np.isfinite(index).sum() for index in self.data.indices.values())
        signs = [f"{name} is on a bound" for name in estimated if fit.std_errors[name] == 0]
        signs += [
            f"{name} has a CV of {fit.std_errors[name] / fit.estimates[name]:.1f}"
            for name in (*estimated, "MSY")
            if fit.std_errors[name] > VAGUE * fit.estimates[name]
        ]
        signs += [f"there are {count} observations for {fit.n_parameters} parameters"] * int(
            count < 2 * fit.n_parameters
        )
        signs += ["the fit did not converge"] * (not fit.converged)
        if not signs:
            return []
        return [
            f"These data cannot determine the stock's size and productivity: {listing(signs)}. "
            "An index must fall "
            "under high catches and recover under low ones to do that. Add data, or a prior on r."
        ]

    def operating_model(self, estimates: Any, settings: dict[str, Any]) -> Any:
        options = self._operating(settings).model_dump()
        return production.operating_model(estimates, self.data, recreational=self.recreational, **options)

    def check_operating_model(self, settings: dict[str, Any]) -> Mapping[str, Any]:
        require_known(filter(None, [self._operating(settings).index]), self.data.indices, "index")
        return OperatingModel.indicators

    def highest_index(self, settings: dict[str, Any]) -> float:
        return 1.3 * np.nanmax(
            self.data.indices[self._operating(settings).index or list(self.data.indices)[-1]]
        )

    def _operating(self, settings: dict[str, Any]) -> OperatingSettings:
        return self.case.parse(OperatingSettings, settings, "mse.operating_model")

    def sections(self, fit: Fit, posterior: Any) -> list[Section]:
        from ... import report
        from ...report.document import Section

        status = [
            fit.estimates[name]
            if posterior is None
            else posterior["posterior"][name].median(("chain", "draw"))
            for name in ("B_over_Bmsy", "U_over_Umsy")
        ]
        series = self.labels(self.overlaid)
        observed = production.observed_production(fit, self.data)
        items: list[tuple[str, Any]] = [
            (
                "Start-of-year biomass and exploitation rate, with Hessian-based intervals.",
                report.plot_series(fit, series),
            ),
            (
                f"The snail trail: {'the fit' if posterior is None else 'posterior medians'}.",
                report.plot_snail_trail(self.data.years, *status),
            ),
            (
                "The model beside what each index implies when it is divided by its catchability.",
                report.plot_production(fit, observed, self.case.settings.unit),
            ),
        ]
        return [Section("Stock status", items)]
