"""A case's report.html: the manager's part, and then the panel's."""

from importlib.metadata import version

import numpy as np
import pandas as pd

from ... import report
from ...cases.words import Words
from ...core.storage import write_text
from ...engine.sampling.posterior import posterior_table
from ...figures.document import Page, Section, render
from ..stages.diagnosis import verdicts
from ..stages.scenarios import ScenarioFits
from .assumptions import SETTING, model_section, priors_and_posteriors
from .findings import Findings
from .manager import manager_sections
from .published import comparisons
from .rule_sections import rules_for_the_panel

LONGEST_TABULATED = 12
NEGLIGIBLE_TERM = 1e-10  # Such as a penalty that is not active.
COLUMNS = {
    "estimate": "Estimate",
    "std_error": "SE",
    "cv": "CV",
    "lower": "Lower",
    "upper": "Upper",
    "median": "Median",
    "r_hat": "R-hat",
    "ess_bulk": "Bulk ESS",
    "ess_tail": "Tail ESS",
}


def write_report(found: Findings) -> None:
    run, words = found.run, found.words
    panel = [Section("Checks", [(line, None) for line in found.checks]), model_section(found), _fit(found)]
    if np.isfinite(found.fit.objective) or found.is_adopted:
        panel += run.assessment.report.sections(found.fit, words)
    if found.comparison:
        panel.append(_scenarios(found, found.comparison))
    if found.posterior is not None:
        panel.append(_posterior(found))
    if found.diagnostics:
        panel.append(_diagnostics(found))
    panel = [_in_plain_words(section, words) for section in panel]
    if found.advice:  # These have their words already, and a rule's name must stay as the user wrote it.
        panel += rules_for_the_panel(found)
    if run.settings.published and (tables := comparisons(found)):
        source = (f"Source: {run.settings.published.source}", None)
        panel.append(_in_plain_words(Section("Beside the published figures", [source, *tables]), words))
    page = Page(
        title=found.title,
        is_sound=found.sound,
        verdict=found.verdict,
        hazards=list(map(words.reworded, found.hazards)),
        warnings=list(map(words.reworded, found.warnings)),
        notes=list(filter(None, [found.where_settings_go, *found.notes])),
        for_the_manager=manager_sections(found),
        for_the_panel=panel,
        first_line=found.first_line,
        watermark=run.settings.watermark,
        footer=(
            f"Made by lobster-jax {version('lobster-jax')} with seed {run.seed}. "
            "run.json records the inputs and versions."
        ),
    )
    write_text(run.folder.path / "report.html", render(page))


def _in_plain_words(section: Section, words: Words) -> Section:
    return Section(
        section.title,
        [
            (words.reworded(caption), _relabelled(shown, words) if isinstance(shown, pd.DataFrame) else shown)
            for caption, shown in section.items
        ],
    )


def _relabelled(table: pd.DataFrame, words: Words) -> pd.DataFrame:
    def label(name: object) -> object:
        if not isinstance(name, str):
            return name
        for before, after, text in (
            ("-lnL ", "", "-ln L: {}"),
            ("", " cv", "{}: CV"),
            ("", " (published)", "{}: published"),
        ):
            if name.startswith(before) and name.endswith(after):
                return text.format(label(name.removeprefix(before).removesuffix(after)))
        return COLUMNS.get(name) or words[name]

    if table.index.name == SETTING:  # The reader must type these as they are.
        return table
    return table.rename(index=label, columns=label).rename_axis(None)


def _unfitted_values(found: Findings) -> str:
    if found.is_simulated:
        return "Values that follow from the case's settings."
    return f"Point estimates from {found.program}, which were not refitted."


def _fit(found: Findings) -> Section:
    fit, parameters = found.fit, found.run.assessment.model.parameters
    short = [
        name
        for name in found.applying(list(fit.estimates))
        if np.size(fit.estimates[name]) <= LONGEST_TABULATED
        and not (name in parameters and (np.all(parameters[name].held()) or parameters[name].random))
        and "year" not in fit.labels.dims.get(name, ())
    ]
    short.sort(key=lambda name: name not in found.scalars())
    section = Section("Reference points" if found.is_simulated else "Fit")
    if found.is_adopted:
        caption = f"{_unfitted_values(found)} estimates.csv has them all."
        section.items.append((caption, fit.summary(short)[["estimate"]]))
    elif short:
        caption = "The best fit, with 95% intervals; estimates.csv has the longer series too."
        if not fit.converged:
            caption = "The values at which the search stopped. They are not estimates."
        section.items.append((caption, fit.summary(short)))
    terms = {
        name: fit.terms[name]
        for name in found.applying(list(fit.terms))
        if not abs(fit.terms[name]) < NEGLIGIBLE_TERM
    }
    if not found.is_adopted:
        section.items.append(("The terms of the objective.", pd.DataFrame({"-ln L": terms})))
    if any(np.ndim(series.observed) == 1 for series in fit.observations.values()):
        section.items.append(("Fits and residuals.", report.plot_fits(fit, labels=found.words)))
    tables = [  # One that has no weight has no residuals to draw.
        name
        for name, series in fit.observations.items()
        if np.ndim(series.observed) == 2 and np.any(abs(series.residuals) > 0)
    ]
    if tables:
        bubbles = report.plot_bubbles(fit, tables, found.run.assessment.report.length_unit, found.words)
        section.items.append(("Residuals: a bubble's area is in proportion to its size.", bubbles))
    if "laplace" in fit.terms:
        note = (
            "The random effects were fitted to these data, so these residuals are too small and not "
            "independent. The diagnostics test one-step-ahead residuals in their place."
        )
        section.items.append((note, None))
    return section


def _scenarios(found: Findings, comparison: ScenarioFits) -> Section:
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
    if found.is_adopted:
        points = [name for name in estimates if not name.endswith(" cv")]
        section.items = [(_unfitted_values(found), table[["description", *points]])]
    series = found.words.of(list(found.run.assessment.report.overlaid))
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
    assert found.posterior is not None
    table = posterior_table(found.posterior, list(found.scalars()))
    varying = {name: label for name, label in found.scalars().items() if name in table.index}
    if not varying:
        return Section("Posterior", [("The model has no scalars to show; see posterior.nc.", None)])
    return Section(
        "Posterior",
        [
            ("Quantiles, R-hat and effective sample sizes.", table),
            *priors_and_posteriors(found),
            (
                "Traces, a colour for each chain. Ticks on the axis mark divergences.",
                report.plot_traces(found.posterior, dict(list(varying.items())[:4])),
            ),
        ],
    )


def _diagnostics(found: Findings) -> Section:
    section = Section("Diagnostics")
    marks = verdicts(found.diagnostics)["result"]
    for name, result in found.diagnostics.items():
        if marks[name] == "skipped":
            continue
        if result.diagnostic == "skipped":
            section.items.append((result.verdict, None))
            continue
        mark = {"passed": "Passed", "look": "FAILED", "note": "Note"}[marks[name]]
        section.items.append((f"{mark}. {result.verdict}", report.plot_diagnostic(result, found.words)))
        if result.diagnostic == "jitter" and result.sizes["mode"] > 1:
            modes = result["estimate"].to_pandas()
            modes.insert(0, "objective", [f"{value:.3f}" for value in result["mode_objective"].values])
            modes.insert(1, "starts", result["count"].values)
            section.items.append(("The best of the distinct optima.", modes.head(8)))
    return section
