"""What a run found, for the terminal: the manager's part, and then the panel's."""

import pandas as pd

from ...core.formatting import number
from ...engine.sampling.posterior import posterior_table
from ..stages.diagnosis import verdicts
from . import advice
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
        caption, table = advice.rules_table(found)
        numbers = table.drop(columns=["What it sets", "First limit broken"], errors="ignore")
        key = "\n".join(f"  {i}: {label}" for i, label in enumerate(numbers.columns, 1))
        table.columns = [
            *(f"[{i + 1}]" for i in range(len(numbers.columns))),
            *table.columns[len(numbers.columns) :],
        ]
        width = table["What it sets"].str.len().max()
        table["What it sets"] = table["What it sets"].str.ljust(width)
        table = table.rename(columns={"What it sets": "What it sets".ljust(width)})
        parts.append(f"{advice.rules_sentence(found)}\n{caption}\n{key}\n{_text(table)}")
        if found.advice.percentiles:
            table = found.performance().rename(index=found.words.__getitem__)
            parts.append(f"The tuned rule, as median [5%; 95%]:\n{_text(table)}")
    return parts if found.sound else [f"{advice.UNRELIABLE}\n{part}" for part in parts]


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
