"""The shape of the production curve, p, from its name or from Bmsy/K."""

import math

from ...core.errors import InputError, require_known
from ...engine.model.parameter import Changes, Parameter
from ...fisheries.priors import LogNormalShape

SHAPES = {"schaefer": 1.0, "fox": 0.0, "pella-tomlinson": None}
LOWEST, HIGHEST = 0.01, 5.0  # The usual bounds of an estimated p.


def peak_of(p: float) -> float:
    """Bmsy/K, the share of K at which production is greatest."""
    return math.exp(-math.log1p(p) / p if p else -1)


def shape_parameter(
    shape: str, bmsy_over_k: float | None, shape_sd: float | None, changes: Changes
) -> Parameter:
    """p, before the user's `changes` to it, which must not contradict a `bmsy_over_k`."""
    require_known([shape], SHAPES, "production shape")
    named = SHAPES[shape]
    if bmsy_over_k is None:
        if shape_sd is not None:
            raise InputError("shape_sd is the spread of a prior about bmsy_over_k. Give that too.")
        if named is None:
            return Parameter(1.0, lower=LOWEST, upper=HIGHEST)
        return Parameter(named, lower=0.0, fixed=True)

    if named is not None:
        raise InputError(
            f"A {shape.title()} model has a Bmsy/K of {peak_of(named):.3g}. To use bmsy_over_k, set shape to "
            '"pella-tomlinson".'
        )
    if changes.keys() & ({"prior", "init", "fixed"} if shape_sd is None else {"prior"}):
        raise InputError("bmsy_over_k and the parameter p both set the shape. Remove p from the parameters.")
    p = _shape_with_peak(bmsy_over_k)
    if shape_sd is None:
        return Parameter(p, lower=0.0, fixed=True)
    if not 0 < shape_sd < math.inf:
        raise InputError(f"shape_sd is {shape_sd:g}. Give an SD above 0, or leave it out to fix the shape.")
    return Parameter(
        max(p, LOWEST), lower=LOWEST, upper=HIGHEST, prior=LogNormalShape(1 + p, float(shape_sd))
    )


def _shape_with_peak(bmsy_over_k: float) -> float:
    from scipy.optimize import brentq

    if not peak_of(0) <= bmsy_over_k <= peak_of(HIGHEST):
        raise InputError(
            f"bmsy_over_k is {bmsy_over_k:g}. Give one from 0.368 to 0.698. This model has no curve that "
            "peaks below Fox's, at 1/e = 0.368 of K."
        )
    return float(brentq(lambda p: peak_of(p) - bmsy_over_k, 0.0, HIGHEST, xtol=1e-14))
