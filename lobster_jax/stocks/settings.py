"""The settings that every kind's operating model takes, from Python and from case.toml alike."""

from collections.abc import Collection, Mapping
from typing import Annotated

from pydantic import Field, ValidationError

from ..cases.schema import Count, NotNegative, Positive, Settings, Years
from ..core.errors import InputError, require_known

Correlation = Annotated[float, Field(gt=-1, lt=1)]


class Change(Settings):
    """A lasting change in the stock. The reference points stay those of the fit."""

    multiplier: Positive = Field(description="What the quantity is multiplied by, such as 0.7.")
    year: int | None = Field(
        default=None, description="The first year of the change. By default the rules' first."
    )


class IndexSettings(Settings):
    """How one index behaves in the future."""

    sd: NotNegative | None = Field(default=None, description="The SD of its log error. By default the fit's.")
    autocorrelation: Correlation | None = Field(
        default=None,
        description="Of that error from one year to the next. By default the fit's, which is usually 0.",
    )
    hyperstability: Positive | None = Field(
        default=None, description="The index follows the stock to this power. Under 1, it hides a decline."
    )
    creep: Annotated[float, Field(gt=-1)] | None = Field(
        default=None, description="The yearly rise in catchability, such as 0.02 for 2%."
    )
    every: Count | None = Field(
        default=None,
        description="It is observed once in this many years. By default it keeps its recent pattern.",
    )
    years: list[int] | None = Field(default=None, description="Or, the future years in which it is observed.")


class LengthSettings(Settings):
    """How the mean length of the catch is observed."""

    Linf: Positive | None = Field(
        default=None, description="The asymptotic length. By default the model's own, if it has growth."
    )
    k: Positive | None = Field(default=None, description="The growth rate per year; likewise.")
    t0: float | None = Field(default=None, description="The age at zero length; likewise, or else -0.1.")
    sd: NotNegative = Field(default=0.2, description="The SD of the log error in the mean length.")
    Lc: Positive | None = Field(
        default=None,
        description="The mean is of the fish at or above this length. By default it is the first with half "
        "the modal numbers in the recent catch.",
    )


class Future(Settings):
    """What may differ from the fit. Each default comes from the fit, and the report lists them."""

    parameter_uncertainty: bool | None = Field(
        default=None,
        description="Whether each replicate draws its own parameters. By default it does, except from a fit "
        "of a catch-at-length model, a spatial model, or a production model with no process_sd.",
    )
    sigma_R: NotNegative | None = Field(
        default=None, description="The SD of future log recruitment; in a production model, the process SD."
    )
    recruitment_autocorrelation: Correlation | None = Field(
        default=None, description="Of those deviations, from one year to the next."
    )
    regime_shift: Change | None = Field(
        default=None, description="A change in mean recruitment; in a production model, in the production."
    )
    M_change: Change | None = Field(
        default=None, description="A change in natural mortality. A production model takes M to equal Fmsy."
    )
    growth_change: Change | None = Field(
        default=None,
        description="A change in every weight at age; in a production model, in K; and in a size-structured "
        "model, in the increments.",
    )
    index: str | None = Field(default=None, description="The index that a rule sees if it uses only one.")
    indices: dict[str, IndexSettings] | list[str] = Field(
        default={},
        description="The indices that rules see: a list of names, or a table of settings for each name.",
    )
    lengths: LengthSettings | None = Field(
        default=None, description="With this table, even if it is empty, rules see the catch's mean length."
    )

    @classmethod
    def of(cls, given: Mapping[str, object]) -> "Future":
        """Check settings that were given in Python."""
        require_known(given, cls.model_fields, "setting of an operating model called")
        try:
            return cls.model_validate({k: v for k, v in given.items() if v is not None}, strict=False)
        except ValidationError as error:
            raise InputError(_in_words(error)) from None

    def index_settings(self, name: str) -> IndexSettings:
        return self.indices.get(name, IndexSettings()) if isinstance(self.indices, dict) else IndexSettings()

    def main_index(self, usual: str, known: Collection[str]) -> str:
        """Return the name of the index for rules that use one. All the names that were given are checked."""
        require_known([*self.indices, *filter(None, [self.index])], known, "index")
        return self.index or (usual if usual in self.indices else next(iter(self.indices), usual))

    def seen_indices(self, usual: str, known: Collection[str]) -> list[str]:
        """Return the names of all the indices that rules see, in the order of the `known` ones."""
        main = self.main_index(usual, known)
        return [name for name in known if name == main or name in self.indices]


def _in_words(error: ValidationError) -> str:
    """A setting that has two forms fails as both. The deeper failure is in the one that was meant."""
    problem = max(error.errors(), key=lambda found: len(found["loc"]))
    place = ".".join(str(part) for part in problem["loc"] if "[" not in str(part))
    tables: dict[str, tuple[type[Settings], str]] = {
        "indices": (IndexSettings, '{"sd": 0.2}'),
        "lengths": (LengthSettings, '{"Linf": 80, "k": 0.2}'),
    }
    known, example = tables.get(place.partition(".")[0], (Change, '{"multiplier": 0.7}'))
    if problem["type"] == "missing":
        return f"The operating model needs {place}."
    if problem["type"] == "extra_forbidden":
        return f"The operating model has no setting {place}. Choose from: {', '.join(known.model_fields)}."
    advice = problem["msg"]
    if problem["type"] == "model_type":
        advice = f"Give its settings by name, such as {example}"
    return f"The operating model's {place} cannot be {problem['input']!r}. {advice}."


class ProjectionSettings(Future):
    """The settings under [mse.operating_model] that most kinds share."""

    tac: NotNegative | None = None
    years: Years | None = None
    draws: Count | None = None
