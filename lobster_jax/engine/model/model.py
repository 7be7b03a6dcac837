"""A model: one pure function and the parameters it takes."""

import copy
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import PyTree, Values
from ...core.errors import InputError, require_known
from ...core.formatting import as_html
from .labels import Labels, as_labels
from .parameter import Changes, Parameter, declare

Start = Mapping[str, ArrayLike]  # Starting values, by parameter.


class Model:
    """A pure JAX function of `(parameters, data)`, with a `Parameter` for each name it reads.

    Args:
        function: Returns a scalar negative log-likelihood or an `Outcome`.
        parameters: By name.
        coords: Labels for each named axis, such as `{"year": range(1963, 2010)}`.
        dims: Axis names for derived quantities and observed terms, such as `{"biomass": "year"}`.
        positive: Derived quantities whose intervals are built on the log scale.
        closed_form: How many parameters the function estimates in closed form, so that AIC counts them.
        sampling: A `Coordinate` for some parameters. Each may use those before it here, and those
            not named here.
    """

    def __init__(
        self,
        function: Callable[[Values, PyTree], object],
        parameters: Mapping[str, Parameter],
        *,
        coords: Mapping[str, Iterable[object]] | None = None,
        dims: Mapping[str, str | Sequence[str]] | None = None,
        positive: Iterable[str] = (),
        closed_form: int = 0,
        sampling: Mapping[str, object] | None = None,
    ) -> None:
        if not callable(function) or not isinstance(parameters, Mapping) or not parameters:
            raise InputError("Model needs a function and then a dict with at least one Parameter.")
        declared = {name: getattr(parameter, "dims", None) for name, parameter in parameters.items()}
        axes = {**(dims or {}), **{name: names for name, names in declared.items() if names}}
        self.function, self.closed_form = function, closed_form
        self.labels = Labels(
            {name: (names,) if isinstance(names, str) else tuple(names) for name, names in axes.items()},
            {dim: as_labels(labels) for dim, labels in (coords or {}).items()},
        )
        self.positive = frozenset([positive] if isinstance(positive, str) else positive)
        self.sampling = MappingProxyType(dict(sampling or {}))
        require_known(self.sampling, parameters, "parameter")
        self._set(parameters)
        if random := [name for name in self.sampling if parameters[name].random]:
            raise InputError(
                f"'{random[0]}' is random, so a sampling coordinate cannot apply to it. Remove that."
            )

    def fix(self, values: Mapping[str, ArrayLike]) -> "Model":
        """A copy in which the named parameters are held at these values."""
        require_known(values, self.parameters, "parameter")
        held = {
            name: replace(self.parameters[name], init=self._shaped(name, values[name]), fixed=True)
            for name in values
        }
        return self.with_parameters(held)

    def changed(self, changes: Mapping[str, Changes]) -> "Model":
        """A copy with some fields of some parameters changed.

        Args:
            changes: By parameter and field, such as `{"h": {"fixed": True}}`.
        """
        require_known(changes, self.parameters, "parameter")
        return self.with_parameters(
            {name: self.parameters[name].changed(name, x) for name, x in changes.items()}
        )

    def in_one_phase(self) -> "Model":
        """A copy that estimates everything from the first phase, as suits a start near the optimum."""
        return self.with_parameters({name: replace(old, phase=1) for name, old in self.parameters.items()})

    def starting_at(self, values: Start) -> "Model":
        """A copy with new starts. Fixed elements keep their values."""
        moved = {
            name: replace(old, init=np.where(old.held(), old.init, self._shaped(name, values[name])))
            for name, old in self.parameters.items()
            if name in values
        }
        return self.with_parameters(moved)

    def _shaped(self, name: str, value: ArrayLike) -> np.ndarray:
        shape = np.shape(self.parameters[name].init)
        try:
            return np.broadcast_to(np.asarray(value, float), shape)
        except (TypeError, ValueError):
            raise InputError(
                f"Parameter '{name}' has shape {shape}. Give one number, or one an element."
            ) from None

    def with_parameters(self, changed: Mapping[str, Parameter]) -> "Model":
        """A copy with these parameters added, or in place of those of the same names.

        Args:
            changed: By name.
        """
        other = copy.copy(self)
        other._set({**self.parameters, **changed})
        return other

    def _set(self, parameters: Mapping[str, Parameter]) -> None:
        for name, parameter in parameters.items():
            declare(name, parameter, self.labels)
        self.parameters = MappingProxyType(dict(parameters))

    def __repr__(self) -> str:
        return f"Model({self._name()}; parameters: {', '.join(self.parameters)})"

    def _repr_html_(self) -> str:
        import pandas as pd

        rows = {name: parameter.described() for name, parameter in self.parameters.items()}
        return as_html(f"Model: {self._name()}", pd.DataFrame.from_dict(rows, orient="index"))

    def _name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)
