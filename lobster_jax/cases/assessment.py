"""What the stages need from a kind of model: a `Kind` before there is a case, and then an `Assessment`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, NamedTuple, TypeAlias

import numpy as np

from ..core.arrays import PyTree
from ..engine.model.model import Model, Start
from ..engine.results.fit import Fit
from ..engine.sampling.posterior import Estimates
from ..mse.indicators import Indicator
from ..mse.loop import OperatingModel
from .adopted_fit import AdoptedFit
from .case import CaseFile
from .schema import Options, Settings
from .starters import NewCase, Request
from .stored_answer import StoredAnswer
from .words import Words

if TYPE_CHECKING:
    import pandas as pd

    from ..figures.document import Section

AdviceTables: TypeAlias = "dict[str, tuple[str, pd.DataFrame]]"  # By CSV file, a caption and a table.


@dataclass(frozen=True)
class Measure:
    """A yearly derived quantity, and the level that it is judged by: a scalar's name, or a number.

    `ratio` is how the one over the other is written, such as B/Bmsy.
    """

    series: str
    reference: str | float
    reference_name: str
    ratio: str


@dataclass(frozen=True)
class StatusMeasures:
    """What the manager's page is made from.

    `years` are those of both series, and `year` is the one to judge.
    """

    years: np.ndarray
    year: int
    biomass: Measure
    pressure: Measure
    catch: np.ndarray | None = None  # By year; NaN where there is none.
    msy: str | None = None  # The scalar that is the sustainable yield.
    msy_name: str = "MSY"


def msy_status(years: np.ndarray, year: int, biomass: str, catch: np.ndarray) -> StatusMeasures:
    """For a model that derives the series `biomass` and exploitation, and the scalars Bmsy, Umsy and MSY."""
    return StatusMeasures(
        years=years,
        year=int(year),
        biomass=Measure(biomass, "Bmsy", "Bmsy", "B/Bmsy"),
        pressure=Measure("exploitation", "Umsy", "Fmsy", "F/Fmsy"),
        catch=catch,
        msy="MSY",
    )


class ObservedIndex(NamedTuple):
    years: np.ndarray
    values: np.ndarray


class AdmbCounterpart(NamedTuple):
    """How an ADMB run is compared with a kind of model. The fields are arguments of `admb.compare`."""

    names: Mapping[str, str] | None = None
    values: Mapping[str, np.ndarray] | None = None
    without_errors: Sequence[str] = ()


@dataclass(frozen=True, kw_only=True)
class Report:
    """What the report shows of a model, and in what words."""

    # Plain words for parameters, derived quantities, terms and indicators. {unit} and {numbers} stand for
    # the case's units.
    labels: Mapping[str, str] = field(default_factory=dict)
    description: Sequence[str] = ()  # The model in a few sentences.
    headline: Sequence[str] = ()  # The scalars to show first. By default all.
    also_compared: Sequence[str] = ()  # The scalars to tabulate across scenarios, besides those.
    overlaid: Sequence[str] = ()  # The series to compare across scenarios and peels.
    unused: Sequence[str] = ()  # Quantities, terms and indicators that do not apply to this stock.
    penalised: Sequence[str] = ()  # Parameters that a term of the objective restrains, in place of a prior.
    length_unit: str = ""  # Of the classes in all its compositions, if they have one.
    sections: Callable[[Fit, Words], list[Section]] = lambda fit, words: []  # The kind's own figures.


def held_at_zero(model: Model) -> list[str]:
    """The parameters that are switched off, for a report's `unused`."""
    return [
        name for name, given in model.parameters.items() if np.all(given.held()) and not np.any(given.init)
    ]


@dataclass(frozen=True, kw_only=True)
class Checks:
    """What only this kind of model knows about judging a fit, and about its diagnostics."""

    hazards: Callable[[Fit], list[str]] = lambda fit: []  # Reasons not to use a fit for advice.
    caveats: Callable[[Fit], list[str]] = lambda fit: []  # Lesser warnings.
    # For a fit that has not converged: by parameter, a mask of the elements that the others make redundant.
    # The fit is tried again with those held, so holding them must leave the stock's errors as they are.
    redundant: Callable[[Fit], Mapping[str, np.ndarray]] = lambda fit: {}
    profiled: Sequence[str] = ()  # The quantities that get a likelihood profile by default.
    essential: Sequence[str] = ()  # Terms without which there is no fit, and which are never left out.
    followed: Sequence[str] = ()  # Terms with a free parameter to each point, whose residuals say nothing.
    peels_each_fleet: bool = False  # Whether a peel by default counts back from each data set's last year.


@dataclass(frozen=True)
class ManagerAdvice:
    """The stock's status, and any tables such as catch options. Each is made from a converged fit."""

    status: Callable[[Fit], StatusMeasures]
    tables: Callable[[Fit], AdviceTables] | None = None
    caveats: Callable[[Fit], list[str]] = lambda fit: []  # Warnings about the reference points.


class Projection(ABC):
    """How a model is taken into the future. `settings` are those under [mse.operating_model]."""

    series: ClassVar[
        Mapping[str, str]
    ] = {}  # What the operating model records that is to be drawn, with labels.
    indicators: Sequence[str] = ()  # Those for the manager: the catch first, then risks, then stability.
    has_other_catches = False  # Whether the operating model takes more than the TAC.
    draws_from_series = False  # Whether it needs the covariance of yearly quantities.
    # The controls that its rules may carry besides the TAC; or None if only the operating model knows.
    control_names: Sequence[str] | None = ()

    @abstractmethod
    def operating_model(self, estimates: Estimates, settings: Options) -> OperatingModel:
        """The simulated truth, from a posterior or a fit."""

    def check(self, settings: Options) -> Mapping[str, Indicator] | None:
        """Refuse bad settings before any work is done.

        If the operating model's `indicators` are known already, return them, so that limits are checked too.
        """
        return None

    def outlook_model(self, estimates: Estimates, settings: Options) -> OperatingModel | None:
        """For the Kobe matrix. It counts the parameters' uncertainty, and records if a year is `green`."""
        return None

    def caveats(self, estimates: Estimates, settings: Options) -> list[str]:
        return []

    def description(self, estimates: Estimates, settings: Options) -> str:
        """What varies in the operating model."""
        return ""

    def observed_index(self, settings: Options) -> ObservedIndex | None:
        """The past of the index that rules see."""
        return None

    def rule_families(self) -> Mapping[str, type]:
        """Those that this kind adds to the ones that every case has."""
        return {}


@dataclass(frozen=True)
class Imported:
    """For a model that was read from another program's files: the answer that each fit is compared with.

    Open the answer's files through `case.file`, so that they count among the case's inputs.
    """

    answer: StoredAnswer | None
    why_unchecked: str = ""  # With no answer, a sentence which says that there was none to compare with.
    # The kind's own settings by which this case changes the model on purpose. With any, the answer is not
    # compared. [parameters] and scenarios need not be listed.
    departures: Sequence[str] = ()


@dataclass(frozen=True)
class UserCode:
    """For a model that the user wrote. The defaults suit a built-in one."""

    # A context for running that code, which puts its errors in the user's terms.
    explained: Callable[[], AbstractContextManager[None]] = nullcontext
    digest: Callable[[], str] = lambda: ""  # Of what it computes, which may depend on files outside the case.


@dataclass(frozen=True, eq=False)
class Assessment:
    """A case's model and data, read and checked. Every other part is optional.

    With `advice` it has a manager's page, and with `projection` an MSE.
    """

    model: Model
    data: PyTree
    starts: Callable[[], Sequence[Start]] = lambda: [{}]  # Where to start fits, the model's own start first.
    report: Report = field(default_factory=Report)
    checks: Checks = field(default_factory=Checks)
    advice: ManagerAdvice | None = None
    projection: Projection | None = None
    imported: Imported | None = None
    adopted: AdoptedFit | None = None  # If there is nothing to refit. `model` is then only its stand-in.
    user_code: UserCode = field(default_factory=UserCode)
    # What `compare` needs to know of the ADMB program that wrote a .par file.
    admb_counterpart: Callable[[Path], AdmbCounterpart] = lambda par: AdmbCounterpart()


@dataclass(frozen=True, kw_only=True)
class Kind:
    """A kind of model. Each has one, called KIND, in its `kind.py`."""

    assess: Callable[[CaseFile], Assessment]
    schemas: Mapping[str, type[Settings]]  # Its settings by their table, for the manual.
    new_case: Callable[[Request], NewCase] | None = None  # The files of a small case, for `init`.
    # The names by which `init` asks for that, each with any bundled case to copy when it is given no data.
    starters: Mapping[str, str | None] = field(default_factory=dict)
    # If a path is another program's file or folder that this kind reads: the case that it stands for.
    implied_settings: Callable[[Path], Options | None] = lambda path: None
    # The columns of the indices that a case's rules are tested on, if it can tell.
    rule_indices: Callable[[CaseFile], list[str]] = lambda case: []
