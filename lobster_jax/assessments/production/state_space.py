"""Process error: ln(B[t+1]/K) is normal about ln((B[t] + P(B[t]) - C[t])/K), with SD `sigma_process`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...core.arrays import Array, Values, Vector
from ...engine.sampling.random_effects import Moved
from ...fisheries.limits import smooth_floor
from .data import Data
from .population import FLOOR, Trajectory, after_fishing, first_biomass, index_sd, predicted_index


class _Information(NamedTuple):
    """What some indices say of a state x: a log-likelihood of `weighted * x - precision * x^2 / 2`."""

    precision: jax.Array
    weighted: jax.Array


class _Line(NamedTuple):
    """The next year's expected state is nearly `intercept + slope * x`."""

    intercept: jax.Array
    slope: jax.Array


def path_of(p: Values, data: Data, ln_depletion: Vector) -> Trajectory:
    """There is a state for the year after the last catch only if an index sees it."""
    states = p["K"] * jnp.exp(ln_depletion)
    biomass = states[: len(data.years)]
    expected, crash = smooth_floor(after_fishing(p, biomass, data.catch), FLOOR * jnp.mean(data.catch))
    return Trajectory(biomass, states[-1] if data.sees_next_year else expected[-1], crash)


def expected_states(p: Values, data: Data, ln_depletion: Vector) -> jax.Array:
    """Of each, given the one before. The first varies about the first biomass."""
    later = _next_state(p, data, ln_depletion[:-1], data.catch[: len(ln_depletion) - 1])
    return jnp.append(jnp.log(first_biomass(p) / p["K"]), later)


def states_from_noise(noise: Vector, mode: Vector, p: Values, data: Data) -> Moved:
    """Each state is drawn given the one before and all later indices, with those linearised about `mode`.

    Were the model linear, standard normal noise would give the states' exact distribution.
    """
    ahead, process_precision = _information_ahead(p, data, mode), p["sigma_process"] ** -2
    precision = process_precision + ahead.precision
    offsets = ahead.weighted / precision + noise / jnp.sqrt(precision)

    def draw(expected: jax.Array, year: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        share, offset, catch = year
        state = share * expected + offset
        return _next_state(p, data, state, catch), state

    years = (process_precision / precision, offsets, _catches(data, len(mode)))
    _, states = jax.lax.scan(draw, jnp.log(first_biomass(p) / p["K"]), years)
    return Moved(states, -jnp.sum(jnp.log(precision)) / 2)


def _next_state(p: Values, data: Data, ln_depletion: Array, catch: Array) -> jax.Array:
    following = after_fishing(p, p["K"] * jnp.exp(ln_depletion), catch)
    return jnp.log(smooth_floor(following, FLOOR * jnp.mean(data.catch))[0] / p["K"])


def _catches(data: Data, states: int) -> jax.Array:
    return jnp.pad(data.catch, (0, states - len(data.years)))


def _information_ahead(p: Values, data: Data, mode: Vector) -> _Information:
    """On each state, from the indices of its year and after: the backward pass of a Kalman smoother."""
    own = _information_in_each_year(p, data, mode)
    # The indices fix q K B/K, so the states rise and fall together as q and K change.
    centre = mode + jnp.sum(own.weighted - own.precision * mode) / jnp.sum(own.precision) * _since_first(own)

    def back(later: _Information, year: tuple[_Information, _Line]) -> tuple[_Information, _Information]:
        seen, (intercept, slope) = year
        kept = 1 / (1 + later.precision * p["sigma_process"] ** 2)
        found = _Information(
            seen.precision + slope**2 * kept * later.precision,
            seen.weighted + slope * kept * (later.weighted - later.precision * intercept),
        )
        return found, found

    nothing = _Information(jnp.zeros(()), jnp.zeros(()))
    return jax.lax.scan(back, nothing, (own, _linearised(p, data, centre)), reverse=True)[1]


def _linearised(p: Values, data: Data, centre: Vector) -> _Line:
    """Each side of ln(B[t+1] + C[t]) = ln(B[t] + P(B[t])), about its own year's centre.

    The catch is on the left since it may exceed the centre's biomass, where ln(B + P(B) - C) has no tangent.
    """
    grown, growth_slope = jax.jvp(
        lambda states: _next_state(p, data, states, jnp.zeros(())), (centre,), (jnp.ones_like(centre),)
    )
    following = jnp.append(centre[1:], centre[-1])
    needed = jnp.log(jnp.exp(following) + _catches(data, len(centre)) / p["K"])
    share_left = jnp.exp(following - needed)
    slope = growth_slope / share_left
    return _Line(following + (grown - needed) / share_left - slope * centre, slope)


def _since_first(own: _Information) -> jax.Array:
    """One from the first year with an index, and rising to that from nothing in the years before it."""
    first = jnp.argmax(own.precision > 0)
    return jnp.minimum((1 + jnp.arange(len(own.precision))) / (1 + first), 1.0)


def _information_in_each_year(p: Values, data: Data, mode: Vector) -> _Information:
    path, spare = path_of(p, data, mode), (0, len(mode) - len(data.index_years))
    precision = weighted = jnp.zeros(len(mode))
    for name, index in data.indices.items():
        seen = ~jnp.isnan(index)
        weight = jnp.pad(seen / index_sd(p, data, name) ** 2, spare)
        residual = jnp.pad(jnp.log(jnp.where(seen, index, 1.0) / predicted_index(p, data, name, path)), spare)
        precision, weighted = precision + weight, weighted + weight * (mode + residual)
    return _Information(precision, weighted)
