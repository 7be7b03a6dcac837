"""From ArviZ 1 a posterior's group is a DataTree. It is saved as the Dataset that earlier versions give."""

import numpy as np
import xarray as xr

import lobster_jax as lj


def test_groups_are_saved_as_datasets(tmp_path):
    values = ("chain", "draw"), np.arange(6.0).reshape(2, 3)
    draws = xr.Dataset({"K": values, "posterior": values}, {"chain": [4, 5]}, {"converged": True})
    tree, path = xr.DataTree.from_dict({"posterior": draws, "sample_stats": draws + 1}), tmp_path / "a.nc"
    lj.save(tree["posterior"], path)
    xr.testing.assert_identical(lj.load(path), draws)
    lj.save(tree["posterior"].sel(chain=5), path)
    xr.testing.assert_identical(lj.load(path), draws.sel(chain=5))
    lj.save({"base": tree["posterior"], "other": draws + 1}, path)
    xr.testing.assert_identical(lj.load(path)["base"], draws)
