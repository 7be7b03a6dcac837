"""The settings of a case with `kind = "sam"`."""

from typing import Annotated, Literal

from pydantic import Field

from ...cases.schema import Count, NotNegative, Positive, Settings, Span, Years
from ...stocks.settings import Future
from .projection.operating import operating_model


class ModelSettings(Settings):
    kind: str
    f_target: Positive | None = Field(
        None, description="The advice rule's target Fbar. By default, a simulated Fmsy."
    )
    b_trigger: Positive | None = Field(
        None, description="The SSB below which F is cut. By default, provisional."
    )
    b_lim: Positive | None = Field(None, description="The SSB below which recruitment is impaired. Likewise.")
    recruit_years: Span | None = Field(
        None,
        description="The first and last years of recruitment for Fmsy and the MSE. By default all since any "
        "break in its mean.",
    )
    forecast_recruit_years: Span | None = Field(
        None, description="The same for the forecast. By default the last ten."
    )
    interim_catch: NotNegative | None = Field(
        None, description="The catch in the year after the last. By default, what the last Fbar would take."
    )


class DataSettings(Settings):
    folder: str = Field(".", description="The assessment's folder: ICES files, or a project that holds them.")
    saved_fit: str | Literal[False] | None = Field(
        None,
        description="The file of SAM's saved fit, or false to use the text files. By default, any fit that "
        "is in the folder.",
    )
    configuration: str | None = Field(
        None, description="A .cfg file to use with the text files. By default, the one that is in the folder."
    )


class OperatingSettings(Future):
    passed_to = (operating_model,)

    years: Years | None = None
    draws: Count | None = None
    selectivity_varies: bool | None = None
    error_autocorrelation: Annotated[float, Field(gt=-1, lt=1)] | None = None
