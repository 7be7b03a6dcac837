"""The MSE stages of a case: every rule on the base case, then the survivors in each robustness trial."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from ... import mse
from ...assessments.kinds import rule_families
from ...cases.case import located, merged
from ...cases.mse_settings import MseSettings
from ...cases.rules import rules_of
from ...cases.schema import Options
from ...core.errors import InputError, require_known
from ...core.formatting import number
from ...mse.blocks import Executor
from ...mse.controls import controls_in, require_known_controls, settings_of, with_settings
from ...mse.evaluation import check_size, evaluate, years_of
from ...mse.indicators import CycleVariation, Indicator
from ...mse.loop import default_indicators, is_heavy, recorded_names
from ...mse.reference_set import Truths, first_model
from ...mse.results.summaries import indicators_in
from ...mse.search import optimise
from ...mse.tuning import tune
from .compact import compact_replicates
from .grid import Grid
from .results_folder import fingerprint
from .run import Run
from .tested_ranges import keep_tested_ranges
from .trajectories import (
    FANNED,
    compared_rules,
    fanned_rules,
    kept_trajectories,
    slick_files,
    standard_series,
)
from .tuning import Control, controls_of, tuned, tuned_settings, untuned

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


OPTIMISED = "optimised"
MAX_PROJECTED = 10_000  # Replicates behind a plot of trajectories,
MAX_PROJECTED_IF_HEAVY = 40  # and where each takes seconds.


@dataclass
class MseResults:
    """`table` has every rule; `trials` and `frontier` the rules that passed; `fans` a few of those."""

    table: pd.DataFrame
    indicators: list[str]
    key_indicators: list[str]
    fans: xr.Dataset
    result: xr.Dataset  # Every replicate of every rule.
    trajectories: xr.Dataset | None  # Of the rules to compare, if the case has the standard statistics.
    trials: dict[str, pd.DataFrame] = field(default_factory=dict)
    frontier: pd.DataFrame | None = None
    skipped: list[str] = field(default_factory=list)
    # For a tuned rule, by operating model:
    percentiles: dict[str, pd.DataFrame] = field(default_factory=dict)
    trial_fans: dict[str, xr.Dataset] = field(default_factory=dict)


class MseStages:
    """Checks all of [mse] when it is made, so that a slip is found before the sampler runs."""

    def __init__(self, run: Run, settings: MseSettings) -> None:
        self.run, self.settings = run, settings
        self.sources: dict[str, Run] = {}
        self.executor: Executor | None = None
        self._truths: dict[str | None, Truths] = {}
        with located(run.case.path, "[mse]"):
            self.management = mse.Management(**settings.management.arguments())
            self.statistics = _statistics(settings, self.management)
            own = run.projection.check(settings.operating_model)
            self.indicators = None if own is None else {**own, **self.statistics}
            self.grid = Grid(run, settings.grid) if settings.grid else None
            self.procedures: dict[str, Any]  # Dataclasses, whose fields differ by family.
            self.procedures, self.candidates, own_controls = rules_of(
                settings.rules, rule_families(run.assessment)
            )
            if (known := run.projection.control_names) is not None:
                for rule in self.procedures.values():
                    require_known_controls(controls_in(rule), known)
            if not self.candidates:
                raise InputError("No rule is a candidate. Remove `candidate = false` from at least one set.")
            self.limits = [mse.Limit(**limit.model_dump()) for limit in settings.screen]
            self._require_indicators([limit.indicator for limit in self.limits])
            self.controls: dict[str, Control] = {}
            if settings.tune:
                self.controls = controls_of(settings.tune, self.procedures, self.candidates, own_controls)
                self._require_indicators([settings.tune.indicator])
            if idle := own_controls.keys() - self.controls.keys():
                raise InputError(
                    f"The rule '{min(idle)}' says how to tune it, but [mse.tune] does not include it. Add "
                    "that table with an indicator and a target, or remove the rule's `tune`."
                )
            if search := settings.optimise:
                require_known([search.rule], self.procedures, "rule")
                require_known(
                    search.between, settings_of(self.procedures[search.rule]), "setting of that rule called"
                )
                self._require_indicators([search.maximise])
                if OPTIMISED in self.procedures:
                    raise InputError(
                        f"The name '{OPTIMISED}' is kept for the rule that is found. Rename yours."
                    )
            replicates = settings.replicates * (len(self.grid.cells) if self.grid else 1)
            check_size(len(self.procedures) * replicates * len(self.indicators or ()))
            if settings.frontier:
                self._require_indicators([settings.frontier.risk, settings.frontier.catch])
                require_known([settings.frontier.trial], settings.trials, "trial")
            for name, trial in settings.trials.items():
                if trial.scenario is not None:
                    self.sources[name] = Run(
                        run.case.with_scenario(trial.scenario), run.folder.path / f"trial-{name}", run.seed
                    )
                self.sources.get(name, run).projection.check(self._operating(name))
        run.digests["mse"] = fingerprint(
            self.grid.digest() if self.grid else run.conditioning_digest(),
            run.seed,
            settings.model_dump(exclude={"trials", "frontier"}),
        )
        run.digests["fans"] = run.digests["tune"] = run.digests["optimise"] = run.digests["mse"]
        run.digests["trajectories"] = run.digests["mse"]
        for name in settings.trials:
            source = self.sources.get(name, run).conditioning_digest()
            run.digests[f"trial-{name}"] = run.digests[f"fans-{name}"] = fingerprint(
                run.digests["mse"], source, self._operating(name)
            )

    def _require_indicators(self, names: list[str]) -> None:
        """A user's own operating model has none until it is made, and they are checked then."""
        if self.indicators is not None:
            require_known(names, self.indicators, "indicator")

    def tune(self) -> xr.Dataset | None:
        """Tune the rules, if the case has a target, and use the results from then on."""
        goal = self.settings.tune
        if goal is None:
            return None
        self.run.estimates()

        def search() -> xr.Dataset:
            tune_one = partial(tune, self.truths(), **self._run_options())
            return tuned(goal, self.procedures, self.controls, tune_one)

        def tables(result: xr.Dataset) -> dict[str, pd.DataFrame]:
            return {} if goal.rule else {"tuning.csv": result.to_dataframe()}

        activity = f"Tuning {len(self.controls)} rules to a {goal.indicator} of {number(goal.target)}"
        if goal.rule:
            activity = f"Tuning {self.controls[goal.rule].setting} of {goal.rule}"
        result = self.run.stage("tune", activity, "tuning.nc", search, tables)
        for name, setting in tuned_settings(result).items():
            self.procedures[name] = with_settings(self.procedures[name], **setting)
        return result

    def optimise(self) -> xr.Dataset | None:
        """Find the best settings of the rule that the case names, and make the result a candidate."""
        import xarray as xr

        run, goal = self.run, self.settings.optimise
        if goal is None:
            return None
        run.estimates()
        rule = partial(with_settings, self.procedures[goal.rule])

        def search() -> xr.Dataset:
            found = optimise(
                self.truths(),
                rule,
                limits=self.limits,
                **self._run_options(),
                **goal.model_dump(exclude={"rule"}, exclude_none=True),
            )
            facts = {
                "maximise": goal.maximise,
                "fresh": found.table[goal.maximise]["fresh"],
                "confirmed": int(found.confirmed),
            }
            return xr.Dataset(found.values, attrs=facts)

        result = run.stage("optimise", f"Optimising {goal.rule}", "optimum.nc", search)
        self.procedures[OPTIMISED] = rule(**{str(name): float(value) for name, value in result.items()})
        self.candidates = list(dict.fromkeys([*self.candidates, OPTIMISED]))
        return result

    def advise(self, all_trials: bool, executor: Executor | None = None) -> MseResults:
        """Trials that need their own fit and posterior run only with `all_trials`, unless already done."""
        run, edge = self.run, self.settings.frontier
        run.estimates()
        self.executor = executor
        if self.grid:
            self.grid.fit()
        self.tune()
        self.optimise()
        others = len(self.procedures) - len(self.candidates)
        for_comparison = f", and {others} more for comparison," if others else ""
        activity = (
            f"Testing {len(self.candidates)} rules{for_comparison} on {self.settings.replicates} replicates"
        )
        result = run.stage(
            "mse",
            activity,
            "mse.nc",
            lambda: self.evaluate(list(self.procedures)),
            self._tables,
            partial(compact_replicates, limits=self.limits),
        )
        table = self._table(result)
        passed = list(table.index[table["passed"]])
        fans, trajectories = self._project(result, table)
        advice = MseResults(
            table, indicators_in(result), self.key_indicators(result), fans, result, trajectories
        )
        candidates = {name: self.procedures[name] for name in self.candidates}
        keep_tested_ranges(run, candidates, passed, self.truths, self._run_options)
        results = {"base": result}
        for name in self.settings.trials if passed else ():
            if name in self.sources and not all_trials and not run.done(f"trial-{name}"):
                advice.skipped.append(name)
            else:
                results[name] = self._trial(name, passed)
                advice.trials[name] = mse.summarise(results[name])
        if self.settings.tune and self.settings.tune.rule and self.settings.tune.rule in passed:
            self._describe_tuned(self.settings.tune.rule, results, advice)
        if edge and edge.trial in advice.trials:
            advice.frontier = mse.frontier(table, advice.trials[edge.trial], risk=edge.risk, catch=edge.catch)
            run.folder.write_table("frontier.csv", advice.frontier)
        return advice

    def key_indicators(self, result: xr.Dataset) -> list[str]:
        """Those that the kind of model names, the catch first, with any others that screen the rules."""
        named, available = self.run.projection.indicators, indicators_in(result)
        first = [name for name in named if name in available] or available[:4]
        return list(dict.fromkeys([*first, *(limit.indicator for limit in self.limits)]))

    def _trial(self, name: str, passed: list[str]) -> xr.Dataset:
        source = self.sources.get(name, self.run)
        source.estimates()
        return self.run.stage(
            f"trial-{name}",
            f"Robustness trial '{name}'",
            f"mse-{name}.nc",
            lambda: self.evaluate(passed, name),
            lambda result: {f"mse-{name}.csv": mse.summarise(result, errors=True)},
            partial(compact_replicates, limits=self.limits),
        )

    def _describe_tuned(self, rule: str, results: dict[str, xr.Dataset], advice: MseResults) -> None:
        import pandas as pd

        for name, result in results.items():
            advice.percentiles[name] = mse.percentiles(result).loc[rule]
            if name in advice.trials:
                project = partial(self._fans, [rule], name)
                advice.trial_fans[name] = self.run.stage(
                    f"fans-{name}", f"Trajectories for '{name}'", f"fans-{name}.nc", project
                )
        self.run.folder.write_table(
            "performance.csv", pd.concat(advice.percentiles, names=["operating_model"])
        )

    def _operating(self, trial: str | None) -> Options:
        source = self.sources.get(trial or "", self.run).settings.mse or self.settings
        return merged(source.operating_model, self.settings.trials[trial].operating_model if trial else {})

    def truths(self, trial: str | None = None) -> Truths:
        """The grid if the case has one, or else its one operating model; or that of a robustness trial."""
        if trial not in self._truths:
            source = self.sources.get(trial or "", self.run)
            self._truths[trial] = (
                self.grid.truths()
                if self.grid and trial is None
                else source.operating_model(self._operating(trial))
            )
        return self._truths[trial]

    def _run_options(self, trial: str | None = None) -> Options:
        """The arguments that `evaluate`, `tune` and `optimise` share."""
        truth = first_model(self.truths(trial))
        years = years_of(truth)
        for period, (first, last) in self.settings.periods.items():
            if not years[0] <= first <= last <= years[-1]:
                raise InputError(
                    f"In [mse], the period '{period}' is {first} to {last}, but the rules run from "
                    f"{years[0]} to {years[-1]}. Keep it within those years."
                )
        recorded = recorded_names(truth) if self.statistics else []
        statistics = {
            name: indicator
            for name, indicator in self.statistics.items()
            if indicator.variable in recorded and _applies(indicator, years, self.management)
        }
        return {
            "replicates": self.settings.replicates,
            "seed": self.run.seed,
            "executor": self.executor,
            "management": self.management,
            "indicators": default_indicators(truth) | statistics,
        }

    def evaluate(
        self, names: list[str], trial: str | None = None, trajectories: list[str] | bool = False
    ) -> xr.Dataset:
        """Run these rules. With `trajectories` there are no more replicates than a plot needs."""
        truths, procedures = self.truths(trial), {name: self.procedures[name] for name in names}
        options = self._run_options(trial)
        options.update(float32=self.settings.float32, trajectories=trajectories)
        if trajectories:
            most = MAX_PROJECTED * FANNED // max(len(names), FANNED)
            if any(map(is_heavy, procedures.values())):
                most = MAX_PROJECTED_IF_HEAVY
            models = len(truths.models) if isinstance(truths, mse.ReferenceSet) else 1
            options["replicates"] = min(options["replicates"], max(most // models, 2))
        else:
            options["checkpoint"] = self.run.folder.blocks()
        return evaluate(truths, procedures, **options)

    @property
    def exports_to_slick(self) -> bool:
        return bool(self.settings.grid or self.settings.periods)

    def _project(self, result: xr.Dataset, table: pd.DataFrame) -> tuple[xr.Dataset, xr.Dataset | None]:
        """The fans of a few rules. With the standard statistics, the same run gives others' trajectories."""
        catch, series = self.key_indicators(result)[0], list(self.run.projection.series)
        fanned = fanned_rules(table, catch)
        fans_stage = partial(self.run.stage, "fans", "Projecting trajectories", "fans.nc")
        if not self.statistics:
            return fans_stage(lambda: self._fans(fanned, None)), None

        @cache
        def projected() -> xr.Dataset:
            standard = standard_series(recorded_names(first_model(self.truths())))
            names = list(dict.fromkeys([*series, *standard]))
            return self.evaluate(compared_rules(table, catch), None, names if series else True)

        fans = fans_stage(
            lambda: mse.fans((projected()[series] if series else projected()).sel(procedure=fanned))
        )
        return fans, self.run.stage(
            "trajectories",
            None,
            "trajectories.nc",
            lambda: kept_trajectories(projected()),
            lambda kept: slick_files(result, kept) if self.exports_to_slick else {},
        )

    def _fans(self, names: list[str], trial: str | None) -> xr.Dataset:
        return mse.fans(self.evaluate(names, trial, list(self.run.projection.series) or True))

    def _table(self, result: xr.Dataset) -> pd.DataFrame:
        table = mse.screen(mse.summarise(result, errors=True), self.limits)
        table["candidate"] = table.index.isin(self.candidates)
        verdict = ["passed", "failed_on", "too_close"]
        table.loc[table.index.isin(untuned(self.tune())), verdict] = False, "the tuning target", False
        table.loc[~table["candidate"], verdict] = False, "not a candidate", False
        return table

    def _tables(self, result: xr.Dataset) -> dict[str, pd.DataFrame]:
        tables = {"mse.csv": self._table(result)}
        if self.grid:
            tables["mse-by-operating-model.csv"] = mse.summarise(result, by="operating_model")
            tables["factor-effects.csv"] = mse.factor_effects(result, self.risk_indicator(result))
        return tables

    def risk_indicator(self, result: xr.Dataset) -> str:
        """The one that ranks the grid's factors: the first chance with an upper limit, or else LRP."""
        limited = [
            limit.indicator
            for limit in self.limits
            if limit.at_most is not None and result[limit.indicator].over_replicates != "median"
        ]
        return next(name for name in (*limited, "LRP", *indicators_in(result)) if name in result)


def _statistics(settings: MseSettings, management: mse.Management) -> dict[str, Indicator]:
    """The standard statistics in every period, if the case wants them."""
    found = mse.statistics(settings.periods)
    named = [limit.indicator for limit in settings.screen]
    named += [settings.tune.indicator] if settings.tune else []
    named += [settings.optimise.maximise] if settings.optimise else []
    is_implied = bool(settings.grid or management != mse.Management() or found.keys() & set(named))
    if settings.statistics is False and settings.periods:
        raise InputError("The periods are those of the statistics. Remove them, or `statistics = false`.")
    is_wanted = is_implied or bool(settings.periods) if settings.statistics is None else settings.statistics
    return found if is_wanted else {}


def _applies(indicator: Indicator, years: tuple[int, ...], management: mse.Management) -> bool:
    """A period in which no TAC is changed has no variation by cycle."""
    first, last = indicator.first or years[0], indicator.last or years[-1]
    changes = years[management.interval :: management.interval]
    return not isinstance(indicator, CycleVariation) or any(first <= year <= last for year in changes)
