"""Case folders: finding one, reading its case.toml, and applying a scenario."""

import hashlib
import re
import tomllib
import typing
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from ..core.errors import InputError, require_known, suggest
from ..core.storage import check_version
from ..io.tables import Table, open_table, split_sheet
from ..io.text import read_text
from .schema import Options
from .settings import CaseSettings
from .words import Words

Schema = TypeVar("Schema", bound=BaseModel)
FORWARD_SLASHES = 'Write a path with forward slashes, such as "data/catch.csv".'


@dataclass(frozen=True)
class CaseFile:
    """One scenario of a case.

    `inputs` collects the SHA-256 of each file that is read through it,
    and `notices` what was assumed in reading them.
    """

    path: Path
    scenario: str | None
    scenarios: tuple[str, ...]
    settings: CaseSettings
    changes: Options
    inputs: dict[str, str] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)

    @property
    def is_table(self) -> bool:
        """Whether `path` is bare data, with no case.toml."""
        return self.path.suffix != ".toml"

    @property
    def name(self) -> str:
        if self.is_table:
            return self.path.name if self.path.is_dir() else self.path.stem
        return self.path.parent.resolve().name

    def file(self, name: str) -> Path:
        path = self.path.parent / name
        if not path.is_file():
            has_backslash = "\\" in name or not name.isprintable()  # TOML reads \t in a path as a tab.
            remedy = FORWARD_SLASHES if has_backslash else "Correct the name."
            raise InputError(f"{self.path}: names the file '{name}', which is not in its folder. {remedy}")
        try:
            with path.open("rb") as handle:
                self.inputs[name] = hashlib.file_digest(handle, "sha256").hexdigest()
        except OSError as error:
            raise InputError(
                f"{path}: cannot be read ({error.strerror}). Close it in any other program, and check its "
                "permissions."
            ) from None
        return path

    def table(self, name: str, known_column: str | None = None) -> Table:
        sheet = split_sheet(self.path.parent / name)[1]
        self.file(name.removesuffix(f"#{sheet}"))
        table = open_table(
            self.path.parent / name, **self.settings.tables.model_dump(), known_column=known_column
        )
        return replace(table, notices=self.notices)

    def parse(self, schema: type[Schema], values: Options, place: str) -> Schema:
        return _validate(schema, values, self.path, place)

    def parse_operating(self, schema: type[Schema], values: Options) -> Schema:
        return self.parse(schema, values, "mse.operating_model")

    @property
    def operating_settings(self) -> Options:
        return self.settings.mse.operating_model if self.settings.mse else {}

    @property
    def parameter_changes(self) -> dict[str, Options]:
        """The [parameters] table, as `Model.changed` takes it."""
        return {name: given.changes() for name, given in self.settings.parameters.items()}

    def words(self, labels: Mapping[str, str]) -> Words:
        """With the case's units in place of {unit} and {numbers}."""
        return Words.with_units(labels, self.settings.unit, self.settings.number_unit)

    def with_scenario(self, scenario: str) -> "CaseFile":
        return open_case(str(self.path), scenario, self.changes)


@contextmanager
def located(path: Path, place: str = "") -> Iterator[None]:
    """Put a file and a place in it before the message of an `InputError` that names no file yet."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(path.parent) if path.parent != Path() else str(path)):
            raise
        raise InputError(f"{path}{f', {place}' if place else ''}: {error}") from None


def bundled_cases() -> dict[str, Path]:
    """The cases that ship with lobster-jax: inside the installed package, or beside it in a checkout."""
    package = Path(__file__).parents[1]
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return {path.parent.name: path.parent for path in sorted(folder.glob("*/case.toml"))}


def is_table(name: str) -> bool:
    path = split_sheet(Path(name))[0]
    return path.is_file() and path.suffix != ".toml"


def open_case(name: str, scenario: str | None = None, changes: Options | None = None) -> CaseFile:
    """The case in the folder `name`, or else the bundled case of that name, with any `changes` on top."""
    given, bundled = Path(name), bundled_cases()
    if given.suffix == ".toml" and given.is_file():
        path = given
    elif (given / "case.toml").is_file():
        path = given / "case.toml"
    elif name in bundled:
        path = bundled[name] / "case.toml"
    else:
        raise InputError(
            f"'{name}' is not a file, a folder with a case.toml or an assessment, or a bundled case. "
            f"{suggest(name, bundled)}"
        )
    path = path.absolute()
    try:
        values = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        remedy = "Correct the TOML there; text needs quotes."
        if "\\" in read_text(path):
            remedy += f" {FORWARD_SLASHES}"
        raise InputError(f"{path}: {error}. {remedy}") from None
    if type(values.get("format_version")) is not int:
        raise InputError(f"{path}: has no format version. Write `format_version = 1` on its first line.")
    check_version(values["format_version"], path)
    return case_from(path, values, scenario, changes or {})


def case_from(path: Path, values: Options, scenario: str | None, changes: Options) -> CaseFile:
    scenarios = values.pop("scenarios", {})
    if not isinstance(scenarios, dict) or not all(isinstance(table, dict) for table in scenarios.values()):
        raise InputError(f"{path}: each scenario must be a table, such as [scenarios.low-catch].")
    for label in scenarios:
        if not re.fullmatch(r"\w[\w.-]*", label):
            raise InputError(
                f"{path}: the scenario '{label}' will name a folder. Use letters, digits, '-', '_' and '.'."
            )
    if scenario is not None:
        with located(path):
            require_known([scenario], scenarios, "scenario")
        # What was published for the base case says nothing about a scenario, so only the source is inherited.
        source = {"published": {"source": values["published"].get("source")}} if "published" in values else {}
        values = merged(values | source | {"description": ""}, scenarios[scenario])
    if "model" in changes:
        values.pop("published", None)
    values = merged(values, changes)
    case = CaseFile(path, scenario, tuple(scenarios), _validate(CaseSettings, values, path, ""), changes)
    if path.is_file():
        case.file(path.name)
    return case


def merged(base: Options, changes: Options) -> Options:
    """`base` with `changes`: tables merge, and anything else, a prior too, is replaced."""
    both = [
        name
        for name in changes
        if name != "prior" and isinstance(base.get(name), dict) and isinstance(changes[name], dict)
    ]
    return base | changes | {name: merged(base[name], changes[name]) for name in both}


def _validate(schema: type[Schema], values: Options, path: Path, place: str) -> Schema:
    try:
        return schema.model_validate(values)
    except ValidationError as error:
        # A misspelt name is also a missing one, and the misspelling is what to report.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    steps = _keys_in(values, fault["loc"], fault["type"] == "missing")
    setting = ".".join(
        filter(None, [place, *(str(step + 1) if isinstance(step, int) else step for step in steps)])
    )
    if fault["type"] == "extra_forbidden":
        known = _settings_in_table(schema, steps[:-1])
        message = f"there is no setting '{setting}'. {suggest(str(steps[-1]), known)}"
    elif fault["type"] == "missing":
        message = f"the setting '{setting}' is missing. Add it."
    else:
        message = f"'{setting}' is {fault['input']!r}. {fault['msg'].replace('Input should', 'It should')}."
    raise InputError(f"{path}: {message}")


def _keys_in(values: object, location: tuple[str | int, ...], missing: bool) -> list[str | int]:
    """The keys in a pydantic location, without the names of union members that it mixes in."""
    steps = []
    for step in location:
        if (isinstance(values, dict) and step in values) or (
            isinstance(values, list) and isinstance(step, int)
        ):
            steps.append(step)
            values = values[step]  # type: ignore[index]
    return [*steps, location[-1]] if missing else steps


def _settings_in_table(schema: type[BaseModel], steps: list[str | int]) -> list[str]:
    def nested(annotation: object) -> Iterator[type[BaseModel]]:
        if isinstance(annotation, type) and issubclass(annotation, BaseModel):
            yield annotation
        for argument in typing.get_args(annotation):
            yield from nested(argument)

    for step in steps:
        if step in schema.model_fields:
            schema = next(nested(schema.model_fields[step].annotation), schema)
    return list(schema.model_fields)
