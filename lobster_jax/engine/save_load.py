"""Results to and from netCDF files."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any, cast

from ..core.errors import InputError
from ..core.storage import PathLike, read_tree, write_tree
from .results.fit import Fit
from .results.fit_tree import record_from_tree
from .results.netcdf import restored, storable
from .sampling.posterior import Posterior, as_tree, for_arviz

if TYPE_CHECKING:
    import xarray as xr


def save(result: Fit | Posterior | xr.Dataset | dict[str, xr.Dataset], path: PathLike) -> None:
    """Save a `Fit`, a posterior from `sample`, a Dataset or a dict of Datasets, atomically.

    One group of a posterior, such as `posterior.posterior`, counts as a Dataset in any version of ArviZ.

    Args:
        result: What to save.
        path: The file.
    """
    import xarray as xr

    result = _group_as_dataset(result)
    if isinstance(result, dict):
        result = {name: _group_as_dataset(part) for name, part in result.items()}

    if isinstance(result, Fit):
        result.save(path)
    elif isinstance(result, xr.Dataset):
        write_tree(path, xr.DataTree(storable(result)), "dataset")
    elif isinstance(result, dict) and all(isinstance(part, xr.Dataset) for part in result.values()):
        if not all(isinstance(name, str | int | float) for name in result):
            raise InputError("A dict of Datasets can be saved only if its keys are text or numbers.")
        tree = xr.DataTree.from_dict({str(i): storable(part) for i, part in enumerate(result.values())})
        tree.attrs["names"] = json.dumps(list(result))
        write_tree(path, tree, "datasets")
    elif hasattr(result, "posterior"):
        write_tree(path, as_tree(cast(Posterior, result)), "posterior")
    else:
        raise InputError(f"A {type(result).__name__} cannot be saved. Give a fit, a posterior or a Dataset.")


def _group_as_dataset(given: Any) -> Any:
    """From version 1, ArviZ gives a group as a DataTree with no children, where before it gave a Dataset."""
    import xarray as xr

    return given.to_dataset() if isinstance(given, xr.DataTree) and not given.children else given


def load(path: PathLike) -> Any:
    """Read back what `save`, `Fit.save` or the command line wrote. Nothing in the file is executed.

    Args:
        path: The file.
    """
    tree = read_tree(path)
    kind = tree.attrs.pop("kind", None)
    del tree.attrs["format_version"]
    if kind == "fit":
        return Fit(**vars(record_from_tree(tree)))
    if kind == "datasets":
        return {
            name: restored(tree[str(i)].to_dataset())
            for i, name in enumerate(json.loads(tree.attrs["names"]))
        }
    return for_arviz(tree) if kind == "posterior" else restored(tree.to_dataset())
