"""Conversion of a fit to and from the xarray DataTree in which it is stored."""

from __future__ import annotations

import json
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ...core.storage import escaped, group
from ..model.labels import Labels
from .covariance import CovarianceRoot
from .record import FitRecord, FittedSeries

if TYPE_CHECKING:
    import xarray as xr

_QUANTITIES = ("estimates", "std_errors", "lower", "upper", "bias_corrected")
_JSON_FIELDS = ("objective", "max_gradient", "converged", "warnings", "parameters", "n_parameters")


def _stored_names(quantities: Iterable[str]) -> dict[str, str]:
    """Map each quantity to its name in the file, which is escaped and distinct from the others."""
    stored: dict[str, str] = {}
    for name in quantities:
        stored[name] = _unused_name(escaped(name), stored.values())
    return stored


def _unused_name(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def fit_to_tree(fit: FitRecord) -> xr.DataTree:
    import xarray as xr

    stored = _stored_names(fit.estimates)
    axes = fit.labels.for_a_dataset(
        {stored[name]: (name, np.shape(value)) for name, value in fit.estimates.items()}
    )

    def labelled(name: str, value: ArrayLike) -> xr.DataArray:
        return xr.DataArray(np.array(value), axes[stored[name]], list(axes[stored[name]]))

    groups = {
        part: group({stored[name]: labelled(name, value) for name, value in getattr(fit, part).items()})
        for part in _QUANTITIES
    }
    groups["covariance_root"] = group(
        {
            stored[name]: (
                (_unused_name(f"{stored[name]}_element", axes), _unused_name("root_column", axes)),
                rows,
            )
            for name, rows in fit.covariance_root.kept.items()
        }
    )
    for number, series in enumerate(fit.observations.values()):
        parts = {part: value for part, value in series._asdict().items() if value is not None}
        groups[f"observations/{number}"] = xr.Dataset(
            {part: xr.DataArray(value) for part, value in parts.items()}
        )
    facts = {name: getattr(fit, name) for name in _JSON_FIELDS}
    facts.update(
        guarded=fit.guarded,
        terms=fit.terms,
        quantities=list(fit.estimates),
        observations=list(fit.observations),
    )
    facts.update(dims=fit.labels.dims, coords={dim: x.tolist() for dim, x in fit.labels.coords.items()})
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs={"fit": json.dumps(facts, default=str)}), **groups})


def record_from_tree(tree: xr.DataTree) -> FitRecord:
    facts, roots = json.loads(tree.attrs["fit"]), tree["covariance_root"].to_dataset()

    names = _stored_names(facts["quantities"])

    def series(number: int) -> FittedSeries:
        stored = tree[f"observations/{number}"]
        return FittedSeries._make(
            stored[part].values if part in stored else None for part in FittedSeries._fields
        )

    fields: dict[str, Any] = {
        name: tuple(facts[name]) if isinstance(facts[name], list) else facts[name] for name in _JSON_FIELDS
    }
    for part in _QUANTITIES:
        found = tree[part].to_dataset()
        fields[part] = {name: found[stored].values for name, stored in names.items() if stored in found}
    return FitRecord(
        **fields,
        terms=facts["terms"],
        guarded=facts.get("guarded", False),
        observations={name: series(number) for number, name in enumerate(facts["observations"])},
        labels=Labels(
            {name: tuple(dims) for name, dims in facts["dims"].items()},
            {dim: np.asarray(labels) for dim, labels in facts["coords"].items()},
        ),
        covariance_root=CovarianceRoot(
            {name: roots[stored].values for name, stored in names.items() if stored in roots}
        ),
    )
