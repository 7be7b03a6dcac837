"""Loading undoes saving."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import lobster_jax as lj

pytestmark = pytest.mark.lowest
names = st.text("aB/ %2F.é_", min_size=1, max_size=5)
attributes = st.one_of(st.none(), st.booleans(), st.integers(-9, 9), names, st.lists(names, max_size=2))


@given(
    st.lists(names, min_size=4, max_size=4, unique=True), attributes, st.sampled_from([float, int, bool, str])
)
@example(words=["2", ".", "22", "222"], attribute=None, kind=float)
@example(words=[".", "2", "22", "."], attribute=None, kind=float)
def test_a_dataset_loads_as_it_was_saved(tmp_path_factory, words, attribute, kind):
    variable, axis, key, group = words
    values = xr.DataArray(np.arange(3).astype(kind), dims=[axis], attrs={key: attribute})
    dataset, path = (
        xr.Dataset({variable: values}, attrs={key: attribute}),
        tmp_path_factory.mktemp("saved") / "a.nc",
    )
    lj.save(dataset, path)
    xr.testing.assert_identical(lj.load(path), dataset)
    lj.save({group: dataset}, path)
    xr.testing.assert_identical(lj.load(path)[group], dataset)


def level(p, y):
    derived = {"B/K": p["a"] * jnp.ones(4), "catch": p["a"] * jnp.ones(3)}
    return lj.Outcome({"kg/pot": lj.observe(dist.Normal(p["a"], 1.0), y)}, derived)


def test_a_fit_loads_whole_when_one_axis_name_has_two_lengths(tmp_path):
    model = lj.Model(level, {"a": lj.Parameter(0.0)}, dims={"B/K": "year", "catch": "year"})
    fit = lj.fit(model, np.array([1.0, np.nan, 2.0]))
    fit.save(tmp_path / "fit.nc")
    loaded = lj.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(fit.summary()) and loaded.estimates["catch"].shape == (3,)
    assert_array_equal(loaded.observations["kg/pot"].residuals, fit.observations["kg/pot"].residuals)


def test_a_posterior_loads_as_it_was_saved(tmp_path):
    posterior = lj.sample(lj.Model(level, {"a": lj.Parameter(0.0)}), np.array([1.0, 2.0]), warmup=200)
    lj.save(posterior, tmp_path / "posterior.nc")
    assert_array_equal(lj.load(tmp_path / "posterior.nc").posterior["a"], posterior.posterior["a"])
