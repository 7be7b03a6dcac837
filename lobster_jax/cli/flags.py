"""The arguments that several commands take, and the cases and settings that they stand for."""

from __future__ import annotations

import enum
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ..core.errors import InputError

if TYPE_CHECKING:
    from ..cases.case import CaseFile
    from ..cases.settings import Options
    from ..cases.starters import Request


class ErrorColumns(enum.StrEnum):
    cv = "cv"
    se = "se"
    log_se = "log-se"
    ignore = "ignore"


@dataclass(frozen=True)
class TableFlags:
    """What the command line says of bare tables."""

    model: str | None = None
    data: list[Path] | None = None
    catch: list[str] | None = None
    index: list[str] | None = None
    errors: ErrorColumns | None = None


CaseName = Annotated[
    str,
    typer.Argument(
        metavar="CASE",
        help="A case folder, a SAM or ASAP assessment's folder or file, or a bundled case such as cra9.",
    ),
]
CaseOrTable = Annotated[
    str,
    typer.Argument(
        metavar="CASE", help="A case, a SAM or ASAP assessment, or a table of year, catch and indices."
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
Shape = Annotated[
    str | None,
    typer.Option(
        "--model", metavar="NAME", help="For a table: schaefer (the default), fox or pella-tomlinson."
    ),
]
Catch = Annotated[
    list[str] | None, typer.Option(metavar="COLUMN", help="A table's catch; repeat to sum fleets.")
]
MoreData = Annotated[
    list[Path] | None,
    typer.Option("--data", metavar="TABLE", help="Another table of the stock, such as its indices."),
]
Errors = Annotated[
    ErrorColumns | None,
    typer.Option(help="What the columns headed SE or SD hold, or that they are not to be used."),
]
Year = Annotated[str | None, typer.Option(metavar="COLUMN", help="A table's year, if it is not found.")]
Index = Annotated[list[str] | None, typer.Option(metavar="COLUMN", help="A table's index; repeat for each.")]
Missing = Annotated[
    list[str] | None, typer.Option(metavar="CODE", help="A code for a missing value: --missing=-999.")
]
Decimal = Annotated[str | None, typer.Option(metavar="MARK", help="'.' or ',', if a table does not show it.")]
Start = Annotated[Path | None, typer.Option(metavar="FILE", help="Start from an ADMB .par or .pin file.")]


def settings_from(
    missing: list[str] | None = None,
    decimal: str | None = None,
    year: str | None = None,
    process_error: bool = False,
    start: Path | None = None,
) -> Options:
    """Flags as the settings that they stand for."""
    tables = {"missing": missing, "decimal": decimal, "year": year}
    changes: Options = {"tables": {name: value for name, value in tables.items() if value}}
    if process_error:
        changes["model"] = {"process_error": True}
    if start:
        changes["fit"] = {"start": str(start.absolute())}
    return {name: value for name, value in changes.items() if value}


def request_from(
    files: list[Path], flags: TableFlags, changes: Options, lengths: Path | None = None
) -> Request:
    from ..cases.columns import Choices
    from ..cases.settings import TableSettings
    from ..cases.starters import Request

    choices = Choices(tuple(flags.catch or ()), tuple(flags.index or ()), flags.errors)
    tables = TableSettings.model_construct(**changes.get("tables", {}))
    return Request(flags.model or "schaefer", files, lengths, choices, tables)


def case_from(name: str, scenario: str | None, changes: Options, flags: TableFlags | None = None) -> CaseFile:
    from ..cases.case import is_table, open_case
    from ..workflow.new_cases import implied_case, table_case

    flags = flags or TableFlags()
    implied = implied_case(name, scenario, changes)
    if implied is None and is_table(name) and scenario is None:
        return table_case(request_from([Path(name), *(flags.data or ())], flags, changes), changes)
    if any(vars(flags).values()):
        raise InputError(
            "--model, --data, --catch, --index and --errors are for a table, and there is no table "
            f"'{name}'. Leave them out for a case."
        )
    return implied or open_case(name, scenario, changes)
