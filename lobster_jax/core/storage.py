"""Atomic, versioned storage of xarray data as netCDF."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError

if TYPE_CHECKING:
    import xarray as xr

FORMAT_VERSION = 1
PARTIAL_SUFFIX = ".partial"
LARGE_ARRAY = 500_000  # Bytes. A smaller array is neither rounded nor compressed.
WAS_DOUBLE = "rounded_from_double_precision"  # The attribute that marks an array to be widened when read.

PathLike = str | os.PathLike[str]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` once it is wholly on disk, and otherwise vanishes."""
    target = Path(path)
    scratch = target.with_name(f".{target.name}.{os.getpid()}{PARTIAL_SUFFIX}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            with scratch.open("rb+") as handle:
                os.fsync(handle.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        if isinstance(error, PermissionError) and target.is_file():
            raise _held(target) from None
        raise InputError(
            f"{target}: could not be written ({error.strerror or error}). Any earlier copy is untouched. "
            "Free some space or choose another place, then run again."
        ) from None


def _held(path: Path) -> InputError:
    return InputError(
        f"{path}: cannot be replaced, and is untouched. If it is open in another program, such as Excel, "
        "close it and run again. Otherwise check its folder's permissions."
    )


def require_not_held(path: Path) -> None:
    """Windows lets a program that has a file open keep all others from replacing it."""
    try:
        path.open("rb+").close()
    except PermissionError:
        if os.access(path, os.W_OK):
            raise _held(path) from None
    except OSError:
        return


def is_litter(path: Path) -> bool:
    """Whether a desktop or Excel put it there, without the user's knowing."""
    return path.name.casefold() in (".ds_store", "thumbs.db", "desktop.ini") or path.name.startswith("~$")


def write_bytes(path: PathLike, content: bytes | memoryview) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: PathLike, text: str) -> None:
    write_bytes(path, text.encode())


def check_version(version: object, path: PathLike) -> None:
    """Refuse stored work whose format this release cannot read."""
    if not str(version).isdigit():
        raise InputError(f"{path}: has no format version, so it was not saved by lobster-jax.")
    if int(str(version)) > FORMAT_VERSION:
        raise InputError(
            f"{path}: has format version {version}, and this lobster-jax reads up to "
            f"{FORMAT_VERSION}. Upgrade lobster-jax to open it."
        )


def in_single_precision(values: xr.DataArray) -> xr.DataArray:
    """Round a large array to about seven significant figures. `read_tree` gives it back as doubles."""
    if values.dtype != np.float64 or values.nbytes < LARGE_ARRAY:
        return values
    try:
        with np.errstate(over="raise"):
            return values.astype(np.float32).assign_attrs({WAS_DOUBLE: 1})
    except FloatingPointError:
        return values


def _is_worth_compressing(values: np.ndarray) -> bool:
    """Doubles that hardly repeat would shrink by only a fifth, and would take long to do it."""
    if values.dtype.kind not in "biuf" or values.size * 8 < LARGE_ARRAY:
        return False
    sample = values.flat[:: values.size // 1000]
    return values.dtype != np.float64 or len(np.unique(sample)) < len(sample) / 4


def write_tree(path: PathLike, tree: xr.DataTree, kind: str) -> None:
    """Save `tree`, marked with the format version and the `kind` of result it is."""
    stored = tree.copy()
    stored.attrs = {**tree.attrs, "kind": kind, "format_version": FORMAT_VERSION}
    for node in stored.subtree:
        for array in node.data_vars.values():
            if _is_worth_compressing(array.values):
                array.encoding.update(zlib=True, complevel=1, shuffle=True, contiguous=False)
    # Built in memory, since HDF5 can abort the process when the disk fills under it.
    try:
        content = stored.to_netcdf(engine="h5netcdf")
    except (TypeError, ValueError, NotImplementedError) as error:
        reason = str(error).partition("\n")[0].rstrip(".")
        raise InputError(f"{path}: netCDF cannot hold this ({reason}). Keep to numbers and text.") from None
    write_bytes(path, content)


def read_tree(path: PathLike) -> xr.DataTree:
    """Read what `write_tree` saved, wholly into memory."""
    import xarray as xr

    if not Path(path).is_file():
        raise InputError(f"{path}: no such file. Give the path of a saved result, such as fit.nc.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            tree = opened.load()
    except (OSError, ValueError, KeyError):
        raise InputError(f"{path}: is damaged or is not a netCDF file. Restore it, or run again.") from None
    check_version(tree.attrs.get("format_version"), path)
    for node in tree.subtree:
        for name, array in list(node.data_vars.items()):
            if array.attrs.pop(WAS_DOUBLE, None):
                node[str(name)] = array.astype(np.float64)
    return tree


def escaped(name: str) -> str:
    """A name fit for netCDF and ArviZ, which forbid '/': 'kg/day' becomes 'kg%2Fday'."""
    return name.replace("/", "%2F")


def unescaped(name: object) -> str:
    """A name in a posterior, as the user typed it."""
    return str(name).replace("%2F", "/")


def group(variables: Mapping[str, object], coords: Mapping[str, ArrayLike] | None = None) -> xr.Dataset:
    """A Dataset whose names, those of its axes too, are `escaped`."""
    import xarray as xr

    dataset = xr.Dataset(variables, coords)
    return dataset.rename(
        {name: escaped(str(name)) for name in {*dataset.variables, *dataset.dims} if "/" in str(name)}
    )
