"""Conversion of an xarray Dataset to a form that netCDF can hold, and back again unchanged.

netCDF forbids '/' in a name, and has no attribute that is a boolean, a dict or None. Whatever it cannot hold
is listed, as JSON, in one attribute.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ...core.errors import InputError
from ...core.storage import escaped

if TYPE_CHECKING:
    import xarray as xr

ORIGINAL = "original"
# Attributes that we use, or that xarray would act on when it reads them.
_RESERVED = {ORIGINAL, "kind", "format_version", "names", "coordinates", "dtype", "calendar", "bounds"}
_RESERVED |= {"scale_factor", "add_offset", "missing_value", "units"}


def storable(dataset: xr.Dataset) -> xr.Dataset:
    taken, renamed = {*dataset.variables, *dataset.dims}, {}
    for name in sorted(taken, key=str):
        stored = escaped(str(name)).strip()
        stored = "_" if stored in ("", ".") else stored  # To HDF5, "." is the group itself.
        while stored != name and stored in taken:
            stored += "_"
        if stored != name:
            renamed[name] = stored
            taken.add(stored)
    result, attributes = dataset.rename(renamed).drop_encoding().copy(), {}
    holders: list[tuple[Hashable, xr.Dataset | xr.Variable]] = [("", result), *result.variables.items()]
    for name, holder in holders:
        if not all(_is_plain(*item) for item in holder.attrs.items()):
            attributes[name] = _encoded(holder.attrs)
            holder.attrs = {key: value for key, value in holder.attrs.items() if _is_plain(key, value)}
    names = {stored: _encoded(name) for name, stored in renamed.items()}
    return result.assign_attrs({ORIGINAL: json.dumps({"names": names, "attributes": attributes})})


def restored(dataset: xr.Dataset) -> xr.Dataset:
    if ORIGINAL not in dataset.attrs:  # Saved by the first release, which escaped names and kept no list.
        escapes = [str(name) for name in {*dataset.variables, *dataset.dims} if "%2F" in str(name)]
        return dataset.rename({name: name.replace("%2F", "/") for name in escapes})
    original = json.loads(dataset.attrs.pop(ORIGINAL))
    for name, attributes in original["attributes"].items():
        (dataset.variables[name] if name else dataset).attrs = _decoded(attributes)
    return dataset.rename({stored: _decoded(name) for stored, name in original["names"].items()})


def _is_plain(name: Hashable, value: object) -> bool:
    is_named_plainly = isinstance(name, str) and name.isidentifier() and not name.startswith("_")
    is_number = isinstance(value, float) or (type(value) is int and abs(value) < 2**63)
    is_text = isinstance(value, str) and value.isprintable() and bool(value)
    return is_named_plainly and name not in _RESERVED and (is_number or is_text)


def _encoded(value: object) -> object:
    if isinstance(value, np.generic):
        return _encoded(value.item())
    if isinstance(value, np.ndarray):
        return {"array": _encoded(value.tolist())}
    if isinstance(value, Mapping):
        return {"dict": [[_encoded(key), _encoded(item)] for key, item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": _encoded(list(value))}
    if isinstance(value, list):
        return [_encoded(item) for item in value]
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(
        f"A {type(value).__name__} cannot be saved as a name or an attribute. Make it text or a number."
    )


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, items),) = value.items()
    containers: dict[str, Callable[[Any], Any]] = {"array": np.array, "dict": dict, "tuple": tuple}
    return containers[kind](_decoded(items))
