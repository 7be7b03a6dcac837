"""The settings under [mse] in case.toml."""

from typing import Annotated

from pydantic import ConfigDict, Field

from ..core.limits import MAX_REPLICATES
from ..mse.management import Management
from .schema import NotNegative, Numbers, Options, Settings, Span, with_arguments_of

Name = Annotated[str, Field(pattern=r"^\w[\w.-]*$")]  # It may name a file or a folder.
Range = Annotated[list[float], Field(min_length=2, max_length=2)]


class ControlSettings(Settings):
    setting: str | None = Field(
        default=None, description="The setting that tuning changes. By default the family's usual one."
    )
    between: Range | None = Field(
        default=None,
        description="Its least and greatest value. By default from a twentieth to four times the one given.",
    )


@with_arguments_of(Management)
class ManagementSettings(Settings):
    pass


class LevelSettings(Settings):
    """One level of a factor of the grid. A change to anything but `operating_model` needs its own fit."""

    weight: NotNegative = Field(default=1.0, description="Relative to those of the factor's other levels.")
    model: Options = Field(default_factory=dict, description="Changes to [model].")
    data: Options = Field(default_factory=dict, description="Changes to [data], such as another file.")
    parameters: Options = Field(default_factory=dict, description="Changes to [parameters].")
    operating_model: Options = Field(default_factory=dict, description="Changes to [mse.operating_model].")

    def changes_to_the_fit(self) -> Options:
        tables = self.model_dump(include={"model", "data", "parameters"})
        return {name: table for name, table in tables.items() if table}


class RuleSettings(Settings):
    """A grid of rules. Settings besides these five belong to the family's class."""

    model_config = ConfigDict(extra="allow")
    name: str = Field(description="A grid's rules are called NAME-1, NAME-2 and so on.")
    family: str = Field(description="One of those under Rules, whose own settings go beside these.")
    candidate: bool = Field(default=True, description="If false, these rules are run but not screened.")
    tune: ControlSettings | None = Field(default=None, description="How these rules are tuned.")
    controls: dict[str, Numbers] = Field(
        default_factory=dict,
        description="Controls besides the TAC, such as `{ legal_size = [54, 56] }`. Lists add to the grid.",
    )


class TuneSettings(ControlSettings):
    rule: str | None = Field(default=None, description="The one rule to tune. By default every candidate is.")
    indicator: str = Field(description="The indicator whose summary is to meet the target.")
    target: float = Field(description="That value.")


class OptimiseSettings(Settings):
    passed_to = ("optimise",)

    rule: str = Field(description="The name of the rule to start from. The result is called optimised.")
    maximise: str
    between: Annotated[dict[str, Range], Field(min_length=1)]
    generations: Annotated[int, Field(ge=1, le=10_000)] | None = None


class LimitSettings(Settings):
    passed_to = ("mse.Limit",)

    indicator: str = Field(description="One of the operating model's.")
    at_most: float | None = None
    at_least: float | None = None


class TrialSettings(Settings):
    scenario: str | None = Field(default=None, description="One with its own fit, which needs --all-trials.")
    operating_model: Options = Field(
        default_factory=dict, description="Changes to the operating model's settings."
    )


class FrontierSettings(Settings):
    passed_to = ("mse.frontier",)

    trial: str = Field(description="The trial to compare with the base case.")
    risk: str
    catch: str = Field(description="The indicator of catch.")


class MseSettings(Settings):
    replicates: int = Field(
        default=1000, ge=1, le=MAX_REPLICATES, description="Of each rule on each operating model."
    )
    float32: bool = Field(default=False, description="Project in single precision, which is quicker.")
    operating_model: Options = Field(
        default_factory=dict,
        description="That kind's settings. It is conditioned on the posterior if there is a [sample], and "
        "else on the fit.",
    )
    grid: dict[Name, Annotated[dict[Name, LevelSettings], Field(min_length=1)]] = Field(
        default_factory=dict,
        description="By factor, its levels by name. Every crossing of them is a weighted operating model.",
    )
    management: ManagementSettings = Field(
        default_factory=ManagementSettings,
        description="The TAC cycle, data lag, limits on change and overcatch.",
    )
    periods: dict[Name, Span] = Field(
        default_factory=dict, description="By name, the first and last year of each period of the statistics."
    )
    statistics: bool | None = Field(
        default=None,
        description="Add PGK, LRP, risk1, risk2, risk3, catch_mean, AAV and VarC to the indicators. By "
        "default they are added if there is a grid, a management or a period, or if a setting names one of "
        "them.",
    )
    rules: list[RuleSettings] = Field(
        min_length=1, description="A list of tables, each written [[mse.rules]]."
    )
    screen: list[LimitSettings] = Field(
        default_factory=list, description="A list of the limits that a rule must meet."
    )
    trials: dict[Name, TrialSettings] = Field(
        default_factory=dict, description="By name, other operating models for the rules that passed."
    )
    frontier: FrontierSettings | None = Field(
        default=None, description="Choose among those rules by their losses in a trial."
    )
    tune: TuneSettings | None = Field(
        default=None, description="Set one value of each rule to meet a target."
    )
    optimise: OptimiseSettings | None = Field(
        default=None, description="Search a rule's settings, within the limits of `screen`."
    )
