"""A management procedure with an assessment inside it."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Count, Flag, Mask, Numeric, Vector
from ...core.errors import require_known
from ...engine.optimiser.bounds import Bounds
from ...engine.optimiser.convergence import CONVERGED_GAIN, Status
from ...engine.optimiser.hessians import second_order_by_chunks
from ...engine.optimiser.minimise import minimise
from ...engine.optimiser.objective import Point, ValueAndGradient
from ...fisheries.production import msy_reference_points
from ...mse.loop import Observation
from ...mse.rules import latest_indices, require, setting
from .population import trajectory

MAX_GRADIENTS = 40
MIN_SIGMA = 0.01
ZERO_SHARE = 0.1


class History(eqx.Module):
    """Catches and log indices, with room for every year to come, as an objective in ln K and ln r.

    Each index's q and sigma take their closed-form estimates. Catches to come are 0, and indices NaN.
    """

    catch: jax.Array
    log_indices: jax.Array
    shape: Numeric
    singular: ClassVar[float] = 1e-9

    def stock(self, x: Vector) -> dict[str, jax.Array]:
        return {"K": jnp.exp(x[0]), "r": jnp.exp(x[1]), "p": jnp.asarray(self.shape)}

    def objective(self, x: Vector) -> jax.Array:
        biomass, _, crash = trajectory(self.stock(x), self.catch)
        seen = ~jnp.isnan(self.log_indices)
        count = jnp.maximum(seen.sum(0), 1)[None]
        errors = jnp.where(seen, self.log_indices - jnp.log(biomass)[:, None], 0.0)
        errors = seen * (errors - errors.sum(0, keepdims=True) / count)
        variances = jnp.sum(errors**2, 0, keepdims=True) / count + MIN_SIGMA**2
        return jnp.sum(count * jnp.log(variances)) / 2 + jnp.sum(crash)

    def first_order(self, x: Vector, memory: None) -> ValueAndGradient:
        return ValueAndGradient(*jax.value_and_grad(self.objective)(x), memory)

    def second_order(self, x: Vector, memory: None, free: Mask) -> Point:
        return second_order_by_chunks(self, x, memory, free)


class _Memory(NamedTuple):
    history: History
    known: Count | int  # How many years of it have passed.
    estimate: jax.Array
    failed: Flag | bool
    begun: Flag | bool


class RefitRule(eqx.Module):
    """Each year, refit a production model to all catches and indices so far, and set the TAC from it.

    The total catch is `fraction` of Umsy times this year's estimated biomass B, and less in proportion where
    B is under `trigger` times Bmsy. The TAC is that less last year's catch outside the TAC, and changes by at
    most `max_change`. The model starts at K, and has the fixed `shape` p: 1 for Schaefer, 0 for Fox.

    A fit fails if it does not converge, puts K on a bound, or needs the biomass floor. The TAC then stays as
    it was, and the indicator `failed_fits` counts the year.

    Args:
        fraction: Of Umsy.
        trigger: The share of Bmsy below which the harvest rate is cut.
        max_change: The greatest relative change in the TAC.
        shape: p, which is 1 for Schaefer and 0 for Fox.
    """

    fraction: float = setting(default=0.8)
    trigger: float = setting(default=1.0)
    max_change: float = setting(default=0.2)
    shape: float = setting(default=1.0)

    family: ClassVar[str] = "refit"
    tuned_setting: ClassVar[str] = "fraction"

    def __check_init__(self) -> None:
        require(
            (self.fraction >= 0) & (self.trigger > 0) & (self.max_change >= 0) & (self.shape >= 0),
            "A refit rule needs fraction, max_change and shape of 0 or more, and trigger above 0.",
        )

    def init(self, observation: Observation) -> _Memory:
        require_known(["catch_history", "index_history", "catch", "tac"], observation, "observation")
        past, room = observation["catch_history"], (0, len(observation["years"]))
        log_indices = jnp.pad(
            jnp.log(_above_zero(observation["index_history"], observation["index_history"])),
            (room, (0, 0)),
            constant_values=jnp.nan,
        )
        return _Memory(
            History(jnp.pad(past, room), log_indices, self.shape), len(past), _first_guess(past), False, False
        )

    def step(self, memory: _Memory, observation: Observation) -> tuple[_Memory, jax.Array]:
        history, known = memory.history, memory.known + memory.begun
        new = memory.begun & (jnp.arange(len(history.catch)) == known - 1)
        history = History(
            jnp.where(new, observation["catch"], history.catch),
            jnp.where(
                new[:, None],
                jnp.log(_above_zero(latest_indices(observation)[None], jnp.exp(history.log_indices))),
                history.log_indices,
            ),
            self.shape,
        )
        largest = jnp.log(history.catch.max())
        bounds = Bounds(jnp.array([largest, np.log(0.005)]), jnp.array([largest + np.log(1e4), np.log(2.0)]))
        # A new catch can crash last year's estimate of the stock, and then a fresh start does better.
        crashes = trajectory(history.stock(memory.estimate), history.catch).crash.any()
        start = jnp.clip(jnp.where(crashes, _first_guess(history.catch), memory.estimate), *bounds)
        solution = minimise(history, start, bounds, jnp.ones(2, bool), MAX_GRADIENTS, None, CONVERGED_GAIN)

        stock = history.stock(solution.point.x)
        biomass, _, crash = trajectory(stock, history.catch)
        failed = (solution.status != Status.CONVERGED) | solution.step.held[0] | crash.any()
        (bmsy, msy), previous = msy_reference_points(stock["r"], stock["K"], self.shape), observation["tac"]
        status = biomass[known] / bmsy
        total = self.fraction * msy * status * jnp.minimum(status / self.trigger, 1.0)
        wanted = jnp.maximum(total - jnp.maximum(observation["catch"] - previous, 0.0), 0.0)
        most = jnp.where(previous > 0, self.max_change * previous, jnp.inf)
        tac = jnp.where(failed, previous, jnp.clip(wanted, previous - most, previous + most))
        estimate = jnp.where(failed, _first_guess(history.catch), solution.point.x)
        return _Memory(history, known, estimate, failed, True), tac

    def failed(self, memory: _Memory) -> Flag | bool:
        return memory.failed

    def in_words(self) -> str:
        named = {1.0: "Schaefer model", 0.0: "Fox model"}
        fitted = named.get(float(self.shape), f"production model with a shape p of {self.shape:g}")
        limit = f"; changes of at most {100 * self.max_change:g}%" if np.isfinite(self.max_change) else ""
        rate = f"{100 * self.fraction:g}% of Fmsy from a yearly {fitted}"
        return f"{rate}, reduced when the biomass is below {self.trigger:g} Bmsy{limit}"


def _above_zero(indices: jax.Array, past: jax.Array) -> jax.Array:
    """A zero has no logarithm, and counts as a share of the series' lowest positive value."""
    lowest = jnp.min(jnp.where(past > 0, past, jnp.inf), 0, keepdims=True)
    return jnp.where(indices <= 0, ZERO_SHARE * lowest, indices)


def _first_guess(catch: jax.Array) -> jax.Array:
    return jnp.log(jnp.array([10 * catch.max(), 0.4]))
