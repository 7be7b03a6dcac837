"""The sentences and tables on how the rules were tested."""

import numpy as np
import pandas as pd

from ... import mse
from ...assessments.kinds import kind_of
from ...core.formatting import number
from ...engine.model.labels import listing
from ...mse.results.summaries import errors_of
from ..stages.tuning import tuned_settings
from .advice import brief, listed_rules, too_close_to_call, verdict_of, with_error
from .findings import Findings

Captioned = tuple[str, pd.DataFrame | None]


def design_sentences(found: Findings) -> list[str]:
    """The operating models with their weights, the indices that rules see, and the management."""
    assert found.strategy
    strategy, sentences = found.strategy, []
    if strategy.grid:
        factors = []
        for factor, levels in strategy.settings.grid.items():
            total = sum(level.weight for level in levels.values())
            shares = ", ".join(f"{name} {100 * level.weight / total:.3g}%" for name, level in levels.items())
            factors.append(f"{factor} ({shares})")
        sentences.append(
            f"The results pool {len(strategy.grid.cells)} operating models by weight, with "
            f"{strategy.settings.replicates} replicates of each. Their factors and weights are: "
            f"{'; '.join(factors)}."
        )
    if indices := kind_of(found.run.case).rule_indices(found.run.case):
        sentences.append(f"A rule that follows an index uses {listing(list(indices))}.")
    if strategy.grid or strategy.management != mse.Management():
        sentences.append(strategy.management.in_words())
    return sentences


def tuned_values(found: Findings) -> list[Captioned]:
    assert found.strategy and found.advice
    tuned = found.strategy.tune()
    if tuned is None:
        return []
    indicator, label = tuned.attrs["indicator"], found.words[tuned.attrs["indicator"]]
    settings, results = tuned_settings(tuned), found.advice.table
    errors = pd.Series(errors_of(results, indicator), results.index)
    is_met = tuned["met"].values if "met" in tuned else [tuned.attrs.get("met", 1)]
    rows = {
        rule: {
            "Tuned value": ", ".join(f"{name} = {number(x)}" for name, x in settings.get(rule, {}).items())
            or "none found",
            label: with_error(results[indicator][rule], errors[rule]),
            "Meets the target": "yes" if met else "NO",
        }
        for rule, met in zip(found.strategy.controls, is_met, strict=True)
    }
    target = f"{tuned.attrs['target']:g}" + ("%" if label.endswith("(%)") else "")
    caption = f"Tuning to a target of {target}: {found.words.in_a_sentence(indicator)}."
    return [(caption, pd.DataFrame.from_dict(rows, orient="index").rename_axis("Rule"))]


def factor_effects(found: Findings) -> list[Captioned]:
    """Which factor of the grid moves each rule's risk most."""
    assert found.strategy and found.advice
    if not found.strategy.grid or found.advice.trajectories is None:
        return []
    risk, results = found.strategy.risk_indicator(found.advice.result), found.advice.table
    candidates = found.advice.result.sel(procedure=list(results.index[results["candidate"]]))
    effects = mse.factor_effects(candidates, risk)
    ranges = effects.drop(columns=["largest", "highest", "is_clear"])
    is_known = np.isfinite(ranges).all(axis=1)
    is_clear = effects["is_clear"] & is_known

    def named(rules: pd.Index) -> str:
        return "every rule" if len(rules) == len(effects) > 1 else listing(list(rules), 4)

    groups = sorted(effects[is_clear].groupby(["largest", "highest"]), key=lambda group: -len(group[1]))
    sentences = [f"What moves the risk most ({found.words.in_a_sentence(risk)})?"]
    sentences += [
        f"For {named(rules.index)} it is {factor}, and the risk is highest at '{level}'."
        for (factor, level), rules in groups
    ]
    if len(unclear := effects.index[is_known & ~is_clear]):
        sentences.append(f"For {named(unclear)}, no factor's effect stands out from Monte Carlo error.")
    if len(unknown := effects.index[~is_known]):
        sentences.append(f"For {named(unknown)} it is unknown, since some runs gave NaN.")

    table = ranges.map(brief)
    table["Moves it most"] = effects["largest"].where(is_clear, "none clearly").where(is_known, "unknown")
    table["Highest at"] = effects["highest"].where(is_clear, "")
    table = table[table.index.isin(found.advice.trajectories["procedure"].values)]
    unit = ", in percentage points" if found.words[risk].endswith("(%)") else ""
    caption = f"The range of that risk over each factor's levels{unit}, with the other factors pooled."
    if len(table) < len(effects):
        caption += " factor-effects.csv has every rule."
    return [(" ".join(sentences), None), (caption, table.rename_axis("Rule"))]


def robustness(found: Findings) -> list[Captioned]:
    """For each trial, how many rules still meet the limits, and a table of them rule by rule."""
    assert found.strategy and found.advice
    base, limits = found.advice.table, found.strategy.limits
    items: list[Captioned] = []
    for name, trial in found.advice.trials.items():
        rules = [rule for rule in listed_rules(found) if rule in trial.index]
        columns = [indicator for indicator in found.advice.key_indicators if indicator in trial]
        table = base.loc[rules, columns].map(brief) + " → " + trial.loc[rules, columns].map(brief)
        table = table.rename(columns=dict(found.words))
        caption = f"Robustness trial '{name}': one operating model, which has no weight."
        if any(limit.indicator not in trial for limit in limits):
            caption += " It lacks an indicator that has a limit, so whether the rules meet them is unknown."
        elif limits:
            screened = mse.screen(trial, limits)
            caption += (
                f" In it, {screened['passed'].sum() or 'NONE'} of the {len(trial)} that passed would still "
                "meet all the limits."
            )
            if close := screened["too_close"].sum():
                caption += f" {too_close_to_call(close)}"
            table["In the trial"] = [verdict_of(screened.loc[rule]) for rule in rules]
        caption += f" Each pair is {'the pool' if found.strategy.grid else 'the base case'} → the trial."
        if len(rules) < len(trial):
            caption += f" These are {len(rules)} of the rules; mse-{name}.csv has them all."
        items.append((caption, table.rename_axis("Rule")))
    return items
