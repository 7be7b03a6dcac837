"""What holds for any survey pattern, any catch and any equilibrium."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from lobster_jax.stocks.age_structured import AgeStructured, Biology, State
from lobster_jax.stocks.catch_equations import Axes, Baranov, Fleets, HeldFishing, Pope
from lobster_jax.stocks.noise import unshrunk
from lobster_jax.stocks.population import Shocks
from lobster_jax.stocks.recruitment import BevertonHolt, ConstantRecruits, HockeyStick, Recruitment, Ricker
from lobster_jax.stocks.surveys import continued_pattern

FUTURE = np.arange(2025, 2060)
CURVES = [BevertonHolt(0.01, 0.001), Ricker(80.0, 0.001), HockeyStick(900.0, 5.0), ConstantRecruits(700.0)]


def at_age(low, high):
    return st.lists(st.floats(low, high), min_size=5, max_size=5).map(np.array)


@given(every=st.integers(1, 10), count=st.integers(2, 12), last=st.integers(2015, 2024))
def test_a_regular_survey_keeps_its_interval_and_its_phase(every, count, last):
    past = last - every * np.arange(count)[::-1]
    assert_array_equal(
        FUTURE[continued_pattern(past, FUTURE)], [y for y in FUTURE if (y - last) % every == 0]
    )


@given(cycle=st.sampled_from(["110", "1100", "10100", "11000", "110100"]), start=st.integers(1980, 1990))
def test_a_cycle_of_surveys_goes_on(cycle, start):
    years = np.arange(start, FUTURE[-1] + 1)
    is_run = np.resize([mark == "1" for mark in cycle], len(years))
    past = years[is_run & (years < FUTURE[0])]
    assert_array_equal(continued_pattern(past, FUTURE), is_run[years >= FUTURE[0]])


@given(missed=st.sets(st.integers(2015, 2024), max_size=2))
def test_a_yearly_survey_that_missed_a_year_or_two_stays_yearly(missed):
    assert continued_pattern(np.setdiff1d(np.arange(2000, 2025), list(missed)), FUTURE).all()


def plain_catch(pressure, numbers, M, selected, weight, held_F):
    F = pressure * selected + held_F
    return sum(
        n * w * f / (f + m) * -np.expm1(-f - m) for n, w, f, m in zip(numbers, weight, F, M, strict=True)
    )


@pytest.mark.parametrize("held_F", [0.0, 0.05])
@given(at_age(1, 1e6), at_age(1e-6, 1.5), at_age(0.01, 2), at_age(0.01, 20), st.floats(1e-3, 2.5))
def test_the_pressure_for_a_catch_takes_that_catch(held_F, numbers, M, selected, weight, pressure):
    fleets = Fleets(selected, weight, held=HeldFishing(held_F, held_F * weight, 0.0) if held_F else None)
    catch = plain_catch(pressure, numbers, M, selected, weight, held_F)
    assert_allclose(Baranov(3.0).pressure_for(fleets, M, numbers, catch, Axes(1)), pressure, rtol=1e-6)


@pytest.mark.parametrize("as_array", [np.asarray, jnp.asarray])
def test_no_catch_needs_no_pressure_and_too_much_gets_the_highest(as_array):
    numbers, fleets = as_array(np.full((3, 5), 100.0)), Fleets(np.ones(5), np.ones(5))
    found = Baranov(3.0).pressure_for(fleets, 0.0, numbers, as_array([0.0, 250.0, 501.0]), Axes(1))
    assert_allclose(found, [0, np.log(2), 3], rtol=1e-6)  # An M of 0 is taken as 1e-7.


@given(
    M=at_age(0.05, 0.5),
    selected=at_age(0.01, 1),
    pressure=st.floats(0, 0.6),
    curve=st.sampled_from(CURVES),
    equation=st.sampled_from([Baranov(), Pope()]),
    lag=st.integers(0, 3),
    plus_group=st.booleans(),
    shares=st.sampled_from([None, np.array([0.3, 0.7])]),
)
def test_the_equilibrium_repeats_itself(M, selected, pressure, curve, equation, lag, plus_group, shares):
    population = AgeStructured(
        Biology(M, np.array([0, 0.5, 1, 2, 3]), F_before=0.2, M_before=0.3),
        Fleets(selected, np.arange(1.0, 6)),
        Recruitment(curve, lag, shares),
        equation,
        group_axes=int(shares is not None),
        plus_group=plus_group,
    )
    settled = population.equilibrium(pressure)
    state = State(settled.detail.numbers, np.full(lag - 1, settled.biomass) if lag > 1 else None)
    following, year = population.step(state, pressure, Shocks())
    assert settled.biomass > 0
    assert_allclose(following.numbers, state.numbers, rtol=1e-10)
    assert_allclose([year.biomass, year.catch], [settled.biomass, settled.catch], rtol=1e-10, atol=1e-200)


@pytest.mark.parametrize(("error", "sd"), [(0.05, 0.2), (0.3, np.hypot(0.2, 0.3)), (2.0, 0.5), (np.nan, 0.5)])
def test_shrunken_estimates_are_spread_by_their_errors_up_to_the_models_sd(error, sd):
    spread = unshrunk(np.array([0.3, -0.1] * 5), np.full(10, error), model_sd=0.5)
    assert_allclose([spread.mean(), spread.std()], [0.1, sd])
