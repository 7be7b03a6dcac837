"""The minimum legal size, as a control that an MSE's rules can change."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np

from ...core.arrays import Array, Numeric
from ...core.errors import InputError
from ...mse.rules import require
from .data import Growth, Stock

NEW_SIZE, CHANGE = "legal_size", "legal_size_change"


def controlled_groups(stock: Stock, growth: Growth) -> dict[str, tuple[bool, ...]]:
    """By each ending that a control's name may have: the groups that it covers. The widest come first.

    An ending is a group, or a growth key, which is usually a sex.
    """
    groups, keys = np.array(stock.dynamics.groups), np.array(growth.keys)[stock.dynamics.growth_key]
    named = {f"_{name}": tuple(((groups == name) | (keys == name)).tolist()) for name in (*keys, *groups)}
    return {"": (True,) * len(groups), **dict(sorted(named.items(), key=lambda entry: -sum(entry[1])))}


def control_names(endings: Mapping[str, object]) -> list[str]:
    return [control + ending for control in (NEW_SIZE, CHANGE) for ending in endings]


class LegalSizes(eqx.Module):
    """A new size binds the directed fleets, and any other that has a legal size today."""

    today: np.ndarray  # By season, fleet and group. It is 0 where there is none.
    is_directed: np.ndarray  # By fleet.
    midpoints: Array
    endings: tuple[tuple[str, tuple[bool, ...]], ...] = eqx.field(static=True)

    def under(self, controls: Mapping[str, Numeric]) -> Array:
        """Return the sizes by season, fleet and group. A control for fewer groups overrides a wider one."""
        sizes, has_size = self.today, self.today > 0
        is_set, is_changed = np.zeros((2, self.today.shape[-1]), bool)
        for ending, groups in self.endings:
            covered = np.array(groups)
            if (name := NEW_SIZE + ending) in controls:
                bound = (has_size | self.is_directed[:, None]) & covered
                sizes, is_set = sizes * ~bound + controls[name] * bound, is_set | covered
            if (name := CHANGE + ending) in controls:
                bound = has_size & covered
                require(bound.any(), f"There is no legal size for {name} to change. Give {NEW_SIZE}{ending}.")
                sizes, is_changed = (
                    sizes * ~bound + (self.today + controls[name]) * bound,
                    is_changed | covered,
                )
        if (is_set & is_changed).any():
            raise InputError(f"A rule has both {NEW_SIZE} and {CHANGE} for the same animals. Keep one.")
        require(
            (sizes == self.today) | ((sizes >= 0) & (sizes < self.midpoints[-1])),
            "A rule's legal size is below 0, or leaves no size class to keep. Give it in the classes' unit.",
        )
        return sizes

    def is_legal(self, sizes: Array) -> Array:
        """By season, fleet, group and class. As in the fit, a class is judged by its midpoint."""
        return self.midpoints > sizes[..., None]
