"""Reference points defined by a maximum or a root, with derivatives from the implicit function theorem."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..core.arrays import Array, Numeric, PyTree
from ..core.roots import find_increasing_root


class SustainableYield(NamedTuple):
    """MSY, and the spawning biomass and fishing pressure that give it."""

    catch: Array
    biomass: Array
    rate: Array


def best_rate(
    equilibrium_yield: Callable[[jax.Array, PyTree], jax.Array], most: float, arguments: PyTree
) -> jax.Array:
    """Find the harvest rate in (0, `most`) that maximises `equilibrium_yield(rate, arguments)`, a share of K.

    A vanishing barrier gives a maximum just under `most` where the yield is still rising there.
    """

    def loss(u: jax.Array, arguments: PyTree) -> jax.Array:
        return 1e-12 * jax.nn.softplus(u) - equilibrium_yield(most * jax.nn.sigmoid(u), arguments)

    return most * jax.nn.sigmoid(find_increasing_root(jax.grad(loss), -2.0, arguments))


def replacement_catch(
    change: Callable[[jax.Array, PyTree], jax.Array], scale: Numeric, arguments: PyTree
) -> jax.Array:
    """Find the catch at which `change(catch, arguments)` in biomass is zero. `scale` is its rough size.

    It is negative if the stock falls even with no catch.
    """

    def shortfall(u: jax.Array, both: tuple[Numeric, PyTree]) -> jax.Array:
        scale, arguments = both
        return -change(u * scale, arguments)

    return find_increasing_root(shortfall, jnp.asarray(0.5), (scale, arguments)) * scale
