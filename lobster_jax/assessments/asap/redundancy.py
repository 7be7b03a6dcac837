"""Selectivity parameters that, at an optimum, could move without changing any F or catchability.

A knife-edged logistic has one. So has an index with a value for an age that it does not count, and a
selectivity by age with no value fixed. ADMB's barrier at the bounds gives them a curvature, so ASAP has
errors for such a fit.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Values
from ...engine.model.model import Model
from ...jit.program import quick_program
from .data import Data
from .population import catchability, reconstruct

SELECTIVITIES = ("sel_params", "index_sel_params")
SCALES = ("log_Fmult_year1", "log_Fmult_devs", "log_q_year1")
NO_EFFECT = 1e-3  # A move of one changes the rates at age by less than this share of their largest.


def redundant_selectivity(
    model: Model, data: Data, estimates: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """By parameter, a mask of the fewest elements to hold so that each of the rest has its own effect."""
    from scipy.linalg import qr

    p = {name: jnp.asarray(estimates[name], float) for name in model.parameters}
    slopes = jax.device_get(_slopes_of_rates(p, data))
    places, columns = [], []
    for name, slope in slopes.items():
        given = model.parameters[name]
        is_penalised = (data.elements[name].weight > 0).reshape(-1, *[1] * (p[name].ndim - 1))
        is_free = np.broadcast_to(~given.held() & ~is_penalised & (given.prior is None), p[name].shape)
        places += [(name, int(place)) for place in np.flatnonzero(is_free)]
        columns.append(slope.reshape(len(slope), -1)[:, is_free.ravel()])
    jacobian = np.hstack(columns)
    if not (places and np.isfinite(jacobian).all()):
        return {}
    squares, directions = np.linalg.eigh(jacobian.T @ jacobian)
    may_be_held = np.array([name in SELECTIVITIES for name, _ in places])
    idle = directions[:, squares < NO_EFFECT**2] * may_be_held[:, None]
    if not idle.size:
        return {}
    triangle, order = qr(idle.T, mode="r", pivoting=True)
    held: dict[str, np.ndarray] = {}
    for column in order[: np.sum(abs(np.diag(triangle)) > NO_EFFECT)]:
        name, place = places[column]
        held.setdefault(name, np.zeros(p[name].shape, bool))[place] = True
    return held


@quick_program
def _slopes_of_rates(p: Values, data: Data) -> dict[str, jax.Array]:
    def rates(moved: dict[str, jax.Array]) -> jax.Array:
        values = {**p, **moved}
        indices = jnp.stack([catchability(values, data, i) for i in range(len(data.surveys))])
        at_age = jnp.concatenate([reconstruct(values, data).fleet_F, indices])
        largest = jax.lax.stop_gradient(at_age.max(-1, keepdims=True))
        return jnp.ravel(at_age / jnp.where(largest > 0, largest, 1.0))

    return jax.jacfwd(rates)({name: jnp.asarray(p[name]) for name in (*SELECTIVITIES, *SCALES) if name in p})
