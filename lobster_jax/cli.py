"""The command line: arguments in, exit code out."""

import enum
import io
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from . import __version__
from .core.errors import InputError
from .core.progress import say

if TYPE_CHECKING:
    from .cases.case import Case
    from .cases.starters import Request

BAD_INPUT, NOT_CONVERGED = 2, 3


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


app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

CaseName = Annotated[
    str,
    typer.Argument(
        metavar="CASE",
        help="A case folder, a folder of ICES files, an ASAP3 file, or a bundled case such as cra9.",
    ),
]
CaseOrTable = Annotated[
    str, typer.Argument(metavar="CASE", help="A case, or a table of year, catch and indices.")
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


@app.callback(invoke_without_command=True)
def options(version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False) -> None:
    """Fit population models, say how sure the fit is, and test harvest rules against it.

    Exit codes: 0 done, 2 bad input, 3 finished, but not converged or not usable.
    """
    if version:
        print(f"lobster-jax {__version__}")
        raise typer.Exit


@app.command()
def init(
    name: Annotated[
        str,
        typer.Argument(
            help="schaefer, fox, pella-tomlinson, catch-at-length, age-structured, asap, sam, "
            "spatial, python, or a bundled case."
        ),
    ],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new folder.")],
    data: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="TABLE", help="Your tables, each after --data; an ASAP3 file; or a folder of ICES files."
        ),
    ] = None,
    lengths: Annotated[Path | None, typer.Option(metavar="TABLE", help="Your numbers at length.")] = None,
    errors: Errors = None,
    catch: Catch = None,
    index: Index = None,
    missing: Missing = None,
    decimal: Decimal = None,
    year: Year = None,
) -> None:
    """Write a commented case to edit."""
    from .workflow.starting import new_case

    flags = TableFlags(name, data, catch, index, errors)
    new_case(_request(data or [], flags, _changes(missing, decimal, year), lengths), folder)
    print(f"Edit {folder / 'case.toml'}, then: lobster-jax run {folder}")


@app.command()
def check(
    case: CaseOrTable,
    model: Shape = None,
    data: MoreData = None,
    errors: Errors = None,
    catch: Catch = None,
    index: Index = None,
    missing: Missing = None,
    decimal: Decimal = None,
    year: Year = None,
) -> None:
    """Validate a case and all its scenarios, without fitting or writing anything."""
    from .workflow.commands import check

    print(
        check(
            _open(case, None, _changes(missing, decimal, year), TableFlags(model, data, catch, index, errors))
        )
    )


@app.command()
def run(
    case: CaseName,
    out: Out = None,
    scenario: Scenario = None,
    seed: Seed = None,
    all_trials: AllTrials = False,
    process_error: ProcessError = False,
    scheduler: Scheduler = None,
) -> None:
    """Run every stage that the case defines, and write the report."""
    _execute(
        "run", _open(case, scenario, _changes(process_error=process_error)), out, seed, all_trials, scheduler
    )


@app.command()
def fit(
    case: CaseOrTable,
    out: Out = None,
    scenario: Scenario = None,
    process_error: ProcessError = False,
    start: Start = None,
    model: Shape = None,
    data: MoreData = None,
    errors: Errors = None,
    catch: Catch = None,
    index: Index = None,
    missing: Missing = None,
    decimal: Decimal = None,
    year: Year = None,
) -> None:
    """Fit the model, with standard errors."""
    _execute(
        "fit",
        _open(
            case,
            scenario,
            _changes(missing, decimal, year, process_error, start),
            TableFlags(model, data, catch, index, errors),
        ),
        out,
    )


@app.command()
def scenarios(case: CaseName, out: Out = None) -> None:
    """Fit every scenario, and tabulate them side by side."""
    _execute("scenarios", _open(case, None, {}), out)


@app.command()
def sample(
    case: CaseName,
    out: Out = None,
    scenario: Scenario = None,
    seed: Seed = None,
    process_error: ProcessError = False,
) -> None:
    """Draw from the posterior."""
    _execute("sample", _open(case, scenario, _changes(process_error=process_error)), out, seed)


@app.command()
def diagnose(
    case: CaseOrTable,
    out: Out = None,
    scenario: Scenario = None,
    seed: Seed = None,
    process_error: ProcessError = False,
    model: Shape = None,
    data: MoreData = None,
    errors: Errors = None,
    catch: Catch = None,
    index: Index = None,
    missing: Missing = None,
    decimal: Decimal = None,
    year: Year = None,
) -> None:
    """Run the checks that a review panel asks for: profiles, jitter, retrospectives and the rest."""
    _execute(
        "diagnose",
        _open(
            case,
            scenario,
            _changes(missing, decimal, year, process_error),
            TableFlags(model, data, catch, index, errors),
        ),
        out,
        seed,
    )


@app.command()
def mse(
    case: CaseName,
    out: Out = None,
    scenario: Scenario = None,
    seed: Seed = None,
    all_trials: AllTrials = False,
    process_error: ProcessError = False,
    scheduler: Scheduler = None,
) -> None:
    """Test the case's harvest rules."""
    _execute(
        "mse", _open(case, scenario, _changes(process_error=process_error)), out, seed, all_trials, scheduler
    )


@app.command()
def tune(
    case: CaseName, out: Out = None, scenario: Scenario = None, seed: Seed = None, scheduler: Scheduler = None
) -> None:
    """Find the control values that meet the case's aims, and test the rule with them."""
    _execute("tune", _open(case, scenario, {}), out, seed, False, scheduler)


@app.command()
def advise(
    case: CaseName,
    table: Annotated[Path, typer.Argument(help="The observed indices, with a year column.")],
    rule: Annotated[str, typer.Option(metavar="NAME", help="One of the case's rules.")],
    tac: Annotated[float, typer.Option(help="The TAC now in force.")],
    index: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Repeat for each; by default those that the rule was tested on."),
    ] = None,
    changes: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Change a setting of the rule.")
    ] = None,
    changed: Annotated[
        bool, typer.Option("--changed", help="The TAC now in force was a change: for a latent year.")
    ] = False,
    missing: Missing = None,
    decimal: Decimal = None,
    year: Year = None,
) -> None:
    """Print the next TAC, and each step of the arithmetic."""
    from .workflow.advising import advise

    print(
        advise(
            _open(case, None, _changes(missing, decimal, year)),
            table,
            rule,
            tac,
            index or [],
            changes or [],
            changed,
        )
    )


@app.command()
def report(
    case: CaseName,
    out: Out = None,
    scenario: Scenario = None,
    seed: Seed = None,
    process_error: ProcessError = False,
) -> None:
    """Write report.html from the stages already done."""
    _execute("report", _open(case, scenario, _changes(process_error=process_error)), out, seed)


@app.command()
def export(
    case: CaseName,
    out: Out = None,
    scenario: Scenario = None,
    seed: Seed = None,
    process_error: ProcessError = False,
) -> None:
    """Write the fit as ADMB's .par, .std and .cor files, and any posterior as a .psv."""
    from .workflow.commands import export

    print(
        "\n".join(map(str, export(_open(case, scenario, _changes(process_error=process_error)), out, seed)))
    )


@app.command()
def compare(
    case: CaseName,
    par: Annotated[Path, typer.Argument(help="ADMB's .par file. A .std beside it is read too.")],
    out: Out = None,
    scenario: Scenario = None,
) -> None:
    """Compare the fit with an ADMB run, name by name. Exits with 3 if they differ."""
    from .workflow.commands import compare_with_admb

    text, passed = compare_with_admb(_open(case, scenario, {}), par, out)
    print(text)
    if not passed:
        raise typer.Exit(NOT_CONVERGED)


def _changes(
    missing: list[str] | None = None,
    decimal: str | None = None,
    year: str | None = None,
    process_error: bool = False,
    start: Path | None = None,
) -> dict[str, Any]:
    """Flags as the settings that they stand for."""
    tables = {"missing": missing, "decimal": decimal, "year": year}
    changes: dict[str, Any] = {"tables": {name: value for name, value in tables.items() if value}}
    if process_error:
        changes["model"] = {"process_error": True}
    if start:
        changes["fit"] = {"start": str(start.absolute())}
    return {name: value for name, value in changes.items() if value}


def _request(
    files: list[Path], flags: TableFlags, changes: dict[str, Any], lengths: Path | None = None
) -> "Request":
    from .cases.columns import Choices
    from .cases.settings import TableSettings
    from .cases.starters import Request

    choices = Choices(tuple(flags.catch or ()), tuple(flags.index or ()), flags.errors)
    tables = TableSettings.model_construct(**changes.get("tables", {}))
    return Request(flags.model or "schaefer", files, lengths, choices, tables)


def _open(
    name: str, scenario: str | None, changes: dict[str, Any], flags: TableFlags | None = None
) -> "Case":
    from .cases.case import is_table, open_case
    from .workflow.starting import implied_case, table_case

    flags = flags or TableFlags()
    implied = implied_case(name, scenario, changes)
    if implied is None and is_table(name) and scenario is None:
        return table_case(_request([Path(name), *(flags.data or ())], flags, changes), changes)
    if any(vars(flags).values()):
        raise InputError(
            "--model, --data, --catch, --index and --errors are for a table, and there is no table "
            f"'{name}'. Leave them out for a case."
        )
    return implied or open_case(name, scenario, changes)


def _execute(*arguments: Any) -> None:
    from .workflow.commands import execute
    from .workflow.telling.console import summary

    found = execute(*arguments)
    print(f"\n{summary(found)}\n\nReport: {found.run.folder.path / 'report.html'}")
    if found.run.case.is_table and (shape := found.run.settings.model.get("shape")):
        print(
            f"For priors, a posterior and harvest rules: lobster-jax init {shape} DIR, with these tables as "
            "--data"
        )
    if not found.sound:
        raise typer.Exit(NOT_CONVERGED)


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # A name that the terminal cannot show must not end the run.
    try:
        app()
    except InputError as error:
        say(f"Error: {error}")
        sys.exit(BAD_INPUT)
