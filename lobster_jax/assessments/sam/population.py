"""SAM's stock: what its states imply, and how each year's states follow from the last."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, Values
from ...fisheries.baranov import array_namespace, caught
from ...fisheries.recruitment import log_beverton_holt, log_hockey_stick, log_ricker
from .configuration import NONE
from .data import Biology, Data

HOCKEY_STICK = 61  # A value of stockRecruitmentModelCode.
CURVES: dict[int, Callable[..., Array]] = {
    1: log_ricker,
    2: log_beverton_holt,
    HOCKEY_STICK: log_hockey_stick,
}
# The mode of the numbers often puts one year's SSB on the hockey stick's corner, where Newton's method cannot
# settle. So the corner is rounded over this distance in log SSB. Elsewhere the curve is exactly SAM's.
CORNER_ROUNDING = 1e-3
SEPARABLE, NEARLY_PARALLEL = 3, 4  # Values of corFlag.
NEARLY_PARALLEL_CORRELATION = 0.99


class Stock(NamedTuple):
    """By year and age. N is at the start of the year."""

    ln_N: jax.Array
    ln_F: jax.Array  # Void where an age is not fished.
    F: jax.Array
    biology: Biology

    @property
    def Z(self) -> jax.Array:
        return self.F + self.biology.M

    @property
    def N(self) -> jax.Array:
        return jnp.exp(self.ln_N)

    def rows(self, rows: slice) -> "Stock":
        return Stock(self.ln_N[rows], self.ln_F[rows], self.F[rows], self.biology.rows(rows))

    def catch_numbers(self) -> jax.Array:
        return caught(self.N, self.F, self.Z)

    def ssb(self) -> jax.Array:
        return self.biology.schedule(self.F).spawners(self.N, 1.0)


def stock_of(ln_N: Array, F_states: Array, biology: Biology, data: Data) -> Stock:
    ln_F = by_age(jnp.asarray(F_states), data)
    is_fished = np.array(data.F_state) != NONE
    return Stock(
        jnp.asarray(ln_N), ln_F, jnp.exp(ln_F) if is_fished.all() else is_fished * jnp.exp(ln_F), biology
    )


def by_age(F_states: Array, data: Data) -> jax.Array:
    """Each age's state, along the last axis. One that is not fished takes the first."""
    if data.F_state == tuple(range(len(data.F_state))):
        return F_states  # type: ignore[return-value]
    return array_namespace(F_states).stack([F_states[..., max(state, 0)] for state in data.F_state], -1)


def F_at_age(F_states: Array, data: Data) -> Array:
    return array_namespace(F_states).exp(by_age(F_states, data)) * (np.array(data.F_state) != NONE)


def fbar(F: Array, data: Data) -> Array:
    return F[..., slice(*data.fbar_columns)].mean(-1)


def elements_by_key(p: Values, name: str, key: Sequence[int] | Array) -> jax.Array:
    """A parameter's elements by a key, with 0 where the key has none."""
    if name not in p:
        return jnp.zeros(np.shape(key))
    return jnp.append(p[name], 0.0)[jnp.asarray(key)]


def expected_F_states(p: Values, previous: jax.Array, data: Data) -> jax.Array:
    """A year after `previous`. They take a random walk, unless F is separable."""
    if data.F_correlation != SEPARABLE:
        return previous
    to_states, is_level = _separable_basis(data)
    parts = previous @ np.linalg.inv(to_states).T
    persistence = jnp.tanh(p["sepFlogitRho"])[1 * is_level]
    shifts = np.where(is_level, -1, 1) * p["sepFalpha"]
    return (persistence * parts + shifts) @ to_states.T


def _separable_basis(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """Separable F has these parts: each state but the last less the mean of all, and then that mean.

    Returns the matrix that turns the parts into the states, and which part is the mean.
    """
    count = len(data.F_sd_key)
    is_level = np.arange(count) == count - 1
    return np.linalg.inv(np.where(is_level[:, None], 1 / count, np.eye(count) - 1 / count)), is_level


def F_step_covariance(p: Values, data: Data) -> jax.Array:
    if data.F_correlation == SEPARABLE:
        to_states, is_level = _separable_basis(data)
        root = to_states * jnp.exp(p["sepFlogSd"])[1 * is_level]
        return root @ root.T
    sd, states = jnp.exp(elements_by_key(p, "logSdLogFsta", data.F_sd_key)), np.arange(len(data.F_sd_key))
    apart = abs(states[:, None] - states)
    if data.F_correlation == NEARLY_PARALLEL:
        return jnp.outer(sd, sd) * np.where(apart, NEARLY_PARALLEL_CORRELATION, 1.0)
    if "itrans_rho" not in p:
        return jnp.diag(sd**2)
    # Powers by products, whose derivatives are right where rho is zero.
    powers = jnp.cumprod(jnp.where(states > 0, jnp.tanh(p["itrans_rho"]), 1.0))
    return jnp.outer(sd, sd) * powers[np.minimum(apart, 1) if data.F_correlation == 1 else apart]


def process_error_mean(sd: Array, data: Data) -> Array:
    """Of log numbers, by age. logNMeanAssumption makes the prediction their median, mean or mode."""
    assumption = np.array(data.N_mean_assumption)[np.minimum(np.arange(len(data.N_sd_key)), 1)]
    return np.array([0.0, -0.5, 1.0])[assumption] * sd**2


def expected_survivors(stock: Stock, data: Data) -> jax.Array:
    """Log numbers of all ages but the first, in each year after the first."""
    left = (stock.ln_N - stock.Z)[:-1]
    oldest = jnp.logaddexp(left[:, -2:-1], left[:, -1:]) if data.plus_group else left[:, -2:-1]
    return jnp.hstack([left[:, :-2], oldest])


def expected_recruits(p: Values, stock: Stock, data: Data, rounding: float = CORNER_ROUNDING) -> Array:
    """Their logarithm, in each year after the first. `rounding` is that of a hockey stick's corner."""
    if data.recruitment in CURVES:
        parents = np.maximum(np.arange(1, len(data.years)) - data.youngest, 0)
        options = {"rounding": rounding} if data.recruitment == HOCKEY_STICK else {}
        return CURVES[data.recruitment](jnp.log(stock.ssb())[parents], *p["rec_pars"], **options)
    return stock.ln_N[:-1, 0] if data.recruitment == 0 else p["rec_pars"][data.recruitment_period[1:]]
