"""The production case that `init` writes."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...cases.assessment import Assessment
from ...cases.case import CaseFile
from ...cases.series import catch_history
from ...cases.starters import NewCase, Request, catches_spanning, most_current, one_or_list, rounded
from ...core.progress import say
from ...engine.fitting.fit import fit

HERE = Path(__file__).parent


def new_case(request: Request, assess: Callable[[CaseFile], Assessment]) -> NewCase:
    """The model is fitted once, so that the rules can be scaled to MSY and to the index at Bmsy."""
    request.refuse_lengths()
    is_simulated = not request.data
    if is_simulated:
        request = replace(request, data=[HERE / "simulated_stock.csv"])
    tables, columns = request.series()
    catch = catch_history(tables, columns.catch).catch
    values = {
        "title": f"{request.data[0].name}: {request.name.title()} model",
        "is_simulated": is_simulated,
        "catch": one_or_list(columns.catch),
        "indices": columns.indices,
        "errors": columns.errors_by_scale(),
        "timing": {name: round((columns.months.get(name, 6.5) - 0.5) / 12, 2) for name in columns.indices},
        "size": rounded(10 * np.nanmax(catch)),
    }
    assessment = assess(request.draft(request.render(HERE / "case.toml.jinja", rules=None, **values)))

    say("Fitting once, to scale the harvest rules ...")
    found, index = fit(assessment.model, assessment.data), most_current(tables, columns.indices)
    msy, level = float(catch.mean()), float(np.nanmedian(tables.numbers(index)))
    if found.converged:
        msy = float(found.estimates["MSY"])
        level = float(np.exp(found.estimates["ln_q"][columns.indices.index(index)]) * found.estimates["Bmsy"])
    else:
        say("That fit did not converge, so the rules are scaled to the mean catch.")
    rules = {
        "index": index,
        "is_fitted": found.converged,
        "current": rounded(catch[-1], 3),
        "msy": rounded(msy, 3),
        "tacs": catches_spanning(catch[-1], msy, 7),
        "heights": [rounded(share * msy) for share in (0.7, 0.85, 1.0)],
        "level": level,
    }
    return NewCase(
        request.files, {"case.toml": request.render(HERE / "case.toml.jinja", rules=rules, **values)}
    )
