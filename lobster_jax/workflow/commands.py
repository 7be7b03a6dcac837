"""What each command does to a case."""

import tempfile
from contextlib import nullcontext
from pathlib import Path

from .. import admb
from ..cases.case import CaseFile, located
from ..core.errors import InputError, require_known
from ..core.formatting import number
from ..core.parallel import dask_client, while_compiling
from ..core.progress import say
from ..engine.model.labels import listing
from ..engine.model.problem import bind
from .reporting.findings import Findings, is_usable
from .stages.diagnosis import DiagnosticStages
from .stages.mse import MseStages
from .stages.outlook import outlook_of
from .stages.run import Run
from .stages.scenarios import compare, scenario_runs
from .stages.self_check import is_a_different_model
from .stages.status import status_of


def execute(
    command: str,
    case: CaseFile,
    out: Path | None,
    seed: int | None = None,
    all_trials: bool = False,
    scheduler: str | None = None,
) -> Findings:
    """Run `command` and any stage it needs, then report on every stage in the folder that is current."""
    settings = case.settings
    run = Run(case, out or _default_folder(case), seed)
    if command in ("sample", "diagnose"):
        run.require_a_model(f"The command `{command}`")
    strategy, diagnosis = MseStages(run, settings.mse) if settings.mse else None, DiagnosticStages(run)
    if command == "mse" and strategy is None:
        raise InputError(
            f"{case.path}: has no [mse] table. `lobster-jax init schaefer DIR` gives one to copy from."
        )
    if command == "tune" and not (settings.mse and (settings.mse.tune or settings.mse.optimise)):
        raise InputError(
            f"{case.path}: has no `tune` or `optimise` under [mse]. "
            "`lobster-jax init south-coast DIR` gives one to copy from."
        )
    if command == "scenarios" and not case.scenarios:
        raise InputError(f"{case.path}: has no scenarios. Add tables such as [scenarios.low-q].")
    comparing = command == "scenarios" or (
        command in ("run", "report") and case.scenario is None and settings.compare
    )
    others = scenario_runs(run) if comparing else {}
    _check_overlays(case)
    if command == "report" and not all(other.done("fit") for other in others.values()):
        others = {}

    with dask_client(scheduler) if scheduler else nullcontext() as executor:
        comparison = compare(run, others) if others else None
        fit = run.fit()
        # Sampling or projecting from a failed fit would only bury the failure, so it takes an explicit
        # request.
        everything = command == "run" and is_usable(fit)
        advise = command in ("mse", "tune") or everything or run.done("mse")
        advise = advise and not is_a_different_model(fit)
        sample = command == "sample" or run.done("sample") or (advise and settings.sample is not None)
        diagnose = command == "diagnose" or run.done("diagnose") or (everything and settings.diagnose)
        with while_compiling(diagnosis.of_fit if diagnose and fit.converged else None):
            posterior = run.posterior() if sample else None
        advice = strategy.advise(all_trials, executor) if strategy and advise else None
    checks = diagnosis.results() if diagnose and fit.converged else {}
    status = status_of(run, posterior)
    outlook = outlook_of(run, status, wanted=advise) if status is not None else None
    found = Findings(
        run, fit, posterior, strategy, advice, comparison, checks, status, outlook, run.advice_tables()
    )
    say("Writing the report ...")
    from .reporting.html_report import write_report

    write_report(found)
    return found


def check(case: CaseFile) -> str:
    """Read and trace everything that `run` would, in every scenario."""
    with tempfile.TemporaryDirectory() as nowhere:
        base = Run(case, Path(nowhere))
        _check_overlays(case)
        for run in (base, *scenario_runs(base).values()):
            if run.settings.mse:
                MseStages(run, run.settings.mse)
            DiagnosticStages(run)
            if not run.assessment.adopted:
                with located(case.path), run.assessment.user_code.explained():
                    bind(run.assessment.model, run.assessment.data)
    notices = [*case.notices, *base.replaced_priors()]
    if adopted := base.assessment.adopted:
        work, notices = "nothing to refit", [adopted.comparison, *notices]
    else:
        problem = bind(base.assessment.model, base.assessment.data)
        work = (
            f"{problem.layout.free.sum()} parameters to estimate, {len(problem.effects.start)} random effects"
        )
    scenarios = "1 scenario" if len(case.scenarios) == 1 else f"{len(case.scenarios)} scenarios"
    summary = f"{case.path} is in order: {work} and {scenarios}, from {', '.join(case.inputs)}."
    return "\n".join([summary, *notices])


def export(case: CaseFile, out: Path | None, seed: int | None) -> list[Path]:
    run = Run(case, out or _default_folder(case), seed)
    run.require_a_model("The command `export`")
    fit, posterior = run.whole_fit(), run.posterior() if run.done("sample") else None
    for stale in ("std", "cor", "psv"):
        (run.folder.path / f"admb/model.{stale}").unlink(missing_ok=True)
    return admb.write(run.folder.path / "admb/model", run.assessment.model, fit, posterior)


def compare_with_admb(case: CaseFile, par: Path, out: Path | None) -> tuple[str, bool]:
    admb.read_par(par)
    run = Run(case, out or _default_folder(case))
    run.require_a_model("The command `compare`")
    table = admb.compare(run.fit(), par, **run.assessment.admb_counterpart(par)._asdict())
    run.folder.write_table("admb-comparison.csv", table)
    lines = [table.map(number).to_string(index_names=False), "", run.fit().headline()]
    if table.attrs["unmatched"]:
        lines.append(f"Only ADMB derives {', '.join(table.attrs['unmatched'])}.")
    lines.extend(filter(None, [run.self_check.first_line(run.fit()) if run.self_check.answer else ""]))
    lines.append("A value agrees if it is within 1% of its standard error, and an error within 1% of itself.")
    if not table["agrees"].all():
        lines.append(f"These differ: {listing(list(table.index[~table['agrees']]))}.")
    lines.append(f"{table['agrees'].sum()} of {len(table)} agree with ADMB.")
    return "\n".join(lines), table.attrs["passed"]


def _default_folder(case: CaseFile) -> Path:
    state_space = "process-error" if "process_error" in case.changes.get("model", ()) else ""
    return Path("-".join(filter(None, [case.name, case.scenario, state_space, "results"])))


def _check_overlays(case: CaseFile) -> None:
    with located(case.path, "[compare]"):
        for group in case.settings.compare.overlays if case.settings.compare else ():
            require_known(group, case.scenarios, "scenario")
