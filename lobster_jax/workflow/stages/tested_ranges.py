"""Exceptional circumstances: the data that each rule met in its tests, and how real data compare."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...core.arrays import Numeric, PyTree
from ...core.formatting import number, year_spans
from ...io.cells import key
from ...mse.evaluation import evaluate
from ...mse.indicators import Final
from ...mse.loop import Observation, OperatingModel, Procedure, Record
from ...mse.reference_set import ReferenceSet, Truths
from ...mse.results.pooling import Pool
from ...stocks.operating_model import StockModel
from .run import Run

if TYPE_CHECKING:
    import xarray as xr

STAGE, FILE = "tested-ranges", "tested-ranges.nc"
SHARES = (0.025, 0.5, 0.975)
CATCH, INDEX = 0, 1  # Places among the series. Each of several indices comes after them.
MAX_KEPT_RULES = 500
MAX_RUNS, REPLICATES = 40_000, (400, 2000)  # Of all the rules, and the fewest and most that each one has.
CATCH_ROUNDING = 0.01  # Without implementation error the range of a catch is one number, which nobody hits.
USUAL_SHORTFALL = 0.1  # A catch within this share below that one number is noted, but is not exceptional.


class _Watched(eqx.Module):
    """An operating model that records only what a manager would observe."""

    model: OperatingModel
    records_each_index: bool = eqx.field(static=True)

    @property
    def years(self) -> Iterable[int]:
        return self.model.years

    @property
    def tac(self) -> float:
        return getattr(self.model, "tac", np.nan)

    @property
    def control_names(self) -> Sequence[str]:
        return getattr(self.model, "control_names", ())

    def with_controls(self, controls: Mapping[str, Numeric]) -> _Watched:
        return _Watched(self.model.with_controls(controls), self.records_each_index)  # type: ignore[attr-defined]

    def init(self, key: jax.Array, replicate: jax.Array) -> tuple[PyTree, Observation]:
        return self.model.init(key, replicate)

    def step(self, state: PyTree, tac: jax.Array, key: jax.Array) -> tuple[PyTree, Observation, Record]:
        following, news, record = self.model.step(state, tac, key)
        catch = jnp.sum(jnp.asarray(news.get("catch", record.get("catch", np.nan))))
        index = news.get("index", np.nan)
        series = [catch, np.nan if jnp.ndim(index) else index]
        series += list(news.get("indices", ())) if self.records_each_index else []
        return following, news, {"observed": jnp.array(series, float), "catch": catch}


def keep_tested_ranges(
    run: Run,
    candidates: Mapping[str, Procedure],
    passed: list[str],
    truths: Callable[[], Truths],
    options: Callable[[], Mapping[str, Any]],
) -> None:
    """Save the ranges of the candidates that `advise` can apply. If they are too many, those that `passed`.

    `options` gives the arguments with which the rules were evaluated.
    """
    names = [name for name, rule in candidates.items() if hasattr(rule, "advice")]
    if len(names) > MAX_KEPT_RULES:
        names = [name for name in passed if hasattr(candidates[name], "advice")][:MAX_KEPT_RULES]
    run.digests[STAGE] = run.digests["mse"]
    if names:
        rules = {name: candidates[name] for name in names}
        run.stage(STAGE, None, FILE, lambda: _ranges(truths(), rules, options()))


def _ranges(truths: Truths, rules: Mapping[str, Procedure], options: Mapping[str, Any]) -> xr.Dataset:
    """Return the pooled quantiles of what was `observed`, by procedure, year and series."""
    import xarray as xr

    models = truths.weighted().models if isinstance(truths, ReferenceSet) else {"": truths}
    index_names, *others = {_index_names(model) for model in models.values()}
    watched = {name: _Watched(model, records_each_index=not others) for name, model in models.items()}
    wanted = int(np.clip(MAX_RUNS // len(rules), *REPLICATES))
    settings = {
        **options,
        "replicates": min(options["replicates"], max(wanted // len(models), 10)),
        "indicators": {"last_catch": Final("catch")},
    }
    observed: Truths = next(iter(watched.values()))
    if isinstance(truths, ReferenceSet):
        observed = ReferenceSet(watched, {name: truths.weights[name] for name in watched})
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The rules' own run has given them.
        result = evaluate(observed, rules, trajectories=["observed"], **settings)

    pool = Pool.of(result["observed"])
    if len(pool.weights) > 1:
        points = pool.quantiles(SHARES)
    else:
        with np.errstate(invalid="ignore"):
            points = np.array([np.quantile(runs[0], SHARES, axis=0) for runs in pool.values]).swapaxes(0, 1)
    count = points.shape[-1] - 2
    series = ["catch", "index", *(index_names or [f"index {place + 1}" for place in range(count)])[:count]]
    return xr.Dataset(
        {"observed": (("quantile", "procedure", "year", "series"), points)},
        {"quantile": list(SHARES), "procedure": list(rules), "year": result["year"].values, "series": series},
    )


def _index_names(model: OperatingModel) -> tuple[str, ...]:
    """Name the indices that rules see. A user's own model gives them no names."""
    return tuple(model.surveys[place].name for place in model.seen) if isinstance(model, StockModel) else ()


class RealSeries(NamedTuple):
    name: str
    years: np.ndarray
    values: np.ndarray  # With NaN for gaps.


class Verdict(NamedTuple):
    warnings: list[str]
    notes: list[str]


def series_names(ranges: xr.DataArray) -> list[str]:
    """Name the separate indices, if the rules saw several."""
    return ranges["series"].values.tolist()[INDEX + 1 :]


def compare(
    ranges: xr.DataArray, used: list[RealSeries], unused: list[RealSeries], catch: RealSeries | None
) -> Verdict:
    """Set real data beside one rule's `ranges`.

    The indices are those that the rule `used`, and any others.
    """
    names, tested = [key(name) for name in series_names(ranges)], ranges["year"].values
    verdict, inside = Verdict([], []), []
    placed = [] if catch is None else [(catch, CATCH)]
    for order, series in enumerate([*used, *unused]):
        if key(series.name) in names:
            placed.append((series, INDEX + 1 + names.index(key(series.name))))
        elif len(used) == 1:
            placed.append((series, INDEX))
        elif len(used) == len(names):
            placed.append((series, INDEX + 1 + order))
        else:
            verdict.notes.append(f"{series.name} could not be checked, since no such index was simulated.")
    for series, place in placed:
        is_new = np.isin(series.years, tested) & ~np.isnan(series.values)
        slack, usual, unknown = CATCH_ROUNDING * (place == CATCH), [], []
        for year, value in zip(series.years[is_new], series.values[is_new], strict=True):
            low, _, high = ranges.sel(year=year).isel(series=place).values
            if np.isnan(low + high):
                unknown.append(year)
            elif low * (1 - slack) <= value <= high * (1 + slack):
                usual.append(year)
            elif place == CATCH and np.isclose(low, high) and (1 - USUAL_SHORTFALL) * low <= value < low:
                verdict.notes.append(
                    f"In {year}, {series.name} was {value:g}. That is a little under the {number(low)} which "
                    "the rule's tests took to be caught in full."
                )
            else:
                verdict.warnings.append(
                    f"Exceptional circumstances may apply. In {year}, {series.name} was {value:g}, which is "
                    f"{'below' if value < low else 'above'} the central 95% of the rule's tests, "
                    f"{number(low)} to {number(high)}."
                )
        inside += [f"{series.name} in {year_spans(usual)}"] if usual else []
        if unknown:
            verdict.notes.append(
                f"{series.name} in {year_spans(unknown)} could not be checked, since the tests have no value."
            )
    if inside:
        verdict.notes.append(f"Within the central 95% of the rule's tests: {'; '.join(inside)}.")
    if not verdict.warnings and not verdict.notes:
        verdict.notes.append(
            "There was nothing to check for exceptional circumstances, since the table has no data in the "
            f"years of the rule's tests, {tested[0]} to {tested[-1]}."
        )
    elif catch is None:
        verdict.notes.append(
            "The catch could not be checked, since the table has none. Name it with --catch."
        )
    return verdict
