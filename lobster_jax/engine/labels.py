"""Names for the axes and elements of arrays, so that nothing is ever 'parameter 423'."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..core.errors import InputError


@dataclass(frozen=True)
class Labels:
    """`dims` gives the axis names of a quantity, and `coords` the labels along an axis."""

    dims: Mapping[str, tuple[str, ...]]
    coords: Mapping[str, np.ndarray]

    def axes(self, name: str, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """The name and labels of each axis. Unlabelled axes count from 0, as Python does."""
        dims = self.dims.get(name) or tuple(f"{name}_dim_{axis}" for axis in range(len(shape)))
        if len(dims) != len(shape) or len(set(dims)) != len(dims):
            raise InputError(f"'{name}' has shape {shape} but dims {dims}. Give each axis its own name.")
        axes = {dim: self.coords.get(dim, np.arange(n)) for dim, n in zip(dims, shape, strict=True)}
        for (dim, labels), n in zip(axes.items(), shape, strict=True):
            if len(labels) != n:
                raise InputError(
                    f"'{name}' has {n} elements along '{dim}', but coords gives {len(labels)} labels for it. "
                    "Make them agree, or give this axis another name."
                )
        return axes

    def elements(self, name: str, shape: tuple[int, ...]) -> list[str]:
        """A name for every element, in row order: 'K', 'biomass[1963]', 'F[1990,3]'."""
        if not shape:
            return [name]
        texts = [[str(label) for label in labels] for labels in self.axes(name, shape).values()]
        return [f"{name}[{','.join(place)}]" for place in itertools.product(*texts)]

    def element(self, name: str, shape: tuple[int, ...], position: int | np.integer) -> str:
        """The name of the element at one flat `position`."""
        if not shape:
            return name
        place = zip(self.axes(name, shape).values(), np.unravel_index(position, shape), strict=True)
        return f"{name}[{','.join(str(labels[i]) for labels, i in place)}]"


def listing(names: list[str], most: int = 6) -> str:
    """'a, b and c', cut short when there are many."""
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)
