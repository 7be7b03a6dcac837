"""Replicates reduced to tables and fans. Each pools the models of a reference set by their weights."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Literal

import numpy as np

from ...core.errors import InputError, require_known
from ...core.parallel import map_blocks
from ..indicators import WORST_YEAR
from ..reference_set import FACTOR_PREFIX, MODEL, WEIGHT
from .pooling import Pool, monte_carlo_error, pooled

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

ERROR_SUFFIX = "_se"
ROUNDING = 1e-12  # An error below this share of its value comes from the arithmetic, not the replicates.
FAN = [0.05, 0.25, 0.5, 0.75, 0.95]


def indicators_in(result: xr.Dataset) -> list[str]:
    return [str(name) for name, values in result.items() if "over_replicates" in values.attrs]


def summarise(
    result: xr.Dataset, *, by: Literal["operating_model"] | None = None, errors: bool | None = None
) -> pd.DataFrame:
    """A row for each procedure: its settings, then each indicator's median (for percentages, its mean).

    The models of a reference set are pooled by their weights, which leaves out its robustness models.

    Args:
        result: From `lj.evaluate`.
        by: With "operating_model", there is a row for each model of a reference set and each procedure.
        errors: Add each indicator's Monte Carlo standard error, as the column NAME_se. By default they are
            added for a reference set. `screen` knows them either way.
    """
    import pandas as pd

    errors = MODEL in result.dims if errors is None else errors
    if by is not None:
        require_known([by], [MODEL], "way to summarise called")
        if MODEL not in result.dims:
            raise InputError("This result is of one operating model. Leave out `by`, or use a ReferenceSet.")
        tables = {
            name: summarise(result.sel({MODEL: name}), errors=errors).assign(**{WEIGHT: weight})
            for name, weight in zip(result[MODEL].values.tolist(), result[WEIGHT].values, strict=True)
        }
        return pd.concat(tables, names=[MODEL])

    names = indicators_in(result)
    settings = {
        name: x.values
        for name, x in result.coords.items()
        if x.dims == ("procedure",) and name != "procedure"
    }
    found = map_blocks(lambda name: (pooled(result[name]), monte_carlo_error(result[name])), names)
    columns = settings | {name: value for name, (value, _) in zip(names, found, strict=True)}
    std_errors = {
        name + ERROR_SUFFIX: np.where(error < ROUNDING * abs(value), 0.0, error)
        for name, (value, error) in zip(names, found, strict=True)
    }
    index = pd.Index(result["procedure"].values, name="procedure")
    table = pd.DataFrame(columns | std_errors if errors else columns, index)
    table.attrs["settings"] = list(settings)
    if not errors:  # As text, because pandas copies a table's attrs at every operation.
        kept = {"procedure": index.tolist(), **{name: error.tolist() for name, error in std_errors.items()}}
        table.attrs["errors"] = json.dumps(kept)
    return table


def errors_of(table: pd.DataFrame, indicator: str) -> np.ndarray:
    """Return an indicator's Monte Carlo errors, for a table from `summarise`. They are NaN if it has none."""
    name = indicator + ERROR_SUFFIX
    if name in table:
        return table[name].to_numpy(float)
    kept = json.loads(table.attrs.get("errors", "{}"))
    known = dict(zip(kept["procedure"], kept[name], strict=True)) if name in kept else {}
    return np.array([known.get(procedure, np.nan) for procedure in table.index])


def fans(result: xr.Dataset) -> xr.Dataset:
    """The 5, 25, 50, 75 and 95% points of each trajectory, by procedure and year.

    Args:
        result: From `lj.evaluate`.
    """
    names = [name for name, values in result.items() if "year" in values.dims]
    if not names:
        raise InputError("This result has no trajectories. Evaluate again with trajectories=True.")
    return _quantiles(result[names], FAN)


def _quantiles(result: xr.Dataset, shares: list[float]) -> xr.Dataset:
    if MODEL not in result.dims:
        return result.quantile(shares, "replicate", skipna=False)
    found = result.drop_dims([MODEL, "replicate"]).assign_coords(quantile=shares)
    for name, values in result.items():
        others = [dim for dim in values.dims if dim not in ("procedure", MODEL, "replicate")]
        found[name] = (("quantile", "procedure", *others), Pool.of(values).quantiles(shares))
    return found


def percentiles(result: xr.Dataset) -> pd.DataFrame:
    """The median, 5% and 95% points of each indicator, with a row for each procedure and indicator.

    `Risk3` is left out, since a single replicate has no value of it.

    Args:
        result: From `lj.evaluate`.
    """
    names = [name for name in indicators_in(result) if result[name].over_replicates != WORST_YEAR]
    if not names:
        raise InputError("This result has no indicator with a value for each replicate. Use summarise.")
    points = _quantiles(result[names], [0.5, 0.05, 0.95]).reset_coords(drop=True).to_dataarray("indicator")
    rows = points.stack(row=("procedure", "indicator")).transpose("row", "quantile")
    return rows.to_pandas().set_axis(["median", "5%", "95%"], axis=1)  # type: ignore[union-attr]


def factor_effects(result: xr.Dataset, indicator: str) -> pd.DataFrame:
    """How far each factor of a reference set moves an indicator, with a row for each procedure.

    A factor's column is the range of the indicator's summary over that factor's levels, with the other
    factors pooled. The last three columns name the factor with the `largest` range, its level with the
    `highest` value, and whether that range `is_clear`: over twice its Monte Carlo error.

    Args:
        result: From `lj.evaluate`, on a reference set with `factors`.
        indicator: Its name, such as that of a risk.
    """
    import pandas as pd

    require_known([indicator], indicators_in(result), "indicator")
    factors = [str(name) for name in result.coords if str(name).startswith(FACTOR_PREFIX)]
    if not factors or MODEL not in result.dims:
        raise InputError("This result has no factors. Evaluate a ReferenceSet that was given `factors`.")
    values, rows = (
        result[indicator].isel({MODEL: result[WEIGHT].values > 0}),
        np.arange(result.sizes["procedure"]),
    )
    ranges, highest, is_clear = [], [], []
    for factor in factors:
        levels = np.array(list(dict.fromkeys(values[factor].values.tolist())))
        parts = [values.isel({MODEL: values[factor].values == level}) for level in levels]
        summaries, errors = (
            np.array([reduce(part) for part in parts]) for reduce in (pooled, monte_carlo_error)
        )
        top, bottom = summaries.argmax(0), summaries.argmin(0)
        ranges.append(np.ptp(summaries, axis=0))
        highest.append(levels[top])
        is_clear.append(ranges[-1] > 2 * np.hypot(errors[top, rows], errors[bottom, rows]))
    names, largest = [factor.removeprefix(FACTOR_PREFIX) for factor in factors], np.argmax(ranges, 0)
    table = pd.DataFrame(np.transpose(ranges), pd.Index(result["procedure"].values, name="procedure"), names)
    return table.assign(
        largest=np.array(names)[largest],
        highest=np.array(highest)[largest, rows],
        is_clear=np.array(is_clear)[largest, rows],
    )
