"""Bounds for the parameters that often run to infinity in a sound SAM fit.

An SD may run to nothing, and a correlation to 0 or 1. SAM stops wherever the objective becomes flat, and
gives that parameter a huge error. Here it rests on a bound, at which the objective is within about 1e-5 of
its limit, and the other parameters have their errors.
"""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...engine.model.model import Model
from ...engine.model.parameter import Parameter
from .fields import FIELDS


class Edges(NamedTuple):
    lower: float = -np.inf
    upper: float = np.inf


LOWEST_LOG_SD = -8.0  # Below this, rounding errors in the Laplace approximation swamp the gradient.
EDGES = {
    **dict.fromkeys(
        (
            "logSdLogN",
            "logSdLogFsta",
            "logSdLogObs",
            "sepFlogSd",
            *(own.process_sd for own in FIELDS.values()),
        ),
        Edges(lower=LOWEST_LOG_SD),
    ),
    "transfIRARdist": Edges(upper=3.4),
    "itrans_rho": Edges(upper=7.0),
}


class SamModel(Model):
    """A model whose `EDGES` give way to a user's values and bounds, and so never refuse them."""

    def with_parameters(self, changed: Mapping[str, Parameter]) -> Model:
        parameters = {**self.parameters, **changed}
        for name in parameters.keys() & EDGES.keys():
            with suppress(ValueError, TypeError):  # A badly formed parameter is refused below, by name.
                parameters[name] = _within(EDGES[name], parameters[name])
        return super().with_parameters(parameters)


def _within(edges: Edges, parameter: Parameter) -> Parameter:
    """A start that is beyond an edge moves to it. There is no edge for a fixed element, or under a prior."""

    def side(given: ArrayLike | None, edge: float, unbounded: float) -> np.ndarray:
        # A bound that equals its edge was put there by an earlier call.
        bound = np.asarray(edge if given is None else given, float)
        return np.where((bound == edge) & ~has_edge, unbounded, bound)

    has_edge = ~parameter.held() & (parameter.prior is None) & (not parameter.random)
    lower, upper = side(parameter.lower, edges.lower, -np.inf), side(parameter.upper, edges.upper, np.inf)
    # An edge also gives way to a bound of the user's that is beyond it, on the other side.
    lower = np.where((lower == edges.lower) & (upper <= lower), -np.inf, lower)
    upper = np.where((upper == edges.upper) & (upper <= lower), np.inf, upper)
    start = np.where(lower == edges.lower, np.maximum(parameter.init, lower), parameter.init)
    start = np.where(upper == edges.upper, np.minimum(start, upper), start)
    return replace(parameter, init=start, lower=lower, upper=upper)
