"""This year's advice: one rule applied to real data, with each step of the arithmetic."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.errors import InputError
from ..core.formatting import without_exponents, year_spans
from ..core.storage import PathLike
from ..io.cells import key
from ..mse.families.constant_f import ConstantF
from ..mse.families.safeguards import LengthRule
from ..mse.loop import Procedure
from ..mse.management import Management
from ..mse.rules import Arithmetic

if TYPE_CHECKING:
    from ..io.tables import Source
    from .adopted_rule import AdoptedRule
    from .real_data import StockTables
    from .stages.tested_ranges import Verdict


@dataclass(frozen=True, repr=False)
class Advice:
    """A real TAC. It prints as `lobster-jax advise` does.

    Attributes:
        years: Those for which the `tac` holds.
        steps: The arithmetic, in words.
        warnings: What casts doubt on the TAC, such as exceptional circumstances.
        notes: What was checked, and what could not be.
    """

    rule: str
    tac: float
    years: range
    steps: list[str]
    warnings: list[str]
    notes: list[str]

    def __repr__(self) -> str:
        lines = [*(f"Warning: {text}" for text in self.warnings), *self.notes, f"Rule {self.rule}"]
        lines += [*self.steps, f"TAC for {year_spans(self.years)}: {self.tac:.2f}"]
        return without_exponents("\n".join(lines))


def advise(
    rule: Procedure | str,
    tables: Source | Sequence[Source],
    *,
    tac: float | None = None,
    index: str | Sequence[str] = (),
    catch: str | Sequence[str] = (),
    lengths: Source | None = None,
    length_at_capture: float | None = None,
    settings: Mapping[str, object] | None = None,
    management: Management | None = None,
    for_year: int | None = None,
    changed: bool = False,
    case: PathLike | None = None,
    scenario: str | None = None,
    results: PathLike | None = None,
    seed: int | None = None,
    reading: Mapping[str, Any] | None = None,
) -> Advice:
    """Apply a harvest rule to real data, with the same code that an MSE tests. Nothing is fitted or written.

    Args:
        rule: A rule, the name of a family such as "rfb", or with a `case` the name of one of its rules.
        tables: A file or a data frame with a year column, or a list of them.
        tac: The TAC now in force. By default it is read from a column called tac or advice.
        index: The column of each index. By default, those that the rule was tested on.
        catch: The columns that add up to the catch. By default, the one called catch.
        lengths: A table of the catch's numbers at length.
        length_at_capture: The least length that counts in the mean. By default it is found from that table.
        settings: Changes to the rule's settings, by name.
        management: An `mse.Management`, whose lag, limits and interval apply. By default the case's.
        for_year: The TAC's first year. By default, the one that the latest index would set.
        changed: Whether the TAC now in force was a change, which matters to a rule with a latent year.
        case: The case in which the rule was tested, in a `scenario` if one is named.
        results: That case's results folder, and the `seed` if it was not the case's own.
        reading: How the tables are written: `missing`, `decimal` and `year`, as under [tables] in a case.

    Returns:
        The `tac`, the `years` for which it holds, the `steps` of the arithmetic, `warnings` and `notes`.
    """
    from ..cases.case import open_case
    from ..io.tables import open_table
    from .adopted_rule import rule_alone, rule_of_case
    from .new_cases import implied_case
    from .real_data import StockTables, mean_lengths

    if case is None:
        if (scenario, results, seed) != (None, None, None):
            raise InputError("A scenario, a results folder and a seed belong to a case. Leave them out.")
        adopted, reading = rule_alone(rule, settings or {}), dict(reading or {})
    else:
        opened = implied_case(str(case), scenario, {}) or open_case(str(case), scenario)
        adopted = rule_of_case(opened, str(rule), settings or {}, Path(results) if results else None, seed)
        reading = opened.settings.tables.model_dump() | dict(reading or {})
    adopted = replace(adopted, management=management or adopted.management)
    if not hasattr(adopted.rule, "advice"):
        raise InputError(
            f"'{adopted.name}' cannot be applied here, since its family has no `advice` method. Choose a "
            "rule that works from an index."
        )
    if tac is not None and not 0 <= tac < np.inf:
        raise InputError(f"--tac is {tac}. Give the TAC now in force, 0 or more.")
    if lengths is not None and not isinstance(adopted.rule, LengthRule):
        raise InputError(f"'{adopted.name}' uses no lengths. Leave out --lengths.")
    if lengths is None and length_at_capture is not None:
        raise InputError("--lc is for a table of lengths. Give one with --lengths, or leave it out.")

    sources = tables if isinstance(tables, list | tuple) else [tables]
    opened_tables = [open_table(source, **reading) for source in sources]  # type: ignore[arg-type]
    data = StockTables(opened_tables, _listed(index), _listed(catch), list(adopted.tested_indices))
    lead, with_index = _lead(adopted), data.years_with_an_index()
    first = int(with_index[-1]) + lead if for_year is None else for_year
    if first - lead not in with_index:
        raise InputError(
            f"The TAC for {first} rests on data up to {first - lead}, and {data.yearly.place} has no index "
            "in that year. Add it, or give another year."
        )
    real = data.up_to(first - lead, data.tac_in(first - 1) if tac is None else tac, changed)
    steps = [f"A, the TAC in force in {first - 1}, is {real.tac:g}"] if tac is None else []
    if lengths is not None:
        found = mean_lengths(open_table(lengths, **reading), real.years, length_at_capture)
        real = real._replace(mean_length=found.means, length_at_capture=found.length_at_capture)
        steps += found.steps

    arithmetic: Arithmetic = adopted.rule.advice(real)
    if not np.isfinite(arithmetic.tac):
        raise InputError("The rule gives no TAC. Check that the years which it names have an index.")
    final = float(adopted.management.limited(np.asarray(arithmetic.tac), real.tac))
    steps += [*arithmetic.steps, *_management_steps(adopted.management, real.tac, final)]
    cycle = adopted.management.interval
    years = range(first, first + cycle * math.ceil(arithmetic.interval / cycle))
    verdict = _circumstances(adopted, data, years)
    warnings = [*adopted.warnings, *_index_warnings(adopted, data, for_year), *arithmetic.warnings]
    return Advice(
        adopted.name, final, years, steps, warnings + verdict.warnings, [*adopted.notes, *verdict.notes]
    )


def _listed(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _lead(adopted: AdoptedRule) -> int:
    """Return the years from the latest data to the TAC's first year. A constant F takes that year's stock."""
    if isinstance(adopted.rule, ConstantF):
        return 0
    return 1 + max(getattr(adopted.rule, "own_lag", 0), adopted.management.data_lag)


def _management_steps(management: Management, previous: float, final: float) -> list[str]:
    applied = replace(management, overcatch=0.0, overcatch_sd=0.0)
    if applied == Management():
        return []
    return [f"Management: {applied.in_words()} With {previous:g} in force, that gives {final:.2f}"]


def _index_warnings(adopted: AdoptedRule, data: StockTables, for_year: int | None) -> list[str]:
    tested, used, warnings = ", ".join(adopted.tested_indices), ", ".join(data.indices), []
    if tested and list(map(key, data.indices)) != list(map(key, adopted.tested_indices)):
        warnings.append(
            f"this rule was tested on {tested}, and its settings are on that scale. It is applied here to "
            f"{used}. Do not use this TAC unless that is the same series."
        )
    if for_year is None and (last := data.years_with_an_index()[-1]) < data.last_year_of_data():
        warnings.append(
            f"{used} ends in {last}, but the table runs to {data.last_year_of_data()}. This TAC rests on an "
            "old index. Add the latest values, or test a rule on a current index."
        )
    return warnings


def _circumstances(adopted: AdoptedRule, data: StockTables, years: range) -> Verdict:
    """Check all the real data, even those too recent for this TAC, and the TAC's years, against the tests."""
    from .stages.tested_ranges import RealSeries, Verdict, compare, series_names

    if adopted.ranges is None:
        return Verdict([], [])
    unused = [name for name in series_names(adopted.ranges) if key(name) not in map(key, data.indices)]
    catch = data.catch()
    verdict = compare(
        adopted.ranges,
        [RealSeries(name, data.years, data.index(name)) for name in data.indices],
        [RealSeries(name, data.years, data.yearly.numbers(name)) for name in unused if data.yearly.has(name)],
        None if catch is None else RealSeries("the catch", data.years, catch),
    )
    first, last = adopted.ranges["year"].values[[0, -1]]
    if years[-1] > last:
        verdict.warnings.append(
            f"The rule's tests end in {last}, and this TAC runs to {years[-1]}. Test the rule again."
        )
    elif years[0] < first:
        verdict.notes.append(
            f"The rule's tests begin in {first}, and take the TAC before that as already set. For the TAC of "
            f"{first}, add the later data to the table."
        )
    elif years[0] > first and (years[0] - first) % adopted.management.interval:
        verdict.warnings.append(
            f"In the rule's tests a TAC was set in {first} and then every {adopted.management.interval} "
            f"years, so none was set in {years[0]}. Choose the year with --for-year."
        )
    return verdict
