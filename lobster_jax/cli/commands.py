"""The commands. Each imports what it needs, so that `--help` is quick."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .. import __version__
from .flags import (
    AllTrials,
    CaseName,
    CaseOrTable,
    Catch,
    Decimal,
    Errors,
    Index,
    Missing,
    MoreData,
    Out,
    ProcessError,
    Scenario,
    Scheduler,
    Seed,
    Shape,
    Start,
    TableFlags,
    Year,
    case_from,
    request_from,
    settings_from,
)

if TYPE_CHECKING:
    from ..cases.case import CaseFile

BAD_INPUT, NOT_CONVERGED = 2, 3

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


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
    from ..workflow.new_cases import new_case

    flags = TableFlags(name, data, catch, index, errors)
    new_case(request_from(data or [], flags, settings_from(missing, decimal, year), lengths), folder)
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
    from ..workflow.commands import check

    print(
        check(
            case_from(
                case,
                None,
                settings_from(missing, decimal, year),
                TableFlags(model, data, catch, index, errors),
            )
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
        "run",
        case_from(case, scenario, settings_from(process_error=process_error)),
        out,
        seed,
        all_trials,
        scheduler,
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
        case_from(
            case,
            scenario,
            settings_from(missing, decimal, year, process_error, start),
            TableFlags(model, data, catch, index, errors),
        ),
        out,
    )


@app.command()
def scenarios(case: CaseName, out: Out = None) -> None:
    """Fit every scenario, and tabulate them side by side."""
    _execute("scenarios", case_from(case, None, {}), out)


@app.command()
def sample(
    case: CaseName,
    out: Out = None,
    scenario: Scenario = None,
    seed: Seed = None,
    process_error: ProcessError = False,
) -> None:
    """Draw from the posterior."""
    _execute("sample", case_from(case, scenario, settings_from(process_error=process_error)), out, seed)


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
        case_from(
            case,
            scenario,
            settings_from(missing, decimal, year, process_error),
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
        "mse",
        case_from(case, scenario, settings_from(process_error=process_error)),
        out,
        seed,
        all_trials,
        scheduler,
    )


@app.command()
def tune(
    case: CaseName, out: Out = None, scenario: Scenario = None, seed: Seed = None, scheduler: Scheduler = None
) -> None:
    """Find the control values that meet the case's aims, and test the rule with them."""
    _execute("tune", case_from(case, scenario, {}), out, seed, False, scheduler)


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
    from ..workflow.advise import advise

    print(
        advise(
            case_from(case, None, settings_from(missing, decimal, year)),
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
    _execute("report", case_from(case, scenario, settings_from(process_error=process_error)), out, seed)


@app.command()
def export(
    case: CaseName,
    out: Out = None,
    scenario: Scenario = None,
    seed: Seed = None,
    process_error: ProcessError = False,
) -> None:
    """Write the fit as ADMB's .par, .std and .cor files, and any posterior as a .psv."""
    from ..workflow.commands import export

    print(
        "\n".join(
            map(str, export(case_from(case, scenario, settings_from(process_error=process_error)), out, seed))
        )
    )


@app.command()
def compare(
    case: CaseName,
    par: Annotated[Path, typer.Argument(help="ADMB's .par file. A .std beside it is read too.")],
    out: Out = None,
    scenario: Scenario = None,
) -> None:
    """Compare the fit with an ADMB run, name by name. Exits with 3 if they differ."""
    from ..workflow.commands import compare_with_admb

    text, passed = compare_with_admb(case_from(case, scenario, {}), par, out)
    print(text)
    if not passed:
        raise typer.Exit(NOT_CONVERGED)


def _execute(
    command: str,
    case: "CaseFile",
    out: Path | None,
    seed: int | None = None,
    all_trials: bool = False,
    scheduler: str | None = None,
) -> None:
    from ..workflow.commands import execute
    from ..workflow.reporting.console import summary

    found = execute(command, case, out, seed, all_trials, scheduler)
    print(f"{summary(found)}\n\nReport: {found.run.folder.path / 'report.html'}")
    if found.run.case.is_table and (shape := found.run.settings.model.get("shape")):
        print(
            f"For priors, a posterior and harvest rules: lobster-jax init {shape} DIR, with these tables as "
            "--data"
        )
    if not found.sound:
        raise typer.Exit(NOT_CONVERGED)
