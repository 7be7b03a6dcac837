"""Frozen and built-in code is traced once for each structure, and still sees new data, starts and priors."""

import dataclasses
import pickle
import types

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpy.testing import assert_allclose

import lobster_jax as lj
from lobster_jax import mse
from lobster_jax.assessments import production
from lobster_jax.engine.model.problem import bind
from lobster_jax.mse.pickling import pack

Y = np.array([3.0, 5.0])


def test_a_frozen_model_runs_once_for_each_shape_and_ignores_edits():
    scale, calls = [1.0], []

    def function(p, y):
        calls.append(1)
        return lj.Outcome({"y": lj.observe(dist.Normal(scale[0] * p["a"], 1.0), y)})

    model = lj.Model(function, {"a": lj.Parameter(1.0)})
    frozen = lj.freeze(model)
    assert_allclose(lj.fit(frozen, Y).estimates["a"], 4)
    scale[0] = 2.0
    assert_allclose(lj.fit(frozen, Y + 1, start={"a": 2.0}).estimates["a"], 5)
    assert_allclose(lj.objective(frozen.fix({"a": 4.0}), Y).value, 1 + np.log(2 * np.pi))
    assert abs(lj.simulate(frozen.fix({"a": 100.0}), Y)["y"].mean() - 100) < 5
    assert len(calls) == 1
    assert_allclose(lj.fit(model, Y).estimates["a"], 2)
    assert_allclose(lj.fit(lj.freeze(frozen), Y).estimates["a"], 2)
    assert_allclose(lj.fit(frozen, np.full(3, 6.0)).estimates["a"], 3)


def test_a_frozen_model_sees_new_priors_and_data_inside_a_plain_object():
    model = lj.freeze(lj.Model(lambda p, d: jnp.sum((p["a"] - d.y) ** 2) / 2, {"a": lj.Parameter(1.0)}))
    data = types.SimpleNamespace(y=Y)
    assert_allclose(lj.fit(model, data).estimates["a"], 4)
    data.y = Y + 3
    assert_allclose(lj.fit(model, data).estimates["a"], 7)
    model = lj.freeze(lj.Model(lambda p, y: jnp.sum((p["a"] - y) ** 2) / 2, {"a": lj.Parameter(1.0)}))
    for mean in (1.0, 7.0):
        fit = lj.fit(model.changed({"a": {"prior": dist.Normal(mean, 1.0)}}), Y)
        assert_allclose(fit.estimates["a"], (8 + mean) / 3)


@pytest.mark.parametrize("name", ["cra9", "ices-stock", "two-fleets", "redfish", "south-coast"])
def test_a_built_in_model_is_traced_once(name):
    first, second = (bind(case.model, case.data) for case in (lj.Case(name), lj.Case(name)))
    assert first.function.body.graph is second.function.body.graph


def test_a_users_prior_on_a_built_in_model_is_traced_afresh():
    class Tilted(dist.Normal):
        by = 0.0

        def log_prob(self, value):
            return super().log_prob(value) - self.by

    data = production.Data(range(2000, 2004), [5.0, 6, 7, 6], {"cpue": [1.0, 0.9, 0.8, 0.8]})
    model = production.model(data).changed({"K": {"prior": Tilted(100.0, 50.0)}})
    before = lj.objective(model, data).value
    Tilted.by = 3.0
    assert_allclose(lj.objective(model, data).value, before + 3)


def test_a_frozen_operating_model_or_rule_ignores_edits_beside_one_that_is_not_frozen():
    world = {"share": 1.0, "extra": 0.0}

    class Stock(eqx.Module):
        price: float
        years = 3

        def init(self, key, replicate):
            return 0.0, {}

        def step(self, state, tac, key):
            return state, {}, {"value": self.price * world["share"] * tac, "effort": tac}

    class Rule(eqx.Module):
        tac: float

        def init(self, observation):
            assert observation["years"][0] == 1
            return ()

        def step(self, memory, observation):
            return memory, self.tac + world["extra"]

    def value(stock, rule):
        found = lj.evaluate(stock, rule, replicates=1)
        return found["mean_value"].item()

    stock, rule = lj.freeze(Stock(2.0)), lj.freeze(Rule(5.0))
    assert value(stock, rule) == 10 and isinstance(rule, Rule)
    assert value(*pickle.loads(pack((stock, rule)))) == 10
    world.update(share=0.5, extra=1.0)
    assert value(stock, dataclasses.replace(rule, tac=7.0)) == 14
    assert value(stock, Rule(5.0)) == 12
    assert value(Stock(2.0), rule) == 5
    assert value(stock, mse.ConstantTAC(3.0)) == 6
    assert value(lj.freeze(stock), lj.freeze(rule)) == 6


def test_anything_else_is_refused():
    with pytest.raises(lj.InputError, match="the class ConstantTAC"):
        lj.freeze(mse.ConstantTAC)
