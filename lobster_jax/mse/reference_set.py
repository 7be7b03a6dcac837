"""`ReferenceSet`: several operating models, each with a weight."""

from collections.abc import Mapping
from numbers import Real
from typing import TypeAlias

import numpy as np

from ..core.errors import InputError, require_known
from .loop import OperatingModel

MODEL, WEIGHT = "operating_model", "weight"  # In a result: the axis of the set, and its coordinate.
FACTOR_PREFIX = "factor_"  # Each factor's levels are a coordinate of a result, under this and its name.
MAX_MODELS = 10_000


class ReferenceSet:
    """Operating models that stand for what is not known about a stock, for use in place of a single one.

    Summaries pool them by their weights. Those of one structure are compiled once between them. Each has its
    own random numbers, which all the rules share.

    Args:
        models: By name. They must all have the same years.
        weights: By name, each model's plausibility; they need not add up to 1. By default they are equal.
        factors: By model, its level of each factor, such as `{"slow": {"steepness": 0.6, "M": "low"}}`.
        robustness: Further models by name. They have no weight, and are reported rule by rule.
    """

    def __init__(
        self,
        models: Mapping[str, OperatingModel],
        weights: Mapping[str, float] | None = None,
        *,
        factors: Mapping[str, Mapping[str, object]] | None = None,
        robustness: Mapping[str, OperatingModel] | None = None,
    ) -> None:
        robustness = robustness or {}
        if not isinstance(models, Mapping) or not 0 < len(models) <= MAX_MODELS - len(robustness):
            raise InputError(
                f"A reference set needs a dict of 1 to {MAX_MODELS:,} operating models, by name."
            )
        if twice := models.keys() & robustness.keys():
            raise InputError(f"'{twice.pop()}' names both a weighted and a robustness model. Rename one.")
        self.models = {str(name): model for name, model in {**models, **robustness}.items()}
        shares = checked_weights(dict.fromkeys(models, 1.0) if weights is None else weights, list(models))
        self.weights = dict.fromkeys(self.models, 0.0) | {str(name): share for name, share in shares.items()}
        require_known(map(str, factors or ()), self.models, "operating model")
        self.factors = {str(name): dict(levels) for name, levels in (factors or {}).items()}

    def weighted(self) -> "ReferenceSet":
        """Return the set without the robustness models at its end. The others keep their random numbers."""
        names = list(self.models)[: max(np.flatnonzero(list(self.weights.values()))) + 1]
        return ReferenceSet(
            {name: self.models[name] for name in names},
            {name: self.weights[name] for name in names},
            factors={name: self.factors[name] for name in names if name in self.factors},
        )

    def coordinates(self) -> dict[str, object]:
        """Return those of a result: each model's name, weight and levels."""
        found: dict[str, object] = {MODEL: list(self.models), WEIGHT: (MODEL, list(self.weights.values()))}
        for factor in dict.fromkeys(factor for levels in self.factors.values() for factor in levels):
            levels = [str(self.factors.get(name, {}).get(factor, "")) for name in self.models]
            found[FACTOR_PREFIX + factor] = (MODEL, levels)
        return found

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}: {weight:.3g}" for name, weight in self.weights.items())
        return f"ReferenceSet({listed})"


Truths: TypeAlias = OperatingModel | ReferenceSet


def checked_weights(weights: Mapping[str, float], names: list[str]) -> dict[str, float]:
    """Return the weights of these names as shares that add up to 1."""
    if not isinstance(weights, Mapping):
        raise InputError(f"Give the weights by name, such as {{'{names[0]}': 0.75}}.")
    require_known(weights, names, "operating model to give a weight to called")
    for name in names:
        if name not in weights:
            raise InputError(f"'{name}' has no weight. Give it one, or make it a robustness model.")
        if not isinstance(weights[name], Real) or not 0 <= weights[name] < np.inf:
            raise InputError(
                f"The weight of '{name}' is {weights[name]!r}. A weight cannot be negative or unknown."
            )
    if not (total := sum(weights.values())) > 0:
        raise InputError("Every weight is 0. Give at least one operating model a weight above 0.")
    return {name: float(weights[name] / total) for name in names}


def first_model(truths: Truths) -> OperatingModel:
    return next(iter(truths.models.values())) if isinstance(truths, ReferenceSet) else truths


def pooled_models(truths: Truths) -> Truths:
    """Return what a search needs, which leaves out any robustness models."""
    return truths.weighted() if isinstance(truths, ReferenceSet) else truths
