"""The arguments that several commands take, and the cases and settings that they stand for."""

from __future__ import annotations

import enum
import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TypeVar

import typer

from ..core.errors import InputError

if TYPE_CHECKING:
    from ..cases.case import CaseFile
    from ..cases.schema import Options
    from ..cases.starters import Request

Result = TypeVar("Result")


class ErrorColumns(enum.StrEnum):
    cv = "cv"
    se = "se"
    log_se = "log-se"
    ignore = "ignore"


CaseName = Annotated[
    str,
    typer.Argument(
        metavar="CASE",
        help="A case folder, a SAM, ASAP or Stock Synthesis folder or file, or a bundled case such as cra9.",
    ),
]
CaseOrTable = Annotated[
    str,
    typer.Argument(
        metavar="CASE",
        help="A case, a SAM, ASAP or Stock Synthesis assessment, or a table of year, catch and indices.",
    ),
]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The results folder; by default CASE-results.")]
Scenario = Annotated[str | None, typer.Option(metavar="NAME", help="One of the case's scenarios.")]
Seed = Annotated[int | None, typer.Option(min=0, max=2**32, metavar="N", help="In place of the case's seed.")]
AllTrials = Annotated[bool, typer.Option("--all-trials", help="Also run the trials that need their own fit.")]
ProcessError = Annotated[bool, typer.Option("--process-error", help="Make a production model state-space.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run the MSE on a Dask scheduler's workers.")
]
Start = Annotated[Path | None, typer.Option(metavar="FILE", help="Start from an ADMB .par or .pin file.")]


@dataclass(frozen=True)
class RunFlags:
    out: Out = None
    scenario: Scenario = None
    seed: Seed = None


@dataclass(frozen=True)
class FormatFlags:
    """How a table is written."""

    missing: Annotated[
        list[str] | None, typer.Option(metavar="CODE", help="A code for a missing value: --missing=-999.")
    ] = None
    decimal: Annotated[
        str | None, typer.Option(metavar="MARK", help="'.' or ',', if a table does not show it.")
    ] = None
    year: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="A table's year, if it is not found.")
    ] = None

    def settings(self) -> Options:
        """As the [tables] of a case."""
        return {name: value for name, value in vars(self).items() if value}


@dataclass(frozen=True)
class ColumnFlags:
    """What a table's columns hold."""

    errors: Annotated[
        ErrorColumns | None,
        typer.Option(help="What the columns headed SE or SD hold, or that they are not to be used."),
    ] = None
    catch: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="A table's catch; repeat to sum fleets.")
    ] = None
    index: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="A table's index; repeat for each.")
    ] = None


@dataclass(frozen=True)
class TableFlags:
    """For a bare table that is given in place of a case."""

    model: Annotated[
        str | None,
        typer.Option(
            "--model", metavar="NAME", help="For a table: schaefer (the default), fox or pella-tomlinson."
        ),
    ] = None
    data: Annotated[
        list[Path] | None,
        typer.Option("--data", metavar="TABLE", help="Another table of the stock, such as its indices."),
    ] = None
    columns: ColumnFlags = ColumnFlags()
    format: FormatFlags = FormatFlags()


def _is_group(flag: inspect.Parameter) -> bool:
    return is_dataclass(flag.annotation)


def with_flag_groups(function: Callable[..., Result]) -> Callable[..., Result]:
    """Typer sees each argument that is a dataclass as that class's flags. `function` gets the dataclass."""

    def flags_of(receiver: Callable[..., object]) -> Iterator[inspect.Parameter]:
        for flag in inspect.signature(receiver, eval_str=True).parameters.values():
            if _is_group(flag):
                yield from flags_of(flag.annotation)
            else:
                yield flag.replace(kind=flag.KEYWORD_ONLY)

    def call(receiver: Callable[..., Result], given: Mapping[str, object]) -> Result:
        arguments = {
            name: call(flag.annotation, given) if _is_group(flag) else given[name]
            for name, flag in inspect.signature(receiver, eval_str=True).parameters.items()
        }
        return receiver(**arguments)

    @wraps(function)
    def command(**given: object) -> Result:
        return call(function, given)

    flags = list(flags_of(function))
    command.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    command.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return command


def request_from(
    name: str, files: list[Path], columns: ColumnFlags, format: FormatFlags, lengths: Path | None = None
) -> Request:
    from ..cases.columns import Choices
    from ..cases.settings import TableSettings
    from ..cases.starters import Request

    choices = Choices(tuple(columns.catch or ()), tuple(columns.index or ()), columns.errors)
    return Request(name, files, lengths, choices, TableSettings.model_construct(**format.settings()))


def case_from(
    name: str,
    scenario: str | None = None,
    process_error: bool = False,
    table: TableFlags | None = None,
    start: Path | None = None,
) -> CaseFile:
    """The case, assessment or table called `name`, with the settings that the flags stand for."""
    from ..cases.case import is_table, open_case
    from ..workflow.new_cases import implied_case, table_case

    table = table or TableFlags()
    changes: Options = {}
    if table.format.settings():
        changes["tables"] = table.format.settings()
    if process_error:
        changes["model"] = {"process_error": True}
    if start:
        changes["fit"] = {"start": str(start.absolute())}
    implied = implied_case(name, scenario, changes)
    if implied is None and is_table(name) and scenario is None:
        files = [Path(name), *(table.data or ())]
        return table_case(
            request_from(table.model or "schaefer", files, table.columns, table.format), changes
        )
    if table.model or table.data or table.columns != ColumnFlags():
        raise InputError(
            "--model, --data, --catch, --index and --errors are for a table, and there is no table "
            f"'{name}'. Leave them out for a case."
        )
    return implied or open_case(name, scenario, changes)
