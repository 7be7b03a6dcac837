"""This year's advice: one rule applied to real indices, with each step of the arithmetic."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..assessments.kinds import assess, kind_of, rule_families
from ..assessments.series import checked_index
from ..cases.case import CaseFile, located
from ..cases.rules import list_settings, rules_of
from ..core.errors import InputError, require_known
from ..io.cells import key
from ..io.tables import open_table
from ..io.yearly import YearlyTables
from ..mse.loop import Procedure
from ..mse.rules import RealData


def advise(
    case: CaseFile, file: Path, name: str, tac: float, columns: list[str], changes: list[str], changed: bool
) -> str:
    rule = _rule(case, name, dict(map(_change, changes)))
    if not hasattr(rule, "advice"):
        raise InputError(
            f"'{name}' cannot be applied here, since its family has no `advice` method. Choose a "
            "plateau or slope rule."
        )
    if not 0 <= tac < np.inf:
        raise InputError(f"--tac is {tac}. Give the TAC now in force, 0 or more.")
    tables = YearlyTables([open_table(file, **case.settings.tables.model_dump())])
    tested = kind_of(case).rule_indices(case)
    columns = columns or (tested if tested and all(map(tables.has, tested)) else tables.names())
    with located(tables.path):
        real = _real_indices(tables, columns, tac, changed)
        found, warnings = rule.advice(real), []
    steps = [*found.steps, f"TAC for {real.years[-1] + 1 + getattr(rule, 'own_lag', 0)}: {found.tac:.2f}"]
    if tested and list(map(key, columns)) != list(map(key, tested)):
        warnings.append(
            f"Warning: this rule was tested on {', '.join(tested)}, and its settings are on that scale. It "
            f"is applied here to {', '.join(columns)}. Do not use this TAC unless that is the same series."
        )
    if real.years[-1] < tables.years[-1]:
        warnings.append(
            f"Warning: {', '.join(columns)} ends in {real.years[-1]}, but the table runs to "
            f"{tables.years[-1]}. This TAC rests on an old index. Add the latest values, or test a rule on "
            "a current index."
        )
    return "\n".join([*warnings, f"Rule {name}", *steps])


def _rule(case: CaseFile, name: str, changes: dict[str, float | list[float]]) -> Procedure:
    settings = case.settings.mse
    if settings is None:
        raise InputError(f"{case.path}: has no rules. Add them under [[mse.rules]].")
    families = rule_families(None)
    if any(group.family not in families for group in settings.rules):
        families = rule_families(assess(case))
    with located(case.path, "[mse]"):
        rules = rules_of(settings.rules, families).by_name
        require_known([name], rules, "rule")
    rule, tuned = rules[name], settings.tune
    if tuned and tuned.rule == name and tuned.setting not in changes:
        raise InputError(
            f"'{name}' has {tuned.setting} set by tuning. Give the adopted value, as --set "
            f"{tuned.setting}=VALUE."
        )
    require_known(changes, vars(rule), "setting of this rule called")
    for setting, value in changes.items():
        if setting in list_settings(rule):
            changes[setting] = value if isinstance(value, list) else [value]
        elif isinstance(value, list):
            raise InputError(f"--set {setting} has the wrong number of values. Give one.")
    return replace(rule, **changes)  # type: ignore[type-var]


def _change(text: str) -> tuple[str, float | list[float]]:
    name, _, value = text.partition("=")
    if not all(re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", part) for part in value.split(",")):
        raise InputError(f"--set {text} is not NAME=NUMBER. Separate the numbers of a list with commas.")
    numbers: list[float] = [int(part) if part.isdigit() else float(part) for part in value.split(",")]
    return name.strip(), numbers if len(numbers) > 1 else numbers[0]


def _real_indices(tables: YearlyTables, columns: list[str], tac: float, changed: bool) -> RealData:
    """In consecutive years, up to the last with any index."""
    values = np.column_stack([checked_index(name, tables.numbers(name), tables.years) for name in columns])
    used = np.isfinite(values).any(1)
    years = np.arange(tables.years[used][0], tables.years[used][-1] + 1)
    indices = np.full((len(years), len(columns)), np.nan)
    indices[tables.years[used] - years[0]] = values[used]
    return RealData(years, columns, indices, tac, changed)
