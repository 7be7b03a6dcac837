"""`tune`: the control value at which a procedure meets a target."""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.errors import InputError, require_known
from .blocks import Executor
from .evaluation import evaluate
from .indicators import Indicator
from .loop import OperatingModel, Procedure, default_indicators
from .summaries import summarise

TOLERANCE = 0.005  # Of the target.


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
    operating_model: OperatingModel,
    procedure: Callable[[float], Procedure],
    *,
    indicator: str | Indicator,
    target: float,
    between: tuple[float, float],
    replicates: int = 1000,
    seed: int = 0,
    executor: Executor | None = None,
) -> Tuning:
    """Find the value at which `procedure(value)` has `target` as an indicator's summary (see `summarise`).

    Every trial uses the same random numbers, so the search is an ordinary root-finding by Brent's method.

    Args:
        operating_model: The simulated truth, with `years`, `init` and `step`.
        between: The least and greatest value to try.
        replicates: How many to simulate.
        seed: Of the random numbers. The same seed gives the same result.
        executor: As in `evaluate`.
    """
    from scipy.optimize import brentq

    indicators = default_indicators(operating_model)
    if isinstance(indicator, str):
        require_known([indicator], indicators, "indicator")
    name = indicator if isinstance(indicator, str) else "tuned"
    chosen = indicators if isinstance(indicator, str) else {name: indicator}

    @functools.cache
    def achieved(value: float) -> float:
        result = evaluate(
            operating_model,
            procedure(value),
            replicates=replicates,
            seed=seed,
            indicators=chosen,
            executor=executor,
        )
        found = float(summarise(result[[name]])[name].iloc[0])
        if not np.isfinite(found):
            raise InputError(
                f"At a value of {value:g} the indicator is {found}, so it cannot be tuned. Mend the rule, "
                "or narrow the range."
            )
        return found

    low, high = map(float, between)
    if not np.isfinite([low, high, target]).all():
        raise InputError("tune needs finite numbers for `target` and `between`.")
    ends = achieved(low), achieved(high)
    if not np.prod(np.subtract(ends, target)) <= 0:
        raise InputError(
            f"The target {target:g} is out of reach: values of {low:g} and {high:g} give {ends[0]:.4g} and "
            f"{ends[1]:.4g}. Widen the range, or change the target or the rule."
        )
    value = brentq(lambda value: achieved(value) - target, low, high, xtol=1e-7 * abs(high - low))
    # A share of the replicates moves in steps, and may come no nearer than one of them.
    step = 100 / replicates if chosen[name].over_replicates == "mean" else 0.0
    tolerance = max(
        TOLERANCE * (abs(target) or abs(ends[1] - ends[0])), min(step, abs(ends[1] - ends[0]) / 20)
    )
    met = abs(achieved(value) - target) <= tolerance
    if not met:
        warnings.warn(
            f"The target {target:g} was missed: the indicator jumps over it near a value of {value:.6g}, "
            f"which gives {achieved(value):.4g}. Use more replicates, or a rule that changes smoothly.",
            stacklevel=2,
        )
    return Tuning(value, procedure(value), achieved(value), met)
