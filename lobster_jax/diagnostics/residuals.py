"""Residual diagnostics: the SD of normalised residuals (SDNR), and the runs test."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..core.errors import InputError, require_known
from ..engine.laplace.one_step import one_step_residuals_of
from ..engine.model.labels import listing
from ..engine.results.rows import row_axis
from .refits import Refits
from .results import bare_terms_note, class_values, diagnostic_result, is_composition
from .weights import mean_residuals

if TYPE_CHECKING:
    import xarray as xr

SIGNIFICANCE_LEVEL = 0.05
NEGLIGIBLE_SHARE = 1e-12  # A class with no more than this share, and no fish, has nothing to test.


def runs_test(residuals: np.ndarray) -> float:
    """Return the exact probability of so few runs, given how many residuals there are of each sign.

    It is NaN if fewer than two residuals have a sign.
    """
    from scipy.special import gammaln

    def ln_ways(count: int, chosen: np.ndarray | int) -> np.ndarray:
        return gammaln(count + 1) - gammaln(chosen + 1) - gammaln(count - chosen + 1)

    signs = residuals[~np.isnan(residuals) & (residuals != 0)] > 0
    above, below, runs = int(signs.sum()), int((~signs).sum()), 1 + int(np.count_nonzero(np.diff(signs)))
    if not above or not below:
        return 2.0 ** (1 - len(signs)) if len(signs) > 1 else np.nan
    counts, ln_all = np.arange(2, runs + 1), ln_ways(above + below, above)
    chances = [
        np.exp(ln_ways(first - 1, (counts - 1) // 2) + ln_ways(second - 1, counts // 2 - 1) - ln_all)
        for first, second in ((above, below), (below, above))
    ]
    return min(float(np.sum(chances)), 1.0)


def residuals(refits: Refits, followed: Sequence[str]) -> xr.Dataset:
    from scipy.stats import chi2

    require_known(followed, refits.base.observations, "observe term")
    terms = {
        name: term
        for name, term in refits.base.observations.items()
        if np.count_nonzero(term.weight) and term.observed.size > 1 and name not in followed
    }
    if not terms:
        raise InputError("The model has no observed series. Write the likelihood with lj.observe.")
    found, note = {name: series.residuals for name, series in refits.fit.observations.items()}, ""
    too_lenient = False
    if len(refits.effects):
        try:
            found, note = (
                one_step_residuals_of(refits.with_draws, refits.fit, seed=0).by_term,
                " These are one-step-ahead residuals.",
            )
        except InputError:
            note, too_lenient = (
                " The random effects were fitted to these data, so the tests are too lenient.",
                True,
            )

    rows, axes, points, cells = [], [], [], list[tuple[str, float, float, float]]()
    for name, term in terms.items():
        values, series = found[name], refits.fit.observations[name]
        if is_composition(term):
            values = np.where((series.fitted < NEGLIGIBLE_SHARE) & (series.observed == 0), np.nan, values)
        axis = row_axis(refits.model.labels, name, series)
        years, turns = axis.values, np.arange(len(values))
        if term.years is None:  # Tags of one size may be listed by their growth, which would make runs.
            turns = np.random.default_rng(0).permutation(turns)
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            table = values.reshape(len(values), -1)
            yearly = np.nansum(table, 1) / np.sqrt(np.sum(~np.isnan(table), 1))
            if is_composition(term) and np.isfinite(term.variance).any() and (too_lenient or not note):
                unweighted = term._replace(weight=1.0 * (term.weight > 0))
                yearly = mean_residuals(unweighted, class_values(refits.model.labels, name, term))
            known = values[~np.isnan(values)]
            count, sdnr = len(known), np.inf if np.isinf(known).any() else np.std(known, ddof=1)
        order = [i for i in np.lexsort([turns, years]) if not np.isnan(yearly[i])]
        limits = np.sqrt(
            chi2.ppf([SIGNIFICANCE_LEVEL / 2, 1 - SIGNIFICANCE_LEVEL / 2], count - 1) / max(count - 1, 1)
        )
        rows.append((count, sdnr, *limits, runs_test(yearly[order])))
        axes.append(axis.name)
        if values.ndim == 2 and note and not too_lenient:
            classes = class_values(refits.model.labels, name, term)
            cells += [(name, years[i], classes[j], values[i, j]) for i, j in np.argwhere(np.isfinite(values))]
        points += [(name, years[i], yearly[i]) for i in order]

    count, sdnr, low, high, chance = np.transpose(rows)
    names = np.array(list(terms))
    faults = [
        f"{name} has too few runs (p = {p:.3f})"
        for name, p in zip(names, chance, strict=True)
        if p < SIGNIFICANCE_LEVEL
    ]
    is_misweighted = (sdnr < low) | (sdnr > high)
    faults += [f"{names[i]} has an SDNR of {sdnr[i]:.2f}" for i in np.flatnonzero(is_misweighted)]
    faults += [
        f"{name} cannot be judged, having under two residuals"
        for name in names[(count < 2) | np.isnan(chance)]
    ]
    unseen = bare_terms_note(refits, "it has no residuals")
    verdict = (
        "Residuals: "
        f"{listing(faults) if faults else 'every data set passes the runs test, and has an SDNR near 1'}."
    )
    if is_misweighted.any():
        verdict += (
            " The SDNR is the SD of the normalised residuals. If it is over 1, the data have too much "
            "weight, and if it is under 1 too little."
        )
    if followed:
        verdict += f" There is no test of {listing(list(followed))}, which the model follows year by year."
    variables = {
        "observations": ("term", count.astype(int)),
        "sdnr": ("term", sdnr),
        "runs_p": ("term", chance),
        "ordered_by": ("term", axes),
        **{
            part: ("point", [point[i] for point in points])
            for i, part in enumerate(("point_term", "year", "residual"))
        },
    }
    if cells:
        parts = ("cell_term", "cell_year", "cell_class", "cell_residual")
        variables |= {
            part: ("cell", list(column)) for part, column in zip(parts, zip(*cells, strict=True), strict=True)
        }
    return diagnostic_result(
        "residuals",
        verdict + note + unseen,
        not (faults or unseen or too_lenient),
        variables,
        {"term": names},
    )
