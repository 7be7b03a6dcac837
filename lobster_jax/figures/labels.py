"""Plain words for the standard statistics and trajectories of an MSE. This imports no matplotlib."""

import re
from collections.abc import Mapping

STATISTICS = {
    "PGK": "Chance of green, PGK (%)",
    "LRP": "Chance of ever being below the limit, LRP (%)",
    "risk1": "Mean yearly chance below Blim, risk 1 (%)",
    "risk2": "Chance of ever being below Blim, risk 2 (%)",
    "risk3": "Worst year's chance below Blim, risk 3 (%)",
    "catch_mean": "Mean yearly catch ({unit})",
    "AAV": "Yearly change in catch, AAV (%)",
    "VarC": "Change between TACs, VarC (%)",
}
TRAJECTORIES = {
    "relative_biomass": "B / Bmsy",
    "relative_F": "F / Fmsy",
    "catch": "Catch ({unit})",
    "tac": "TAC ({unit})",
}
LOWER_IS_BETTER = ("LRP", "risk1", "risk2", "risk3", "AAV", "VarC")


def without_unit(label: str) -> tuple[str, str]:
    """Split a label into its words and its closing bracket, such as ' (t)'."""
    found = re.fullmatch(r"(.*?)( \([^()]*\))?", label, re.DOTALL)
    assert found
    return found[1], found[2] or ""


def in_period(label: str, period: str) -> str:
    words, unit = without_unit(label)
    return f"{words}, {period}{unit}"


def statistic_of(name: str) -> str | None:
    """Return the standard statistic that an indicator is named for, in any period."""
    return next((base for base in STATISTICS if name == base or name.startswith(f"{base}_")), None)


def label_of(name: str, labels: Mapping[str, str] | None) -> str:
    """Return the user's label, or else the standard one, or else the name."""
    if labels and name in labels:
        return labels[name]
    base = statistic_of(name)
    label = (STATISTICS[base] if base else TRAJECTORIES.get(name, name)).removesuffix(" ({unit})")
    return in_period(label, name.removeprefix(f"{base}_")) if base and base != name else label
