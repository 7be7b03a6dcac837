"""Tidy tables in the shapes of the arrays that Slick takes, the viewer that tuna commissions use."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ...core.errors import InputError
from ..indicators import WORST_YEAR
from ..reference_set import FACTOR_PREFIX, MODEL, WEIGHT
from .pooling import pooled
from .summaries import indicators_in

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

KOBE = ["relative_biomass", "relative_F"]
ONLY_MODEL = "base"


def series_in(result: xr.Dataset) -> list[str]:
    """Return the names of the trajectories that have one number for each run and year."""
    axes = {"procedure", "replicate", "year"}
    return [str(name) for name, values in result.items() if set(values.dims) - {MODEL} == axes]


def slick_tables(result: xr.Dataset, *, max_numbers: int | None = None) -> dict[str, pd.DataFrame]:
    """Tables for Slick, by name. Each but `design` has a column for each indicator or trajectory.

    The rows are in the order of an R array, with the first axis changing fastest:

    - `design`: by operating model, its level of each factor and its weight. Slick does not apply weights.
    - `boxplot`: by replicate, operating model and procedure. It leaves out `Risk3`, which a replicate lacks.
    - `quilt` and `tradeoff`: by operating model and procedure, summarised over every replicate.
    - `timeseries`: by replicate, operating model, procedure and year, if the result has trajectories.
    - `kobe`: the same, if those include `relative_biomass` and `relative_F`.

    Args:
        result: From `lj.evaluate`. A single operating model is called "base".
        max_numbers: A table of replicates keeps only as many of the first as fit in this, and at least one.
    """
    import pandas as pd

    if not {"procedure", "replicate"} <= set(getattr(result, "dims", ())):
        raise InputError("slick_tables needs a result from lj.evaluate, with its procedures and replicates.")
    if max_numbers is not None and not max_numbers >= 1:
        raise InputError(f"max_numbers is {max_numbers}. Give 1 or more, or leave it out.")
    if MODEL not in result.dims:
        result = result.expand_dims(MODEL if MODEL in result.coords else {MODEL: [ONLY_MODEL]})
        result = result.assign_coords({WEIGHT: (MODEL, [1.0])})

    tables = {"design": _design(result)}
    indicators, series = indicators_in(result), series_in(result)
    if by_replicate := [name for name in indicators if result[name].over_replicates != WORST_YEAR]:
        tables["boxplot"] = _by_replicate(result[by_replicate], max_numbers)
    if indicators:
        models = {model: result.sel({MODEL: model}) for model in result[MODEL].values.tolist()}
        summaries = {
            model: pd.DataFrame({name: pooled(own[name]) for name in indicators}, own.indexes["procedure"])
            for model, own in models.items()
        }
        order = [(model, procedure) for procedure in result.indexes["procedure"] for model in models]
        tables["quilt"] = pd.concat(summaries, names=[MODEL, "procedure"]).loc[order]
        tables["tradeoff"] = tables["quilt"].copy()
    if series:
        tables["timeseries"] = _by_replicate(result[series], max_numbers)
    if set(KOBE) <= set(series):
        tables["kobe"] = _by_replicate(result[KOBE], max_numbers)
    return tables


def _design(result: xr.Dataset) -> pd.DataFrame:
    import pandas as pd

    table = pd.DataFrame(index=result.indexes[MODEL])
    for name in map(str, result.coords):
        if name.startswith(FACTOR_PREFIX) and "procedure" not in result[name].dims:
            factor = name.removeprefix(FACTOR_PREFIX)
            table[name if factor in (WEIGHT, MODEL) else factor] = result[name].values.tolist()
    return table.assign(**{WEIGHT: result[WEIGHT].values})


def _by_replicate(result: xr.Dataset, max_numbers: int | None) -> pd.DataFrame:
    if max_numbers is not None:
        in_a_replicate = sum(values.size for values in result.values()) // result.sizes["replicate"]
        result = result.isel(replicate=slice(max(int(max_numbers // in_a_replicate), 1)))
    axes = [axis for axis in ("replicate", MODEL, "procedure", "year") if axis in result.dims]
    return result.reset_coords(drop=True).to_dataframe(axes[::-1]).reorder_levels(axes)
