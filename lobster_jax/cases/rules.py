"""The rules that a case's [[mse.rules]] describe."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..core.errors import InputError, require_known
from ..mse.controls import Controlled
from ..mse.loop import Procedure
from ..mse.rules import grid
from .mse_settings import ControlSettings, RuleSettings


class Rules(NamedTuple):
    """Every rule by its name, and the names of those that are to be screened."""

    by_name: dict[str, Procedure]
    candidates: list[str]
    controls: dict[str, ControlSettings]  # Of the rules that say how they are to be tuned.


def rules_of(groups: Sequence[RuleSettings], families: Mapping[str, type]) -> Rules:
    rules = Rules({}, [], {})
    for group in groups:
        named = _grid_of(group, families)
        if named.keys() & rules.by_name.keys():
            raise InputError(f"Two sets of rules are called '{group.name}'. Rename one.")
        rules.by_name.update(named)
        if group.tune:
            rules.controls.update(dict.fromkeys(named, group.tune))
        if group.candidate:
            rules.candidates.extend(named)
    return rules


def list_settings(rule: object) -> tuple[str, ...]:
    return getattr(rule, "list_settings", ())


def _grid_of(group: RuleSettings, families: Mapping[str, type]) -> dict[str, Procedure]:
    require_known([group.family], families, "rule family")
    family, given = families[group.family], group.model_extra or {}
    fields = dataclasses.fields(family)
    require_known(given, [field.name for field in fields], f"setting of a {group.family} rule called")
    for field in fields:
        is_required = field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING
        if field.name not in given and not is_required:
            continue
        allowed: set[type] = {int, float}
        if field.name in getattr(family, "word_settings", ()) or isinstance(field.default, str):
            allowed.add(str)
        if isinstance(field.default, bool):
            allowed.add(bool)
        value = given.get(field.name, [])
        values = value if isinstance(value, list) else [value]
        if not values or not all(type(one) in allowed for one in values):
            raise InputError(f"The rules '{group.name}' need {field.name} as a number or a list of numbers.")
    whole = {name: [value] for name, value in given.items() if name in list_settings(family)}
    found = grid(family, **given | whole)
    for name, value in group.controls.items():
        if value == [] or name == "rule":
            raise InputError(f"The rules '{group.name}' cannot have the control {name} = {value}. Remove it.")
    if group.controls:
        found = grid(Controlled, rule=found, **group.controls)
    if len(found) == 1:
        return {group.name: found[0]}
    return {f"{group.name}-{place}": rule for place, rule in enumerate(found, 1)}
