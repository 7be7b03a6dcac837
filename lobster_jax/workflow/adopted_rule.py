"""The rule that `advise` applies: one of a case's, as it was tuned and tested, or else a family by name."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..assessments.kinds import assess, kind_of, rule_families
from ..cases.case import CaseFile, located
from ..cases.rules import list_settings, rules_of
from ..core.errors import InputError, require_known, suggest
from ..engine.save_load import load
from ..mse.choice import Limit, screen
from ..mse.controls import controls_in, controls_in_words, with_settings, without_controls
from ..mse.families import families
from ..mse.families.slope import SlopeRule
from ..mse.management import Management
from ..mse.results.summaries import summarise
from .stages import tested_ranges
from .stages.mse import OPTIMISED, MseStages
from .stages.run import Run
from .stages.tuning import controls_of, tuned_settings, untuned

if TYPE_CHECKING:
    import xarray as xr

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|inf")


@dataclass(frozen=True)
class AdoptedRule:
    name: str
    rule: Any  # A dataclass, whose fields differ by family.
    management: Management = dataclasses.field(default_factory=Management)
    tested_indices: tuple[str, ...] = ()
    ranges: xr.DataArray | None = None  # Of the data that it met in its tests.
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def not_checked(reason: str) -> str:
    return f"Exceptional circumstances could not be checked, since {reason}"


def rule_alone(rule: object, changes: Mapping[str, object]) -> AdoptedRule:
    """`rule` is a rule, or the name of a family whose settings are in `changes`."""
    rule, assumed = without_controls(rule), _controls_assumed(rule)
    if isinstance(rule, str):
        known = {name: family for name, family in families().items() if hasattr(family, "advice")}
        if rule not in known:
            raise InputError(
                f"There is no family of rules '{rule}'. {suggest(rule, known)} If it is a case, name one of "
                "its rules with --rule."
            )
        for field in dataclasses.fields(known[rule]):
            if field.default is dataclasses.MISSING and field.name not in changes:
                raise InputError(f"A {rule} rule needs its {field.name}. Give --set {field.name}=VALUE.")
        rule = known[rule](**_checked(known[rule], changes))
    elif changes:
        rule = replace(rule, **_checked(type(rule), changes))  # type: ignore[type-var]
    note = not_checked("there is no case in which the rule was tested.")
    return AdoptedRule(getattr(rule, "family", type(rule).__name__), rule, notes=(note, *assumed))


def _controls_assumed(rule: object) -> list[str]:
    controls = controls_in(rule)
    return (
        [f"This TAC goes with the rule's other controls: {controls_in_words(controls)}."] if controls else []
    )


def rule_of_case(
    case: CaseFile, name: str, changes: Mapping[str, object], folder: Path | None, seed: int | None
) -> AdoptedRule:
    """What tuning found, and the ranges of the tests, are read from the results `folder` if it is current."""
    settings = case.settings.mse
    if settings is None:
        raise InputError(f"{case.path}: has no rules. Add them under [[mse.rules]].")
    known = rule_families(None)
    if any(group.family not in known for group in settings.rules):
        known = rule_families(assess(case))
    with located(case.path, "[mse]"):
        rules, candidates, own_controls = rules_of(settings.rules, known)
        require_known([name], [*rules, *([OPTIMISED] if settings.optimise else [])], "rule")
        management = Management(**settings.management.arguments())
        controls = controls_of(settings.tune, rules, candidates, own_controls) if settings.tune else {}
    search = settings.optimise if name not in rules else None
    origin = search.rule if search else name
    results = _Results(
        case, folder or Path("-".join(filter(None, [case.name, case.scenario, "results"]))), seed
    )

    found: dict[str, float] = {}
    warnings, tuning = [], results.read("tune", "tuning.nc")
    if tuning is not None and origin in controls and origin not in untuned(tuning):
        found |= tuned_settings(tuning)[origin]
        if not tuning.attrs.get("met", 1):
            warnings.append(f"Tuning did not bring '{origin}' to its target.")
    if search and (optimum := results.read("optimise", "optimum.nc")) is not None:
        found |= {str(setting): float(value) for setting, value in optimum.items()}
    searched = [
        *(search.between if search else ()),
        *([controls[origin].setting] if origin in controls else ()),
    ]
    for setting in searched:
        if setting not in found and setting not in changes:
            reason = untuned(tuning).get(origin) or f"It was not found, since {results.why_not}"
            raise InputError(
                f"'{name}' has {setting} set by tuning. Give the adopted value, as --set {setting}=VALUE. "
                f"{reason}"
            )
    notes = [
        f"{setting} = {value:.6g} is the tuned value in {results.folder}."
        for setting, value in found.items()
        if setting not in changes
    ]
    controlled = {
        setting: value for setting, value in changes.items() if setting in controls_in(rules[origin])
    }
    own = {setting: value for setting, value in changes.items() if setting not in controlled}
    family = type(without_controls(rules[origin]))
    rule = with_settings(rules[origin], **found | controlled | _checked(family, own))
    notes += _controls_assumed(rule)

    stored, ranges = results.read(tested_ranges.STAGE, tested_ranges.FILE), None
    if stored is not None and name in stored["procedure"].values:
        ranges = stored["observed"].sel(procedure=name)
        notes += ["The rule's tests did not have the settings that were changed here."] * bool(changes)
    elif results.is_current:
        notes.append(not_checked(f"'{name}' is not among the candidates whose ranges were kept."))
    else:
        notes.append(not_checked(results.why_not))
    rule = without_controls(rule)
    if isinstance(rule, SlopeRule) and stored is not None:
        rule = rule.as_first_used(int(stored["year"][0]), management.data_lag)
    if name in candidates and (limit := results.limit_broken_by(name)):
        warnings.append(f"'{name}' FAILED its tests, since it did not meet the limit {limit}.")
    indices = tuple(kind_of(case).rule_indices(case))
    return AdoptedRule(name, rule, management, indices, ranges, tuple(notes), tuple(warnings))


class _Results:
    """A case's results folder, which is only read."""

    def __init__(self, case: CaseFile, folder: Path, seed: int | None) -> None:
        self.folder, self.run, self.limits = folder, None, list[Limit]()
        self.why_not = f"there are no results in {folder}. Run `lobster-jax mse`, or name them with --out."
        if (folder / "run.json").is_file() and case.settings.mse:
            self.run = Run(case, folder, seed, is_quiet=True)
            # This also works out what each stage must have been made from.
            self.limits = MseStages(self.run, case.settings.mse).limits
            self.run.digests[tested_ranges.STAGE] = self.run.digests["mse"]
            self.why_not = (
                f"{folder} has no current results of an MSE. They must be from this case, its data as they "
                "are now, this seed and this version. Run `lobster-jax mse`, and leave the case's own "
                "tables as they are. Give `advise` a copy with the new years added."
            )

    @property
    def is_current(self) -> bool:
        return self.run is not None and self.run.done("mse")

    def limit_broken_by(self, rule: str) -> str:
        """The first that it broke. It is empty if the rule passed, or if there are no current results."""
        if not self.limits or (result := self.read("mse", "mse.nc")) is None:
            return ""
        verdict = screen(summarise(result.sel(procedure=[rule])), self.limits).iloc[0]
        return "" if verdict["passed"] else str(verdict["failed_on"])

    def read(self, stage: str, file: str) -> xr.Dataset | None:
        return load(self.folder / file) if self.run is not None and self.run.done(stage) else None


def parsed_change(text: str) -> tuple[str, object]:
    """Read NAME=VALUE, where the value is a number, a list of numbers with commas between, or a word."""
    name, _, value = (part.strip() for part in text.partition("="))
    parts = [part.strip() for part in value.split(",")]
    if all(map(_NUMBER.fullmatch, parts)):
        numbers = [int(part) if part.isdigit() else float(part) for part in parts]
        return name, numbers if len(numbers) > 1 else numbers[0]
    if not value.isalpha():
        raise InputError(f"--set {text} is not NAME=NUMBER. Separate the numbers of a list with commas.")
    return name, value


def _checked(family: type, changes: Mapping[str, object]) -> dict[str, Any]:
    defaults = {field.name: field.default for field in dataclasses.fields(family)}
    require_known(changes, defaults, "setting of this rule called")
    checked = dict(changes)
    for name, value in changes.items():
        takes_a_word = name in getattr(family, "word_settings", ()) or isinstance(defaults[name], str)
        if isinstance(value, str) and not takes_a_word:
            raise InputError(f"--set {name}={value} is not NAME=NUMBER. Give a number.")
        if name in list_settings(family):
            checked[name] = list(value) if isinstance(value, list | tuple) else [value]
        elif isinstance(value, list | tuple):
            raise InputError(f"--set {name} has the wrong number of values. Give one.")
    return checked
