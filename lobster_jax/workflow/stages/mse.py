"""The MSE stages of a case: every rule on the base case, then the survivors in each robustness trial."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

from ... import mse
from ...assessments.kinds import rule_families
from ...cases.case import located, merged
from ...cases.rules import rules_of
from ...cases.schema import Options
from ...cases.settings import MseSettings
from ...core.errors import InputError, require_known
from ...mse.blocks import Executor
from ...mse.evaluation import check_size, evaluate
from ...mse.loop import Procedure, is_heavy
from ...mse.search import optimise
from ...mse.tuning import tune
from .results_folder import fingerprint
from .run import Run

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
        with located(run.case.path, "[mse]"):
            self.indicators = run.projection.check(settings.operating_model)
            self.procedures: dict[str, Any]  # Dataclasses, whose fields differ by family.
            self.procedures, self.candidates = rules_of(settings.rules, rule_families(run.assessment))
            if not self.candidates:
                raise InputError("No rule is a candidate. Remove `candidate = false` from at least one set.")
            self.limits = [mse.Limit(**limit.model_dump()) for limit in settings.screen]
            self._require_indicators([limit.indicator for limit in self.limits])
            if settings.tune:
                require_known([settings.tune.rule], self.procedures, "rule")
                require_known(
                    [settings.tune.setting],
                    vars(self.procedures[settings.tune.rule]),
                    "setting of that rule called",
                )
                self._require_indicators([settings.tune.indicator])
            if search := settings.optimise:
                require_known([search.rule], self.procedures, "rule")
                require_known(
                    search.between, vars(self.procedures[search.rule]), "setting of that rule called"
                )
                self._require_indicators([search.maximise])
                if OPTIMISED in self.procedures:
                    raise InputError(
                        f"The name '{OPTIMISED}' is kept for the rule that is found. Rename yours."
                    )
            check_size(len(self.procedures) * settings.replicates * len(self.indicators or ()))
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
            run.conditioning_digest(), run.seed, settings.model_dump(exclude={"trials", "frontier"})
        )
        run.digests["fans"] = run.digests["tune"] = run.digests["optimise"] = run.digests["mse"]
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
        """Tune the rule that the case names, if it names one, and use the result from then on."""
        import xarray as xr

        run, goal = self.run, self.settings.tune
        if goal is None:
            return None
        run.estimates()

        def rule(value: float) -> Procedure:
            return replace(self.procedures[goal.rule], **{goal.setting: value})

        def search() -> xr.Dataset:
            truth = run.operating_model(self._operating(None))
            low, high = goal.between
            found = tune(
                truth,
                rule,
                indicator=goal.indicator,
                target=goal.target,
                between=(low, high),
                replicates=self.settings.replicates,
                seed=run.seed,
                executor=self.executor,
            )
            return xr.Dataset(
                {"value": found.value, "achieved": found.achieved},
                attrs=goal.model_dump() | {"met": int(found.met)},
            )

        result = run.stage("tune", f"Tuning {goal.setting} of {goal.rule}", "tuning.nc", search)
        self.procedures[goal.rule] = rule(float(result["value"]))
        return result

    def optimise(self) -> xr.Dataset | None:
        """Find the best settings of the rule that the case names, and make the result a candidate."""
        import xarray as xr

        run, goal = self.run, self.settings.optimise
        if goal is None:
            return None
        run.estimates()
        rule = partial(replace, self.procedures[goal.rule])

        def search() -> xr.Dataset:
            found = optimise(
                run.operating_model(self._operating(None)),
                rule,
                limits=self.limits,
                replicates=self.settings.replicates,
                seed=run.seed,
                executor=self.executor,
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
        self.tune()
        self.optimise()
        activity = f"Testing {len(self.procedures)} rules on {self.settings.replicates} replicates"
        result = run.stage(
            "mse",
            activity,
            "mse.nc",
            lambda: self._evaluate(run, None, list(self.procedures)),
            lambda result: {"mse.csv": self._table(result)},
        )
        table = self._table(result)
        passed = list(table.index[table["passed"]])

        def project() -> xr.Dataset:
            catch = self.key_indicators(result)[0]
            ranked = table.loc[passed or self.candidates].sort_values(catch).index
            shown = list(dict.fromkeys(ranked[[0, len(ranked) // 2, -1]]))
            return self._fans(run, None, shown)

        fans = run.stage("fans", "Projecting trajectories", "fans.nc", project)
        advice = MseResults(table, _indicators_in(result), self.key_indicators(result), fans)
        results = {"base": result}
        for name in self.settings.trials if passed else ():
            if name in self.sources and not all_trials and not run.done(f"trial-{name}"):
                advice.skipped.append(name)
            else:
                results[name] = self._trial(name, passed)
                advice.trials[name] = mse.summarise(results[name])
        if self.settings.tune and self.settings.tune.rule in passed:
            self._describe_tuned(self.settings.tune.rule, results, advice)
        if edge and edge.trial in advice.trials:
            advice.frontier = mse.frontier(table, advice.trials[edge.trial], risk=edge.risk, catch=edge.catch)
            run.folder.write_table("frontier.csv", advice.frontier)
        return advice

    def key_indicators(self, result: xr.Dataset) -> list[str]:
        """Those that the kind of model names, the catch first, with any others that screen the rules."""
        named, available = self.run.projection.indicators, _indicators_in(result)
        first = [name for name in named if name in available] or available[:4]
        return list(dict.fromkeys([*first, *(limit.indicator for limit in self.limits)]))

    def _trial(self, name: str, passed: list[str]) -> xr.Dataset:
        source = self.sources.get(name, self.run)
        source.estimates()
        return self.run.stage(
            f"trial-{name}",
            f"Robustness trial '{name}'",
            f"mse-{name}.nc",
            lambda: self._evaluate(source, name, passed),
            lambda result: {f"mse-{name}.csv": mse.summarise(result)},
        )

    def _describe_tuned(self, rule: str, results: dict[str, xr.Dataset], advice: MseResults) -> None:
        import pandas as pd

        for name, result in results.items():
            advice.percentiles[name] = mse.percentiles(result).loc[rule]
            if name in advice.trials:
                source = self.sources.get(name, self.run)
                project = partial(self._fans, source, name, [rule])
                advice.trial_fans[name] = self.run.stage(
                    f"fans-{name}", f"Trajectories for '{name}'", f"fans-{name}.nc", project
                )
        self.run.folder.write_table(
            "performance.csv", pd.concat(advice.percentiles, names=["operating_model"])
        )

    def _operating(self, trial: str | None) -> Options:
        source = self.sources.get(trial or "", self.run).settings.mse or self.settings
        return merged(source.operating_model, self.settings.trials[trial].operating_model if trial else {})

    def _evaluate(self, source: Run, trial: str | None, names: list[str], **options: Any) -> xr.Dataset:
        truth = source.operating_model(self._operating(trial))
        procedures = {name: self.procedures[name] for name in names}
        options |= self.settings.model_dump(include={"replicates", "float32"})
        if "trajectories" in options:
            options["replicates"] = min(options["replicates"], MAX_PROJECTED)
            if any(map(is_heavy, procedures.values())):
                options["replicates"] = min(options["replicates"], MAX_PROJECTED_IF_HEAVY)
        else:
            options["checkpoint"] = self.run.folder.blocks()
        return evaluate(truth, procedures, seed=self.run.seed, executor=self.executor, **options)

    def _fans(self, source: Run, trial: str | None, names: list[str]) -> xr.Dataset:
        return mse.fans(
            self._evaluate(source, trial, names, trajectories=list(source.projection.series) or True)
        )

    def _table(self, result: xr.Dataset) -> pd.DataFrame:
        table = mse.screen(mse.summarise(result), self.limits)
        table["candidate"] = table.index.isin(self.candidates)
        table.loc[~table["candidate"], ["passed", "failed_on"]] = False, "not a candidate"
        return table


def _indicators_in(result: xr.Dataset) -> list[str]:
    return [str(name) for name, values in result.items() if "over_replicates" in values.attrs]
