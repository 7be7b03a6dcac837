"""Constant F and the rules on one index, on the operating model of every kind."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import lobster_jax as lj
from lobster_jax import mse

pytestmark = pytest.mark.slow  # Each kind's fit takes some seconds.


@pytest.mark.parametrize(
    "kind", ["production", "catch_at_length", "spatial", "asap", "sam", "size_structured"]
)
def test_constant_F_is_constant_and_an_index_rule_runs(kind, request):
    settings = {"other_catch": 0.5, "process_sd": 0.07} if kind == "production" else {}
    truth = request.getfixturevalue(f"{kind}_stock").operating_model(**settings)
    rules = {"low": mse.ConstantF(0.5), "high": mse.ConstantF(1.2), "rb": mse.RbRule()}
    management = mse.Management(data_lag=2)
    result = lj.evaluate(
        truth, rules, replicates=8, trajectories=["relative_F", "tac"], management=management
    )
    assert_allclose(result["relative_F"].sel(procedure="low"), 0.5, rtol=1e-5)
    assert_allclose(result["relative_F"].sel(procedure="high"), 1.2, rtol=1e-5)
    tac = result["tac"].sel(procedure="rb").values
    changes = np.diff(tac) != 0  # A gap in the index may put off a decision, but none comes early.
    assert np.isfinite(tac).all() and changes.any(1).all() and not (changes[:, 1:] & changes[:, :-1]).any()
