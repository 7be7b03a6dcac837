"""Choosing among procedures: screening by limits, and the choice frontier."""

from __future__ import annotations

import warnings
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..core.errors import InputError, require_known
from .nan_checks import INVALID
from .results.summaries import errors_of

if TYPE_CHECKING:
    import pandas as pd

MARGIN = 2.0  # Monte Carlo standard errors. Nearer to a limit than this, a verdict is too close to call.


@dataclass(frozen=True)
class Limit:
    """What a summarised indicator must be for a procedure to pass.

    Args:
        at_most: Its greatest allowed value.
        at_least: Its least.
    """

    indicator: str
    _: KW_ONLY
    at_most: float | None = None
    at_least: float | None = None

    def __post_init__(self) -> None:
        if self.at_most is None and self.at_least is None:
            raise InputError(f"The limit on '{self.indicator}' needs at_most or at_least.")
        low, high = self._range()
        if not low <= high:
            raise InputError(
                f"Nothing can meet the limit {self}. Give numbers, with at_least no more than at_most."
            )

    def _range(self) -> tuple[float, float]:
        return (
            -np.inf if self.at_least is None else self.at_least,
            np.inf if self.at_most is None else self.at_most,
        )

    def __str__(self) -> str:
        sides = ((">=", self.at_least), ("<=", self.at_most))
        return f"{self.indicator} " + " and ".join(
            f"{sign} {value:g}" for sign, value in sides if value is not None
        )


def screen(table: pd.DataFrame, limits: Limit | Iterable[Limit]) -> pd.DataFrame:
    """A table from `summarise` with `passed`, and `failed_on`: the first of the limits that a row breaks.

    A value that is not finite breaks its limit, and a rule with any run that could not be scored does not
    pass. `too_close` marks a rule whose verdict other random numbers could change: it is within two Monte
    Carlo standard errors of a limit, and breaks no other limit by more than that.
    """
    limits = [limits] if isinstance(limits, Limit) else list(limits)
    require_known([limit.indicator for limit in limits], table.columns, "indicator")
    failed_on = np.full(len(table), "", object)
    is_close, clearly_fails = np.zeros((2, len(table)), bool)
    for limit in reversed(limits):
        values, (low, high) = table[limit.indicator].to_numpy(float), limit._range()
        fails = ~((low <= values) & (values <= high) & np.isfinite(values))
        failed_on[fails] = str(limit)
        with np.errstate(invalid="ignore"):
            is_near = np.fmin(abs(values - low), abs(values - high)) < MARGIN * errors_of(
                table, limit.indicator
            )
        is_close |= is_near
        clearly_fails |= fails & ~is_near
    if INVALID in table:
        is_invalid = (table[INVALID] > 0).to_numpy()
        failed_on[is_invalid] = "some runs gave NaN"
        clearly_fails |= is_invalid
    return table.assign(passed=failed_on == "", failed_on=failed_on, too_close=is_close & ~clearly_fails)


def frontier(base: pd.DataFrame, trial: pd.DataFrame, *, risk: str, catch: str) -> pd.DataFrame:
    """How each procedure in the `trial` table suffers relative to `base`: `catch_loss` and `risk_rise`.

    It is `efficient` if every procedure with a smaller rise loses more catch. `on_frontier` is the whole
    lower edge: those, and the ones for which every procedure with a smaller rise loses less.

    Args:
        risk: The indicator of risk.
    """
    import pandas as pd

    require_known([risk, catch], trial.columns, "indicator")
    base = _same_procedures(base, trial)
    costs = np.column_stack([base[catch] - trial[catch], trial[risk] - base[risk]])
    loss, rise = costs.T
    safer = rise[None] < rise[:, None]
    beaten = [(safer & side).any(1) for side in (loss[None] <= loss[:, None], loss[None] >= loss[:, None])]
    known = np.isfinite(costs).all(1)
    columns = {"on_frontier": known & ~(beaten[0] & beaten[1]), "efficient": known & ~beaten[0]}
    return pd.DataFrame({"catch_loss": loss, "risk_rise": rise, **columns}, trial.index)


def _same_procedures(base: pd.DataFrame, trial: pd.DataFrame) -> pd.DataFrame:
    """The row of `base` for each of `trial`: by label, unless their settings show that to be wrong."""
    require_known(trial.index, base.index, "procedure in the base table called")
    names = [name for name in trial.attrs.get("settings", ()) if name in base and name in trial]
    ours, labelled, all_theirs = (
        [repr(row) for row in table[names].to_numpy().tolist()]
        for table in (trial, base.loc[trial.index], base)
    )
    if ours == labelled:
        return base.loc[trial.index]
    if set(ours) <= set(all_theirs):
        return base.iloc[[all_theirs.index(row) for row in ours]].set_axis(trial.index)
    warnings.warn("Procedures with the same label have other settings in the two tables.", stacklevel=3)
    return base.loc[trial.index]
