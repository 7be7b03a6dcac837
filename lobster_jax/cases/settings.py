"""The settings in case.toml that every kind of model shares."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import Field

from ..core.errors import InputError
from .mse_settings import MseSettings
from .schema import Count, NotNegative, Numbers, Options, Positive, Settings

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class PriorSettings(Settings):
    kind: Literal["normal", "lognormal", "tapered", "inverse-gamma"] = Field(
        description='"normal", "lognormal", "tapered" or "inverse-gamma". A tapered prior is flat and then '
        "fades as 1 / (1 + (x/edge)^8): a soft upper bound. An inverse-gamma prior is for an SD, and "
        "describes its square, the variance."
    )
    centre: Numbers | None = Field(default=None, description="A normal's mean, or a lognormal's median.")
    sd: Positive | list[Positive] | None = Field(
        default=None, description="A normal's SD, or that of a lognormal's logarithm."
    )
    edge: Positive | None = Field(default=None, description="Where a tapered prior has fallen by half.")
    shape: Positive | None = Field(
        default=None, description="An inverse gamma's shape: the first number of JABBA's `igamma`."
    )
    scale: Positive | None = Field(
        default=None,
        description="An inverse gamma's scale: the second number, which is the rate of a gamma on 1 / "
        "variance.",
    )

    def distribution(self) -> "Distribution":
        import numpy as np
        import numpyro.distributions as dist

        from ..fisheries.priors import InverseGammaVariance, Tapered

        needed = {"tapered": {"edge"}, "inverse-gamma": {"shape", "scale"}}.get(self.kind, {"centre", "sd"})
        if self.model_fields_set - {"kind"} != needed:
            article = "An" if self.kind == "inverse-gamma" else "A"
            raise InputError(
                f"{article} {self.kind} prior takes {' and '.join(sorted(needed))}, and nothing else."
            )
        if self.shape is not None and self.scale is not None:
            return InverseGammaVariance(self.shape, self.scale)
        if self.edge is not None:
            return Tapered(self.edge)
        centre, sd = np.asarray(self.centre), np.asarray(self.sd)
        if self.kind == "normal":
            return dist.Normal(centre, sd)
        if (centre <= 0).any():
            raise InputError("A lognormal prior's centre is its median, so it must be above 0.")
        return dist.LogNormal(np.log(centre), sd)


class ParameterSettings(Settings):
    passed_to = ("Parameter",)

    start: Numbers | None = Field(default=None, description="A number, or one for each element.")
    lower: Numbers | None = None
    upper: Numbers | None = None
    fixed: bool | list[bool] | None = Field(
        default=None,
        description="Hold it at its start: true, or one for each element. By default, as the model has it.",
    )
    phase: Count | None = Field(
        default=None,
        description="The phase of the fit from which it is estimated. By default, as the model has it.",
    )
    prior: PriorSettings | None = Field(default=None, description="As in the next table.")

    def changes(self) -> Options:
        """The fields of a `Parameter` that these settings give."""
        given = {"init" if name == "start" else name: value for name, value in self if value is not None}
        return given | ({"prior": self.prior.distribution()} if self.prior else {})


class TableSettings(Settings):
    passed_to = ("read_table",)

    missing: list[float | str] | None = Field(
        default=None,
        description="Codes for a missing value, such as -999. An empty list takes every number as it stands.",
    )
    decimal: Literal[".", ","] | None = Field(
        default=None, description='"." or ",", if a table does not show which.'
    )
    year: str | None = Field(default=None, description="The column of years, if it is not found.")


class FitSettings(Settings):
    passed_to = ("fit",)

    start: str | None = Field(default=None, description="An ADMB .par or .pin file to start from.")
    keep: Literal["best", "start"] = Field(
        default="best", description='The "best" of several starts, or the case\'s own "start".'
    )
    max_evaluations: Count | None = None


class SampleSettings(Settings):
    passed_to = ("sample",)

    method: Literal["nuts", "ensemble"] | None = None
    chains: Annotated[int, Field(ge=1, le=10_000)] | None = None
    warmup: int | None = Field(
        default=None, ge=1, le=10_000_000, description="Steps of each chain that are not kept."
    )
    draws: Annotated[int, Field(ge=8, le=10_000_000)] | None = None
    thin: Count | None = Field(default=None, description="Keep one draw in this many.")
    effects: Literal["joint", "marginal"] | None = None
    target_accept: Annotated[float, Field(gt=0, lt=1)] | None = None
    max_tree_depth: Annotated[int, Field(ge=1, le=20)] | None = None
    mode_searches: Annotated[int, Field(ge=0, le=10_000)] | None = None
    fix: list[str] = Field(default_factory=list, description="Parameters to hold at the fit.")
    parameters: dict[str, ParameterSettings] = Field(
        default_factory=dict, description="Changes for this stage alone."
    )


class DiagnoseSettings(Settings):
    passed_to = ("Diagnostics.all", "Diagnostics")

    quantities: list[str] = Field(
        default_factory=list, description="The numbers to follow. By default the headline ones."
    )
    profiles: list[str] | None = None
    series: list[str] = Field(default_factory=list)
    peels: int | None = Field(
        default=None, ge=0, le=100, description="Of the retrospective and the hindcast; 0 skips them."
    )
    starts: int | None = Field(default=None, ge=0, le=100_000, description="Of the jitter; 0 skips it.")
    replicates: int | None = Field(
        default=None, ge=0, le=100_000, description="Of the self-test; 0 skips it."
    )
    influence: bool | None = None
    each_fleet: bool | None = None


class OutlookSettings(Settings):
    catches: list[NotNegative] | None = Field(
        default=None,
        min_length=1,
        max_length=100,
        description="The constant catches of the Kobe matrix. By default they span the last catch and MSY.",
    )


class CompareSettings(Settings):
    overlays: list[Annotated[list[str], Field(min_length=1)]] = Field(
        default_factory=list, description="Groups of scenarios to draw together."
    )


class PublishedSettings(Settings):
    source: str = Field(description="The citation.")
    fit: dict[str, float] = Field(default_factory=dict, description="Estimates and terms, by name.")
    posterior: dict[str, Annotated[list[float], Field(min_length=3, max_length=3)]] = Field(
        default_factory=dict, description="By name, the 5%, 50% and 95% points."
    )
    rules: str | None = Field(default=None, description="A table of indicators by procedure.")
    passed: int | None = Field(default=None, description="How many rules passed.")
    survivors: dict[str, dict[str, float]] = Field(
        default_factory=dict, description="By trial and indicator, the median over those rules."
    )


class CaseSettings(Settings):
    """`model` and `data` are checked by the kind of model that `model.kind` names."""

    format_version: int = Field(description="Write 1.")
    title: str = Field(default="Stock assessment", description="Of the report.")
    description: str = Field(default="", description="Added to the title, as for a scenario.")
    unit: str = Field(default="", description="Of mass, for labels.")
    number_unit: str = Field(default="", description="Of the recruits, for labels.")
    watermark: str = Field(default="", description="Text for each figure.")
    notes: list[str] = Field(default_factory=list, description="Shown as notes, after the cautions.")
    placeholders: list[str] = Field(
        default_factory=list,
        description="What is still made up. While there are any, the results are not usable.",
    )
    seed: int = Field(default=1, ge=0, lt=2**63, description="Of every stage's random numbers.")
    model: Options = Field(description="Its `kind`, and that kind's settings.")
    data: Options = Field(default_factory=dict, description="That kind's files and columns.")
    tables: TableSettings = Field(default=TableSettings(), description="How the tables are read.")
    parameters: dict[str, ParameterSettings] = Field(
        default_factory=dict, description="Changes to the model's parameters, by name."
    )
    fit: FitSettings = Field(default=FitSettings(), description="How the optimum is found.")
    sample: SampleSettings | None = Field(
        default=None, description="With this table, `run` draws a posterior."
    )
    diagnose: DiagnoseSettings | None = Field(
        default=None, description="With this table, `run` checks the fit."
    )
    mse: MseSettings | None = Field(default=None, description="With this table, `run` tests harvest rules.")
    outlook: OutlookSettings = Field(default=OutlookSettings(), description="The table of constant catches.")
    compare: CompareSettings | None = Field(
        default=None, description="With this table, `run` fits every scenario too."
    )
    published: PublishedSettings | None = Field(
        default=None, description="Figures to show beside ours. Scenarios do not inherit them."
    )
