"""Settings that are taken from a Python class are checked like any others."""

import pytest

import lobster_jax as lj
from lobster_jax.assessments.kinds import assess
from lobster_jax.cases.case import open_case


@pytest.mark.parametrize(
    ("case", "model", "message"),
    [
        ("redfish", {"life": {"M": "0.1"}}, "'model.life.M' is '0.1'. It should be a valid number"),
        ("redfish", {"life": {"t0": float("nan")}}, "'model.life.t0' is nan. It should be a finite number"),
        ("redfish", {"life": {"kapa": 0.1}}, "no setting 'model.life.kapa'.*kappa"),
        ("redfish", {"recruitment": {"basis": "mode"}}, "'model.recruitment.basis' is 'mode'.*'median'"),
        ("south-coast", {"recruitment": {"shares": 1.0}}, "'model.recruitment.shares' is 1.0.*valid list"),
        ("south-coast", {"growth": {"mature_age": 7.5}}, "'model.growth.mature_age' is 7.5.*valid integer"),
    ],
)
def test_a_bad_setting_is_named(case, model, message):
    with pytest.raises(lj.InputError, match=message):
        assess(open_case(case, None, {"model": model}))
