"""What a run found, for the terminal: the manager's part, and then the panel's."""

import pandas as pd

from ...core.formatting import number
from ...engine.sampling.posterior import posterior_table
from ..stages.diagnosis import verdicts
from . import advice, strategy
from .findings import Findings

MARKS = {"passed": "passed", "look": "FAILED", "note": "note", "unknown": "UNKNOWN", "skipped": "skipped"}


def summary(found: Findings) -> str:
    verdict = [
        found.verdict,
        *(f"Unsafe: {text}" for text in found.hazards),
        *(f"Warning: {text}" for text in found.warnings),
    ]
    parts = [
        found.first_line,
        found.title,
        "\n".join(verdict),
        *_for_the_manager(found),
        *_for_the_panel(found),
    ]
    return "\n\n".join(filter(None, parts))


def _for_the_manager(found: Findings) -> list[str]:
    parts = []
    if found.status is not None:
        catch = advice.catch_sentence(found.status, found.run.settings.unit)
        parts.append("\n".join(filter(None, [*advice.status_sentences(found.status), catch])))
    for caption, table in found.tables.values():
        parts.append(f"{caption}\n{_text(table.map(advice.brief))}")
    if found.outlook is not None:
        table = advice.kobe_matrix(found).map(advice.percent)
        parts.append(f"{advice.matrix_caption(found)}\n{_text(table)}")
    if found.advice:
        parts += _rules(found)
        if found.advice.percentiles:
            table = found.performance().rename(index=found.words.__getitem__)
            parts.append(f"The tuned rule, as median [5%; 95%]:\n{_text(table)}")
    return parts if found.sound else [f"{advice.UNRELIABLE}\n{part}" for part in parts]


def _rules(found: Findings) -> list[str]:
    assert found.strategy
    caption, table = advice.rules_table(found, has_errors=bool(found.strategy.statistics))
    width = table["What it sets"].str.len().max()
    table["What it sets"] = table["What it sets"].str.ljust(width)
    numbers = table.drop(columns=["Verdict", "What it sets", "First limit broken"], errors="ignore").columns
    table = table.rename(columns={"What it sets": "What it sets".ljust(width)})
    opening = [advice.rules_sentence(found), *strategy.design_sentences(found), caption]
    parts = ["\n".join([*opening, _with_a_key(table, len(numbers))])]
    for text, shown in (*strategy.tuned_values(found), *strategy.factor_effects(found)):
        parts.append(text if shown is None else f"{text}\n{_text(shown)}")
    for text, shown in strategy.robustness(found):
        assert shown is not None
        count = len(shown.columns.drop("In the trial", errors="ignore"))
        parts.append(f"{text}\n{_with_a_key(shown, count)}")
    return parts


def _with_a_key(table: pd.DataFrame, count: int) -> str:
    """The first `count` columns have long labels, so they are numbered, and a key stands above."""
    key = [f"  {place}: {label}" for place, label in enumerate(table.columns[:count], 1)]
    headings = [*(f"[{place + 1}]" for place in range(count)), *table.columns[count:]]
    return "\n".join([*key, _text(table.set_axis(headings, axis=1))])


def _for_the_panel(found: Findings) -> list[str]:
    names = list(found.scalars()) or list(found.fit.parameters)
    table = found.fit.summary(names)[["estimate"] if found.is_adopted else ["estimate", "std_error"]]
    if found.posterior is not None:
        table = table.join(posterior_table(found.posterior, names).iloc[:, :3].add_prefix("posterior "))
    table = table.rename(index=found.scalars(), columns={"std_error": "SE"}).rename_axis(None)
    notices = [text for text in found.run.case.notices if text not in found.warnings]
    parts = ["\n".join([*notices, *found.checks]), _text(table)]
    if found.diagnostics:
        lines = (
            f"{MARKS[mark]:8}{found.words.reworded(text)}"
            for mark, text in verdicts(found.diagnostics).values
        )
        parts.append("\n".join(lines))
    if found.comparison:
        table = found.comparison.table.rename_axis(None)
        terms = [name for name in table if name.startswith("-lnL") and table[name].nunique(dropna=False) > 1]
        if "objective" in table:
            parts.append(_text(table[["converged", "objective", *terms, "AIC"]]))
        parts.append(_text(table[[name for name in table if f"{name} cv" in table]]))
    return parts


def _text(table: pd.DataFrame) -> str:
    """The name of the rows stands on the line of the columns' names."""
    lines = table.map(number).rename_axis(index=None, columns=table.index.name).to_string(justify="right")
    return "\n".join(line.rstrip() for line in lines.splitlines())
