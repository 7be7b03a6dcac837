"""The settings of a case with `kind = "spatial"`."""

from typing import Annotated, Literal

from pydantic import Field

from ...cases.series import Names
from ...cases.settings import Count, NotNegative, Numbers, Positive, Settings


class GrowthSettings(Settings):
    passed_to = ("assessments.spatial.Growth",)

    g75: float
    kappa: float
    t0: float
    dg_male: float
    dg_area: dict[str, float] | list[float] = Field(
        {}, description="What is added to g75: by area, or a list for all the areas. By default 0."
    )
    weight_a: float
    weight_b: float
    M: float
    mature_age: int
    plus_age: Annotated[int, Field(ge=2, le=300)]


class PriorSettings(Settings):
    passed_to = ("assessments.spatial.GrowthPriors",)

    cv: Positive | None = None
    mean: list[float] | None = None
    covariance: list[list[float]] | None = None
    contrast: dict[str, float] | None = None
    target: float | None = None
    weight: NotNegative | None = None


class RecruitmentSettings(Settings):
    passed_to = ("assessments.spatial.Recruitment",)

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
    random: bool | None = None


class SelectivitySettings(Settings):
    """Selectivity settings.

    Args:
        form: The shape of the curve.
        yearly: The first and last years that each have their own deviations, in place of `periods`.
    """

    passed_to = ("assessments.spatial.Logistic", "assessments.spatial.Olrac")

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
    """Edge settings.

    Args:
        first: The lowest edge, in mm.
        last: The highest.
        step: The classes' width.
    """

    first: NotNegative
    last: Annotated[float, Field(gt=0, le=1000)]
    step: Annotated[float, Field(ge=0.5)]


class ModelSettings(Settings):
    """Model settings.

    Args:
        selectivity: Its form, and how it varies in time.
    """

    passed_to = ("assessments.spatial.Data",)

    kind: str
    edges: EdgeSettings
    growth: GrowthSettings
    growth_priors: PriorSettings = PriorSettings()
    recruitment: RecruitmentSettings
    selectivity: SelectivitySettings = SelectivitySettings()
    saturation: Annotated[float, Field(gt=0, lt=1)] | None = None
    status_year: int | None = None
    likelihood: Literal["punt-kennedy", "logistic-normal"] | None = None


class DataSettings(Settings):
    file: Names = Field(description="The table of catches and CPUE, or several that are joined by year.")
    areas: Annotated[list[str], Field(min_length=1, description="Their names.")]
    catch: dict[str, Names] = Field({}, description="By area, its column or columns; by default catch_AREA.")
    cpue: dict[str, str] = Field({}, description="By area, its column; by default cpue_AREA.")
    lengths: str | None = Field(
        None, description="A table of year, area, sex, length (a lower edge) and numbers."
    )
    packs: str | None = Field(None, description="A table of year and a column for each category of weight.")
    last_year: int | None = Field(None, description="Leave out later data.")
    weights: dict[str, NotNegative] = Field(
        {}, description="Multipliers of the log-likelihood: by term, or for all of `cpue` or `lengths`."
    )
    leave_out: dict[str, list[int]] = Field({}, description="Years to drop, named in the same way.")


class OperatingSettings(Settings):
    passed_to = ("assessments.spatial.operating_model",)

    tac: NotNegative | None = None
    base_year: int | None = None
    last_year: int | None = None
    stochastic: bool | None = None
    parameter_uncertainty: bool = Field(False, description="Draw the parameters from the fit's uncertainty.")
    draws: Count | None = None
