"""A failure names its cause, and prints no standard errors."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest

import lobster_jax as lj

P = lj.Parameter


def failed(function, data=None, max_evaluations=5000, **parameters):
    fit = lj.fit(
        lj.Model(function, parameters, coords={"year": [1990, 1991, 1992]}),
        data,
        max_evaluations=max_evaluations,
    )
    assert not fit.converged
    assert all(np.isnan(error).all() for error in fit.std_errors.values())
    return " ".join(fit.warnings)


def test_a_confounded_pair_is_named_and_a_bound_is_still_reported():
    def product(p, data):
        return (p["q"] * p["K"] - 6) ** 2 + (p["fine"] - 1) ** 2 + (p["h"] - 2) ** 2

    text = failed(product, q=P(1.0, lower=0), K=P(2.0, lower=0), fine=P(0.0), h=P(0.5, lower=0, upper=1))
    assert "q and K are not identified" in text and "fine" not in text
    assert "h is on its upper bound (1)" in text


def test_an_unused_element_is_named_by_its_year():
    text = failed(lambda p, data: jnp.sum((p["R"][:2] - 1) ** 2), R=P(np.zeros(3), dims="year"))
    assert "R[1992] is not identified" in text


@pytest.mark.parametrize(
    ("function", "parameter"),
    [(lambda p, data: 1 / p["K"], P(1.0, lower=0)), (lambda p, data: jnp.exp(-p["K"]), P(0.0))],
)
def test_a_parameter_that_runs_away_is_not_called_converged(function, parameter):
    assert "K is not identified" in failed(function, K=parameter)


def test_a_kink_leaves_the_gradient_too_large():
    text = failed(lambda p, data: abs(p["x"] - np.pi) + 0.3 * p["x"] + p["y"] ** 2, x=P(0.0), y=P(1.0))
    assert "gradient is too large" in text and "for x" in text


def test_a_saddle_is_not_a_minimum():
    assert "saddle or a peak along x" in failed(lambda p, data: (p["x"] ** 2 - 1) ** 2, x=P(0.0))


def index(p, data):
    biomass = p["K"] - jnp.array([0.0, 1.0, 5.0])
    cpue = lj.observe(dist.LogNormal(jnp.log(biomass), 0.2), data, years=[1990, 1991, 1992])
    return lj.Outcome({"fine": p["K"] ** 2, "cpue": cpue})


def test_an_objective_that_is_not_finite_at_the_start_names_term_and_year():
    assert "not finite at the start, in term 'cpue' in 1992" in failed(index, np.ones(3), K=P(3.0))


def test_a_gradient_that_is_not_finite_at_the_start_names_the_parameter():
    assert "not finite at the start, for x" in failed(
        lambda p, data: jnp.sqrt(p["x"] ** 2) + p["y"] ** 2, x=P(0.0), y=P(1.0)
    )


def test_a_zero_in_a_lognormal_index_is_refused():
    with pytest.raises(lj.InputError, match=r"'cpue' .* in 1991"):
        lj.fit(lj.Model(index, {"K": P(9.0)}), [1.0, 0.0, 1.0])


def test_an_active_floor_is_reported():
    def floored(p, data):
        kept, cost = lj.smooth_floor(p["B"], 1.0)
        return lj.Outcome({"fit": (kept - data) ** 2, "floor": lj.penalty(cost, "Crashed.")})

    model = lj.Model(floored, {"B": P(3.0)})
    assert lj.fit(model, 2.0).warnings == ()
    assert "'floor' is active" in lj.fit(model, 0.5).warnings[0]


def test_a_bound_where_the_objective_is_undefined_is_held_just_inside():
    fit = lj.fit(
        lj.Model(
            lambda p, data: p["s"] ** 3 / p["s"] + (p["m"] - 1) ** 2, {"s": P(1.0, lower=0), "m": P(0.0)}
        )
    )
    assert fit.converged and 0 < fit.estimates["s"] < 1e-3 and "s is on its lower bound" in fit.warnings[0]


@pytest.mark.parametrize(
    ("parameter", "message"),
    [
        (P([1.0, 5.0], upper=2, dims="year"), r"x\[1991\] starts at 5, outside its bounds"),
        (P(1.0, lower=2, upper=0), "Put lower below upper"),
        (P(-1.0, prior=dist.LogNormal(0, 1)), "outside its bounds"),
        (P([1.0, 2.0], fixed=[True] * 3), "`fixed` does not fit"),
        (P([1.0, 2.0], share=0, fixed=[True, False]), "Make them agree"),
        (P([1.0, 2.0], fixed=True, sum_to_zero=True), "do not sum to zero"),
        (P([1.0, 2.0, 3.0], dims="year"), "3 elements along 'year'"),
        (P(1.0, phase=-1), "fixed=True"),
        (1.0, "must be a Parameter"),
    ],
)
def test_a_bad_parameter_is_refused_by_name(parameter, message):
    with pytest.raises(lj.InputError, match=message):
        lj.Model(index, {"x": parameter}, coords={"year": [1990, 1991]})


@pytest.mark.parametrize(
    ("function", "start", "message"),
    [
        (lambda p, data: p["sigam"], None, "Did you mean 'sigma'"),
        (lambda p, data: p["sigma"] ** 2, {"sigam": 1}, "Did you mean 'sigma'"),
        (lambda p, data: p["sigma"] * jnp.ones(3), None, "must return one number"),
        (lambda p, data: lj.observe(dist.Normal(jnp.ones((3, 1))), jnp.ones(3)), None, "one for each value"),
    ],
)
def test_slips_in_a_model_say_what_to_write(function, start, message):
    with pytest.raises(lj.InputError, match=message):
        lj.fit(lj.Model(function, {"sigma": P(1.0)}), start=start)
