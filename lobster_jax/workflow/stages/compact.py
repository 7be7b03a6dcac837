"""What a results folder keeps of its largest results: every value, but not every digit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ...core.storage import in_single_precision
from ...engine.sampling.posterior import Posterior, as_tree, for_arviz
from ...mse.choice import Limit

if TYPE_CHECKING:
    import xarray as xr

POINTWISE_GROUPS = ("log_likelihood", "posterior_predictive")


def compact_replicates(result: xr.Dataset, limits: Sequence[Limit]) -> xr.Dataset:
    """Put the large indicators that are summarised by their medians in single precision.

    A result that is read back must screen the rules as it did before. So chances stay exact, and so does an
    indicator in which rounding would move a value past a limit, as it would a TAC that equals its limit.
    """
    compact = result.copy()
    for name, exact in result.items():
        if exact.attrs.get("over_replicates") != "median":
            continue
        rounded = in_single_precision(exact)
        own = [limit for limit in limits if limit.indicator == name]
        levels = [level for limit in own for level in (limit.at_least, limit.at_most) if level is not None]
        if all(_are_on_the_same_side(exact, rounded.astype(float), level) for level in levels):
            compact[name] = rounded
    return compact


def _are_on_the_same_side(first: xr.DataArray, second: xr.DataArray, level: float) -> bool:
    return (first < level).equals(second < level) and (first > level).equals(second > level)


def compact_posterior(posterior: Posterior) -> Posterior:
    """Put the large arrays that have a value for each observation in single precision.

    The draws stay exact, since an MSE that starts from the file must repeat one that did not.
    """
    tree = as_tree(posterior).copy()
    for group in tree.children.keys() & POINTWISE_GROUPS:
        for name, values in list(tree[group].data_vars.items()):
            tree[group][str(name)] = in_single_precision(values)
    return for_arviz(tree)
