"""Which series of a user's tables are the catches, the indices and their errors. A doubt is a question."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError
from ..io import headings
from ..io.cells import key
from ..io.headings import words_in
from ..io.yearly import Series, YearlyTables, file_words
from .series import ERROR_SCALES, ErrorScale, log_error

PLAUSIBLE_CV = (0.01, 1.5)
IN_STEP = 0.02  # Two series whose ratio varies less than this are one series.


@dataclass(frozen=True)
class Choices:
    """What the user has said of the columns. `errors` is what a column headed SE holds."""

    catch: Sequence[str] = ()
    indices: Sequence[str] = ()
    errors: str | None = None


class StatedError(NamedTuple):
    column: str
    scale: ErrorScale


@dataclass
class Columns:
    """Series by their names in a case. `months` has the mean month of each index that is dated."""

    catch: list[str]
    indices: list[str]
    errors: dict[str, StatedError] = field(default_factory=dict)
    months: dict[str, float] = field(default_factory=dict)
    hints: list[str] = field(default_factory=list)

    def errors_by_scale(self) -> dict[str, dict[str, str]]:
        """As [data] takes them: by scale and then by index, the column of its errors."""
        return {
            scale: {index: error.column for index, error in self.errors.items() if error.scale == scale}
            for scale in ERROR_SCALES
        }

    def summary(self, tables: YearlyTables) -> str:
        used = [*self.catch, *self.indices, *(error.column for error in self.errors.values())]
        sources = {(tables.find(name).table.name, tables.find(name).column) for name in used}
        ignored = [
            series.name
            for series in tables.series
            if key(series.name) not in map(key, used)
            and not (_is_doubled(series, tables) and (series.table.name, series.column) in sources)
        ]
        words = {"cv": "CV", "se": "SE", "log_se": "SE of the logarithm"}
        errors = [
            f"{error.column} is the {words[error.scale]} of {name}" for name, error in self.errors.items()
        ]
        return " ".join(
            [
                f"Catch: {' + '.join(self.catch)}{' (summed)' if self.catch[1:] else ''}.",
                f"Indices: {', '.join(self.indices)}.",
                *([f"Errors: {'; '.join(errors)}."] if errors else []),
                f"Ignored: {', '.join(ignored) or 'nothing'}.",
                *self.hints,
            ]
        )


@dataclass(frozen=True, eq=False)
class _Column:
    """A series of numbers. `words` are its heading's and labels'; `context`, its file's or label columns'."""

    name: str
    series: Series
    words: frozenset[str]
    context: frozenset[str]
    values: np.ndarray

    @property
    def core(self) -> frozenset[str]:
        """The words that say which series it is."""
        return self.words - headings.ESTIMATE - headings.MASS_UNITS.keys()

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.values)

    @property
    def is_uncertainty(self) -> bool:
        return bool((self.words - {"lb"} | self.context) & headings.UNCERTAINTY)

    def begins_with(self, *stems: str) -> bool:
        return key(self.series.name.rpartition(":")[2]).startswith(stems)


def choose_columns(tables: YearlyTables, choices: Choices, only_yearly_errors: bool = False) -> Columns:
    """With `only_yearly_errors`, an error that is the same share of its index every year is left out."""
    columns = _columns_of(tables, choices)
    indices = [_chosen(tables, name) for name in dict.fromkeys(map(key, choices.indices))]
    catch = [name for given in choices.catch for name in _chosen_parts(tables, given)]
    indices = indices or _indices(tables, [column for column in columns if column.name not in catch])
    catch = catch or _catches(tables, [column for column in columns if column.name not in indices])
    if both := set(catch) & set(indices):
        raise InputError(
            f"{tables.place}: '{both.pop()}' cannot be both the catch and an index. Choose another column."
        )
    found = Columns(catch, indices)
    spare = [column for column in columns if column.name not in (*catch, *indices)]
    for column in spare:
        _attach(tables, found, column, choices.errors, only_yearly_errors)
        if "discards" in column.words:
            found.hints.append(f"To count {column.name} as catch, give --catch for each column.")
    return found


def misused_indices(names: Sequence[str]) -> list[str]:
    """Warnings for those that were chosen as indices, though they are named as another's error or limit."""
    words = {name: words_in(name) for name in names}
    return [
        f"'{name}' is fitted as an index, but is named as an error or a limit of '{other}'. If it is one, "
        "take it out of the indices."
        for name, other in itertools.permutations(names, 2)
        if words[other] < words[name]
        and ((words[name] - words[other]) & headings.UNCERTAINTY or headings.is_percentile(name))
    ]


def _chosen(tables: YearlyTables, name: str) -> str:
    return key(tables.find(name).name)


def _chosen_parts(tables: YearlyTables, name: str) -> list[str]:
    parts = [] if tables.has(name) else tables.parts_of(name)
    return [_chosen(tables, part) for part in parts or [name]]


def _is_doubled(series: Series, tables: YearlyTables) -> bool:
    """Whether its column is offered both whole and split by a label."""
    alike = [s for s in tables.series if (s.table.name, s.column) == (series.table.name, series.column)]
    return len({bool(other.labels) for other in alike}) > 1


def _columns_of(tables: YearlyTables, choices: Choices) -> list[_Column]:
    """Those that hold numbers, and whose heading or file gives some sign of what they are."""
    signs = headings.INDEX | headings.CATCH | headings.UNCERTAINTY | {"discards", "month"}
    found = []
    for series in tables.series:
        words = words_in(series.name.rpartition(":")[2])
        context = words_in(" ".join(series.labels)) & headings.INDEX
        if len(tables.tables) > 1:
            context |= file_words(series.table)
        is_index = bool(words & headings.INDEX)
        if _is_doubled(series, tables) and bool(series.labels) != (
            is_index or bool(words & headings.UNCERTAINTY)
        ):
            continue
        if not (words | context) & signs or not series.is_numeric:
            continue
        try:
            values = tables.numbers(series.name)
        except InputError:
            may_be_used = not words & headings.UNCERTAINTY and not (
                choices.indices if is_index else choices.catch
            )
            if may_be_used and (words | context) & (headings.INDEX | headings.CATCH):
                raise
            continue
        if not np.isnan(values).all():
            found.append(_Column(key(series.name), series, words, context, values))
    return found


def _catches(tables: YearlyTables, columns: list[_Column]) -> list[str]:
    if any(column.name == "catch" for column in columns):
        return ["catch"]
    plausible = [
        column
        for column in columns
        if not column.is_uncertainty
        and not headings.is_rate(column.series.name)
        and not column.words & (headings.INDEX | headings.DATE | {"tac", "quota", "advice", "effort"})
    ]
    found = [column for column in plausible if column.words & headings.CATCH] + [
        column
        for column in plausible
        if column.context & headings.CATCH and not column.words & headings.CATCH
    ]
    if not found:
        raise InputError(
            f"{tables.place}: has no column of catches. Choose it with --catch, once for each fleet, from: "
            f"{tables.choices()}."
        )
    if len(found) == 1:
        return [found[0].name]
    total = np.nansum([column.values for column in found], 0)
    sums = [column for column in found if np.allclose(2 * np.nan_to_num(column.values), total, rtol=0.01)]
    if len(found) > 2 and len(sums) == 1:
        return [sums[0].name]
    if doubt := _doubt_about_summing(found):
        raise InputError(
            f"{tables.place}: {doubt}. If all of {', '.join(column.name for column in found)} are separate "
            f"catches in one unit, sum them with {_flags('--catch', found)}. Otherwise name the columns "
            "that together make up the whole catch."
        )
    return [column.name for column in found]


def _doubt_about_summing(fleets: list[_Column]) -> str:
    for column in fleets:
        if column.words & headings.TOTAL:
            return f"'{column.name}' may be a total, but it is not the sum of the other catches"
        if column.words & {"low", "high", "min", "max", "alt", "alternative", "old", "revised", "official"}:
            return f"'{column.name}' may be another version of the catch"
    if len({headings.MASS_UNITS[word] for c in fleets for word in c.words & headings.MASS_UNITS.keys()}) > 1:
        return "its catches seem to be in different units"
    if len({("landings" in column.words, "catch" in column.words) for column in fleets}) > 1:
        return "it has both catches and landings, which may overlap"
    for one, other in itertools.combinations(fleets, 2):
        ratio = _log_ratio(one, other)
        is_rescaled = len(ratio) > 2 and np.std(ratio) < 1e-3 and abs(ratio.mean()) > np.log(100)
        if is_rescaled or np.array_equal(one.values, other.values, equal_nan=True):
            return f"'{one.name}' and '{other.name}' may be the same catch"
    return ""


def _indices(tables: YearlyTables, columns: list[_Column]) -> list[str]:
    plausible = [
        column for column in columns if not column.is_uncertainty and not _counts_years(column, tables.years)
    ]
    named = [column for column in plausible if column.begins_with("cpue", "index", "survey")]
    if not named or len(tables.tables) > 1 or any(column.series.labels for column in plausible):
        named = [
            column
            for column in plausible
            if column.words & headings.INDEX
            or (column.context & headings.INDEX and not (column.words | column.context) & headings.CATCH)
            or column in named
        ]
    found = [column for column in named if not any(_describes(column, other) for other in named)]
    if not found:
        raise InputError(
            f"{tables.place}: has no values under a name that begins with cpue, index or survey. "
            f"Choose the indices with --index, from: {tables.choices()}."
        )
    doubts = {one: _doubt_about_index(one, [other for other in found if other is not one]) for one in found}
    if reasons := [f"'{column.series.name}' {doubt}" for column, doubt in doubts.items() if doubt]:
        sure = _flags("--index", [column for column in found if not doubts[column]]) or "--index NAME"
        raise InputError(
            f"{tables.place}: {'; '.join(reasons)}. Such a column may be an error, a limit, a count or a "
            f"date. Name the indices: {sure}, and add --index for another only if it is an index of its own."
        )
    return [column.name for column in found]


def _counts_years(column: _Column, years: np.ndarray) -> bool:
    """Whether it numbers the rows, or is a date such as 2009.5 or 20090630."""
    values, years = column.values[column.seen], years[column.seen]
    is_dated = any((abs(values // scale - years) <= 1).all() for scale in (1, 100, 10_000))
    return len(values) > 3 and bool(is_dated or (values[0] in (0, 1) and (np.diff(values) == 1).all()))


def _describes(column: _Column, index: _Column) -> bool:
    """Whether its name and its values both show it to be a limit, a count or a date of `index`."""
    signs = headings.SPREAD | headings.COUNT | headings.DATE | {"lb", "l", "u"}
    own = column.words - index.words
    if headings.is_percentile(column.name) and index.core < column.words:
        return _accompanies(column, index) and _lies_to_one_side(column, index)
    if column is index or not own & signs or (index.words - column.words - headings.ESTIMATE) & signs:
        return False
    is_related = all(word in signs or word.isdigit() for word in own - headings.ESTIMATE - headings.INDEX)
    if not is_related or not _accompanies(column, index):
        return False
    values = column.values[column.seen]
    is_whole = bool((values == values.round()).all())
    if own & headings.DATE:
        return bool(values.max() <= 13 or (is_whole and values.max() <= 366)) and index.core <= column.words
    if own & headings.COUNT:
        return is_whole
    return _lies_to_one_side(column, index)


def _lies_to_one_side(column: _Column, index: _Column) -> bool:
    ratio = _log_ratio(column, index)
    return bool((ratio <= 0).all() or (ratio >= 0).all())


def _accompanies(column: _Column, index: _Column) -> bool:
    return bool((column.seen & index.seen).sum() >= 0.8 * min(column.seen.sum(), index.seen.sum()))


def _doubt_about_index(column: _Column, others: list[_Column]) -> str:
    beside = [other for other in others if _accompanies(column, other)]
    if beside and np.ptp(column.values[column.seen]) == 0 and column.seen.sum() > 2:
        return "has the same value in every year"
    kin = [other for other in beside if column.words & headings.INDEX == other.words & headings.INDEX]
    for other in kin:
        added = column.words - other.words - headings.ESTIMATE
        marks = added - headings.SOURCES  # One letter or digit may number the series.
        is_source = len(marks) <= 1 and all(len(word) == 1 and word not in "nlu" for word in marks)
        if other.core <= column.core and not is_source:
            return f"is named after '{other.series.name}'"
        if added & headings.DATE and (column.values[column.seen] % 1 == 0).all():
            return "has whole numbers under the name of a time"
        ratio = _log_ratio(column, other)
        is_longer = (len(column.name), column.name) > (len(other.name), other.name)
        if is_longer and not added & headings.SOURCES and len(ratio) > 4 and np.std(ratio) < IN_STEP:
            return f"moves in step with '{other.series.name}'"
    for middle, opposite in itertools.permutations(kin, 2):
        rows = column.seen & middle.seen & opposite.seen
        own, centre, far = (series.values[rows] for series in (column, middle, opposite))
        is_centred = np.allclose(own + far, 2 * centre, rtol=IN_STEP) or np.allclose(
            own * far, centre**2, rtol=0.1
        )
        is_bracketed = ((own < centre) & (centre < far)).all() or ((far < centre) & (centre < own)).all()
        if rows.sum() > 4 and is_bracketed and is_centred:
            return f"and '{opposite.series.name}' lie either side of '{middle.series.name}'"
    return ""


def _log_ratio(one: _Column, other: _Column) -> np.ndarray:
    both = (one.values > 0) & (other.values > 0)
    return np.log(one.values[both] / other.values[both])


def _attach(
    tables: YearlyTables, found: Columns, column: _Column, stated: str | None, only_yearly: bool
) -> None:
    """Note a spare column as the error or the month of the one index that it names."""
    roles = headings.CV | headings.STANDARD_ERROR | headings.LOGARITHM | {"month", "standard", "std"}
    rest = column.core - roles
    names = {name: words_in(tables.find(name).name.rpartition(":")[2]) for name in found.indices}
    matches = [name for name, words in names.items() if rest == words - headings.ESTIMATE]
    matches = matches or [name for name, words in names.items() if rest <= words]
    words, is_own_file = column.words | column.context, bool(column.context & headings.UNCERTAINTY)
    if len(matches) != 1:
        if is_own_file:
            found.hints.append(f"{column.name} matches no index. Give it the heading of its index.")
        return
    (index,) = matches
    if "month" in column.words:
        found.months[index] = float(np.nanmean(column.values))
    if not words & (headings.CV | headings.STANDARD_ERROR) or stated == "ignore":
        return
    if index in found.errors and not words & headings.CV:
        return
    try:
        scale = _scale_of(tables, column, index, stated)
        errors = log_error(tables, index, column.name, scale)
    except InputError as doubt:
        if is_own_file or stated:
            raise
        found.hints.append(str(doubt).removeprefix(f"{column.series.table.path}: "))
        return
    if is_own_file or stated or not only_yearly or errors.max() > 1.1 * errors.min():
        found.errors[index] = StatedError(column.name, scale)


def _scale_of(tables: YearlyTables, column: _Column, index: str, stated: str | None) -> ErrorScale:
    words = column.words | column.context
    if words & headings.CV:
        return "cv"
    if words & headings.LOGARITHM:
        return "log_se"
    by_flag: dict[str | None, ErrorScale] = {"cv": "cv", "se": "se", "log-se": "log_se"}
    if stated in by_flag:
        return by_flag[stated]
    values = tables.numbers(index)
    rows = column.seen & (values > 0)
    as_cv: dict[ErrorScale, np.ndarray] = {
        "se": column.values[rows] / values[rows],
        "log_se": column.values[rows],
    }
    plausible = [
        scale
        for scale, cv in as_cv.items()
        if rows.any() and PLAUSIBLE_CV[0] <= np.median(cv) <= PLAUSIBLE_CV[1]
    ]
    if len(plausible) != 1:
        raise InputError(
            f"{column.series.table.path}: '{column.name}' may be in the units of '{index}', or of its "
            "logarithm. To use it, say which: --errors se, or --errors log-se."
        )
    return plausible[0]


def _flags(flag: str, columns: Sequence[_Column]) -> str:
    return " ".join(f"{flag} {c.name}" if c.name.isidentifier() else f'{flag} "{c.name}"' for c in columns)
