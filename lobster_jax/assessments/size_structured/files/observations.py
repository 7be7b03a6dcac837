"""The tables of observations: series, catch, indices, compositions and tags."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ....core.formatting import year_spans
from ..data import Dynamics, ExactCatches, Growth, Increments, Recaptures, Records, Sizes, Totals
from .parameters import ParameterTable, element
from .rows import Rows
from .structure import CLASSES, Calendar
from .tables import Tables, class_columns

MEAN = -1.0  # The timing of a mean over the step.
LIKELIHOODS = {
    "catch": ("exact", "lognormal", "lognormal_mean"),
    "indices": ("lognormal", "lognormal_mean"),
    "compositions": ("multinomial", "robust_multinomial"),
    "tags": ("robust_normal", "normal", "classes"),
}
# The names of the model's own terms and results, which a series cannot have.
TAKEN = (
    "recruits",
    "priors",
    "f_penalty",
    "catch_shortfall",
    "landings",
    "exploitation",
    "vulnerable_biomass",
)
MAX_YEARS_AT_LIBERTY, LARGEST_CV = 50, 5


class Series(NamedTuple):
    """A row of the table of series, and the rows of the data that belong to it."""

    row: int
    name: str
    fleet: str
    kind: str
    unit: str
    timing: float
    likelihood: str
    weight: float
    sd_multiplier: float
    q: str
    table: str
    data: Rows


def read_series(tables: Tables, fleets: tuple[str, ...] | None) -> list[Series]:
    """With no `fleets`, only the tags are read."""
    rows = tables["series"]
    names, timings = rows.names("series"), rows.names("timing", default="mean")
    rows.require_unique("series", names)
    rows.require(
        [name not in TAKEN for name in names],
        "series",
        "is the name of one of the model's own terms. Rename it.",
    )
    timing = np.array([MEAN if text == "mean" else rows.number_in(text) for text in timings])
    rows.require(
        (np.array(timings) == "mean") | (abs(timing - 0.5) <= 0.5), "timing", "is not mean, or from 0 to 1."
    )
    declared = zip(
        names,
        rows.names("fleet", fleets, default=""),
        rows.names("kind", ("caught", "retained", "discarded", "recruits"), default="caught"),
        rows.names("unit", ("numbers", "weight"), default=""),
        timing.tolist(),
        rows.names("likelihood", [name for own in LIKELIHOODS.values() for name in own]),
        rows.numbers("weight", 1.0, lowest=0).tolist(),
        rows.numbers("sd_multiplier", 1.0, lowest=1e-12).tolist(),
        rows.names("q", default=""),
        strict=True,
    )
    owners = {
        table: np.array(tables[table].names("series", names)) for table in LIKELIHOODS if table in tables
    }
    found = []
    for row, (name, *columns) in enumerate(declared):
        homes = [table for table, own in owners.items() if name in own]
        if fleets is None and homes != ["tags"]:
            continue
        if len(homes) != 1:
            where = (
                f"is in both {' and '.join(homes)}. Rename one"
                if homes
                else "has no data. Add some, or remove it"
            )
            rows.refuse(row, "series", f"{where}.")
        data = tables[homes[0]].part(np.flatnonzero(owners[homes[0]] == name))
        data = data if homes == ["tags"] else data.sorted_by("year", "season")
        found.append(series := Series._make([row, name, *columns, homes[0], data]))
        _check(series, rows)
    return found


def _check(series: Series, rows: Rows) -> None:
    """Refuse a row of the table of series whose cells do not suit each other, or would have no effect."""
    if series.likelihood not in (suited := LIKELIHOODS[series.table]):
        rows.refuse(
            series.row, "likelihood", f"does not suit {series.table}. Choose from: {', '.join(suited)}."
        )
    if series.kind == "recruits" and series.table != "indices":
        rows.refuse(series.row, "kind", "is only for an index. Write caught, retained or discarded.")
    sees_the_stock = series.kind != "recruits" and series.table != "tags"
    if sees_the_stock and not series.fleet:
        rows.refuse(series.row, "fleet", "is blank. Name one from the table of fishing.")
    is_exact, is_normal = series.likelihood == "exact", "normal" in series.likelihood
    is_idle = {
        "fleet": series.fleet and series.table == "tags" and is_normal,
        "kind": series.kind != "caught" and series.table == "tags",
        "unit": series.unit == "weight" and not sees_the_stock,
        "timing": series.timing != MEAN and (is_exact or not sees_the_stock),
        "weight": series.weight != 1 and is_exact,
        "sd_multiplier": series.sd_multiplier != 1 and not is_normal,
        "q": series.q and series.table != "indices",
    }
    for column in filter(is_idle.get, is_idle):
        rows.refuse(series.row, column, "would have no effect on this series. Leave it blank.")


class Observations:
    """Reads each series in turn, and lists what every one of its values sees of the stock."""

    def __init__(
        self, dynamics: Dynamics, calendar: Calendar, edges: np.ndarray, asked: ParameterTable
    ) -> None:
        self.dynamics, self.calendar, self.edges, self.asked = dynamics, calendar, edges, asked
        self._places: dict[tuple[float, ...], int] = {}  # Of each distinct record.

    def records(self) -> Records:
        columns = np.reshape(list(self._places), (-1, len(Records._fields))).T
        types = (int, int, bool, bool, bool, float)
        return Records._make(column.astype(kind) for column, kind in zip(columns, types, strict=True))

    def _seen_by(self, series: Series, rows: Rows, groups: np.ndarray | None = None) -> Records:
        step, fleet = self.calendar.steps_of(rows), self.dynamics.fleets.index(series.fleet)
        is_in_time = (step < len(self.calendar.year) - 1) | ((series.timing == 0) & (series.table != "catch"))
        rows.require(
            is_in_time, "year", "is after the last step, where only a timing of 0 can be seen. Add its steps."
        )
        met = self.dynamics.steps.fishing_row[step, fleet] > 0
        meets = met.any(1) if groups is None else met[np.arange(rows.count), groups]
        if series.table == "catch":
            meets |= ~(rows.numbers("value", 0.0, lowest=0) > 0)
        rows.require(
            meets,
            "year",
            f"has no row for '{series.fleet}' in the table of fishing. Add one, or remove this.",
        )
        usual = series.unit or ("numbers" if series.table == "compositions" else "weight")
        same = np.ones(rows.count, bool)
        return Records(
            step=step,
            fleet=fleet * same,
            retained=same & (series.kind != "discarded"),
            discarded=same & (series.kind != "retained"),
            in_weight=np.array(rows.names("unit", ("numbers", "weight"), default=usual)) == "weight",
            timing=series.timing * same,
        )

    def _listed(self, records: Records) -> np.ndarray:
        rows = map(tuple, np.column_stack(records).tolist())
        return np.array([self._places.setdefault(row, len(self._places)) for row in rows], int)

    def exact(self, every: list[Series]) -> ExactCatches:
        """A step with no row has no catch."""
        shape, fleets = (len(self.calendar.year), len(every)), list[int]()
        values, step = np.zeros(shape), np.indices(shape)[0]
        retained, discarded, in_weight = np.ones((3, *shape), bool)
        records = Records(step, np.zeros(shape, int), retained, discarded, in_weight, np.full(shape, MEAN))
        for place, series in enumerate(every):
            rows, own = series.data, self._seen_by(series, series.data)
            rows.require_unique("year", own.step)
            if (fleet := int(own.fleet[0])) in fleets or self.dynamics.steps.has_F[:, fleet].any():
                rows.refuse(
                    0,
                    "series",
                    f"is exact, but the F of '{series.fleet}' is set by log_F or by another. Keep one.",
                )
            fleets.append(fleet)
            values[own.step, place] = rows.numbers("value", lowest=0, is_skewed=False)
            records.in_weight[own.step, place] = own.in_weight
            if (idle := np.setdiff1d(self.dynamics.years, self.calendar.year[own.step])).size:
                rows.table.notice(
                    f"{series.name} has no row in {year_spans(idle)}, which is read as no catch."
                )
            if rows.distinct("cv") or rows.distinct("sd"):
                rows.table.notice(f"{series.name} is taken as exact, so its errors are not used.")
            for column in ("fleet", "retained", "discarded"):
                getattr(records, column)[:, place] = getattr(own, column)[0]
        return ExactCatches(values, records, tuple(fleets))

    def totals(self, series: Series, exact: ExactCatches) -> Totals:
        rows, name, is_catch = series.data, series.name, series.table == "catch"
        values = rows.numbers("value", np.nan, lowest=0, is_skewed=False)
        years, seasons = rows.table.years().astype(int), rows.numbers("season", 1.0).astype(int)
        rows.require_unique("year", years, seasons, rows.names("unit", default=""))
        if np.isnan(values).all():
            rows.refuse_table(f"every value of '{name}' is blank. Fill some in, or remove the series.")
        recruits, records = None, np.zeros(0, int)
        if series.kind == "recruits":
            recruits = self._recruits_seen_by(series, years)
        else:
            records = self._listed(seen := self._seen_by(series, rows))
            if is_catch and seen.fleet[0] not in exact.fleets:
                is_fished = self.dynamics.steps.has_F[seen.step, seen.fleet]
                rows.require(
                    is_fished | ~(values > 0),
                    "value",
                    "has no log_F among the parameters. Add one for its step.",
                )
                values = np.where(is_fished, values, np.nan)
        rows.require(
            values != 0,
            "value",
            "is zero, which a lognormal cannot be. Leave it blank, or give a small value.",
        )
        cv, sd = (rows.numbers(column, np.nan, lowest=0, highest=LARGEST_CV) for column in ("cv", "sd"))
        rows.require(np.isnan(cv) | np.isnan(sd), "cv", "has an sd beside it. Keep one of the two.")
        stated = np.where(np.isnan(cv), sd**2, np.log1p(cv**2))
        is_alike = np.isnan(values) | ~np.isnan(stated) | np.isnan(stated).all()
        rows.require(is_alike, "value", "has no cv or sd, though others in its series have. Give it one.")
        stated = np.nan_to_num(stated) + rows.numbers("process_sd", 0.0, lowest=0, highest=LARGEST_CV) ** 2
        has_extra = self.asked.ask("extra_cv", [element(name)], 0.0, (), called=f"{name}.extra_cv")
        is_known = np.isnan(values) | (stated > 0) | has_extra
        rows.require(
            is_known, "value", "has no error. Give it a cv or an sd above 0, or give the series an extra_cv."
        )
        if not is_catch:
            self.asked.ask(
                "log_q", [element(series.q or name, year) for year in years], called=f"{name}.log_q"
            )
        return Totals(
            years=years,
            seasons=seasons,
            values=values,
            variance=np.where(np.isnan(values), 1.0, series.sd_multiplier**2 * stated),
            weight=series.weight,
            recruits=recruits,
            name=name,
            records=records,
            is_catch=is_catch,
            is_mean=series.likelihood == "lognormal_mean",
        )

    def _recruits_seen_by(self, series: Series, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each value's year, and the keys of recruits that it counts: those that its fleet meets."""
        dynamics, place = self.dynamics, years - self.dynamics.years[0]
        is_modelled = (place >= 0) & (place < len(dynamics.has_deviation))
        series.data.require(
            is_modelled, "year", "is outside the years of recruitment. Remove it, or give it a deviation."
        )
        is_met = np.ones(len(dynamics.groups))
        if series.fleet:
            is_met = np.asarray(dynamics.steps.fishing_row[:, dynamics.fleets.index(series.fleet)].any(0))
        return place, 1.0 * (is_met @ dynamics.gets_recruits > 0)

    def sizes(self, series: Series) -> Iterator[Sizes]:
        """Yield each group's compositions, and then any shares of the groups."""
        rows, names, classes = series.data, self.dynamics.groups, np.arange(len(self.edges) - 1)
        groups = np.array(
            [names.index(name) for name in rows.names("group", names, names[0] if len(names) == 1 else None)]
        )
        seen, counts = self._seen_by(series, rows, groups), self._by_class(rows)
        first = rows.places("first_size", self.edges[:-1], CLASSES, 0)
        last = rows.places("last_size", self.edges[:-1], CLASSES, classes[-1])
        rows.require(first <= last, "first_size", "is above the last size. Correct one of them.")
        size, sample = rows.numbers("n", lowest=0), rows.names("sample", default="")
        rows.require_unique("year", sample, seen.step, groups)
        rows.require(
            (counts.sum(1) > 0) | (size == 0), "n", "is above 0, but every class is empty. Remove the row."
        )
        if not size.any():
            rows.refuse_table(f"every n of '{series.name}' is 0. Give the effective sample sizes.")
        pooled = np.zeros(counts.shape)
        np.add.at(
            pooled, (np.arange(rows.count)[:, None], classes.clip(first[:, None], last[:, None])), counts
        )

        def term(
            name: str, own: np.ndarray, values: np.ndarray, size: np.ndarray, group: int | None
        ) -> Sizes:
            total = np.where(size > 0, values.sum(1), np.nan)[:, None]
            years, seasons = (column[seen.step[own]] for column in self.calendar)
            return Sizes(
                years=years,
                seasons=seasons,
                proportions=values / total,
                sample_size=np.where(size > 0, size, 1.0),
                first=first[own],
                last=last[own],
                weight=series.weight,
                name=name,
                records=self._listed(Records._make(column[own] for column in seen)),
                group=group,
                is_robust=series.likelihood == "robust_multinomial" and group is not None,
            )

        for group in np.unique(groups).tolist():
            own = np.flatnonzero(groups == group)
            name = series.name if len(own) == rows.count else f"{series.name}_{names[group]}"
            yield term(name, own, pooled[own], size[own], group)
        share, share_n = (
            rows.numbers("share", np.nan, lowest=0, highest=1),
            rows.numbers("share_n", np.nan, lowest=0),
        )
        rows.require(~np.isnan(share) | ~(share_n > 0), "share", "is needed beside share_n. Fill it in.")
        rows.require(~np.isnan(share_n) | np.isnan(share), "share_n", "is needed beside share. Fill it in.")
        if (animals := np.nan_to_num(share * share_n)).any():
            identities = np.column_stack([seen.step, np.unique(sample, return_inverse=True)[1]])
            _, own, which = np.unique(identities, axis=0, return_index=True, return_inverse=True)
            is_whole = abs(np.bincount(which.ravel(), np.nan_to_num(share))[which.ravel()] - 1) < 0.02
            fault = "is in a sample whose shares do not add up to 1. Correct them."
            rows.require(is_whole | (animals == 0), "share", fault)
            by_group = np.zeros((len(own), len(names)))
            by_group[which.ravel(), groups] = animals
            yield term(f"{series.name}_shares", own, by_group, by_group.sum(1), None)

    def _by_class(self, rows: Rows) -> np.ndarray:
        counts, is_given = np.zeros((rows.count, len(self.edges) - 1)), np.zeros(len(self.edges) - 1, bool)
        for name, size in class_columns(rows).items():
            if not (matches := np.isclose(size, self.edges[:-1], rtol=0, atol=1e-6) & ~is_given).any():
                rows.refuse_table(f"the column '{name}' is repeated, or is not one of {CLASSES}. Correct it.")
            counts[:, matches.argmax()], is_given[matches] = rows.numbers(name, 0.0, lowest=0), True
        if not is_given.all():
            rows.refuse_table(
                f"has no column for the class {self.edges[is_given.argmin()]:g}. Add one, even of zeros."
            )
        return counts


def read_increments(series: Series, growth: Growth, asked: ParameterTable) -> Increments:
    rows = series.data
    years = rows.numbers("years", lowest=1e-6, highest=MAX_YEARS_AT_LIBERTY)
    release, recapture = (
        rows.numbers(name, lowest=1e-6, is_skewed=False) for name in ("release_size", "recapture_size")
    )
    if growth.form != "schnute":
        fault = f"does not suit {growth.form} growth under this likelihood. Use the likelihood classes."
        rows.require((years == 1) & (growth.form == "linear"), "years", fault)
    asked.ask_by_key(["tag_sd"], growth.keys, 0.0)
    return Increments(
        growth_key=_growth_keys(rows, growth),
        years=years,
        release_size=release,
        increment=recapture - release,
        weight=series.weight * _counts(rows),
        sd_multiplier=series.sd_multiplier,
        name=series.name,
        is_robust=series.likelihood == "robust_normal",
    )


def read_recaptures(series: Series, growth: Growth, dynamics: Dynamics | None) -> Recaptures:
    rows, keys = series.data, _growth_keys(series.data, growth)
    if not len(growth.edges):
        rows.refuse_table("tags by class need the table of sizes. Add sizes.csv.")
    years = rows.numbers("years", lowest=1, highest=MAX_YEARS_AT_LIBERTY)
    rows.require(years % 1 == 0, "years", "is not a whole number, which tags by class need. Round it.")
    release, recapture = (
        rows.places(name, growth.edges[:-1], CLASSES) for name in ("release_size", "recapture_size")
    )
    fishing_row = np.zeros(rows.count, int)
    if series.fleet:
        if dynamics is None:
            rows.refuse_table(
                "these tags depend on a fleet's selectivity. To fit them alone, leave their fleet blank."
            )
        year, steps = rows.places("year", dynamics.years, "the model's years"), dynamics.steps
        for row in range(rows.count):
            met = steps.fishing_row[steps.year == year[row], dynamics.fleets.index(series.fleet)]
            fishing_row[row] = next(filter(None, met[:, dynamics.growth_key == keys[row]].ravel()), 0)
        rows.require(
            fishing_row > 0, "year", f"has no row for '{series.fleet}' in the table of fishing. Add one."
        )
    count = _counts(rows)
    alike = np.column_stack([keys, years.astype(int), release, fishing_row])[count > 0]
    sets, which = np.unique(alike, axis=0, return_inverse=True)
    counts = np.zeros((len(sets), len(growth.edges) - 1))
    np.add.at(counts, (which.ravel(), recapture[count > 0]), count[count > 0])
    own_rows = sets[:, 3] if series.fleet else None
    return Recaptures(
        sets[:, 0], sets[:, 1], sets[:, 2], own_rows, counts, series.weight, series.name, int(years.max())
    )


def _counts(tags: Rows) -> np.ndarray:
    if not (count := tags.numbers("count", 1.0, lowest=0)).any():
        tags.refuse_table("every count of a series is 0. Correct them, or remove the series.")
    return count


def _growth_keys(rows: Rows, growth: Growth) -> np.ndarray:
    usual = growth.keys[0] if len(growth.keys) == 1 else None
    return np.array([growth.keys.index(key) for key in rows.names("growth", growth.keys, usual)])
