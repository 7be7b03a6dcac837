"""The random effects as the sampler sees them: as functions of standard normal noise.

One whitening at the fit cannot follow the effects as their SD changes, and so leaves a funnel. This can.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Array, PyTree, Scalar, Values, Vector
from ...jit.data import Split
from ...jit.program import quick_program
from ...jit.trace import Traced, trace
from ..laplace.banded import Laplace, following, laplace_value, marginal
from ..laplace.marginal import MarginalObjective
from ..laplace.mode import Mode
from ..model.model import Model
from ..model.problem import Problem
from ..model.traced_model import Parameters
from ..sparse.factor import Factor


class Conditional(eqx.Module):
    """The Gaussian approximation at the fit, whose mean moves by `shift` for each change in x from `centre`.

    On the joint posterior it whitens the effects. On the marginal one it starts the search for their mode.
    """

    laplace: Laplace
    mode: Mode[Factor]
    centre: Vector
    shift: jax.Array
    joint: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        """How many coordinates the effects add to the sampler's."""
        return len(self.mode.effects) * self.joint

    def objective(self, x: jax.Array, noise: jax.Array) -> jax.Array:
        if self.joint:
            return self.laplace.problem.joint(x, self.effects(x, noise, None))

        @jax.custom_jvp
        def value(x: jax.Array) -> jax.Array:
            return laplace_value(self._mode_at(x))

        @value.defjvp
        def slope(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
            found = marginal(self.laplace, primals[0], self._expected(primals[0]))
            return found.value, jnp.dot(found.gradient, tangents[0])

        return value(x)

    def effects(self, x: jax.Array, noise: jax.Array, key: jax.Array | None) -> Vector:
        """The sampler's own effects or, if they were integrated out, a draw from their approximation."""
        if self.joint or key is None:
            return self._expected(x) + self.mode.factor.colour_noise(noise)
        mode = self._mode_at(x)
        return mode.effects + mode.factor.colour_noise(jax.random.normal(key, mode.effects.shape))

    def _expected(self, x: jax.Array) -> Vector:
        return self.mode.effects + self.shift @ (x - self.centre)

    def _mode_at(self, x: jax.Array) -> Mode[Factor]:
        return self.laplace.mode(x, self._expected(x))


def condition(objective: MarginalObjective, x: Vector, start: Vector, joint: bool) -> Conditional:
    laplace = Laplace(objective.problem, objective.assembly.band)
    mode, shift = _mode_and_shift(laplace, x, start)
    return Conditional(laplace, mode, x, shift, joint)


@quick_program
def _mode_and_shift(laplace: Laplace, x: Vector, start: Vector) -> tuple[Mode[Factor], jax.Array]:
    mode = laplace.mode(x, start)
    shift = jax.jacfwd(lambda x: following(laplace.problem, x, mode))(x)
    return mode, jnp.where(laplace.problem.layout.free[None], shift, 0.0)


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
