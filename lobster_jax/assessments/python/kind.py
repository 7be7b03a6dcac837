"""Cases with `kind = "python"`: a user's own model file, the only file that lobster-jax ever executes."""

from __future__ import annotations

import dataclasses
import inspect
import sys
import traceback
import types
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from ...cases.assessment import (
    Assessment,
    Checks,
    Kind,
    ManagerAdvice,
    Measure,
    Projection,
    Report,
    StatusMeasures,
    UserCode,
)
from ...cases.case import CaseFile, located
from ...cases.schema import Options, Positive, Settings
from ...cases.words import Words
from ...core.arrays import PyTree, Values
from ...core.errors import InputError, require_known
from ...core.formatting import year_spans
from ...core.storage import is_litter
from ...engine.model.model import Model
from ...engine.model.problem import bind
from ...engine.results.fit import Fit
from ...engine.sampling.posterior import Estimates
from ...mse.loop import OperatingModel, recorded_names
from .imports import CaseImports
from .starter import new_case

if TYPE_CHECKING:
    from ...figures.document import Section

AMBIGUOUS = ("K", "M", "h", "kappa", "t0")  # Symbols that may mean other things than in the built-in models.


class ModelSettings(Settings):
    kind: str
    file: str = Field("model.py", description="The Python file that defines `build(folder)`. It is executed.")


class StatusSettings(Settings):
    """A model file's `status`. Each text is the name of a derived quantity."""

    biomass: str
    pressure: str
    biomass_reference: str | Positive
    pressure_reference: str | Positive
    catch: str | None = None  # Or of an entry in the data.
    msy: str | None = None


def assess(case: CaseFile) -> Assessment:
    file = ModelFile(case)
    first_paragraph = (file.module.__doc__ or f"The model in {file.path.name}.").split("\n\n")[0]
    return Assessment(
        file.model,
        file.data,
        report=Report(
            labels={name: name for name in AMBIGUOUS} | dict(getattr(file.module, "labels", {})),
            description=[" ".join(first_paragraph.split())],
            sections=_sections,
        ),
        checks=Checks(caveats=file.caveats),
        advice=None if file.measured is None else ManagerAdvice(partial(file.status, file.measured)),
        projection=FileProjection(file),
        user_code=UserCode(file.explained, file.code_digest),
    )


class ModelFile:
    """The user's file, which is executed when this is made."""

    def __init__(self, case: CaseFile) -> None:
        self.case = case
        self.path = case.file(case.parse(ModelSettings, case.settings.model, "model").file)
        # The file may read anything in its folder, so a change to any of it makes results stale.
        folder = case.path.parent
        for path in _inputs(folder):
            case.file(path.relative_to(folder).as_posix())
        module = sys.modules["lobster_jax_case_model"] = types.ModuleType("lobster_jax_case_model")
        module.__file__ = str(self.path)
        self.module, self.imports = module, CaseImports(folder)
        with self.explained(), self.imports.active():
            exec(compile(self.path.read_bytes(), self.path, "exec"), module.__dict__)
            built = module.build(folder, **case.settings.data) if hasattr(module, "build") else None
        if not (isinstance(built, tuple) and len(built) == 2 and isinstance(built[0], Model)):
            raise InputError(f"{self.path}: must define build(folder), returning an lj.Model and its data.")
        model, self.data = built
        self.model = model.changed(case.parameter_changes)

        @wraps(model.function, updated=())
        def with_its_imports(p: Values, data: PyTree) -> object:
            with self.imports.active():
                return model.function(p, data)

        self.model.function = with_its_imports
        self.measured = None
        if hasattr(module, "status"):
            with located(self.path):
                self.measured = replace(case, path=self.path).parse(StatusSettings, module.status, "status")

    def caveats(self, fit: Fit) -> list[str]:
        """The manager's page states the catch as a fact, whatever the model makes of a 0."""
        status = None if self.measured is None else self.status(self.measured, fit)
        if status is None or status.catch is None or not (zeros := status.years[status.catch == 0]).size:
            return []
        return [
            f"The catch is 0 in {year_spans(zeros)}, which is reported as no fishing. If a catch is unknown "
            "or not yet reported, give an estimate."
        ]

    def status(self, given: StatusSettings, fit: Fit) -> StatusMeasures:
        with located(self.path, "status"):
            vectors, scalars = (
                [n for n, x in fit.estimates.items() if np.ndim(x) == axes] for axes in (1, 0)
            )
            require_known([given.biomass, given.pressure], vectors, "yearly quantity")
            references = (given.biomass_reference, given.pressure_reference, given.msy)
            require_known([name for name in references if isinstance(name, str)], scalars, "scalar")
            (years,) = fit.labels.axes(given.biomass, fit.estimates[given.biomass].shape).values()
            catch = None
            if given.catch is not None:
                sources = {**(self.data if hasattr(self.data, "keys") else {}), **fit.estimates}
                require_known([given.catch], sources, "derived quantity or entry of the data")
                catch = np.asarray(sources[given.catch], float)
            shapes = {
                np.shape(series)
                for series in (fit.estimates[given.pressure], years if catch is None else catch)
            }
            if shapes != {years.shape} or years.dtype.kind not in "iu":
                raise InputError(
                    "The biomass, pressure and catch must share one axis, with whole years as its coords."
                )
        return StatusMeasures(
            years=years,
            year=int(years[-1]),
            biomass=_measure(given.biomass, given.biomass_reference, "B"),
            pressure=_measure(given.pressure, given.pressure_reference, "F"),
            catch=catch,
            msy=given.msy,
        )

    def code_digest(self) -> str:
        with located(self.case.path), self.explained():
            digest = bind(self.model, self.data).digest()
        # An operating model or a rule cannot be traced until the fit is done.
        is_projected = hasattr(self.module, "operating_model")
        return digest + self.imports.digest() if is_projected else digest

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            lines = [
                frame.lineno
                for frame in traceback.extract_tb(error.__traceback__)
                if frame.filename == str(self.path)
            ]
            if isinstance(error, SyntaxError) and error.filename == str(self.path):
                lines = [error.lineno]
            if not lines:
                raise
            cause = (
                str(error)
                if isinstance(error, InputError)
                else f"{type(error).__name__}: {error}".splitlines()[0]
            )
            raise InputError(f"{self.path}, line {lines[-1]}: {cause}") from None


class FileProjection(Projection):
    """By the file's `operating_model` and `rules`, which it may lack."""

    def __init__(self, file: ModelFile) -> None:
        self.file, self.draws_from_series = file, hasattr(file.module, "operating_model")
        self.control_names = None

    def operating_model(self, estimates: Estimates, settings: Options) -> OperatingModel:
        self.check(settings)
        with self.file.explained(), self.file.imports.active():
            return self.file.module.operating_model(estimates, self.file.data, **settings)

    def check(self, settings: Options) -> None:
        if not hasattr(self.file.module, "operating_model"):
            raise InputError(
                f"{self.file.path}: has no operating model. Define operating_model(estimates, data), or "
                "remove [mse]."
            )
        try:
            inspect.signature(self.file.module.operating_model).bind(None, None, **settings)
        except TypeError as error:
            raise InputError(
                f"{self.file.path}: operating_model(estimates, data, ...) does not suit the settings under "
                f"[mse.operating_model]: {error}. Make them agree."
            ) from None

    def outlook_model(self, estimates: Estimates, settings: Options) -> OperatingModel | None:
        if not hasattr(self.file.module, "operating_model"):
            return None
        truth = self.operating_model(estimates, settings)
        return truth if "green" in recorded_names(truth) else None

    def rule_families(self) -> Mapping[str, type]:
        families = getattr(self.file.module, "rules", {})
        if not isinstance(families, Mapping) or not all(map(dataclasses.is_dataclass, families.values())):
            raise InputError(
                f"{self.file.path}: `rules` must be a dict of equinox Module classes, such as "
                '{"mine": Mine}.'
            )
        return families


def _sections(fit: Fit, words: Words) -> list[Section]:
    from ...figures.document import Section
    from ...figures.fits import plot_series

    series = [name for name, value in fit.estimates.items() if np.ndim(value) == 1 and len(value) > 3]
    if not series:
        return []
    return [Section("Series", [("Estimates with 95% intervals.", plot_series(fit, words.of(series[:12])))])]


def _measure(series: str, reference: str | float, letter: str) -> Measure:
    name = reference if isinstance(reference, str) else f"{letter}ref"
    return Measure(series, reference, name, f"{letter}/{name}")


def _inputs(folder: Path) -> Iterator[Path]:
    """The files in a folder and below it, apart from hidden ones, caches and results."""
    for path in sorted(folder.iterdir()):
        if path.name.startswith((".", "__")) or is_litter(path) or (path / "run.json").exists():
            continue
        if path.is_file():
            yield path
        elif path.is_dir() and not path.is_symlink():
            yield from _inputs(path)


KIND = Kind(
    assess=assess, schemas={"model": ModelSettings}, new_case=new_case, starters={"python": "catch-at-age"}
)
