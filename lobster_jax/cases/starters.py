"""What `init` asks of a kind of model, and what the kinds share in answering."""

import json
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import jinja2
import numpy as np

from ..core.errors import InputError
from ..core.progress import say
from ..io.tables import Table, open_table, split_sheet
from ..io.yearly import YearlyTables
from .case import CaseFile, case_from
from .columns import Choices, Columns, choose_columns
from .settings import TableSettings


class NewCase(NamedTuple):
    """Files to copy, and files to write, by name."""

    copies: Sequence[Path]
    texts: Mapping[str, str]


@dataclass(frozen=True)
class Request:
    """A model's name, and the user's files with what they have said of them. A file may name a sheet."""

    name: str
    data: Sequence[Path] = ()
    lengths: Path | None = None
    choices: Choices = field(default_factory=Choices)
    tables: TableSettings = field(default_factory=TableSettings)
    notices: list[str] = field(default_factory=list)

    @property
    def files(self) -> list[Path]:
        """Without their sheets."""
        named = [*self.data, *([self.lengths] if self.lengths else [])]
        files = list(dict.fromkeys(split_sheet(path)[0].absolute() for path in named))
        if len({path.name.casefold() for path in files}) < len(files):
            raise InputError(
                "Two of the files have the same name, and a case keeps them together. Rename one."
            )
        return files

    def table(self, path: Path) -> Table:
        return replace(open_table(path, **self.tables.model_dump()), notices=self.notices)

    def series(self, only_yearly_errors: bool = False) -> tuple[YearlyTables, Columns]:
        """It says which columns it takes."""
        tables = YearlyTables([self.table(path) for path in self.data])
        columns = choose_columns(tables, self.choices, only_yearly_errors)
        say(columns.summary(tables))
        return tables, columns

    def draft(self, text: str) -> CaseFile:
        """The case that `text` will be once the files are copied, but reading them where they are now."""
        originals = {path.name: path for path in (*self.data, *([self.lengths] if self.lengths else []))}

        def relocated(value: object, is_a_file: bool) -> object:
            if isinstance(value, dict):
                return {name: relocated(item, name in ("file", "lengths")) for name, item in value.items()}
            if isinstance(value, list):
                return [relocated(item, is_a_file) for item in value]
            return (
                str(originals[value].absolute())
                if is_a_file and isinstance(value, str) and value in originals
                else value
            )

        values = tomllib.loads(text)
        case = case_from(self.files[0], values | {"data": relocated(values["data"], False)}, None, {})
        return replace(case, notices=self.notices)

    def refuse_lengths(self) -> None:
        if self.lengths:
            raise InputError(
                f"A {self.name} model does not use lengths. Try catch-at-length, or leave them out."
            )

    def refuse_table_options(self) -> None:
        self.refuse_lengths()
        if self.choices != Choices() or self.tables != TableSettings():
            raise InputError(
                f"Those options are for a table of catches and indices. Leave them out for {self.name}."
            )

    def render(self, template: Path, **values: object) -> str:
        """A template beside a kind's code. It may include 'head.toml.jinja' and 'tables.toml.jinja'."""
        loader = jinja2.FileSystemLoader([template.parent, Path(__file__).parent])
        environment = jinja2.Environment(
            loader=loader, trim_blocks=True, keep_trailing_newline=True, undefined=jinja2.StrictUndefined
        )
        environment.filters["toml"] = as_toml
        files = one_or_list([path.name for path in self.data])
        return environment.get_template(template.name).render(request=self, files=files, **values)


def one_or_list(names: list[str]) -> str | list[str]:
    return names[0] if len(names) == 1 else names


def as_toml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_as_key(name)} = {as_toml(item)}" for name, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def _as_key(name: str) -> str:
    return name if name.isascii() and name.isidentifier() else json.dumps(name, ensure_ascii=False)


def rounded(value: float, figures: int = 2) -> float:
    return float(f"{value:.{figures}g}")


def most_current(tables: YearlyTables, indices: Sequence[str]) -> str:
    """Of the indices that reach within a year of the latest, the one with most values in the last ten."""
    years = {name: tables.years[~np.isnan(tables.numbers(name))] for name in indices}
    latest = max(seen.max() for seen in years.values())

    def merit(name: str) -> tuple[bool, int, float, str]:
        values = np.log(tables.numbers(name)[~np.isnan(tables.numbers(name))])
        roughness = float(np.mean(np.diff(values) ** 2)) if len(values) > 1 else np.inf
        return bool(years[name].max() >= latest - 1), int((years[name] > latest - 10).sum()), -roughness, name

    return max(indices, key=merit)


def catches_spanning(current: float, msy: float, count: int) -> list[float]:
    """Round numbers, evenly spaced, from well under the lesser of the two to above the greater."""
    low, high = 0.6 * min(current, msy), 1.15 * max(current, msy)
    power = 10.0 ** np.floor(np.log10((high - low) / count))
    step = next(power * size for size in (1, 2, 2.5, 5, 10) if power * size * count >= high - low)
    return [rounded(step * i, 10) for i in range(int(low // step), int(-(-high // step)) + 1)]
