"""What the stages need from a kind of model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from ..core.arrays import PyTree
from ..core.errors import InputError
from ..engine.fitting.fit import fit as fit_model
from ..engine.model.model import Model, Start
from ..engine.results.fit import Fit
from ..engine.sampling.posterior import Estimates, Posterior
from ..mse.indicators import Indicator
from ..mse.loop import OperatingModel
from .case import CaseFile
from .settings import Options, Settings
from .starters import NewCase, Request
from .stored_answer import StoredAnswer
from .words import Words

if TYPE_CHECKING:
    import pandas as pd

    from ..figures.document import Section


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


class Past(NamedTuple):
    years: np.ndarray
    values: np.ndarray


class AdmbCounterpart(NamedTuple):
    """How an ADMB run is compared with a kind of model. The fields are arguments of `admb.compare`."""

    names: Mapping[str, str] | None = None
    values: Mapping[str, np.ndarray] | None = None
    without_errors: Sequence[str] = ()


class Assessment:
    """A case's model and data, read and checked. Each kind of model subclasses this, in its `kind.py`.

    Only `model` and `data` are required. With `status` it has a manager's page; with `outlook_model` too, a
    table of constant catches; and with `operating_model`, an MSE.
    """

    model: Model
    data: PyTree

    # Plain words for parameters, derived quantities, terms and indicators. {unit} and {numbers} stand for
    # the case's units.
    words: Mapping[str, str] = {}
    headline: Sequence[str] = ()  # The scalars to show first.
    overlaid: Sequence[str] = ()  # The series to compare across scenarios and peels.
    profiled: Sequence[str] = ()
    projected: Mapping[str, str] = {}  # What the operating model records that is to be drawn, with labels.
    indicators: Sequence[str] = ()  # Those for the manager: the catch first, then risks, then stability.
    unused: Sequence[str] = ()  # Quantities, terms and indicators that do not apply to this stock.
    essential: Sequence[str] = ()  # Terms without which there is no fit, and which are never left out.
    followed: Sequence[str] = ()  # Terms with a free parameter to each point, whose residuals say nothing.
    penalised: Sequence[
        str
    ] = ()  # Parameters with no prior, but a term of the objective that restrains them.
    has_other_catches = False  # Whether its operating model takes more than the TAC.
    length_unit = ""  # Of the classes in all its compositions, if they have one.
    draws_from_series = False  # Whether its operating model needs the covariance of yearly quantities.
    peels_each_fleet = False  # Whether a peel by default counts back from each data set's own last year.
    schemas: ClassVar[Mapping[str, type[Settings]]] = {}  # Its settings by their table, for the manual.
    starters: ClassVar[Sequence[str]] = ()  # The names by which `init` asks for `new_case`.

    def __init__(self, case: CaseFile) -> None:
        self.case = case
        self.changes = {name: settings.changes() for name, settings in case.settings.parameters.items()}

    @classmethod
    def new_case(cls, request: Request) -> NewCase:
        """The files of a small case, for `init`."""
        raise NotImplementedError

    @classmethod
    def implied_settings(cls, path: Path) -> Options | None:
        """If `path` is another program's file or folder that this kind reads: the case that it stands for."""
        return None

    @classmethod
    def rule_indices(cls, case: CaseFile) -> list[str]:
        """The columns of the indices that the case's rules are tested on, if it can tell."""
        return []

    @property
    def vocabulary(self) -> Words:
        units = self.case.settings.unit, self.case.settings.number_unit
        return Words.with_units(self.words, *units)

    def fit_behind(self, posterior: Posterior) -> Fit:
        """The fit that is reached from its medians, for an operating model that needs both."""
        draws = posterior["posterior"]
        start = {name: draws[name].median(("chain", "draw")).values for name in self.model.parameters}
        return fit_model(self.model.in_one_phase(), self.data, start=start)

    def explained(self) -> AbstractContextManager[None]:
        """Where a model's own code runs, so that its errors can be put in the user's terms."""
        return nullcontext()

    def code_digest(self) -> str:
        """What a user's own code computes, which may hang on files and modules outside the case's folder."""
        return ""

    def compared(self) -> list[str]:
        """The scalars to tabulate across scenarios; all of them if this is empty."""
        return list(self.headline)

    def starts(self) -> Sequence[Start]:
        """Where to start fits, the model's own start first."""
        return [{}]

    def redundant(self, fit: Fit) -> Mapping[str, np.ndarray]:
        """For a fit that has not converged: by parameter, a mask of the elements that the others make idle.

        The fit is tried again with those held, so holding them must leave the stock's errors as they are.
        """
        return {}

    def stored_answer(self) -> StoredAnswer | None:
        """The answer of the program whose files the case imports. Every fit is compared with it.

        Open its files through `case.file`, so that they count among the case's inputs.
        """
        return None

    def why_unchecked(self) -> str:
        """For an import with no stored answer: a sentence which says that there was none to compare with."""
        return ""

    def departures(self) -> list[str]:
        """The kind's own settings by which this case changes the imported model on purpose.

        With any, the stored answer is not compared. [parameters] and scenarios need not be listed.
        """
        return []

    def admb_counterpart(self, par: Path) -> AdmbCounterpart:
        """What `compare` needs to know of the ADMB program that wrote `par`."""
        return AdmbCounterpart()

    def hazards(self, fit: Fit) -> list[str]:
        """Reasons, which only this kind of model knows, not to use a fit for advice."""
        return []

    def caveats(self, fit: Fit) -> list[str]:
        """Lesser warnings."""
        return []

    def description(self) -> list[str]:
        """The model in a few sentences."""
        return []

    def status(self, fit: Fit) -> StatusMeasures | None:
        return None

    def advice_tables(self, fit: Fit) -> dict[str, tuple[str, pd.DataFrame]]:
        """More for the manager, from a converged fit: by the name of its CSV file, a caption and a table."""
        return {}

    def sections(self, fit: Fit, posterior: Posterior | None) -> list[Section]:
        """The part of the report that belongs to this kind of model."""
        return []

    def operating_model(self, estimates: Estimates, settings: Options) -> OperatingModel:
        """The simulated truth, from a posterior or a fit and the [mse.operating_model] settings."""
        raise InputError(f"{self.case.path}: this kind of model has no operating model. Remove [mse].")

    def check_operating_model(self, settings: Options) -> Mapping[str, Indicator] | None:
        """Refuse bad settings before any work is done.

        If the operating model's `indicators` are known already, return them, so that limits are checked too.
        """
        if type(self).operating_model is Assessment.operating_model:
            raise InputError(f"{self.case.path}: this kind of model has no operating model. Remove [mse].")
        return None

    def outlook_model(self, estimates: Estimates, settings: Options) -> OperatingModel | None:
        """One that counts the parameters' uncertainty, and records whether a year is `green`."""
        return None

    def projection_caveats(self, estimates: Estimates, settings: Options) -> list[str]:
        return []

    def projection_description(self, estimates: Estimates, settings: Options) -> str:
        """What varies in the operating model."""
        return ""

    def observed_index(self, settings: Options) -> Past | None:
        """The past of the index that rules see."""
        return None

    def rule_families(self) -> Mapping[str, type]:
        """Those that this kind adds to the ones that every case has."""
        return {}
