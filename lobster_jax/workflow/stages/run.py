"""The estimation stages of a case. Each is done once: a finished stage is read back from the folder."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from ...cases.assessment import AdviceTables
from ...cases.case import CaseFile, located
from ...cases.schema import Options
from ...core.errors import ProjectionCaution
from ...core.progress import say
from ...engine.results.fit import Fit
from ...engine.sampling.posterior import Estimates, Posterior
from ...engine.save_load import load, save
from ...mse.loop import OperatingModel
from .compact import compact_posterior
from .estimation import Estimation
from .results_folder import Folder, fingerprint
from .self_check import is_a_different_model

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Result = TypeVar("Result", bound="Fit | Posterior | xr.Dataset | dict[str, xr.Dataset]")


def _say_nothing(message: str) -> None:
    pass


class Run(Estimation):
    """One scenario of a case, and the folder its results go to."""

    def __init__(
        self,
        case: CaseFile,
        out: Path,
        seed: int | None = None,
        one_of_many: bool = False,
        is_quiet: bool = False,
    ) -> None:
        self.say: Callable[[str], None] = _say_nothing if one_of_many or is_quiet else say
        super().__init__(case, seed, one_of_many)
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
        fitted = self.settings.model_dump(include={"model", "data", "tables", "parameters", "fit"})
        code = self.assessment.user_code.digest()
        self.digests = {"fit": fingerprint(data_files, fitted, code, self.self_check.why_not)}
        self.digests["sample"] = fingerprint(self.digests["fit"], self.sampling.model_dump(), self.seed)
        self._results: dict[str, Any] = {}

    def fit(self) -> Fit:
        def tables(result: Fit) -> dict[str, "pd.DataFrame"]:
            return {"estimates.csv": result.summary()}

        if not self.assessment.adopted:
            return self.stage("fit", "Fitting", "fit.nc", self.optimum, tables)
        if "fit" not in self._results:  # It is made anew with the case, so only its table is saved.
            adopted = self.optimum()
            self.folder.require_replaceable("fit")
            self.folder.claim()
            self.folder.write_table("estimates.csv", adopted.summary())
            self.folder.finish("fit", self.digests["fit"], ["estimates.csv"])
            self._results["fit"] = adopted
        return self._results["fit"]

    def whole_fit(self) -> Fit:
        """With the covariance of every quantity, which a fit that was read from the folder lacks."""
        fit = self.fit()
        if fit.converged and not fit.covariance_root.is_whole and not self.assessment.adopted:
            with located(self.case.path), self.assessment.user_code.explained():
                self._results["fit"] = replace(fit, covariance_root=self.refit(fit.estimates).covariance_root)
        return self.fit()

    def advice_tables(self) -> AdviceTables:
        """The kind of model's own, each saved as a CSV file."""
        advice = self.assessment.advice
        if not (advice and advice.tables and self.fit().converged) or is_a_different_model(self.fit()):
            return {}
        tables = advice.tables(self.whole_fit())
        for name, (_, table) in tables.items():
            self.folder.write_table(name, table)
        if tables:
            self.digests["advice"] = self.digests["fit"]
            self.folder.finish("advice", self.digests["advice"], tables)
        return tables

    def posterior(self) -> Posterior:
        fitted = self.fit()
        activity = "Sampling the posterior"
        return self.stage(
            "sample", activity, "posterior.nc", lambda: self.draw(fitted), compact=compact_posterior
        )

    def estimates(self) -> Estimates:
        """What an operating model is conditioned on: the posterior if the case has one, else the fit."""
        return self.posterior() if self.settings.sample else self.fit()

    def conditioning_digest(self) -> str:
        return self.digests["sample" if self.settings.sample else "fit"]

    def operating_model(self, settings: Options) -> OperatingModel:
        with self.conditioning():
            return self.projection.operating_model(self._conditioned_on(), settings)

    def outlook_model(self) -> OperatingModel | None:
        if self.assessment.projection is None:
            return None
        with self.conditioning():
            return self.projection.outlook_model(self._conditioned_on(), self.case.operating_settings)

    @contextmanager
    def conditioning(self) -> Iterator[None]:
        """The findings give what an operating model would warn of here, and give it once."""
        quietly = warnings.catch_warnings(action="ignore", category=ProjectionCaution)
        with quietly, located(self.case.path), self.assessment.user_code.explained():
            yield

    def _conditioned_on(self) -> Estimates:
        needs_whole_fit = not self.settings.sample and self.projection.draws_from_series
        return self.whole_fit() if needs_whole_fit else self.estimates()

    def done(self, stage: str) -> bool:
        return stage in self._results or (
            stage in self.digests and self.folder.has(stage, self.digests[stage])
        )

    def stage(
        self,
        stage: str,
        activity: str | None,
        file: str,
        work: Callable[[], Result],
        tables: Callable[[Result], dict[str, "pd.DataFrame"]] = lambda _: {},
        compact: Callable[[Result], Result] = lambda result: result,
    ) -> Result:
        """The saved result, if it is current; or else that of `work`, saved as `file` with any `tables`.

        The file holds what `compact` makes of the result. With no `activity` to name, it says nothing.
        """
        if stage in self._results:
            return self._results[stage]
        label = f"{activity} (scenario {self.case.scenario})" if self.case.scenario else activity
        say = self.say if activity else _say_nothing
        if self.done(stage):
            say(f"{label}: up to date")
            self._results[stage] = load(self.folder.path / file)
            return self._results[stage]
        self.folder.require_replaceable(stage)
        say(f"{label} ...")
        began = time.perf_counter()
        with located(self.case.path), self.assessment.user_code.explained():
            result = work()
        self.folder.claim()
        save(compact(result), self.folder.path / file)
        written = tables(result)
        for name, table in written.items():
            self.folder.write_table(name, table)
        self.folder.finish(stage, self.digests[stage], [file, *written])
        say(f"{label}: done in {time.perf_counter() - began:.0f} s")
        self._results[stage] = result
        return result
