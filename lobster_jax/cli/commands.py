"""The commands. Each imports what it needs, so that `--help` is quick."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .. import __version__
from .flags import (
    AllTrials,
    CaseName,
    CaseOrTable,
    ColumnFlags,
    FormatFlags,
    Out,
    ProcessError,
    RunFlags,
    Scenario,
    Scheduler,
    Start,
    TableFlags,
    case_from,
    request_from,
    with_flag_groups,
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
@with_flag_groups
def init(
    *,
    name: Annotated[
        str,
        typer.Argument(
            help="schaefer, fox, pella-tomlinson, catch-at-length, age-structured, asap, sam, ss3, "
            "spatial, size-structured, life-history, python, or a bundled case."
        ),
    ],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new folder.")],
    data: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="TABLE",
            help="Your tables, each after --data; an ASAP3 file; a folder of ICES files or of "
            "size-structured tables; or a Report.sso.",
        ),
    ] = None,
    lengths: Annotated[Path | None, typer.Option(metavar="TABLE", help="Your numbers at length.")] = None,
    columns: ColumnFlags,
    format: FormatFlags,
) -> None:
    """Write a commented case to edit."""
    from ..workflow.new_cases import new_case

    new_case(request_from(name, data or [], columns, format, lengths), folder)
    print(f"Edit {folder / 'case.toml'}, then: lobster-jax run {folder}")


@app.command()
@with_flag_groups
def check(case: CaseOrTable, table: TableFlags) -> None:
    """Validate a case and all its scenarios, without fitting or writing anything."""
    from ..workflow.commands import check

    print(check(case_from(case, table=table)))


@app.command()
@with_flag_groups
def run(
    case: CaseName,
    flags: RunFlags,
    all_trials: AllTrials = False,
    process_error: ProcessError = False,
    scheduler: Scheduler = None,
) -> None:
    """Run every stage that the case defines, and write the report."""
    _execute(
        "run", case_from(case, flags.scenario, process_error), flags.out, flags.seed, all_trials, scheduler
    )


@app.command()
@with_flag_groups
def fit(
    case: CaseOrTable,
    *,
    out: Out = None,
    scenario: Scenario = None,
    process_error: ProcessError = False,
    start: Start = None,
    table: TableFlags,
) -> None:
    """Fit the model, with standard errors."""
    _execute("fit", case_from(case, scenario, process_error, table, start), out)


@app.command()
def scenarios(case: CaseName, out: Out = None) -> None:
    """Fit every scenario, and tabulate them side by side."""
    _execute("scenarios", case_from(case), out)


@app.command()
@with_flag_groups
def sample(case: CaseName, flags: RunFlags, process_error: ProcessError = False) -> None:
    """Draw from the posterior."""
    _execute("sample", case_from(case, flags.scenario, process_error), flags.out, flags.seed)


@app.command()
@with_flag_groups
def diagnose(
    case: CaseOrTable, *, flags: RunFlags, process_error: ProcessError = False, table: TableFlags
) -> None:
    """Run the checks that a review panel asks for: profiles, jitter, retrospectives and the rest."""
    _execute("diagnose", case_from(case, flags.scenario, process_error, table), flags.out, flags.seed)


@app.command()
@with_flag_groups
def mse(
    case: CaseName,
    flags: RunFlags,
    all_trials: AllTrials = False,
    process_error: ProcessError = False,
    scheduler: Scheduler = None,
) -> None:
    """Test the case's harvest rules."""
    _execute(
        "mse", case_from(case, flags.scenario, process_error), flags.out, flags.seed, all_trials, scheduler
    )


@app.command()
@with_flag_groups
def tune(case: CaseName, flags: RunFlags, scheduler: Scheduler = None) -> None:
    """Find the control values that meet the case's aims, and test the rule with them."""
    _execute("tune", case_from(case, flags.scenario), flags.out, flags.seed, scheduler=scheduler)


@app.command()
@with_flag_groups
def advise(
    *,
    case: Annotated[
        str,
        typer.Argument(metavar="CASE", help="A case; or, without --rule, a family of rules such as rfb."),
    ],
    table: Annotated[Path, typer.Argument(help="The observed indices and catches, with a year column.")],
    rule: Annotated[str | None, typer.Option(metavar="NAME", help="One of the case's rules.")] = None,
    tac: Annotated[
        float | None,
        typer.Option(help="The TAC now in force; by default from a column called tac or advice."),
    ] = None,
    index: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Repeat for each; by default those that the rule was tested on."),
    ] = None,
    catch: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN", help="The table's catch; repeat to sum fleets.")
    ] = None,
    data: Annotated[
        list[Path] | None, typer.Option(metavar="TABLE", help="Another yearly table, such as the catches.")
    ] = None,
    lengths: Annotated[
        Path | None, typer.Option(metavar="TABLE", help="The catch's numbers at length, for rfb and chr.")
    ] = None,
    lc: Annotated[
        float | None, typer.Option(metavar="LENGTH", help="The length at first capture; by default found.")
    ] = None,
    for_year: Annotated[
        int | None, typer.Option(metavar="YEAR", help="The TAC's first year; by default the latest possible.")
    ] = None,
    changes: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Change a setting of the rule.")
    ] = None,
    changed: Annotated[
        bool, typer.Option("--changed", help="The TAC now in force was a change: for a latent year.")
    ] = False,
    flags: RunFlags,
    format: FormatFlags,
) -> None:
    """Print the next TAC with each step of the arithmetic, and warn of exceptional circumstances."""
    from ..workflow.adopted_rule import parsed_change
    from ..workflow.advise import advise

    advice = advise(
        rule or case,
        [table, *(data or ())],
        tac=tac,
        index=index or (),
        catch=catch or (),
        lengths=lengths,
        length_at_capture=lc,
        settings=dict(map(parsed_change, changes or ())),
        for_year=for_year,
        changed=changed,
        case=case if rule else None,
        scenario=flags.scenario,
        results=flags.out,
        seed=flags.seed,
        reading=format.settings(),
    )
    print(advice)


@app.command()
@with_flag_groups
def report(case: CaseName, flags: RunFlags, process_error: ProcessError = False) -> None:
    """Write report.html from the stages already done."""
    _execute("report", case_from(case, flags.scenario, process_error), flags.out, flags.seed)


@app.command()
@with_flag_groups
def export(case: CaseName, flags: RunFlags, process_error: ProcessError = False) -> None:
    """Write the fit as ADMB's .par, .std and .cor files, and any posterior as a .psv."""
    from ..workflow.commands import export

    print(*export(case_from(case, flags.scenario, process_error), flags.out, flags.seed), sep="\n")


@app.command()
def compare(
    case: CaseName,
    par: Annotated[Path, typer.Argument(help="ADMB's .par file. A .std beside it is read too.")],
    out: Out = None,
    scenario: Scenario = None,
) -> None:
    """Compare the fit with an ADMB run, name by name. Exits with 3 if they differ."""
    from ..workflow.commands import compare_with_admb

    text, passed = compare_with_admb(case_from(case, scenario), par, out)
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
