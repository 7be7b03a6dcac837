"""Checks of posteriors: R-hat, intervals beside the Hessian's, predictive checks and leave-one-out (LOO)."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ..core.errors import CannotJudge, InputError, require_known
from ..core.storage import escaped, unescaped
from ..engine.model.labels import listing
from ..engine.results.fit import Fit
from ..engine.sampling.posterior import SAMPLE, Posterior, arviz, as_tree, for_arviz
from .results import diagnostic_result, not_run

if TYPE_CHECKING:
    import xarray as xr

MAX_INTERVAL_GAP = 0.25  # Intervals differ if an end moves by this share of the posterior one's width.
MAX_PARETO_K = 0.7
Tree: TypeAlias = Any  # A DataTree. Its own type hints take each variable for a subtree too.


def check_posterior(
    posterior: Posterior, fit: Fit, quantities: Sequence[str] | None = None
) -> dict[str, xr.Dataset]:
    """Check the chains' ranks, and compare the posterior's intervals with the fit's.

    A model with `observe` terms also gets a predictive check and a leave-one-out score. `quantities` are
    scalars, by default all that vary. The result's keys are ranks, intervals, predictive and loo.

    Args:
        posterior: The result of `lj.sample`.
    """
    tree = as_tree(posterior)
    draws = tree["posterior"].to_dataset()
    scalars = [name for name, value in fit.estimates.items() if not np.ndim(value) and escaped(name) in draws]
    require_known(quantities or (), scalars, "scalar")
    chosen = {name: draws[escaped(name)].values for name in quantities or scalars}
    chosen = {name: values for name, values in chosen.items() if np.ptp(values) != 0}
    found = {"ranks": _ranks(chosen), "intervals": _intervals(chosen, fit)} if chosen else {}
    if "log_likelihood" in tree.children:
        checks = {
            "predictive": lambda: _predictive(tree),
            "loo": lambda: compare_loo({"this model": posterior}),
        }
        for name, check in checks.items():
            try:
                found[name] = check()
            except CannotJudge as error:
                found[name] = not_run({"predictive": "predictive check", "loo": "LOO"}[name], error)
    return found


def _ranks(draws: dict[str, np.ndarray]) -> xr.Dataset:
    """Check by R-hat that the chains agree. A lone chain's two halves stand in for chains."""
    draws = {name: x if len(x) > 1 else x[0, : x.size // 2 * 2].reshape(2, -1) for name, x in draws.items()}
    with np.errstate(all="ignore"):
        r_hat = np.array([float(arviz().rhat(x)) for x in draws.values()])
    worst = int(np.argmax(r_hat))
    verdict = (
        f"Ranks: the chains {'agree' if r_hat[worst] <= 1.01 else 'DISAGREE'}; "
        f"R-hat is at most {r_hat[worst]:.3f}, for {list(draws)[worst]}."
    )
    variables = {"draws": (("quantity", *SAMPLE), list(draws.values())), "r_hat": ("quantity", r_hat)}
    return diagnostic_result("ranks", verdict, r_hat[worst] <= 1.01, variables, {"quantity": list(draws)})


def _intervals(draws: dict[str, np.ndarray], fit: Fit) -> xr.Dataset:
    sampled = np.array([np.quantile(values, [0.025, 0.5, 0.975]) for values in draws.values()])
    hessian = np.array([[part[name] for part in (fit.lower, fit.estimates, fit.upper)] for name in draws])
    gaps = abs(sampled - hessian)[:, ::2].max(1) / (sampled[:, 2] - sampled[:, 0])
    unlike = [name for name, gap in zip(draws, gaps, strict=True) if not gap < MAX_INTERVAL_GAP]
    verdict = "Hessian and posterior intervals " + (
        f"differ for {', '.join(unlike)}. Use the posterior's." if unlike else "agree."
    )
    variables = {"hessian": (("quantity", "point"), hessian), "posterior": (("quantity", "point"), sampled)}
    return diagnostic_result(
        "intervals",
        verdict,
        not unlike,
        variables,
        {"quantity": list(draws), "point": ["2.5%", "centre", "97.5%"]},
    )


def _predictive(tree: Tree) -> xr.Dataset:
    from scipy.stats import binom

    rows: dict[str, list[object]] = {
        name: [] for name in ("point_term", "place", "observed", "lower", "upper")
    }
    drawn = tree["posterior_predictive"].data_vars if "posterior_predictive" in tree.children else ()
    terms, coverage, chances = [unescaped(name) for name in drawn], [], []
    undrawn = [unescaped(name) for name in tree["observed_data"].data_vars if name not in drawn]
    unseen = (
        f"{listing(undrawn)} cannot be simulated as it was fitted, for its distribution or its weights."
        if undrawn
        else ""
    )
    if not terms:
        raise CannotJudge(f"The term {unseen}")
    for name in terms:
        observed = tree["observed_data"][escaped(name)]
        draws, values = tree["posterior_predictive"][escaped(name)].values, observed.values.ravel()
        lower, upper = np.quantile(draws, [0.05, 0.95], (0, 1)).reshape(2, -1)
        # A class that is always empty, as beyond a composition's pooled tails, has nothing to test.
        is_empty = (observed.ndim > 1) & (values == 0) & ~draws.any((0, 1)).ravel()
        inside = ((lower <= values) & (values <= upper))[~np.isnan(values) & ~is_empty]
        coverage.append(inside.mean())
        chances.append(binom.cdf(inside.sum(), len(inside), 0.9))
        places = observed[observed.dims[0]].values if observed.ndim == 1 else np.arange(len(values))
        for column, part in zip(
            rows.values(), ([name] * len(values), places, values, lower, upper), strict=True
        ):
            column += list(part)
    worst = int(np.argmin(chances))
    verdict = (
        f"Predictive check: 90% intervals hold {coverage[worst]:.0%} of {terms[worst]}, the worst-covered "
        "data set."
    )
    variables = {"coverage": ("term", coverage), **{name: ("point", column) for name, column in rows.items()}}
    return diagnostic_result(
        "predictive",
        f"{verdict} {unseen}".strip(),
        chances[worst] >= 0.01 and not unseen,
        variables,
        {"term": terms},
    )


def compare_loo(posteriors: Mapping[str, Posterior]) -> xr.Dataset:
    """Rank posteriors of the same data by ArviZ's PSIS leave-one-out score, over every observation.

    Leaving out one year of a series tests interpolation, not forecasting; `Diagnostics.hindcast` does that.
    """
    trees: dict[str, Tree] = {name: as_tree(posterior) for name, posterior in posteriors.items()}
    if not trees or any("log_likelihood" not in tree.children for tree in trees.values()):
        raise InputError("compare_loo needs a dict of posteriors of models whose likelihood uses lj.observe.")
    first, scores, shapes = next(iter(trees.values()))["observed_data"].to_dataset(), [], []
    for name, tree in trees.items():
        if not tree["observed_data"].to_dataset().equals(first):
            raise InputError(
                f"'{name}' was fitted to other observations, so its LOO does not compare. Leave it out."
            )
        if weighted := [
            unescaped(term) for term, x in tree["log_likelihood"].data_vars.items() if x.attrs.get("weighted")
        ]:
            raise CannotJudge(
                f"The weights of {listing(weighted)} make its log-likelihood no predictive density. Put "
                "them into its distribution, as an SD or a sample size."
            )
        joined = np.concatenate([tree["log_likelihood"][term].values for term in first.data_vars], -1)
        if not np.isfinite(joined).all():
            raise CannotJudge(f"Some log-likelihoods of '{name}' are not finite. Check its draws.")
        score, shape = _pointwise_loo(joined)
        scores.append(score)
        shapes.append(shape)
    pointwise, pareto, names = np.array(scores), np.array(shapes), list(trees)
    best = int(pointwise.sum(1).argmax())
    gaps, count = pointwise - pointwise[best], pointwise.shape[1]
    errors, high = np.sqrt(count * gaps.var(1)), (pareto > MAX_PARETO_K).sum(1)
    verdict = f"LOO: {names[best]} scores {pointwise[best].sum():.1f}"
    verdict += "".join(
        f"; {name} {gaps[i].sum():+z.1f} (SE {errors[i]:.1f})" for i, name in enumerate(names) if i != best
    )
    verdict += f". Pareto k is over {MAX_PARETO_K} for {high.max()} of {count} observations" + (
        ", so do not use this score to compare models." if high.any() else "."
    )
    variables = {
        "elpd": ("model", pointwise.sum(1)),
        "std_error": ("model", np.sqrt(count * pointwise.var(1))),
        "difference": ("model", gaps.sum(1)),
        "difference_error": ("model", errors),
        "pareto_k": (("model", "point"), pareto),
    }
    return diagnostic_result("loo", verdict, not high.any(), variables, {"model": names})


def _pointwise_loo(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each observation's LOO score and Pareto k, from log-likelihoods by chain, draw and observation.

    On the floor of a robust likelihood, many draws share the largest weight. There is then no tail to smooth,
    so plain importance sampling serves, and k is NaN.
    """
    import xarray as xr
    from scipy.special import logsumexp

    pooled = log_likelihood.reshape(-1, log_likelihood.shape[-1])
    score, shape = np.log(len(pooled)) - logsumexp(-pooled, 0), np.full(pooled.shape[1], np.nan)
    tailed = (pooled < pooled.min(0) + 1e-9).sum(0) < min(len(pooled) / 5, np.sqrt(len(pooled)))
    if tailed.any():
        groups = {
            "posterior": xr.Dataset({"lp": (SAMPLE, log_likelihood.sum(-1))}),
            "log_likelihood": xr.Dataset({"all": ((*SAMPLE, "point"), log_likelihood[..., tailed])}),
        }
        with warnings.catch_warnings(action="ignore"):  # High Pareto k is in the verdict.
            loo = arviz().loo(for_arviz(xr.DataTree.from_dict(groups)), pointwise=True)
        score[tailed], shape[tailed] = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i, loo.pareto_k
    return score, shape
