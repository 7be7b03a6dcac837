"""The random effects as the sampler sees them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from .inner import Mode
from .laplace import Laplace, laplace_value, marginal
from .uncertainty import following


class Conditional(eqx.Module):
    """The Gaussian approximation at the fit, whose mean moves by `shift` for each change in x from `centre`.

    On the joint posterior it whitens the effects. On the marginal one it starts the search for their mode.
    """

    laplace: Laplace
    mode: Mode
    centre: jax.Array
    shift: jax.Array
    joint: bool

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
        def slope(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
            found, gradient, _ = marginal(self.laplace, primals[0], self._expected(primals[0]))
            return found, gradient @ tangents[0]

        return value(x)

    def effects(self, x: jax.Array, noise: jax.Array, key: Any) -> jax.Array:
        """The sampler's own effects or, if they were integrated out, a draw from their approximation."""
        if self.joint:
            return self._expected(x) + self.mode.factor.colour_noise(noise)
        mode = self._mode_at(x)
        return mode.effects + mode.factor.colour_noise(jax.random.normal(key, mode.effects.shape))

    def _expected(self, x: jax.Array) -> jax.Array:
        return self.mode.effects + self.shift @ (x - self.centre)

    def _mode_at(self, x: jax.Array) -> Mode:
        return self.laplace.mode(x, self._expected(x))


@eqx.filter_jit
def condition(laplace: Laplace, x: Any, start: Any, joint: bool) -> Conditional:
    mode = laplace.mode(x, start)
    shift = jax.jacfwd(lambda x: following(laplace.problem, x, mode))(x)
    return Conditional(laplace, mode, x, jnp.where(laplace.problem.layout.free[None], shift, 0.0), joint)
