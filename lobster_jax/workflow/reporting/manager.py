"""The report's first part, for the manager."""

from ...figures.document import Chances, Gallery, Section
from ...figures.procedures import plot_projections, plot_trade_off
from ...figures.status import plot_catch, plot_kobe, plot_ratio
from ..stages.self_check import is_a_different_model
from . import advice
from .findings import Findings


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
        sections.append(_rules(found))
    if not found.sound:
        for section in sections:
            section.items.insert(0, (advice.UNRELIABLE, None))
    return sections


def _status(found: Findings) -> Section:
    status, section = found.status, Section("Stock status")
    if status is None:
        return Section("Stock status", [(advice.NO_STATUS, None)])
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


def _rules(found: Findings) -> Section:
    assert found.advice
    run, table = found.run, found.advice.table
    section = Section("Harvest rules", [(advice.rules_sentence(found), None), advice.rules_table(found)])
    if found.advice.percentiles:
        performance = found.performance().rename(index=found.words.__getitem__)
        section.items.append(("The tuned rule on each operating model, as median [5%; 95%].", performance))
    candidates, shown = table[table["candidate"]], list(found.advice.fans["procedure"].values)
    catch, *others = found.advice.key_indicators
    varying = [name for name in others if (candidates[[catch, name]].nunique() > 1).all()]
    if varying:
        limits = found.strategy.limits if found.strategy else []
        figures = {
            found.words[name]: plot_trade_off(candidates, catch, name, found.words, limits, shown)
            for name in varying[:4]
        }
        section.items.append(("What more catch costs. Each point is a rule.", Gallery(figures)))

    labels = found.projected()
    index = run.projection.observed_index(run.case.operating_settings)
    figures = {
        name: plot_projections(found.advice.fans.sel(procedure=name), labels, found.status, index)
        for name in shown
    }
    which = "the rule"
    if len(shown) > 1:
        which = (
            f"the {'passing' if table['passed'].any() else 'failed'} rules with the least, middle and most "
            "catch"
        )
    section.items.append((f"The past, and projections under {which}.", Gallery(figures, narrow=True)))
    return section
