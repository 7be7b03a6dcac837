"""The report's first part, for the manager."""

from ...figures.document import Gallery, Section
from ...figures.status import plot_catch, plot_kobe, plot_ratio
from ...figures.tables import Chances
from ..stages.self_check import is_a_different_model
from . import advice
from .findings import Findings
from .rule_sections import rules_for_the_manager


def manager_sections(found: Findings) -> list[Section]:
    sections = [_status(found)] if found.fit.converged and not is_a_different_model(found.fit) else []
    if found.tables:
        sections.append(
            Section("Advice", [(text, table.map(advice.brief)) for text, table in found.tables.values()])
        )
    if found.outlook is not None:
        table = advice.kobe_matrix(found)
        caption = f"{advice.matrix_caption(found)} kobe-matrix.csv has every year."
        sections.append(Section("Constant catches", [(caption, Chances(table, table.map(advice.percent)))]))
    if found.advice:
        sections.append(rules_for_the_manager(found))
    if not found.sound:
        for section in sections:
            section.items.insert(0, (advice.UNRELIABLE, None))
    return sections


def _status(found: Findings) -> Section:
    status, section = found.status, Section("Stock status")
    if status is None:
        return Section("Stock status", [(advice.why_no_status(found), None)])
    unit = found.run.settings.unit
    section.items.append(
        (" ".join([*advice.status_sentences(status), advice.catch_sentence(status, unit)]), None)
    )
    if status["chance"].notnull().all():
        figures = {"The Kobe plot": plot_kobe(status)}
        if "catch" in status:
            figures["Catch by year"] = plot_catch(status, unit)
        figures["Biomass by year"] = plot_ratio(status, "biomass", found.words[status.biomass_series])
        figures["Fishing pressure by year"] = plot_ratio(
            status, "pressure", found.words[status.pressure_series]
        )
        source = "the posterior" if status.source == "posterior" else "the fit's normal approximation"
        caption = f"Medians and 95% intervals, from {source}."
        if status.source == "point":
            caption = "Point estimates, with no measure of their uncertainty."
        section.items.append((caption, Gallery(figures)))
    return section
