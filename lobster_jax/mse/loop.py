"""The closed loop as one compiled program: a scan over years, vmapped over replicates.

Procedures run one after another over the same block of replicates. They therefore share each
replicate's start and random numbers, and a procedure's arithmetic does not depend on the others.
"""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..core.errors import InputError, require_known
from ..core.mistakes import explained
from .indicators import Indicator, Mean, Minimum

Observation = dict[str, Any]


class OperatingModel(Protocol):
    """The simulated truth. An `indicators` attribute may name its `Indicator`s."""

    @property
    def years(self) -> Any:
        """The calendar years in which a procedure sets the TAC, or just how many there are."""

    def init(self, key: jax.Array, replicate: jax.Array) -> tuple[Any, Observation]:
        """The state at the start of the first year, and what a manager knows then."""

    def step(self, state: Any, tac: Any, key: jax.Array) -> tuple[Any, Observation, dict[str, Any]]:
        """Fish for a year: the next state, the observations that changed, and this year's record."""


class Procedure(Protocol):
    """A management procedure. It may have `failed(memory)`, true in a year when its assessment failed."""

    def init(self, observation: Observation) -> Any:
        """Its memory before the first decision."""

    def step(self, state: Any, observation: Observation) -> tuple[Any, Any]:
        """Its new memory, and this year's TAC."""


def default_indicators(operating_model: OperatingModel) -> dict[str, Indicator]:
    """The operating model's own indicators, or else the mean and minimum of all it records."""
    if hasattr(operating_model, "indicators"):
        return dict(operating_model.indicators)

    def record(key: jax.Array) -> dict[str, Any]:
        state, _ = operating_model.init(key, jnp.zeros((), int))
        return {"tac": 0.0, **operating_model.step(state, jnp.zeros(()), key)[2]}

    with explained():
        recorded = jax.eval_shape(record, jax.random.key(0))
    names = [name for name, value in recorded.items() if value.ndim == 0]
    return {
        f"{label}_{name}": kind(name) for name in names for label, kind in (("mean", Mean), ("min", Minimum))
    }


@eqx.filter_jit
def simulate(
    operating_model: OperatingModel,
    procedures: Procedure,
    count: int,
    indicators: tuple[Indicator, ...],
    keep: tuple[str, ...] | bool,
    years: tuple[int, ...],
    key: jax.Array,
    replicates: Any,
) -> tuple[jax.Array, Mapping[str, jax.Array]]:
    """Run `count` procedures of one kind, their array fields stacked, on a block of replicates.

    Returns indicators by (procedure, indicator, replicate), and the kept records by (procedure, year,
    replicate).
    """

    def begin(replicate: jax.Array) -> tuple[Any, jax.Array]:
        start, yearly = jax.random.split(jax.random.fold_in(key, replicate))
        return operating_model.init(start, replicate), yearly

    settings, kind = eqx.partition(procedures, eqx.is_array)

    def run(start: tuple[Any, Observation], yearly: jax.Array, setting: Any) -> tuple[jax.Array, Any]:
        procedure = eqx.combine(setting, kind)

        def one_year(carry: Any, when: tuple[jax.Array, jax.Array]) -> tuple[Any, Any]:
            (state, observation, memory, totals), (number, year) = carry, when
            memory, tac = procedure.step(memory, observation)
            state, news, record = operating_model.step(state, tac, jax.random.fold_in(yearly, number))
            require_known(news, observation, "observation from the operating model's init called")
            record = {"tac": tac, **record}
            failed = procedure.failed(memory) if hasattr(procedure, "failed") else False
            totals = [
                _accumulate(*pair, {"failed": failed} | record, year, years)
                for pair in zip(indicators, totals, strict=True)
            ]
            names = tuple(record) if keep is True else keep or ()
            require_known(names, record, "recorded variable")
            return (state, observation | news, memory, totals), OrderedDict(
                (name, record[name]) for name in names
            )

        carry = (
            *start,
            procedure.init({"years": np.array(years)} | start[1]),
            [_from_the_past(indicator, years) for indicator in indicators],
        )
        (*_, totals), kept = jax.lax.scan(one_year, carry, (jnp.arange(len(years)), jnp.array(years)))
        finished = [
            i.finish(total, len(_window(i, years))) for i, total in zip(indicators, totals, strict=True)
        ]
        return jnp.stack(finished), kept

    def every_procedure(replicate: jax.Array) -> tuple[jax.Array, Any]:
        start, yearly = begin(replicate)
        return jax.lax.scan(lambda _, setting: (None, run(start, yearly, setting)), None, settings, count)[1]

    with explained():
        return jax.vmap(every_procedure, out_axes=2)(replicates)


def _window(indicator: Indicator, years: tuple[int, ...]) -> list[int]:
    first = years[0] if indicator.first is None else indicator.first
    last = years[-1] if indicator.last is None else indicator.last
    earliest = years[0] - len(indicator.past)
    if not earliest <= first <= last <= years[-1]:
        raise InputError(
            f"{indicator} reaches outside the projection. Keep it within {earliest} to {years[-1]}."
        )
    return list(range(first, last + 1))


def _from_the_past(indicator: Indicator, years: tuple[int, ...]) -> Any:
    total = indicator.initial
    for count, year in enumerate(year for year in _window(indicator, years) if year < years[0]):
        total = indicator.add(total, indicator.past[year - years[0]], count)
    return total


def _accumulate(
    indicator: Indicator, total: Any, record: dict[str, Any], year: jax.Array, years: tuple[int, ...]
) -> Any:
    require_known([indicator.variable], record, "recorded variable")
    value, window = jnp.asarray(record[indicator.variable], float), _window(indicator, years)
    if value.ndim:
        raise InputError(
            f"'{indicator.variable}' has shape {value.shape}. An indicator needs one number a year."
        )
    added = indicator.add(total, value, year - window[0])
    if set(years) <= set(window):
        return added
    counts = (year >= window[0]) & (year <= window[-1])
    return jax.tree.map(lambda new, old: jnp.where(counts, new, old), added, total)
