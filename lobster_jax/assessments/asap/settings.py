"""The settings of a case with `kind = "asap"`."""

from typing import Annotated, Literal

from pydantic import Field

from ...cases.series import ErrorSettings, Names
from ...cases.settings import Count, NotNegative, Positive, Settings, Share, Years

Ages = Annotated[list[int], Field(min_length=2, max_length=2)]
Table = (
    float | list[float] | str
)  # One number, one for each age, or a file with a year column and one for each age.


class BiologySettings(Settings):
    passed_to = ("assessments.asap.Data",)

    ages: Annotated[int, Field(ge=2, description="How many, counted from 1. The last is a plus group.")]
    M: Table = Field(description="A number, a list by age, or a table of years by ages.")
    maturity: Table = Field(description="Likewise.")
    weight: Table = Field(description="Likewise: of one fish, in the catch's unit over the numbers'.")
    spawning_time: Share | None = None
    fbar_ages: Ages | None = None
    steepness: Annotated[float, Field(gt=0.2, le=1)] = Field(
        0.75, description="Fixed, unless [parameters] frees SR_steepness."
    )
    recruitment_cv: Positive = Field(
        0.5, description="Of the deviations in the past, if they are estimated, and to come."
    )
    recruitment_deviations: bool | None = Field(
        None, description="Estimate them. By default, if there are compositions."
    )
    unfished_start: bool | None = Field(
        None,
        description="Do not estimate the first year's numbers. By default, if there are no compositions.",
    )


class ModelSettings(Settings):
    passed_to = ("assessments.asap.model",)

    kind: str
    random_recruitment: bool | None = None
    compositions: Literal["multinomial", "dirichlet-multinomial", "logistic-normal"] | None = None
    spr: Annotated[float, Field(gt=0, lt=1)] | None = None
    reference: Literal["msy", "spr"] | None = Field(
        None,
        description='The reference points for status. By default "spr" if steepness is 1, and else "msy".',
    )
    biology: BiologySettings | None = Field(
        None, description="Needed with tables, and not with an ASAP file."
    )


class SelectivitySettings(Settings):
    form: Literal["by-age", "logistic", "double-logistic"] = Field(
        default="logistic",
        description="By age, it has a value from 0 to 1 for each. A logistic has the age at 50% and its "
        "slope's scale, and a double one has two more for its fall.",
    )
    start: list[NotNegative] | None = Field(
        default=None, description="A value for each of the form's parameters."
    )
    fixed: bool | list[bool] | None = Field(
        default=None,
        description="By default, all if there are no compositions; and otherwise any by-age value of 1.",
    )


class SampledSettings(Settings):
    at_age: str | None = Field(None, description="A table of numbers by year and age, wide or long.")
    sample_size: Positive | str | None = Field(
        None, description="Needed with ages: each year's effective size, as a number or a column."
    )
    fish_weight: Table | None = Field(None, description="By default the stock's.")


class DiscardSettings(SampledSettings):
    passed_to = ("assessments.asap.Discards",)

    released: Table = Field(description="The share of the fish caught that are released.")
    mortality: Share = Field(description="The share of those that die.")
    total: str | None = Field(None, description="The column of the mass that dies.")
    cv: Positive | str | None = Field(None, description="Of that: a number or a column.")


class FleetSettings(SampledSettings):
    """Fleet settings.

    Args:
        selectivity: By default a logistic.
    """

    passed_to = ("assessments.asap.Fleet",)

    catch: Names = Field(description="The column of its landings, or several to be summed.")
    cv: Positive | str | None = Field(None, description="Of those: a number or a column.")
    selectivity: SelectivitySettings = SelectivitySettings()
    blocks: list[int] = Field([], description="The years from which selectivity is estimated anew.")
    ages: Ages | None = None
    discards: DiscardSettings | None = None


class IndexSettings(SampledSettings):
    passed_to = ("assessments.asap.Index",)

    column: str | None = Field(None, description="By default, the index's name.")
    selectivity: SelectivitySettings | str = Field(description="Its own, or the name of a fleet to follow.")
    extra_sd: bool | None = Field(
        None, description="Estimate an extra SD. By default, if no error is stated for it."
    )
    month: float | None = None
    in_mass: bool | None = None
    ages: Ages | None = None


class DataSettings(ErrorSettings):
    asap: str | None = Field(None, description="An ASAP3 input file, in place of all the other settings.")
    file: Names | None = Field(
        None, description="The table of catches and indices, or several joined by year."
    )
    fleets: dict[str, FleetSettings] = Field(default_factory=dict, description="By their names.")
    indices: dict[str, IndexSettings] = Field(default_factory=dict, description="By their names.")


class OperatingSettings(Settings):
    passed_to = ("assessments.asap.operating_model",)

    tac: NotNegative | None = None
    index: str | None = None
    years: Years | None = None
    draws: Count | None = None
    sigma_R: NotNegative | None = None
