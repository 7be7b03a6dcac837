"""The settings in case.toml that every kind of model shares. docs/cases.md explains each."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from ..core.errors import InputError
from ..core.limits import MOST_REPLICATES, MOST_YEARS

Numbers = float | list[float]
Count = Annotated[int, Field(ge=1)]
Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]
Years = Annotated[int, Field(ge=1, le=MOST_YEARS)]


class Settings(BaseModel):
    """A table of settings. Nothing is converted silently, and an unknown name is refused."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False, defer_build=True)

    def given(self) -> dict[str, Any]:
        """Those that have a value, as keyword arguments for a function that holds the defaults."""
        return self.model_dump(exclude_none=True)


class PriorSettings(Settings):
    kind: Literal["normal", "lognormal", "tapered"]
    centre: Numbers | None = None
    sd: Positive | list[Positive] | None = None
    edge: Positive | None = None

    def distribution(self) -> Any:
        import numpy as np
        import numpyro.distributions as dist

        from ..fisheries.priors import Tapered

        needed = {"edge"} if self.kind == "tapered" else {"centre", "sd"}
        if self.model_fields_set - {"kind"} != needed:
            raise InputError(f"A {self.kind} prior takes {' and '.join(sorted(needed))}, and nothing else.")
        if self.kind == "tapered":
            return Tapered(self.edge)
        centre, sd = np.asarray(self.centre), np.asarray(self.sd)
        if self.kind == "normal":
            return dist.Normal(centre, sd)
        if (centre <= 0).any():
            raise InputError("A lognormal prior's centre is its median, so it must be above 0.")
        return dist.LogNormal(np.log(centre), sd)


class ParameterSettings(Settings):
    start: Numbers | None = None
    lower: Numbers | None = None
    upper: Numbers | None = None
    fixed: bool | list[bool] | None = None
    phase: Count | None = None
    prior: PriorSettings | None = None

    def changes(self) -> dict[str, Any]:
        """The fields of a `Parameter` that these settings give."""
        given = {"init" if name == "start" else name: value for name, value in self if value is not None}
        return given | ({"prior": self.prior.distribution()} if self.prior else {})


class TableSettings(Settings):
    missing: list[float | str] | None = None
    decimal: Literal[".", ","] | None = None
    year: str | None = None


class FitSettings(Settings):
    start: str | None = None
    keep: Literal["best", "start"] = "best"
    max_evaluations: Count = 5000


class SampleSettings(Settings):
    method: Literal["nuts", "ensemble"] = "nuts"
    chains: Annotated[int, Field(ge=1, le=10_000)] | None = None
    warmup: Annotated[int, Field(ge=1, le=10_000_000)] = 1000
    draws: Annotated[int, Field(ge=8, le=10_000_000)] = 1000
    thin: Count = 1
    effects: Literal["joint", "marginal"] = "joint"
    target_accept: Annotated[float, Field(gt=0, lt=1)] = 0.9
    max_tree_depth: Annotated[int, Field(ge=1, le=20)] = 10
    mode_searches: Annotated[int, Field(ge=0, le=10_000)] = 12
    fix: list[str] = []
    parameters: dict[str, ParameterSettings] = {}


class DiagnoseSettings(Settings):
    quantities: list[str] = []
    profiles: list[str] | None = None
    series: list[str] = []
    peels: Annotated[int, Field(ge=0, le=100)] = 5
    starts: Annotated[int, Field(ge=0, le=100_000)] = 30
    replicates: Annotated[int, Field(ge=0, le=100_000)] = 30
    influence: bool = True
    each_fleet: bool | None = None


class RuleSettings(Settings):
    """A grid of rules. Settings besides these three belong to the family's class."""

    model_config = ConfigDict(extra="allow")
    name: str
    family: str
    candidate: bool = True


class TuneSettings(Settings):
    rule: str
    setting: str
    indicator: str
    target: float
    between: Annotated[list[float], Field(min_length=2, max_length=2)]


class OptimiseSettings(Settings):
    rule: str
    maximise: str
    between: Annotated[
        dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]], Field(min_length=1)
    ]
    generations: Annotated[int, Field(ge=1, le=10_000)] = 40


class LimitSettings(Settings):
    indicator: str
    at_most: float | None = None
    at_least: float | None = None


class TrialSettings(Settings):
    scenario: str | None = None
    operating_model: dict[str, Any] = {}


class FrontierSettings(Settings):
    trial: str
    risk: str
    catch: str


class MseSettings(Settings):
    replicates: Annotated[int, Field(ge=1, le=MOST_REPLICATES)] = 1000
    float32: bool = False
    operating_model: dict[str, Any] = {}
    rules: Annotated[list[RuleSettings], Field(min_length=1)]
    screen: list[LimitSettings] = []
    trials: dict[Annotated[str, Field(pattern=r"^\w[\w.-]*$")], TrialSettings] = {}
    frontier: FrontierSettings | None = None
    tune: TuneSettings | None = None
    optimise: OptimiseSettings | None = None


class OutlookSettings(Settings):
    catches: Annotated[list[NotNegative], Field(min_length=1, max_length=100)] | None = None


class CompareSettings(Settings):
    overlays: list[Annotated[list[str], Field(min_length=1)]] = []


class PublishedSettings(Settings):
    source: str
    fit: dict[str, float] = {}
    posterior: dict[str, Annotated[list[float], Field(min_length=3, max_length=3)]] = {}
    rules: str | None = None
    passed: int | None = None
    survivors: dict[str, dict[str, float]] = {}


class CaseSettings(Settings):
    """`model` and `data` are checked by the kind of model that `model.kind` names."""

    format_version: int
    title: str = "Stock assessment"
    description: str = ""
    unit: str = ""
    number_unit: str = ""
    watermark: str = ""
    notes: list[str] = []
    placeholders: list[str] = []
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 1
    model: dict[str, Any]
    data: dict[str, Any] = {}
    tables: TableSettings = TableSettings()
    parameters: dict[str, ParameterSettings] = {}
    fit: FitSettings = FitSettings()
    sample: SampleSettings | None = None
    diagnose: DiagnoseSettings | None = None
    mse: MseSettings | None = None
    outlook: OutlookSettings = OutlookSettings()
    compare: CompareSettings | None = None
    published: PublishedSettings | None = None
