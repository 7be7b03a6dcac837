"""The settings of a case with `kind = "catch-at-length"`."""

from typing import Annotated, Literal

from pydantic import Field

from ...cases.series import ErrorSettings, SeriesSettings
from ...cases.settings import Count, NotNegative, Positive, Settings, Years


class LifeSettings(Settings):
    passed_to = ("assessments.catch_at_length.LifeHistory",)

    M: float
    h: float
    Linf: float
    kappa: float
    t0: float | None = None
    weight_a: float
    weight_b: float
    mature_from: float
    plus_age: Annotated[int, Field(le=300)]
    spawning_time: float | None = None
    mean_weights: bool | None = None


class ClassSettings(Settings):
    first: Positive = Field(description="The midpoint of the first length class.")
    last: Positive = Field(description="The midpoint of the last, which must be beyond Linf.")
    step: Positive = Field(1.0, description="The classes' width.")
    unit: str = Field("", description="For labels, such as cm.")


class RecruitmentSettings(Settings):
    passed_to = ("assessments.catch_at_length.Recruitment",)

    sigma: float | None = None
    basis: Literal["mean", "median", "median-start"] | None = None
    random: bool | None = None


class ModelSettings(Settings):
    """Model settings.

    Args:
        life: The biology.
        lengths: The model's length classes.
        recruitment: Its deviations.
    """

    passed_to = ("assessments.catch_at_length.Data",)

    kind: str
    life: LifeSettings
    lengths: ClassSettings
    recruitment: RecruitmentSettings = RecruitmentSettings()
    status_year: int | None = None
    replacement_years: int | None = None


class KnotSettings(Settings):
    passed_to = ("assessments.catch_at_length.Knots",)

    knots: list[float] = Field(description="The lengths at which selectivity is estimated.")
    flat_from: float | None = Field(None, description="A knot above which it is flat; by default the last.")
    dome: bool | None = Field(None, description="Let it fall above that, at an estimated exponential rate.")
    full_when_flat: bool | None = None


class SampleSettings(Settings):
    passed_to = ("assessments.catch_at_length.Compositions",)

    file: str | None = Field(
        None,
        description="A table of numbers by year and length. With none, a warning says so.",
    )
    minus: float | None = None
    plus: float | None = None
    pool_minus: bool | None = None
    likelihood: Literal["punt-kennedy", "multinomial", "dirichlet-multinomial"] | None = None
    weight: float | None = None
    sample_size: float | None = None


class FisherySettings(Settings):
    """Fishery settings.

    Args:
        lengths: Its length compositions.
    """

    passed_to = ("assessments.catch_at_length.Fishery",)

    selectivity: KnotSettings
    lengths: SampleSettings | None = None
    blocks: list[int] = Field([], description="The years from which selectivity is estimated anew.")
    selects_by_mass: bool | None = None


class SurveySettings(Settings):
    """Survey settings.

    Args:
        selectivity: By default it is flat.
        lengths: Its length compositions.
    """

    passed_to = ("assessments.catch_at_length.Survey",)

    index: str = Field(description="Its column.")
    sigma: NotNegative | str | None = Field(
        None,
        description="The SD of its logarithm: a number or a column. Or give data.cv, data.se or data.log_se.",
    )
    extra_sd: bool | None = None
    month: float | None = None
    q: Positive | Literal["estimated"] = Field("estimated", description="Its catchability.")
    counts_from: float | None = None
    selectivity: KnotSettings | None = None
    lengths: SampleSettings | None = None


class DataSettings(SeriesSettings, ErrorSettings):
    """Data settings.

    Args:
        fishery: Its selectivity and lengths.
        surveys: By name; at least one.
    """

    first_year: int | None = Field(None, description="Leave out earlier data.")
    fishery: FisherySettings
    surveys: dict[str, SurveySettings]


class OperatingSettings(Settings):
    passed_to = ("assessments.catch_at_length.operating_model",)

    tac: NotNegative | None = None
    index: str | None = None
    years: Years | None = None
    draws: Count | None = None
    sigma_R: NotNegative | None = None
