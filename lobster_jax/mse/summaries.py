"""Replicates reduced to tables and fans. NumPy does this, since XLA sorts slowly on a CPU."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..core.errors import InputError
from ..core.parallel import map_blocks

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def summarise(result: xr.Dataset) -> pd.DataFrame:
    """A row for each procedure: its settings, then each indicator's median (for percentages, its mean).

    Args:
        result: From `lj.evaluate`.
    """
    import pandas as pd

    def reduce(name: str) -> np.ndarray:
        values = result[name].transpose("procedure", "replicate").values
        with np.errstate(invalid="ignore"):
            return values.mean(1) if result[name].attrs["over_replicates"] == "mean" else np.median(values, 1)

    names = [str(name) for name, values in result.items() if "over_replicates" in values.attrs]
    settings = {
        name: x.values
        for name, x in result.coords.items()
        if x.dims == ("procedure",) and name != "procedure"
    }
    columns = settings | dict(zip(names, map_blocks(reduce, names), strict=True))
    table = pd.DataFrame(columns, pd.Index(result["procedure"].values, name="procedure"))
    table.attrs["settings"] = list(settings)
    return table


def fans(result: xr.Dataset) -> xr.Dataset:
    """The 5, 25, 50, 75 and 95% points of each trajectory, by procedure and year.

    Args:
        result: From `lj.evaluate`.
    """
    names = [name for name, values in result.items() if "year" in values.dims]
    if not names:
        raise InputError("This result has no trajectories. Evaluate again with trajectories=True.")
    return result[names].quantile([0.05, 0.25, 0.5, 0.75, 0.95], "replicate", skipna=False)


def percentiles(result: xr.Dataset) -> pd.DataFrame:
    """The median, 5% and 95% points of each indicator, with a row for each procedure and indicator.

    Args:
        result: From `lj.evaluate`.
    """
    names = [name for name, values in result.items() if "over_replicates" in values.attrs]
    points = (
        result[names]
        .reset_coords(drop=True)
        .to_dataarray("indicator")
        .quantile([0.5, 0.05, 0.95], "replicate", skipna=False)
    )
    rows = points.stack(row=("procedure", "indicator")).transpose("row", "quantile")
    return rows.to_pandas().set_axis(["median", "5%", "95%"], axis=1)  # type: ignore[union-attr]
