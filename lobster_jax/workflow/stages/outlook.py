"""The Kobe II matrix: under each constant catch, the chance of being in the green in each year."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...cases.starters import catches_spanning, rounded
from ...core.progress import say
from ...mse.evaluation import evaluate
from ...mse.families.constant import ConstantTAC
from .results_folder import fingerprint
from .run import Run

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

REPLICATES = 2000  # A chance then has a standard error of about 1%.


def outlook_of(run: Run, status: xr.Dataset, wanted: bool) -> xr.Dataset | None:
    """Unless it is `wanted`, only one that is stored and current. None if the model cannot be projected."""
    import xarray as xr

    operating = run.case.operating_settings
    catches = run.settings.outlook.catches or _usual_catches(run, status)
    run.digests["outlook"] = fingerprint(run.conditioning_digest(), operating, catches, run.seed)
    if not catches or not (wanted or run.done("outlook")):
        return None
    truth = None if run.done("outlook") else run.outlook_model()
    if truth is None and not run.done("outlook"):
        return None

    def work() -> xr.Dataset:
        assert truth is not None
        say("Projecting constant catches ...")
        rules = [ConstantTAC(catch) for catch in catches]
        result = evaluate(truth, rules, replicates=REPLICATES, seed=run.seed, trajectories=["green"])
        green = (
            result["green"].where(result["pct_invalid"] == 0) if "pct_invalid" in result else result["green"]
        )
        chance = green.mean("replicate", skipna=False).values
        return xr.Dataset(
            {"green": (("catch", "year"), chance)},
            {"catch": catches, "year": result["year"].values},
            {"tac_before": float(getattr(truth, "tac", np.nan))},
        )

    return run.stage(
        "outlook", None, "kobe-matrix.nc", work, lambda found: {"kobe-matrix.csv": matrix(found)}
    )


def matrix(outlook: xr.Dataset) -> pd.DataFrame:
    """In percent, with a row for each catch and a column for each year."""
    return (100 * outlook["green"]).round(1).to_pandas()  # type: ignore[return-value]


def _usual_catches(run: Run, status: xr.Dataset) -> list[float]:
    """None at all, the latest, and round numbers that span that and MSY.

    Where other catches are added to a TAC, the latest total would not be the present state, and is left out.
    """
    if "catch" not in status:
        return []
    catches = status["catch"].dropna("year").values
    msy = float(status["msy"].sel(point="median")) if "msy" in status else np.nan
    spanning = catches_spanning(catches[-1], msy if msy > 0 else catches.mean(), 9)
    if run.assessment.projection and run.assessment.projection.has_other_catches:
        return sorted({0.0, *spanning})
    distinct = [catch for catch in spanning if not np.isclose(catch, catches[-1], rtol=0.02)]
    return sorted({0.0, rounded(catches[-1], 3), *distinct})
