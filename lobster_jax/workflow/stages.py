"""The estimation stages of a case. Each is done once: a finished stage is read back from the folder."""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..admb import read_start
from ..core.errors import require_known
from ..core.formatting import number
from ..core.progress import say
from ..engine.files import load, save
from ..engine.fitting import fit
from ..engine.model import Model
from ..engine.result import Fit
from ..engine.sampling import sample
from .case import Case, located
from .folder import Folder, fingerprint
from .kinds import assess
from .settings import SampleSettings

DISTINCT_MODE = 0.01


class Run:
    """One scenario of a case, and the folder its results go to."""

    def __init__(self, case: Case, out: Path, seed: int | None = None, quiet: bool = False) -> None:
        self.say: Callable[[str], None] = (lambda _: None) if quiet else say
        self.case, self.settings, self.assessment = case, case.settings, assess(case)
        self.seed = case.settings.seed if seed is None else seed
        self.sampling = self.settings.sample or SampleSettings()
        with located(case.path, "[sample]"):
            require_known(
                [*self.sampling.fix, *self.sampling.parameters], self.assessment.model.parameters, "parameter"
            )
            self._sampled_model()
        self.start = None
        if self.settings.fit.start:
            self.start = read_start(case.file(self.settings.fit.start), self.assessment.model)
            with located(case.file(self.settings.fit.start)):
                self.assessment.model._starting_at(self.start)
        facts = {
            "case": case.name,
            "scenario": case.scenario,
            "seed": self.seed,
            "inputs": case.inputs,
        }
        self.folder = Folder(out, facts)
        data_files = {
            name: digest for name, digest in case.inputs.items() if case.is_table or name != case.path.name
        }
        self.digests = {
            "fit": fingerprint(
                data_files, self.settings.model_dump(include={"model", "data", "tables", "parameters", "fit"})
            )
        }
        self.digests["sample"] = fingerprint(self.digests["fit"], self.sampling.model_dump(), self.seed)
        self._results: dict[str, Any] = {}

    def fit(self) -> Fit:
        def tables(result: Fit) -> dict[str, Any]:
            return {"estimates.csv": result.summary()}

        return self.stage("fit", "Fitting", "fit.nc", self._fit, tables)

    def posterior(self) -> Any:
        fitted = self.fit()

        def draw() -> Any:
            model = self._sampled_model().fix({name: fitted.estimates[name] for name in self.sampling.fix})
            options = self.sampling.model_dump(exclude={"fix", "parameters"})
            start = {
                name: parameter._inside(fitted.estimates[name])
                for name, parameter in model.parameters.items()
            }
            return sample(model, self.assessment.data, seed=self.seed, start=start, **options)

        return self.stage("sample", "Sampling the posterior", "posterior.nc", draw)

    def done(self, stage: str) -> bool:
        return stage in self._results or (
            stage in self.digests and self.folder.has(stage, self.digests[stage])
        )

    def stage(
        self,
        stage: str,
        activity: str,
        file: str,
        work: Callable[[], Any],
        tables: Callable[[Any], dict[str, Any]] = lambda _: {},
    ) -> Any:
        """The result of `work`, saved as `file` with any `tables` made from it; or the saved one if it is
        current.
        """
        if stage in self._results:
            return self._results[stage]
        label = f"{activity} (scenario {self.case.scenario})" if self.case.scenario else activity
        if self.done(stage):
            self.say(f"{label}: up to date")
            self._results[stage] = load(self.folder.path / file)
            return self._results[stage]
        self.say(f"{label} ...")
        began = time.perf_counter()
        with located(self.case.path), self.assessment.explained():
            result = work()
        self.folder.claim()
        save(result, self.folder.path / file)
        written = tables(result)
        for name, table in written.items():
            self.folder.write_table(name, table)
        self.folder.finish(stage, self.digests[stage], [file, *written])
        self.say(f"  done in {time.perf_counter() - began:.0f} s")
        self._results[stage] = result
        return result

    def _sampled_model(self) -> Model:
        return self.assessment.model._changed(
            {name: x.changes() for name, x in self.sampling.parameters.items()}
        )

    def refit(self, start: Mapping[str, Any]) -> Fit:
        """From near an optimum, and so in one phase."""
        model, budget = self.assessment.model._in_one_phase(), self.settings.fit.max_evaluations
        return fit(model, self.assessment.data, start=start, max_evaluations=budget)

    def _fit(self) -> Fit:
        found = self._search() if self.start is None else self.refit(self.start)
        return replace(found, warnings=(*self.assessment.caveats(found), *found.warnings))

    def _search(self) -> Fit:
        options = self.settings.fit
        refit = partial(
            fit, self.assessment.model, self.assessment.data, max_evaluations=options.max_evaluations
        )
        best = refit(start=self.assessment.starts())
        if options.keep == "best":
            return best
        kept = refit()
        if not best.objective < kept.objective - DISTINCT_MODE:
            return kept
        shown = [
            name
            for name in self.assessment.headline
            if name in best.estimates and np.ndim(best.estimates[name]) == 0
        ]
        values = ", ".join(f"{name} {number(best.estimates[name])}" for name in shown)
        warning = (
            f"This is a local optimum ({kept.objective:.3f}). Another start reaches {best.objective:.3f}, "
            f'with {values}. To use it, set keep = "best" under [fit].'
        )
        return replace(kept, warnings=(*kept.warnings, warning))
