"""The manager's sentences and tables, for the terminal and the report."""

import numpy as np
import pandas as pd
import xarray as xr

from ...cases.words import Words
from ...core.formatting import number, significant, without_exponents
from ...figures.labels import without_unit
from ...mse.choice import Limit
from ...mse.results.summaries import errors_of
from ..stages.outlook import matrix
from .findings import Findings

MAX_YEARS_SHOWN, MAX_RULES_SHOWN = 10, 12
WHAT_IT_SETS = "What it sets"
UNRELIABLE = "NOT USABLE. Do not rely on these figures, which are shown only to help find the fault."


def why_no_status(found: Findings) -> str:
    if found.is_simulated:
        return "This stock is simulated without data, so the real stock's status is not judged."
    if found.is_adopted:
        return (
            f"No reference points could be worked out from {found.program}'s fit, so the stock's status is "
            "not judged. The cautions say why."
        )
    return "This model has no reference points, so the stock's status is not judged."


def status_sentences(status: xr.Dataset) -> list[str]:
    def interval(role: str) -> str:
        low, middle, high = status[f"{role}_ratio"].sel(year=status.status_year).values
        text = f"{status.attrs[f'{role}_ratio_name']} was {_ratio(middle)}"
        return text if status.source == "point" else f"{text} (95% interval {_ratio(low)} to {_ratio(high)})"

    biomass, pressure = status.biomass_reference_name, status.pressure_reference_name
    meanings = {
        "green": f"biomass above {biomass} and fishing below {pressure}",
        "yellow": f"biomass below {biomass}, but fishing below {pressure}",
        "orange": f"biomass above {biomass}, but fishing above {pressure}",
        "red": f"biomass below {biomass} and fishing above {pressure}",
    }
    chances = dict(zip(status["quadrant"].values, status["chance"].values, strict=True))
    if np.isnan(list(chances.values())).any():
        return [
            f"The status in {status.status_year} cannot be judged, since a reference point is not determined."
        ]
    likeliest = max(chances, key=chances.__getitem__)
    ratios = f"In {status.status_year}, {interval('biomass')} and {interval('pressure')}."
    if status.source == "point":
        return [
            ratios,
            f"That is in the {likeliest} quadrant: {meanings[likeliest]}.",
            "It is a point estimate, so the chances of the other quadrants are unknown.",
        ]
    return [
        ratios,
        f"The stock was most likely in the {likeliest} quadrant: {meanings[likeliest]}.",
        "The chances are "
        + ", ".join(f"{name} {percent(100 * chance)}" for name, chance in chances.items())
        + ".",
    ]


def references_sentence(status: xr.Dataset, words: Words) -> str:
    biomass, pressure = (status[f"{role}_reference"].sel(point="median") for role in ("biomass", "pressure"))
    if not np.isfinite([biomass, pressure]).all():
        return ""
    unit = f" {without_unit(words[status.biomass_series])[1].strip(' ()')}".rstrip()
    return (
        f"{status.biomass_reference_name} is {significant(biomass, 3)}{unit}, and "
        f"{status.pressure_reference_name} is {significant(pressure, 3)}."
    )


def catch_sentence(status: xr.Dataset, unit: str) -> str:
    if "catch" not in status:
        return ""
    catch, unit = status["catch"].dropna("year")[-1], f" {unit}".rstrip()
    text = f"The catch in {int(catch['year'])} was {number(float(catch))}{unit}."
    if "msy" in status and status["msy"].notnull().any():
        low, middle, high = (significant(value, 3) for value in status["msy"].values)
        interval = "" if status.source == "point" else f" (95% interval {low} to {high})"
        text += f" {status.msy_name} is {middle}{unit}{interval}."
    return text


def percent(value: float) -> str:
    """Simulation cannot show that a thing is certain or impossible."""
    if np.isnan(value):
        return "unknown"
    return "<1%" if value < 1 else ">99%" if value > 99 else f"{value:.0f}%"


def kobe_matrix(found: Findings) -> pd.DataFrame:
    """Chances in percent: the first five years, and then years spaced out to the last."""
    assert found.outlook is not None and found.status is not None
    table = matrix(found.outlook)
    if len(table.columns) > MAX_YEARS_SHOWN:
        step = 5 * -(-(len(table.columns) - 5) // 25)
        table = table.iloc[:, sorted({*range(5), *range(len(table.columns) - 1, 4, -step)})]
    latest = float(found.status["catch"].dropna("year")[-1]) if "catch" in found.status else np.nan
    nearest = int(np.argmin(abs(table.index - latest)))
    names = [number(catch) for catch in table.index]
    if np.isclose(table.index[nearest], latest, rtol=0.005) and not found.run.projection.has_other_catches:
        names[nearest] += " (latest)"
    unit, heading = found.run.settings.unit, "TAC" if found.run.projection.has_other_catches else "Catch"
    rows = pd.Index(names, name=f"{heading} ({unit})" if unit else heading)
    return table.set_axis(rows).rename_axis(columns=None)


def matrix_caption(found: Findings) -> str:
    assert found.status is not None and found.outlook is not None
    biomass, pressure = found.status.biomass_reference_name, found.status.pressure_reference_name
    text = f"The chance of being in the green (biomass above {biomass}, fishing below {pressure})"
    before, tac = int(found.outlook["year"][0]) - 1, found.outlook.tac_before
    is_assumed = before > found.status["year"][-1] and np.isfinite(tac)
    has_others = found.run.projection.has_other_catches
    text += (
        " under constant TACs. The other catches are added to each."
        if has_others
        else " under constant catches."
    )
    if is_assumed:
        text += f" The {'TAC' if has_others else 'catch'} in {before} is taken to be {number(tac)}."
    if found.strategy and (found.strategy.grid or found.strategy.management.overcatch):
        text += " Unlike the tests of the rules, this uses the base case alone, and has no overcatch."
    if found.is_adopted:
        text += " With no parameter uncertainty it is too near 0 or 100%, most of all in the first years."
    return text


def limit_in_words(found: Findings, limit: Limit) -> str:
    sides = (("at least", limit.at_least), ("at most", limit.at_most))
    unit = "%" if found.words[limit.indicator].endswith("(%)") else ""
    bounds = " and ".join(
        f"{side} {significant(value, 6)}{unit}" for side, value in sides if value is not None
    )
    return f"{found.words.in_a_sentence(limit.indicator)} {bounds}"


def rules_sentence(found: Findings, has_limits_listed: bool = True) -> str:
    assert found.advice and found.strategy
    count, passed = len(found.strategy.candidates), int(found.advice.table["passed"].sum())
    years = found.advice.fans["year"].values
    tested = f"{count} {'rule was' if count == 1 else 'rules were'} tested from {years[0]} to {years[-1]}"
    if not found.strategy.limits:
        return f"{tested}. No limits were set, so none has been screened for safety."
    limits = "; ".join(limit_in_words(found, limit) for limit in found.strategy.limits)
    text = f"{tested}, and {passed or 'NONE'} met all the limits" + (
        f": {limits}." if has_limits_listed else "."
    )
    if close := int(found.advice.table["too_close"].sum()):
        text += f" {too_close_to_call(close)} Other random numbers could change the verdict."
    return text


def too_close_to_call(count: int) -> str:
    return f"{'One rule is' if count == 1 else f'{count} rules are'} too close to call."


def verdict_of(rule: pd.Series, has_limits: bool = True) -> str:
    """For a row of a table from `mse.screen`."""
    if not rule.get("candidate", True):
        return "Not a candidate"
    if rule["passed"] and not has_limits:
        return "Not screened"
    return ("Passed" if rule["passed"] else "Failed") + (", too close to call" if rule["too_close"] else "")


def description_of(rule: object) -> str:
    return without_exponents(rule.in_words()) if hasattr(rule, "in_words") else ""


def _eligible_rules(table: pd.DataFrame) -> pd.DataFrame:
    """Those that passed, with any near misses if there is room; or else the candidates."""
    if not table["passed"].any():
        return table[table["candidate"]]
    with_near_misses = table[table["passed"] | table["too_close"]]
    return with_near_misses if len(with_near_misses) <= MAX_RULES_SHOWN else table[table["passed"]]


def listed_rules(found: Findings, most: int = MAX_RULES_SHOWN) -> list[str]:
    """The rules of the manager's tables, from the most catch to the least. Of many, only a range."""
    assert found.advice
    rows = _eligible_rules(found.advice.table)
    names = rows.sort_values(found.advice.key_indicators[0], ascending=False, kind="stable").index
    if len(names) <= most + most // 3:  # To leave out so few would only puzzle the reader.
        return list(names)
    near_misses = [] if rows["passed"].any() else list(rows.index[rows["too_close"]])[: most - 2]
    spread = names[np.linspace(0, len(names) - 1, most - len(near_misses)).round().astype(int)]
    return [name for name in names if name in spread or name in near_misses]


def rules_table(
    found: Findings, has_errors: bool = True, most: int = MAX_RULES_SHOWN
) -> tuple[str, pd.DataFrame]:
    """With a caption: the rules that passed, or else the candidates with the limit that each broke."""
    assert found.advice and found.strategy
    table, names = found.advice.table, found.advice.key_indicators
    rows, count = table.loc[listed_rules(found, most)], len(_eligible_rules(table))
    shown = with_errors(rows, names) if has_errors else rows[names].map(brief)
    shown = shown.rename(columns=dict(found.words))
    if rows["too_close"].any():
        shown["Verdict"] = [verdict_of(row) for _, row in rows.iterrows()]
    shown[WHAT_IT_SETS] = [description_of(found.strategy.procedures[name]) for name in rows.index]
    which = "rules that passed" if found.strategy.limits else "rules"
    if not table["passed"].any():
        broken = {str(limit): limit_in_words(found, limit) for limit in found.strategy.limits}
        shown["First limit broken"] = [broken.get(text, text) for text in rows["failed_on"]]
        which = "rules that FAILED"
    elif not _eligible_rules(table)["passed"].all():
        which += " or only just failed"
    caption = f"The table shows the {which}"
    if len(rows) < count:
        caption = f"There are {count} {which}. The table shows {len(rows)}, which span the range of catch"
    note = " After ± is the Monte Carlo standard error." if has_errors else ""
    return f"{caption}.{note}", shown.rename_axis("Rule")


def with_error(value: float, error: float) -> str:
    if np.isnan(value) or not np.isfinite(error):
        return brief(value)
    return f"{brief(value)} ± {significant(error, 2)}"


def with_errors(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """These indicators of a table from `mse.summarise` as text, each with its Monte Carlo error."""
    columns = {name: list(map(with_error, table[name], errors_of(table, name))) for name in names}
    return pd.DataFrame(columns, table.index)


def _ratio(value: float) -> str:
    return f"{value:.2f}" if 0.1 <= value < 100 else significant(value, 2)


def brief(value: float | str) -> str:
    """Three significant figures, or two under 0.1."""
    if isinstance(value, str):
        return value
    return "unknown" if np.isnan(value) else number(float(f"{value:.{3 if abs(value) >= 0.1 else 2}g}"))
