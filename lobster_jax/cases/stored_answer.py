"""The answer that another program stored with its files, and how near a fit comes to it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import PyTree
from ..engine.fitting.objective_at import objective
from ..engine.model.model import Model
from ..engine.model.problem import Problem, bind
from ..jit.program import quick_program

OBJECTIVE_TOLERANCE = 1e-4
SERIES_TOLERANCE = 1e-3  # This and the next are shares of the stored value.
ERROR_TOLERANCE = 0.01
NEGLIGIBLE = 1e-6  # A value under this share of its series' largest is judged as if it were that large.
FINEST_CLAIM = 1e-12


class Distance(NamedTuple):
    """How far our values are from the stored ones. A value of ours that is not a number is infinitely far.

    `objective` is ours less theirs. `series` has the largest relative difference in each stored series.
    """

    objective: float
    series: dict[str, float]


@dataclass(frozen=True)
class StoredAnswer:
    """What another program found for the model and data that a case imports.

    Attributes:
        program: Such as "SAM".
        source: Such as "SAM's saved fit".
        estimates: The fixed effects, under our names and in our shapes. Random effects serve as starts.
        series: Their derived quantities under our names, with SSB first. NaN elements are not compared.
        std_errors: Of those series, on the natural scale, where they are known.
        rounding: Half of the last digit of the objective, if it was stored as text.
        remedy: Sentences that say what to do if the case turns out to be a different model.
        as_stored: Where we knowingly treat these data in another way: a model that treats them as the other
            program does and starts at its estimates, with its data. It is evaluated in place of ours.
        known_difference: Sentences that say why our optimum may then be the better.
    """

    program: str
    source: str
    objective: float
    estimates: Mapping[str, ArrayLike]
    series: Mapping[str, np.ndarray]
    std_errors: Mapping[str, np.ndarray] = field(default_factory=dict)
    rounding: float = 0.0
    remedy: str = ""
    as_stored: tuple[Model, PyTree] | None = None
    known_difference: str = ""

    @property
    def tolerance(self) -> float:
        """The largest difference at which two objectives are the same."""
        return OBJECTIVE_TOLERANCE + self.rounding

    def distance(self, value: float, quantities: Mapping[str, ArrayLike]) -> Distance:
        """From our objective's `value`, and our derived `quantities` at the same parameters."""
        difference = value - self.objective
        return Distance(
            difference if math.isfinite(difference) else math.inf, _differences(quantities, self.series)
        )

    def agrees(self, distance: Distance) -> bool:
        are_close = all(difference <= SERIES_TOLERANCE for difference in distance.series.values())
        return abs(distance.objective) <= self.tolerance and are_close

    def differing_errors(self, std_errors: Mapping[str, ArrayLike]) -> dict[str, float]:
        """The series whose standard errors are not the stored ones, with the largest relative difference."""
        found = _differences(std_errors, self.std_errors)
        return {name: difference for name, difference in found.items() if difference > ERROR_TOLERANCE}

    def start_for(self, model: Model) -> dict[str, np.ndarray]:
        """The stored estimates, moved inside the model's bounds. A ValueError says that they do not fit."""
        start = {}
        for name, parameter in model.parameters.items():
            if name not in self.estimates:
                continue
            value, shape = np.asarray(self.estimates[name], float), np.shape(parameter.init)
            if value.size != math.prod(shape):
                raise ValueError(
                    f"it has {value.size} values of {name}, and the model has {math.prod(shape)}"
                )
            start[name] = parameter.nearest_allowed(value.reshape(shape))
        return start

    def distance_at_estimates(self, model: Model, data: PyTree) -> Distance:
        """With `model` evaluated at the stored estimates, and any random effects at their mode."""
        started, data = self.as_stored or (model.starting_at(self.start_for(model)), data)
        found = objective(started, data)
        if not math.isfinite(found.value):
            return self.distance(found.value, {})
        problem = bind(started, data, found.effects).without_draws()
        return self.distance(found.value, jax.device_get(_quantities_at_start(problem)))


@quick_program
def _quantities_at_start(problem: Problem) -> dict[str, jax.Array]:
    return problem.at(problem.layout.start).quantities()


def _differences(ours: Mapping[str, ArrayLike], theirs: Mapping[str, np.ndarray]) -> dict[str, float]:
    return {
        name: _largest_difference(np.ravel(ours.get(name, np.nan)), np.ravel(stored))
        for name, stored in theirs.items()
        if not np.isnan(stored).all()
    }


def _largest_difference(ours: np.ndarray, theirs: np.ndarray) -> float:
    if ours.size != theirs.size:
        return math.inf
    is_known = ~np.isnan(theirs)
    ours, theirs = ours[is_known], theirs[is_known]
    with np.errstate(all="ignore"):
        scale = np.maximum(abs(theirs), NEGLIGIBLE * abs(theirs).max())
        largest = float(np.where(ours == theirs, 0.0, abs(ours - theirs) / scale).max())
    return largest if math.isfinite(largest) else math.inf


def rounded_up(difference: float) -> str:
    """To one figure, such as 3e-7, so that it never claims more than was measured."""
    digits, exponent = f"{max(difference, FINEST_CLAIM):.6e}".split("e")
    figure = math.ceil(float(digits))
    return f"1e{int(exponent) + 1}" if figure == 10 else f"{figure}e{int(exponent)}"
