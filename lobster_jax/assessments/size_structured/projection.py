"""How a size-structured case is taken into the future."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from ...cases.assessment import ObservedIndex, Projection
from ...cases.case import CaseFile
from ...cases.schema import Options
from ...core.errors import InputError
from ...engine.model.model import Model
from ...engine.results.fit import Fit
from ...engine.sampling.posterior import Estimates
from ...mse.indicators import Indicator
from ...stocks.operating_model import StockModel
from ...stocks.settings import ProjectionSettings
from ..conditioning import central
from .data import Inputs, Stock
from .future_indices import usual_index, yearly_indices
from .legal_size import control_names, controlled_groups
from .operating import CRAB_INDICATORS, LOBSTER_INDICATORS, operating_model

RECENT_YEARS, LOW_RECRUITMENT = 10, 0.7  # Under this share of its mean in those years, there is a warning.


class OperatingSettings(ProjectionSettings):
    passed_to = (operating_model,)


class SizeProjection(Projection):
    series: ClassVar = {
        "vulnerable_biomass": "Vulnerable biomass ({unit})",
        "SSB": "Spawning biomass ({unit})",
        "tac": "Catch and TAC ({unit})",
        "index": "Index",
    }

    def __init__(self, case: CaseFile, model: Model, inputs: Inputs, stock: Stock) -> None:
        self.case, self.model, self.inputs, self.stock = case, model, inputs, stock
        self.indices, self.is_lobster = yearly_indices(stock), stock.reference.kind == "msy"
        risk = "pct_below_Bref" if self.is_lobster else "pct_below_Bmsy"
        self.indicators = ("meanCatch", "finalDepletion", risk, "AAVH")
        self.control_names = control_names(controlled_groups(stock, inputs.data.growth))
        fishing = {*stock.exact.fleets, *np.flatnonzero(stock.dynamics.steps.has_F.any(0)).tolist()}
        self.has_other_catches = bool(fishing - set(stock.reference.directed))

    def operating_model(self, estimates: Estimates, settings: Options) -> StockModel:
        options = self.case.parse_operating(OperatingSettings, settings)
        is_drawn = options.parameter_uncertainty is not False and isinstance(estimates, Fit)
        return operating_model(
            estimates, self.inputs, uncertain=self.model if is_drawn else None, **options.given()
        )

    def outlook_model(self, estimates: Estimates, settings: Options) -> StockModel | None:
        if not self.indices:
            return None
        return self.operating_model(estimates, settings | {"parameter_uncertainty": True})

    def check(self, settings: Options) -> Mapping[str, Indicator]:
        if not self.indices:
            raise InputError("Rules need an index that goes on. Add a CPUE or a survey.")
        self._main_index(settings)
        return LOBSTER_INDICATORS if self.is_lobster else CRAB_INDICATORS

    def caveats(self, estimates: Estimates, settings: Options) -> list[str]:
        found, stated = [], self.case.parse_operating(OperatingSettings, settings).sigma_R
        if stated is None and "recruit_sd" not in self.model.parameters:
            found.append(
                "Recruitment does not vary in the projections, so their risks are understated. Set "
                "mse.operating_model.sigma_R."
            )
        recruits = central(estimates, "recruits")
        if (recent := recruits[-RECENT_YEARS:].mean() / recruits.mean()) < LOW_RECRUITMENT:
            found.append(
                f"Recruitment in the last {RECENT_YEARS} years was {recent:.0%} of its mean. Unless they are "
                "given a regime_shift, projections return to the long-term mean, which may be too hopeful."
            )
        return found

    def description(self, estimates: Estimates, settings: Options) -> str:
        source = "fit's normal approximation" if isinstance(estimates, Fit) else "posterior"
        others = "last catches or recent F" if self.is_lobster else "recent F"
        return (
            f"Any parameter draws come from the {source}. The TAC is the weight that the directed fleets "
            "keep, split between them and the seasons as it last was. Recruits do not fall with "
            "the spawners, so that risk is left out."
            + f" Other fleets keep their {others}."
            * self.has_other_catches
        )

    def observed_index(self, settings: Options) -> ObservedIndex | None:
        if not self.indices:
            return None
        years = self.stock.dynamics.years
        return ObservedIndex(years, self.indices[self._main_index(settings)].values(years))

    def _main_index(self, settings: Options) -> str:
        options = self.case.parse_operating(OperatingSettings, settings)
        return options.main_index(usual_index(self.indices), self.indices)
