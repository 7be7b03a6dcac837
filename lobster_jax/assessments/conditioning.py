"""The parameter values that an operating model is conditioned on."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..core.storage import escaped
from ..engine.result import Fit


def draws_of(estimates: Any, names: Iterable[str], count: int) -> dict[str, np.ndarray]:
    """Up to `count` evenly spaced draws from a posterior, along a first axis; or the one that a `Fit` is."""
    if isinstance(estimates, Fit):
        return {name: np.asarray(estimates.estimates[name])[None] for name in names}
    group = estimates["posterior"]
    total = group.sizes["chain"] * group.sizes["draw"]
    # Shuffled, so that a run with few replicates still spans every chain.
    chosen = np.random.default_rng(0).permutation(
        np.linspace(0, total, min(count, total), endpoint=False).astype(int)
    )
    arrays = {name: group[escaped(name)].values for name in names}
    return {name: array.reshape(total, *array.shape[2:])[chosen] for name, array in arrays.items()}
