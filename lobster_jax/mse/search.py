"""`optimise`: the control values that give the most of one indicator, within limits on others."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..core.errors import InputError, require_known
from ..core.progress import progress
from .blocks import Executor
from .choice import MARGIN, Limit, screen
from .evaluation import evaluate
from .indicators import Indicator
from .loop import Procedure, default_indicators
from .management import Management
from .reference_set import Truths, first_model, pooled_models
from .results.summaries import errors_of, summarise

if TYPE_CHECKING:
    import pandas as pd

MEMBERS = 12  # Of the population, for each control value.
CONFIRMING = 4  # Times as many replicates.


@dataclass(frozen=True)
class Optimum:
    """The control `values` and their `procedure`.

    `table` has its indicators on the search's random numbers and on fresh ones.
    It is `confirmed` if it meets every limit on the fresh ones.
    """

    values: dict[str, float]
    procedure: Procedure
    table: pd.DataFrame
    confirmed: bool


def optimise(
    operating_model: Truths,
    procedure: Callable[..., Procedure],
    *,
    maximise: str,
    between: Mapping[str, Sequence[float]],
    limits: Sequence[Limit] = (),
    replicates: int = 1000,
    generations: int = 40,
    seed: int = 0,
    indicators: Mapping[str, Indicator] | None = None,
    executor: Executor | None = None,
    management: Management | None = None,
) -> Optimum:
    """Search the ranges `between` for the `procedure(**values)` with the greatest summary of `maximise`.

    The search is differential evolution on one set of random numbers, a generation in each call of
    `evaluate`. It meets each limit by two Monte Carlo standard errors, since the winner of a search is partly
    lucky. Values that `procedure` refuses with `InputError` are passed over. The winner is then run on `seed
    + 1`, with four times the replicates.

    Args:
        operating_model: The simulated truth, with `years`, `init` and `step`; or an `mse.ReferenceSet`.
        maximise: The indicator to make greatest.
        between: By setting, the least and greatest value to try.
        limits: What other indicators must meet, each an `mse.Limit`.
        generations: Of the search.
        indicators: As in `evaluate`.
        executor: As in `evaluate`.
        management: As in `evaluate`.
    """
    import pandas as pd
    from scipy.optimize import differential_evolution

    chosen = dict(indicators or default_indicators(first_model(operating_model)))
    run = partial(evaluate, pooled_models(operating_model), executor=executor, management=management)
    require_known([maximise, *(limit.indicator for limit in limits)], chosen, "indicator")
    if (
        not between
        or generations < 1
        or any(len(ends) != 2 or not ends[0] < ends[1] for ends in between.values())
    ):
        raise InputError("optimise needs generations of 1 or more, and `between` as {name: (low, high)}.")
    needed = {name: chosen[name] for name in (maximise, *(limit.indicator for limit in limits))}
    refusals: list[InputError] = []

    def made(values: np.ndarray) -> Procedure | None:
        try:
            return procedure(**dict(zip(between, values.tolist(), strict=True)))
        except InputError as error:
            refusals[:] = [error]
            return None

    def losses(members: np.ndarray) -> np.ndarray:
        """Below zero where the limits are met; and otherwise ranked by how far they are missed."""
        rules = [made(values) for values in members.T]
        tick(1)
        if (stand_in := next((rule for rule in rules if rule is not None), None)) is None:
            return np.full(len(rules), np.inf)
        tried = [stand_in if rule is None else rule for rule in rules]  # A constant number compiles once.
        with warnings.catch_warnings(
            action="ignore", category=UserWarning
        ):  # Those that fail are passed over.
            result = run(tried, replicates=replicates, seed=seed, indicators=needed)
        table = summarise(result)
        missed = sum((_shortfall(limit, table) for limit in limits), np.zeros(len(rules)))
        loss = np.where(missed == 0, -1000 - np.arcsinh(table[maximise].to_numpy()), missed)
        return np.where([rule is None for rule in rules] | ~np.isfinite(loss), np.inf, loss)

    with progress("Optimising", generations + 1) as tick, np.errstate(invalid="ignore"):
        options = {"popsize": MEMBERS, "tol": 0, "polish": False, "vectorized": True, "updating": "deferred"}
        found = differential_evolution(
            losses, list(between.values()), maxiter=generations, seed=seed % 2**32, **options
        )
    if (best := made(found.x)) is None:
        raise refusals[0]
    runs = {"search": (replicates, seed), "fresh": (CONFIRMING * replicates, seed + 1)}
    rows = [
        summarise(run({name: best}, replicates=count, seed=key, indicators=chosen), errors=True)
        for name, (count, key) in runs.items()
    ]
    table = screen(pd.concat(rows).rename_axis("random numbers"), limits)[[*chosen, "passed", "failed_on"]]
    confirmed = bool(table["passed"]["fresh"] and np.isfinite(table[maximise]).all())
    return Optimum(dict(zip(between, found.x.tolist(), strict=True)), best, table, confirmed)


def _shortfall(limit: Limit, table: pd.DataFrame) -> np.ndarray:
    centre = table[limit.indicator].to_numpy()
    margin, missed = MARGIN * np.nan_to_num(errors_of(table, limit.indicator)), np.zeros(len(table))
    for sign, bound in ((1, limit.at_most), (-1, limit.at_least)):
        if bound is not None:
            missed += np.maximum(sign * (centre - bound) + margin, 0) / (abs(bound) or 1)
    return missed
