"""The parameter values that an operating model is conditioned on."""

import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from types import EllipsisType

import numpy as np

from ..core.errors import InputError
from ..core.storage import escaped
from ..engine.model.model import Model
from ..engine.model.parameter import Parameter
from ..engine.results.fit import Fit
from ..engine.sampling.posterior import Estimates


def has_estimate(estimates: Estimates, name: str) -> bool:
    return name in (estimates.estimates if isinstance(estimates, Fit) else estimates["posterior"].data_vars)


def central(estimates: Estimates, name: str) -> np.ndarray:
    """A fit's estimate, or a posterior's median."""
    if isinstance(estimates, Fit):
        return estimates.estimates[name]
    return estimates["posterior"][escaped(name)].median(("chain", "draw")).values


def std_errors(estimates: Estimates, name: str) -> np.ndarray:
    """A fit's standard errors, or a posterior's SDs."""
    if isinstance(estimates, Fit):
        return estimates.std_errors[name]
    return estimates["posterior"][escaped(name)].std(("chain", "draw")).values


def best_estimates(estimates: Estimates, names: Iterable[str]) -> dict[str, np.ndarray]:
    """The `central` values as one draw, for an operating model with no parameter uncertainty."""
    if isinstance(estimates, Fit):
        return draws_of(estimates, names, 1)
    return {name: central(estimates, name)[None] for name in names}


def wants_uncertainty(estimates: Estimates, uncertain: Model | None, setting: bool | None) -> bool | None:
    """The `parameter_uncertainty` setting, which giving the fitted model as `uncertain` turns on."""
    if uncertain is None:
        return setting
    if not isinstance(estimates, Fit):
        raise InputError("`uncertain` needs a Fit. A posterior has its own draws, so leave it out.")
    if setting is False:
        raise InputError("`uncertain` draws the parameters, and parameter_uncertainty is false. Remove one.")
    return True


def parameter_draws(
    estimates: Estimates, model: Model, positive: Sequence[str], count: int, is_uncertain: bool | None
) -> dict[str, np.ndarray]:
    """Every parameter, and the `positive` derived quantities. By default a `Fit` is one draw."""
    names = [*model.parameters, *positive]
    if is_uncertain is False:
        return best_estimates(estimates, names)
    if is_uncertain and isinstance(estimates, Fit):
        drawn = normal_draws(estimates, model, count, positive)
        if outside := [name for name in model.parameters if np.isnan(drawn[name]).any()]:
            raise InputError(
                f"The fit's {outside[0]} is outside its usual bounds. Give the fitted model as `uncertain`."
            )
        return drawn
    return draws_of(estimates, names, count)


def draws_of(estimates: Estimates, names: Iterable[str], count: int) -> dict[str, np.ndarray]:
    """Up to `count` evenly spaced draws from a posterior, along a first axis; or the one that a `Fit` is."""
    _require_draws(count)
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
    for name, change in _normal_changes(fit, _every_place(fit, parameters), count, in_pairs=False).items():
        parameter = parameters[name]
        value, bounds = fit.estimates[name], parameter.limits()
        with np.errstate(all="ignore"):
            moved = bounds.constrain(bounds.unconstrain(value, np) + change / bounds.slope(value, np), np)
        drawn[name] = np.where((change == 0) | parameter.sum_to_zero, value + change, moved)
    return drawn


def joint_draws(
    estimates: Estimates,
    names: Sequence[str],
    count: int,
    signed: Collection[str] = (),
    at: int | Mapping[str, int | slice] | None = None,
    seed: int = 0,
) -> dict[str, np.ndarray]:
    """From a posterior; or from a fit by the delta method, on the log scale for all but the `signed`.

    With `at`, only that row of each table by year; or, by name, the rows that are wanted of each.
    """

    def rows(name: str, dimensions: int) -> int | slice | EllipsisType:
        if at is None or dimensions != 2:
            return ...
        return at[name] if isinstance(at, Mapping) else at

    if not isinstance(estimates, Fit):
        drawn = draws_of(estimates, names, count)
        return {name: values[:, rows(name, values.ndim - 1)] for name, values in drawn.items()}
    places = {name: own[rows(name, own.ndim)] for name, own in _every_place(estimates, names).items()}
    drawn = {}
    for name, change in _normal_changes(estimates, places, count, in_pairs=True, seed=seed).items():
        value = np.ravel(estimates.estimates[name])[places[name]]
        relative = change / np.where(value > 0, value, np.inf)
        drawn[name] = value + change if name in signed else value * np.exp(np.clip(relative, -300, 300))
    return drawn


def _normal_changes(
    fit: Fit, places: Mapping[str, np.ndarray], count: int, in_pairs: bool, seed: int = 0
) -> dict[str, np.ndarray]:
    """Of each quantity's elements at its flat `places`.

    Draws `in_pairs` of opposite sign have a median of 0.
    """
    _require_draws(count)
    if not fit.converged:
        raise InputError(
            "The fit has not converged, so it has no uncertainty to draw from. Mend the fit first."
        )
    ends = np.cumsum([np.size(fit.estimates[name]) for name in places])
    whole = np.split(fit.covariance_root.rows(list(places)), ends[:-1])
    root = np.vstack([rows[own.ravel()] for rows, own in zip(whole, places.values(), strict=True)])
    if root.shape[1] > 2 * len(root):
        root = np.transpose(np.linalg.qr(root.T, mode="r"))
    noise = np.random.default_rng(seed).normal(size=(count, root.shape[1]))
    if in_pairs:
        noise[1::2] = -noise[: count - 1 : 2]
    changes = np.split(noise @ root.T, np.cumsum([own.size for own in places.values()])[:-1], axis=1)
    return {
        name: part.reshape(count, *own.shape)
        for (name, own), part in zip(places.items(), changes, strict=True)
    }


def _require_draws(count: int) -> None:
    if count < 1:
        raise InputError(f"draws is {count}. Give 1 or more.")


def _every_place(fit: Fit, names: Iterable[str]) -> dict[str, np.ndarray]:
    return {
        name: np.arange(np.size(fit.estimates[name])).reshape(np.shape(fit.estimates[name])) for name in names
    }
