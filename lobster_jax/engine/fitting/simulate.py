"""`simulate`: new data, and new random effects, from the terms that give the likelihood."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from ...core.arrays import Array, Vector
from ...core.errors import InputError
from ...jit.program import program
from ..model.data_dependence import bind_changeably
from ..model.labels import listing, require_unreserved
from ..model.model import Model
from ..model.simulation import Simulator, make_simulator
from ..optimiser.hessians import map_rows
from ..results.fit import Fit

if TYPE_CHECKING:
    import xarray as xr

Values = dict[str, jax.Array]


def simulate(
    model: Model,
    data: object = None,
    fit: Fit | None = None,
    *,
    replicates: int = 1,
    seed: int = 0,
    process: bool = True,
) -> xr.Dataset:
    """Simulate at a fit's estimates or, with no fit, at the model's starting values.

    Observations that are missing, or have no weight, come back as NaN. If predictions use earlier
    observations, they use the simulated ones.

    Args:
        data: What the model was made for, or takes.
        replicates: How many to simulate.
        seed: Of the random numbers. The same seed gives the same result.
        process: Draw new random effects from their `process` terms and priors. Otherwise, and where they have
            neither, they keep their values.

    Returns:
        By replicate: each `observe` term's simulated values, the parameters and the derived quantities.
        A term with the same name as a quantity is called `simulated_NAME`.
    """
    import xarray as xr

    if replicates < 1:
        raise InputError("simulate needs replicates of 1 or more.")
    problem = bind_changeably(model, data, fit.estimates if fit else None)
    drawing, start = make_simulator(problem, process), (problem.layout.start, problem.starting_effects())
    quantities, observed, lost = jax.device_get(
        _simulate(drawing, *start, jax.random.key(seed), np.arange(replicates))
    )
    for caveat in drawing.caveats:
        warnings.warn(caveat, stacklevel=2)
    if names := [f"'{name}'" for name, is_lost in lost.items() if is_lost.any()]:
        warnings.warn(
            f"Some simulated values of {listing(names)} are not finite, since the model is not defined "
            "there. Check the parameter values and weights.",
            stacklevel=2,
        )

    named = dict(quantities) | {
        f"simulated_{name}" if name in quantities else name: x for name, x in observed.items()
    }
    require_unreserved(named, ["replicate"], "a simulation")
    source = dict(zip(named, [*quantities, *observed], strict=True))
    shapes = {name: (source[name], values.shape[1:]) for name, values in named.items()}
    variables = {}
    for name, axes in model.labels.for_a_dataset(shapes, reserved=["replicate"]).items():
        coords = {"replicate": np.arange(replicates), **axes}
        variables[name] = xr.DataArray(named[name], coords, list(coords))
    return xr.Dataset(variables, attrs={"simulated": "true", "seed": seed})


class _Simulated(NamedTuple):
    quantities: Values
    observed: Values
    lost: Values  # By term, whether any value that should be finite is not.


@program
def _simulate(
    drawing: Simulator, x: Vector, effects: Vector, key: jax.Array, replicates: Array
) -> _Simulated:
    def one(replicate: jax.Array) -> _Simulated:
        drawn = drawing.draw(x, effects, jax.random.fold_in(key, replicate))
        lost = {
            name: (term.present() & ~term.is_finite(drawn.observed[name])).any()
            for name, term in drawing.problem.at(x, effects).observations.items()
        }
        return _Simulated(drawn.problem.at(x, drawn.effects).quantities(), drawn.observed, lost)

    return map_rows(one, replicates)
