"""What each command does to a case."""

from pathlib import Path

from ..core.errors import InputError, require_known
from ..core.progress import say
from .case import located, open_case
from .diagnosing import Diagnosis
from .findings import Findings
from .scenarios import compare, scenario_runs
from .stages import Run
from .strategy import Strategy


def execute(
    command: str,
    name: str,
    out: Path | None,
    scenario: str | None = None,
    seed: int | None = None,
    all_trials: bool = False,
    process_error: bool = False,
) -> Findings:
    """Run `command` and any stage it needs, then report on every stage in the folder that is current."""
    case = open_case(name, scenario, {"model": {"process_error": True}} if process_error else None)
    default = "-".join(
        filter(None, [case.path.parent.resolve().name, scenario, "process-error" * process_error, "results"])
    )
    run = Run(case, out or Path(default), seed)
    strategy = Strategy(run, case.settings.mse) if case.settings.mse else None
    diagnosis = Diagnosis(run)
    if command == "mse" and strategy is None:
        raise InputError(
            f"{case.path}: has no [mse] table. `lobster-jax init cra9 DIR` gives one to copy from."
        )

    if command == "tune" and not (case.settings.mse and case.settings.mse.tune):
        raise InputError(
            f"{case.path}: has no `tune` under [mse]. "
            "`lobster-jax init south-coast DIR` gives one to copy from."
        )
    if command == "scenarios" and not case.scenarios:
        raise InputError(f"{case.path}: has no scenarios. Add tables such as [scenarios.low-q].")
    comparing = command == "scenarios" or (
        command in ("run", "report") and scenario is None and case.settings.compare
    )
    others = scenario_runs(run) if comparing else {}
    with located(case.path, "[compare]"):
        for group in case.settings.compare.overlays if case.settings.compare else ():
            require_known(group, case.scenarios, "scenario")
    if command == "report" and not all(other.done("fit") for other in others.values()):
        others = {}

    comparison = compare(run, others) if others else None
    fit = run.fit()
    # Sampling or projecting from a failed fit would only bury the failure, so it takes an explicit request.
    everything = command == "run" and fit.converged
    advise = command in ("mse", "tune") or everything or run.done("mse")
    sample = command == "sample" or run.done("sample") or (advise and case.settings.sample is not None)
    posterior = run.posterior() if sample else None
    advice = strategy.advise(all_trials) if strategy and advise else None
    diagnose = command == "diagnose" or run.done("diagnose") or (everything and case.settings.diagnose)
    checks = diagnosis.results() if diagnose and fit.converged else {}
    found = Findings(run, fit, posterior, strategy, advice, comparison, checks)

    say("Writing the report ...")
    from .reporting import write_report

    write_report(found)
    return found
