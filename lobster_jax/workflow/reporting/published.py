"""Our figures beside those that a case gives under [published]."""

import pandas as pd

from ...cases.case import located
from ...core.errors import require_known
from ...engine.results.fit import Fit
from ...engine.sampling.posterior import posterior_table
from .findings import Findings


def comparisons(found: Findings) -> list[tuple[str, pd.DataFrame]]:
    """Captioned tables, one for each stage that has been run and has published figures."""
    published, advice = found.run.settings.published, found.advice
    tables: list[tuple[str, pd.DataFrame]] = []
    if published is None:
        return tables
    with located(found.run.case.path, "[published]"):
        if published.fit:
            tables.append(
                (
                    "The fit.",
                    pd.DataFrame({"ours": _ours(found.fit, published.fit), "published": published.fit}),
                )
            )
        if found.comparison:
            runs, fits = found.comparison.runs, found.comparison.fits
            given = {name: run.settings.published.fit for name, run in runs.items() if run.settings.published}
            if ours := {name: _ours(fits[name], values) for name, values in given.items() if values}:
                tables.append(("The scenarios.", _side_by_side(pd.DataFrame(ours).T, pd.DataFrame(given).T)))
        if published.posterior and found.posterior is not None:
            require_known(published.posterior, found.fit.estimates, "estimate")
            points = posterior_table(found.posterior, list(published.posterior)).iloc[:, :3]
            theirs = pd.DataFrame(published.posterior, points.columns).T
            tables.append(("The posterior.", _side_by_side(points, theirs)))
        if published.survivors and advice and advice.table["passed"].any():
            count = (
                f" We pass {advice.table['passed'].sum()} rules; the source passes {published.passed}."
                if published.passed
                else ""
            )
            table = _side_by_side(found.survivors(), pd.DataFrame(published.survivors))
            tables.append((f"Medians over the rules that passed.{count}", table))
        if published.rules and advice:
            source = found.run.case.table(published.rules)
            names = [name for name in source.header if name in advice.table.columns]
            theirs = pd.DataFrame({name: source.numbers(name) for name in names}, source.text("procedure"))
            tables.append(("Single rules.", _side_by_side(advice.table, theirs)))
    return tables


def _ours(fit: Fit, published: dict[str, float]) -> dict[str, float]:
    ours = {"objective": fit.objective, **fit.terms, **fit.summary()["estimate"]}
    require_known(published, ours, "estimate or term")
    return {name: ours[name] for name in published}


def _side_by_side(ours: pd.DataFrame, theirs: pd.DataFrame) -> pd.DataFrame:
    rows = [name for name in theirs.index if name in ours.index]
    columns = {}
    for name in filter(ours.__contains__, theirs.columns):
        columns[name], columns[f"{name} (published)"] = ours.loc[rows, name], theirs.loc[rows, name]
    return pd.DataFrame(columns)
