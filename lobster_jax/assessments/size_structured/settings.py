"""The settings of a case with `kind = "size-structured"`. Those under [model] may also be in settings.csv."""

from typing import Annotated, Literal

from pydantic import Field

from ...cases.schema import Count, NotNegative, Positive, Settings, Share


class ModelSettings(Settings):
    kind: str = "size-structured"
    tags_only: bool = Field(default=False, description="Fit growth to the tags alone.")
    start: Literal["unfished", "free"] = Field(
        default="unfished", description='The first numbers are "unfished", or "free" parameters called log_N.'
    )
    growth: Literal["schnute", "linear", "matrix"] = Field(
        default="schnute", description="The form of growth."
    )
    growth_low_size: Positive = Field(
        default=50.0, description="The size whose yearly increment is growth_low."
    )
    growth_high_size: Positive = Field(
        default=80.0, description="The size whose yearly increment is growth_low times growth_ratio."
    )
    recruit_sizes: Literal["normal", "gamma", "first_class"] = Field(
        default="normal", description="How recruits are spread over the size classes."
    )
    recruit_classes: Count | None = Field(
        default=None, description="How many classes get recruits. By default all."
    )
    first_recruits: Literal["mean", "median"] = Field(
        default="mean", description='With "median", the first deviation has no bias correction, as in MSLM.'
    )
    spawning_season: Count = Field(default=1, description="Spawning biomass is counted at its start.")
    log_F_penalty: NotNegative = Field(
        default=0.0, description="On each log_F's distance from its fleet's mean."
    )
    reference: Literal["msy", "mean_biomass", "spawners_per_recruit"] = Field(
        default="msy", description='The reference points: "msy" as for lobsters, or one of the two for crabs.'
    )
    target: Positive | None = Field(
        default=None, description="For crabs: Fmsy over M, or the share of unfished spawning biomass at Bmsy."
    )
    reference_first_year: int | None = Field(
        default=None, description="Of the reference years. By default the first."
    )
    reference_last_year: int | None = Field(default=None, description="Likewise. By default the last year.")
    recent_first_year: int | None = Field(
        default=None, description="Other fleets keep their mean F since this year. By default the last year."
    )
    directed_fleet: str | None = Field(
        default=None,
        description="The fleets under the TAC, with spaces between. By default the first with a catch.",
    )
    rule_alpha: Annotated[float, Field(ge=0, lt=1)] = Field(
        default=0.1, description="For crabs: the share of Bmsy at which the line of the OFL's F reaches zero."
    )
    rule_beta: Share = Field(
        default=0.25, description="For crabs: the share of Bmsy below which that F is zero."
    )
    reference_discard_mortality: Share | None = Field(
        default=None,
        description="That of the directed fleets in the reference points. By default the last year's.",
    )
    ofl: Literal["consistent", "gmacs"] = Field(
        default="consistent",
        description='With "gmacs", the OFL\'s catch equation takes every discard to die.',
    )


class DataSettings(Settings):
    folder: str = Field(default=".", description="The folder of the tables.")
