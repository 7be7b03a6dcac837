"""Names for the axes and elements of arrays, so that nothing is ever 'parameter 423'."""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from ...core.errors import InputError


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

    def for_a_dataset(
        self, shapes: Mapping[str, tuple[str, tuple[int, ...]]], reserved: Collection[str] = ()
    ) -> dict[str, dict[str, np.ndarray]]:
        """The axes of variables that will lie side by side, given each one's quantity and shape.

        xarray would pad two axes of one name to one length, and take a variable named as an axis for its
        labels. So an axis gets its variable's name in front of its own if that is taken.
        """
        lengths: dict[str, int] = {}
        found: dict[str, dict[str, np.ndarray]] = {}
        for variable, (quantity, shape) in shapes.items():
            found[variable] = {}
            for dim, labels in self.axes(quantity, shape).items():
                while dim in shapes or dim in reserved or lengths.setdefault(dim, len(labels)) != len(labels):
                    dim = f"{variable}_{dim}"
                found[variable][dim] = labels
        return found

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


def as_labels(given: Iterable[object]) -> np.ndarray:
    """Numbers stay numbers. Anything else, a date or a pair, becomes its text, which can be saved."""
    labels = list(given)
    if all(isinstance(label, Real | np.bool_) for label in labels):
        return np.array(labels)
    return np.array([str(label) for label in labels])


def require_unreserved(names: Iterable[str], reserved: Collection[str], where: str) -> None:
    if taken := [name for name in names if name in reserved]:
        raise InputError(f"'{taken[0]}' names an axis of {where}. Give the quantity another name.")


def listing(names: Sequence[str], most: int = 6) -> str:
    """'a, b and c', cut short when there are many."""
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)
