"""The stock's status: biomass and fishing pressure beside their reference points, with uncertainty."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...assessments.conditioning import best_estimates, joint_draws
from ...cases.adopted_fit import AdoptedFit
from ...cases.assessment import Measure, StatusMeasures
from ...core.errors import require_known
from ...engine.results.fit import Fit
from ...engine.sampling.posterior import Estimates, Posterior
from .results_folder import fingerprint
from .run import Run
from .self_check import is_a_different_model

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

DRAWS, KEPT = 20_000, 2000  # Behind the intervals and chances; and kept to draw the last year's cloud.
POINTS = {"lower": 0.025, "median": 0.5, "upper": 0.975}
WIDEST_SPAN = 1e6  # A reference point whose 95% interval spans a greater factor than this is unknown.


def status_of(run: Run, posterior: Posterior | None) -> xr.Dataset | None:
    """From the posterior if there is one. None if the model has no reference points, or the fit failed."""
    fit = run.fit()
    if run.assessment.advice is None or not fit.converged or is_a_different_model(fit):
        return None
    measures = run.assessment.advice.status(fit)
    source = run.digests["fit" if posterior is None else "sample"]
    run.digests["status"] = fingerprint(source, repr((measures.biomass, measures.pressure, measures.year)))

    def work() -> xr.Dataset:
        return stock_status(run.whole_fit() if posterior is None else posterior, measures)

    return run.stage("status", None, "status.nc", work, lambda found: {"status.csv": _by_year(found)})


def stock_status(estimates: Estimates, measures: StatusMeasures) -> xr.Dataset:
    """Each series and its ratio, by point and year; and the chance of each Kobe quadrant.

    An adopted fit has the source "point". Its intervals are NaN, and its chances only mark its quadrant.
    """
    import xarray as xr

    both: dict[str, Measure] = {"biomass": measures.biomass, "pressure": measures.pressure}
    names = [name for measure in both.values() for name in (measure.series, measure.reference)]
    named = list(dict.fromkeys(name for name in (*names, measures.msy) if isinstance(name, str)))
    if isinstance(estimates, Fit):
        require_known(named, estimates.estimates, "quantity for the stock's status called")
    is_a_point, now = isinstance(estimates, AdoptedFit), list(measures.years).index(measures.year)
    draws = best_estimates(estimates, named) if is_a_point else joint_draws(estimates, named, DRAWS)
    if isinstance(estimates, Fit):
        for name in set(named) - {measure.series for measure in both.values()}:
            low, high = np.quantile(draws[name], [POINTS["lower"], POINTS["upper"]])
            if low > 0 and high / WIDEST_SPAN > low:
                draws[name] = np.full_like(draws[name], np.nan)

    def points(values: np.ndarray) -> np.ndarray:
        if is_a_point:
            return np.stack([values[0] * (1.0 if point == "median" else np.nan) for point in POINTS])
        return np.quantile(values, list(POINTS.values()), axis=0)

    variables: dict[str, tuple[str | tuple[str, ...], object]] = {}
    latest = {}
    for role, measure in both.items():
        series = draws[measure.series]
        reference = (
            draws[measure.reference]
            if isinstance(measure.reference, str)
            else np.full(len(series), measure.reference)
        )
        with np.errstate(all="ignore"):
            ratio = series / reference[:, None]
            variables[role] = (("point", "year"), points(series))
            variables[f"{role}_ratio"] = (("point", "year"), points(ratio))
            variables[f"{role}_reference"] = ("point", points(reference))
        latest[role] = ratio[:, now]
        variables[f"{role}_draws"] = ("draw", latest[role][:KEPT])
    is_low, is_overfishing = latest["biomass"] < 1, latest["pressure"] > 1
    quadrants = {
        "green": ~is_low & ~is_overfishing,
        "yellow": is_low & ~is_overfishing,
        "orange": ~is_low & is_overfishing,
        "red": is_low & is_overfishing,
    }
    is_known = bool(np.isfinite(latest["biomass"] + latest["pressure"]).all())
    variables["chance"] = (
        "quadrant",
        [inside.mean() if is_known else np.nan for inside in quadrants.values()],
    )
    if measures.catch is not None:
        variables["catch"] = ("year", measures.catch)
    if measures.msy is not None:
        variables["msy"] = ("point", points(draws[measures.msy]))
    source = "point" if is_a_point else "fit" if isinstance(estimates, Fit) else "posterior"
    facts = {"status_year": measures.year, "source": source, "msy_name": measures.msy_name}
    for role, measure in both.items():
        facts |= {
            f"{role}_series": measure.series,
            f"{role}_reference_name": measure.reference_name,
            f"{role}_ratio_name": measure.ratio,
        }
    return xr.Dataset(
        variables, {"point": list(POINTS), "year": measures.years, "quadrant": list(quadrants)}, facts
    )


def _by_year(status: xr.Dataset) -> pd.DataFrame:
    import pandas as pd

    columns = {"catch": status["catch"].values} if "catch" in status else {}
    for role in ("biomass", "pressure"):
        for point in ("median", "lower", "upper"):
            name = status.attrs[f"{role}_ratio_name"] + ("" if point == "median" else f" {point}")
            columns[name] = status[f"{role}_ratio"].sel(point=point).values
    return pd.DataFrame(columns, pd.Index(status["year"].values, name="year"))
