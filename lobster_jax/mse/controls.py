"""Controls besides the TAC, such as a legal size: a rule carries them, and the operating model obeys them."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import equinox as eqx

from ..core.arrays import Numeric, PyTree
from ..core.errors import InputError, require_known
from .management import Observation


class Controlled(eqx.Module):
    """A rule with controls that hold from its first year, such as `Controlled(rule, legal_size=56)`.

    Rules that differ only in the values of their controls share one compiled program. The rule's own
    attributes can be read through this one.

    Args:
        rule: It sets the TAC.
        controls: Numbers by name. The operating model must list each among its `control_names`, and its
            `with_controls(controls)` must return the model in which they hold.
    """

    rule: PyTree
    controls: dict[str, float]

    def __init__(self, rule: PyTree, **controls: float) -> None:
        for name, value in controls.items():
            if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
                raise InputError(
                    f"The control {name} is {value!r}. Give one number. For several, use a grid."
                )
            if name in settings_of(without_controls(rule)):
                raise InputError(f"{name} is one of the rule's own settings. Give it to the rule.")
        self.rule = without_controls(rule)
        self.controls = {name: float(value) for name, value in sorted((controls_in(rule) | controls).items())}

    def init(self, observation: Observation) -> PyTree:
        return self.rule.init(observation)

    def step(self, state: PyTree, observation: Observation) -> tuple[PyTree, Numeric]:
        return self.rule.step(state, observation)

    def in_words(self) -> str:
        own = [self.rule.in_words()] if hasattr(self.rule, "in_words") else []
        return "; ".join([*own, controls_in_words(self.controls)])

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "rule":  # Copying and pickling ask before there is a rule.
            raise AttributeError(name)
        return getattr(self.rule, name)


def controls_in(procedure: object) -> dict[str, float]:
    return procedure.controls if isinstance(procedure, Controlled) else {}


def controls_in_words(controls: Mapping[str, float]) -> str:
    return ", ".join(f"{name.replace('_', ' ')} = {value:g}" for name, value in controls.items())


def without_controls(procedure: Any) -> Any:
    return procedure.rule if isinstance(procedure, Controlled) else procedure


def settings_of(procedure: object) -> dict[str, Any]:
    """Return a rule's own settings, and then any controls."""
    return getattr(without_controls(procedure), "__dict__", {}) | controls_in(procedure)


def with_settings(procedure: Any, /, **changes: Any) -> Any:
    """As `dataclasses.replace`, for any of a rule's `settings_of`."""
    if not isinstance(procedure, Controlled):
        return replace(procedure, **changes)
    controls = {name: changes.pop(name, value) for name, value in procedure.controls.items()}
    return Controlled(with_settings(procedure.rule, **changes), **controls)


def require_known_controls(names: Iterable[str], known: Collection[str]) -> None:
    if not known and (listed := ", ".join(names)):
        raise InputError(f"This operating model has no control but the TAC. Remove {listed} from the rules.")
    require_known(names, known, "control called")


def under_controls(model: PyTree, procedure: PyTree) -> PyTree:
    """Return the operating model in which the procedure's controls hold. With none, it is the same one."""
    if not (controls := controls_in(procedure)):
        return model
    require_known_controls(controls, getattr(model, "control_names", ()))
    return model.with_controls(controls)
