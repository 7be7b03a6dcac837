"""Tuning a case's rules to its target: the one that it names, or else every candidate."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...cases.mse_settings import ControlSettings, TuneSettings
from ...core.errors import InputError, require_known
from ...core.formatting import number
from ...core.progress import say
from ...mse.controls import settings_of, with_settings
from ...mse.tuning import CannotTune, Tuning

if TYPE_CHECKING:
    import xarray as xr

USUAL_RANGE = (0.05, 4.0)  # Times the value that the rule was given.


class Control(NamedTuple):
    """The setting of a rule that tuning changes, and the range to search."""

    setting: str
    between: tuple[float, float]


def controls_of(
    goal: TuneSettings, rules: Mapping[str, Any], candidates: list[str], own: Mapping[str, ControlSettings]
) -> dict[str, Control]:
    """By rule. A rule's `own` table comes first, then [mse.tune], and then its family's `tuned_setting`."""
    if goal.rule is not None:
        require_known([goal.rule], rules, "rule")
    controls = {}
    for name in candidates if goal.rule is None else [goal.rule]:
        rule, given = rules[name], own.get(name, ControlSettings())
        setting = given.setting or goal.setting or getattr(rule, "tuned_setting", None)
        if setting is None:
            raise InputError(
                f"The rule '{name}' needs a setting to tune. Give it tune = {{ setting = ... }}."
            )
        require_known([setting], settings_of(rule), f"setting of the rule '{name}' called")
        between, value = given.between or goal.between, settings_of(rule)[setting]
        if between is None and setting == getattr(rule, "tuned_setting", None):
            between = getattr(rule, "tuned_between", None)
        if between is None and isinstance(value, float) and 0 < value < np.inf:
            between = [value * share for share in USUAL_RANGE]
        if between is None:
            raise InputError(
                f"The rule '{name}' needs a range for {setting}. Give it tune = {{ between = [.., ..] }}."
            )
        controls[name] = Control(setting, (between[0], between[1]))
    return controls


def tuned(
    goal: TuneSettings, rules: Mapping[str, Any], controls: Mapping[str, Control], tune: Callable[..., Tuning]
) -> xr.Dataset:
    """Each rule's `value`, what it `achieved`, and whether it `met` the target; and if not, the `reason`.

    One candidate that cannot reach the target does not stop the others. Its value is NaN.
    """
    import xarray as xr

    def search(name: str) -> Tuning:
        setting, between = controls[name]
        return tune(
            lambda value: with_settings(rules[name], **{setting: value}),
            indicator=goal.indicator,
            target=goal.target,
            between=between,
        )

    if goal.rule is not None:
        found, searched = search(goal.rule), controls[goal.rule]._asdict()
        facts = {"rule": goal.rule, "indicator": goal.indicator, "target": goal.target, "met": int(found.met)}
        return xr.Dataset({"value": found.value, "achieved": found.achieved}, attrs=facts | searched)

    rows = []
    for name, control in controls.items():
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # The result says as much.
                found = search(name)
            reason = "" if found.met else "The indicator jumps over the target."
            rows.append((control.setting, found.value, found.achieved, int(found.met), reason))
            say(f"  {name}: {control.setting} = {number(found.value)} gives {number(found.achieved)}")
        except CannotTune as error:
            rows.append((control.setting, np.nan, np.nan, 0, str(error)))
            say(f"  {name}: {error}")
    columns = zip(("setting", "value", "achieved", "met", "reason"), zip(*rows, strict=True), strict=True)
    return xr.Dataset(
        {name: ("procedure", list(values)) for name, values in columns},
        {"procedure": list(controls)},
        {"indicator": goal.indicator, "target": goal.target},
    )


def tuned_settings(result: xr.Dataset) -> dict[str, dict[str, float]]:
    """By rule, the setting and value that tuning found."""
    if "procedure" not in result.dims:
        return {result.attrs["rule"]: {result.attrs["setting"]: float(result["value"])}}
    rows = zip(*(result[name].values.tolist() for name in ("procedure", "setting", "value")), strict=True)
    return {rule: {setting: value} for rule, setting, value in rows if np.isfinite(value)}


def untuned(result: xr.Dataset | None) -> dict[str, str]:
    """The candidates that miss the target, each with the reason."""
    if result is None or "procedure" not in result.dims:
        return {}
    missed = result.isel(procedure=result["met"].values == 0)
    return dict(zip(missed["procedure"].values.tolist(), missed["reason"].values.tolist(), strict=True))
