"""The settings of a case with `kind = "production"`."""

from typing import Annotated, Literal

from pydantic import Field

from ...cases.schema import NotNegative, Positive, Settings, Share
from ...cases.series import ErrorSettings, SeriesSettings
from ...stocks.settings import ProjectionSettings
from .estimation import USUAL_LIKELIHOOD, USUAL_SHAPE
from .operating import operating_model


class ModelSettings(Settings):
    kind: str
    shape: Literal["schaefer", "fox", "pella-tomlinson"] = Field(
        USUAL_SHAPE,
        description="The production curve. Pella-Tomlinson estimates its shape, p, unless "
        "`bmsy_over_k` fixes it.",
    )
    bmsy_over_k: float | None = Field(
        None,
        description="Fixes the shape of a Pella-Tomlinson curve so that Bmsy is this share of K, from 0.368 "
        "to 0.698. It is JABBA's `BmsyK`.",
    )
    shape_sd: Positive | None = Field(
        None,
        description="Estimates that shape instead: ln(p + 1) has a normal prior with this SD, centred on the "
        "shape that `bmsy_over_k` gives. It is JABBA's `shape.CV`.",
    )
    likelihood: Literal["lognormal", "robust"] = Field(
        USUAL_LIKELIHOOD, description="Of the indices. The robust one forgives outliers."
    )
    extra_sd: bool = Field(
        True,
        description="Estimate each index's `sigma`. If false, its stated errors and `fixed_error` are its "
        "whole SD. It is JABBA's `sigma.est`.",
    )
    estimate_initial: bool = Field(
        False,
        description="Estimate the first biomass, Binit. Or give `initial_depletion` a prior.",
    )
    process_error: bool = Field(
        False, description="Let biomass vary about the equation: a state-space model."
    )


class DataSettings(SeriesSettings, ErrorSettings):
    indices: Annotated[list[str], Field(min_length=1, description="The columns of the abundance indices.")]
    fixed_error: NotNegative = Field(
        0.0,
        description="An SD of the logarithm that is added in variance to every index's errors. It is JABBA's "
        "`fixed.obsE`.",
    )
    timing: dict[str, Share] = Field(
        {}, description="By index, the share of the year before it is taken; else 0."
    )
    biomass_scale: Positive = Field(1.0, description="An index is q times this times biomass.")
    recreational: str | None = Field(
        None, description="A column that is part of the catch, and follows biomass in projections."
    )
    recreational_multiplier: NotNegative = Field(1.0, description="Rescales that part of the catch.")


class OperatingSettings(ProjectionSettings):
    passed_to = (operating_model,)

    process_sd: NotNegative | Literal["fitted"] | None = None
    other_catch: NotNegative | None = None
    autocorrelation: Annotated[float, Field(gt=-1, lt=1)] | None = None
    productivity: NotNegative | None = None
    max_exploitation: Annotated[float, Field(gt=0, le=1)] | None = None
    collapse: Positive | None = None
