"""An ASAP3 input file as `Data`."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ....core.errors import InputError
from ....core.limits import MAX_AGES, MAX_SERIES, MAX_YEARS
from ....core.progress import say
from ....core.storage import PathLike
from ....io.numbers import read_numbers
from ....io.stream import Stream
from ..data import Data, FbarWeighting
from ..inputs import Discards, Estimated, FirstYear, Fleet, Form, Index, Recruitment, Selectivity
from .cautions import FileInputs, cautions

END = -23456
FORMS: dict[int, Form] = {1: "by-age", 2: "logistic", 3: "double-logistic"}
WEIGHTINGS: dict[int, FbarWeighting] = {1: "plain", 2: "numbers", 3: "biomass"}
PHASES = ("first F", "F steps", "recruits", "first N", "first q", "q steps", "scale", "steepness")


class _Penalty(NamedTuple):
    weight: np.ndarray
    cv: np.ndarray


class Reading(NamedTuple):
    """`notices` name settings that have no bearing on the fit, and `cautions` what may change it."""

    data: Data
    notices: list[str]
    cautions: list[str]


def read(path: PathLike) -> Data:
    """The assessment in an ASAP3 .dat file.

    A short, long or damaged one is refused with its section and line.

    Args:
        path: The file.
    """
    found = read_file(Path(path))
    for text in (*found.notices, *found.cautions):
        say(text)
    return found.data


def read_file(path: Path) -> Reading:
    file = _File(Stream(read_numbers(path)))
    given = file.given()
    try:
        data = file.data(given)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    notices = [f"{path.name}: {text}" for text in file.notices()]
    return Reading(data, notices, [*cautions(given, data), *file.cautions()])


class _File:
    """The file's sections, read in order."""

    def __init__(self, stream: Stream) -> None:
        self.stream, take = stream, stream.take
        self.Y = int(take("the number of years", between=(2, MAX_YEARS), whole=True))
        self.years = int(take("the first year", between=(0, 9000), whole=True)) + np.arange(self.Y)
        self.A = int(take("the number of ages", between=(2, MAX_AGES), whole=True))
        self.K, self.B, self.I = (
            int(take(f"the number of {what}", between=(1, MAX_SERIES), whole=True))
            for what in ("fleets", "selectivity blocks", "indices")
        )
        self._read_biology()
        self._read_fleets()
        self._read_indices()
        self._read_penalties()
        self._read_starts()
        self._read_the_rest()

    def _read_biology(self) -> None:
        take, table = self.stream.take, (self.Y, self.A)
        self.M = take("natural mortality", table, (0, np.inf))
        self.counts_spawners = bool(take("the fecundity option", between=(0, 1), whole=True))
        self.spawning_time = float(take("the fraction of the year before spawning", between=(0, 1)))
        self.maturity = take("maturity", table, (0, np.inf if self.counts_spawners else 1))
        count = int(take("the number of weight matrices", between=(1, MAX_SERIES), whole=True))
        self.weights = [take(f"weight matrix {i + 1}", table, (0, np.inf)) for i in range(count)]
        self.pointers = take("the weight pointers", (2 * self.K + 4,), (1, count), whole=True) - 1

    def _read_fleets(self) -> None:
        take, K, A = self.stream.take, self.K, self.A
        self.block_of = (
            take("the selectivity block of each fleet and year", (K, self.Y), (1, self.B), whole=True) - 1
        )
        forms = take("the form of each selectivity block", (self.B,), (1, 3), whole=True)
        self.blocks = [self._selectivity(f"selectivity block {b + 1}", form) for b, form in enumerate(forms)]
        self.fleet_ages = np.stack(
            [take(f"each fleet's {end} age", (K,), (1, A), whole=True) for end in ("first", "last")], 1
        )
        self.fbar_ages = take("the ages of the reported F", (2,), (1, A), whole=True)
        self.fbar_weighting = WEIGHTINGS[
            int(take("the weighting of the reported F", between=(1, 3), whole=True))
        ]
        self.with_constants = bool(take("the flag for likelihood constants", between=(0, 1), whole=True))
        self.release_mortality = take("release mortality", (K,), (0, 1))
        self.catch, self.discards = (
            [take(f"the {what} of fleet {k + 1}", (self.Y, A + 1)) for k in range(K)]
            for what in ("catch", "discards")
        )
        self.released = [
            take(f"the proportion released by fleet {k + 1}", (self.Y, A), (0, 1)) for k in range(K)
        ]

    def _read_indices(self) -> None:
        take, each = self.stream.take, (self.I,)
        self.units, self.composition_units = (
            take(f"the units of each index's {what}", each, (1, 2), whole=True)
            for what in ("total", "composition")
        )
        self.index_pointers = (
            take("each index's weight pointer", each, (1, len(self.weights)), whole=True) - 1
        )
        self.months = take("each index's month", each, (-1, 13))
        self.linked = take("each index's linked fleet", each, (-np.inf, self.K), whole=True)
        forms = take("the form of each index's selectivity", each, (1, 3), whole=True)
        self.index_ages = np.stack(
            [take(f"each index's {end} age", each, (1, self.A), whole=True) for end in ("first", "last")], 1
        )
        self.has_composition, self.is_used = (
            take(f"the flag to {what}", each, (0, 1), whole=True)
            for what in ("fit each index's composition", "use each index")
        )
        self.index_blocks = [
            self._selectivity(f"the selectivity of index {i + 1}", form) for i, form in enumerate(forms)
        ]
        self.index_data = []
        for i in range(self.I):
            table = take(f"the data of index {i + 1}", (self.Y, self.A + 4))
            is_read = (table[:, 1] > 0) & (self.is_used[i] == 1)
            if (wrong := np.flatnonzero((table[:, 0] != self.years) & is_read)).size:
                self.stream.refuse_last(wrong[0] * (self.A + 4), f"should be the year {self.years[wrong[0]]}")
            self.index_data.append(table)

    def _read_penalties(self) -> None:
        take, K, count, weight = self.stream.take, self.K, self.I, (0, np.inf)
        self.phases = {
            name: int(take(f"the phase of {name}", between=(-1000, 1000), whole=True)) for name in PHASES
        }
        self.recruitment_cv = take("the recruitment CVs", (self.Y,))
        self.index_weight = take("the lambda of each index", (count,), weight)
        self.catch_weight, self.discard_weight = (
            take(f"the lambda of each fleet's {x}", (K,), weight) for x in ("catch", "discards")
        )
        self.catch_cv, self.discard_cv, self.catch_size, self.discard_size = (
            take(f"the {what} by year and fleet", (self.Y, K))
            for what in ("catch CV", "discard CV", "catch sample size", "discard sample size")
        )

        def penalty(name: str, size: int) -> _Penalty:
            return _Penalty(
                take(f"the lambda of {name}", (size,), weight), take(f"the CV of {name}", (size,))
            )

        self.penalties = {
            name: penalty(name, size) for name, size in (("first F", K), ("F steps", K), ("first N", 1))
        }
        self.recruitment_weight = take("the lambda of recruitment", between=weight)
        later = (("first q", count), ("q steps", count), ("steepness", 1), ("scale", 1))
        self.penalties |= {name: penalty(name, size) for name, size in later}

    def _read_starts(self) -> None:
        take, positive = self.stream.take, (1e-300, np.inf)
        self.first_year_flag = int(take("the flag for first-year numbers", between=(1, 2), whole=True))
        self.first_numbers = take("the first-year numbers", (self.A,), positive)
        self.first_F = take("each fleet's first F", (self.K,), positive)
        self.first_q = take("each index's first catchability", (self.I,), (0, np.inf))
        self.scale_is_recruits = take("the stock-recruit flag", whole=True) == 1
        self.scale = take("the unfished stock's start", between=positive)
        self.steepness = take("the steepness's start", between=(0.20001, 1))
        self.highest_F = float(take("the maximum F", between=positive))
        self.ignores_starts = bool(take("the flag to ignore starts", between=(0, 1), whole=True))

    def _read_the_rest(self) -> None:
        take = self.stream.take
        self.projects = bool(take("the projection flag", between=(0, 1), whole=True))
        self.is_directed = take("each fleet's directed flag", (self.K,), whole=True) == 1
        self.has_directed_catch = any(self.catch[k][:, -1].any() for k in np.flatnonzero(self.is_directed))
        last = int(take("the final year of projection", between=(0, self.years[-1] + MAX_YEARS), whole=True))
        take("the projection's years", (max(last - self.years[-1], 0), 5))
        self.samples = bool(take("the MCMC settings", (8,))[0])
        take("the flag for R output")
        take(f"the closing {END}", between=(END, END))
        self.stream.require_no_more_numbers()
        names = [line.text[2:].strip() for line in self.stream.file.lines if line.text.startswith("#$")]
        if len(set(filter(None, names))) != self.K + self.I or len(names) != self.K + self.I:
            names = [*(f"fleet{k + 1}" for k in range(self.K)), *(f"index{i + 1}" for i in range(self.I))]
        self.fleet_names, self.index_names = names[: self.K], names[self.K :]

    def _selectivity(self, section: str, form: int) -> Selectivity:
        rows = {1: slice(self.A), 2: slice(self.A, self.A + 2), 3: slice(self.A + 2, None)}[form]
        return Selectivity(FORMS[form], Estimated(*self.stream.take(section, (self.A + 6, 4))[rows].T))

    def notices(self) -> list[str]:
        if not (self.projects or self.samples):
            return []
        return ["its projection and MCMC settings are not used. See `project` and `lobster-jax sample`."]

    def cautions(self) -> list[str]:
        found = []
        if self.ignores_starts:
            found.append(
                "The file asks ASAP to ignore its starts, even for the parameters that it fixes. They are "
                "used here, so the answer may not be ASAP's. Set that flag to 0."
            )
        if not self.has_directed_catch:
            found.append(
                "No fleet with a catch is marked as directed, so ASAP has no reference points for this file. "
                "Here every fleet is taken as directed."
            )
        return found

    def given(self) -> FileInputs:
        return FileInputs(
            fleets=[self._fleet(k) for k in range(self.K)],
            indices=[self._index(i) for i in np.flatnonzero(self.is_used).tolist()],
            discards=[table[:, -1] for table in self.discards],
            maturity=self.maturity,
            recruitment_cv=self.recruitment_cv,
        )

    def data(self, given: FileInputs) -> Data:
        return Data(
            self.years,
            self.A,
            M=self.M,
            maturity=self.maturity,
            weight=self.weights[self.pointers[-2]],
            january_weight=self.weights[self.pointers[-1]],
            all_catch_weight=self.weights[self.pointers[-4]],
            fleets=given.fleets,
            indices=given.indices,
            recruitment=Recruitment(
                scale=self._estimated("scale", 0, self.scale),
                scale_is_recruits=bool(self.scale_is_recruits),
                steepness=self._estimated("steepness", 0, self.steepness),
                deviations=Estimated(
                    None, self.phases["recruits"], self.recruitment_weight, self.recruitment_cv
                ),
            ),
            first_year=FirstYear(
                self._estimated("first N", 0, self.first_numbers),
                "equilibrium" if self.first_year_flag == 1 else "starts",
            ),
            spawning_time=self.spawning_time,
            counts_spawners=self.counts_spawners,
            fbar_ages=tuple(self.fbar_ages),
            fbar_weighting=self.fbar_weighting,
            highest_F=self.highest_F,
            with_constants=self.with_constants,
            blocks=self.blocks,
        )

    def _estimated(self, name: str, place: int, start: np.ndarray | None) -> Estimated:
        weight, cv = self.penalties[name]
        return Estimated(start, self.phases[name], weight[place], cv[place])

    def _fleet(self, k: int) -> Fleet:
        discards = Discards(
            released=self.released[k],
            mortality=self.release_mortality[k],
            total=self.discards[k][:, -1],
            at_age=self.discards[k][:, :-1],
            fish_weight=self.weights[self.pointers[2 * k + 1]],
            cv=self.discard_cv[:, k],
            sample_size=self.discard_size[:, k],
            weight=self.discard_weight[k],
        )
        if not discards.weight:  # Totals that are not fitted may be codes.
            discards = replace(discards, total=np.maximum(self.discards[k][:, -1], 0))
        has_constant = self.with_constants and (self.discard_size[:, k] > 0).any()
        return Fleet(
            name=self.fleet_names[k],
            catch=self.catch[k][:, -1],
            selectivity={
                year: self.blocks[b] for year, b in zip(self.years.tolist(), self.block_of[k], strict=True)
            },
            at_age=self.catch[k][:, :-1],
            fish_weight=self.weights[self.pointers[2 * k]],
            cv=self.catch_cv[:, k],
            sample_size=self.catch_size[:, k],
            weight=self.catch_weight[k],
            ages=tuple(self.fleet_ages[k]),
            discards=discards if self.released[k].any() or discards.weight or has_constant else None,
            first_F=self._estimated("first F", k, self.first_F[k]),
            F_steps=self._estimated("F steps", k, None),
            directed=self.is_directed[k] or not self.has_directed_catch,
        )

    def _index(self, i: int) -> Index:
        table = self.index_data[i]
        return Index(
            name=self.index_names[i],
            values=table[:, 1],
            selectivity=self.fleet_names[self.linked[i] - 1] if self.linked[i] > 0 else self.index_blocks[i],
            cv=table[:, 2],
            month=self.months[i],
            in_mass=self.units[i] == 1,
            at_age=table[:, 3:-1] if self.has_composition[i] else None,
            composition_in_mass=self.composition_units[i] == 1,
            fish_weight=self.weights[self.index_pointers[i]],
            sample_size=table[:, -1],
            weight=self.index_weight[i],
            ages=tuple(self.index_ages[i]),
            q=self._estimated("first q", i, self.first_q[i]),
            q_steps=self._estimated("q steps", i, None),
            spare_selectivity=self.index_blocks[i],
        )
