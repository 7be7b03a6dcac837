"""The tables of an ICES advice sheet: reference points, and catch options for the year of the advice."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ....engine.results.fit import Fit
from ....fisheries.advice_rule import ReferencePoints, advised_F
from ....stocks.projection import Target
from ..data import Data
from ..population import fbar
from .forecasting import Forecaster
from .reference import Simulation, per_recruit

# In proportion, so that a long-lived stock's small F is found as exactly as any other.
PER_RECRUIT_FBARS = np.append(0.0, np.geomspace(1e-6, 2, 2000))


def catch_options(
    fit: Fit, data: Data, points: ReferencePoints, interim_catch: float | None, forecaster: Forecaster
) -> pd.DataFrame:
    """For the second year after the last catch.

    The year between is fished at the last Fbar, or for its catch.
    """
    last_year, latest_F = int(data.catch.years[-1]), float(fit.estimates["Fcurrent"])
    interim: Target = {"fval": latest_F} if interim_catch is None else {"catchval": interim_catch}
    before: Sequence[Target] = [{"fscale": 1.0}, interim] if forecaster.base_year == last_year else [interim]

    *_, year, following = forecaster.run([*before, {"fval": latest_F}, {"fscale": 1.0}])
    selectivity, numbers = np.median(year.F, 0), np.median(year.numbers, 0)
    selectivity /= fbar(selectivity, data)
    ssb = np.median(forecaster.series(year)["SSB"])
    schedules = year.median_biology.schedule(selectivity), following.median_biology.schedule(selectivity)
    advised = float(advised_F(points, ssb, numbers, *schedules, np.median(following.numbers[:, 0]), True))
    options = {"ICES advice rule": advised, "F at the target": points.f_target, "No fishing": 0.0}
    options |= {f"{share:.0%} of the last F": share * latest_F for share in (0.5, 0.75, 1, 1.25)}

    rows = {}
    for name, F in options.items():
        *_, fished, after = map(forecaster.series, forecaster.run([*before, {"fval": F}, {"fscale": 1.0}]))
        rows[name] = {
            f"Catch in {year.year}": np.median(fished["catch"]),
            "Landings": np.median(fished["landings"]),
            "Fbar": F,
            f"SSB in {following.year}": np.median(after["SSB"]),
            "Change in SSB (%)": 100 * (np.median(after["SSB"]) / np.median(fished["SSB"]) - 1),
            "Chance that it is below Blim (%)": 100 * np.mean(after["SSB"] < points.b_lim),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("Option")


def reference_table(fit: Fit, data: Data, simulated: Simulation, stated: Sequence[str]) -> pd.DataFrame:
    """`stated` names the reference points that the user gave."""
    table, points = per_recruit(fit, data, PER_RECRUIT_FBARS), simulated.points
    slopes = np.gradient(table["yield"], table.index)

    def basis(name: str, otherwise: str) -> str:
        return "stated in the case" if name in stated else f"provisional: {otherwise}"

    def first_below(values: np.ndarray, level: float, meaning: str) -> tuple[float, str]:
        F = float(np.interp(-level, -np.minimum.accumulate(values), table.index, right=np.nan))
        return F, meaning if np.isfinite(F) else f"there is no F up to {table.index[-1]:g} at which {meaning}"

    tried = f"from {simulated.fbars[0]:.2g} to {simulated.fbars[-1]:g}"
    f_msy, greatest_yield = simulated.f_msy, "the greatest median landings in stochastic simulation"
    if f_msy in simulated.fbars[[0, -1]]:
        f_msy, greatest_yield = np.nan, f"the landings have no maximum at any F {tried}"
    f_safe, safe = simulated.f_safe, "keeps SSB above Blim in 95% of years under the advice rule"
    if f_safe in (0, np.inf):
        f_safe, safe = np.nan, f"{'every' if f_safe else 'no'} F {tried} {safe}"
    rows = {
        "F target": (points.f_target, basis("f_target", "the lesser of the next two")),
        "F of the greatest yield": (f_msy, greatest_yield),
        "F at 5% risk": (f_safe, safe),
        "Btrigger": (points.b_trigger, basis("b_trigger", "Blim with a margin for the error in SSB")),
        "Blim": (points.b_lim, basis("b_lim", "the lowest SSB that gave above-median recruitment")),
        "F0.1": first_below(slopes, 0.1 * slopes[0], "yield per recruit rises at a tenth of its first slope"),
        "F40%": first_below(
            table["share_of_unfished"].to_numpy(), 0.4, "SSB per recruit is 40% of the unfished"
        ),
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=["Value", "Basis"]).rename_axis(
        "Reference point"
    )
