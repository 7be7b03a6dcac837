"""Every scenario of a case, fitted and set side by side."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.parallel import map_blocks
from ...core.progress import say
from ...engine.results.fit import Fit
from .run import Run


@dataclass
class ScenarioFits:
    """`table` has a row for each scenario: its verdict, likelihood terms, AIC, estimates and CVs."""

    runs: dict[str, Run]
    fits: dict[str, Fit]
    table: pd.DataFrame


def scenario_runs(base: Run) -> dict[str, Run]:
    """Reads and checks them all, so that a slip is found before anything is fitted."""
    runs = {}
    for name in base.case.scenarios:
        try:
            runs[name] = Run(
                base.case.with_scenario(name),
                base.folder.path / "scenarios" / name,
                base.seed,
                one_of_many=True,
            )
        except InputError as error:
            raise InputError(f"{error} (In scenario '{name}'.)") from None
    return runs


def compare(base: Run, runs: dict[str, Run]) -> ScenarioFits:
    base.folder.claim()

    def fit(run: Run) -> None:
        say(f"  {run.case.scenario or 'base'}: {run.fit().headline()}")

    say(f"Fitting {len(runs)} scenarios ...")
    map_blocks(fit, [base, *runs.values()])
    fits = {name: run.fit() for name, run in runs.items()}
    rows = {name: _row(runs[name], fits[name]) for name in runs}
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")
    base.folder.write_table("scenarios.csv", table)
    return ScenarioFits(runs, fits, table)


def _row(run: Run, fit: Fit) -> dict[str, object]:
    row: dict[str, object] = {"description": run.settings.description}
    if not run.assessment.adopted:
        row |= {"converged": fit.converged, "objective": fit.objective}
        row |= {f"-lnL {name}": value for name, value in fit.terms.items()}
        row |= {"parameters": fit.n_parameters, "AIC": fit.aic}
    report = run.assessment.report
    names = [
        name
        for name in [*report.headline, *report.also_compared] or fit.estimates
        if name in fit.estimates and not np.ndim(fit.estimates[name])
    ]
    for name, found in fit.summary(names).iterrows() if names else ():
        row |= {name: found["estimate"], f"{name} cv": found["cv"]}
    return row | {"warnings": " ".join(fit.warnings)}
