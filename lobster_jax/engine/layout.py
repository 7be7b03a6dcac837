"""Named parameters to and from the one flat vector that the optimiser sees.

The vector holds natural values, one for each group of shared elements. Fixed elements keep their
place in it and are masked, so that fixing, freeing and phases change arguments, not programs.
"""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Distribution

from ..core.runtime import as_arguments
from .bounds import Bounds
from .declaration import Declaration, declare
from .labels import Labels
from .parameter import Parameter

# Past this many in one parameter, fixed elements cost more in the Hessian than a recompilation does.
MOST_MASKED = 500


class _Ordered(eqx.Module):
    """A numpyro distribution with its arrays in order of name.

    numpyro's own order changes from one process to the next, which would miss the compilation cache.
    """

    parts: dict[str, Any]
    kind: Any = eqx.field(static=True)
    rest: Any = eqx.field(static=True)


def _ordered(node: Any) -> Any:
    if not isinstance(node, Distribution) or type(node).tree_flatten is not Distribution.tree_flatten:
        return node
    parts, rest = node.tree_flatten()
    return _Ordered(
        dict(zip(node.gather_pytree_data_fields(), map(_ordered, parts), strict=True)), type(node), rest
    )


def _restored(node: Any) -> Any:
    if not isinstance(node, _Ordered):
        return node
    return node.kind.tree_unflatten(
        node.rest, [_restored(node.parts[name]) for name in node.kind.gather_pytree_data_fields()]
    )


class Slot(eqx.Module):
    """Where one parameter sits in the vector, and how its array is rebuilt from there."""

    name: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    span: tuple[int, int] = eqx.field(static=True)
    positions: np.ndarray  # The element that each entry of the span stands for.
    source: np.ndarray | None  # Each element's index into the span followed by `constants`.
    constants: np.ndarray
    dependent: np.ndarray | None
    limits: Bounds
    stored_prior: Any
    counted: np.ndarray  # The elements whose prior counts: not fixed, and once for a shared group.

    @property
    def prior(self) -> Any:
        return _restored(self.stored_prior)

    def unpack(self, vector: jax.Array) -> jax.Array:
        values = vector[slice(*self.span)]
        if self.source is not None:
            values = jnp.concatenate([values, self.constants])[self.source]
        values = values.reshape(self.shape)
        if self.dependent is None:
            return values
        others = jnp.where(self.dependent, 0.0, values)
        return jnp.where(self.dependent, -others.sum(-1, keepdims=True), values)

    def prior_term(self, values: jax.Array) -> jax.Array:
        counted = self.counted.any(axis=tuple(range(-len(self.prior.event_shape), 0)))
        return -jnp.sum(jnp.where(counted, self.prior.log_prob(values), 0.0))


class Layout(eqx.Module):
    """The slots, and for each entry of the vector its start, bounds and phase (0 if never estimated)."""

    slots: tuple[Slot, ...]
    start: np.ndarray
    bounds: Bounds
    phase: np.ndarray

    @property
    def free(self) -> np.ndarray:
        return self.phase > 0

    def unpack(self, vector: Any) -> OrderedDict[str, jax.Array]:
        return OrderedDict((slot.name, slot.unpack(vector)) for slot in self.slots)

    def pack(self, values: Mapping[str, Any]) -> np.ndarray:
        """The vector for whole arrays given by name."""
        packed = _join([np.ravel(values[slot.name])[slot.positions] for slot in self.slots])
        return np.append(packed, self.start[len(packed) :])

    def within_limits(self, values: Mapping[str, jax.Array]) -> Any:
        """Whether the elements that complete a zero sum obey their bounds, as all others must."""
        inside: Any = True
        for slot in self.slots:
            if slot.dependent is not None:
                inside &= jnp.all(
                    (values[slot.name] >= slot.limits.lower) & (values[slot.name] <= slot.limits.upper)
                )
        return inside

    def names(self, labels: Labels) -> list[str]:
        """The name of each entry of the vector."""
        return [labels.element(slot.name, slot.shape, i) for slot in self.slots for i in slot.positions] or [
            ""
        ]

    def never_empty(self) -> "Layout":
        """With one idle entry if there is none, since the optimiser cannot work on an empty vector."""
        if len(self.start):
            return self
        return Layout(
            self.slots, np.zeros(1), Bounds(np.full(1, -np.inf), np.full(1, np.inf)), np.zeros(1, int)
        )


def is_random(parameter: Parameter) -> bool:
    return parameter.random and not np.all(parameter.fixed)


def lay_out(parameters: Mapping[str, Parameter], labels: Labels) -> Layout:
    slots, start, lower, upper, phase = [], [], [], [], []
    offset = 0
    for name, parameter in parameters.items():
        declared = declare(name, parameter, labels)
        slot = _slot(name, parameter, declared, offset)
        offset = slot.span[1]
        slots.append(slot)
        start.append(declared.values[slot.positions])
        lower.append(declared.lower[slot.positions])
        upper.append(declared.upper[slot.positions])
        phase.append(np.where(declared.fixed | declared.dependent, 0, parameter.phase)[slot.positions])
    return Layout(tuple(slots), _join(start), Bounds(_join(lower), _join(upper)), _join(phase).astype(int))


def _slot(name: str, parameter: Parameter, declared: Declaration, offset: int) -> Slot:
    shape, elements = declared.shape, np.arange(declared.values.size)
    leads = declared.leader == elements
    constant = declared.fixed & (declared.fixed.sum() > MOST_MASKED)
    if is_random(parameter):  # Every entry of the effects' vector is integrated over.
        constant = declared.fixed | declared.dependent
    positions = np.flatnonzero(leads & ~constant)
    source = np.where(
        constant, len(positions) + np.cumsum(constant) - 1, np.searchsorted(positions, declared.leader)
    )
    return Slot(
        name=name,
        shape=shape,
        span=(offset, offset + len(positions)),
        positions=positions,
        source=None if len(positions) == len(elements) else source,
        constants=declared.values[constant],
        dependent=declared.dependent.reshape(shape) if parameter.sum_to_zero else None,
        limits=Bounds(declared.lower.reshape(shape), declared.upper.reshape(shape)),
        stored_prior=_ordered(as_arguments(parameter.prior)),
        counted=(leads & ~declared.fixed).reshape(shape),
    )


def _join(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.zeros(0), *parts])
