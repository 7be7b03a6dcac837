"""What a run found, on one screen: the verdict, the stock's status and the next step.

Long tables are left to the report.
"""

import pandas as pd

from ...core.formatting import number, without_exponents
from ...engine.model.labels import listing
from ...engine.sampling.posterior import posterior_table
from . import advice
from .cautions import on_one_line
from .findings import Findings

MAX_WARNINGS, MAX_NOTES, MAX_RULES, MAX_ESTIMATES = 8, 5, 3, 10


def summary(found: Findings) -> str:
    figures = [_status(found), _rules(found) if found.advice else _estimates(found)]
    if not found.sound:
        figures = [f"{advice.UNRELIABLE}\n{part}" for part in figures if part]
    ending = [*_sentences(found.checks), _next_step(found), found.where_settings_go]
    parts = [_verdict(found), *figures, "\n".join(filter(None, ending))]
    return "\n\n".join(filter(None, parts))


def _verdict(found: Findings) -> str:
    """Every hazard is shown, however many there are."""
    notices = [text for text in found.run.case.notices if text not in found.warnings]
    findings = [
        *(f"Unsafe: {text}" for text in found.hazards),
        *_first_few("Warning", found.warnings, MAX_WARNINGS),
        *_first_few("Note", [*found.notes, *notices], MAX_NOTES),
    ]
    return "\n".join(filter(None, [found.first_line, found.title, found.verdict, *_sentences(findings)]))


def _first_few(kind: str, texts: list[str], most: int) -> list[str]:
    if len(texts) > most:
        texts = [*texts[: most - 1], f"The report has {len(texts) - most + 1} more."]
    return [f"{kind}: {text}" for text in texts]


def _sentences(texts: list[str]) -> list[str]:
    return [without_exponents(on_one_line(text)) for text in texts]


def _status(found: Findings) -> str:
    if found.status is None:
        return ""
    catch = advice.catch_sentence(found.status, found.run.settings.unit)
    levels = f"{advice.references_sentence(found.status, found.words)} {catch}".strip()
    return "\n".join(filter(None, [*advice.status_sentences(found.status), levels]))


def _rules(found: Findings) -> str:
    """A few rules, each with its catch and the first indicator that screens it."""
    assert found.advice and found.strategy
    names = found.advice.key_indicators
    wanted = dict.fromkeys([names[0], *(limit.indicator for limit in found.strategy.limits), *names])
    caption, whole = advice.rules_table(found, has_errors=False, most=MAX_RULES)
    table, words = whole.iloc[:, [names.index(name) for name in wanted][:2]], whole[advice.WHAT_IT_SETS]
    if "Verdict" in whole:
        table = table.assign(Verdict=whole["Verdict"])
    lines = zip(_lines(table), [advice.WHAT_IT_SETS, *words], strict=True)
    rows = [f"{numbers}  {text}".rstrip() for numbers, text in lines]
    return "\n".join([f"{advice.rules_sentence(found, has_limits_listed=False)} {caption}", *rows])


def _estimates(found: Findings) -> str:
    names = list(found.scalars()) or list(found.fit.parameters)
    table = found.fit.summary(names)[["estimate"] if found.is_adopted else ["estimate", "std_error"]]
    if found.posterior is not None:
        table = table.join(posterior_table(found.posterior, names).iloc[:, :3].add_prefix("posterior "))
    table = table.rename(index=found.scalars(), columns={"std_error": "SE"}).rename_axis(None)
    more = [f"estimates.csv has {len(table) - MAX_ESTIMATES} more."] if len(table) > MAX_ESTIMATES else []
    return "\n".join([*(line.rstrip() for line in _lines(table.head(MAX_ESTIMATES))), *more])


def _next_step(found: Findings) -> str:
    if not found.sound:
        return 'Next: mend what is marked "Unsafe" above, and then run this command again.'
    contents = {
        "the catch advice": bool(found.tables),
        "the chance of being in the green under constant catches": found.outlook is not None,
        "every rule's results": found.advice is not None,
        "the scenarios side by side": found.comparison is not None,
        "each diagnostic": bool(found.diagnostics),
    }
    shown = [text for text, is_there in contents.items() if is_there]
    reading = f"Next: read the report{f' for {listing(shown)}' if shown else ''}."
    if found.strategy and not found.advice:
        return f"{reading} Then test the harvest rules with `lobster-jax mse`."
    if found.advice and not found.advice.table["passed"].any():
        is_tuned = found.strategy and found.strategy.settings.tune
        remedy = "target under [mse.tune], or other rules" if is_tuned else "set of rules"
        return f"{reading} Then try a more cautious {remedy} under [[mse.rules]]."
    if not found.diagnostics and not found.is_adopted:
        return f"{reading} Then check the fit with `lobster-jax diagnose`."
    if found.advice:
        return f"{reading} Once a rule is chosen, `lobster-jax advise` gives its next TAC."
    return reading


def _lines(table: pd.DataFrame) -> list[str]:
    """The lines are equally long. The name of the rows stands on the line of the columns' names."""
    named = table.map(number).rename_axis(index=None, columns=table.index.name)
    return named.to_string(justify="right").splitlines()
