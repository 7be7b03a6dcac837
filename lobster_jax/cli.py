"""The command line: arguments in, exit code out."""

import io
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from . import __version__
from .core.errors import InputError
from .core.progress import say

BAD_INPUT, NOT_CONVERGED = 2, 3

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

CaseName = Annotated[
    str, typer.Argument(metavar="CASE", help="A case folder, or a bundled case such as cra9.")
]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The results folder; by default CASE-results.")]
Scenario = Annotated[str | None, typer.Option(metavar="NAME", help="One of the case's scenarios.")]
Seed = Annotated[int | None, typer.Option(min=0, max=2**32, metavar="N", help="In place of the case's seed.")]
AllTrials = Annotated[bool, typer.Option("--all-trials", help="Also run the trials that need their own fit.")]
ProcessError = Annotated[bool, typer.Option("--process-error", help="Make a production model state-space.")]


@app.callback(invoke_without_command=True)
def options(version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False) -> None:
    """Fit population models, say how sure the fit is, and test harvest rules against it.

    Exit codes: 0 done, 2 bad input, 3 finished but not converged.
    """
    if version:
        print(f"lobster-jax {__version__}")
        raise typer.Exit


@app.command()
def run(
    case: CaseName,
    out: Out = None,
    scenario: Scenario = None,
    seed: Seed = None,
    all_trials: AllTrials = False,
    process_error: ProcessError = False,
) -> None:
    """Run every stage that the case defines, and write the report."""
    _execute("run", case, out, scenario, seed, all_trials, process_error=process_error)


@app.command()
def fit(
    case: CaseName, out: Out = None, scenario: Scenario = None, process_error: ProcessError = False
) -> None:
    """Fit the model, with standard errors."""
    _execute("fit", case, out, scenario, process_error=process_error)


@app.command()
def scenarios(case: CaseName, out: Out = None) -> None:
    """Fit every scenario, and tabulate them side by side."""
    _execute("scenarios", case, out)


@app.command()
def sample(
    case: CaseName,
    out: Out = None,
    scenario: Scenario = None,
    seed: Seed = None,
    process_error: ProcessError = False,
) -> None:
    """Draw from the posterior."""
    _execute("sample", case, out, scenario, seed, process_error=process_error)


@app.command()
def diagnose(
    case: CaseName,
    out: Out = None,
    scenario: Scenario = None,
    seed: Seed = None,
    process_error: ProcessError = False,
) -> None:
    """Run the checks that a review panel asks for: profiles, jitter, retrospectives and the rest."""
    _execute("diagnose", case, out, scenario, seed, process_error=process_error)


@app.command()
def mse(
    case: CaseName,
    out: Out = None,
    scenario: Scenario = None,
    seed: Seed = None,
    all_trials: AllTrials = False,
    process_error: ProcessError = False,
) -> None:
    """Test the case's harvest rules."""
    _execute("mse", case, out, scenario, seed, all_trials, process_error=process_error)


@app.command()
def tune(case: CaseName, out: Out = None, scenario: Scenario = None, seed: Seed = None) -> None:
    """Find the control value that meets the case's target, and test the rule with it."""
    _execute("tune", case, out, scenario, seed)


@app.command()
def advise(
    case: CaseName,
    table: Annotated[Path, typer.Argument(help="The observed indices, with a year column.")],
    rule: Annotated[str, typer.Option(metavar="NAME", help="One of the case's rules.")],
    tac: Annotated[float, typer.Option(help="The TAC now in force.")],
    index: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="Repeat for each; by default all.")
    ] = None,
    changes: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Change a setting of the rule.")
    ] = None,
    changed: Annotated[
        bool, typer.Option("--changed", help="The TAC now in force was a change: for a latent year.")
    ] = False,
) -> None:
    """Print the next TAC, and each step of the arithmetic."""
    from .workflow.advising import advise

    print(advise(case, table, rule, tac, index or [], changes or [], changed))


@app.command()
def report(
    case: CaseName,
    out: Out = None,
    scenario: Scenario = None,
    seed: Seed = None,
    process_error: ProcessError = False,
) -> None:
    """Write report.html from the stages already done."""
    _execute("report", case, out, scenario, seed, process_error=process_error)


@app.command()
def init(
    name: Annotated[str, typer.Argument(help="A bundled case such as cra9.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new folder.")],
) -> None:
    """Copy a bundled case to edit."""
    from .workflow.case import copy_case

    copy_case(name, folder)
    print(f"Edit {folder / 'case.toml'}, then: lobster-jax run {folder}")


def _execute(*arguments: Any, **options: Any) -> None:
    from .workflow.commands import execute

    found = execute(*arguments, **options)
    print(f"\n{found.summary()}\n\nReport: {found.run.folder.path / 'report.html'}")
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
