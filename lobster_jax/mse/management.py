"""What stands between a rule and the stock: the TAC cycle, the data lag, limits on change and overcatch."""

from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import Array, Flag, PyTree
from ..core.errors import InputError

Observation: TypeAlias = dict[str, PyTree]

NEVER_LATE = ("tac", "true_index", "tac_at_F")  # A manager knows the TAC, and the rest are for benchmarks.
# The series of past years that a first observation may have, and the entries that hold their last values.
HISTORIES = {
    "index_history": ("index", "indices"),
    "catch_history": ("catch",),
    "mean_length_history": ("mean_length",),
}


@dataclass(frozen=True)
class Management:
    """How every rule's advice becomes a catch. The default is a yearly TAC that is taken exactly.

    Args:
        interval: The first TAC is set in the first year, and each is held for this many years.
        data_lag: How many years late the data are. With 0, the TAC for 2030 rests on data up to 2029; with 2,
            on data up to 2027. A rule that waits longer by its own definition keeps its own lag.
        max_increase: The greatest rise from one TAC to the next, such as 0.1 for 10%. A closed fishery may
            reopen at any level.
        max_decrease: The greatest fall, such as 0.3.
        overcatch: On average the fleet tries to take the TAC times one plus this. It may be below 0.
        overcatch_sd: The SD of the logarithm of each year's catch about that mean.
    """

    _: KW_ONLY
    interval: int = 1
    data_lag: int = 0
    max_increase: float | None = None
    max_decrease: float | None = None
    overcatch: float = 0.0
    overcatch_sd: float = 0.0

    def __post_init__(self) -> None:
        def require(name: str, kind: type, lowest: float, highest: float, allowed: str) -> None:
            value = getattr(self, name)
            if value is None and name.startswith("max_"):
                return
            if not isinstance(value, kind) or isinstance(value, bool) or not lowest <= value <= highest:  # type: ignore[operator]
                raise InputError(f"The management's {name} is {value!r}. Give {allowed}.")

        most = np.finfo(float).max
        require("interval", Integral, 1, most, "a whole number of years, 1 or more")
        require("data_lag", Integral, 0, most, "a whole number of years, 0 or more")
        require("max_increase", Real, 0, np.inf, "a fraction of 0 or more, such as 0.1 for 10%")
        require("max_decrease", Real, 0, 1, "a fraction from 0 to 1, such as 0.3 for 30%")
        require("overcatch", Real, -1, most, "a fraction of -1 or more, such as 0.1 for 10%")
        require("overcatch_sd", Real, 0, most, "an SD of 0 or more")

    @property
    def needs_last_tac(self) -> bool:
        return self.interval > 1 or self.max_increase is not None or self.max_decrease is not None

    def sets_tac(self, place: Array) -> Flag:
        """Whether the year at this place, counted from 0, begins a cycle."""
        return place % self.interval == 0 if self.interval > 1 else np.asarray(True)

    def limited(self, advised: Array, previous: Array | float) -> Array:
        """Return the advice within the limits on change. There are none from a TAC of zero, or of NaN."""
        if self.max_increase is not None:
            advised = jnp.minimum(
                advised, jnp.where(previous > 0, previous * (1 + self.max_increase), np.inf)
            )
        if self.max_decrease is not None:
            advised = jnp.maximum(advised, jnp.where(previous > 0, previous * (1 - self.max_decrease), 0.0))
        return advised

    def next_tac(self, advised: Array, previous: Array, place: Array) -> Array:
        tac = self.limited(advised, previous)
        return jnp.where(self.sets_tac(place), tac, previous) if self.interval > 1 else tac

    def catch_multipliers(self, key: Array, years: int) -> jax.Array | None:
        """Draw each year's catch over its TAC, or return None if the two are always equal."""
        if self.overcatch == 0 and self.overcatch_sd == 0:
            return None
        errors = self.overcatch_sd * jax.random.normal(key, (years,)) - self.overcatch_sd**2 / 2
        return (1 + self.overcatch) * jnp.exp(errors)

    def in_words(self) -> str:
        sentences = ["The TAC is set every " + ("year." if self.interval == 1 else f"{self.interval} years.")]
        if self.data_lag:
            sentences.append(
                f"The latest data are from {self.data_lag + 1} years before the TAC's first year."
            )
        for limit, change in ((self.max_increase, "rise"), (self.max_decrease, "fall")):
            if limit is not None:
                sentences.append(f"It may {change} by at most {100 * limit:g}% from one TAC to the next.")
        if self.overcatch or self.overcatch_sd:
            sentences.append(
                f"The catch is on average {100 * (1 + self.overcatch):g}% of the TAC, with a log SD of "
                f"{self.overcatch_sd:g}."
            )
        return " ".join(sentences)


def first_late_observations(
    observation: Observation, changing: Collection[str], lag: int, years: int
) -> tuple[Observation, list[Observation]]:
    """Return what was known `lag` years before the first observation, and the data of the years since.

    `changing` names the entries that a year's step brings. One with no history is taken to have always had
    its first value.
    """
    lengths = [len(observation[name]) for name in HISTORIES if name in observation]
    if lag >= min(lengths, default=years):
        have = f"{min(lengths)} years of data" if lengths else f"no past data, and only {years} years"
        raise InputError(f"The data_lag is too long: the operating model has {have}. Give a shorter one.")

    def years_ago(count: int) -> Observation:
        data = {name: observation[name] for name in changing if name not in NEVER_LATE}
        for history, names in HISTORIES.items():
            if count and history in observation:
                row = jnp.asarray(observation[history][-1 - count], float)
                data |= {name: _entry(name, row, observation) for name in names if name in data}
        return data

    late = observation | years_ago(lag)
    late |= {name: observation[name][:-lag] for name in HISTORIES if name in observation}
    if "history_ends" in observation:
        late["history_ends"] = observation["history_ends"] - lag
    return late, [years_ago(count) for count in reversed(range(lag))]


def _entry(name: str, row: jax.Array, observation: Observation) -> jax.Array:
    """Return one observation from a row of its history, which may have several series."""
    if name == "index" and row.size > 1:
        shares = observation.get(
            "index_shares", observation.get("index_weights", np.full(row.size, 1 / row.size))
        )
        return jnp.sum(jnp.where(shares == 0, 0.0, shares * row))
    return row.reshape(np.shape(observation[name]))
