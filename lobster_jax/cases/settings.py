"""The settings in case.toml that every kind of model shares."""

from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import ConfigDict, Field

from ..core.errors import InputError
from ..core.limits import MAX_REPLICATES
from .schema import Count, NotNegative, Numbers, Options, Positive, Settings

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class PriorSettings(Settings):
    """Prior settings.

    Args:
        kind: "normal", "lognormal" or "tapered". The last is flat and then fades as 1 / (1 + (x/edge)^8): a
            soft upper bound.
        centre: A normal's mean, or a lognormal's median.
        sd: A normal's SD, or that of a lognormal's logarithm.
        edge: Where a tapered prior has fallen by half.
    """

    kind: Literal["normal", "lognormal", "tapered"]
    centre: Numbers | None = None
    sd: Positive | list[Positive] | None = None
    edge: Positive | None = None

    def distribution(self) -> "Distribution":
        import numpy as np
        import numpyro.distributions as dist

        from ..fisheries.priors import Tapered

        needed = {"edge"} if self.kind == "tapered" else {"centre", "sd"}
        if self.model_fields_set - {"kind"} != needed:
            raise InputError(f"A {self.kind} prior takes {' and '.join(sorted(needed))}, and nothing else.")
        if self.edge is not None:
            return Tapered(self.edge)
        centre, sd = np.asarray(self.centre), np.asarray(self.sd)
        if self.kind == "normal":
            return dist.Normal(centre, sd)
        if (centre <= 0).any():
            raise InputError("A lognormal prior's centre is its median, so it must be above 0.")
        return dist.LogNormal(np.log(centre), sd)


class ParameterSettings(Settings):
    """Parameter settings.

    Args:
        start: A number, or one for each element.
        fixed: Hold it at its start: true, or one for each element. By default, as the model has it.
        phase: The phase of the fit from which it is estimated. By default, as the model has it.
        prior: As in the next table.
    """

    passed_to = ("Parameter",)

    start: Numbers | None = None
    lower: Numbers | None = None
    upper: Numbers | None = None
    fixed: bool | list[bool] | None = None
    phase: Count | None = None
    prior: PriorSettings | None = None

    def changes(self) -> Options:
        """The fields of a `Parameter` that these settings give."""
        given = {"init" if name == "start" else name: value for name, value in self if value is not None}
        return given | ({"prior": self.prior.distribution()} if self.prior else {})


class TableSettings(Settings):
    """Table settings.

    Args:
        missing: Codes for a missing value, such as -999. An empty list takes every number as it stands.
        decimal: "." or ",", if a table does not show which.
        year: The column of years, if it is not found.
    """

    passed_to = ("read_table",)

    missing: list[float | str] | None = None
    decimal: Literal[".", ","] | None = None
    year: str | None = None


class FitSettings(Settings):
    """Fit settings.

    Args:
        start: An ADMB .par or .pin file to start from.
        keep: The "best" of several starts, or the case's own "start".
    """

    passed_to = ("fit",)

    start: str | None = None
    keep: Literal["best", "start"] = "best"
    max_evaluations: Count | None = None


class SampleSettings(Settings):
    """Sample settings.

    Args:
        warmup: Steps of each chain that are not kept.
        thin: Keep one draw in this many.
        fix: Parameters to hold at the fit.
        parameters: Changes for this stage alone.
    """

    passed_to = ("sample",)

    method: Literal["nuts", "ensemble"] | None = None
    chains: Annotated[int, Field(ge=1, le=10_000)] | None = None
    warmup: Annotated[int, Field(ge=1, le=10_000_000)] | None = None
    draws: Annotated[int, Field(ge=8, le=10_000_000)] | None = None
    thin: Count | None = None
    effects: Literal["joint", "marginal"] | None = None
    target_accept: Annotated[float, Field(gt=0, lt=1)] | None = None
    max_tree_depth: Annotated[int, Field(ge=1, le=20)] | None = None
    mode_searches: Annotated[int, Field(ge=0, le=10_000)] | None = None
    fix: list[str] = Field(default_factory=list)
    parameters: dict[str, ParameterSettings] = Field(default_factory=dict)


class DiagnoseSettings(Settings):
    """Diagnose settings.

    Args:
        quantities: The numbers to follow. By default the headline ones.
        peels: Of the retrospective and the hindcast; 0 skips them.
        starts: Of the jitter; 0 skips it.
        replicates: Of the self-test; 0 skips it.
    """

    passed_to = ("Diagnostics.all", "Diagnostics")

    quantities: list[str] = Field(default_factory=list)
    profiles: list[str] | None = None
    series: list[str] = Field(default_factory=list)
    peels: Annotated[int, Field(ge=0, le=100)] | None = None
    starts: Annotated[int, Field(ge=0, le=100_000)] | None = None
    replicates: Annotated[int, Field(ge=0, le=100_000)] | None = None
    influence: bool | None = None
    each_fleet: bool | None = None


class RuleSettings(Settings):
    """A grid of rules. Settings besides these three belong to the family's class.

    Args:
        name: A grid's rules are called NAME-1, NAME-2 and so on.
        family: One of those under Rules, whose own settings go beside these.
        candidate: If false, these rules are run but not screened.
    """

    model_config = ConfigDict(extra="allow")
    name: str
    family: str
    candidate: bool = True


class TuneSettings(Settings):
    """Tune settings.

    Args:
        rule: The name of the rule to tune.
        setting: Its setting to change.
        indicator: The indicator whose summary is to meet the target.
        target: That value.
    """

    passed_to = ("tune",)

    rule: str
    setting: str
    indicator: str
    target: float
    between: Annotated[list[float], Field(min_length=2, max_length=2)]


class OptimiseSettings(Settings):
    """Optimise settings.

    Args:
        rule: The name of the rule to start from. The result is called optimised.
    """

    passed_to = ("optimise",)

    rule: str
    maximise: str
    between: Annotated[
        dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]], Field(min_length=1)
    ]
    generations: Annotated[int, Field(ge=1, le=10_000)] | None = None


class LimitSettings(Settings):
    """Limit settings.

    Args:
        indicator: One of the operating model's.
    """

    passed_to = ("mse.Limit",)

    indicator: str
    at_most: float | None = None
    at_least: float | None = None


class TrialSettings(Settings):
    """Trial settings.

    Args:
        scenario: One with its own fit, which needs --all-trials.
        operating_model: Changes to the operating model's settings.
    """

    scenario: str | None = None
    operating_model: Options = Field(default_factory=dict)


class FrontierSettings(Settings):
    """Frontier settings.

    Args:
        trial: The trial to compare with the base case.
        catch: The indicator of catch.
    """

    passed_to = ("mse.frontier",)

    trial: str
    risk: str
    catch: str


class MseSettings(Settings):
    """Mse settings.

    Args:
        replicates: Of each rule.
        float32: Project in single precision, which is quicker.
        operating_model: That kind's settings. It is conditioned on the posterior if there is a [sample], and
            else on the fit.
        rules: A list of tables, each written [[mse.rules]].
        screen: A list of the limits that a rule must meet.
        trials: By name, other operating models for the rules that passed.
        frontier: Choose among those rules by their losses in a trial.
        tune: Set one value of a rule to meet a target.
        optimise: Search a rule's settings, within the limits of `screen`.
    """

    replicates: Annotated[int, Field(ge=1, le=MAX_REPLICATES)] = 1000
    float32: bool = False
    operating_model: Options = Field(default_factory=dict)
    rules: Annotated[list[RuleSettings], Field(min_length=1)]
    screen: list[LimitSettings] = Field(default_factory=list)
    trials: dict[Annotated[str, Field(pattern=r"^\w[\w.-]*$")], TrialSettings] = Field(default_factory=dict)
    frontier: FrontierSettings | None = None
    tune: TuneSettings | None = None
    optimise: OptimiseSettings | None = None


class OutlookSettings(Settings):
    """Outlook settings.

    Args:
        catches: The constant catches of the Kobe matrix. By default they span the last catch and MSY.
    """

    catches: Annotated[list[NotNegative], Field(min_length=1, max_length=100)] | None = None


class CompareSettings(Settings):
    """Compare settings.

    Args:
        overlays: Groups of scenarios to draw together.
    """

    overlays: list[Annotated[list[str], Field(min_length=1)]] = Field(default_factory=list)


class PublishedSettings(Settings):
    """Published settings.

    Args:
        source: The citation.
        fit: Estimates and terms, by name.
        posterior: By name, the 5%, 50% and 95% points.
        rules: A table of indicators by procedure.
        passed: How many rules passed.
        survivors: By trial and indicator, the median over those rules.
    """

    source: str
    fit: dict[str, float] = Field(default_factory=dict)
    posterior: dict[str, Annotated[list[float], Field(min_length=3, max_length=3)]] = Field(
        default_factory=dict
    )
    rules: str | None = None
    passed: int | None = None
    survivors: dict[str, dict[str, float]] = Field(default_factory=dict)


class CaseSettings(Settings):
    """`model` and `data` are checked by the kind of model that `model.kind` names.

    Args:
        format_version: Write 1.
        title: Of the report.
        description: Added to the title, as for a scenario.
        unit: Of mass, for labels.
        number_unit: Of the recruits, for labels.
        watermark: Text for each figure.
        notes: Shown with the warnings.
        placeholders: What is still made up. While there are any, the results are not usable.
        seed: Of every stage's random numbers.
        model: Its `kind`, and that kind's settings.
        data: That kind's files and columns.
        tables: How the tables are read.
        parameters: Changes to the model's parameters, by name.
        fit: How the optimum is found.
        sample: With this table, `run` draws a posterior.
        diagnose: With this table, `run` checks the fit.
        mse: With this table, `run` tests harvest rules.
        outlook: The table of constant catches.
        compare: With this table, `run` fits every scenario too.
        published: Figures to show beside ours. Scenarios do not inherit them.
    """

    format_version: int
    title: str = "Stock assessment"
    description: str = ""
    unit: str = ""
    number_unit: str = ""
    watermark: str = ""
    notes: list[str] = Field(default_factory=list)
    placeholders: list[str] = Field(default_factory=list)
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 1
    model: Options
    data: Options = Field(default_factory=dict)
    tables: TableSettings = TableSettings()
    parameters: dict[str, ParameterSettings] = Field(default_factory=dict)
    fit: FitSettings = FitSettings()
    sample: SampleSettings | None = None
    diagnose: DiagnoseSettings | None = None
    mse: MseSettings | None = None
    outlook: OutlookSettings = OutlookSettings()
    compare: CompareSettings | None = None
    published: PublishedSettings | None = None
