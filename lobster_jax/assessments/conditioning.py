"""The parameter values that an operating model is conditioned on."""

import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ..core.errors import InputError
from ..core.storage import escaped
from ..engine.model import Model
from ..engine.parameter import Parameter
from ..engine.posterior import Estimates
from ..engine.result import Fit

Tree = TypeVar("Tree")


def has_estimate(estimates: Estimates, name: str) -> bool:
    return name in (estimates.estimates if isinstance(estimates, Fit) else estimates["posterior"].data_vars)


def one_draw(draws: Tree, replicate: jax.Array) -> Tree:
    """Replicate i takes draw i, cycling when they run out."""
    return jax.tree.map(lambda values: jnp.asarray(values)[replicate % len(values)], draws)


def draws_of(estimates: Estimates, names: Iterable[str], count: int) -> dict[str, np.ndarray]:
    """Up to `count` evenly spaced draws from a posterior, along a first axis; or the one that a `Fit` is."""
    if isinstance(estimates, Fit):
        if not estimates.converged:
            warnings.warn(
                "The operating model rests on a fit that has not converged. Mend the fit first.", stacklevel=3
            )
        return {name: np.asarray(estimates.estimates[name])[None] for name in names}
    group = estimates["posterior"]
    total = group.sizes["chain"] * group.sizes["draw"]
    # Shuffled, so that a run with few replicates still spans every chain.
    chosen = np.random.default_rng(0).permutation(
        np.linspace(0, total, min(count, total), endpoint=False).astype(int)
    )
    arrays = {name: group[escaped(name)].values for name in names}
    return {name: array.reshape(total, *array.shape[2:])[chosen] for name, array in arrays.items()}


def normal_draws(fit: Fit, model: Model, count: int, positive: Sequence[str] = ()) -> dict[str, np.ndarray]:
    """Parameters drawn from a fit's normal approximation, on the log or logit scale if bounded.

    The `positive` derived quantities move with them, by the delta method.
    """
    drawn, parameters = {}, {**model.parameters, **dict.fromkeys(positive, Parameter(1.0, lower=0.0))}
    for name, change in _normal_changes(fit, list(parameters), count, in_pairs=False).items():
        parameter = parameters[name]
        value, bounds = fit.estimates[name], parameter.limits()
        with np.errstate(all="ignore"):
            moved = bounds.constrain(bounds.unconstrain(value, np) + change / bounds.slope(value, np), np)
        drawn[name] = np.where((change == 0) | parameter.sum_to_zero, value + change, moved)
    return drawn


def joint_draws(
    estimates: Estimates, names: Sequence[str], count: int, signed: Collection[str] = ()
) -> dict[str, np.ndarray]:
    """From a posterior; or from a fit by the delta method, on the log scale for all but the `signed`."""
    if not isinstance(estimates, Fit):
        return draws_of(estimates, names, count)
    drawn = {}
    for name, change in _normal_changes(estimates, names, count, in_pairs=True).items():
        value = estimates.estimates[name]
        relative = change / np.where(value > 0, value, np.inf)
        drawn[name] = value + change if name in signed else value * np.exp(np.clip(relative, -300, 300))
    return drawn


def _normal_changes(fit: Fit, names: Sequence[str], count: int, in_pairs: bool) -> dict[str, np.ndarray]:
    """About the estimates. Draws `in_pairs` of opposite sign have exactly those as their median."""
    if not fit.converged:
        raise InputError(
            "The fit has not converged, so it has no uncertainty to draw from. Mend the fit first."
        )
    root = fit.covariance_root.rows(names)
    noise = np.random.default_rng(0).normal(size=(count, root.shape[1]))
    if in_pairs:
        noise[1::2] = -noise[: count - 1 : 2]
    ends = np.cumsum([np.size(fit.estimates[name]) for name in names])
    changes = zip(names, np.split(noise @ root.T, ends[:-1], axis=1), strict=True)
    return {name: change.reshape(count, *np.shape(fit.estimates[name])) for name, change in changes}
