"""The data and configuration in a fit that R's package stockassessment saved, of any version from 0.5."""

from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

import numpy as np

from ....core.errors import InputError
from ....core.limits import MAX_AGES, MAX_SERIES, MAX_YEARS
from ....engine.model.labels import listing
from ....io.numbers import is_number_or_gap
from ....io.rdata import RObject, read_r_data
from ..biology_fields import FIELDS
from ..configuration import NONE, READ, Configuration, model_ages, refuse_unsupported, unknown_keys
from ..fleets import CATCH, Survey
from ..tags import Tags
from .inputs import OF_THE_CATCH, Inputs, Notes, modelled_arguments, without_gaps

CATCH_FLEET, SURVEY_AT_AGE, AGGREGATE_INDEX, TAG_FLEET = 0, 2, 3, 5  # SAM's fleetTypes.
OTHER_FLEETS = {
    1: "a catch with effort",
    6: "a partial index",
    7: "a sum of catch fleets",
    **dict.fromkeys((80, 81, 90, 92), "proportions by season, stock or area"),
}
OTHER_MODELS = {"msam": "a multi-stock SAM", "FLSAM": "FLR's SAM", "FLSAMs": "a list of FLR's SAM fits"}
# By the argument of `Data`, the name in a saved fit.
TABLES = {
    "natural_mortality": "natMor",
    "maturity": "propMat",
    "stock_weight": "stockMeanWeight",
    "F_before_spawning": "propF",
    "M_before_spawning": "propM",
    "catch_weight": "catchMeanWeight",
    "landed_weight": "landMeanWeight",
    "landed_fraction": "landFrac",
}
KEYS_BY_FLEET = (
    *("keyLogFsta", "keyLogFpar", "keyQpow", "keyVarF", "keyVarObs", "keyCorObs", "predVarObsLink"),
    *("maxAgePlusGroup", "obsCorStruct", "keyBiomassTreat", "fixVarToWeight"),
)
FACTORS = {"obsCorStruct": ("ID", "AR", "US"), "obsLikelihoodFlag": ("LN", "ALN", "Dirichlet")}


class NotAFit(InputError):
    """R's saved data that hold no fit of SAM. `classes` are those of the objects that they do hold."""

    def __init__(self, path: Path, classes: list[str]) -> None:
        kinds = [f"{name} ({OTHER_MODELS[name]})" if name in OTHER_MODELS else name for name in classes]
        held = f"an object of class {listing(kinds)}, which is not supported" if kinds else "no fit of SAM"
        super().__init__(
            f"{path}: holds {held}. Give a file with the object of class sam that sam.fit returned, as "
            'saveRDS(fit, "fit.rds") writes it.'
        )
        self.classes = classes


@dataclass(frozen=True)
class SavedFit:
    """An R object of class sam. `others` names any more that were in its file."""

    path: Path
    fit: RObject
    others: tuple[str, ...] = ()

    @classmethod
    def open(cls, path: Path) -> "SavedFit":
        objects = read_r_data(path)
        fits = {name: item for name, item in objects.items() if "sam" in item.classes}
        if not fits:
            raise NotAFit(path, list(dict.fromkeys(c for item in objects.values() for c in item.classes[:1])))
        if len(fits) > 1 and "fit" not in fits:
            raise InputError(
                f"{path}: holds several fits of SAM: {listing(list(fits))}. In R, save the one that you want "
                'alone, with saveRDS(fit, "fit.rds").'
            )
        name = "fit" if "fit" in fits else next(iter(fits))
        return cls(path, fits[name], tuple(other for other in fits if other != name))

    def refuse(self, fault: str) -> NoReturn:
        raise InputError(f"{self.path}: {fault}")

    def part(self, *names: str) -> RObject | None:
        """Such as `part("opt", "objective")`, for R's fit$opt$objective."""
        found: RObject | None = self.fit
        for name in names:
            found = found.get(name) if found else None
        return found

    def numbers(self, *names: str) -> np.ndarray:
        """It is empty if there is no such part."""
        found = self.part(*names)
        return found.numbers() if found else np.zeros(0)

    def given(self, name: str) -> RObject | None:
        """A part of the data or configuration. What TMB was given comes first, since that was fitted."""
        return self.part("obj", "env", "data", name) or self.part("data", name) or self.part("conf", name)

    def required(self, name: str) -> np.ndarray:
        if (found := self.given(name)) is None:
            self.refuse(f"the fit has no {name}. Save the whole object that sam.fit returned.")
        return found.numbers()

    def optional(self, name: str) -> np.ndarray:
        found = self.given(name)
        return found.numbers() if found else np.zeros(0)


def inputs_of(saved: SavedFit, notes: Notes) -> Inputs:
    if saved.others:
        notes.cautions.append(
            f"{saved.path.name}: the object 'fit' is used. The other fits in that file, "
            f"{listing(list(saved.others))}, are NOT used."
        )
    types, years = saved.required("fleetTypes").ravel(), saved.required("years").ravel()
    _refuse_other_fleets(saved, types)
    if not 1 < len(years) <= MAX_YEARS or (np.diff(years) != 1).any() or not 0 <= years[0] < 10_000:
        saved.refuse(f"the fit needs from 2 to {MAX_YEARS} consecutive years. Save it again in R.")
    places = [*np.flatnonzero(types == CATCH_FLEET), *np.flatnonzero(np.isin(types, (2, 3)))]
    configuration = _configuration(saved, types, places, notes)
    observations = _Observations(saved, years.astype(int))
    catch, *surveys = (observations.fleet(place, types[place]) for place in places)
    ages = model_ages(configuration, [f.ages for f in (catch, *surveys)])  # type: ignore[misc]
    tables = {}
    for argument, name in TABLES.items():
        is_of_the_catch, is_modelled = argument in OF_THE_CATCH.values(), modelled_arguments(configuration)
        wanted = np.asarray(catch.years if is_of_the_catch else observations.years)
        table = _table(saved, name, wanted, ages, keeps_later_rows=argument in is_modelled)
        if not is_of_the_catch or argument in is_modelled:
            tables[argument] = table
        elif argument == "catch_weight" or not np.isnan(table).all():
            tables[argument] = without_gaps(table, f"{saved.path.name}, {name}", notes)
    for names in (FIELDS[table] for table in FIELDS if FIELDS[table].argument in is_modelled):
        if len(field := saved.numbers("pl", names.effects)):
            configuration["spinoutyear"] = np.array([len(field) - len(tables[names.argument])])
    return Inputs(catch, surveys, ages, tables, configuration, observations.tags(types == TAG_FLEET))


def _refuse_other_fleets(saved: SavedFit, types: np.ndarray) -> None:
    if len(types) > MAX_SERIES:
        saved.refuse(f"the fit has {len(types)} fleets, and the limit is {MAX_SERIES}.")
    if (count := np.sum(types == CATCH_FLEET)) > 1:
        saved.refuse(f"the fit has {count} catch fleets. Several catch fleets are not supported; use SAM.")
    for number, kind in enumerate(types, 1):
        if kind not in (CATCH_FLEET, SURVEY_AT_AGE, AGGREGATE_INDEX, TAG_FLEET):
            meaning = OTHER_FLEETS.get(kind, "of an unknown kind")
            saved.refuse(
                f"fleet {number} is {meaning} (fleetTypes {kind:g}). That is not supported; use SAM."
            )
    if not count:
        saved.refuse("the fit has no catch at age (fleetTypes 0). That is not supported; use SAM.")
    if (saved.optional("idxCor") >= 0).any():
        saved.refuse("given correlations (idxCor and corList) are not supported; use SAM.")
    for name in ("TAC", "RecruitClimate", "Mcovariate"):
        if np.nan_to_num(saved.optional(name)).any():
            saved.refuse(f"the covariate {name} is not supported; use SAM.")


def _configuration(
    saved: SavedFit, types: np.ndarray, places: list[int], notes: Notes
) -> dict[str, np.ndarray]:
    """With a row for each fleet at `places`, and only the keys that this model reads."""
    names = (saved.part("conf") or saved.refuse("the fit has no conf. Save the whole of it again.")).names
    if unknown := unknown_keys(dict.fromkeys(names, ())):
        notes.notices.append(f"{saved.path.name}: {listing(unknown)} is not known here, and is NOT used.")
    keys = {
        name: _words(saved, name) if name in FACTORS else saved.optional(name)
        for name in names
        if name not in unknown and saved.given(name)
    }
    refuse_unsupported(keys)
    keys = {name: value for name, value in keys.items() if name in READ}
    if "keyBiomassTreat" in keys and keys["keyBiomassTreat"].shape == types.shape:
        keys["keyBiomassTreat"] = np.where(types == AGGREGATE_INDEX, keys["keyBiomassTreat"], NONE)
    for name in KEYS_BY_FLEET:
        if len(keys.get(name, ())) == len(types):
            keys[name] = keys[name][places]
    if not np.any(keys.get("noScaledYears", 0)):
        keys = {
            name: value for name, value in keys.items() if name not in ("keyScaledYears", "keyParScaledYA")
        }
    if np.size(extra := keys.get("keyXtraSd", ())) and np.shape(extra)[1:] == (4,):
        rows = [(places.index(row[0] - 1) + 1, *row[1:]) for row in extra if row[0] - 1 in places]
        keys["keyXtraSd"] = np.array(rows)
    return keys


def _words(saved: SavedFit, name: str) -> np.ndarray:
    """A factor's values. TMB counts its codes from 0, and R from 1."""
    fitted, stated = saved.part("obj", "env", "data", name), saved.part("conf", name)
    if fitted is None:
        return np.array(stated.texts() if stated else [], object)
    words = dict(enumerate(FACTORS[name]))
    return np.array([words.get(code, f"code {code:g}") for code in fitted.numbers().ravel()], object)


class _Observations:
    """SAM keeps all observations in one vector, with a row of `aux` to say what each is."""

    def __init__(self, saved: SavedFit, years: np.ndarray) -> None:
        self.saved, self.years = saved, years
        self.aux, self.values = saved.required("aux"), saved.required("logobs").ravel()
        self.weights = saved.optional("weight").ravel()
        if not self.weights.size:
            self.weights = np.full(len(self.values), np.nan)
        is_table = self.aux.ndim == 2 and self.aux.shape[1] >= 3
        if not (is_table and len(self.aux) == len(self.values) == len(self.weights)):
            saved.refuse("aux, logobs and weight do not have a row for each observation. Save it again in R.")
        data = saved.part("data")
        self.names = data.attributes["fleetNames"].texts() if data and "fleetNames" in data.attributes else []

    def fleet(self, place: int, kind: int) -> Survey:
        is_own = self.aux[:, 1] == place + 1
        year, age = self.aux[is_own, 0], self.aux[is_own, 2] * (kind != AGGREGATE_INDEX)
        if not (is_own.any() and np.isin(year, self.years).all() and np.isin(age, range(MAX_AGES)).all()):
            self.saved.refuse(
                f"fleet {place + 1} has no observations, or has some in impossible years or ages."
            )
        # The model's years start with the catch's, so the catch is unknown in any earlier year of a survey.
        years = np.arange(self.years[0] if kind == CATCH_FLEET else year.min(), year.max() + 1).astype(int)
        ages = np.arange(age.min(), age.max() + 1).astype(int)
        cells = (year - years[0]).astype(int), (age - ages[0]).astype(int)
        if len(set(zip(*cells, strict=True))) < len(year):
            self.saved.refuse(f"fleet {place + 1} has two observations of one year and age. Use SAM.")
        values, weights = np.full((2, len(years), len(ages)), np.nan)
        with np.errstate(over="ignore"):
            values[cells], weights[cells] = np.exp(self.values[is_own]), self.weights[is_own]
        weights[np.isnan(values) & ~((weights > 0) & np.isfinite(weights))] = np.nan
        return Survey(
            name=CATCH if kind == CATCH_FLEET else self._name(place),
            years=years,
            ages=None if kind == AGGREGATE_INDEX else ages,
            values=values,
            time=self._time(place, kind),
            weights=None if np.isnan(weights).all() else weights,
        )

    def tags(self, is_tag_fleet: np.ndarray) -> Tags | None:
        is_tag = np.isin(self.aux[:, 1] - 1, np.flatnonzero(is_tag_fleet))
        if not is_tag.any():
            return None
        more = self.aux[:, 3:] if self.aux.shape[1] > 3 else self.saved.optional("auxData")
        if more.ndim != 2 or len(more) != len(self.aux) or more.shape[1] < 5:
            self.saved.refuse("the tags lack their numbers scanned and released. Save the fit again in R.")
        recapture_year, _, scanned, released, kind = more[is_tag, :5].T
        year, age = self.aux[is_tag, 0], self.aux[is_tag, 2]
        return Tags(year, recapture_year, year - age, scanned, released, self.values[is_tag], kind)

    def _name(self, place: int) -> str:
        """As it can stand on a line of survey.dat."""
        given = self.names[place] if place < len(self.names) else ""
        words = "".join(" " if mark in '#";' or not mark.isprintable() else mark for mark in given).split()
        name = " ".join(words).strip(", ")
        if not name:
            return f"Fleet {place + 1}"
        return f"Survey {name}" if is_number_or_gap(words[0].partition(",")[0]) else name

    def _time(self, place: int, kind: int) -> float:
        if self.saved.given("sampleTimesStart") is None:
            return 0.0 if kind == CATCH_FLEET else float(self.saved.required("sampleTimes")[place])
        start, end = (self.saved.required(f"sampleTimes{part}")[place] for part in ("Start", "End"))
        if (start, end) != ((0, 1) if kind == CATCH_FLEET else (start, start)):
            self.saved.refuse(
                f"fleet {place + 1} has sampleTimesStart {start:g} and sampleTimesEnd {end:g}. Only a catch "
                "over the whole year, and a survey at one time, are supported; use SAM."
            )
        return float(start)


def _table(
    saved: SavedFit, name: str, years: np.ndarray, ages: np.ndarray, keeps_later_rows: bool
) -> np.ndarray:
    """By year and age, with NaN for any last years that it lacks. SAM reads its rows by position."""
    table = saved.optional(name)
    if not table.size:
        return np.full((len(years), len(ages)), np.nan)
    if table.ndim < 2 or table.shape[1] < len(ages) or table[0, 0].size != 1 or len(table) > MAX_YEARS:
        saved.refuse(
            f"{name} should have a row for each year, and {len(ages)} ages. Save the fit again in R."
        )
    table = table.reshape(len(table), -1)[: None if keeps_later_rows else len(years), : len(ages)]
    table = np.where(abs(table - 1) < 1e-12, 1.0, table)  # A share may be over 1 by rounding in R.
    return np.pad(table, ((0, max(len(years) - len(table), 0)), (0, 0)), constant_values=np.nan)


def same_keys(first: Configuration, second: Configuration) -> bool:
    """Whether the keys that both give have the same values. NA and -1 both mean none."""

    def agree(name: str) -> bool:
        one, other = (
            [NONE if value != value else value for value in np.ravel(np.asarray(given[name], object))]
            for given in (first, second)
        )
        if name in ("maxAgePlusGroup", "fixVarToWeight") and 1 in (len(one), len(other)):
            return one[0] == other[0]  # SAM once had one value, where it now has one for each fleet.
        return one == other

    return all(map(agree, first.keys() & second.keys()))
