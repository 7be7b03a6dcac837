"""Named parameters to and from the one flat vector that the optimiser sees.

The vector holds natural values, one for each group of shared elements. Fixed elements keep their
place in it and are masked, so that fixing, freeing and phases change arguments, not programs.
"""

from collections import OrderedDict
from collections.abc import Mapping
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from ...core.arrays import Array, Flag, Vector
from ..optimiser.bounds import Bounds
from .labels import Labels
from .parameter import Declaration, Parameter, declare

# Past this many in one parameter, fixed elements cost more in the Hessian than a recompilation does.
MAX_MASKED = 500


class Slot(eqx.Module):
    """Where one parameter sits in the vector, and how its array is rebuilt from there."""

    name: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    span: tuple[int, int] = eqx.field(static=True)
    positions: np.ndarray  # The element that each entry of the span stands for.
    source: np.ndarray | None  # Each element's index into the span followed by `constants`.
    constants: np.ndarray
    dependent: np.ndarray | None
    summed: np.ndarray | None  # The elements that the dependent ones balance.
    limits: Bounds
    counted: np.ndarray  # The elements whose prior counts: not fixed, and once for a shared group.

    # These describe a random effect. Otherwise they are zero, so that fixing a parameter recompiles nothing.
    fixed_count: int = eqx.field(static=True)
    ties: int = eqx.field(static=True)  # Elements that follow from others, by sharing or a zero sum.
    is_bounded: bool = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.span[1] - self.span[0]

    def unpack(self, vector: Vector) -> jax.Array:
        return self.spread(vector[slice(*self.span)])

    def spread(self, entries: Vector) -> jax.Array:
        """The whole parameter, from the entries of its span."""
        values = jnp.asarray(entries)
        if self.source is not None:
            values = jnp.concatenate([values, self.constants])[self.source]
        values = values.reshape(self.shape)
        if self.dependent is None or self.summed is None:
            return values
        others = jnp.where(self.summed, values, 0.0)
        return jnp.where(self.dependent, -others.sum(-1, keepdims=True), values)


class Layout(eqx.Module):
    """The slots, and for each entry of the vector its start, bounds and phase (0 if never estimated)."""

    slots: tuple[Slot, ...]
    start: np.ndarray
    bounds: Bounds
    phase: np.ndarray

    @property
    def free(self) -> np.ndarray:
        return self.phase > 0

    def unpack(self, vector: Vector) -> OrderedDict[str, jax.Array]:
        # One split, whose derivative is one join; a slice for each slot is far more to compile.
        ends = [slot.span[1] for slot in self.slots]
        xp: ModuleType = np if isinstance(vector, np.ndarray) else jnp
        parts = xp.split(vector, ends)
        return OrderedDict(
            (slot.name, slot.spread(part)) for slot, part in zip(self.slots, parts, strict=False)
        )

    def pack(self, values: Mapping[str, ArrayLike]) -> np.ndarray:
        """The vector for whole arrays given by name."""
        packed = _join([np.ravel(values[slot.name])[slot.positions] for slot in self.slots])
        return np.append(packed, self.start[len(packed) :])

    def within_limits(self, values: Mapping[str, Array]) -> Flag:
        """Whether the elements that complete a zero sum obey their bounds, as all others must."""
        inside: Flag = np.asarray(True)
        for slot in self.slots:
            if slot.dependent is not None:
                inside = inside & jnp.all(
                    (values[slot.name] >= slot.limits.lower) & (values[slot.name] <= slot.limits.upper)
                )
        return inside

    def names(self, labels: Labels) -> list[str]:
        """The name of each entry of the vector."""
        names = [labels.element(slot.name, slot.shape, i) for slot in self.slots for i in slot.positions]
        return names or [""]

    def never_empty(self) -> "Layout":
        """With one idle entry if there is none, since the optimiser cannot work on an empty vector."""
        if len(self.start):
            return self
        return Layout(
            self.slots, np.zeros(1), Bounds(np.full(1, -np.inf), np.full(1, np.inf)), np.zeros(1, int)
        )


def is_random(parameter: Parameter) -> bool:
    return parameter.random and not np.all(parameter.held())


def lay_out(
    parameters: Mapping[str, Parameter], labels: Labels, outside_sums: Mapping[str, np.ndarray]
) -> Layout:
    slots, start, lower, upper, phase = [], [], [], [], []
    offset = 0
    for name, parameter in parameters.items():
        declared = declare(name, parameter, labels, outside_sums.get(name))
        slot = _slot(name, parameter, declared, offset)
        offset = slot.span[1]
        slots.append(slot)
        start.append(declared.values[slot.positions])
        lower.append(declared.lower[slot.positions])
        upper.append(declared.upper[slot.positions])
        phase.append(
            np.where(
                declared.fixed | declared.dependent, 0, np.broadcast_to(parameter.phase, slot.shape).ravel()
            )[slot.positions]
        )
    return Layout(tuple(slots), _join(start), Bounds(_join(lower), _join(upper)), _join(phase).astype(int))


def _slot(name: str, parameter: Parameter, declared: Declaration, offset: int) -> Slot:
    shape, elements = declared.shape, np.arange(declared.values.size)
    leads = declared.leader == elements
    constant = declared.fixed & (declared.fixed.sum() > MAX_MASKED)
    if is_random(parameter):  # Every entry of the effects' vector is integrated over.
        constant = declared.fixed | declared.dependent
    positions = np.flatnonzero(leads & ~constant)
    source = np.where(
        constant, len(positions) + np.cumsum(constant) - 1, np.searchsorted(positions, declared.leader)
    )
    limits, fixed_count = Bounds(declared.lower, declared.upper), int(declared.fixed.sum())
    is_integrated = is_random(parameter)
    return Slot(
        name=name,
        shape=shape,
        span=(offset, offset + len(positions)),
        positions=positions,
        source=None if len(positions) == len(elements) else source,
        constants=declared.values[constant],
        dependent=declared.dependent.reshape(shape) if parameter.sum_to_zero else None,
        summed=declared.summed.reshape(shape) if parameter.sum_to_zero else None,
        limits=Bounds(declared.lower.reshape(shape), declared.upper.reshape(shape)),
        counted=(leads & ~declared.fixed).reshape(shape),
        fixed_count=fixed_count if is_integrated else 0,
        ties=len(elements) - len(positions) - fixed_count if is_integrated else 0,
        is_bounded=is_integrated and bool(limits.bounded(np).any()),
    )


def _join(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *parts])
