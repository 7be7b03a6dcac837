"""The protocols for a function that the optimiser minimises, and the domain in which it searches."""

from types import ModuleType
from typing import NamedTuple, Protocol

from ...core.arrays import Flag, Mask, Matrix, PyTree, Scalar, Vector, magnitude
from .bounds import Bounds


class ValueAndGradient(NamedTuple):
    """The objective and its gradient at some vector."""

    value: Scalar
    gradient: Vector
    memory: PyTree


class Point(NamedTuple):
    """A vector, with the objective and its derivatives there."""

    x: Vector
    value: Scalar
    gradient: Vector
    hessian: Matrix
    memory: PyTree


class Differentiable(Protocol):
    """A function to minimise. `memory` passes from the last accepted point to the next evaluation."""

    def first_order(self, x: Vector, memory: PyTree) -> ValueAndGradient: ...


class Objective(Protocol):
    """A function to minimise that also gives its Hessian."""

    @property
    def singular(self) -> float:
        """The least eigenvalue that counts as positive, when its Hessian is scaled to a unit diagonal."""

    def second_order(self, x: Vector, memory: PyTree, free: Mask) -> Point:
        """Return the value, gradient and Hessian.

        Only the Hessian among the `free` entries need be filled in.
        """


class Domain(NamedTuple):
    """Which entries of the vector may move, and how far."""

    bounds: Bounds
    free: Mask

    def is_finite(self, at: Point | ValueAndGradient, xp: ModuleType) -> Flag:
        return xp.isfinite(at.value) & xp.isfinite(xp.where(self.free, at.gradient, 0.0)).all()


def rounding_error(value: Scalar) -> Scalar:
    """Return the size below which a change in an objective of this `value` is only rounding error."""
    return 1e-13 * (1 + magnitude(value))
