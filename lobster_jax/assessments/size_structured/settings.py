"""The settings of a case with `kind = "size-structured"`. Those under [model] may also be in settings.csv."""

from typing import Annotated, Literal

from pydantic import Field

from ...cases.schema import Count, NotNegative, Positive, Settings, Share


class BiologySettings(Settings):
    """A setting that may differ by sex is one number, or a table such as { male = 54, female = 60 }."""

    M: Positive | None = Field(default=None, description="Natural mortality, per year.")
    M_sd: Positive | None = Field(
        default=None, description="With this, M is estimated, under a lognormal prior with this SD."
    )
    weight_a: Positive | dict[str, Positive] | None = Field(
        default=None, description="By sex. Weight, in the catch's unit, is weight_a * size^weight_b."
    )
    weight_b: Annotated[float, Field(gt=0, le=5)] | dict[str, Annotated[float, Field(gt=0, le=5)]] | None = (
        Field(default=None, description="By sex.")
    )
    mature_50: Positive | None = Field(
        default=None,
        description="The size at which half are mature; or with a group of immature females, half mature in "
        "a year.",
    )
    mature_width: Positive | None = Field(default=None, description="From that size to the one for 95%.")
    legal_size: NotNegative | dict[str, NotNegative] | None = Field(
        default=None, description="By sex, the smallest that may be kept. 0 is no limit."
    )
    berried: Share | Annotated[list[Share], Field(min_length=1)] | None = Field(
        default=None,
        description="The share of legal-sized mature females that is put back: one, or one for each season. "
        "Where the lengths do not tell maturity, it is the share of all legal-sized females.",
    )
    handling_mortality: Share | None = Field(
        default=None, description="The share of those put back that die."
    )
    growth_low: Positive | dict[str, Positive] | None = Field(
        default=None,
        description="By sex, a year's growth at growth_low_size. With tags, this and the next two are "
        "estimated unless they are given.",
    )
    growth_ratio: Positive | dict[str, Positive] | None = Field(
        default=None, description="By sex, a year's growth at growth_high_size over growth_low."
    )
    growth_cv: Positive | dict[str, Positive] | None = Field(
        default=None, description="By sex, the CV of a year's growth."
    )
    growth_shape: Positive = Field(default=1.0, description="Schnute's power. 1 is von Bertalanffy's curve.")
    growth_min_sd: Positive | None = Field(
        default=None, description="The least SD of a year's growth. By default 1% of growth_low_size."
    )
    recruit_sd: NotNegative = Field(
        default=0.4, description="The SD of the logarithm of recruits. With 0 they are constant."
    )
    lengths_of: Literal["caught", "retained"] = Field(
        default="caught", description='The lengths are of all that are "caught", or of those "retained".'
    )


class ModelSettings(Settings):
    kind: str = "size-structured"
    biology: BiologySettings = Field(
        default_factory=BiologySettings,
        description="What the tables that are left out are made from. As in the next table.",
    )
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
        description="The fleets under the TAC, with spaces between. Needed if several have a catch.",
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
