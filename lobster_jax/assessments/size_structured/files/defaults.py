"""The tables that a one-fleet stock may leave out, made from its data and from [model.biology].

They go through the same readers as a user's. Each adds a notice of what it assumes.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ....core.errors import InputError, require_known
from ....io.cells import key
from ..settings import ModelSettings
from .rows import Record, Rows
from .structure import growth_keys, read_calendar, read_edges
from .tables import Tables, class_columns

MAX_SEASONS = 12
SEXES: dict[tuple[str, ...], list[Record]] = {
    ("female", "male"): [
        {"group": "male", "growth": "male", "recruits": "stock"},
        {"group": "female", "growth": "female", "recruits": "stock"},
    ],
    ("immature_female", "male", "mature_female"): [
        {"group": "male", "growth": "male", "recruits": "stock"},
        {
            "group": "immature_female",
            "growth": "female",
            "recruits": "stock",
            "matures_into": "mature_female",
        },
        {"group": "mature_female", "growth": "female"},
    ],
}
# Recruits have deviations from so many years before the first lengths, to so many before the last year.
YEARS_SEEN_BEFORE, YEARS_UNSEEN = 8, 2


class Guess(NamedTuple):
    """A parameter's start and bounds."""

    start: float
    lower: float | str = ""
    upper: float | str = ""


def _parameter(name: str, guess: Guess, phase: int | str = "", **where: object) -> Record:
    return {"name": name, **where, **guess._asdict(), "phase": phase}


class Defaults:
    """`tables` has those that were given and those that were made. `used` names the biology that was read."""

    def __init__(self, given: Tables, settings: ModelSettings, notices: list[str]) -> None:
        self.tables, self.settings, self.notices, self.used = dict(given), settings, notices, set[str]()
        makers: dict[str, Callable[[], Iterator[Record]]] = {
            "sizes": self._sizes,
            "steps": self._steps,
            "groups": self._groups,
            "weights": self._weights,
            "fishing": self._fishing,
            "curves": self._curves,
            "series": self._series,
            "parameters": self._parameters,
        }
        for name in ("series", "parameters") if settings.tags_only else makers:
            self._making = name
            if name not in given and (records := list(makers[name]())):
                hint = f" To change this table, write your own {name}.csv."
                self.tables[name] = Rows.made(f"The default {name}", records, hint)

    def _assume(self, text: str) -> None:
        if (notice := f"By default, {text} To change that, add {self._making}.csv.") not in self.notices:
            self.notices.append(notice)

    def _table(self, name: str) -> Rows:
        if name not in self.tables:
            raise InputError(f"There is no {name}.csv, which the default {self._making} need. Add it.")
        return self.tables[name]

    def _optional(self, name: str, *whose: str) -> float | None:
        """Return a setting of the biology: its one number, or that of the first of `whose` that has one."""
        self.used.add(name)
        given = getattr(self.settings.biology, name)
        if not isinstance(given, dict):
            return given
        by_name = {key(sex): value for sex, value in given.items()}
        rows = self.tables["tags" if self.settings.tags_only else "groups"]
        known = [*rows.distinct("growth"), *rows.distinct("group")]
        require_known(by_name, known, f"sex or group, under biology.{name}, called")
        return next((by_name[sex] for sex in whose if sex in by_name), None)

    def _required(self, name: str, *whose: str) -> float:
        if (value := self._optional(name, *whose)) is None:
            owner = f" for {whose[-1]}" if whose and whose[-1] else ""
            raise InputError(
                f"With no {self._making}.csv, the stock's {name} is needed{owner}. Give it under "
                "[model.biology] in case.toml, which `lobster-jax init size-structured` writes."
            )
        return value

    def _sexes(self) -> list[tuple[str, str]]:
        """Return each group with its growth key, which is its sex."""
        return list(
            zip(self.tables["groups"].names("group"), growth_keys(self.tables["groups"]), strict=True)
        )

    def _sizes(self) -> Iterator[Record]:
        rows = self._table("compositions")
        lower = np.sort(list(class_columns(rows).values()))
        if not (width := np.diff(lower).min()):
            rows.refuse_table(
                f"has two columns for the class {lower[np.diff(lower).argmin()]:g}. Add them up."
            )
        if not np.allclose(np.diff(lower), width):
            gap = lower[np.diff(lower).argmax()]
            rows.refuse_table(
                f"the class {gap:g} is wider than others. Add any column that is missing, or give sizes.csv."
            )
        self._assume(f"the lengths' headings are the lower edges of the classes, which are {width:g} wide.")
        return ({"size": size, "upper": size + width} for size in lower)

    def _steps(self) -> Iterator[Record]:
        rows, count = self._table("catch"), 1
        years, seasons = rows.table.years(), rows.numbers("season", 1.0, lowest=1, highest=MAX_SEASONS)
        for year in range(int(years.min()), int(years.max()) + 1):
            count = int(seasons[years == year].max(initial=count))
            for season in range(1, count + 1):
                if season not in seasons[years == year]:
                    when = f"season {season} of {year}" if count > 1 else year
                    rows.refuse_table(f"has no row for {when}. Add one, with 0 if nothing was caught.")
                growth = 1 / count if self.settings.growth == "schnute" else float(season == count)
                shares = {"m_share": 1 / count, "growth": growth, "recruit_share": 1 / count}
                yield {"year": year, "season": season, **shares}
        if count > 1:
            self._assume("the seasons of a year are equally long, and get equal shares of its recruits.")

    def _groups(self) -> Iterator[Record]:
        rows = self._table("compositions")
        if len(names := rows.distinct("group")) <= 1:
            self._assume("all the animals are one group, with one growth curve.")
            yield {"group": names[0] if names else "all", "recruits": "stock"}
        elif tuple(names) in SEXES:
            self._assume("half of the recruits are female.")
            yield from SEXES[tuple(names)]
        else:
            rows.refuse_table(
                f"has the groups {', '.join(names)}. Call them male and female; or male, immature_female and "
                "mature_female; or describe them in groups.csv."
            )

    def _weights(self) -> Iterator[Record]:
        edges, adults = read_edges(self.tables["sizes"]), self.tables["groups"].distinct("matures_into")
        size, has_females = (edges[:-1] + edges[1:]) / 2, any("female" in sex for _, sex in self._sexes())
        for group, sex in self._sexes():
            weight = self._required("weight_a", group, sex) * size ** self._required("weight_b", group, sex)
            mature = np.full(len(size), float(group in adults))
            if not adults and ("female" in sex or not has_females):
                distance = (size - self._required("mature_50")) / self._required("mature_width")
                mature = (1 + np.tanh(np.log(19) * distance / 2)) / 2
            for row in zip(edges[:-1], weight, mature, strict=True):
                yield {"group": group, **dict(zip(("size", "weight", "mature"), row, strict=True))}
        self._assume(f"spawning biomass is that of the mature {'females' if has_females else 'animals'}.")

    def _fleet(self) -> str:
        """Return the one fleet that the tables name."""
        given = [self.tables[name] for name in ("fishing", "series") if name in self.tables]
        fleets = sorted({fleet for rows in given for fleet in rows.distinct("fleet")})
        if len(fleets) > 1:
            given[0].refuse_table(f"has several fleets, which need a {self._making}.csv too. Add it.")
        return fleets[0] if fleets else "fishery"

    def _fishing(self) -> Iterator[Record]:
        calendar, fleet = read_calendar(self.tables["steps"], self.settings.spawning_season), self._fleet()
        years, counts = np.unique(calendar.year[:-1], return_counts=True)
        edges, handling = read_edges(self.tables["sizes"]), self._required("handling_mortality")
        for group, sex in self._sexes():
            legal, berried = self._required("legal_size", group, sex), np.zeros(1)
            nearest = edges[np.sum((edges[:-1] + edges[1:]) / 2 <= legal)]
            if nearest == edges[-1]:
                self._assume(f"no {group} is kept: the legal size of {legal:g} is above every class.")
            elif legal and not np.isclose(nearest, legal):
                self._assume(f"the legal size of {legal:g} acts at the class edge {nearest:g}.")
            if group in ("female", "mature_female"):
                berried = np.atleast_1d(self._required("berried"))
            if len(berried) not in (1, counts.max()):
                seasons = f", or one for each of the {counts.max()} seasons" if counts.max() > 1 else ""
                raise InputError(f"berried has {len(berried)} shares. Give one share{seasons}.")
            same = {"fleet": fleet, "group": group, "selectivity": sex, "legal_size": legal}
            for count, run in itertools.groupby(zip(counts, years, strict=True), key=lambda pair: pair[0]):
                span = [year for _, year in run]
                shares = berried if len(berried) == count else np.full(count, berried.mean())
                for season, share in enumerate(shares, 1):
                    when = {"season": season, "first_year": span[0], "last_year": span[-1]}
                    yield {**same, **when, "kept": 1 - share, "discard_mortality": handling}
        self._assume(
            "one fleet takes the whole catch. Its legal sizes and selectivity have never changed, and large "
            "animals are equally vulnerable in every group and season."
        )

    def _curves(self) -> Iterator[Record]:
        rows = self.tables["fishing"]
        for curve in sorted({*rows.distinct("selectivity"), *rows.distinct("retention")}):
            self._assume("every curve of selectivity is logistic.")
            yield {"curve": curve, "shape": "logistic"}

    def _series(self) -> Iterator[Record]:
        for name in self.tables["tags"].distinct("series") if "tags" in self.tables else ():
            self._assume("the tags' increments are normal, with an allowance for outliers.")
            yield {"series": name, "likelihood": "robust_normal"}
        if self.settings.tags_only:
            return
        if len(self._table("catch").distinct("series")) > 1:
            self.tables["catch"].refuse_table(
                "has several series. Add them up, or describe them in series.csv."
            )
        self.used.add("lengths_of")
        measured = self.settings.biology.lengths_of
        for table, kind, likelihood in (
            ("catch", "retained", "exact"),
            ("indices", "retained", "lognormal"),
            ("compositions", measured, "multinomial"),
        ):
            for name in self._table(table).distinct("series"):
                yield {"series": name, "fleet": self._fleet(), "kind": kind, "likelihood": likelihood}
        self._assume(
            "the catch is exact, every index is the CPUE of animals that may be kept, and the lengths are of "
            + ("all that were caught, kept or not." if measured == "caught" else "those that were kept.")
        )

    def _parameters(self) -> Iterator[Record]:
        if self.settings.growth == "schnute":
            yield from self._growth()
        if self.settings.tags_only:
            return
        M, spread = self._required("M"), self._optional("M_sd")
        prior = {"prior": "lognormal", "prior_mean": M, "prior_sd": spread} if spread else {}
        yield _parameter("M", Guess(M, M / 10, M * 10), 3 if spread else "", **prior)
        if self.tables["groups"].distinct("matures_into"):
            for name in ("mature_50", "mature_width"):
                yield _parameter(name, Guess(self._required(name), 0))
        yield from self._scale()
        yield from self._selectivity()

    def _growth(self) -> Iterator[Record]:
        low, high, tags = (
            self.settings.growth_low_size,
            self.settings.growth_high_size,
            self.tables.get("tags"),
        )
        if self.settings.tags_only:
            keys, sizes = self._table("tags").distinct("growth"), self._table("tags").numbers("release_size")
        else:
            keys, sizes = sorted({sex for _, sex in self._sexes()}), read_edges(self.tables["sizes"])
        if high < sizes.min() or sizes.max() < low:
            raise InputError(
                f"Growth is described at the sizes {low:g} and {high:g}, but the animals are from "
                f"{sizes.min():g} to {sizes.max():g}. Set growth_low_size and growth_high_size among those."
            )
        guesses = {
            "growth_low": Guess((high - low) / 8, (high - low) / 1000, 0.9 * (high - low)),
            "growth_ratio": Guess(0.5, 0.001, 2),
            "growth_cv": Guess(0.6, 0.01, 3),
        }
        tagged = (tags.distinct("growth") or keys) if tags else []
        for (name, guess), sex in itertools.product(guesses.items(), keys or [""]):
            if tags and (sex in tagged or not sex) and self._optional(name, sex) is None:
                yield _parameter(name, guess, 1, key=sex)
            else:
                yield _parameter(name, guess._replace(start=self._required(name, sex)), key=sex)
        shape, least = self._required("growth_shape"), self._optional("growth_min_sd") or low / 100
        yield from (_parameter("growth_shape", Guess(shape, 0.1, 15), key=sex) for sex in keys or [""])
        yield _parameter("growth_min_sd", Guess(least, 0))
        if tags:
            yield _parameter("tag_sd", Guess(low / 50, low / 1e5, low / 5), 1)
        self._assume(
            f"growth has the shape {shape:g} (1 is von Bertalanffy's), and an SD of at least {least:g}."
        )

    def _scale(self) -> Iterator[Record]:
        """Recruitment and catchability. They start from a stock that can easily give its largest catch."""
        catch, series, indices = self._table("catch"), self.tables["series"], self._table("indices")
        weight, years = (
            np.median(self.tables["weights"].numbers("weight")),
            self.tables["steps"].table.years(),
        )
        is_counted = np.array(catch.names("unit", default="")) == "numbers"
        by_row = catch.numbers("value", 0.0, lowest=0) * np.where(is_counted, weight, 1.0)
        largest = np.bincount(np.unique(catch.table.years(), return_inverse=True)[1], by_row).max()
        if not largest * weight > 0:
            catch.refuse_table("has no catch above 0, or the animals weigh nothing. Correct that.")
        log_R, sd = np.log(5 * largest / weight), self._required("recruit_sd")
        first = int(max(years.min(), self._table("compositions").table.years().min() - YEARS_SEEN_BEFORE))
        varied = range(first, int(years.max()) + 1 - YEARS_UNSEEN) if sd else range(0)
        keys = self.tables["groups"].distinct("recruits")
        for own in keys if len(keys) > 1 else [""]:
            yield _parameter("log_R", Guess(log_R, log_R - 8, log_R + 6), 1, key=own)
            yield from (_parameter("recruit_deviation", Guess(0, -5, 5), 3, key=own, year=y) for y in varied)
        yield _parameter("recruit_sd", Guess(sd, 0))
        if varied:
            self._assume(f"recruits vary from {varied[0]} to {varied[-1]}, with a log SD of {sd:g}.")
        if self.settings.recruit_sizes == "normal":
            lowest, mean = read_edges(self.tables["sizes"])[:2]
            yield _parameter("recruit_size_mean", Guess(mean, 0))
            yield _parameter("recruit_size_spread", Guess(mean - lowest, 0))
            self._assume(f"recruits arrive at a size of {mean:g}, with an SD of {mean - lowest:g}.")

        q_of = dict(zip(series.names("series"), series.names("q", default=""), strict=True))
        highest_by_q = {}
        values, names = indices.numbers("value", 0.0, lowest=0), np.array(indices.names("series"))
        for name in indices.distinct("series"):
            highest_by_q[q_of.get(name) or name] = values[names == name].max() or 1.0
            yield _parameter("extra_cv", Guess(0.2, 0.01, 2), 3, key=name)
        for q, highest in highest_by_q.items():
            yield _parameter("log_q", Guess(np.log(highest / (20 * largest))), 1, key=q)
        self._assume(
            "each index has a constant catchability, and an estimated CV on top of any that is stated."
        )

    def _selectivity(self) -> Iterator[Record]:
        rows, edges = self._table("compositions"), read_edges(self.tables["sizes"])
        classes = sorted(class_columns(rows).items(), key=lambda pair: pair[1])
        below = np.cumsum([rows.numbers(heading, 0.0, lowest=0).sum() for heading, _ in classes])
        small, middle = np.interp([0.2, 0.6], below / (below[-1] or 1), [size for _, size in classes])
        span, lowest = np.ptp(edges), max(edges[0] - np.ptp(edges) / 4, 0)
        rising, risen = Guess(small, lowest, edges[-1]), Guess(middle + span / 10, lowest, edges[-1] + span)
        narrow, wide = (Guess(start, span / 200, 10 * span) for start in (span / 15, span))
        guesses = {
            "logistic": {"x50": rising, "scale": narrow},
            "logistic_95": {"x50": rising, "x95": risen},
            "dome": {"peak": risen, "left": narrow, "right": wide},
        }
        if curves := self.tables.get("curves"):
            for curve, shape in zip(curves.names("curve"), curves.names("shape"), strict=True):
                yield from (_parameter(name, x, 2, key=curve) for name, x in guesses.get(shape, {}).items())
        fishing = self.tables["fishing"]
        for word in sorted({word for cell in fishing.words("vulnerability") for word in cell}):
            if np.isnan(fishing.number_in(word)):
                yield _parameter("vulnerability", Guess(0.8, 0.01, 5), 2, key=word)
