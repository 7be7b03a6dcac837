"""The closed loop as one compiled program: a scan over years, vmapped over replicates.

Procedures run one after another over the same block of replicates. They therefore share each
replicate's start and random numbers, and a procedure's arithmetic does not depend on the others.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from ..core.arrays import Array, Numeric, PyTree
from ..core.errors import InputError, require_known
from ..core.limits import MAX_YEARS
from ..jit.compile import current_device
from ..jit.data import Split, as_arguments, split
from ..jit.error_messages import explain_errors
from ..jit.frozen import built_in_traces, is_built_in, is_frozen
from ..jit.program import program
from ..jit.trace import Traced, trace, tracing
from .controls import under_controls, without_controls
from .indicators import WORST_YEAR, Indicator, Mean, Minimum, SeriesIndicator
from .management import NEVER_LATE, Management, Observation, first_late_observations
from .nan_checks import Faults, is_invalid, starts_invalid, with_nan_flags

__all__ = ["Observation", "OperatingModel", "Procedure", "Record"]

SETS_TAC = "sets_tac"  # The observation that is true in a year whose advice becomes the TAC.
Record = Mapping[str, PyTree]  # What happened in one year, by name.


class OperatingModel(Protocol):
    """The simulated truth.

    It may have `indicators`, a dict of `Indicator`s by name; and `tac`, the TAC in force before its years.
    For controls besides the TAC, see `Controlled`.
    """

    @property
    def years(self) -> Iterable[int]:
        """The calendar years in which a procedure sets the TAC, or just how many there are."""

    def init(self, key: jax.Array, replicate: jax.Array) -> tuple[PyTree, Observation]:
        """The state at the start of the first year, and what a manager knows then."""

    def step(self, state: PyTree, tac: jax.Array, key: jax.Array) -> tuple[PyTree, Observation, Record]:
        """Fish for a year: the next state, the observations that changed, and this year's record."""


class Procedure(Protocol):
    """A management procedure. It may have `failed(memory)`, true in a year when its assessment failed.

    If its class `is_heavy`, as one that fits a large model is, a CPU takes its replicates one at a time.
    Its `step` is called every year, even where the management holds the TAC. If by its definition it leaves
    out the latest years of data, `own_lag` says how many, and those count towards the management's data lag.
    If it cannot work with a longer lag than that, its class `has_fixed_lag`.
    """

    def init(self, observation: Observation) -> PyTree:
        """Its memory before the first decision."""

    def step(self, state: PyTree, observation: Observation) -> tuple[PyTree, Numeric]:
        """Its new memory, and this year's TAC."""


def default_indicators(operating_model: OperatingModel) -> dict[str, Indicator]:
    """The operating model's own indicators, or else the mean and minimum of all it records."""
    if hasattr(operating_model, "indicators"):
        return dict(as_arguments(operating_model).indicators)

    names, kinds = recorded_names(operating_model), {"mean": Mean, "min": Minimum}
    return {f"{label}_{name}": kind(name) for name in names for label, kind in kinds.items()}


def recorded_names(operating_model: OperatingModel) -> list[str]:
    """Of the single numbers in a year's record."""
    truth = split(operating_model)

    def record(arrays: Sequence[Array]) -> Record:
        model, key = truth.rebuild(arrays), jax.random.key(0)
        state, _ = model.init(key, jnp.zeros((), int))
        return {"tac": 0.0, **model.step(state, jnp.zeros(()), key)[2]}

    recorded = _trace(record, (truth.arrays,), [truth]).shapes()
    return [name for name, value in recorded.items() if np.ndim(value) == 0]


class Plan(NamedTuple):
    """What to work out for each procedure, and which recorded variables to `keep` by year: true for all."""

    indicators: tuple[Indicator, ...]
    keep: tuple[str, ...] | bool
    years: tuple[int, ...]
    management: Management = Management()


def yearly_name(place: int) -> str:
    """Among a run's records: the name of the indicator at this place in the plan, if it is kept by year."""
    return f".{place}"


class Loop(NamedTuple):
    """One replicate under procedures of one kind, traced, and the arrays that it takes."""

    replicate: Traced
    truth: Sequence[Array]
    settings: Sequence[Array]  # The procedures' arrays, stacked.


class Results(NamedTuple):
    """`indicators` are by procedure, indicator and replicate; `records` have years in the middle."""

    indicators: jax.Array
    records: Mapping[str, jax.Array]
    faults: jax.Array  # `Faults`, in place of indicators.


class _Year(NamedTuple):
    """What passes from one year to the next. `totals` has each indicator's."""

    state: PyTree
    observation: Observation
    memory: PyTree
    totals: list[PyTree]
    faults: Faults
    tac: jax.Array  # In force. It is NaN until there is one.
    late_data: list[Observation]  # That the rule has not yet seen, oldest first.


def trace_loops(
    operating_model: OperatingModel, procedures: Sequence[Procedure], plan: Plan
) -> list[tuple[list[int], Loop]]:
    """For each group of procedures that differ only in their values: its places in the list, and its loop."""
    truth, parts = split(operating_model), [split(procedure) for procedure in procedures]
    groups: dict[Hashable, list[int]] = {}
    for place, part in enumerate(parts):
        groups.setdefault(part.form, []).append(place)

    def loop_of(places: list[int]) -> Loop:
        def replicate(
            arrays: Sequence[Array], settings: Sequence[Array], key: Array, number: Array
        ) -> Results:
            model = truth.rebuild(arrays)
            starting, yearly = jax.random.split(jax.random.fold_in(key, number))
            state, observation = model.init(starting, number)
            # The years take the numbers from 0 upwards, so this key is no year's.
            overcatch = plan.management.catch_multipliers(
                jax.random.fold_in(yearly, MAX_YEARS), len(plan.years)
            )

            def run(_: None, setting: Sequence[Array]) -> tuple[None, Results]:
                rule = parts[places[0]].rebuild(setting)
                own = under_controls(model, rule)
                first, known = (state, observation) if own is model else own.init(starting, number)
                return None, _project(own, without_controls(rule), first, known, yearly, overcatch, plan)

            return jax.lax.scan(run, None, settings, len(places))[1]

        settings = [
            np.array(values) for values in zip(*(parts[place].arrays for place in places), strict=True)
        ]
        key = jax.eval_shape(jax.random.key, np.zeros((), int))
        examples = (truth.arrays, settings, key, np.zeros((), int))
        traced = _trace(replicate, examples, [truth, parts[places[0]]], (plan, len(places)))
        return Loop(traced, truth.arrays, settings)

    return [(places, loop_of(places)) for places in groups.values()]


def _trace(
    function: Callable[..., PyTree],
    examples: Sequence[PyTree],
    parts: Sequence[Split],
    details: PyTree = None,
) -> Traced:
    """`function` uses the operating model and any procedure in `parts`, and nothing else but `details`.

    If all of those are built in or frozen, an earlier trace serves.
    """
    objects = [part.rebuild(part.arrays) for part in parts]
    are_ours = [not part.has_objects and is_built_in(own) for part, own in zip(parts, objects, strict=True)]
    has_our_details = is_built_in(details)

    def make() -> Traced:
        with explain_errors(), tracing(is_built_in=has_our_details and all(are_ours)):
            return trace(function, *examples)

    if has_our_details and all(ours or is_frozen(own) for ours, own in zip(are_ours, objects, strict=True)):
        return built_in_traces.find(parts, details, make)
    return make()


@program
def simulate(loop: Loop, seed: Array, replicates: Array) -> Results:
    key = jax.random.key(seed)
    return jax.vmap(lambda number: loop.replicate(loop.truth, loop.settings, key, number), out_axes=2)(
        replicates
    )


@program
def simulate_one(loop: Loop, seed: Array, replicates: Array) -> Results:
    """As `simulate`, for a list of one replicate. With no `vmap`, its searches wait for no other's."""
    found = loop.replicate(loop.truth, loop.settings, jax.random.key(seed), replicates[0])
    return jax.tree.map(lambda part: jnp.expand_dims(part, 2), found)


def is_heavy(procedure: Procedure) -> bool:
    return getattr(procedure, "is_heavy", False) and current_device().platform == "cpu"


def _project(
    model: OperatingModel,
    procedure: Procedure,
    state: PyTree,
    observation: Observation,
    key: Array,
    overcatch: jax.Array | None,
    plan: Plan,
) -> Results:
    """One procedure, in one replicate. `overcatch` is each year's catch over its TAC, if they differ."""
    indicators, years, management = plan.indicators, plan.years, plan.management

    def one_year(last: _Year, when: tuple[jax.Array, jax.Array]) -> tuple[_Year, tuple[Record, Record]]:
        place, year = when
        memory, advised = procedure.step(
            last.memory, last.observation | {SETS_TAC: management.sets_tac(place)}
        )
        advised = jnp.asarray(advised, float)
        tac, in_force = _set_tac(advised, last.tac, place, management)
        catch = tac if overcatch is None else tac * overcatch[place]
        (following, news, record), doubts = _step(
            model, last.state, catch, jax.random.fold_in(key, place), plan
        )
        require_known(news, last.observation, "observation from the operating model's init called")
        if "tac" in last.observation and tac.shape == last.tac.shape:
            news = news | {"tac": tac}
        news, late_data = _delayed(news, last.late_data)

        record = {"tac": tac, **record} | ({} if overcatch is None else {"tac": tac})
        failed = procedure.failed(memory) if hasattr(procedure, "failed") else False
        scored: dict[str, PyTree] = {"failed": failed & management.sets_tac(place)} | record
        scored |= {name: jnp.where(doubt, jnp.nan, record[name]) for name, doubt in doubts.items()}
        totals = [
            _accumulate(indicator, total, scored, year, years)
            for indicator, total in zip(indicators, last.totals, strict=True)
        ]
        series = {
            own.variable: scored[own.variable] for own in indicators if isinstance(own, SeriesIndicator)
        }
        names = tuple(record) if plan.keep is True else plan.keep or ()
        require_known(names, record, "recorded variable")
        kept = OrderedDict((name, record[name]) for name in names)

        counts = management.sets_tac(place)
        spoilt = ~jnp.isfinite(advised).all() & counts
        # If the two differ, the scan says what is wrong.
        if str(jax.tree.structure(following)) == str(jax.tree.structure(state)):
            spoilt |= is_invalid(state, last.state, following)
        faults = Faults(last.faults.invalid | spoilt, last.faults.negative | ((advised < 0).any() & counts))
        return _Year(following, last.observation | news, memory, totals, faults, in_force, late_data), (
            kept,
            series,
        )

    first = _first_year(model, procedure, state, observation, key, plan)
    last, yearly = jax.lax.scan(one_year, first, (jnp.arange(len(years)), jnp.array(years)))
    records, series = yearly
    finished, by_year = [], {}
    for place, (indicator, total) in enumerate(zip(indicators, last.totals, strict=True)):
        window = _window(indicator, years)
        if not isinstance(indicator, SeriesIndicator):
            finished.append(indicator.finish(total, len(window)))
            continue
        values = jnp.asarray(series[indicator.variable], float)
        found = indicator.of_series(values, [year - years[0] for year in window], management.interval)
        if indicator.over_replicates == WORST_YEAR:
            by_year[yearly_name(place)] = jnp.where(last.faults.invalid, np.float32("nan"), found)
        finished.append(jnp.asarray(found, float).mean())
    return Results(
        jnp.where(last.faults.invalid, jnp.nan, jnp.stack(finished)),
        OrderedDict({**records, **by_year}),
        jnp.stack(last.faults),
    )


def _first_year(
    model: OperatingModel,
    procedure: Procedure,
    state: PyTree,
    observation: Observation,
    key: Array,
    plan: Plan,
) -> _Year:
    tac = jnp.asarray(observation.get("tac", getattr(model, "tac", np.nan)), float)
    observation = observation | ({"tac": tac} if "tac" in observation else {})
    own_lag, late_data = getattr(procedure, "own_lag", 0), list[Observation]()
    if (lag := plan.management.data_lag - own_lag) > 0:
        if getattr(procedure, "has_fixed_lag", False):
            raise InputError(
                f"{type(procedure).__name__} has its own timetable, with a data lag of {own_lag}. Give a "
                "data_lag no longer than that, or leave this rule out."
            )
        _, news, _ = jax.eval_shape(lambda: model.step(state, jnp.ones_like(tac), jnp.asarray(key)))
        require_known(news, observation, "observation from the operating model's init called")
        observation, late_data = first_late_observations(observation, news, lag, len(plan.years))
    return _Year(
        state=state,
        observation=observation,
        memory=procedure.init({"years": np.array(plan.years)} | observation),
        totals=[_from_the_past(indicator, plan.years) for indicator in plan.indicators],
        faults=Faults(invalid=starts_invalid(state), negative=jnp.asarray(False)),
        tac=tac,
        late_data=late_data,
    )


def _set_tac(
    advised: Array, previous: Array, place: Array, management: Management
) -> tuple[jax.Array, jax.Array]:
    """Return this year's TAC twice: as it is, and in the shape that the loop carries to the next year."""
    tac = jnp.maximum(advised, 0)
    if tac.shape == previous.shape:
        tac = jnp.asarray(management.next_tac(tac, previous, place))
        return tac, tac
    if management.needs_last_tac:
        raise InputError(
            f"The rule gives TACs of shape {tac.shape}. To hold or limit them, the operating model's first "
            "observation needs a `tac` of that shape."
        )
    return tac, jnp.asarray(previous)


def _delayed(news: Observation, waiting: list[Observation]) -> tuple[Observation, list[Observation]]:
    """Return the news that reaches the rule this year, and the data that are then still on their way."""
    if not waiting:
        return news, waiting
    latest = {name: value for name, value in news.items() if name not in NEVER_LATE}
    return news | waiting[0], [*waiting[1:], latest]


_Stepped = tuple[PyTree, Observation, Mapping[str, jax.Array]]  # The state, the news and the record.


def _step(
    model: OperatingModel, state: PyTree, tac: jax.Array, key: jax.Array, plan: Plan
) -> tuple[_Stepped, dict[str, jax.Array]]:
    """The model's step; and for each condition that an indicator counts, whether it compared a NaN."""
    names = sorted({indicator.variable for indicator in plan.indicators if indicator.counts_a_condition})

    def step() -> tuple[_Stepped, list[jax.Array]]:
        following, news, record = model.step(state, tac, key)
        return (following, news, OrderedDict(record)), [record.get(name, False) for name in names]

    if not names:
        return step()[0], {}
    stepped, doubts = with_nan_flags(step)
    return stepped, {name: doubt for name, doubt in zip(names, doubts, strict=True) if name in stepped[2]}


def _window(indicator: Indicator, years: tuple[int, ...]) -> list[int]:
    first = years[0] if indicator.first is None else indicator.first
    last = years[-1] if indicator.last is None else indicator.last
    earliest = years[0] - (0 if isinstance(indicator, SeriesIndicator) else len(indicator.past))
    if not earliest <= first <= last <= years[-1]:
        raise InputError(
            f"{indicator} reaches outside the projection. Keep it within {earliest} to {years[-1]}."
        )
    return list(range(first, last + 1))


def _from_the_past(indicator: Indicator, years: tuple[int, ...]) -> PyTree:
    total = indicator.initial
    for count, year in enumerate(year for year in _window(indicator, years) if year < years[0]):
        total = indicator.add(total, indicator.past[year - years[0]], count)
    return total


def _accumulate(
    indicator: Indicator, total: PyTree, record: dict[str, jax.Array], year: jax.Array, years: tuple[int, ...]
) -> PyTree:
    require_known([indicator.variable], record, "recorded variable")
    value, window = jnp.asarray(record[indicator.variable], float), _window(indicator, years)
    if value.ndim:
        raise InputError(
            f"'{indicator.variable}' has shape {value.shape}. An indicator needs one number a year."
        )
    if isinstance(indicator, SeriesIndicator):
        return total
    added = indicator.add(total, value, year - window[0])
    if set(years) <= set(window):
        return added
    counts = (year >= window[0]) & (year <= window[-1])
    return jax.tree.map(lambda new, old: jnp.where(counts, new, old), added, total)
