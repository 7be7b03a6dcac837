"""The commonest slips in a model function say where they are, and what to write instead."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lobster_jax as lj

DATA = {"catch": [1.0, 2.0, 3.0], "years": np.array(3)}


def in_place(p, data):
    biomass = jnp.zeros(3)
    biomass[0] = p["K"]


MISTAKES = {
    r"jnp\.where\(condition": lambda p, data: 1.0 if p["K"] > 0 else 0.0,
    r"jnp\.maximum": lambda p, data: max(p["K"], 0.1),
    r"jnp\.log in place of np\.log": lambda p, data: np.log(p["K"]),
    r"in place of math\.exp": lambda p, data: math.exp(p["K"]),
    r"Did you mean 'catch'": lambda p, data: data["catches"],
    r"shapes do not agree.*\(3,\), \(2,\)": lambda p, data: data["catch"] - data["catch"][1:],
    r"x\.at\[i\]\.set": in_place,
    r"jnp\.where\(mask": lambda p, data: data["catch"][data["catch"] > 1].sum(),
    r"Python int": lambda p, data: sum(range(data["years"])),
    r"\(carry, output\)": lambda p, data: jax.lax.scan(
        lambda b, c: (b * jnp.ones(2), b), p["K"], data["catch"]
    ),
    r"np\.exp\(p.*NumPy": lambda p, data: lj.Outcome({"a": p["K"] ** 2}, lambda: {"b": np.exp(p["K"])}),
}


@pytest.mark.parametrize("remedy", MISTAKES)
def test_a_mistake_gets_its_line_and_a_remedy(remedy):
    with pytest.raises(lj.InputError, match=r"test_error_messages\.py, line \d+, .*" + remedy):
        lj.fit(lj.Model(MISTAKES[remedy], {"K": lj.Parameter(1.0)}), DATA)


def test_another_error_is_left_as_it_is():
    with pytest.raises(ZeroDivisionError):
        lj.fit(lj.Model(lambda p, data: 1 / 0, {"K": lj.Parameter(1.0)}))


def test_an_if_in_an_operating_model_gets_the_same_help():
    class Stock(eqx.Module):
        years = 2

        def init(self, key, replicate):
            return 1.0, {}

        def step(self, biomass, tac, key):
            return biomass, {}, {"catch": tac if tac < biomass else biomass}

    with pytest.raises(lj.InputError, match=r"jnp\.where"):
        lj.evaluate(Stock(), lj.mse.ConstantTAC(1))
