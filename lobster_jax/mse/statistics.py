"""The statistics that tuna commissions and ICES ask for, by named period."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ..core.errors import InputError
from .indicators import (
    CycleVariation,
    Ever,
    Indicator,
    Mean,
    PercentOfYears,
    RelativeVariation,
    Risk1,
    Risk2,
    Risk3,
)

STANDARD: Mapping[str, Indicator] = {
    "PGK": PercentOfYears("green"),
    "LRP": Ever("below_lrp"),
    "risk1": Risk1("below_blim"),
    "risk2": Risk2("below_blim"),
    "risk3": Risk3("below_blim"),
    "catch_mean": Mean("catch"),
    "AAV": RelativeVariation("catch"),
    "VarC": CycleVariation("tac"),
}


def statistics(
    periods: Mapping[str, Sequence[int]] | None = None, indicators: Mapping[str, Indicator] | None = None
) -> dict[str, Indicator]:
    """Indicators for `lj.evaluate`: each over the whole projection, and again as NAME_PERIOD for each period.

    The standard ones are PGK, LRP, risk1, risk2, risk3, catch_mean, AAV and VarC. Every built-in operating
    model records what they need; your own must record `green`, `below_lrp`, `below_blim` and `catch`.

    Args:
        periods: By name, the first and last year, such as `{"short": (2026, 2035)}`.
        indicators: By name, in place of the standard ones.
    """
    whole = dict(STANDARD if indicators is None else indicators)
    found = dict(whole)
    for period, years in (periods or {}).items():
        if len(years) != 2 or not years[0] <= years[1]:
            raise InputError(f"The period '{period}' needs its first and last year, in that order.")
        for name, indicator in whole.items():
            found[f"{name}_{period}"] = replace(indicator, first=int(years[0]), last=int(years[1]), past=())
    return found
