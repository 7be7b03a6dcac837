"""Which figures and tables go into a case's report.html."""

from importlib.metadata import version

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .. import report
from ..core.storage import write_text
from ..engine.posterior import posterior_table
from ..report.canvas import RED, plain
from ..report.document import Section, render
from .findings import Findings
from .published import comparisons
from .scenarios import Comparison
from .strategy import Advice, Strategy

LONGEST_TABULATED = 12


def write_report(found: Findings) -> None:
    run = found.run
    sections = [_fit(found)]
    if np.isfinite(found.fit.objective):
        sections += run.assessment.sections(found.fit, found.posterior)
    if found.comparison:
        sections.append(_scenarios(found, found.comparison))
    if found.posterior is not None:
        sections.append(_posterior(found))
    if found.diagnostics:
        sections.append(_diagnostics(found))
    if found.advice and found.strategy:
        sections += _rules(found, found.advice, found.strategy)
    if run.settings.published and (tables := comparisons(found)):
        sections.append(
            Section(
                "Beside the published figures", [(f"Source: {run.settings.published.source}", None), *tables]
            )
        )
    for _, shown in (item for section in sections for item in section.items):
        if isinstance(shown, Figure) and run.settings.watermark:
            shown.suptitle(plain(run.settings.watermark), x=0.99, ha="right", fontsize="small", color=RED)
    footer = (
        f"Made by lobster-jax {version('lobster-jax')} with seed {run.seed}. "
        "run.json records the inputs and versions."
    )
    write_text(
        run.folder.path / "report.html",
        render(found.title, found.sound, found.verdict, found.warnings, sections, footer),
    )


def _fit(found: Findings) -> Section:
    fit = found.fit
    short = [name for name, value in fit.estimates.items() if np.size(value) <= LONGEST_TABULATED]
    short.sort(key=lambda name: name not in found.scalars())
    section = Section("Fit")
    if short:
        section.items.append(
            (
                "Estimates with 95% intervals; estimates.csv has the longer series too.",
                fit.summary(short).rename(index=found.scalars()),
            )
        )
    section.items.append(("The terms of the objective.", pd.DataFrame({"-ln L": dict(fit.terms)})))
    if any(np.ndim(series.observed) == 1 for series in fit.observations.values()):
        section.items.append(("Fits and residuals.", report.plot_fits(fit)))
    if any(np.ndim(series.observed) == 2 for series in fit.observations.values()):
        section.items.append(
            (
                "Residuals: a bubble's area is in proportion to its size.",
                report.plot_bubbles(fit, unit=found.run.assessment.length_unit),
            )
        )
    if "laplace" in fit.terms:
        note = (
            "The random effects were fitted to these data, so these residuals are too small and not "
            "independent. Test the model with lj.one_step_residuals."
        )
        section.items.append((note, None))
    return section


def _scenarios(found: Findings, comparison: Comparison) -> Section:
    table, settings, names = comparison.table, found.run.settings.compare, list(comparison.fits)
    estimates = [name for name in table if f"{name} cv" in table or name.endswith(" cv")]
    likelihood = table.drop(columns=[*estimates, "warnings"])
    section = Section(
        "Scenarios",
        [
            ("Estimates, with Hessian-based CVs.", table[["description", *estimates]]),
            (
                "Likelihood terms and AIC, which compare only between scenarios with the same data "
                "and weights.",
                likelihood,
            ),
        ],
    )
    series = found.run.assessment.labels(found.run.assessment.overlaid)
    groups = (
        settings.overlays
        if settings and settings.overlays
        else [names[i : i + 6] for i in range(0, len(names), 6)]
    )
    for group in groups if series else ():
        fits = {
            f"{name}: {table['description'][name]}".removesuffix(": "): comparison.fits[name]
            for name in group
        }
        section.items.append((f"Scenarios {', '.join(group)}.", report.plot_overlay(fits, series)))
    return section


def _posterior(found: Findings) -> Section:
    table = posterior_table(found.posterior, list(found.scalars()))
    varying = {name: label for name, label in found.scalars().items() if name in table.index}
    if not varying:
        return Section("Posterior", [("The model has no scalars to show; see posterior.nc.", None)])
    return Section(
        "Posterior",
        [
            ("Quantiles, R-hat and effective sample sizes.", table.rename(index=varying)),
            ("Marginal distributions.", report.plot_posterior(found.posterior, varying, found.fit)),
            (
                "Traces, a colour for each chain. Ticks on the axis mark divergences.",
                report.plot_traces(found.posterior, varying),
            ),
        ],
    )


def _diagnostics(found: Findings) -> Section:
    assessment, section = found.run.assessment, Section("Diagnostics")
    labels = assessment.labels({**assessment.headline, **assessment.overlaid})
    for result in found.diagnostics.values():
        if result.diagnostic == "skipped":
            section.items.append((result.verdict, None))
            continue
        mark = "Passed" if result.passed else "LOOK"
        section.items.append((f"{mark}. {result.verdict}", report.plot_diagnostic(result, labels)))
        if result.diagnostic == "jitter" and result.sizes["mode"] > 1:
            modes = result["estimate"].to_pandas().rename(columns=labels)
            modes.insert(0, "objective", [f"{value:.3f}" for value in result["mode_objective"].values])
            modes.insert(1, "starts", result["count"].values)
            section.items.append(("The best of the distinct optima.", modes.head(8)))
    return section


def _rules(found: Findings, advice: Advice, strategy: Strategy) -> list[Section]:
    assessment, unit = found.run.assessment, found.run.settings.unit
    candidates = advice.table[advice.table["candidate"]]
    passed = (
        candidates[candidates["passed"]]
        .drop(columns=["kind", "passed", "failed_on", "candidate"])
        .dropna(axis=1, how="all")
    )
    removed = {str(limit): (candidates["failed_on"] == str(limit)).sum() for limit in strategy.limits}
    rules = Section("Harvest rules")
    if removed:
        rules.items.append(
            (
                f"Screening of {len(candidates)} candidates, limit by limit.",
                pd.DataFrame({"rules removed": removed}),
            )
        )
    if pairs := [pair for pair in assessment.trade_offs if (candidates[list(pair)].nunique() > 1).all()]:
        figure = report.plot_trade_offs(candidates, pairs, assessment.labels(assessment.indicators))
        rules.items.append(("Trade-offs among the candidates.", figure))
    which = (
        f"the {'passing' if len(passed) else 'candidate'} rules with the least, middle and most catch"
        if len(candidates) > 1
        else "the rule"
    )
    shown = {name: strategy.procedures[name] for name in advice.fans["procedure"].values}
    if curved := {name: rule for name, rule in shown.items() if hasattr(rule, "curve")}:
        highest = assessment.highest_index(strategy.settings.operating_model)
        rules.items.append((f"The shapes of {which}.", report.plot_rules(curved, highest, unit)))
    rules.items.append(
        (
            f"Projections under {which}.",
            report.plot_fans(advice.fans, assessment.labels(assessment.projected)),
        )
    )
    if len(passed):
        rules.items.append(
            (
                "The rules that passed: medians over replicates, and means of percentages. "
                "mse.csv has every rule.",
                passed,
            )
        )
    if advice.percentiles:
        rules.items.insert(
            0, ("The tuned rule on each operating model, as median [5%; 95%].", found.performance())
        )
    for name, fans in advice.trial_fans.items():
        rules.items.append(
            (
                f"The tuned rule under '{name}'.",
                report.plot_fans(fans, assessment.labels(assessment.projected)),
            )
        )
    if not advice.trials or advice.percentiles:
        return [rules]

    trials = Section("Robustness trials", [("Medians over the rules that passed.", found.survivors())])
    if advice.frontier is not None and (edge := strategy.settings.frontier):
        caption = (
            f"The rise in {edge.risk} against the loss of {edge.catch}, from the base case to trial "
            f"'{edge.trial}'."
        )
        chosen = (
            advice.frontier[advice.frontier["on_frontier"]]
            .drop(columns="on_frontier")
            .sort_values("catch_loss")
        )
        trials.items += [
            (caption, report.plot_frontier(advice.frontier, unit)),
            ("The rules on the frontier, with their base-case performance.", chosen.join(passed)),
        ]
    return [rules, trials]
