"""The report's sections on harvest rules: one for the manager, and the detail for the panel."""

import numpy as np
import pandas as pd

from ... import report
from ...figures.canvas import share_scales
from ...figures.document import Gallery, Item, Section
from ...figures.labels import TRAJECTORIES
from ...figures.procedures import plot_projections
from ...figures.trade_offs import plot_trade_off
from ...mse.reference_set import MODEL
from ...mse.results.slick import KOBE
from . import advice, strategy
from .findings import Findings
from .rule_explorer import MAX_COLUMNS, explorer_item, grid_table

MAX_KOBE_PANELS = 12
QUILTED = ("PGK", "LRP", "risk3", "catch_mean", "AAV", "VarC")
DEFINITIONS = (
    "PGK is the share of replicates and years in the green quadrant. LRP is the share of replicates that "
    "ever fall below the limit reference point. Risks 1 and 3 are the mean and the greatest of the yearly "
    "chances of being below Blim, and risk 2 is the chance of ever being below it. Unless the operating "
    "model sets them otherwise, that limit and Blim are both 0.4 Bmsy. AAV is the mean change in catch from "
    "year to year, and VarC the median change from one TAC to the next."
)


def rules_for_the_manager(found: Findings) -> Section:
    opening = " ".join([advice.rules_sentence(found), *strategy.design_sentences(found)])
    items: list[Item] = [(opening, None), advice.rules_table(found), *strategy.tuned_values(found)]
    assert found.advice
    if len(found.advice.table) > 1:
        items.append(("To sort and filter all the rules, see 'Compare the rules' in the panel's part.", None))
    if found.advice.percentiles:
        performance = found.performance().rename(index=found.words.__getitem__)
        items.append(("The tuned rule on each operating model, as median [5%; 95%].", performance))
    items += [*_quilt(found), *_trade_offs(found), *_kobe_by_year(found), _projections(found)]
    return Section("Harvest rules", [*items, *strategy.factor_effects(found), *strategy.robustness(found)])


def rules_for_the_panel(found: Findings) -> list[Section]:
    assert found.advice and found.strategy
    comparison = Section("Compare the rules", [explorer_item(found)])
    if found.strategy.statistics:
        comparison.items.append((DEFINITIONS, None))
    if found.strategy.exports_to_slick:
        note = (
            "The folder slick has tables for Slick, with the first replicates only. mse.slick_tables makes "
            "longer ones from mse.nc and trajectories.nc."
        )
        comparison.items.append((note, None))
    detail = Section("Harvest rules in detail", [*_screening(found), *_shapes(found), *_spread(found)])
    if found.strategy.grid:
        detail.items.insert(0, ("The grid of operating models.", grid_table(found)))
    for name, fans in found.advice.trial_fans.items():
        detail.items.append((f"The tuned rule under '{name}'.", report.plot_fans(fans, found.projected())))
    sections = [comparison, detail, Section("The choice frontier", _frontier(found))]
    return [section for section in sections if section.items]


def _quilt(found: Findings) -> list[Item]:
    assert found.advice and found.strategy
    if found.advice.trajectories is None:
        return []
    settings, table = found.strategy.settings, found.advice.table
    wanted = [settings.tune.indicator] if settings.tune else []
    wanted += [*(limit.indicator for limit in found.strategy.limits), *QUILTED]
    wanted += [f"{name}_{period}" for name in ("catch_mean", "PGK") for period in settings.periods]
    names = [name for name in dict.fromkeys(wanted) if name in table][:MAX_COLUMNS]
    rows = table.loc[found.advice.trajectories["procedure"].values]
    if not names or len(rows) < 2:
        return []
    which = "The rules" if len(rows) == len(table) else f"{len(rows)} of the {len(table)} rules"
    caption = (
        f"{which} side by side. A darker cell is higher in its column; the standard risks and measures of "
        "change, where lower is better, are orange."
    )
    return [(caption, report.plot_quilt(rows, names, found.words))]


def _trade_offs(found: Findings) -> list[Item]:
    assert found.advice and found.strategy
    table, limits = found.advice.table, found.strategy.limits
    candidates, named = table[table["candidate"]], list(found.advice.fans["procedure"].values)
    catch, *others = found.advice.key_indicators
    if found.strategy.statistics:
        screened = [limit.indicator for limit in limits if limit.indicator != catch]
        others = list(dict.fromkeys([*screened, *others]))
    varying = [name for name in others if (candidates[[catch, name]].nunique() > 1).all()]
    figures = {
        found.words[name]: plot_trade_off(candidates, catch, name, found.words, limits, named)
        for name in varying[:4]
    }
    return [("What more catch costs. Each point is a rule.", Gallery(figures))] if figures else []


def _kobe_by_year(found: Findings) -> list[Item]:
    assert found.advice
    runs = found.advice.trajectories
    if runs is None:
        return []
    if "green" not in runs and not all(name in runs for name in KOBE):
        missing = "relative_biomass and relative_F, or green"
        return [
            (f"There is no Kobe plot by year, since the operating model does not record {missing}.", None)
        ]
    rules = found.advice.table.loc[runs["procedure"].values]
    rules = rules.sort_values(["passed", "candidate"], ascending=False, kind="stable")[:MAX_KOBE_PANELS]
    count = runs.sizes["replicate"] * runs.sizes.get(MODEL, 1)
    caption = f"The chance of each Kobe quadrant by year, from {count} runs of each rule."
    if len(rules) < len(found.advice.table):
        caption += f" These are {len(rules)} of the rules, with those that passed first."
    return [(caption, report.plot_kobe_by_year(runs.sel(procedure=list(rules.index))))]


def _projections(found: Findings) -> Item:
    assert found.advice
    run, fans = found.run, found.advice.fans
    labels, index = found.projected(), run.projection.observed_index(run.case.operating_settings)
    figures = {
        name: plot_projections(fans.sel(procedure=name), labels, found.status, index)
        for name in fans["procedure"].values
    }
    share_scales(figures.values())
    which = "the rule"
    if len(figures) > 1:
        verdict = "passing" if found.advice.table["passed"].any() else "failed"
        which = f"the {verdict} rules with the least, middle and most catch"
    return f"The past, and projections under {which}.", Gallery(figures, narrow=True)


def _screening(found: Findings) -> list[Item]:
    assert found.advice and found.strategy
    candidates = found.advice.table[found.advice.table["candidate"]]
    removed = {
        advice.limit_in_words(found, limit): (candidates["failed_on"] == str(limit)).sum()
        for limit in found.strategy.limits
    }
    caption = f"Screening of {len(candidates)} candidates, limit by limit."
    return [(caption, pd.DataFrame({"Rules removed": removed}))] if removed else []


def _shapes(found: Findings) -> list[Item]:
    assert found.advice and found.strategy
    run = found.run
    shown = {name: found.strategy.procedures[name] for name in found.advice.fans["procedure"].values}
    curved = {name: rule for name, rule in shown.items() if hasattr(rule, "curve")}
    if not curved or not (index := run.projection.observed_index(run.case.operating_settings)):
        return []
    figure = report.plot_rules(curved, 1.3 * np.nanmax(index.values), run.settings.unit)
    return [("The shapes of the rules that were projected.", figure)]


def _spread(found: Findings) -> list[Item]:
    """Worms and violins: how much one future can differ from the median."""
    assert found.advice
    runs, result = found.advice.trajectories, found.advice.result
    if runs is None:
        return []
    series = [name for name in ("relative_biomass", "catch") if name in runs] or ["tac"]
    fanned = runs.sel(procedure=found.advice.fans["procedure"].values)
    own = {} if found.status is None else {"relative_biomass": found.status.biomass_ratio_name}
    worms = report.plot_worms(fanned, found.run.case.words(TRAJECTORIES | own).of(series))
    items: list[Item] = [("Three single runs, the same for each rule, over the range of all runs.", worms)]
    if names := [name for name in ("catch_mean", "AAV") if name in result]:
        violins = report.plot_violins(result.sel(procedure=runs["procedure"].values), names, found.words)
        items.append(("How replicates differ, with the median and the 50% and 90% ranges.", violins))
    return items


def _frontier(found: Findings) -> list[Item]:
    assert found.advice and found.strategy
    costs, edge, words = found.advice.frontier, found.strategy.settings.frontier, found.words
    if costs is None or edge is None:
        return []
    caption = (
        f"The rise in {words.in_a_sentence(edge.risk)} against the loss of "
        f"{words.in_a_sentence(edge.catch)}, from the base case to trial '{edge.trial}'."
    )
    chosen = costs[costs["on_frontier"]].drop(columns="on_frontier").sort_values("catch_loss")
    names = {"catch_loss": "Loss of catch", "risk_rise": "Rise in risk", "efficient": "Efficient"}
    table = chosen.join(found.advice.table[found.advice.key_indicators]).rename(columns={**words, **names})
    return [
        (caption, report.plot_frontier(costs, found.run.settings.unit)),
        ("The rules on the frontier, with their base-case performance.", table.rename_axis("Rule")),
    ]
