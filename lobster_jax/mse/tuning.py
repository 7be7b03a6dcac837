"""`tune`: the control value at which a procedure meets a target."""

import functools
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..core.errors import InputError, require_known
from ..core.formatting import number, significant
from .blocks import Executor
from .evaluation import evaluate
from .indicators import Indicator
from .loop import Procedure, default_indicators
from .management import Management
from .reference_set import ReferenceSet, Truths, first_model, pooled_models
from .results.pooling import pooled

TOLERANCE = 0.005  # Of the target.


class CannotTune(InputError):
    """No value in the range brings the indicator to its target."""


@dataclass(frozen=True)
class Tuning:
    """The control `value`, the `procedure` that has it, and the summary that it `achieved`.

    The target is not `met` if the indicator jumps over it.
    """

    value: float
    procedure: Procedure
    achieved: float
    met: bool = True


def tune(
    operating_model: Truths,
    procedure: Callable[[float], Procedure],
    *,
    indicator: str | Indicator,
    target: float,
    between: tuple[float, float],
    replicates: int = 1000,
    seed: int = 0,
    executor: Executor | None = None,
    management: Management | None = None,
    indicators: Mapping[str, Indicator] | None = None,
) -> Tuning:
    """Find the value at which `procedure(value)` has `target` as an indicator's summary (see `summarise`).

    Every trial uses the same random numbers, so the search is an ordinary root-finding by Brent's method.

    Args:
        operating_model: The simulated truth, with `years`, `init` and `step`; or an `mse.ReferenceSet`,
            whose pool is to meet the target.
        between: The least and greatest value to try.
        replicates: How many to simulate.
        seed: Of the random numbers. The same seed gives the same result.
        executor: As in `evaluate`.
        management: As in `evaluate`.
        indicators: Those that `indicator` may name, in place of the operating model's own.
    """
    from scipy.optimize import brentq

    indicators = indicators or default_indicators(first_model(operating_model))
    if isinstance(indicator, str):
        require_known([indicator], indicators, "indicator")
    name = indicator if isinstance(indicator, str) else "tuned"
    chosen = {name: indicators[indicator] if isinstance(indicator, str) else indicator}

    @functools.cache
    def achieved(value: float) -> float:
        result = evaluate(
            pooled_models(operating_model),
            procedure(value),
            replicates=replicates,
            seed=seed,
            indicators=chosen,
            executor=executor,
            management=management,
        )
        found = float(pooled(result[name])[0])
        if not np.isfinite(found):
            raise CannotTune(
                f"At a value of {value:g} the indicator is {found}, so it cannot be tuned. Mend the rule, "
                "or narrow the range."
            )
        return found

    low, high = map(float, between)
    if not np.isfinite([low, high, target]).all():
        raise InputError("tune needs finite numbers for `target` and `between`.")
    ends = achieved(low), achieved(high)
    if not np.prod(np.subtract(ends, target)) <= 0:
        raise CannotTune(
            f"The target {number(target)} is out of reach: values of {number(low)} and {number(high)} give "
            f"{number(ends[0])} and {number(ends[1])}. Widen the range in `between`, or "
            "change the target or the rule."
        )
    # A share of the replicates moves in steps, and may come no nearer than one of them.
    step = 0.0 if chosen[name].over_replicates == "median" else 100 / replicates
    tolerance = max(
        TOLERANCE * (abs(target) or abs(ends[1] - ends[0])), min(step, abs(ends[1] - ends[0]) / 20)
    )
    # Each trial of a reference set is long, so its search ends as soon as it is well within the tolerance.
    near_enough = tolerance / 5 if isinstance(operating_model, ReferenceSet) else 0.0

    def miss(value: float) -> float:
        return 0.0 if abs(achieved(value) - target) <= near_enough else achieved(value) - target

    value = brentq(miss, low, high, xtol=1e-7 * abs(high - low))
    met = abs(achieved(value) - target) <= tolerance
    if not met:
        warnings.warn(
            f"The target {number(target)} was missed: the indicator jumps over it near a value of "
            f"{significant(value, 6)}, which gives {number(achieved(value))}. Use more replicates, or a rule "
            "that changes smoothly.",
            stacklevel=2,
        )
    return Tuning(value, procedure(value), achieved(value), met)
