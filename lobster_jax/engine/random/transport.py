"""Random effects made from standard normal noise by a function that their model supplies.

One whitening at the fit cannot follow the effects as their SD changes, and so leaves a funnel. This can.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from ...core.arguments import Split
from ...core.arrays import Array, PyTree, Scalar, Values, Vector
from ...core.tracing import Traced, trace
from ..model import Model
from ..problem import Problem
from ..traced_model import Parameters


class Moved(NamedTuple):
    effects: Vector
    log_jacobian: Scalar  # Of the effects by the noise.


@dataclass(frozen=True)
class Transport:
    """For `Model(sampling=)`: `move(noise, mode at the fit, fixed effects, data)`, one to one in the noise.

    Any such function leaves the posterior unchanged. The nearer that it comes to drawing the effects from
    their distribution given the fixed effects, the better the chains mix.
    """

    move: Callable[[Vector, Vector, Values, PyTree], Moved]


class Transported(eqx.Module):
    """Takes the place of a `Conditional` in a sampler's space."""

    problem: Problem
    move: Traced
    mode: Vector

    @property
    def size(self) -> int:
        return len(self.mode)

    def objective(self, x: jax.Array, noise: jax.Array) -> jax.Array:
        moved = self._moved(x, noise)
        return self.problem.joint(x, moved.effects) - moved.log_jacobian

    def effects(self, x: jax.Array, noise: jax.Array, key: jax.Array | None) -> Vector:
        return self._moved(x, noise).effects

    def _moved(self, x: jax.Array, noise: jax.Array) -> Moved:
        return self.move(
            noise, self.mode, Parameters(self.problem.layout.unpack(x)), self.problem.given_data()
        )


def transported(model: Model, problem: Problem, data: Split, mode: Vector) -> Transported | None:
    """None unless the model has one for its only random effect, which is whole and has no bounds."""
    slot, *others = problem.effects.slots
    given = model.sampling.get(slot.name)
    is_plain = slot.shape == (len(mode),) and problem.effects.free.all() and not problem.bounded_effects
    if others or not isinstance(given, Transport) or not is_plain:
        return None

    def move(noise: Vector, mode: Vector, parameters: Parameters, arrays: Sequence[Array]) -> Moved:
        return given.move(noise, mode, parameters, data.rebuild(arrays))

    parameters = Parameters({fixed.name: np.zeros(fixed.shape) for fixed in problem.layout.slots})  # type: ignore[misc]
    return Transported(problem, trace(move, mode, mode, parameters, data.arrays), mode)
