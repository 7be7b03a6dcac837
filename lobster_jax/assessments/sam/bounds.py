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
from .biology_fields import FIELDS


class DefaultBounds(NamedTuple):
    lower: float = -np.inf
    upper: float = np.inf


LOWEST_LOG_SD = -8.0  # Below this, rounding errors in the Laplace approximation swamp the gradient.
DEFAULT_BOUNDS = {
    **dict.fromkeys(
        (
            "logSdLogN",
            "logSdLogFsta",
            "logSdLogObs",
            "sepFlogSd",
            *(own.process_sd for own in FIELDS.values()),
        ),
        DefaultBounds(lower=LOWEST_LOG_SD),
    ),
    "transfIRARdist": DefaultBounds(upper=3.4),
    "itrans_rho": DefaultBounds(upper=7.0),
}


class SamModel(Model):
    """A model whose `DEFAULT_BOUNDS` give way to a user's values and bounds, and so never refuse them."""

    def with_parameters(self, changed: Mapping[str, Parameter]) -> Model:
        parameters = {**self.parameters, **changed}
        for name in parameters.keys() & DEFAULT_BOUNDS.keys():
            with suppress(ValueError, TypeError):  # A badly formed parameter is refused below, by name.
                parameters[name] = _with_default_bounds(DEFAULT_BOUNDS[name], parameters[name])
        return super().with_parameters(parameters)


def _with_default_bounds(defaults: DefaultBounds, parameter: Parameter) -> Parameter:
    """A start beyond a default bound moves to it. Fixed elements, and those with a prior, get none."""

    def side(given: ArrayLike | None, default: float, unbounded: float) -> np.ndarray:
        # A bound that equals its default was put there by an earlier call.
        bound = np.asarray(default if given is None else given, float)
        return np.where((bound == default) & ~has_default, unbounded, bound)

    has_default = ~parameter.held() & (parameter.prior is None) & (not parameter.random)
    lower, upper = (
        side(parameter.lower, defaults.lower, -np.inf),
        side(parameter.upper, defaults.upper, np.inf),
    )
    # A default also gives way to a bound of the user's that is beyond it, on the other side.
    lower = np.where((lower == defaults.lower) & (upper <= lower), -np.inf, lower)
    upper = np.where((upper == defaults.upper) & (upper <= lower), np.inf, upper)
    start = np.where(lower == defaults.lower, np.maximum(parameter.init, lower), parameter.init)
    start = np.where(upper == defaults.upper, np.minimum(start, upper), start)
    return replace(parameter, init=start, lower=lower, upper=upper)
