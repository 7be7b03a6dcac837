"""The diagnostics stages of a case."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING

import numpy as np

from ...cases.case import located
from ...cases.settings import DiagnoseSettings
from ...core.errors import require_known
from ...diagnostics import Diagnostics, check_posterior
from ...engine.model.problem import bind
from ...io.admb import Par, write_par
from .results_folder import fingerprint
from .run import Run

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


# These say which intervals to quote and whether a score can be compared. Advice uses neither.
NOT_ABOUT_THE_MODEL = ("intervals", "loo")


class DiagnosticStages:
    def __init__(self, run: Run) -> None:
        self.run, self.settings = run, run.settings.diagnose or DiagnoseSettings()
        if named := [*self.settings.quantities, *(self.settings.profiles or ()), *self.settings.series]:
            with located(run.case.path, "[diagnose]"), run.assessment.user_code.explained():
                known = bind(run.assessment.model, run.assessment.data).quantity_names()
                require_known(
                    [name.partition("[")[0] for name in named], known, "parameter or derived quantity"
                )
        run.digests["diagnose"] = fingerprint(run.digests["fit"], self.settings.model_dump(), run.seed)
        run.digests["check-posterior"] = fingerprint(run.digests["sample"], self.settings.quantities)

    def results(self) -> dict[str, xr.Dataset]:
        """Those of the fit, and of the posterior if it has been sampled."""
        run, found = self.run, self.of_fit()
        offered = run.folder.path / "better.par"
        offered.unlink(missing_ok=True)
        if "jitter" in found and found["jitter"].better:
            start = {name: np.asarray(x) for name, x in json.loads(found["jitter"].best_start).items()}
            write_par(
                offered, Par(start, run.fit().n_parameters, float(found["jitter"]["mode_objective"][0]), 0.0)
            )
        if not run.done("sample"):
            return found
        scalars = [name for name in self._quantities() or () if name in run.fit().estimates]
        return found | run.stage(
            "check-posterior",
            "Checking the posterior",
            "posterior-checks.nc",
            lambda: check_posterior(run.posterior(), run.fit(), scalars),
        )

    def of_fit(self) -> dict[str, xr.Dataset]:
        return self.run.stage(
            "diagnose",
            "Diagnosing",
            "diagnostics.nc",
            self._check_fit,
            lambda found: {"diagnostics.csv": verdicts(found)},
        )

    def _quantities(self) -> list[str] | None:
        errors = self.run.fit().std_errors
        return (
            self.settings.quantities
            or [n for n in self.run.assessment.report.headline if errors.get(n, 0) > 0]
            or None
        )

    def _check_fit(self) -> dict[str, xr.Dataset]:
        assessment, settings, fit = self.run.assessment, self.settings, self.run.fit()
        profiles = [name for name in assessment.checks.profiled if fit.std_errors[name] > 0] or None
        with located(self.run.case.path, "[diagnose]"):
            checks = Diagnostics(
                assessment.model,
                assessment.data,
                fit,
                quantities=self._quantities(),
            )
            return checks.all(
                profiles=profiles if settings.profiles is None else settings.profiles,
                series=settings.series or list(assessment.report.overlaid),
                seed=self.run.seed,
                followed=assessment.checks.followed,
                leave_out=[name for name in fit.observations if name not in assessment.checks.essential]
                if assessment.checks.essential
                else None,
                each_fleet=assessment.checks.peels_each_fleet
                if settings.each_fleet is None
                else settings.each_fleet,
                **settings.model_dump(
                    include={"peels", "starts", "replicates", "influence"}, exclude_none=True
                ),
            )


def verdicts(results: dict[str, xr.Dataset]) -> pd.DataFrame:
    import pandas as pd

    def mark(result: xr.Dataset) -> str:
        if result.diagnostic == "skipped":
            return "skipped" if result.passed else "unknown"
        if result.passed:
            return "passed"
        return "note" if result.diagnostic in NOT_ABOUT_THE_MODEL else "look"

    rows = {name: {"result": mark(result), "verdict": result.verdict} for name, result in results.items()}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("diagnostic")
