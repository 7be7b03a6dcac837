"""What a run found, and the one verdict on it that the terminal, the report and the exit code share."""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from ...cases.assessment import AdviceTables
from ...cases.words import Words
from ...core.formatting import number
from ...engine.fitting.warnings import PENALTY_WARNING
from ...engine.model.labels import listing
from ...engine.results.fit import Fit
from ...engine.sampling.posterior import Posterior, headline, posterior_warnings
from ...mse.nan_checks import INVALID, NEGATIVE
from ..stages.diagnosis import verdicts
from ..stages.mse import MseResults, MseStages
from ..stages.run import Run
from ..stages.scenarios import ScenarioFits
from ..stages.self_check import DIFFERENT_MODEL, is_a_different_model
from ..stages.tuning import untuned
from .cautions import of_scenarios, with_bounds_together, with_table_names

PENALISED = " NOT USABLE: it rests on a penalty."


def is_usable(fit: Fit) -> bool:
    return fit.converged and not _rests_on_a_penalty(fit) and not is_a_different_model(fit)


def _rests_on_a_penalty(fit: Fit) -> bool:
    return any(text.startswith(PENALTY_WARNING) for text in fit.warnings)


@dataclass
class Findings:
    """`hazards` make the results unfit for advice, and `warnings` do not.

    `notes` describe the case, and call for no action. `checks` has a line for each stage.
    """

    run: Run
    fit: Fit
    posterior: Posterior | None = None
    strategy: MseStages | None = None
    advice: MseResults | None = None
    comparison: ScenarioFits | None = None
    diagnostics: dict[str, xr.Dataset] = field(default_factory=dict)
    status: xr.Dataset | None = None
    outlook: xr.Dataset | None = None
    tables: AdviceTables = field(default_factory=dict)
    checks: list[str] = field(default_factory=list)
    hazards: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        run = self.run
        if run.settings.placeholders:
            self.hazards.append(
                f"The case has made-up values for {listing(run.settings.placeholders)}. Put in this stock's, "
                "and then remove `placeholders` from case.toml."
            )
        self._judge("", run, self.fit, self.posterior)
        if self.status is not None and run.assessment.advice:
            self.warnings += run.assessment.advice.caveats(self.fit)
        if self.status is not None and self.status["chance"].isnull().any():
            self.hazards.append("The stock's status is unknown, since a reference point is not determined.")
        if self.outlook is not None and self.outlook["green"].isnull().any():
            self.hazards.append("Some projections of constant catches gave NaN, so their risk is unknown.")
        if self.is_projected:
            with run.conditioning():
                self.warnings += run.projection.caveats(run.estimates(), run.case.operating_settings)
        if self.advice and self.strategy:
            self._judge_advice(self.advice, self.strategy)
        if self.diagnostics:
            self._judge_diagnostics()
        for stage, stored in run.folder.stages.items():
            if not run.done(stage):
                self.warnings.append(
                    f"Out of date, and left out here: {', '.join(stored['files'])}. Repeat the command that "
                    "made them, such as `lobster-jax run`."
                )
        # These come last, since the case's own results are mended first.
        if self.comparison:
            self._judge_scenarios(self.comparison.fits)
        if run.self_check.why_not:
            self.warnings.append(run.self_check.why_not)

    @property
    def notes(self) -> list[str]:
        return list(self.run.settings.notes)

    @property
    def where_settings_go(self) -> str:
        """For bare data files, if a hazard or a warning names a table of case.toml. Otherwise it is empty."""
        case = self.run.case
        if not case.is_table or not any(" under [" in text for text in (*self.hazards, *self.warnings)):
            return ""
        starter = case.settings.model.get("shape", case.settings.model["kind"])
        return (
            f"To change a setting, first write a case.toml: `lobster-jax init {starter} my-case --data "
            f"{case.path.name}`."
        )

    @property
    def sound(self) -> bool:
        return not self.hazards

    @property
    def is_adopted(self) -> bool:
        """Whether the fit is another program's, so that it has no errors and we have not seen it converge."""
        return self.run.assessment.adopted is not None

    @property
    def program(self) -> str:
        """The program whose fit was adopted, if there is one."""
        return self.run.assessment.adopted.program if self.run.assessment.adopted else ""

    @property
    def is_simulated(self) -> bool:
        """Whether nobody fitted the stock, so that it follows from the case's settings alone."""
        return self.is_adopted and not self.program

    @property
    def is_projected(self) -> bool:
        return self.advice is not None or self.outlook is not None

    @property
    def first_line(self) -> str:
        """How the fit compares with another program's stored answer. It is empty if nothing was imported."""
        return self.run.self_check.first_line(self.fit)

    @property
    def verdict(self) -> str:
        if self.hazards:
            return "Verdict: NOT USABLE. Do not base advice on these results."
        count = len(self.warnings)
        cautions = {0: "", 1: ", with 1 caution"}.get(count, f", with {count} cautions")
        if self.is_simulated:
            return f"Verdict: usable for comparing rules{cautions}."
        if self.is_adopted:
            return f"Verdict: usable as a point estimate{cautions}. Nothing was refitted."
        return f"Verdict: converged and usable{cautions}." + (
            "" if self.diagnostics else " Diagnostics were not run."
        )

    @property
    def words(self) -> Words:
        periods = self.run.settings.mse.periods if self.run.settings.mse else {}
        return self.run.case.words(self.run.assessment.report.labels).with_periods(periods)

    def projected(self) -> dict[str, str]:
        """Labels for what the operating model records, which may share names with the fit's quantities."""
        labels = self.run.projection.series
        return self.run.case.words(labels).of(labels)

    def applying(self, names: list[str]) -> list[str]:
        """Without those that do not apply to this stock."""
        return [name for name in names if name not in self.run.assessment.report.unused]

    @property
    def title(self) -> str:
        scenario, about = self.run.case.scenario, self.run.settings.description
        return (
            self.run.settings.title
            + (f", scenario {scenario}" if scenario else "")
            + (f" ({about})" if about else "")
        )

    def scalars(self) -> dict[str, str]:
        """The headline quantities that this fit has, with their labels."""
        names = self.run.assessment.report.headline or [
            n for n, x in self.fit.estimates.items() if np.ndim(x) == 0
        ]
        return self.words.of([name for name in names if name in self.fit.estimates])

    def survivors(self) -> pd.DataFrame:
        """The median over the rules that passed of each indicator, in the base case and each trial."""
        assert self.advice
        names = self.applying(self.advice.indicators)
        tables = {"base": self.advice.table[self.advice.table["passed"]], **self.advice.trials}
        return pd.DataFrame(
            {trial: table.reindex(columns=names).median(skipna=False) for trial, table in tables.items()}
        )

    def performance(self) -> pd.DataFrame:
        """The tuned rule's indicators as 'median [5%; 95%]', with a column for each operating model."""
        assert self.advice
        columns = {
            name: table.map(number).apply(lambda row: "{} [{}; {}]".format(*row), axis=1)
            for name, table in self.advice.percentiles.items()
        }
        return pd.concat(columns, axis=1).fillna("")

    def _judge(self, prefix: str, run: Run, fit: Fit, posterior: Posterior | None) -> None:
        is_penalised = fit.converged and _rests_on_a_penalty(fit)
        self.checks.append(f"{prefix}Fit. {fit.headline()}." + (PENALISED if is_penalised else ""))
        own = run.assessment.checks.hazards(fit)
        if not fit.converged:
            self.hazards.append(f"{prefix}The fit has NOT CONVERGED.")
        for text in with_bounds_together(fit.warnings):
            is_grave = not fit.converged or text.startswith((PENALTY_WARNING, DIFFERENT_MODEL)) or text in own
            (self.hazards if is_grave else self.warnings).append(prefix + with_table_names(text))
        if posterior is None:
            return
        self.checks.append(f"{prefix}Posterior. {headline(posterior)}.")
        self.warnings += [prefix + text for text in run.replaced_priors()]
        found = [prefix + with_table_names(text) for text in posterior_warnings(posterior)]
        if posterior["posterior"].attrs["converged"]:
            self.warnings += found
        else:
            self.hazards += [f"{prefix}The posterior has NOT CONVERGED.", *found]

    def _judge_diagnostics(self) -> None:
        marks = verdicts(self.diagnostics)["result"]
        flagged = list(marks.index[marks.isin(["look", "unknown"])])
        self.checks.append(
            f"Diagnostics. {(marks == 'passed').sum()} of {(marks == 'passed').sum() + len(flagged)} pass."
        )
        self.warnings += [
            f"A check {'failed' if marks[name] == 'look' else 'could not be made'}. "
            f"{self.diagnostics[name].verdict}"
            for name in flagged
        ]
        if "jitter" in self.diagnostics and self.diagnostics["jitter"].attrs.get("better"):
            self.warnings.append(
                "Jitter found a better optimum. To use it, copy better.par from the results to the case, and "
                'set start = "better.par" under [fit].'
            )

    @property
    def _outcome(self) -> str:
        """What can be said of further models of this kind, if nothing went wrong with them."""
        if self.is_simulated:
            return "were simulated"
        return f"were read from {self.program}, and not refitted" if self.is_adopted else "converged"

    def _judge_scenarios(self, fits: dict[str, Fit]) -> None:
        failed = [name for name, fit in fits.items() if not fit.converged or _rests_on_a_penalty(fit)]
        self.checks.append(f"Scenarios. {len(fits) - len(failed)} of {len(fits)} {self._outcome}.")
        if failed:
            self.hazards.append(f"Scenario {listing(failed)} has NOT CONVERGED, or rests on a penalty.")
        if different := [name for name, fit in fits.items() if is_a_different_model(fit)]:
            self.hazards.append(f"Scenario {listing(different)} does not match its stored answer.")
        self.warnings += of_scenarios({name: fit.warnings for name, fit in fits.items()}, self.fit.warnings)

    def _judge_tuning(self, tuned: xr.Dataset, advice: MseResults) -> None:
        indicator, target = tuned.attrs["indicator"], tuned.attrs["target"]
        if "procedure" in tuned.dims:
            missed, count = untuned(tuned), tuned.sizes["procedure"]
            self.checks.append(
                f"Tuning. {count - len(missed)} of {count} rules reach {indicator} = {target:g}."
            )
            self.warnings += [
                f"The rule {name} was not tuned, and cannot pass. {why}" for name, why in missed.items()
            ]
            return
        is_met, summary = tuned.attrs.get("met", 1), advice.result[indicator].over_replicates
        self.checks.append(
            f"Tuning. {tuned.attrs['setting']} = {float(tuned['value']):.5f} gives {tuned.attrs['rule']} a "
            f"{summary} {indicator} of {float(tuned['achieved']):.4f} (target {target:g})."
            + ("" if is_met else " It MISSES the target.")
        )
        if not is_met:
            self.hazards.append(
                "The tuned rule MISSES its target. Raise `replicates` under [mse], or change `setting` under "
                "[mse.tune] to one that acts smoothly."
            )

    def _judge_others(self, what: str, runs: dict[str, Run]) -> None:
        """Fits whose results are pooled with the base case's. Each of their hazards is one of the whole."""
        hazards, warnings = defaultdict(list), defaultdict(list)
        for name, run in runs.items():
            own = Findings(run, run.fit(), run.posterior() if run.settings.sample else None)
            for text in own.hazards:
                hazards[text].append(name)
            for text in own.warnings:
                warnings[text].append(name)
        self.checks.append(f"{what}s. {len(runs)} more models {self._outcome}.")
        for ours, theirs in ((self.hazards, hazards), (self.warnings, warnings)):
            ours += [f"{what} {listing(names)}: {text}" for text, names in theirs.items() if text not in ours]

    def _judge_advice(self, advice: MseResults, strategy: MseStages) -> None:
        line = (
            f"Harvest rules. {advice.table['passed'].sum()} of {len(strategy.candidates)} candidates pass "
            "screening"
        )
        if advice.frontier is not None:
            line += (
                f"; {advice.frontier['on_frontier'].sum()} are on the choice frontier, where a robustness "
                "test adds the least risk for the catch that is lost"
            )
        if strategy.limits:
            self.checks.append(line + ".")
        if (close := advice.table.index[advice.table["too_close"]]).size:
            self.warnings.append(
                f"The verdict on {listing(list(map(str, close)))} is too close to call: it is within two "
                "Monte Carlo standard errors of a limit. Raise `replicates` under [mse]."
            )
        if (tuned := strategy.tune()) is not None:
            self._judge_tuning(tuned, advice)
        if strategy.grid and strategy.grid.runs:
            self._judge_others("Grid cell", strategy.grid.runs)
        if (best := strategy.optimise()) is not None:
            values = ", ".join(f"{name} = {number(float(value))}" for name, value in best.items())
            self.checks.append(
                f"Optimisation. On fresh random numbers, {values} gives a {best.maximise} of "
                f"{number(best.fresh)}, "
                f"and {'meets every limit' if best.confirmed else 'DOES NOT meet the limits'}."
            )
            if not best.confirmed:
                self.warnings.append(
                    "The optimised rule broke a limit on fresh random numbers. Do not adopt it. Raise "
                    "`replicates` under [mse], and search again."
                )
        for trial, table in {"the base case": advice.table, **advice.trials}.items():
            if INVALID in table:
                broken = listing([str(name) for name in table.index[table[INVALID] > 0]], 3)
                self.hazards.append(f"In {trial}, some runs of {broken} gave NaN, so their risk is unknown.")
            if NEGATIVE in table:
                self.warnings.append(
                    f"In {trial}, some TACs were below zero, and were taken as zero. Check the rules under "
                    f"[[mse.rules]]; the column `{NEGATIVE}` of the results shows which."
                )
        if "failed_fits" in advice.table and (failed := advice.table["failed_fits"].max()) > 0:
            self.warnings.append(
                f"Up to {number(failed)} of a rule's yearly fits failed in a replicate, on average, "
                "and kept the TAC as it was."
            )
        for name, source in strategy.sources.items():
            if name in advice.trials:
                self._judge(
                    f"Trial '{name}': ",
                    source,
                    source.fit(),
                    source.posterior() if source.settings.sample else None,
                )
        if strategy.settings.trials and not advice.table["passed"].any():
            self.checks.append("The robustness trials were not run, since no rule passed.")
        if advice.skipped:
            self.checks.append(
                f"Trials that need their own fit were not run ({', '.join(advice.skipped)}); "
                "add --all-trials."
            )
